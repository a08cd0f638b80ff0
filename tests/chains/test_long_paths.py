"""Long runs of processes that seldom or never come back to one state."""

import numpy as np
import pytest
from reference import assert_agrees, population, queues
from scipy import linalg, stats
from sklearn.linear_model import LinearRegression

import adaptvr as av
from adaptvr._long_paths import averages


def test_long_paths_with_a_control_that_can_be_kept():
    problem = av.SteadyState(queues(*[0.6] * 6), population)
    result = av.estimate(problem, rtol=0.01, rng=0)
    assert result.reliable and "time averages" in result.method and result.relative_error < 0.0052
    assert abs(result.mean - 9) < 4 * result.standard_error
    result.approximator.save("control.safetensors")
    control, states = av.load("control.safetensors"), np.random.default_rng(0).geometric(0.4, (4000, 6)) - 1
    # Poisson's equation says that the reward plus the generator of the control is constant.
    rates, ahead = problem.dynamics.rates(states), states[:, None] + problem.dynamics.jumps
    drifts = (rates * (control(ahead.reshape(-1, 6)).reshape(rates.shape) - control(states)[:, None])).sum(axis=1)
    assert np.cov(drifts, population(states))[0, 1] / population(states).var() == pytest.approx(-1, abs=0.3)


@pytest.mark.parametrize("loads", [[1.1], [0.7, 0.7, 1.05, 0.7, 0.7]])
def test_an_unstable_queue_is_not_given_a_mean(loads):
    with pytest.warns(av.AccuracyWarning):
        assert av.estimate(av.SteadyState(queues(*loads), population), max_evaluations=2e6, rng=0).status == "doubtful"


@pytest.mark.parametrize("evaluations", [300, 1000, 4000, 9000])
def test_a_tiny_budget_gives_a_rough_mean(evaluations):
    with pytest.warns(av.AccuracyWarning, match="not mixed"):
        result = av.estimate(av.SteadyState(queues(*[0.7] * 5), population), max_evaluations=evaluations + 300, rng=0)
    assert result.n > 0 and result.evaluations <= evaluations + 300


def test_a_regime_that_no_plain_path_would_enter_is_noticed():
    """A breakdown has the rate 1e-8, and so has its repair. So it takes half of the time."""
    inner = queues(*[0.7] * 5)

    def rates(x):
        return np.column_stack([inner.rates(x[:, :5]), 1e-8 * (1 - x[:, 5]), 1e-8 * x[:, 5]])

    process = av.JumpProcess([0] * 6, linalg.block_diag(inner.jumps, [[1], [-1]]), rates)
    with pytest.warns(av.AccuracyWarning, match="not mixed.*coordinate 5"):
        av.estimate(av.SteadyState(process, lambda x: x[:, :5].sum(axis=1) + 9 * x[:, 5]), max_evaluations=2e6, rng=0)


def test_parts_that_almost_never_fail_do_not_look_like_a_regime():
    inner = queues(*[0.7] * 5)
    process = av.JumpProcess(
        [0] * 6, linalg.block_diag(inner.jumps, [[1], [-1]]),
        lambda x: np.column_stack([inner.rates(x[:, :5]), 1e-9 * (1 - x[:, 5]), x[:, 5]]),
    )  # fmt: skip
    assert_agrees(av.estimate(av.SteadyState(process, population), rtol=0.02, rng=0), 35 / 3)


NETWORK = av.SteadyState(queues(*[0.7] * 5), population)


@pytest.mark.parametrize(
    ("approximator", "least_gain"),
    [
        (None, 100),
        (av.LinearBasis(degree=2), 6),
        (av.NeuralNet(), 6),
        (av.KernelRidge(centres=30), 2),
        (LinearRegression(), 1),
    ],
    ids=repr,
)
def test_any_approximator_learns_a_control(approximator, least_gain):
    control = av.train(NETWORK, approximator, purpose="control_variate", max_steps=2, rng=0)
    if not isinstance(control, av.Regressor):
        control.save("control.safetensors")
        control = av.load("control.safetensors")
    assert_agrees(result := av.martingale_control_variate(NETWORK, control, rtol=0.05, rng=1), 35 / 3)
    assert_agrees(plain := av.monte_carlo(NETWORK, rtol=0.02, rng=1), 35 / 3)
    assert result.variance < 1.3 * plain.variance / least_gain and "long paths" in result.method


def test_a_wrong_control_does_no_harm():
    result = av.martingale_control_variate(NETWORK, lambda x: -50 * np.sin(x[:, 0]) * x[:, 1], rtol=0.02, rng=0)
    assert_agrees(result, 35 / 3)


def test_training_on_long_paths_resumes():
    options = {"approximator": av.LinearBasis(degree=2), "purpose": "control_variate", "rng": 0}
    av.train(NETWORK, max_steps=1, checkpoint="run.safetensors", **options)
    resumed = av.train(NETWORK, max_steps=2, checkpoint="run.safetensors", **options)
    assert np.array_equal(resumed.parameters_, av.train(NETWORK, max_steps=2, **options).parameters_)
    with pytest.raises(ValueError, match="another `problem`"):
        av.train(av.SteadyState(NETWORK.dynamics, lambda x: x[:, 0]), checkpoint="run.safetensors", **options)


