"""Plain Monte Carlo, importance sampling and the martingale control variate on a continuous chain.

All three simulate the same walk, and differ only in its `NoiseMeasure`. This module turns whatever the user gave as an
approximator into such a measure.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from adaptvr._approximators.base import Approximator
from adaptvr._approximators.learned import Learned
from adaptvr._base import checks
from adaptvr._base.budget import Budget
from adaptvr._base.estimate import Estimate
from adaptvr._base.typing import Array, StateFunction
from adaptvr._continuous.learned import NoiseApproximator, NoiseControl, NoiseSampler
from adaptvr._continuous.look_ahead import LookAhead
from adaptvr._continuous.measures import NoiseControlled, NoiseMeasure, NoiseProposal, Replaced
from adaptvr._continuous.noise_streams import Stream
from adaptvr._continuous.path_integrand import PathIntegrand, Scored
from adaptvr._continuous.population import LogValue, Population
from adaptvr._continuous.problems import ContinuousChain, needs_two_arguments
from adaptvr._continuous.reduction import Projected
from adaptvr._continuous.tilts import Tilts
from adaptvr._continuous.tuning import LOOK_AHEAD_PLAIN_SHARE, OUT_OF_REACH_SHARE
from adaptvr._continuous.vector_approximator import with_time
from adaptvr._continuous.walk import walk
from adaptvr._sampling.designed import sample_by_design
from adaptvr._sampling.designs import Design
from adaptvr._sampling.inputs import as_inputs
from adaptvr._sampling.marginal import is_univariate
from adaptvr._sampling.request import Request

LARGEST_REFILLED_BATCH = 2**18  # This bounds the memory of the families' totals.


def sample_continuous(
    chain: ContinuousChain,
    measure: NoiseMeasure,
    method: str,
    request: Request,
    design: Design | None = None,
    batch: int = 0,
    log_value: LogValue | None = None,
    slack: float = 0.0,
) -> Estimate:
    """With `batch`, that many paths are drawn at a time from the first chunk on. See `Population` for the last two."""
    integrand, design = path_integrand(chain, measure, request.max_length), design or Design()
    population = Population(chain, measure, log_value, request.max_length, slack)
    integrand.first_chunk, integrand.free_batch = max(integrand.first_chunk, batch), max(integrand.free_batch, batch)
    is_refilled = population.is_refilled and type(design) is Design
    if log_value is not None or (is_refilled and chain.discount == 1):
        integrand.simulate, integrand.keeps_finished, integrand.fixed_cost = population, is_refilled, 0
        integrand.free_batch = LARGEST_REFILLED_BATCH if is_refilled else population.size
    return sample_by_design(integrand, design, method, request)


def path_integrand(
    chain: ContinuousChain, measure: NoiseMeasure, max_length: int | None, beside: StateFunction | None = None
) -> PathIntegrand:
    """The paths under a measure, as an integrand. `beside` maps final states to columns for a regression."""
    cost = (chain.steps or 0) * (1 + measure.extra_steps) if chain.stop is None else 0
    return PathIntegrand(chain, functools.partial(_scored, chain, measure, max_length, beside), cost)


def _scored(
    chain: ContinuousChain,
    measure: NoiseMeasure,
    max_length: int | None,
    beside: StateFunction | None,
    count: int,
    stream: Stream,
    rng: np.random.Generator,
    budget: Budget,
) -> Scored:
    walked = walk(chain, measure, count, rng, budget, max_length, stream)
    doubtful = walked.pays & walked.out_of_reach
    if doubtful.any():  # Noise that is too far out to map accurately does no harm if its paths weigh little.
        sizes = np.exp(walked.log_sizes - walked.log_sizes.max())
        doubtful &= sizes[doubtful].sum() > OUT_OF_REACH_SHARE * sizes.sum()
    hits, cut_off, far = (int(flags.sum()) for flags in (walked.pays, walked.cut_off, doubtful))
    return Scored(*walked.scores(), hits, cut_off, far, None if beside is None else beside(walked.finals))


def controlled(chain: ContinuousChain, approximator: object) -> NoiseControlled:
    """The measure for a control variate, from a trained control or from any value function."""
    if isinstance(approximator, NoiseControl):
        approximator._require_fit(chain)
        return NoiseControlled(approximator._vector, approximator._unit)
    ahead = LookAhead(chain, value_function(chain, approximator))
    return NoiseControlled(ahead.coefficients, extra_steps=ahead.control_steps)


def proposal_measure(chain: ContinuousChain, approximator: object) -> NoiseMeasure:
    """The measure for importance sampling, from a trained sampler, a law for the noise or any value function."""
    if isinstance(approximator, NoiseSampler):
        approximator._require_fit(chain)
        inner, reduction = approximator._proposal(), approximator._reduction
        return inner if reduction is None else Projected(inner, reduction, inner.takes_ages)
    if isinstance(approximator, list | tuple) or hasattr(approximator, "logpdf") or is_univariate(approximator):
        return _replaced(chain, approximator)
    ahead, plain = LookAhead(chain, value_function(chain, approximator)), Tilts.plain(chain._dimension, 0)
    if chain.steps is None:  # Plain paths might never end, so none are mixed in.
        return NoiseProposal(ahead.proposal, 1, plain.taken([]), np.ones(1), ahead.proposal_steps)
    return NoiseProposal(
        ahead.proposal, 1, plain, np.array([1 - LOOK_AHEAD_PLAIN_SHARE, LOOK_AHEAD_PLAIN_SHARE]), ahead.proposal_steps
    )


def value_function(chain: ContinuousChain, approximator: object) -> Callable[[int, Array], Array]:
    """The approximator as a checked function of (t, states), whether or not it takes the time itself."""
    if isinstance(approximator, NoiseApproximator):
        approximator._require_fit(chain)
        return lambda t, states: approximator(states, t)
    if not callable(approximator) or (isinstance(approximator, Learned) and not isinstance(approximator, Approximator)):
        raise TypeError(
            "For a ContinuousChain, `approximator` must be what av.train(chain) returned, or a value function of "
            f"(states) or (t, states), but got {approximator!r:.80}."
        )
    size, takes_time = len(chain.initial_state), False
    if isinstance(approximator, Approximator):
        approximator._require_fitted()
        is_timed = approximator.n_features_in_ == size + 1 and chain.steps is not None
        approximator._require_state_size(size + is_timed)
    else:
        is_timed, takes_time = False, needs_two_arguments(approximator)

    function: Callable[..., object] = approximator

    def value(t: int, states: Array) -> Array:
        given = checks.read_only(with_time(t, states, is_timed))
        return chain._numbers("approximator", function(t, given) if takes_time else function(given), t, states)

    return value


def log_value_function(chain: ContinuousChain, approximator: object) -> LogValue:
    value = value_function(chain, approximator)
    if isinstance(approximator, NoiseSampler):
        return approximator._whole_outputs

    def log_value(t: int, states: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(value(t, states), 0))

    return log_value


def _replaced(chain: ContinuousChain, laws: object) -> Replaced:
    """The measure that draws the noise from the user's `laws`, once they are seen to cover the noise's support."""
    from scipy import stats

    proposal = as_inputs([laws] * chain.noise_dim if is_univariate(laws) else laws, "approximator")
    original = chain._inputs or as_inputs([stats.norm()] * chain.noise_dim)
    if (proposal.size, proposal._discrete) != (original.size, original._discrete):
        raise ValueError(
            f"A proposal for the noise must have its {original.size} variable(s), each discrete or continuous as "
            f"there, but this one has {proposal.size}."
        )
    if proposal.dimension != original.dimension:
        raise ValueError("A proposal for the noise must have its form, with the same constants and kinds of block.")
    probes = np.linspace(-6, 6, 49)[:, None, None] * np.eye(original.dimension)
    if not (proposal._log_density(original._from_normal(probes.reshape(-1, original.dimension))) > -np.inf).all():
        raise ValueError(
            "This proposal cannot give all the values that the noise can take. Use one with the same support."
        )
    return Replaced(original, proposal)
