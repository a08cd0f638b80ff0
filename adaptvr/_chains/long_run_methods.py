"""The methods of long-run quantities. A pilot of long paths chooses among them.

Cycles suit a process that often comes back to its start. Otherwise a common reward is averaged over the long paths, and
a rare one is sampled on excursions from them.
"""

from __future__ import annotations

import contextlib
import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from adaptvr._approximators.base import Approximator
from adaptvr._approximators.linear_basis import LinearBasis
from adaptvr._approximators.regressor import starting_point
from adaptvr._approximators.table import Table
from adaptvr._base import checks
from adaptvr._base.budget import BudgetExhausted
from adaptvr._base.calls import is_interrupted, until_interrupt
from adaptvr._base.estimate import Estimate, _Figures
from adaptvr._base.threads import one_thread
from adaptvr._chains.direct.long_run import LongRunSolver
from adaptvr._chains.estimators.chain_run import QUICKLY_ENUMERATED
from adaptvr._chains.estimators.long_run import by_cycles, centred_estimate, plain_estimate
from adaptvr._chains.estimators.measures_from_values import sampling_measure
from adaptvr._chains.estimators.values import Values
from adaptvr._chains.excursion_starts import excursion_run
from adaptvr._chains.excursions import Excursions, rare_baseline
from adaptvr._chains.methods import CHAINS
from adaptvr._chains.plan import is_too_small_to_train, rivalled
from adaptvr._chains.problems.listing import enumerate_states
from adaptvr._chains.problems.long_run import LongRun
from adaptvr._chains.strategies import CONTROLLED, SAMPLED, TrainedNet, estimate_chain
from adaptvr._chains.training.long_run import poisson_chain
from adaptvr._chains.tuning import (
    DIRECT_WORK,
    ENDLESS_CYCLE_STEPS,
    EXCURSION_MEMORIES,
    EXCURSION_WORK,
    LONG_CYCLE_STEPS,
    SHORT_CYCLE_STEPS,
    TRAINING_WORK,
)
from adaptvr._long_paths.averages import Control, TimeAverage
from adaptvr._long_paths.paths import LongPaths
from adaptvr._long_paths.poisson import fitted_control, quadratic
from adaptvr._long_paths.training import PoissonTrainer
from adaptvr._long_paths.tuning import FIRST_STEPS, MOST_TRAINING_STEPS, PATHS, PATIENCE
from adaptvr._sampling.designed import require_independent
from adaptvr._sampling.request import Goal, Request
from adaptvr._training.loop_state import StopCriteria
from adaptvr._training.methods import Methods, Setup
from adaptvr._training.named import TD, Bellman, LeastSquares, NamedTrainer
from adaptvr._training.train_and_sample import train_and_sample
from adaptvr._training.trainer import Task, Trainer

NO_SAMPLER = (
    "The steady state of a ContinuousChain has no sampler. Use av.estimate, or av.martingale_control_variate (train "
    'with purpose="control_variate").'
)


