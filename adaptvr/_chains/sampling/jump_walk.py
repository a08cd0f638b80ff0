"""The fused walk: zero-variance sampling of a jump process, with two compiled calls on each step.

The default net is evaluated inside the compiled step, which leaves only the user's functions to run in Python. It draws
the same paths as `BatchWalk`, which is the plain form that it is tested against.
"""

import threading
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from adaptvr._base.budget import Budget
from adaptvr._base.typing import Array
from adaptvr._chains.problems.graph import later
from adaptvr._chains.problems.horizon import jump_process_of
from adaptvr._chains.problems.jump_process import JumpProcess
from adaptvr._chains.sampling.batch_walk import BatchWalk
from adaptvr._chains.sampling.measures import ZeroVariance
from adaptvr._chains.sampling.paths import ChainVisits, Exploration, Paths
from adaptvr._chains.tuning import HAZARD_WINDOW, HOPELESS_SHARE, SHORTEST_WINDOW, STEEPEST_TIME_POWER, TIME_DIFFERENCE

MODEL_LOCK = threading.RLock()  # Threads take turns to call the user's functions, which need not be thread-safe.


@dataclass(frozen=True)
class JumpWalk(BatchWalk):
    measure: ZeroVariance

    @property
    def releases_gil(self) -> bool:
        return self.measure.network is not None

    @property
    def process(self) -> JumpProcess:
        return jump_process_of(self.chain)

    def _run(
        self,
        count: int,
        rng: np.random.Generator,
        budget: Budget,
        max_length: int,
        exploration: Exploration | None,
        record: bool,
        starts: Array | None,
        watch: object,  # Compiled steps cannot be watched.
    ) -> Paths:
        from adaptvr._chains.sampling.walk_kernels import advance, possible_jumps

        process, measure, size = self.process, self.measure, len(self.process.initial_state)
        starts = np.repeat(self.chain._start(), count, axis=0) if starts is None else starts
        states, times = (
            np.array(starts.T[:size], process.jumps.dtype, order="C"),
            starts[:, size:].astype(float).ravel(),
        )
        paths, values, jumps = np.arange(count), measure.values(starts), np.ascontiguousarray(process.jumps.T)
        # The columns are each path's log weight, log exploration weight, length, and whether it hit the target;
        # then the kind of the jump that ended it, and the time left after that.
        figures, history, lasts = np.zeros((count, 6)), [], starts.copy() if self.keeps_exits else None
        fixed: Any = (*self._settings(), tuple(exploration or Exploration.none(count)), self._net())
        for step in range(max_length):
            if len(paths) == 0 or not budget.allows(len(paths)):
                break
            budget.record(len(paths))
            with MODEL_LOCK:
                rates = np.array(process._raw_rates(states.T), float, order="C")
            offsets, owners, kinds, successors, are_valid = possible_jumps(states, rates, jumps)
            if not are_valid:
                process._reject_rates(rates, states.T)
            with MODEL_LOCK:
                hits, stops = process._hits(states.T, owners, kinds, successors.T)
            if lasts is not None:
                lasts[paths, :size] = states.T
            ahead = self._values(states, times, successors, owners, stops, measure.network is None)
            *moved, notes, is_sound = advance(
                states, times, paths, values, rates, offsets, owners, kinds, successors, hits, stops, ahead,
                rng.random((2 + bool(len(times)), len(paths))), step, record, figures, *fixed,
            )  # fmt: skip
            if not is_sound:
                raise ValueError("`approximator` gave NaN in a state that the paths reached. Train it again.")
            if record:
                history.append((paths, states, times, notes))
            states, times, paths, values = moved

        log_units, cut_off = figures[:, 0], np.zeros(count, dtype=bool)
        cut_off[paths] = True
        log_weights = log_units[paths]
        log_units[paths] += measure.log_remainders(values)
        paid = figures[:, 3] > 0
        scored = (paid | cut_off) & np.isfinite(log_units)
        visits = _visits(history, count) if history else None
        lengths = figures[:, 2].astype(np.int64)
        if lasts is not None and self.chain._has_deadline:
            lasts[:, -1] = figures[:, 5]
        exits = () if lasts is None else (lasts, figures[:, 4].astype(np.int32))
        result = Paths(
            1.0 * scored, np.where(scored, log_units, 0), lengths, paid, cut_off, figures[:, 1], visits, *exits
        )
        ends = np.column_stack([states.T, times]) if self.chain._has_deadline else states.T
        return result if record else replace(result, cut_states=ends, cut_log_weights=log_weights)

    def _settings(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The `measure` and `clock` arguments of `advance`."""
        last_window = SHORTEST_WINDOW * float(self.chain.initial_state[-1])
        return (
            (
                float(np.log(HOPELESS_SHARE)),
                float(self.measure.log_scale),
                self.measure.unknown_share,
                self.measure.smallest_probability,
            ),
            (HAZARD_WINDOW, last_window, TIME_DIFFERENCE, STEEPEST_TIME_POWER),
        )

    def _net(self) -> tuple[Array | float, ...]:
        """The `net` argument of `advance`. Without a compiled net it has empty arrays of the same types."""
        if (fast := self.measure.network) is not None:
            return fast.box.lows, 1 / fast.box.units, float(fast.network.centre), *fast.arguments()
        shapes = [((0, 0, 0), "f4"), ((0, 0), "f4"), ((0, 0), "i8"), (0, "i8"), (0, "f4")]
        return np.empty(0), np.empty(0), 0.0, *(np.empty(*shape) for shape in shapes)

    def _values(
        self, states: Array, times: Array, successors: Array, owners: Array, stops: Array, evaluate: bool
    ) -> Array:
        """log v in the layout that `advance` takes. Unless asked to `evaluate`, an empty array for it to fill."""
        if not evaluate:
            return np.empty(len(stops) + 2 * len(times))
        needed, wanted = successors.T.compress(~stops, axis=0), ~stops
        if len(times):
            now = np.column_stack([states.T, times])
            needed = np.vstack([np.column_stack([needed, times[owners[wanted]]]), now, later(now)])
            wanted = np.append(wanted, np.ones(2 * len(times), dtype=bool))
        values = np.zeros(len(wanted))
        if len(needed):
            values[wanted] = self.measure.values(needed)
        return values


def _visits(history: list[tuple[Array, Array, Array, Array]], count: int) -> ChainVisits:
    """The jumps that `advance` noted step by step, regrouped path by path."""
    paths, states, times, notes = zip(*history, strict=True)
    figures, going = np.concatenate(notes), np.array(list(map(len, paths)))
    rows = figures[:, 0].astype(np.int64) + np.repeat(np.cumsum(going) - going, list(map(len, notes)))
    columns = np.concatenate(states, axis=1)
    if len(times[0]):
        columns = np.vstack([columns, np.concatenate(times)])
    choices, *others = figures.T[1:]
    return ChainVisits.by_path(np.concatenate(paths)[rows], count, columns.T[rows], choices.astype(np.int64), *others)
