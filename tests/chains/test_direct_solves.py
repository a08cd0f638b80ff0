"""Chains on which paths are far too long to sample: stiff ones, and long runs with unbounded coordinates."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from reference import assert_agrees, population, queues
from scipy import linalg, sparse, stats

import adaptvr as av
from adaptvr._base.budget import Budget
from adaptvr._chains.direct.transient import Transient
from adaptvr._chains.problems.listing import enumerate_states
from adaptvr._chains.sampling.elimination import eliminated, step_costs


def assert_solved(result, exact, digits=7):
    assert result.reliable and "solved" in result.method and result.relative_error < 10.0**-digits
    assert abs(result.mean - exact) < 4 * result.standard_error


@given(st.integers(2, 25), st.sampled_from([1.0, 0.9]), st.integers(0, 10_000))
def test_elimination_against_a_linear_solve(size, discount, seed):
    rng = np.random.default_rng(seed)
    moves = rng.random((size, size)) * (rng.random((size, size)) < 0.3) + 0.1 * np.eye(size, k=1)
    moves[-1] = np.eye(size)[-1]
    moves, costs = moves / moves.sum(axis=1, keepdims=True), rng.normal(size=(size, size))
    graph = enumerate_states(av.FiniteChain(moves, costs, [size - 1], 0, discount=discount), 100, Budget())
    exact = np.linalg.solve(np.eye(size - 1) - discount * moves[:-1, :-1], (moves * costs).sum(axis=1)[:-1])
    assert np.allclose(eliminated(graph, step_costs(graph)) @ [1, -1], exact[graph.states[:, 0]], 1e-8, 1e-8)


@settings(max_examples=5)
@example(48, 24, 0.5)
@given(st.integers(20, 150), st.integers(20, 150), st.floats(0.05, 0.95))
def test_paths_of_up_to_1e45_steps(left, right, chance):
    """Each step outwards may throw the walk back to the middle. It pays at the left end."""
    size, right = left + min(right, left + 5) + 1, min(right, left + 5)
    moves, costs = np.zeros((2, size, size))
    moves[0, 0] = moves[-1, -1] = costs[1, 0] = 1
    moves[left, [left - 1, left + 1]] = chance, 1 - chance
    for state in (*range(1, left), *range(left + 1, size - 1)):
        moves[state, [state + np.sign(state - left), left]] = 0.5
    ways = Fraction(chance) / 2**left, Fraction(1 - chance) / 2**right
    chain = av.FiniteChain(moves, costs, [0, size - 1], left)
    assert_solved(av.estimate(chain, rng=0), float(ways[0] / sum(ways)), digits=5)
    assert av.train(chain)([[left]])[0] == pytest.approx(float(ways[0] / sum(ways)), rel=1e-6)


def counter(mean, flips, level):
    def rates(x):
        return np.column_stack([np.full(len(x), mean), flips * (1 - x[:, 1]), flips * x[:, 1]])

    return av.JumpProcess([0, 0], [[1, 0], [0, 1], [0, -1]], rates, lambda x: x[:, 0] >= level, horizon=1)


@pytest.mark.parametrize(("mean", "flips", "level"), [(3, 1e4, 5), (2, 1e12, 48), (0.1, 1e6, 90)])
def test_a_stiff_deadline_keeps_its_relative_accuracy(mean, flips, level):
    assert_solved(av.estimate(counter(mean, flips, level), rng=0), stats.poisson.sf(level - 1, mean))


def test_a_stiff_deadline_with_a_stop_and_a_sampler_to_keep():
    def process(speed):
        return av.JumpProcess(
            [2], [[1], [-1]], lambda x: np.column_stack([np.ones(len(x)), np.where(x[:, 0] == 4, speed, 2.0)]),
            lambda x: x[:, 0] >= 5, lambda x: x[:, 0] == 0, horizon=3,
        )  # fmt: skip

    def exact(speed):
        generator = np.diag([0.0, 1, 1, 1, 1], 1) + np.diag([2, 2, 2, speed, 0], -1)
        return linalg.expm(3 * (generator - np.diag(generator.sum(axis=1))))[2, 5]

    assert_solved(solved := av.estimate(process(1000.0), rng=0), exact(1000.0))
    solved.approximator.save("net.safetensors")
    sampled = av.importance_sampling(process(1000.0), av.load("net.safetensors"), n=20_000, rng=0)
    assert abs(sampled.mean - solved.mean) < 4 * sampled.standard_error < 0.1 * solved.mean


@pytest.mark.parametrize(
    ("loads", "reward", "exact"),
    [
        ([0.97], population, 97 / 3),
        ([0.5], lambda x: 1.0 * (x[:, 0] >= 600), 0.5**600),
        ([0.6], lambda x: x[:, 0] - 4.0, -2.5),
        ([0.8, 0.6], population, 5.5),
    ],
)
def test_unbounded_queues_are_solved(loads, reward, exact):
    assert_solved(av.estimate(av.SteadyState(queues(*loads), reward), rtol=1e-7, rng=0), exact)


def test_a_heavy_region_behind_a_barrier_is_found():
    """The chance of a state falls to 1e-30 at 100, and then rises to a second peak at 220."""

    def down(n):
        return np.where((n > 100) & (n <= 220), 0.5, 2.0) * (n > 0)

    process = av.JumpProcess([0], [[1], [-1]], lambda x: np.column_stack([np.ones(len(x)), down(x[:, 0])]))
    masses = np.cumprod(np.append(1, 1 / down(np.arange(1, 400))))
    assert_solved(av.estimate(av.SteadyState(process, population), rng=0), masses @ np.arange(400) / masses.sum())


def test_a_mean_time_to_failure_beside_an_unbounded_queue():
    def rates(x):
        return np.column_stack([np.ones(len(x)), 2.0 * (x[:, 0] > 0), np.full(len(x), 1e-9)])

    process = av.JumpProcess([0, 0], [[1, 0], [-1, 0], [0, 1]], rates, lambda x: x[:, 1] > 0)
    assert_solved(av.estimate(av.MeanHittingTime(process), rng=0), 1e9)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from(["_summed", "_squared", "_extrapolated"]))
def test_each_transient_method_against_a_matrix_exponential(seed, method):
    rng, size = np.random.default_rng(seed), 7
    rates = rng.exponential(size=(size, size)) * (rng.random((size, size)) < 0.5) * (1 - np.eye(size))
    exits, flows, finals = rng.random(size) * 0.2, rng.random((size, 1)), rng.random((size, 1))
    whole = np.block([[rates - np.diag(rates.sum(axis=1) + exits), flows], [np.zeros((1, size + 1))]])
    problem = Transient(sparse.csr_array(rates), exits, flows, finals, 3.0)
    found = getattr(problem, method)(*[1e12] * (method == "_extrapolated"), Budget())
    exact = np.array([linalg.expm(time * whole) @ np.append(finals, 1) for time in found.times])[:, :size]
    assert abs(found.values[-1, 0, 0] / exact[-1, 0] - 1) < max(found.error, 1e-12)
    assert np.allclose(found.values[..., 0], exact, rtol=0.01)


def test_a_large_stiff_deadline_takes_implicit_steps():
    """Two counts, beside a switch that flips 1e9 times."""
    process = av.JumpProcess(
        [0, 0, 0], [[1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 0, -1]],
        lambda x: np.column_stack([np.full((len(x), 2), [2.0, 1.9]), 1e9 * (1 - x[:, 2]), 1e9 * x[:, 2]]),
        lambda x: (x[:, :2] >= [46, 45]).any(axis=1), horizon=1,
    )  # fmt: skip
    exact = stats.poisson.sf([45, 44], [2, 1.9]).sum()
    assert_solved(result := av.estimate(process, rng=0), exact)
    assert exact < 1e-43 and "implicit" in result.method


@pytest.mark.parametrize("steps", [3000, 10**9])
def test_a_long_limit_on_steps(steps):
    """A walk on a ring of 100 states is caught with the chance 1e-10 at each step."""
    moves = np.pad(
        (np.roll(np.eye(100), 1, 1) + np.roll(np.eye(100), -1, 1)) / 2 * (1 - 1e-10), (0, 1), constant_values=1e-10
    )
    chain = av.FiniteChain(moves, np.outer(np.ones(101), np.arange(101) == 100), [100], 0, horizon=steps)
    assert_solved(av.estimate(chain, rng=0), -np.expm1(steps * np.log1p(-1e-10)), digits=6)


def test_many_coordinates_do_not_stop_a_solve():
    """Two of 300 parts are down together before all are up again."""
    jumps = np.vstack([np.eye(300, dtype=int), -np.eye(300, dtype=int)])
    process = av.JumpProcess(
        jumps[0],
        jumps,
        lambda x: np.hstack([1e-4 * (1 - x), x]),
        lambda x: x.sum(axis=1) >= 2,
        lambda x: x.sum(axis=1) == 0,
    )
    assert_solved(av.estimate(process, rng=0), 0.0299 / 1.0299)


@pytest.mark.parametrize("horizon", [None, 40.0])
def test_what_a_truncation_leaves_out_of_a_probability_is_bounded(horizon):
    """A ruin beside a coordinate that wanders without limit."""
    process = av.JumpProcess(
        [1, 0], [[1, 0], [-1, 0], [0, 1], [0, -1]], lambda x: np.tile([1, 3, 2, 2], (len(x), 1)),
        lambda x: x[:, 0] >= 20, lambda x: x[:, 0] == 0, horizon=horizon,
    )  # fmt: skip
    rates = np.diag(np.arange(20) > 0, 1) + 3 * np.diag(np.arange(20) < 19, -1)
    exact = 2 / (3.0**20 - 1) if horizon is None else linalg.expm(horizon * (rates - np.diag(rates.sum(axis=1))))[1, 20]
    result = av.estimate(process, rtol=1e-4, rng=0)
    assert (
        result.reliable
        and "nearest" in result.method
        and -1e-7 < 1 - result.mean / exact < result.relative_error + 1e-7
    )


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_a_steady_state_whose_start_is_never_seen_again(seed):
    """Three transient states lead to two closed classes."""
    rng = np.random.default_rng(seed)
    moves = linalg.block_diag(*(rng.uniform(0.1, 1, (size, size)) for size in (3, 2, 4)))
    moves[:3, 3:] = rng.uniform(0.01, 0.3, (3, 6))
    moves, rewards = moves / moves.sum(axis=1, keepdims=True), rng.normal(size=9)
    result = av.estimate(av.SteadyState(moves, rewards), atol=1e-8, rng=0)
    assert result.reliable and result.mean == pytest.approx(
        np.linalg.matrix_power(moves, 2**14)[0] @ rewards, abs=1e-10
    )


def test_a_throughput_is_a_reward_for_jumps():
    departures = av.SteadyState(queues(0.5), lambda x: x[:, 0], jump_reward=lambda x, y: 10.0 * (y < x)[:, 0])
    assert_solved(av.estimate(departures, rtol=1e-7, rng=0), 1 + 10)
    assert_agrees(av.monte_carlo(departures, n=100_000, rng=0), 11)


def test_a_truncation_weighs_an_escape_against_the_chance_of_failing():
    """Within 1,024 steps of the start lies only a catastrophe, which is far less likely than the overflow beyond."""

    def rates(x):
        return np.column_stack([np.full(len(x), 0.985), x[:, 0] > 0, np.full(len(x), 1e-18)])

    process = av.JumpProcess([0, 0], [[1, 0], [-1, 0], [0, 1]], rates, lambda x: (x[:, 0] >= 1500) | (x[:, 1] > 0))
    overflow = np.cumsum(0.985 ** -np.arange(1.0, 1501)).sum()
    assert_agrees(av.estimate(av.MeanHittingTime(process), rng=0), 1 / (1 / overflow + 1e-18), digits=6)


def test_a_truncation_that_the_budget_left_shallow_is_not_trusted():
    def rates(x):
        return np.column_stack([np.select([x[:, 0] < 200, x[:, 0] < 600], [0.5, 2.0]), x[:, 0] > 0])

    with pytest.warns(av.AccuracyWarning):
        av.estimate(av.SteadyState(av.JumpProcess([0], [[1], [-1]], rates), population), max_evaluations=1000, rng=0)
