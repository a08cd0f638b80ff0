"""A long run of every entry point that takes `max_seconds`, on models whose functions can be made slow."""

from functools import partial

import gymnasium as gym
import numpy as np
import torch
from scipy import stats

import adaptvr as av


def calls(wait):
    """`wait` is given the number of rows whenever a model's function is called."""

    def slow(function, rows=lambda *arguments: len(arguments[-1])):
        def slowed(*arguments):
            wait(rows(*arguments))
            return function(*arguments)

        return slowed

    def queues(load=0.1, level=150):
        own = av.models.tandem_queues(load, [0.2] * 4, level)
        return av.JumpProcess(own.initial_state, own.jumps, slow(own.rates), own.target, own.stop)

    class Line(gym.Env):
        observation_space = action_space = gym.spaces.Box(-np.inf, np.inf, (1,))

        def reset(self, *, seed=None, options=None):
            self.place, self.time = np.ones(1), 0
            return self.place, {}

        def step(self, action):
            wait(1)
            self.place, self.time = self.place + action, self.time + 1
            return self.place, -(self.place[0] ** 2), self.time == 5, False, {}

    def level_values(level, n, rng):
        shared = rng.normal(size=n)
        return shared + 2.0**-level * (1 + rng.normal(size=n)), shared + 2.0 ** (1 - level)

    def normal(theta):
        return torch.distributions.Normal(theta, 1.0)

    small, policy = av.models.birth_death(0.45, 60), av.models.gaussian_policy([[-0.3]], 0.5)
    listed = av.JumpProcess([1], small.jumps, slow(small.rates), small.target, small.stop)
    busy = av.SteadyState(queues(0.12), lambda x: x.sum(axis=1))
    event = av.RareEvent(slow(lambda x: 9 - x.sum(axis=1) - np.sin(40 * x[:, 0])), [stats.norm()] * 5)
    mean = av.Expectation(slow(lambda x: np.sin(1e3 * x.sum(axis=1)) + x[:, 0]), [stats.norm()] * 5)
    other = av.Expectation(slow(lambda x: np.cos(1e3 * x.sum(axis=1))), [stats.norm()] * 5)
    step = slow(lambda t, x, z: x + z)
    path = av.ContinuousChain([0.0], step, lambda x: x[:, 0] > 12, steps=8)
    well = av.models.langevin(slow(lambda x: 4 * x * (1 - x * x)), 0.08, 0.02, [-1.0], lambda x: x[:, 0] >= 0.9)
    stopping = av.OptimalStopping([0.0], step, lambda t, x: np.abs(x[:, 0]), steps=6)
    levels, square = slow(level_values, lambda level, n, rng: n), slow(lambda x: (x**2).sum(1))
    system = slow(lambda n, rng: rng.normal(size=n), lambda n, rng: n)
    timed = av.RewardAtTime(queues(), lambda x: x.sum(axis=1) > 40, 300)
    tail = av.SteadyState(queues(), lambda x: x.sum(axis=1) > 60)
    x = np.random.default_rng(0).normal(size=(6000, 6))
    waves, scored = (
        np.cos(x @ np.linspace(-1, 1, 6 * 400).reshape(6, -1) ** 3),
        slow(np.negative, lambda x: len(x) / 100),
    )
    tight, many = {"rtol": 1e-7}, {"n": 10**10}
    problems = {"queues": queues(), "long run": busy, "event": event, "mean": mean, "path": path, "stopping": stopping}
    problems |= {"reward at a time": timed, "rare long run": tail}
    trained = {
        **{name: own for name, own in problems.items() if name not in ("long run", "mean")},
        "family": av.Family(queues, load=(0.05, 0.1)),
        "policy": av.PolicySearch(Line(), policy),
        "expected loss": av.ExpectedLoss(square, normal, torch.ones(2), method="lax"),
    }
    return {
        **{f"estimate, {name}": partial(av.estimate, own, **tight) for name, own in problems.items()},
        **{f"train, {name}": partial(av.train, own, max_steps=10**6) for name, own in trained.items()},
        "monte_carlo, listed chain": partial(av.monte_carlo, listed, **many),
        "monte_carlo, queues": partial(av.monte_carlo, queues(level=12000), **many),
        "monte_carlo, mean": partial(av.monte_carlo, mean, **many),
        "monte_carlo, Sobol points": partial(av.monte_carlo, mean, sampler="sobol", **many),
        "monte_carlo, path": partial(av.monte_carlo, path, **many),
        "importance_sampling, listed chain": partial(av.importance_sampling, listed, lambda x: 1.0 + x[:, 0], **many),
        "importance_sampling, event": partial(av.importance_sampling, event, [stats.norm(1.8)] * 5, **many),
        "weight_windows": partial(av.weight_windows, listed, lambda x: 1.0 + x[:, 0], **many),
        "martingale_control_variate": partial(av.martingale_control_variate, listed, lambda x: x[:, 0] / 60, **many),
        "control_variates": partial(av.control_variates, mean, lambda x: x[:, 0], 0.0, **many),
        "self_normalised": partial(av.self_normalised, mean, proposal=[stats.norm(0.1)] * 5, **many),
        "conditional_monte_carlo": partial(av.conditional_monte_carlo, mean, mean, **many),
        "doubly_robust": partial(av.doubly_robust, mean, proposal=[stats.norm(0.1)] * 5, **many),
        "difference": partial(av.difference, mean, other, **many),
        "difference, independent": partial(av.difference, mean, other, common_random_numbers=False, **many),
        "stein_control_variates": partial(av.stein_control_variates, waves, x, scored),
        "stein_summary": partial(av.stein_summary, {"wave": waves}, samples=x, scores=scored),
        "splitting": partial(av.splitting, queues(level=12), lambda x: x.sum(axis=1), **many),
        "subset_simulation": partial(av.subset_simulation, event, **many),
        "value_at_risk": partial(av.value_at_risk, mean, 0.999, **tight),
        "expected_shortfall": partial(av.expected_shortfall, mean, 0.999, **tight),
        "transition_rate": partial(av.transition_rate, well, **tight),
        "stopping_bounds": partial(av.stopping_bounds, stopping, **many),
        "multilevel": partial(av.multilevel, levels, **many),
        "unbiased_multilevel": partial(av.unbiased_multilevel, levels, **many),
        "select_best": partial(
            av.select_best, [system, slow(lambda n, rng: -rng.normal(size=n), lambda n, rng: n)], indifference=1e-6
        ),
        "sensitivity": partial(av.sensitivity, partial(queues, level=8), 0.1, **many),
        "sensitivity, plain": partial(av.sensitivity, partial(queues, level=8), 0.1, method="likelihood_ratio", **many),
        **{
            f"gradient, {method}": partial(av.gradient, square, normal, torch.ones(2), method=method, **many)
            for method in ("pathwise", "score", "lax", "measure_valued", "finite_difference")
        },
        "policy_gradient": partial(av.policy_gradient, Line(), policy, method="baseline", episodes=10**9),
        "policy_gradient, factory": partial(av.policy_gradient, Line, policy, method="trajectory", episodes=10**9),
    }
