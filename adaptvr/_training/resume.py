"""Checkpoints that the loop writes as it goes, and going on from one."""

from __future__ import annotations

import contextlib
import json
import math
import os
from collections.abc import Iterator
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from adaptvr._approximators.checkpoint_file import read, require_writable, write
from adaptvr._approximators.learned import Learned
from adaptvr._approximators.load import code_needed, load
from adaptvr._base.budget import Budget, clock
from adaptvr._base.estimate import warn
from adaptvr._base.fingerprint import RANDOM_START, agree, without_addresses
from adaptvr._base.named_arrays import prefixed, within
from adaptvr._base.problem import Problem
from adaptvr._base.typing import Array
from adaptvr._training.loop_state import LoopState
from adaptvr._training.snapshot import Snapshots, UnstorableError, generator_from, generator_state, set_generator
from adaptvr._training.trainer import Quality, Report, Task, Trainer

SECTION = "trainer"
PARTS = {"run", "model", "limits", "snapshot"}
PROBING_SHARE = 0.3  # of `max_seconds`, at most, for running the model's functions to tell it from another
WRITING_SHARE = 0.1  # of the time, at most
MADE_AGAIN = (Task, Budget, np.random.Generator, Problem)  # by `train` on resuming, so a file only refers to them
# Raise it when a trainer changes what it keeps. A run with a lower one that no longer fits goes on from its best.
STATE_VERSION = 3
SAVED_AS = {own.name: own.name for own in fields(LoopState)} | {
    name: f"_{name}" for name in ("mark", "allowance", "is_over", "first", "lost_steps")
}


