"""Linear combinations of fixed functions."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.preprocessing import PolynomialFeatures

from adaptvr._approximators.base import FIT_ITERATIONS
from adaptvr._approximators.differentiable import BLOCK, Linear
from adaptvr._approximators.features import StateBox
from adaptvr._approximators.kernels import bumps, spacing, spread_centres
from adaptvr._base import checks
from adaptvr._base.arguments import numeric_array, one_of, whole_number
from adaptvr._base.threads import in_turn
from adaptvr._base.typing import Array, StateFunction

FAMILIES = ("polynomial", "radial", "exponential", "boundary_layer")
# The default degree is the highest that keeps within this many terms, and within this degree.
DEFAULT_TERMS, HIGHEST_DEFAULT_DEGREE = 250, 6
DEFAULT_SIZE = 60  # This is the default number of bumps or exponentials.
BUMPS_PER_STEP = 8  # With `grow`, a training step adds at most this many bumps.
LAYER_TERMS, LAYER_SHARE = 400, 0.002  # Boundary layers have at most so many terms, at ends with this share of states.
STEEPEST = 16.0  # The log of an exponential changes by at most this over half the range of the states.


class LinearBasis(Linear):
    """``Σ θᵢ φᵢ(state)``, for v or log v. A singular basis is regularised.

    Parameters
    ----------
    basis : {"polynomial", "radial", "exponential", "boundary_layer"}, callable or sequence of callables
        Legendre polynomials; Gaussian bumps spread over the states; or exponentials ``exp(a · state)``
        at several rates, along each coordinate and along their sum. Those two come with a plane.
        "boundary_layer" has polynomials, and their products with ``exp(−distance / its mean)`` from each end of a
        coordinate that states often touch, such as an empty queue. It suits the control of a `SteadyState`.
        Your own functions each map states ``(n, d)`` to ``(n,)`` or ``(n, m)``, and come with a constant.
    degree : int, optional
        Of the polynomials. By default the highest up to 6 that gives at most 250 terms.
    interactions : bool, optional
        If false, the polynomial is a sum of polynomials of one coordinate each, which suits many coordinates.
    size : int, optional
        The number of bumps or exponentials.
    grow : int, optional
        Add up to this many further bumps, a few on each training step, where the residual is largest.
    boundaries : bool, optional
        Whether to add, for each coordinate, its logarithm and its nearness to either end. By default
        they are added to the first three families only.
    penalty : {"ridge", "lasso"}, optional
        For a Stein control, at a cross-validated strength. By default both are tried; with a `degree`, ridge.
    log : bool, optional
        Whether to model log v. By default it does for importance sampling, and not otherwise.
    guess : callable, optional
        A rough formula for v. Only a correction is learned: a factor for log v, and a term for v.

    Attributes
    ----------
    parameters_ : ndarray
        The coefficients θ. The constant's comes first, and those of your own functions last.

    Examples
    --------
    >>> wave = av.LinearBasis([np.sin, np.cos]).fit([[0], [1], [2], [3]], 2 + 3 * np.sin([0, 1, 2, 3]))
    >>> wave.parameters_.round(6) + 0
    array([2., 3., 0.])
    """

    def __init__(
        self,
        basis: str | StateFunction | Sequence[StateFunction] = "polynomial",
        *,
        degree: int | None = None,
        interactions: bool = True,
        size: int = DEFAULT_SIZE,
        grow: int = 0,
        boundaries: bool | None = None,
        penalty: str | None = None,
        log: bool | None = None,
        guess: StateFunction | None = None,
    ) -> None:
        self.basis, self.degree, self.size, self.grow = basis, degree, size, grow
        self.interactions, self.boundaries, self.log, self.guess = interactions, boundaries, log, guess
        self.penalty = penalty

    _layers = np.empty((0, 4))  # Each has its coordinate, its end, its signed width, and its number of terms.

    def _check_settings(self) -> None:
        one_of("penalty", self.penalty, (None, "ridge", "lasso"))

    @property
    def _functions(self) -> list[StateFunction]:
        if isinstance(self.basis, str) and self.basis in FAMILIES:
            return []
        functions = list(self.basis) if isinstance(self.basis, list | tuple) else [self.basis]
        if not functions or not all(map(callable, functions)):
            raise ValueError(
                f"`basis` must be one of {', '.join(map(repr, FAMILIES))}, or functions of states, but got "
                f"{self.basis!r:.80}."
            )
        return functions  # type: ignore[return-value]

    def _lay_out(self, states: Array, corrections: Array, extent: Array, rng: np.random.Generator) -> None:
        if self.penalty is not None:
            raise ValueError("`penalty` is for Stein controls. Leave it out, or use av.KernelRidge() for a ridge.")
        dimension, size = states.shape[1], whole_number("size", self.size)
        layers = _boundary_layers(extent) if self.basis == "boundary_layer" else np.empty((0, 3))
        degree = self._degree(dimension, len(layers))
        most = self._terms(dimension, degree) + size + whole_number("grow", self.grow, minimum=0)
        self._require_few_parameters(most, "Lower `degree`, `size` or `grow`.")
        self._box = StateBox.around(extent)
        if self._has_interactions(dimension):
            self._powers = in_turn(PolynomialFeatures(degree).fit, states[:1]).powers_
        else:
            self._powers = np.kron(np.arange(degree + 1)[:, None], np.eye(dimension, dtype=int))[dimension - 1 :]
        if self.basis == "boundary_layer":
            counts = [self._terms(dimension, own) for own in range(degree + 1)]
            count = max(own for own in counts if own == 1 or own * len(layers) <= LAYER_TERMS)
            self._layers = np.column_stack([layers, np.full(len(layers), count)])
        self._rates = _rates(dimension, size, rng) if self.basis == "exponential" else np.empty((0, dimension))
        self._bumps, self._grown = np.empty((0, dimension + 1)), 0
        if self.basis == "radial":
            centres = spread_centres(self._box.scaled(states), size, rng)
            self._bumps = np.column_stack([centres, np.full(len(centres), 2 * spacing(centres))])
        self.parameters_ = np.zeros(self._inputs(states[:1]).shape[1])

    def _degree(self, dimension: int, layers: int) -> int:
        if self.degree is not None:
            return whole_number("degree", self.degree, minimum=0)
        if self.basis not in ("polynomial", "boundary_layer"):
            return 0 if self._functions else 1
        degrees = range(1 + (self.basis == "boundary_layer"), HIGHEST_DEFAULT_DEGREE + 1)
        return max(k for k in degrees if k == degrees[0] or self._terms(dimension, k) * (1 + layers) <= DEFAULT_TERMS)

    def _has_interactions(self, dimension: int) -> bool:
        is_too_wide = (
            self.basis == "boundary_layer" and self.degree is None and math.comb(dimension + 2, 2) > LAYER_TERMS
        )
        return self.interactions and not is_too_wide

    def _terms(self, dimension: int, degree: int) -> int:
        return math.comb(dimension + degree, degree) if self._has_interactions(dimension) else 1 + dimension * degree

    def _corrections(self, states: Array) -> Array:
        """With layers, the coefficients are summed first, so that the products are never formed."""
        if len(self._layers) == 0:
            return super()._corrections(states)
        count, outputs = int(self._layers[0, 3]), np.empty(len(states))
        own = np.s_[len(self._powers) : len(self._powers) + count * len(self._layers)]
        for first in range(0, len(states), BLOCK):
            inputs = self._inputs(block := states[first : first + BLOCK], with_layers=False)
            layered = (inputs[:, :count] @ self.parameters_[own].reshape(-1, count).T * self._decays(block)).sum(axis=1)
            outputs[first : first + BLOCK] = inputs @ np.delete(self.parameters_, own) + layered
        return outputs

    def _decays(self, states: Array) -> Array:
        coordinates, ends, widths, _ = self._layers.T
        return np.exp(np.clip((ends - states[:, coordinates.astype(int)]) / widths, -100, 1))

    def _inputs(self, states: Array, with_layers: bool = True) -> Array:
        scaled = self._box.scaled(states)
        inside = np.clip(scaled, -1, 1)
        # The exponential of a polynomial would explode outside the box.
        argument = inside if self.log_ and self._powers.max() > 1 else scaled
        legendre = np.polynomial.legendre.legvander(argument, self._powers.max())
        if self.degree is None:  # The user chose no high degree, so outside the box v grows at most as a square.
            legendre[..., 3:] = np.polynomial.legendre.legvander(inside, self._powers.max())[..., 3:]
        columns = [_products(legendre, self._powers)]
        if with_layers and len(self._layers):
            first = columns[0][:, : int(self._layers[0, 3])]
            columns += [first * decays[:, None] for decays in self._decays(states).T]
        if self.basis in FAMILIES[:3] if self.boundaries is None else self.boundaries:
            columns.append(self._box.features(states)[:, states.shape[1] :])
        columns.append(np.exp(inside @ self._rates.T - np.abs(self._rates).sum(axis=1)))
        columns += [_own_columns(function, states) for function in self._functions]
        return np.hstack([*columns, bumps(scaled, self._bumps[:, :-1], self._bumps[:, -1])])

    def _can_grow(self) -> bool:
        return self._grown < self.grow

    def _with_room_for(self, states: Array, errors: Array, weights: Array) -> Self:
        """Add bumps greedily. Each lies at the largest error left, with the width that removes most of the errors."""
        points, roots = self._box.scaled(states), np.sqrt(weights)
        left, added = roots * errors, []
        for _ in range(min(BUMPS_PER_STEP, self.grow - self._grown)):
            centre = points[np.argmax(np.abs(left))][None]
            distances = cdist(points, centre)
            nearest = distances[distances > 0].min(initial=1.0)
            widths = np.geomspace(nearest / 2, max(distances.max() / 3, nearest), 8)
            shapes = roots[:, None] * bumps(points, np.repeat(centre, 8, axis=0), widths)
            shapes /= np.linalg.norm(shapes, axis=0)
            best = np.argmax(np.abs(left @ shapes))
            left = left - (left @ shapes[:, best]) * shapes[:, best]
            added.append(np.append(centre, widths[best]))
        parameters = np.append(self.parameters_, np.zeros(len(added)))
        return self._with(
            parameters_=parameters, _bumps=np.vstack([self._bumps, *added]), _grown=self._grown + len(added)
        )

    def _fitted_fully(self, states: Array, outputs: Array, weights: Array) -> Self:
        fitted = self._fitted(states, outputs, weights, FIT_ITERATIONS)
        while fitted._can_grow():
            fitted = fitted._with_room_for(states, outputs - fitted._outputs(states), weights)
            fitted = fitted._fitted(states, outputs, weights, FIT_ITERATIONS)
        return fitted

    def _arrays(self) -> dict[str, Array]:
        terms = {"powers": self._powers, "rates": self._rates, "bumps": self._bumps, "grown": np.array([self._grown])}
        terms |= {"layers": self._layers} if len(self._layers) else {}
        return super()._arrays() | terms | {"box": self._box.to_array(), "parameters": self.parameters_}

    def _restore(self, arrays: dict[str, Array]) -> None:
        super()._restore(arrays)
        size, none = self.n_features_in_, np.empty(0)
        self._box, self._powers = StateBox.from_array(arrays["box"], size), arrays["powers"].reshape(-1, size)
        self._require_few_parameters(int(self._powers.max()), "Lower `degree`.")
        self._rates = arrays.get("rates", none).reshape(-1, size)
        self._bumps = arrays.get("bumps", none).reshape(-1, size + 1)
        self._layers = arrays.get("layers", none).reshape(-1, 4)
        self._require_few_parameters(len(self._layers) * int(self._layers[:, 3].max(initial=0)), "Lower `degree`.")
        self._grown = int(arrays.get("grown", none).sum())
        self.parameters_ = arrays["parameters"].reshape(self._inputs(self._box.lows[None]).shape[1])


def _products(legendre: Array, powers: Array) -> Array:
    """For each row of `powers`, the product over coordinates of those polynomials. Most factors are 1, and skipped."""
    by_term, factors = legendre.transpose(2, 1, 0), max(np.count_nonzero(powers, axis=1).max(), 1)
    terms = np.ones((len(powers), len(legendre)))
    for coordinates in np.argsort(powers == 0, axis=1, kind="stable")[:, :factors].T:
        terms *= by_term[powers[np.arange(len(powers)), coordinates], coordinates]
    return terms.T


def _boundary_layers(states: Array) -> Array:
    """The coordinate, the end and the signed mean distance from it, for each end that states often touch."""
    layers = []
    for coordinate, column in enumerate(states.T):
        ends = column.min(), column.max()
        # Polynomials already span all functions of a coordinate with two values.
        if ((column > ends[0]) & (column < ends[1])).any():
            touched = [end for end in ends if np.count_nonzero(column == end) > max(LAYER_SHARE * len(column), 1)]
            layers += [(coordinate, end, column.mean() - end) for end in touched]
    return np.array(layers, dtype=float).reshape(-1, 3)


def _rates(dimension: int, size: int, rng: np.random.Generator) -> Array:
    """Rising and falling exponentials along each axis and along the diagonal."""
    directions = np.unique(np.vstack([np.eye(dimension), np.full(dimension, 1 / dimension)]), axis=0)
    speeds = np.geomspace(0.5, STEEPEST, math.ceil(size / (2 * len(directions))))
    rates = (np.concatenate([speeds, -speeds])[:, None, None] * directions).reshape(-1, dimension)
    return rates[np.sort(rng.permutation(len(rates))[:size])]


def _own_columns(function: StateFunction, states: Array) -> Array:
    columns = numeric_array("basis(states)", function(checks.read_only(states)))
    width = columns.shape[1] if columns.ndim == 2 else 1
    shape = (len(states),) if width == 1 else (len(states), width)
    columns = checks.shaped("basis", columns, states, shape, "one value or one row for each").reshape(-1, width)
    checks.reject("basis", columns, ~np.isfinite(columns), states, "Return finite numbers for every reachable state.")
    return columns
