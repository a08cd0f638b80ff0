"""Control functionals: kernel ridge regression with a Stein kernel.

The control is Σ aⱼ k₀(x, yⱼ) plus a low-degree polynomial control with no penalty. The centres yⱼ are a subset of the
draws, as in the Nyström method, which bounds the cost.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from adaptvr._approximators.kernel_ridge import KernelRidge
from adaptvr._approximators.kernels import KERNELS
from adaptvr._stein.data import Candidate, Fit, SteinData
from adaptvr._stein.kernel import SteinKernel, typical_distance
from adaptvr._stein.polynomials import PolynomialGradients
from adaptvr._stein.tuning import (
    BANDWIDTH_FACTORS,
    DEFAULT_KERNEL_CENTRES,
    HOPELESS_KERNEL_RATIO,
    KERNEL_RATE,
    KERNEL_SCREENING_ROWS,
)


def kernel_candidates(settings: KernelRidge) -> list[Candidate]:
    return [partial(_screened_kernel, settings)]


def _screened_kernel(settings: KernelRidge, data: SteinData) -> tuple[Fit | None, Sequence[Candidate]]:
    """Choose the bandwidth and then the kernel on a few of the rows, and fit those on all of them."""
    small, exact = data.thinned(KERNEL_SCREENING_ROWS), data.exact_part(settings.degree)
    if not data.is_worth((len(BANDWIDTH_FACTORS) + 2) * small.work(len(small))):
        return None, ()
    few = small.exact_part(None) if exact.size > len(small) / 3 else exact
    distance = typical_distance(data.points)
    kernels = [settings.kernel] if settings.kernel else ["imq", "gaussian", "matern"]
    widths = [settings.bandwidth] if settings.bandwidth else [distance * factor for factor in BANDWIDTH_FACTORS]
    tried: dict[tuple[str, float], Fit] = {}

    def loss(choice: tuple[str, float]) -> float:
        if choice not in tried:
            tried[choice] = _kernel(small, few, *choice, settings)
        return float(np.log(tried[choice].variances + 1e-30).sum())

    _, width = min(((kernels[0], width) for width in widths), key=loss)
    best = min(((kernel, width) for kernel in kernels), key=loss)
    if small is data:
        others = [fit for choice, fit in tried.items() if choice != best]
        return tried[best], [partial(_fitted_already, fit) for fit in others]
    # All the rows may bring the variance far below that on a few, and the more so the fewer the coordinates.
    hope = (len(data) / len(small)) ** (KERNEL_RATE / data.dimension) * data.gain(data.best, tried[best].variances)
    is_hopeless = data.dimension > 2 and (tried[best].variances > HOPELESS_KERNEL_RATIO * data.best).all()
    if is_hopeless or not data.is_worth(data.work(min(len(data), DEFAULT_KERNEL_CENTRES) + exact.size), hope):
        return None, ()
    fit = _kernel(data, exact, *best, settings)
    # More draws can resolve finer detail.
    finer = [partial(_one_kernel, exact, best[0], width / 2, settings)]
    is_dense = len(data) > 4**data.dimension * 20 and (fit.variances < 10 * data.best).any()
    return fit, finer if is_dense and not settings.bandwidth else ()


def _fitted_already(fit: Fit, _: SteinData) -> tuple[Fit, Sequence[Candidate]]:
    return fit, ()


def _one_kernel(
    exact: PolynomialGradients, kernel: str, bandwidth: float, settings: KernelRidge, data: SteinData
) -> tuple[Fit, Sequence[Candidate]]:
    return _kernel(data, exact, kernel, bandwidth, settings), ()


def _kernel(data: SteinData, exact: PolynomialGradients, kernel: str, bandwidth: float, settings: KernelRidge) -> Fit:
    """Fit one kernel. If only some rows are checked, the outermost draws are sure to be offered as centres."""
    most = settings.centres or DEFAULT_KERNEL_CENTRES
    outer = data.checked[: most // 2] if len(data.checked) < len(data) - data.block else np.empty(0, dtype=int)
    rows = np.union1d(outer, data.rng.permutation(len(data))[: most + most // 4 - len(outer)])
    whole = SteinKernel(list(KERNELS).index(kernel), bandwidth, data.points[rows], data.scores[rows])
    return data.ridge(f"{kernel} kernel", exact, *whole.whitened(most), settings.ridge)
