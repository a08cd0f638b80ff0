"""Paths in continuous time that pay for their time and at their horizon, as well as for their jumps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from adaptvr._base.typing import Array
from adaptvr._chains.problems.branches import Branches
from adaptvr._chains.problems.horizon import Limited
from adaptvr._chains.sampling.backups import log_payoffs
from adaptvr._chains.sampling.batch_walk import BatchWalk, Move
from adaptvr._chains.sampling.clock import windows_of
from adaptvr._chains.sampling.measures import BranchSteps, Measure
from adaptvr._chains.tuning import HAZARD_WINDOW, LARGEST_TWIST


class Twisted(Measure):
    """Doob's transform: a jump's rate is multiplied by (c + v(y′)) / v(y). So a path never ends unpaid by a jump.

    Its steps hold, in place of their units, the log of the factor on the total rate.
    """

    scores_directly = True
    window = HAZARD_WINDOW

    def __init__(self, log_value: Callable[[Array], Array]) -> None:
        super().__init__(1.0)
        self.log_value = log_value

    def values(self, states: Array) -> Array:
        return self.log_value(states)

    def steps(self, branches: Branches, states: Array, here: Array, ahead: Array) -> BranchSteps:
        with np.errstate(invalid="ignore"):
            logs = log_payoffs(branches, 1.0, branches.fill(ahead, -np.inf)) - branches.spread(here)
        # Where v is not known, the rate is left as it is. A jump that pays may be sped up without limit.
        logs = np.where(np.isfinite(logs), logs, 0).clip(-LARGEST_TWIST, np.where(branches.stops, 300, LARGEST_TWIST))
        weights = branches.probabilities * np.exp(logs) * branches.can_pay
        factors = branches.spread(branches.sum(weights))
        with np.errstate(divide="ignore"):
            chances = np.where(factors > 0, weights / (factors + (factors == 0)), branches.probabilities)
            return BranchSteps(chances, -logs, branches.costs, np.log(factors), np.full(len(logs), -np.inf))


@dataclass(frozen=True)
class RewardWalk(BatchWalk):
    """It takes `Plain`, `Controlled` and `Twisted`."""

    chain: Limited

    def _after_waiting(
        self, move: Move, branches: Branches, states: Array, values: Array, speedups: Array, draws: Array
    ) -> tuple[Move, Array]:
        chain, measure, step, times = self.chain, self.measure, move.step, states[:, -1]
        rates, own = chain._total_rates(states), chain._untimed_states(states)
        hazards = rates * np.exp(step.log_units)
        # The branches change as a window opens, so a path stops to look again at that time.
        floors = 0.0 if chain._window is None else np.where(times > chain._window, chain._window, 0)
        windows = windows_of(times - floors, measure.window, chain.initial_state[-1])
        with np.errstate(divide="ignore", invalid="ignore"):
            holding = -np.log1p(-draws) / (hazards * speedups)
        jumped = holding < windows
        passed = np.where(jumped, holding, windows)
        left = times - floors - passed + floors
        ended = ~jumped & (left <= 0)
        earned = chain._flows(own) * passed
        if ended.any():
            earned[ended] += chain._final_values(own[ended])
        if measure.is_additive:
            gains = rates * passed * step.gains + jumped * (values - move.values)
        else:
            gains = step.gains * jumped
        log_ratios = (hazards - rates) * passed + step.log_ratios * jumped
        moved = np.where(jumped[:, None], move.states, states)
        moved[:, -1] = np.maximum(left, 1e-300)
        step = BranchSteps(step.probabilities, log_ratios, gains + earned, log_ratios, np.full(len(times), -np.inf))
        going = np.where(jumped, move.going, ~ended)
        move = Move(step, moved, np.where(jumped, move.values, values), jumped, going, earned != 0)
        return move, (speedups - 1) * hazards * passed - jumped * np.log(speedups)
