"""Fresh paths for training on a chain. They first measure an approximator, then train the next one."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from adaptvr._base.budget import BudgetExhausted
from adaptvr._base.typing import Array
from adaptvr._chains.estimators.chain_run import walk_on
from adaptvr._chains.estimators.measures_from_values import controlled_measure, sampling_measure
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.problems.graph import StateGraph
from adaptvr._chains.sampling.measures import Measure
from adaptvr._chains.sampling.paths import Exploration, Paths
from adaptvr._chains.training.paths_on_workers import chain_paths
from adaptvr._chains.training.recorded_paths import RecordedPaths
from adaptvr._chains.tuning import (
    FEWEST_BATCH_PATHS,
    LONGEST_ENUMERATED_TRAINING_PATH,
    LONGEST_TRAINING_PATH,
    MOST_BATCH_PATHS,
)
from adaptvr._sampling.moments import in_one_unit
from adaptvr._training.trainer import Quality, Task


@dataclass(frozen=True)
class PathLengths:
    """What earlier paths say about the next ones."""

    length: float  # A typical path takes this many steps.
    limit: int  # A path is cut off after this many.


@dataclass(frozen=True)
class PathBatch:
    """The paths of one training step, and what they say of the approximator that drew them."""

    simulator: Simulator
    paths: Paths
    direct: Array  # This marks the paths that did not explore.
    quality: Quality
    path_lengths: PathLengths

    @cached_property
    def episodes(self) -> RecordedPaths:
        """The paths on a graph. It is built only on demand, as that expands every visited state."""
        return self.simulator.episodes(self.paths)

    def some_states(self, count: int) -> Array:
        assert self.paths.visits is not None
        states, graph = self.paths.visits.states, self.simulator.graph
        if graph is not None:
            states = graph.states[np.unique(states)]
        return states[self.simulator.task.rng.choice(len(states), min(count, len(states)), replace=False)]


@dataclass(frozen=True)
class Simulator:
    """Draws and records paths of a task's chain, within its budget."""

    task: Task
    graph: StateGraph | None  # This is the whole chain, if it is small enough to enumerate.

    @property
    def chain(self) -> Chain:
        return self.task.problem

    @property
    def for_sampling(self) -> bool:
        return self.task.purpose == "importance_sampling"

    def measure(self, approximator: object) -> Measure:
        if self.for_sampling:
            return sampling_measure(self.chain, self.graph, approximator, self.task.rng, self.task.budget)
        return controlled_measure(self.chain, approximator)

    def record(self, measure: Measure, count: int, limit: int, exploration: Exploration | None = None) -> Paths:
        walk, budget = walk_on(self.chain, self.graph, measure), self.task.budget
        budget.charge()
        paths = chain_paths(walk, count, self.task.rng, budget, limit, exploration, record=True)
        if paths.visits is None or not budget.allows(count):
            raise BudgetExhausted
        return paths

    def episodes(self, paths: Paths, only: Array | None = None) -> RecordedPaths:
        assert paths.visits is not None
        visits = paths.visits if only is None else paths.visits.only(only)
        return RecordedPaths.of(self.chain, self.graph, visits, self.task.budget)

    def sample(self, approximator: object, path_lengths: PathLengths, steps: float, direct_share: float) -> PathBatch:
        """About `steps` steps under the approximator's own measure, with some of the paths exploring."""
        rng, measure = self.task.rng, self.measure(approximator)
        count = int(
            np.clip(
                min(steps, self.task.budget.evaluations_left / 6) / path_lengths.length,
                FEWEST_BATCH_PATHS,
                MOST_BATCH_PATHS,
            )
        )
        exploration = Exploration.draw(count, path_lengths.length, rng)
        # Direct paths are spread through the batch, as a walk may end before it has drawn them all.
        direct = np.arange(count) * direct_share % 1 < direct_share
        exploration.ends[direct] = 0
        paths = self.record(measure, count, path_lengths.limit, exploration)
        direct = direct[: len(paths.scores)]
        lengths, longest = (
            paths.lengths[direct],
            LONGEST_TRAINING_PATH if self.graph is None else LONGEST_ENUMERATED_TRAINING_PATH,
        )
        usual = np.quantile(lengths, 0.95)
        limit = usual + min(usual, 500) + 3 * lengths.std() + 50
        quality = quality_of(paths, direct, measure.scores_directly)
        # Paths that do not finish are the first sign of a sampler going wrong.
        penalty = 10 * max(float(paths.cut_off[direct].mean()) - 0.01, 0) * self.for_sampling
        if penalty:
            log_spread = quality.log_spread + math.log1p(penalty / (quality.error + 1e-12))
            quality = replace(quality, error=quality.error + penalty, log_spread=log_spread)
        return PathBatch(
            self,
            paths,
            direct,
            quality,
            PathLengths(float(lengths.mean()), int(min(limit, 2 * path_lengths.limit, longest))),
        )


def quality_of(paths: Paths, direct: Array, scores_at_end: bool) -> Quality:
    """The relative error of one path. Paths that explored, weighted back, add what direct paths seldom show."""
    scores = np.where(paths.cut_off, 0.0, paths.scores) if scores_at_end else paths.scores
    values, log_unit = in_one_unit(scores[direct], paths.log_units[direct])
    mean, size = float(values.mean()), float(np.abs(values).mean())
    if size == 0:
        return Quality(math.inf, -math.inf if scores_at_end else math.nan, 0.0 if scores_at_end else math.inf)
    log_sizes = paths.log_sizes - log_unit - np.log(size)
    deviations = np.abs(np.sign(paths.scores) * np.exp(np.minimum(log_sizes, 100)) - mean / size)
    if scores_at_end:  # A heavy upper tail shows first as a spread of the logarithms.
        deviations = np.maximum(deviations, np.minimum(np.abs(log_sizes), 3) * (paths.scores != 0))
    weights = np.exp(np.minimum(paths.log_exploration_weights, 1)) * ~paths.cut_off
    # A branch of tiny probability can have any variance at all. It matters only for the mean it carries.
    terms = weights * deviations * np.where(direct, deviations, np.minimum(deviations, 10))
    error = math.sqrt(terms.sum() / max(weights.sum(), 1e-300))
    if not scores_at_end:
        return Quality(error, log_spread=math.log(error + 1e-300) + math.log(size) + log_unit)
    return Quality(error, math.log(mean) + log_unit, max(float(values.std()) / mean, error) / math.sqrt(len(values)))
