"""Argument checks for the estimators that take either arrays of samples or a problem."""

import numpy as np

from adaptvr._base.advice import MORE_SAMPLES
from adaptvr._base.arguments import finite_array, generator, numeric_array
from adaptvr._base.budget import Budget
from adaptvr._base.estimate import Estimate
from adaptvr._base.typing import Array, Seed
from adaptvr._sampling.error_bar import FEWEST_SAMPLES
from adaptvr._sampling.request import Goal, Request


def array_request(rng: Seed, **only_for_problems: object) -> Request:
    """The request for a call with arrays. It refuses any option that applies only to a problem."""
    if given := [name for name, value in only_for_problems.items() if value is not None]:
        raise ValueError(f"`{given[0]}` applies when the first argument is a problem. With arrays, leave it out.")
    return Request(Goal(), generator(rng), Budget())


def sample_column(name: str, given: object, rows: int | None = None, may_be_infinite: bool = False) -> Array:
    column = (numeric_array if may_be_infinite else finite_array)(name, given).astype(float)
    if column.ndim == 0 or column.size != len(column) or len(column) != (rows or len(column)):
        raise ValueError(
            f"`{name}` must have shape ({rows or 'n'},), one number for each sample, but has {column.shape}."
        )
    if len(column) < 2:
        raise ValueError(f"An interval needs at least 2 samples, but `{name}` has {len(column)}.")
    return column.ravel()


def sample_table(name: str, given: object, rows: int) -> Array:
    table = finite_array(name, given).astype(float)
    if table.ndim not in (1, 2) or len(table) != rows or table.size == 0:
        raise ValueError(
            f"`{name}` must have shape ({rows},) or ({rows}, k), one row for each sample, but has {table.shape}."
        )
    return table.reshape(rows, -1)


def checked_log_weights(rows: int, weights: object, log_weights: object) -> Array:
    if (weights is None) == (log_weights is None):
        raise ValueError("With arrays, give either `weights` or `log_weights`.")
    if weights is not None:
        if (column := sample_column("weights", weights, rows)).min() < 0:
            raise ValueError(f"`weights` is negative at index {column.argmin()}. If they are logs, use `log_weights`.")
        with np.errstate(divide="ignore"):
            log_weights = np.log(column)
    logs = sample_column("log_weights", log_weights, rows, may_be_infinite=True)
    if not (logs < np.inf).all():
        raise ValueError(f"`log_weights` holds NaN or +inf at index {np.argmin(logs < np.inf)}: replace it.")
    if logs.max() == -np.inf:
        raise ValueError(
            "The weights are all zero, so no sample says anything about the target. Draw from a law that overlaps it, "
            "or give `log_weights` if they have underflowed."
        )
    return logs


def with_count_check(estimate: Estimate) -> Estimate:
    if estimate.n >= FEWEST_SAMPLES:
        return estimate
    return estimate._with_warnings(f"{estimate.n} samples are too few for an interval. {MORE_SAMPLES}")
