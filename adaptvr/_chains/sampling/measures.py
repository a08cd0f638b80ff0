"""How paths are drawn and scored.

Every estimator on a chain draws branches with some probabilities q, carries the discounted likelihood
ratio W, and adds up W times a gain. The total is the path's *score*, whose mean is the answer. With
Tv(y) = Σ p·(c + γ v(y′)):

=====================  ======================  =====================================
Measure                q is proportional to    A path scores
=====================  ======================  =====================================
`Plain`                p                       Σ W c
`Biased`               a sampler's weights     Σ W c
`Controlled`           p                       v(y₀) + Σ W (Tv − v)
`ZeroVariance`         p (c + γ v(y′))         W c on its last step
`ShiftedZeroVariance`  p (c + γ v(y′) + δ)     v(y₀) + Σ W (Tv − v)
=====================  ======================  =====================================

`Controlled` is the martingale control variate, and `ZeroVariance` is the zero-variance approximation for
importance sampling. With the true value function as v, each of the last three gives every path the same score.

The last is zero-variance sampling of the chain with a cost δ added on stopping and subtracted from
the score (L'Ecuyer and Tuffin, 2008), in a form in which δ has cancelled. Without δ, a chain with
running costs might never stop.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from adaptvr._base.typing import Array
from adaptvr._chains.problems.branches import Branches
from adaptvr._chains.problems.graph import later
from adaptvr._chains.sampling import clock
from adaptvr._chains.sampling.backups import backup, log_payoffs
from adaptvr._chains.tuning import HAZARD_WINDOW, HOPELESS_SHARE, ROULETTE_SHARE

if TYPE_CHECKING:  # Importing it at run time would import numba.
    from adaptvr._approximators.fast_network import FastNetwork

SMALLEST_PROBABILITY = 2.0**-50  # Uniform draws cannot resolve a smaller one.


class NegativeCostError(ValueError):
    """Importance sampling met a negative cost."""


class BranchSteps(NamedTuple):
    """What taking each branch does. The score grows by ``gains · exp(log W + log_units)``, then W changes."""

    probabilities: Array
    log_ratios: Array  # This is added to log W.
    gains: Array
    log_units: Array
    # Russian roulette: a path whose new log W is below this survives with probability 1/2, at twice the weight.
    log_floors: Array


class Measure(ABC):
    """A way to draw and score paths."""

    scores_directly = False  # If true, the score is the weighted cost itself, and v plays no part in it.
    is_tilted = False  # If true, it is importance sampling.
    is_additive = False  # If true, v acts as a control variate.
    window = 1.0  # Before a deadline, the rates stay fixed for this share of the time left.

    def __init__(self, discount: float) -> None:
        self.discount = discount

    def values(self, states: Array) -> Array:
        """What `steps` needs to know about each state."""
        return np.zeros(len(states))

    @abstractmethod
    def steps(self, branches: Branches, states: Array, here: Array, ahead: Array) -> BranchSteps:
        """What each branch does. `here` holds `values` of the states, and `ahead` of the successors that go on."""

    def openings(self, values: Array) -> tuple[Array, Array]:
        """The score before the first step from states with these `values`, and the log of its unit."""
        return np.zeros(len(values)), np.zeros(len(values))

    def signed_logs(self, values: Array) -> tuple[Array, Array]:
        """The sign of v and log |v|."""
        with np.errstate(divide="ignore"):
            return np.sign(values), np.log(np.abs(values))

    def log_remainders(self, values: Array) -> Array:
        """The log of what v expects from the rest of a path that is cut off at these values, before weighting by W."""
        return np.full(len(values), -np.inf)

    def log_floors(self, values: Array) -> Array:
        """The log W below which a path that arrives at these values faces Russian roulette."""
        return np.full(len(values), -np.inf)

    def hazards(self, branches: Branches, states: Array, here: Array, rates: Array) -> Array:
        """Before a deadline, the total rate at which to leave each state, given the true `rates`."""
        return rates

    def _unweighted(self, branches: Branches, gains: Array) -> BranchSteps:
        """Steps under the model's own probabilities, so that W is only the discount."""
        log_discount, log_floor = (np.full(len(gains), np.log(x)) for x in (self.discount, ROULETTE_SHARE))
        return BranchSteps(branches.probabilities, log_discount, gains, np.zeros(len(gains)), log_floor)


