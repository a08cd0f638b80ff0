"""From a lower bound on log v to a first approximator.

The bound is too ragged to fit closely. A better start is a *plane*, a log v that is linear in the state, as
large-deviations theory suggests. It is fitted to the bound and then to the Bellman residual. Each route to the target
gets a plane, which in a net becomes a head:

    log v = log Σ exp(plane of each route).
"""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from adaptvr._approximators.differentiable import Differentiable, Linear
from adaptvr._approximators.features import FEATURES_PER_COORDINATE, StateBox
from adaptvr._approximators.neural_net import NeuralNet
from adaptvr._base.typing import Array
from adaptvr._chains.problems.graph import graph_around
from adaptvr._chains.training.initial_values import InitialValues, some_of
from adaptvr._chains.training.residual_fit import ResidualFit, Rows
from adaptvr._chains.training.value_trainer import fitted_to
from adaptvr._chains.tuning import (
    EDGE_STATES,
    FEW_ROUTES,
    FEWEST_PLANE_ROWS,
    FIRST_FIT_ROWS,
    LARGEST_ANCHOR_WEIGHT,
    LOST_ROUTE_MARGIN,
    LOST_ROUTE_SHARE,
    PLANE_ANCHOR,
    PLANE_ROWS,
    ROUTES_AT_ONCE,
    SEARCH_SHARE,
)
from adaptvr._training.trainer import Task


class _Plane(Linear):
    """A constant plus a linear function of some of a net's features."""

    log, guess = True, None

    def __init__(self, columns: Array) -> None:
        self.columns = columns

    def _lay_out(self, states: Array, corrections: Array, extent: Array, rng: np.random.Generator) -> None:
        self.parameters_ = np.zeros(len(self.columns) + 1)

    def _inputs(self, states: Array) -> Array:
        return np.column_stack([self._box.features(states)[:, self.columns], np.ones(len(states))])

    def _damping_scales(self, curvatures: Array) -> Array:
        return curvatures + 0.1 * curvatures.mean()

    def as_head(self) -> Array:
        """The weights on all of a net's features, with the constant last."""
        head = np.zeros(FEATURES_PER_COORDINATE * self.n_features_in_ + 1)
        head[np.append(self.columns, -1)] = self.parameters_
        return head


