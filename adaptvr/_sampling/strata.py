"""Stratified sampling. Strata are equal boxes in the uniform variables behind the inputs, with two or more points each.

To allocate, the space is first cut into a few *cells*. Each gets points in proportion to its spread (Neyman), and is
cut into strata in turn. With many inputs, cells are slices across the direction in which a pilot rose fastest.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from adaptvr._base.typing import Array
from adaptvr._sampling.designs import Design, Latin, Plan, Points, Room
from adaptvr._sampling.sobol import off_the_ends

MOST_AXES = 4  # With more inputs than this, a grid would be too coarse to help.
# There are at most this many cells, and a pilot must have about this many points for each.
MOST_CELLS, PILOT_POINTS_PER_CELL = 1024, 12
EVEN_SHARE = 0.25  # This share of the points is spread evenly, since a cell that has looked flat may not be.
PILOT_WEIGHT = 0.1  # A pilot's point has this weight, where an allocated point has at least 1.


class Spreads(NamedTuple):
    """What the samples so far say of the cells."""

    direction: Array | None  # The cells are slices across this direction, or a grid if it is None.
    side: int  # There are this many cells along each axis.
    log_squares: Array  # Each is the log of the sum of squared deviations within a cell.
    counts: Array

    def merged(self, other: Spreads) -> Spreads:
        return self._replace(
            log_squares=np.logaddexp(self.log_squares, other.log_squares), counts=self.counts + other.counts
        )


@dataclass(frozen=True)
class Stratified(Design):
    """Proportional allocation. With too many inputs or too few points for a grid, it uses Latin hypercubes."""

    name, has_equal_units = "strata", False

    def largest_chunk(self, room: Room) -> int:
        return super().largest_chunk(room) if room.dimension > MOST_AXES else room.largest_batch

    def plan(self, count: int, room: Room, rng: np.random.Generator) -> Plan:
        if room.dimension > MOST_AXES or count < 8 * 2**room.dimension:
            return Latin().plan(count, room, rng)
        normals, strata, chances = _grid_points(np.array([count]), 1, room.dimension, rng)
        return Plan([Points(count, normals)], None, strata, chances, count ** (1 + 0.5 / room.dimension))


@dataclass(frozen=True)
class OptimalStrata(Design):
    """Neyman's allocation, from a pilot."""

    spreads: Spreads | None = None

    name, has_equal_units, pilot_share = "optimally allocated strata", False, 0.15

    def largest_chunk(self, room: Room) -> int:
        return room.largest_batch

    def plan(self, count: int, room: Room, rng: np.random.Generator) -> Plan:
        if self.spreads is None or count < 4 * len(self.spreads.counts):
            pilot = Points(count, rng.standard_normal((count, room.dimension)))
            return Plan([pilot], weight=PILOT_WEIGHT * count)
        direction, side = self.spreads.direction, self.spreads.side
        axes = room.dimension if direction is None else 1
        normals, strata, chances = _grid_points(_allocated(self.spreads, count), side, axes, rng)
        if direction is not None:
            rest = rng.standard_normal((count, room.dimension))
            normals = rest + (normals - rest @ direction[:, None]) * direction
        return Plan([Points(count, normals, is_allocated=True)], None, strata, chances, count ** (1 + 0.25 / axes))

    def lesson(self, plan: Plan, terms: Array, log_unit: float) -> Spreads:
        normals = next(iter(plan.batches)).arranged
        assert normals is not None
        direction, side = _cells_for(normals, terms) if self.spreads is None else self.spreads[:2]
        leading = normals if direction is None else normals @ direction[:, None]
        digits = np.minimum(special.ndtr(leading) * side, side - 1).astype(int)
        cells, size = digits @ side ** np.arange(leading.shape[1]), side ** leading.shape[1]
        counts = np.bincount(cells, minlength=size)
        deviations = terms - (np.bincount(cells, terms, size) / np.maximum(counts, 1))[cells]
        with np.errstate(divide="ignore"):
            return Spreads(direction, side, np.log(np.bincount(cells, deviations**2, size)) + 2 * log_unit, counts)

    def taught(self, lesson: Spreads) -> Design:
        return replace(self, spreads=lesson) if self.spreads is None else self


class AdaptiveStrata(OptimalStrata):
    """The allocation follows all the samples so far (Étoré and Jourdain, 2010)."""

    name, pilot_share = "adaptively allocated strata", 0.08

    def taught(self, lesson: Spreads) -> Design:
        return replace(self, spreads=lesson)


def _cells_for(normals: Array, terms: Array) -> tuple[Array | None, int]:
    """Choose the cells from a pilot: the direction to slice, or None for a grid, and the cells along each axis."""
    count, dimension = normals.shape
    cells = max(min(count / PILOT_POINTS_PER_CELL, MOST_CELLS), 1)
    if dimension <= MOST_AXES:
        return None, int(cells ** (1 / dimension) + 1e-9)
    centred = terms - terms.mean()
    gradient = np.linalg.lstsq(normals, centred)[0] if count > 3 * dimension else centred @ normals
    size = np.linalg.norm(gradient)
    return gradient / size if size > 0 else np.eye(dimension)[0], int(min(cells, 64))


def _allocated(spreads: Spreads, count: int) -> Array:
    """Each cell's number of points, which is at least 2."""
    logs, size = (spreads.log_squares - np.log(np.maximum(spreads.counts - 1, 1))) / 2, len(spreads.counts)
    sizes = np.exp(logs - logs.max()) if logs.max() > -np.inf else np.ones(size)
    # A jump that cuts off a corner of a cell may go unseen there, but not in all of its neighbours.
    axes = round(math.log(size, spreads.side)) if spreads.side > 1 else 1
    grid, nearby = sizes.reshape((spreads.side,) * axes), []
    for axis in range(axes):
        for shift in (-1, 1):
            nearby.append(grid.take(np.arange(spreads.side) + shift, axis, mode="clip"))
    sizes = np.maximum(grid, 0.3 * np.max(nearby, axis=0)).ravel()
    shares = EVEN_SHARE / size + (1 - EVEN_SHARE) * sizes / sizes.sum()
    edges = np.round(np.cumsum(shares) * (count - 2 * size)).astype(int)
    return 2 + np.diff(edges, prepend=0)


def _grid_points(counts: Array, side: int, axes: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Normal points for cells with these counts; each one's stratum; and the strata's probabilities."""
    cells = np.repeat(np.arange(len(counts)), counts)
    cuts = np.maximum((counts / 2) ** (1 / axes) + 1e-9, 1).astype(int)  # A cell has this many strata on each axis.
    sizes, powers = cuts**axes, np.arange(axes)
    within = (np.arange(len(cells)) - (np.cumsum(counts) - counts)[cells]) % sizes[cells]
    own = cuts[cells, None]
    inside = (within[:, None] // own**powers % own + rng.random((len(cells), axes))) / own
    uniforms = (cells[:, None] // side**powers % side + inside) / side
    normals = special.ndtri(off_the_ends(uniforms))
    return normals, (np.cumsum(sizes) - sizes)[cells] + within, np.repeat(1 / (len(counts) * sizes), sizes)
