"""A rough zero-variance proposal, from a finite chain that imitates a continuous one (Kushner and Dupuis, 2001).

The nodes are spread over the states that a weighted ensemble reached. Steps are simulated from each node, and moved to
the nearest one. That chain's value function v is solved for, and the proposal at a node has the mean and the spread of
``φ(noise) · v(next node)``.

A linear solve does not mind how long paths are, and leaves v flat inside a metastable well. Imitating whole paths does
neither, so this is the better start where it can be had: in a few dimensions, and with no last step.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, spatial, special

from adaptvr._base.budget import Budget
from adaptvr._base.typing import Array
from adaptvr._continuous.lost_routes import stepped
from adaptvr._continuous.problems import ContinuousChain
from adaptvr._continuous.tuning import (
    BUSY_NODE_VISITS,
    FLAT_NODE_SHARE,
    MESH_DIMENSIONS,
    MESH_DRAWS,
    MESH_NODES,
    MESH_SPREADS,
    MESH_VARIANCES,
)

LEAK = 1e-7  # Each step ends a path with this chance, so that a closed set of nodes cannot make the system singular.
STATES_PER_NODE = 30  # in the sample that places the nodes


class Mesh(NamedTuple):
    """One row for each node."""

    nodes: Array
    shifts: Array
    spreads: Array
    visits: Array  # A path that pays is expected to visit the node this often.
    values: Array
    scales: Array  # Distances are in these units, one for each coordinate.

    def log_values(self, t: int, states: Array) -> Array:
        """The mean of log v over a few nodes near each state, which is smoother than the nearest one's, at any time."""
        logs = np.log(np.maximum(self.values, 1e-300))
        return logs[self.nearest(states, min(3, len(logs)))].reshape(len(states), -1).mean(axis=1)

    def nearest(self, states: Array, count: int = 1) -> Array:
        return spatial.cKDTree(self.nodes / self.scales).query((states / self.scales).clip(-1e100, 1e100), k=count)[1]


def suits_mesh(chain: ContinuousChain) -> bool:
    return chain.steps is None and len(chain.initial_state) <= MESH_DIMENSIONS


