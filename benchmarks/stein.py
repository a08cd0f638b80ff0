"""Stein control variates, beside the plain mean and least-squares polynomial controls of degree 2.

    python benchmarks/stein.py accuracy [--sampler iid|metropolis] [--draws 1000] [--seeds 20]
    python benchmarks/stein.py rate          # writes docs/stein-rate.png; needs matplotlib
    python benchmarks/stein.py wide          # 100 coordinates and 200 draws
    python benchmarks/stein.py large
    python benchmarks/stein.py expectation
    python benchmarks/stein.py recorded FILE.npz COLUMN TRUTH [--exp]

A recorded file has arrays `x` and `score` of shape (chains, draws, d). Each chain is one trial.
"""

import argparse
import math
import resource
import warnings
from pathlib import Path

import numpy as np
from scipy import stats
from stein_targets import TARGETS, gaussian, log_gamma, logistic, metropolis, second_degree, wave

import adaptvr as av

HEADER = "| Target | RMSE | MSE over degree 2 | over plain | Cover | Unreliable | Most standard errors off | Seconds |"


def trials(target, draws, seeds, sampler="iid"):
    for seed in range(seeds):
        rng = np.random.default_rng([draws, seed, 1])
        x = target.draw(rng, draws) if sampler == "iid" else metropolis(target, rng, 4, draws // 4)
        yield target.integrand(x), x, target.score(x)


def measured(name, cases, truth):
    """Prints a row. Returns the mean squared errors (ours, degree 2, plain) and the share of intervals that cover."""
    errors, results = [], []
    for seed, (values, x, scores) in enumerate(cases):
        results.append(av.stein_control_variates(values, x, scores, rng=seed))
        errors.append(np.array([results[-1].mean, second_degree(values, x, scores), values.mean()]) - truth)
    ours, second, plain = squares = np.mean(np.square(errors), axis=0)
    covers = [low <= truth <= high for low, high in (result.confidence_interval() for result in results)]
    worst = max((abs(r.mean - truth) / r.standard_error for r in results if r.reliable), default=math.nan)
    print(
        f"| {name} | {math.sqrt(ours):.1e} | {ours / second:.2g} | {ours / plain:.2g} | {sum(covers)} of {len(covers)} "
        f"| {sum(not r.reliable for r in results)} | {worst:.1f} | {np.mean([r.seconds for r in results]):.1f} |",
        flush=True,
    )
    return (*squares, np.mean(covers))


def table(targets, draws, seeds, sampler="iid"):
    rows = [measured(name, trials(own, draws, seeds, sampler), own.truth) for name, own in targets.items()]
    ours, second, _, covers = np.transpose(rows)
    ratios = ours / second
    print(f"Over degree 2: geometric mean {stats.gmean(ratios):.2g}, median {np.median(ratios):.2g}, most", end=" ")
    print(f"{ratios.max():.2g}. Cover: {covers.mean():.1%}.")


def accuracy(options):
    table(TARGETS, options.draws, options.seeds, options.sampler)


def wide(options):
    noise = gaussian(100, lambda x: np.sign(x[..., :3].prod(axis=-1)), 0.0)
    targets = {"Wave": wave(100), "Log-gamma": log_gamma(100), "Logistic": logistic(100), "Unlearnable": noise}
    table(targets, 200, options.seeds)


def recorded(options):
    arrays = np.load(options.file)
    values = (np.exp if options.exp else np.asarray)(arrays["x"][..., options.column])
    measured(Path(options.file).stem, zip(values, arrays["x"], arrays["score"], strict=True), options.truth)


def large(options):
    target = logistic(20)
    for draws in (12_500, 25_000, 50_000, 100_000):
        result = av.stein_control_variates(*next(trials(target, draws, 1)), rng=0)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"{result}; {abs(result.mean - target.truth) / result.standard_error:.1f} off; peak {peak:.0f} MB")


def rate(options):
    from matplotlib.figure import Figure

    target, sizes = wave(3), np.array([50, 100, 200, 400, 800, 1600])
    squares = np.array([measured(n, trials(target, n, options.seeds), target.truth)[:3] for n in sizes])
    axes = Figure(figsize=(5.5, 3.8), layout="constrained").subplots()
    for errors, name in zip(np.sqrt(squares.T[::-1]), ("Plain mean", "Degree 2", "adaptvr"), strict=True):
        label = f"{name}, slope {np.polyfit(np.log(sizes), np.log(errors), 1)[0]:.2f}"
        axes.loglog(sizes, errors, "o-", label=label)
        print(label)
    axes.loglog(sizes, errors[0] * (sizes / sizes[0]) ** -0.75, "k:", label="Slope -0.75")
    axes.set(xlabel="Draws", ylabel="RMSE", title="A cosine of a 3-dimensional Gaussian")
    axes.set_xticks(sizes, labels=sizes)
    axes.minorticks_off()
    axes.legend()
    axes.figure.savefig(Path(__file__).parent.parent / "docs/stein-rate.png", dpi=100)


def expectation(options):
    problems = {
        "Cosine, 3 normals": (wave(3).integrand, [stats.norm()] * 3, wave(3).truth),
        "Cosine, 10 normals": (wave(10).integrand, [stats.norm()] * 10, wave(10).truth),
        "Exponential, 4 uniforms": (lambda x: np.exp(x.sum(axis=1)), [stats.uniform()] * 4, (math.e - 1) ** 4),
        "Sine, 2 gammas": (lambda x: np.sin(x.sum(axis=1) / 4), [stats.gamma(3)] * 2, ((1 - 0.25j) ** -6).imag),
        "Maximum, 3 exponentials": (lambda x: x.max(axis=1), [stats.expon()] * 3, 11 / 6),
    }
    print("| Function | RMSE at 5,000 evaluations | Plain | Cover | Used a control | Seconds |")
    for name, (function, inputs, truth) in problems.items():
        problem, seeds = av.Expectation(function, inputs), range(options.seeds)
        results = [av.estimate(problem, max_evaluations=5000, rng=seed) for seed in seeds]
        error = math.sqrt(np.mean([(result.mean - truth) ** 2 for result in results]))
        plain = math.sqrt(av.monte_carlo(problem, n=100_000, rng=0).variance / 5000)
        covers = sum(low <= truth <= high for low, high in (result.confidence_interval() for result in results))
        used = sum(isinstance(result.approximator, av.SteinControl) for result in results)
        seconds = np.mean([result.seconds for result in results])
        print(f"| {name} | {error:.1e} | {plain:.1e} | {covers} of {len(seeds)} | {used} | {seconds:.1f} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    jobs = {job.__name__: job for job in (accuracy, rate, wide, large, expectation, recorded)}
    parser.add_argument("job", choices=jobs)
    for name, kind in (("file", str), ("column", int), ("truth", float)):
        parser.add_argument(name, type=kind, nargs="?")
    parser.add_argument("--exp", action="store_true")
    parser.add_argument("--sampler", choices=("iid", "metropolis"), default="iid")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seeds", type=int, default=20)
    options = parser.parse_args()
    warnings.simplefilter("ignore", av.AccuracyWarning)
    if options.job not in ("large", "expectation"):
        print(HEADER)
    jobs[options.job](options)


if __name__ == "__main__":
    main()
