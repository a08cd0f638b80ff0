"""Least squares on the anchored Bellman residuals of chosen states, by the Levenberg-Marquardt method.

With f the approximator's output and δ its Bellman residual, the fit minimises

    Σ weight · (δ + β (G − f))².

`bellman.py` gives the reasons. Outliers are weighted down as by Huber's loss.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy import sparse

from adaptvr._approximators.differentiable import Differentiable
from adaptvr._base.typing import Array
from adaptvr._chains.problems.graph import graph_around
from adaptvr._chains.training.recorded_paths import Backup
from adaptvr._chains.tuning import LATE_SHARE, LEAST_LOG_OUTLIER, OUTLIER_RESIDUAL
from adaptvr._training.trainer import Task

P = TypeVar("P", bound=Differentiable)


@dataclass(frozen=True)
class Rows:
    """States to fit, each with a weight, a target G and the anchor weight β that draws the output towards it."""

    states: Array
    weights: Array
    targets: Array
    anchor_weights: Array

    @classmethod
    def unanchored(cls, states: Array, total_weight: float = 1.0) -> Rows:
        """Rows of equal weight that fit the Bellman residual alone."""
        return cls(states, np.full(len(states), total_weight / len(states)), *np.zeros((2, len(states))))

    def __add__(self, other: Rows) -> Rows:
        return Rows(*(np.concatenate([mine, vars(other)[name]]) for name, mine in vars(self).items()))


class ResidualFit:
    """The least-squares problem on some rows.

    A finite `log_start` pins log v at the initial state, so that the fit cannot flatten v. With a `route`, only jumps
    of that kind pay.
    """

    def __init__(self, task: Task, rows: Rows, log_start: float, route: int | None = None) -> None:
        self.task, chain = task, task.problem
        graph, numbers = graph_around(chain, np.concatenate([chain._start(), rows.states]), task.budget)
        if route is not None:
            graph = replace(
                graph, branches=replace(graph.branches, costs=graph.branches.costs * (graph.branches.kinds == route))
            )
        self.graph = graph
        # Rows of the same state are merged. An anchor is β · G.
        self.weights, anchor_weights, anchors = (
            np.bincount(numbers[1:], rows.weights * column, graph.size).astype(float)
            for column in (1, rows.anchor_weights, rows.anchor_weights * rows.targets)
        )
        self.anchor_weights, self.anchors = (
            sums / np.maximum(self.weights, 1e-300) for sums in (anchor_weights, anchors)
        )
        # Near the deadline log v is singular and few paths matter, so those states count less.
        if graph.clock is not None:
            self.weights *= np.minimum(graph.states[: graph.size, -1] / (LATE_SHARE * chain.initial_state[-1]), 1) ** 2
        # A bound on a very small answer is looser, and v must be free to rise from it.
        self.slack = max(0.06 * abs(log_start) - 2, 0) if route is None and np.isfinite(log_start) else 0.0
        self.pin, self.pinned = (
            ((1 if route is None else 3) / max(abs(log_start), 5), log_start) if np.isfinite(log_start) else (0.0, 0.0)
        )

    def improved(self, approximator: P, max_iterations: int, float32: bool = False, share: float = 1.0) -> P:
        """It may take this `share` of the budget."""
        graph, largest = self.graph, self.task.problem._largest_value

        def anchored(outputs: Array) -> tuple[Array, Backup]:
            backup = Backup.of(graph, outputs, approximator.log_, largest)
            return backup.residuals + self.anchors - self.anchor_weights * outputs[: graph.size], backup

        roots = None

        def residuals(outputs: Array) -> tuple[Array, Callable[[], sparse.csr_array]]:
            nonlocal roots
            errors, backup = anchored(outputs)
            if roots is None:  # The weights are fixed on the first call, which is at the starting point.
                roots = _robust_roots(np.abs(errors), self.weights, LEAST_LOG_OUTLIER * approximator.log_)

            gap = np.clip(outputs[0], self.pinned, self.pinned + self.slack) - outputs[0]
            pin = self.pin * (gap != 0 or self.slack == 0)

            def jacobian() -> sparse.csr_array:
                weighted = backup.jacobian(self.anchor_weights, roots)
                entries = (
                    np.append(weighted.data, -pin),
                    np.append(weighted.indices, 0),
                    np.append(weighted.indptr, weighted.nnz + 1),
                )
                return sparse.csr_array(entries, shape=(graph.size + 1, len(outputs)))

            return np.append(roots * errors, pin * gap), jacobian

        return approximator._minimised(graph.states, residuals, max_iterations, self.task.budget.share(share), float32)


def _robust_roots(sizes: Array, weights: Array, least: float) -> Array:
    """Square roots of the normalised weights, reduced so that large residuals count only linearly.

    No residual below `least` is an outlier.
    """
    sizes = sizes * (weights > 0)
    weights = weights * np.minimum(
        1,
        max(OUTLIER_RESIDUAL * np.sqrt(np.average(sizes**2, weights=weights)), least) / (sizes + 1e-300) + (sizes == 0),
    )
    return np.sqrt(weights / weights.sum())