class LongRunMethods(Methods[LongRun]):
    def estimate(self, problem: LongRun, request: Request) -> Estimate:
        solver = LongRunSolver(problem, request) if problem._has_cycles else None
        if solver is not None and solver.is_small() and (result := solver.attempt(DIRECT_WORK[1])):
            return result
        warm = _piloted(problem, request, learns=True)
        if solver is not None:
            if result := _solved(solver, warm):
                return result
            cycle, is_rare = _cycle_steps(warm), _is_rare(warm)
            # The checks of cycles, and a sampler for them, also see the rare parts of a reward that is common.
            if cycle < LONG_CYCLE_STEPS if problem._is_inverted else cycle < SHORT_CYCLE_STEPS and not is_rare:
                if not problem._is_inverted and (result := _on_plain_cycles(problem, warm, request)):
                    return _with_control(problem, warm, result)
                return _beside_paths(problem, warm, by_cycles(problem, request, estimate_chain, estimate_chain))
            if is_rare:
                warm.warm_up(request.budget.share(0.3))
            if is_rare and (result := _on_excursions(problem, warm, request)):
                return result
        return _with_control(problem, warm, _answer(problem, warm.result()))

    def monte_carlo(self, problem: LongRun, request: Request) -> Estimate:
        require_independent(request.sampler, request.ordering)
        if not _suits_cycles(problem, request):
            return _answer(problem, _average(problem, request).result())
        if problem._is_inverted:
            return by_cycles(problem, request, plain_estimate)
        return centred_estimate(problem, request, None, "plain Monte Carlo")

    def control_variate(self, problem: LongRun, approximator: object, request: Request) -> Estimate:
        require_independent(request.sampler, request.ordering)
        if problem._is_inverted:
            return by_cycles(problem, request, lambda chain, part: CHAINS.control_variate(chain, approximator, part))
        if _suits_cycles(problem, request):
            return centred_estimate(problem, request, approximator, CONTROLLED)
        return _average(problem, request, _checked_control(problem, approximator)).result()

    def importance_sampling(self, problem: LongRun, approximator: object, request: Request) -> Estimate:
        require_independent(request.sampler, request.ordering)
        if not problem._has_cycles:
            raise TypeError(NO_SAMPLER)
        excursions = Excursions.stored(problem._motion(), getattr(approximator, "trained_for", {}))
        if excursions is None:
            return by_cycles(
                problem, request, lambda chain, part: CHAINS.importance_sampling(chain, approximator, part)
            )
        warm = _average(problem, request)
        warm.warm_up(request.budget.share(0.3))
        with contextlib.suppress(BudgetExhausted):
            if len(warm.paths.stretches) >= 2:
                run = excursion_run(excursions, warm, _viewed(problem, request))
                measure = sampling_measure(run.chain, None, approximator, request.rng, request.budget)
                return _answer(problem, run.sample(measure, SAMPLED))
        return _answer(problem, warm.best)

    def training(self, task: Task, trainer: Trainer | None) -> Setup:
        problem, start = task.problem, task.approximator
        if not problem._has_cycles and task.purpose == "importance_sampling":
            raise TypeError(NO_SAMPLER)
        # A run that is resumed needs no pilot, as its file says which chain was chosen.
        pilot, resumed = Request(Goal(), np.random.default_rng(0), task.budget.share(0.3)), task._resumed
        is_free = not resumed and (trainer is None or isinstance(trainer, NamedTrainer))
        if task.purpose == "control_variate" and not problem._is_inverted:
            was_on_cycles = problem._has_cycles and resumed.get("problem", "Cycle") == "Cycle"
            if _suits_cycles(problem, pilot) if is_free else was_on_cycles:
                return CHAINS.training(
                    replace(task, problem=poisson_chain(problem, start, task.rng, task.budget)), trainer
                )
            start = starting_point(LinearBasis("boundary_layer") if start is None else start)
            stop = StopCriteria(patience=PATIENCE, most_steps=MOST_TRAINING_STEPS)
            return Setup(replace(task, approximator=start), trainer or TD(), stop)
        excursions = Excursions.stored(problem._motion(), resumed or getattr(start, "trained_for", {}))
        if excursions is None and is_free and task.purpose == "importance_sampling" and _is_new_and_smooth(start):
            excursions = _excursions_to_train_on(problem, pilot)
        chain = problem._learned_chain() if excursions is None else excursions.first_payment()
        return CHAINS.training(replace(task, problem=chain), trainer)

    def _implementations(self, task: Task) -> Mapping[type[Trainer], Callable[[Any], Trainer]]:
        return dict.fromkeys((TD, Bellman, LeastSquares), PoissonTrainer)


def _average(problem: LongRun, request: Request, control: Control | None = None, learns: bool = False) -> TimeAverage:
    return TimeAverage(LongPaths(problem._motion(), request.rng), _viewed(problem, request), control, learns)


def _piloted(problem: LongRun, request: Request, learns: bool = False) -> TimeAverage:
    warm = _average(problem, request, learns=learns)
    warm.warm_up(request.budget.share(0.3), FIRST_STEPS)
    return warm


def _solved(solver: LongRunSolver, warm: TimeAverage) -> Estimate | None:
    """A solve may take as much work as the paths would. If they have not mixed, it waits until that is clearer."""
    for steps in (0, 4 * FIRST_STEPS):
        warm.warm_up(warm.request.budget.share(0.2), steps)
        solver.visited = warm.paths.later.states if warm.paths.stretches else None
        work = warm.foreseen_work() if warm.best.status != "doubtful" else 0 if warm.unmixed and not steps else math.inf
        if (result := solver.attempt(float(np.clip(work, *DIRECT_WORK[:2])))) or not warm.unmixed:
            break
    is_slow = warm.best.status == "doubtful" or warm.foreseen_work() > DIRECT_WORK[2]
    return solver.last_attempt() if result is None and is_slow and solver.listing.ranks_by_chance else result


def _cycle_steps(warm: TimeAverage) -> float:
    return warm.paths.cycle_steps if warm.paths.stretches else math.inf


def _is_rare(warm: TimeAverage) -> bool:
    return bool(warm.paths.stretches) and rare_baseline(warm.paths) is not None


