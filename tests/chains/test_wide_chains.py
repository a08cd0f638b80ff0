"""Estimates on chains with a coordinate for each component, against answers from lumping or independence."""

import tracemalloc

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import assert_agrees, deadline_probability, hitting_probability
from scipy import linalg, stats
from test_wide_net import flips

import adaptvr as av
from adaptvr._base.budget import Budget
from adaptvr._chains.problems.horizon import require_chain
from adaptvr._chains.wide.missions import Mission
from adaptvr._chains.wide.model import WideModel
from adaptvr._chains.wide.net import WideNet
from adaptvr._chains.wide.sampling import TREND, WideSource
from adaptvr._chains.wide.search import Search
from adaptvr._chains.wide.walk import WideWalk

pytestmark = pytest.mark.usefixtures("no_direct_solves")


def check(problem, truth, rtol=0.03, **options):
    result = av.estimate(problem, rtol=rtol, rng=0, **options)
    assert_agrees(result, truth, digits=7)
    assert result.relative_error < rtol / 1.9 and "failure mode" in result.method
    return result


def infection(sizes, links, level, stops=True):
    """One coordinate for each node, in shuffled order; and the answer from one coordinate for each community."""
    labels = np.random.default_rng(0).permutation(np.repeat(range(len(sizes)), sizes))

    def model(room, links, start, stops):
        return av.JumpProcess(
            np.eye(len(links), dtype=int)[start],
            flips(len(links)),
            lambda x: np.hstack([(room - x) * (x @ links), x]),
            lambda x: x.sum(axis=1) >= level,
            (lambda x: x.sum(axis=1) == 0) if stops else None,
        )

    lumped = model(np.array(sizes), np.array(links), labels[0], True)
    return model(1, np.array(links)[labels][:, labels], 0, stops), hitting_probability(lumped)


def group_chance(size, limit, fail, time):
    down = np.arange(limit + 1)
    rates = np.diag((size - down[:-1]) * fail, 1) + np.diag(np.append(down[1:-1], 0.0), -1)
    return linalg.expm(time * (rates - np.diag(rates.sum(axis=1))))[0, -1]


def racks(fail, size, limit, time, counted=None):
    each = np.repeat(fail, size)

    def rates(x):
        if counted is not None:
            counted.append(len(x))
        return np.hstack([(1 - x) * each, x])

    def target(x):
        return (x.reshape(len(x), -1, size).sum(axis=2) >= limit).any(axis=1)

    chance = -np.expm1(np.log1p(-np.array([group_chance(size, limit, own, time) for own in fail])).sum())
    return av.JumpProcess([0] * len(each), flips(len(each)), rates, target, horizon=time), chance


@pytest.mark.parametrize("stops", [True, False], ids=["stop", "dead end"])
def test_an_infection_on_eighty_nodes(stops):
    result = check(*infection([80], [[0.5 / 80]], 20, stops), rtol=0.01)
    assert [mode.share for mode in result.modes] == pytest.approx([1])
    assert (np.abs(np.diff(result.modes[0].path, axis=0)).sum(axis=1) == 1).all() and result.modes[0].point.sum() == 20


def test_training_mends_what_lumping_misses_in_two_communities():
    result = check(*infection([10, 30], [[0.06, 0.004], [0.004, 0.005]], 14), rtol=0.02)
    errors = [record["error"] for record in result.approximator.history]
    assert min(errors) < errors[0] / 2


def test_the_modes_of_racks_have_their_shares():
    problem, truth = racks([1e-3, 1.5e-3, 2e-3, 1e-4], 6, 3, 10.0)
    shares = {int(mode.point.reshape(4, 6).sum(axis=1).argmax()): mode.share for mode in check(problem, truth).modes}
    for rack, fail in enumerate([1e-3, 1.5e-3, 2e-3]):
        assert shares[rack] == pytest.approx(group_chance(6, 3, fail, 10.0) / truth, abs=4 * 0.5 / 256**0.5)


def test_no_two_parts_alike():
    fail, masses = np.geomspace(2e-4, 5e-2, 70), np.ones(1)
    for chance in -np.expm1(-fail):
        masses = np.convolve(masses, [1 - chance, chance])
    problem = av.JumpProcess([0] * 70, np.eye(70), lambda x: (1 - x) * fail, lambda x: x.sum(axis=1) >= 8, horizon=1)
    check(problem, masses[8:].sum())


