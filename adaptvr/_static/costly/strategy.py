"""When `estimate` uses a surrogate, and how it shares the evaluations between training and correcting it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from adaptvr._base.budget import Budget
from adaptvr._base.estimate import Estimate
from adaptvr._base.threads import one_thread
from adaptvr._sampling.request import Request
from adaptvr._sampling.run import no_estimate
from adaptvr._static.costly.active_learning import ActiveLearning, ActiveState, learned_from
from adaptvr._static.costly.correction import Candidates, learned_proposal
from adaptvr._static.gaussian_mixture import GaussianMixture
from adaptvr._static.lost_modes import GAVE_UP
from adaptvr._static.problems import Static
from adaptvr._static.tuning import (
    CHALLENGE_SHARE,
    COSTLY_SECONDS,
    FEWEST_CHALLENGES,
    FEWEST_CORRECTIONS,
    FEWEST_SURROGATE_EVALUATIONS,
    LOOSE_TOLERANCE,
    MOST_CHALLENGES,
    MOST_SURROGATE_EVALUATIONS,
    MOST_SURROGATE_INPUTS,
    MOST_SURROGATE_POINTS,
    SETTLED_SURROGATE_ERROR,
    SURROGATE_TRAINING_SHARE,
    TIGHTEST_SURROGATE_TOLERANCE,
)
from adaptvr._training.loop import Training
from adaptvr._training.loop_state import StopCriteria
from adaptvr._training.train_and_sample import Learning, Strategy
from adaptvr._training.trainer import Task

METHOD = "a kriging surrogate of {:,} evaluations, corrected by importance sampling"
JUMPS = (
    "The limit state jumps into failure, and a surrogate cannot tell how far that region goes. Return a continuous "
    f"margin for each way to fail, with `system=`, or allow over {MOST_SURROGATE_EVALUATIONS:,} evaluations."
)
MOST_CANDIDATE_NUMBERS = 8_000_000


def surrogate_strategy(problem: Static, request: Request, otherwise: Callable[[], Strategy]) -> Strategy | None:
    """None if a surrogate does not suit the problem, or its evaluations are too plentiful to be worth one."""
    size, budget, rtol = problem._dimension, request.budget, request.goal.rtol
    marginals = problem._inputs._own_marginals
    is_lumpy = [
        own is not None and own.is_discrete and np.ptp(own.from_normal(np.array([0, 0.7]))) == 0 for own in marginals
    ]
    if not problem._is_event or size > MOST_SURROGATE_INPUTS or 2 * sum(is_lumpy) > size:
        return None
    if budget.evaluations_left < (fewest := max(FEWEST_SURROGATE_EVALUATIONS, 2.5 * size)):
        return None
    is_dear = budget.evaluations_left <= MOST_SURROGATE_EVALUATIONS
    if not is_dear and (problem._is_costly or _is_slow(problem, request)):
        affordable = problem._affordable(budget)
        is_reachable = request.goal.has_tolerance and (rtol or 1) >= TIGHTEST_SURROGATE_TOLERANCE
        is_dear = fewest <= affordable and (affordable <= MOST_SURROGATE_EVALUATIONS or is_reachable)
    is_loose = (rtol or 0) >= LOOSE_TOLERANCE and 4 * size < MOST_SURROGATE_INPUTS and budget.deadline == math.inf
    return _CorrectedSurrogate(problem, request, is_dear, otherwise) if is_dear or is_loose else None


def _is_slow(problem: Static, request: Request) -> bool:
    """A first call may compile or load something, and any call may have a fixed cost. So larger ones must agree."""
    rng = request.spare_rng()
    for count in (3, 7):
        before = problem._seconds_in_function
        problem._evaluate(rng.standard_normal((count, problem._dimension)), request.budget)
        if problem._seconds_in_function - before < COSTLY_SECONDS * count:
            return False
    return True


class _CorrectedSurrogate(Learning):
    """If evaluations are not `dear`, it is kept only while the limit state proves easy."""

    def __init__(self, problem: Static, request: Request, is_dear: bool, otherwise: Callable[[], Strategy]) -> None:
        self.problem, self.is_dear, self.otherwise = problem, is_dear, otherwise
        total, size = problem._affordable(request.budget), problem._dimension
        most = MOST_SURROGATE_POINTS if is_dear else 2 * MOST_CHALLENGES + 2 * size
        self.points = int(min(SURROGATE_TRAINING_SHARE * total, most))
        # To a tolerance, the challenges may be most of the work.
        challenges = (
            CHALLENGE_SHARE * total if not request.goal.has_tolerance else min(CHALLENGE_SHARE * total, 8 * size + 8)
        )
        self.challenges = int(np.clip(challenges, FEWEST_CHALLENGES, MOST_CHALLENGES))
        budget = request.budget.share(SURROGATE_TRAINING_SHARE + 0.1)
        trainer = ActiveLearning(self.points, self.challenges)
        task = Task(problem, None, "importance_sampling", request.rng, budget)
        super().__init__(Training(task, trainer, StopCriteria(patient=False)))
        self.rng, self.least_points = request.rng, 0
        self.fresh: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def state(self) -> ActiveState:
        return self.training.state

    def is_trained(self, request: Request) -> bool:
        state, spent = self.state, self.training.task.budget.spent
        if not self.is_dear and state.was_surprised:
            return True
        is_tested = state.challenges >= self.challenges and len(state.surprises) == 0
        if spent >= self.points:
            return is_tested or not math.isfinite(state.log_answer)
        if not is_tested or len(state.misses) < FEWEST_CORRECTIONS / 2 or spent < self.least_points:
            return False
        is_settled = state.error < SETTLED_SURROGATE_ERROR and state.challenges >= MOST_CHALLENGES
        return self._is_enough(request, max(spent / 2, FEWEST_CORRECTIONS)) or (is_settled and not state.was_surprised)

    def _is_enough(self, request: Request, corrections: float) -> bool:
        return 3 * self.state.error / math.sqrt(corrections) < request.goal.relative_tolerance(self.state.log_answer)

    def reconsidered(self, request: Request) -> Strategy | None:
        state = self.state
        if state is None or self.training.ended == "interrupted":
            return None
        if state.particles is None:
            return self.otherwise() if request.budget.allows(2) else None
        is_plentiful = self.problem._affordable(request.budget) > MOST_SURROGATE_EVALUATIONS
        is_poor = state.has_jumps or not self._is_enough(
            request, MOST_SURROGATE_EVALUATIONS * (10 if self.is_dear else 0.3)
        )
        return self.otherwise() if is_plentiful and (is_poor or (state.was_surprised and not self.is_dear)) else None

    def finished(self) -> GaussianMixture:
        if self.state is None or self.state.particles is None:
            return self.training.result()
        with one_thread():
            learned = learned_proposal(self.state.model, self.problem._dimension, self.rng)
        described = self.training.result()
        return learned._with(history_=described.history, trained_for_=described.trained_for)

    def trial_budget(self, request: Request) -> Budget | None:
        return request.budget

    def sample(self, request: Request) -> Estimate:
        state, goal, budget = self.state, request.goal, request.budget
        if state is None or state.particles is None:
            return no_estimate(bounds=self.problem._bounds)
        most = self.problem._affordable(budget)
        tolerance = goal.relative_tolerance(state.log_answer)
        each = 2 ** int(
            math.log2(min(2**10 if tolerance >= 0.05 else 2**13, MOST_CANDIDATE_NUMBERS / 8 / self.problem._dimension))
        )
        with one_thread():
            candidates = Candidates.drawn(state.model, self.learned, each, request.rng)
            count = max(min(FEWEST_CORRECTIONS * 1.25 if goal.has_tolerance else most, most, each), 1)
            while count < min(most, each) and 2.4 * candidates.expected_error(int(count)) > tolerance:
                count = min(1.25 * count, most, each)
            result, *fresh = candidates.corrected(self.problem, int(count), request.rng, budget)
        self.fresh = (fresh[0], fresh[1])
        return goal.judged(replace(result, method=METHOD.format(len(state.values))))

    def revise(self, result: Estimate, request: Request) -> bool:
        """The correcting points now train the surrogate, as another attempt draws its own."""
        if self.fresh is None or self.problem._affordable(request.budget) < 3 * result.n + FEWEST_CORRECTIONS:
            return False
        room = max(MOST_SURROGATE_POINTS - len(self.state.values), 0)
        self.training.go_on_from(learned_from(self.state, *(own[:room] for own in self.fresh)))
        self.least_points = int(1.3 * self.training.task.budget.spent)
        return super().revise(result, request)

    def doubts(self, result: Estimate) -> Sequence[str]:
        state = self.state
        if self.training.warning:
            return [self.training.warning]
        if state.has_jumps:
            return [JUMPS]
        is_searched = state.challenges >= min(self.challenges, 2 * FEWEST_CHALLENGES) and len(state.surprises) == 0
        return [] if is_searched or result.mean == 0 else [GAVE_UP]
