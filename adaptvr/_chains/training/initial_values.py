"""Rough initial values of v, from nothing but the model.

Where plain paths meet costs, the mean cost to go from each state serves. For a rare event, a search finds paths to it,
and these bound the value function from below. Starting from below matters: a constant v nearly satisfies the recurrence
too, and its paths circle for ever.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from adaptvr._approximators.table import Table
from adaptvr._base.typing import Array
from adaptvr._chains.estimators.chain_run import walk_on
from adaptvr._chains.problems.branches import offsets_of
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.problems.graph import GRAPH_ENTRIES, branches_of
from adaptvr._chains.problems.horizon import Deadline
from adaptvr._chains.sampling.in_time import log_in_time, log_laplace_transforms
from adaptvr._chains.sampling.measures import Measure, Plain, require_non_negative_costs
from adaptvr._chains.sampling.solve import log_most_likely, solve_log_values
from adaptvr._chains.training.first_hits import hitting_paths
from adaptvr._chains.training.paths_on_workers import chain_paths
from adaptvr._chains.training.recorded_paths import RecordedPaths
from adaptvr._chains.training.search import (
    Route,
    due_shares,
    find_routes,
    route_along,
)
from adaptvr._chains.training.simulator import PathLengths, Simulator
from adaptvr._chains.tuning import (
    FEWEST_TIMED_ROWS,
    FURTHEST_OFF_SCHEDULE,
    LONG_ROUTE_STEPS,
    PLAIN_PILOT_LENGTH,
    PLAIN_PILOT_PATHS,
    SEARCH_SHARE,
)
from adaptvr._sampling.ensemble import PayingPaths

# Initial times are multiples of the horizon over this, which sets the finest step of the features in time.
TIME_GRID = 2**14


@dataclass(frozen=True)
class InitialValues:
    """Rough values of some states, the initial one first."""

    states: Array
    values: Array  # These are log v if `in_logs`, with -inf where nothing is known.
    in_logs: bool
    path_lengths: PathLengths
    # A lower bound from the search has a part for each route, likeliest first, under the kind of jump that pays.
    # Any kind may pay under the key None, or under a negative one.
    routes: dict[int | None, InitialValues] | None = None
    exits: Array | None = None  # In a route's part, these are the states from which its paths paid.
    typical: Array | None = None  # In a route's part, this marks states on its best paths, at about the right time.

    def outputs(self, log: bool) -> tuple[Array, Array]:
        """The states whose values are known, and those values as v or log v."""
        if self.in_logs:
            known = np.isfinite(self.values)
            return self.states[known], self.values[known] if log else np.exp(self.values[known])
        known = self.values > 0 if log else np.isfinite(self.values)
        return self.states[known], np.log(self.values[known]) if log else self.values[known]

    def some_states(self, count: int, rng: np.random.Generator) -> Array:
        """About `count` states, shared equally between the routes. Half are among those whose values are known."""
        routes = list((self.routes or {None: self}).values())
        parts = [states for route in routes for states in (route.outputs(route.in_logs)[0], route.states)]
        exits = [some_of(route.exits, count // (10 * len(routes)), rng) for route in routes if route.exits is not None]
        return np.concatenate([some_of(part, max(count // len(parts), 1), rng) for part in parts] + exits)


def some_of(rows: Array, count: int, rng: np.random.Generator) -> Array:
    """At most `count` of the rows, chosen at random and kept in order."""
    return rows if len(rows) <= count else rows[np.sort(rng.choice(len(rows), count, replace=False))]


def explore(simulator: Simulator, sweep: bool) -> InitialValues | None:
    """Initial values from plain paths or from a search, or None if no cost was found.

    With `sweep`, a lower bound adds up many paths from each state. Without it, only the most likely one counts.
    """
    chain = simulator.chain
    if (chain._has_fixed_jumps or chain._has_deadline) and simulator.for_sampling and simulator.graph is None:
        return _search(simulator, sweep)
    walk, budget = walk_on(chain, simulator.graph, Plain(chain.discount)), simulator.task.budget.share(SEARCH_SHARE)
    paths = chain_paths(walk, PLAIN_PILOT_PATHS, simulator.task.rng, budget, PLAIN_PILOT_LENGTH, record=True)
    if paths.visits is None or not paths.paid.any():
        return _search(simulator, sweep)
    episodes = simulator.episodes(paths)
    if simulator.for_sampling:
        require_non_negative_costs(episodes.graph.branches, episodes.graph.states)
    path_lengths = PathLengths(float(paths.lengths.mean()), 2 * int(paths.lengths.max()) + 50)
    if paths.paid.mean() > 0.5 or not simulator.for_sampling:
        return _costs_to_go(episodes, path_lengths)
    return _search(simulator, sweep)


def lost_route(paths: PayingPaths, simulator: Simulator) -> InitialValues:
    """Rough values along the route of an ensemble's paths."""
    task = simulator.task
    untimed = replace(simulator, task=replace(task, problem=task.problem._untimed))
    deadline, simulator = (task.problem, untimed) if task.problem._has_deadline else (None, simulator)
    route = route_along(paths, simulator, deadline)
    return _returns_of_route(route, simulator, deadline, _path_lengths([route]))


