"""Rewards and events of a process over a stretch of time, or until a target."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from adaptvr._base import checks
from adaptvr._base.arguments import finite_array, positive_number, whole_number
from adaptvr._base.problem import Problem
from adaptvr._base.typing import Array, StateFunction
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.problems.derived import Derived, Rule
from adaptvr._chains.problems.finite_chain import Matrix
from adaptvr._chains.problems.horizon import Deadline, Limited, StepLimit
from adaptvr._chains.problems.jump_process import JumpProcess
from adaptvr._chains.problems.rewards import JumpFunction, Rewards, as_dynamics, state_function

Set = StateFunction | ArrayLike


class Question(Problem):
    """A process, with what its jumps pay, what its time pays, and what its state at the horizon pays."""

    _hint = "In continuous time, use av.estimate, av.monte_carlo, or av.train with the estimator for its purpose."
    _is_probability = False
    _always_can_pay = False  # If true, a path pays unless it takes a jump that ends it unpaid.
    _window: float | None = None
    _rewards = Rewards(None)

    def __init__(self, dynamics: Chain | Matrix, time: float | None, initial_state: int | None) -> None:
        self.dynamics = as_dynamics(dynamics, initial_state, type(self).__name__)
        self._is_continuous = self.dynamics._is_jump_process
        self.time = None if time is None else (positive_number if self._is_continuous else whole_number)("time", time)

    def _set(self, name: str, given: Set | None) -> StateFunction | None:
        return None if given is None else state_function(name, given, self.dynamics._array_shape, "booleans")

    def _outcomes(self, arrivals: Array) -> tuple[Array, Array]:
        """What entering each state pays, and whether it ends the path."""
        return np.zeros(len(arrivals)), np.zeros(len(arrivals), dtype=bool)

    def _final_values(self, states: Array) -> Array:
        return np.zeros(len(states))

    @property
    def _is_timed_continuously(self) -> bool:
        return self._is_continuous and self.time is not None

    def _timed(self) -> Timed | None:
        return cast(Timed, self._chain()) if self._is_timed_continuously else None

    def _as_chain(self) -> Chain | None:
        return None if self._is_timed_continuously else self._chain()

    def _chain(self) -> Chain:
        rule = Rule(self._of_jumps, of_dead_ends=self._of_dead_ends)
        process = Derived(self.dynamics, rule, {"problem": type(self).__name__})
        process.has_running_costs = any(self._rewards)
        if self._is_probability:
            process._largest_value = 1.0
        return process if self.time is None else (Timed if self._is_continuous else Stepped)(process, self)

    def _of_jumps(self, origins: Array, arrivals: Array) -> tuple[Array, Array, Array]:
        costs, stops = self._outcomes(arrivals)
        costs = costs + self._rewards.jumps(origins, arrivals)
        if self._rewards.of_state is not None and not self._is_timed_continuously:
            costs += self._rewards.rates(origins) * self.dynamics._holding_times(origins)
        return costs, stops, arrivals

    def _of_dead_ends(self, states: Array) -> tuple[Array, Array]:
        """The process stays in a dead end for ever."""
        rates = self._rewards.rates(states)
        if self.time is not None:
            return rates * (not self._is_continuous), np.zeros(len(states), dtype=bool)
        remedy = "That state has no way out, so the total is infinite. Put it in `until`, or give a `time`."
        checks.reject("reward", rates, rates != 0, states, remedy)
        return self._final_values(states), np.ones(len(states), dtype=bool)

    def _first_payment(self) -> Deadline:
        """The chance of reaching, in time, a jump or a state that can pay."""
        assert self.time is not None
        rule = Rule(self._of_jumps_until_paid, reads_origins=self._rewards.of_jump is not None)
        return Deadline(Derived(self.dynamics, rule, {"problem": type(self).__name__}, is_hitting=True), self.time)

    def _can_pay(self, states: Array) -> Array:
        return (self._final_values(states) != 0) | (self._rewards.rates(states) != 0)

    def _of_jumps_until_paid(self, origins: Array, arrivals: Array) -> tuple[Array, Array, Array]:
        costs, stops = self._outcomes(arrivals)
        pays = (costs != 0) | (self._can_pay(arrivals) & ~stops)
        if self._rewards.of_jump is not None:
            pays |= self._rewards.jumps(origins, arrivals) != 0
        return 1.0 * pays, stops | pays, arrivals

    def checkpoint_fingerprint(self) -> list[float]:
        return self._chain().checkpoint_fingerprint()

    def _behaviour(self) -> dict[str, list[float]]:
        return self._chain()._behaviour()


class _Asked(Limited):
    """A question's chain, with its horizon."""

    def __init__(self, inner: Derived, question: Question) -> None:
        super().__init__(inner, question.time)  # type: ignore[arg-type]
        self.question, self._window, self._pays_for_time = question, question._window, True
        self._largest_value = inner._largest_value

    def checkpoint_description(self) -> dict[str, Any]:
        window = {} if self._window is None else {"window": float(self._window)}
        return super().checkpoint_description() | {"horizon": float(self.initial_state[-1])} | window

    def _final_values(self, states: Array) -> Array:
        return self.question._final_values(states)


