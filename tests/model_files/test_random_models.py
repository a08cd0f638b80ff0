"""Random PRISM models and properties, against answers that are found by brute force."""

import functools
import math
import tempfile
from pathlib import Path

import numpy as np
import pytest
from random_models import KINDS, RandomModel

import adaptvr as av
from adaptvr._base.budget import Budget
from adaptvr._chains.estimators.chain_run import walk_on
from adaptvr._chains.problems.horizon import require_chain
from adaptvr._chains.problems.listing import Listing
from adaptvr._chains.problems.questions import Question
from adaptvr._chains.sampling.batch_walk import BatchWalk
from adaptvr._chains.sampling.measures import Plain
from adaptvr._chains.sampling.reward_walk import RewardWalk
from adaptvr._model_files.listing import PackedListing
from adaptvr._model_files.problems import Settled

pytestmark = pytest.mark.xdist_group("random models")  # So the models are made once.

MODELS = [(seed, False) for seed in range(20)] + [(seed, True) for seed in range(8)]
LONGEST_PATH = 300


@functools.cache
def made(seed, is_wide):
    drawn = RandomModel(seed, is_wide)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "random.prism")).write_text(drawn.text())
        return drawn, av.read_model(path)


@functools.cache
def case(key, kind, number):
    drawn, model = made(*key)
    own = drawn.property(number, kind)
    return f"RandomModel{key}: {own.text}", own, model


def cases(kinds, models=MODELS, each=1):
    return (case(key, kind, number) for key in models for kind in kinds for number in range(each))


def chain_of(problem):
    if isinstance(problem, av.SteadyState | av.MeanHittingTime):
        return problem._learned_chain()
    return problem._chain() if isinstance(problem, Question) else require_chain(problem)


def test_the_models_and_answers_are_varied():
    chains = [made(*key)[0].explored for key in MODELS]
    assert {own.is_continuous for own in chains} == {False, True}
    assert any(len(own.closed_classes()) > 1 for own in chains)
    assert any(own.values('"deadlock"').any() for own in chains)
    chances = np.array([own.answer for _, own, _ in cases(["F", "U"])])
    assert (chances == 0).any() and (chances == 1).any() and np.mean((chances > 0.01) & (chances < 0.99)) > 0.25
    assert {math.isinf(own.answer) for _, own, _ in cases(["R F"])} == {False, True}


@pytest.mark.parametrize("kind", KINDS)
def test_estimates_are_right_and_reliable(kind):
    for name, own, model in cases([kind]):
        result = av.estimate(model.query(own.text), rtol=0.01, max_evaluations=10**6, rng=0)
        assert result.reliable, name
        if math.isinf(own.answer):
            assert result.mean == math.inf, name
        else:  # The exact answer has rounding errors of its own.
            assert abs(result.mean - own.answer) <= 4.5 * result.standard_error + 1e-9 * (1 + own.answer), name
            assert result.standard_error <= 0.01 * own.answer + 1e-9, name


def require_agreement(paths, answer, name):
    """Paths can all miss an outcome with a chance of a few in their number, and then show no variance for it."""
    scores = paths.scores * np.exp(paths.log_units)
    error = scores.std() / math.sqrt(len(scores))
    assert abs(scores.mean() - answer) <= 4.5 * error + 10 * scores.max() / len(scores), name
    assert error <= 0.1 * answer, name


@pytest.mark.parametrize("is_continuous", [False, True])
@pytest.mark.parametrize("is_wide", [False, True])
def test_the_compiled_and_the_general_walk_agree_with_the_answer(is_wide, is_continuous):
    models = [key for key in MODELS if key[1] == is_wide and made(*key)[0].is_continuous == is_continuous]
    rng, compiled, refreshed = np.random.default_rng(0), 0, 0
    for name, own, model in cases(["F", "U", "G", "R", "R F", "R C", "R I"], models, each=1 + is_wide):
        # Plain paths say little about a small answer, and a certain one tests little.
        if not 0.1 < own.answer < math.inf or math.isclose(own.answer, 1):
            continue
        if isinstance(problem := model.query(own.text), Settled):
            continue
        walk = walk_on(chain := chain_of(problem), None, Plain(1.0))
        if getattr(walk, "is_compiled", False):
            if walk.run(200, rng, Budget(), LONGEST_PATH).lengths.max() > 40:  # These are slow, or never end.
                continue
            require_agreement(walk.run(10_000, rng, Budget(), LONGEST_PATH), own.answer, name)
            compiled, refreshed = compiled + 1, refreshed + (problem._machine.program.refreshing[1].shares.mean() < 1)
        general = RewardWalk if chain._has_deadline and chain._pays_for_time else BatchWalk
        require_agreement(general(chain, Plain(1.0)).run(4000, rng, Budget(), LONGEST_PATH), own.answer, name)
        if compiled == 10:
            break
    assert compiled >= 8 and (refreshed >= 8 or not is_wide)


def branches_of(listing):
    """By state and kind of move, as the two listings may number the states differently."""
    assert listing.grow(10**5, 10**5, Budget())
    graph, found = listing.graph, {}
    states, branches = list(map(tuple, graph.states.tolist())), graph.branches
    for row, origin in enumerate(np.repeat(np.arange(graph.size), branches.counts)):
        key = states[origin], branches.kinds[row], None if branches.stops[row] else states[graph.targets[row]]
        found[key] = branches.probabilities[row], branches.costs[row]
    assert len(found) == len(graph.targets)
    return states[0], found


@pytest.mark.parametrize("kind", ["U", "G", "S", "R F", "R C", "R I", "T"])
def test_the_compiled_listing_gives_the_general_graph(kind):
    compared = 0
    for name, own, model in cases([kind]):
        if math.isinf(own.answer) or isinstance(problem := model.query(own.text), Settled):
            continue
        compiled = Listing.of(chain := chain_of(problem)._untimed)
        assert isinstance(compiled, PackedListing), name
        (start, ours), (general_start, general) = branches_of(compiled), branches_of(Listing(chain))
        assert start == general_start and ours.keys() == general.keys(), name
        np.testing.assert_allclose([ours[key] for key in general], list(general.values()), 1e-12, 1e-14, err_msg=name)
        compared += 1
    assert compared >= 8
