"""How `estimate` chooses a method for a chain that it cannot list."""

import numpy as np
import pytest
from reference import assert_agrees
from scipy import stats

import adaptvr as av
from adaptvr._sampling.run import no_estimate


def counts(size, level, horizon=1.0):
    """Arrivals of many kinds, whose total is Poisson with the mean 20."""
    process = av.JumpProcess(
        [0] * size,
        np.eye(size, dtype=int),
        lambda x: np.full(x.shape, 20 / size),
        lambda x: x.sum(axis=1) >= level,
        horizon=horizon,
    )
    return process, stats.poisson.sf(level - 1, 20 * horizon)


@pytest.mark.parametrize("size", [12, 70])
def test_a_common_event_is_sampled_plainly(size):
    problem, exact = counts(size, 22)
    assert_agrees(result := av.estimate(problem, rtol=0.03, rng=0), exact)
    assert result.method.startswith("plain Monte Carlo, as") and result.relative_error < 0.016
    result.approximator.save("constant.safetensors")


@pytest.mark.filterwarnings("ignore::adaptvr.AccuracyWarning")
@pytest.mark.parametrize("limit", [3000, 30_000, 300_000])
@pytest.mark.parametrize("level", [22, 30])
def test_there_is_an_estimate_whenever_plain_sampling_would_have_one(level, limit):
    problem, exact = counts(12, level)
    result = av.estimate(problem, max_evaluations=limit, rng=0)
    assert result.n > 0 and result.evaluations <= limit
    assert abs(result.mean - exact) < 4 * result.standard_error < 4 * 3 * np.sqrt(exact * 25 / limit)


def test_a_looser_tolerance_takes_no_more_work():
    works = [av.estimate(counts(12, 22)[0], rtol=rtol, rng=0).evaluations for rtol in (0.2, 0.05, 0.02)]
    assert works == sorted(works)


def test_a_chain_whose_end_is_in_sight_is_listed_at_any_tolerance(monkeypatch):
    """The 4,095 states of twelve parts are more than are listed at first."""
    for name, count in {"SOLVED_AT_ONCE": 2000, "SMALL_STAGE": 100}.items():
        monkeypatch.setattr(f"adaptvr._chains.direct.solver.{name}", count)
    rates = np.linspace(0.05, 0.1, 12)
    process = av.JumpProcess(
        [0] * 12, np.eye(12, dtype=int), lambda x: (1 - x) * rates, lambda x: x.all(axis=1), horizon=1
    )
    assert_agrees(result := av.estimate(process, rtol=0.3, rng=0), np.prod(-np.expm1(-rates)), digits=11)
    assert "all 4,095 states" in result.method


class Lottery(av.Chain):
    """A path pays 1, and with the chance 1e-8 takes a route that pays 1e9. A wandering coordinate bars any listing."""

    def transitions(self, states):
        moves = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1]])
        return states[:, None] + moves, np.tile([0.3 - 1e-8, 1e-8, 0.7], (len(states), 1))

    def is_absorbing(self, states):
        return states[:, :2].any(axis=1)

    def terminal_cost(self, states):
        return np.where(states[:, 1] > 0, 1e9, 1)


@pytest.mark.usefixtures("no_direct_solves")
def test_plain_sampling_gives_way_if_it_misses_a_rare_cost():
    assert_agrees(result := av.estimate(Lottery([0, 0, 0]), rng=0), (0.3 - 1e-8 + 10) / 0.3, digits=8)
    assert "importance" in result.method


def test_plain_samples_are_kept_in_reserve_before_a_near_deadline(monkeypatch):
    monkeypatch.setattr("adaptvr._api.estimate.NEAR_DEADLINE", 1e3)
    monkeypatch.setattr("adaptvr._static.methods.StaticMethods.estimate", lambda *_: no_estimate())
    with pytest.warns(av.AccuracyWarning, match="before any other method had samples. Raise `max_seconds`"):
        result = av.estimate(av.RareEvent(lambda x: 1 - x[:, 0], [stats.norm()]), max_seconds=100, rng=0)
    assert abs(result.mean - stats.norm.sf(1)) < 4 * result.standard_error < 0.11


@pytest.mark.usefixtures("no_direct_solves")
def test_a_few_long_paths_do_not_rule_out_plain_sampling():
    """A birth and death process from one individual has the mean exp((λ − μ) t)."""
    growth = av.JumpProcess([1], [[1], [-1]], lambda x: x * [2.0, 1.0])
    assert_agrees(result := av.estimate(av.RewardAtTime(growth, lambda x: x[:, 0], 5.5), rtol=0.1, rng=0), np.exp(5.5))
    assert "quicker than training" in result.method
