"""The most likely path to the event, found by a beam search that a trained approximator steers.

As in A* search, a partial path is ranked by log p(path so far) + log v(its last state). v adds up all the paths from a
state, so an exact v never underrates the best one.
"""

from __future__ import annotations

from dataclasses import dataclass, field, fields

import numpy as np

from adaptvr._base.arguments import whole_number
from adaptvr._base.budget import Budget
from adaptvr._base.calls import entry_point
from adaptvr._base.state_index import StateIndex
from adaptvr._base.state_names import StateNames
from adaptvr._base.text_table import from_log
from adaptvr._base.typing import Array
from adaptvr._chains.estimators.measures_from_values import sampling_measure
from adaptvr._chains.estimators.values import ValueSource
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.problems.horizon import require_chain
from adaptvr._chains.sampling.dead_ends import stopping_at_dead_ends
from adaptvr._chains.sampling.measures import Measure
from adaptvr._chains.sampling.samplers import Sampler
from adaptvr._chains.tuning import BEAM_MARGIN

MOST_STEPS = 20_000
WIDEST_BEAM = 10_000


@dataclass(frozen=True)
class LikelyPath:
    """A path to the event.

    Attributes
    ----------
    states : ndarray, shape (m + 1, d)
        From the initial state to the one in the target.
    jumps : ndarray, shape (m,)
        The row of the process's `jumps`, or the column of a chain's `transitions`, that each step takes.
    log_probability : float
        The log of the probability that the model takes these steps, in any length of time.
    times : ndarray, shape (m + 1,), or None
        Before a deadline, the typical time at which each state is entered.
    """

    states: Array
    jumps: Array
    log_probability: float
    times: Array | None = None
    _names: StateNames | None = field(default=None, compare=False)

    def __repr__(self) -> str:
        if self._names is None:
            shown = ", ".join(f"{own.name}={getattr(self, own.name)!r}" for own in fields(self)[:-1])
            return f"LikelyPath({shown})"
        heading = f"{len(self.jumps):,} steps with probability {from_log(self.log_probability)},"
        return f"{heading}\n  {self._names.path(self.states, self.jumps)}"


@entry_point
def most_likely_path(problem: Chain, approximator: ValueSource | Sampler, *, width: int = 200) -> LikelyPath:
    """The likeliest path by which the event happens, given that it does.

    A beam search maximises ``p(path)``. Of the beginnings of each length, it keeps the `width` that have the largest
    ``p(beginning) · v(its last state)``. This one path can look more direct than typical ones do, as those
    are many and each is less likely. Before a deadline, each jump comes after the sampler's mean holding time.

    Parameters
    ----------
    problem : Chain
        It must pay only when it stops, as a probability does.
    approximator
        As for `importance_sampling`.
    width : int, optional
        At most 10,000. A wider beam is slower, and less likely to miss the best path.

    Returns
    -------
    path
        It has `states` (the last is in the target), `jumps` (the kind of each step), `log_probability` (that the
        model takes those steps) and, before a deadline, `times`. For a model file, it prints with the model's names.

    Examples
    --------
    >>> system = av.models.three_type_system(4, 0.01)
    >>> av.most_likely_path(system, av.train(system, av.Table())).states.tolist()
    [[0, 0, 0], [0, 1, 0], [0, 2, 0], [0, 3, 0]]
    """
    chain = stopping_at_dead_ends(require_chain(problem), Budget())
    if chain._has_running_costs:
        raise ValueError("A most likely path needs a `problem` that pays only when it stops, such as a probability.")
    if whole_number("width", width) > WIDEST_BEAM:
        raise ValueError(f"`width` is limited to {WIDEST_BEAM:,}. Lower it.")
    measure = sampling_measure(chain, None, approximator, np.random.default_rng(0), Budget())
    states, jumps, left = _beam_search(chain, measure, int(width))
    states = chain._untimed_states(states)
    successors, probabilities = chain._untimed._checked_transitions(states)
    times = None if not chain._has_deadline else chain.initial_state[-1] - np.append(chain.initial_state[-1], left)
    log_probability = float(np.log(probabilities[np.arange(len(jumps)), jumps]).sum())
    return LikelyPath(np.vstack([states, successors[-1, jumps[-1]]]), jumps, log_probability, times, problem._names)


def _beam_search(chain: Chain, measure: Measure, width: int) -> tuple[Array, Array, Array]:
    """For each step of the best path: the state that it leaves, its kind, and the time left after it."""
    states, log_chances, timed = chain._start(), np.zeros(1), chain._has_deadline
    index, best_into = StateIndex(states.shape[1] - timed), np.empty(0)
    layers: list[tuple[Array, ...]] = []
    best, end = -np.inf, None
    while len(states) and len(layers) < MOST_STEPS:
        branches, successors = chain._expand(states)
        totals, left = branches.spread(log_chances) + np.log(branches.probabilities), states[:, -1].astype(float)
        if timed:  # A holding time of 1 / hazard is less likely than one of 1 / rate, by this much.
            rates = chain._total_rates(states)
            hazards = measure.hazards(branches, states, measure.values(states), rates) + 1e-300
            totals += branches.spread(np.log(rates / hazards + 1e-300) + 1 - rates / hazards)
            left *= np.maximum(hazards * left / (1 + hazards * left), 1e-9)
            successors[:, -1] = branches.spread(left)[~branches.stops]
        with np.errstate(divide="ignore"):
            finished = totals + np.log(np.maximum(branches.costs, 0))
        if finished.max() > best:
            best, end = finished.max(), (len(layers), np.argmax(finished))

        going = np.flatnonzero(~branches.stops)
        totals = totals[going] + np.log(chain.discount)
        promise = totals + (np.maximum(measure.values(successors), -1e6) if len(going) else 0)
        order = np.argsort(-promise, kind="stable")[: 8 * width]
        numbers = index.add(successors[order, : states.shape[1] - timed])
        if len(best_into) < index.count:
            best_into = np.append(best_into, np.full(index.count, -np.inf))
        # Only the likeliest path into a state can be part of the best one, so the others are dropped.
        firsts = np.sort(np.unique(numbers, return_index=True)[1])
        firsts = firsts[
            (totals[order[firsts]] > best_into[numbers[firsts]]) & (promise[order[firsts]] > best - BEAM_MARGIN)
        ]
        kept, numbers = order[firsts[:width]], numbers[firsts[:width]]
        best_into[numbers] = totals[kept]
        layers.append((states, left, branches.owners, branches.kinds, going[kept]))
        states, log_chances = successors[kept], totals[kept]
    if end is None:
        raise ValueError(
            f"`approximator` leads to no path that reaches the target within {MOST_STEPS:,} steps. Train it on this "
            "problem for longer, or raise `width`."
        )
    # The best path is read backwards through the layers, from the branch that paid.
    steps, branch = [], end[1]
    for depth in range(end[0], -1, -1):
        states, left, owners, kinds, _ = layers[depth]
        steps.append((states[owners[branch]], kinds[branch], left[owners[branch]]))
        branch = layers[depth - 1][-1][owners[branch]] if depth else branch
    return tuple(np.array(column[::-1]) for column in zip(*steps, strict=True))  # type: ignore[return-value]
