"""Learns a proposal for a continuous chain's noise that depends on the state (adaptive importance sampling).

It starts from the tilts that `tilt_search.py` found, and keeps drawing some paths from each, so that no route is
forgotten. While the weights are uneven it imitates the paths that paid, by weighted maximum likelihood, which is the
cross-entropy method. Then it minimises the variance itself, as a sum of squares over paths.

A weighted ensemble looks for routes independently. Each step's proposal is held to its paths, and is taught those that
it would almost never draw (`relearning.py`).
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from adaptvr._base.budget import BudgetExhausted
from adaptvr._base.typing import Array
from adaptvr._continuous.batch_sizes import batch_size, batch_size_for
from adaptvr._continuous.estimators import proposal_measure
from adaptvr._continuous.gauss_newton import Loss, descend, fitted_value, summed
from adaptvr._continuous.learned import NoiseSampler
from adaptvr._continuous.lost_routes import NOT_FOUND, explored, weighed
from adaptvr._continuous.measures import NoiseMeasure, NoiseProposal, log_mixed
from adaptvr._continuous.mesh import Mesh, solved_mesh, suits_mesh
from adaptvr._continuous.mixture_shares import (
    best_shares,
    ending_tilts,
    fewest_tilts,
    optimal_shares,
    relative_variance,
)
from adaptvr._continuous.noise_law import outputs_for
from adaptvr._continuous.paths_on_workers import continuous_paths
from adaptvr._continuous.problems import ContinuousChain
from adaptvr._continuous.rare_payments import RarePayments
from adaptvr._continuous.recorded_steps import RecordedSteps
from adaptvr._continuous.reduction import Reduction
from adaptvr._continuous.relearning import (
    anchors,
    blank_sampler,
    fitted_to_mesh,
    imitated_weights,
    plain_sampler,
    taught,
)
from adaptvr._continuous.sampler_losses import imitation, variance
from adaptvr._continuous.tilt_search import LONGEST_TILTED_PATH, find_tilts
from adaptvr._continuous.tilts import Tilts, time_basis
from adaptvr._continuous.tuning import (
    ENSEMBLE_SHARE,
    FIRST_IMITATION_ITERATIONS,
    FIRST_NEWTON_DAMPING,
    IMITATED_STEPS,
    IMITATION_END_VARIANCE,
    IMITATION_ITERATIONS,
    MESH_LESSONS,
    MESH_TRAINING_LENGTH,
    MOST_MIXTURE_SHIFTS,
    PLAIN_PILOT_PATHS,
    SAFE_NARROWING,
    SAMPLER_PILOT_LENGTH,
    STEPS_BEFORE_TEACHING,
    TEACHING_EFFORT,
    TILTS_TRAINING_SHARE,
    UNSETTLED_PATH_ERROR,
    VARIANCE_ITERATIONS,
)
from adaptvr._continuous.vector_approximator import VectorApproximator
from adaptvr._continuous.walk import Walked
from adaptvr._sampling.ensemble import PayingPaths
from adaptvr._sampling.tuning import EVIDENCE_PATHS, LOST_PATH_WEIGHT, LOST_SHARE
from adaptvr._training.trainer import Quality, Report, Task, Trainer


@dataclass(frozen=True)
class SamplerState:
    sampler: NoiseSampler
    walked: Walked | None  # These are the latest paths, or None if the search found no payoff.
    drawn: Array  # They were drawn with these shares.
    first: Array  # The tilts had these shares before there was a learned proposal.
    longest: int  # The next batch's paths are cut off after this many steps.
    ends: Array  # For each tilt, this says whether nearly all its paths have ended in time.
    damping: float = FIRST_NEWTON_DAMPING
    is_blank: bool = True  # It is true until the proposal has been fitted once.
    evidence: PayingPaths | None = None  # These paths come from ensembles. It is None if the budget allowed none.
    is_lost: bool = False  # It is true if the next step is to teach the sampler the evidence that it misses.
    lessons: int = 0  # This many steps have done so.
    steps: int = 0
    mesh: Mesh | None = None  # Its values stand in for the rest of a path that is cut off, so that batches stay short.
    reduction: Reduction | None = None
    rare: RarePayments | None = None  # This is from the first ensemble, for a choice between plain paths and training.

    @property
    def plain_paths_end(self) -> bool:
        """They are the last of the tilts if they ended in the first pilot."""
        return not self.sampler._tilts.drifts[-1].any() and bool(self.ends[-1])


class SamplerTraining(Trainer):
    _unused_settings = ("objective", "elite", "score", "smooth", "batch_size")

    def __init__(self, only_imitates: bool = False) -> None:
        self.only_imitates = only_imitates

    def __repr__(self) -> str:
        return "CrossEntropy()" if self.only_imitates else "LeastSquares()"

    def init(self, task: Task) -> SamplerState:
        chain: ContinuousChain = task.problem
        given = task.approximator if isinstance(task.approximator, NoiseSampler) else None
        if given is not None:
            given._require_fit(chain)
        plain = continuous_paths(task, NoiseMeasure(), PLAIN_PILOT_PATHS, chain.steps or SAMPLER_PILOT_LENGTH)
        if (found := find_tilts(task, plain)) is None:
            return self._without_tilts(task, plain)
        tilts, masses = found.tilts, special.softmax(found.log_masses)
        shares = 0.5 * masses + 0.5 / tilts.size
        # If plain paths end, they join the mixture as a defensive share, which bounds the weights.
        if not plain.cut_off.any():
            tilts, shares = tilts.joined(Tilts.plain(chain._dimension, tilts.steps)), np.append(0.95 * shares, 0.05)
        drawn, longest = np.append(0, shares), chain.steps or min(4 * found.longest + 100, LONGEST_TILTED_PATH)
        count = batch_size(task, found.length, 400)
        walked = continuous_paths(
            task, NoiseProposal(None, 1, tilts, drawn), count, longest, records=True, is_lenient=True
        )
        if not walked.pays.any():
            return self._without_tilts(task, plain)
        ends = ending_tilts(walked, tilts.size)
        first = 0.7 * optimal_shares(walked, drawn, drawn)[1:] + 0.3 * shares * np.where(ends, 1, 0.1)
        sampler = (given or self._blank(task, walked, tilts, drawn))._with(_tilts=tilts, _shares=drawn)
        evidence, rare = _evidence(task, walked)
        return SamplerState(
            sampler, walked, drawn, first, longest, ends, is_blank=given is None, evidence=evidence, rare=rare
        )

    def _without_tilts(self, task: Task, plain: Walked) -> SamplerState:
        """The first state if no tilt pays. An ensemble may still find a route, which is then taught at once."""
        sampler, (evidence, _) = self.fallback(task), _evidence(task, plain)
        if evidence is None or len(evidence.lengths) == 0:
            return SamplerState(sampler, None, np.ones(1), np.ones(1), 0, np.ones(1))
        drawn, longest = np.array([0.0, 1.0]), task.problem.steps or 4 * int(evidence.lengths.max()) + 100
        sampler = sampler._with(_tilts=Tilts.plain(task.problem._dimension, 0), _shares=drawn)
        walked = continuous_paths(
            task, proposal_measure(task.problem, sampler), PLAIN_PILOT_PATHS, longest, records=True
        )
        return SamplerState(
            sampler, walked, drawn, np.ones(1), longest, ending_tilts(walked, 1), evidence=evidence, is_lost=True
        )

    def step(self, task: Task, state: SamplerState) -> tuple[SamplerState, Report]:
        if state.walked is None:
            return state, Report(state.sampler, Quality(math.inf), warning=NOT_FOUND)
        chain, length, was_lost = task.problem, float(state.walked.lengths.mean()), state.is_lost
        latest = state.walked
        if was_lost:
            state, length = _relearned(task, state, latest)
            vector, damping, is_imitating = state.sampler._vector, FIRST_NEWTON_DAMPING, True
        else:
            vector, damping, is_imitating = self._fitted(task, state, latest)
        sampler = state.sampler
        useful = sampler._shares[1:] + TILTS_TRAINING_SHARE * state.first
        own = float(np.clip(sampler._shares[0], 0.5, 1 - TILTS_TRAINING_SHARE))
        drawn = np.append(own, (1 - own) * useful / useful.sum())
        count = batch_size_for(task, length, vector)
        measure = NoiseProposal(vector, sampler._parts, sampler._tilts, drawn)
        walked = continuous_paths(task, measure, count, state.longest, records=True, is_lenient=True)
        length = _completed(walked, state.mesh, chain.discount)
        if not walked.pays.any():
            return replace(state, damping=10.0), Report(sampler, Quality(math.inf))
        ends = state.ends & ending_tilts(walked, sampler._tilts.size)
        shares, spread = best_shares(walked, drawn, ends)
        sampler = sampler._with(_vector=vector, _shares=shares)
        sizes = np.exp(walked.log_sizes - walked.log_sizes.max())
        log_mean, error = walked.log_sizes.max() + math.log(sizes.mean()), sizes.std() / sizes.mean() / math.sqrt(count)
        # Paths that were cut short count as a part of one.
        whole = count if state.mesh is None else min(count, math.ceil(walked.lengths.sum() / length))
        figures = {"log_mean": float(log_mean), "path_length": length, "paths": whole}
        figures |= {
            "ways": sampler._tilts.size,
            "share_of_ways": float(1 - shares[0]),
            "imitating": float(is_imitating),
        }
        longest = chain.steps or int(min(3 * walked.lengths[walked.pays].max() + 100, LONGEST_TILTED_PATH))
        longest = longest if state.mesh is None else state.longest
        state = replace(state, sampler=sampler, walked=walked, drawn=drawn, longest=longest, ends=ends, damping=damping)
        lost = missed_share(task, state, proposal_measure(chain, sampler))
        # A sampler that is still poor everywhere may yet come to those paths by itself.
        is_due = spread < UNSETTLED_PATH_ERROR or state.steps >= STEPS_BEFORE_TEACHING or suits_mesh(chain)
        is_lost = lost > LOST_SHARE and is_due
        state = replace(state, rare=None, is_blank=False, is_lost=is_lost, steps=state.steps + 1)
        spread = math.sqrt(spread**2 + lost * LOST_PATH_WEIGHT * (lost > LOST_SHARE))
        # A batch that a few paths carry says little about its own error.
        quality = Quality(spread, float(log_mean), float(error if error < 0.1 else math.inf))
        return state, Report(
            sampler, quality, figures | {"lost_share": lost}, is_warming_up=was_lost and state.lessons == 1
        )

    def finish(self, task: Task, state: SamplerState, best: NoiseSampler) -> NoiseSampler:
        """Add a rough value function. Its target is what a path went on to pay, weighted from that step on."""
        if state.walked is None or not state.walked.pays.any():
            return best
        walked, chosen = state.walked, np.flatnonzero(state.walked.pays)[:500]
        steps = RecordedSteps.of(walked, chosen)
        ratios = imitation(best._vector, best._parts, steps, np.ones(len(chosen))).log_ratios(best._vector)
        with np.errstate(divide="ignore", invalid="ignore"):
            finals = np.log(np.abs(walked.payoffs[chosen])) + walked.log_discounts[chosen] - steps.sums(ratios)
            before = steps.before(ratios)
            costs = np.abs(steps.costs) * np.exp(np.minimum(-before, 700))
            later = np.log(np.maximum(steps.spread(steps.sums(costs)) - steps.before(costs), 0))
            targets = np.logaddexp(steps.spread(finals), later) + before - np.log(steps.discounts)
        targets += math.log(walked.pays[walked.memory[-1] == walked.memory[-1].min()].mean() + 1e-3)
        if not (rows := np.isfinite(targets)).any():
            return best
        return best._with(
            **fitted_value(steps.times[rows], steps.states[rows], targets[rows], best._vector.frame.steps, task.rng)
        )

    def fallback(self, task: Task) -> NoiseSampler:
        return plain_sampler(task)

    def _blank(self, task: Task, walked: Walked, tilts: Tilts, drawn: Array) -> NoiseSampler:
        """An untrained sampler, in which each part of the mixture starts as one of the tilts that matter most."""
        dimension, visits = task.problem._dimension, walked.visits
        shares = fewest_tilts(walked, drawn)[1:]
        order = np.argsort(-shares)[: np.count_nonzero(shares)]
        parts: list[tuple[float, Array, Array]] = []  # Each is a logit, shifts and spreads.
        for tilt in order:
            drift = tilts.drifts[tilt] @ time_basis(np.arange(walked.lengths[walked.pays].min()), tilts.steps).mean(
                axis=0
            )
            # A tilt that seldom pushes needs a plain part for its other steps.
            if tilts.chances[tilt] < 1:
                parts += [] if parts else [(0.0, np.zeros(dimension), np.ones(dimension))]
            parts.append((math.log(shares[tilt] * tilts.chances[tilt]), drift, tilts.spreads[tilt]))
        if len(parts) * dimension > MOST_MIXTURE_SHIFTS:
            parts = (
                parts[: MOST_MIXTURE_SHIFTS // dimension]
                if dimension <= 2
                else [(0.0, np.zeros(dimension), np.ones(dimension))]
            )
        rows = walked.pays[visits.paths]
        sampler = blank_sampler(task, visits.times[rows], visits.states[rows], len(parts))
        outputs = outputs_for(*(np.ravel(column) for column in zip(*parts, strict=True)))
        return sampler._with(_vector=sampler._vector.raised_by(outputs))

    def _fitted(self, task: Task, state: SamplerState, walked: Walked) -> tuple[VectorApproximator, float, bool]:
        """Fit the proposal to the latest paths. Returns it, the damping, and whether the loss was imitation."""
        vector, parts, log_sizes = state.sampler._vector, state.sampler._parts, walked.log_sizes
        alone = np.append(1.0, np.zeros(len(state.drawn) - 1))
        is_settled = state.drawn[0] > 0 and relative_variance(walked, state.drawn, alone) < IMITATION_END_VARIANCE
        if is_settled and not self.only_imitates:
            squares: Loss = variance(vector, parts, walked, log_mixed(walked.memory[:-1], state.drawn))
            squares = summed(squares, *anchors(state.sampler, state.mesh, len(log_sizes)))
            return *descend(vector, squares, VARIANCE_ITERATIONS, state.damping, task.budget), False
        weights = imitated_weights(log_sizes, walked.lengths, IMITATED_STEPS, task.rng)
        steps = RecordedSteps.of(walked, np.flatnonzero(weights), longest_segment=16)
        safe = SAFE_NARROWING - math.log(min(state.sampler._tilts.spreads[0].min(), 1))
        loss = summed(
            imitation(vector, parts, steps, weights[weights > 0], safe), *anchors(state.sampler, state.mesh, 1)
        )
        iterations = FIRST_IMITATION_ITERATIONS if state.is_blank else IMITATION_ITERATIONS
        return *descend(vector, loss, iterations, max(state.damping, 0.03), task.budget), True


def plain_relative_variance(state: SamplerState) -> float:
    """The relative variance of one plain path, judged from the tilts' paths; inf if plain paths may not end."""
    walked = state.walked
    assert walked is not None
    if not state.plain_paths_end or not walked.pays.any():
        return math.inf
    first, second = (special.logsumexp(power * walked.log_amounts + walked.log_weights) for power in (1, 2))
    return math.expm1(min(second - 2 * first + math.log(len(walked.amounts)), 700))


