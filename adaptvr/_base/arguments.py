"""Checks on what a public function needs: its arguments, and any optional package."""

import contextlib
import importlib
import math
import numbers
from typing import Any

import numpy as np

from adaptvr._base.typing import Array, Seed

LARGEST_STATED = 10_000_000


def whole_number(name: str, value: Any, minimum: int = 1) -> int:
    """Accept integers, and floats such as 1e6 that hold one."""
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        raise TypeError(f"`{name}` must be a whole number, but got {value!r}.")
    if not math.isfinite(value) or value != math.floor(value) or value < minimum:
        raise ValueError(f"`{name}` must be a whole number of at least {minimum}, but got {value!r}.")
    return int(value)


def stated_size(value: Any) -> int:
    """A size that a file states, before anything is allocated for it."""
    if not 0 <= value <= LARGEST_STATED or value != int(value):
        raise ValueError(f"it states a size of {value!r:.40}, where the most is {LARGEST_STATED:,}")
    return int(value)


def positive_number(name: str, value: Any, maximum: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be a number, but got {value!r}.")
    if not (math.isfinite(value) and 0 < float(value) <= maximum):
        bound = "finite" if maximum == math.inf else f"at most {maximum:g}"
        raise ValueError(f"`{name}` must be positive and {bound}, but got {value!r}.")
    return float(value)


def one_of(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}, but got {value!r}.")


def optional_module(name: str, need: str, extra: str = "") -> Any:
    """A module of one of the package's extras, which by default has the name of the module's package."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"{need}. Run `pip install 'adaptvr[{extra or name.partition('.')[0]}]'`.") from error


def function_argument(name: str, value: Any, meaning: str) -> None:
    if not callable(value):
        raise TypeError(f"`{name}` must be a function from {meaning}, but got {type(value).__name__}.")


def numeric_array(name: str, value: Any) -> Array:
    """Convert to int64 or float64, so that small integer types cannot wrap around."""
    if type(value) is not np.ndarray:
        value = _unwrapped(unmasked(name, value))
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"`{name}` is ragged: give every row the same length.") from error
    if array.dtype.kind not in "biuf":
        raise TypeError(f"`{name}` must be an array of real numbers, but got {value!r:.80}.")
    return array.astype(np.float64 if array.dtype.kind == "f" else np.int64, copy=False)


def unmasked(name: str, value: Any) -> Any:
    """Refuse masked entries, as `np.asarray` would use whatever lies under the mask."""
    parts = value if isinstance(value, list | tuple) else [value]
    if any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, parts))) and any(map(np.ma.is_masked, parts)):
        raise ValueError(f"`{name}` has masked entries. Say what they stand for, with `.filled(...)`.")
    return value


def _unwrapped(value: Any) -> Any:
    """`np.asarray` cannot make numbers of a tensor in a graph, or of pandas's nullable or mixed columns."""
    if getattr(value, "requires_grad", False):
        return value.detach()
    if hasattr(value, "isna") and np.asarray(value).dtype == object:
        with contextlib.suppress(TypeError, ValueError):
            if all(own.kind in "biuf" for own in np.ravel(value.dtypes)):
                return value.to_numpy(float, na_value=np.nan)
    return value


def finite_array(name: str, value: Any) -> Array:
    array = numeric_array(name, value)
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise ValueError(f"`{name}` holds NaN or infinity at index {where}: replace it with a finite number.")
    return array


def generator(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"`rng` must be a non-negative integer, a numpy Generator or None, but got {rng!r}."
        ) from error
