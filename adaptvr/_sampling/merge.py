"""One estimate from several independent ones."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
from scipy import special

from adaptvr._base.calls import usual_errors
from adaptvr._base.estimate import Estimate, _Figures
from adaptvr._base.typing import Array

FALSE_ALARM = 1e-5  # Sound estimates are said to disagree with about this probability.


@usual_errors
def merge(*estimates: Estimate | Iterable[Estimate]) -> Estimate:
    """Pool independent estimates of one quantity, as if one run had drawn all their samples.

    ``mean = Σ wᵢ meanᵢ`` with ``wᵢ = nᵢ / Σ n``. Weights from the standard errors would be biased, as a run that misses
    a rare outcome has both a low mean and a small error. Sampling errors average out. The rest of each error bar, which
    allows for bias and for what was not drawn, does not.

    Parameters
    ----------
    *estimates : Estimate, or one list of them
        From runs with different `rng`, best of one method. They may share an approximator.

    Returns
    -------
    Estimate
        Its `status` is the worst of theirs, or "doubtful" if they disagree by more than their errors allow. Its `modes`
        are those of the largest run.

    Examples
    --------
    >>> walk = av.models.birth_death(0.5, 4)
    >>> merged = av.merge([av.monte_carlo(walk, n=50_000, rng=seed) for seed in range(4)])
    >>> merged.n, round(merged.mean, 2)
    (200000, 0.25)
    """
    parts = _checked([own for given in estimates for own in (given if isinstance(given, Iterable) else [given])])
    if len(parts) == 1 or all(part.reliable and np.all(part.mean == np.inf) for part in parts):
        return parts[0]
    counts = np.array([max(part.n, 1) for part in parts], dtype=float)
    log_unit = max((part._figures.log_unit for part in parts if np.any(part._figures.mean)), default=0.0)
    means, errors, variances = (_stacked(parts, log_unit, name) for name in ("mean", "standard_error", "variance"))
    shape = (-1, *[1] * (means.ndim - 1))
    weights, counts = (counts / counts.sum()).reshape(shape), counts.reshape(shape)
    mean = means[0] + (weights * (means - means[0])).sum(axis=0)
    with np.errstate(all="ignore"):
        sampling = np.fmin(variances / counts, errors**2)
        rest = np.sqrt(np.where(np.isinf(errors), np.inf, errors**2 - sampling))
        error = np.sqrt((weights**2 * sampling).sum(axis=0) + (weights * rest).sum(axis=0) ** 2)
    freedoms = np.stack([np.broadcast_to(part._freedom, np.shape(mean)) for part in parts])
    # These are the Welch-Satterthwaite degrees of freedom, for samples of equal variance.
    freedom = 1 / (weights**2 / freedoms).sum(axis=0)
    lows, highs = zip(*(part._figures.bounds for part in parts), strict=True)
    figures = _Figures(mean, error, (weights * variances).sum(axis=0), log_unit, (min(lows), max(highs)), freedom)
    methods = {part.method for part in parts}
    return Estimate(
        figures,
        n=sum(part.n for part in parts),
        evaluations=sum(part.evaluations for part in parts),
        seconds=sum(part.seconds for part in parts),
        method=f"{len(parts)} runs of {methods.pop() if len(methods) == 1 else 'several methods'}",
        warnings=(
            *dict.fromkeys(message for part in parts for message in part.warnings),
            *_disagreement(means - mean, np.hypot(errors, error), freedoms),
        ),
        approximator=parts[0].approximator,
        names=parts[0].names,
        modes=max(parts, key=lambda part: part.n).modes,
        _threshold=parts[0]._threshold if len({part._threshold for part in parts}) == 1 else None,
        _streams=frozenset().union(*(part._streams for part in parts)),
    )._announced()


def _checked(parts: list[Estimate]) -> list[Estimate]:
    if not parts:
        raise ValueError("There is nothing to merge. Give two or more estimates.")
    if others := [part for part in parts if not isinstance(part, Estimate)]:
        raise TypeError(f"`merge` takes the Estimates that estimators return, but got {others[0]!r:.80}.")
    if len({(np.shape(part.mean), part.names) for part in parts}) > 1:
        raise ValueError("These estimates have different shapes or names, so they are not of one quantity.")
    # Estimates from the user's own arrays have no stream, and are told apart by their figures.
    marks = [mark for part in parts for mark in part._streams or [_figures_as_bytes(part)]]
    if len(set(marks)) < len(marks):
        raise ValueError(
            "Two of these estimates have an identical `rng` or identical data, so they are not independent. Give each "
            "run its own `rng`, and merge it once."
        )
    return parts


def _figures_as_bytes(part: Estimate) -> bytes:
    return b"".join(np.asarray(figure, dtype=float).tobytes() for figure in (part.n, *part._figures[:4]))


def _stacked(parts: list[Estimate], log_unit: float, name: str) -> Array:
    """One figure of all the parts, in a common unit."""
    power = 2 if name == "variance" else 1
    return np.stack(
        [
            getattr(part._figures, name) * math.exp(min(power * (part._figures.log_unit - log_unit), 600))
            for part in parts
        ]
    )


def _disagreement(gaps: Array, errors: Array, freedoms: Array) -> list[str]:
    if (np.abs(gaps) <= -special.stdtrit(freedoms, FALSE_ALARM / gaps.size) * errors).all():
        return []
    return [
        "The merged runs disagree by more than their errors allow. Check that they are of the same problem; if so, "
        "some have missed rare outcomes, and need a better approximator."
    ]
