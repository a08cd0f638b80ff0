"""How often the 95% intervals cover, over all the estimators and every problem that has a known answer.

python benchmarks/all_estimators.py [--only GROUP ...] [--repeat 1]

A result is confidently wrong if it is marked reliable and is over 5 standard errors from the answer.
"""

import argparse
import itertools
import math
import warnings
from functools import partial

import numpy as np
from classical_problems import CASES
from continuous_problems import PROBLEMS
from large_models import REFERENCE
from scipy import stats
from static_problems import FURTHER, PUBLIC, credit_portfolio
from stein_targets import TARGETS, metropolis

import adaptvr as av
from adaptvr import models

SYSTEMS = {(3, 0.001): 2.5998919051e-3, (6, 0.01): 1.8053270740e-7, (6, 0.001): 1.7270834192e-11}
SYSTEMS |= {(12, 0.1): 1.3867247021e-7, (12, 0.001): 3.8924286960e-28}
QUEUES = {(2, 0.1, 0.45, 100): 1.6656128e-63, (2, 0.3, 0.35, 400): 1.093023e-25, (4, 0.04, 0.24, 30): 1.099361e-19}
DIGITS = 3e-7  # the relative error of a quoted answer

# Each group yields a name, a function of `rng`, the answer, the answer's relative error, and a number of seeds.


def trained(estimator, problem, *arguments, n=4000, rng, **options):
    return estimator(problem, av.train(problem, *arguments, rng=rng, **options), n=n, rng=rng + 10**6)


def listed_chains():
    for key, truth in SYSTEMS.items():
        system = models.three_type_system(*key)
        sample = partial(av.importance_sampling, system, n=20_000)
        estimators = {
            "estimate": partial(av.estimate, system),
            "plain": partial(av.monte_carlo, system, n=20_000),
            "simple failure biasing": partial(sample, models.simple_failure_biasing(system)),
            "balanced failure biasing": partial(sample, models.balanced_failure_biasing(system)),
            "v0": partial(sample, models.single_type_value(system)),
            "a net": partial(trained, av.importance_sampling, system, max_steps=3),
            "TD": partial(trained, av.importance_sampling, system, av.LinearBasis(), av.TD(), max_steps=3),
            "ASA": partial(trained, av.importance_sampling, system, av.Table(), av.ASA(), max_steps=2),
        }
        for name, estimator in estimators.items():
            yield f"{key}, {name}", estimator, truth, 1e-10, 5
    for (count, arrivals, service, level), truth in QUEUES.items():
        yield (
            f"queues at {level}",
            partial(av.estimate, models.tandem_queues(arrivals, [service] * count, level)),
            truth,
            DIGITS,
            1,
        )
    walk, truth = models.birth_death(0.3, 12), (4 / 3) / ((7 / 3) ** 12 - 1)
    yield "splitting", partial(av.splitting, walk, lambda x: x[:, 0], n=20), truth, 0, 20
    yield (
        "merge",
        lambda rng: av.merge(av.monte_carlo(walk, n=400_000, rng=3 * rng + k) for k in range(3)),
        truth,
        0,
        20,
    )
    queue = av.JumpProcess([0], [[1], [-1]], lambda x: np.column_stack([np.full(len(x), 0.5), x[:, 0] > 0]))
    length = av.SteadyState(queue, reward=lambda x: x[:, 0])
    yield "steady state, plain", partial(av.monte_carlo, length, n=10_000), 1.0, 0, 10
    controlled = partial(trained, av.martingale_control_variate, length, purpose="control_variate", max_steps=2)
    yield "steady state, controlled", controlled, 1.0, 0, 5
    systems = av.Family(lambda epsilon: models.three_type_system(6, epsilon), epsilon=(0.002, 0.1))
    values = av.train(systems, rng=0)
    for epsilon in (0.01, 0.001):
        served = partial(av.importance_sampling, systems.at(epsilon=epsilon), values.at(epsilon=epsilon), n=4000)
        yield f"a family at {epsilon}", served, SYSTEMS[6, epsilon], 1e-10, 20


def large_chains():
    for name, (problem, truth, error) in REFERENCE.items():
        yield name, partial(av.estimate, problem, rtol=0.01), truth, error, 3


def static_problems():
    for name, (inputs, limit_state, truth) in (PUBLIC | FURTHER).items():
        event = av.RareEvent(limit_state, inputs)
        yield name, partial(av.estimate, event, max_evaluations=20_000), truth, DIGITS, 3
        if name in PUBLIC:
            yield f"{name}, subset simulation", partial(av.subset_simulation, event, n=4000), truth, DIGITS, 3
    loss, quantile = av.Expectation(lambda x: x.sum(axis=1) / 2, [stats.norm()] * 4), stats.norm.isf(1e-4)
    yield "value at risk", partial(av.value_at_risk, loss, 0.9999), quantile, 0, 10
    yield "expected shortfall", partial(av.expected_shortfall, loss, 0.9999), stats.norm.pdf(quantile) / 1e-4, 0, 10


