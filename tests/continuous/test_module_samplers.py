"""A user's torch module as a continuous chain's sampler or control."""

import math
import pickle

import numpy as np
import pytest
from reference import assert_agrees, deep_module
from scipy import stats

import adaptvr as av
from adaptvr._base.budget import Budget
from adaptvr._continuous import batch_sizes, control_training, module_vector
from adaptvr._continuous.gauss_newton import regression, summed
from adaptvr._continuous.measures import NoiseMeasure
from adaptvr._continuous.module_vector import ModuleVector
from adaptvr._continuous.recorded_steps import RecordedSteps
from adaptvr._continuous.sampler_losses import imitation, variance
from adaptvr._continuous.walk import walk

TAIL = av.ContinuousChain([0.0], lambda t, x, z: x + z / math.sqrt(3), lambda x: x[:, 0] > 4.5, 3)
CALL = av.ContinuousChain([0.0], lambda t, x, z: x + z / math.sqrt(3), lambda x: np.maximum(x[:, 0], 0), 3)
STATES = np.linspace(-1, 4, 7)[:, None]


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(batch_sizes, "MOST_BATCH_PATHS", 2000)


def moved(learned):
    weights = learned._vector.network.weights
    return learned._vector.parameters[: len(weights)] != weights


@pytest.mark.parametrize(("width", "features"), [(8, 1), (36, 6)])
def test_a_sampler_agrees_with_the_formula_and_is_saved(width, features):
    sampler = av.train(TAIL, av.NeuralNet(deep_module(2, width, features)), max_steps=3, rng=0)
    result = av.importance_sampling(TAIL, sampler, n=20_000, rng=1)
    assert_agrees(result, stats.norm.sf(4.5))
    assert result.standard_error < 0.01 * result.mean and moved(sampler).all() and sampler._shares[0] > 0.5
    sampler.save("sampler.safetensors")
    loaded = av.load("sampler.safetensors", module=deep_module(2, width, features, seed=1))
    for again in (loaded, pickle.loads(pickle.dumps(sampler))):
        assert np.array_equal(again._vector(1, STATES), sampler._vector(1, STATES))
    assert moved(av.train(TAIL, loaded, max_steps=1, rng=0)).all()
    with pytest.raises(ValueError, match=r"av.load\(path, module=...\)"):
        av.load("sampler.safetensors")
    with pytest.raises(ValueError, match="not built like"):
        av.load("sampler.safetensors", module=deep_module(2, 5, features))


def test_a_run_is_resumed_exactly():
    def trained(steps, **options):
        return av.train(TAIL, av.NeuralNet(deep_module(2, 36, 2)), max_steps=steps, rng=0, **options)

    trained(1, checkpoint="run.safetensors")
    assert np.array_equal(trained(2, checkpoint="run.safetensors")._vector.parameters, trained(2)._vector.parameters)


@pytest.mark.parametrize("most_heads", [2000, 0])
def test_a_control_agrees_with_the_formula(most_heads, monkeypatch):
    monkeypatch.setattr(module_vector, "MOST_SOLVED_HEADS", most_heads)
    control = av.train(CALL, av.NeuralNet(deep_module(2, 36, 6)), purpose="control_variate", max_steps=2, rng=0)
    result = av.martingale_control_variate(CALL, control, n=10_000, rng=1)
    assert_agrees(result, stats.norm.pdf(0))
    assert isinstance(control, av.NoiseControl) and moved(control).all()
    assert result.standard_error < 0.002  # It is 0.0058 with no control.


def test_a_control_with_one_output_is_a_value_function():
    control = av.train(CALL, av.NeuralNet(deep_module(2, 2)), purpose="control_variate", max_steps=1, rng=0)
    assert isinstance(control, av.NeuralNet)


def test_each_loss_gives_its_own_gradient():
    chain, rng = (
        av.ContinuousChain([0.0], lambda t, x, z: x + z, lambda x: x[:, 0] ** 2, 3, cost=lambda t, x: 1 + x[:, 0] ** 2),
        np.random.default_rng(0),
    )
    walked = walk(chain, NoiseMeasure(), 50, rng, Budget(), records=True)
    steps, net = RecordedSteps.of(walked, np.arange(50)), av.NeuralNet(deep_module(2, 36, 3))

    def vector_of(count, varying):
        blank = ModuleVector.of(net, steps.times, steps.states, 3, np.linspace(1, 0.5, count), varying, rng)
        return blank.at(blank.parameters + rng.normal(0, 0.03, len(blank.parameters)))

    sampler, control = vector_of(3, 2), vector_of(*[control_training.term_count(1)] * 2)
    anchor = regression(sampler, steps.times, steps.states, steps.states.T, rng.random(150))
    for vector, loss in [
        (sampler, summed(imitation(sampler, 1, steps, rng.random(50)), anchor)),
        (sampler, variance(sampler, 1, walked, np.zeros(50))),
        (control, control_training._variance(control, steps, rng.normal(size=50))),
    ]:
        level = loss(vector)
        size = np.linalg.norm(gradient := level.gradient())
        ahead, behind = (loss(vector.at(vector.parameters + step * gradient / size)).value for step in (1e-3, -1e-3))
        assert (ahead - behind) / 2e-3 == pytest.approx(2 * size, rel=0.01)
        np.testing.assert_allclose(level.derivatives()[1], gradient[vector.solved], atol=1e-4 * size)


def test_a_module_that_leaves_out_the_time():
    with pytest.raises(ValueError, match=r"`module` must map a batch of shape \(n, 2\) to \(n,\) or \(n, features\)"):
        av.train(TAIL, av.NeuralNet(deep_module(1, 4)), rng=0)