def with_routes(initial: InitialValues | None, lost: Sequence[InitialValues], chain: Chain) -> InitialValues | None:
    """With further routes, which take negative keys."""
    if not lost or (initial is not None and not initial.routes):
        return initial
    routes = dict(initial.routes or {}) if initial else {}
    routes.update(enumerate(lost, -len(lost)))
    return _together(routes, chain)


def _together(parts: dict[int | None, InitialValues], chain: Chain) -> InitialValues:
    """The initial values of all the routes together. At the initial state their values add up."""
    states, values = (np.concatenate([getattr(part, name) for part in parts.values()]) for name in ("states", "values"))
    values[0] = np.logaddexp.reduce([part.values[0] for part in parts.values()])
    path_lengths = max((part.path_lengths for part in parts.values()), key=lambda own: own.length)
    initial = InitialValues(states, values, True, path_lengths, parts)
    return _with_time_grid(initial, chain) if chain._has_deadline else initial


def _costs_to_go(episodes: RecordedPaths, path_lengths: PathLengths) -> InitialValues:
    """Each visited state's mean total cost from there on, which is every-visit Monte Carlo evaluation."""
    graph = episodes.graph
    costs = graph.branches.sum(graph.branches.probabilities * graph.branches.costs)[episodes.visited]
    totals = episodes.by_state(episodes.sums_ahead(costs, np.full(len(costs), graph.discount)))
    visits = episodes.by_state(np.ones(len(costs)))
    seen = np.flatnonzero(visits)
    return InitialValues(graph.states[seen], totals[seen] / visits[seen], False, path_lengths)


def _known_proposal(simulator: Simulator) -> Measure | None:
    """The measure of the user's trained approximator or guess, which may reach a target that the search would not."""
    approximator = simulator.task.approximator
    known = approximator if approximator._is_fitted else getattr(approximator, "guess", None)
    return simulator.measure(known) if callable(known) and simulator.for_sampling else None


def _search(simulator: Simulator, sweep: bool) -> InitialValues | None:
    """Lower bounds on log v from paths that reach the target, or None if none does."""
    task, proposal, deadline = simulator.task, _known_proposal(simulator), None
    if task.problem._has_deadline and proposal is None:  # The search ignores the time, which is put back afterwards.
        deadline, simulator = task.problem, replace(simulator, task=replace(task, problem=task.problem._untimed))
    paths = hitting_paths(simulator, proposal, deadline)
    if paths is None:
        return None
    is_smooth = simulator.graph is None and not isinstance(task.approximator, Table)
    has_routes = proposal is None and simulator.for_sampling and not task.problem._has_running_costs
    # A trainer that fits the initial values directly, and so does not ask to `sweep`, does better with the bounds below
    # than with the routes' noisy returns.
    if is_smooth and has_routes and (sweep or deadline) and (routes := find_routes(simulator, paths, deadline)):
        return _returns_of(routes, simulator, deadline)
    length, chain = int(np.quantile(paths.lengths, 0.9)), simulator.chain
    room = np.inf if simulator.graph is not None else 4 * GRAPH_ENTRIES / (chain._kinds() * len(chain.initial_state))
    fitting = np.cumsum(paths.lengths) - paths.lengths < room
    episodes, path_lengths = simulator.episodes(paths, only=fitting), PathLengths(length + 8, 8 * length + 200)
    graph = episodes.compact().graph
    if graph.branches.costs.min() < 0 and not simulator.for_sampling:
        return _costs_to_go(episodes, path_lengths)
    require_non_negative_costs(graph.branches, graph.states)
    if graph.clock is not None:  # Only the states are needed, as the user's proposal gives the values.
        return _with_time_grid(
            InitialValues(graph.states[: graph.size], np.zeros(graph.size), True, path_lengths), task.problem
        )
    bounds = solve_log_values(graph, task.budget, exactly=False) if sweep else log_most_likely(graph)
    initial = InitialValues(graph.states[: graph.size], bounds, True, path_lengths)
    return replace(initial, routes={None: initial})