def credit_portfolios():
    """Weak correlation gives heavy-tailed weights, and a loose tolerance invites an early stop."""
    for correlation in (0.08, 0.15, 0.25):
        inputs, loss, quantile, chance, shortfall = credit_portfolio(correlation)
        event = av.RareEvent(lambda x, loss=loss, quantile=quantile: quantile - loss(x), inputs)
        yield f"{correlation}, chance", partial(av.estimate, event, rtol=0.2, max_evaluations=60_000), chance, 0, 15
        risk = partial(av.expected_shortfall, av.Expectation(loss, inputs), tail=1e-6, max_evaluations=60_000)
        yield f"{correlation}, shortfall", partial(risk, rtol=0.01), shortfall, 0, 15


def continuous_chains():
    errors = {"Asian call at the money": 7e-7, "Asian call at 200": 3.5e-4}
    for name, build in PROBLEMS.items():
        chain, truth = build()
        yield name, partial(av.estimate, chain, rtol=0.01, max_seconds=60), truth, errors.get(name, 1e-5), 2
    put = models.bermudan_option(36, 40, 0.06, 0.2, 1)
    yield "Bermudan put", partial(av.estimate, put, atol=0.005), 4.477811, DIGITS, 2


def classical_methods():
    for name, (estimator, truth, atol) in CASES.items():
        yield name, partial(estimator, atol=atol), truth, DIGITS, 10


def stein_controls():
    def estimate(target, is_chain, rng):
        stream = np.random.default_rng(rng)
        points = metropolis(target, stream, 2, 500) if is_chain else target.draw(stream, 500)
        return av.stein_control_variates(target.integrand(points), points, target.score(points), rng=stream)

    for (name, target), is_chain in itertools.product(TARGETS.items(), (False, True)):
        yield name + ", Metropolis" * is_chain, partial(estimate, target, is_chain), target.truth, 1e-12, 2


def gradients():
    import torch

    means = torch.tensor([0.3, -1.0], dtype=torch.float64)
    slope = partial(av.gradient, lambda x: x.sin().sum(1), lambda m: torch.distributions.Normal(m, 0.5), means, n=2000)
    for method in ("score", "lax", "pathwise", "measure_valued", "finite_difference"):
        yield method, partial(slope, method=method), means.cos().numpy() * math.exp(-1 / 8), 0, 10
    task, policy = models.LinearQuadratic([[0.9]], [[1.0]], 10), models.gaussian_policy([[-0.3]], 0.5)
    for method in ("reinforce", "reward_to_go", "baseline", "lax", "trajectory", "pathwise"):
        estimator = partial(av.policy_gradient, task, policy, method=method, episodes=500)
        yield f"policy, {method}", estimator, np.asarray(task.exact_gradient(policy)), DIGITS, 5
    exact = [models.birth_death_value(0.25 + step, 43)([[1]])[0] for step in (-1e-7, 1e-7)]
    sensitivity = partial(av.sensitivity, lambda up: models.birth_death(up, 43), 0.25, n=200)
    yield "sensitivity", sensitivity, (exact[1] - exact[0]) / 2e-7, 1e-8, 10


def report(group, repeat, seeds):
    """Each entry of a vector counts as a result."""
    rows = []
    for name, estimator, truth, error, count in group():
        for seed in itertools.islice(seeds, count * repeat):
            result, slack = estimator(rng=seed), error * np.abs(truth)
            low, high = result.confidence_interval()
            covers = np.ravel((low - 2 * slack <= truth) & (truth <= high + 2 * slack))
            offs = np.ravel(np.abs(result.mean - truth) / (np.hypot(result.standard_error, slack) + 1e-300))
            rows += [(result.reliable, own, off) for own, off in zip(covers, offs, strict=True)]
            if result.reliable and offs.max() > 4:
                print(f"  {offs.max():.1f} standard errors off: {name}, seed {seed}", flush=True)
    return rows


def show(name, rows):
    reliable, covers, offs = np.transpose(rows)
    trusted = reliable > 0
    print(
        f"| {name} | {len(rows):,} | {(~trusted).sum()} | {covers.mean():.1%} | {covers[trusted].mean():.1%} "
        f"| {offs[trusted].max():.1f} | {(offs[trusted] > 5).sum()} |",
        flush=True,
    )


if __name__ == "__main__":
    groups = (
        listed_chains,
        large_chains,
        static_problems,
        credit_portfolios,
        continuous_chains,
        classical_methods,
        stein_controls,
        gradients,
    )
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[group.__name__ for group in groups])
    parser.add_argument("--repeat", type=int, default=1, help="times the usual number of seeds")
    options, everything = parser.parse_args(), []
    warnings.simplefilter("ignore", av.AccuracyWarning)
    print(
        "| Group | Results | Unreliable | Cover | Cover, if reliable | Most standard errors off | Confidently wrong |"
    )
    for group in groups:
        if options.only is None or group.__name__ in options.only:
            rows = report(group, options.repeat, itertools.count())
            show(group.__name__.replace("_", " ").capitalize(), rows)
            everything += rows
    show("All", everything)
