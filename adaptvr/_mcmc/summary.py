"""`stein_summary`: every quantity's mean from a fit, with a verdict on each."""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from adaptvr._base.arguments import generator
from adaptvr._base.budget import Budget
from adaptvr._base.calls import entry_point
from adaptvr._base.estimate import Estimate, _Figures, warn
from adaptvr._base.typing import Array, Seed
from adaptvr._mcmc.file_chains import Reader
from adaptvr._mcmc.fits import posterior_of
from adaptvr._mcmc.posterior import Posterior
from adaptvr._mcmc.summary_table import SteinSummary, SummaryRow
from adaptvr._sampling.draw_arrays import as_draws
from adaptvr._sampling.request import with_any_interrupt
from adaptvr._stein.controlled_means import ControlledMeans, controlled_means, require_size
from adaptvr._stein.mixing_checks import REPARAMETERISE
from adaptvr._stein.scored_draws import ScoredDraws
from adaptvr._stein.tuning import DIVERGENCE_ALLOWANCE, MOST_DIVERGENT_SHARE

NOT_FINITE = "Some values are NaN or infinite, so there is no mean. Mend that in the model."
ZEROS = "A row that is always 0 is not marked reliable, as it may come from a rare event with no draws."
MOST_NAMED = 4  # So many of the rows that share a warning are named in it.


