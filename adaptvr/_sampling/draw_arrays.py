"""Users' draws, scores, values and weights, from NumPy, torch, pandas or xarray, as checked arrays."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from adaptvr._base.arguments import numeric_array
from adaptvr._base.typing import Array
from adaptvr._sampling.score_functions import scores_of

MOST_COORDINATES = 2000  # A draw may have at most this many coordinates.
LEADING = ("chain", "draw")  # These are ArviZ's names for the axes that count the draws.
LONG_FORMAT = "If it is in long format, pivot it to one row for each draw and a column for each entry."


class Labelled(NamedTuple):
    array: Array
    columns: tuple[str, ...] = ()
    index: Any = None  # This is the pandas index, if there is one.


@dataclass(frozen=True)
class DrawArrays:
    points: Array  # Its shape is (n, d), as is that of `scores`.
    scores: Array
    shape: tuple[int, ...]  # The draws were given as (n,) or as (chains, draws).
    names: tuple[str, ...]
    index: Any = None

    @property
    def chains(self) -> Array:
        return np.arange(len(self.points)) // self.shape[-1]

    def coordinate(self, column: int) -> str:
        return f"coordinate {self.names[column]!r}" if self.names else f"coordinate {column}"

    def per_draw(self, name: str, given: Any, may_have_columns: bool) -> Labelled:
        """Check that `given` has one entry for each draw, and flatten its leading axes to one."""
        array, columns, _ = labelled(name, given, self.index)
        if len(self.shape) == 2 and array.shape[:2] != self.shape and array.shape[:1] == (len(self.points),):
            # It was given as one table of all the chains, one after another.
            array = array.reshape(*self.shape, *array.shape[1:])
        rank = len(self.shape)
        if array.shape[:rank] != self.shape or array.ndim > rank + may_have_columns or array.size == 0:
            raise ValueError(
                f"`{name}` must have shape {self.shape}, as there is one for each draw"
                f"{', with one more axis for several integrands' * may_have_columns}, but has shape {array.shape}."
            )
        _require_finite(name, array, rank)
        return Labelled(array.reshape(len(self.points), *array.shape[rank:]), columns)

    def weights(self, given: Any) -> Array:
        if given is None:
            return np.ones(len(self.points))
        weights = self.per_draw("weights", given, False).array
        if weights.min() < 0 or weights.max() == 0:
            fault = f"row {weights.argmin()} has {weights.min():g}" if weights.min() < 0 else "they are all 0"
            raise ValueError(f"`weights` must not be negative, nor all 0, but {fault}. If they are logs, take exp.")
        return weights / weights.max()


def as_draws(samples: Any, scores: Any) -> DrawArrays:
    points, names, index = labelled("samples", samples)
    scores = aligned(scores, samples)
    given_shape, points = points.shape, points[:, None] if points.ndim == 1 else points
    if points.ndim not in (2, 3) or points.size == 0:
        raise ValueError(f"`samples` must have shape (n, d) or (chains, draws, d), but has shape {given_shape}.")
    if points.shape[-1] > MOST_COORDINATES:
        raise ValueError(
            f"`samples` may have {MOST_COORDINATES:,} coordinates, on its last axis, but has shape {given_shape}. "
            "Is it transposed? Otherwise give only some coordinates, with their scores."
        )
    _require_finite("samples", points, points.ndim - 1)
    flat = np.ascontiguousarray(points.reshape(-1, points.shape[-1]))
    draws = DrawArrays(flat, flat, points.shape[:-1], names, index)
    if callable(scores) or hasattr(scores, "log_prob"):
        gradients = scores_of(scores, flat).reshape(points.shape)
    else:
        gradients, columns, _ = labelled("scores", scores, index)
        if gradients.shape not in (given_shape, points.shape):
            raise ValueError(
                f"`scores` must have the shape of `samples`, {given_shape}, but has shape {gradients.shape}."
            )
        gradients = gradients.reshape(points.shape)
        if sorted(columns) == sorted(names) and len(set(names)) == points.shape[-1]:
            gradients = gradients[..., [columns.index(name) for name in names]]
    _require_finite("scores", gradients, points.ndim - 1)
    return replace(draws, scores=np.ascontiguousarray(gradients.reshape(flat.shape)))


def aligned(given: Any, reference: Any) -> Any:
    """An xarray object in the order of another's labels, along each axis on which they have the same ones."""
    if not all(hasattr(own, "indexes") and hasattr(own, "sel") for own in (given, reference)):
        return given
    shared = ((axis, labels, given.indexes.get(axis)) for axis, labels in reference.indexes.items())
    return given.sel(
        {
            axis: labels.to_numpy()
            for axis, labels, own in shared
            if own is not None and own.is_unique and not own.equals(labels) and set(own) == set(labels)
        }
    )