class Stepped(_Asked, StepLimit):
    """In discrete time it is an ordinary chain."""


class Timed(_Asked, Deadline):
    """In continuous time it pays between its jumps too, so it needs a `RewardWalk`."""

    def __init__(self, inner: Derived, question: Question) -> None:
        super().__init__(inner, question)
        self._is_guided_by_value = question._always_can_pay

    def _flows(self, states: Array) -> Array:
        return self.question._rewards.rates(states)


class RewardAtTime(Question):
    """``E[reward(X(time))]``, such as a mean population, or the chance that a system is down at that moment.

    Parameters
    ----------
    dynamics : JumpProcess, Chain or matrix
        As for `SteadyState`: only its moves are used. It stays for ever in a state with no way out.
    reward : callable or array_like
        From states ``(n, d)`` to ``(n,)``; or for a matrix, one number a state.
    time : float
        A whole number of steps, unless `dynamics` is a `JumpProcess`.
    initial_state : int, optional
        For a matrix only. By default 0.

    Examples
    --------
    Arrivals at rate 10, which each leave at rate 1. The mean is ``10 (1 − exp(−t))``:

    >>> visitors = av.JumpProcess([0], [[1], [-1]], lambda x: np.column_stack([np.full(len(x), 10), x[:, 0]]))
    >>> round(av.estimate(av.RewardAtTime(visitors, lambda x: x[:, 0], time=2), rng=0).mean, 6)
    8.646647
    """

    def __init__(
        self, dynamics: Chain | Matrix, reward: StateFunction | ArrayLike, time: float, initial_state: int | None = None
    ) -> None:
        super().__init__(dynamics, positive_number("time", time) and time, initial_state)
        self._final = Rewards.of(reward, None, self.dynamics._array_shape)

    def _final_values(self, states: Array) -> Array:
        return self._final.rates(states)


class AccumulatedReward(Question):
    """``E[∫ reward(X(t)) dt + Σ jump_reward(state, successor)]``, up to a `time` or `until` a set, whichever is sooner.

    In discrete time, each step earns the reward of the state that it leaves.

    Parameters
    ----------
    dynamics, initial_state
        As for `RewardAtTime`.
    reward : callable or array_like, optional
        For each unit of time in a state.
    time : float, optional
    until : callable or array_like, optional
        From states to booleans. It is tested on entering a state, and the jump into it still earns its reward.
    jump_reward : callable, optional
        From states and their successors, both ``(n, d)``, to the reward of each jump, ``(n,)``.

    Examples
    --------
    The mean number of departures by time 2, which is 20 less the mean population then:

    >>> visitors = av.JumpProcess([0], [[1], [-1]], lambda x: np.column_stack([np.full(len(x), 10), x[:, 0]]))
    >>> departures = av.AccumulatedReward(visitors, time=2, jump_reward=lambda x, y: y[:, 0] < x[:, 0])
    >>> round(av.estimate(departures, rng=0).mean, 6)
    11.353353
    """

    def __init__(
        self,
        dynamics: Chain | Matrix,
        reward: StateFunction | ArrayLike | None = None,
        time: float | None = None,
        *,
        until: Set | None = None,
        jump_reward: JumpFunction | None = None,
        initial_state: int | None = None,
    ) -> None:
        super().__init__(dynamics, time, initial_state)
        if time is None and until is None:
            raise ValueError(
                "Give a `time` or `until`, or the total has no end. For a long-run rate, use av.SteadyState."
            )
        self._rewards, self._until = (
            Rewards.of(reward, jump_reward, self.dynamics._array_shape),
            self._set("until", until),
        )

    def _outcomes(self, arrivals: Array) -> tuple[Array, Array]:
        return np.zeros(len(arrivals)), _members("until", self._until, arrivals)


