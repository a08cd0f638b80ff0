"""Stein control variates on users' draws, against exact means."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import adaptvr as av

WAVE = math.exp(-0.5) * math.cos(0.5)
QUADRATIC, CUBIC = av.LinearBasis(degree=2), av.LinearBasis(degree=3)


def normals(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def wave(x):
    return np.cos(x.sum(axis=-1) / math.sqrt(x.shape[-1]) + 0.5)


def log_gammas(*shape, seed=0):
    x = np.log(np.random.default_rng(seed).gamma(3, size=shape))
    return x, 3 - np.exp(x)


def metropolis(chains, draws, step, seed):
    rng = np.random.default_rng(seed)
    at, points = rng.normal(size=(chains, 2)), []
    for _ in range(draws):
        proposed = at + step * rng.normal(size=at.shape)
        at = np.where(np.log(rng.random((chains, 1))) < (at**2 - proposed**2).sum(1, keepdims=True) / 2, proposed, at)
        points.append(at)
    return np.stack(points, axis=1)


def assert_right(result, truth, largest_error=math.inf):
    assert result.reliable
    assert np.all(np.abs(result.mean - truth) <= 4 * result.standard_error)
    assert np.all(result.standard_error < largest_error)


def unreliable(match, *arguments, **options):
    with pytest.warns(av.AccuracyWarning, match=match):
        result = av.stein_control_variates(*arguments, rng=0, **options)
    assert not result.reliable
    return result


def tanh_module(activation=torch.nn.Tanh):
    module = torch.nn.Sequential(torch.nn.Linear(2, 5), activation(), torch.nn.Linear(5, 1))
    torch.nn.utils.vector_to_parameters(torch.tensor(normals(21)), module.parameters())
    return module


APPROXIMATORS = [
    None,
    av.LinearBasis(),
    av.LinearBasis(degree=4),
    av.LinearBasis(degree=4, penalty="lasso"),
    av.LinearBasis(penalty="lasso"),
    av.LinearBasis(interactions=False),
    av.KernelRidge(),
    av.KernelRidge(kernel="gaussian", degree=0),
    av.KernelRidge(kernel="matern", degree=1, bandwidth=3.0, ridge=1e-8),
    av.KernelRidge(kernel="imq", centres=40),
    av.NeuralNet(hidden=(5,)),
]


@pytest.mark.parametrize("approximator", APPROXIMATORS, ids=repr)
def test_each_approximator_beats_the_plain_mean_and_is_reused(approximator):
    (x, scores), truth = log_gammas(150, 2), 2 * special.digamma(3)
    result = av.stein_control_variates(x.sum(axis=1), x, scores, approximator, rng=0)
    assert_right(result, truth, x.sum(axis=1).std() / math.sqrt(len(x)) / 5)
    assert result.approximator.history and isinstance(result.mean, float)
    result.approximator.save("control.safetensors")
    control, (new, scores) = av.load("control.safetensors"), log_gammas(150, 2, seed=1)
    assert np.array_equal(control(new, scores), result.approximator(new, scores))
    assert_right(av.stein_control_variates(new.sum(axis=1), new, scores, control), truth, 0.02)


def test_a_module_of_the_users(monkeypatch):
    monkeypatch.setattr("adaptvr._stein.cross_fitting.CROSS_FITTING_FOLDS", ((math.inf, 2),))
    x, module = normals(200, 2), tanh_module()
    result = av.stein_control_variates(wave(x), x, -x, av.NeuralNet(module), rng=0)
    assert_right(result, WAVE, av.stein_control_variates(wave(x), x, -x, QUADRATIC, rng=0).standard_error / 2)
    result.approximator.save("control.safetensors")
    assert np.array_equal(av.load("control.safetensors", module=tanh_module())(x, -x), result.approximator(x, -x))
    with pytest.raises(ValueError, match="kinks"):
        av.stein_control_variates(wave(x), x, -x, av.NeuralNet(tanh_module(torch.nn.ReLU)), rng=0)


def test_the_default_is_repeatable_and_tries_all_three_kinds():
    x = normals(380, 2)
    first, second = (av.stein_control_variates(np.abs(x[:, 0]), x, -x, rng=5) for _ in range(2))
    assert (first.mean, first.standard_error) == (second.mean, second.standard_error)
    assert_right(first, math.sqrt(2 / math.pi), 0.003)
    tried = " ".join(record["tried"] for record in first.approximator.history)
    assert all(kind in tried for kind in ("polynomial", "kernel", "net"))


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.integers(1, 4))
def test_quadratics_under_any_gaussian_are_exact(seed, dimension):
    rng = np.random.default_rng(seed)
    scales, centre = 10 ** rng.uniform(-3, 3, dimension), rng.normal(size=dimension)
    root, form = (
        np.eye(dimension) + 0.3 * rng.normal(size=(dimension, dimension)),
        rng.normal(size=(dimension, dimension)),
    )
    noise = rng.normal(size=(80, dimension))
    x = centre + noise @ root
    result = av.stein_control_variates(
        (x @ form * x).sum(1), x * scales, -noise @ np.linalg.inv(root).T / scales, rng=0
    )
    assert result.mean == pytest.approx(np.trace(form @ root.T @ root) + centre @ form @ centre, abs=1e-7)


def test_a_deliberately_bad_control_adds_no_bias():
    x, new = normals(100, 1), normals(40_000, 1, seed=1)
    bad = av.stein_control_variates(np.sin(x[:, 0]) + x[:, 0] ** 2, x, -x, av.KernelRidge(), rng=0).approximator
    result = av.stein_control_variates(np.exp(new[:, 0]), new, -new, bad)
    assert_right(result, math.exp(0.5))
    assert "left out" not in result.method
    assert "left out" in av.stein_control_variates(np.cos(new[:, 0]), new, -new, bad).method


@pytest.mark.parametrize("kind", ["independent", "metropolis"])
def test_intervals_cover(kind, monkeypatch):
    monkeypatch.setattr("adaptvr._stein.cross_fitting.CROSS_FITTING_FOLDS", ((math.inf, 4),))
    covered = 0
    for seed in range(40):
        x = normals(120, 2, seed=seed) if kind == "independent" else metropolis(4, 400, 0.7, seed)
        interval = av.stein_control_variates(wave(x), x, -x, CUBIC, rng=seed).confidence_interval()
        covered += interval.low <= WAVE <= interval.high
    assert covered >= stats.binom.ppf(0.005, 40, 0.95)


def test_the_error_beyond_the_outermost_draws_is_in_the_interval():
    """A polynomial of high degree leaves almost nothing within the draws' range, so their spread alone flatters."""
    for seed in range(15):
        x, scores = log_gammas(100, 1, seed=seed)
        result = av.stein_control_variates(x[:, 0], x, scores, av.LinearBasis(degree=8), rng=seed)
        assert_right(result, special.digamma(3), 1e-3)