def labelled(name: str, given: Any, index: Any = None) -> Labelled:
    """Any supported container as an array with its labels. Attributes tell them apart, so no library is imported."""
    if hasattr(given, "data_vars"):
        parts = {str(key): _from_xarray(given[key]) for key in given.data_vars}
        rank = max(sum(axis in given.dims for axis in LEADING), 1)
        names = [key + "".join(f"[{i}]" for i in at) for key, a in parts.items() for at in np.ndindex(a.shape[rank:])]
        flat = np.concatenate([part.reshape(*part.shape[:rank], -1) for part in parts.values()], axis=-1)
        return Labelled(_floats(name, flat), tuple(names))
    if hasattr(given, "dims"):
        return Labelled(_floats(name, _from_xarray(given)))
    if hasattr(given, "iloc"):
        return _from_pandas(name, given, index)
    if hasattr(given, "detach"):
        given = given.detach().cpu().double().numpy()
    return Labelled(_floats(name, given))


def _from_xarray(array: Any) -> Array:
    return np.asarray(array.transpose(*(axis for axis in LEADING if axis in array.dims), ...))


def _from_pandas(name: str, table: Any, index: Any) -> Labelled:
    shape: tuple[int, ...] = (len(table),)
    is_alike = index is not None and (len(index), index.nlevels) == (len(table), table.index.nlevels)
    if is_alike and index.is_unique and index.isin(table.index).all():
        table = table.loc[index]
    levels = [axis for axis in LEADING if axis in table.index.names]
    if levels == list(LEADING) and table.index.to_frame()[levels].duplicated().any():
        raise ValueError(f"`{name}` has several rows for one draw of a chain. {LONG_FORMAT}")
    if "chain" in levels:
        chains = table.index.get_level_values("chain").factorize()[0]
        if np.ptp(np.bincount(chains)):
            raise ValueError(f"The chains of `{name}` differ in length. Cut them to one length.")
        table, shape = (
            table.iloc[np.argsort(chains, kind="stable")],
            (chains.max() + 1, len(table) // (chains.max() + 1)),
        )
    try:
        array = table.to_numpy(dtype=float, na_value=math.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must hold only numbers ({error}). Select its numeric columns.") from None
    if array.ndim == 1 and name in ("samples", "scores"):
        array = array[:, None]
    return Labelled(
        array.reshape(*shape, *array.shape[1:]), tuple(map(str, getattr(table, "columns", ()))), table.index
    )


def _floats(name: str, given: Any) -> Array:
    if np.ma.isMaskedArray(given):
        given = np.ma.filled(given.astype(float), math.nan)
    return numeric_array(name, given).astype(float, copy=False)


def _require_finite(name: str, array: Array, rank: int) -> None:
    if not np.isfinite(array).all():
        at = np.argwhere(~np.isfinite(array))[0].tolist()
        row = f"row {at[0]}" if rank == 1 else f"row {at[1]} of chain {at[0]}"
        value = "NaN" if np.isnan(array[tuple(at)]) else "infinity"
        raise ValueError(
            f"`{name}` holds {value} in {row}{f', column {at[-1]}' * (len(at) > rank)} (counting from 0). Mend it "
            "where it arose: dropping such rows can bias the mean."
        )
