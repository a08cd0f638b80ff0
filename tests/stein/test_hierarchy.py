"""Controls for hierarchical models, what the default spends, and samplers that miss part of their target."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special

import adaptvr as av
from adaptvr._stein.frame import Frame
from adaptvr._stein.hierarchy import Hierarchy, HyperBasis
from adaptvr._stein.hierarchy_fits import hierarchy_of
from adaptvr._stein.mixing_checks import examined_tails
from adaptvr._stein.polynomials import PolynomialGradients, monomials
from adaptvr._stein.scored_draws import ScoredDraws
from adaptvr._stein.stacking import stacked
from adaptvr._stein.wide_quadratics import left_out_fits


def hierarchical(seed, size, scales, is_coupled, draws=2000):
    """Exact draws, scores and means. Each scale is a gamma's root, and sets the spread of its batch and every mean."""
    rng = np.random.default_rng(seed)
    shapes, batch, slopes = rng.uniform(6, 15, scales), np.arange(size) % scales, rng.normal(size=size)
    logs, noise = np.log(rng.gamma(shapes, size=(draws, scales))) / 2, rng.normal(size=(draws, size))
    mixing = np.eye(size) + is_coupled * 0.5 * rng.normal(size=(size, size)) / math.sqrt(size)
    widths, shifts = np.exp(logs[:, batch]), np.exp(logs[:, :1]) * slopes
    own = 2 * shapes - 2 * np.exp(2 * logs) + (noise**2 - 1) @ (batch[:, None] == np.arange(scales))
    own[:, 0] += (noise / widths * shifts).sum(axis=1)
    points = np.hstack([logs, (shifts + widths * noise) @ mixing])
    scores = np.hstack([own, -noise / widths @ np.linalg.inv(mixing).T])
    means = np.append(special.digamma(shapes) / 2, special.poch(shapes[0], 0.5) * slopes @ mixing)
    order = rng.permutation(size + scales)
    return points[:, order], scores[:, order], means[order], set(np.flatnonzero(order < scales))


@pytest.mark.parametrize(("size", "scales", "is_coupled"), [(40, 1, False), (30, 2, False), (20, 2, True)])
def test_a_hierarchy_is_found_and_beats_quadratics(size, scales, is_coupled):
    points, scores, means, hyper = hierarchical(size, size, scales, is_coupled)
    spreads = points.std(axis=0)
    assert hyper <= set(hierarchy_of((points - points.mean(axis=0)) / spreads, scores * spreads).hyper)
    result = av.stein_control_variates(points, points, scores, rng=0)
    quadratic = av.stein_control_variates(points, points, scores, av.LinearBasis(degree=2), rng=0)
    assert result.reliable and "hierarchy" in result.method
    assert (np.abs(result.mean - means) < 4 * result.standard_error).all()
    assert np.median(result.variance / quadratic.variance) < 0.25
    assert np.median(result.standard_error / spreads) < 0.1 / math.sqrt(len(points))
    result.approximator.save("control.safetensors")
    assert np.array_equal(av.load("control.safetensors")(points, scores), result.approximator(points, scores))


@settings(max_examples=5)
@given(st.integers(0, 10**6), st.integers(1, 2))
def test_the_features_of_any_layers_have_mean_zero(seed, count):
    rng = np.random.default_rng(seed)
    axis = np.linspace(-4.2, 4.2, 49)
    points = np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
    coupling = 0.3 * (1 - np.eye(3))
    weights = special.softmax((points @ coupling * points / 2 - points**4 / 4 + points / 3).sum(axis=1))
    powers = np.array([row for row in np.ndindex(*[4] * count) if sum(row) <= 3] + [[-1, 0][:count]])
    basis = HyperBasis(np.array([2, 0][:count]), rng.uniform(0.1, 0.4, count), np.zeros(count), np.ones(count), powers)
    rotations = np.eye(3 - count) + 0.3 * rng.normal(size=(2, 3 - count, 3 - count))
    layers = 0.1 * rng.normal(size=(2, 3, len(powers), 3 - count))
    hierarchy = Hierarchy(*vars(basis).values(), rotations, np.linalg.inv(rotations), *layers, 8)
    features = hierarchy(points, points @ coupling - points**3 + 1 / 3)
    assert features.shape[1] == hierarchy.size
    assert np.abs(weights @ features / np.sqrt(weights @ features**2)).max() < 1e-6


def test_a_gaussian_has_no_hierarchy():
    points = np.random.default_rng(0).normal(size=(1000, 8))
    assert hierarchy_of(points, -points) is None


