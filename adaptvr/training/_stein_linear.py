"""The polynomial and kernel controls that are worth trying, and the order to try them in."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import lasso_path

from adaptvr._typing import Array
from adaptvr.approximators._kernel_ridge import KernelRidge
from adaptvr.approximators._kernels import KERNELS
from adaptvr.approximators._linear_basis import LinearBasis
from adaptvr.approximators._stein_features import Term
from adaptvr.approximators._stein_frame import Frame
from adaptvr.approximators._stein_kernel import SteinKernel, typical_distance
from adaptvr.approximators._stein_polynomials import (
    MOST_TERMS,
    OrthonormalPolynomials,
    PolynomialFields,
    PolynomialGradients,
    monomials,
)
from adaptvr.training._stein_study import Candidate, Fit, Study

Polynomials = PolynomialGradients | PolynomialFields | OrthonormalPolynomials
Family = Callable[[int, int, float], Polynomials | None]  # from the dimension, the degree and the most terms

DEGREES = (1, 2, 3, 4, 5, 6, 8, 10, 13, 17, 22, 30)
MOST_TRIED_TERMS = 1800
DECAY = 0.5  # of the prior size of a coefficient, with each degree
GAIN = 0.9  # of the variance, for a higher degree to count as better
LASSO_FOLDS, LASSO_ROWS, MOST_LASSO_TERMS = 4, 3000, 700
BANDWIDTHS = (0.25, 0.5, 1.0, 2.0, 4.0)  # times the typical distance between draws
SCREENED_ROWS, DEFAULT_CENTRES = 250, 700
FAR_BEHIND = 50  # times the least variance so far, which more draws would not make up


def polynomial_candidates(settings: LinearBasis, study: Study, normals: Array | None) -> list[Candidate]:
    """`normals` are the points, if they are known to be standard normal."""
    dimension, shape = study.dimension, "total" if settings.interactions else "additive"
    if settings.degree is not None:
        features = _gradients(shape)(dimension, settings.degree, MOST_TERMS)
        if features is None:
            raise ValueError(
                f"`degree={settings.degree}` in {dimension} dimensions has more than {MOST_TERMS:,} terms. Lower it, "
                "pass `interactions=False`, or leave it to be chosen."
            )
        fit = _lasso if settings.penalty == "lasso" else _ridge
        return [lambda study: (fit(study, features, f"polynomial of degree {settings.degree}"), ())]
    candidates: list[Candidate] = []
    if settings.penalty == "lasso":
        return [
            _Ladder("lasso", _gradients(shape), _lasso, DEGREES),
            _Ladder("lasso", _gradients("additive"), _lasso, (2, 4)),
        ]
    candidates.append(
        _Ladder(
            "polynomial", _gradients(shape), _ridge, DEGREES if dimension == 1 or shape == "additive" else DEGREES[:3]
        )
    )
    if dimension > 1 and settings.interactions:
        candidates.append(_Ladder("polynomial field", PolynomialFields.below, _ridge, DEGREES[1:]))
        candidates.append(_Ladder("additive polynomial", _gradients("additive"), _ridge, (2, 4, 6, 10)))
    if settings.penalty is None and dimension > 3:
        for name in dict.fromkeys((shape, "additive")):
            sparse = _gradients(name)(dimension, 2, MOST_LASSO_TERMS)
            if sparse is not None and 4 * sparse.size > len(study):
                candidates.append(partial(lambda chosen, study: (_lasso(study, chosen, "lasso"), ()), sparse))
                break
    if normals is not None:
        candidates.append(_Ladder("Legendre polynomial", _legendre, partial(_projection, normals), DEGREES))
    return candidates


def kernel_candidates(settings: KernelRidge) -> list[Candidate]:
    return [partial(_screened_kernel, settings)]


def no_control(study: Study) -> Fit:
    nothing = study.exact_part(0)
    return study.ridge("no control", nothing, nothing, np.ones(0))


@dataclass(frozen=True)
class _Ladder:
    """Raises the degree until two in a row bring no gain. One may not, as an integrand can be even or odd."""

    name: str
    family: Family
    fit: Callable[[Study, Polynomials, str], Fit]
    degrees: Sequence[int]
    best: Array | float = 1.0
    misses: int = 0

    def __call__(self, study: Study) -> tuple[Fit, Sequence[Candidate]]:
        degree, most = self.degrees[0], min(max(len(study), 250), MOST_TRIED_TERMS)
        features = self.family(study.dimension, degree, MOST_TERMS if degree == 1 else most)
        if features is None:
            return no_control(study), ()
        fit = self.fit(study, features, f"{self.name} of degree {degree}")
        misses = 0 if (fit.variances < GAIN * self.best).any() else self.misses + 1
        higher = replace(self, degrees=self.degrees[1:], best=np.minimum(self.best, fit.variances), misses=misses)
        return fit, [higher] * (misses < 2 and len(higher.degrees) > 0)


def _gradients(shape: str) -> Family:
    def family(dimension: int, degree: int, most: float) -> PolynomialGradients | None:
        factors = monomials(dimension, degree, shape, most)
        return None if factors is None else PolynomialGradients(factors)

    return family


def _legendre(dimension: int, degree: int, most: float) -> OrthonormalPolynomials | None:
    factors = monomials(dimension, degree, most=most)
    return None if factors is None else OrthonormalPolynomials(factors, 0)


def _scaling(study: Study, features: Polynomials) -> Array:
    small = study.thinned(2000)
    sizes = np.sqrt(small.weights @ np.square(features(small.points, small.scores)))
    return DECAY ** features.degrees(study.dimension) / np.where(sizes > 0, sizes, np.inf)


def _ridge(study: Study, features: Polynomials, name: str) -> Fit:
    return study.ridge(name, study.exact_part(0), features, _scaling(study, features))


def _projection(normals: Array, study: Study, features: Polynomials, name: str) -> Fit:
    """These have mean 0 only in the normal variables themselves, and not in a fitted frame."""
    return _ridge(
        replace(study, frame=Frame.identity(normals.shape[1]), points=normals, scores=-normals), features, name
    )


def quiet_lasso() -> warnings.catch_warnings[None]:
    """Its errors are measured, whether it has converged or not."""
    return warnings.catch_warnings(action="ignore", category=ConvergenceWarning)


def _lasso(study: Study, features: Polynomials, name: str) -> Fit:
    """With a penalty for each integrand, chosen over stretches of the rows."""
    rows = np.union1d(study.checked, np.arange(0, len(study), math.ceil(len(study) / LASSO_ROWS)))
    scaling, roots = _scaling(study, features), np.sqrt(study.weights[rows, None] / study.weights[rows].sum())
    table = np.hstack([features(study.points[rows], study.scores[rows]) * scaling, study.values[rows]])
    intercepts, size = study.free_columns(rows, study.exact_part(0)), features.size

    def centred(used: Array) -> Array:
        return roots * (table - intercepts @ np.linalg.lstsq((roots * intercepts)[used], (roots * table)[used])[0])

    def path(part: Array, column: int, penalties: Array) -> Array:
        study.budget.charge()
        with quiet_lasso():
            return lasso_path(part[:, :size], part[:, size + column], alphas=penalties / len(part), max_iter=100)[1]

    whole, folds = centred(rows >= 0), rows * LASSO_FOLDS // len(study)
    coefficients, errors = np.zeros((size, study.values.shape[1])), np.zeros((len(rows), study.values.shape[1]))
    parts = [centred(folds != fold) for fold in range(LASSO_FOLDS)]
    for column in np.flatnonzero(study.units) if size else ():
        penalties = np.abs(whole[:, size + column] @ whole[:, :size]).max() * np.geomspace(1, 1e-4, 13)
        trials = np.empty((len(rows), len(penalties)))
        for fold, part in enumerate(parts):
            held = part[folds == fold]
            trials[folds == fold] = held[:, [size + column]] - held[:, :size] @ path(
                part[folds != fold], column, penalties
            )
        best = np.square(trials).sum(axis=0).argmin()
        coefficients[:, column], errors[:, column] = path(whole, column, penalties[: best + 1])[:, -1], trials[:, best]
    errors = errors[np.searchsorted(rows, study.checked)] * math.sqrt(study.weights[rows].sum()) * study.boosts[:, None]
    levels = np.square(roots[:, 0]) @ (table[:, size:] - table[:, :size] @ coefficients)
    return Fit(name, [Term(study.frame, features, coefficients * scaling[:, None])], errors, levels)


def _screened_kernel(settings: KernelRidge, study: Study) -> tuple[Fit, Sequence[Candidate]]:
    """Choose the bandwidth and then the kernel on a few of the rows, and fit those on all of them."""
    small, exact = study.thinned(SCREENED_ROWS), study.exact_part(settings.degree)
    few = small.exact_part(None) if exact.size > len(small) / 3 else exact
    distance = typical_distance(study.points)
    kernels = [settings.kernel] if settings.kernel else ["imq", "gaussian", "matern"]
    widths = [settings.bandwidth] if settings.bandwidth else [distance * factor for factor in BANDWIDTHS]
    tried: dict[tuple[str, float], Fit] = {}

    def loss(choice: tuple[str, float]) -> float:
        if choice not in tried:
            tried[choice] = _kernel(small, few, *choice, settings)
        return float(np.log(tried[choice].variances + 1e-30).sum())

    _, width = min(((kernels[0], width) for width in widths), key=loss)
    best = min(((kernel, width) for kernel in kernels), key=loss)
    if small is study:
        others = [fit for choice, fit in tried.items() if choice != best]
        return tried[best], [partial(lambda fit, _: (fit, ()), fit) for fit in others]
    if study.dimension > 2 and (tried[best].variances > FAR_BEHIND * study.best).all():
        return no_control(study), ()
    fit = _kernel(study, exact, *best, settings)
    # More draws can resolve finer detail.
    finer = [lambda study: (_kernel(study, exact, best[0], width / 2, settings), ())]
    is_dense = len(study) > 4**study.dimension * 20 and (fit.variances < 10 * study.best).any()
    return fit, finer if is_dense and not settings.bandwidth else ()


def _kernel(study: Study, exact: PolynomialGradients, kernel: str, bandwidth: float, settings: KernelRidge) -> Fit:
    most = settings.centres or DEFAULT_CENTRES
    outer = study.checked[: most // 2] if len(study.checked) < len(study) - study.block else np.empty(0, dtype=int)
    rows = np.union1d(outer, study.rng.permutation(len(study))[: most + most // 4 - len(outer)])
    whole = SteinKernel(list(KERNELS).index(kernel), bandwidth, study.points[rows], study.scores[rows])
    return study.ridge(f"{kernel} kernel", exact, *whole.whitened(most), settings.ridge)
