"""The first paths to a rare target, found with nothing but the model.

Each path mixes the model's probabilities with equal ones, so it takes a jump however small its rate is, and favours
some kinds of jump throughout. Paths are sent further and further until some reach the target. A model with many kinds
gets more paths, but shorter ones, so the number of steps grows only as the logarithm of the kinds.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from adaptvr._base.budget import Budget, BudgetExhausted, Pace, clock
from adaptvr._chains.estimators.chain_run import walk_on
from adaptvr._chains.problems.horizon import Deadline
from adaptvr._chains.sampling.jump_walk import JumpWalk
from adaptvr._chains.sampling.measures import Measure, Search
from adaptvr._chains.sampling.paths import Exploration, Paths
from adaptvr._chains.training.paths_on_workers import chain_paths
from adaptvr._chains.training.scouts import scouted
from adaptvr._chains.training.simulator import Simulator
from adaptvr._chains.tuning import (
    FEWEST_SEARCH_PATHS,
    FIRST_SEARCH_LENGTH,
    LAST_SEARCH_LENGTH,
    MOST_LOOK_AHEAD_ENTRIES,
    MOST_SEARCH_PATHS,
    SEARCH_PATHS_PER_KIND,
    SEARCH_SHARE,
    USUAL_SEARCH_PATHS,
)

RECORDED_ENTRIES = 2e7  # A batch records at most this many coordinates, which bounds the memory.


def hitting_paths(simulator: Simulator, proposal: Measure | None, deadline: Deadline | None) -> Paths | None:
    """Some paths that paid, or None. The simulator's chain knows nothing of the `deadline`.

    Once a path has paid, the search keeps to its share of the budget. Until then there is nothing to train on.
    """
    whole, found, scale = simulator.task.budget, list[Paths](), 1.0
    share, limit = whole.share(SEARCH_SHARE), FIRST_SEARCH_LENGTH
    pace = Pace()
    if whole.deadline < math.inf:  # A step of a batch cannot be cut short, so a slow model must get small batches.
        started = clock()
        simulator.chain._expand(simulator.chain._start())
        pace.record(1, clock() - started)
    while limit <= LAST_SEARCH_LENGTH:
        for wanted, length in _batches(simulator.chain._kinds(), limit):
            if found and not share.allows(wanted):
                return Paths.joined(found)
            budget = share if share.allows(wanted) else whole.share(SEARCH_SHARE)
            # Most paths end early, so a batch may plan for more steps than it can afford.
            steps = min(4 * budget.evaluations_left, RECORDED_ENTRIES / len(simulator.chain.initial_state))
            count = max(int(min(scale * wanted, steps / length, pace.timely(whole))), FEWEST_SEARCH_PATHS // 8)
            if not whole.allows(count):
                raise BudgetExhausted
            if (paths := _paying_paths(simulator, proposal, deadline, count, length, budget)) is not None:
                found.append(paths)
            if not budget.allows(count):  # Fewer paths will get further.
                scale /= 4
        # Going on well past the first hits lets longer routes to the target show too.
        if found and 2 * min(paths.lengths.min() for paths in found) < limit:
            break
        limit *= 2
    if not found and scale < 1:  # A search that was cut short has not shown that the target is out of reach.
        raise BudgetExhausted
    return Paths.joined(found) if found else None


def _batches(kinds: int, limit: int) -> Iterator[tuple[int, int]]:
    """Numbers of paths and their lengths. Each batch doubles the paths so far, at half of the length."""
    most = np.clip(SEARCH_PATHS_PER_KIND * kinds, USUAL_SEARCH_PATHS, MOST_SEARCH_PATHS) * FIRST_SEARCH_LENGTH // limit
    total = max(USUAL_SEARCH_PATHS * FIRST_SEARCH_LENGTH // limit, FEWEST_SEARCH_PATHS)
    yield total, limit
    while (count := min(total, int(most) - total)) > 0:
        total, limit = total + count, limit // 2
        yield count, limit


def _paying_paths(
    simulator: Simulator, proposal: Measure | None, deadline: Deadline | None, count: int, length: int, budget: Budget
) -> Paths | None:
    chain, rng = simulator.chain, simulator.task.rng
    walk = walk_on(chain, simulator.graph, proposal or Search(chain.discount))
    exploration = Exploration.throughout(count, rng, chain._kinds())
    if proposal is not None:  # Half of the paths follow the user's proposal without exploring.
        exploration.ends[::2] = 0
    elif isinstance(walk, JumpWalk) and walk.process.jumps.size > MOST_LOOK_AHEAD_ENTRIES:
        return scouted(walk.process, deadline, exploration, length, rng, budget)
    paths = chain_paths(walk, count, rng, budget, length, exploration, record=True)
    return paths.only(paths.paid) if paths.paid.any() and paths.visits is not None else None
