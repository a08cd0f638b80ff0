"""The standard error of a mean, and the signs that it cannot be trusted."""

import math

import numpy as np

from adaptvr._base.advice import MORE_SAMPLES, Symptom
from adaptvr._base.typing import Array
from adaptvr._sampling.moments import Moments

# An interval needs at least this many samples that are not 0, and this many samples in all.
FEWEST_HITS, FEWEST_SAMPLES = 10, 30
EXTRA_EXTREMES = 2  # The standard error counts the most extreme sample this many more times.
MIN_EFFECTIVE_SIZE = 10  # A smaller effective sample size gets a warning.
MAX_SHARE = 0.15  # One sample with a larger share of the total gets a warning.
SETTLED_SIZE = 4000  # From this effective sample size on, a borderline tail no longer delays the end of a run.
ROUNDING = 1e-14  # This is the relative rounding error that is allowed for in a mean.
UNSEEN = 1.53  # Since 1.96 · 1.53 ≈ 3, a standard error of UNSEEN / n gives the rule of three for unseen events.
BETTER_SAMPLER = "A sampler that is trained for longer may help."
REMEDY = f"{MORE_SAMPLES} {BETTER_SAMPLER}"


def standard_error(moments: Moments, allowance: float = 0.0) -> float:
    """√(s²/n + 2 (D/n)² + allowance²), where D is the largest deviation from the mean.

    When a few rare samples carry the variance, too few of them is both a wrong mean and a small s².
    Counting two more of the most extreme restores the coverage, and costs nothing otherwise.
    """
    farthest = moments.largest_deviation
    return math.sqrt(moments.variance / moments.n + EXTRA_EXTREMES * (farthest / moments.n) ** 2 + allowance**2)


def replicated_error(sizes: Array, means: Array) -> tuple[float, float, float]:
    """The mean of independent replicates weighted by size, its standard error, and that error's degrees of freedom."""
    shares = sizes / sizes.sum()
    mean = float(shares @ means)
    squares = np.square(shares * (means - mean)) / (1 - shares)
    # As in `standard_error`, but a replicate is a mean already, so one more of the most extreme will do.
    return mean, math.sqrt(squares.sum() + squares.max()), max(np.sum(shares**2) ** 2 / np.sum(shares**4) - 1, 1)


def tail_warnings(moments: Moments, remedy: str = REMEDY, *, is_strict: bool = False) -> list[str]:
    """Why the largest samples make the interval doubtful, if they do. A run that looks many times must be strict."""
    if moments.absolute_sum == 0:
        return []
    effective_size, share = moments.effective_size, moments.tail[0] / moments.absolute_sum
    if effective_size < min(MIN_EFFECTIVE_SIZE, moments.n / 4) or share > max(MAX_SHARE, 10 / moments.n):
        return [
            Symptom(
                f"A few samples carry the result: the largest is {share:.0%} of the total, and the effective "
                f"sample size is {effective_size:.1f} of {moments.n:,}. {remedy}"
            )
        ]
    if _heaviness(moments, is_strict) > 1:
        shape = pareto_shape(moments, moments.tail_count)
        return [
            Symptom(
                f"The samples have a heavy tail (Pareto shape {shape:.2f}; above 0.5 the variance is infinite), "
                f"so the mean is probably too small in size and the interval too narrow. {remedy}"
            )
        ]
    return []


def is_tail_borderline(moments: Moments) -> bool:
    """Whether a small sample may pass the check by luck. It then lacks large values, so its mean is too small too."""
    return moments.absolute_sum > 0 and _heaviness(moments, True) > (-1 if moments.effective_size < SETTLED_SIZE else 1)


def _heaviness(moments: Moments, is_strict: bool) -> float:
    """How far the Pareto shape is above 0.5, in units of two standard errors."""
    count = moments.tail_count
    if count < 20:
        return -math.inf
    near, far = ((pareto_shape(moments, own) - 0.5) * math.sqrt(own) for own in (count, count // 4))
    # Samples that cluster at two sizes can look heavy-tailed, so the largest quarter of the tail must agree.
    return near if far > (-1 if is_strict else 0) else -math.inf


def pareto_shape(moments: Moments, count: int) -> float:
    """Hill's estimate of the tail's Pareto shape, from the `count` largest samples."""
    logs = np.log(np.maximum(moments.tail[: count + 1], 1e-300))
    return float(logs[:-1].mean() - logs[-1])
