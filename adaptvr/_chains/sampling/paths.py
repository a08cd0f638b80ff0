"""What a walk is asked for, and what it returns."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from adaptvr._base.typing import Array

KIND_GROUPS = 64  # Kinds of jump beyond this many share their preferences.


class Exploration(NamedTuple):
    """Makes paths depart from their measure, to see what it would rarely draw.

    From step `begins[i]` until step `ends[i]`, path i mixes the measure's probabilities with a share `rates[i]` of
    equal ones, which opens up rare branches. It then multiplies them by its own `preferences[i]` for each kind of jump,
    as a lasting bias reaches far states that random steps would not. Before a deadline, it also multiplies its hazard
    rate by `speedups[i]`. Outside those steps it follows the measure.
    """

    begins: Array
    ends: Array
    rates: Array
    preferences: Array
    speedups: Array

    def of_rows(self, rows: slice) -> Exploration:
        return Exploration(*(column if len(column) == 1 else column[rows] for column in self))

    @classmethod
    def none(cls, count: int) -> Exploration:
        never = np.zeros(count, dtype=np.int64)
        return cls(never, never, np.zeros(count), np.ones((1, 1)), np.ones(count))

    @classmethod
    def draw(cls, count: int, length: float, rng: np.random.Generator) -> Exploration:
        """Random stretches for paths of about this length, from one step to the whole path, and from weak to strong."""
        begins = (length * np.maximum(rng.uniform(-0.25, 1, count), 0)).astype(np.int64)
        durations = np.ceil((2 * length + 64) ** rng.random(count)).astype(np.int64)
        return cls(
            begins,
            begins + durations,
            np.minimum(0.03 ** rng.uniform(-1, 1, count), 1),
            _random_preferences(count, rng),
            np.ones(count),
        )

    @classmethod
    def throughout(cls, count: int, rng: np.random.Generator, kinds: int = 0) -> Exploration:
        """Exploration at every step, with a random strength for each path. So many `kinds` share no preference."""
        begins = np.zeros(count, dtype=np.int64)
        rates = np.minimum(0.1 ** rng.uniform(-1, 1, count), 1)
        return cls(
            begins,
            begins + 2**62,
            rates,
            _random_preferences(count, rng, max(kinds, KIND_GROUPS)),
            np.geomspace(1, 4, count) ** np.linspace(0, 1, count),
        )


def _random_preferences(count: int, rng: np.random.Generator, groups: int = KIND_GROUPS) -> Array:
    return np.exp(rng.uniform(0, 4, (count, 1)) * rng.standard_normal((count, groups)))


@dataclass(frozen=True)
class ChainVisits:
    """The recorded jumps of some paths, laid end to end."""

    counts: Array  # Each path made this many jumps.
    states: Array  # These are the states that the jumps left, or their numbers on an enumerated chain.
    choices: Array  # This is the branch taken, counted within its state's row.
    chances: Array  # It was drawn with this probability.
    # `JumpWalk` works out the rest anyway. Keeping them saves training from expanding every state again.
    probabilities: Array | None = None  # The branch would have had this probability without exploration.
    log_values: Array | None = None
    residuals: Array | None = None  # These are log Tv − log v.

    @classmethod
    def by_path(cls, paths: Array, count: int, *columns: Array) -> ChainVisits:
        """Group jumps that are in order of time by the `paths` that made them."""
        # NumPy uses a fast radix sort if the integers have a small type.
        order = np.argsort(paths.astype(np.min_scalar_type(count)), kind="stable")
        return cls(np.bincount(paths, minlength=count), *(column.take(order, axis=0) for column in columns))

    def none_for(self, count: int) -> ChainVisits:
        """The same columns, for paths that made no jump."""
        columns: list[Any] = [getattr(self, own.name) for own in fields(self)[1:]]
        columns = [None if own is None else own[:0] for own in columns]
        return ChainVisits(np.zeros(count, dtype=np.int64), *columns)

    def only(self, paths: Array) -> ChainVisits:
        kept = np.repeat(paths, self.counts)
        return ChainVisits(self.counts[paths], self.states[kept], self.choices[kept], self.chances[kept])


@dataclass(frozen=True)
class Paths:
    """What a walk returns. Path i scored ``scores[i] · exp(log_units[i])``, a form that cannot underflow."""

    scores: Array
    log_units: Array
    lengths: Array
    paid: Array  # This is true if the path met any cost.
    cut_off: Array  # This is true if it was ended early, in which case v stands in for the rest of it.
    log_exploration_weights: Array  # This is log(its probability without exploration / that with it).
    visits: ChainVisits | None = None
    # If the walk `keeps_exits`: the state from which each path made its last jump, with any time left after that jump,
    # and the jump's kind. They mean nothing unless the path paid.
    exit_states: Array | None = None
    exit_kinds: Array | None = None
    # The paths that were cut off, in order, could go on from these states with these log likelihood ratios.
    cut_states: Array | None = None
    cut_log_weights: Array | None = None
    # With weight windows, this is the log of what a family's heaviest path would have scored alone, over its total.
    log_reaches: Array | None = None

    @property
    def log_sizes(self) -> Array:
        """The log of each score's absolute value."""
        with np.errstate(divide="ignore"):
            return np.log(np.abs(self.scores)) + self.log_units

    def only(self, kept: Array) -> Paths:
        """The scores and visits of the marked paths."""
        columns = self.scores, self.log_units, self.lengths, self.paid, self.cut_off, self.log_exploration_weights
        parts: list[Any] = [*(column[kept] for column in columns), self.visits and self.visits.only(kept)]
        return Paths(*parts)

    @classmethod
    def joined(cls, parts: list[Paths]) -> Paths:
        return parts[0] if len(parts) == 1 else _end_to_end(parts)


def _end_to_end(parts: list[Any]) -> Any:
    """Concatenate arrays, or dataclasses of them field by field."""
    if any(part is None for part in parts):
        return None
    if isinstance(parts[0], np.ndarray):
        return np.concatenate(parts)
    return type(parts[0])(*(_end_to_end([getattr(part, own.name) for part in parts]) for own in fields(parts[0])))


def add_scores(scores: Array, log_units: Array, gains: Array, log_gain_units: Array) -> tuple[Array, Array]:
    """Add two arrays of numbers that are each given with the log of a unit."""
    units = np.maximum(np.where(scores == 0, -np.inf, log_units), np.where(gains == 0, -np.inf, log_gain_units))
    units[np.isinf(units)] = 0
    sums = scores * np.exp(np.minimum(log_units - units, 0)) + gains * np.exp(np.minimum(log_gain_units - units, 0))
    return sums, units