def _suits_cycles(problem: LongRun, request: Request) -> bool:
    """Whether they are short. A given `n` counts cycles wherever they end at all."""
    if not problem._has_cycles:
        return False
    pilot = replace(request, rng=request.spare_rng(), budget=request.budget.share(0.3))
    warm = _average(problem, pilot)
    warm.warm_up(pilot.budget, FIRST_STEPS // 4)
    if _cycle_steps(warm) < SHORT_CYCLE_STEPS or not warm.paths.stretches:
        return True
    warm.warm_up(pilot.budget, FIRST_STEPS)
    return _cycle_steps(warm) < (LONG_CYCLE_STEPS if request.goal.n is None else ENDLESS_CYCLE_STEPS)


def _is_new_and_smooth(approximator: object) -> bool:
    is_trained = getattr(approximator, "_is_fitted", False) or getattr(approximator, "guess", None) is not None
    return not (is_trained or isinstance(approximator, Table))


def _excursions_to_train_on(problem: LongRun, pilot: Request) -> Excursions | None:
    warm = _piloted(problem, pilot)
    if not _is_rare(warm):
        return None
    if _cycle_steps(warm) < LONG_CYCLE_STEPS and (
        problem._is_inverted or enumerate_states(problem._duration(), QUICKLY_ENUMERATED, pilot.budget) is not None
    ):
        return None
    warm.warm_up(pilot.budget, 64 * FIRST_STEPS)
    return None if (baseline := rare_baseline(warm.paths)) is None else Excursions.found(warm.paths, baseline)


def _beside_paths(problem: LongRun, warm: TimeAverage, result: Estimate) -> Estimate:
    """The search and the checks of a sampler follow a cycle only so far, and underrate one that earns for longer."""
    if problem._is_inverted or not warm.unmixed or warm.paths.steps < 4 * FIRST_STEPS or "solved" in result.method:
        return result
    return result._caused_by(
        f"Paths that were pushed into rare states had not come back after {warm.paths.steps:,} steps, as "
        f"{warm.unmixed} shows, and cycles may miss such long stays. Estimate their share of the time on a smaller "
        "model."
    )


def _on_plain_cycles(problem: LongRun, warm: TimeAverage, request: Request) -> Estimate | None:
    """None if a sampler is needed."""
    if warm.best.status == "doubtful" or warm.foreseen_work() > TRAINING_WORK / 4:
        return None
    result = centred_estimate(problem, rivalled(request), None, "plain Monte Carlo, as that is quicker than training")
    return None if result.status == "doubtful" and not is_too_small_to_train(request.budget) else result


def _on_excursions(problem: LongRun, warm: TimeAverage, request: Request) -> Estimate | None:
    """None if plain paths will do, or do better."""
    work = max(EXCURSION_WORK, EXCURSION_MEMORIES * warm.paths.memory_steps)
    is_enough = warm.paths.varied_paths >= PATHS / 8 and warm.foreseen_work() < work
    if is_enough or warm.unmixed or is_interrupted() or (baseline := rare_baseline(warm.paths)) is None:
        return None
    run, result = excursion_run(Excursions.found(warm.paths, baseline), warm, warm.request), None
    with contextlib.suppress(BudgetExhausted):
        result = train_and_sample(TrainedNet(run, "importance_sampling", None), warm.request)
    if result is None or (result.status == "doubtful" and warm.best.reliable):
        return None
    return _answer(problem, result)


def _viewed(problem: LongRun, request: Request) -> Request:
    return replace(request, goal=replace(request.goal, view=_inverse)) if problem._is_inverted else request


def _answer(problem: LongRun, rate: Estimate) -> Estimate:
    return _inverse(rate) if problem._is_inverted else rate


def _inverse(rate: Estimate) -> Estimate:
    """By the delta method."""
    mean, error, variance, log_unit, _, freedom = rate._figures
    if mean <= 0:
        return replace(rate, _figures=_Figures(math.inf, math.inf, math.inf))
    figures = _Figures(1.0, error / mean, variance / mean**2, -log_unit - math.log(mean), (0.0, math.inf), freedom)
    return replace(rate, _figures=figures)


def _checked_control(problem: LongRun, approximator: Any) -> Control:
    if problem._has_cycles:
        return Values.of(problem.dynamics, approximator)
    if isinstance(approximator, Approximator):
        approximator._require_state_size(len(problem.dynamics.initial_state))
    elif not callable(approximator) or isinstance(approximator, type):
        raise TypeError(
            "`approximator` must be a function from states to values, or what av.train gives for this SteadyState, but "
            f"got {type(approximator).__name__}."
        )
    return lambda states: checks.finite_values("approximator", approximator(checks.read_only(states)), states)


def _with_control(problem: LongRun, warm: TimeAverage, result: Estimate) -> Estimate:
    """A result carries a control to reuse, even if it needed none itself."""
    if problem._is_inverted or not warm.paths.stretches:
        return replace(result, approximator=None)
    control, paths = result.approximator, copy.copy(warm.paths)
    if control is None:
        with until_interrupt(), contextlib.suppress(BudgetExhausted), one_thread():
            size, budget = len(paths.motion.start), warm.request.budget
            states = paths.later.states[:: 1 + size // 4][: int(min(4000, budget.evaluations_left))]
            if len(states) > 10 * size:
                control = fitted_control(quadratic(size), paths, states, budget)
    described = problem.checkpoint_description() | {"purpose": "control_variate", "ended": "fitted to the warm-up"}
    return replace(result, approximator=None if control is None else control._with(trained_for_=described))
