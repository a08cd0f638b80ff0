"""The automatic choice, and the direct solve behind it."""

import numpy as np
import pytest
from hypothesis import given
from reference import RELIABILITY, TWO_QUEUES, Queue, assert_agrees, chains, log_ruin, ruin, with_counter

import adaptvr as av


@pytest.mark.parametrize("row", RELIABILITY)
def test_reliability_rows(row):
    result = av.estimate(av.models.three_type_system(*row), rng=0)
    assert_agrees(result, RELIABILITY[row][0], digits=11)
    assert "Table solved" in result.method
    assert isinstance(result.approximator, av.Table)


@pytest.mark.parametrize(
    ("arrivals", "services", "level", "truth", "digits"),
    [
        (0.1, [0.45] * 2, 100, TWO_QUEUES, 8),
        (0.1, [0.45] * 2, 400, 7.257921e-259, 7),
        (0.04, [0.24] * 4, 30, 1.099361e-19, 7),
    ],
)
def test_queues_in_series(arrivals, services, level, truth, digits):
    result = av.estimate(av.models.tandem_queues(arrivals, services, level), rtol=0.01, rng=0)
    assert_agrees(result, truth, digits)
    assert result.relative_error < 1e-9


@pytest.mark.parametrize(("up", "level"), [(0.1, 1000), (0.48, 3000)])
def test_every_component_is_accurate_far_below_the_smallest_float(up, level):
    table = av.train(av.models.birth_death(up, level), av.Table())
    heights, log_odds = np.arange(1, level), np.log((1 - up) / up)
    exact = (heights - level) * log_odds + np.log(np.expm1(-heights * log_odds) / np.expm1(-level * log_odds))
    np.testing.assert_allclose(table.log_value(heights), exact, rtol=0, atol=1e-8)
    assert exact[0] == pytest.approx(log_ruin(up, level))


@given(chains("running", "terminal", "signed", "free_exit"))
def test_small_chains_against_a_linear_solve(case):
    chain, values = case
    result = av.estimate(chain, rng=0)
    assert result.mean == pytest.approx(values[0], rel=1e-10, abs=1e-12)
    np.testing.assert_allclose(result.approximator(np.arange(len(values))), values, rtol=1e-10, atol=1e-12)


def test_a_chain_too_large_to_list_gets_a_net():
    result = av.estimate(with_counter(av.models.tandem_queues(0.1, [0.45, 0.45], 100)), rtol=0.01, rng=0)
    assert_agrees(result, TWO_QUEUES, digits=8)
    assert "NeuralNet" in result.method
    assert result.relative_error < 0.01 / 1.96


@pytest.mark.usefixtures("no_direct_solves")
def test_negative_costs_on_a_large_chain_get_a_control():
    class Reward(Queue):
        def running_cost(self, states, successors):
            return -states[:, 0]

    result = av.estimate(Reward(up=0.3), rtol=1e-3, rng=0)
    assert_agrees(result, -Queue(up=0.3).exact()[3])
    assert "control variate" in result.method


@pytest.mark.parametrize("budget", [{"max_evaluations": 300_000}, {"max_seconds": 2}])
def test_a_target_that_is_never_found(budget):
    walk = av.models.birth_death(0.3, 10)
    problem = av.JumpProcess([1], walk.jumps, walk.rates, lambda x: x[:, 0] < -5, walk.stop)
    with pytest.warns(av.AccuracyWarning, match=r"target.*found"):
        result = av.estimate(problem, rng=0, **budget)
    assert result.confidence_interval() == (0, 1)


@pytest.mark.filterwarnings("ignore::adaptvr.AccuracyWarning")
@pytest.mark.parametrize("limit", [1, 100, 10_000, 200_000, 1_500_000])
@pytest.mark.parametrize("enumerated", [True, False])
def test_a_small_budget_is_kept_and_is_never_confidently_wrong(enumerated, limit):
    walk = av.models.birth_death(0.3, 20)
    result = av.estimate(walk if enumerated else with_counter(walk), max_evaluations=limit, rng=0)
    assert result.evaluations <= limit
    if result.reliable or limit > 10**6:
        assert_agrees(result, ruin(0.3, 20))
