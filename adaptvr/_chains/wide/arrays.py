"""The flat arrays that the compiled loops of this folder take. Offsets mark compressed rows, as in `Branches`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from adaptvr._base.typing import Array
from adaptvr._chains.problems.branches import offsets_of, select_rows

LINEAR = -(2**62)  # As an entry's match, this says that it counts the coordinate itself and not one of its values.
PADDING = 32  # Vector instructions may run this far past the last branch.


class Jumps(NamedTuple):
    """Each kind of jump's few coordinates, and what it adds to them."""

    offsets: Array
    coordinates: Array
    sizes: Array

    @classmethod
    def of(cls, dense: Array) -> Jumps:
        kinds, coordinates = np.nonzero(dense)
        offsets = offsets_of(np.bincount(kinds, minlength=len(dense)))
        return cls(offsets, coordinates.copy(), dense[kinds, coordinates].astype(np.int64))


class ModeArrays(NamedTuple):
    """An *entry* is a coordinate's part in a pool, and a *use* is a pool's part in a mode.

    A pool's *deficit* is the number of levels by which its count falls short of its need. The deficits of a mode's
    pools name one of its *cells*, and the first cell is the complete one.
    """

    start: Array
    entry_offsets: Array  # by coordinate
    entry_pools: Array
    matches: Array
    weights: Array
    tilts: Array  # Each adds to log v of the pool's modes, as the weight adds to the count.
    tilt_factors: Array  # These are exp(−tilt) and exp(tilt) of each entry in turn.
    needs: Array
    depths: Array  # A larger deficit counts as this one.
    use_offsets: Array  # by pool
    use_modes: Array
    strides: Array
    slopes: (
        Array  # Each adds so much to its mode's log v for each level of deficit. It tells apart pools of one stride.
    )
    cell_offsets: Array  # by mode
    tables: Array  # log v of each cell, with a row for each halving of the time left
    horizon: float  # the time left in the first row; infinite with no deadline


class Layer(NamedTuple):
    """The hidden layer. Each of a coordinate's lowest values has a *slot*, which is a row of weights of its own."""

    lows: Array
    slot_offsets: Array
    rows: Array  # (blocks, rows, lanes)
    depth_unit: float  # The log of the modes' sum is multiplied by this, to be of order 1.
    horizon: float


class Gradients(NamedTuple):
    cells: Array
    tilts: Array
    rows: Array

    @classmethod
    def like(cls, modes: ModeArrays, layer: Layer) -> Gradients:
        return cls(np.zeros(modes.tables.shape[1]), np.zeros(len(modes.tilts)), np.zeros_like(layer.rows))


