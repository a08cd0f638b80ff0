"""Controls for hierarchical models, from coordinates in which the hierarchy is undone.

A few hyperparameters φ set the location and spread of the other coordinates z. Quadratic controls need d² terms to
follow that, and follow it badly. Here layers ``u = (z R − m(φ)) / σ(φ)`` make u about standard normal whatever φ is.
In the coordinates (φ, u), the score of φ is nearly that of its marginal law, so polynomials in φ alone remove the
variance between values of φ, and a few terms for each u remove the rest. Stein's identity holds in any smooth
coordinates, so a poor fit costs variance and adds no bias.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from adaptvr._base.typing import Array
from adaptvr._stein.features import Features

SQUASH = 4.0  # The basis levels off beyond this many standard deviations, so that it is tame where it saw no draws.
GROUP_DEGREES = (0, 1, 1, 1, 1, 2, 2, 2)  # Each group of features has one.
MOST_PAIRS = 150  # Up to this many pairs of the coordinates u get a term each.


@dataclass(frozen=True, eq=False)
class HyperBasis:
    """Products of Hermite's polynomials in warped hyperparameters, the constant first.

    A hyperparameter is often the logarithm of a scale, with a long tail in which nothing depends on it. The warp
    ``(exp(bφ) − 1) / b`` draws that tail in. In a funnel, log σ is linear in φ instead, so φ is a term too.
    """

    hyper: Array  # These are the hyperparameters' columns.
    bends: Array
    centres: Array  # Those of the warped values, as are the spreads.
    spreads: Array
    powers: Array  # Each row has one term's degree in each hyperparameter, or −1 for that one unwarped.

    @property
    def orders(self) -> Array:
        """Each term's total degree. An unwarped term counts a half, which keeps it apart from the linear ones."""
        return np.where(self.powers < 0, 0.5, self.powers).sum(axis=1)

    def basis(self, points: Array) -> tuple[Array, Array]:
        """The terms (n, terms), and their derivatives (hyperparameters, n, terms)."""
        rises = np.exp(np.minimum(points[:, self.hyper] * self.bends, 100))
        warped = ((rises - 1) / self.bends - self.centres) / self.spreads
        stretches = np.sqrt(1 + np.square(warped / SQUASH))
        degrees, axes = np.arange(self.powers.max() + 1), np.arange(len(self.hyper))
        table = np.polynomial.hermite_e.hermevander(warped / stretches, degrees[-1])
        table /= np.sqrt(np.maximum(degrees, 1).cumprod())
        slopes = np.sqrt(degrees) * np.roll(table, 1, axis=-1) * (rises / self.spreads / stretches**3)[..., None]
        table = np.dstack([table, points[:, self.hyper] / self.spreads])
        slopes = np.dstack([slopes, np.broadcast_to(1 / self.spreads, warped.shape)])
        factors = [table[:, axis, self.powers[:, axis]] for axis in axes]
        derivatives = [
            np.prod([slopes[:, axis, self.powers[:, axis]], *factors[:axis], *factors[axis + 1 :]], axis=0)
            for axis in axes
        ]
        return np.prod(factors, axis=0), np.array(derivatives)


class Undone(NamedTuple):
    """Draws in the coordinates (φ, u)."""

    terms: Array
    derivatives: Array
    marginal_scores: Array  # These are the scores of φ.
    points: Array
    scores: Array
    widths: list[Array]  # Each layer's σ(φ).


@dataclass(frozen=True, eq=False)
class Hierarchy(HyperBasis, Features):
    """The layers, and the features that they lead to. The first layer keeps the model's axes, and so has no R."""

    rotations: Array  # The shape is (layers − 1, d, d), as is that of their inverses.
    inverses: Array
    means: Array  # These are coefficients (layers, terms, d) of m, and the next of log σ.
    log_widths: Array
    groups: int  # So many of the groups of features are used, which come in order of worth.

    @classmethod
    def on(cls, basis: HyperBasis, *layers: Array) -> Hierarchy:
        return cls(*(getattr(basis, field.name) for field in fields(HyperBasis)), *layers, 1)  # type: ignore[call-arg]

    @property
    def size(self) -> int:
        return len(self.degrees())

    @property
    def cost(self) -> int:
        return self.size + 4 * self.means.shape[0] * self.means.shape[2] + 4 * self.powers.size

    def degrees(self, _: int = 0) -> Array:
        """How far each feature is from the leading ones."""
        count, others = len(self.hyper), self.means.shape[2]
        sizes = [others, others, others + count, others, others * (count - 1), len(self._pairs[0]), others, 2 * others]
        marginal = np.tile(self.orders / 2, count)
        return np.append(marginal, np.repeat(GROUP_DEGREES[: self.groups], sizes[: self.groups]))

    def undone(self, points: Array, scores: Array) -> Undone:
        terms, derivatives = self.basis(points)
        marginal, widths = scores[:, self.hyper], []
        points, scores = np.delete(points, self.hyper, axis=1), np.delete(scores, self.hyper, axis=1)
        for layer, (means, log_widths) in enumerate(zip(self.means, self.log_widths, strict=True)):
            if layer:
                points, scores = points @ self.rotations[layer - 1], scores @ self.inverses[layer - 1].T
            offsets = points - terms @ means
            # This is the chain rule, and the 1 comes from the Jacobian.
            pulls = scores @ means.T + (offsets * scores + 1) @ log_widths.T
            marginal = marginal + np.einsum("ant,nt->na", derivatives, pulls)
            widths.append(np.exp(terms @ log_widths))
            points, scores = offsets / widths[-1], scores * widths[-1]
        return Undone(terms, derivatives, marginal, points, scores, widths)

    def __call__(self, points: Array, scores: Array) -> Array:
        new = self.undone(points, scores)
        marginal = new.terms * new.marginal_scores.T[:, :, None] + new.derivatives
        groups = (group for _, group in zip(range(self.groups), self._groups(new, scores), strict=False))
        return np.hstack([*marginal, *groups])

    def _groups(self, new: Undone, scores: Array) -> Iterator[Array]:
        """The features of fields that leave φ as it is."""
        # If z given φ is Gaussian, `steps` is exactly minus `offsets`, which is z less its mean.
        steps, offsets = self._on_own_axes(new.scores, new.widths), self._on_own_axes(new.points, new.widths)
        own, orders = np.delete(scores, self.hyper, axis=1), self.orders

        def times(chosen: Array) -> Array:
            return (new.terms[:, chosen, None] * steps[:, None]).reshape(len(steps), -1)

        is_first = orders == self.powers[:, 0]
        yield steps
        yield times(is_first & (orders == 1))
        yield scores
        yield offsets * own + 1
        yield times(~is_first & (orders == 1))
        i, j = self._pairs
        yield new.points[:, i] * new.scores[:, j] + new.points[:, j] * new.scores[:, i] + 2 * (i == j)
        yield offsets * (offsets * own + 2)
        yield times(is_first & ((orders == 2) | (orders == 3)))

    def _on_own_axes(self, vectors: Array, widths: list[Array]) -> Array:
        for inverse, width in zip(self.inverses[::-1], widths[:0:-1], strict=True):
            vectors = vectors * width @ inverse
        return vectors * widths[0]

    @property
    def _pairs(self) -> tuple[Array, ...]:
        others = self.means.shape[2]
        return np.triu_indices(others) if others * (others + 1) / 2 <= MOST_PAIRS else np.diag_indices(others)
