"""The result that every estimator returns."""

from __future__ import annotations

import html
import math
import sys
import warnings
from dataclasses import KW_ONLY, dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import special

from adaptvr._base.advice import Shortfall, fitted, tidied
from adaptvr._base.arguments import positive_number
from adaptvr._base.state_names import StateNames
from adaptvr._base.text_table import printable
from adaptvr._base.typing import Array, Figure

SHOWN = 20  # entries of a vector, in its repr
RELATIONS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}


class AccuracyWarning(UserWarning):
    """A result should not be trusted as it stands. The message says why, and what to try."""


class ConfidenceInterval(NamedTuple):
    low: Figure
    high: Figure


class Mode(NamedTuple):
    """A failure mode or a route that was sampled, with its share of the estimate."""

    share: float
    point: Array  # This is a typical failure, or the state in which a route's typical path ends.
    path: Array | None = None  # A route's typical path has one row for each state.

    def _named(self, names: StateNames) -> Mode:
        mode = NamedMode(*self)
        mode.names = names
        return mode


class NamedMode(Mode):
    """A route through a model whose variables have names."""

    names: StateNames

    def __repr__(self) -> str:
        route = "" if self.path is None else f",\n  {self.names.path(self.path)}"
        return f"{self.share:.1%} of the estimate ends at {self.names.state(self.point)}{route}"


class _Figures(NamedTuple):
    """In units of exp(log_unit), so that 1e-400 can be held."""

    mean: Figure
    standard_error: Figure
    variance: Figure
    log_unit: float = 0.0
    bounds: tuple[float, float] = (-math.inf, math.inf)  # on the true value, in ordinary units
    freedom: Figure = None  # of the standard error, if not n − 1