class Plain(Measure):
    """Plain Monte Carlo."""

    def steps(self, branches: Branches, states: Array, here: Array, ahead: Array) -> BranchSteps:
        return self._unweighted(branches, branches.costs)


class Biased(Measure):
    """Draws branches in proportion to weights that a sampler gives directly."""

    scores_directly = is_tilted = True

    def __init__(self, discount: float, log_weights: Callable[[Branches, Array], Array]) -> None:
        super().__init__(discount)
        self.log_weights = log_weights

    def steps(self, branches: Branches, states: Array, here: Array, ahead: Array) -> BranchSteps:
        terms = self.log_weights(branches, states)
        terms = terms - branches.spread(branches.log_sum(terms))
        probabilities, log_ratios = _drawable(terms, np.log(branches.probabilities))
        log_floors = np.full(len(terms), -np.inf if self.discount == 1 else np.log(HOPELESS_SHARE))
        return BranchSteps(probabilities, log_ratios + np.log(self.discount), branches.costs, log_ratios, log_floors)

    def hazards(self, branches: Branches, states: Array, here: Array, rates: Array) -> Array:
        return rates * np.exp(branches.log_sum(self.log_weights(branches, states)))


class Controlled(Measure):
    """The martingale control variate: plain paths that score v(y₀) plus the residuals along them."""

    is_additive = True
    window = HAZARD_WINDOW

    def __init__(self, discount: float, value: Callable[[Array], Array]) -> None:
        super().__init__(discount)
        self.value = value

    def openings(self, values: Array) -> tuple[Array, Array]:
        return values.copy(), np.zeros(len(values))

    def values(self, states: Array) -> Array:
        return self.value(states)

    def steps(self, branches: Branches, states: Array, here: Array, ahead: Array) -> BranchSteps:
        residuals = backup(branches, self.discount, branches.fill(ahead, 0.0)) - here
        return self._unweighted(branches, branches.spread(residuals))


class _ValueMeasure(Measure):
    """A measure that works on log v."""

    is_tilted = True

    def __init__(self, discount: float, log_value: Callable[[Array], Array]) -> None:
        super().__init__(discount)
        self.log_value = log_value

    def values(self, states: Array) -> Array:
        return self.log_value(states)

    def signed_logs(self, values: Array) -> tuple[Array, Array]:
        return np.ones(len(values)), values


class ZeroVariance(_ValueMeasure):
    """Importance sampling with q ∝ p (c + γ v(y′)), for chains that pay only when they stop.

    `log_scale` is the rough size of the answer. A successor with v ≤ 0 is taken to be worth
    `unknown_share` of its parent, so that it can still be drawn. `network` is `log_value` in a form that
    compiled loops can call, if it has one.
    """

    scores_directly = True
    window = HAZARD_WINDOW
    smallest_probability = SMALLEST_PROBABILITY

    def __init__(
        self,
        discount: float,
        log_value: Callable[[Array], Array],
        log_scale: float,
        unknown_share: float,
        network: FastNetwork | None = None,
    ) -> None:
        super().__init__(discount, log_value)
        self.log_scale, self.unknown_share, self.network = log_scale, unknown_share, network

    def steps(self, branches: Branches, states: Array, here: Array, ahead: Array) -> BranchSteps:
        require_non_negative_costs(branches, states)
        ahead = branches.fill(ahead, -np.inf)
        log_chances = np.log(branches.probabilities)
        terms = log_chances + log_payoffs(branches, self.discount, ahead)
        totals = branches.spread(branches.log_sum(terms))
        unknown = np.isinf(ahead) & ~branches.stops
        if unknown.any() or np.isinf(totals).any():
            terms = np.where(unknown, log_chances + totals + np.log(self.unknown_share), terms)
            terms = np.where(np.isinf(totals), log_chances, terms)
            totals = branches.spread(branches.log_sum(terms))
        probabilities, log_ratios = _drawable(terms - totals, log_chances)
        return BranchSteps(
            probabilities, log_ratios + np.log(self.discount), branches.costs, log_ratios, self.log_floors(ahead)
        )

    def log_floors(self, values: Array) -> Array:
        """A path faces roulette once W · v is a hopelessly small share of the answer."""
        return np.log(HOPELESS_SHARE) + np.where(np.isinf(values), 0, self.log_scale - values)

    def hazards(self, branches: Branches, states: Array, here: Array, rates: Array) -> Array:
        return clock.hazards(rates, states[:, -1], here, self.values(later(states)))[0]

    def log_remainders(self, values: Array) -> Array:
        return values