def test_rates_that_differ_by_forty_orders_of_magnitude():
    """One failure at the rate 1e-40 competes with four at about 1e-10."""
    fail = np.repeat([1e-40, 4e-11], 10)

    def model(room, fail, split):
        return av.JumpProcess(
            [0] * len(fail),
            flips(len(fail)),
            lambda x: np.hstack([(room - x) * fail, x]),
            lambda x: x[:, :split].any(axis=1) | (x[:, split:].sum(axis=1) >= 4),
            lambda x: ~x.any(axis=1),
        )

    result = check(model(1, fail, 10), hitting_probability(model(10, fail[::10], 1)))
    assert len(result.modes) == 2 and result.modes[1].share > 0.1


def test_families_that_all_agree_still_allow_for_a_rare_one_that_does_not():
    """Repairs are so rare on the way to the target that no family has one."""

    def model(room, count):
        def rates(x):
            return np.hstack([(room - x) * np.where(x.sum(axis=1, keepdims=True) > 1, 1e-6, 1e-9), x])

        return av.JumpProcess([0] * count, flips(count), rates, lambda x: x.sum(axis=1) >= 4, lambda x: ~x.any(axis=1))

    result = check(model(1, 20), hitting_probability(model(20, 1)))
    assert result.relative_variance < 1e-6 and 1 / result.n < result.relative_error < 1e-3


def test_a_common_cause_within_a_cut_set():
    def model(idle):
        size = 4 + idle
        return av.JumpProcess(
            [0] * size,
            np.vstack([flips(size), np.arange(size) < 2]),
            lambda x: np.hstack([(1 - x) * 1e-4, x, 1e-5 * (x[:, :2].sum(axis=1, keepdims=True) == 0)]),
            lambda x: x[:, :4].all(axis=1) | (x[:, 4:].sum(axis=1) >= 4),
            horizon=10,
        )

    check(model(30), deadline_probability(model(0)) + group_chance(30, 4, 1e-4, 10.0))


def test_a_longer_mission_takes_no_more_work():
    results = [check(*racks([0.02, 0.03, 0.01], 6, 5, time)) for time in (1e4, 1e6)]
    assert all("steady" in result.method for result in results)
    assert results[1].mean > 0.4 and results[1].evaluations < 1.5 * results[0].evaluations


def test_a_long_mission_on_few_coordinates():
    fail = np.geomspace(2e-4, 6e-4, 12)
    problem = av.JumpProcess(
        [0] * 12, flips(12), lambda x: np.hstack([(5 - x) * fail, x]), lambda x: (x >= 4).any(axis=1), horizon=1e6
    )
    assert check(problem, -np.expm1(-sum(group_chance(5, 4, own, 1e6) for own in fail))).evaluations < 2e6


def with_a_cause(size, onset, ending, time):
    """While the last coordinate is 1, parts fail 300 times as fast. The target does not look at it."""

    def model(room, count):
        def rates(x):
            down, cause = x[:, :-1], x[:, -1:]
            return np.hstack([(room - down) * 1e-3 / size * 300.0**cause, onset * (1 - cause), down, ending * cause])

        return av.JumpProcess(
            [0] * (count + 1), flips(count + 1), rates, lambda x: x[:, :-1].sum(axis=1) >= 3, horizon=time
        )

    return model(1, size), deadline_probability(model(size, 1))


@pytest.mark.parametrize(("onset", "ending"), [(1e-8, 0.3), (1e-9, 0.0)], ids=["storm", "lasting change"])
def test_a_rare_cause_outside_the_target_is_found(onset, ending):
    problem, truth = with_a_cause(20, onset, ending, 100.0)
    assert truth > 1.1 * with_a_cause(20, 0.0, ending, 100.0)[1]
    check(problem, truth)


