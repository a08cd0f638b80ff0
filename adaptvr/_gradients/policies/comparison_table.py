"""What `compare_policy_gradients` returns, and the intervals in it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from adaptvr._base.arguments import optional_module
from adaptvr._base.text_table import TextTable
from adaptvr._base.typing import Array


class Measured(NamedTuple):
    """A mean over seeds, and the half-width of its 95% interval."""

    mean: float
    half_width: float

    @classmethod
    def of(cls, values: Array) -> Measured:
        return cls.with_error(values.mean(), values.std(ddof=1) / math.sqrt(len(values)), len(values))

    @classmethod
    def with_error(cls, mean: float, error: float, seeds: int) -> Measured:
        return cls(float(mean), float(special.stdtrit(seeds - 1, 0.975) * error))

    @classmethod
    def by_jackknife(cls, figure: Callable[[Array], float], seeds: int, extra_variance: float = 0.0) -> Measured:
        """`figure` takes the numbers of the seeds to use."""
        without = np.array([figure(np.delete(np.arange(seeds), seed)) for seed in range(seeds)])
        return cls.with_error(figure(np.arange(seeds)), math.sqrt((seeds - 1) * without.var() + extra_variance), seeds)

    def __str__(self) -> str:
        return f"{self.mean:.3g} ± {self.half_width:.2g}"


UNKNOWN = Measured(math.nan, math.nan)


class MethodRow(NamedTuple):
    horizon: int | None
    method: str
    squared_bias: Measured  # It is an unbiased estimate, so it can be negative.
    variance: Measured  # This is one episode's variance, summed over the parameters.
    mse: Measured  # This is the mean squared error of the mean of one seed's episodes.
    seconds: Measured  # One seed's time includes fitting the control, but not running the shared episodes.


class FullMethodRow(MethodRow):
    """It unpacks as the six fields of a `MethodRow`, and has one more figure."""

    signal_to_noise = UNKNOWN  # This is the squared norm of the method's mean, over its variance.


class SplitRow(NamedTuple):
    """The parts of the variance of "baseline" for one episode. They add up to `total`."""

    horizon: int | None
    how: str
    states: Measured
    actions: Measured
    trajectory: Measured
    between_steps: Measured
    total: Measured


class _Table(TextTable[Any]):
    _figures: dict[str, str]  # from an attribute to its heading
    _label: str

    def _cells(self) -> list[list[str]]:
        rows = [
            [
                str(row.horizon or ""),
                getattr(row, self._label),
                *(str(getattr(row, own, UNKNOWN)) for own in self._figures),
            ]
            for row in self
        ]
        return [["Horizon", self._label.capitalize(), *self._figures.values()], *rows]

    def to_pandas(self) -> Any:
        """A DataFrame. Each figure has a column, and a second whose name ends in ``_half_width``."""
        pandas = optional_module("pandas", "`to_pandas` needs pandas")
        columns = {name: [getattr(row, name) for row in self] for name in ("horizon", self._label)}
        for name in self._figures:
            figures = [getattr(row, name, UNKNOWN) for row in self]
            columns |= {name: [own.mean for own in figures], f"{name}_half_width": [own.half_width for own in figures]}
        return pandas.DataFrame(columns)


class VarianceSplit(_Table):
    _label = "how"
    _figures = {name: name.replace("_", " ").capitalize() for name in SplitRow._fields[2:]}  # noqa: RUF012


class PolicyComparison(_Table):
    _label = "method"
    _figures = {  # noqa: RUF012
        "squared_bias": "Squared bias",
        "variance": "Variance",
        "mse": "MSE",
        "signal_to_noise": "Signal to noise",
        "seconds": "Seconds",
    }
    split = VarianceSplit([])