def test_a_run_that_began_on_cycles_goes_on_with_them(monkeypatch):
    options = {"approximator": av.LinearBasis(degree=1), "purpose": "control_variate", "checkpoint": "run.safetensors"}
    problem = av.SteadyState(queues(0.5, 0.5), population)
    assert av.train(problem, max_steps=1, rng=0, **options).trained_for["problem"] == "Cycle"
    monkeypatch.setattr("adaptvr._chains.long_run_methods._suits_cycles", lambda *_: False)
    assert len(av.train(problem, max_steps=2, rng=0, **options).history) == 2


def lindley(load):
    """The waiting times of a queue with exponential arrivals and services. Their mean is load² / (1 − load)."""
    noise = [stats.expon(scale=load), stats.expon()]
    chain = av.ContinuousChain([0.0], lambda t, x, z: np.maximum(x + z[:, :1] - z[:, 1:], 0), noise=noise)
    return av.SteadyState(chain, lambda x: x[:, 0])


def test_the_steady_state_of_a_continuous_chain():
    assert_agrees(result := av.estimate(lindley(0.8), rng=0), 3.2)
    assert_agrees(plain := av.monte_carlo(lindley(0.8), n=10**6, rng=0), 3.2)
    assert plain.n >= 10**6 and result.relative_error < 0.0052
    control = av.train(lindley(0.8), purpose="control_variate", max_steps=2, rng=0)
    assert_agrees(controlled := av.martingale_control_variate(lindley(0.8), control, n=200_000, rng=1), 3.2)
    assert controlled.variance < plain.variance / 30


def test_intervals_cover_from_a_far_start():
    """An autoregression starts 22 standard deviations out. Its mean square is 1 / (1 − 0.9²)."""
    problem = av.SteadyState(av.ContinuousChain([50.0], lambda t, x, z: 0.9 * x + z), lambda x: x[:, 0] ** 2)
    results = [av.monte_carlo(problem, rtol=0.03, rng=seed) for seed in range(40)]
    scores = np.array([(own.mean - 1 / 0.19) / own.standard_error for own in results])
    assert abs(scores.mean()) < 4 / np.sqrt(40) and 0.5 < scores.std() < 1.4


def test_two_wells_that_paths_never_cross_are_noticed():
    wells = av.ContinuousChain([1.0], lambda t, x, z: x + 0.05 * (x - x**3) + 0.05 * z)
    with pytest.warns(av.AccuracyWarning, match="not mixed"):
        av.estimate(av.SteadyState(wells, lambda x: x[:, 0]), max_evaluations=10**6, rng=0)


def test_what_a_continuous_steady_state_refuses():
    with pytest.raises(ValueError, match="no steady state"):
        av.estimate(av.SteadyState(av.ContinuousChain([0.0], lambda t, x, z: np.sin(t) + z), lambda x: x[:, 0]))
    with pytest.raises(TypeError, match="no sampler"):
        av.train(lindley(0.5))
    with pytest.raises(TypeError, match="no `payoff`"):
        av.estimate(lindley(0.5).dynamics)


def pools(count, level):
    """Independent pools of visitors, whose total is Poisson with the mean 16, which are hardly ever all empty."""
    jumps = np.vstack([np.eye(count, dtype=int), -np.eye(count, dtype=int)])
    return av.JumpProcess(
        [0] * count, jumps, lambda x: np.hstack([np.full(x.shape, 16 / count), x]), lambda x: x.sum(axis=1) >= level
    )


@pytest.mark.usefixtures("no_direct_solves")
def test_a_rare_reward_with_no_regeneration():
    def lost(x):
        return 1 - np.maximum(x.sum(axis=1) - 39, 0)

    problem, exact = av.SteadyState(pools(2, 40), lost), stats.poisson.sf(np.arange(39, 100), 16).sum()
    assert_agrees(result := av.estimate(problem, atol=0.05 * exact, rng=0), 1 - exact)
    assert exact < 1e-6 and result.standard_error < 0.026 * exact and "excursions" in result.method
    result.approximator.save("sampler.safetensors")
    assert_agrees(av.importance_sampling(problem, av.load("sampler.safetensors"), n=2000, rng=1), 1 - exact)


@pytest.mark.usefixtures("no_direct_solves")
def test_a_mean_time_to_failure_with_no_regeneration():
    """The total is a birth and death process, whose passage times add up."""
    counts = np.arange(42)
    exact = (stats.poisson.cdf(counts, 16) / (16 * stats.poisson.pmf(counts, 16))).sum()
    problem = av.MeanHittingTime(pools(2, 42))
    assert_agrees(result := av.estimate(problem, rtol=0.05, rng=0), exact)
    assert result.relative_error < 0.026 and "excursions" in result.method
    assert_agrees(av.importance_sampling(problem, av.train(problem, max_steps=3, rng=0), n=2000, rng=1), exact)


def test_a_control_that_does_not_pay_is_dropped(monkeypatch):
    calls, stretch = [], averages.controlled_stretch
    monkeypatch.setattr(averages, "controlled_stretch", lambda *own: calls.append(1) or stretch(*own))
    tail = av.SteadyState(av.ContinuousChain([0.0], lambda t, x, z: 0.6 * x + 0.8 * z), lambda x: x[:, 0] > 3)
    assert_agrees(result := av.estimate(tail, rtol=0.02, rng=0), stats.norm.sf(3))
    assert result.n > 5e6 and result.relative_error < 0.0102 and 0 < len(calls) <= 2
