"""Static problems: one function of random inputs.

The inputs are written as X = T(u) for independent standard normal variables u, and the learning methods all work on u.
That is standard normal space, where a point's distance from the origin says how unlikely it is.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from adaptvr._base.arguments import one_of
from adaptvr._base.budget import Budget, BudgetExhausted, budget_in_force
from adaptvr._base.calls import until_interrupt
from adaptvr._base.fingerprint import far_normals, fixed_normals, outline, steady, summary
from adaptvr._base.problem import require_kind
from adaptvr._base.typing import Array
from adaptvr._static.black_box import BlackBox, Earlier, FilePath
from adaptvr._static.reach import within_reach

PROBED_POINTS, PROBED_DISTANCE = 16, 14.0  # for a fingerprint, in standard normal space
NO_VALUE = -np.finfo(float).max  # A probe gives this for a NaN. It fails, so that samplers learn how likely it is.


class Static(BlackBox):
    """The quantity is ``E[integrand(values)]``, where `values` are what the user's function returns."""

    _bounds = (-math.inf, math.inf)
    _is_event = False  # If true, the integrand is the indicator of failure.
    _takes_control = False  # If true, the answer is the function's own mean, so a control variate can help.
    _is_costly = False  # If true, evaluations are known to be dear without timing them.
    _hint = "Use av.estimate, av.importance_sampling, av.monte_carlo or, for a rare event, av.subset_simulation."

    @property
    def _dimension(self) -> int:
        return self._inputs.dimension

    @abstractmethod
    def _integrand(self, values: Array) -> Array: ...

    @abstractmethod
    def _checked(self, values: Array, points: Array, is_probe: bool = False) -> Array:
        """The values, with those that are not numbers refused or replaced."""

    def _checked_outputs(self, outputs: Array, points: Array) -> Array:
        """A probe's outputs, with those that are not numbers refused or replaced."""
        return self._checked(outputs[:, 0], points, is_probe=True)[:, None]

    def _combined(self, outputs: Array) -> Array:
        """One value for each row of outputs. It is NaN or `NO_VALUE` only if such an output could decide the matter."""
        if self.system is None:
            return outputs[:, 0]
        is_series, is_unknown = self.system == "series", np.isnan(outputs) | (outputs == NO_VALUE)
        values = outputs.min(axis=1) if is_series else outputs.max(axis=1)
        if not is_unknown.any():
            return values
        known = (np.fmin if is_series else np.fmax).reduce(np.where(is_unknown, np.nan, outputs), axis=1)
        is_decided = ~is_unknown.any(axis=1) | (known <= 0 if is_series else known > 0)
        return np.where(is_decided, known, np.where(np.isnan(values), np.nan, NO_VALUE))

    def _earlier(self) -> tuple[Array, Array]:
        """The inputs (m, size) and outputs (m, k) of the evaluations that came before the present run."""
        if self._before is None:
            return np.empty((0, self._inputs.size)), np.empty((0, 1))
        points, outputs = self._before
        rows = np.isfinite(outputs).all(axis=1) | self._is_event  # An expectation has no use for the others.
        rows &= np.isfinite(points).all(axis=1)
        return points[rows], self._checked_outputs(outputs[rows], points[rows])

    def _cut(self, values: Array, log_weights: Array) -> float:
        """The value from which margins are measured, given a weighted sample of values."""
        return 0.0

    def _margins(self, values: Array, cut: float) -> Array:
        """The margins that training drives down. They are at most 0 where a point counts towards the answer."""
        return np.where(values != 0, -1.0, 1.0)

    def _log_sizes(self, values: Array, log_weights: Array, cut: float) -> Array:
        """log |integrand|. The best proposal is proportional to this size times the inputs' density."""
        with np.errstate(divide="ignore"):
            return np.log(np.abs(self._integrand(values)))

    def checkpoint_description(self) -> dict[str, Any]:
        return {"problem": type(self).__name__, "inputs": self._inputs.size}

    def checkpoint_fingerprint(self) -> list[float]:
        """A summary of the inputs' law."""
        return summary(self._inputs._from_normal(fixed_normals(4, self._dimension)))

    def _behaviour(self) -> dict[str, list[float]]:
        """It takes at most 60 evaluations, as the function may be expensive."""
        probe = partial(outline, partial(self._evaluate, budget=budget_in_force().detached()))
        return {"function": steady(partial(probe, far_normals(PROBED_POINTS, self._dimension, PROBED_DISTANCE)))}

    def _evaluate(self, normals: Array, budget: Budget) -> Array:
        return self._evaluate_at(self._inputs._from_normal(normals), budget)

    def _probe(self, normals: Array, budget: Budget, reach: float = math.inf) -> Array:
        """Evaluate points that may be far less likely than the answer, with no coordinate further out than `reach`.

        An event's NaN is then no error, but `NO_VALUE`. The caller must judge whether such points matter.
        """
        return self._combined(self._probe_outputs(normals, budget, reach))

    def _probe_outputs(self, normals: Array, budget: Budget, reach: float = math.inf) -> Array:
        """As `_probe`, with a column for each output."""
        near = within_reach(normals, reach)
        # Exactly at the medians, a ratio such as a t statistic is 0 / 0.
        near[~near.any(axis=1)] = 1e-9 * fixed_normals(1, self._dimension)
        return self._in_calls(self._inputs._from_normal(near), budget, may_keep=True, is_probe=True)

    def _evaluate_at(self, points: Array, budget: Budget, may_keep: bool = True, is_probe: bool = False) -> Array:
        """Without `may_keep`, the result may be a buffer that the user's function will write to again."""
        found = self._in_calls(points, budget, may_keep, is_probe)
        return self._combined(found) if is_probe else found

    def _values(self, points: Array, may_keep: bool, is_probe: bool) -> Array:
        with until_interrupt():
            outputs = self._outputs(points, may_keep)
            self._is_boolean = self._is_boolean and self._is_event and bool(((outputs == 0) | (outputs == 1)).all())
            if is_probe:
                return self._checked_outputs(outputs, points)
            return self._checked(self._combined(self._settled(outputs)), points)
        raise BudgetExhausted  # The callers then keep what earlier calls gave.

    def _settled(self, outputs: Array) -> Array:
        """The outputs, with each NaN replaced if the user has said what it counts as."""
        return outputs

    def _refuse(self, wrong: Array, values: Array, points: Array, remedy: str) -> None:
        if wrong.any():
            row = int(np.argmax(wrong))
            value = "NaN" if np.isnan(values[row]) else values[row]
            if self.record is not None:
                remedy += f" If you mend it, also delete that point's line from {self.record}."
            raise ValueError(f"`{self._name}` gave {value} at the input {points[row].tolist()}. {remedy}")


