"""The pictures show the figures that they should, and users' labels stay text."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import adaptvr as av

WALK = av.models.birth_death(0.4, 10)
HOSTILE = "<script>$\\frac$ & _"


def drawn(figure):
    figure.savefig("picture.png", dpi=30)
    return figure.axes


def test_history_in_a_figure_of_the_users():
    value, figure = av.train(WALK, av.Table(), av.TD(), max_steps=4, rng=0), Figure()
    (axes,) = drawn(av.plot.history(value, figure=figure))
    assert axes.figure is figure
    assert axes.lines[0].get_ydata().tolist() == [record["error"] for record in value.history]


@pytest.mark.parametrize("problem", [WALK, av.RareEvent(lambda x: 2 - x[:, 0], [stats.norm()])])
def test_the_running_estimate_narrows_to_the_truth(problem):
    truth = 0.5 / (1.5**10 - 1) if problem is WALK else stats.norm.sf(2)
    (axes,) = drawn(av.plot.running_estimate(problem, n=50_000, truth=truth, rng=0))
    counts, means = axes.lines[0].get_data()
    assert len(counts) > 30 and counts[-1] == 50_000
    assert means[-1] == pytest.approx(truth, abs=4 * (truth / 50_000) ** 0.5)


def test_results_below_the_range_of_floats():
    walk, swapped = av.models.birth_death(0.1, 400), av.JumpMultipliers([9, 1 / 9])
    (axes,) = drawn(av.plot.running_estimate(walk, swapped, n=1000, rng=0))
    assert axes.get_ylabel() == "Estimate / 1e-381" and 1 < axes.lines[0].get_ydata()[-1] < 10
    assert drawn(av.plot.comparison(av.compare(walk, {"a": swapped}, n=1000, rng=0)))[0].get_xlabel() == "Mean / 1e-381"


def test_the_weights_show_a_known_tail():
    with pytest.warns(av.AccuracyWarning):
        result = av.monte_carlo(av.Expectation(lambda x: x[:, 0], [stats.pareto(1.25)]), n=100_000, rng=0)
    shares, sizes = drawn(av.plot.weights(result))[0].lines[0].get_data()
    assert np.polyfit(np.log(shares), np.log(sizes), 1)[0] == pytest.approx(-0.8, abs=4 * 0.8 * (2 / 1024) ** 0.5)


def test_value_functions():
    left, right = drawn(av.plot.value_function(WALK, av.train(WALK, av.Table()), paths=3, rng=0))
    logs, states = left.lines[0].get_data()
    assert 10**logs == pytest.approx((1.5**states - 1) / (1.5**10 - 1))
    assert [line.get_ydata()[-1] for line in right.lines] == [9, 9, 9]
    mission = av.models.mission_unreliability(av.models.three_type_system(3, 0.01), 2)
    call = av.models.european_option(100, 100, 0.05, 0.2, 1, steps=4)
    for problem, purpose in [(mission, "importance_sampling"), (call, "control_variate")]:
        value = av.train(problem, purpose=purpose, max_steps=1, rng=0)
        axes = drawn(av.plot.value_function(problem, value, rng=0))[0]
        assert len(axes.lines) == 8 and np.ptp(axes.collections[0].get_array().compressed()) > 0


def test_labels_stay_text():
    table = av.compare(WALK, {HOSTILE: "iid", "learned": av.Table()}, n=5000, rng=0)
    sweep = av.rarity_sweep(lambda level: av.models.birth_death(0.4, level), [3, 6])
    result = replace(table[0].estimate, method=HOSTILE, warnings=(HOSTILE,))
    for shown in (table._repr_html_(), result._repr_html_()):
        assert "<script>" not in shown and "&lt;script&gt;" in shown
    assert "Unreliable" in result._repr_html_()
    for figure in (
        av.plot.comparison(table),
        av.plot.rarity_sweep({HOSTILE: sweep}),
        av.plot.gradient_variance({HOSTILE: result}),
    ):
        drawn(figure)  # a broken formula would raise
        assert any("<script>" in text.get_text() for text in figure.findobj(lambda own: hasattr(own, "get_text")))


def test_the_wrong_argument_and_no_matplotlib(monkeypatch):
    result = av.monte_carlo(WALK, n=5000, rng=0)
    for plot in (
        av.plot.history,
        av.plot.multilevel,
        av.plot.comparison,
        av.plot.rarity_sweep,
        av.plot.gradient_variance,
    ):
        with pytest.raises(TypeError, match=r"must be what av\."):
            plot(result)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"adaptvr\[matplotlib\]"):
        av.plot.weights(result)


@pytest.mark.parametrize("size", [1, 2])
def test_modes_shows_the_routes_of_a_chain(size):
    chain = av.ContinuousChain(
        [0.0] * size, lambda t, x, z: x + z, lambda x: (np.abs(x[:, -1]) > 10) * (2 + np.tanh(x[:, 0])), 4, size
    )
    result = av.estimate(chain, rtol=0.05, rng=0)
    where = drawn(av.plot.modes(result))[1]
    assert [line.get_ydata().tolist() for line in where.lines] == [mode.path[:, -1].tolist() for mode in result.modes]
    assert len(where.lines) == 2 and where.get_xlabel() == ("Step", "Coordinate 0")[size - 1]


def test_modes_shows_their_shares():
    result = av.estimate(av.RareEvent(lambda x: np.minimum(4 - x[:, 0], 4.3 + x[:, 1]), [stats.norm()] * 2), rng=0)
    bars = drawn(av.plot.modes(result))[0].patches
    assert [bar.get_width() for bar in bars] == [mode.share for mode in result.modes] and len(bars) == 2
    with pytest.raises(ValueError, match="no `modes`"):
        av.plot.modes(av.monte_carlo(WALK, n=10_000, rng=0))
