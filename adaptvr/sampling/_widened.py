"""The law that controls are trained and sampled under."""

from __future__ import annotations

import math

import numpy as np

from adaptvr._typing import Array
from adaptvr.sampling._sobol import even_noise


def widened_normals(count: int, dimension: int, rng: np.random.Generator, evenly: bool) -> tuple[Array, Array]:
    """Normal points with a variance above 1, and their weights.

    What a control leaves is largest in the tails. These reach further into them, and the weights then tame it.
    """
    noise = even_noise(count, dimension, rng, False)[1] if evenly else rng.standard_normal((count, dimension))
    return widened(noise)


def widened(noise: Array) -> tuple[Array, Array]:
    normals = math.sqrt(_variance(noise.shape[1])) * noise
    return normals, np.exp(log_widened_weights(normals))


def log_widened_weights(normals: Array) -> Array:
    variance = _variance(normals.shape[1])
    return (normals.shape[1] * math.log(variance) - (1 - 1 / variance) * np.square(normals).sum(axis=1)) / 2


def _variance(dimension: int) -> float:
    """For an integrand that gains nothing from it, this costs less than twice the variance in any dimension."""
    return 1 + 2 / dimension**0.75