@given(st.integers(0, 10**6), st.integers(1, 6))
def test_stacking_is_close_to_non_negative_least_squares(seed, count):
    rng = np.random.default_rng(seed)
    errors = rng.normal(size=(count, 60, 3)) * rng.uniform(0.5, 1.5, (count, 1, 3)) + rng.normal(size=(60, 3))
    shares, left = stacked(list(errors))
    assert shares.min() >= 0 and shares.sum(axis=0) == pytest.approx(1)
    assert left == pytest.approx(np.einsum("fk,frk->rk", shares, errors))
    for column in range(3):
        best = optimize.nnls(np.vstack([errors[..., column].T, np.full(count, 1e4)]), np.append(np.zeros(60), 1e4))[1]
        assert np.linalg.norm(left[:, column]) < 1.02 * best


def test_the_default_leaves_out_costly_fits_that_trail():
    points, scores, *_ = hierarchical(0, 28, 1, False, draws=3000)
    tried = {
        record["tried"]
        for record in av.stein_control_variates(points[:, 0], points, scores, rng=0).approximator.history
    }
    assert "hierarchy" in tried and not any("kernel" in name or "net" in name for name in tried)


def test_no_time_gives_the_plain_mean():
    points = np.random.default_rng(0).normal(size=(300, 2))
    result = av.stein_control_variates(np.cos(points), points, -points, max_seconds=1e-9)
    assert result.mean == pytest.approx(np.cos(points).mean(axis=0)) and "no time" in result.method
    assert result.reliable and result.approximator is None


def test_many_integrands_take_turns_and_share_one_control(monkeypatch):
    monkeypatch.setattr("adaptvr._stein.controlled_means.VALUES_AT_ONCE", 100_000)
    rng = np.random.default_rng(0)
    (points, new), slopes = rng.normal(size=(2, 400, 3)), rng.normal(size=(3, 700)) / 4
    result = av.stein_control_variates(np.cos(points @ slopes), points, -points, av.LinearBasis(degree=4), rng=0)
    means = np.exp(-np.square(slopes).sum(axis=0) / 2)
    result.approximator.save("control.safetensors")
    again = av.stein_control_variates(np.cos(new @ slopes), new, -new, av.load("control.safetensors"))
    for own in (result, again):
        assert (np.abs(own.mean - means) < 5 * own.standard_error).all() and own.standard_error.max() < 0.005


def funnel(seed, size, neck):
    """Neal's funnel. A sampler with a fixed step seldom gets below `neck`."""
    rng = np.random.default_rng(seed)
    logs = 1.2 * rng.normal(size=9000)
    logs = logs[rng.random(9000) < special.expit(6 * (logs - neck))][:2000, None]
    noise = rng.normal(size=(2000, size))
    own = (noise**2 - 1).sum(axis=1, keepdims=True) - logs / 1.2**2
    return np.hstack([noise * np.exp(logs), logs]), np.hstack([-noise / np.exp(logs), own])


@pytest.mark.parametrize(("size", "neck"), [(1, -1.5), (8, -1.5), (8, -2.2), (40, -1.0)])
def test_a_missed_neck_is_seen_in_the_draws(size, neck):
    points, scores = funnel(size, size, neck)
    with pytest.warns(av.AccuracyWarning, match=f"coordinate {size} are below .*funnel.*non-centred"):
        result = av.stein_control_variates(points[:, -1], points, scores, rng=0)
    assert not result.reliable and result.mean == pytest.approx(points[:, -1].mean())


@pytest.mark.parametrize("size", [1, 8, 20])
def test_a_funnel_that_was_explored_is_reliable(size):
    points, scores = funnel(size, size, -50)
    result = av.stein_control_variates(points[:, -1], points, scores, rng=0)
    assert result.reliable and abs(result.mean) < 4 * result.standard_error < 0.05


@pytest.mark.parametrize("size", [2, 60])
def test_chains_in_different_modes_are_named(size):
    noise = np.random.default_rng(size).normal(size=(4, 200, size))
    points = noise + np.array([1, -1, 1, 1])[:, None, None] * 8 * (np.arange(size) == 0)
    with pytest.warns(av.AccuracyWarning, match=r"2 different modes \(counting from 1: 1, 3, 4; 2\)"):
        assert not av.stein_control_variates(points[..., 0], points, -noise, rng=0).reliable
    even = av.stein_control_variates(points[..., 0] ** 2, points, -noise, rng=0)
    assert even.reliable and abs(even.mean - 65) < 4 * even.standard_error < 12


