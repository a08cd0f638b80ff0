"""Checkpoints that the loop writes as it goes, and going on from one."""

from __future__ import annotations

import math
import os
import re
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from adaptvr._budget import Budget
from adaptvr._checkpoint_file import read, require_writable, write
from adaptvr._checkpoints import contents, require_savable
from adaptvr._estimate import warn
from adaptvr._typing import Array
from adaptvr.approximators._learned import Learned
from adaptvr.approximators._parts import prefixed, within
from adaptvr.problems._chain import Chain
from adaptvr.problems._continuous_chain import Dynamics
from adaptvr.problems._objective import Objective
from adaptvr.problems._static import Static
from adaptvr.sampling._graph import StateGraph
from adaptvr.training._fingerprint import fingerprint
from adaptvr.training._snapshot import Snapshots, UnstorableError, generator_from, generator_state
from adaptvr.training._trainer import Task

if TYPE_CHECKING:
    from adaptvr.training._loop import Training

SECTION = "trainer"
WRITING_SHARE = 0.1  # of the time, at most
MADE_AGAIN = (Task, Budget, np.random.Generator, Chain, Dynamics, Static, Objective, StateGraph)
LOOP_FIELDS = (
    "state",
    "history",
    "best",
    "ended",
    "warning",
    "_mark",
    "_allowance",
    "_is_over",
    "_first",
    "_lost_steps",
)


class RunFile:
    """It is an ordinary checkpoint of the best approximator so far, with a further section for the trainer."""

    def __init__(self, path: str | os.PathLike[str], rng: np.random.Generator, is_seeded: bool) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"`checkpoint` must be a path, such as 'run.safetensors', but got {path!r:.80}.")
        self.file = Path(path).expanduser()
        require_writable(self.file)
        self._section: dict[str, Any] | None = None
        self._arrays: dict[str, Array] = {}
        if self.file.exists():
            description, arrays = read(self.file)
            self._section, self._arrays = description.get(SECTION), within(arrays, SECTION)
            if not isinstance(self._section, dict) or not {"run", "model", "snapshot"} <= self._section.keys():
                raise ValueError(
                    f"{self.file} holds an approximator, and no run to resume. Give `checkpoint` another path, or "
                    "fine-tune it with av.train(problem, av.load(path))."
                )
            rng = rng if is_seeded else generator_from(self._section["run"]["rng"])
        self.rng, self._first_rng = rng, generator_state(rng)
        self._next_write = -math.inf

    def prepare(self, training: Training) -> None:
        """Refuse another run's file before any work is done."""
        task = training.task
        if isinstance(task.approximator, Learned):
            require_savable(task.approximator)
        self._model = fingerprint(task.problem)
        self._run = {
            "problem": getattr(task.problem, "inner", task.problem)._description(),
            "purpose": task.purpose,
            "approximator": _without_addresses(task.approximator),
            "trainer": _without_addresses(training.trainer),
            "rng": self._first_rng,
        }
        if self._section is None:
            return
        changed = [name for name, value in self._run.items() if self._section["run"].get(name) != value]
        before = self._section["model"]
        if len(before) != len(self._model) or not np.allclose(before, self._model, 1e-5, 0, equal_nan=True):
            changed.append("problem")
        if changed:
            raise ValueError(
                f"{self.file} belongs to a run with another `{changed[0]}`, and was left as it is. Give `checkpoint` a "
                "new path, or delete that file. To build on it, pass av.load(path) as the approximator."
            )

    def resume(self, training: Training) -> None:
        """`training` has its first state. Put the saved one in its place, if there is one."""
        task, trainer = training.task, training.trainer
        roots = {"task": task, "of task": vars(task), "trainer": trainer, "state": training.state}
        self._snapshots = Snapshots(roots, MADE_AGAIN, type(trainer).__module__)
        if self._section is None:
            return
        try:
            saved = self._snapshots.restored(self._section["snapshot"], self._arrays)
        except UnstorableError as error:
            raise ValueError(
                f"The trainer's state in {self.file} cannot be restored here ({error}). Its approximator is intact: "
                "go on from it with av.train(problem, av.load(path)), and a new path for `checkpoint`."
            ) from error
        vars(training).update({name: saved[name] for name in LOOP_FIELDS})
        task.budget.spent, task.rng.bit_generator.state = saved["spent"], saved["rng"]["state"]
        task.budget.deadline -= training.history[-1]["seconds"]
        if spawned := saved["rng"]["seeds"].get("n_children_spawned"):
            task.rng.spawn(spawned - generator_state(task.rng)["seeds"]["n_children_spawned"])

    def after_step(self, training: Training) -> None:
        """The state is whole only between steps, and before the trainer's finishing touches."""
        started = time.time()
        if started < self._next_write and not training.ended:
            return
        task = training.task
        state = {name: getattr(training, name) for name in LOOP_FIELDS}
        state |= {"spent": task.budget.spent, "rng": generator_state(task.rng)}
        try:
            snapshot, self._arrays = self._snapshots.taken(state)
        except UnstorableError as error:
            raise TypeError(
                f"The state of {training.trainer!r} cannot go in a checkpoint, as {error}. Keep it to numbers, arrays, "
                "containers, approximators and dataclasses, or train with no `checkpoint`."
            ) from error
        self._section = {"run": self._run, "model": self._model, "snapshot": snapshot}
        self.write(training.unfinished())
        self._next_write = started + (time.time() - started) / WRITING_SHARE

    def write(self, approximator: Learned) -> None:
        """With the latest snapshot."""
        if self._section is None:
            return
        description, arrays = contents(approximator)
        try:
            write(self.file, description | {SECTION: self._section}, arrays | prefixed(self._arrays, SECTION))
        except OSError as error:  # the training is worth more than the file
            warn(f"The checkpoint {self.file} could not be written ({error}). Training is not affected.")


def _without_addresses(value: Any) -> str:
    return " ".join(re.sub(r"\sat\s+0x[0-9a-fA-F]+", "", repr(value)).split())
