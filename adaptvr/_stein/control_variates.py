"""`stein_control_variates`: fit controls on some of the user's draws, and apply them to the others."""

from __future__ import annotations

import math
import time
from typing import Any

from numpy.typing import ArrayLike

from adaptvr._base.arguments import generator
from adaptvr._base.budget import Budget
from adaptvr._base.calls import entry_point
from adaptvr._base.estimate import Estimate, _Figures
from adaptvr._base.typing import Seed
from adaptvr._sampling.draw_arrays import aligned, as_draws
from adaptvr._sampling.request import with_any_interrupt
from adaptvr._stein.control import SteinControl
from adaptvr._stein.controlled_means import PER_INTEGRAND, ControlledMeans, controlled_means, require_size
from adaptvr._stein.regression import SteinSettings, require_stein_settings
from adaptvr._stein.scored_draws import ScoredDraws


@entry_point
def stein_control_variates(
    values: ArrayLike,
    samples: ArrayLike,
    scores: Any,
    approximator: SteinSettings | SteinControl = None,
    *,
    weights: ArrayLike | None = None,
    max_seconds: float | None = None,
    rng: Seed = None,
) -> Estimate:
    """The mean of `values`, with less variance, from draws of a density that is known up to a constant.

    With the score ``s = ∇ log p``, the control ``c = s · g + div g`` has mean 0 for any smooth field g. The draws are
    split into folds. For each, g is chosen and fitted on the other folds so that ``values − c`` varies least, and
    the estimate is the mean of those differences. Its standard error allows for autocorrelation.

    Parameters
    ----------
    values : array_like, shape (n,) or (chains, draws), with one more axis for several integrands
    samples : array_like, shape (n, d) or (chains, draws, d)
        In the order drawn, on a scale where they are unbounded. Arrays may be from NumPy, torch, pandas or xarray.
    scores : array_like or callable
        The gradient of the log-density at each draw. Or a function that gives it. Or the log-density itself, as a
        function in torch or JAX, or a torch distribution. A function may take one point or a batch.
    approximator : LinearBasis, KernelRidge, NeuralNet or SteinControl, optional
        By default, each kind is tried as far as it gains, with controls for hierarchical models too, and they are
        blended by cross-validation. A `SteinControl` that was fitted to other draws is applied as it is.
    weights : array_like, shape (n,) or (chains, draws), optional
        Importance weights, known up to a factor.
    max_seconds : float, optional
        The best control that is found in this time is used, or else the plain mean. The draws are always checked.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    Estimate
        Its `approximator` is the mean of the folds' controls. If the draws show that the identity fails, as for a
        bounded parameter or an unexplored funnel, it is the plain mean, marked unreliable with the reason.

    Raises
    ------
    ValueError
        If the scores have the wrong sign, or anything is NaN.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=(500, 2))
    >>> result = av.stein_control_variates(np.cos(x[:, 0]), x, -x, rng=0)
    >>> round(result.mean, 3), round(float(np.exp(-0.5)), 3)
    (0.607, 0.607)
    """
    started, stream = time.time(), generator(rng)
    if not isinstance(approximator, SteinControl):
        require_stein_settings(approximator)
    budget, given = Budget.of(max_seconds), as_draws(samples, scores)
    table, names, _ = given.per_draw("values", aligned(values, samples), may_have_columns=True)
    count, shape = len(table), table.shape[1:]
    require_size(count, math.prod(shape), "Give them in batches.")
    draws = ScoredDraws.of(given.points, given.scores, table.reshape(count, -1), given.weights(weights), given.chains)
    found = controlled_means(draws, approximator, given.coordinate, budget, stream)
    figures = {name: getattr(found.figures, name) for name in PER_INTEGRAND}
    result = Estimate(
        _Figures(**{name: figure if shape else figure.item() for name, figure in figures.items()}),
        n=count,
        evaluations=count,
        seconds=time.time() - started,
        method=found.method,
        warnings=_warnings(found, names),
        approximator=found.control and found.control._with(_shape=shape),
        names=names,
    )
    return with_any_interrupt(result)._announced()


def _warnings(found: ControlledMeans, names: tuple[str, ...]) -> tuple[str, ...]:
    """The fault of the draws, or else that of the first integrand that has one."""
    columns = [column for column, doubt in enumerate(found.doubts) if doubt]
    if found.fault or not columns:
        return (found.fault,) * bool(found.fault)
    if len(found.doubts) == 1:
        return (found.doubts[0],)
    label = repr(names[columns[0]]) if names else columns[0]
    others = f"{len(columns):,} of the {len(found.doubts):,} integrands are in doubt. av.stein_summary judges each one."
    return f"Integrand {label}: {found.doubts[columns[0]]}", others
