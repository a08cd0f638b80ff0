"""The cross-entropy method on a static problem.

The best proposal for E[h(u)] is proportional to |h| φ. The method fits a Gaussian mixture to it by weighted maximum
likelihood, draws from the fit, and repeats.

First the failure modes must be found. Three searches look for them, because each misses some. Falling levels follow the
limit state down (`levels.py`). Pilot draws with inflated variance ignore it (`pilot_draws.py`). Descents follow its
gradient from failures that no known mode accounts for (`design_points.py`). The last two give seeds, which are new
components for the mixture. Modes of known form get components of their own (`structure/`). Refinement then fits the
mixture to the pool of evaluated points (`pool.py`, `pool_fit.py`).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from adaptvr._base.advice import MORE_WORK
from adaptvr._base.arguments import one_of, whole_number
from adaptvr._base.budget import Budget, BudgetExhausted
from adaptvr._base.fingerprint import fixed_normals
from adaptvr._base.typing import Array
from adaptvr._static.design_points import DesignSearch
from adaptvr._static.earlier import normals_of
from adaptvr._static.evidence import Seen
from adaptvr._static.gaussian_mixture import GaussianMixture
from adaptvr._static.gaussians import Gaussian, Mixture, log_sum
from adaptvr._static.hedges import with_evener_shares
from adaptvr._static.levels import next_level
from adaptvr._static.lost_modes import further_seeds
from adaptvr._static.mixture_fit import effective_size_of_logs
from adaptvr._static.pilot_draws import has_gradient, pilot_draws
from adaptvr._static.pool import EvaluatedBatch, Pool
from adaptvr._static.pool_fit import PoolFit
from adaptvr._static.problems import Static
from adaptvr._static.reach import FIRST_REACH, reach_for
from adaptvr._static.structure.blend import blended
from adaptvr._static.structure.search import Structure, find_structure
from adaptvr._static.surrogate import fit_surrogate
from adaptvr._static.tuning import (
    BASE_BATCH_SIZE,
    BATCH_POINTS_PER_DIMENSION,
    BATCHES_IN_BUDGET,
    FEWEST_STRUCTURE_INPUTS,
    LEVEL_BATCHES_BEFORE_SEARCH,
    LEVEL_SHARE_POWER,
    LOG_CURVED_SHARE,
    LOG_FORMLESS_SHARE,
    PIECEWISE_SEARCH_FACTOR,
    SEARCH_BATCHES,
    SEED_HITS_TO_END_LEVELS,
    SLACKS,
    UNLIMITED_SEARCH_BATCHES,
)
from adaptvr._training.named import CrossEntropy, Implementation
from adaptvr._training.trainer import Quality, Report, Task

NOT_FOUND = (
    "Training found no input that counts towards the answer. The event may be impossible. Check the function's sign, "
    f"and return a margin that falls towards failure. {MORE_WORK}"
)


def _unchanged(normals: Array) -> Array:
    """Stands in for a finished search's function, which a checkpoint could not hold."""
    return normals


def batch_size(problem: Static, budget: Budget, share: float, is_thrifty: bool) -> int:
    """The batch size that fits training into `share` of the budget. If thrifty, it is at most the usual size."""
    if budget.deadline < math.inf and math.isnan(problem._seconds_per_row) and budget.allows(2):
        problem._probe(fixed_normals(2, problem._dimension), budget)
    usual = BASE_BATCH_SIZE + BATCH_POINTS_PER_DIMENSION * problem._dimension
    most = usual * (1 if is_thrifty or budget.evaluations_left == math.inf else 3)
    return int(np.clip(share * problem._affordable(budget) / BATCHES_IN_BUDGET, 8, most))


@dataclass(frozen=True)
class ProposalState:
    """The state of training between steps.

    `size` is the number of points in a full batch. `level` is the present level of the margin, which is 0 once the
    levels have ended, and `log_mass` is the log of its probability. `climbed` counts the batches spent on levels,
    `stalls` the levels in a row that did not fall, and `rung` is the batch that will decide the next level.
    With a `structure`, `mixture` has the Gaussians for what that leaves, and `proposal` has both.
    """

    size: int
    pool: Pool
    mixture: Mixture
    level: float = math.inf
    log_mass: float = 0.0
    climbed: float = 0.0
    stalls: int = 0
    rung: EvaluatedBatch | None = None
    search: DesignSearch | None = None
    refinements: int = 0
    structure: Structure | None = None
    proposal: Mixture | None = None

    def log_answer(self, problem: Static) -> float:
        """Of an event, by the pool; -inf for any other problem."""
        return (
            float(np.logaddexp.reduce(self.pool.log_weights[self.pool.values <= 0])) if problem._is_event else -math.inf
        )