@pytest.mark.parametrize("reach", [3.5, 10])
def test_separate_modes_are_weighed_by_their_draws(reach):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(280, 1)) + np.where(rng.random((280, 1)) < 0.25, reach, -reach)
    result = av.stein_control_variates(x[:, 0], x, reach * np.tanh(reach * x + special.logit(0.25) / 2) - x, rng=0)
    assert_right(result, -reach / 2, 1.5 * x.std() / math.sqrt(len(x)))


@pytest.mark.parametrize(("shift", "width", "share", "shape"), [(0, 10, 0.1, (300, 2)), (8, 1, 0.03, (200, 1))])
def test_a_wide_or_small_component_is_not_erased(shift, width, share, shape):
    for seed in range(2):
        rng = np.random.default_rng(seed)
        x = np.where(rng.random((shape[0], 1)) < share, shift + width * rng.normal(size=shape), rng.normal(size=shape))
        odds = special.logit(share) + (stats.norm.logpdf(x, shift, width) - stats.norm.logpdf(x)).sum(1, keepdims=True)
        scores = -special.expit(-odds) * x - special.expit(odds) * (x - shift) / width**2
        with warnings.catch_warnings(action="ignore", category=av.AccuracyWarning):
            result = av.stein_control_variates(x[:, 0] ** 2, x, scores, rng=0)
        assert abs(result.mean - (1 - share) - share * (shift**2 + width**2)) < 4 * result.standard_error


