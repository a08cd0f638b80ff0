"""Weight windows on a discrete chain, with the user's v.

The windows forgive errors in the shape of v. Its level is mended first, because each step weighs v against the payments
beside it: too low a v never passes one by, and too high a v never takes one.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from adaptvr._base.estimate import Estimate
from adaptvr._base.threads import one_thread
from adaptvr._chains.estimators.chain_run import ChainRun, walk_on
from adaptvr._chains.estimators.measures_from_values import zero_variance_measure
from adaptvr._chains.estimators.values import Values
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.problems.graph import graph_around
from adaptvr._chains.sampling.window_walk import Resumed
from adaptvr._chains.tuning import LEVEL_PILOT_LENGTH, LEVEL_PILOT_PATHS
from adaptvr._sampling.request import Request

WINDOWED = "importance sampling with weight windows"
NEGLIGIBLE = -1000.0  # With this added to log v, any payment outweighs it.


def windowed_estimate(chain: Chain, approximator: object, request: Request) -> Estimate:
    return sample_in_windows(ChainRun.on(chain, request, approximator), approximator)


def sample_in_windows(run: ChainRun, approximator: object) -> Estimate:
    values = Values.of(run.chain, approximator, quickly=run.graph is None)
    with one_thread():
        if log_factor := _log_level_error(run, values):
            values = replace(values, log_factor=-log_factor, network=None)
    return replace(run, has_windows=True).sample(zero_variance_measure(run.chain, run.graph, values), WINDOWED)


def _log_level_error(run: ChainRun, values: Values) -> float:
    """The log of the factor by which v is typically beyond its bounds, in the states from which paths can first pay.

    A value is at least what the next step pays on average, and at most the largest payment.
    """
    chain, graph, budget = run.chain, run.graph, run.request.budget.share(0.1)
    unbounded = replace(values, largest=math.inf)
    eager = Resumed(chain.discount, replace(unbounded, log_factor=NEGLIGIBLE).log, -math.inf, 1.0)
    rng = run.request.spare_rng().spawn(1)[0]
    paths = walk_on(chain, graph, eager).run(LEVEL_PILOT_PATHS, rng, budget, LEVEL_PILOT_LENGTH, record=True)
    if paths.visits is None or not (paid := paths.paid & ~paths.cut_off).any():
        return 0.0
    exits = paths.visits.states[np.cumsum(paths.visits.counts)[paid] - 1]
    near = graph_around(chain, exits if graph is None else graph.states[exits], run.request.budget.detached())[0]
    states, payments = near.states[: near.size], near.branches.sum(near.branches.probabilities * near.branches.costs)
    if chain._has_deadline:
        payments *= -np.expm1(-chain._total_rates(states) * states[:, -1])
    logs = unbounded.log(states)
    if not (is_known := (logs > -np.inf) & (payments > 0)).any():
        return 0.0
    largest = values.largest if graph is None or graph.has_running_costs else graph.branches.costs.max()
    logs = logs[is_known]
    error = float(np.median(logs - np.clip(logs, np.log(payments[is_known]), math.log(largest))))
    return error if abs(error) > 1 else 0.0  # A small one does no harm, and a net is quicker as it is.