def first_approximator(task: Task, initial: InitialValues) -> Differentiable:
    """The task's approximator, started from the routes' planes and then fitted to the Bellman residual."""
    assert initial.routes is not None
    rng, box, count = (
        task.rng,
        _box(task, initial.states),
        max(PLANE_ROWS // len(initial.routes), FEWEST_PLANE_ROWS) // 2,
    )
    planes, budget = list[_Plane](), task.budget.share(SEARCH_SHARE)
    for position, (key, route) in enumerate(initial.routes.items()):
        if position >= ROUTES_AT_ONCE and _is_covered(route, planes):
            continue
        kind = None if key is None or key < 0 else key
        others = some_of(np.vstack([part.some_states(count, rng) for part in (route, initial)]), 3 * count, rng)
        # Once the planes' share of the budget is spent, the lesser routes' are fitted to their returns alone.
        is_refined = position == 0 or budget.allows()
        plane = _plane(task, box, kind, route, others, is_refined)
        is_worth_two = is_refined and route.exits is not None and len(initial.routes) <= FEW_ROUTES
        planes += [_edge_plane(task, plane, kind, route), plane] if is_worth_two else [plane]
    states, approximator = initial.some_states(FIRST_FIT_ROWS, rng), task.approximator
    if isinstance(approximator, NeuralNet) and approximator.module is None:
        outputs = np.logaddexp.reduce([plane._outputs(states) for plane in planes])
        net = approximator._started(states, outputs, True, rng, extent=initial.states)
        first: Differentiable = net._with_heads(box, np.array([plane.as_head() for plane in planes]), rng)
    else:
        outputs = np.logaddexp.reduce([plane._outputs(initial.states) for plane in planes])
        smooth = replace(initial, values=np.where(np.isfinite(initial.values), outputs, -np.inf))
        max_iterations = 15 if isinstance(approximator, Linear) else 0
        first = cast(Differentiable, fitted_to(task, smooth, max_iterations))
    # v falls abruptly to 0 as the steps run out, and a first fit to that would only flatten it.
    if task.problem._has_step_limit:
        return first
    fit = ResidualFit(task, Rows.unanchored(states), float(initial.values[0]))
    max_iterations = int(np.clip(initial.path_lengths.length / 100, 10, 30))
    return fit.improved(first, max_iterations, float32=True, share=SEARCH_SHARE)


def _is_covered(route: InitialValues, planes: list[_Plane]) -> bool:
    """Whether other routes' planes already reach this one's bound, as when they differ only in the last jump."""
    states, bounds = route.outputs(True)
    features = np.column_stack([planes[0]._box.features(states), np.ones(len(states))])
    outputs = np.logaddexp.reduce(features @ np.transpose([plane.as_head() for plane in planes]), axis=1)
    return bool(np.mean(outputs < bounds - LOST_ROUTE_MARGIN / 2) <= LOST_ROUTE_SHARE / 2)


def _box(task: Task, states: Array) -> StateBox:
    """The box around the states. An end of a coordinate's range is a boundary unless a jump goes beyond it."""
    box, edges = StateBox.around(states), []
    for column in states.T:
        edges += [some_of(states[column == end], EDGE_STATES, task.rng) for end in (column.min(), column.max())]
    if task.problem._has_deadline:
        edges = [np.column_stack([edge[:, :-1], np.full(len(edge), task.problem.initial_state[-1])]) for edge in edges]
    reached = graph_around(task.problem, np.concatenate(edges), task.budget)[0].states
    below, above = reached.min(axis=0) < states.min(axis=0), reached.max(axis=0) > states.max(axis=0)
    above[-1] |= task.problem._is_timed
    return box.opened(below, above)


def _edge_plane(task: Task, plane: _Plane, kind: int | None, route: InitialValues) -> _Plane:
    """A second plane for a route, which fits the whole edge of the target and not only the likeliest paths."""
    assert route.exits is not None
    states = np.vstack([route.states[:1], some_of(route.exits, FEWEST_PLANE_ROWS, task.rng)])
    ones = np.ones(len(states))
    plane = plane._fitted(states, np.append(route.values[0], 0 * ones[1:]), ones, max_iterations=3)
    rows = Rows.unanchored(states[1:]) + Rows.unanchored(some_of(route.states, PLANE_ROWS // 2, task.rng))
    return ResidualFit(task, rows, float(route.values[0]), kind).improved(plane, max_iterations=8)


def _plane(
    task: Task, box: StateBox, kind: int | None, route: InitialValues, others: Array, is_refined: bool
) -> _Plane:
    """A route's plane, fitted to its returns and then to the residuals there and at the `others` states."""
    states, outputs = route.outputs(True)
    rows, size = some_of(np.arange(len(states)), len(others) // 2, task.rng), states.shape[1]
    states, outputs, ones = states[rows], outputs[rows], np.ones(len(rows))
    timed = task.problem._is_timed
    columns = np.arange(size + timed)
    columns[size:] = 2 * size - 1  # This feature is the logarithm of the time left.
    plane = _Plane(columns)._with(_box=box)._started(states, outputs, True, task.rng)
    plane = plane._fitted(states, outputs, ones, max_iterations=3)
    if not is_refined:
        return plane
    # A plane cannot follow the recurrence as time runs out, so it is then anchored to the returns as well.
    anchor_weight, other_weight = (
        (min(PLANE_ANCHOR / route.path_lengths.length, LARGEST_ANCHOR_WEIGHT), 0.3) if timed else (0.0, 1.0)
    )
    anchored = Rows(states, ones / len(ones), outputs, anchor_weight * ones) + Rows.unanchored(others, other_weight)
    fit = ResidualFit(task, anchored, float(route.values[0]), kind)
    for _ in range(2):
        plane = fit.improved(plane, max_iterations=8)
    return plane
