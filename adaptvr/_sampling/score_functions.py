"""Scores from a user's function: a gradient in NumPy, JAX or torch, or a log-density in JAX or torch.

Which one it is, and whether it takes one point or a batch, is found by trying it on a few draws.
"""

from __future__ import annotations

import contextlib
import math
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from adaptvr._base.threads import ignoring
from adaptvr._base.typing import Array

ROWS_AT_ONCE = 2048  # This many points are evaluated at once, which bounds the memory.
WANTED = (
    "As a function, `scores` must give the gradient of the log-density, or be a log-density written in torch or JAX. "
    "It may take one point (d,) or a batch (n, d). Or give the gradients as an array."
)
Scorer = Callable[[Array], Array]


def scores_of(function: Any, points: Array, shapes: Mapping[str, tuple[int, ...]] | None = None) -> Array:
    """The score at each point. With `shapes`, the function may take a point as a dict of arrays of those shapes."""
    # The trial batch is never square, as a function of one point could then return the right shape for a batch.
    probe, errors = points[np.arange(3 + (points.shape[1] == 3)) * len(points) // 4], list[Exception]()
    rows, found = ROWS_AT_ONCE + (points.shape[1] == ROWS_AT_ONCE), list[Array]()
    for scorer in _readings(function, probe, shapes):
        try:
            with ignoring(), np.errstate(all="ignore"):
                if (shape := scorer(probe).shape) != probe.shape:
                    raise ValueError(f"it returned shape {shape} for points of shape {probe.shape}.")
        except Exception as error:
            errors.append(error)
            continue
        found.append(np.vstack([scorer(points[start : start + rows]) for start in range(0, len(points), rows)]))
        # With one coordinate, a log-density has the shape of a gradient. Only a true score meets Stein's identity.
        if points.shape[1] > 1 or (_misfit(points, found[-1]) < 0.5 and not _is_log_density(points, found[-1])):
            break
    if not found:
        cause = next((own for own in errors if not isinstance(own, _Unsuited)), errors[0])
        raise ValueError(f"{WANTED} It failed: {cause}") from cause
    best = min(found, key=lambda own: (_is_log_density(points, own), _misfit(points, own)))
    if len(found) == 1 and _is_log_density(points, best):
        raise ValueError(f"{WANTED} Its values never change sign, so they are not a gradient.")
    return best


class _Unsuited(ValueError):
    """This reading does not fit the function, which says little about what is wrong with it."""


def _misfit(points: Array, scores: Array) -> float:
    """How far the covariance of the points and their scores is from −1, or from the +1 of a wrong sign."""
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(abs(abs(np.mean((points - points.mean(axis=0)) * scores)) - 1), nan=np.inf))


def _is_log_density(points: Array, values: Array) -> bool:
    is_one_signed = ((values < 0).all(axis=0) | (values > 0).all(axis=0)).all() and np.ptp(values, axis=0).all()
    return bool(is_one_signed and len(points) >= 20 and _misfit(points, values) > 0.5)


def _readings(function: Any, probe: Array, shapes: Mapping[str, tuple[int, ...]] | None) -> Iterator[Scorer]:
    """The ways to get scores from it, each of which raises an error if it does not apply."""
    is_plain = not hasattr(function, "log_prob") and not hasattr(function, "parameters")
    forms = [_on_dicts(function, shapes), function] if shapes and is_plain else [function]
    if probe.shape[1] == 1 and is_plain:
        forms.append(lambda point: function(point.reshape(())))
    of_point = forms if is_plain else [lambda point: function.log_prob(point).sum()]
    # JAX rounds to float32 by default, which a function that is not written in it need not suffer.
    in_jax = [form for form in of_point if _answers_in_jax(form, probe[0])]
    yield from map(_in_jax, in_jax)
    if probe.shape[1] == 1:
        yield from (_in_jax(lambda point, form=form: form(point).sum()) for form in in_jax)
    yield from (_gradient(form, np.array) for form in forms if is_plain)
    from adaptvr._sampling.torch_scores import as_tensor, torch_readings

    for form in forms:
        yield from torch_readings(form)
        yield _gradient(form, as_tensor)
    if "jax" in sys.modules:
        yield from (_in_jax(form) for form in of_point if form not in in_jax)


def _answers_in_jax(function: Any, point: Array) -> bool:
    if (jax := sys.modules.get("jax")) is not None:
        with contextlib.suppress(Exception), ignoring():
            return any(isinstance(leaf, jax.Array) for leaf in jax.tree_util.tree_leaves(function(point.copy())))
    return False


def _on_dicts(function: Any, shapes: Mapping[str, tuple[int, ...]]) -> Callable[[Any], Any]:
    ends = np.cumsum([0, *map(math.prod, shapes.values())]).tolist()

    def on_point(point: Any) -> Any:
        if point.ndim != 1:
            raise _Unsuited("it takes one point.")
        parts = zip(shapes.items(), ends, ends[1:], strict=False)
        result = function({name: point[start:end].reshape(shape) for (name, shape), start, end in parts})
        result = result[1] if isinstance(result, tuple) else result
        return [result[name] for name in shapes] if isinstance(result, Mapping) else result

    return on_point


def _flat(result: Any) -> Array:
    """A gradient as one array. It may come in pieces, or second in a pair with the log-density."""
    if isinstance(result, tuple) and len(result) == 2 and np.ndim(result[0]) < np.ndim(result[1]):
        result = result[1]
    if isinstance(result, list):
        return np.concatenate([np.ravel(_flat(piece)) for piece in result])
    return np.array(result.detach().cpu() if hasattr(result, "detach") else result, dtype=float)


def _gradient(function: Any, converted: Callable[[Array], Any]) -> Scorer:
    """A function that gives the gradient. A batch is trusted only if it agrees with single points, where both work."""

    def singly(points: Array) -> Array:
        rows = np.array([_flat(function(converted(point))) for point in points])
        if rows.size != points.size:
            raise _Unsuited(f"it returned shape {rows.shape[1:]} for a point of shape {points.shape[1:]}.")
        return rows.reshape(points.shape)

    def scorer(points: Array) -> Array:
        try:
            with ignoring():
                if (whole := _flat(function(converted(points)))).shape != points.shape:
                    raise _Unsuited
        except Exception:
            return singly(points)
        try:
            with ignoring():
                first = singly(points[:3])
        except Exception:
            return whole
        return whole if np.allclose(first, whole[:3], 1e-3, 1e-5 * np.abs(first).max()) else singly(points)

    return scorer


def _in_jax(function: Any) -> Scorer:
    """A function of one point that JAX can trace, whether it gives the log-density or its gradient."""
    jax = sys.modules["jax"]

    def gradient(point: Any) -> Any:
        result = function(point)
        result = result[1] if isinstance(result, tuple) else result
        if isinstance(result, list) or jax.numpy.ndim(result):
            return jax.numpy.concatenate([jax.numpy.ravel(piece) for piece in jax.tree_util.tree_leaves(result)])
        return jax.grad(function)(point)

    return lambda points: np.asarray(jax.lax.map(gradient, jax.numpy.asarray(points)), dtype=float)
