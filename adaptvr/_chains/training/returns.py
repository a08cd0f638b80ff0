"""What a batch of paths says that the visited states are worth.

With f the approximator's output and δ its Bellman residual, the λ-return from step j of a path is

    f(yⱼ) + δⱼ + cⱼ δⱼ₊₁ + cⱼ cⱼ₊₁ δⱼ₊₂ + ⋯,    cⱼ = λ · min(1, ρⱼ).

ρⱼ is the derivative of the backup in the successor that was taken, over the probability with which that was drawn.
Truncating it at 1 is Retrace (Munos et al., 2016), which lets paths that explored be used without large weights.

A state's weight in a fit is its visits to a power below 1. This *tempering* gives rarely visited states a say, which
matters most for a rare event.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from adaptvr._approximators.base import Approximator
from adaptvr._approximators.table import Table
from adaptvr._base.state_index import StateIndex
from adaptvr._base.typing import Array
from adaptvr._chains.problems.branches import offsets_of
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.problems.graph import StateGraph
from adaptvr._chains.sampling.backups import log_payoffs
from adaptvr._chains.training.recorded_paths import Backup, PathIndex, RecordedPaths
from adaptvr._chains.training.simulator import PathBatch
from adaptvr._chains.tuning import HOPELESS_DROP, LARGEST_LOG_CHANGE, ORDINARY_TEMPERING, RARE_TEMPERING
from adaptvr._sampling.priority import priority_sample

FILLING_ROUNDS = 30  # A new state of a table gets a value if a known one is within this many steps.


@dataclass(frozen=True)
class Returns:
    """A regression target and a weight for each visited state."""

    numbers: Array  # These are the states' numbers in the graph of the recorded paths.
    states: Array
    targets: Array  # These are on the approximator's own scale, v or log v.
    weights: Array
    hopeless: Array  # This is true where every branch stops unpaid, so that log v should fall without end.
    # This raises a state's chance of being kept for a fit, as the few with large residuals carry much of the variance.
    urgency: Array

    def only(self, rows: Array) -> Returns:
        return Returns(*(column[rows] for column in vars(self).values()))

    def at_most(self, count: int, rng: np.random.Generator) -> Returns:
        """A random subset that favours heavy and urgent states, reweighted to stand for them all."""
        kept, factors = priority_sample(self.weights * self.urgency**2, count, rng)
        return replace(self.only(kept), weights=self.weights[kept] * factors)

    def thinned(self, approximator: Approximator, count: int, rng: np.random.Generator) -> Returns:
        """As `at_most`, except for a table, which can fit any number of states."""
        return self if isinstance(approximator, Table) else self.at_most(count, rng)


@dataclass(frozen=True)
class _Changes:
    """What the residuals ahead of each step say about its state."""

    power: float  # A state's weight is its visits to this power.
    carried: Array  # The trace is multiplied by this across each step.
    changes: Array  # This is each step's λ-return, less the output there.
    relevance: Array  # Each visit counts for this much, which is less after exploration.
    hopeless: Array
    sizes: Array  # These are the absolute residuals.

    @classmethod
    def along(
        cls, chain: Chain, path_index: PathIndex, residuals: Array, ratios: Array, log: bool, decay: float
    ) -> _Changes:
        """Sum the residuals along the paths. `ratios` and `decay` are the ρ and λ at the top of this module."""
        carried, hopeless = decay * np.minimum(ratios, 1), residuals == -np.inf
        changes = path_index.sums_ahead(np.where(hopeless, -HOPELESS_DROP, residuals), carried)
        log_relevance = path_index.sums_before(np.log(np.maximum(ratios, 1e-30)))
        if log:
            changes = np.clip(changes, -LARGEST_LOG_CHANGE, LARGEST_LOG_CHANGE)
            log_relevance += np.maximum(changes, 0)  # The sampler visits the states that v underrates too seldom.
        power, least = RARE_TEMPERING if log and not chain._has_running_costs else ORDINARY_TEMPERING
        relevance = np.exp(np.clip(log_relevance, np.where(hopeless, -30, np.log(least)), 1))
        return _Changes(power, carried, changes, relevance, hopeless, np.where(hopeless, 1, np.abs(residuals)))

    def by_state(self, path_index: PathIndex, states: Array, outputs: Array) -> Returns:
        """Average the returns over each state's visits."""
        visits = path_index.by_state(self.relevance)
        seen = np.flatnonzero((visits > 0) & np.isfinite(outputs[: len(visits)]))
        targets = outputs[seen] + path_index.by_state(self.relevance * self.changes)[seen] / visits[seen]
        # Hopeless states are not tempered, as they matter only as far as paths are lost in them.
        hopeless = path_index.by_state(self.hopeless)[seen] > 0
        weights = visits[seen] ** np.where(hopeless, 1, self.power)
        urgency = np.ones(len(seen))
        if self.power == RARE_TEMPERING[0]:
            # On long paths, tempering alone would neglect the start, so half of the weight follows the visits.
            weights += visits[seen] * weights.sum() / visits.sum()
            sizes = path_index.by_state(self.relevance * self.sizes)[seen] / visits[seen]
            urgency = np.sqrt(weights) * (1 + np.minimum(sizes / (np.average(sizes, weights=weights) + 1e-300), 100))
        return Returns(seen, states[seen], targets, weights, hopeless, urgency)


