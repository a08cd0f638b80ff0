"""The approximations v₀, v₁ and v₂ that L'Ecuyer and Tuffin (2008) derived by hand for reliability models.

v₀ counts only a few direct paths to the target, so it underrates the value function. v₁ and v₂ correct for that by
raising it to a power.
"""

import math
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from adaptvr._api.importance_sampling import importance_sampling
from adaptvr._approximators.table import Table
from adaptvr._base.arguments import function_argument, generator, numeric_array
from adaptvr._base.budget import Budget
from adaptvr._base.typing import Array, Seed, StateFunction
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.problems.horizon import require_chain
from adaptvr._chains.problems.jump_process import JumpProcess
from adaptvr._chains.problems.listing import enumerate_states
from adaptvr._chains.sampling.measures import require_non_negative_costs
from adaptvr._chains.sampling.solve import log_most_likely
from adaptvr.models._parameters import below_one, failure_jumps

MOST_STATES = 1_500_000
LONGEST_RUN = 10_000  # At most this many failures of one type in a row are followed.
PILOT_PATHS = 20_000


def most_likely_path_value(problem: Chain) -> Table:
    """v₀ as the probability of the likeliest path from each state to the target, by Dijkstra's algorithm.

    The chain must have at most 1.5 million states.

    Examples
    --------
    >>> av.models.most_likely_path_value(av.models.birth_death(0.1, 4))([[1], [3]]).round(6)
    array([0.001, 0.1  ])
    """
    if (chain := require_chain(problem))._has_deadline:
        raise ValueError("`problem` has a deadline, so its states cannot be enumerated. Use av.train.")
    graph = enumerate_states(chain, MOST_STATES, Budget())
    if graph is None:
        raise ValueError(f"`problem` has more than {MOST_STATES:,} states. Use single_type_value, or av.train.")
    require_non_negative_costs(graph.branches, graph.states)
    logs = log_most_likely(graph)
    return Table(log=True)._started(graph.states, logs, True, generator(0))._set_to(graph.states, logs)


def single_type_value(system: JumpProcess) -> StateFunction:
    """v₀ as the sum, over the kinds of failure, of the probability that only that kind happens until the target.

    Examples
    --------
    >>> f"{av.models.single_type_value(av.models.three_type_system(6, 0.01))([[0, 0, 0]])[0]:.3e}"
    '1.333e-07'
    """
    failures = np.flatnonzero(failure_jumps(system))

    return partial(_by_single_types, system, failures)


def _by_single_types(system: JumpProcess, failures: Array, states: ArrayLike) -> Array:
    starts = numeric_array("states", states)
    owners, kinds = np.repeat(np.arange(len(starts)), len(failures)), np.tile(failures, len(starts))
    here, chances, totals = starts[owners], np.ones(len(owners)), np.zeros(len(starts))
    for _ in range(LONGEST_RUN):
        if len(owners) == 0:
            break
        rates = system._checked_rates(here)
        chances = chances * rates[np.arange(len(here)), kinds] / np.maximum(rates.sum(axis=1), 1e-300)
        here = here + system.jumps[kinds]
        hits, stops = system._outcomes(here, here)
        totals += np.bincount(owners, chances * hits, len(starts))
        going = ~stops & (chances > 0)
        owners, kinds, here, chances = owners[going], kinds[going], here[going], chances[going]
    return totals


def power_corrected_value(
    problem: Chain,
    base: StateFunction,
    answer: float | None = None,
    *,
    state_dependent: bool = False,
    rng: Seed = None,
) -> StateFunction:
    """v₁ or v₂: `base` to a power that makes it match the answer at the initial state y₀.

    With ``α = log answer / log v₀(y₀)``, v₁ is ``v₀**α``. For v₂ the exponent is
    ``1 + (α − 1) · log v₀(y) / log v₀(y₀)``, which tends to 1 near the target.

    Parameters
    ----------
    problem : Chain
    base : callable
        v₀.
    answer : float, optional
        By default estimated from 20,000 paths under `base`.
    state_dependent : bool, optional
        False for v₁, True for v₂.
    rng : int or numpy.random.Generator, optional

    Examples
    --------
    >>> system = av.models.three_type_system(6, 0.01)
    >>> v2 = av.models.power_corrected_value(system, av.models.single_type_value(system), 1.8e-7, state_dependent=True)
    >>> f"{v2([[0, 0, 0]])[0]:.1e}"
    '1.8e-07'
    """
    function_argument("base", base, "states (n, d) to values (n,)")
    log_start = math.log(below_one("base(initial_state)", float(np.ravel(base(require_chain(problem)._start()))[0])))
    if answer is None:
        answer = importance_sampling(problem, base, n=PILOT_PATHS, rng=rng).mean
    power = math.log(below_one("answer", answer)) / log_start

    return partial(_raised, base, power, log_start, state_dependent)


def _raised(base: StateFunction, power: float, log_start: float, state_dependent: bool, states: ArrayLike) -> Array:
    rough = np.ravel(base(numeric_array("states", states)))
    logs = np.log(np.where(rough > 0, rough, 1))
    return np.exp(logs * (1 + (power - 1) * logs / log_start if state_dependent else power)) * (rough > 0)