@pytest.mark.parametrize("kind", ["ladder", "latent"])
def test_a_lasting_cause_several_rare_steps_away_is_never_missed_in_silence(kind):
    """A counter sticks once it has climbed to 6; or a flag can be set only while three parts are down."""

    def model(room, count, harm=20.0):
        def rates(x):
            down, cause = x[:, :-1], x[:, -1:]
            top, rise = (6, 0.02) if kind == "ladder" else (1, 0.01 * (down.sum(axis=1, keepdims=True) >= 3))
            fail = 5e-4 * np.where(cause == top, harm, 1)
            return np.hstack([(room - down) * fail, rise * (cause < top), down, (cause > 0) & (cause < top)])

        return av.JumpProcess(
            [0] * (count + 1), flips(count + 1), rates, lambda x: x[:, :-1].sum(axis=1) >= 6, horizon=200.0
        )

    truth, without = (deadline_probability(model(20, 1, harm)) for harm in (20.0, 1.0))
    assert truth > 1.05 * without
    # The untrained net has even weights and gives the answer without the cause, so only the probes can tell.
    with pytest.warns(av.AccuracyWarning, match="almost never draws"):
        result = av.importance_sampling(model(1, 20), av.train(model(1, 20), max_steps=1, rng=0), n=2000, rng=1)
    assert abs(result.mean - truth) < 4 * result.standard_error
    if kind == "ladder":
        check(model(1, 20), truth, rtol=0.05)


def test_states_that_are_one_hot():
    """Parts degrade, and then recover or fail. Every jump changes two coordinates."""

    def model(count, each):
        unit, good = np.eye(3 * count, dtype=int), 3 * np.arange(count)
        jumps = np.vstack([unit[good + new] - unit[good + old] for old, new in ((0, 1), (1, 2), (1, 0), (2, 0))])

        def rates(x):
            return np.hstack([0.02 * x[:, 0::3], 0.1 * x[:, 1::3], 0.5 * x[:, 1::3], x[:, 2::3]])

        return av.JumpProcess([each, 0, 0] * count, jumps, rates, lambda x: x[:, 2::3].sum(axis=1) >= 4, horizon=20)

    check(model(8, 1), deadline_probability(model(1, 8)), rtol=0.05)


def test_a_part_that_ages_rules_out_a_steady_hazard_rate():
    def model(room, count):
        return av.JumpProcess(
            [0] * (count + 1),
            flips(count + 1),
            lambda x: np.hstack([(room - x[:, :-1]) * 2e-3, 1e-4 * (1 - x[:, -1:]), x[:, :-1], 0 * x[:, -1:]]),
            lambda x: x.sum(axis=1) >= 5,
            horizon=1000.0,
        )

    assert "steady" not in check(model(1, 20), deadline_probability(model(20, 1)), rtol=0.05).method


def untrained(process, rng):
    search = Search(WideModel.of(require_chain(process)), rng, Budget())
    survey = search.survey()
    return search.model, WideNet.of(
        av.NeuralNet(), survey.modes, survey.ranges, 0 * survey.ranges[0], search.model.horizon, rng
    )


def test_a_trend_in_the_hazard_rate_is_noticed():
    rng = np.random.default_rng(0)
    model, net = untrained(racks([1e-3], 20, 4, 100.0)[0], rng)
    for memory, has_trend in ((0.3, True), (8.0, False)):
        mission = Mission(100.0, memory)
        source = WideSource(WideWalk(model, net.evaluator(), mission.sampled), mission, 10_000, "", None, 0.0)
        result = source.checked_estimate(source.draw(2000, rng, Budget()), rng, Budget())
        assert (TREND in result.warnings) == has_trend


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([None, 0.5, 20.0]))
def test_families_are_unbiased_under_any_weights(seed, horizon):
    """Six unlike parts that load one another, under a net whose weights are disturbed at random."""
    rng = np.random.default_rng(seed)
    fail, repair, load = 10 ** rng.uniform(-3, -1, 6), rng.uniform(0.5, 2, 6), rng.uniform(0, 1, (6, 6))
    process = av.JumpProcess(
        [0] * 6,
        flips(6),
        lambda x: np.hstack([(1 - x) * fail * (1 + x @ load), x * repair]),
        lambda x: (x[:, :4].sum(axis=1) >= 3) | x[:, 3:].all(axis=1),
        None if horizon else lambda x: ~x.any(axis=1),
        horizon,
    )
    model, net = untrained(process, rng)
    evaluator = net.evaluator(net.parameters_ + 0.03 * rng.standard_normal(len(net.parameters_)))
    totals = np.exp(WideWalk(model, evaluator, model.horizon).run(8000, rng, Budget(), 10_000).log_totals())
    truth = deadline_probability(process) if horizon else hitting_probability(process)
    assert abs(totals.mean() - truth) < 4 * stats.sem(totals) < 0.15 * truth