@dataclass(frozen=True)
class Traces(_Changes):
    """Bellman residuals along paths. All successors enter each, so the noise vanishes as v nears the value function."""

    episodes: RecordedPaths
    outputs: Array  # These are the approximator's outputs in all states of the graph.
    backup: Backup

    @classmethod
    def of(cls, chain: Chain, episodes: RecordedPaths, approximator: Approximator, decay: float = 1.0) -> Traces:
        graph, log = episodes.graph, approximator.log_
        outputs = _filled(graph, approximator._outputs(graph.states))
        backup = Backup.of(graph, outputs, log, chain._largest_value)
        hopeless = log & (graph.branches.sum(graph.branches.can_pay) == 0)
        residuals = np.where(hopeless, -np.inf, backup.residuals)[episodes.visited]
        changes = cls.along(chain, episodes, residuals, backup.shares[episodes.taken] / episodes.chances, log, decay)
        return cls(**vars(changes), episodes=episodes, outputs=outputs, backup=backup)

    def returns(self) -> Returns:
        """The mean λ-return of each visited state."""
        return self.by_state(self.episodes, self.episodes.graph.states, self.outputs)


def batch_returns(batch: PathBatch, approximator: Approximator) -> Returns:
    """The returns of `Traces`, for the approximator that drew the batch.

    If the walk kept its residuals, they are reused and no state is expanded again.
    """
    chain, visits = batch.simulator.chain, batch.paths.visits
    assert visits is not None
    if visits.residuals is None or visits.probabilities is None or not approximator.log_:
        return Traces.of(chain, batch.episodes, approximator).returns()
    index = StateIndex(visits.states.shape[1])
    path_index = PathIndex(offsets_of(visits.counts), index.add(visits.states), index.count)
    outputs = np.empty(index.count)
    outputs[path_index.visited] = visits.log_values
    changes = _Changes.along(chain, path_index, visits.residuals, visits.probabilities / visits.chances, True, 1.0)
    return changes.by_state(path_index, index.states.astype(visits.states.dtype), outputs)


def _filled(graph: StateGraph, outputs: Array) -> Array:
    """Give the states that a table of logarithms lacks the value log Tv, from their known successors."""
    for _ in range(FILLING_ROUNDS):
        unknown = np.flatnonzero(outputs[: graph.size] == -np.inf)
        if len(unknown) == 0:
            break
        branches, positions = graph.branches.rows(unknown)
        ahead = np.append(outputs, -np.inf)[graph.targets[positions]]
        outputs[unknown] = branches.log_sum(
            np.log(branches.probabilities) + log_payoffs(branches, graph.discount, ahead)
        )
        if np.isinf(outputs[unknown]).all():
            break
    return outputs
