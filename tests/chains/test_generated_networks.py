"""The scoreboard's networks and small chains, and the devices that make their long runs quick."""

import contextlib
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_agrees, population, queues
from scipy import sparse

import adaptvr as av
from adaptvr._base.budget import Budget
from adaptvr._chains.problems.derived import Derived, Rule
from adaptvr._chains.sampling import elimination
from adaptvr._chains.sampling.measures import Plain
from adaptvr._chains.sampling.plain_walk import PlainWalk
from adaptvr._long_paths.paths import GAIN, STEPS, TIME, LongPaths

sys.path.append(str(Path(__file__).parents[2] / "benchmarks"))
from generated_long_runs import closed_network, loss_network, small_chain, timed_network


@given(st.integers(0, 999))
def test_small_chains_are_solved_whatever_is_asked(seed):
    problem, exact = small_chain(np.random.default_rng(seed))
    result = av.estimate(problem, rng=0)
    assert result.reliable and result.mean == pytest.approx(exact, rel=1e-8, abs=0) and result.relative_error < 1e-7


@pytest.mark.parametrize(
    ("kind", "seed", "method"),
    [
        (closed_network, 3, "solved"),
        (closed_network, 4, "time averages"),
        (loss_network, 2, "solved"),
        (loss_network, 14, "excursions"),
        (timed_network, 27, "solved"),
    ],
)
def test_networks(kind, seed, method):
    problem, exact = kind(np.random.default_rng(seed))
    assert_agrees(result := av.estimate(problem, rtol=0.05, rng=0), exact, digits=7)
    assert method in result.method and result.relative_error < 0.026


@pytest.mark.parametrize(("slope", "level"), [(0.7, -4), (-0.7, -1), (0, -9)])
def test_roulette_is_unbiased_with_any_v(slope, level):
    """The reward is the visits to state 3 of a queue that starts there, and is killed at the odds 1 to 50."""
    rule = Rule(lambda x, y: (1.0 * (y[:, 0] == 3), np.zeros(len(y), bool), y), killing=lambda x: np.full(len(x), 0.02))
    queue = av.JumpProcess([3], [[1], [-1]], lambda x: np.column_stack([x[:, 0] < 9, 2 * (x[:, 0] > 0)]))
    rates = np.eye(10, k=1) + 2 * np.eye(10, k=-1)
    moves = rates / rates.sum(axis=1, keepdims=True) / 1.02
    walk = PlainWalk(Derived(queue, rule, {}), Plain(1.0), log_value=lambda x: level + slope * x[:, 0])
    scores = walk.run(90_000, np.random.default_rng(0), Budget(), 10**5).scores
    error = scores.std() / 300
    assert abs(scores.mean() - np.linalg.solve(np.eye(10) - moves, moves[:, 3])[3]) < 4 * error < 0.5


def test_the_copies_of_a_path_share_its_steps_and_its_totals():
    paths = LongPaths(av.SteadyState(queues(0.5, 0.5), population)._motion(), np.random.default_rng(0))
    for _ in range(4):
        paths.advance(Budget())
    paths.widen(8)
    budget = Budget()
    sums = sum(own for own, _ in paths.blocks(8000, budget, 100))
    means = sums[:, GAIN] / sums[:, TIME]
    assert len(paths.states) == 2048 and (sums[:, STEPS] == 8000).all() and budget.spent == 256 * 8000
    assert abs(means.mean() - 2) < 4 * means.std() / 16 < 0.04


def test_a_lattice_of_many_dimensions_is_not_ordered_for_elimination(monkeypatch):
    line, sizes, order = sparse.diags_array([[0.05] * 3] * 2, offsets=[-1, 1]), [], elimination._sparse_order
    moves = line
    for _ in range(7):
        moves = sparse.kronsum(moves, line, format="csr")
    monkeypatch.setattr(elimination, "_sparse_order", lambda own: sizes.append(own.shape[0]) or order(own))
    assert elimination.Factors.of(sparse.csr_array(moves), 1 - moves.sum(axis=1)) is None and max(sizes) <= 4**6


RARE = av.SteadyState(queues(*[0.4] * 4), lambda x: population(x) > 25)


@pytest.mark.filterwarnings("ignore::adaptvr.AccuracyWarning")
@pytest.mark.parametrize("purpose", ["importance_sampling", "control_variate"])
def test_the_pilot_of_training_counts_against_the_budget(purpose):
    rows, inner = [], RARE.dynamics
    process = av.JumpProcess(inner.initial_state, inner.jumps, lambda x: rows.append(len(x)) or inner.rates(x))
    with contextlib.suppress(ValueError):  # So small a budget may leave nothing to return.
        av.train(av.SteadyState(process, RARE.reward), purpose=purpose, max_evaluations=200_000, rng=0)
    assert sum(own for own in rows if own == 256) <= 0.3 * 200_000 and 256 in rows


def test_training_on_excursions_resumes_on_the_same_ones():
    av.train(RARE, av.NeuralNet(), max_steps=1, checkpoint="run.safetensors", rng=0)
    resumed = av.train(RARE, av.NeuralNet(), max_steps=2, checkpoint="run.safetensors", rng=0)
    assert "excursions" in resumed.trained_for
    assert np.array_equal(resumed.parameters_, av.train(RARE, av.NeuralNet(), max_steps=2, rng=0).parameters_)