def test_many_coordinates_and_few_draws_are_no_worse_than_the_plain_mean():
    x = normals(200, 100)
    values = np.sign(x[:, 0] * x[:, 1] * x[:, 2])
    result = av.stein_control_variates(values, x, -x, rng=0)
    assert_right(result, 0)
    assert result.variance < 1.15 * values.var()


def test_several_integrands_on_several_chains():
    x = metropolis(3, 150, 1.5, 0)
    values = np.stack([x[..., 0] ** 2, wave(x), np.full(x.shape[:2], 7.0)], axis=-1)
    result = av.stein_control_variates(values, x, -x, rng=0)
    assert_right(result, [1, WAVE, 7], 1e-3)
    low, high = result.confidence_interval()
    figures = (result.variance, result.relative_error, result.log_mean, low, high)
    assert {figure.shape for figure in figures} == {(3,)} and result.n == 450 and repr(result).count("±") == 3
    assert (result.mean[2], result.standard_error[2]) == (7, 0)
    assert result.approximator(x, -x).shape == values.shape


def test_importance_weights():
    x = 0.5 + 1.5 * normals(250, 2)
    weights = np.exp(stats.norm.logpdf(x).sum(1) - stats.norm.logpdf(x, 0.5, 1.5).sum(1))
    assert_right(av.stein_control_variates(wave(x), x, -x, weights=1e-200 * weights, rng=0), WAVE, 1e-3)
    unreliable("not from their density", wave(x), x, -x)


def test_every_container_gives_the_same_result():
    x, scores = log_gammas(2, 40, 2)
    values, dims, columns = np.sin(x), ("chain", "draw", "k"), ["a", "b"]
    index = pd.MultiIndex.from_product([range(2), range(40)], names=dims[:2])

    def frame(array):
        return pd.DataFrame(array.reshape(80, 2), index, columns)

    def dataset(array):
        return xr.Dataset({name: (dims[:2], array[..., j]) for j, name in enumerate(columns)})

    expected = av.stein_control_variates(values, x, scores, QUADRATIC, rng=0).mean
    for arguments in [
        [array.tolist() for array in (values, x, scores)],
        [torch.tensor(array, requires_grad=True) for array in (values, x, scores)],
        [xr.DataArray(array, dims=dims).transpose("k", "draw", "chain") for array in (values, x, scores)],
        [values, x, lambda x: (3 * x - x.exp()).sum(dim=-1)],
        [values, x, lambda x: 3 * x[0] + 3 * x[1] - x.exp().sum()],
        [dataset(values), dataset(x), dataset(scores)[["b", "a"]]],
        [frame(values).iloc[::-1], frame(x), frame(scores)[["b", "a"]]],
    ]:
        result = av.stein_control_variates(*arguments, QUADRATIC, rng=0)
        assert result.mean == pytest.approx(expected, rel=1e-9)
    assert result.names == ("a", "b") and "b: " in repr(result)


@pytest.mark.parametrize(
    "density",
    [
        torch.distributions.Normal(0.0, 1.0),
        torch.distributions.MultivariateNormal(torch.zeros(3), torch.eye(3)),
        lambda x: -(x @ torch.eye(3) * x).sum(-1) / 2,
    ],
)
def test_a_torch_density_in_float32(density):
    x = normals(60, 3)
    with torch.no_grad():
        assert av.stein_control_variates(x[:, 0] ** 2, x, density, rng=0).mean == pytest.approx(1, abs=1e-6)


def repeated(x):
    return x[np.random.default_rng(0).permutation(np.repeat(np.arange(len(x)), 3))]


@pytest.mark.parametrize(
    "change",
    [
        lambda x: (repeated(x), 1),
        lambda x: (np.vstack([np.repeat(x[:1], 600, axis=0), x]), 1),
        lambda x: (x, np.array([1e-6, 1e6])),
        lambda x: (x, np.array([1e-150, 1e150])),
    ],
    ids=["repeated states", "a zero median distance", "unequal scales", "extreme scales"],
)
@pytest.mark.parametrize("approximator", [None, av.KernelRidge(kernel="gaussian")], ids=repr)
def test_awkward_draws_with_a_constant_column_just_work(change, approximator):
    x, scales = change(normals(120, 2))
    points, scores = np.insert(x * scales, 1, 4.2, axis=1), np.insert(-x / scales, 1, 0, axis=1)
    assert_right(av.stein_control_variates(wave(x), points, scores, approximator, rng=0), WAVE, 0.005)


