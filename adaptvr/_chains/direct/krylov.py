"""The solution of ``v′ = Qv + b`` for a large stiff chain, from one factorisation and a few dozen solves.

It is Arnoldi's method on ``(I − γQ)⁻¹`` (van den Eshof and Hochbruck, 2006). That is accurate only beside the largest
entry, so each state is measured in units of its own rough value.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg

from adaptvr._base.budget import Budget
from adaptvr._base.typing import Array

PIECES = 16  # γ is the horizon over this.
FEWEST_VECTORS, MOST_VECTORS, STRIDE = 32, 96, 4
KRYLOV_ERROR = 1e-6


def propagated(step: Callable[[Array, float], Array], finals: Array, knots: Array, budget: Budget) -> Array | None:
    """v at these shares of the horizon, or None if it does not settle. ``step(x, s)`` is ``(I − γQ)⁻¹ (x + γsb)``."""
    rough, units = finals, finals
    for _ in range(PIECES):
        units = np.maximum(units, rough := step(rough, 1.0))
    if not rough[0] > 1e-250:
        return None if rough[0] else np.zeros((len(knots), len(finals)))
    units = np.maximum(units, 1e-280)
    # A last entry that stays the same carries b. It weighs as much as all the others, which are of order 1.
    weight, basis = np.sqrt(len(units)), np.zeros((MOST_VECTORS + 1, len(units) + 1))
    basis[0] = np.append(finals / units, weight)
    basis[0] /= (size := np.linalg.norm(basis[0]))
    projected, changes, before = np.zeros((MOST_VECTORS + 1, MOST_VECTORS)), [], np.zeros(0)
    for count in range(1, MOST_VECTORS + 1):
        budget.charge()
        last = basis[count - 1]
        new = np.append(step(last[:-1] * units, last[-1] / weight) / units, last[-1])
        for _ in range(2):  # A second pass removes what rounding left.
            projected[:count, count - 1] += (overlaps := basis[:count] @ new)
            new -= overlaps @ basis[:count]
        projected[count, count - 1] = length = np.linalg.norm(new)
        if not length > 0:
            return None
        basis[count] = new / length
        if count % STRIDE or count < FEWEST_VECTORS - 3 * STRIDE:
            continue
        # Half the horizon is watched too, as an oscillation that was missed would not pass at both times.
        now = size * _mixtures(projected[:count, :count], np.array([0.5, 1.0]))
        gaps = now - np.pad(before, ((0, 0), (0, STRIDE))) if len(before) else now
        before, first = now, now[1] @ basis[:count, 0]
        changes.append(max(np.abs(gaps @ basis[:count, 0]).max() / abs(first), np.linalg.norm(gaps) / weight))
        if count >= FEWEST_VECTORS and first > 0 and all(own < KRYLOV_ERROR / 30 for own in changes[-3:]):
            values = size * _mixtures(projected[:count, :count], knots) @ basis[:count, :-1]
            # Far below its rough value an entry is only noise, and it must stay positive to shape a sampler.
            return np.fmax(values, KRYLOV_ERROR**2) * units * (units > 1e-280)
    return None


def _mixtures(projected: Array, shares: Array) -> Array:
    """The weights of the basis at each share of the horizon. They are NaN if the projection is unstable."""
    with np.errstate(all="ignore"):
        try:
            rates = PIECES * (np.eye(len(projected)) - np.linalg.inv(projected))
            mixtures = np.array([linalg.expm(own * rates)[:, 0] for own in shares])
        except np.linalg.LinAlgError:
            return np.full((len(shares), len(projected)), np.nan)
    return np.where(np.abs(mixtures) < 1e100, mixtures, np.nan)