class Expectation(Static):
    """``E[function(X)]``.

    Parameters
    ----------
    function : callable
        From inputs ``(n, d)`` to finite numbers ``(n,)``.
    inputs : list of SciPy distributions, or one multivariate distribution
        As for `RareEvent`.
    vectorized : bool, optional
        If false, `function` is called on one point ``(d,)`` at a time.
    record, earlier : optional
        As for `RareEvent`.

    Examples
    --------
    >>> from scipy import stats
    >>> excess = av.Expectation(lambda x: (x[:, 0] - 20).clip(0), [stats.expon()])
    >>> f"{av.estimate(excess, rng=0).mean:.1e}"
    '2.1e-09'
    """

    _name = "function"
    _takes_control = True

    def __init__(
        self,
        function: Callable[[Array], ArrayLike],
        inputs: Any,
        *,
        vectorized: bool = True,
        record: FilePath | None = None,
        earlier: Earlier | None = None,
    ) -> None:
        super().__init__(function, inputs, vectorized, record, earlier)
        self.function = function

    def _integrand(self, values: Array) -> Array:
        return values

    def _checked(self, values: Array, points: Array, is_probe: bool = False) -> Array:
        if not (is_finite := np.isfinite(values)).all():
            self._refuse(~is_finite, values, points, "Return a finite number for every possible input.")
        return values


