"""Mean passage times of metastable chains, against quadrature."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from exact_chains import among_others, double_well, kernel, passage
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_agrees
from scipy import stats

import adaptvr as av
from adaptvr._base.budget import Budget
from adaptvr._continuous.metastable.excursions import Cores, Stay
from adaptvr._continuous.metastable.network import Network, well_values
from adaptvr._continuous.metastable.wells import STOPPED

WELL, TIME = passage(double_well, 0.08, 0.04, -2, 0.9, -1)


def washboard(x):
    return -math.pi / 2 * np.sin(math.pi * np.maximum(x, -0.5)) + 0.05


@given(st.integers(1, 6), st.integers(0, 1000))
def test_the_chain_of_wells_against_a_linear_solve(size, seed):
    rng = np.random.default_rng(seed)
    rates = rng.random((size, size)) * (rng.random((size, size)) < 0.6) * (1 - np.eye(size))
    exits, incomes = rng.uniform(0.01, 1, size), rng.normal(size=size)
    exact = np.linalg.solve(np.diag(exits + rates.sum(axis=1)) - rates, incomes)
    assert well_values(rates, exits, incomes) == pytest.approx(exact)


def test_the_steps_to_the_end_do_not_depend_on_the_units_of_cost():
    network = Network(SimpleNamespace(wells=[None]))
    network.spent += 1
    network.crossings.append(SimpleNamespace(well=0, destination=STOPPED, cost=-1e9, rate=lambda groups: 1e-4))
    assert network.durations() == pytest.approx([1e4])


def test_rates_that_differ_by_more_digits_than_a_float_has():
    assert well_values(1 - np.eye(2), np.array([0, 1e-40]), np.ones(2)) == pytest.approx([2e40, 2e40])


@pytest.mark.parametrize("chain", [WELL, among_others(WELL, 10, 0)], ids=["alone", "among others"])
def test_a_passage_time_is_found_without_waiting(chain):
    result = av.estimate(chain, rtol=0.02, rng=0)
    assert_agrees(result, TIME, digits=6)
    assert result.relative_error < 0.011 and result.evaluations < 20 * TIME / 0.04


@pytest.mark.parametrize("start", [0.0, 1.05], ids=["in the first", "on the hill between"])
def test_two_wells(start):
    chain, truth = passage(washboard, 0.1, 0.05, -2, 3.7, start)
    result = av.estimate(chain, rtol=0.03, rng=0)
    assert_agrees(result, truth, digits=6)
    assert result.relative_error < 0.016 and "2 well" in result.method


@pytest.mark.parametrize(("temperature", "rtol"), [(0.5, 0.02), (0.35, 0.01)])
def test_a_low_barrier_is_crossed_by_plain_paths(temperature, rtol):
    chain, truth = passage(double_well, temperature, 0.04, -2.2, 0.9, -1)
    result = av.estimate(chain, rtol=rtol, rng=0)
    assert_agrees(result, truth, digits=5)
    assert result.relative_error < 0.011 and result.method == "plain Monte Carlo"


def test_a_transition_rate_and_its_committor():
    rate = av.transition_rate(WELL, rtol=0.03, rng=1)
    assert_agrees(rate, 1 / TIME, digits=6)
    assert rate.relative_error < 0.016
    low, middle, high = rate.approximator([[-0.5], [0.0], [0.5]])
    assert low < 0.01 and middle == pytest.approx(0.5, abs=0.05) and high > 0.95
    assert av.plot.value_function(WELL, rate.approximator, rng=0).axes


def test_a_well_with_no_way_out_gives_no_estimate(monkeypatch):
    monkeypatch.setattr("adaptvr._continuous.tilt_search.TILT_SEARCH_ROUNDS", 1)
    chain = av.ContinuousChain([0], lambda t, x, z: 0.5 * x + np.tanh(z), stop=lambda x: x[:, 0] > 3, cost=WELL.cost)
    with pytest.warns(av.AccuracyWarning, match="may never end"):
        assert not av.estimate(chain, rng=0).reliable


def test_a_rare_large_cost_in_a_deep_well_is_flagged():
    def cost(t, x):
        return 1 + 1e16 * np.maximum(-1.55 - x[:, 0], 0) ** 3

    moves, above = kernel(double_well, 0.08, 0.04, -2.4, 0.9, -1)
    nodes = np.append(-0.75 + 1.65 * np.polynomial.legendre.leggauss(400)[0], -1)
    truth = np.linalg.solve(np.diag(above + moves.sum(axis=1)) - moves, cost(0, nodes[:, None]))[-1]
    with pytest.warns(av.AccuracyWarning, match="seldom reach"):
        result = av.estimate(av.ContinuousChain([-1], WELL.step, stop=WELL.stop, cost=cost), rtol=0.05, rng=0)
    assert result.status == "doubtful" and result.mean < truth / 2 and truth < result.confidence_interval().high


def ones(states):
    return np.ones(len(states))


@pytest.mark.parametrize("memory", [0.2, 0.6])
def test_a_well_that_one_step_can_leave(memory):
    chain, truth = passage(lambda x: (memory - 1) * x, (1 - memory**2) / 2, 1, -9, 5, 0)
    result = av.estimate(chain, rtol=0.04, rng=0)
    assert_agrees(result, truth, digits=6)
    assert result.relative_error < 0.021


@pytest.mark.parametrize("reach", [np.inf, 0.3], ids=["from anywhere", "from the core only"])
def test_a_jump_that_no_plain_path_takes(reach, monkeypatch):
    monkeypatch.setattr("adaptvr._continuous.tilt_search.TILT_SEARCH_ROUNDS", 1)

    def step(t, x, z):
        return 0.8 * x + 0.6 * z[:, :1] + 100 * z[:, 1:] * (np.abs(x) < reach)

    noise = [stats.norm(), stats.bernoulli(1e-8)]
    chain = av.ContinuousChain([0], step, stop=lambda x: x[:, 0] > 50, cost=ones, noise=noise)
    result = av.estimate(chain, rtol=0.04, rng=0)
    assert_agrees(result, 1e8 / (2 * stats.norm.cdf(reach) - 1), digits=6)
    assert result.relative_error < 0.021


@pytest.mark.parametrize("start", [0.3, 0.65])
def test_a_well_that_the_start_seldom_leads_to(start):
    chain, truth = passage(double_well, 0.05, 0.04, -2, 0.9, start)
    result = av.estimate(chain, rtol=0.03, rng=0)
    assert_agrees(result, truth, digits=5)
    assert result.relative_error < 0.016


def aged_step(t, x, z):
    return np.column_stack([0.9 * x[:, 0] + 0.4 * z[:, 0], x[:, 1] + 1])


def test_a_clock_that_the_probes_do_not_run_out():
    chain = av.ContinuousChain([0, 0], aged_step, stop=lambda x: (x[:, 0] > 6) | (x[:, 1] >= 1500), cost=ones)
    result = av.estimate(chain, rtol=0.03, rng=0)
    assert_agrees(result, 1500, digits=6)
    assert result.relative_error < 0.016


@pytest.mark.parametrize("fall", [0.05, 1.3])
def test_a_threshold_that_falls_late_in_a_stay_is_not_ignored(fall, monkeypatch):
    monkeypatch.setattr("adaptvr._continuous.population.DEFAULT_MAX_LENGTH", 1000)

    def step(t, x, z):
        return np.column_stack([z[:, 0], x[:, 1] + 1])

    chain = av.ContinuousChain([0, 0], step, stop=lambda x: x[:, 0] > 4.8 - fall * (x[:, 1] > 1e5), cost=ones)
    with pytest.warns(av.AccuracyWarning, match="does not age"):
        assert av.estimate(chain, rng=0).status == "doubtful"


def test_paths_in_a_seasonal_well_do_not_keep_in_phase():
    def step(t, x, z):
        return np.column_stack([z[:, 0] + np.sin(x[:, 1] * math.pi / 50), (x[:, 1] + 1) % 100])

    chain, rng = av.ContinuousChain([0, 0], step, stop=lambda x: x[:, 0] > 6, cost=ones), np.random.default_rng(0)
    stay = Stay.begun(Cores.of(chain, None, np.zeros((1, 2)), rng, Budget()), 0, 2048, rng, Budget())
    assert np.bincount(stay.states[:, 1].astype(int) // 20) / 2048 == pytest.approx([0.2] * 5, abs=0.036)


def test_a_clock_that_does_not_matter():
    chain = av.ContinuousChain([0, 0], aged_step, stop=lambda x: x[:, 0] > 5, cost=ones)
    assert_agrees(av.estimate(chain, rtol=0.03, rng=0), passage(lambda x: -0.1 * x, 0.08, 1, -8, 5, 0)[1], digits=6)


def test_a_rate_needs_a_time():
    with pytest.raises(ValueError, match="duration"):
        av.transition_rate(av.models.european_option(100, 100, 0.05, 0.2, 1))
