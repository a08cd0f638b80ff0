"""Stein's operator, and what a control is made of.

For a density p with score ``s = ∇ log p``, and a vector field g for which ``p·g`` vanishes at the edges,

    A g = s · g + div g

has mean 0 under p, because p · A g is the divergence of p·g. That is Stein's identity, and it needs no normalising
constant. Each approximator supplies fields g, and its features are their images A g.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Self

import numpy as np

from adaptvr._base.typing import Array
from adaptvr._stein.frame import Frame

if TYPE_CHECKING:
    import torch

NUMBERS_AT_ONCE = 1_000_000


@dataclass(frozen=True, eq=False)
class Features(ABC):
    """Functions with mean 0. A subclass's attributes must be arrays or numbers, so that a checkpoint can hold them."""

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def __call__(self, points: Array, scores: Array) -> Array:
        """The features at each point, with shape (n, size)."""

    @property
    def cost(self) -> int:
        """About how many numbers are computed for one point."""
        return self.size

    def arrays(self) -> dict[str, Array]:
        return {field.name: np.asarray(getattr(self, field.name)) for field in fields(self)}

    @classmethod
    def restored(cls, arrays: dict[str, Array], module: torch.nn.Module | None) -> Self:
        return cls(*(arrays[field.name] for field in fields(cls)))


@dataclass(frozen=True)
class Term:
    """A linear combination of features, which are evaluated in the coordinates of `frame`."""

    frame: Frame
    features: Features
    coefficients: Array  # The shape is (size, integrands).
    first: int = 0  # The coefficients are for this integrand and those after it.

    def __call__(self, points: Array, scores: Array) -> Array:
        parts = batches(len(points), self.features.cost + points.shape[1])
        return np.vstack([self.features(*self.frame(points[rows], scores[rows])) @ self.coefficients for rows in parts])


def batches(count: int, width: int, numbers: int = NUMBERS_AT_ONCE) -> Iterator[slice]:
    """Slices of `count` rows, each holding about `numbers` numbers when a row has `width`."""
    step = max(numbers // max(width, 1), 1)
    return (slice(first, first + step) for first in range(0, max(count, 1), step))