def test_a_saved_net_samples_again_and_is_retrained_for_a_mode_that_it_lacks():
    problem, truth = racks([1e-3] * 4, 5, 3, 10.0)
    half = av.JumpProcess(
        problem.initial_state,
        problem.jumps,
        problem.rates,
        lambda x: problem.target(x * (np.arange(20) < 10)),
        horizon=10,
    )
    for trained_on, is_retrained in ((problem, False), (half, True)):
        av.train(trained_on, max_steps=1, rng=0).save("net.safetensors")
        result = av.importance_sampling(problem, av.load("net.safetensors"), rtol=0.02, rng=1)
        assert_agrees(result, truth, digits=7)
        assert ("missed a route" in result.method) == is_retrained


def test_a_resumed_run_ends_like_an_unbroken_one():
    problem = infection([6, 12], [[0.1, 0.01], [0.01, 0.02]], 6)[0]
    av.train(problem, max_steps=1, rng=0, checkpoint="run.safetensors")
    resumed = av.train(problem, max_steps=2, rng=0, checkpoint="run.safetensors")
    assert (resumed.parameters_ == av.train(problem, max_steps=2, rng=0).parameters_).all()
    assert resumed.history[1]["best"]


def test_the_workers_do_not_change_the_result():
    problem = racks([1e-3] * 4, 5, 3, 10.0)[0]
    assert len({av.estimate(problem, rng=0, n_jobs=jobs).mean for jobs in (1, 2)}) == 1


def test_all_the_weights_of_a_module_are_trained():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        module = torch.nn.Sequential(torch.nn.Linear(18, 70), torch.nn.Tanh(), torch.nn.Linear(70, 1))
    problem, truth = infection([6, 12], [[0.1, 0.01], [0.01, 0.02]], 6)
    net = av.train(problem, av.NeuralNet(module), max_steps=2, rng=0)
    first = torch.nn.utils.parameters_to_vector(module.parameters()).detach().numpy()
    assert len(first) > 1200 and (net.parameters_[-len(first) :] != first).mean() > 0.99
    net.save("net.safetensors")
    result = av.importance_sampling(problem, av.load("net.safetensors", module=module), rtol=0.05, rng=1)
    assert_agrees(result, truth, digits=7)


def test_other_trainers_and_estimators_take_the_net():
    problem, truth = infection([18], [[0.02]], 6)
    net = av.estimate(problem, rng=0).approximator
    assert_agrees(av.weight_windows(problem, net, rtol=0.02, rng=1), truth, digits=7)
    assert av.most_likely_path(problem, net).states[-1].sum() == 6
    for trainer in (av.TD(), av.LeastSquares()):
        assert av.train(problem, net, trainer, max_steps=2, rng=0).history[-1]["error"] < 0.1


def test_a_budget_is_kept_in_bounded_memory_on_a_thousand_coordinates():
    rows = []
    problem = racks([1e-3] * 125, 8, 4, 100.0, rows)[0]
    tracemalloc.start()
    with pytest.warns(av.AccuracyWarning):
        result = av.estimate(problem, max_evaluations=20_000, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.status == "doubtful" and result.evaluations <= 20_000 and sum(rows) < 21_000 and peak < 3e8


def test_a_chain_beyond_the_limits_is_refused_before_any_call():
    problem = av.JumpProcess([0] * 10_001, np.eye(2, 10_001), lambda x: 1 / 0, lambda x: 1 / 0)
    for function in (av.estimate, av.train):
        with pytest.raises(ValueError, match="limits are 10,000 coordinates"):
            function(problem)


def test_a_target_that_cannot_be_reached_is_reported():
    problem = av.JumpProcess([0] * 70, np.eye(70), lambda x: 1.0 - x, lambda x: x.sum(axis=1) > 70, horizon=1)
    with pytest.warns(av.AccuracyWarning, match="not found"):
        assert av.estimate(problem, rng=0).status == "doubtful"


def test_bad_rates_are_named_with_their_state():
    problem = av.JumpProcess(
        [0] * 70,
        np.eye(70),
        lambda x: 1e-9 * (4.5 - x.sum(axis=1, keepdims=True)) * (1 - x),
        lambda x: x.sum(axis=1) > 9,
        horizon=1,
    )
    with pytest.raises(ValueError, match="`rates` gave -"):
        av.estimate(problem, rng=0)
