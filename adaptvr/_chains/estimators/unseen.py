"""How far the mean could be shifted by paths that the sample has not seen.

Near zero variance, the sample variance is too small, as branches rarer than 1/n were never drawn. An approximator that
misses one route to the target can even look perfect. There are two checks, and with the exact value function both find
nothing.

*Probes* are extra paths that explore rare branches. Weighted by their likelihood ratios, they estimate the mean of how
far a score lies outside the range of the sample.

*Residuals.* For any v, the answer is

    v(y₀) + Σ_y g(y) (Tv − v)(y),

where g(y) is the mean discounted number of visits to y. Both g and the sampler's own visits are solved for on a graph:
the whole chain if it is enumerated, and otherwise the states that pilot paths reach. The check adds up the terms of the
states that the sample is unlikely to have visited, as far as they exceed the sample's range.
"""

import math

import numpy as np

from adaptvr._base.budget import Budget
from adaptvr._chains.problems.graph import GRAPH_ENTRIES, StateGraph, graph_around
from adaptvr._chains.sampling.backups import log_residuals
from adaptvr._chains.sampling.batch_walk import BatchWalk
from adaptvr._chains.sampling.elimination import eliminated, rounding_share, step_costs
from adaptvr._chains.sampling.paths import Exploration, Paths
from adaptvr._chains.sampling.solve import EXACT, log_visits
from adaptvr._chains.sampling.table_walk import TableWalk
from adaptvr._chains.tuning import (
    CHECK_PILOT_LENGTH,
    CHECK_PILOT_PATHS,
    CHECK_PILOT_STEPS,
    FEWEST_CHECK_PATHS,
    FEWEST_PROBES,
    MOST_PROBES,
    PATHS_PER_PROBE,
    PROBE_STEPS,
    STIFF_PATH_LENGTH,
    VISITS_TO_BE_SEEN,
)
from adaptvr._sampling.moments import Moments

ROUNDING = 1e-11  # A relative residual below this is put down to rounding.


