"""Multilevel Monte Carlo (Giles, 2008).

For approximations Y₀, Y₁, … that grow finer and more expensive,

    E[Y_L] = E[Y₀] + Σₗ E[Yₗ − Yₗ₋₁].

Each term is estimated independently. When Yₗ and Yₗ₋₁ share their random numbers, their difference has a small
variance, so the expensive levels need few samples. `_sampling/allocation.py` shares out the work.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from adaptvr._base.advice import MORE_SAMPLES
from adaptvr._base.arguments import one_of, whole_number
from adaptvr._base.calls import entry_point
from adaptvr._base.estimate import Estimate, _Figures
from adaptvr._base.text_table import TextTable
from adaptvr._base.typing import Array, Seed
from adaptvr._multilevel.ladder import Ladder
from adaptvr._multilevel.levels import Levels, Rates
from adaptvr._multilevel.tuning import CHECKED_LEVEL_SHARE, FIRST_LEVELS, HIGH_KURTOSIS, SAMPLES_PER_KURTOSIS
from adaptvr._sampling.allocation import Parts, run_parts
from adaptvr._sampling.error_bar import FEWEST_HITS, ROUNDING, tail_warnings
from adaptvr._sampling.request import Request


class Level(NamedTuple):
    """One level's figures. The mean, variance and kurtosis are those of fine − coarse. The cost is for one sample."""

    level: int
    n: int
    mean: float
    variance: float
    cost: float
    kurtosis: float
    fine_mean: float
    fine_variance: float


class LevelTable(TextTable[Level]):
    def _cells(self) -> list[list[str]]:
        heading = [name.replace("_", " ").capitalize() for name in Level._fields]
        return [heading, *([str(row.level), f"{row.n:,}", *(f"{cell:.4g}" for cell in row[2:])] for row in self._rows)]


@dataclass(frozen=True, repr=False, kw_only=True)
class MultilevelEstimate(Estimate):
    """An `Estimate` with a table of its levels, their rates, and the bias that its interval allows for."""

    levels: LevelTable
    rates: Rates
    bias: float


@entry_point
def multilevel(
    sample_level: Callable[[int, int, np.random.Generator], Any],
    *,
    atol: float | None = None,
    rtol: float | None = None,
    n: int | None = None,
    max_seconds: float | None = None,
    cost: Callable[[int], float] | None = None,
    max_level: int = 16,
    pilot: int = 200,
    sampler: str = "iid",
    rng: Seed = None,
    n_jobs: int | None = None,
) -> MultilevelEstimate:
    """The limit of ever finer approximations, as ``E[Y₀] + Σ E[Yₗ − Yₗ₋₁]``.

    Level l gets samples in proportion to ``√(variance / cost)``, and levels are added until the bias is small. The
    interval is the sampling one, plus the bias that is extrapolated from the last levels. So a tolerance bounds
    both together.

    Parameters
    ----------
    sample_level : callable
        From a level, a count n and a NumPy generator to ``(fine, coarse)``: n independent samples of Yₗ, and of Yₗ₋₁
        from the same random numbers. At level 0 `coarse` is ignored. `adaptvr.models` has ready-made ones.
    atol, rtol, n, max_seconds, rng, n_jobs
        As for `monte_carlo`. `n` counts the samples of all levels.
    cost : callable, optional
        From a level to the cost of one sample. By default ``2**level``. It affects only the efficiency.
    max_level : int, optional
        No finer level is added.
    pilot : int, optional
        The samples that each level starts with.
    sampler : {"iid", "sobol"}, optional
        With "sobol", each level's error comes from replicates of scrambled Sobol points (Giles and Waterhouse, 2009).
        `sample_level` must then take a fourth argument, `normals`. It is a function from `steps` and `variables` to
        standard normal noise of shape ``(steps, variables, n)``.

    Returns
    -------
    Estimate
        Its `evaluations` are the total cost. It also has the `bias`; `levels`, a table with each one's `n`, `mean`,
        `variance`, `cost` and `kurtosis`; and `rates`: `alpha`, `beta` and `gamma`, the bits by which the mean and the
        variance fall, and the cost grows, from level to level.

    Examples
    --------
    >>> growth = av.models.sde_levels(lambda s, x: x, lambda s, x: 0.2 * x, [1.0], lambda x: x[:, 0], 1)
    >>> round(av.multilevel(growth, atol=0.005, rng=0).mean, 1)
    2.7
    """
    one_of("sampler", sampler, ("iid", "sobol"))
    request = Request.of(n, rtol, atol, max_seconds, rng, n_jobs)
    ladder = Ladder(sample_level, cost, max_level, has_sobol=sampler == "sobol")
    first = whole_number("pilot", pilot, minimum=30)
    if (request.goal.n or math.inf) < FIRST_LEVELS * first:
        raise ValueError(
            f"`n` must be at least {FIRST_LEVELS * first:,}, as {FIRST_LEVELS} levels start with `pilot` samples."
        )
    result = request.finish(run_parts(_Multilevel(ladder, request, first, FIRST_LEVELS), request))
    assert isinstance(result, MultilevelEstimate)
    return result


