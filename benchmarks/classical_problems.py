"""Each classical method on a problem with a known answer: (estimator, answer, tolerance)."""

import math
from functools import partial

import numpy as np
from scipy import special, stats

import adaptvr as av

normal, uniform = stats.norm(), stats.uniform()
CALL = 100 * normal.cdf(0.35) - 100 * math.exp(-0.05) * normal.cdf(0.15)
SAMPLERS = ("iid", "antithetic", "stratified", "optimal_strata", "adaptive_strata", "latin_hypercube", "sobol")


def call_levels(scheme, payoff=lambda x: math.exp(-0.05) * np.maximum(x[:, 0] - 100, 0)):
    return av.models.sde_levels(lambda s, x: 0.05 * x, lambda s, x: 0.2 * x, [100.0], payoff, 1, scheme=scheme)


def call(spot):
    distance = math.log(spot / 100) / 0.2 + 0.35
    price = spot * normal.cdf(distance) - 100 * math.exp(-0.05) * normal.cdf(distance - 0.2)
    return av.models.european_option(spot, 100, 0.05, 0.2, 1, steps=4), price


growth = av.Expectation(lambda x: np.exp(x[:, 0] / 2), [normal]), math.exp(1 / 8)
tail = av.RareEvent(lambda x: 4 - x[:, 0], [normal]), normal.sf(4)
SHAPES = {
    "a lognormal": (*growth, 0.003),
    "a step": (av.RareEvent(lambda x: x[:, 0] - 0.3137, [uniform]), 0.3137, 0.003),
    "a disc": (av.models.quarter_circle().plain, math.pi / 4, 0.003),
    "a product of 8": (av.Expectation(lambda x: (0.5 + x).prod(axis=1), [uniform] * 8), 1.0, 0.01),
    "a call": (*call(100), 0.1),
}
CASES = {
    f"{sampler}: {name}": (partial(av.monte_carlo, problem, sampler=sampler), truth, atol)
    for sampler in SAMPLERS
    for name, (problem, truth, atol) in SHAPES.items()
}
for sampler in SAMPLERS:
    shifted = partial(av.importance_sampling, tail[0], stats.norm(4), sampler=sampler)
    controlled = partial(av.control_variates, growth[0], lambda x: x ** [1, 1, 2], [0, 0, 1], sampler=sampler)
    CASES[f"{sampler}: importance sampling"] = shifted, tail[1], 0.02 * tail[1]
    CASES[f"{sampler}: linear controls"] = controlled, growth[1], 0.001

claims, (high, low) = av.models.compound_poisson(), (call(101), call(100))
heavy = av.models.heavy_tailed_sum(stats.levy(), 5, 1e5)  # the sum is 25 times one term
posterior = av.Expectation(lambda x: x[:, 0], [stats.expon(scale=3)])
waits = av.models.steady_state_levels(
    [0.0], lambda t, x, y: np.maximum(x + y[:, :1] - y[:, 1:], 0), np.ravel, noise=[stats.expon(), stats.expon(scale=2)]
)
memory = av.models.steady_state_levels([3.0], lambda t, x, z: 0.9 * x + math.sqrt(0.19) * z, lambda x: x[:, 0] ** 2)
nested = av.models.nested_levels(lambda mean: np.maximum(mean, 0), lambda x, z: (x + z)[:, 0], [normal], outer=[normal])
CASES |= {
    "conditional: compound Poisson": (
        partial(av.conditional_monte_carlo, *claims[:2], controls=claims.control), 0.1342202, 0.002,
    ),
    "conditional: a heavy-tailed sum": (
        partial(av.conditional_monte_carlo, *heavy[:2]), special.erf(5 / math.sqrt(2e5)), 1e-5,
    ),
    "difference: common numbers": (partial(av.difference, high[0], low[0]), high[1] - low[1], 0.01),
    "difference: independent": (
        partial(av.difference, high[0], low[0], common_random_numbers=False, costs=[9, 1]), high[1] - low[1], 0.4,
    ),
    "self-normalised": (
        partial(av.self_normalised, posterior, log_density=lambda x: 3 * np.log(x[:, 0]) - x[:, 0]), 4, 0.03,
    ),
    "doubly robust": (partial(av.doubly_robust, growth[0], proposal=stats.norm(-0.5, 1.5)), growth[1], 0.003),
    "multilevel: Euler": (partial(av.multilevel, call_levels("euler")), CALL, 0.15),
    "multilevel: Milstein": (partial(av.multilevel, call_levels("milstein")), CALL, 0.1),
    "multilevel: nested": (partial(av.multilevel, nested), normal.pdf(0), 0.01),
    "multilevel: an autoregression": (partial(av.multilevel, memory), 1.0, 0.05),
    "multilevel: a queue": (partial(av.multilevel, waits), 1.0, 0.05),
}  # fmt: skip
for method in ("single_term", "coupled_sum"):
    unbiased = partial(av.unbiased_multilevel, method=method)
    CASES[f"{method}: Milstein"] = partial(unbiased, call_levels("milstein")), CALL, 0.2
    CASES[f"{method}: nested"] = partial(unbiased, nested), normal.pdf(0), 0.015
    CASES[f"{method}: an autoregression"] = partial(unbiased, memory), 1.0, 0.1