class _Event(Question):
    _is_probability = True

    def _take_sets(self, target: Set | None, stop: Set | None) -> None:
        if target is None and self._is_continuous:
            process = cast(JumpProcess, self.dynamics)
            target, stop = process.target, process.stop if stop is None else stop
        if target is None:
            raise TypeError(f"{type(self).__name__} needs a `target`: give one, or a JumpProcess that has one.")
        self._in_target = partial(_members, "target", self._set("target", target))
        self._in_stop = partial(_members, "stop", self._set("stop", stop))


class Reachability(_Event):
    """The probability of being in `target` at some time in a `window`, without having entered `stop` before.

    The target has no effect before the window opens, and a process that is in it at that moment counts.

    Parameters
    ----------
    dynamics, initial_state
        As for `RewardAtTime`.
    window : pair of float
        Its first and last time, which may be equal.
    target, stop : callable or array_like, optional
        From states to booleans. Without a `target`, they are those of the `JumpProcess`.

    Examples
    --------
    A part fails at rate 1 and is repaired at rate 1. It is down at some time between 5 and 6:

    >>> part = av.JumpProcess([0], [[1], [-1]], lambda x: np.hstack([1 - x, x]), lambda x: x[:, 0] == 1)
    >>> round(av.estimate(av.Reachability(part, (5, 6)), rng=0).mean, 4)  # 1 − exp(−1) / 2
    0.8161
    """

    def __init__(
        self,
        dynamics: Chain | Matrix,
        window: tuple[float, float],
        *,
        target: Set | None = None,
        stop: Set | None = None,
        initial_state: int | None = None,
    ) -> None:
        ends = finite_array("window", window)
        if ends.shape != (2,) or not 0 <= ends[0] <= ends[1] > 0:
            raise ValueError(f"`window` must be two times with 0 ≤ first ≤ last and last > 0, but got {window!r:.80}.")
        super().__init__(dynamics, ends[1].item(), initial_state)
        if not self._is_continuous and ends[0] % 1:
            raise ValueError(f"In discrete time, `window` must be two whole numbers of steps, but got {window!r:.80}.")
        self.window, self._window = tuple(ends.tolist()), float(ends[1] - ends[0])
        self._take_sets(target, stop)

    def _outcomes(self, arrivals: Array) -> tuple[Array, Array]:
        return 1.0 * self._in_target(arrivals), self._in_stop(arrivals)

    def _final_values(self, states: Array) -> Array:
        return 1.0 * self._in_target(states)

    def _of_dead_ends(self, states: Array) -> tuple[Array, Array]:
        return self._final_values(states), np.zeros(len(states), dtype=bool)


class Survival(_Event):
    """The probability of not entering `target` by a `time`: 1 less a `JumpProcess`'s own, but accurate when it is tiny.

    A path that enters `stop` first, or a state with no way out, has survived.

    Parameters
    ----------
    dynamics, initial_state
        As for `RewardAtTime`.
    time : float, optional
        By default the `horizon` of `dynamics`. With none, or with ``math.inf``, the target must never be entered.
    target, stop : callable or array_like, optional
        As for `Reachability`.

    Examples
    --------
    Fewer than 3 arrivals at rate 1, in 100 units of time:

    >>> arrivals = av.JumpProcess([0], [[1]], lambda x: np.ones((len(x), 1)), lambda x: x[:, 0] >= 3)
    >>> f"{av.estimate(av.Survival(arrivals, time=100), rng=0).mean:.4e}"
    '1.8976e-40'
    """

    _always_can_pay = True

    def __init__(
        self,
        dynamics: Chain | Matrix,
        time: float | None = None,
        *,
        target: Set | None = None,
        stop: Set | None = None,
        initial_state: int | None = None,
    ) -> None:
        time = getattr(dynamics, "horizon", None) if time is None else time
        super().__init__(dynamics, None if time == math.inf else time, initial_state)
        self._take_sets(target, stop)

    def _outcomes(self, arrivals: Array) -> tuple[Array, Array]:
        hits, stops = self._in_target(arrivals), self._in_stop(arrivals)
        return 1.0 * (stops & ~hits), hits | stops

    def _final_values(self, states: Array) -> Array:
        return np.ones(len(states))

    def _chain(self) -> Chain:
        chain = super()._chain()
        chain._trap_cost = 1.0 * (self.time is None)
        return chain


def _members(name: str, function: StateFunction | None, states: Array) -> Array:
    if function is None:
        return np.zeros(len(states), dtype=bool)
    return checks.membership(name, function(checks.read_only(states)), states)
