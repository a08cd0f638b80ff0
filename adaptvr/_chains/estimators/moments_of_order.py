"""Higher moments E|X|ᵏ of one path's estimate X, which show how a sampler holds up as the event gets rarer."""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from adaptvr._base.budget import Budget
from adaptvr._chains.sampling.backups import log_residuals
from adaptvr._chains.sampling.batch_walk import BatchWalk
from adaptvr._chains.sampling.solve import solve_log_values
from adaptvr._chains.sampling.table_walk import TableWalk

CHUNK = 4096  # Paths are drawn this many at a time, to bound the memory.


def exact_log_moment(walk: TableWalk, order: float) -> float:
    """log E[X**order] for a measure that scores only on stopping; inf if the moment is infinite.

    The moment is the value of a chain whose branches weigh q · (p / q)**order. Those weights can sum to more
    than 1, and then a positive solution may not exist.
    """
    graph, steps = walk.graph, walk.steps
    with np.errstate(divide="ignore"):
        log_ratios = np.where(graph.branches.stops, steps.log_units, steps.log_ratios)
        weights = np.exp(np.minimum(np.log(steps.probabilities) + order * log_ratios, 700))
    branches = replace(graph.branches, probabilities=weights, costs=graph.branches.costs**order)
    weighted = replace(graph, branches=branches, discount=1.0)
    with np.errstate(all="ignore"):
        log_moments = solve_log_values(weighted, Budget())
        errors, sizes = log_residuals(weighted, np.ones(graph.size), log_moments)
    solved = (errors <= sizes + math.log(1e-8)).all() and log_moments[0] < math.inf
    return float(log_moments[0]) if solved else math.inf


def sampled_log_moments(
    walk: BatchWalk | TableWalk, orders: list[float], n: int, rng: np.random.Generator
) -> list[float]:
    """log of the sample mean of |X|**order for each order; NaN if paths were cut off."""
    totals = np.full(len(orders), -np.inf)
    for first in range(0, n, CHUNK):
        paths = walk.run(min(CHUNK, n - first), rng, Budget(), walk.default_max_length)
        if paths.cut_off.any():
            return [math.nan] * len(orders)
        with np.errstate(divide="ignore"):
            totals = np.logaddexp(totals, special.logsumexp(np.outer(orders, paths.log_sizes), axis=1))
    return (totals - math.log(n)).tolist()
