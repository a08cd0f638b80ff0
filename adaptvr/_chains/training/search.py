"""From the first paths that reach a rare target to its likeliest routes.

The value function is a sum over the kinds of jump that pay, and each such *route* is pursued on its own, so that one
which starts out looking unlikely is not lost. A few rounds of the cross-entropy method on one multiplier for each kind
of jump, with mutations, move a route's paths from where they first got through to where the probability lies.

No holding times are drawn. Before a deadline, each path is weighted by the probability that its own fit within it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from adaptvr._base.budget import Budget
from adaptvr._base.typing import Array
from adaptvr._chains.estimators.chain_run import walk_on
from adaptvr._chains.problems.branches import offsets_of, select_rows
from adaptvr._chains.problems.graph import branches_of
from adaptvr._chains.problems.horizon import Deadline
from adaptvr._chains.sampling.in_time import TILTS, log_in_time, log_laplace_transforms
from adaptvr._chains.sampling.measures import Search
from adaptvr._chains.sampling.paths import Exploration, Paths
from adaptvr._chains.training.first_hits import RECORDED_ENTRIES
from adaptvr._chains.training.paths_on_workers import chain_paths
from adaptvr._chains.training.simulator import Simulator
from adaptvr._chains.tuning import (
    ELITE_PATHS,
    KEPT_SEARCH_STEPS,
    LAST_SEARCH_LENGTH,
    LEAST_ROUTE_GAIN,
    LONG_ROUTE_GAP,
    PATHS_PER_ROUTE,
    ROUTES_AT_ONCE,
    SEARCH_ROUNDS,
    SEARCH_SHARE,
    USUAL_SEARCH_PATHS,
)
from adaptvr._sampling.ensemble import PayingPaths


class Hit(NamedTuple):
    """A path that paid."""

    log_estimate: float
    states: Array
    choices: Array
    chances: Array


@dataclass(frozen=True)
class Route:
    """The paths found so far that pay by one kind of jump."""

    best: list[Hit]  # These have the largest estimates, in falling order.
    others: list[Hit]  # These come from the round that first found the route, and show more of its states.
    exits: Array  # These are the last states of all its paths so far.

    @property
    def log_estimate(self) -> float:
        return float(np.median([hit.log_estimate for hit in self.best[:ELITE_PATHS]]))


def find_routes(simulator: Simulator, paths: Paths, deadline: Deadline | None) -> dict[int | None, Route]:
    """The routes that these paths lead to, likeliest first. The simulator's chain knows nothing of the `deadline`.

    A much longer route may end with the same kind of jump as a short one, so it is pursued apart, under the key None.
    """
    budget = simulator.task.budget.share(SEARCH_SHARE)
    routes = _pursued(simulator, paths, deadline, 0, budget)
    if not routes:
        return routes
    longest = max(np.median([len(hit.states) for hit in route.best[:ELITE_PATHS]]) for route in routes.values())
    slow = _pursued(simulator, paths, deadline, int(4 * longest) + 30, budget)
    best = max(route.log_estimate for route in routes.values())
    return routes | {None: slow[0]} if slow and slow[0].log_estimate > best - LONG_ROUTE_GAP else routes


def _pursued(
    simulator: Simulator, paths: Paths, deadline: Deadline | None, shortest: int, budget: Budget
) -> dict[int | None, Route]:
    """Improve the routes while the `budget` lasts, counting only paths of more than `shortest` steps."""
    routes = _with_hits({}, simulator, paths, deadline, shortest)
    improving = list(routes)
    for number in range(SEARCH_ROUNDS):
        before = routes
        for first in range(0, len(improving), ROUTES_AT_ONCE):
            if not budget.allows(PATHS_PER_ROUTE):
                return routes
            paths = _mutated(simulator, [routes[kind] for kind in improving[first : first + ROUTES_AT_ONCE]], budget)
            routes = _with_hits(routes, simulator, paths, deadline, shortest)
        gains = {
            kind: route.log_estimate - before[kind].log_estimate if kind in before else np.inf
            for kind, route in routes.items()
        }
        improving = [kind for kind, gain in gains.items() if gain > LEAST_ROUTE_GAIN or number == 0]
    return routes


def _mutated(simulator: Simulator, routes: list[Route], budget: Budget) -> Paths:
    """New paths, drawn with multipliers near those that suit each route's best ones."""
    chain, rng, logs = simulator.chain, simulator.task.rng, _fitted_multipliers(simulator, routes)
    limit = min(
        2 * max(len(hit.states) for route in routes for hit in route.best[:ELITE_PATHS]) + 50, LAST_SEARCH_LENGTH
    )
    affordable = min(2 * budget.evaluations_left, RECORDED_ENTRIES / len(chain.initial_state)) / limit / len(logs)
    copies = min(max(PATHS_PER_ROUTE, USUAL_SEARCH_PATHS // (3 * len(logs))), max(int(affordable), ELITE_PATHS))
    logs = np.repeat(logs, copies, axis=0)
    count = len(logs)
    # The first paths to get through are biased more than they need be, so most mutations weaken the bias.
    logs *= np.minimum(rng.uniform(0, 1.5, (count, 1)), 1)
    logs += 1.5 * 0.05 ** rng.random((count, 1)) * rng.standard_normal(logs.shape)
    always = np.zeros(count, dtype=np.int64), np.full(count, 2**62)
    # Only a positive rate turns the preferences on. This one is too small to mix in equal probabilities.
    exploration = Exploration(*always, np.full(count, 1e-300), np.exp(np.clip(logs, -300, 300)), np.ones(count))
    walk = walk_on(chain, simulator.graph, Search(chain.discount))
    return chain_paths(walk, count, rng, budget, limit, exploration, record=True)


def route_along(paths: PayingPaths, simulator: Simulator, deadline: Deadline | None) -> Route:
    """An ensemble's paths, as if drawn with the multipliers that suit them best, and scaled to estimate their mass."""
    chain, log_mass = simulator.chain, float(np.logaddexp.reduce(paths.log_masses))
    chosen = simulator.task.rng.choice(len(paths.lengths), PATHS_PER_ROUTE // 3, p=np.exp(paths.log_masses - log_mass))
    offsets, rows = select_rows(offsets_of(paths.lengths), chosen)
    states = paths.states[rows] if deadline is None else deadline._untimed_states(paths.states[rows])
    choices, lengths = paths.draws[rows, 0].astype(int), np.diff(offsets)

    def route(chances: Array) -> Route:
        columns = (np.split(column, offsets[1:-1]) for column in (states, choices, chances))
        return Route([Hit(log_mass, *own) for own in zip(*columns, strict=True)], [], states[offsets[1:] - 1])

    multipliers = np.exp(_fitted_multipliers(simulator, [route(choices)])[0].clip(-300, 300))
    branches = branches_of(chain, states)
    taken, favoured = branches.offsets[:-1] + choices, multipliers[np.minimum(branches.kinds, len(multipliers) - 1)]
    weights = branches.probabilities * (~branches.stops | (branches.costs > 0)) * favoured
    chances = weights[taken] / branches.sum(weights)
    logs = np.add.reduceat(np.log(chain.discount * branches.probabilities[taken] / chances), offsets[:-1])
    if deadline is not None:
        logs += log_in_time(np.add.reduceat(log_laplace_transforms(deadline, states), offsets[:-1]), 1.0)
    return route(chances * np.repeat(np.exp((logs + paths.log_gains[chosen] - log_mass) / lengths), lengths))


def due_shares(transforms: Array, offsets: Array) -> Array:
    """The share of the horizon that is typically left at each step of paths that are in time."""
    tilts = np.repeat(np.minimum((transforms[offsets[:-1]] + TILTS).argmin(axis=1), len(TILTS) - 2), np.diff(offsets))
    steps = np.arange(len(tilts))
    # A difference in θ is proportional to the mean time still to come, under the best tilt.
    times = transforms[steps, tilts] - transforms[steps, tilts + 1]
    return times / np.repeat(times[offsets[:-1]], np.diff(offsets))


def _with_hits(
    routes: dict[int | None, Route], simulator: Simulator, paths: Paths, deadline: Deadline | None, shortest: int
) -> dict[int | None, Route]:
    """The routes with the paying paths of a new batch added, each trimmed to its best paths."""
    visits, paid = paths.visits, np.flatnonzero(paths.paid & (paths.scores > 0) & (paths.lengths > shortest))
    if visits is None or len(paid) == 0:
        return routes
    offsets, positions = select_rows(offsets_of(visits.counts), paid)
    columns = [column[positions] for column in (visits.states, visits.choices, visits.chances)]
    estimates = np.log(paths.scores[paid]) + paths.log_units[paid] + paths.log_exploration_weights[paid]
    if deadline is not None:
        estimates += log_in_time(np.add.reduceat(log_laplace_transforms(deadline, columns[0]), offsets[:-1]), 1.0)
    last = branches_of(simulator.chain, columns[0][offsets[1:] - 1])
    kinds = last.kinds[last.offsets[:-1] + columns[1][offsets[1:] - 1]]
    kinds = kinds * (shortest == 0)  # Long paths all count as one route.
    found = np.unique(kinds).tolist()
    routes, room = dict(routes), KEPT_SEARCH_STEPS / len({*found, *routes})
    for kind in found:
        own = np.flatnonzero(kinds == kind)
        everyone = [Hit(estimates[i], *(column[offsets[i] : offsets[i + 1]].copy() for column in columns)) for i in own]
        old = routes.get(kind, Route([], [], columns[0][:0]))
        hits = sorted(everyone + old.best, key=lambda hit: -hit.log_estimate)
        fitting = int(np.searchsorted(np.cumsum([len(hit.states) for hit in hits]), room))
        count = int(np.clip(fitting // 2, ELITE_PATHS, PATHS_PER_ROUTE // 3))
        exits = np.vstack([old.exits, columns[0][offsets[own + 1] - 1]])
        routes[kind] = Route(hits[:count], old.others or _some(everyone, room, simulator.task.rng), exits)
    return dict(sorted(routes.items(), key=lambda item: -item[1].log_estimate))


def _some(hits: list[Hit], steps: float, rng: np.random.Generator) -> list[Hit]:
    """A random choice, and the paths that go furthest along each coordinate."""
    order = rng.permutation(len(hits))
    count = 2 + np.searchsorted(np.cumsum([len(hits[i].states) for i in order]), steps)
    furthest = np.argmax([hit.states.max(axis=0) for hit in hits], axis=0)
    return [hits[i] for i in np.union1d(order[:count], furthest)]


def _fitted_multipliers(simulator: Simulator, routes: list[Route]) -> Array:
    """For each route, the logs of the multipliers that make its best paths likeliest, by iterative scaling."""
    hits, kinds = [route.best[:ELITE_PATHS] for route in routes], simulator.chain._kinds()
    states, choices = (np.concatenate([hit[column] for own in hits for hit in own]) for column in (1, 2))
    simulator.task.budget.charge(len(states))
    branches = branches_of(simulator.chain, states)
    owners = np.repeat(np.arange(len(routes)), [sum(len(hit.states) for hit in own) for own in hits])
    kinds = max(kinds, branches.kinds.max() + 1)
    cells, size = branches.spread(owners) * kinds + branches.kinds, len(routes) * kinds
    chances = branches.probabilities * (~branches.stops | (branches.costs > 0))
    taken, multipliers = np.bincount(cells[branches.offsets[:-1] + choices], minlength=size), np.ones(size)
    for _ in range(12):
        weights = chances * multipliers[cells]
        expected = np.bincount(cells, weights / branches.spread(branches.sum(weights)), size)
        # A kind that was never taken is only brought down to where that is no surprise.
        multipliers *= np.where(taken > 0, taken, np.minimum(expected, 0.5) + 1e-300) / (expected + 1e-300)
    return np.log(multipliers).reshape(-1, kinds)
