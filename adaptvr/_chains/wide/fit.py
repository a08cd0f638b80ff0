"""Least squares on the anchored Bellman residuals of a wide net, by L-BFGS.

The residual of a state is ``δ + β (G − log v)``, for the reasons in `training/bellman.py`. With R the total rate and
κ = ∂ log v / ∂τ, δ is the log of the sampler's total rate over R + κ. No matrix in the parameters is ever formed.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from adaptvr._approximators.lbfgs import quasi_newton
from adaptvr._base.budget import Budget
from adaptvr._base.typing import Array
from adaptvr._chains.tuning import LEAST_LOG_OUTLIER, OUTLIER_RESIDUAL, TIME_DIFFERENCE
from adaptvr._chains.wide.arrays import Enabled
from adaptvr._chains.wide.batches import Visits
from adaptvr._chains.wide.model import WideModel
from adaptvr._chains.wide.net import Points, WideNet
from adaptvr._chains.wide.tuning import CURVATURE_PROBES, STEP_PRIOR


class ResidualFit:
    def __init__(self, model: WideModel, net: WideNet, visits: Visits, anchor_weight: float, budget: Budget) -> None:
        self.net, self.anchor_weight, self.budget = net, anchor_weight, budget
        self.enabled, horizon = _enabled(model, visits.states, budget), net._sharing.horizon
        self.points = Points.of(visits.states, visits.times, self.enabled, model.jumps)
        self.later = Points.of(self.points.states, visits.times * (1 - TIME_DIFFERENCE)) if horizon < np.inf else None
        self.owners = np.repeat(np.arange(len(visits.times)), np.diff(self.enabled.offsets))
        self.targets = net.evaluator().at(Points.of(self.points.states, visits.times))[0] + visits.advantages
        weights = visits.weights * (np.bincount(self.owners, self.enabled.rates, len(visits.times)) > 0)
        self.weights = weights / max(weights.sum(), 1e-300)
        errors = self._errors(net.parameters_)[0]
        self.level = float(self.weights @ errors**2)
        self.outlier = max(OUTLIER_RESIDUAL * np.sqrt(self.level), LEAST_LOG_OUTLIER)

    def _errors(self, parameters: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The residuals, and the function from their cotangents to a gradient."""
        evaluator, times = self.net.evaluator(parameters, has_layer=True), self.points.times
        values, ratios = evaluator.at(self.points)
        flows = self.enabled.rates * ratios
        hazards = np.bincount(self.owners, flows, len(values)) + 1e-300
        leaving, of_leaving, of_hazard = self.enabled.totals + 1e-300, 0.0, 0.0
        if self.later is not None:  # The net may give κ either sign, and it joins the side on which it is positive.
            span = TIME_DIFFERENCE * times
            growth = (values - evaluator.at(self.later)[0]) / span
            leaving, hazards = leaving + np.maximum(growth, 0), hazards + np.maximum(-growth, 0)
            of_leaving, of_hazard = (growth >= 0) / (span * leaving), (growth < 0) / (span * hazards)
        errors = np.log(hazards / leaving) + self.anchor_weight * (self.targets - values)

        def gradient(cotangents: Array) -> Array:
            pulls, of_growth = flows * (cotangents / hazards)[self.owners], cotangents * (of_leaving + of_hazard)
            here = -np.bincount(self.owners, pulls, len(values)) - self.anchor_weight * cotangents - of_growth
            total = evaluator.gradient(self.points, here, pulls)
            return total if self.later is None else total + evaluator.gradient(self.later, of_growth, pulls[:0])

        return errors, gradient

    def improved(self, max_iterations: int, rng: np.random.Generator) -> WideNet:
        first, roots = self.net.parameters_, np.sqrt(self.weights)
        # Gradients along random signs give the diagonal of the curvature, which sets each parameter's natural step.
        gradient = self._errors(first)[1]
        signs = rng.choice([-1.0, 1.0], (CURVATURE_PROBES, len(roots)))
        curvatures = np.mean([gradient(roots * own) ** 2 for own in signs], axis=0)
        # A parameter that few rows see must not be moved far by their noise.
        ridge = max(self.level, 1e-12) * (self.weights @ self.weights) / STEP_PRIOR**2

        def loss(parameters: Array) -> tuple[float, Array]:
            errors, gradient = self._errors(parameters)
            softened, moved = np.sqrt(1 + (errors / self.outlier) ** 2), parameters - first
            level = 2 * self.outlier**2 * (self.weights @ (softened - 1)) + ridge * (moved @ moved)
            return level / self.level, (gradient(2 * self.weights * errors / softened) + 2 * ridge * moved) / self.level

        if not self.level > 0:
            return self.net
        floor = ridge + 0.01 * np.mean(curvatures[curvatures > 0]) if curvatures.any() else 1.0
        units = 0.1 * np.sqrt(self.level / (curvatures + floor))
        return self.net._with(parameters_=quasi_newton(loss, first, max_iterations, self.budget, units))


def _enabled(model: WideModel, states: Array, budget: Budget) -> Enabled:
    parts = []
    for first in range(0, len(states), model.batch):
        budget.charge(len(own := states[first : first + model.batch].astype(np.int64)))
        parts.append(model.without_stops(own, model.enabled(own)))
    counts = np.concatenate([[0], *(np.diff(part.offsets) for part in parts)])
    return Enabled(np.cumsum(counts), *map(np.concatenate, list(zip(*parts, strict=True))[1:]))