class Search(ZeroVariance):
    """A measure for finding costs of either sign. A path never stops unpaid while it has another branch."""

    smallest_probability = 1e-300  # Its paths' preferences multiply the probabilities, which a floor would distort.

    def __init__(self, discount: float) -> None:
        super().__init__(discount, lambda states: np.zeros(len(states)), log_scale=-np.inf, unknown_share=1.0)

    def steps(self, branches: Branches, states: Array, here: Array, ahead: Array) -> BranchSteps:
        useful = branches.worth_searching
        totals = branches.spread(branches.sum(branches.probabilities * useful))
        probabilities, log_ratios = branches.probabilities * useful / totals, np.log(totals)
        return BranchSteps(
            probabilities, log_ratios + np.log(self.discount), branches.costs, log_ratios, log_ratios - np.inf
        )


class ShiftedZeroVariance(_ValueMeasure):
    """Importance sampling with q ∝ p (c + γ v(y′) + δ), for running costs. `log_shift` is log δ."""

    def __init__(self, discount: float, log_value: Callable[[Array], Array], log_shift: float) -> None:
        super().__init__(discount, log_value)
        self.log_shift = log_shift

    def openings(self, values: Array) -> tuple[Array, Array]:
        return np.isfinite(values).astype(float), np.where(np.isfinite(values), values, 0)

    def steps(self, branches: Branches, states: Array, here: Array, ahead: Array) -> BranchSteps:
        require_non_negative_costs(branches, states)
        ahead = branches.fill(ahead, -np.inf)
        log_chances = np.log(branches.probabilities)
        payoffs = log_payoffs(branches, self.discount, ahead)
        backups = branches.log_sum(log_chances + payoffs)
        totals = np.logaddexp(backups, self.log_shift)
        terms = log_chances + np.logaddexp(payoffs, self.log_shift)
        probabilities, log_ratios = _drawable(terms - branches.spread(totals), log_chances)
        units = np.maximum(totals, here)
        residuals = np.exp(backups - units) - np.exp(here - units)
        log_floors = np.log(ROULETTE_SHARE) + self.log_shift - np.logaddexp(ahead, self.log_shift)
        log_ratios += np.log(self.discount)
        return BranchSteps(probabilities, log_ratios, branches.spread(residuals), branches.spread(units), log_floors)


def require_non_negative_costs(branches: Branches, states: Array) -> None:
    if branches.costs.min() < 0:
        branch = np.argmin(branches.costs)
        raise NegativeCostError(
            f"Importance sampling needs `costs` that are not negative, but a step from state "
            f"{states[branches.owners[branch]].tolist()} costs {branches.costs[branch]:g}. Use "
            '`martingale_control_variate` (train with purpose="control_variate"), or estimate the positive '
            "and negative parts separately."
        )


def _drawable(log_probabilities: Array, log_chances: Array) -> tuple[Array, Array]:
    """q, floored wherever it is positive, and log(p / q)."""
    possible = np.isfinite(log_probabilities)
    floored = np.maximum(log_probabilities, np.log(SMALLEST_PROBABILITY))
    return np.exp(floored) * possible, log_chances - floored
