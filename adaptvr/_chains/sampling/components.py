"""The values of a chain whose cycles are all small, as in most protocols, found in one pass from the end.

Each strongly connected component is eliminated once those that it leads to are known. Nothing is subtracted, as in
`elimination.py`, and values are kept in logs between components.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from adaptvr._base.compile import compiled
from adaptvr._base.typing import Array
from adaptvr._chains.problems.branches import offsets_of
from adaptvr._chains.tuning import COMPONENT_WORK_PER_STATE


def log_values_by_components(moves: sparse.csr_array, exits: Array, log_costs: Array) -> Array | None:
    """log x for x = b + Ax, where `exits` are what the rows of A lack of 1. None if the components are too large."""
    labels = csgraph.connected_components(moves, connection="strong")[1]
    sizes = np.bincount(labels)
    # SciPy numbers a component after those that it leads to, but does not promise to.
    is_ordered = (labels[moves.indices] <= np.repeat(labels, np.diff(moves.indptr))).all()
    if not is_ordered or (sizes.astype(float) ** 3).sum() > COMPONENT_WORK_PER_STATE * len(labels):
        return None
    matrix = moves.indptr.astype(np.int64), moves.indices.astype(np.int32), moves.data
    logs = _solved(*matrix, exits, log_costs, np.argsort(labels, kind="stable"), offsets_of(sizes), int(sizes.max()))
    return logs if len(logs) else None


@compiled
def _solved(
    offsets: Array,
    columns: Array,
    entries: Array,
    exits: Array,
    log_costs: Array,
    order: Array,
    starts: Array,
    most: int,
) -> Array:
    """It is empty if a component's values span more than floats can hold."""
    logs, places = np.empty(len(order)), np.empty(len(order), np.int64)
    for position in range(len(order)):
        places[order[position]] = position
    inner, leaving, gains = np.empty((most, most)), np.empty(most), np.empty(most)
    for component in range(len(starts) - 1):
        first, size, unit = starts[component], starts[component + 1] - starts[component], -np.inf
        for i in range(size):
            row = order[first + i]
            largest, leaving[i], inner[i, :size] = log_costs[row], exits[row], 0.0
            for entry in range(offsets[row], offsets[row + 1]):
                if places[columns[entry]] >= first:
                    inner[i, places[columns[entry]] - first] += entries[entry]
                else:
                    largest, leaving[i] = max(largest, logs[columns[entry]]), leaving[i] + entries[entry]
            total = np.exp(log_costs[row] - largest)
            for entry in range(offsets[row], offsets[row + 1]):
                if places[columns[entry]] < first:
                    total += entries[entry] * np.exp(logs[columns[entry]] - largest)
            gains[i] = largest + np.log(total) if largest > -np.inf else largest
            unit = max(unit, gains[i])
        for i in range(size):
            gains[i], logs[order[first + i]] = np.exp(gains[i] - unit), -np.inf
        if unit == -np.inf:
            continue
        for i in range(size):
            pivot = leaving[i]
            for j in range(i + 1, size):
                pivot += inner[i, j]
            gains[i], leaving[i] = gains[i] / pivot, leaving[i] / pivot
            for j in range(i + 1, size):
                inner[i, j] /= pivot
            for k in range(i + 1, size):
                if inner[k, i] > 0:
                    gains[k], leaving[k] = gains[k] + inner[k, i] * gains[i], leaving[k] + inner[k, i] * leaving[i]
                    for j in range(i + 1, size):
                        inner[k, j] += inner[k, i] * inner[i, j]
        for i in range(size - 1, -1, -1):
            for j in range(i + 1, size):
                gains[i] += inner[i, j] * gains[j]
            if not 1e-280 < gains[i] < 1e280:
                return logs[:0]
            logs[order[first + i]] = unit + np.log(gains[i])
    return logs
