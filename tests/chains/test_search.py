"""The search for routes keeps to its budget and its memory, and loses no route for being one of many."""

import tracemalloc

import numpy as np
import pytest
from reference import assert_agrees

import adaptvr as av
from adaptvr._base.budget import Budget
from adaptvr._chains.problems.horizon import require_chain
from adaptvr._chains.sampling.batch_walk import BatchWalk
from adaptvr._chains.sampling.measures import Plain
from adaptvr._chains.sampling.paths import Exploration
from adaptvr._chains.training.initial_values import explore
from adaptvr._chains.training.scouts import scouted
from adaptvr._chains.training.simulator import Simulator
from adaptvr._training.trainer import Task


def shocks(rates, level, horizon=None):
    """Any counter reaches the level before the last jump, at rate 1, ends the path."""
    jumps, rates = np.eye(len(rates) + 1, dtype=int), np.append(rates, 1)
    return av.JumpProcess(
        0 * jumps[0],
        jumps,
        lambda x: np.tile(rates, (len(x), 1)),
        lambda x: (x[:, :-1] >= level).any(axis=1),
        lambda x: x[:, -1] > 0,
        horizon,
    )


def searched(problem, budget):
    task = Task(require_chain(problem), av.NeuralNet(), "importance_sampling", np.random.default_rng(0), budget)
    return explore(Simulator(task, None), sweep=True)


def test_every_one_of_many_routes_is_kept():
    assert set(searched(shocks(np.linspace(1e-4, 2e-4, 70), 1), Budget()).routes) == set(range(70))


def test_the_search_leaves_most_of_a_budget():
    budget = Budget(limit=100_000)
    assert searched(av.models.tandem_queues(0.1, [0.25] * 8, 20), budget).routes and budget.spent < 50_000


def test_scouts_are_weighted_by_the_chance_of_drawing_them():
    process, rng, count = shocks([0.01, 0.03], 2), np.random.default_rng(0), 2000
    exploration = Exploration.throughout(count, rng)._replace(preferences=np.tile([3.0, 1, 2], (count, 1)))
    paths, (first, second) = scouted(process, None, exploration, 40, rng, Budget()), np.array([0.01, 0.03]) / 1.04
    estimates, truth = np.exp(paths.log_units), first**2 + second**2 + 2 * first * second * (first + second)
    assert paths.paid.sum() == count
    assert abs(estimates.mean() - truth) < 4 * estimates.std() / count**0.5 < 0.3 * truth


def test_scouts_end_once_they_are_hopelessly_late():
    process = av.JumpProcess(
        [0, 0], np.eye(2, dtype=int), lambda x: np.ones((len(x), 2)), lambda x: x[:, 0] > 2, horizon=1
    )
    rng, budget = np.random.default_rng(0), Budget()
    paths = scouted(process, require_chain(process), Exploration.throughout(200, rng), 500, rng, budget)
    assert paths.lengths.min() == 3 and budget.spent < 30 * 200


@pytest.mark.usefixtures("no_direct_solves")
def test_rates_of_1e_minus_40_beside_1():
    result = av.estimate(shocks([1e-40, 2e-40], 3), rtol=0.01, rng=0)
    assert_agrees(result, 9e-120, digits=8)
    assert result.relative_error < 0.01


class Flips(av.Chain):
    def transitions(self, states):
        rates = np.where(states == 0, 0.01 / states.shape[1], 1.0)
        return states[:, None] ^ np.eye(states.shape[1], dtype=int), rates / rates.sum(axis=1, keepdims=True)

    def is_absorbing(self, states):
        return states.sum(axis=1) % 12 == 0

    def terminal_cost(self, states):
        return 1.0 * states.any(axis=1)


def test_a_very_wide_chain_gets_a_clear_message_in_little_memory():
    chain = Flips(np.eye(300, dtype=int)[0], is_probability=True)
    tracemalloc.start()
    try:
        BatchWalk(chain, Plain(1.0)).run(1000, np.random.default_rng(0), Budget(), 10)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * 1000 * 300**2  # That is one array of all the paths' successors.
    with pytest.warns(av.AccuracyWarning, match="too many coordinates"):
        av.estimate(chain, rng=0)
    with pytest.raises(ValueError, match="fewer coordinates"):
        av.train(chain)
