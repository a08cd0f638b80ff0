"""The failure modes of a wide chain.

A *pool* is a weighted count over some coordinates, with a need: four disks of one rack, or forty of all the nodes. A
*mode* is complete, and the state in the target, once all its pools meet their needs. That covers cut sets, k-out-of-n
groups and thresholds on sums, in far fewer modes than there are minimal cuts.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from adaptvr._base.compile import compiled
from adaptvr._base.typing import Array
from adaptvr._chains.problems.branches import offsets_of
from adaptvr._chains.wide.arrays import LINEAR, ModeArrays


def features(states: Array, start: Array, coordinates: Array, matches: Array) -> Array:
    """What each entry counts, measured from the start."""
    own, first = states[:, coordinates], start[coordinates]
    if (is_linear := matches == LINEAR).all():
        return own - first
    return np.where(is_linear, own - first, 1 * (own == matches) - (first == matches))


class Pool(NamedTuple):
    coordinates: Array
    matches: Array
    weights: Array
    need: float
    slack: float = 0.0  # Weights that were fitted may leave a state of the target this far short.

    @property
    def key(self) -> bytes:
        return b"".join(np.asarray(own).tobytes() for own in self)

    def counts(self, states: Array, start: Array) -> Array:
        return features(states, start, self.coordinates, self.matches) @ self.weights


class Solved(NamedTuple):
    """A mode's lumped chain, solved."""

    strides: Array  # of its pools
    slopes: Array
    table: Array  # log v, with a row for each time and a column for each cell
    log_mass: float  # This is log v at the start.


