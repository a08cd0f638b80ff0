"""Markov chains with costs, whose successors can be enumerated.

The quantity wanted is μ(y₀), where the value function μ solves the Bellman equation

    μ(y) = Σ p(y, y′) · (c(y, y′) + γ μ(y′)),    with μ(y′) = 0 where the chain stops.

Here p is the transition probability, c the cost of a step and γ the discount. The probability of an event is the case
in which c is 1 on entering the target, and otherwise 0. A path that meets a cost is said to *pay*.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from adaptvr._base import checks
from adaptvr._base.arguments import finite_array, numeric_array, positive_number, whole_number
from adaptvr._base.budget import Budget, budget_in_force
from adaptvr._base.fingerprint import FAR_STEPS, PROBED_STATES, PROBED_STEPS, fixed_normals, steady, summary
from adaptvr._base.problem import Problem
from adaptvr._base.typing import Array
from adaptvr._chains.problems.branches import Branches, drawn_rows, offsets_of
from adaptvr._chains.problems.graph import block_size, graph_around

WHOLE_STATES = "States are integers because `initial_state` is: give that as floats, such as [1.0]."

MOST_PROBED_ENTRIES = 500_000  # in all the successors of one state


class Engine(Protocol):
    """What a model file adds to its chain: compiled loops that give what the general ones would, and structure."""

    @property
    def walks(self) -> bool: ...
    @property
    def step_work(self) -> float: ...
    def listing(self, chain: Chain) -> Any: ...
    def mode_at(self, hit: Array, ranges: Array, jumps: Array) -> Any: ...
    def like_coordinates(self) -> Array: ...
    def plain_paths(
        self, states: Array, times: Array | None, exploration: Any, rng: Any, budget: Budget, max_length: int
    ) -> Any: ...


class Chain(Problem, ABC):
    """Base class for a chain with finitely many successors per state.

    The quantity is the expected total cost ``E[Σ discount**j · cost of step j]``, for j = 0, 1, …
    until the chain enters an absorbing state. Write `transitions`, and whichever of `is_absorbing`,
    `running_cost` and `terminal_cost` the model needs. Each takes a batch of states, shape ``(n, d)``.

    Parameters
    ----------
    initial_state : array_like, shape (d,)
        Where every path starts. It is not tested for absorption. If it holds integers, so must all states.
    discount : float, optional
        In (0, 1].
    horizon : int, optional
        Stop after this many steps at most, and then pay `horizon_cost`. An approximator gets the number of
        steps left as a last coordinate.
    is_probability : bool, optional
        Declares that the value of every state lies in [0, 1], as when a path pays 1 on entering a target. Costs outside
        that range are then refused, approximators are capped at 1, and so are the result and its interval. It can be
        a class attribute too.

    Examples
    --------
    The mean number of steps that a fair walk takes from 3 to either 0 or 10:

    >>> class Walk(av.Chain):
    ...     def transitions(self, states):
    ...         return states[:, None] + [[1], [-1]], np.full((len(states), 2), 0.5)
    ...     def is_absorbing(self, states):
    ...         return states[:, 0] % 10 == 0
    ...     def running_cost(self, states, successors):
    ...         return np.ones(len(states))
    >>> round(av.estimate(Walk([3]), rng=0).mean, 6)
    21.0
    """

    discount: float = 1.0
    horizon: float | None = None
    is_probability = False
    _trap_cost = 0.0  # An enumerated chain pays this on entering a state from which it can never stop.
    _largest_value: float = np.inf  # This bounds μ, such as by 1 for a probability.
    _array_shape: tuple[int, ...] | None = None  # If states are indices, an array of values has this shape.
    _has_fixed_jumps = False  # If true, each kind of move adds a constant to the state, as `JumpWalk` needs.
    _has_deadline = False  # If true, the last coordinate is the continuous time left.
    _has_step_limit = False  # If true, the last coordinate is the number of steps left.
    _is_jump_process = False
    _has_single_steps = False  # If true, `_results` costs a drawn move without a look at the others.
    _pays_for_time = False  # If true, a chain with a horizon pays at it, or for the time that passes.
    _window: float | None = None  # If given, costs count only with this much of a horizon left, and end the path.
    _may_never_stop = False  # If true, a chain with no way to stop and no costs is worth 0, and is not a mistake.
    _engine: Engine | None = None
    _hint = "Use av.estimate, av.importance_sampling or av.monte_carlo."

    def __init__(
        self,
        initial_state: ArrayLike,
        discount: float = 1.0,
        horizon: int | None = None,
        *,
        is_probability: bool = False,
    ) -> None:
        if is_probability or self.is_probability is True:
            self.is_probability, self._largest_value = True, 1.0
        self.initial_state = checks.state_vector("initial_state", initial_state)
        self.discount = positive_number("discount", discount, maximum=1)
        self.horizon = None if horizon is None else whole_number("horizon", horizon)

    @abstractmethod
    def transitions(self, states: Array) -> tuple[ArrayLike, ArrayLike]:
        """Return the successors, shape ``(n, k, d)``, and their probabilities, shape ``(n, k)``.

        Pad with probability 0 where a state has fewer than k successors. A row of zeros is a dead end.
        """

    def is_absorbing(self, states: Array) -> ArrayLike:
        """Whether the chain stops on entering each state. By default it never does."""
        return np.zeros(len(states), dtype=bool)

    def running_cost(self, states: Array, successors: Array) -> ArrayLike:
        """The cost of the step from each state to the successor in the same row. By default 0."""
        return np.zeros(len(states))

    def terminal_cost(self, states: Array) -> ArrayLike:
        """What the step into each of these absorbing states costs in addition. By default 0."""
        return np.zeros(len(states))

    def horizon_cost(self, states: Array) -> ArrayLike:
        """What the last step before the `horizon` costs in addition, if it leads to these states. By default 0."""
        return np.zeros(len(states))

    def checkpoint_fingerprint(self) -> list[float]:
        """Numbers that tell this model from another, made from the moves and costs of states near the start."""
        states, count = self._start(), self._probed_states()
        for _ in range(PROBED_STEPS):
            graph = graph_around(self, states[-count:], Budget())[0]
            states = graph.states
        return graph._fingerprint()

    def _probed_states(self) -> int:
        """Only one at a time if their successors are large."""
        return PROBED_STATES if self._kinds() * len(self.initial_state) <= MOST_PROBED_ENTRIES else 1

    def _behaviour(self) -> dict[str, list[float]]:
        return {"far paths": steady(self._far_paths)}

    def _far_paths(self) -> list[float]:
        """A summary of paths that each favour some kinds of move, and so reach targets that lie far from the start."""
        states, paths = np.repeat(self._start(), count := self._probed_states(), axis=0), np.arange(count)
        tastes, totals = 2 * fixed_normals(PROBED_STATES, 101), np.zeros((4, count))
        noise = np.random.RandomState(0)
        for _ in range(FAR_STEPS * count // PROBED_STATES):
            budget_in_force().charge()
            branches, successors = self._expand(states)
            owners, firsts = branches.spread(paths), branches.offsets[:-1]
            # A branch that stops for nothing is taken last.
            keys = tastes[owners, branches.kinds % 101] + noise.gumbel(size=len(owners))
            taken = np.lexsort((1e3 * (branches.stops & (branches.costs == 0)) - keys, owners))[firsts]
            logs, rates = np.log(branches.probabilities[taken]), self._total_rates(states)
            totals[:, paths] += [np.ones(len(paths)), logs, np.arcsinh(branches.costs[taken]), np.arcsinh(rates)]
            going = ~branches.stops[taken]
            states, paths = successors[branches.successor_rows(taken[going])], paths[going]
            if len(paths) == 0:
                break
        return summary(*totals)

    @property
    def _is_timed(self) -> bool:
        return self._has_deadline or self._has_step_limit

    @property
    def _untimed(self) -> Chain:
        """The same chain without the coordinate for its horizon."""
        return self

    def _as_dynamics(self) -> Chain:
        """The chain whose moves another question should follow. This one may have left out what it does not need."""
        return self

    def _untimed_states(self, states: Array) -> Array:
        return states

    def _total_rates(self, states: Array) -> Array:
        """The rate of leaving each state. A chain in discrete time takes one step in a unit of time."""
        return np.ones(len(states))

    @property
    def _has_running_costs(self) -> bool:
        return type(self).running_cost is not Chain.running_cost

    @property
    def _bounds(self) -> tuple[float, float]:
        return (0.0, self._largest_value) if self._largest_value < np.inf else (-np.inf, np.inf)

    def _kinds(self) -> int:
        """How many kinds of move there are."""
        return self._checked_transitions(self._start())[1].shape[1]

    def _holding_times(self, states: Array) -> Array:
        """The mean time that a visit to each state lasts."""
        return np.ones(len(states))

    def _dead_end_results(self, states: Array) -> tuple[Array, Array]:
        """The cost of the one step from each dead end, and whether that ends the path."""
        return np.zeros(len(states)), np.ones(len(states), dtype=bool)

    def _known_states(self) -> Array | None:
        """All reachable states, the initial one first, if they are known without a search."""
        return None

    def _expand(self, states: Array) -> tuple[Branches, Array]:
        """The checked branches out of `states`, and the successors of those that do not stop."""
        offsets, kinds, chances, origins, successors = self._moves(states)
        alive = chances > 0
        if alive.all():
            costs, stops = self._outcomes(origins, successors)
        else:
            # A dead end gets one certain branch that stops at no cost. The model is not asked about it.
            costs, stops = np.zeros(len(alive)), np.ones(len(alive), dtype=bool)
            if alive.any():
                costs[alive], stops[alive] = self._outcomes(origins[alive], successors[alive])
            chances[~alive] = 1
        return Branches(offsets, chances, costs, stops, kinds), successors.compress(~stops, axis=0)

    def _moves(self, states: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Row offsets, then the kind, probability, origin and successor of each possible move."""
        return moves_among(states, *self._checked_transitions(states))

    def _drawn_moves(self, states: Array, draws: Array, evened: int = 0) -> tuple[Array, Array, Array]:
        """For uniform `draws`: each state's kind of move, its successor, and the total rate, 0 in a dead end.

        The first `evened` states take all their possible moves alike.
        """
        offsets, kinds, chances, _, successors = self._moves(states)
        taken = drawn_rows(offsets, chances, draws, evened)
        return kinds[taken], successors[taken], 1.0 * (chances[taken] > 0)

    def _arrivals(self, states: Array, kinds: Array) -> Array:
        """The state that each reaches by a move of this kind, even if a path stops there."""
        blocks = np.array_split(np.arange(len(states)), 1 + (len(states) - 1) // block_size(self))
        return np.concatenate([self._checked_transitions(states[own])[0][own - own[0], kinds[own]] for own in blocks])

    def _outcomes(self, origins: Array, successors: Array) -> tuple[Array, Array]:
        """The cost of each step, and whether it ends the path."""
        origins, successors = checks.read_only(origins), checks.read_only(successors)
        stops = checks.membership("is_absorbing", self.is_absorbing(successors), successors)
        costs = checks.finite_values("running_cost", self.running_cost(origins, successors), origins).copy()
        if stops.any():
            ends = successors[stops]
            costs[stops] += checks.finite_values("terminal_cost", self.terminal_cost(ends), ends)
        self._require_possible_costs(costs, successors)
        return costs, stops

    def _require_possible_costs(self, costs: Array, successors: Array) -> None:
        if self.is_probability is True and (wrong := (costs < 0) | (costs > 1 + 1e-12)).any():
            raise ValueError(
                f"The step into state {successors[wrong][0].tolist()} costs {costs[wrong][0]:g}, but `is_probability` "
                "is set. Keep every cost in [0, 1], or leave `is_probability` out."
            )

    def _checked_transitions(self, states: Array) -> tuple[Array, Array]:
        result = self.transitions(checks.read_only(states))
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise TypeError("`transitions` must return a pair: successors (n, k, d) and probabilities (n, k).")
        probabilities = numeric_array("transitions(states)[1]", result[1])
        shape = (len(states), probabilities.shape[-1] if probabilities.ndim else 1)
        checks.shaped("transitions", probabilities, states, shape, "probabilities (n, k) as its second result")
        checks.non_negative("transitions", probabilities, states)
        sums = probabilities.sum(axis=1)
        checks.rows_sum_to_one("transitions", np.where(sums == 0, 1, sums), states)
        meaning = "successors (n, k, d) as its first result"
        successors = checks.shaped("transitions", result[0], states, (*shape, states.shape[1]), meaning)
        if successors.dtype == states.dtype and states.dtype.kind == "i":  # Nothing can be wrong with these.
            return successors, probabilities
        successors = finite_array("transitions(states)[0]", np.where(probabilities[..., None] > 0, successors, 0))
        converted = successors.astype(states.dtype, copy=False)
        checks.reject("transitions", successors, converted != successors, states, WHOLE_STATES)
        return converted, probabilities

    def checkpoint_description(self) -> dict[str, Any]:
        return {
            "problem": type(self).__name__,
            "initial_state": self.initial_state.tolist(),
            "discount": float(self.discount),
            **({} if self.horizon is None else {"horizon": float(self.horizon)}),
        }

    def _start(self) -> Array:
        """The initial state as a batch of one."""
        return checks.state_vector("initial_state", self.initial_state)[None]


def moves_among(states: Array, successors: Array, weights: Array) -> tuple[Array, Array, Array, Array, Array]:
    """What `Chain._moves` gives, from all the successors `(n, k, d)` and their weights `(n, k)`."""
    offsets, owners, kinds, chances = possible_moves(weights)
    arrivals = successors.reshape(-1, states.shape[1]).take(owners * weights.shape[1] + kinds, axis=0)
    return offsets, kinds, chances, states.take(owners, axis=0), arrivals


def possible_moves(weights: Array) -> tuple[Array, Array, Array, Array]:
    """Compress `(n, k)` weights to offsets, rows, columns and probabilities. A row of zeros keeps one zero."""
    totals = weights @ np.ones(weights.shape[1])
    possible = weights > 0
    if not totals.all():
        possible[totals == 0, 0] = True
        totals[totals == 0] = 1
    positions = np.flatnonzero(possible)
    owners = positions // weights.shape[1]
    kinds = (positions - owners * weights.shape[1]).astype(np.int32)
    offsets = offsets_of(np.bincount(owners, minlength=len(weights)))
    return offsets, owners, kinds, weights.take(positions) / totals.take(owners)
