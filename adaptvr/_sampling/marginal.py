"""One SciPy distribution, through either of its interfaces, as a function of a standard normal variable."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from adaptvr._base.threads import ignoring
from adaptvr._base.typing import Array
from adaptvr._sampling.interpolation import Cubics

# A tail's accuracy is tested at these values of |u|. Beyond the last, probabilities underflow.
CHECKED = np.array([4.0, 5, 5.5, 6, 6.5, 7, 7.5, 8, 10, 13, 17, 22, 29, 37])
TOLERANCE = 1e-4  # A tail's probability may have this relative error after a round trip through its quantile.
TABLE_WIDTHS = (512, 8192, 131_072)  # A discrete law is tabulated if it ends within one of these of its median.
DOUBLINGS, HALVINGS = 1100, 200  # These limit the steps that bracket a quantile, and those that bisect it.
# NumPy draws these families directly, which is quicker than SciPy.
GENERATORS = {"norm": "standard_normal", "uniform": "random", "expon": "standard_exponential"}
# These map u to a family's standard form, given its parameters.
CLOSED_FORMS: dict[str, Callable[[Array, dict[str, Any]], Array]] = {
    "expon": lambda u, _: -special.log_ndtr(-u),
    "weibull_min": lambda u, given: (-special.log_ndtr(-u)) ** (1 / given["c"]),
    "lognorm": lambda u, given: np.exp(np.minimum(given["s"] * u, 700)),
    "pareto": lambda u, given: np.exp(np.minimum(-special.log_ndtr(-u) / given["b"], 700)),
    "lomax": lambda u, given: np.expm1(np.minimum(-special.log_ndtr(-u) / given["c"], 700)),
}


def is_univariate(distribution: Any) -> bool:
    return has_quantiles(distribution) or (is_kde(distribution) and distribution.d == 1)


def is_kde(distribution: object) -> bool:
    return any(kind.__name__ == "gaussian_kde" for kind in type(distribution).__mro__)


def has_quantiles(distribution: object) -> bool:
    return hasattr(distribution, "support") and (hasattr(distribution, "isf") or hasattr(distribution, "iccdf"))


def family_of(distribution: Any) -> tuple[str, dict[str, Any]]:
    """SciPy's classic name and parameters, with `loc` and `scale`; no name for what is not one of its families."""
    from scipy import stats

    if isinstance(distribution, stats.Normal):
        return "norm", {"loc": distribution.mu, "scale": distribution.sigma}
    if isinstance(distribution, stats.Uniform):
        return "uniform", {"loc": distribution.a, "scale": distribution.b - distribution.a}
    if type(distribution) is getattr(stats, "Binomial", None):
        return "binom", {"n": distribution.n, "p": distribution.p, "loc": 0, "scale": 1}
    family: Any = getattr(distribution, "dist", distribution)
    name = getattr(family, "name", "")
    if not name or type(getattr(stats, name, None)) is not type(family):
        return "", {}
    return name, {"loc": 0, "scale": 1} | frozen_arguments(distribution)


def frozen_arguments(frozen: Any) -> dict[str, Any]:
    shapes = getattr(getattr(frozen, "dist", frozen), "shapes", None) or ""
    names = [*shapes.replace(",", " ").split(), "loc", "scale"]
    return dict(zip(names, getattr(frozen, "args", ()), strict=False)) | getattr(frozen, "kwds", {})


def _unshifted(frozen: Any) -> tuple[Any, float]:
    given = frozen_arguments(frozen)
    if not hasattr(frozen, "dist") or (shift := float(given.pop("loc", 0))).is_integer():
        return frozen, 0.0
    return frozen.dist(**given), shift


def normals_at(below: Array, above: Array) -> Array:
    """The u with these chances on either side, found from the smaller."""
    return np.where(below < above, 1, -1) * special.ndtri(np.clip(np.minimum(below, above), 1e-308, 0.5))


