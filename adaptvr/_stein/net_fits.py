"""Neural control variates: a net's control is fitted by least squares, with early stopping on held-out rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from adaptvr._approximators.lbfgs import quasi_newton
from adaptvr._approximators.marquardt import minimise
from adaptvr._approximators.neural_net import NeuralNet
from adaptvr._base.typing import Array
from adaptvr._stein.data import Candidate, Fit, SteinData
from adaptvr._stein.features import Term
from adaptvr._stein.network import FieldNetwork, Network
from adaptvr._stein.polynomials import MOST_TERMS
from adaptvr._stein.tuning import (
    FASTEST_NET_PROGRESS,
    LARGE_NET_ITERATIONS_PER_STEP,
    MOST_NET_ROWS,
    NET_ITERATIONS_PER_STEP,
    NET_PROGRESS_RATIO,
    NET_ROWS_PER_WEIGHT,
    NET_WORK,
)


def net_candidates(settings: NeuralNet, data: SteinData, most_steps: int, patience: int) -> list[Candidate]:
    def started() -> Network:
        if settings.module is None:
            return FieldNetwork.started(data.dimension, settings._widths, data.rng)
        from adaptvr._stein.module import ModuleGradient

        return ModuleGradient.started(settings.module, data.points, data.rng)

    networks = {column: started() for column in np.flatnonzero(data.units).tolist()}
    if settings.module is None and any(len(network.parameters) > MOST_TERMS for network in networks.values()):
        raise ValueError(
            f"A net for {data.dimension} coordinates has more than {MOST_TERMS:,} weights. Use narrower `hidden` "
            "layers, or another approximator."
        )
    return [_Steps(network, column, most_steps, patience) for column, network in networks.items()]


@dataclass(frozen=True)
class _Steps:
    """A candidate that trains one integrand's net a little further, and offers itself again while that helps.

    The net is fitted beside the unpenalised polynomials, which are projected out of its residuals and its Jacobian.
    """

    network: Network
    column: int
    steps_left: int
    patience: int
    damping: float = 1.0
    best: float = math.inf
    misses: int = 0
    basis: Array | None = None  # This is an orthonormal basis of the unpenalised columns.

    def __call__(self, data: SteinData) -> tuple[Fit | None, Sequence[Candidate]]:
        rows, exact = np.flatnonzero(~data.is_held), data.exact_part(None)
        size = len(self.network.parameters)
        wanted = max(min(NET_WORK / max(size, 1) ** 2, MOST_NET_ROWS), NET_ROWS_PER_WEIGHT * size)
        count = min(len(rows), int(min(wanted, MOST_NET_ROWS) if self.network.is_large else wanted))
        work = NET_ITERATIONS_PER_STEP * count * size * (size + 500)
        # A net that has been begun is left to the rule below. Each integrand's net gains for that one alone.
        if not (data.has_time_for(work) if self.basis is not None else data.is_worth(work * len(data.units))):
            return None, ()
        rows = rows[np.arange(count) * len(rows) // count]
        points, scores, values = data.points[rows], data.scores[rows], data.values[rows, self.column]
        roots = np.sqrt(data.weights[rows] / data.weights[rows].sum())
        free = roots[:, None] * data.free_columns(rows, exact)
        basis = linalg.orth(free) if self.basis is None else self.basis

        def left(network: Network) -> Array:
            return roots * (values - network(points, scores)[:, 0])

        def projected(array: Array) -> Array:
            return array - basis @ (basis.T @ array)

        # The weight decay is that of a unit normal prior, with noise as large as the present residuals.
        noise = self.best if self.best < math.inf else float(np.square(projected(left(self.network))).sum())
        decay = noise / len(rows) * data.block

        def residuals(parameters: Array) -> tuple[Array, Any]:
            network = replace(self.network, parameters=parameters)
            errors = np.append(-projected(left(network)), math.sqrt(decay) * parameters)
            return errors, lambda: network.gradients(points, scores)

        def equations(parameters: Array, errors: Array, jacobian: Any) -> tuple[Array, Array]:
            jacobian *= roots[:, None]
            overlaps = basis.T @ jacobian
            curvature = jacobian.T @ jacobian - overlaps.T @ overlaps + decay * np.eye(size)
            return curvature, errors[: len(rows)] @ jacobian + decay * parameters

        def loss(parameters: Array) -> tuple[float, Array]:
            errors = residuals(parameters)[0]
            network = replace(self.network, parameters=parameters)
            gradient = network.pulled_back(points, scores, roots * errors[: len(rows)]) + decay * parameters
            return float(errors @ errors), 2 * gradient

        start, damping = self.network.parameters, self.damping
        if self.network.is_large:
            parameters = quasi_newton(loss, start, LARGE_NET_ITERATIONS_PER_STEP, data.budget, self.network.units)
        else:
            parameters, damping = minimise(
                residuals, start, NET_ITERATIONS_PER_STEP, data.budget, damping, equations, _even_scales
            )
        network = replace(self.network, parameters=parameters)
        fit = self._judged(data, network, np.linalg.lstsq(free, left(network))[0])
        variance = fit.variances[self.column] / data.weights[data.is_held].sum()
        misses = 0 if variance < NET_PROGRESS_RATIO * self.best else self.misses + 1
        further = _Steps(
            network, self.column, self.steps_left - 1, self.patience, damping, min(variance, self.best), misses, basis
        )
        may_lead = (
            further.best
            < np.broadcast_to(data.best, data.units.shape)[self.column] * FASTEST_NET_PROGRESS**further.steps_left
        )
        return fit, [further] if may_lead and further.steps_left > 0 and misses < self.patience else []

    def _judged(self, data: SteinData, network: Network, coefficients: Array) -> Fit:
        is_held, exact = data.is_held[data.checked], data.exact_part(None)
        rows, own = data.checked[is_held], np.eye(data.values.shape[1])[[self.column]]
        fitted = data.free_columns(rows, exact) @ coefficients + network(data.points[rows], data.scores[rows])[:, 0]
        errors = np.full((len(rows), own.size), np.inf)
        errors[:, self.column] = (
            (data.values[rows, self.column] - fitted) * np.sqrt(data.weights[rows]) * data.boosts[is_held]
        )
        polynomial = coefficients[data.modes.max() + 1 :, None] * own
        terms = [Term(data.frame, exact, polynomial), Term(data.frame, network, own)]
        return Fit("net", terms, errors, is_held_out=True)


def _even_scales(curvatures: Array) -> Array:
    return np.full(len(curvatures), curvatures.mean())