class _Multilevel(Levels, Parts):
    """The levels as the parts of a sum, for `run_parts`."""

    @property
    def can_go_on(self) -> bool:
        return super().can_go_on and (self.counts.sum() < 2000 or not self.broken_coupling())

    def refine(self) -> bool:
        if may_add := len(self.runs) <= self.ladder.max_level:
            self.add()
        return may_add

    def estimate(self) -> MultilevelEstimate:
        tallies, counts, bias = self.tallies, self.counts, self.bias()
        squares = np.maximum(self.variances() / counts, [own.error**2 for own in tallies])
        mean, n = math.fsum(own.mean for own in tallies), int(counts.sum())
        # Dividing by 1.96 adds exactly the bias to the half-width of a 95% interval.
        error = math.hypot(math.sqrt(squares.sum()), ROUNDING * mean) + bias / 1.96
        if max(own.fine.nonzero for own in tallies) == 0:
            error = math.inf
        rows = [
            Level(level, own.n, own.mean, own.gaps.variance, cost, own.kurtosis, own.fine.mean, own.fine.variance)
            for level, (own, cost) in enumerate(zip(tallies, self.costs, strict=True))
        ]
        return MultilevelEstimate(
            _Figures(mean, error, n * sum(row.variance / row.n for row in rows)),
            n=n,
            method=f"multilevel Monte Carlo on {len(rows)} levels"
            + " with scrambled Sobol points" * self.ladder.has_sobol,
            warnings=tuple(self.short_pilot or self.broken_coupling() or self._doubts(squares, bias)),
            levels=LevelTable(rows),
            rates=self.rates(),
            bias=bias,
        )

    def _doubts(self, squares: Array, bias: float) -> list[str]:
        """Warnings other than about the coupling. `squares` has each level's squared standard error."""
        tallies, doubts = self.tallies, []
        if sum(own.fine.nonzero for own in tallies) < FEWEST_HITS:
            return ["Almost every sample was 0, so there is no interval. Use importance sampling in `sample_level`."]
        if bias == math.inf or (len(tallies) > self.ladder.max_level and bias > 4 * math.sqrt(squares.sum())):
            doubts.append(
                f"By level {len(tallies) - 1} the bias had not become small. Raise `max_level`, allow more work, or "
                "check that the levels converge."
            )
        for level, own in reversed(list(enumerate(tallies))):
            if squares[level] < CHECKED_LEVEL_SHARE * squares.sum():
                continue
            if own.kurtosis > max(HIGH_KURTOSIS, own.n / SAMPLES_PER_KURTOSIS):
                return [
                    *doubts,
                    f"Level {level} has a kurtosis of {own.kurtosis:.0f}: a few of its {own.n:,} samples decide its "
                    "variance, which may be too low. Smooth a payoff that jumps, or raise `pilot`.",
                ]
        return doubts + tail_warnings(tallies[0].gaps, MORE_SAMPLES)