def test_a_sound_fit_with_many_groups_raises_no_alarm():
    for seed in range(3):
        points, scores, *_ = hierarchical(seed, 120, 2, True)
        assert not examined_tails(ScoredDraws.of(points, scores, points, np.ones(2000), np.zeros(2000, int)), str).fault


def test_a_long_tail_that_the_control_leaves_keeps_the_plain_error():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(1500, 10)) / np.sqrt(rng.chisquare(7, (1500, 1)) / 7)
    scores = -17 * points / (7 + np.square(points).sum(axis=1, keepdims=True))
    result = av.stein_control_variates(points[:, 0] ** 2, points, scores, av.LinearBasis(degree=2), rng=0)
    assert result.variance < 0.8 * np.var(points[:, 0] ** 2) < 1500 * result.standard_error**2
    assert abs(result.mean - 7 / 5) < 4 * result.standard_error < 0.5


def test_leaving_out_a_stretch_of_wide_quadratics_equals_refitting(monkeypatch):
    monkeypatch.setattr("adaptvr._stein.wide_quadratics.WIDE_RIDGE", 0.0)
    rng = np.random.default_rng(0)
    points, values, weights = rng.normal(size=(40, 3)), rng.normal(size=(40, 2)), rng.uniform(1, 3, 40)
    draws, features = (
        ScoredDraws.of(points, -(points**3), values, weights, np.zeros(40)),
        PolynomialGradients(monomials(3, 2)),
    )
    _, controls, levels = left_out_fits(draws, Frame.identity(3), features, np.split(np.arange(40), 5))
    table, roots = np.column_stack([np.ones(40), features(points, -(points**3))]), np.sqrt(weights)[:, None]
    coefficients = np.linalg.lstsq((roots * table)[8:], (roots * values)[8:])[0]
    assert levels[0] == pytest.approx(coefficients[0]) and controls[:8] == pytest.approx(
        table[:8, 1:] @ coefficients[1:]
    )


def test_quadratics_with_nearly_as_many_terms_as_draws():
    rng = np.random.default_rng(0)
    points, form = rng.normal(size=(1000, 37)), rng.normal(size=(37, 37))
    result = av.stein_control_variates((points @ form * points).sum(axis=1), points, -points, rng=0)
    assert result.reliable and abs(result.mean - np.trace(form)) < 4 * result.standard_error < 0.5  # Plain: 1.2 each.
    new = rng.normal(size=(200, 37))
    assert np.std((new @ form * new).sum(axis=1) - result.approximator(new, -new)) < 2


def test_a_tail_of_another_form_beyond_the_draws_is_allowed_for(monkeypatch):
    """The density has a shelf of mass 4e-5, as where a likelihood levels off. No draw is on it."""
    grid = np.linspace(-40, 9, 200_001)
    logs = np.logaddexp(-(grid**2) / 2 + grid**3 / 60, -9 - np.hypot(grid + 4, 1))
    weights, widened = special.softmax(logs), []
    for seed in range(3):
        points = np.interp(np.random.default_rng(seed).uniform(2e-4, 1, 2000), weights.cumsum(), grid)
        scores = np.interp(points, grid, np.gradient(logs, grid))
        result = av.stein_control_variates(points, points, scores, rng=0)
        assert abs(result.mean - weights @ grid) < 4 * result.standard_error < 0.004
        # This shelf shows a little in the scores, so the interval would hold anyway. The allowance is checked apart.
        with monkeypatch.context() as patch:
            patch.setattr("adaptvr._stein.folded.UNSEEN_TAIL", 0.0)
            bare = av.stein_control_variates(points, points, scores, rng=0).standard_error
        assert result.standard_error == pytest.approx(np.clip(0.5 * points.std() / 2000, bare, 8 * bare), rel=1e-3)
        widened.append(result.standard_error > 1.01 * bare)
    assert any(widened)


def test_a_chain_beside_a_neck_gets_a_wider_interval(monkeypatch):
    points, scores = funnel(0, 3, -50)
    order = np.argsort(np.arange(2000) // 8 + points[:, -1] / 100)  # Neighbours are alike, as in a chain.
    values, points, scores = np.cos(points[order, -1]), points[order], scores[order]
    wide = av.stein_control_variates(values, points, scores, av.LinearBasis(degree=3), rng=0)
    monkeypatch.setattr("adaptvr._stein.controlled_means.NECK_CAUTION", 1.0)
    narrow = av.stein_control_variates(values, points, scores, av.LinearBasis(degree=3), rng=0)
    assert wide.mean == narrow.mean and narrow.standard_error < wide.standard_error <= 3 * narrow.standard_error