@pytest.mark.parametrize(("offset", "scale"), [(1e9, 1), (0, 1e-200), (0, 1e200)])
def test_values_of_any_size(offset, scale):
    x = normals(100, 1)
    result = av.stein_control_variates(offset + scale * wave(x), x, -x, rng=0)
    assert_right(result, offset + scale * WAVE, 1e-3 * scale)


@pytest.mark.parametrize(("signs", "where"), [([1, 1], "sign:"), ([-1, 1], "sign in coordinate 1")])
def test_scores_of_the_wrong_sign_are_refused(signs, where):
    for x in (normals(100, 2), metropolis(2, 500, 1.5, 0)):
        with pytest.raises(ValueError, match=f"{where}.*negate"):
            av.stein_control_variates(wave(x), x, x * signs)


@pytest.mark.parametrize(
    ("law", "score", "n", "match"),
    [
        (stats.halfnorm(), np.negative, 300, "mean score of coordinate 0"),
        (stats.expon(), lambda x: -np.ones(x.shape), 300, "mean score"),
        (stats.uniform(), np.zeros_like, 300, "covariance"),
        (stats.truncnorm(-1.5, 1.5), np.negative, 1000, "covariance"),
        (stats.truncnorm(-np.inf, 2.8), np.negative, 30_000, "end abruptly at 2.79"),
    ],
)
def test_a_bounded_parameter_gives_the_plain_mean_and_says_why(law, score, n, match):
    x = law.rvs((n, 1), random_state=0)
    result = unreliable(f"{match}.*unconstrained", x[:, 0], x, score(x))
    assert result.mean == pytest.approx(x.mean(), abs=1e-12)


def test_right_scores_raise_no_alarm():
    from adaptvr._stein.identity_checks import identity_fault
    from adaptvr._stein.scored_draws import ScoredDraws

    for seed in range(60):
        rng = np.random.default_rng(seed)
        t, beta, chain = rng.standard_t(3, (400, 2)), rng.beta(3, 4, (150, 2)), metropolis(1, 300, 0.5, seed)[0]
        cases = [
            (t, -4 * t / (3 + t**2)),
            (beta, 2 / beta - 3 / (1 - beta)),
            (chain, -chain),
            log_gammas(30, 5, seed=seed),
        ]
        for x, scores in cases:
            assert not identity_fault(ScoredDraws.of(x, scores, x, np.ones(len(x)), np.zeros(len(x), int)), str)


def test_doubtful_results_say_why():
    x = normals(4, 60, 1) + np.array([-9, -9, -9, 9])[:, None, None]
    unreliable("chains are short or disagree", x[..., 0], x, 9 * np.sign(x) - x, QUADRATIC)
    x = normals(2000, 1)
    assert unreliable("Every value is 0", x[:, 0] > 9, x, -x).standard_error > 0
    unreliable("Integrand 1: .*(heavy tail|few samples)", np.hstack([x, 1 / np.abs(x) ** 0.8]), x, -x, QUADRATIC)
    unreliable("only 5 distinct", x[:5, 0], x[:5], -x[:5])
    unreliable("only 1 distinct", np.ones(50), np.ones((50, 2)), np.ones((50, 2)))


X = normals(50, 2)


def spoilt(array, at, value=np.nan):
    array = array.copy()
    array[at] = value
    return array


