"""Deadlines in continuous time, and limits on the number of steps."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import assert_agrees, deadline_probability, random_process
from scipy import stats

import adaptvr as av

RUSH = av.JumpProcess([0], [[1]], lambda x: np.ones((len(x), 1)), lambda x: x[:, 0] >= 20, horizon=2)
ISOMERS = av.models.reaction_network(
    [100, 0], np.eye(2), np.eye(2)[::-1], [0.12, 1], lambda x: x[:, 1] >= 30, horizon=10
)


def rush_value(states):
    return stats.poisson.sf(19 - states[:, 0], states[:, 1])


def test_the_reference_solver_against_known_answers():
    assert deadline_probability(RUSH) == pytest.approx(stats.poisson.sf(19, 2), rel=1e-10, abs=0)
    assert deadline_probability(ISOMERS) == pytest.approx(1.1911484e-5, rel=1e-7)


@settings(max_examples=7)
@given(st.integers(0, 10**6), st.sampled_from([0.5, 3.0]))
def test_every_estimator_is_unbiased_with_a_wrong_v(seed, horizon):
    process = random_process(seed, horizon)

    def wrong(states):
        return (0.3 + 0.1 * np.sin(states[:, 0] + 3 * states[:, -1])) * states[:, -1] ** 0.2

    truth, multipliers = deadline_probability(process), av.JumpMultipliers(np.linspace(0.8, 1.3, len(process.jumps)))
    assert_agrees(av.monte_carlo(process, n=20_000, rng=seed), truth)
    assert_agrees(av.importance_sampling(process, wrong, n=5000, rng=seed), truth)
    assert_agrees(av.importance_sampling(process, multipliers, n=20_000, rng=seed), truth)
    assert_agrees(av.martingale_control_variate(process, wrong, n=5000, rng=seed), truth)


@pytest.mark.parametrize("window", [0.02, 0.1, 0.3])
def test_the_window_changes_the_variance_and_not_the_mean(window, monkeypatch):
    monkeypatch.setattr("adaptvr._chains.sampling.jump_walk.HAZARD_WINDOW", window)
    result = av.importance_sampling(RUSH, rush_value, n=30_000, rng=0)
    assert_agrees(result, stats.poisson.sf(19, 2))
    assert window / 2 < result.relative_variance**0.5 < 3 * window


def test_the_exact_control_leaves_little_variance():
    process = av.JumpProcess([0], RUSH.jumps, RUSH.rates, RUSH.target, horizon=18)
    result, truth = av.martingale_control_variate(process, rush_value, n=5000, rng=0), stats.poisson.sf(19, 18)
    assert_agrees(result, truth)
    assert result.variance < truth * (1 - truth) / 100


@pytest.mark.parametrize("is_solved", [True, False])
def test_reaction_networks(is_solved, request):
    if not is_solved:
        request.getfixturevalue("no_direct_solves")
    birth_death = av.models.reaction_network(
        [40], [[0], [1]], [[1], [0]], [1, 0.025], lambda x: x[:, 0] >= 80, horizon=100
    )
    assert_agrees(av.estimate(birth_death, rng=0), 2.9859608e-7, digits=8)
    assert_agrees(result := av.estimate(ISOMERS, rng=0), 1.1911484e-5, digits=8)
    assert ("solved" if is_solved else "NeuralNet") in result.method
    reused = av.importance_sampling(ISOMERS, result.approximator, n=2000, rng=1)
    assert_agrees(reused, 1.1911484e-5)
    assert reused.relative_variance < 1


def test_mass_action_counts_the_ways_to_pick_the_reactants():
    network = av.models.reaction_network(
        [5, 4], [[2, 0], [1, 3], [0, 0]], np.ones((3, 2)), [1, 10, 7], lambda x: x[:, 0] > 9
    )
    assert network.rates(np.array([[5, 4], [1, 2]])).tolist() == [[10, 200, 7], [0, 0, 7]]
    with pytest.raises(ValueError, match=r"`products`.*shape \(1, 2\)"):
        av.models.reaction_network([5, 4], [[2, 0]], [[1]], [1], lambda x: x[:, 0] > 9)


def test_a_mission_is_a_product_over_independent_types():
    failures, repairs = np.linspace(0.001, 0.004, 6), np.linspace(0.5, 1.5, 6)
    each = [
        deadline_probability(av.models.mission_unreliability(av.models.reliability_system(5, [failure], repair), 10))
        for failure, repair in zip(failures, repairs, strict=True)
    ]
    mission = av.models.mission_unreliability(av.models.reliability_system(5, failures, repairs), 10)
    assert_agrees(av.estimate(mission, rng=0), -math.expm1(np.log1p(-np.array(each)).sum()))


@pytest.mark.parametrize(
    ("approximator", "trainer"),
    [
        (av.LinearBasis(), None),
        (av.NeuralNet(), av.LeastSquares()),
        (av.NeuralNet(), av.TD()),
        (av.NeuralNet(), av.AdaptiveMonteCarlo()),
        (av.NeuralNet(guess=lambda x: np.exp(x[:, 0] - 6) * x[:, 1]), None),
    ],
    ids=lambda part: type(part).__name__,
)
def test_other_approximators_and_trainers(approximator, trainer):
    queue = av.JumpProcess(
        [0],
        [[1], [-1]],
        lambda x: np.column_stack([np.ones(len(x)), 2 * (x[:, 0] > 0)]),
        lambda x: x[:, 0] >= 6,
        horizon=4,
    )
    result = av.importance_sampling(queue, av.train(queue, approximator, trainer, max_steps=6, rng=0), n=5000, rng=1)
    assert_agrees(result, deadline_probability(queue))
    assert result.relative_variance < 0.2 / result.mean


def test_a_saved_sampler_and_control():
    av.train(ISOMERS, purpose="control_variate", max_steps=6, rng=0).save("value.safetensors")
    value = av.load("value.safetensors")
    assert (value.trained_for["problem"], value.trained_for["horizon"]) == ("JumpProcess", 10)
    assert value([[100, 0, 10]])[0] == pytest.approx(1.19e-5, rel=0.3)
    assert_agrees(av.importance_sampling(ISOMERS, value, n=2000, rng=0), 1.1911484e-5)


def test_the_model_sees_integer_states_and_no_time():
    def rates(x):
        assert x.dtype == np.int64
        return np.array([[1.0], [2.0], [4.0]])[x[:, 0]] * np.ones(x.shape)

    process = av.JumpProcess([0], [[1]], rates, lambda x: x[:, 0] == 3, horizon=0.01)
    assert_agrees(av.estimate(process, rng=0), deadline_probability(process))


@pytest.mark.parametrize(
    "arguments", [(av.Table(),), (None, av.ASA()), (av.JumpMultipliers(),), (av.NeuralNet(log=False),)]
)
def test_what_cannot_learn_a_deadline_is_refused(arguments):
    with pytest.raises(ValueError, match=r"no form for a `horizon`.*Use Bellman"):
        av.train(RUSH, *arguments)


@pytest.mark.parametrize("horizon", [0, -1, math.nan, "soon"])
def test_bad_horizons(horizon):
    with pytest.raises((ValueError, TypeError), match="`horizon`"):
        av.JumpProcess([0], RUSH.jumps, RUSH.rates, RUSH.target, horizon=horizon)
    with pytest.raises((ValueError, TypeError), match="`horizon`"):
        av.FiniteChain([[1]], [1], [], 0, horizon=horizon)


@given(st.integers(0, 10**6), st.integers(1, 30), st.sampled_from([1.0, 0.8]))
def test_step_limits_against_backward_induction(seed, horizon, discount):
    rng = np.random.default_rng(seed)
    transitions, costs = rng.dirichlet(np.full(4, 2), 4), rng.uniform(0.5, 2, 4)
    values = np.zeros((4, horizon + 1))
    for left in range(1, horizon + 1):
        values[:, left] = costs + discount * transitions @ values[:, left - 1]
    chain, truth = av.FiniteChain(transitions, costs, [], 0, discount, horizon), values[0, -1]
    assert_agrees(av.estimate(chain, rng=seed), truth, digits=11)
    assert_agrees(av.monte_carlo(chain, n=2000, rng=seed), truth)
    assert av.martingale_control_variate(chain, values, n=100, rng=seed).variance < 1e-20


class Coins(av.Chain):
    """Do 150 of 200 tosses show heads?"""

    def transitions(self, states):
        return states[:, None] + [[1], [0]], np.full((len(states), 2), 0.5)

    def horizon_cost(self, states):
        return states[:, 0] >= 150


@pytest.mark.parametrize("trainer", [None, av.Bellman(max_states=0)], ids=["solved", "learned"])
def test_a_rare_payoff_at_the_horizon(trainer):
    coins = Coins([0], horizon=200)
    value = av.train(coins, av.NeuralNet() if trainer else av.Table(), trainer, max_steps=25, rng=0)
    result = av.importance_sampling(coins, value, n=5000, rng=1)
    assert_agrees(result, stats.binom.sf(149, 200, 0.5), digits=11)
    assert result.relative_variance < 1
