"""Randomised quasi-Monte Carlo: scrambled Sobol points and Latin hypercubes.

The points cover the unit cube more evenly than independent ones. Each is still exactly uniform, so a mean over them is
unbiased.
"""

import math

import numpy as np
from scipy import special

from adaptvr._base.typing import Array

BITS = 30  # Sobol points lie on a grid of this many bits, and are then jittered within its cells.
RQMC_COORDINATES = 40  # Further coordinates gain too little for their cost, and are drawn independently.


def off_the_ends(uniforms: Array) -> Array:
    """At 0 or 1, a normal variable would be infinite."""
    return np.clip(uniforms, 2.0**-60, 1 - 2.0**-53)


def sobol(count: int, dimension: int, rng: np.random.Generator) -> Array:
    from scipy.stats import qmc

    engine = qmc.Sobol(dimension, bits=BITS, rng=int(rng.integers(2**63)))
    corners = engine.random_base2(math.ceil(math.log2(max(count, 1))))[:count]
    return off_the_ends(corners + rng.random(corners.shape) * 2.0**-BITS)


def latin(count: int, dimension: int, rng: np.random.Generator) -> Array:
    """A Latin hypercube: each coordinate has one point in each of `count` equal cells, in an order of its own."""
    cells = rng.permuted(np.tile(np.arange(count), (dimension, 1)), axis=1).T
    return off_the_ends((cells + rng.random(cells.shape)) / count)


def rqmc_noise(count: int, dimension: int, rng: np.random.Generator, with_choice: bool) -> tuple[Array, Array]:
    """Sobol points, and standard normal noise that is made from them.

    With `with_choice`, the points' first coordinate is left out of the noise, so that it can choose a mixture's part.
    """
    arranged = min(dimension, RQMC_COORDINATES)
    # Among 2ᵐ points the leading bits of more than m coordinates are tied together, which can be far worse than chance.
    joint = min(arranged + with_choice, max(count.bit_length(), 2))
    uniforms = sobol(count, joint, rng)
    noise = special.ndtri(np.hstack([uniforms[:, with_choice:], latin(count, arranged + with_choice - joint, rng)]))
    if arranged < dimension:
        noise = np.hstack([noise, rng.standard_normal((count, dimension - arranged))])
    return uniforms, noise


def along_a_curve(uniforms: Array) -> Array:
    """The points' order along Morton's Z-curve, in which neighbours are mostly close in the first three coordinates."""
    cells = (uniforms[:, :3] * 64).astype(np.uint8)
    keys = np.zeros(len(cells), dtype=np.int32)
    spread = sum(((np.arange(64) >> bit) & 1) << (3 * bit) for bit in range(6))
    for coordinate in range(cells.shape[1]):
        keys |= np.asarray(spread, dtype=np.int32)[cells[:, coordinate]] << (2 - coordinate)
    return np.argsort(keys, kind="stable")