@pytest.mark.parametrize(
    ("changes", "error", "match"),
    [
        ({"values": spoilt(X[:, 0], 17)}, ValueError, "`values` holds NaN in row 17"),
        ({"samples": spoilt(X, (3, 1), np.inf)}, ValueError, "`samples` holds infinity in row 3, column 1"),
        ({"samples": X.reshape(2, 25, 2), "scores": spoilt(X, 30).reshape(2, 25, 2)}, ValueError, "row 5 of chain 1"),
        ({"values": pd.Series([pd.NA] + [1.0] * 49, dtype="Float64")}, ValueError, "NaN in row 0"),
        ({"values": np.ma.masked_greater(X[:, 0], 1.2)}, ValueError, "NaN in row"),
        ({"values": X[:49, 0]}, ValueError, r"shape \(50,\)"),
        ({"scores": -X.T}, ValueError, "shape of `samples`"),
        ({"samples": pd.DataFrame({"a": ["x"] * 50})}, TypeError, "numeric columns"),
        ({"samples": np.zeros((3, 5000))}, ValueError, "transposed"),
        ({"scores": lambda x: -np.sum(np.asarray(x) ** 2)}, ValueError, "log-density written in torch"),
        ({"scores": stats.norm.logpdf}, ValueError, "log-density written in torch"),
        ({"weights": X[:, 0]}, ValueError, "must not be negative"),
        ({"weights": np.zeros(50)}, ValueError, "all 0"),
        ({"approximator": av.Table()}, TypeError, "LinearBasis"),
        ({"approximator": av.LinearBasis("radial")}, ValueError, "exact derivatives"),
        ({"approximator": av.LinearBasis(penalty="l1")}, ValueError, "penalty"),
        ({"approximator": av.LinearBasis(degree=150)}, ValueError, "4,000 terms"),
        ({"approximator": av.KernelRidge(kernel="rbf")}, ValueError, "kernel"),
        ({"approximator": av.KernelRidge(degree=9)}, ValueError, "too many terms"),
        ({"approximator": av.NeuralNet(hidden=(300, 300))}, ValueError, "narrower"),
        ({"approximator": av.SteinControl()}, ValueError, "not trained"),
    ],
)
def test_bad_input(changes, error, match):
    with pytest.raises(error, match=match) as caught, warnings.catch_warnings(action="ignore"):
        av.stein_control_variates(**{"values": wave(X), "samples": X, "scores": -X} | changes)
    assert not hasattr(caught.value, "__notes__")


def test_a_control_is_not_applied_to_the_draws_that_trained_it():
    x = normals(9000, 1)
    control = av.stein_control_variates(wave(x[:6000]), x[:6000], -x[:6000], QUADRATIC, rng=0).approximator
    with pytest.raises(ValueError, match="trained this control"):
        av.stein_control_variates(wave(x[5000:]), x[5000:], -x[5000:], control)
    with pytest.raises(ValueError, match="1 integrand"):
        av.stein_control_variates(np.hstack([x, x])[6000:], x[6000:], -x[6000:], control)
    assert_right(av.stein_control_variates(wave(x[6000:]), x[6000:], -x[6000:], control), WAVE)


def test_stein_weights_mend_draws_from_the_wrong_law():
    x = repeated(0.6 + 1.4 * normals(200, 2))
    weights = av.stein_weights(x, -x)
    assert weights.min() >= 0 and weights.sum() == pytest.approx(1)
    assert abs(weights @ wave(x) - WAVE) < wave(x).std() / math.sqrt(200) < abs(wave(x).mean() - WAVE) / 3
    assert av.kernel_stein_discrepancy(x, -x, weights=weights) < av.kernel_stein_discrepancy(x, -x) / 4
    assert_right(av.stein_control_variates(wave(x), x, -x, weights=weights, rng=0), WAVE, 0.01)
    with pytest.raises(ValueError, match="wrong sign"):
        av.stein_weights(x, x)
    between = normals(300, 1)  # of two modes, so that its covariance with the scores is positive
    assert av.stein_weights(between, 2 * np.tanh(2 * between) - between) @ np.abs(between) > 1.5
    with pytest.raises(ValueError, match="limit is 5,000"):
        av.stein_weights(normals(5001, 1), -normals(5001, 1))


def test_the_discrepancy_does_not_depend_on_order_or_origin():
    x = normals(2500, 2)
    moved = av.kernel_stein_discrepancy(x[::-1] + 1e6, -x[::-1])
    assert av.kernel_stein_discrepancy(x, -x) == pytest.approx(moved, rel=1e-6)


def test_one_far_excursion_does_not_throw_the_mean():
    x = np.random.default_rng(0).logistic(size=(4, 50, 5)).repeat(5, axis=1)
    x[0, 100:160, 0] = 13 * np.sin(np.linspace(0.1, 3, 60))
    with pytest.warns(av.AccuracyWarning):
        result = av.stein_control_variates(x[..., 0] ** 2, x, -np.tanh(x / 2), rng=0)
    assert abs(result.mean - math.pi**2 / 3) < min(
        result.standard_error, 0.1 * ((x[..., 0] ** 2).mean() - math.pi**2 / 3)
    )
