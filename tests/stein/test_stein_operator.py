"""The pieces of a Stein control, against automatic differentiation, quadrature and refitting."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, special

import adaptvr as av
from adaptvr._approximators.kernels import KERNELS
from adaptvr._approximators.ridge_path import RidgePath
from adaptvr._base.autocorrelation import correlation_times
from adaptvr._stein.frame import Frame
from adaptvr._stein.kernel import SteinKernel
from adaptvr._stein.modes import separate_modes
from adaptvr._stein.module import ModuleGradient
from adaptvr._stein.network import FieldNetwork
from adaptvr._stein.polynomials import (
    OrthonormalPolynomials,
    PolynomialFields,
    PolynomialGradients,
    monomials,
)
from adaptvr._stein.scored_draws import ScoredDraws

seeds = st.integers(0, 10**6)


def quartic_grid():
    """Points, scores and quadrature weights of a skewed, correlated density that is not Gaussian."""
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.linspace(-5, 5, 161)] * 2))
    density = np.exp(-(x**4) / 4 - y**4 / 4 + 0.7 * x * y + 0.5 * x)
    return (
        np.column_stack([x, y]),
        np.column_stack([-(x**3) + 0.7 * y + 0.5, -(y**3) + 0.7 * x]),
        density / density.sum(),
    )


def smooth_module(rng):
    module = torch.nn.Sequential(torch.nn.Linear(2, 3), torch.nn.Softplus(), torch.nn.Linear(3, 1))
    torch.nn.utils.vector_to_parameters(torch.tensor(rng.normal(size=13)), module.parameters())
    return module


FEATURES = {
    "gradients": lambda rng: PolynomialGradients(monomials(2, 5)),
    "fields": lambda rng: PolynomialFields.below(2, 5, 100),
    **{name: lambda rng, k=k: SteinKernel(k, 1.3, *rng.normal(size=(2, 4, 2))) for k, name in enumerate(KERNELS)},
    "net": lambda rng: FieldNetwork.started(2, (4,), rng),
    "deep net": lambda rng: FieldNetwork.started(2, (4, 3, 5), rng),
    "module": lambda rng: ModuleGradient.started(smooth_module(rng), rng.normal(size=(9, 2)), rng),
}


@pytest.mark.parametrize("name", FEATURES)
def test_every_feature_has_mean_zero_in_any_frame(name):
    points, scores, weights = quartic_grid()
    frame = Frame(np.array([0.3, -0.1]), np.array([0.8, 1.5]), np.array([[1.0, 0.3], [0.3, 0.9]]))
    columns = FEATURES[name](np.random.default_rng(0))(*frame(points, scores))
    assert (np.abs(weights @ columns) < 1e-7 * (weights @ np.abs(columns))).all()


@pytest.mark.parametrize("name", ["net", "deep net", "module"])
def test_a_nets_gradients_match_differences(name):
    rng = np.random.default_rng(1)
    net, (points, scores) = FEATURES[name](rng), rng.normal(size=(2, 7, 2))
    step = 1e-6 * rng.normal(size=len(net.parameters))
    above, below = (type(net)(**vars(net) | {"parameters": net.parameters + s})(points, scores) for s in (step, -step))
    assert net.gradients(points, scores) @ step == pytest.approx((above - below)[:, 0] / 2, rel=1e-5, abs=1e-14)


def matern(r):
    t = math.sqrt(7) * r
    return (1 + t + 2 * t**2 / 5 + t**3 / 15) * torch.exp(-t)


BASES = {"gaussian": lambda r: torch.exp(-(r**2) / 2), "imq": lambda r: (1 + r**2) ** -0.5, "matern": matern}


@pytest.mark.parametrize("kernel", BASES)
def test_the_discrepancy_matches_automatic_differentiation(kernel):
    rng = np.random.default_rng(2)
    (points, scores), weights = rng.normal(size=(2, 4, 3)), rng.random(4)

    def base(x, y):
        return BASES[kernel]((x - y).norm() / 1.7)

    def stein(x, y, s, t):
        dx, dy = torch.func.grad(base, (0, 1))(x, y)
        return torch.func.jacrev(torch.func.grad(base), 1)(x, y).trace() + s @ dy + t @ dx + s @ t * base(x, y)

    x, s = torch.tensor(points), torch.tensor(scores)
    matrix = np.array([[stein(x[i], x[j] + 1e-7 * (i == j), s[i], s[j]) for j in range(4)] for i in range(4)])
    found = av.kernel_stein_discrepancy(points, scores, weights=weights, kernel=kernel, bandwidth=1.7)
    assert found == pytest.approx(math.sqrt(weights @ matrix @ weights) / weights.sum(), rel=1e-5)


@given(st.integers(1, 4), st.integers(0, 7))
def test_the_sets_of_monomials(dimension, degree):
    grid = np.indices([degree + 1] * dimension).reshape(dimension, -1).T[1:]
    wanted = {
        "total": grid.sum(axis=1) <= degree,
        "additive": np.count_nonzero(grid, axis=1) == 1,
        "hyperbolic": (grid + 1).prod(axis=1) <= degree + 1,
    }
    for shape, is_in in wanted.items():
        factors = monomials(dimension, degree, shape)
        powers = [np.bincount(row % dimension, row // dimension, dimension).tolist() for row in factors]
        assert sorted(powers) == sorted(grid[is_in].tolist())


@pytest.mark.parametrize(("basis", "rule"), [(0, special.roots_legendre), (1, special.roots_chebyt)])
def test_the_orthonormal_bases(basis, rule):
    def grid(rule):
        nodes, weights = rule(8)
        return np.stack(np.meshgrid(nodes, nodes), -1).reshape(-1, 2), np.outer(
            weights, weights
        ).ravel() / weights.sum() ** 2

    polynomials, (positions, weights) = OrthonormalPolynomials(monomials(2, 6), basis), grid(rule)
    columns = polynomials.at(positions)
    assert columns.T * weights @ columns == pytest.approx(np.eye(polynomials.size), abs=1e-12)
    positions, weights = grid(special.roots_legendre)
    assert weights @ polynomials.at(positions) == pytest.approx(polynomials.means(2), abs=1e-12)


@given(seeds, st.sampled_from([1, 3]), st.integers(0, 30))
def test_leaving_out_a_block_equals_refitting(seed, length, penalised):
    table = np.random.default_rng(seed).normal(size=(18, 2 + penalised + 1))
    path, penalty = RidgePath(table.T @ table, 2, 1, 0.3), np.diag([0, 0] + [0.3] * penalised)

    def fitted(rows):
        return np.linalg.solve(rows[:, :-1].T @ rows[:, :-1] + penalty, rows[:, :-1].T @ rows[:, -1])

    rotated, targets = path.rotated(table[:, :-1]), table[:, -1:]
    errors, influences = path.left_out(rotated, targets, length, 0), path.influences(rotated, np.ones(1))
    assert path.singly_left_out(rotated, targets, [0])[0] == pytest.approx(path.left_out(rotated, targets, 1, 0))
    assert path.coefficients(np.array([0]))[:, 0] == pytest.approx(fitted(table), abs=1e-9)
    assert errors[:length, 0] == pytest.approx(table[:length, -1] - table[:length, :-1] @ fitted(table[length:]))
    assert influences[0] @ table[:, -1] == pytest.approx(fitted(table)[0], abs=1e-9)


@given(seeds, st.integers(1, 5))
def test_the_frame_makes_a_gaussian_exactly_standard(seed, dimension):
    rng = np.random.default_rng(seed)
    root = (np.eye(dimension) + 0.3 * rng.normal(size=(dimension, dimension))) * 10 ** rng.uniform(-6, 6, dimension)
    noise = rng.normal(size=(20, dimension))
    points, scores = noise @ root, -noise @ np.linalg.inv(root).T
    standard, standard_scores = Frame.of(points, scores, np.full(20, 0.05), always_rotate=True)(points, scores)
    assert np.ptp(standard + standard_scores, axis=0).max() < 1e-4


def test_the_correlation_time_of_an_autoregression():
    terms = signal.lfilter([1], [1, -0.8], np.random.default_rng(3).normal(size=(400_000, 1)), axis=0)
    times, lags = correlation_times(terms, np.arange(len(terms)) // 100_000)
    assert times == pytest.approx(9, rel=4 * math.sqrt(2 * lags[0] / len(terms)))


@given(seeds, st.integers(1, 13), st.integers(2, 10))
def test_folds_respect_chains_and_never_share_a_state(seed, chains, count):
    rng = np.random.default_rng(seed)
    walk = signal.lfilter([1], [1, -0.8], rng.normal(size=(chains * 60, 1)), axis=0)
    points = np.repeat(walk, 2, axis=0)
    draws = ScoredDraws.of(points, -points, points, np.ones(len(points)), np.arange(len(points)) // 120)
    folds = draws.folds(count)
    assert np.array_equal(draws.points, walk)
    assert np.array_equal(np.concatenate([test for _, test in folds]), np.arange(len(walk)))
    for train, test in folds:
        shared = train[np.isin(draws.chains[train], draws.chains[test])]
        assert len(train) and not (chains >= count and len(shared))
        assert np.abs(shared[:, None] - test).min(initial=999) >= min(draws.memory, len(walk) // 20 + 1)


@pytest.mark.parametrize("far", [[8.5], [8.5, 8.6, 9.3, 9.4], [-7.0, -6.5]])
def test_a_mode_with_only_a_few_draws_is_found(far):
    rng = np.random.default_rng(4)
    points = np.append(rng.normal(size=200), far)[:, None]
    labels = separate_modes(points, 8 * np.sign(points) * (np.abs(points) > 4) - points, rng)
    assert labels.tolist() == [0] * 200 + [1] * len(far)


@pytest.mark.parametrize(("dimension", "modes"), [(1, 3), (2, 1), (2, 5), (10, 1), (10, 3), (30, 2)])
def test_separate_modes_are_found(dimension, modes):
    rng = np.random.default_rng(4)
    centres = (
        np.arange(modes)[:, None] * 12.0
        if dimension == 1
        else 30 * rng.normal(size=(modes, dimension)) / dimension**0.5
    )
    owners, noise = rng.integers(modes, size=600), rng.normal(size=(600, dimension))
    labels = separate_modes(centres[owners] + noise, -noise, rng)
    assert len(set(labels)) == len(set(zip(labels, owners, strict=True))) == modes