@entry_point
def stein_summary(
    fit: Any,
    diagnostics: Any = None,
    rng: Seed = None,
    *,
    quantities: str | Sequence[str] | None = None,
    samples: Any = None,
    scores: Any = None,
    max_seconds: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> SteinSummary:
    """A table of posterior means with less Monte Carlo error, from a sampler's draws and gradients.

    For each quantity f, the mean is that of ``f − (s · g + div g)``, where s is the score on the sampler's own scale
    and the field g is fitted on other draws, as in `stein_control_variates`. The gain is
    ``(plain_standard_error / standard_error)²``: plain sampling would have to run that many times as long.

    Parameters
    ----------
    fit
        CmdStan's output files, as paths or a pattern with ``*``; a CmdStanPy fit; ArviZ data with stored gradients; a
        NumPyro ``MCMC``; or a table with columns of scores, as a file or a DataFrame. With `scores`, it may also be any
        ArviZ data, a dict of arrays (chains, draws, ...), an array or a DataFrame.
    diagnostics : path, pattern or sequence of paths, optional
        CmdStan's diagnostic files. They may also be among `fit`, or lie beside the output files.
    rng : int or numpy.random.Generator, optional
    quantities : str or sequence of str, optional
        Variables, or single entries such as ``"B[2,1]"``. By default all are summarised, up to 20,000.
    samples : dict of arrays, array_like or sequence of str, optional
        The draws on the unbounded scale that `scores` belongs to, if `fit` is not on it. For a table, column names.
    scores : callable, dict of arrays, array_like, pymc.Model or sequence of str, optional
        The gradient of the log-density. A function may give it in NumPy, JAX or torch, or give the log-density in JAX
        or torch. It takes a flat point, a batch of them, or a dict if the draws are in one. For a table, column names.
    max_seconds : float, optional
        The best controls that are found in this time, reading included, are used. The fit is always read and checked.
    decimal, encoding : str, optional
        For files, as in `read_draws`.

    Returns
    -------
    SteinSummary

    Examples
    --------
    The logarithm x of a gamma variable with shape 3 has the score 3 − eˣ.

    >>> x = np.log(np.random.default_rng(0).gamma(3, size=(4, 100)))
    >>> table = av.stein_summary({"rate": np.exp(x)}, samples={"x": x}, scores={"x": 3 - np.exp(x)}, rng=0)
    >>> round(table["rate"].mean, 6), round(table["rate"].plain_mean, 2), table["rate"].reliable
    (3.0, 2.89, True)
    """
    started, stream, budget = time.time(), generator(rng), Budget.of(max_seconds)
    reader = Reader(encoding, decimal)
    posterior = posterior_of(fit, diagnostics, samples, scores, reader).only(quantities)
    given = as_draws(posterior.samples, posterior.scores)
    if posterior.values.shape[:2] != given.shape:
        raise ValueError(f"The fit has {posterior.values.shape[:2]} chains and draws, but `samples` has {given.shape}.")
    values = posterior.values.reshape(len(given.points), -1)
    require_size(*values.shape, "Choose some with `quantities`.")
    is_finite = np.isfinite(values).all(axis=0)
    values = values if is_finite.all() else np.where(is_finite, values, 0)
    draws = ScoredDraws.of(given.points, given.scores, values, np.ones(len(values)), given.chains)
    found = controlled_means(draws, None, lambda column: repr(posterior.coordinates[column]), budget, stream)
    found, notes = _with_divergences(found, posterior.divergences or 0, len(values))
    means, errors, variances = np.where(is_finite, found.figures[:3], np.nan)
    figures = found.figures._replace(mean=means, standard_error=errors, variance=variances)
    rows = _rows(posterior, found, figures, is_finite & (np.ptp(values, axis=0) == 0), len(values))
    estimate = Estimate(
        figures,
        n=len(values),
        evaluations=len(values),
        seconds=time.time() - started,
        method=found.method,
        warnings=_warnings(rows),
        approximator=found.control and found.control._with(_shape=(len(rows),)),
        names=tuple(posterior.names),
    )
    zeros = [ZEROS] * any(row.status == "constant" and row.warning for row in rows)
    for note in posterior.notes:
        warn(note, UserWarning)
    return SteinSummary(rows, with_any_interrupt(estimate)._announced(), (*posterior.notes, *notes, *zeros))


def _with_divergences(found: ControlledMeans, count: int, draws: int) -> tuple[ControlledMeans, tuple[str, ...]]:
    """A divergence shows a region that the sampler cannot enter. A control removes the noise, but not that bias."""
    if count == 0:
        return found, ()
    fact, errors = f"{count:,} of the {draws:,} transitions were divergent", found.figures.standard_error
    if count > MOST_DIVERGENT_SHARE * draws or found.fault:
        fault = f"{fact}, so the draws may be biased by more than any standard error shows. "
        fault += found.fault if REPARAMETERISE in found.fault else f"{REPARAMETERISE} {found.fault}".strip()
        figures = found.figures._replace(standard_error=np.maximum(errors, found.plain.standard_error))
        return found._replace(figures=figures, fault=fault), ()
    allowance = DIVERGENCE_ALLOWANCE * count / draws * np.sqrt(found.plain.variance)
    figures = found.figures._replace(standard_error=np.hypot(errors, allowance))
    note = f"{fact}. The draws show no missed tail, and the standard errors allow for so few."
    return found._replace(figures=figures), (note,)


def _rows(
    posterior: Posterior, found: ControlledMeans, figures: _Figures, is_constant: Array, count: int
) -> list[SummaryRow]:
    is_finite = np.isfinite(figures.mean)
    plain = [np.where(is_finite, own, np.nan) for own in found.plain[:3]]
    with np.errstate(all="ignore"):
        gains = np.where(is_constant, 1.0, np.square(plain[1] / figures.standard_error))
    interval = Estimate(figures, n=count).confidence_interval()
    columns = np.column_stack([figures.mean, figures.standard_error, *interval, *plain[:2], gains, np.sqrt(plain[2])])
    rows, scale = [], "unconstrained" if posterior.is_unconstrained else "own"
    for column, (name, own) in enumerate(zip(posterior.names, columns.tolist(), strict=True)):
        if is_constant[column]:  # Only a constant of 0 is in doubt, as it may be a rare payment that was never drawn.
            status, warning = "constant", found.doubts[column]
        else:
            warning = (found.fault or found.doubts[column]) if is_finite[column] else NOT_FINITE
            status = "doubtful" if warning else "ok"
        rows.append(SummaryRow(name, *own, not warning, status, warning, scale))  # type: ignore[call-arg]
    return rows


def _warnings(rows: list[SummaryRow]) -> tuple[str, ...]:
    """One for each kind of fault, with the rows that have it."""
    kinds: dict[str, list[SummaryRow]] = {}
    varying = sum(row.status != "constant" for row in rows)
    for row in rows:
        # Many models have entries that are 0 by construction, and those alone are no cause for alarm.
        if row.status == "doubtful" or (row.warning and not varying):
            kinds.setdefault("".join(filter(str.isalpha, row.warning))[:20], []).append(row)
    warnings = []
    for own in kinds.values():
        named = ", ".join(repr(row.name) for row in own[:MOST_NAMED])
        named += f" and {len(own) - MOST_NAMED:,} more" * (len(own) > MOST_NAMED)
        warnings.append(own[0].warning if len(own) == varying else f"For {named}: {own[0].warning}")
    return tuple(warnings)
