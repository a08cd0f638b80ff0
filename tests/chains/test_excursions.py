"""What excursions could miss: long stays, odd units, states that only look usual, and a second level of reward."""

import numpy as np
import pytest
from reference import assert_agrees

import adaptvr as av

pytestmark = pytest.mark.usefixtures("no_direct_solves")
TOP = 9


def queue(start=0, first_rate=1.0, last_rate=10.0, top=TOP):
    """Its load is 1/10. From −1 it moves to 0, and from the top it falls, each at a rate of its own."""

    def rates(x):
        up, down = np.where(x[:, 0] < 0, first_rate, x[:, 0] < top), np.where(x[:, 0] == top, last_rate, 10.0)
        return np.column_stack([up, down * (x[:, 0] > 0)])

    return av.JumpProcess([start], [[1], [-1]], rates, lambda x: x[:, 0] >= top)


@pytest.mark.parametrize("level", [TOP, TOP - 2])
def test_a_state_that_is_seldom_entered_but_held_for_long(level):
    law = 0.1 ** np.arange(TOP + 1) * np.append(np.ones(TOP), 5e8)
    result = av.estimate(av.SteadyState(queue(last_rate=2e-8), lambda x: x[:, 0] == level), rtol=0.05, rng=0)
    assert_agrees(result, law[level] / law.sum())
    assert "excursions" in result.method and result.relative_error < 0.026


def test_a_mean_time_to_failure_with_a_slow_first_stage():
    exact = 1e9 + sum((10.0 ** (level + 1) - 1) / 9 for level in range(TOP))
    assert_agrees(result := av.estimate(av.MeanHittingTime(queue(-1, first_rate=1e-9)), rtol=0.05, rng=0), exact)
    assert "excursions" in result.method and result.relative_error < 0.026


def test_long_paths_say_that_they_miss_a_long_stay(monkeypatch):
    monkeypatch.setattr("adaptvr._chains.long_run_methods._suits_cycles", lambda *_: False)
    with pytest.warns(av.AccuracyWarning, match="A state that lasts 5e.07"):
        av.monte_carlo(av.SteadyState(queue(last_rate=2e-8), lambda x: x[:, 0]), n=100_000, rng=0)


def test_the_units_of_another_coordinate_do_not_matter():
    def rates(x):
        ups = np.where(x[:, 1] == 0, 1e-7, 0.01) * (x[:, 1] < 3)
        return np.column_stack([np.full(len(x), 3.0), x[:, 0] / 2000, ups, 0.1 * (x[:, 1] > 0)])

    process = av.JumpProcess([6000, 0], [[2000, 0], [-2000, 0], [0, 1], [0, -1]], rates)
    result = av.estimate(av.SteadyState(process, lambda x: x[:, 1] == 3), rtol=0.1, rng=0)
    assert_agrees(result, 1e-8 / (1 + 1.11e-6))
    assert result.relative_error < 0.052


def test_a_rare_state_amid_the_usual_ones_is_noticed():
    """A switch is nearly always at 0 or at 2. From 1, which lies between them, it can go on to a failure."""

    def rates(x):
        switch, works = x[:, 0], x[:, 1] == 0
        own = [
            switch == 0,
            switch == 2,
            1e-9 * (switch == 0),
            0.1 * (switch == 1) * works,
            0.01 * (switch == 1) * works,
        ]
        return np.column_stack([*own, ~works, switch == 1])

    process = av.JumpProcess([0, 0], [[2, 0], [-2, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [0, 0]], rates)
    with pytest.warns(av.AccuracyWarning, match="look usual"):
        av.estimate(av.SteadyState(process, lambda x: x[:, 1]), rtol=0.1, rng=0)


@pytest.mark.parametrize("kind", [av.SteadyState, lambda *arguments: av.AccumulatedReward(*arguments, time=3)])
def test_a_larger_and_rarer_reward_beyond_the_first_is_noticed(kind):
    with pytest.warns(av.AccuracyWarning, match="Beyond the first reward"):
        av.estimate(kind(queue(top=15), lambda x: (x[:, 0] >= 6) + 1e10 * (x[:, 0] == 15)), rtol=0.1, rng=0)


def test_a_rare_regime_that_outlasts_the_checks_of_cycles_is_noticed(monkeypatch):
    """A common cause has the rate 1e-9, and its repair takes 20,000 steps. It more than doubles the unavailability."""

    def rates(x):
        return np.column_stack([(6 - x[:, :2]) * 0.03, 1e-9 * (1 - x[:, 2]), x[:, :2], 3e-5 * x[:, 2]])

    process = av.JumpProcess([0] * 3, np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)]), rates)
    down = av.SteadyState(process, lambda x: (x[:, :2].max(axis=1) >= 4) | (x[:, 2] > 0))
    # The cycles themselves would take minutes, so a result with no warning stands in for theirs.
    sound = av.monte_carlo(av.models.birth_death(0.5, 3), n=1000, rng=0)
    monkeypatch.setattr("adaptvr._chains.long_run_methods.by_cycles", lambda *_: sound)
    with pytest.warns(av.AccuracyWarning, match="had not come back.*coordinate 2"):
        av.estimate(down, rtol=0.1, rng=0)
