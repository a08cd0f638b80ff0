"""What `estimate` does with a continuous chain.

A plain pilot comes first. If its paths wait in wells, the answer comes from excursions, and if they are merely long,
from more of them. If it shows a rare payoff, or paths that do not end, the directions that matter are found, and a
sampler is solved on a grid of them.

Otherwise, or if that fails, tilts search for the routes to a payoff, as plain paths cannot show what they miss. If a
plain path then has a large relative variance, a net is trained. If not, it uses randomised quasi-Monte Carlo, with a
learned martingale control if that saves time.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from adaptvr._base.advice import MORE_WORK
from adaptvr._base.budget import BudgetExhausted
from adaptvr._base.calls import until_interrupt
from adaptvr._base.estimate import Estimate
from adaptvr._base.threads import one_thread
from adaptvr._continuous.alignment import Alignment
from adaptvr._continuous.directions import reduction_of
from adaptvr._continuous.estimators import controlled, path_integrand, sample_continuous
from adaptvr._continuous.lost_routes import NOT_FOUND
from adaptvr._continuous.measures import NoiseMeasure
from adaptvr._continuous.metastable.passage import NO_WELLS, passage_for
from adaptvr._continuous.metastable.waiting import Waiting, is_open, is_waiting
from adaptvr._continuous.path_integrand import CUT_OFF
from adaptvr._continuous.problems import ContinuousChain
from adaptvr._continuous.rare_payments import RarePayments, allowing_for_rare, rare_allowance
from adaptvr._continuous.reduction import Reduction, reduced
from adaptvr._continuous.sampler_training import SamplerState, missed_share, plain_relative_variance
from adaptvr._continuous.sampling_strategies import (
    GridSampling,
    NetSampling,
    affordable_steps,
    is_trained_enough,
)
from adaptvr._continuous.setup import continuous_setup
from adaptvr._continuous.tuning import (
    ALIGNED_WORK_EXPONENT,
    CHOICE_PILOT_PATHS,
    CONTINUOUS_TRAINING_SHARE,
    CONTROLLED_STEP_COST,
    FIRST_PILOT_LENGTH,
    FIRST_PILOT_PATHS,
    FIRST_PILOT_STEPS,
    NET_HORIZON,
    RARE_PAYMENT_SHARE,
    RARE_RELATIVE_VARIANCE,
    RIVAL_STEPS,
    RQMC_WORK_EXPONENT,
    STEPS_WORTH_A_CONTROL,
    UNSETTLED_PATH_ERROR,
)
from adaptvr._continuous.walk import Walked, walk
from adaptvr._sampling.designed import sample_by_design
from adaptvr._sampling.designs import Sobol
from adaptvr._sampling.request import Goal, Request
from adaptvr._sampling.tuning import LOST_SHARE
from adaptvr._training.loop import Training
from adaptvr._training.train_and_sample import Learning, Strategy, train_and_sample
from adaptvr._training.trainer import Task

LOST_TO_PLAIN = (
    "No good sampler was learned, and plain paths found far more than it did, so they are used. They cannot show a "
    "rarer route that pays much more."
)
NO_SEARCH = (
    "The budget was too small to search for rare paths that pay much, so they would be missing. "
    f"{MORE_WORK} If there are none, use av.monte_carlo."
)


def estimate_continuous(chain: ContinuousChain, request: Request) -> Estimate:
    pilot = _first_pilot(chain, request)
    whole_paths = partial(_for_whole_paths, chain, request, pilot)
    result = train_and_sample(passage_for(chain, request, pilot, whole_paths) or whole_paths(), request)
    is_cut_off = any(CUT_OFF in own for own in result.warnings)
    return result._with_warnings(NO_WELLS) if is_cut_off and chain.cost is not None and is_open(chain) else result


def _for_whole_paths(chain: ContinuousChain, request: Request, pilot: Walked | None) -> Strategy:
    """`pilot` has some plain paths, if the budget allowed them."""
    if pilot is None or not ((is_rare := _is_rare(pilot)) or is_waiting(chain, pilot)):
        return _searched(chain, None, request)
    with until_interrupt():
        if not is_rare and (waiting := Waiting.of(chain, request)):
            return waiting
    with one_thread():
        reduction = reduction_of(chain, request.rng, request.budget.share(0.2))
    otherwise = partial(_searched, chain, reduction, request)
    is_brief = chain.steps is not None and (chain.steps <= NET_HORIZON or chain.stop is None)
    if is_brief and len(reduced(chain, reduction).initial_state) > 1:
        return otherwise()
    return GridSampling.on(chain, reduction, request, otherwise)


def _first_pilot(chain: ContinuousChain, request: Request) -> Walked | None:
    longest, budget = chain.steps or FIRST_PILOT_LENGTH, request.budget.share(0.1)
    count = int(np.clip(min(FIRST_PILOT_STEPS, budget.evaluations_left) / longest, 32, FIRST_PILOT_PATHS))
    with until_interrupt(), contextlib.suppress(BudgetExhausted), one_thread(), budget.in_force():
        return walk(chain, NoiseMeasure(), count, request.spare_rng(), budget, longest)
    return None


def _is_rare(pilot: Walked) -> bool:
    """Paths that go on without paying may never end, unless a sampler ends them."""
    sizes = pilot.amounts / (pilot.amounts.max() or 1)
    is_endless = np.mean(pilot.cut_off & ~pilot.pays) > 0.3
    return bool(is_endless or sizes.sum() ** 2 <= (sizes @ sizes) * max(len(sizes) / RARE_RELATIVE_VARIANCE, 1.5))


def _searched(chain: ContinuousChain, reduction: Reduction | None, request: Request) -> Strategy:
    """Setting up a sampler's training runs the search for tilts, which shows if payoffs are rare."""
    training = (net := _Net.on(chain, reduction, request)).training
    try:
        training.begin()
    except BudgetExhausted:
        return _Plain(chain, (NO_SEARCH,))
    if training.state.walked is None:
        return _NothingPays(chain) if reduction is None else _searched(chain, None, request)
    task = replace(training.task, problem=reduced(chain, reduction))
    is_rare = plain_relative_variance(training.state) > RARE_RELATIVE_VARIANCE
    if is_rare or missed_share(task, training.state, NoiseMeasure()) > LOST_SHARE:
        return net
    return _by_sobol_points(chain, training.state, reduction is None, request) or net


