"""A summary of samples that has constant size and can be merged."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from adaptvr._base.typing import Array

TAIL_SIZE = 1024  # This many of the largest samples are kept, to judge the tail by.
ORDINARY_RANGE = 100.0  # Samples whose log lies within this of 0 need no unit, as their squares fit in a float.


@dataclass(frozen=True)
class Moments:
    """The moments and the largest values of some samples.

    Figures are in units of ``exp(log_unit)``, so that the squares of very small probabilities do not underflow.
    """

    n: int
    nonzero: int
    log_unit: float
    mean: float
    squared_deviations: float
    absolute_sum: float
    lowest: float
    highest: float
    tail: Array  # These are the largest absolute values, in falling order.

    @classmethod
    def of(cls, scores: Array, log_units: Array | None = None, bar: float = 0.0) -> Moments:
        """Summarise the samples ``scores · exp(log_units)``.

        If they will be merged into other moments, passing the `bar` of those saves sorting the sizes below it.
        """
        if log_units is None:
            with np.errstate(all="ignore"):
                moments = cls.in_unit(scores, 0.0, bar)
            if moments.nonzero == 0 or abs(math.log(moments.tail[0])) < ORDINARY_RANGE:
                return moments
        return replace(cls.in_unit(*in_one_unit(scores, log_units)), nonzero=int(np.count_nonzero(scores)))

    @classmethod
    def in_unit(cls, values: Array, log_unit: float, bar: float = 0.0) -> Moments:
        """Summarise values that are already in the unit ``exp(log_unit)``."""
        n, total, lowest, highest = len(values), float(values.sum()), float(values.min()), float(values.max())
        deviations = values - total / n
        squares = float(np.einsum("i,i", deviations, deviations))
        sizes, size = (values, total) if lowest >= 0 else (np.abs(values, out=deviations), float(deviations.sum()))
        nonzero = n if lowest > 0 else int(np.count_nonzero(values != 0))
        if bar:
            sizes = sizes[sizes > bar] if max(highest, -lowest) > bar else np.array([max(highest, -lowest)])
        return cls(n, nonzero, log_unit, total / n, squares, size, lowest, highest, _largest(sizes))

    @property
    def bar(self) -> float:
        """What a further sample must exceed in size to enter the tail."""
        return float(self.tail[-1]) if len(self.tail) == TAIL_SIZE and self.log_unit == 0 else 0.0

    @property
    def variance(self) -> float:
        return self.squared_deviations / (self.n - 1) if self.n > 1 else math.inf

    @property
    def largest_deviation(self) -> float:
        return max(self.highest - self.mean, self.mean - self.lowest)

    @property
    def effective_size(self) -> float:
        return self.absolute_sum**2 / (self.squared_deviations + self.n * self.mean**2)

    @property
    def tail_count(self) -> int:
        """How many of the largest samples a tail's shape is judged by."""
        return min(int(min(self.nonzero / 5, 3 * math.sqrt(self.nonzero))), len(self.tail) - 1)

    def merged(self, other: Moments) -> Moments:
        """Chan, Golub and LeVeque's update, which does not cancel when the mean is large."""
        log_unit = max((part.log_unit for part in (self, other) if part.nonzero), default=0.0)
        a, b = self._rescaled(log_unit), other._rescaled(log_unit)
        n, gap = a.n + b.n, b.mean - a.mean
        return Moments(
            n=n,
            nonzero=a.nonzero + b.nonzero,
            log_unit=log_unit,
            mean=a.mean + gap * b.n / n,
            squared_deviations=a.squared_deviations + b.squared_deviations + gap**2 * a.n * b.n / n,
            absolute_sum=a.absolute_sum + b.absolute_sum,
            lowest=min(a.lowest, b.lowest),
            highest=max(a.highest, b.highest),
            tail=_largest(np.concatenate([a.tail, b.tail])),
        )

    def _rescaled(self, log_unit: float) -> Moments:
        if log_unit == self.log_unit:
            return self
        factor = math.exp(self.log_unit - log_unit) if self.nonzero else 1.0
        linear = {name: getattr(self, name) * factor for name in ("mean", "absolute_sum", "lowest", "highest", "tail")}
        return replace(self, log_unit=log_unit, squared_deviations=self.squared_deviations * factor**2, **linear)


def in_one_unit(scores: Array, log_units: Array | None = None) -> tuple[Array, float]:
    """The numbers ``scores · exp(log_units)`` as multiples of one unit, and its log."""
    log_units = np.zeros(1) if log_units is None else log_units
    with np.errstate(divide="ignore"):
        log_sizes = np.log(np.abs(scores)) + log_units
    largest = float(log_sizes.max())
    if largest == -math.inf or (abs(largest) < ORDINARY_RANGE and not log_units.any()):
        return scores, 0.0
    log_unit = 0.0 if abs(largest) < ORDINARY_RANGE else largest
    return np.sign(scores) * np.exp(log_sizes - log_unit), log_unit


def _largest(sizes: Array) -> Array:
    # Sorting is vectorised, and does not slow down on ties as a partition does.
    return np.sort(sizes)[: -TAIL_SIZE - 1 : -1].copy()
