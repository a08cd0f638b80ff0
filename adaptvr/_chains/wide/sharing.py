"""Weights that are shared between coordinates which the model shows to be alike.

Two coordinates are *alike* if they are in the same pools, and their jumps have the same rates in every state seen in
which their values agree. A weight is the sum of a part for all coordinates, a part for its class and a part of its
own. The shared parts learn from every state, and the others are free to differ. So nothing is forced, and neither the
order of the coordinates nor their having no twins matters.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from adaptvr._base.compile import compiled
from adaptvr._base.typing import Array
from adaptvr._chains.problems.branches import offsets_of
from adaptvr._chains.wide.arrays import Gradients, Layer, ModeArrays
from adaptvr._chains.wide.model import WideModel
from adaptvr._chains.wide.modes import Modes
from adaptvr._chains.wide.tuning import CATEGORIES, MOST_SLOTS

EXTRA_ROWS = 5  # These are a hidden unit's bias, its two weights of the time, and its two output weights.
LINEAR_UNITS = 2  # The first is added to log v, and the second tempers it.


def like_classes(model: WideModel, modes: Modes, states: Array) -> Array:
    """A label for each coordinate."""
    if (engine := model.process._engine) is not None:  # A model's text also shows copies whose neighbours differ.
        return engine.like_coordinates()
    jumps, enabled, size = model.jumps, model.enabled(states), states.shape[1]
    rates = sparse.csr_array((enabled.rates, enabled.kinds, enabled.offsets), (len(states), len(jumps.offsets) - 1))
    touches = sparse.csr_array((np.exp(np.sin(jumps.sizes)), jumps.coordinates, jumps.offsets), (rates.shape[1], size))
    rates.data = 750 + np.log(rates.data)  # In logs a slow jump still shows beside a fast one.
    pools = np.bincount(modes.coordinates, modes.weights * np.sin(1.0 + modes.entry_pools), size)
    return _twins(np.array(states.T, np.int64, order="C"), np.ascontiguousarray((rates @ touches).toarray().T), pools)


@compiled
def _twins(values: Array, signatures: Array, pools: Array) -> Array:
    labels, count = np.full(len(values), -1), 0
    for first in range(len(values)):
        if labels[first] >= 0:
            continue
        for other in range(first, len(values)):
            is_twin = labels[other] < 0 and abs(pools[other] - pools[first]) < 1e-9
            for state in range(values.shape[1] * is_twin):
                gap = abs(signatures[first, state] - signatures[other, state])
                if values[first, state] == values[other, state] and gap > 1e-7:
                    is_twin = False
                    break
            if is_twin:
                labels[other] = count
        count += 1
    return labels


def _tied(*labellings: Array) -> sparse.csr_array:
    """The map from parts to weights. Each weight has a part of its own, and one for its label in each labelling."""
    size = len(labellings[0])
    parts = [sparse.eye_array(size, format="csc")]
    for labels in labellings:
        columns = np.unique(labels, axis=0, return_inverse=True)[1].ravel()
        members = sparse.csc_array((np.ones(size), (np.arange(size), columns)))
        parts.append(members[:, np.bincount(columns) > 1])
    return sparse.hstack(parts, format="csr")


@dataclass(frozen=True)
class Sharing:
    """How a wide net's parameters make its arrays. They are the cells' biases, the tilts, then the layer's weights."""

    modes: Modes
    ranges: Array
    classes: Array
    units: int
    horizon: float
    slot_offsets: Array
    to_biases: sparse.csr_array
    to_tilts: sparse.csr_array
    to_rows: sparse.csr_array

    @classmethod
    def of(cls, modes: Modes, ranges: Array, classes: Array, units: int, horizon: float) -> Sharing:
        if (
            ranges.shape != (2, len(modes.start))
            or classes.shape != modes.start.shape
            or (np.diff(ranges, axis=0) < 0).any()
        ):
            raise ValueError("its arrays do not fit together")
        sizes = np.diff(modes.cell_offsets)
        owners = np.repeat(np.arange(len(modes)), sizes)
        places = np.column_stack([sizes[owners], np.arange(len(owners)) - modes.cell_offsets[owners]])
        entries = np.column_stack([modes.matches, np.sign(modes.weights).astype(int), classes[modes.coordinates]])
        slot_offsets = offsets_of(np.minimum(ranges[1] - ranges[0] + 1, MOST_SLOTS))
        features, coordinates, kinds = _features(modes.start, ranges, slot_offsets)
        rows = features @ _tied(kinds, np.column_stack([kinds, classes[coordinates]]))
        to_rows = sparse.block_diag([rows, sparse.eye_array(EXTRA_ROWS)], format="csr")
        to_tilts = _tied(entries[:, :2], entries)
        return cls(
            modes,
            ranges,
            classes,
            units,
            horizon,
            slot_offsets,
            _tied(owners, places),
            to_tilts,
            sparse.csr_array(to_rows),
        )

    @property
    def _edges(self) -> Array:
        return np.cumsum([self.to_biases.shape[1], self.to_tilts.shape[1], self.to_rows.shape[1] * self.units])

    @property
    def size(self) -> int:
        return int(self._edges[-1])

    def first_parameters(self, rng: np.random.Generator) -> Array:
        """Each hidden unit starts as a soft step in a random mix of the shared counts, and with no output."""
        weights, size = np.zeros((self.to_rows.shape[1], self.units)), len(self.classes)
        reach = np.diff(sparse.csc_array(self.to_rows).indptr) / 2  # This is about how many coordinates share it.
        spreads = np.where(reach > MOST_SLOTS / 2, 4 / np.maximum(reach, 1), 0.5 / np.sqrt(size))
        spreads[-EXTRA_ROWS:] = 0.7, 0.7, 0.7, 0, 0
        weights[:, LINEAR_UNITS:] = rng.standard_normal((len(weights), self.units - LINEAR_UNITS)) * spreads[:, None]
        weights[-2:, :LINEAR_UNITS] = np.eye(2)
        return np.append(np.zeros(self._edges[1]), weights)

    def arrays(self, parameters: Array, has_layer: bool) -> tuple[ModeArrays, Layer]:
        from adaptvr._base.simd import WIDTH

        biases, tilts, weights, _ = np.split(parameters, self._edges)
        weights = weights.reshape(-1, self.units)
        blocks = -(-self.units // WIDTH) * bool(has_layer or weights[:-2, :LINEAR_UNITS].any())
        rows = np.zeros((self.to_rows.shape[0] + 1, blocks * WIDTH), np.float32)
        if blocks:
            rows[:-1, : self.units], rows[-1, :LINEAR_UNITS] = self.to_rows @ weights, 1
        rows = np.ascontiguousarray(rows.reshape(len(rows), blocks, WIDTH).transpose(1, 0, 2))
        uses = slice(self.modes.use_offsets[1])
        lowest = (
            self.modes.tables[0, self.modes.cell_offsets[1] - 1]
            + self.modes.slopes[uses] @ self.modes.depths[self.modes.pools[uses]]
        )
        unit = 3 / max(-lowest, 3)
        layer = Layer(np.ascontiguousarray(self.ranges[0]), self.slot_offsets, rows, unit, self.horizon)
        return self.modes.arrays(self.to_biases @ biases, self.to_tilts @ tilts), layer

    def gradient(self, gradients: Gradients) -> Array:
        tilts = np.empty(len(gradients.tilts))
        tilts[self.modes.entry_order] = gradients.tilts
        rows = gradients.rows.transpose(1, 0, 2).reshape(gradients.rows.shape[1], -1)[:-1, : self.units]
        return np.concatenate(
            [gradients.cells @ self.to_biases, tilts @ self.to_tilts, (self.to_rows.T @ rows).ravel()]
        )


def _features(start: Array, ranges: Array, slot_offsets: Array) -> tuple[sparse.csr_array, Array, Array]:
    """A matrix from features to slots and slopes, with each feature's coordinate and kind. All are 0 at the start.

    A coordinate has its own value. If it has a few values it also has an indicator of each inner one, as they may be
    mere labels. If it has many, it has its logarithm and whether it is at its lowest, where v bends most.
    """
    blocks, slopes, coordinates, kinds = [], [], [], list[int]()
    for i, (low, high) in enumerate(ranges.T.tolist()):
        steps, span = np.append(np.arange(slot_offsets[i + 1] - slot_offsets[i]), start[i] - low), high - low
        held, unit = np.minimum(steps, steps[-2]), max(span / 4, 1)
        own = {0: steps / unit}
        if span >= CATEGORIES:
            own |= {-1: np.log1p(held), -2: 1.0 * (held == 0)}
        else:
            own |= {value: 1.0 * (held == value) for value in range(1, span)}
        columns = np.column_stack(list(own.values()))
        blocks.append(columns[:-1] - columns[-1])
        slopes.append(np.eye(1, len(own)) / unit)
        coordinates += [i] * len(own)
        kinds += own
    matrix = sparse.csr_array(sparse.vstack([sparse.block_diag(blocks), sparse.block_diag(slopes)]))
    matrix.eliminate_zeros()
    return matrix, np.array(coordinates), np.array(kinds)
