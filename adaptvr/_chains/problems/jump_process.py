"""Continuous-time chains given by their jumps and rates."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from adaptvr._base import checks
from adaptvr._base.arguments import finite_array, function_argument, numeric_array, positive_number
from adaptvr._base.compile import compiled
from adaptvr._base.typing import Array, StateFunction
from adaptvr._chains.problems.chain import WHOLE_STATES, Chain, possible_moves

BEYOND_FLOATS = "Beside the other rates there it is beyond the range of floats. Bring the rates closer to 1."


class JumpProcess(Chain):
    """The probability that a Markov jump process enters `target` before `stop`, and before time `horizon`.

    From state x, jump i leads to ``x + jumps[i]`` with probability ``rates(x)[i] / sum(rates(x))``.
    Both sets are tested on entering a state, so the initial state may lie in either and does not count, and
    `target` wins a tie. A state whose rates are all zero is a dead end, worth 0.

    Parameters
    ----------
    initial_state : array_like, shape (d,)
    jumps : array_like, shape (k, d), or callable
        What each kind of jump adds to the state. If that depends on the state, give a function from states ``(n, d)``
        to ``(n, k, d)``, such as ``successors - states[:, None]``. Fixed jumps are several times faster.
    rates : callable
        From states ``(n, d)`` to rates ``(n, k)``. It is called only on states that can be reached.
    target, stop : callable
        From states ``(n, d)`` to booleans ``(n,)``. `stop` is optional, and so is `target` if the process
        is only for a `SteadyState`.
    horizon : float, optional
        A deadline in continuous time. An approximator then gets the time left as a last coordinate, so its
        states have shape ``(n, d + 1)``. Your functions do not.

    Examples
    --------
    A queue that starts with one customer reaches 20 before it empties:

    >>> queue = av.JumpProcess(
    ...     initial_state=[1],
    ...     jumps=[[1], [-1]],
    ...     rates=lambda x: np.tile([1.0, 2.0], (len(x), 1)),
    ...     target=lambda x: x[:, 0] >= 20,
    ...     stop=lambda x: x[:, 0] == 0,
    ... )
    >>> round(1 / av.estimate(queue, rng=0).mean)
    1048575

    Twenty arrivals at rate 1 within two units of time:

    >>> rush = av.JumpProcess([0], [[1]], lambda x: np.ones((len(x), 1)), lambda x: x[:, 0] >= 20, horizon=2)
    >>> f"{av.estimate(rush, rng=0).mean:.0e}"
    '6e-14'
    """

    _largest_value = 1.0
    _has_fixed_jumps = _is_jump_process = _has_single_steps = True
    _looks_ahead = False  # If true, a path stops on entering a dead end, and not a step later.

    def __init__(
        self,
        initial_state: ArrayLike,
        jumps: ArrayLike | StateFunction,
        rates: StateFunction,
        target: StateFunction | None = None,
        stop: StateFunction | None = None,
        horizon: float | None = None,
    ) -> None:
        super().__init__(initial_state)
        function_argument("rates", rates, "states (n, d) to rates (n, k)")
        for name, function in (("target", target), ("stop", stop)):
            if function is not None:
                function_argument(name, function, "states (n, d) to booleans (n,)")
        self.jumps: Any = jumps
        if callable(jumps):
            function_argument("jumps", jumps, "states (n, d) to jumps (n, k, d)")
            self._has_fixed_jumps = False
        else:
            steps = _fixed_jumps(jumps, len(self.initial_state))
            dtype = np.result_type(steps, self.initial_state)
            self.initial_state, self.jumps = self.initial_state.astype(dtype), steps.astype(dtype)
        self.rates, self.target, self.stop = rates, target, stop
        self.horizon = None if horizon is None else positive_number("horizon", horizon)

    def transitions(self, states: Array) -> tuple[Array, Array]:
        rates = self._checked_rates(states)
        totals = rates.sum(axis=1, keepdims=True)
        return states[:, None] + self._jumps_from(states, rates > 0), rates / np.where(totals > 0, totals, 1)

    def is_absorbing(self, states: Array) -> Array:
        return self._outcomes(states, states)[1]

    def terminal_cost(self, states: Array) -> Array:
        return self._outcomes(states, states)[0]

    def _moves(self, states: Array) -> tuple[Array, Array, Array, Array, Array]:
        rates = self._checked_rates(states)
        with np.errstate(over="ignore"):
            offsets, owners, kinds, chances = possible_moves(rates)
        if not chances.all():
            checks.reject(
                "rates",
                rates[owners, kinds],
                (chances == 0) & (rates[owners, kinds] > 0),
                states[owners],
                BEYOND_FLOATS,
            )
        origins = states.take(owners, axis=0)
        jumps = self._jumps_from(states, rates > 0)
        taken = jumps[owners, kinds] if callable(self.jumps) else jumps.take(kinds, axis=0)
        return offsets, kinds, chances, origins, origins + taken

    def _arrivals(self, states: Array, kinds: Array) -> Array:
        return super()._arrivals(states, kinds) if callable(self.jumps) else states + self.jumps[kinds]

    def _drawn_moves(self, states: Array, draws: Array, evened: int = 0) -> tuple[Array, Array, Array]:
        rates = np.require(self._raw_rates(states), float, "W")
        rates = rates if rates.flags.forc else np.ascontiguousarray(rates)
        kinds, totals = _drawn_jumps(rates, draws)
        if len(totals) == 0:
            self._reject_rates(rates, states)
        if evened:
            kinds[:evened] = _drawn_jumps(1.0 * (rates[:evened] > 0), draws[:evened])[0]
        jumps = self._jumps_from(states, rates > 0) if callable(self.jumps) else None
        taken = self.jumps.take(kinds, axis=0) if jumps is None else jumps[np.arange(len(states)), kinds]
        return kinds, states + taken, totals

    def _results(self, origins: Array, kinds: Array, arrivals: Array) -> tuple[Array, Array, Array]:
        """The cost of each of these jumps, whether it ends the path, and the state that the path goes on from."""
        return *self._outcomes(origins, arrivals), arrivals

    def _hits(self, states: Array, owners: Array, kinds: Array, arrivals: Array) -> tuple[Array, Array]:
        """As `_ends`, for jumps from ``states[owners]``."""
        return self._ends(arrivals)

    def _jumps_from(self, states: Array, possible: Array) -> Array:
        """Shape (k, d) if they are fixed, and otherwise (n, k, d), with 0 for those that are not `possible`."""
        if not callable(self.jumps):
            return self.jumps
        shape, meaning = (*possible.shape, states.shape[1]), "one jump for each state and each column of `rates`"
        jumps = checks.shaped("jumps", self.jumps(checks.read_only(states)), states, shape, meaning)
        jumps = np.where(possible[..., None], jumps, 0)
        checks.reject(
            "jumps", jumps, ~np.isfinite(jumps), states, "Return finite numbers wherever the rate is positive."
        )
        converted = jumps.astype(states.dtype, copy=False)
        checks.reject("jumps", jumps, converted != jumps, states, WHOLE_STATES)
        return converted

    def _kinds(self) -> int:
        return self._raw_rates(self._start()).shape[1] if callable(self.jumps) else len(self.jumps)

    def _outcomes(self, origins: Array, successors: Array) -> tuple[Array, Array]:
        hits, stops = self._ends(successors)
        return hits.astype(float), stops

    def _ends(self, states: Array) -> tuple[Array, Array]:
        """Which states are in the target, and which are in the target or in `stop`."""
        if self.target is None:
            raise ValueError("This JumpProcess has no `target`. Give it one, or pass it to av.SteadyState.")
        if len(states) == 0:
            return np.zeros(0, dtype=bool), np.zeros(0, dtype=bool)
        # Column order makes a user's sums over a few coordinates many times faster.
        states = checks.read_only(np.asfortranarray(states))
        hits = checks.membership("target", self.target(states), states).copy()
        stops = hits.copy() if self.stop is None else hits | checks.membership("stop", self.stop(states), states)
        if self._looks_ahead and not stops.all():
            stops[~stops] = self._checked_rates(states.T.compress(~stops, axis=1).T) @ np.ones(len(self.jumps)) == 0
        return hits, stops

    def _holding_times(self, states: Array) -> Array:
        return 1 / self._checked_rates(states).sum(axis=1)

    def _raw_rates(self, states: Array) -> Array:
        result: Any = self.rates(checks.read_only(states))
        width = (
            numeric_array("rates(states)", result).shape[1:2] or (1,) if callable(self.jumps) else (len(self.jumps),)
        )
        shape = (len(states), *width)
        return checks.shaped("rates", result, states, shape, "one column for each row of `jumps`")

    def _checked_rates(self, states: Array) -> Array:
        rates = self._raw_rates(states)
        checks.non_negative("rates", rates, states)
        return rates

    def _reject_rates(self, rates: Array, states: Array) -> None:
        checks.non_negative("rates", rates, states)
        checks.reject("rates", rates, rates == rates.max(), states, BEYOND_FLOATS)


def _fixed_jumps(jumps: ArrayLike, size: int) -> Array:
    steps = finite_array("jumps", jumps)
    if steps.ndim == 1 and size == 1:
        steps = steps[:, None]
    if steps.ndim != 2 or steps.shape[1] != size or len(steps) == 0:
        raise ValueError(
            f"`jumps` has shape {steps.shape}, but must have shape (k, {size}): one row for each kind "
            "of jump, each as long as `initial_state`."
        )
    return steps


@compiled
def _drawn_jumps(rates: Array, draws: Array) -> tuple[Array, Array]:
    """A column of each row, and the rows' totals. Those are empty if any rate is negative or not finite."""
    (count, width), is_valid = rates.shape, True
    kinds, totals, left = np.zeros(count, np.int32), np.zeros(count), np.empty(count)
    for first in range(0, count, 64):  # Rows are taken side by side, so that no sum waits for the one before.
        begin, end = np.uint64(first), np.uint64(min(first + 64, count))
        for column in range(width):
            for row in range(begin, end):
                totals[row] += rates[row, column]
                is_valid &= rates[row, column] >= 0
        for row in range(begin, end):
            left[row] = draws[row] * totals[row]
            is_valid &= totals[row] < np.inf
        for column in range(width - 1):
            for row in range(begin, end):
                left[row] -= rates[row, column]
                kinds[row] += left[row] >= 0
        for row in range(begin, end):
            while kinds[row] > 0 and rates[row, kinds[row]] == 0:  # Rounding may carry it past the last possible jump.
                kinds[row] -= 1
    return kinds, totals if is_valid else totals[:0]
