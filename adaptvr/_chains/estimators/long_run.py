"""Regenerative estimates of long-run quantities.

The two expectations of the ratio come from independent cycles, so each can have its own measure and the
whole error bar of a chain. For a steady-state mean that would waste the correlation between a cycle's
reward and its length. So a pilot gives a rough mean a, and the estimate is

    a + (mean over cycles of the reward less a per unit time) / (mean length of a cycle),

whose variance is, to first order, that of the classical ratio estimator.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from adaptvr._approximators.base import Approximator
from adaptvr._base.estimate import Estimate, _Figures
from adaptvr._base.typing import Array
from adaptvr._chains.estimators.chain_run import ChainRun, walk_on
from adaptvr._chains.estimators.values import Values
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.problems.long_run import LongRun
from adaptvr._chains.sampling.batch_walk import BatchWalk
from adaptvr._chains.sampling.measures import Controlled, Measure, Plain
from adaptvr._chains.tuning import PILOT_CYCLE_STEPS, PILOT_CYCLES
from adaptvr._sampling.request import Goal, Request

LONG_CYCLES = (
    "The length of a cycle is in doubt. If the process seldom comes back to `initial_state`, start it at a state that "
    "it visits often."
)
Part = Callable[[Chain, Request], Estimate]


def plain_estimate(chain: Chain, request: Request) -> Estimate:
    return ChainRun.on(chain, request).sample(Plain(chain.discount), "plain Monte Carlo")


def by_cycles(problem: LongRun, request: Request, learned: Part, duration: Part = plain_estimate) -> Estimate:
    """Apply `learned` to the part of the ratio that an approximator is for, and `duration` to the other."""

    def both(goal: Goal, share: float) -> Estimate:
        part = replace(request, goal=goal, budget=request.budget.share(share))
        time = duration(problem._duration(), replace(part, budget=part.budget.share(0.35)))
        value = learned(problem._learned_chain(), part)
        figures = _quotient(time, value) if problem._is_inverted else _quotient(value, time)
        return replace(value, _figures=figures, method=f"regenerative cycles, {value.method}")._with_warnings(
            *_cycle_doubts(time)
        )

    goal = request.goal
    if not goal.has_tolerance:
        return both(goal, 1)
    rtol = goal.rtol or 0.0
    if goal.atol is not None:
        pilot = both(replace(goal, n=PILOT_CYCLES, rtol=None, atol=None), 0.3)
        # The two parts have different units, so a pilot turns `atol` into a relative tolerance.
        rtol = max(rtol, goal.atol / (abs(pilot.mean) + 2 * pilot.standard_error or 1.0)) or 0.01
    # The relative errors of the two parts add in quadrature.
    return both(replace(goal, rtol=rtol / math.sqrt(2), atol=None), 1)


def _cycle_doubts(time: Estimate) -> tuple[str, ...]:
    return (*time.warnings, LONG_CYCLES) if time.status == "doubtful" else time.warnings


def _quotient(above: Estimate, below: Estimate) -> _Figures:
    """The ratio of two independent estimates, with its error by the delta method."""
    top, bottom = above._figures, below._figures
    if bottom.mean == 0:
        return _Figures(math.inf, math.inf if bottom.standard_error else 0.0, math.inf)
    ratio = top.mean / bottom.mean
    error = math.hypot(top.standard_error, ratio * bottom.standard_error) / abs(bottom.mean)
    variance = (top.variance + ratio**2 * bottom.variance) / bottom.mean**2
    return _Figures(ratio, error, variance, top.log_unit - bottom.log_unit)


def centred_estimate(problem: LongRun, request: Request, approximator: object, method: str) -> Estimate:
    """The steady-state mean, by the formula at the top of this module.

    With an approximator, each cycle's martingale is subtracted as a control variate.
    """
    solution = poisson_solution(problem, approximator)
    centre, length = pilot_ratio(problem, replace(request, budget=request.budget.share(0.25)), solution)
    # Adding back the typical reward gives tolerances and tail checks their usual scale.
    typical = centre * length
    measure: Measure = Plain(1.0) if solution is None else Controlled(1.0, lambda states: solution(states) + typical)
    goal = request.goal if request.goal.atol is None else replace(request.goal, atol=request.goal.atol * length)
    rough = replace(request, goal=Goal(PILOT_CYCLES), budget=request.budget.share(0.3))
    time = replace(ChainRun.on(problem._duration(), rough), seeks_unseen=False).sample(Plain(1.0), "")
    reward = ChainRun.on(problem._learned_chain(centre, typical), replace(request, goal=goal), approximator).sample(
        measure, method
    )
    if time.mean == 0:  # The budget ended before any cycle did.
        return replace(reward, _figures=_Figures(centre, math.inf, math.inf))._with_warnings(*_cycle_doubts(time))
    excess = reward.mean - typical
    error = math.hypot(reward.standard_error, excess * time.relative_error) / time.mean
    figures = _Figures(centre + excess / time.mean, error, reward.variance / time.mean**2)
    # The length enters only to second order, so doubts about its tail do not matter unless it is far off.
    doubts = (*time.warnings, LONG_CYCLES) if time.relative_error > 0.25 and not time.reliable else ()
    return replace(reward, _figures=figures, method=f"regenerative cycles, {method}")._with_warnings(*doubts)


def poisson_solution(problem: LongRun, approximator: object) -> Callable[[Array], Array] | None:
    """The approximator as a solution of Poisson's equation that is 0 on returning to the initial state.

    A solution is fixed only up to a constant. One that was trained on cycles has the right one, and any other is
    shifted to it.
    """
    if approximator is None:
        return None
    values = Values.of(problem.dynamics, approximator)
    is_from_cycles = isinstance(approximator, Approximator) and approximator.trained_for.get("problem") != "SteadyState"
    level = 0.0 if is_from_cycles else values(problem.dynamics._start())[0]
    return lambda states: values(states) - level


def pilot_ratio(problem: LongRun, request: Request, solution: Callable[[Array], Array] | None) -> tuple[float, float]:
    """A rough steady-state mean and cycle length. The same random numbers give both walks the same cycles."""
    runs = [ChainRun.on(chain, request) for chain in (problem._learned_chain(), problem._duration())]
    if runs[0].graph is None or runs[1].graph is None or runs[0].graph.size != runs[1].graph.size:
        runs = [replace(run, graph=None) for run in runs]
    measures = Plain(1.0) if solution is None else Controlled(1.0, solution), Plain(1.0)
    seed, means = request.rng.integers(2**63), []
    for run, measure in zip(runs, measures, strict=True):
        budget = replace(request.budget.share(0.5), limit=min(request.budget.evaluations_left / 3, PILOT_CYCLE_STEPS))
        is_general = run.graph is None and solution is not None  # A plain walk would use its draws in another way.
        walk = BatchWalk(run.chain, measure) if is_general else walk_on(run.chain, run.graph, measure)
        paths = walk.run(PILOT_CYCLES, np.random.default_rng(seed), budget, walk.default_max_length // 10)
        means.append(float(np.mean(paths.scores * np.exp(paths.log_units))))
    return (means[0] / means[1], means[1]) if means[1] > 0 else (0.0, 1.0)
