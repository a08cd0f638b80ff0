"""From an approximation v of the value function to the measure that samples with it, or uses it as a control."""

import numpy as np

from adaptvr._base.budget import Budget
from adaptvr._chains.estimators.chain_run import walk_on
from adaptvr._chains.estimators.values import Values
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.problems.graph import StateGraph
from adaptvr._chains.sampling.backups import log_payoffs
from adaptvr._chains.sampling.measures import (
    Biased,
    Controlled,
    Measure,
    Plain,
    ShiftedZeroVariance,
    ZeroVariance,
    require_non_negative_costs,
)
from adaptvr._chains.sampling.samplers import Sampler
from adaptvr._chains.tuning import SHIFT_FACTOR, SHIFT_PILOT_LENGTH, SHIFT_PILOT_PATHS, UNKNOWN_VALUE_SHARE
from adaptvr._sampling.moments import Moments


def sampling_measure(
    chain: Chain, graph: StateGraph | None, approximator: object, rng: np.random.Generator, budget: Budget
) -> Measure:
    """The importance sampling measure for a sampler or for v. Running costs call for the shifted form."""
    if isinstance(approximator, Sampler):
        return Biased(chain.discount, approximator._log_weights)
    values = Values.of(chain, approximator, quickly=graph is None)
    if not (chain._has_running_costs if graph is None else graph.has_running_costs):
        return zero_variance_measure(chain, graph, values)
    log_scale = _log_scale(chain, graph, values)

    # For rare costs, the shift δ is about the answer. If plain paths often meet costs, a larger δ keeps the proposal
    # near the model, and so keeps the likelihood ratios moderate.
    pilot = walk_on(chain, graph, Plain(chain.discount)).run(
        SHIFT_PILOT_PATHS, rng, budget.share(0.1), SHIFT_PILOT_LENGTH
    )
    plain = Moments.of(pilot.scores, pilot.log_units)
    if plain.nonzero > SHIFT_PILOT_PATHS / 4 and plain.mean > 0:
        log_scale = max(log_scale, np.log(SHIFT_FACTOR * plain.mean) + plain.log_unit)
    return ShiftedZeroVariance(chain.discount, values.log, log_scale if np.isfinite(log_scale) else 0.0)


def zero_variance_measure(chain: Chain, graph: StateGraph | None, values: Values) -> ZeroVariance:
    # Enumeration drops the states that are worth 0, so v = 0 is then surely wrong. Otherwise it may be right.
    unknown_share, log_scale = UNKNOWN_VALUE_SHARE if graph is None else 1.0, _log_scale(chain, graph, values)
    return ZeroVariance(
        chain.discount, values.log, log_scale if np.isfinite(log_scale) else 0.0, unknown_share, values.network
    )


def _log_scale(chain: Chain, graph: StateGraph | None, values: Values) -> float:
    """One step ahead gives the answer's size even where v is 0 at the start, as it may be in `stop`."""
    if graph is not None:
        require_non_negative_costs(graph.branches, graph.states)
    branches, successors = chain._expand(start := chain._start())
    require_non_negative_costs(branches, start)
    ahead = branches.fill(values.log(successors) if len(successors) else np.empty(0), -np.inf)
    return float(branches.log_sum(np.log(branches.probabilities) + log_payoffs(branches, chain.discount, ahead))[0])


def controlled_measure(chain: Chain, approximator: object) -> Controlled:
    return Controlled(chain.discount, Values.of(chain, approximator))
