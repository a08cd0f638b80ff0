"""Self-normalised importance sampling, Σ wᵢ Yᵢ / Σ wᵢ, in which any constant factor of the weights cancels.

The error of this ratio comes from the delta method, with allowances for what a sample with uneven weights may miss.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from adaptvr._base.advice import MORE_SAMPLES
from adaptvr._base.arguments import function_argument, numeric_array
from adaptvr._base.budget import Budget, BudgetExhausted
from adaptvr._base.calls import entry_point
from adaptvr._base.checks import read_only
from adaptvr._base.estimate import Estimate, _Figures
from adaptvr._base.typing import Array, Seed, StateFunction
from adaptvr._sampling.array_mean import array_request, checked_log_weights, sample_column, with_count_check
from adaptvr._sampling.designs import batch_for
from adaptvr._sampling.error_bar import EXTRA_EXTREMES, ROUNDING, UNSEEN, tail_warnings
from adaptvr._sampling.moments import Moments
from adaptvr._sampling.request import Request
from adaptvr._sampling.run import BUDGET_ENDED, run
from adaptvr._static.integrands import draw_independently
from adaptvr._static.problems import Static
from adaptvr._static.proposals import Proposal, as_proposal
from adaptvr._static.tuning import FEWEST_EFFECTIVE_SAMPLES, FEWEST_NONZERO_SAMPLES

REMEDY = f"{MORE_SAMPLES} It helps to draw them from a law that is closer to the target and has heavier tails."


@entry_point
def self_normalised(
    problem: Static | ArrayLike,
    weights: ArrayLike | None = None,
    *,
    log_weights: ArrayLike | None = None,
    log_density: StateFunction | None = None,
    proposal: Any = None,
    n: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_seconds: float | None = None,
    rng: Seed = None,
    n_jobs: int | None = None,
) -> Estimate:
    """``Σ wᵢ Yᵢ / Σ wᵢ``, for weights that are known only up to a constant factor.

    Its bias is of order 1/n, and its standard error is about ``√Σ wᵢ² (Yᵢ − mean)² / Σ wᵢ``. Uneven weights make the
    result unreliable.

    Parameters
    ----------
    problem : array_like, Expectation or RareEvent
        Independent samples of Y, shape ``(n,)``; or a problem to draw them from.
    weights, log_weights : array_like, optional
        With arrays, one of these.
    log_density : callable, optional
        With a problem, from inputs ``(n, d)`` to the target's log density up to a constant. It takes the place of the
        law of the problem's inputs, which must cover it.
    proposal : optional
        With a problem, as for `importance_sampling`. By default the draws come from its inputs.
    n, rtol, atol, max_seconds, rng, n_jobs
        With a problem, as for `monte_carlo`.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> from scipy import stats
    >>> square = av.Expectation(lambda x: x[:, 0] ** 2, [stats.t(3)])
    >>> round(av.self_normalised(square, log_density=lambda x: -x[:, 0] ** 4, atol=0.002, rng=0).mean, 2)
    0.34
    """
    if not isinstance(problem, Static):
        stop = {"n": n, "rtol": rtol, "atol": atol, "max_seconds": max_seconds, "n_jobs": n_jobs}
        request = array_request(rng, log_density=log_density, proposal=proposal, **stop)
        values = sample_column("problem", problem)
        return request.finish(_Weighted.of(values, checked_log_weights(len(values), weights, log_weights)).estimate())
    if weights is not None or log_weights is not None or (log_density is None and proposal is None):
        raise ValueError("With a problem, give `log_density`, `proposal` or both, in place of weights.")
    if log_density is not None:
        function_argument("log_density", log_density, "inputs (n, d) to numbers (n,)")
    request = Request.of(n, rtol, atol, max_seconds, rng, n_jobs)
    source = _Source(problem, log_density, None if proposal is None else as_proposal(problem, proposal))
    return request.finish(run(source, request.goal, request.rng, request.budget))


@dataclass(frozen=True)
class _Weighted:
    """A summary of weighted samples, which can be merged across chunks.

    With the weights w scaled to sum to 1 and e = Y − `mean`, `sums` holds Σ w², Σ w² e, Σ w² e² and Σ w e², and
    `extreme` is the largest |w e|. `terms` has the moments of w · Y before that scaling.
    """

    weights: Moments
    terms: Moments
    mean: float
    sums: Array
    extreme: float
    evaluations: int = 0
    ran_out: bool = False

    is_spoilt = False

    @classmethod
    def of(cls, values: Array, log_weights: Array) -> _Weighted:
        counts = log_weights > -np.inf
        logs = np.where(counts, log_weights, 0)
        moments = Moments.of(counts.astype(float), logs), Moments.of(values * counts, logs)
        if not counts.any():
            return cls(*moments, 0.0, np.zeros(4), 0.0)
        shares = np.exp(log_weights - log_weights.max())
        shares, centre = shares / shares.sum(), values[np.argmax(shares)]
        mean = float(centre + shares @ (values - centre))
        influences = shares * (values - mean)
        sums = np.array([shares @ shares, shares @ influences, influences @ influences, influences @ (values - mean)])
        return cls(*moments, mean, sums, float(np.abs(influences).max()))

    @property
    def n(self) -> int:
        return self.weights.n

    def merged(self, other: _Weighted) -> _Weighted:
        weights, parts = self.weights.merged(other.weights), (self, other)
        shares = [own.weights._rescaled(weights.log_unit).absolute_sum / (weights.absolute_sum or 1) for own in parts]
        mean, sums = self.mean + shares[1] * (other.mean - self.mean), np.zeros(4)
        for own, share in zip(parts, shares, strict=True):
            (zeroth, first, second, spread), gap = own.sums, own.mean - mean
            sums[:3] += share**2 * np.array([zeroth, first + gap * zeroth, second + gap * (2 * first + gap * zeroth)])
            sums[3] += share * (spread + gap**2)
        extreme = max(share * own.extreme for own, share in zip(parts, shares, strict=True))
        return _Weighted(
            weights, self.terms.merged(other.terms), mean, sums, extreme, self.evaluations + other.evaluations
        )

    def estimate(self) -> Estimate:
        if self.weights.nonzero == 0:
            zero = "The weights are all zero, so no sample fell where the target has density. " + REMEDY
            return Estimate(
                _Figures(0.0, math.inf, math.inf), n=self.n, warnings=(BUDGET_ENDED if self.ran_out else zero,)
            )
        effective = 1 / self.sums[0]
        variance = self.sums[2] / max(1 - self.sums[0], 1e-300)
        allowance = math.hypot(ROUNDING * self.mean, UNSEEN * math.sqrt(self.sums[3]) / effective)
        error = math.sqrt(variance + EXTRA_EXTREMES * self.extreme**2 + allowance**2)
        figures = _Figures(self.mean, error, self.n * variance, freedom=max(effective - 1, 1))
        method = f"self-normalised importance sampling, with {effective:,.0f} effective samples"
        estimate = with_count_check(Estimate(figures, n=self.n, method=method))
        if estimate.reliable and (effective < FEWEST_EFFECTIVE_SAMPLES or self.terms.nonzero < FEWEST_NONZERO_SAMPLES):
            count = min(effective, self.terms.nonzero)
            return estimate._with_warnings(f"About {count:.0f} samples carry the result, which is too few. {REMEDY}")
        return estimate._with_warnings(*(tail_warnings(self.weights, REMEDY) or tail_warnings(self.terms, REMEDY)))


@dataclass(frozen=True)
class _Source:
    problem: Static
    log_density: StateFunction | None
    proposal: Proposal | None

    releases_gil, fixed_cost, first_chunk, least_samples = False, 1, 256, 2048

    def chunk_size(self, so_far: _Weighted) -> int:
        return min(batch_for(self.problem._dimension), 4 * so_far.n)

    def draw(self, count: int, rng: np.random.Generator, budget: Budget) -> _Weighted:
        points, log_weights = draw_independently(self.problem, self.proposal, count, rng)
        if self.log_density is not None and (rows := log_weights > -np.inf).any():
            log_weights[rows] += self._target(points[rows]) - self.problem._inputs._log_density(points[rows])
        values, rows = np.zeros(count), log_weights > -np.inf
        try:
            values[rows] = self.problem._integrand(self.problem._evaluate_at(points[rows], budget))
        except BudgetExhausted:
            return replace(_Weighted.of(values, np.full(count, -np.inf)), evaluations=budget.spent, ran_out=True)
        return replace(_Weighted.of(values, log_weights), evaluations=budget.spent)

    def _target(self, points: Array) -> Array:
        assert self.log_density is not None
        logs = numeric_array("log_density(x)", self.log_density(read_only(points))).astype(float)
        if logs.shape not in ((len(points),), (len(points), 1)):
            raise ValueError(
                f"`log_density` must return shape ({len(points)},) for a batch {points.shape}, not {logs.shape}."
            )
        if not (logs < np.inf).all():
            row = int(np.argmin(logs < np.inf))
            raise ValueError(
                f"`log_density` gave {logs.ravel()[row]} at {points[row].tolist()}. Return a number or -inf."
            )
        return logs.ravel()

    def estimate(self, tally: _Weighted) -> Estimate:
        return tally.estimate()

    def checked_estimate(self, tally: _Weighted, rng: np.random.Generator, budget: Budget) -> Estimate:
        return tally.estimate()
