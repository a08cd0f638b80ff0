"""A `Posterior` from draws in arrays, dicts, DataFrames or xarray objects, with scores that the user gives."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from adaptvr._base.typing import Array
from adaptvr._mcmc.posterior import Posterior, flattened
from adaptvr._mcmc.score_columns import CHAIN, DIVERGENT, DRAW, keeps_books
from adaptvr._sampling.draw_arrays import LEADING, aligned, labelled
from adaptvr._sampling.score_functions import scores_of


class _Columns(NamedTuple):
    array: Array  # Its shape is (chains, draws, columns).
    names: list[str]
    shapes: dict[str, tuple[int, ...]]  # Each variable has one, if they came by name.
    rows: Any = None  # This is a DataFrame's index.


def from_arrays(fit: Any, samples: Any, scores: Any) -> Posterior:
    divergences = None
    keys = fit.keys() if isinstance(fit, Mapping) or hasattr(fit, "columns") else ()
    for flag in [name for name in keys if DIVERGENT.fullmatch(str(name)) and keeps_books(name, np.asarray(fit[name]))]:
        divergences = int(np.sum(np.asarray(fit[flag])))
        fit = {name: own for name, own in fit.items() if name != flag} if isinstance(fit, dict) else fit
    if hasattr(fit, "columns") and isinstance(samples, list | tuple) and all(isinstance(own, str) for own in samples):
        samples = _tidied(fit)[list(samples)]
    given = fit if samples is None else samples
    if hasattr(fit, "columns") and "chain" in (index := _tidied(fit).index).names:
        samples, scores = (_on_rows(own, fit, index) for own in (samples, scores))
        values = _columns("fit", fit)
        points = values if samples is None else _columns("samples", samples, values)
    else:
        points = _columns("fit" if samples is None else "samples", given)
        values = points if samples is None else _columns("fit", aligned(fit, samples), points)
    _require_chains_first(points.array)
    if callable(scores) or hasattr(scores, "log_prob"):
        gradients = scores_of(scores, points.array.reshape(-1, len(points.names)), points.shapes)
    else:
        if isinstance(scores, Mapping) and points.shapes:  # An xarray dataset is one too.
            if missing := points.shapes.keys() - scores.keys():
                raise ValueError(
                    f"`scores` lacks {min(missing)!r}. If that is not a coordinate, give those as `samples=`."
                )
            names = list(points.shapes)
            scores = scores[names] if hasattr(scores, "data_vars") else {name: scores[name] for name in names}
        gradients, names, *_ = _columns("scores", aligned(scores, given), points)
        if gradients.shape != points.array.shape:
            raise ValueError(f"There are {len(points.names)} coordinates, but `scores` has {len(names)} columns.")
        if sorted(names) == sorted(set(points.names)):
            gradients = gradients[..., list(map(names.index, points.names))]
    gradients = gradients.reshape(points.array.shape)
    return Posterior(points.array, gradients, points.names, values.array, values.names, divergences)


def variables_of(dataset: Any) -> tuple[dict[str, Array], dict[str, list[Any]]]:
    """An xarray dataset's numeric variables, as arrays (chains, draws, ...), and the labels of their other axes."""
    variables, labels = {}, {}
    for name, array in dataset.data_vars.items():
        if "draw" in array.dims and array.dtype.kind in "biuf":
            array = (array if "chain" in array.dims else array.expand_dims("chain")).transpose(*LEADING, ...)
            variables[str(name)] = np.asarray(array)
            labels[str(name)] = [array[axis].to_index().astype(str).tolist() for axis in array.dims[2:]]
    if not variables and len(dataset.data_vars):
        raise ValueError("The data have no numeric variable with a dimension named `draw`. Unstack the samples.")
    return variables, labels


def _tidied(frame: Any) -> Any:
    """With its chain and draw in the index, and without the sampler's other columns."""
    levels: dict[Any, str] = {}
    for level, pattern in zip(LEADING, (CHAIN, DRAW), strict=True):
        found = [name for name in frame.columns if pattern.fullmatch(str(name)) and keeps_books(name, frame[name])]
        levels |= {found[0]: level} if found and level not in frame.index.names else {}
    if levels:
        frame = frame.rename(columns=levels).set_index(list(levels.values()), append=any(frame.index.names))
    return frame[[name for name in frame.columns if not keeps_books(str(name), frame[name])]]


def _on_rows(given: Any, fit: Any, index: Any) -> Any:
    """A table with a row for each of the fit's, under the fit's `index` of chains, so that both are split alike."""
    if isinstance(given, np.ndarray) and given.ndim == 2 and len(given) == len(fit):
        return type(fit)(given, index)
    return _tidied(given).set_axis(index) if hasattr(given, "columns") and given.index.equals(fit.index) else given


def _columns(name: str, given: Any, like: _Columns | None = None) -> _Columns:
    """`like` has the same draws, and so tells the leading axes, and the order of a DataFrame's rows."""
    if hasattr(given, "to_dataset") and hasattr(given, "dtype") and "draw" in given.dims:
        given = given.to_dataset(name=given.name or "x")
    labels, columns, rows = None, (), None
    if hasattr(given, "data_vars"):
        arrays, labels = variables_of(given)
    elif isinstance(given, Mapping):
        arrays = {str(key): labelled(name, own).array for key, own in given.items()}
    else:
        given = _tidied(given) if hasattr(given, "columns") else given
        array, columns, rows = labelled(name, given, like and like.rows)  # type: ignore[assignment]
        arrays = {"x": array}
    if not arrays or min(own.ndim for own in arrays.values()) == 0:
        raise ValueError(f"`{name}` must hold arrays of draws, with the axes (chains, draws, ...) or (n, ...).")
    is_named = isinstance(given, Mapping)
    if like is not None:
        shape = like.array.shape[:2]
    elif labels is not None or all(
        own.ndim > 2 - is_named and (own.shape[0] < own.shape[1] or not is_named) for own in arrays.values()
    ):  # In a dict, there are fewer chains than draws, and fewer entries than draws too.
        shape = next(iter(arrays.values())).shape[:2]
    else:
        shape = (1, len(next(iter(arrays.values()))))
    for key, own in arrays.items():
        if own.shape[:2] != shape and len(own) != math.prod(shape):
            raise ValueError(
                f"The arrays in `{name}` must all begin with the axes (chains, draws), or all with (n,). Here those "
                f"are {shape} or ({math.prod(shape)},), but one has shape {own.shape}."
            )
        arrays[key] = own if own.shape[:2] == shape else own.reshape(*shape, *own.shape[1:])
    array, names = flattened(arrays, labels)
    return _Columns(
        array, list(columns) or names, {key: own.shape[2:] for key, own in arrays.items() if is_named}, rows
    )


def _require_chains_first(points: Array) -> None:
    """Chains are independent, so neighbours along their axis must not be correlated."""
    if points.shape[0] > points.shape[1]:
        signs = np.sign(points - np.median(points, axis=(0, 1)))
        if np.abs((signs[1:] * signs[:-1]).mean(axis=(0, 1))).max() > 5 / math.sqrt(len(points)):
            raise ValueError(
                f"The draws have shape {points.shape}, and their first axis seems to count draws, not chains. Give "
                "them as (chains, draws, ...), as with `np.swapaxes(draws, 0, 1)`."
            )
