"""The small chain whose states are the wells, and the value of starting in each."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from adaptvr._base.typing import Array
from adaptvr._continuous.metastable.crossings import Crossing
from adaptvr._continuous.metastable.excursions import GROUPS, PAYOFF, Cores
from adaptvr._continuous.metastable.wells import STOPPED
from adaptvr._continuous.tuning import CROSSING_ALLOWANCE, STAY_ALLOWANCE


class Network:
    """What has been measured so far, and the answer and its errors that follow."""

    def __init__(self, cores: Cores) -> None:
        self.cores, self.count = cores, len(cores.wells)
        self.crossings: list[Crossing] = []
        self.entries: list[Crossing] = []  # These lead from the start to wells that plain paths seldom enter.
        self.spent = np.zeros((self.count, 2, GROUPS))  # These are each well's steps and cost, by group.
        # By group, the paths from the start that reached each core or stopped; and then what they paid on the way.
        self.landed = np.zeros((self.count + 2, GROUPS))

    def values(
        self,
        groups: Array | slice = slice(None),
        factors: Array | None = None,
        *,
        has_unit_costs: bool = False,
        free_well: int | None = None,
        has_free_crossings: bool = False,
    ) -> Array:
        """Each well's value from these groups, with each crossing's rate multiplied by its factor.

        The last two options leave out the cost of one well, or of the crossings, to show how much that matters.
        """
        steps, costs = self.spent[:, :, groups].sum(axis=2).T
        if free_well is not None:
            costs[free_well] = 0
        rates, exits = np.zeros((self.count, self.count)), np.zeros(self.count)
        incomes = np.ones(self.count) if has_unit_costs else costs / steps
        for own, factor in zip(
            self.crossings, np.ones(len(self.crossings)) if factors is None else factors, strict=True
        ):
            rate = own.rate(groups) * factor
            if own.destination == PAYOFF:
                incomes[own.well] += rate * (not has_unit_costs)
                continue
            incomes[own.well] += rate * (0.0 if has_free_crossings else own.cost)
            if own.destination == STOPPED:
                exits[own.well] += rate
            else:
                rates[own.well, own.destination] = rate
        return well_values(rates, exits, incomes)

    def value(self, groups: Array | slice = slice(None), **changes: Any) -> float:
        """The answer, with any of the changes that `values` takes."""
        values = self.values(groups, **changes)
        *chances, _, paid = self.landed.sum(axis=1) / self.landed[:-1].sum()
        for own in self.entries:
            chances[own.destination] = own.rate(groups)
        reached = np.flatnonzero(chances)
        return float(paid + np.take(chances, reached) @ values[reached])

    def weigh(self) -> None:
        """Set each crossing's sensitivity: the derivative of the answer's log in its rate's."""
        if not 0 < abs(value := self.value()) < math.inf:
            return
        for own, unit in zip(self.crossings, np.eye(len(self.crossings)), strict=True):
            own.sensitivity = 100 * (self.value(factors=1 + unit / 100) / value - 1)
        values = self.values()
        for own in self.entries:
            own.sensitivity = float(own.rate() * values[own.destination] / value)

    def shares(self) -> Array:
        """The share of the answer that each well's own cost makes."""
        return np.array([self._share(free_well=well) for well in range(self.count)])

    def bias(self) -> float:
        """Over the answer: for the start of each stay, and for the roughly known cost of each crossing."""
        shares, total = self.shares(), 0.0
        for well, share in enumerate(shares):
            crossings = [own for own in self.crossings if own.well == well and own.destination != PAYOFF]
            weight = max([share, *(abs(own.sensitivity) for own in crossings)]) if self.count > 1 else 1.0
            total += weight * STAY_ALLOWANCE * self.cores.wells[well].relaxation * sum(own.rate() for own in crossings)
        return math.hypot(total, CROSSING_ALLOWANCE * self._share(has_free_crossings=True))

    def _share(self, **changes: Any) -> float:
        """The share of the answer that these changes take away."""
        return abs(1 - self.value(**changes) / value) if (value := self.value()) else 0.0

    def landing_error(self) -> float:
        """Over the answer, from the plain paths from the start. One more of them might have come to any place."""
        counts, value = self.landed[:-1].sum(axis=1), self.value() or math.nan
        if self.cores.first_place >= 0:
            return 0.0
        values = np.append(self.values(), 0)
        values[[own.destination for own in self.entries]] = 0
        values[(counts == 0) & ~(np.abs(values) <= 3 * abs(value))] = 0  # No way into these was found.
        means = (self.landed[-1] + values @ self.landed[:-1]) / self.landed[:-1].sum(axis=0)
        spread = float(np.std(means / value, ddof=1)) / math.sqrt(GROUPS)
        return math.hypot(np.abs(values - means.mean()).sum() / counts.sum() / value, spread)

    def durations(self) -> Array:
        """The mean steps from each well to `stop`. The crossings are brief, and only their cost is known."""
        return self.values(has_unit_costs=True, has_free_crossings=True)


def well_values(rates: Array, exits: Array, incomes: Array) -> Array:
    """Solve ``V_i · (exit_i + Σ_j rate_ij) = income_i + Σ_j rate_ij · V_j``. It is inf for a well with no way out.

    Wells are eliminated without any subtraction (Grassmann, Taksar and Heyman, 1985), as the rates can differ by more
    digits than a float has.
    """
    rates, exits, incomes, values = rates.copy(), exits.copy(), incomes.copy(), np.zeros(len(exits))
    for well in range(len(exits) - 1, -1, -1):
        if (leaving := exits[well] + rates[well, :well].sum()) == 0:
            leaving, exits[well], incomes[well] = 1.0, 1.0, np.inf
        rates[well], exits[well], incomes[well] = rates[well] / leaving, exits[well] / leaving, incomes[well] / leaving
        sources = np.flatnonzero(rates[:well, well])
        entering = rates[sources, well]
        rates[sources, :well] += np.outer(entering, rates[well, :well])
        exits[sources] += entering * exits[well]
        incomes[sources] += entering * incomes[well]
    for well in range(len(exits)):
        reached = np.flatnonzero(rates[well, :well])
        values[well] = incomes[well] + rates[well, reached] @ values[reached]
    return values
