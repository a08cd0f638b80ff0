"""Ordinary chains, steady states and rare rewards in the long run, with default settings.

    python benchmarks/long_runs.py [easy] [rare] [control]

`easy` runs to 1% and `rare` to 2%, each on five seeds. `control` compares controls for six busy queues with a plain
simulation that is written by hand in numba, by variance times seconds.
"""

import sys
import time

import numba
import numpy as np
from large_chains import row
from scipy import linalg, stats

import adaptvr as av

BUSY = np.array([0.9, 0.85, 0.8, 0.9, 0.7, 0.85])


def in_series(loads):
    steps = np.diff(np.eye(len(loads) + 1, len(loads), dtype=int), axis=0, prepend=0)
    return av.JumpProcess([0] * len(loads), steps, lambda x: np.column_stack([np.ones(len(x)), (x > 0) / loads]))


def population(loads):
    loads = np.array(loads)
    return av.SteadyState(in_series(loads), lambda x: x.sum(axis=1)), (loads / (1 - loads)).sum()


def tail(count, load, level):
    problem = av.SteadyState(in_series(np.full(count, load)), lambda x: x.sum(axis=1) >= level)
    return problem, stats.nbinom.sf(level - 1, count, 1 - load)


def call_centre():
    """The mean queue at 100 servers, with arrivals at rate 100 and callers who hang up at rate 0.5."""
    counts = np.arange(1000)
    waiting = np.maximum(counts - 100, 0)
    law = np.cumprod(np.append(1, 100 / (counts - waiting / 2)[1:]))

    def rates(x):
        return np.hstack([np.full(x.shape, 100), x - np.maximum(x - 100, 0) / 2])

    process = av.JumpProcess([100], [[1], [-1]], rates)
    return av.SteadyState(process, lambda x: np.maximum(x[:, 0] - 100, 0)), np.average(waiting, weights=law)


def long_way_round():
    """Haddad and Monmege's chain: it ends only after 100 steps outwards in a row, to the left with the chance 0.7."""
    moves, costs = np.zeros((2, 201, 201))
    inner = np.setdiff1d(np.arange(1, 200), 100)
    moves[inner, 100] = moves[inner, inner + np.sign(inner - 100)] = 0.5
    moves[100, 99], moves[100, 101], costs[1, 0] = 0.7, 0.3, 1
    return av.FiniteChain(moves, costs, [0, 200], 100), 0.7


def fast_promoter():
    """A gene switches at rate 500, and while on makes protein at rate 30. That reaches 45 by time 20."""

    def rates(x):
        return np.column_stack([500 * (1 - x[:, 0]), 500 * x[:, 0], 30 * x[:, 0], x[:, 1]])

    jumps = [[1, 0], [-1, 0], [0, 1], [0, -1]]
    decay, making = np.diag(np.arange(1.0, 46), -1), 30 * np.eye(46, k=1)
    moves = linalg.block_diag(decay, decay + making) + 500 * np.kron([[0, 1], [1, 0]], np.eye(46))
    moves[[45, 91]] = 0
    exact = linalg.expm(20 * (moves - np.diag(moves.sum(axis=1))))[15, [45, 91]].sum()
    return av.JumpProcess([0, 15], jumps, rates, lambda x: x[:, 1] >= 45, horizon=20), exact


def busy_plant():
    """Twelve types of 20 parts, which fail at rate 0.1 and are repaired at rate 1. Some type has 12 down."""
    jumps = np.vstack([np.eye(12, dtype=int), -np.eye(12, dtype=int)])
    process = av.JumpProcess([0] * 12, jumps, lambda x: np.hstack([0.1 * (20 - x), x]))
    exact = -np.expm1(12 * stats.binom.logcdf(11, 20, 1 / 11))
    return av.SteadyState(process, lambda x: (x >= 12).any(axis=1)), exact


def easy():
    row("One queue at load 0.99", *population([0.99]), 1e-12, seeds=5)
    row("Its tail, at 200", *tail(1, 0.99, 200), 1e-12, seeds=5)
    row("Call centre", *call_centre(), 1e-12, seeds=5)
    row("Five queues at load 0.7", *population([0.7] * 5), 0, seeds=5)
    row("Six busy queues", *population(BUSY), 0, seeds=5)
    row("Long way round", *long_way_round(), 0, seeds=5)
    row("Fast promoter", *fast_promoter(), 1e-9, seeds=5)


def rare():
    row("Tail of four queues, at 50", *tail(4, 0.5, 50), 0, seeds=5, rtol=0.02, max_seconds=120)
    row("Busy plant", *busy_plant(), 0, seeds=5, rtol=0.02, max_seconds=120)


@numba.njit
def by_hand(loads, paths, steps, rng):
    """Each path's mean population. It starts in the known steady state, and so needs no warm-up."""
    means, size = np.empty(paths), len(loads)
    services, rates = 1 / loads, np.ones(size + 1)
    for path in range(paths):
        queues = np.array([rng.geometric(1 - load) - 1 for load in loads])
        present, area, passed = queues.sum(), 0.0, 0.0
        for _ in range(steps):
            total = 1.0
            for i in range(size):
                total += services[i] * (queues[i] > 0)
                rates[i + 1] = total
            area, passed, draw, kind = area + present / total, passed + 1 / total, total * rng.random(), 0
            for i in range(size):
                kind += draw >= rates[i]
            if kind > 0:
                queues[kind - 1] -= 1
            if kind < size:
                queues[kind] += 1
            present += (kind == 0) - (kind == size)
        means[path] = area / passed
    return means


def control():
    (problem, exact), rng, paths, steps = population(BUSY), np.random.default_rng(0), 1000, 200_000
    by_hand(BUSY, 1, 1, rng)
    started = time.perf_counter()
    variance = by_hand(BUSY, paths, steps, rng).var(ddof=1) / paths
    work = variance * (time.perf_counter() - started)
    print("| Control | Training, s | Variance ratio | Net of cost | With training too | Most standard errors off |")
    for name, basis in {"Quadratic": av.LinearBasis(degree=2, boundaries=False), "Boundary layers": None}.items():
        rows = []
        for seed in range(5):
            learned = av.train(problem, basis, purpose="control_variate", max_steps=2, rng=seed)
            result = av.martingale_control_variate(problem, learned, n=10**7, rng=seed + 100)
            training, own = learned.history[-1]["seconds"], result.standard_error**2
            gains = variance * paths * steps / result.variance, work / own / result.seconds
            off = abs(result.mean - exact) / result.standard_error
            rows.append((training, *gains, work / own / (result.seconds + training), off))
        medians = " | ".join(f"{own:.3g}" for own in np.median(rows, axis=0)[:-1])
        print(f"| {name} | {medians} | {np.max(rows, axis=0)[-1]:.1f} |", flush=True)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["easy", "rare", "control"]:
        {"easy": easy, "rare": rare, "control": control}[part]()
