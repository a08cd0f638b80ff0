"""Rewards and events over a stretch of time, against matrix exponentials and closed forms."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import assert_agrees
from scipy import linalg, stats

import adaptvr as av

SEEDS = st.integers(0, 10**6)


def random_process(seed, size=6):
    """Any state may jump to any other, so the jumps depend on the state. State 3 is a dead end."""
    rng = np.random.default_rng(seed)
    rates = rng.uniform(0.2, 1, (size, size)) * (rng.random((size, size)) < 0.6) + 0.3 * np.eye(size, k=1)
    rates[3], rates[0, -1] = 0, 0.2
    np.fill_diagonal(rates, 0)
    process = av.JumpProcess(
        [0], lambda x: (np.arange(size) - x)[..., None], lambda x: rates[x[:, 0]],
        lambda x: x[:, 0] == size - 1, lambda x: x[:, 0] == size - 2,
    )  # fmt: skip
    return process, rates, rng.normal(1, 1, size), rng.random((size, size))


def evolved(rates, time, final, flow=0.0, held=()):
    rates, size = rates.copy(), len(rates)
    rates[list(held)] = 0
    whole = np.zeros((size + 1, size + 1))
    whole[:size, :size], whole[:size, size] = rates - np.diag(rates.sum(axis=1)), flow
    whole[list(held), size] = 0
    return (linalg.expm(time * whole) @ np.append(final, 1))[:size]


def continuous_cases(seed):
    process, rates, reward, paid = random_process(seed)
    unit, flow = np.eye(6), reward + (rates * paid).sum(axis=1)
    both = {"reward": lambda x: reward[x[:, 0]], "jump_reward": lambda x, y: paid[x[:, 0], y[:, 0]]}
    late = evolved(rates, 0.7, unit[5], held=[4, 5])
    return [
        (av.RewardAtTime(process, both["reward"], 1.5), evolved(rates, 1.5, reward)[0]),
        (av.AccumulatedReward(process, time=2, **both), evolved(rates, 2, 0 * reward, flow)[0]),
        (
            av.AccumulatedReward(process, time=2, until=process.target, **both),
            evolved(rates, 2, 0 * reward, flow, [5])[0],
        ),
        (
            av.AccumulatedReward(process, until=lambda x: x[:, 0] >= 3, **both),
            np.linalg.solve(np.diag(rates.sum(axis=1))[:3, :3] - rates[:3, :3], flow[:3])[0],
        ),
        (av.Reachability(process, (0.8, 1.5)), evolved(rates, 0.8, late, held=[4])[0]),
        (av.Reachability(process, (0, 0.7)), late[0]),
        (av.Reachability(process, (1, 1)), evolved(rates, 1, unit[5], held=[4])[0]),
        (av.Survival(process, 0.7), 1 - late[0]),
        (av.Survival(process), 1 - evolved(rates, 1e4, unit[5], held=[4, 5])[0]),
        (av.JumpProcess([0], process.jumps, process.rates, process.target, process.stop, horizon=0.7), late[0]),
    ]


def discrete_cases(seed):
    rng = np.random.default_rng(seed)
    moves, reward, unit = rng.dirichlet(np.full(5, 2), 5), rng.normal(1, 1, 5), np.eye(5)
    sets = {"target": unit[4], "stop": unit[3]}

    def powered(steps, held=()):
        own = moves.copy()
        own[list(held)] = unit[list(held)]
        return np.linalg.matrix_power(own, steps)

    return [
        (av.RewardAtTime(moves, reward, 4), (powered(4) @ reward)[0]),
        (av.AccumulatedReward(moves, reward, 4), sum(powered(step) @ reward for step in range(4))[0]),
        (
            av.AccumulatedReward(moves, reward, until=unit[4]),
            np.linalg.solve(unit[:4, :4] - moves[:4, :4], reward[:4])[0],
        ),
        (av.Reachability(moves, (2, 5), **sets), (powered(2, [3]) @ powered(3, [3, 4]))[0, 4]),
        (av.Reachability(moves, (3, 3), **sets), powered(3, [3])[0, 4]),
        (av.Survival(moves, 6, **sets), 1 - powered(6, [3, 4])[0, 4]),
    ]


def is_close(result, exact):
    return result.reliable and result.mean == pytest.approx(exact, rel=1e-8, abs=1e-10) and result.standard_error < 1e-8


@settings(max_examples=15)
@given(SEEDS)
def test_every_question_is_solved(seed):
    for number, (problem, exact) in enumerate(continuous_cases(seed) + discrete_cases(seed)):
        assert is_close(av.estimate(problem, atol=1e-6, rng=0), exact), number


@pytest.mark.parametrize("number", range(16))
def test_every_question_is_sampled_plainly_and_with_what_the_solve_left(number):
    problem, exact = (continuous_cases(1) + discrete_cases(1))[number]
    assert_agrees(plain := av.monte_carlo(problem, n=40_000, rng=0), exact)
    assert plain.standard_error < 0.02 * max(abs(exact), 1)
    av.estimate(problem, rng=0).approximator.save("table.safetensors")
    assert_agrees(
        controlled := av.martingale_control_variate(problem, av.load("table.safetensors"), n=10_000, rng=0), exact, 10
    )
    assert controlled.variance < plain.variance / 3


def visitors(rate=10.0):
    return av.JumpProcess([0], [[1], [-1]], lambda x: np.column_stack([np.full(len(x), rate), x[:, 0]]))


@pytest.mark.parametrize("approximator", [av.NeuralNet(), av.LinearBasis(), av.KernelRidge(centres=40)], ids=repr)
def test_a_control_is_learned_for_a_reward_at_a_time(approximator):
    problem, mean = av.RewardAtTime(visitors(), lambda x: x[:, 0] ** 2, 2), -10 * math.expm1(-2)
    control = av.train(problem, approximator, purpose="control_variate", max_steps=3, rng=0)
    assert_agrees(result := av.martingale_control_variate(problem, control, n=4000, rng=1), mean + mean**2)
    assert result.variance < stats.poisson(mean).expect(lambda k: (k**2 - mean - mean**2) ** 2) / 30


def test_training_on_a_question_resumes():
    problem = av.RewardAtTime(visitors(), lambda x: x[:, 0], 1)
    options = {"approximator": av.LinearBasis(degree=2), "purpose": "control_variate", "rng": 0}
    av.train(problem, max_steps=1, checkpoint="run.safetensors", **options)
    resumed = av.train(problem, max_steps=2, checkpoint="run.safetensors", **options)
    assert np.array_equal(resumed.parameters_, av.train(problem, max_steps=2, **options).parameters_)


@pytest.mark.usefixtures("no_direct_solves")
@pytest.mark.parametrize("kind", ["at a time", "accumulated", "jumps", "window"])
def test_a_rare_reward_is_sampled_up_to_its_first_payment(kind):
    process, k = visitors(3.0), np.arange(60)
    rates, high = np.diag(np.full(59, 3.0), 1) + np.diag(k[1:], -1), 1.0 * (k >= 16)
    problem, exact = {
        "at a time": (
            av.RewardAtTime(process, lambda x: 15.0 - np.maximum(x[:, 0], 15), 1),
            evolved(rates, 1, (15 - k) * high),
        ),
        "accumulated": (av.AccumulatedReward(process, lambda x: x[:, 0] >= 16, 1), evolved(rates, 1, 0 * k, high)),
        "jumps": (
            av.AccumulatedReward(process, time=1, jump_reward=lambda x, y: (y[:, 0] > 16) & (y > x)[:, 0]),
            evolved(rates, 1, 0 * k, 3 * high),
        ),
        "window": (
            av.Reachability(process, (0.9, 1), target=lambda x: x[:, 0] >= 16),
            evolved(rates, 0.9, evolved(rates, 0.1, high, held=k[16:])),
        ),
    }[kind]
    assert_agrees(result := av.estimate(problem, rtol=0.05, rng=0), exact[0], digits=5)
    assert abs(exact[0]) < 1e-8 and result.relative_error < 0.026 and "first reward" in result.method
    assert_agrees(av.importance_sampling(problem, result.approximator, n=10_000, rng=1), exact[0], digits=5)


@pytest.mark.usefixtures("no_direct_solves")
def test_a_rare_survival_is_sampled():
    """A queue at load 2 stays below 8 for a long time."""
    queue = av.JumpProcess(
        [0], [[1], [-1]], lambda x: np.column_stack([np.full(len(x), 2), x[:, 0] > 0]), lambda x: x[:, 0] >= 8
    )
    rates = 2 * np.eye(9, k=1) + np.eye(9, k=-1)
    exact = evolved(rates, 80, np.arange(9) < 8, held=[8])[0]
    assert_agrees(result := av.estimate(av.Survival(queue, 80), rtol=0.03, rng=0), exact, digits=5)
    assert exact < 1e-9 and result.relative_error < 0.016 and "importance" in result.method


def test_a_trap_counts_as_survival():
    """With the chance 1e-30 the process enters a loop that never reaches the target."""
    rates = np.array([[0, 1, 1e-30, 0], [0, 0, 0, 0], [0, 0, 0, 1], [0, 0, 1, 0]])
    process = av.JumpProcess(
        [0], lambda x: (np.arange(4) - x)[..., None], lambda x: rates[x[:, 0]], lambda x: x[:, 0] == 1
    )
    assert_agrees(av.estimate(av.Survival(process), rng=0), 1e-30)


@pytest.mark.usefixtures("no_direct_solves")
def test_jumps_that_depend_on_the_state_get_a_sampler_before_a_deadline():
    """Arrivals come one at a time, and a catastrophe halves the population."""
    process = av.JumpProcess(
        [0], lambda x: np.stack([np.ones_like(x), x // 2 - x], axis=1), lambda x: np.tile([2.0, 1.0], (len(x), 1)),
        lambda x: x[:, 0] >= 15, horizon=1.5,
    )  # fmt: skip
    rates = 2 * np.eye(16, k=1)
    rates[np.arange(1, 16), np.arange(1, 16) // 2] += 1
    assert_agrees(
        result := av.estimate(process, rtol=0.03, rng=0), evolved(rates, 1.5, np.eye(16)[15], held=[15])[0], 6
    )
    assert "NeuralNet" in result.method


class Drifting(av.Chain):
    is_probability = True

    def transitions(self, states):
        return states[:, None] + [[1], [-1]], np.tile([0.7, 0.3], (len(states), 1))

    def is_absorbing(self, states):
        return states[:, 0] == 0

    def terminal_cost(self, states):
        return np.ones(len(states))


def test_a_declared_probability_stays_a_probability():
    """v is far too large where paths are cut off."""
    with pytest.warns(av.AccuracyWarning):
        result = av.importance_sampling(Drifting([2]), lambda x: 1e5 + x[:, 0], n=200, max_path_length=50, rng=0)
    low, high = result.confidence_interval()
    assert 0 <= low <= result.mean <= high <= 1
    costly = type("Costly", (Drifting,), {"is_probability": False, "terminal_cost": lambda self, x: np.full(len(x), 2)})
    with pytest.raises(ValueError, match="costs 2, but `is_probability`"):
        av.estimate(costly([2], is_probability=True))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: av.AccumulatedReward(visitors(), lambda x: x[:, 0]), "`time` or `until`"),
        (lambda: av.AccumulatedReward(visitors(), time=1), "`reward` must be a function"),
        (lambda: av.RewardAtTime(visitors(), lambda x: x[:, 0], -1), "`time`"),
        (lambda: av.RewardAtTime(visitors(), lambda x: x[:, 0], None), "`time`"),
        (lambda: av.RewardAtTime(np.eye(2), [0, 1], 1.5), "`time`"),
        (lambda: av.Reachability(visitors(), (2, 1), target=np.any), "`window`"),
        (lambda: av.Reachability(np.eye(2), (0.5, 2), target=[0, 1]), "whole numbers"),
        (lambda: av.Survival(visitors(), 1), "needs a `target`"),
        (lambda: av.splitting(av.RewardAtTime(visitors(), np.sum, 1), np.sum, n=9), "use av.estimate"),
        (
            lambda: av.estimate(av.JumpProcess([0], lambda x: x, visitors().rates, lambda x: x[:, 0] > 3)),
            "`jumps` returned shape",
        ),
        (
            lambda: av.estimate(
                av.AccumulatedReward(random_process(0)[0], lambda x: x[:, 0], until=lambda x: x[:, 0] > 9)
            ),
            "the total is infinite",
        ),
    ],
)
def test_bad_questions(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
