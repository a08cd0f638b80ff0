"""The two losses that a continuous chain's proposal q is fitted to, on recorded paths.

Imitation is the cross-entropy method's loss, ``−Σ weight · log q(path)``. It is stable even when q is poor. The other
loss is the estimator's variance itself, which can be estimated well only once q is fairly good. Each is a
`gauss_newton.Loss`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from adaptvr._base.typing import Array
from adaptvr._continuous.gauss_newton import Level
from adaptvr._continuous.noise_law import LOG_STEEPEST, NoiseLaw
from adaptvr._continuous.recorded_steps import RecordedSteps
from adaptvr._continuous.vector_approximator import VectorApproximator
from adaptvr._continuous.walk import Walked


@dataclass(frozen=True)
class _OnSteps:
    parts: int
    steps: RecordedSteps
    inputs: list[Array]
    safe: float  # Log slopes up to this are not penalised.

    def log_ratios(self, vector: VectorApproximator) -> Array:
        """Each step's log density ratio under q, less the penalty on narrowness."""

        def term(outputs: Array, rows: slice) -> Array:
            law = NoiseLaw.of(outputs, self.parts)
            return law.log_ratios(self.steps.normals[:, rows]) - (
                self.safe < LOG_STEEPEST and law.narrowness(self.safe)
            )

        return self.steps.along(vector, self.inputs, term) * self.steps.is_real

    def scores(self, vector: VectorApproximator, factors: Array) -> Array:
        """For each segment, the sum of the factors times the gradients of `log_ratios` in the parameters."""
        return self.steps.jacobian(vector, self.inputs, self._cotangents(factors))

    def gradient(self, vector: VectorApproximator, factors: Array) -> Array:
        """The same sum over all the steps, in all the parameters."""
        return self.steps.gradient(vector, self.inputs, self._cotangents(factors))

    def _cotangents(self, factors: Array) -> Callable[[Array, slice], Array]:
        factors = (factors * self.steps.is_real).astype(np.float32)

        def cotangents(outputs: Array, rows: slice) -> Array:
            return NoiseLaw.of(outputs, self.parts).scores(self.steps.normals[:, rows], self.safe) * factors[rows]

        return cotangents


@dataclass(frozen=True)
class _Imitation(_OnSteps):
    weights: Array  # Each step has the weight of its path.

    def __call__(self, vector: VectorApproximator) -> Level:
        def derivatives() -> tuple[Array, Array]:
            roots = np.sqrt(self.weights)
            # The segments' scores are uncorrelated, so their squares add up to the Fisher information.
            scores = self.scores(vector, roots)
            return scores, -roots[:: self.steps.segment].astype(np.float32) @ scores

        value = float(-2 * self.weights @ self.log_ratios(vector))
        return Level(value, derivatives, lambda: self.gradient(vector, -self.weights))


def imitation(
    vector: VectorApproximator, parts: int, steps: RecordedSteps, weights: Array, safe: float = LOG_STEEPEST
) -> _Imitation:
    """The weighted log-likelihood of these paths, negated."""
    return _Imitation(parts, steps, steps.inputs(vector), safe, steps.spread(weights))


@dataclass(frozen=True)
class _Variance(_OnSteps):
    """A path's residual is ``(score under q / mean − 1) · √(q / the law that drew it)``."""

    log_payoffs: Array  # Payoffs and costs are divided by the estimated mean.
    log_costs: Array | None
    log_drawn: Array  # This is each path's log density ratio under the law that drew it.

    def __call__(self, vector: VectorApproximator) -> Level:
        steps, ratios = self.steps, self.log_ratios(vector)
        whole = steps.sums(ratios)
        halves = (whole - self.log_drawn) / 2
        roots, scores, earlier = np.exp(halves), np.exp(self.log_payoffs - whole + halves), 0.0
        # A cost is weighted only by the steps that came before it.
        if self.log_costs is not None:
            costs = np.exp(np.minimum(self.log_costs - steps.before(ratios) + steps.spread(halves), 30))
            scores, earlier = scores + steps.sums(costs), steps.before(costs) + costs
        errors, slopes = scores - roots, earlier - steps.spread((scores + roots) / 2)

        def derivatives() -> tuple[Array, Array]:
            jacobian = steps.by_path(self.scores(vector, slopes))
            return jacobian, errors.astype(np.float32) @ jacobian

        return Level(float(errors @ errors), derivatives, lambda: self.gradient(vector, slopes * steps.spread(errors)))


def variance(vector: VectorApproximator, parts: int, walked: Walked, log_drawn: Array) -> _Variance:
    """``Σ (score under q / mean − 1)² · q / (the law that drew the path)``, with every payment taken as positive."""
    steps = RecordedSteps.of(walked, np.arange(len(log_drawn)))
    log_mean = special.logsumexp(walked.log_sizes) - math.log(len(log_drawn))
    with np.errstate(divide="ignore"):
        log_payoffs = np.log(np.abs(walked.payoffs)) + walked.log_discounts - log_mean
        log_costs = np.log(np.abs(steps.costs)) - log_mean if steps.costs.any() else None
    return _Variance(parts, steps, steps.inputs(vector), LOG_STEEPEST, log_payoffs, log_costs, log_drawn)