@dataclass(frozen=True)
class Modes:
    """Pools and modes in compressed rows. The pools of one mode share no coordinate."""

    start: Array
    entry_offsets: Array  # by pool
    coordinates: Array
    matches: Array
    weights: Array
    needs: Array
    slacks: Array
    depths: Array
    use_offsets: Array  # by mode
    pools: Array
    strides: Array
    slopes: Array
    cell_offsets: Array
    tables: Array
    horizon: Array  # of one entry

    @classmethod
    def of(
        cls,
        start: Array,
        modes: Sequence[Sequence[Pool]],
        depths: Sequence[Sequence[int]] = (),
        solved: Sequence[Solved] = (),
        horizon: float = np.inf,
    ) -> Modes:
        """Without `solved`, the tables have no rows."""
        depths = depths or [[int(np.ceil(max(pool.need, 0))) + 1 for pool in mode] for mode in modes]
        numbers: dict[bytes, tuple[int, Pool, int]] = {}
        uses = [
            numbers.setdefault(pool.key + b"%d" % depth, (len(numbers), pool, depth))[0]
            for mode, own in zip(modes, depths, strict=True)
            for pool, depth in zip(mode, own, strict=True)
        ]
        pools = [pool for _, pool, _ in numbers.values()]
        solved = solved or [
            Solved(np.ones(len(own), int), np.zeros(len(own)), np.zeros((0, sum(own) + 1)), 0.0) for own in depths
        ]
        arrays: tuple[Array, ...] = (
            offsets_of(np.array([len(pool.weights) for pool in pools], dtype=int)),
            *(np.concatenate([np.zeros(0, kind), *(pool[i] for pool in pools)]) for i, kind in enumerate("lld")),
            np.array([pool.need for pool in pools], dtype=float),
            np.array([pool.slack for pool in pools], dtype=float),
            np.array([depth for *_, depth in numbers.values()], dtype=np.int64),
            offsets_of(np.array(list(map(len, modes)), dtype=int)),
            np.array(uses, dtype=np.int64),
            np.concatenate([np.zeros(0, np.int64), *(own.strides for own in solved)]),
            np.concatenate([np.zeros(0), *(own.slopes for own in solved)]),
            offsets_of(np.array([own.table.shape[1] for own in solved], dtype=int)),
            np.hstack([own.table for own in solved]) if solved else np.zeros((0, 0)),
            np.array([horizon]),
        )
        return cls(start, *arrays)

    def __len__(self) -> int:
        return len(self.use_offsets) - 1

    @property
    def entry_pools(self) -> Array:
        return np.repeat(np.arange(len(self.needs)), np.diff(self.entry_offsets))

    @property
    def use_modes(self) -> Array:
        return np.repeat(np.arange(len(self)), np.diff(self.use_offsets))

    @property
    def entry_order(self) -> Array:
        """The compiled loops take the entries by coordinate."""
        return np.argsort(self.coordinates, kind="stable")

    def checked(self) -> Modes:
        """For arrays from a file, as the compiled loops do not check their indices."""
        rows = (
            (self.entry_offsets, self.coordinates),
            (self.use_offsets, self.pools),
            (self.cell_offsets, self.tables.T),
        )
        whole = self.start, self.matches, self.depths, self.strides, *(own for pair in rows[:2] for own in pair)
        is_sound = (
            all(own.dtype == np.int64 and own.ndim == 1 for own in (*whole, self.cell_offsets))
            and all(ends[0] == 0 and (np.diff(ends) > 0).all() and ends[-1] == len(own) for ends, own in rows)
            and self.coordinates.shape == self.matches.shape == self.weights.shape
            and self.needs.shape == self.slacks.shape == self.depths.shape == (len(self.entry_offsets) - 1,)
            and self.pools.shape == self.strides.shape == self.slopes.shape
            and self.use_offsets.shape == self.cell_offsets.shape
            and self.tables.ndim == 2
            and len(self.tables) > 1
            and min(own.min() for own in (self.coordinates, self.pools, self.depths, self.strides)) >= 0
            and max(self.depths.max(), self.strides.max()) < 2**20
            and self.coordinates.max() < len(self.start)
            and self.horizon[0] > 0
        )
        reach = np.add.reduceat(self.depths[self.pools] * self.strides, self.use_offsets[:-1]) if is_sound else 0
        if not is_sound or (reach >= np.diff(self.cell_offsets)).any():
            raise ValueError("its arrays do not fit together")
        return self

    def joined(self, other: Modes) -> Modes:
        """The modes of both, with no pool shared between the two."""
        shifts = {"pools": len(self.needs)}
        parts = {}
        for name in (own.name for own in fields(self)[1:-1]):
            first, second = getattr(self, name), getattr(other, name)
            second = second[1:] + first[-1] if name.endswith("offsets") else second + shifts.get(name, 0)
            parts[name] = np.concatenate([first, second], axis=-1)
        return replace(self, **parts)

    def complete(self, states: Array, is_lenient: bool = True) -> Array:
        """For each state and each mode, whether it is complete. By default it may be short by the slack."""
        entries = self.entry_offsets, self.coordinates, self.matches == LINEAR, self.matches, self.weights
        needs = self.needs - is_lenient * self.slacks - 1e-9
        return _complete(
            np.array(states, np.int64, order="C"), self.start, *entries, needs, self.use_offsets, self.pools
        )

    def arrays(self, biases: Array | float = 0.0, tilts: Array | None = None) -> ModeArrays:
        order, uses = self.entry_order, np.argsort(self.pools, kind="stable")
        tilts = np.zeros(len(order)) if tilts is None else tilts[order]
        return ModeArrays(
            self.start,
            offsets_of(np.bincount(self.coordinates, minlength=len(self.start))),
            self.entry_pools[order],
            self.matches[order],
            self.weights[order],
            tilts,
            np.exp(np.outer(tilts.clip(-200, 200), [-1, 1])).ravel(),
            self.needs,
            self.depths,
            offsets_of(np.bincount(self.pools, minlength=len(self.needs))),
            self.use_modes[uses],
            self.strides[uses],
            self.slopes[uses],
            self.cell_offsets,
            np.ascontiguousarray(self.tables + biases),
            float(self.horizon[0]),
        )


@compiled
def _complete(
    states: Array, start: Array, entry_offsets: Array, coordinates: Array, is_linear: Array, matches: Array,
    weights: Array, needs: Array, use_offsets: Array, pools: Array,
) -> Array:  # fmt: skip
    complete = np.ones((len(states), len(use_offsets) - 1), np.bool_)
    for row in range(len(states)):
        for mode in range(complete.shape[1]):
            for use in range(use_offsets[mode], use_offsets[mode + 1]):
                count = 0.0
                for entry in range(entry_offsets[pools[use]], entry_offsets[pools[use] + 1]):
                    now, first, match = states[row, coordinates[entry]], start[coordinates[entry]], matches[entry]
                    count += weights[entry] * (
                        now - first if is_linear[entry] else int(now == match) - int(first == match)
                    )
                if count < needs[pools[use]]:
                    complete[row, mode] = False
                    break
    return complete
