"""`stein_summary` on CmdStan's fits of posteriors with known means, beside longer sampling and quadratic controls.

    python benchmarks/stein_summary.py posteriors FOLDER [--first 100] [--seeds 10]
    python benchmarks/stein_summary.py funnels FOLDER [--first 100] [--seeds 10]
    python benchmarks/stein_summary.py many FOLDER       # thousands of quantities, and `max_seconds`

It needs cmdstanpy and CmdStan. FOLDER keeps the fits, so that a second run only repeats the analysis.
"""

import argparse
import resource
import time
import warnings

import numpy as np
from scipy import stats
from stan_fits import run
from stan_posteriors import FUNNELS, POSTERIORS
from stein_targets import second_degree

import adaptvr as av

WRONG = 5  # A reliable row is confidently wrong if it is this many standard errors off.


def timed(function, *arguments):
    started = time.perf_counter()
    return function(*arguments), time.perf_counter() - started


def read(files):
    """The baselines' reader, which is about as quick as any."""
    lines = ([line for line in open(file) if line[0] != "#"][1:] for file in files)  # noqa: SIM115
    return np.array([np.loadtxt(own, delimiter=",")[:, 7:] for own in lines])


def draws_of(fit):
    points, _, gradients = np.split(read(fit.diagnostics), 3, axis=2)
    return points, -gradients


def judged(frame, fit):
    """Whether each reliable row covers, and how many standard errors off it is."""
    own = frame[frame["reliable"]]
    truth = np.array([fit.means[name] for name in own.index])
    return np.array(
        [(own["low"] <= truth) & (truth <= own["high"]), np.abs(own["mean"] - truth) / own["standard_error"]]
    )


def posteriors(options):
    print(
        "| Posterior, coordinates | Sampling, s | Ours, s | Quadratics, s | MSE gain over plain | over quadratics ",
        end="",
    )
    print("| With time: over plain | over quadratics | Reliable | Cover | Most off |")
    gains, everything = [], []
    for name in POSTERIORS:
        squares, seconds, verdicts, rows = [], [], [], 0
        for seed in options.seeds:
            fit = run(options.folder, name, seed)
            table, ours = timed(av.stein_summary, fit.outputs, fit.diagnostics, seed)
            frame, (values, reading) = table.to_pandas(), timed(read, fit.outputs)
            quadratic, fitting = timed(lambda fit=fit, values=values: second_degree(values, *draws_of(fit)))
            errors = np.array([frame["mean"], values.mean(axis=(0, 1)), quadratic]) - [
                fit.means[k] for k in frame.index
            ]
            squares.append(np.square(errors / values.std(axis=(0, 1))))
            seconds.append([fit.seconds, ours, reading, reading + fitting])
            verdicts.append(judged(frame, fit))
            rows += len(frame)
        ours, *others = stats.gmean(np.mean(squares, axis=0), axis=1)
        sampling, *after = np.mean(seconds, axis=0)
        plain = np.array(others) / ours
        gains.append([*plain, *(plain * (sampling + np.array(after[1:])) / (sampling + after[0]))])
        everything.append(np.hstack(verdicts))
        covers, offs = everything[-1]
        figures = " | ".join(f"{float(f'{gain:.2g}'):,.10g}" for gain in gains[-1])
        print(
            f"| {name} | {sampling:.2f} | {after[0]:.2f} | {after[2]:.2f} | {figures} | {len(covers) / rows:.0%} "
            f"| {covers.mean():.1%} | {offs.max():.1f} |",
            flush=True,
        )
    covers, offs = np.hstack(everything)
    print(
        f"Geometric means: {stats.gmean(gains).round(1)}. Of {len(covers):,} reliable rows, {covers.mean():.1%} cover,"
    )
    print(f"and {(offs > WRONG).sum()} are confidently wrong.")


def funnels(options):
    print("| Posterior, coordinates | Given | Runs flagged | Reliable rows that cover | Runs confidently wrong |")
    for name in FUNNELS:
        found = {"Stan's files": [], "Arrays": []}
        for seed in options.seeds:
            fit = run(options.folder, name, seed)
            table, (points, scores) = av.stein_summary(fit.outputs, fit.diagnostics, seed), draws_of(fit)
            values = dict(zip(table.estimate.names, np.moveaxis(read(fit.outputs), 2, 0), strict=True))
            bare = av.stein_summary(values, samples=points, scores=scores, rng=seed)
            for runs, own in zip(found.values(), (table, bare), strict=True):
                runs.append((not own.reliable, judged(own.to_pandas(), fit)))
        for given, runs in found.items():
            flags, verdicts = zip(*runs, strict=True)
            covers, wrong = np.hstack(verdicts)[0], sum((offs > WRONG).any() for _, offs in verdicts)
            print(
                f"| {name} | {given} | {sum(flags)} of {len(flags)} | {covers.sum():.0f} of {len(covers)} | {wrong} |"
            )


def many(options):
    """Sums of two group effects, and noisy predictions of them, as generated quantities are."""
    fit, rng = run(options.folder, "Varying intercepts, 90", options.seeds[0]), np.random.default_rng(0)
    (points, scores), effects = draws_of(fit), read(fit.outputs)[..., -85:]
    means = np.array([fit.means[f"u[{j + 1}]"] for j in range(85)])
    for count, max_seconds in (
        (200, None),
        (200, 1),
        (200, 0.3),
        (1000, None),
        (5000, None),
        (5000, 5),
        (12_000, None),
    ):
        i, j = rng.integers(85, size=(2, count))
        values = effects[..., i] + effects[..., j] + np.arange(count) % 2 * rng.normal(size=(4, 1000, count))
        table = av.stein_summary({"q": values}, samples=points, scores=scores, max_seconds=max_seconds, rng=0)
        frame, truth = table.to_pandas(), means[i] + means[j]
        covers = (frame["low"] <= truth) & (truth <= frame["high"])
        print(
            f"{count:,} quantities, max_seconds={max_seconds}: {table.estimate.seconds:.1f} s, "
            f"{frame['reliable'].mean():.1%} reliable, {covers.mean():.1%} "
            f"cover, gain {frame['gain'].iloc[::2].median():,.0f} without noise, "
            f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:,.0f} MB",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    jobs = {job.__name__: job for job in (posteriors, funnels, many)}
    parser.add_argument("job", choices=jobs)
    parser.add_argument("folder")
    parser.add_argument("--first", type=int, default=100, help="the first seed; those below 20 were used in tuning")
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    options.seeds = range(options.first, options.first + options.seeds)
    warnings.simplefilter("ignore", av.AccuracyWarning)
    av.stein_summary({"x": (x := np.random.default_rng(0).normal(size=(100, 2)))}, scores=-x)  # This does the imports.
    jobs[options.job](options)


if __name__ == "__main__":
    main()
