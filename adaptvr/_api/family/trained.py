"""What training on a `Family` returns: approximators for some values of the parameters, and interpolation."""

from __future__ import annotations

import json
import math
from typing import Any, Self

import numpy as np

from adaptvr._approximators.base import Approximator
from adaptvr._approximators.learned import Learned
from adaptvr._approximators.table import Table
from adaptvr._base.estimate import warn
from adaptvr._base.ranges import Ranges
from adaptvr._base.typing import Array
from adaptvr._chains.sampling.samplers import JumpMultipliers
from adaptvr._static.gaussian_mixture import GaussianMixture

NEIGHBOURS = (4, 14, 24, 36)  # that are interpolated, by the number of parameters
SECANT, FARTHEST = 0.25, 1.0  # in widths of a range: what a slope is taken over, and how far out it is followed
NEGLIGIBLE = 1e-9
ONE_OF_THEM = "`approximator` was trained on a Family. For one problem, pass `approximator.at(name=value)`."


class TrainedFamily(Learned):
    """Serves every problem of a `Family` with no more training. You do not build one: `train` returns it.

    It holds *members* that were trained at values θᵢ of the parameters. For a chain with discrete states,
    ``log v(x; θ) = Σᵢ wᵢ(θ) log vᵢ(x)``, where w are the weights of a local cubic spline; a control takes v in place of
    log v. For other problems the nearest member serves.

    Attributes
    ----------
    parameters_ : list of dict
        The values that the members were trained at.

    Examples
    --------
    >>> walks = av.Family(lambda up: av.models.birth_death(up, 10), up=(0.3, 0.7))
    >>> av.train(walks, rng=0).at(up=0.51)([[5]]).round(2)
    array([0.55])
    """

    _ranges: Ranges
    _positions: Array

    @property
    def parameters_(self) -> list[dict[str, float]]:
        self._require_fitted()
        return [self._ranges.values(position) for position in self._positions]

    def at(self, **parameters: float) -> Any:
        """The approximator for these values. Outside the ranges it warns; estimators stay unbiased with it."""
        self._require_fitted()
        position = self._ranges.position(parameters)
        for name, own, (low, high) in zip(self._ranges.names, position, self._ranges.ends, strict=True):
            if not -NEGLIGIBLE <= own <= 1 + NEGLIGIBLE:
                warn(
                    f"{name}={parameters[name]:g} is outside the trained range, {low:g} to {high:g}. Estimates stay "
                    "unbiased, but their variance may be far larger. Train on a wider range."
                )
        is_member = np.abs(self._positions - position).sum(axis=1).min() < NEGLIGIBLE
        if len(self._members) < 2 ** len(position) and not is_member:
            warn(
                f"This family's training ended after {len(self._members)} member(s), before it had reached each corner "
                "of its ranges. Estimates stay unbiased, but their variance may be far larger. Train it for longer."
            )
        values = {name: float(value) for name, value in parameters.items()}
        return self._at(position)._with(history_=[], trained_for_=self.trained_for | {"at": values})

    def _at(self, position: Array) -> Learned:
        distances = np.linalg.norm(self._positions - position, axis=1)
        nearest = self._nearest(position)
        if distances.min() < NEGLIGIBLE:
            return nearest
        if isinstance(nearest, GaussianMixture):  # its surrogate knows another problem's boundary
            return nearest._set_to(nearest._mixture)
        weights = _weights(self._positions, position)
        if isinstance(nearest, Table):
            weights = self._without_small_tables(weights, position)
        used = [number for number in np.argsort(distances, kind="stable") if abs(weights[number]) > NEGLIGIBLE]
        members: list[Any] = [self._members[number] for number in used]
        if isinstance(nearest, JumpMultipliers):
            return nearest._set_to(weights[used] @ [member._logs for member in members], nearest.n_features_in_)
        if not isinstance(nearest, Approximator):
            return nearest
        blend = Blend()._with(
            _members=tuple(members), _weights=weights[used], log_=nearest.log_, n_features_in_=self.n_features_in_
        )
        if not isinstance(nearest, Table):
            return blend
        states = np.concatenate([member.states_ for member in members])
        return members[0]._set_to(states, blend._outputs(states))

    def _without_small_tables(self, weights: Array, position: Array) -> Array:
        """Where a parameter moves a boundary, tables that end before it would leave a step in v."""
        sizes = np.array([len(member.states_) for member in self._members])
        is_large = sizes >= min(0.999 * weights @ sizes, sizes.max())
        weights = np.zeros(len(sizes))
        weights[is_large] = _weights(self._positions[is_large], position)
        return weights

    def _nearest(self, position: Array) -> Learned:
        return self._members[np.linalg.norm(self._positions - position, axis=1).argmin()]

    def _as_start(self) -> Learned:
        raise TypeError(ONE_OF_THEM)

    def _arrays(self) -> dict[str, Array]:
        names = np.frombuffer(json.dumps(self._ranges.names).encode(), dtype=np.uint8)
        return {"names": names, "ranges": self._ranges.ends, "positions": self._positions}

    def _restore(self, arrays: dict[str, Array]) -> None:
        self._ranges = Ranges.of(dict(zip(json.loads(arrays["names"].tobytes()), arrays["ranges"], strict=True)))
        self._positions = arrays["positions"].reshape(len(self._members), len(self._ranges.names))


