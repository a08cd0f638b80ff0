"""The parts of the net for wide chains: its modes, its derivatives, its torch form and its files."""

import itertools
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import adaptvr as av
from adaptvr._approximators import checkpoint_file
from adaptvr._base.budget import Budget
from adaptvr._chains.problems.horizon import require_chain
from adaptvr._chains.wide.model import WideModel
from adaptvr._chains.wide.net import Points, WideNet
from adaptvr._chains.wide.search import Search
from adaptvr._chains.wide.sharing import like_classes


def flips(size):
    return np.vstack([np.eye(size, dtype=int), -np.eye(size, dtype=int)])


def parts(size, target, fail=0.01, most=1, shocks=()):
    """Each coordinate counts up to `most`, and is repaired at rate 1. A shock raises several at once."""
    shocks = np.reshape(shocks, (-1, size)).astype(int)

    def rates(x):
        return np.hstack([(x < most) * fail, 1.0 * (x > 0), 1e-4 * (x[:, None] + shocks <= most).all(axis=2)])

    return av.JumpProcess([0] * size, np.vstack([flips(size), shocks]), rates, target, horizon=5.0)


def surveyed(process, seed=0):
    search = Search(WideModel.of(require_chain(process)), np.random.default_rng(seed), Budget())
    survey = search.survey()
    return search.model, survey


@settings(max_examples=10)
@given(st.lists(st.sets(st.integers(0, 8), min_size=2, max_size=4), min_size=1, max_size=6))
def test_the_modes_of_random_cut_sets_are_exactly_the_target(cuts):
    def target(x):
        return np.any([x[:, list(cut)].all(axis=1) for cut in cuts], axis=0)

    states = np.array(list(itertools.product([0, 1], repeat=9)))
    assert (surveyed(parts(9, target, fail=0.2))[1].modes.complete(states).any(axis=1) == target(states)).all()


def test_there_is_a_mode_for_each_of_a_hundred_shuffled_groups():
    groups = np.random.default_rng(0).permutation(300).reshape(100, 3)
    modes = surveyed(parts(300, lambda x: (x[:, groups].sum(axis=2) >= 2).any(axis=1)))[1].modes
    assert set(map(frozenset, modes.coordinates.reshape(-1, 3).tolist())) == set(map(frozenset, groups.tolist()))
    assert (modes.needs == 2).all()


@pytest.mark.parametrize(
    ("target", "most"),
    [(lambda x: x @ (1 + np.arange(20) % 5) >= 14, 1), (lambda x: (x == 2).sum(axis=1) >= 4, 3)],
    ids=["weights", "labels"],
)
def test_weighted_and_categorical_thresholds_are_one_mode(target, most):
    rng = np.random.default_rng(1)
    states = rng.integers(1, most + 1, (2000, 20)) * (rng.random((2000, 20)) < 0.25 * most**0.7)
    modes = surveyed(parts(20, target, most=most))[1].modes
    assert len(modes) == 1 and 0.2 < target(states).mean() < 0.8
    assert (modes.complete(states, is_lenient=False)[:, 0] == target(states)).mean() > 0.98


@pytest.mark.parametrize("labels", [np.random.default_rng(0).permutation(24) % 3, np.arange(24)], ids=["3", "none"])
def test_like_coordinates_are_found_from_the_rates(labels):
    """The three communities have the same rates, and differ only in whom they infect."""
    links = 0.01 + 0.02 * (labels[:, None] == labels) + 1e-3 * labels * (labels.max() > 2)
    process = av.JumpProcess(
        np.eye(24, dtype=int)[0],
        flips(24),
        lambda x: np.hstack([(1 - x) * (x @ links), x]),
        lambda x: x.sum(axis=1) >= 15,
    )
    model, survey = surveyed(process)
    classes = like_classes(model, survey.modes, survey.states)
    assert ((classes[:, None] == classes) == (labels[:, None] == labels)).all()