class StaticCrossEntropy(Implementation[CrossEntropy]):
    def init(self, task: Task) -> ProposalState:
        one_of("smooth", self.settings.smooth, (True, False))
        size = self.settings.batch_size
        return self._on(task).init(None if size is None else whole_number("batch_size", size, minimum=8))

    def step(self, task: Task, state: ProposalState) -> tuple[ProposalState, Report]:
        return self._on(task).step(state)

    def fallback(self, task: Task) -> GaussianMixture:
        given = task.approximator
        return given if given._is_fitted else given._set_to(Mixture.standard(task.problem._dimension))

    def finish(self, task: Task, state: ProposalState, best: GaussianMixture) -> GaussianMixture:
        return self._on(task).finish(state, best)

    def _on(self, task: Task) -> ProposalTraining:
        return ProposalTraining(task, self.settings.objective, self.settings.elite, self.settings.smooth)


@dataclass(frozen=True)
class ProposalTraining:
    """The stages of training for one task: explore, lower the level to 0, and refine."""

    task: Task
    objective: str
    elite: float
    smooth: bool

    def init(self, size: int | None) -> ProposalState:
        problem, given = self.task.problem, self.task.approximator
        if not isinstance(given, GaussianMixture) or self.task.purpose != "importance_sampling":
            raise ValueError(
                f"On a {type(problem).__name__}, CrossEntropy trains av.GaussianMixture() for importance sampling, but "
                f'got {type(given).__name__} with purpose="{self.task.purpose}". The other approximators are for '
                "chains, or for an Expectation's control."
            )
        given._check_settings()
        if given._is_fitted:
            given._require_state_size(problem._dimension)
        start = given._mixture if given._is_fitted else Mixture.standard(problem._dimension)
        return ProposalState(
            size or batch_size(problem, self.task.budget, 1, False), Pool.empty(start.dimension), start
        )

    def step(self, state: ProposalState) -> tuple[ProposalState, Report]:
        if not state.pool.batches:
            state = self._with_structure(self._explored(state))
        if state.level > 0:
            state = self._lowered(state)
        if state.level == 0:
            if not (self._margins_and_parts(state.pool)[1] > -np.inf).any():
                plain = self.task.approximator._set_to(Mixture.standard(state.mixture.dimension))
                return state, Report(plain, Quality(math.inf), {"level": 0.0, "components": 1}, warning=NOT_FOUND)
            state = self._refined(state)
            pool = state.pool
            Seen.of(self.task.problem, pool.normals, pool.values, pool.log_weights).valueless_share(self.task.problem)
        return state, self._report(state)

    def finish(self, state: ProposalState, best: GaussianMixture) -> GaussianMixture:
        """Add the surrogate, which is fitted once because no step needs it."""
        if not (best.surrogate and self.task.problem._is_event and state.refinements and state.structure is None):
            return best
        pool, mixture, count = state.pool, best._defended(), len(best._mixture.components)
        terms = mixture.log_terms(pool.normals)
        log_weights = -log_sum(terms)
        # Thinning the pool by this ratio leaves points that follow the proposal.
        logs = pool.log_weights - log_weights + math.log(2 * state.size * min(state.refinements + 1, 4))
        rows = np.flatnonzero(np.log(self.task.rng.random(len(logs))) < logs)
        regions = terms[:count, rows].argmax(axis=0)
        surrogate = fit_surrogate(
            pool.normals[rows], pool.values[rows], log_weights[rows], regions, count, self.task.rng
        )
        return best._set_to(best._mixture, surrogate)

    def _margins_and_parts(self, pool: Pool) -> tuple[Array, Array]:
        """Each point's margin, and the log of its part in the answer: its weight times its absolute integrand."""
        problem, log_weights = self.task.problem, pool.log_weights
        cut = problem._cut(pool.values, log_weights)
        return problem._margins(pool.values, cut), log_weights + problem._log_sizes(pool.values, log_weights, cut)

    def _with_batch(
        self, state: ProposalState, mixture: Mixture, share: float, is_pilot_batch: bool = False
    ) -> ProposalState:
        task, count = self.task, max(int(share * state.size), 4)
        defended = mixture.defended(task.approximator.defensive)
        reach = math.inf
        if task.problem._is_event and state.level == 0:
            reach = reach_for(state.log_answer(task.problem), mixture.dimension)
        elif task.problem._is_event:
            reach = max(FIRST_REACH, *(np.abs(part.mean).max() + 5 for part in mixture.components))
        batch = EvaluatedBatch.drawn(task.problem, defended, count, task.rng, task.budget, is_pilot_batch, reach)
        return replace(state, pool=state.pool.with_batch(batch))

    def _explored(self, state: ProposalState) -> ProposalState:
        """Draw the first batches: from the inputs' own law, with inflated variance, and from any starting proposal."""
        task = self.task
        state = self._with_batch(
            state, Mixture.standard(state.mixture.dimension), _level_batch_share(state), is_pilot_batch=True
        )
        pool = pilot_draws(task.problem, state.pool, state.size, task.rng, task.budget, task.problem._is_event)
        state = replace(state, rung=pool.batches[0], pool=pool)
        return state if state.mixture.is_standard else self._with_level_batch(state, state.mixture)

    def _with_structure(self, state: ProposalState) -> ProposalState:
        """Look for modes of known form. If they account for every failure, there is no need for levels."""
        task, pool, problem = self.task, state.pool, self.task.problem
        is_smooth, allowance = has_gradient(problem, pool.values), PIECEWISE_SEARCH_FACTOR * self._allowance(state)
        if not problem._is_event or task.approximator.components or np.mean(pool.batches[0].values <= 0) > 0.05:
            return state
        if is_smooth and not FEWEST_STRUCTURE_INPUTS <= problem._dimension < allowance / 4:
            return state
        budget = replace(task.budget.detached(allowance), parent=task.budget)
        starts = self._starts(pool, pool.values, pool.is_pilot)
        if (found := find_structure(problem, *starts, is_smooth, task.rng, budget)) is None:
            return state
        proposal = found.modes.mixture(SLACKS[1])
        state = replace(state, structure=found, proposal=proposal, level=state.level if found.has_formless else 0.0)
        return self._with_batch(state, proposal, 0.5)

    def _allowance(self, state: ProposalState) -> float:
        """The evaluations that a search for modes may take."""
        left = self.task.budget.evaluations_left
        return min((SEARCH_BATCHES if left < math.inf else UNLIMITED_SEARCH_BATCHES) * state.size, left / 2)

    def _starts(self, pool: Pool, margins: Array, rows: Array) -> tuple[Array, Array]:
        """These points of the pool with their margins, and the failures from before this run."""
        problem = self.task.problem
        points, outputs = problem._earlier()
        earlier = problem._combined(outputs) if problem._is_event else np.ones(len(points))
        normals = normals_of(problem, points[earlier <= 0], self.task.rng)
        is_known = np.isfinite(normals).all(axis=1)
        return np.vstack([pool.evaluated[rows], normals[is_known]]), np.append(
            margins[rows], earlier[earlier <= 0][is_known]
        )

    def _with_level_batch(self, state: ProposalState, mixture: Mixture) -> ProposalState:
        """Draw a batch for the next level. It need only show a direction, so it is smaller in few dimensions."""
        state = self._with_batch(state, mixture, _level_batch_share(state))
        return replace(state, rung=state.pool.batches[-1], climbed=state.climbed + _level_batch_share(state))

    def _lowered(self, state: ProposalState) -> ProposalState:
        """Lower the level once, or end the levels. Add the seeds when the levels end or have gone on for long."""
        pool, margins = state.pool, self._margins_and_parts(state.pool)[0]
        assert state.rung is not None
        own = self.task.problem._margins(state.rung.values, self.task.problem._cut(pool.values, pool.log_weights))
        level, log_mass, ramp = next_level(margins, pool.log_weights, own, state.log_mass, self.elite, self.smooth)
        stalls = state.stalls + 1 if level >= state.level else 0
        has_ended = level <= 0 or stalls > 2 or not ramp.any()
        if state.search is None and (has_ended or state.climbed >= LEVEL_BATCHES_BEFORE_SEARCH):
            seeded = self._seeded(state)
            if (
                has_ended
                or np.count_nonzero(self._margins_and_parts(seeded.pool)[0][len(margins) :] <= 0)
                > SEED_HITS_TO_END_LEVELS
            ):
                return replace(seeded, level=0.0)
            return self._lowered(seeded)
        if has_ended:
            return replace(state, level=0.0)
        with np.errstate(divide="ignore"):
            mixture = self._pool_fit(state).fit(pool.log_weights + np.log(ramp)).fitted(state.mixture)
        return self._with_level_batch(
            replace(state, mixture=mixture, level=level, log_mass=log_mass, stalls=stalls),
            with_evener_shares(mixture, LEVEL_SHARE_POWER),
        )

    def _seeded(self, state: ProposalState) -> ProposalState:
        """Add components at the dominating points and at the pilot draws' clusters, and draw a batch from them."""
        task, pool, margins = self.task, state.pool, self._margins_and_parts(state.pool)[0]
        problem, cut = task.problem, task.problem._cut(pool.values, pool.log_weights)
        allowance = self._allowance(state)
        budget = replace(task.budget.detached(PIECEWISE_SEARCH_FACTOR * allowance), parent=task.budget)

        def searched(normals: Array) -> Array:
            if budget.spent + len(normals) > allowance and not search.is_piecewise:
                raise BudgetExhausted
            return problem._margins(problem._probe(normals, budget), cut)

        search: DesignSearch = DesignSearch(
            searched,
            problem._dimension,
            float(np.logaddexp.reduce(pool.log_weights[margins <= 0], initial=-math.inf)),
            formed=None if state.structure is None else state.structure.modes,
        )
        if has_gradient(problem, margins) and state.climbed:
            search.run(*self._starts(pool, margins, pool.is_pilot | (margins == margins.min())), task.rng)
        if problem._is_event and state.climbed:
            # The pilot draws' reach was a guess, and may have hidden modes that prove to matter.
            reach = reach_for(max(search.log_answer, search.log_total), problem._dimension, 1e-3)
            pool = pool.reaching(reach, problem, task.budget)
            if (is_new := (pool.values <= 0) & (margins > 0)).any() and has_gradient(problem, margins):
                search.add(pool.evaluated[is_new], pool.values[is_new])
            state, margins = replace(state, pool=pool), pool.values
        seeds = search.seeds[: len(search.seeds) - search.held_out] + further_seeds(search, pool, margins)
        state = replace(state, search=replace(search, margins=_unchanged))
        if not seeds or np.mean(margins[: len(pool.batches[0].values)] <= 0) > 0.9:
            return self._with_seeds(state, seeds)
        state = self._with_batch(state, Mixture.of(seeds), min(0.4 + len(seeds) / 20, 1.5))
        # If many planes together hold little of the answer, the boundary curves round the origin. A few wide
        # components suit it better than one for each plane.
        log_answer = np.logaddexp.reduce(self._margins_and_parts(state.pool)[1])
        is_curved = len(search.found) > 2 * problem._dimension and search.log_total < log_answer + LOG_CURVED_SHARE
        return state if is_curved and not search.is_piecewise else self._with_seeds(state, seeds)

    def _with_seeds(self, state: ProposalState, seeds: list[Gaussian]) -> ProposalState:
        return replace(state, mixture=Mixture.of([*state.mixture.components, *seeds]))

    def _refined(self, state: ProposalState) -> ProposalState:
        """Refit the mixture to the final target, and draw a full batch from it."""
        pool, log_parts, structure = state.pool, self._margins_and_parts(state.pool)[1], state.structure
        state = replace(state, refinements=state.refinements + 1)
        if structure is None:
            mixture = self._pool_fit(state).refitted(log_parts)
            return self._with_batch(replace(state, mixture=mixture), mixture, 1)
        left = np.where(structure.modes.explain(pool.normals), -np.inf, log_parts)
        least = np.logaddexp.reduce(log_parts) + LOG_FORMLESS_SHARE if structure.is_whole else -math.inf
        gaussians = self._pool_fit(state).refitted(left) if np.logaddexp.reduce(left) > least else None
        if gaussians is not None and not (structure.has_formless or has_gradient(self.task.problem, pool.values)):
            # Failures lie all round the known cut sets, and only the levels can show how far they go.
            state = replace(state, structure=structure._replace(is_whole=False, has_formless=True), level=math.inf)
        proposal = blended(structure, gaussians, pool.normals, log_parts, self.task.approximator.defensive)
        state = replace(state, mixture=gaussians or state.mixture, proposal=proposal)
        return self._with_batch(state, proposal, 0.5 if gaussians is None else 1)

    def _pool_fit(self, state: ProposalState) -> PoolFit:
        return PoolFit(self.task, self.objective, state.pool, state.mixture, state.search)

    def _report(self, state: ProposalState) -> Report:
        """Report the coefficient of variation of one sample, as measured on the latest batch."""
        pool, problem, batch = state.pool, self.task.problem, state.pool.batches[-1]
        cut = problem._cut(pool.values, pool.log_weights)
        logs = batch.log_weights + problem._log_sizes(pool.values, pool.log_weights, cut)[-len(batch.values) :]
        size = effective_size_of_logs(logs)
        error = math.sqrt(max(len(logs) / size - 1, 0)) if size and state.level == 0 else math.inf
        mixture = state.proposal or state.mixture
        figures = {"level": state.level, "components": len(mixture.components)}
        proposal = self.task.approximator._set_to(mixture)
        return Report(proposal, Quality(error), figures, is_warming_up=state.refinements < 2, is_cumulative=True)


def _level_batch_share(state: ProposalState) -> float:
    return min(0.35 + state.mixture.dimension / 100, 1)