class Blend(Approximator):
    """A weighted sum of its members' outputs. They are in order of nearness."""

    log, guess = None, None
    _members: tuple[Approximator, ...]
    _weights: Array

    def _corrections(self, states: Array) -> Array:
        outputs = np.stack([member._outputs(states) for member in self._members])
        # A state that only some of the members have takes its value from the nearest of those.
        is_known = np.isfinite(outputs)
        nearest = outputs[is_known.argmax(axis=0), np.arange(len(states))]
        return np.where(is_known.all(axis=0), self._weights @ np.where(is_known, outputs, 0), nearest)

    def _as_start(self) -> Learned:
        return self._members[0]

    def _lay_out(self, states: Array, corrections: Array, extent: Array, rng: np.random.Generator) -> None:
        raise TypeError("A family's approximator cannot be fitted. Pass it to av.train, to fine-tune it.")

    def _fitted(self, states: Array, outputs: Array, weights: Array, max_iterations: int) -> Self:
        first = self._members[0]._fitted(states, outputs, weights, max_iterations)
        return self._with(_members=(first,), _weights=np.ones(1))

    def _arrays(self) -> dict[str, Array]:
        return {"weights": self._weights}

    def _restore(self, arrays: dict[str, Array]) -> None:
        self._weights = arrays["weights"].reshape(len(self._members))


def _weights(positions: Array, position: Array) -> Array:
    """Of each member. Beyond the ranges the blend goes on in a straight line, as a spline would not."""
    inside = np.clip(position, 0, 1)
    weights, beyond = _spline_weights(positions, inside), float(np.linalg.norm(position - inside))
    if beyond == 0:
        return weights
    behind = _spline_weights(positions, inside - SECANT * (position - inside) / beyond)
    return weights + (weights - behind) * min(beyond, FARTHEST) / SECANT


def _spline_weights(positions: Array, position: Array) -> Array:
    from scipy.interpolate import RBFInterpolator

    size, weights = len(position), np.zeros(len(positions))
    near = np.argsort(np.linalg.norm(positions - position, axis=1), kind="stable")[: NEIGHBOURS[size - 1]]
    weights[near[0]] = 1
    for degree in (3, 2, 1):
        terms = math.comb(size + degree, degree)
        if len(near) < (terms if size == 1 or degree == 1 else 2 * terms):
            continue
        try:
            spline = RBFInterpolator(positions[near], np.eye(len(near)), kernel="cubic", degree=degree)
            found = spline(position[None])[0]
        except np.linalg.LinAlgError:  # the points do not determine a polynomial of this degree
            continue
        if np.abs(found).sum() < 3 * 1.5**size:  # more would magnify the members' errors
            weights[near] = found
            break
    return weights


def for_one_problem(approximator: Any) -> Any:
    if isinstance(approximator, TrainedFamily):
        raise TypeError(ONE_OF_THEM)
    return approximator
