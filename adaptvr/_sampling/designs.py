"""The samplers: how a chunk's standard normal points are arranged.

Every design has one form. Points make up independent *units*, such as a mirrored pair or a replicate of Sobol points,
and units lie in *strata* of known probability. One formula then gives every mean and its variance.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from scipy import special

from adaptvr._base.typing import Array
from adaptvr._sampling.sobol import latin, sobol

REPLICATES = 8  # A chunk has this many independent replicates, whose spread gives the error bar.
POINTS_AT_ONCE = 4096  # small replicates are evaluated together, up to this

ORDERINGS = ("pca", "bridge", "time")
# A batch holds at most this many numbers, and this many points, which bounds its memory.
NUMBERS_AT_ONCE, LARGEST_BATCH = 2**18, 2**17


def batch_for(numbers_per_point: float, numbers: float = NUMBERS_AT_ONCE) -> int:
    """The number of points in a batch: a power of 2 that holds about `numbers` numbers at most."""
    return 2 ** int(math.log2(np.clip(numbers / numbers_per_point, 16, LARGEST_BATCH)))


class Points(NamedTuple):
    """A batch that is evaluated at once."""

    size: int
    arranged: Array | None = None  # These are normals (size, dimension), or None if the points are not arranged.
    is_mirrored: bool = False  # If true, each odd row is the negative of the one before.
    is_allocated: bool = False  # If true, some regions have more than their share of the points.
    is_kept: bool = True  # If false, only the moments of the values are needed.
    bar: float = 0.0  # This is passed to `Moments.of`.

    def normals(self, dimension: int, rng: np.random.Generator) -> Array:
        if self.arranged is not None:
            return self.arranged
        if not self.is_mirrored:
            return rng.standard_normal((self.size, dimension))
        halves = rng.standard_normal((self.size // 2, dimension))
        return np.stack([halves, -halves], axis=1).reshape(self.size, dimension)


class Plan(NamedTuple):
    """How one chunk's points are divided into batches, units and strata."""

    batches: Iterable[Points]
    unit_sizes: Array | None = None  # It is None if each point is a unit.
    strata: Array | None = None  # Each unit lies in this stratum. It is None if there is only one.
    chances: Array = np.ones(1)  # These are the probabilities of the strata.
    weight: float = 1.0  # The chunk has this weight among the others, as some designs gain more from size.


class Room(NamedTuple):
    """The sizes that a design must fit into. The first three are those of the `Integrand`."""

    dimension: int
    largest_batch: int
    free_batch: int
    is_open: bool  # If true, a chunk may have a few more points than were asked for.


class Lesson(Protocol):
    """What a design learns from one chunk, to arrange later chunks better."""

    def merged(self, other: Self) -> Self: ...


@dataclass(frozen=True)
class Design:
    """Independent points, and the base of the other designs."""

    ordering: str = "pca"  # This says which directions of a path's noise the first coordinates set.

    name = ""
    points_per_sample = 1
    has_equal_units = True  # If true, the units of all chunks are samples from one law, and can be pooled.
    pilot_share = 0.0  # A design that learns uses this share of the samples as its pilot.

    def largest_chunk(self, room: Room) -> int:
        return REPLICATES * (room.free_batch if self.has_equal_units else room.largest_batch)

    def plan(self, count: int, room: Room, rng: np.random.Generator) -> Plan:
        return Plan([Points(size) for size in even_split(count, math.ceil(count / room.free_batch))])

    def lesson(self, plan: Plan, terms: Array, log_unit: float) -> Lesson | None:
        """What later chunks should know of this one, if the design learns."""
        return None

    def taught(self, lesson: Any) -> Design:
        """The design for later chunks. The lesson is of whatever type this design's `lesson` returns."""
        return self


class Antithetic(Design):
    name, points_per_sample = "antithetic pairs", 2

    def plan(self, count: int, room: Room, rng: np.random.Generator) -> Plan:
        sizes = even_split(count, math.ceil(2 * count / room.free_batch))
        return Plan([Points(2 * size, is_mirrored=True) for size in sizes], np.full(count, 2))


class Latin(Design):
    name, has_equal_units = "Latin hypercubes", False

    def plan(self, count: int, room: Room, rng: np.random.Generator) -> Plan:
        # Little is gained beyond a few hundred points, so there can be more replicates, for a steadier error bar.
        replicates = int(np.clip(count / 128, 2 * REPLICATES, 4 * REPLICATES))
        return _replicated(latin, even_split(count, replicates), room, rng, count)


class Sobol(Design):
    """Randomised quasi-Monte Carlo: independent replicates of scrambled Sobol points."""

    name, has_equal_units = "scrambled Sobol points", False

    def plan(self, count: int, room: Room, rng: np.random.Generator) -> Plan:
        sizes = even_split(count, REPLICATES)
        if room.is_open and count >= REPLICATES:
            size = min(2 ** int(math.log2(count / 4)), room.largest_batch)
            sizes = [size] * math.ceil(count / size)
        return _replicated(_sobol_then_latin, sizes, room, rng, sum(sizes) * math.sqrt(sizes[-1]))


def even_split(count: int, parts: int) -> list[int]:
    """Split `count` into at most `parts` positive sizes that differ by at most 1."""
    return [size for number in range(parts) if (size := (count + number) // parts)]


def _sobol_then_latin(count: int, dimension: int, rng: np.random.Generator) -> Array:
    joint = min(dimension, 64)
    return np.hstack([sobol(count, joint, rng), latin(count, dimension - joint, rng)])


def _replicated(
    uniforms: Callable[[int, int, np.random.Generator], Array],
    sizes: list[int],
    room: Room,
    rng: np.random.Generator,
    weight: float,
) -> Plan:
    together = max(min(POINTS_AT_ONCE, room.largest_batch) // sizes[-1], 1)
    groups = (sizes[first : first + together] for first in range(0, len(sizes), together))
    batches = (
        Points(sum(group), special.ndtri(np.vstack([uniforms(size, room.dimension, rng) for size in group])))
        for group in groups
    )
    return Plan(batches, np.array(sizes), weight=weight)
