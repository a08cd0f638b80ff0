"""The routes that a chain's sampler takes, and the check that it has lost none.

If the chain is enumerated, the residuals of all its states show what is lost (`unseen.py`). Otherwise a weighted
ensemble finds paths that pay, with no help from the sampler, which is then asked what weight it would have given each.
"""

from __future__ import annotations

import math
from typing import NamedTuple, cast

import numpy as np

from adaptvr._base.budget import Budget, BudgetExhausted
from adaptvr._base.estimate import Mode
from adaptvr._base.threads import one_thread
from adaptvr._base.typing import Array
from adaptvr._chains.problems.branches import Branches
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.problems.graph import block_size, branches_of
from adaptvr._chains.problems.horizon import Deadline
from adaptvr._chains.sampling.batch_walk import BatchWalk, choose_branches
from adaptvr._chains.sampling.clock import windows_of
from adaptvr._chains.sampling.in_time import TILTS, log_in_time, log_laplace_transforms, schedules
from adaptvr._chains.sampling.measures import Measure
from adaptvr._chains.sampling.paths import Paths
from adaptvr._chains.sampling.table_walk import TableWalk
from adaptvr._chains.tuning import (
    EVEN_BRANCH_SHARE,
    ROUTE_PILOT_STEPS,
    SMALLEST_ENSEMBLE,
    THOROUGH_ENSEMBLE,
    WEIGHED_STEPS,
)
from adaptvr._sampling.ensemble import EnsemblePlan, Moves, PayingPaths, pilot_size, run_ensemble
from adaptvr._sampling.request import Request
from adaptvr._sampling.routes import sampled_routes
from adaptvr._sampling.tuning import CHECK_SHARE, EVIDENCE_PATHS, LONGEST_WALK, LOST_SHARE, MOST_GRID_COORDINATES
from adaptvr._sampling.unseen_mass import CHECK_FAULTS, Weighed, unchecked_for

BLOCK = 4096  # At most this many states are expanded in one call, which bounds the memory.
LONGEST_ROUTE = 20_000  # steps, of an enumerated chain's path that `modes` can show


class Findings(NamedTuple):
    """What is known of a sampler before it samples."""

    modes: tuple[Mode, ...] = ()
    evidence: Weighed | None = None
    paying_share: float = 0.0  # of its paths
    warnings: tuple[str, ...] = ()

    @property
    def paths(self) -> PayingPaths | None:
        return None if self.evidence is None else self.evidence.paths

    @property
    def lost_paths(self) -> PayingPaths | None:
        """Those that the sampler almost never draws, if they matter."""
        evidence = self.evidence
        return evidence.paths.taken(evidence.is_lost) if evidence and evidence.lost_share > LOST_SHARE else None


def examined(
    chain: Chain,
    walk: BatchWalk | TableWalk,
    request: Request,
    rng: np.random.Generator,
    earlier: PayingPaths | None,
    is_foreign: bool = True,
) -> Findings:
    """`earlier` paths, from the check of another sampler, are kept as evidence.

    A sampler `is_foreign` unless it was trained on this chain just now, after a search of its own.
    """
    if not walk.measure.is_tilted or request.is_trial:
        return Findings()
    budget, size = request.budget.share(CHECK_SHARE), len(chain.initial_state)
    if isinstance(walk, TableWalk):
        if not walk.measure.scores_directly:
            return Findings()
        brief = budget.share(0.1, at_most=ROUTE_PILOT_STEPS)
        pilot = walk.run(pilot_size(size, request.goal.n), rng, brief, LONGEST_ROUTE, record=True)
        return Findings(_routes_of(chain, walk, pilot))
    longest = min(request.max_length or LONGEST_WALK, LONGEST_WALK)
    try:
        with one_thread():
            count = pilot_size(longest * (size + 6), request.goal.n)
            pilot = walk.run(count, rng, budget.share(0.5), longest, record=True)
            if pilot.visits is None:
                raise BudgetExhausted
            log_answer = float(np.logaddexp.reduce(pilot.log_sizes)) - math.log(count)
            paths = explored(chain, float(pilot.lengths.mean()), log_answer, rng, budget.share(0.6), is_foreign)
            paths = paths if earlier is None else paths.pooled(earlier)
            evidence = Weighed(paths, _log_scores(chain, walk.measure, paths, budget), log_answer)
    except CHECK_FAULTS as error:
        return Findings(warnings=(unchecked_for(error),))
    modes = _routes_of(chain, walk, pilot) if walk.measure.scores_directly else ()
    return Findings(modes, evidence, float(pilot.paid.mean()))


