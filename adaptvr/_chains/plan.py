"""What `estimate` does with a chain. It takes the method that should need the least work, counted in plain steps.

1. A chain with few states is solved at once.
2. A pilot of plain paths says what plain sampling would cost. A direct solve may take as much.
3. If that is less than training would cost, plain sampling is used, unless its own checks then cast doubt on it.
4. Otherwise a net is trained (`strategies.py`), which may yet give way to a larger solve or to plain sampling. A chain
   with many coordinates gets a net of another form (`wide/`).
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from adaptvr._approximators.linear_basis import LinearBasis
from adaptvr._base.budget import Budget, BudgetExhausted
from adaptvr._base.calls import is_interrupted, until_interrupt
from adaptvr._base.estimate import Estimate
from adaptvr._base.threads import one_thread
from adaptvr._chains.direct.horizons import HorizonSolver
from adaptvr._chains.direct.solver import Solver
from adaptvr._chains.direct.totals import TotalSolver
from adaptvr._chains.estimators.chain_run import ChainRun, walk_on
from adaptvr._chains.estimators.path_source import PathSource
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.problems.horizon import Limited, jump_process_of
from adaptvr._chains.sampling.measures import Plain
from adaptvr._chains.sampling.plain_walk import PlainWalk, has_compiled_walk
from adaptvr._chains.tuning import (
    COMPILED_PATHS,
    COMPILED_PILOT_WORK,
    DIRECT_WORK,
    FEWEST_PAYING_PATHS,
    GENERAL_STEP_WORK,
    LEAST_TRAINING,
    LONG_PATH_WORK,
    MOST_LISTED_JUMP_ENTRIES,
    MOST_NET_COORDINATES,
    PILOT_LENGTH,
    PILOT_PATHS,
    PILOT_STEPS,
    SMALL_STAGE,
    TRAINING_WORK,
    VAST_DEPTH,
)
from adaptvr._chains.wide.model import is_vast, is_wide
from adaptvr._sampling.request import Request
from adaptvr._sampling.run import salvaged

TOO_SMALL = "the budget is too small for training"


@dataclass(frozen=True)
class Pilot:
    """What plain paths have shown. The estimate is None if they did not all end."""

    estimate: Estimate | None = None
    hits: int = 0
    paying_share: float = 0.0
    path_work: float = math.inf
    has_negative_costs: bool = False
    ran_out: bool = False  # Its share of the budget ended before its first paths did.

    @classmethod
    def of(cls, chain: Chain, request: Request, compiled_work: float = COMPILED_PILOT_WORK[0]) -> Pilot:
        """A few paths first, and more only if those were short."""
        walk, rng = walk_on(chain, None, Plain(chain.discount)), request.spare_rng().spawn(1)[0]
        source, budget = PathSource(chain, walk, PILOT_LENGTH, "plain Monte Carlo"), request.budget.share(0.15)
        weight, size = 1 if isinstance(walk, PlainWalk) else GENERAL_STEP_WORK, len(chain.initial_state)
        steps, step_work, (fewest, most) = PILOT_STEPS / max(weight, size / 40), weight * (1 + size / 20), PILOT_PATHS
        if walk.is_compiled and (engine := chain._untimed._engine) is not None:
            source, step_work = replace(source, max_length=walk.default_max_length), engine.step_work
            steps = compiled_work / step_work
        budget.limit = min(budget.limit, steps)
        with until_interrupt(), one_thread():
            tally = source.draw(fewest, rng, budget)
            # Only a few paths may be long, as in a branching process.
            if 0 < tally.cut_off <= fewest / 4 and not (tally.ran_out or walk.is_compiled):
                source = replace(source, max_length=10 * PILOT_LENGTH)
                tally = source.draw(fewest, rng, budget)
            count = min(int(0.3 * budget.evaluations_left * tally.n / max(tally.evaluations, 1)), most)
            count = min(count, 1_000_000 // size ** (1 + (weight > 1)))
            if not tally.cut_off and count > fewest and not (more := source.draw(count, rng, budget)).cut_off:
                tally = tally.merged(more)
            estimate = None if tally.cut_off else source.estimate(tally)
            work = step_work * tally.evaluations / tally.n
            return cls(estimate, tally.hits, tally.hits / tally.n, work, tally.moments.lowest < 0, tally.ran_out)
        return cls()

    @property
    def is_usable(self) -> bool:
        return self.estimate is not None and self.hits >= FEWEST_PAYING_PATHS

    @property
    def error(self) -> float:
        """The coefficient of variation of one path."""
        return math.sqrt(self.estimate.relative_variance) if self.estimate is not None and self.is_usable else math.inf

    def work(self, request: Request) -> float:
        """What plain sampling to the tolerance would take."""
        if self.estimate is None or not self.is_usable:
            return math.inf
        return self.estimate.n * min(request.goal.shortfall(self.estimate), 1e100) ** 2 * self.path_work


@dataclass(frozen=True)
class Plan:
    """The alternatives to training."""

    solver: Solver
    pilot: Pilot
    run: ChainRun

    def plainly(self, request: Request, reason: str) -> Estimate:
        chain, method = self.run.chain, f"plain Monte Carlo, as {reason}"
        run = replace(self.run, request=replace(request, goal=replace(request.goal, default_threads=2)))
        result = salvaged(lambda: run.sample(Plain(chain.discount), method), request.budget)
        return replace(result, approximator=_constant_control(chain, result))


Learner = Callable[[Plan, Request], Estimate]


def planned(chain: Chain, request: Request, learner: Learner) -> Estimate:
    solver = HorizonSolver(cast(Limited, chain), request) if chain._is_timed else TotalSolver(chain, request)
    # Where a few steps reach thousands of states, a listing would only use up its allowance.
    is_hopeless = is_vast(chain) and jump_process_of(chain).jumps.size > MOST_LISTED_JUMP_ENTRIES
    is_small = not is_hopeless and solver.is_small()
    is_hopeless |= is_wide(chain) and len(solver.listing.sizes) < VAST_DEPTH and solver.listing.count > SMALL_STAGE
    (least, most, _), is_compiled = DIRECT_WORK, has_compiled_walk(chain)
    # A compiled listing counts as small with far more states, and so plain paths may yet be quicker than solving them.
    if is_small and is_compiled and (result := solver.attempt(least)) is not None:
        return result
    pilot = Pilot() if is_small and not is_compiled else Pilot.of(chain, request)
    if not is_hopeless and (result := solver.attempt(float(np.clip(pilot.work(request), least, most)))) is not None:
        return result
    if is_compiled and not is_hopeless:
        # Training on long paths is slow, so it is worth a longer pilot to know what plain ones would cost.
        if is_long := pilot.ran_out or pilot.path_work > LONG_PATH_WORK:
            pilot = pilot if pilot.is_usable else Pilot.of(chain, request, COMPILED_PILOT_WORK[1])
        is_slow = (is_long or pilot.is_usable) and pilot.work(request) > DIRECT_WORK[2]
        if is_slow and (result := solver.last_attempt()) is not None:
            return result
    # Plain paths that score 0 or 1 have no rare branches to check, which would need all the successors of each state.
    run = ChainRun(chain, None, request, seeks_unseen=False) if is_wide(chain) else ChainRun.unlisted(chain, request)
    plan, plain = Plan(solver, pilot, run), None
    if reason := _reason_not_to_train(plan, request):
        is_narrow = _has_a_net(chain)
        plain = plan.plainly(rivalled(request) if is_narrow else request, reason)
        if plain.status != "doubtful" or is_interrupted() or is_too_small_to_train(request.budget):
            return _or_pilot(plain, pilot, request)
        plan = replace(plan, pilot=Pilot(has_negative_costs=pilot.has_negative_costs))  # Plain paths miss something.
        if not is_narrow:
            return plain
    result = None
    with contextlib.suppress(BudgetExhausted):
        result = learner(plan, request)
    if result is None or (plain is not None and result.status == "doubtful" and not _is_sharper(result, plain)):
        result = plain or plan.plainly(request, "nothing could be trained")
    return _or_pilot(result, pilot, request)


def _reason_not_to_train(plan: Plan, request: Request) -> str:
    if not plan.pilot.is_usable:
        return TOO_SMALL * (plan.pilot.ran_out and is_too_small_to_train(request.budget))
    paths_work = COMPILED_PATHS * plan.pilot.path_work if has_compiled_walk(plan.run.chain) else 0
    if plan.pilot.work(request) <= max(TRAINING_WORK, paths_work):
        return "that is quicker than training"
    if not _has_a_net(plan.run.chain):
        return "the states are too wide for a net"
    return TOO_SMALL * is_too_small_to_train(request.budget)


def _has_a_net(chain: Chain) -> bool:
    return len(chain.initial_state) <= MOST_NET_COORDINATES or is_wide(chain)


def is_too_small_to_train(budget: Budget) -> bool:
    return budget.evaluations_left < LEAST_TRAINING[0] or budget.seconds_left < LEAST_TRAINING[1]


def rivalled(request: Request) -> Request:
    """For plain sampling that training may replace."""
    return replace(request, goal=replace(request.goal, has_rival=not is_too_small_to_train(request.budget)))


def _is_sharper(result: Estimate, other: Estimate) -> bool:
    return bool(result.n > 0 and result.relative_error < other.relative_error)


def _or_pilot(result: Estimate, pilot: Pilot, request: Request) -> Estimate:
    """If a method was stopped before it had much to show, the pilot's own estimate may be the best."""
    own = pilot.estimate
    if own is None or pilot.hits == 0 or result.status != "doubtful" or _is_sharper(result, own):
        return result
    own = replace(own, method="plain Monte Carlo, from the pilot alone", approximator=result.approximator)
    # The pilot's rare branches were never checked, so the doubts about the method that was to do so remain.
    return request.goal.judged(own._caused_by(result.warnings[0]))


def _constant_control(chain: Chain, result: Estimate) -> LinearBasis | None:
    """A result always carries an approximator. With nothing learned, it is the answer in every state."""
    if not 0 < abs(result.mean) < math.inf:
        return None
    basis = LinearBasis(degree=0, interactions=False, boundaries=False, log=bool(result.mean > 0))
    described = chain.checkpoint_description() | {"purpose": "control_variate", "ended": "not trained"}
    with one_thread():
        return basis.fit(chain._start(), [result.mean])._with(trained_for_=described)
