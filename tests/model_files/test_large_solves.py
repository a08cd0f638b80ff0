"""The solvers that only large chains reach."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from own_models import read
from scipy import linalg, sparse, stats

import adaptvr as av
from adaptvr._base.budget import Budget
from adaptvr._chains.direct.transient import Transient
from adaptvr._chains.sampling.components import log_values_by_components


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(0, 10**6))
def test_components_give_what_a_linear_solve_does(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 30)
    moves = rng.random((size, size)) * (rng.random((size, size)) < np.where(np.tri(size), 0.3, 0.02))
    exits, costs = rng.uniform(0.01, 1, size), rng.random(size) * (rng.random(size) < 0.3)
    moves, exits = (own / (moves.sum(axis=1) + exits).reshape(-1, *[1] * (own.ndim - 1)) for own in (moves, exits))
    with np.errstate(divide="ignore"):
        logs = log_values_by_components(sparse.csr_array(moves), exits, np.log(costs) - 2000)
    assert np.exp(logs + 2000) == pytest.approx(linalg.solve(np.eye(size) - moves, costs), rel=1e-9, abs=1e-14)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10**6))
def test_arnoldi_on_random_stiff_chains(seed):
    rng = np.random.default_rng(seed)
    moves = 10 ** rng.uniform(-4, 2, (150, 150)) * (rng.random((150, 150)) < 0.03) * (1 - np.eye(150))
    exits, flows, finals = 10 ** rng.uniform(-6, 0, (3, 150)) * (rng.random((3, 150)) < 0.1)
    transient = Transient(sparse.csr_array(moves), exits, flows[:, None], finals[:, None], 10 ** rng.uniform(0, 3))
    found, exact = transient._projected(1e12, Budget()), transient._squared(Budget())
    assert found.values[-1, 0, 0] == pytest.approx(exact.values[-1, 0, 0], rel=found.error + 1e-9, abs=0)


@pytest.mark.parametrize("periods", [3.3, 10.3, 25.3])
def test_arnoldi_does_not_smooth_away_a_clock(periods):
    size = 20_000
    ring = sparse.csr_array((np.full(size, 1.0 * size), (np.arange(size), (np.arange(size) + 1) % size)))
    angles, none = 2 * math.pi * np.arange(size) / size, np.zeros((size, 1))
    found = Transient(ring, none[:, 0], none, 1 + np.cos(angles)[:, None], periods)._projected(1e9, Budget())
    exact = 1 + np.exp(size * periods * (np.exp(1j * angles[1]) - 1)).real
    assert found is None or found.values[-1, 0, 0] == pytest.approx(exact, rel=found.error)


def test_a_thin_route_through_a_vast_lattice(tmp_path):
    side = "module side y : [0..9999]; z : [0..9999]; [] y<9999 -> 1 : (y'=y+1); [] z<9999 -> 1 : (z'=z+1); endmodule"
    model = read(tmp_path, f"ctmc module main x : [0..400]; [] x<400 -> 300 : (x'=x+1); endmodule {side}")
    result = av.estimate(model.query("P=? [ F<=1 x=400 & y+z<9000 ]"), rng=0)
    exact = stats.poisson.sf(399, 300)
    assert result.reliable and "likeliest" in result.method
    assert abs(result.mean - exact) <= result.standard_error < 1e-3 * exact


def test_a_stiff_lattice_with_a_long_horizon(tmp_path):
    queues = "".join(
        f"module q{i} n{i} : [0..999]; [] n{i}<999 -> {rate} : (n{i}'=n{i}+1); [] n{i}>0 -> 1e3*n{i} : (n{i}'=n{i}-1);"
        "endmodule "
        for i, rate in enumerate((9e3, 4e3))
    )
    result = av.estimate(read(tmp_path, f"ctmc {queues}").query("P=? [ F<=500 n0+n1>70 ]"), rng=0)
    # The sum is one such queue, and forgets its start in a thousandth of the time.
    chances = stats.poisson.pmf(np.arange(71), 13)
    exact = 500 / (np.cumsum(chances) / (13e3 * chances)).sum()
    assert result.reliable and "Arnoldi" in result.method and result.relative_error < 1e-3
    assert result.mean == pytest.approx(exact, rel=1e-4, abs=0)