def explored(
    chain: Chain, length: float, log_answer: float, rng: np.random.Generator, budget: Budget, is_thorough: bool = False
) -> PayingPaths:
    """An ensemble's paths. A step's draws are the branch, counted within its row, and the holding time."""
    deadline = cast(Deadline, chain) if chain._has_deadline else None
    untimed = chain if deadline is None else deadline.inner
    start = untimed._start()
    size, dtype, block = start.shape[1], start.dtype, block_size(untimed)

    def move(t: int, states: Array) -> Moves:
        if len(states) > block:
            parts = [move(t, states[first : first + block]) for first in range(0, len(states), block)]
            return Moves(*map(np.concatenate, zip(*parts, strict=True)))
        budget.charge()
        own = states[:, :size].astype(dtype)
        branches, successors = untimed._expand(own)
        chances = _evened(branches)
        taken = choose_branches(branches, chances, rng)
        going, arrivals = ~branches.stops[taken], states.copy()
        arrivals[going, :size] = successors[branches.successor_rows(taken[going])]
        log_ratios = np.log(branches.probabilities[taken] / chances[taken]) + (t > 0) * math.log(chain.discount)
        # Drawn holding times would be too noisy, so a walker is weighted by its chance of being in time.
        if deadline is not None:
            arrivals[:, size + 1 :] += np.nan_to_num(log_laplace_transforms(deadline, own), nan=0, neginf=-1e3)
            arrivals[:, size] = log_in_time(arrivals[:, size + 1 :], 1.0)
            log_ratios += arrivals[:, size] - states[:, size]
        draws = np.column_stack([taken - branches.offsets[:-1], np.zeros(len(states))])
        return Moves(arrivals, log_ratios, np.log(np.abs(branches.costs[taken])), going, draws)

    horizon = int(chain.initial_state[-1]) if chain._has_step_limit and chain.initial_state[-1] < LONGEST_WALK else None
    start = start if deadline is None else np.hstack([start, np.zeros((1, 1 + len(TILTS)))])
    least = THOROUGH_ENSEMBLE if is_thorough and size <= MOST_GRID_COORDINATES else SMALLEST_ENSEMBLE
    plan = EnsemblePlan.of(horizon, length, start.shape[1] + 2, budget, least)
    ensemble = run_ensemble(move, start, plan, log_answer, rng, budget, size)
    count = min(WEIGHED_STEPS, budget.spent / 4) / ensemble.paying_length
    paths = ensemble.paying_paths(rng, int(np.clip(count, 20, EVIDENCE_PATHS)))
    return paths if deadline is None else _timed(paths, deadline, rng)


def _timed(paths: PayingPaths, deadline: Deadline, rng: np.random.Generator) -> PayingPaths:
    """With holding times, and with unbiased chances of being in time in place of the rough ones."""
    paths = paths._replace(states=paths.states[:, : len(deadline.initial_state)])
    if len(paths.lengths) == 0:
        return paths
    states, firsts = deadline._untimed_states(paths.states), paths.firsts
    waits, log_chances = schedules(deadline, states, firsts, rng)
    rough = log_in_time(np.add.reduceat(log_laplace_transforms(deadline, states), firsts), 1.0)
    passed = np.cumsum(waits) - waits
    times = (deadline.initial_state[-1] - passed + passed[firsts].repeat(paths.lengths)).clip(1e-300)
    return paths._replace(
        log_masses=paths.log_masses + log_chances - rough,
        states=np.column_stack([states, times]),
        draws=np.column_stack([paths.draws[:, 0], waits]),
    ).taken(log_chances > -np.inf)


def _evened(branches: Branches) -> Array:
    """Probabilities mixed with equal ones, among the branches that do not stop unpaid, if there are any."""
    useful = branches.worth_searching
    own, even = (
        column / branches.spread(branches.sum(column)) for column in (branches.probabilities * useful, 1.0 * useful)
    )
    return own + EVEN_BRANCH_SHARE * (even - own)


def _log_scores(chain: Chain, measure: Measure, paths: PayingPaths, budget: Budget) -> Array:
    """What each path's payment would score, had the measure drawn it."""
    size = min(BLOCK, block_size(chain))
    blocks = [slice(first, first + size) for first in range(0, len(paths.states), size)]
    if not blocks:
        return np.empty(0)
    steps = np.concatenate([_log_ratios(chain, measure, paths.states[own], paths.draws[own], budget) for own in blocks])
    return np.add.reduceat(steps, paths.firsts) + paths.log_gains - math.log(chain.discount)


def _log_ratios(chain: Chain, measure: Measure, states: Array, draws: Array, budget: Budget) -> Array:
    """The change in log W on each of these steps. Before a deadline, a step may wait through several windows."""
    totals, rows, waits = np.zeros(len(states)), np.arange(len(states)), draws[:, 1]
    while len(rows):
        budget.charge(len(rows))
        (branches, successors), here = chain._expand(states), measure.values(states)
        steps = measure.steps(branches, states, here, measure.values(successors) if len(successors) else np.empty(0))
        log_ratios = steps.log_ratios[branches.offsets[:-1] + draws[rows, 0].astype(int)]
        if not chain._has_deadline:
            return log_ratios
        rates, windows = chain._total_rates(states), windows_of(states[:, -1], measure.window, chain.initial_state[-1])
        hazards, jumps = measure.hazards(branches, states, here, rates), (waits < windows) | (windows >= states[:, -1])
        totals[rows] += (hazards - rates) * np.minimum(waits, windows) + jumps * (np.log(rates / hazards) + log_ratios)
        states, rows, waits = states[~jumps], rows[~jumps], (waits - windows)[~jumps]
        states[:, -1] -= windows[~jumps]
    return totals


def _routes_of(chain: Chain, walk: BatchWalk | TableWalk, pilot: Paths) -> tuple[Mode, ...]:
    """The routes of the recorded paths that paid. A horizon's own coordinate is left out of their states."""
    if pilot.visits is None or not (pays := pilot.paid & ~pilot.cut_off).any():
        return ()
    visits = pilot.visits.only(pays)
    states = walk.graph.states[visits.states] if isinstance(walk, TableWalk) else visits.states
    ends = np.cumsum(visits.counts)
    last = branches_of(chain, states[ends - 1])
    kinds, states = last.kinds[last.offsets[:-1] + visits.choices[ends - 1]], chain._untimed_states(states)
    finals = chain._untimed._arrivals(states[ends - 1], kinds)
    return sampled_routes(np.insert(states, ends, finals, axis=0), visits.counts + 1, pilot.log_sizes[pays])