def solved_mesh(chain: ContinuousChain, reached: Array, rng: np.random.Generator, budget: Budget) -> Mesh | None:
    """The proposal among the `reached` states, or None if the chain does not suit or no node leads to a payment."""
    states = reached[rng.integers(len(reached), size=STATES_PER_NODE * MESH_NODES)]
    scales = np.where(np.ptp(states, axis=0) > 0, states.std(axis=0), np.inf)
    is_affordable = budget.evaluations_left > 20 * MESH_NODES * MESH_DRAWS
    if not (suits_mesh(chain) and np.isfinite(scales).any() and is_affordable):
        return None
    coarse = _solved(chain, _nodes(chain, states, scales, MESH_NODES // 2), scales, rng, budget)
    if coarse is None:
        return None
    # The second mesh spends its nodes where paying paths go, and v is not flat.
    pushed = coarse.visits * np.minimum(np.square(coarse.shifts).sum(axis=1) + FLAT_NODE_SHARE, 1)
    visits = pushed[coarse.nearest(states, min(4, len(pushed)))].reshape(len(states), -1).mean(axis=1)
    states = states[rng.random(len(states)) < (visits / (visits + BUSY_NODE_VISITS)) ** 0.7]
    if len(states) < MESH_NODES:
        return coarse
    return _solved(chain, _nodes(chain, states, scales, MESH_NODES), scales, rng, budget) or coarse


def _nodes(chain: ContinuousChain, states: Array, scales: Array, count: int) -> Array:
    """The initial state, and the states nearest to the centres that a few rounds of k-means find."""
    points = states / scales
    centres = points[:count]
    for _ in range(4):
        labels = spatial.cKDTree(centres).query(points)[1]
        sizes = np.bincount(labels)
        centres = np.column_stack([np.bincount(labels, row)[sizes > 0] for row in points.T]) / sizes[sizes > 0, None]
    # A mean of states need not be a state, as when a coordinate counts.
    return np.vstack([chain._start(1), states[np.unique(spatial.cKDTree(points).query(centres)[1])]])


def _solved(
    chain: ContinuousChain, nodes: Array, scales: Array, rng: np.random.Generator, budget: Budget
) -> Mesh | None:
    """Each round draws half of its steps from the proposal of the round before, as paying steps are rare."""
    count, dimension, tree = len(nodes), chain._dimension, spatial.cKDTree(nodes / scales)
    shifts, origins = np.zeros((count, dimension)), np.arange(count).repeat(2 * MESH_DRAWS)
    for spread in MESH_SPREADS:
        plain = _even_normals(count, dimension, rng)
        noise = np.concatenate([plain, shifts[:, None] + spread * plain], axis=1)
        log_ratios = 0.5 * (noise**2 - ((noise - shifts[:, None]) / spread) ** 2).sum(axis=2)
        chances = special.softmax(-np.logaddexp(0, log_ratios - dimension * np.log(spread)), axis=1)
        budget.charge(len(origins))
        moves = stepped(chain, 0, nodes[origins], noise.reshape(-1, dimension).T)
        arrivals = (moves.arrivals / scales).clip(-1e100, 1e100).reshape(count, 2 * MESH_DRAWS, -1)
        targets, gains = _rounded(tree, arrivals, moves.going.reshape(count, -1)), np.exp(moves.log_gains)
        onward = chain.discount * chances.ravel() * moves.going
        kernel = np.bincount(origins * count + targets, onward * (onward > 1e-40), count**2).reshape(count, count)
        factors = linalg.lu_factor((1 + LEAK) * np.eye(count) - kernel, check_finite=False)
        values = linalg.lu_solve(factors, np.bincount(origins, chances.ravel() * gains), check_finite=False).clip(0)
        masses = chances * (gains + moves.going * values[targets]).reshape(count, -1)
        totals = masses.sum(axis=1)
        if not 0 < totals[0] < np.inf:
            return None
        # The plain noise has a known mean and variance, so it serves as a control. No noise is left where v is flat.
        changes = (masses / (totals[:, None] + 1e-300) - chances) * (totals > 0)[:, None]
        shifts = np.einsum("km,kmd->kd", changes, noise)
    variances = 1 + np.einsum("km,kmd->kd", changes, noise**2) - shifts**2
    visits = linalg.lu_solve(factors, np.eye(1, count)[0], trans=1, check_finite=False).clip(0) * totals / totals[0]
    return Mesh(nodes, shifts, np.sqrt(variances.clip(*MESH_VARIANCES)), visits, values, scales)


def _rounded(tree: spatial.cKDTree, arrivals: Array, going: Array) -> Array:
    """The node that stands for each of a node's arrivals, of which the first half are plain.

    Rounding adds noise, and a barrier's height in units of the noise is an exponent. So the arrivals are first drawn
    towards their mean, by as much as rounding spreads them (Sheppard's correction).
    """
    plain, some = arrivals[:, :MESH_DRAWS], slice(None, None, 3)
    errors = np.square(tree.data[tree.query(arrivals[:, some])[1]] - arrivals[:, some]) * going[:, some, None]
    added = errors.sum(axis=1, keepdims=True) / np.maximum(going[:, some].sum(axis=1), 1)[:, None, None]
    means, variances = plain.mean(axis=1, keepdims=True), plain.var(axis=1, keepdims=True)
    shrunk = means + (arrivals - means) * np.sqrt(np.clip(1 - added / (variances + 1e-300), 0.8, 1))
    return tree.query(shrunk)[1].ravel()


def _even_normals(count: int, dimension: int, rng: np.random.Generator) -> Array:
    """For each node, Sobol points under a random shift of its own, and their mirror images."""
    from scipy.stats import qmc

    uniforms = (qmc.Sobol(dimension, rng=rng).random(MESH_DRAWS // 2) + rng.random((count, 1, dimension))) % 1
    normals = special.ndtri(uniforms.clip(1e-12, 1 - 1e-12))
    return np.concatenate([normals, -normals], axis=1)
