"""Steady-state means and mean hitting times."""

import itertools
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_agrees

import adaptvr as av

QUEUE = av.JumpProcess([0], [[1], [-1]], lambda x: np.column_stack([np.ones(len(x)), 2 * (x[:, 0] > 0)]))
LENGTH = av.SteadyState(QUEUE, lambda x: x[:, 0])  # its mean is ρ / (1 − ρ) = 1


def generator_of(system, counts):
    states = np.array(list(itertools.product(*(range(count + 1) for count in counts))))
    matrix = np.zeros((len(states),) * 2)
    for jump, rates in zip(system.jumps, system.rates(states).T, strict=True):
        rows = np.flatnonzero(rates)
        matrix[rows, np.ravel_multi_index((states[rows] + jump).T, np.add(counts, 1))] = rates[rows]
    return matrix - np.diag(matrix.sum(axis=1)), system.target(states)


def stationary(generator):
    return np.linalg.solve(np.vstack([generator.T[1:], np.ones(len(generator))]), np.eye(len(generator))[-1])


@given(st.integers(0, 10**6), st.integers(2, 8))
def test_random_matrices_against_their_stationary_law(seed, size):
    rng = np.random.default_rng(seed)
    matrix, rewards = rng.dirichlet(np.full(size, 3), size), rng.uniform(0.5, 2, size)
    problem, truth = av.SteadyState(matrix, rewards), stationary(matrix - np.eye(size)) @ rewards
    assert_agrees(av.estimate(problem, rng=seed), truth, digits=11)
    assert_agrees(av.monte_carlo(problem, n=5000, rng=seed), truth)


def test_ratio_interval_covers():
    bounded = av.JumpProcess([0], QUEUE.jumps, lambda x: QUEUE.rates(x) * (x + QUEUE.jumps.T <= 50))
    length = av.SteadyState(bounded, lambda x: x[:, 0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", av.AccuracyWarning)
        intervals = [av.monte_carlo(length, n=5000, rng=seed).confidence_interval() for seed in range(40)]
    assert sum(low <= 1 <= high for low, high in intervals) >= 34  # fewer has a chance of 0.3% at a true 95%
    assert np.median([high - low for low, high in intervals]) < 0.4


@pytest.mark.parametrize("constant", [0, 7])
def test_the_solution_of_poissons_equation_leaves_no_variance(constant):
    result = av.martingale_control_variate(LENGTH, lambda x: x[:, 0] * (x[:, 0] + 1) / 2 + constant, n=1000, rng=0)
    assert result.mean == pytest.approx(1, rel=1e-10)
    assert result.variance < 1e-20


def test_a_wrong_control_gives_no_bias():
    assert_agrees(av.martingale_control_variate(LENGTH, lambda x: 3.0 * x[:, 0], n=50_000, rng=0), 1)


@pytest.mark.usefixtures("short_listings")
def test_a_learned_control():
    value = av.train(LENGTH, av.LinearBasis(degree=2), purpose="control_variate", rng=0)
    result = av.martingale_control_variate(LENGTH, value, n=5000, rng=1)
    assert_agrees(result, 1)
    assert result.variance < av.monte_carlo(LENGTH, n=50_000, rng=1).variance / 1000


def test_mean_time_to_failure_and_unavailability():
    system = av.models.reliability_system([3, 4], [0.01, 0.02], [1.0, 0.7])
    generator, down = generator_of(system, [3, 4])
    times = np.linalg.solve(-generator[~down][:, ~down], np.ones((~down).sum()))
    for problem, truth in (
        (av.models.mean_time_to_failure(system), times[0]),
        (av.models.unavailability(system), stationary(generator) @ down),
    ):
        assert_agrees(av.estimate(problem, rng=0), truth, digits=9)
        biased = av.importance_sampling(problem, av.models.balanced_failure_biasing(system), n=20_000, rng=0)
        assert_agrees(biased, truth)


def test_a_process_that_does_not_come_back():
    dying = av.JumpProcess([2], [[-1]], lambda x: x)
    with pytest.raises(ValueError, match=r"State \[0\] has no way out"):
        av.estimate(av.SteadyState(dying, lambda x: x[:, 0]))


def test_a_start_that_is_seldom_revisited_is_named_once():
    far_out = av.JumpProcess([30], QUEUE.jumps, QUEUE.rates)
    with pytest.warns(av.AccuracyWarning, match="seldom comes back"):
        result = av.importance_sampling(
            av.SteadyState(far_out, lambda x: x[:, 0]), lambda x: 1.0 + x[:, 0], max_seconds=0.5, rng=0
        )
    assert len(set(result.warnings)) == len(result.warnings)
    solved, usual = (av.estimate(av.SteadyState(own, lambda x: x[:, 0]), rng=0) for own in (far_out, QUEUE))
    assert solved.reliable and solved.mean == pytest.approx(usual.mean, rel=1e-8)