def _evidence(task: Task, known: Walked) -> tuple[PayingPaths | None, RarePayments | None]:
    with contextlib.suppress(BudgetExhausted):
        ensemble = explored(task.problem, known, task.rng, task.budget.share(ENSEMBLE_SHARE))
        return ensemble.paying_paths(task.rng), RarePayments.among(ensemble)
    return None, None


def missed_share(task: Task, state: SamplerState, measure: NoiseMeasure) -> float:
    """The share of the answer that lies on paths of the evidence which the measure almost never draws."""
    if state.evidence is None or state.walked is None:
        return 0.0
    return weighed(task.problem, measure, state.evidence, state.walked, task.budget).lost_share


def _completed(walked: Walked, mesh: Mesh | None, discount: float) -> float:
    """Let the paths that were cut off pay the mesh's value. Returns the mean length of the proposal's whole paths."""
    length, rows = float(walked.lengths[walked.memory[-1] == 0].mean()), walked.cut_off
    if mesh is None or not rows.any():
        return length
    walked.payoffs[rows] = np.exp(mesh.log_values(0, walked.finals[rows]))
    walked.log_discounts[rows] = walked.lengths[rows] * math.log(discount)
    return max(length, float(mesh.visits.sum()))


def _relearned(task: Task, state: SamplerState, walked: Walked) -> tuple[SamplerState, float]:
    """With a sampler that has been taught the lost routes; and the length to expect of its paths."""
    assert state.evidence is not None
    chain, rng, effort = task.problem, task.rng, TEACHING_EFFORT if task.problem.steps else 1
    ensemble = explored(chain, walked, rng, task.budget.share(ENSEMBLE_SHARE), effort)
    earlier = state.evidence
    evidence = earlier.pooled(ensemble.paying_paths(rng))
    if state.lessons < MESH_LESSONS and (mesh := solved_mesh(task, ensemble)) is not None:
        sampler, longest = fitted_to_mesh(task, state.sampler, mesh), max(MESH_TRAINING_LENGTH, ensemble.times[-1])
        length = min(float(mesh.visits.sum()), longest / 2)
        # The mesh holds every route, so no tilt need keep a share for safety.
        state = replace(state, ends=np.zeros_like(state.ends), mesh=mesh, longest=int(longest))
    else:
        many = earlier.pooled(ensemble.paying_paths(rng, TEACHING_EFFORT * EVIDENCE_PATHS))
        judged = weighed(chain, proposal_measure(chain, state.sampler), many, walked, task.budget)
        sampler = taught(task, state.sampler, walked, many.taken(judged.is_lost), judged.lost_share, state.lessons == 0)
        length = max(float(walked.lengths.mean()), float(many.lengths.mean()))
        state = replace(state, longest=chain.steps or max(state.longest, 3 * int(evidence.lengths.max())))
    sampler = sampler._with(_shares=np.eye(sampler._tilts.size + 1)[0])
    return replace(state, sampler=sampler, evidence=evidence, lessons=state.lessons + 1), length
