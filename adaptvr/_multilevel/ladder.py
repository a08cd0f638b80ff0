"""The user's `sample_level` and `cost`: the noise that they are given, and checks on what they return."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from adaptvr._base.arguments import function_argument, numeric_array, positive_number, whole_number
from adaptvr._base.budget import Budget
from adaptvr._base.typing import Array
from adaptvr._continuous.noise_streams import leading_size, stream_for
from adaptvr._sampling.designs import Points
from adaptvr._sampling.sobol import sobol

WORK_AT_ONCE = 2**22  # A chunk costs about as much as this many samples of level 0, at most.


class Ladder:
    def __init__(
        self,
        sample_level: Callable[[int, int, np.random.Generator], Any],
        cost: Callable[[int], float] | None,
        max_level: int,
        has_sobol: bool = False,
    ) -> None:
        function_argument("sample_level", sample_level, "(level, n, rng) to (fine, coarse)")
        if cost is not None:
            function_argument("cost", cost, "a level to the cost of one of its samples")
        self.has_sobol, self.takes_normals = has_sobol, _takes_normals(sample_level)
        if has_sobol and not self.takes_normals:
            raise TypeError(
                'With sampler="sobol", `sample_level` must take a fourth argument, `normals`, and get its noise from '
                "`normals(steps, variables)`, as av.models.sde_levels does."
            )
        self.sample_level, self._cost = sample_level, cost or getattr(sample_level, "cost", None)
        self.max_level = min(whole_number("max_level", max_level, minimum=2), getattr(sample_level, "max_level", 60))

    def cost(self, level: int) -> float:
        return 2.0**level if self._cost is None else positive_number("cost(level)", self._cost(level))

    def chunk_size(self, level: int) -> int:
        return int(np.clip(WORK_AT_ONCE * self.cost(0) / self.cost(level), 16, 2**16))

    def values(
        self, level: int, count: int, rng: np.random.Generator, wants_all: bool = False, replicates: Array | None = None
    ) -> Array:
        """Draw `count` coupled samples, with one row for each level from this one down.

        There are two rows, or with `wants_all` as many as the user's function gives. The row below level 0 is all
        zeros. With the sizes of `replicates`, each gets a scrambled Sobol set.
        """
        draw = getattr(self.sample_level, "all_levels", self.sample_level) if wants_all else self.sample_level
        is_wanted = replicates is not None or (self.takes_normals and not hasattr(self.sample_level, "all_levels"))
        noise = {"normals": partial(_normals, count, replicates, rng)} if is_wanted else {}
        with Budget().in_force():  # A ready-made coupling must not be cut off halfway.
            result = draw(level, count, rng, **noise)
        if level == 0 and isinstance(result, np.ndarray) and result.shape in ((count,), (count, 1)):
            result = (result,)
        if not hasattr(result, "__len__") or len(result) < min(level + 1, 2) or np.ndim(result[0]) == 0:
            raise TypeError(
                f"`sample_level` must return two arrays, (fine, coarse), but gave {result!r:.80} at level {level}."
            )
        rows = [_checked(row, level, count) for row in result[: level + 1 if wants_all else min(level + 1, 2)]]
        return np.stack(rows + [np.zeros(count)] * (len(rows) == level + 1))


def _takes_normals(function: Callable[..., Any]) -> bool:
    try:
        return "normals" in inspect.signature(function).parameters
    except ValueError:  # Some built-in functions have no signature.
        return False


def _normals(count: int, replicates: Array | None, rng: np.random.Generator, steps: int, variables: int = 1) -> Array:
    """Standard normals of shape (steps, variables, count). Sobol points set the principal components of their sums."""
    steps, variables = whole_number("steps", steps), whole_number("variables", variables)
    if replicates is None:
        return rng.standard_normal((steps, variables, count))
    uniforms = np.vstack([sobol(own, leading_size(variables, steps), rng) for own in replicates])
    stream, paths = stream_for(Points(count, special.ndtri(uniforms)), variables, steps, "pca", rng), np.arange(count)
    return np.array([stream(t, paths) for t in range(steps)])


def _checked(row: object, level: int, count: int) -> Array:
    values = numeric_array("sample_level(level, n, rng)", row).astype(float)
    if values.shape not in ((count,), (count, 1)):
        raise ValueError(
            f"`sample_level` must return arrays of shape ({count},) for n = {count}, but gave {values.shape} "
            f"at level {level}."
        )
    if not np.isfinite(values).all():
        raise ValueError(
            f"`sample_level` gave NaN or inf at level {level}. If a coarse scheme blows up, start from a finer one."
        )
    return values.ravel()
