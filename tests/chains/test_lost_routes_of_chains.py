"""A discrete chain's sampler is held to an independent search, and a net learns the routes that it has lost."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import assert_agrees, dense_values
from scipy import stats

import adaptvr as av
from adaptvr._base.budget import Budget
from adaptvr._chains.estimators.evidence import _log_scores, explored
from adaptvr._chains.estimators.measures_from_values import sampling_measure
from adaptvr._chains.problems.horizon import require_chain
from adaptvr._chains.sampling.measures import Plain
from adaptvr._chains.training import initial_values

SHORT, LONG = (0.01 / 1.01) ** 4, (3 / 4) ** 64


def race(is_open=(True, True)):
    """Either of two counters fills before an exponential time. The last coordinate has no bounds."""
    jumps = [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, -1]]
    return av.JumpProcess(
        [0, 0, 0, 0],
        jumps,
        lambda x: np.tile([0.01, 3, 1, 0.5, 0.5], (len(x), 1)),
        lambda x: ((x[:, :2] >= [4, 64]) & is_open).any(axis=1),
        lambda x: x[:, 2] > 0,
    )


def both_filling():
    """They share the time, so the routes overlap: this is the chance that both fill before it is up."""
    times = np.linspace(0, 200, 200_001)
    return np.trapezoid(np.exp(-times) * stats.poisson.sf(3, 0.01 * times) * stats.poisson.sf(63, 3 * times), times)


@pytest.mark.parametrize("kind", ["net", "table"])
def test_a_sampler_from_another_problem_gives_way_if_it_misses_a_route(kind, request):
    if kind == "net":
        request.getfixturevalue("no_direct_solves")
    short = av.estimate(race((True, False)), rtol=0.05, rng=0)
    assert_agrees(short, SHORT)
    result = av.importance_sampling(race(), short.approximator, n=4000, rng=1)
    assert_agrees(result, SHORT + LONG - both_filling(), digits=8)
    assert result.n == 4000 and result.relative_error < 0.01 and "missed a route" in result.method
    long = sum(mode.share for mode in result.modes if mode.point[1] == 64)
    assert long == pytest.approx(LONG / (SHORT + LONG), abs=0.09)


def test_a_formula_that_misses_a_route_is_doubtful():
    def short(x):
        return (0.01 / 1.01) ** (4.0 - x[:, 0])

    assert_agrees(av.importance_sampling(race((True, False)), short, n=2000, rng=0), SHORT)
    with pytest.warns(av.AccuracyWarning) as caught:
        result = av.importance_sampling(race(), short, n=2000, rng=0)
    assert any("independent search" in str(own.message) for own in caught)
    assert result.status == "doubtful" and result.relative_error > 0.2


@pytest.mark.usefixtures("no_direct_solves")
def test_a_route_that_the_search_loses_is_taught(monkeypatch):
    def only_the_shortest(*arguments, find=initial_values.find_routes):
        return dict([min(find(*arguments).items(), key=lambda item: len(item[1].best[0].states))])

    monkeypatch.setattr(initial_values, "find_routes", only_the_shortest)
    assert_agrees(av.estimate(race(), rtol=0.02, rng=0), SHORT + LONG - both_filling(), digits=8)


def test_the_routes_of_a_listed_chain():
    """A fair walk reaches 3 before −1 a quarter of the time."""
    walk = av.JumpProcess([0], [[1], [-1]], lambda x: np.ones((len(x), 2)), lambda x: (x[:, 0] == 3) | (x[:, 0] == -1))
    down, up = av.estimate(walk, rng=0).modes
    assert (down.point.tolist(), up.point.tolist()) == ([-1], [3]) and up.share == pytest.approx(0.25, abs=0.08)
    assert up.path[0, 0] == 0 and (np.abs(np.diff(up.path[:, 0])) == 1).all()


def total_masses(chain, runs):
    ensembles = (explored(chain, 3, -np.inf, rng, Budget(limit=30_000)) for rng in map(np.random.default_rng, runs))
    totals = [np.exp(paths.log_masses).sum() for paths in ensembles]
    return np.mean(totals), np.std(totals, ddof=1) / math.sqrt(len(totals))


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.sampled_from([1, 0.7]))
def test_an_ensemble_agrees_with_a_linear_solve(seed, discount):
    rng = np.random.default_rng(seed)
    transitions, costs = rng.dirichlet(np.ones(5), 5), rng.random((5, 5)) * (rng.random((5, 5)) < 0.6)
    transitions[:, 4] += 2
    transitions /= 3
    chain = av.FiniteChain(transitions, costs=costs, absorbing=[4], initial_state=0, discount=discount)
    (mean, error), truth = total_masses(chain, range(16)), dense_values(transitions, costs, [4], discount)[0]
    assert abs(mean - truth) <= 5 * error + 0.002 * truth and error < 0.05 * truth


def counter(level, horizon):
    return av.JumpProcess([0], [[1]], lambda x: np.ones((len(x), 1)), lambda x: x[:, 0] >= level, horizon=horizon)


@pytest.mark.parametrize(("level", "horizon"), [(4, 0.01), (20, 3)])
def test_an_ensemble_meets_a_deadline(level, horizon):
    (mean, error), truth = (
        total_masses(require_chain(counter(level, horizon)), range(30)),
        stats.poisson.sf(level - 1, horizon),
    )
    assert abs(mean - truth) < 4 * error < truth


def test_a_replayed_path_scores_what_the_sampler_would_give_it():
    chain, rng = require_chain(counter(6, 0.5)), np.random.default_rng(0)
    paths, truth = explored(chain, 6, -np.inf, rng, Budget()), stats.poisson.sf(5, 0.5)
    exact = sampling_measure(chain, None, lambda x: stats.poisson.sf(5 - x[:, 0], x[:, 1]), rng, Budget())
    assert np.median(_log_scores(chain, exact, paths, Budget())) == pytest.approx(math.log(truth), abs=0.3)
    assert _log_scores(chain, Plain(1.0), paths, Budget()) == pytest.approx(0)
