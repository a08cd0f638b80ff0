"""Users' torch modules that are too large for a dense system in all their weights."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from reference import assert_agrees, deep_module, ruin
from scipy import stats
from torch import nn

import adaptvr as av
from adaptvr._approximators import checkpoint_file, flat_module
from adaptvr._approximators.module_network import ModuleNetwork
from adaptvr._stein.module import ModuleGradient

X = np.random.default_rng(0).uniform(-1, 1, (60, 4))
Y = np.sin(2 * X[:, 0] * X[:, 1]) + X[:, 2] ** 2


def convolutional():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layers = nn.Conv2d(1, 16, 2, padding=1), nn.BatchNorm2d(16), nn.Tanh(), nn.Conv2d(16, 24, 2), nn.Tanh()
        return nn.Sequential(nn.Unflatten(1, (1, 2, 2)), *layers, nn.Flatten(), nn.Linear(96, 1))


def moved(net):
    return net.parameters_[net.n_features_in_ + 1 :] != net._network.weights


@pytest.mark.parametrize("module", [deep_module(4, 40), convolutional()], ids=["dense", "convolutional"])
def test_the_gradients_are_those_of_the_outputs(module, monkeypatch):
    monkeypatch.setattr(flat_module, "ENTRIES_AT_ONCE", 5000)
    network, rng = ModuleNetwork(module, 4, 1.7), np.random.default_rng(0)
    parameters, direction = network.initial_parameters(X, Y, rng), rng.normal(size=network.size)
    ahead, behind = (network.forward(parameters + step * direction, X) for step in (1e-6, -1e-6))
    gradient = network.gradient(parameters, X, Y)
    assert len(network.cut(X)) > 1 and gradient @ direction == pytest.approx(Y @ (ahead - behind) / 2e-6, rel=1e-6)
    left, right = network.gradient_factors(parameters, X)[1]
    np.testing.assert_allclose(Y @ (left * right), gradient[5 + network.solved], atol=1e-10)


def test_a_fit_moves_all_but_the_frozen_weights_and_leaves_torch_alone():
    module = convolutional()
    module[1].requires_grad_(False)
    before = torch.get_rng_state(), torch.get_num_threads(), nn.utils.parameters_to_vector(module.parameters())
    with torch.inference_mode():
        net = av.NeuralNet(module).fit(X, Y)
    assert np.abs(net(X) - Y).max() < 1e-2
    assert moved(net).all() and len(moved(net)) == len(before[2]) - 80 > 1200
    assert torch.equal(net._network.module[1].weight.float(), module[1].weight)
    assert torch.equal(before[0], torch.get_rng_state()) and before[1] == torch.get_num_threads()
    assert torch.equal(before[2], nn.utils.parameters_to_vector(module.parameters())) and module.training
    with ThreadPoolExecutor(4) as pool:
        assert all(np.array_equal(own, net(X)) for own in pool.map(net, [X] * 40))


def test_memory_is_a_small_multiple_of_the_weights():
    states, rng = np.random.default_rng(0).uniform(-1, 1, (300, 4)), np.random.default_rng(0)
    net = av.NeuralNet(deep_module(4, 445))._started(states, states[:, 0] ** 2, False, rng)
    tracemalloc.start()
    try:
        net = net._fitted(states, states[:, 0] ** 2, np.ones(300), 1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert moved(net).all() and len(moved(net)) > 200_000 and peak < 100 * 8 * 200_000


@pytest.mark.parametrize(
    "trainer",
    [av.Bellman(), av.LeastSquares(), av.TD(), av.CrossEntropy(), av.ASA(), av.LeastSquares(optimiser=av.SVRG())],
    ids=repr,
)
def test_every_trainer_moves_all_the_weights(trainer):
    walk = av.models.birth_death(0.3, 8)
    value = av.train(walk, av.NeuralNet(deep_module(1, 36)), trainer, max_steps=2, rng=0)
    result = av.importance_sampling(walk, value, n=4000, rng=1)
    assert_agrees(result, ruin(0.3, 8))
    assert result.relative_variance < 1 and moved(value).all()


def test_a_narrowed_net_is_the_same_function_and_moves_every_weight():
    net = av.NeuralNet(deep_module(4, 40))._started(X, Y, False, np.random.default_rng(0))
    narrow = net._narrowed(X, net(X) - Y, np.ones(60))
    step = 1e-6 * np.random.default_rng(1).normal(size=len(narrow.parameters_))
    after = narrow._with(parameters_=narrow.parameters_ + step)._widened()
    assert len(step) < 400 and np.array_equal(narrow(X), net(X)) and moved(after).all()
    np.testing.assert_allclose(after(X) - net(X), narrow._gradients(X) @ step, atol=1e-9)


def test_a_device_without_float64(monkeypatch):
    monkeypatch.setattr(flat_module, "has_float64", lambda device: False)
    net = av.NeuralNet(deep_module(4, 36)).fit(X[:20], Y[:20])
    assert next(net._network.module.parameters()).dtype == torch.float32
    assert np.abs(net(X[:20]) - Y[:20]).max() < 1e-2
    net.save("net.safetensors")
    assert np.array_equal(av.load("net.safetensors", module=deep_module(4, 36))(X), net(X))


def test_the_copy_stays_on_the_device_of_the_module(monkeypatch):
    monkeypatch.setattr(flat_module, "numbers", lambda tensor: np.zeros(tensor.shape))  # "meta" holds no data
    network = ModuleNetwork(deep_module(4, 40).to("meta"), 4, 1.0)
    assert {weight.device.type for weight in network.module.parameters()} == {"meta"}
    parameters = np.zeros(network.size)
    assert network.forward(parameters, X).shape == (60,) and network.gradient(parameters, X, Y).shape == (network.size,)
    assert network.gradient_factors(parameters, X)[1][1].shape == (60, len(network.solved))


def test_a_file_that_holds_only_some_of_the_weights():
    module, file, rng = deep_module(4, 40).double(), Path("net.safetensors"), np.random.default_rng(0)
    av.NeuralNet(module)._started(X, Y, False, rng).save(file)
    description, arrays = checkpoint_file.read(file)
    weights = nn.utils.parameters_to_vector(module.parameters()).detach().numpy()
    moving, parameters = np.sort(rng.choice(len(weights), 1200, replace=False)), rng.normal(0, 0.2, 1205)
    arrays |= {"approximator/moving": moving, "approximator/parameters": parameters}
    checkpoint_file.write(file, description, arrays)
    net = av.load(file, module=deep_module(4, 40))

    weights[moving], inputs = parameters[5:], net._box.scaled(X)
    nn.utils.vector_to_parameters(torch.tensor(weights), module.parameters())
    inner = arrays["approximator/gain"] * module(torch.tensor(inputs)).detach().numpy()[:, 0]
    for opened in (net, pickle.loads(pickle.dumps(net)), net._widened()):
        np.testing.assert_allclose(opened(X), inputs @ parameters[:4] + parameters[4] + inner, atol=1e-12)
    assert moved(net._fitted(X, Y, np.ones(60), 1)).all()


def test_a_stein_control_trains_all_the_weights():
    rng, module = np.random.default_rng(0), deep_module(1, 36)
    x = rng.normal(size=(50, 1))
    network = ModuleGradient.started(module, x, rng)
    np.testing.assert_allclose(network.pulled_back(x, -x, x[:, 0]), x[:, 0] @ network.gradients(x, -x), atol=1e-9)
    mean = av.Expectation(lambda x: np.cos(x[:, 0]), [stats.norm()])
    control = av.train(mean, av.NeuralNet(module), purpose="control_variate", max_steps=1, max_evaluations=400, rng=0)
    result = av.martingale_control_variate(mean, control, n=2000, rng=1)
    assert_agrees(result, np.exp(-0.5))
    assert result.standard_error < 0.005  # It is 0.01 with no control.
    (trained,) = (own for name, own in control._arrays().items() if name.endswith("parameters"))
    assert (trained != network.parameters).all()