def _returns_of(routes: dict[int | None, Route], simulator: Simulator, deadline: Deadline | None) -> InitialValues:
    path_lengths = _path_lengths(list(routes.values()))
    parts: dict[int | None, InitialValues] = {
        kind: _returns_of_route(route, simulator, deadline, path_lengths) for kind, route in routes.items()
    }
    return _together(parts, deadline or simulator.chain)


def _path_lengths(routes: list[Route]) -> PathLengths:
    lengths = [len(hit.states) for route in routes for hit in route.best]
    return PathLengths(max(1.5 * np.mean(lengths), 16), 6 * max(lengths) + 200)


def _returns_of_route(
    route: Route, simulator: Simulator, deadline: Deadline | None, path_lengths: PathLengths
) -> InitialValues:
    """Values along a route: the log of what the rest of each of its best paths estimated.

    By Jensen's inequality, that is on average a lower bound on log v.
    """
    hits, chain, rng = route.best + route.others, simulator.chain, simulator.task.rng
    states, choices, chances = (np.concatenate([hit[column] for hit in hits]) for column in (1, 2, 3))
    offsets = offsets_of(np.array([len(hit.states) for hit in hits]))
    known = offsets[len(route.best)]

    def sums_ahead(terms: Array) -> Array:
        running = np.cumsum(np.concatenate([terms, 0 * terms[:1]])[::-1], axis=0)[::-1]
        return running[:-1] - np.repeat(running[offsets[1:]], np.diff(offsets), axis=0)

    simulator.task.budget.charge(known)
    branches = branches_of(chain, states[:known])
    require_non_negative_costs(branches, states)
    taken, terms = branches.offsets[:-1] + choices[:known], np.zeros(len(states))
    terms[:known] = np.log(
        branches.probabilities[taken]
        / chances[:known]
        * np.where(branches.stops, branches.costs, chain.discount)[taken]
    )
    values = np.where(np.arange(len(states)) < known, sums_ahead(terms), -np.inf)
    # The best of many paths overstate the route's value, so it is marked down.
    values[0] = route.log_estimate - min(3 + 0.1 * abs(route.log_estimate), 6)
    # Long paths are thinned to the median length, so that one lucky path cannot supply most of the typical states.
    lengths = np.diff(offsets)
    counted = rng.random(len(states)) < np.repeat(np.median(lengths[: len(route.best)]) / lengths, lengths)
    if deadline is None:
        # With a limit on steps, paths may pay deep inside the target, so their exits do not mark its edge.
        exits = None if chain._has_step_limit else route.exits
        return InitialValues(states, values, True, path_lengths, exits=exits, typical=counted & np.isfinite(values))

    # Each state is paired with a time: the one at which a path that meets the deadline would be there, one near
    # that, or one at random.
    transforms, count = sums_ahead(log_laplace_transforms(deadline, states)), max(len(states), FEWEST_TIMED_ROWS)
    rows, kinds = rng.integers(len(states), size=count), rng.random(count)
    due, spreads = due_shares(transforms, offsets)[rows], np.where(kinds < 0.1, 0, 0.5)
    shares = due * np.exp(spreads * rng.standard_normal(count))
    shares = np.where((shares > 1) | (kinds > 0.5), rng.random(count), shares)
    shares = np.ceil(shares * TIME_GRID) / TIME_GRID
    in_time = log_in_time(transforms[rows], shares)
    # A long path keeps a tight schedule. States far off it do not matter, and their residuals would drown the rest.
    kept = np.abs(in_time - log_in_time(transforms[rows], due)) < FURTHEST_OFF_SCHEDULE
    kept |= len(route.best[0].states) < LONG_ROUTE_STEPS
    timed = np.column_stack([states[rows], shares * deadline.initial_state[-1]])[kept]
    values = np.append(values[0], np.where(rows == 0, -np.inf, values[rows] + in_time)[kept])
    typical = np.append(True, (counted[rows] & (spreads == 0))[kept]) & np.isfinite(values)
    return InitialValues(np.vstack([deadline._start(), timed]), values, True, path_lengths, typical=typical)


def _with_time_grid(initial: InitialValues, deadline: Chain) -> InitialValues:
    """Round the times left to a grid, and add states with 0 and with one step of it left.

    The features' box then starts at time 0 and has a fine step, so that one feature is log τ.
    """
    unit = deadline.initial_state[-1] / TIME_GRID
    states = np.vstack([initial.states, initial.states[[0, 0]]])
    states[:, -1] = unit * np.append(np.ceil(initial.states[:, -1] / unit - 1e-6), [0, 1])
    return replace(initial, states=states, values=np.append(initial.values, [-np.inf] * 2))
