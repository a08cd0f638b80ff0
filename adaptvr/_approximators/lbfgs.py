"""L-BFGS, for approximators with too many parameters for a dense system in all of them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import optimize

from adaptvr._base.budget import Budget
from adaptvr._base.typing import Array

REMEMBERED_STEPS = 20


def quasi_newton(
    loss: Callable[[Array], tuple[float, Array]],
    parameters: Array,
    max_iterations: int,
    budget: Budget | None = None,
    units: Array | float = 1.0,
) -> Array:
    """The best parameters met. `loss` gives its value and gradient, and `units` the natural step of each parameter."""
    best: list = [np.inf, parameters]

    def scaled(steps: Array) -> tuple[float, Array]:
        if budget is not None and not budget.allows():
            raise TimeoutError
        level, gradient = loss(trial := parameters + units * steps)
        if not (np.isfinite(level) and np.isfinite(gradient).all()):  # The line search then steps back.
            return 10 * abs(best[0]) + 1, np.zeros(len(steps))
        if level < best[0]:
            best[:] = level, trial
        return level, units * gradient

    options = {"maxiter": max_iterations, "maxfun": 2 * max_iterations, "maxcor": REMEMBERED_STEPS}
    if max_iterations and len(parameters):
        try:
            with np.errstate(all="ignore"):
                optimize.minimize(
                    scaled, 0 * parameters, jac=True, method="L-BFGS-B", options=options | {"ftol": 0, "gtol": 0}
                )
        except TimeoutError:
            if budget is None or budget.allows():
                raise
    return best[1]