class Marginal:
    """``x = F⁻¹(Φ(u))``, where each tail goes through its own probability, so that nothing is rounded to 1."""

    _shift = 0.0
    is_hot = False  # It is true if so many values will be mapped that a table of them pays.

    def __init__(self, distribution: Any, name: str) -> None:
        if not has_quantiles(distribution) or isinstance(distribution, type):
            raise TypeError(
                f"`{name}` must be a SciPy distribution of one variable, such as stats.norm(0, 1) or "
                f"stats.Normal(), but got {distribution!r:.80}."
            )
        self.distribution = distribution
        self.low, self.high = _support(distribution, name)
        self.family, self.parameters = family_of(distribution)
        is_classic = hasattr(distribution, "isf")
        kinds = {kind.__name__ for kind in type(distribution).__mro__}
        self.is_discrete = hasattr(distribution, "pmf") if is_classic else "DiscreteDistribution" in kinds
        # A fractional `loc` is added here, as SciPy would round a discrete law's draws, and its `pmf` could miss.
        distribution, self._shift = _unshifted(distribution) if is_classic and self.is_discrete else (distribution, 0)
        self._law = distribution
        self._cdf, self._sf = distribution.cdf, distribution.sf if is_classic else distribution.ccdf
        self._inverses = (distribution.ppf, distribution.isf) if is_classic else (distribution.icdf, distribution.iccdf)

    @cached_property
    def _law(self) -> Any:
        """The distribution without `_shift`. Earlier releases' pickles have none of their own."""
        return self.distribution

    @property
    def key(self) -> Hashable:
        """A value that is equal for marginals with the same law, which can then be mapped in one call."""
        return (self.family, *((k, float(v)) for k, v in self.parameters.items())) if self._has_scalars else id(self)

    @property
    def _has_scalars(self) -> bool:
        return bool(self.family) and all(np.ndim(value) == 0 for value in self.parameters.values())

    @property
    def reach(self) -> tuple[float, float]:
        """The range of u that is mapped accurately."""
        if self._steps is not None:
            return -float(CHECKED[-1]), float(CHECKED[-1])
        return (-math.inf, math.inf) if self.family == "norm" else (-self._tails[0].reach, self._tails[1].reach)

    def from_normal(self, normals: Array) -> Array:
        if self.family == "norm":
            return self.parameters["loc"] + self.parameters["scale"] * normals
        if self.family in CLOSED_FORMS:  # SciPy's overhead would be most of the cost of a continuous chain's step.
            standard = CLOSED_FORMS[self.family](np.clip(normals, -CHECKED[-1], CHECKED[-1]), self.parameters)
            return np.maximum(
                self.parameters["loc"] + self.parameters["scale"] * standard, math.nextafter(self.low, math.inf)
            )
        if self._steps is not None:
            return self._steps[1][np.searchsorted(self._steps[0], normals)]
        if not self.is_hot or self.is_discrete or not np.isfinite(normals).all():
            return self._by_quantiles(normals)
        values = self._cubics(normals)
        if (is_missing := np.isnan(values)).any():
            values[is_missing] = self._by_quantiles(normals[is_missing])
        return self._inside(values)

    @cached_property
    def _cubics(self) -> Cubics:
        return Cubics.of(self._by_quantiles, self.log_density, self.low)

    def _by_quantiles(self, normals: Array) -> Array:
        values = np.empty(normals.shape)
        with _quietly():
            for tail, side in zip(self._tails, (normals <= 0, normals > 0), strict=True):
                values[side] = tail.quantiles(np.abs(normals[side]))
        return self._inside(values)

    def sample(self, shape: tuple[int, int], rng: np.random.Generator) -> Array:
        if self.family in GENERATORS:
            values: Array = getattr(rng, GENERATORS[self.family])(shape)
            location, scale = self.parameters["loc"], self.parameters["scale"]
            return values if (location, scale) == (0, 1) else location + scale * values
        if not (self.family and hasattr(self.distribution, "rvs")):
            return self.from_normal(rng.standard_normal(shape))
        with _quietly():
            return self._inside(np.asarray(self._law.rvs(size=shape, random_state=rng), dtype=float))

    def _inside(self, values: Array) -> Array:
        """Move values off the ends of a continuous law's support, where only rounding can have put them."""
        if self.is_discrete:
            return values + self._shift
        return np.clip(values, math.nextafter(self.low, math.inf), math.nextafter(self.high, -math.inf))

    def to_normal(self, values: Array, rng: np.random.Generator) -> Array:
        """The inverse of `from_normal`. A discrete value gets a random one of the u that lead to it."""
        if self.family == "norm":
            return (values - self.parameters["loc"]) / self.parameters["scale"]
        values = self._before_shift(values)
        with _quietly():
            below, above = self._cdf(values), self._sf(values)
            if self.is_discrete:
                part = self._law.pmf(values) * rng.random(values.shape)
                below, above = below - part, above + part
            return normals_at(below, above)

    def log_density(self, values: Array) -> Array:
        with _quietly():
            return (self._law.logpmf if self.is_discrete else self._law.logpdf)(self._before_shift(values))

    def _before_shift(self, values: Array) -> Array:
        if self._shift == 0:
            return values
        return np.where(np.isclose(own := values - self._shift, own.round(), 1e-12, 1e-12), own.round(), own)

    @cached_property
    def _steps(self) -> tuple[Array, Array] | None:
        """For a law on the integers with light tails: the u at which it steps up, and its values.

        A search in this table is exact, and some hundred times quicker than SciPy's quantiles.
        """
        if not self.is_discrete:
            return None
        low, high = self._before_shift(np.array([self.low, self.high])).tolist()
        with _quietly():
            middle = float(self._inverses[0](0.5))
            for width in TABLE_WIDTHS * middle.is_integer():
                values = np.arange(max(middle - width, low), min(middle + width, high) + 1)
                chances = self._law.pmf(values)
                is_cut = (chances[[0, -1]] > 1e-305) & (values[[0, -1]] != [low, high])
                if not is_cut.any() and abs(chances.sum() - 1) < 1e-9:
                    values, chances = values[chances > 1e-305], chances[chances > 1e-305]
                    edges = normals_at(chances.cumsum()[:-1], chances[::-1].cumsum()[-2::-1])
                    return np.maximum.accumulate(edges), values + self._shift
        return None

    @cached_property
    def _tails(self) -> tuple[_Tail, _Tail]:
        mass = self._law.pmf if self.is_discrete else None
        low, high = self._before_shift(np.array([self.low, self.high])).tolist()
        with _quietly():
            return (
                _Tail(-1, self._cdf, self._inverses[0], mass, low).checked(),
                _Tail(1, self._sf, self._inverses[1], mass, high).checked(),
            )


