"""When a static problem's function is called: within a budget, briefly under a deadline, and never twice for a record.

`function_calls.py` makes each call, and `problems.py` says what the values mean.
"""

from __future__ import annotations

import copy
import math
import os
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from adaptvr._base.arguments import function_argument, one_of
from adaptvr._base.budget import FIRST_PIECE, Budget
from adaptvr._base.calls import current_n_jobs, held
from adaptvr._base.estimate import Estimate
from adaptvr._base.problem import Problem
from adaptvr._base.typing import Array
from adaptvr._base.workers import configured_workers, workers_for
from adaptvr._sampling.inputs import as_inputs
from adaptvr._sampling.request import Request
from adaptvr._static.function_calls import SEVERAL_OUTPUTS, Caller, Piece
from adaptvr._static.ledger import Evaluations, Ledger, given_evaluations
from adaptvr._static.record_file import record_path
from adaptvr._static.runs import described, digest, recorded_run, run_after

TIMED_ROWS = 8  # The few rows that are left of a batch say little about the function's speed.
SECONDS_PER_CALL = 0.1

FilePath = str | os.PathLike[str]
Earlier = tuple[ArrayLike, ArrayLike] | FilePath


class BlackBox(Problem, ABC):
    """The user's function and its inputs, with what is known of its speed and of its earlier evaluations."""

    _name: str  # Messages call the user's function by this name.
    _quickest = math.inf  # These are the seconds of the quickest call under a deadline.

    # These have defaults here because older pickles lack them.
    system: str | None = None
    record: Path | None = None
    _before: Evaluations | None = None  # They are those of `earlier`, and in a run also those of the record.
    _output_count: int | None = None
    _is_run = False  # If true, this is the copy that one call of `estimate` works on, whose totals began at 0.
    _seconds_in_function, _rows_asked = 0.0, 0  # A row from the record counts with its recorded seconds.
    _ask: Callable[[Array], None] | None = None  # In place of the function, it waits until the ledger has these.

    def __init__(
        self,
        function: Callable[[Array], ArrayLike],
        inputs: Any,
        vectorized: bool,
        record: FilePath | None = None,
        earlier: Earlier | None = None,
    ) -> None:
        function_argument(self._name, function, "inputs (n, d) to numbers (n,)")
        one_of("vectorized", vectorized, (True, False))
        self.inputs, self.vectorized = inputs, vectorized
        self._function, self._inputs = function, as_inputs(inputs)
        self._seconds_per_row = math.nan  # It is measured only under a deadline.
        self._has_returned, self._is_boolean = False, True  # The second holds while every value has been 0 or 1.
        if record is not None:
            self.record = record_path(record, self._inputs.size)
        if earlier is not None:
            self._before = given_evaluations(earlier, self._inputs.size, self.system is not None, self.record)
            self._output_count = None if self._before is None else self._before.outputs.shape[1]

    @property
    def _has_ledger(self) -> bool:
        return self.record is not None or self._ask is not None

    @abstractmethod
    def _values(self, points: Array, may_keep: bool, is_probe: bool) -> Array:
        """The checked results of one call."""

    def _as_a_run(self, work: Callable[[Self, Request], Estimate], request: Request, call: dict[str, Any]) -> Estimate:
        """Do `work` on a copy that knows what came before. `call` has the options that `request` does not keep."""

        def attempt(request: Request, before: Evaluations | None) -> Estimate:
            own = copy.copy(self)
            own._is_run, own._before, own._seconds_in_function, own._rows_asked = True, before, 0.0, 0
            return work(own, request)

        if not self._has_ledger:
            return run_after(self._before, request, attempt)
        call = call | {"system": self.system, "inputs": f"{self.checkpoint_fingerprint()[0]:.12g}"}
        call |= {"earlier": self._before and f"{digest(*self._before):x}", "asks": self._ask and True}
        with self._ledger() as ledger:
            ending = {"nan": getattr(self, "nan", "raise")}
            return recorded_run(ledger, self._before, described(request, call), ending, request, attempt)

    def _in_calls(self, points: Array, budget: Budget, may_keep: bool, is_probe: bool) -> Array:
        """Evaluate the function, charging the budget before each call. Calls are kept short under a deadline.

        A probe's result has a column for each output.
        """
        if len(points) == 0:
            return np.empty((0, self._output_count or 1) if is_probe else 0)
        if self._has_ledger and budget.deadline < math.inf:
            with self._ledger() as ledger:
                ledger.missing(points)  # A replay may cut the batch elsewhere, and must not seem to have skipped rows.
        parts, done = [], 0
        while done < len(points):
            rows = len(points) - done
            if budget.deadline < math.inf:
                # A call may have a fixed cost, which smaller ones would only repeat.
                timely = max(SECONDS_PER_CALL, min(2 * self._quickest, budget.seconds_left / 4)) / max(
                    self._seconds_per_row, 1e-9
                )
                timely = FIRST_PIECE if math.isnan(timely) else math.ceil(timely)
                rows = min(rows, timely)
            if rows == self._inputs.size > 1 and not self._has_returned:
                # On a square batch, a function written for one point could return the right shape by accident.
                rows -= 1
            part = points[done : done + rows]
            budget.charge(rows)
            started, inside = time.perf_counter(), self._seconds_in_function
            parts.append(self._values(part, may_keep or rows < len(points), is_probe))
            if budget.deadline < math.inf and (rows >= min(TIMED_ROWS, timely) or math.isnan(self._seconds_per_row)):
                seconds = time.perf_counter() - started
                if self._has_ledger:  # Recorded rows take no time, but the next may be new.
                    workers = min(max(configured_workers(), workers_for(current_n_jobs())), rows)
                    seconds = max(seconds, (self._seconds_in_function - inside) / workers)
                self._seconds_per_row, self._quickest = seconds / rows, min(self._quickest, seconds)
            done += rows
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _affordable(self, budget: Budget) -> float:
        """About how many more evaluations the budget allows."""
        timely = budget.seconds_left / max(self._seconds_per_row, 1e-9)
        return budget.evaluations_left if math.isnan(timely) else min(budget.evaluations_left, timely)

    def _outputs(self, points: Array, may_keep: bool) -> Array:
        """The unchecked results of one call, with a column for each output."""
        outputs = self._from_ledger(points) if self._has_ledger else self._from_function(points, may_keep)
        self._rows_asked += len(points)
        self._has_returned |= len(points) > 1
        return outputs

    def _from_function(self, points: Array, may_keep: bool) -> Array:
        outputs = np.empty(0)
        for piece in self._pieces(points):
            self._seconds_in_function += piece.seconds
            if len(piece.outputs) == len(points):
                outputs = piece.outputs.copy() if may_keep else piece.outputs
            else:
                outputs = outputs if outputs.size else np.empty((len(points), piece.outputs.shape[1]))
                outputs[piece.rows] = piece.outputs
        return outputs

    def _from_ledger(self, points: Array) -> Array:
        with self._ledger() as ledger:
            if len(missing := ledger.missing(points)):
                ledger.allow_more()
                if self._ask is not None:
                    self._ask(missing)
                else:
                    for piece in self._pieces(missing):
                        ledger.add(missing[piece.rows], piece.outputs, piece.seconds)
            outputs, seconds = ledger.found(points)
        self._seconds_in_function += seconds
        return outputs

    def _ledger(self) -> AbstractContextManager[Ledger]:
        def opened() -> Ledger:
            ledger = Ledger(self.record, self._inputs.size)
            if ledger.outputs not in (None, self._output_count or (ledger.outputs if self.system else 1)):
                ledger.close()
                remedy = "Give each model its own record." + f" {SEVERAL_OUTPUTS}" * (self.system is None)
                raise ValueError(
                    f"The record {self.record} has {ledger.outputs} output(s), unlike this problem. {remedy}"
                )
            self._output_count = ledger.outputs or self._output_count
            return ledger

        # Two functions with one file must meet its lock.
        return held((self.record, id(self._function)), opened)

    def _pieces(self, points: Array) -> Iterator[Piece]:
        fills_masked, is_recorded = getattr(self, "nan", "raise") != "raise", self.record is not None
        caller = Caller(
            self._function,
            self._name,
            self.vectorized,
            bool(self.system),
            fills_masked,
            self._has_returned,
            is_recorded,
        )
        n_jobs = current_n_jobs() if self._is_run or is_recorded else None
        for piece in caller.pieces(points, self._seconds_in_function, self._rows_asked, n_jobs, self._is_run):
            self._require_outputs(piece.outputs.shape[1])
            yield piece

    def _require_outputs(self, count: int) -> None:
        if self._output_count not in (None, count):
            raise ValueError(
                f"`{self._name}` gave {count} output(s) for a point, but the evaluations before it have "
                f"{self._output_count}. Give the same outputs for every point, with NaN for any that has no value."
            )
        self._output_count = count
