"""The likeliest point of each failure mode, and a mixture centred on those points.

These are the design points of the first-order reliability method (FORM): a mode whose point lies at distance β from the
origin has a probability of about Φ(−β). `design_points.py` finds them roughly, and this module refines them.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from adaptvr._base.advice import MORE_WORK
from adaptvr._base.arguments import generator
from adaptvr._base.budget import Budget, BudgetExhausted
from adaptvr._base.calls import entry_point, report_interrupt
from adaptvr._base.estimate import warn
from adaptvr._base.typing import Array, Seed
from adaptvr._static.design_points import DesignSearch
from adaptvr._static.gaussian_mixture import GaussianMixture
from adaptvr._static.gaussians import Gaussian, Mixture, log_tail
from adaptvr._static.pilot_draws import pilot_draws
from adaptvr._static.pool import Pool
from adaptvr._static.problems import RareEvent, require_event
from adaptvr._static.tuning import DOMINATING_PILOT_SIZE

DIFFERENCE_STEP = 1e-6


@dataclass(frozen=True)
class DominatingPoints:
    """One row for each failure mode, the likeliest first."""

    points: Array
    normal_points: Array
    distances: Array
    proposal: GaussianMixture
    evaluations: int


@entry_point
def dominating_points(problem: RareEvent, *, max_evaluations: int | None = None, rng: Seed = None) -> DominatingPoints:
    """Find the local minima of ``‖u‖`` subject to ``limit_state ≤ 0``, in standard normal space.

    Descents start from failures among draws with inflated variance, until each of those lies behind the tangent plane
    of a point that has been found. Points with under 1e-4 of the probability are left out. The limit state must have
    a gradient, which is found by finite differences.

    Parameters
    ----------
    problem : RareEvent
    max_evaluations : int, optional
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    object
        With `points`, as inputs, and `normal_points`, one row each and the likeliest first; their `distances` β from
        the origin, which are the reliability indices; `evaluations`; and `proposal`, a `GaussianMixture` of unit
        normals at the points with weights proportional to ``Φ(−β)``.

    Examples
    --------
    >>> from scipy import stats
    >>> event = av.RareEvent(lambda x: 8 - x[:, 0] * x[:, 1], [stats.norm()] * 2)
    >>> found = av.dominating_points(event, rng=0)
    >>> found.distances.round(3)
    array([4., 4.])
    >>> f"{av.importance_sampling(event, found.proposal, n=20_000, rng=1).mean:.1e}"
    '4.4e-05'
    """
    require_event(problem, "dominating_points")
    if any(problem._inputs._discrete):
        raise ValueError("Discrete inputs give `limit_state` no gradient to follow. Use av.train to learn a proposal.")
    budget, stream = Budget.of(max_evaluations=max_evaluations), generator(rng)
    count = int(np.clip(budget.evaluations_left / 8, 4, DOMINATING_PILOT_SIZE))

    def margins(normals: Array) -> Array:
        return problem._evaluate(normals, budget)

    search = DesignSearch(margins, problem._dimension)
    with contextlib.suppress(BudgetExhausted):
        if margins(np.zeros((1, problem._dimension)))[0] <= 0:
            raise ValueError("The median input already fails, so no point dominates. Use av.estimate.")
        pool = pilot_draws(problem, Pool.empty(problem._dimension), count, stream, budget)
        search.run(pool.normals, pool.values)
    if not search.found:
        raise ValueError(
            "No dominating point was found: the event is impossible, `limit_state` is flat, or `max_evaluations` is "
            "too small. Try av.estimate, which needs no gradient."
        )
    if report_interrupt() or not search.is_complete:
        warn(f"The search was cut short, so there may be further dominating points. {MORE_WORK}")
    normals = np.array(sorted((_polished(margins, point) for point in search.found), key=np.linalg.norm))
    is_new = [not (np.linalg.norm(normals[:row] - point, axis=1) < 0.05).any() for row, point in enumerate(normals)]
    normals = normals[is_new]
    distances = np.linalg.norm(normals, axis=1)
    shares = np.exp(np.maximum(log_tail(distances) - log_tail(distances[0]), -30))
    proposal = GaussianMixture()._set_to(Mixture.of([Gaussian.at(point) for point in normals], shares))
    proposal = proposal._with(trained_for_=problem.checkpoint_description() | {"purpose": "importance_sampling"})
    return DominatingPoints(problem._inputs._from_normal(normals), normals, distances, proposal, budget.spent)


def _polished(margins: Callable[[Array], Array], rough: Array) -> Array:
    """Refine a point by sequential quadratic programming. If that fails, as it can at a corner, keep the rough one."""

    def gradient(point: Array) -> Array:
        values = margins(np.vstack([point, point + DIFFERENCE_STEP * np.eye(len(point))]))
        return (values[1:] - values[0]) / DIFFERENCE_STEP

    with contextlib.suppress(BudgetExhausted), np.errstate(all="ignore"):
        if not 0 < (scale := np.linalg.norm(gradient(rough))) < np.inf:
            return rough
        point = optimize.minimize(
            lambda u: (u @ u / 2, u),
            rough,
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds(rough - 2, rough + 2),
            constraints={
                "type": "ineq",
                "fun": lambda u: -margins(u[None]) / scale,
                "jac": lambda u: -gradient(u) / scale,
            },
            options={"ftol": 1e-10, "maxiter": 40},
        ).x
        if point @ point <= rough @ rough and margins(point[None])[0] <= 1e-5 * scale:
            # One that has slid to the edge of its box began at a saddle, and has further to go.
            return _polished(margins, point) if np.abs(point - rough).max() > 2 - 1e-6 else point
    return rough
