"""The classical methods and multilevel Monte Carlo.

python benchmarks/classical.py coverage [--seeds 200] [--only WORD] | cost | speed
"""

import argparse
import math
import timeit
import tracemalloc
import warnings

import numpy as np
from classical_problems import CALL, CASES, call_levels
from scipy import stats

import adaptvr as av


def coverage(options):
    print("| Method | At fixed n: cover, unreliable | At a tolerance: cover, unreliable | Most standard errors off |")
    for name, (estimator, truth, atol) in CASES.items():
        if options.only not in name:
            continue
        cells, worst = [], 0.0
        for stop in ({"n": 4000}, {"atol": atol}):
            results = [estimator(rng=seed, **stop) for seed in range(options.seeds)]
            covers = [low <= truth <= high for low, high in (result.confidence_interval() for result in results)]
            cells.append(f"{np.mean(covers):.1%}, {sum(not result.reliable for result in results)}")
            worst = max([worst, *(abs(own.mean - truth) / own.standard_error for own in results if own.reliable)])
        print(f"| {name} | {cells[0]} | {cells[1]} | {worst:.1f} |", flush=True)


def cost(_):
    """One level needs the finest level's steps for every sample, and the same sampling error."""
    tolerances, rows = 0.16 / 2 ** np.arange(6), []
    print("| ε | Levels | Steps | Over ε⁻² log² | One level's steps | Times ε³ | Most error over ε |")
    for atol in tolerances:
        results = [av.multilevel(call_levels("euler"), atol=atol, rng=seed) for seed in range(5)]
        steps = np.mean([own.evaluations for own in results])
        single = np.mean([own.levels[-1].cost * own.levels[-1].fine_variance * own.n / own.variance for own in results])
        rows.append([steps, single])
        print(
            f"| {atol:g} | {np.mean([len(own.levels) for own in results]):.1f} | {steps:.2g} "
            f"| {steps * (atol / math.log(atol / CALL)) ** 2:.0f} | {single:.2g} | {single * atol**3:.0f} "
            f"| {max(abs(own.mean - CALL) for own in results) / atol:.2f} |",
            flush=True,
        )
    print("Exponents of ε:", np.polyfit(np.log(tolerances), np.log(rows), 1)[0].round(2))


def speed(_):
    n, rng = 10**7, np.random.default_rng(0)
    cases = {
        "Square of a uniform": (lambda x: x[:, 0] ** 2, [stats.uniform()], lambda: rng.random((n, 1))),
        "Exponential of a normal": (lambda x: np.exp(x[:, 0]), [stats.norm()], lambda: rng.standard_normal((n, 1))),
        "Quarter circle": (
            lambda x: x[:, 0] ** 2 + x[:, 1] ** 2 < 1,
            [stats.uniform()] * 2,
            lambda: rng.random((n, 2)),
        ),
        "Sum of 3 gammas": (lambda x: x.sum(axis=1), [stats.gamma(2.5)] * 3, lambda: rng.gamma(2.5, size=(n, 3))),
    }
    print("| Function | NumPy, s | adaptvr, s | Ratio | Peak MB at n = 1e6, 1e7 |")
    for name, (function, inputs, draw) in cases.items():
        problem, peaks = av.Expectation(function, inputs), []
        theirs = min(timeit.repeat(lambda f=function, draw=draw: f(draw()).mean(), number=1, repeat=5))
        ours = min(timeit.repeat(lambda problem=problem: av.monte_carlo(problem, n=n, rng=0), number=1, repeat=5))
        for count in (n // 10, n):
            tracemalloc.start()
            av.monte_carlo(problem, n=count, rng=0)
            peaks.append(f"{tracemalloc.get_traced_memory()[1] / 1e6:.1f}")
            tracemalloc.stop()
        print(f"| {name} | {theirs:.3f} | {ours:.3f} | {ours / theirs:.2f} | {', '.join(peaks)} |")


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (coverage, cost, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--only", default="")
    options = parser.parse_args()
    warnings.simplefilter("ignore", av.AccuracyWarning)
    jobs[options.job](options)