def _by_sobol_points(chain: ContinuousChain, state: SamplerState, may_align: bool, request: Request) -> Strategy | None:
    """With a control, if that saves time. None if they would seldom meet payments that the search found."""
    walked = state.walked
    assert walked is not None
    witnesses = [RarePayments.of(walked), *filter(None, [state.rare])]
    plain = _Plain(chain, alignment=Alignment.of(chain, walked) if may_align else None)
    length, pilot = float(walked.lengths.mean()), plain.sample(_pilot(request))
    allowance, plain = rare_allowance(witnesses, pilot.n), replace(plain, witnesses=witnesses)
    is_limiting = allowance > pilot.standard_error and request.goal.shortfall(allowing_for_rare(witnesses, pilot)) > 1
    if is_limiting or allowance > RARE_PAYMENT_SHARE * math.exp(min(walked.log_mean_size, 700)):
        return None
    exponent = RQMC_WORK_EXPONENT if plain.alignment is None else ALIGNED_WORK_EXPONENT
    needed, budget = pilot.n * min(request.goal.shortfall(pilot), 1e100) ** exponent, request.budget
    if not pilot.reliable:
        return plain
    if min(needed * length, affordable_steps(budget)) < STEPS_WORTH_A_CONTROL:
        # One large set of points beats several small ones, if it is known that it will not be cut short.
        return plain if plain.alignment is None or budget.is_limited else replace(plain, first_chunk=int(needed))
    task = Task(chain, None, "control_variate", request.rng, request.budget.share(CONTINUOUS_TRAINING_SHARE))
    return _LearnedControl(Training(*continuous_setup(task, None)), pilot, plain)


@dataclass(frozen=True)
class _Plain(Strategy):
    """Randomised quasi-Monte Carlo, with no approximator."""

    chain: ContinuousChain
    warnings: tuple[str, ...] = ()
    alignment: Alignment | None = None
    first_chunk: int = 0
    witnesses: Sequence[RarePayments] = ()

    def sample(self, request: Request) -> Estimate:
        integrand = path_integrand(self.chain, NoiseMeasure(), request.max_length)
        integrand.alignment, integrand.first_chunk = self.alignment, max(integrand.first_chunk, self.first_chunk)
        return sample_by_design(integrand, Sobol(), "plain Monte Carlo", self.checking(request))

    def checking(self, request: Request) -> Request:
        return request.checked_by(partial(allowing_for_rare, self.witnesses))

    def doubts(self, result: Estimate) -> Sequence[str]:
        return self.warnings


@dataclass(frozen=True)
class _NothingPays(Strategy):
    """The search found no payoff, so a few plain paths are drawn only to give a result that carries the warning."""

    chain: ContinuousChain

    def sample(self, request: Request) -> Estimate:
        token = sample_continuous(self.chain, NoiseMeasure(), "plain Monte Carlo", _pilot(request, 64))
        return replace(token, warnings=(NOT_FOUND,))


class _Net(NetSampling):
    def reconsidered(self, request: Request) -> Strategy | None:
        """A net that never settled may have lost a route that plain paths can find, such as a narrow coincidence."""
        best = self.training.best
        if best is None or best.quality.error <= UNSETTLED_PATH_ERROR or not self.training.state.plain_paths_end:
            return None
        plain = _Plain(self.training.task.problem, (LOST_TO_PLAIN,))
        trial = plain.sample(replace(request, goal=Goal(), budget=request.budget.share(0.3, at_most=RIVAL_STEPS)))
        log_mean = max(own.get("log_mean", -math.inf) for own in self.training.history[-3:])
        return plain if trial.mean and math.log(abs(trial.mean) / 100) > log_mean else None


class _LearnedControl(Learning):
    def __init__(self, training: Training, pilot: Estimate, plain: _Plain) -> None:
        super().__init__(training)
        self.chain, self.pilot, self.plain = training.task.problem, pilot, plain

    def is_trained(self, request: Request) -> bool:
        return is_trained_enough(self.training.history[-1], request.goal, math.log(abs(self.pilot.mean) + 1e-300))

    def reconsidered(self, request: Request) -> Strategy | None:
        # Sobol points may gain more from the smooth payoff than from what a control leaves of it.
        is_worthless = CONTROLLED_STEP_COST * self.sample(_pilot(request)).variance >= self.pilot.variance
        return self.plain if is_worthless else None

    def sample(self, request: Request) -> Estimate:
        method = f"a martingale control trained for {len(self.training.history)} steps"
        return sample_continuous(
            self.chain, controlled(self.chain, self.learned), method, self.plain.checking(request), Sobol()
        )


def _pilot(request: Request, paths: int = CHOICE_PILOT_PATHS) -> Request:
    return replace(request, goal=Goal(paths), budget=request.budget.share(0.1))
