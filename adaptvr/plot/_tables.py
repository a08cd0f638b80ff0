"""Pictures of the tables that compare methods."""

from __future__ import annotations

from typing import Any

import numpy as np

from adaptvr._api.compare import Comparison
from adaptvr._api.rarity_sweep import RaritySweep
from adaptvr._base.calls import usual_errors
from adaptvr._base.estimate import Estimate
from adaptvr._base.text_table import from_log
from adaptvr._gradients.policies.comparison_table import PolicyComparison
from adaptvr.plot._panels import LOG_10, literal, panels, require


@usual_errors
def comparison(table: Any, *, figure: Any = None) -> Any:
    """Each method's mean with its 95% interval, and its variance times the seconds for one sample.

    Parameters
    ----------
    table
        From `av.compare`. Unreliable results are red.
    figure : matplotlib figure, optional

    Examples
    --------
    >>> table = av.compare(av.models.birth_death(0.4, 10), {"plain": "iid", "learned": av.Table()}, n=5000, rng=0)
    >>> av.plot.comparison(table).savefig("methods.png")
    """
    require(table, Comparison, "table", "av.compare")
    results = [row.estimate for row in table]
    if np.ndim(results[0].mean):
        raise ValueError("Only a comparison of one number can be plotted. Print this table instead.")
    logs = [own.log_mean for own in results if np.isfinite(own.log_mean)]
    exponent = int(max(logs) // LOG_10) if logs and abs(max(logs)) > 3 * LOG_10 else 0
    figure, (left, right) = panels(figure, 2, sharey=True)
    spans = []
    for place, (row, result) in enumerate(zip(table, results, strict=True)):
        factor = np.exp(min(result._figures.log_unit - exponent * LOG_10, 300))
        mean, width = result._figures.mean * factor, min(result._half_width() * factor, 1e200)
        colour = "tab:blue" if result.reliable else "tab:red"
        left.errorbar(mean, place, xerr=width, fmt="o", color=colour, capsize=3)
        spans += [mean - width, mean + width] if result.reliable else []
        spans += [mean]
        if np.isfinite(cost := row._log_work_variance):
            right.plot(cost / LOG_10, place, "o", color=colour)
            right.annotate(from_log(cost), (cost / LOG_10, place), (0, 7), textcoords="offset points", ha="center")
        else:
            note = "no variance" if result.reliable else "unknown"
            right.text(0.02, place, note, color=colour, va="center", transform=right.get_yaxis_transform())
    if margin := 0.1 * (max(spans) - min(spans)):
        left.set_xlim(min(spans) - margin, max(spans) + margin)
    names = [literal(row.name) + "\n(unreliable)" * (not row.estimate.reliable) for row in table]
    left.set_yticks(range(len(table)), names)
    left.set(ylim=(len(table) - 0.5, -0.7), xlabel=f"Mean / 1e{exponent}" if exponent else "Mean")
    left.locator_params(axis="x", nbins=5)
    right.set(xlabel="log₁₀ of variance × time; lower is better", xmargin=0.15)
    return figure


@usual_errors
def rarity_sweep(sweep: Any, *, figure: Any = None) -> Any:
    """The relative error of one path, and the logarithmic efficiency, as the event gets rarer.

    Parameters
    ----------
    sweep : table, or a mapping from names to tables
        From `av.rarity_sweep`.
    figure : matplotlib figure, optional

    Examples
    --------
    >>> sweep = av.rarity_sweep(lambda level: av.models.birth_death(0.3, level), [5, 10, 20])
    >>> av.plot.rarity_sweep(sweep).savefig("sweep.png")
    """
    sweeps = dict(sweep) if hasattr(sweep, "keys") else {None: sweep}
    for own in sweeps.values():
        require(own, RaritySweep, "sweep", "av.rarity_sweep")
    figure, (left, right) = panels(figure, 2, sharex=True)
    lines = []
    for own in sweeps.values():
        rarities = np.array([-point.log_mean / LOG_10 for point in own])
        errors = np.array([point.relative_error for point in own])
        lines += left.plot(rarities, errors, "o-")
        endless = rarities[np.isinf(errors)]
        left.plot(endless, np.ones(len(endless)), "^", color=lines[-1].get_color(), clip_on=False,
                  transform=left.get_xaxis_transform())  # fmt: skip
        right.plot(rarities, [point.logarithmic_efficiency[2] for point in own], "o-")
        if ((errors > 0) & np.isfinite(errors)).any():
            left.set_yscale("log")
    right.axhline(1, color="black", linestyle=":", linewidth=1)
    left.set(xlabel="−log₁₀ of the mean", ylabel="Relative error of one path (▲ infinite)")
    right.set(xlabel="−log₁₀ of the mean", ylabel="Logarithmic efficiency")
    if None not in sweeps:
        right.legend(lines, list(map(literal, sweeps)))
    return figure


@usual_errors
def gradient_variance(results: Any, *, figure: Any = None) -> Any:
    """The variance of one sample of each gradient method, summed over the parameters.

    Parameters
    ----------
    results : table, or a mapping from names to estimates
        From `av.compare_policy_gradients`, which is shown against the horizon with its intervals over seeds; or results
        of `av.gradient`, `av.policy_gradient` or `av.sensitivity`.
    figure : matplotlib figure, optional

    Examples
    --------
    >>> task, policy = av.models.LinearQuadratic([[0.9]], [[1.0]], 4), av.models.gaussian_policy([[-0.3]], 0.5)
    >>> table = av.compare_policy_gradients(task, policy, ["reinforce", "reward_to_go"], seeds=3, rng=0)
    >>> av.plot.gradient_variance(table).savefig("variance.png")
    """
    if hasattr(results, "keys"):
        for own in results.values():
            require(own, Estimate, "results[name]", "av.gradient")
        rows = [(None, name, float(np.sum(own.variance)), 0.0) for name, own in results.items()]
    else:
        require(results, PolicyComparison, "results", "av.compare_policy_gradients")
        rows = [(row.horizon, row.method, *row.variance) for row in results]
    horizons, names, means, widths = map(np.array, zip(*rows, strict=True))
    errors = np.array([np.minimum(widths, 0.9 * means), widths])  # a log scale has no room for 0
    figure, (axes,) = panels(figure, widen=1.2)
    if len(set(horizons)) == 1:
        axes.errorbar(means, range(len(rows)), xerr=errors, fmt="o", capsize=3)
        axes.set_yticks(range(len(rows)), list(map(literal, names)))
        axes.set(xscale="log", xlabel="Variance of one sample", ylim=(len(rows) - 0.5, -0.5))
        return figure
    for name in dict.fromkeys(names):
        own = names == name
        axes.errorbar(horizons[own], means[own], errors[:, own], fmt="o-", markersize=4, capsize=3, label=name)
    axes.set(xscale="log", yscale="log", xlabel="Horizon", ylabel="Variance of one episode")
    axes.set_xticks(np.unique(horizons), list(map(str, np.unique(horizons))))
    axes.set_xticks([], minor=True)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


@usual_errors
def variance_split(results: Any, *, figure: Any = None) -> Any:
    """Where the variance of a policy gradient comes from, as shares of that of "baseline", with their intervals.

    Parameters
    ----------
    results : table
        From `av.compare_policy_gradients`.
    figure : matplotlib figure, optional

    Examples
    --------
    >>> task, policy = av.models.LinearQuadratic([[0.9]], [[1.0]], 4), av.models.gaussian_policy([[-0.3]], 0.5)
    >>> table = av.compare_policy_gradients(task, policy, ["trajectory"], seeds=3, rng=0)
    >>> av.plot.variance_split(table).savefig("split.png")
    """
    require(results, PolicyComparison, "results", "av.compare_policy_gradients")
    if not results.split:
        raise ValueError("This comparison has no split of the variance. Run it with `split=True`.")
    figure, (axes,) = panels(figure, widen=1.2)
    names, height = ["States", "Actions", "Rest of the trajectory", "Between steps"], 0.8 / len(results.split)
    for number, row in enumerate(results.split):
        means, widths = np.transpose(row[2:6]) / (row.total.mean or 1)
        label = row.how if row.horizon is None else f"Horizon {row.horizon}, {row.how}"
        axes.barh(np.arange(4) - 0.4 + (number + 0.5) * height, means, height, xerr=widths, capsize=3, label=label)
    axes.set_yticks(range(4), names)
    axes.set(xlabel="Share of the baseline's variance", ylim=(3.5, -0.5))
    axes.legend(frameon=False)
    return figure