@dataclass(frozen=True)
class _Tail:
    """The quantiles of one tail, as a function of |u|.

    Many of SciPy's inverses fail below a probability of 1e-16, where the probabilities themselves are still right. So
    the inverse is used up to `inverse_reach`, and bisection from there to `reach`.
    """

    direction: int  # It is -1 for the lower tail, and 1 for the upper.
    chance: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    mass: Callable[[Array], Array] | None  # Only a discrete distribution has this.
    end: float
    inverse_reach: float = math.inf
    reach: float = math.inf

    def checked(self) -> _Tail:
        """A copy whose two reaches have been measured."""
        bisecting = replace(self, inverse_reach=self._accurate_up_to(0))
        return replace(bisecting, reach=bisecting._accurate_up_to(bisecting.inverse_reach))

    def quantiles(self, sizes: Array) -> Array:
        sizes = np.minimum(sizes, max(self.reach, self.inverse_reach))
        values = np.array(self.inverse(special.ndtr(-np.minimum(sizes, self.inverse_reach))), dtype=float)
        if (far := sizes > self.inverse_reach).any():
            values[far] = self._bisected(special.ndtr(-sizes[far]), values[far])
        return values

    def _accurate_up_to(self, start: float) -> float:
        reached = max(start, CHECKED[0])
        for size in CHECKED[reached < CHECKED]:
            try:
                if not self._is_right(self.quantiles(np.array([size])), special.ndtr(-size)):
                    break
            except (ArithmeticError, RuntimeError, TypeError, ValueError):
                break
            reached = size
        return float(reached)

    def _is_right(self, value: Array, chance: float) -> bool:
        beyond = self._beyond(value)
        from_here = beyond if self.mass is None else beyond + self.mass(value)
        return bool(np.isfinite(value) & (beyond <= chance * (1 + TOLERANCE)) & (from_here >= chance * (1 - TOLERANCE)))

    def _beyond(self, values: Array) -> Array:
        """The chance of being strictly further out."""
        if self.mass is not None and self.direction < 0:
            return np.maximum(self.chance(values) - self.mass(values), 0) * (values > self.end)
        return self.chance(values)

    def _bisected(self, chances: Array, inner: Array) -> Array:
        """The quantiles for these tail probabilities, bracketed by doubling outwards from `inner` and then bisected."""
        steps = np.ones(len(inner)) if self.mass is not None else np.maximum(np.abs(inner), 1e-300) / 8
        done = self._beyond(inner) <= chances
        outer = np.where(done, inner, inner + self.direction * steps)
        for _ in range(DOUBLINGS):
            outer = np.minimum(outer, self.end) if self.direction > 0 else np.maximum(outer, self.end)
            if not (short := (self._beyond(outer) > chances) & (outer != self.end)).any():
                break
            steps = steps * 2
            inner, outer = np.where(short, outer, inner), np.where(short, outer + self.direction * steps, outer)
        for _ in range(HALVINGS):
            half = (outer - inner) / 2
            middle = inner + (half if self.mass is None else np.trunc(half))
            if ((middle == inner) | (middle == outer)).all():
                break
            short = self._beyond(middle) > chances
            inner, outer = np.where(short, middle, inner), np.where(short, outer, middle)
        return outer


def _support(distribution: Any, name: str) -> tuple[float, float]:
    try:
        with _quietly():
            low, high = distribution.support()
    except TypeError as error:
        raise TypeError(f"`{name}` needs its parameters, as in stats.gamma(2.0).") from error
    if np.size(low) != 1:
        raise ValueError(f"`{name}` has arrays for parameters. Give a list with one distribution for each input.")
    if np.isnan(low) or np.isnan(high):
        raise ValueError(f"`{name}` has parameters that SciPy does not allow, such as a scale of 0 or less.")
    return float(np.ravel(low)[0]), float(np.ravel(high)[0])


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    with ignoring(), np.errstate(all="ignore"):
        yield