@dataclass(frozen=True, repr=False)
class Estimate:
    """A Monte Carlo estimate with its error bar.

    The standard error is a little more than ``sqrt(variance / n)``: it also allows for outcomes too
    rare to have been drawn, and for rounding. For a vector quantity the figures are arrays.

    Attributes
    ----------
    mean, standard_error : float
    relative_error : float
        ``standard_error / abs(mean)``. It stays right when `mean` underflows to 0, as `log_mean` does.
    log_mean : float
        The natural logarithm; NaN if the mean is negative.
    variance : float
        Of one sample.
    relative_variance : float
        ``variance / mean**2``. Its square root is the relative error of one sample.
    n : int
        The number of samples.
    evaluations : int
        Steps simulated and states examined, or rows given to a static problem's function; in training too.
    seconds : float
    method : str
        What was done, in words.
    status : {"ok", "imprecise", "doubtful"}
        "imprecise" if the interval is sound, but the run fell short of its tolerance or its count of samples.
        "doubtful" if the interval may not hold.
    reliable : bool
        True only if the status is "ok", so that there are no `warnings`.
    warnings : tuple of str
    approximator : Approximator or None
        The one that was trained, if any.
    names : tuple of str
        Of a vector's entries, if they have any.
    modes : tuple
        The failure modes or routes that importance sampling drew, the largest first. Each has its `share` of the
        estimate. For a `RareEvent` under a learned proposal, it has a typical `point` in the units of the inputs. For a
        chain, it has a typical `path` of states, which ends at `point`. Other methods leave it empty.
    verdict : {"true", "false", "undecided"} or None
        For a model's property with a threshold, such as ``P<1e-9``. It is "undecided" if the 95% interval holds values
        on both sides, or if the status is "doubtful".

    Examples
    --------
    >>> result = av.estimate(av.models.birth_death(0.1, 400), rng=0)
    >>> result.mean, round(result.log_mean, 3), result.reliable
    (0.0, -876.81, True)
    """

    _figures: _Figures
    _: KW_ONLY
    n: int
    evaluations: int = 0
    seconds: float = 0.0
    method: str = ""
    warnings: tuple[str, ...] = ()
    approximator: Any = None
    names: tuple[str, ...] = ()
    modes: tuple[Mode, ...] = field(default=(), compare=False)
    _moments: Any = field(default=None, compare=False)  # of the weighted samples
    _streams: frozenset[bytes] = field(default=frozenset(), compare=False)  # that its samples were drawn from
    _threshold: tuple[str, float] | None = field(default=None, compare=False)  # such as ("<", 1e-9)

    @property
    def mean(self) -> Figure:
        return self._in_ordinary_units(self._figures.mean)

    @property
    def standard_error(self) -> Figure:
        return self._in_ordinary_units(self._figures.standard_error)

    @property
    def variance(self) -> Figure:
        return self._in_ordinary_units(self._in_ordinary_units(self._figures.variance))

    @property
    def relative_error(self) -> Figure:
        return self._over_mean(self._figures.standard_error)

    @property
    def relative_variance(self) -> Figure:
        return self._over_mean(self._over_mean(self._figures.variance))

    @property
    def log_mean(self) -> Figure:
        with np.errstate(divide="ignore", invalid="ignore"):
            return _plain(np.log(self._figures.mean) + self._figures.log_unit)

    @property
    def reliable(self) -> bool:
        return not self.warnings

    @property
    def status(self) -> Literal["ok", "imprecise", "doubtful"]:
        if not self.warnings:
            return "ok"
        return "imprecise" if all(isinstance(own, Shortfall) for own in self.warnings) else "doubtful"

    @property
    def verdict(self) -> Literal["true", "false", "undecided"] | None:
        if self._threshold is None:
            return None
        (relation, bound), figures, half_width = self._threshold, self._figures, self._half_width()
        ends = np.array(self.confidence_interval())
        if bound == 0:  # The sign is known even where the mean underflows.
            ends = np.maximum([figures.mean - half_width, figures.mean + half_width], min(figures.bounds[0], 0))
        holds = RELATIONS[relation](ends, bound)
        return "undecided" if self.status == "doubtful" or holds[0] != holds[1] else "true" if holds[0] else "false"

    def confidence_interval(self, confidence_level: float = 0.95) -> ConfidenceInterval:
        """``mean ± t · standard_error`` with Student's t, kept within what the quantity can be."""
        half_width = self._in_ordinary_units(self._half_width(confidence_level))
        lowest, highest = self._figures.bounds
        with np.errstate(invalid="ignore"):
            low, high = np.maximum(self.mean - half_width, lowest), np.minimum(self.mean + half_width, highest)
        return ConfidenceInterval(_plain(np.minimum(low, self.mean)), _plain(np.maximum(high, self.mean)))

    def _half_width(self, confidence_level: float = 0.95) -> Figure:
        if positive_number("confidence_level", confidence_level, maximum=1) == 1:
            raise ValueError("`confidence_level` must be below 1, such as 0.95.")
        return _plain(special.stdtrit(self._freedom, (1 + confidence_level) / 2)) * self._figures.standard_error

    @property
    def _freedom(self) -> Figure:
        return max(self.n - 1, 1) if self._figures.freedom is None else self._figures.freedom

    def _in_ordinary_units(self, figure: Figure) -> Figure:
        with np.errstate(all="ignore"):
            root = np.exp(self._figures.log_unit / 2)  # the unit itself might underflow
            return _plain(np.where((figure == 0) | np.isinf(figure), figure, figure * root * root))

    def _over_mean(self, figure: Figure) -> Figure:
        at_zero = np.where(self._figures.standard_error == 0, 0.0, math.inf)
        with np.errstate(all="ignore"):
            return _plain(np.where(self._figures.mean == 0, at_zero, figure / np.abs(self._figures.mean)))

    def _with_warnings(self, *messages: str) -> Estimate:
        """Doubts come before shortfalls, so that a reader does not stop at the lesser warning."""
        distinct = dict.fromkeys(self.warnings + messages)
        return replace(self, warnings=tuple(sorted(distinct, key=lambda own: isinstance(own, Shortfall))))

    def _caused_by(self, cause: str) -> Estimate:
        """With this warning first, as the others follow from it."""
        return replace(self, warnings=())._with_warnings(cause, *self.warnings)

    def _announced(self) -> Estimate:
        if not self.warnings:
            return self
        result, verdict = replace(self, warnings=tidied(self.warnings)), self.status.replace("doubtful", "unreliable")
        warn(f"This estimate is {verdict}. " + " ".join(result.warnings))
        return result

    def _as_text(self) -> str:
        widest = self._figures.bounds[1] if self._figures.log_unit == 0 else math.inf
        means, widths = np.ravel(self._figures.mean), np.ravel(np.minimum(self._half_width(), widest))
        pairs = zip(means[:SHOWN].tolist(), widths[:SHOWN].tolist(), strict=True)
        texts = [_plus_minus(mean, width, self._figures.log_unit) for mean, width in pairs]
        if np.ndim(self._figures.mean) == 0:
            relation, bound = self._threshold or ("", 0)
            return texts[0] + f"; {relation} {bound:.15g} is {self.verdict}" * bool(relation)
        if self.names:
            texts = [f"{printable(name)}: {text}" for name, text in zip(self.names, texts, strict=False)]
        return "[" + ",\n ".join(texts + [f"and {len(means) - SHOWN:,} more"] * (len(means) > SHOWN)) + "]"

    def __repr__(self) -> str:
        return f"{self._as_text()} ({self._notes})" + "".join(
            f"\n{_label(own).upper()}: {own}" for own in self.warnings
        )

    def _repr_html_(self) -> str:
        figures = html.escape(self._as_text()).replace("\n", "<br>")
        doubts = (f'<p style="color:#c0392b"><b>{_label(own)}:</b> {html.escape(own)}</p>' for own in self.warnings)
        return f"<div><p><b>{figures}</b><br><small>{html.escape(self._notes)}</small></p>{''.join(doubts)}</div>"

    @property
    def _notes(self) -> str:
        notes = ", ".join(filter(None, [f"95% interval, n = {self.n:,}", f"{self.seconds:.2g} s", self.method]))
        return notes if self.reliable else f"{notes}; {self.status}"


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Issue a warning that points at the first caller outside this package."""
    package, level, frame = str(Path(__file__).parents[1]), 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(fitted(message), category, stacklevel=level)


def _label(warning: str) -> str:
    return "Imprecise" if isinstance(warning, Shortfall) else "Unreliable"


def _plain(figure: Figure) -> Figure:
    return float(figure) if np.ndim(figure) == 0 else figure


def _plus_minus(mean: float, half_width: float, log_unit: float) -> str:
    """Two digits of the half-width, and the mean to the same place."""
    size = max(abs(mean), half_width if math.isfinite(half_width) else 0)
    if size == 0 or not math.isfinite(size):
        return f"{mean:g} ± {half_width:g}"
    log10_size = math.log10(size) + log_unit / math.log(10)
    exponent = 0 if -3 <= log10_size < 5 else math.floor(log10_size)
    factor = 10 ** (log10_size - exponent) / size
    mean, half_width = mean * factor, half_width * factor
    places = max(1 - math.floor(math.log10(half_width)), 0) if 0 < half_width < math.inf else 3
    suffix = f"e{exponent}" if exponent else ""
    if places > 7:
        log10_width = math.log10(half_width) + exponent
        width = f"{10 ** (log10_width % 1):.1f}e{math.floor(log10_width)}"
        return f"{mean:.{min(places, 15)}f}{suffix} ± {width}"
    return f"{mean:.{places}f}{suffix} ± {half_width:.{places}f}{suffix if half_width < math.inf else ''}"