class RunFile:
    """It is an ordinary checkpoint of the best approximator so far, with a further section for the trainer."""

    def __init__(self, path: str | os.PathLike[str], rng: np.random.Generator, is_seeded: bool) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"`checkpoint` must be a path, such as 'run.safetensors', but got {path!r:.80}.")
        self.file = Path(path).expanduser()
        require_writable(self.file)
        self._section: dict[str, Any] | None = None
        self._arrays: dict[str, Array] = {}
        self._code_needed: set[str] = set()
        if self.file.exists():
            description, arrays = read(self.file)
            self._section, self._arrays = description.get(SECTION), within(arrays, SECTION)
            if not isinstance(self._section, dict) or not self._section.keys() >= PARTS:
                raise ValueError(
                    f"{self.file} holds an approximator, and no run to resume. Give `checkpoint` another path, or "
                    "fine-tune it with av.train(problem, av.load(path))."
                )
            self._code_needed = code_needed(description)
            rng = rng if is_seeded else generator_from(self._section["run"]["rng"])
        self.rng, self._first_rng = rng, generator_state(rng)
        self._next_write = -math.inf

    @property
    def problem(self) -> dict[str, Any]:
        """A kind that can train on several chains must go on with the one that the run began on."""
        return {} if self._section is None else dict(self._section["run"]["problem"])

    def begin(self, task: Task, trainer: Trainer) -> tuple[Task, LoopState]:
        """The task and the state to go on with: the first, or the saved one. Another run's file is refused."""
        start = task.approximator
        if isinstance(start, Learned):
            start._require_savable()
        with Budget().in_force():  # A fingerprint must not depend on the time that is left.
            self._model = {
                "problem": task.problem.checkpoint_fingerprint(),
                "approximator": start._fingerprint() if isinstance(start, Learned) else [],
            }
        # Probes that fitted into the first call get ample time again, so that a busy machine still compares them.
        seconds = PROBING_SHARE * task.budget.seconds_left if self._section is None else self._section["limits"][0]
        with Budget(clock() + seconds, call=task.budget.call).in_force():
            self._model |= {f"behaviour/{name}": own for name, own in task.problem._behaviour().items() if own}
        self._run = {
            "problem": json.loads(json.dumps(task.problem.checkpoint_description())),
            "purpose": task.purpose,
            "approximator": without_addresses(repr(start)),
            "trainer": without_addresses(trainer._identity(task)),
            "rng": self._first_rng,
        }
        self._warn_of_random_start()
        self._require_same_run()
        with self._first_limits(task.budget):
            state = self._first_state(task, trainer)
        for place, value in self._snapshots.known.items():  # an enumeration of the states sees the whole model
            if getattr(value, "_is_made_again", False) and hasattr(value, "_fingerprint"):
                self._model[place] = value._fingerprint()
        self._require_same_run()
        if self._section is None:
            return task, LoopState(state)
        try:
            saved = self._snapshots.restored(self._section["snapshot"], self._arrays)
        except UnstorableError as error:
            if self._section.get("state_version", 1) < STATE_VERSION:
                return self._from_best(task, trainer, state)
            raise ValueError(
                f"The trainer's state in {self.file} cannot be restored here ({error}). Its approximator is intact: "
                "go on from it with av.train(problem, av.load(path)), and a new path for `checkpoint`."
            ) from error
        now = LoopState(**{name: saved[key] for name, key in SAVED_AS.items()})
        set_generator(task.rng, saved["rng"])
        task.budget.spent = saved["spent"]
        task.budget.deadline -= now.seconds
        return task, now

    def _first_state(self, task: Task, trainer: Trainer) -> Any:
        state = trainer.init(task)
        roots = {"task": task, "of task": vars(task), "trainer": trainer, "state": state}
        # A solution refers to the objective's torch module.
        roots["of problem"] = {name: own for name, own in vars(task.problem).items() if hasattr(own, "state_dict")}
        self._snapshots = Snapshots(roots, MADE_AGAIN, type(trainer).__module__)
        self._task, self._trainer = task, trainer
        return state

    def _from_best(self, task: Task, trainer: Trainer, state: Any) -> tuple[Task, LoopState]:
        """For a run whose state an earlier release laid out in another way. Its history and budgets still count."""
        best = load(self.file, **{name: getattr(task.approximator, name) for name in self._code_needed})
        history = list(best.history)
        with contextlib.suppress(TypeError, ValueError):  # some trainers can only start afresh
            warm = replace(task, approximator=best)
            with self._first_limits(task.budget):
                state, task = self._first_state(warm, trainer), warm
        quality = Quality(next(record["error"] for record in reversed(history) if record["best"]))
        now = LoopState(state, history, Report(best, quality), mark=(len(history), quality))
        task.budget.spent = history[-1]["evaluations"]
        task.budget.deadline -= now.seconds
        return task, now

    def _warn_of_random_start(self) -> None:
        before = {} if self._section is None else self._section["model"]
        if (name := f"behaviour/{RANDOM_START}") in before and not agree(before[name], self._model[name]):
            self._model[name] = before[name]
            self._require_same_run()
            warn(
                f"The run in {self.file} began from other weights than the module has now, and goes on from its own. "
                "To start from these, give `checkpoint` a new path.",
                UserWarning,
            )

    def _require_same_run(self) -> None:
        if self._section is None:
            return
        before = self._section["model"]
        changed = [name for name, value in self._run.items() if self._section["run"].get(name) != value]
        changed += [name for name, value in self._model.items() if not agree(before.get(name, value), value)]
        if changed:
            raise ValueError(
                f"{self.file} belongs to a run with another `{changed[0] if changed[0] in self._run else 'problem'}`, "
                "and was left as it is. Give `checkpoint` a new path, or delete that file. To build on it, pass "
                "av.load(path) as the approximator."
            )

    @contextlib.contextmanager
    def _first_limits(self, budget: Budget) -> Iterator[None]:
        """The saved state refers to what `init` made, so `init` must be allowed what it was the first time."""
        deadline, limit = budget.deadline, budget.limit
        self._limits = [budget.seconds_left, limit] if self._section is None else self._section["limits"]
        budget.deadline, budget.limit = max(deadline, clock() + self._limits[0]), self._limits[1]
        try:
            yield
        finally:
            budget.deadline, budget.limit = deadline, limit

    def after_step(self, now: LoopState, best: object) -> None:
        """The state is whole only between steps, and before the trainer's finishing touches."""
        started = clock()
        if started < self._next_write and not now.ended:
            return
        if not isinstance(best, Learned):
            raise TypeError(
                f"A checkpoint cannot hold the {type(best).__name__} that {self._trainer!r} reports. Report one of "
                "adaptvr's approximators or a subclass of av.Parametric, or train with no `checkpoint`."
            )
        state = {key: getattr(now, name) for name, key in SAVED_AS.items()}
        state |= {"spent": self._task.budget.spent, "rng": generator_state(self._task.rng)}
        try:
            snapshot, self._arrays = self._snapshots.taken(state)
        except UnstorableError as error:
            raise TypeError(
                f"The state of {self._trainer!r} cannot go in a checkpoint, as {error}. Keep it to numbers, arrays, "
                "containers, approximators and dataclasses, or train with no `checkpoint`."
            ) from error
        self._section = {
            "run": self._run,
            "model": self._model,
            "limits": self._limits,
            "snapshot": snapshot,
            "state_version": STATE_VERSION,
        }
        self.write(best)
        self._next_write = started + (clock() - started) / WRITING_SHARE

    def write(self, approximator: Learned) -> None:
        """With the latest snapshot."""
        if self._section is None:
            return
        description, arrays = approximator._contents()
        try:
            write(self.file, description | {SECTION: self._section}, arrays | prefixed(self._arrays, SECTION))
        except OSError as error:  # the training is worth more than the file
            warn(f"The checkpoint {self.file} could not be written ({error}). Training is not affected.")
