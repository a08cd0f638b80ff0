"""Ridge regression at many ridges from one eigendecomposition, with leave-one-block-out errors in closed form.

In the basis of the Gram matrix's eigenvectors, a ridge only turns each eigenvalue s into ``s + ridge``. So every
further ridge is cheap.
"""

from __future__ import annotations

import numpy as np

from adaptvr._base.typing import Array

RIDGES = np.geomspace(1e-14, 3, 18)  # These are tried, relative to the largest eigenvalue.
ROUNDING = 1e-15  # Eigenvalues below this share of the largest are taken to be rounding errors.
LEAST_SLACK = 1e-10  # If one minus a leverage is smaller, the formula for left-out errors gives only rounding errors.


class RidgePath:
    """Fits at many ridges, from the Gram matrix of weighted rows ``[free columns, penalised columns, targets]``.

    The Gram matrix's rows for the targets may be left out.
    """

    def __init__(self, gram: Array, free: int, targets: int, ridge: float | None = None) -> None:
        size = gram.shape[1] - targets
        units = np.sqrt(np.maximum(gram.diagonal()[:free], 1e-300))
        sizes, directions = np.linalg.eigh(gram[:free, :free] / np.outer(units, units))
        kept = sizes > 1e-12 * sizes[-1]
        orthonormal = directions[:, kept] / np.sqrt(sizes[kept]) / units[:, None]
        overlaps = orthonormal.T @ gram[:free, free:size]
        sizes, directions = np.linalg.eigh(gram[free:size, free:size] - overlaps.T @ overlaps)
        # Taking out the free columns leaves the rounding errors of the whole, however little else is left.
        largest = max(sizes.max(initial=0), gram.diagonal()[free:size].max(initial=0), 1e-300)
        kept = sizes > ROUNDING * largest
        sizes, directions = sizes[kept], directions[:, kept]
        self._basis = np.block(
            [
                [orthonormal, -orthonormal @ (overlaps @ directions)],
                [np.zeros((size - free, orthonormal.shape[1])), directions],
            ]
        )
        self.ridges = largest * RIDGES[: len(RIDGES) if len(sizes) else 1] if ridge is None else np.array([ridge])
        self._gains = np.hstack([np.ones((len(self.ridges), orthonormal.shape[1])), 1 / (sizes + self.ridges[:, None])])
        self._projections = self._basis.T @ gram[:size, size:]

    @property
    def explained(self) -> Array:
        """Each target's sum of squares that the fit at the smallest ridge accounts for."""
        return self._gains[0] @ np.square(self._projections)

    def coefficients(self, choices: Array) -> Array:
        """The coefficients for each target, at the ridge whose index `choices` gives for it."""
        return self._basis @ (self._gains[choices].T * self._projections)

    def rotated(self, columns: Array) -> Array:
        """Weighted rows without their targets, in the basis that `left_out` takes."""
        return columns @ self._basis

    def left_out(self, rotated: Array, targets: Array, length: int, ridge: int) -> Array:
        """The errors at one ridge, when each block of `length` rows is left out.

        They are ``(I − H)⁻¹`` times the errors when the block is in, where H is its part of the hat matrix.
        """
        gains = self._gains[ridge]
        errors = targets - rotated @ (gains[:, None] * self._projections)
        scaled = (rotated * np.sqrt(gains)).reshape(len(rotated) // length, length, -1)
        slacks = (1 + ROUNDING * length) * np.eye(length) - scaled @ scaled.transpose(0, 2, 1)
        if not slacks.diagonal(axis1=1, axis2=2).min() > LEAST_SLACK:
            return np.full(errors.shape, np.inf)
        if length == 1:
            return errors / slacks[:, 0]
        return (np.linalg.inv(slacks) @ errors.reshape(len(slacks), length, -1)).reshape(errors.shape)

    def singly_left_out(self, rotated: Array, targets: Array, chosen: Array) -> Array:
        """The errors (ridges, rows, chosen) at every ridge when each row is left out alone, which is much quicker."""
        fitted = np.tensordot(rotated, self._gains[:, :, None] * self._projections[:, chosen], (1, 1)).swapaxes(0, 1)
        slacks = 1 - self._gains @ np.square(rotated).T
        errors = (targets[:, chosen] - fitted) / np.maximum(slacks, LEAST_SLACK)[:, :, None]
        errors[~(slacks.min(axis=1) > LEAST_SLACK)] = np.inf
        return errors

    def influences(self, rotated: Array, combination: Array) -> Array:
        """For each ridge and row, the derivative in its target of this combination of the first coefficients."""
        return self._gains * (combination @ self._basis[: len(combination)]) @ rotated.T
