"""`av.estimate(model, rtol=0.01)` on chains too large to solve, training included.

With no argument it runs the reference models. `further` runs other shapes of problem, `long` five queues at growing
levels, and `budgets` gives the reference models too little time.
"""

import resource
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
from large_models import REFERENCE, further_models

import adaptvr as av

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from reference import deadline_probability


def distance(result, truth, its_error=0.0):
    return abs(result.mean - truth) / np.hypot(result.standard_error, its_error * truth)


def row(name, problem, truth, its_error, seeds, rtol=0.01, **options):
    results = [av.estimate(problem, rtol=rtol, rng=seed, **options) for seed in range(seeds)]
    seconds = [result.seconds for result in results]
    cells = [
        name,
        f"{truth:.4g}",
        f"{max(distance(result, truth, its_error) for result in results):.1f}",
        f"{sum(result.reliable for result in results)} of {seeds}",
        f"{np.median(seconds):.1f}",
        f"{max(seconds):.1f}",
    ]
    print("|", " | ".join(cells), "|", flush=True)


def reference():
    print("| Model | Answer | Most standard errors off | Reliable | Median s | Longest s |")
    for name, case in REFERENCE.items():
        row(name, *case, seeds=5)


def further():
    for name, problem in further_models().items():
        exact = (
            deadline_probability(problem)
            if problem.horizon
            else av.train(problem, av.Table())(problem.initial_state)[0]
        )
        with mock.patch("adaptvr._chains.direct.solver.Solver.attempt", return_value=None):
            row(name, problem, exact, 0.0, seeds=1)


def long():
    print("| N | Seed | Estimate | Steps a path | Seconds |")
    for level, seed in [(50, 0), (200, 0), (500, 0), (500, 1)]:
        result = av.estimate(av.models.tandem_queues(0.1, [0.18] * 5, level), rtol=0.01, rng=seed)
        length, text = result.approximator.history[-1]["path_length"], repr(result).split(" (")[0]
        text += "" if result.reliable else " (unreliable)"
        print(
            f"| {level} | {seed} | {text} | {length:.0f} | {result.seconds:.0f} |",
            flush=True,
        )


def budgets():
    warnings.simplefilter("ignore", av.AccuracyWarning)
    runs = [
        (av.estimate(problem, max_seconds=seconds, rng=0), truth, its_error)
        for problem, truth, its_error in REFERENCE.values()
        for seconds in (0.3, 1.5, 4)
    ]
    distances = [distance(*run) for run in runs if run[0].reliable]
    print(f"{len(distances)} of {len(runs)} reliable, at most {max(distances, default=0):.1f} standard errors off")


if __name__ == "__main__":
    for problem in (REFERENCE["Isomerisation"][0], av.models.tandem_queues(0.1, [0.9] * 8, 16)):
        av.estimate(problem, rtol=0.1, rng=0)  # compiles the kernels, or loads them
    for part in sys.argv[1:] or ["reference"]:
        {"reference": reference, "further": further, "long": long, "budgets": budgets}[part]()
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")