class RareEvent(Static):
    """``P(limit_state(X) <= 0)``, the probability of failure. It need not be small.

    Parameters
    ----------
    limit_state : callable
        From inputs ``(n, d)`` to numbers ``(n,)``. It is a black box, and may be discontinuous or infinite. One that
        falls towards failure, like a safety margin, is learned with fewer evaluations than one that only passes
        or fails.
    inputs : list of SciPy distributions, or one multivariate distribution
        Independent ones, continuous or discrete, through either of SciPy's interfaces; a copula; or SciPy's
        `multivariate_normal`, `multivariate_t` or `dirichlet`. A list may also hold such blocks, constants, arrays of
        data and `gaussian_kde`s. At most 2,000 variables.
    vectorized : bool, optional
        If false, `limit_state` is called on one point ``(d,)`` at a time.
    nan : {"raise", "failure", "safe"}, optional
        What a NaN or a masked value from `limit_state` counts as. With "raise", a NaN is no error if other outputs
        decide whether the point fails, or if `estimate` finds that such points hold under 1% of the answer.
    system : {"series", "parallel"}, optional
        For a `limit_state` with k outputs, ``(n, k)``. A series system fails if any is at most 0, and a parallel one
        if all are.
    record : path, optional
        A CSV file that keeps every evaluation as it arrives. No point in it is evaluated again, and a run of `estimate`
        that was cut off goes on when the same call is made again. Use a new file whenever `limit_state` changes.
    earlier : (x, values) or path, optional
        Evaluations from elsewhere, as arrays or as another record. They cost nothing of a budget.

    Examples
    --------
    >>> from scipy import stats
    >>> event = av.RareEvent(lambda x: 9 - x[:, 0], [stats.norm()])
    >>> f"{av.estimate(event, rng=0).mean:.2e}"
    '1.13e-19'
    """

    _name = "limit_state"
    _bounds = (0.0, 1.0)
    _is_event = True

    def __init__(
        self,
        limit_state: Callable[[Array], ArrayLike],
        inputs: Any,
        *,
        vectorized: bool = True,
        nan: str = "raise",
        system: str | None = None,
        record: FilePath | None = None,
        earlier: Earlier | None = None,
    ) -> None:
        one_of("nan", nan, ("raise", "failure", "safe"))
        one_of("system", system, (None, "series", "parallel"))
        self.limit_state, self.nan, self.system = limit_state, nan, system
        super().__init__(limit_state, inputs, vectorized, record, earlier)

    def _settled(self, outputs: Array) -> Array:
        return outputs if self.nan == "raise" or self.system is None else self._checked(outputs, outputs)

    def _checked_outputs(self, outputs: Array, points: Array) -> Array:
        return self._checked(outputs, points, is_probe=True)

    def _integrand(self, values: Array) -> Array:
        return (values <= 0).astype(float)

    def _margins(self, values: Array, cut: float) -> Array:
        return values

    def _checked(self, values: Array, points: Array, is_probe: bool = False) -> Array:
        if self.nan == "raise" and is_probe:
            return np.where(np.isnan(values), NO_VALUE, values)
        if self.nan == "raise":
            remedy = 'Mend it, or say what NaN counts as: RareEvent(..., nan="failure") or nan="safe".'
            self._refuse(np.isnan(values), values, points, remedy)
        return np.where(np.isnan(values), -np.inf if self.nan == "failure" else np.inf, values)


def require_event(problem: object, name: str) -> None:
    require_kind(problem, RareEvent, f"`{name}` needs an av.RareEvent(limit_state, inputs)")
