"""Quadratic controls with nearly as many terms as there are draws.

Least squares with p terms on n rows multiplies the variance by n / (n − p), so a fold that holds out a quarter of the
rows loses most of the gain. One factorisation gives the fits that leave out each of many short stretches instead.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from adaptvr._base.threads import in_halves
from adaptvr._base.typing import Array
from adaptvr._stein.features import Term
from adaptvr._stein.frame import Frame
from adaptvr._stein.polynomials import PolynomialGradients
from adaptvr._stein.scored_draws import ScoredDraws
from adaptvr._stein.tuning import WIDE_RIDGE


def left_out_fits(
    draws: ScoredDraws, frame: Frame, features: PolynomialGradients, stretches: list[Array]
) -> tuple[Term, Array, Array]:
    """The control from all the draws; its values on each stretch when that is left out; and each such fit's means."""
    roots = np.sqrt(draws.weights)[:, None]
    table = np.hstack([roots, features(*frame(draws.points, draws.scores)) * roots])
    centres = draws.weights @ draws.values
    targets = (draws.values - centres) * roots
    gram = np.add(*in_halves(lambda first, end: table[first:end].T @ table[first:end], len(table)))
    ridges = np.append(0, np.where(features.degrees(frame.dimension) > 1, WIDE_RIDGE, 1e-10))
    gram[np.diag_indices(len(gram))] *= 1 + ridges
    # The inverse of the Cholesky factor makes the columns orthonormal, but for the ridge.
    inverse = linalg.lapack.dtrtri(linalg.cholesky(gram, overwrite_a=True, check_finite=False))[0]
    table = np.vstack(in_halves(lambda first, end: table[first:end] @ inverse, len(table)))
    projections = table.T @ targets
    residuals, coefficients = targets - table @ projections, inverse @ projections
    controls, levels = np.empty(targets.shape), []
    for rows in stretches:
        own = table[rows]
        errors = np.linalg.solve(np.eye(len(rows)) - own @ own.T, residuals[rows])
        levels.append(centres + coefficients[0] - own @ inverse[0] @ errors)
        controls[rows] = draws.values[rows] - levels[-1] - errors / roots[rows]
    if not np.isfinite(controls).all():
        raise np.linalg.LinAlgError("The quadratics overflow.")
    return Term(frame, features, coefficients[1:]), controls, np.array(levels)