class Scratch(NamedTuple):
    """What is known of the jumps, and of the one state in hand. Each thread has its own."""

    counts: Array  # These are by pool.
    pool_tilts: Array
    changes: Array
    factors: Array
    pool_pulls: Array
    deficits: Array
    touched: Array
    steps: Array
    mode_tilts: Array  # These are by mode.
    masses: Array
    moved_factors: Array
    mode_pulls: Array
    cells: Array
    moved: Array
    moved_cells: Array
    places: Array
    ratios: Array  # These are by branch.
    pulls: Array
    outputs: Array
    depths: Array
    # A kind of jump that changes one coordinate has a fixed *effect* on each of its pools. Those are in one row, or in
    # a row for each value if the coordinate has indicators. Effects with the same pool and change of count have the
    # same *key*, and are looked up only once.
    first_rows: Array  # This is −1 for a kind that changes several.
    further_rows: Array
    least_values: Array
    effect_offsets: Array
    effect_factors: Array
    effect_keys: Array
    effect_pulls: Array
    term_effects: Array  # Each effect is a sum of *terms*, which are the changes in its entries.
    term_entries: Array
    term_changes: Array
    key_pools: Array
    key_changes: Array
    key_steps: Array
    key_before: Array
    key_after: Array
    key_pulls: Array
    flips: Array  # This is a kind's one coordinate if that has two values, and so is linear in the layer; or else −1.
    flip_sizes: Array

    @classmethod
    def of(cls, modes: ModeArrays, jumps: Jumps, layer: Layer | None = None) -> Scratch:
        pools, count, kinds = len(modes.needs), len(modes.cell_offsets) - 1, len(jumps.offsets) + PADDING
        shapes = (5, pools, "f8"), (3, pools, "i8"), (4, count, "f8"), (4, count, "i8"), (2, kinds, "f8")
        blanks = [np.zeros(size, kind) for n, size, kind in (*shapes, (2, kinds, "f4")) for _ in range(n)]
        is_single = np.diff(jumps.offsets) == 1
        coordinates, sizes = (np.append(own, 0)[jumps.offsets[:-1]] for own in (jumps.coordinates, jumps.sizes))
        is_flip = is_single if layer is None else is_single & (np.diff(layer.slot_offsets)[coordinates] <= 2)
        effects = _effects(modes, coordinates[is_single], sizes[is_single])
        by_kind = np.full((3, len(sizes)), -1)
        by_kind[:, is_single] = effects[:3]
        known = (*by_kind, *effects[3:], np.where(is_flip, coordinates, -1), sizes.astype(np.float32))
        return cls(*blanks, *known)


def _effects(modes: ModeArrays, coordinates: Array, sizes: Array) -> tuple[Array, ...]:
    """The fields of `Scratch` from `first_rows` to `key_pulls`, for kinds that each add a size to one coordinate."""
    is_linear, owners = modes.matches == LINEAR, np.repeat(np.arange(len(modes.start)), np.diff(modes.entry_offsets))
    lows, highs = np.full(len(modes.start), -LINEAR // 2), np.full(len(modes.start), LINEAR // 2)
    np.minimum.at(lows, owners[~is_linear], modes.matches[~is_linear])
    np.maximum.at(highs, owners[~is_linear], modes.matches[~is_linear])
    # Beyond these values no indicator changes.
    least = lows[coordinates] - sizes.clip(0) - 1
    further = (highs[coordinates] - sizes.clip(None, 0) + 1 - least).clip(0)
    kinds, firsts = np.repeat(np.arange(len(sizes)), further + 1), offsets_of(further + 1)
    offsets, entries = select_rows(modes.entry_offsets, coordinates[kinds])
    rows = np.repeat(np.arange(len(kinds)), np.diff(offsets))
    before, steps = rows + (least - firsts[:-1])[kinds[rows]], sizes[kinds[rows]]
    matches = modes.matches[entries]
    changes = np.where(matches == LINEAR, steps, 1 * (before + steps == matches) - (before == matches))
    rows, entries, changes = (own[changes != 0] for own in (rows, entries, changes))
    pools = max(len(modes.needs), 1)
    pairs, effects = np.unique(rows * pools + modes.entry_pools[entries], return_inverse=True)
    counts, tilts = (np.bincount(effects, own[entries] * changes, len(pairs)) for own in (modes.weights, modes.tilts))
    keys, numbers = np.unique(pairs % pools + 1j * counts, return_inverse=True)
    return (
        firsts[:-1],
        further,
        least,
        offsets_of(np.bincount(pairs // pools, minlength=len(kinds))).astype(np.uint32),
        np.exp(tilts.clip(-200, 200)),
        numbers.astype(np.uint32),
        np.zeros(len(pairs)),
        effects,
        entries,
        changes,
        keys.real.astype(np.int64),
        keys.imag.copy(),
        np.zeros(len(keys), np.int64),
        *(np.zeros(n * len(keys)) for n in (1, 1, 2)),
    )


class Enabled(NamedTuple):
    """The jumps with a positive rate from each state of a batch."""

    offsets: Array
    kinds: Array
    rates: Array  # This is 0 for a jump that is known to stop unpaid.
    totals: Array  # These include such jumps.