@pytest.fixture(scope="module")
def mixed():
    """A net with random weights, on modes with merged pools, labels, shocks, and values beyond the slots."""

    def target(x):
        labelled = (x[:, 10:24] == 2).sum(axis=1) >= 3
        return (x[:, :4].sum(axis=1) >= 5) & (x[:, 4] > 0) | (x[:, 3:10] > 0).all(axis=1) | labelled | (x[:, 24] > 38)

    most, rng = np.repeat([3, 1, 3, 40], [4, 6, 14, 1]), np.random.default_rng(2)
    model, survey = surveyed(parts(25, target, 0.3, most, [np.isin(range(25), own) for own in ([0, 4], [5, 6, 11])]))
    net = WideNet.of(av.NeuralNet(hidden=(20, 20)), survey.modes, survey.ranges, np.arange(25) % 4, 5.0, rng)
    net = net._with(parameters_=net.parameters_ + 0.02 * rng.standard_normal(len(net.parameters_)))
    states = rng.integers(0, most + 1, (200, 25)) * (rng.random((200, 25)) < 0.5)
    states = states[~survey.modes.complete(states).any(axis=1)][:40]
    enabled = model.enabled(states)
    assert survey.modes.slopes.any() and (survey.modes.matches == 2).any()
    return model, net, enabled, Points.of(states, rng.uniform(0.01, 5, len(states)), enabled, model.jumps)


def test_successors_by_updates_agree_with_the_torch_form(mixed):
    model, net, enabled, points = mixed
    values, ratios = net.evaluator().at(points)
    successors, counts = model.successors(points.states, enabled, np.arange(len(ratios))), np.diff(enabled.offsets)
    here, ahead = (
        np.column_stack([points.states, points.times]),
        np.column_stack([successors, points.times.repeat(counts)]),
    )
    with torch.no_grad():
        expected = [net.to_torch()(torch.tensor(own)).numpy() for own in (here, ahead)]
    np.testing.assert_allclose(values, expected[0], atol=1e-4)
    np.testing.assert_allclose(net.log_value(ahead), expected[1], atol=1e-4)
    is_resolved = ratios > 1e-9
    assert is_resolved.mean() > 0.9 and (expected[1] == 0).any()
    np.testing.assert_allclose(
        (values.repeat(counts) + np.log(ratios))[is_resolved], expected[1][is_resolved], atol=2e-4
    )


@pytest.mark.parametrize("block", range(3), ids=["cells", "tilts", "layer"])
def test_the_gradient_agrees_with_differences(mixed, block):
    (_, net, enabled, points), rng = mixed, np.random.default_rng(block)
    here = rng.standard_normal(len(points.states))
    pulls = rng.standard_normal(len(points.kinds)) * (net.evaluator().at(points)[1] > 1e-6)

    def total(parameters):
        values, ratios = net.evaluator(parameters).at(points)
        return here @ values + pulls @ (values.repeat(np.diff(enabled.offsets)) + np.log(ratios))

    step = 1e-3 * rng.standard_normal(net._sharing.size)
    step *= np.searchsorted(net._sharing._edges, np.arange(len(step)), side="right") == block
    difference = (total(net.parameters_ + step) - total(net.parameters_ - step)) / 2
    assert net.evaluator().gradient(points, here, pulls) @ step == pytest.approx(difference, rel=0.01)


def test_a_net_survives_saving_and_pickling_and_a_broken_file_is_refused(mixed):
    _, net, _, points = mixed
    states = np.column_stack([points.states, points.times])
    net.save("net.safetensors")
    for copy in (av.load("net.safetensors"), pickle.loads(pickle.dumps(net))):
        assert isinstance(copy, av.NeuralNet) and (copy.log_value(states) == net.log_value(states)).all()
    modes = net._sharing.modes
    for name in ("strides", "coordinates", "pools"):
        broken = replace(net._sharing, modes=replace(modes, **{name: getattr(modes, name) + 30}))
        checkpoint_file.write(Path("broken"), *net._with(_sharing=broken)._contents())
        with pytest.raises(ValueError, match="can be rebuilt"):
            av.load("broken")


def test_it_can_be_fitted_to_examples_like_any_net(mixed):
    line = np.linspace(0, 1, 30)[:, None]
    assert mixed[1]._with().set_params(hidden=(4,)).fit(line, 3 * line[:, 0]).predict([[0.5]]) == pytest.approx(
        1.5, 0.01
    )
