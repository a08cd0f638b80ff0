"""Stacked regression (Breiman, 1996): for each integrand, the convex combination of fits with the least error."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from adaptvr._base.typing import Array
from adaptvr._stein.data import Fit, SteinData, losses
from adaptvr._stein.tuning import BLEND_RIVAL_RATIO, LEAST_BLEND_SHARE

MOST_ROUNDS = 40
CLOSE_ENOUGH = 1e-3  # Stacking ends when no round lowers a variance by this share.


def blend(data: SteinData, fits: Sequence[Fit]) -> tuple[Array, Array]:
    """Each fit's share in each integrand's control, and the variances that are left.

    Fits that were judged on every checked row are blended first. The best net then joins that blend on the held rows.
    """
    shares, is_net = np.zeros((len(fits), len(data.units))), np.array([fit.is_held_out for fit in fits])
    shares[~is_net], left = stacked([fit.errors for fit in fits if not fit.is_held_out])
    variances, is_held = np.einsum("rk,rk->k", left, left), data.is_held[data.checked]
    for column in np.flatnonzero(data.units) if is_net.any() else ():
        if (held := left[is_held][:, [column]]).any():
            net = min(np.flatnonzero(is_net).tolist(), key=lambda number: fits[number].variances[column])
            ((kept,), (shares[net, column],)), both = stacked([held, fits[net].errors[:, [column]]])
            shares[~is_net, column] *= kept
            variances[column] *= np.square(both).sum() / np.square(held).sum()
    return shares * (data.units > 0), variances * (data.units > 0)


def stacked(errors: Sequence[Array]) -> tuple[Array, Array]:
    """The shares (fits, integrands) and the errors that they leave, from each fit's errors (rows, integrands).

    All integrands are solved at once, by the pairwise Frank-Wolfe method with exact steps.
    """
    with np.errstate(all="ignore"):
        sizes = np.array(list(map(losses, errors)))
    least, every = sizes.min(axis=0), np.arange(sizes.shape[1])
    is_best = np.arange(len(sizes))[:, None] == sizes.argmin(axis=0)
    is_rival = is_best | ((sizes <= BLEND_RIVAL_RATIO * least) & (least > 0) & (least < np.inf))
    used = np.flatnonzero(is_rival.any(axis=1))
    table = np.stack([np.where(is_rival[fit], errors[fit], 0).T for fit in used.tolist()], axis=1)
    table = np.nan_to_num(table, copy=False, nan=1.0, posinf=1.0, neginf=1.0) if np.isinf(least).any() else table
    gram = table @ table.swapaxes(1, 2) / np.where((least > 0) & (least < np.inf), least, np.inf)[:, None, None]
    found = is_best[used].T.astype(float)
    for _ in range(MOST_ROUNDS):
        slopes = np.einsum("kfg,kg->kf", gram, found)
        to = np.where(is_rival[used].T, slopes, np.inf).argmin(axis=1)
        away = np.where(found > 0, slopes, -np.inf).argmax(axis=1)
        bends = gram[every, to, to] + gram[every, away, away] - 2 * gram[every, to, away]
        falls = slopes[every, away] - slopes[every, to]
        steps = np.minimum(falls / np.maximum(bends, 1e-12), found[every, away])
        is_emptied = steps == found[every, away]
        found[every, to] += steps
        found[every, away] -= steps
        if ((steps * falls < CLOSE_ENOUGH) & ~is_emptied).all():
            break
    found *= found >= LEAST_BLEND_SHARE * found.max(axis=1, keepdims=True)
    shares = np.zeros(sizes.shape)
    shares[used] = (found / found.sum(axis=1, keepdims=True)).T
    return shares, (shares[used].T[:, None] @ table)[:, 0].T