def unseen_shift(
    walk: BatchWalk | TableWalk,
    sample: Moments,
    length: float,
    limit: int,
    rng: np.random.Generator,
    budget: Budget,
) -> float | None:
    """The larger shift of the two checks, in the sample's unit, or None if the budget does not allow them.

    `length` is that of a typical path, and `limit` is the most steps that a probe may take.
    """
    if isinstance(walk, TableWalk) and is_exact(walk):
        return 0.0
    affordable = budget.evaluations_left / (4 * limit)
    count = int(min(np.clip(sample.n // PATHS_PER_PROBE, FEWEST_PROBES, MOST_PROBES), 2 * affordable))
    if isinstance(walk, BatchWalk):  # The check runs on one core, so its work is capped.
        count = min(count, max(FEWEST_PROBES, int(PROBE_STEPS / length)))
    if affordable < FEWEST_CHECK_PATHS:
        return None
    probes = walk.run(count, rng, budget, limit, Exploration.draw(count, length, rng))
    # Paths in continuous time never share a state, so they form no graph. More probes take its place.
    # Nor can very long ones be mapped.
    if isinstance(walk, BatchWalk) and (walk.chain._has_deadline or (walk.is_compiled and length > CHECK_PILOT_LENGTH)):
        limit = max(limit, int(min(2 * CHECK_PILOT_LENGTH, budget.evaluations_left / (2 * count))))
        pilots = walk.run(count, rng, budget, limit, Exploration.throughout(count, rng))
        return max(_excess_of_probes(paths, sample) for paths in (probes, pilots)) if budget.allows() else None
    if isinstance(walk, BatchWalk):
        limit = int(
            max(min(limit, 1.5 * length), min(CHECK_PILOT_LENGTH, budget.evaluations_left / (4 * CHECK_PILOT_PATHS)), 1)
        )
        count = int(min(np.clip(CHECK_PILOT_STEPS // limit, 2 * FEWEST_CHECK_PATHS, CHECK_PILOT_PATHS), affordable))
        visits = walk.run(count, rng, budget, limit, Exploration.throughout(count, rng), record=True).visits
        if visits is None or not budget.allows(len(visits.states)):
            return None
        graph = graph_around(walk.chain, visits.states, budget.without_deadline(), GRAPH_ENTRIES)[0]
        walk = TableWalk(graph, walk.measure)
    shift = max(_excess_of_probes(probes, sample), _excess_of_residuals(walk, sample, budget))
    return shift if budget.allows() else None


def is_exact(walk: TableWalk) -> bool:
    """Whether v satisfies the recurrence in every expanded state, up to rounding."""
    log_errors, log_sizes = log_residuals(walk.graph, *walk.measure.signed_logs(walk.values))
    tolerance = np.log(ROUNDING) + np.log1p(np.abs(np.nan_to_num(log_sizes, neginf=0)) / 100)
    return bool((log_errors <= log_sizes + tolerance).all())


def certified_error(walk: BatchWalk | TableWalk, log_unit: float, budget: Budget) -> float | None:
    """A bound on the rounding error in the given unit, or None unless v is exact.

    With an exact v, paths that were cut off lose nothing else, as v stands in for the rest of them.
    """
    if not (isinstance(walk, TableWalk) and is_exact(walk)):
        return None
    graph, branches = walk.graph, walk.graph.branches
    visits = log_visits(graph, [graph.discount * branches.probabilities], budget, EXACT)[0]
    # Every path must end once. If the visits do not say so, the chain is too stiff for them to be right.
    endings = branches.sum(branches.probabilities * np.where(branches.stops, 1, 1 - graph.discount))
    if not abs(np.exp(np.minimum(visits, 600)) @ endings - 1) < 0.01:
        return _error_by_elimination(walk, log_unit)
    log_errors, log_sizes = log_residuals(graph, *walk.measure.signed_logs(walk.values))
    bound = float(np.exp(visits + np.logaddexp(log_errors, log_sizes + math.log(2.0**-50)) - log_unit).sum())
    return bound if visits.max() < math.log(STIFF_PATH_LENGTH) else _error_by_elimination(walk, log_unit) or bound


def _error_by_elimination(walk: TableWalk, log_unit: float) -> float | None:
    """On very long paths small residuals prove nothing, so v is compared with a solve that keeps its digits."""
    if (parts := eliminated(walk.graph, step_costs(walk.graph))) is None or not parts[0].sum() > 1e-280:
        return None
    sign, log_size = (own[0] for own in walk.measure.signed_logs(walk.values))
    gap = abs(parts[0, 0] - parts[0, 1] - sign * math.exp(log_size)) / parts[0].sum()
    return math.exp(math.log((gap + rounding_share(walk.graph)) * parts[0].sum()) - log_unit) if gap < 1e-9 else None


def _excess_of_probes(probes: Paths, sample: Moments) -> float:
    """The weighted mean distance by which the probes' scores lie outside the sample's range."""
    # No probe may stand for more probability than one sample does, as the sample would have drawn such a path.
    log_weights = np.minimum(probes.log_exploration_weights, math.log(len(probes.scores) / sample.n))
    weights = np.exp(log_weights)
    log_sizes = probes.log_sizes + log_weights - sample.log_unit
    weighted = np.sign(probes.scores) * np.exp(np.minimum(log_sizes, 300))
    excess = np.maximum(weighted - weights * sample.highest, weights * sample.lowest - weighted)
    # A probe that was cut off has only part of its score, which may yet rise into the range.
    excess = np.where(probes.cut_off, np.abs(weighted) - weights * sample.tail[0], excess)
    return float(np.maximum(excess, 0).mean())


def _excess_of_residuals(walk: TableWalk, sample: Moments, budget: Budget) -> float:
    """The sum of g · |Tv − v| over seldom visited states, less what the sample's range already allows for."""
    if is_exact(walk):
        return 0.0
    graph: StateGraph = walk.graph
    # Other measures end a discounted path by Russian roulette, after about 10 / (1 - discount) steps.
    fading = 1.0 if walk.measure.scores_directly else graph.discount**0.1
    kernels = [graph.discount * graph.branches.probabilities, fading * walk.steps.probabilities]
    visits = log_visits(graph, kernels[:1] if np.array_equal(kernels[0], kernels[1]) else kernels, budget)
    true, drawn = visits[0], visits[-1]
    rare = drawn < math.log(min(VISITS_TO_BE_SEEN / sample.n, 0.1))
    log_terms = true + log_residuals(graph, *walk.measure.signed_logs(walk.values))[0] - sample.log_unit
    excess = np.exp(np.minimum(log_terms[rare], 300)) - (sample.highest - sample.lowest) * np.exp(drawn[rare])
    return float(np.maximum(excess, 0).sum())
