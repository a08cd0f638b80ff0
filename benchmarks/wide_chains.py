"""Chains with a coordinate for each component, node or site.

    python benchmarks/wide_chains.py [models] [thousand] [scaling] [cores] [splitting]

`models` and `thousand` time `av.estimate` on five seeds. `scaling` varies the coordinates and the mission. `cores`
gives steps a second on one core and on two, beside plain simulation in numba. `splitting` gives the time to 1% beside
adaptive multilevel splitting in numba.
"""

import copy
import resource
import sys
import time
from functools import partial

import joblib
import numpy as np
from large_chains import row
from wide_baselines import SPLITTING, plain_contact, plain_racks
from wide_models import VERY_WIDE, WIDE, contact, long_mission, racks

import adaptvr as av
from adaptvr._base.budget import Budget
from adaptvr._chains.problems.horizon import require_chain
from adaptvr._chains.wide.missions import Mission
from adaptvr._chains.wide.model import WideModel
from adaptvr._chains.wide.sampling import WideSource
from adaptvr._chains.wide.search import Search
from adaptvr._chains.wide.walk import WideWalk
from adaptvr._sampling.request import Goal
from adaptvr._sampling.run import run

HEADER = "| Model | Answer | Most standard errors off | Reliable | Median s | Longest s |"


def models():
    print(HEADER)
    for name, case in WIDE.items():
        row(name, *case(), 0.0, seeds=5, max_seconds=120)


def thousand():
    print(HEADER)
    for name, case in VERY_WIDE.items():
        row(name, *case(), 0.0, seeds=5, rtol=0.05, max_seconds=300)


def source_of(problem, steps=1):
    """The sampler alone, over the whole horizon, with no search or checks around it."""
    net, search = (
        av.train(problem, max_steps=steps, rng=0),
        Search(WideModel.of(require_chain(problem)), np.random.default_rng(0), Budget()),
    )
    search.explored(16)  # This finds where paths stop.
    model = search.model
    return WideSource(
        WideWalk(model, net.evaluator(has_layer=steps > 1), model.horizon), Mission(model.horizon), 10**6, "", None, 0.0
    )


def steps_a_second(source, families, workers=1):
    budget, started = Budget(), time.perf_counter()
    run(source, Goal(families, n_jobs=workers), np.random.default_rng(0), budget)
    return budget.spent / (time.perf_counter() - started)


def own_microseconds(problem, families):
    """A step's time outside the user's functions, and inside them."""
    problem, inside = copy.copy(problem), [0.0]

    def timed(function, states):
        started = time.perf_counter()
        result = function(states)
        inside[0] += time.perf_counter() - started
        return result

    for name in ("rates", "target", "stop"):
        if getattr(problem, name) is not None:
            setattr(problem, name, partial(timed, getattr(problem, name)))
    source, budget = source_of(problem), Budget()
    inside[0], started = 0.0, time.perf_counter()
    run(source, Goal(families, n_jobs=1), np.random.default_rng(0), budget)
    return np.array([time.perf_counter() - started - inside[0], inside[0]]) * 1e6 / budget.spent


def scaling():
    print("| Model | Coordinates | Our µs a step | The user's µs | Ratio of ours |")
    for name, make in {"racks": lambda size: racks(size // 8), "contact": lambda size: contact(size, 40)}.items():
        small, large = (own_microseconds(make(size)[0], 100_000 // size + 500) for size in (96, 960))
        figures = f"{small[0]:.1f}, {large[0]:.1f} | {small[1]:.1f}, {large[1]:.1f} | {large[0] / small[0]:.1f}"
        print(f"| {name} | 96, 960 | {figures} |")
    print("| Model | Missions | Median s | Ratio | Most standard errors off |")
    cases = [("long mission", long_mission, own) for own in (87.6, 8760.0)] + [("racks 160", partial(racks, 20), 100.0)]
    for name, make, short in cases:
        seconds, distances = [], []
        for problem, truth in (make(time=short), make(time=100 * short)):
            results = [av.estimate(problem, rtol=0.01, rng=seed) for seed in range(3)]
            seconds.append(np.median([own.seconds for own in results]))
            distances += [abs(own.mean - truth) / own.standard_error for own in results]
        figures = f"{seconds[0]:.1f}, {seconds[1]:.1f} | {seconds[1] / seconds[0]:.1f} | {max(distances):.1f}"
        print(f"| {name} | {short:g}, {100 * short:g} | {figures} |", flush=True)


def cores():
    print("| Model | Plain numba | One core | Two threads | Ratio | Two processes | Ratio |  (million steps a second)")
    cases = {"contact 120": (partial(plain_contact, 120, 40), 20_000), "racks 160": (partial(plain_racks, 20), 30_000)}
    for name, (plain, families) in cases.items():
        plain(10)
        source = source_of(WIDE[name]()[0])
        started = time.perf_counter()
        baseline = plain(2e7) / (time.perf_counter() - started)
        one, two = (steps_a_second(source, families, workers) for workers in (1, 2))
        with joblib.parallel_config("loky", n_jobs=2):
            steps_a_second(source, 2000, 2)  # This starts the workers.
            apart = steps_a_second(source, families, 2)
        figures = f"{one / 1e6:.2f} | {two / 1e6:.2f} | {two / one:.2f} | {apart / 1e6:.2f} | {apart / one:.2f}"
        print(f"| {name} | {baseline / 1e6:.0f} | {figures} |", flush=True)


def splitting():
    """Splitting's time is worked out from the variance of 20 runs, so it is uncertain by about a third."""
    print("| Model | Splitting, s | adaptvr, s | Ratio |")
    for name, case in WIDE.items():
        (problem, truth), rival = case(), SPLITTING[name]
        rival(100, 0)
        started = time.perf_counter()
        runs = np.array([rival(10_000, seed) for seed in range(20)])
        theirs = (time.perf_counter() - started) / len(runs) * np.mean((runs / truth - 1) ** 2) * (1.96 / 0.01) ** 2
        ours = av.estimate(problem, rtol=0.01, rng=0).seconds
        print(f"| {name} | {theirs:.0f} | {ours:.1f} | {theirs / ours:.1f} |", flush=True)


if __name__ == "__main__":
    for warming in (contact(30, 10), racks(3, time=1e4)):
        av.train(warming[0], max_steps=2, rng=0)  # compiles the kernels, or loads them
        av.estimate(warming[0], rtol=0.1, rng=0)
    for part in sys.argv[1:] or ["models"]:
        {own.__name__: own for own in (models, thousand, scaling, cores, splitting)}[part]()
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")
