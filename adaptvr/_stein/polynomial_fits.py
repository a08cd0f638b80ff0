"""The polynomial controls that are worth trying, and the order to try them in."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from adaptvr._approximators.linear_basis import LinearBasis
from adaptvr._base.typing import Array
from adaptvr._stein.data import Candidate, Fit, SteinData
from adaptvr._stein.frame import Frame
from adaptvr._stein.hierarchy import Hierarchy
from adaptvr._stein.lasso import lasso
from adaptvr._stein.polynomials import (
    MOST_TERMS,
    OrthonormalPolynomials,
    PolynomialFields,
    PolynomialGradients,
    monomials,
)
from adaptvr._stein.tuning import (
    COEFFICIENT_DECAY,
    DEGREE_PROGRESS_RATIO,
    FEW_POLYNOMIAL_TERMS,
    MOST_LASSO_INTEGRANDS,
    MOST_LASSO_TERMS,
    MOST_SAFEGUARD_TERMS,
    MOST_TRIED_TERMS,
    POLYNOMIAL_DEGREES,
)

Polynomials = PolynomialGradients | PolynomialFields | OrthonormalPolynomials | Hierarchy
# A family takes the dimension, the degree and the most terms allowed. It gives None if there would be more.
Family = Callable[[int, int, float], Polynomials | None]


def polynomial_candidates(settings: LinearBasis, data: SteinData, normals: Array | None) -> list[Candidate]:
    """The candidates for these settings. `normals` are the points, if they are known to be standard normal."""
    dimension, shape = data.dimension, "total" if settings.interactions else "additive"
    if settings.degree is not None:
        features = _gradients(shape)(dimension, settings.degree, MOST_TERMS)
        if features is None:
            raise ValueError(
                f"`degree={settings.degree}` in {dimension} dimensions has more than {MOST_TERMS:,} terms. Lower it, "
                "pass `interactions=False`, or leave it to be chosen."
            )
        fit = _lasso if settings.penalty == "lasso" else ridge_fit
        return [partial(_one_fit, fit, features, f"polynomial of degree {settings.degree}")]
    if settings.penalty == "lasso":
        return [
            _Ladder(f"{name} lasso", _gradients(name), _lasso, POLYNOMIAL_DEGREES[:4])
            for name in dict.fromkeys((shape, "additive"))
        ]
    has_fields = dimension > 1 and settings.interactions
    candidates: list[Candidate] = [
        _Ladder(
            "polynomial", _gradients(shape), ridge_fit, POLYNOMIAL_DEGREES[:3] if has_fields else POLYNOMIAL_DEGREES
        )
    ]
    if has_fields:
        candidates.append(_Ladder("polynomial field", _fields, ridge_fit, POLYNOMIAL_DEGREES[1:]))
        candidates.append(_Ladder("additive polynomial", _gradients("additive"), ridge_fit, (2, 4, 6, 10, 14)))
    sparse = _gradients(shape)(dimension, 2, MOST_LASSO_TERMS) or _gradients("additive")(dimension, 2, MOST_LASSO_TERMS)
    if settings.penalty is None and sparse and 4 * sparse.size > len(data) and len(data.units) <= MOST_LASSO_INTEGRANDS:
        candidates.append(partial(_one_fit, _lasso, sparse, "lasso"))
    if normals is not None:
        candidates.append(_Ladder("Legendre polynomial", _legendre, partial(_projection, normals), POLYNOMIAL_DEGREES))
    return candidates


@dataclass(frozen=True)
class _Ladder:
    """A candidate that raises the degree until two in a row bring no gain.

    One failure is not enough, because an even or odd integrand gains only from every other degree. For the same reason,
    the next degree is hoped to gain as much as the better of the last two.
    """

    name: str
    family: Family
    fit: Callable[[SteinData, Polynomials, str], Fit]
    degrees: Sequence[int]
    best: Array | float = 1.0
    misses: int = 0
    gains: tuple[float, ...] = ()

    def __call__(self, data: SteinData) -> tuple[Fit | None, Sequence[Candidate]]:
        degree, most = self.degrees[0], min(max(len(data), 250), MOST_TRIED_TERMS)
        if degree == 2 and data.trial_work < math.inf:  # The default has a better way where rows are scarce.
            most = min(most, max(MOST_SAFEGUARD_TERMS, len(data) // 10))
        features = self.family(data.dimension, degree, MOST_TERMS if degree == 1 else most)
        name, hope = f"{self.name} of degree {degree}", None
        fit = next((own for own in data.known if own.name == name), None)
        if self.gains:
            hope = max(self.gains[-2:]) * data.gain(data.best, self.best)
        if features is None or not (fit or data.is_worth(data.work(features.size), hope)):
            return None, ()
        fit = fit or self.fit(data, features, name)
        misses = (
            0
            if (fit.variances < DEGREE_PROGRESS_RATIO * self.best).any()
            or (features.size < FEW_POLYNOMIAL_TERMS and degree < 4)
            else self.misses + 1
        )
        best = np.minimum(self.best, fit.variances)
        gains = (*self.gains, data.gain(self.best, best))
        higher = replace(self, degrees=self.degrees[1:], best=best, misses=misses, gains=gains)
        return fit, [higher] * bool(misses < 2 and len(higher.degrees) > 0)


def _one_fit(
    fit: Callable[[SteinData, Polynomials, str], Fit], features: Polynomials, name: str, data: SteinData
) -> tuple[Fit, Sequence[Candidate]]:
    return fit(data, features, name), ()


def _gradients(shape: str) -> Family:
    return partial(_gradients_of_shape, shape)


def _gradients_of_shape(shape: str, dimension: int, degree: int, most: float) -> PolynomialGradients | None:
    factors = monomials(dimension, degree, shape, most)
    return None if factors is None else PolynomialGradients(factors)


def _fields(dimension: int, degree: int, most: float) -> PolynomialFields | None:
    return PolynomialFields.below(dimension, degree, most)


def _legendre(dimension: int, degree: int, most: float) -> OrthonormalPolynomials | None:
    factors = monomials(dimension, degree, most=most)
    return None if factors is None else OrthonormalPolynomials(factors, 0)


def _scaling(data: SteinData, features: Polynomials) -> Array:
    """Factors that give each feature unit size and then shrink it by its degree, so that high degrees cost more."""
    rows = slice(None, None, math.ceil(len(data) / 1000))
    sizes = np.sqrt(np.average(np.square(features(data.points[rows], data.scores[rows])), 0, data.weights[rows]))
    return COEFFICIENT_DECAY ** features.degrees(data.dimension) / np.where(sizes > 0, sizes, np.inf)


def ridge_fit(data: SteinData, features: Polynomials, name: str) -> Fit:
    return data.ridge(name, data.exact_part(0), features, _scaling(data, features))


def _projection(normals: Array, data: SteinData, features: Polynomials, name: str) -> Fit:
    """Fit Legendre polynomials in the normal variables themselves, since they lose their mean of 0 in another frame."""
    return ridge_fit(
        replace(data, frame=Frame.identity(normals.shape[1]), points=normals, scores=-normals), features, name
    )


def _lasso(data: SteinData, features: Polynomials, name: str) -> Fit:
    return lasso(data, features, _scaling(data, features), name)
