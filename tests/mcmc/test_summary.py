"""`stein_summary` on each kind of fit, against exact means. The samplers' objects are stand-ins."""

import gzip
import json
import pickle
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy import special
from stan_output import MEANS, write_chain

import adaptvr as av
from adaptvr._command_line import main

WITH_GENERATED = MEANS | {"square": 0.0056}


@pytest.fixture(autouse=True)
def few_folds(monkeypatch):
    monkeypatch.setattr("adaptvr._stein.cross_fitting.CROSS_FITTING_FOLDS", ((np.inf, 4),))


def assert_right(table, means, least_gain=20):
    for name, mean in means.items():
        row = table[name]
        assert row.reliable and abs(row.mean - mean) < 4 * row.standard_error and row.gain > least_gain, row
        assert abs(row.plain_mean - mean) < 4 * row.plain_standard_error and row.low < row.mean < row.high


def chains(**options):
    for number in (1, 2, 10):
        write_chain(number, **options)


def test_stans_files_give_each_quantity_on_its_own_scale():
    chains(warm_up=20)
    table = av.stein_summary("out_*.csv", "diag_*.csv", 0)
    assert_right(table, WITH_GENERATED)
    frame = table.to_pandas()
    assert list(frame.index) == [*WITH_GENERATED, "L[1,2]", "fixed"] and table.estimate.n == 300 and table.reliable
    assert {"mean", "standard_error", "plain_mean", "plain_standard_error", "reliable"} <= set(frame.columns)
    assert frame.loc["fixed", ["mean", "standard_error", "reliable", "status"]].tolist() == [2.5, 0, True, "constant"]
    assert not table["L[1,2]"].reliable and table["L[1,2]"].standard_error > 0 and "always 0" in repr(table)
    assert pickle.loads(pickle.dumps(table)).to_pandas().equals(frame)


def joined(kind):
    Path(f"{kind}.gz").write_bytes(gzip.compress(b"".join(Path(f"{kind}_{n}.csv").read_bytes() for n in (1, 2, 10))))
    return f"{kind}.gz"


OUTPUTS, DIAGNOSTICS = ([f"{kind}_{number}.csv" for number in (1, 2, 10)] for kind in ("out", "diag"))
WAYS = {
    "mixed": lambda: ["*.csv"],
    "in another order": lambda: [OUTPUTS[::-1], DIAGNOSTICS],
    "only output": lambda: [OUTPUTS],
    "only diagnostics": lambda: [DIAGNOSTICS],
    "joined and compressed": lambda: [joined("out"), joined("diag")],
    "read_draws": lambda: [av.read_draws("diag_*.csv")],
    "CmdStanPy 2": lambda: [SimpleNamespace(csv_files=OUTPUTS, diagnostic_files=DIAGNOSTICS)],
    "CmdStanPy 1": lambda: [SimpleNamespace(runset=SimpleNamespace(csv_files=OUTPUTS, diagnostic_files=DIAGNOSTICS))],
    "from_csv": lambda: [SimpleNamespace(csv_files=OUTPUTS, diagnostic_files=None)],
}


@pytest.mark.parametrize("way", WAYS)
def test_every_way_to_give_stans_files(way):
    chains(warm_up=20)
    table = av.stein_summary(*WAYS[way](), rng=0, quantities=["rate", "B.2.1", "M"])
    assert_right(table, {name: MEANS[name] for name in table.estimate.names})
    assert len(table) == 8 and table.estimate.n == 300


def test_read_draws_puts_an_array_in_order_or_says_that_it_cannot():
    write_chain(1)
    draws = av.read_draws("diag_1.csv")
    assert draws.samples.mean(axis=0)[1:] == pytest.approx(list(MEANS.values())[1:], abs=0.4)
    assert draws["B.2.1"] == pytest.approx(21 - draws.scores[:, 2]) and draws["g_B.2.1"] == pytest.approx(
        -draws.scores[:, 2]
    )
    Path("out_1.csv").unlink()
    alone = av.read_draws("diag_1.csv")
    assert alone["rate"].mean() < -2
    for ask in (lambda: alone["B.2.1"], lambda: alone.names):
        with pytest.warns(UserWarning, match="If B is a matrix"):
            ask()


def test_diagnostic_files_alone_are_marked_as_unconstrained():
    write_chain(1, draws=300)
    write_chain(2)
    Path("out_2.csv").replace("out_1.csv")  # This one is from another run.
    with pytest.warns(UserWarning) as caught:
        table = av.stein_summary("diag_1.csv", rng=0)
    assert ["unconstrained scale" in str(caught[0].message), "B, M is unknown" in str(caught[1].message)] == [True] * 2
    assert_right(table, {"rate": special.digamma(7) - np.log(100), "B#2": 12, "M#2": 71})
    assert table["rate"].scale == "unconstrained" and "rate (unconstrained)" in repr(table)


def test_many_divergences_make_every_row_doubtful():
    chains(divergences=2)
    with pytest.warns(av.AccuracyWarning, match="6 of the 300 transitions were divergent.*adapt_delta"):
        frame = av.stein_summary("*.csv", rng=0, quantities=["rate", "B"]).to_pandas()
    assert not frame["reliable"].any() and (frame["standard_error"] >= frame["plain_standard_error"]).all()
    assert av.read_draws("diag_*.csv").divergences == 6


def test_a_lone_divergence_is_noted_and_widens_the_interval():
    write_chain(1, draws=2000, divergences=1)
    table = av.stein_summary("*.csv", rng=0, quantities="B[1,1]")
    assert_right(table, {"B[1,1]": 11})
    assert table[0].standard_error > 1 / 2000 and "1 of the 2,000" in table.notes[0]


@pytest.mark.parametrize(
    ("arguments", "options", "error", "match"),
    [
        (["out_1.csv", "diag_2.csv"], {}, ValueError, "No output file has the draws of diag_2.csv"),
        (["out_*.csv", "diag_2.csv"], {}, ValueError, "3 chain.* of output and 1 of diagnostics"),
        (["out_1.csv", "out_2.csv"], {}, ValueError, "not a diagnostic file"),
        (["fit_*.csv"], {}, FileNotFoundError, "No file matches"),
        (["*.csv"], {"quantities": "tau"}, ValueError, "no quantity named 'tau'. It has 'rate', 'B'"),
        (["*.csv"], {"quantities": []}, ValueError, "no quantities"),
        (["*.csv"], {"max_seconds": -1}, ValueError, "max_seconds"),
        ([np.ones((50, 2))], {}, TypeError, "CmdStanPy fit.*no `scores`"),
        ([np.ones((50, 2)), 0], {}, TypeError, "rng="),
        ([{"a": np.ones(50), "b": np.ones(40)}], {"scores": np.negative}, ValueError, "begin with the axes"),
        ([{"a": np.ones(50)}], {"scores": {"b": np.ones(50)}}, ValueError, "lacks 'a'"),
        (
            [np.ones((3, 20_001))],
            {"samples": np.ones((3, 1)), "scores": np.ones((3, 1))},
            ValueError,
            "limit is 20,000",
        ),
    ],
)
def test_bad_input(arguments, options, error, match):
    chains(draws=5)
    with pytest.raises(error, match=match):
        av.stein_summary(*arguments, **options)


def test_a_fit_without_gradients_names_the_option_of_each_version():
    write_chain(1)
    Path("diag_1.csv").unlink()
    for fit in ("out_1.csv", SimpleNamespace(csv_files=["out_1.csv"], diagnostic_files=None)):
        with pytest.raises(ValueError, match=r"save_diagnostics=True.*save_latent_dynamics=True"):
            av.stein_summary(fit)


def test_the_command_line(capsys):
    chains()
    assert main(["stein", *OUTPUTS, "--diagnostics", "diag_*.csv", "--seed", "0", "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert {row["name"]: row["mean"] for row in record["rows"][:13]} == pytest.approx(MEANS, rel=1e-3)
    assert record["names"][2] == "B.2.1" and record["mean"][2] == pytest.approx(21)
    write_chain(1, divergences=5)
    assert main(["stein", *DIAGNOSTICS, "--of", "rate", "--max-seconds", "30", "--d=."]) == 3
    assert [line.split()[::6] for line in capsys.readouterr().out.splitlines()][1] == ["rate", "doubtful"]


LOGS = np.log(np.random.default_rng(0).gamma([3, 5], size=(2, 150, 2)))
SCORES, AXES = np.array([3, 5]) - np.exp(LOGS), ("chain", "draw")


def arviz_data(**statistics):
    variables = {"rate": ((*AXES, "site"), np.exp(LOGS)), "rate_log__": ((*AXES, "site"), LOGS)}
    posterior = xr.Dataset(variables, {"site": ["<b>north", "south"]}).transpose("site", "draw", "chain")
    statistics = {name: ((*AXES, "parameter")[: own.ndim], own) for name, own in statistics.items()}
    return xr.DataTree.from_dict({"posterior": posterior, "sample_stats": xr.Dataset(statistics)})


def pymc_model():
    variables = [SimpleNamespace(name="rate_log__", dtype="float64")]
    return SimpleNamespace(
        coords={"site": ("<b>north", "south")},
        value_vars=variables,
        continuous_value_vars=variables,
        compile_dlogp=lambda: lambda point: np.array([3, 5]) - np.exp(point["rate_log__"]),
    )


@pytest.mark.parametrize(
    ("statistics", "options"),
    [
        ({"gradient": SCORES, "unconstrained_draw": LOGS}, {}),
        ({}, {"scores": pymc_model()}),
        ({}, {"samples": LOGS, "scores": SCORES}),
    ],
)
def test_arviz_data_keep_their_labels(statistics, options):
    table = av.stein_summary(arviz_data(**statistics), rng=0, **options)
    assert_right(table, {"rate[<b>north]": 3, "rate[south]": 5})
    assert len(table) == 2 and "&lt;b&gt;north" in table._repr_html_() and "<b>" not in table._repr_html_()


def test_arviz_data_with_divergences_or_without_gradients():
    with pytest.warns(av.AccuracyWarning, match="divergent"):
        av.stein_summary(arviz_data(gradient=SCORES, unconstrained_draw=LOGS, diverging=LOGS[..., 0] < 0))
    with pytest.raises(ValueError, match=r"lack `unconstrained_draw`.*store_unconstrained"):
        av.stein_summary(arviz_data(gradient=SCORES))


SHAPES = np.array([3.0, 5.0])
FUNCTIONS = {
    "a batch's gradient": lambda x: np.column_stack([3 - np.exp(x[:, 0]), 5 - np.exp(x[:, 1])]),
    "a point's gradient": lambda x: [3 - np.exp(x[0]), 5 - np.exp(x[1])],
    "a point's gradient that mixes up a batch": lambda x: (SHAPES[::-1] - np.exp(x)[::-1])[::-1],
    "value and gradient": lambda x: (SHAPES @ x - np.exp(x).sum(), SHAPES - np.exp(x)),
    "a gradient in torch": lambda x: torch.tensor(SHAPES) - x.exp(),
    "a dict's gradient": lambda at: {"b": 5 - np.exp(at["b"]), "a": 3 - np.exp(at["a"])},
    "a dict's density": lambda at: 3 * at["a"] + 5 * at["b"] - at["a"].exp() - at["b"].exp(),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_any_function_for_the_scores(name):
    table = av.stein_summary({"a": LOGS[..., 0], "b": LOGS[..., 1]}, scores=FUNCTIONS[name], rng=0)
    assert_right(table, {"a": special.digamma(3), "b": special.digamma(5)})


@pytest.mark.parametrize("function", [lambda x: 1 - x, lambda x: -((x - 1) ** 2) / 2, lambda x: 1 - x[0]])
def test_in_one_coordinate_a_gradient_is_told_from_a_density(function):
    x = np.random.default_rng(0).normal(1, 1, 200)
    assert av.stein_control_variates(x**2, x, function, av.LinearBasis(degree=2), rng=0).mean == pytest.approx(2)


def test_a_data_frame_with_columns_of_scores():
    index = pd.MultiIndex.from_product([range(2), range(150)], names=AXES)
    frame = pd.DataFrame(np.dstack([LOGS, SCORES]).reshape(-1, 4), index, ["a", "b", "score_a", "score_b"])
    table = av.stein_summary(frame.assign(rate=np.exp(frame["a"]), label="x", diverging=False), rng=0)
    assert table.estimate.names == ("a", "b", "rate")
    assert_right(table, {"rate": 3})
    assert_right(av.stein_summary(np.exp(frame[["b"]]), samples=frame[["a", "b"]], scores=SCORES, rng=0), {"b": 5})


def test_each_row_has_its_own_verdict():
    x = np.random.default_rng(0).normal(size=(2000, 1))
    fit = {"x": x, "wild": 1 / np.abs(x) ** 0.8, "lost": np.where(x > 2, np.nan, x), "never": x > 9, "always": x < 9}
    with pytest.warns(av.AccuracyWarning, match=r"For 'wild\[0\]'.*For 'lost\[0\]'.*NaN"):
        table = av.stein_summary(fit, samples=x, scores=-x, rng=0)
    assert [row.status for row in table] == ["ok", "doubtful", "doubtful", "constant", "constant"]
    assert np.isnan(table[2].mean) and min(table[3].standard_error, table[4].standard_error) > 0
    with pytest.warns(av.AccuracyWarning, match="Every value is 0"):
        av.stein_summary(fit, samples=x, scores=-x, quantities="never")


def test_thousands_of_quantities():
    rng = np.random.default_rng(0)
    x, slopes = rng.normal(size=(2, 150, 2)), rng.normal(size=(2, 2500)) / 3
    table = av.stein_summary({"wave": np.cos(x @ slopes)}, samples=x, scores=-x, rng=0)
    frame, means = table.to_pandas(), np.exp(-np.square(slopes).sum(axis=0) / 2)
    assert ((frame["low"] < means) & (means < frame["high"])).mean() > 0.93 and frame["gain"].median() > 100
    assert "and 2,460 more" in repr(table) and len(table.to_text().splitlines()) == 2502


def test_labels_are_matched_whatever_their_order():
    def dataset(array):
        return xr.Dataset({"x": ((*AXES, "site"), array)}, {"site": ["b", "a"], "chain": [0, 1]})

    fit, scores = dataset(np.exp(LOGS)).sortby("chain", ascending=False), dataset(SCORES).sortby("site")
    assert_right(av.stein_summary(fit, samples=dataset(LOGS), scores=scores, rng=0), {"x[b]": 3, "x[a]": 5})
    data = arviz_data().isel(site=[1, 0], missing_dims="ignore")
    assert_right(av.stein_summary(data, scores=pymc_model(), rng=0), {"rate[south]": 5})
    with pytest.raises(ValueError, match="lack some of the model's 'site'"):
        av.stein_summary(data.isel(site=[0], missing_dims="ignore"), scores=pymc_model())
    logs = pd.DataFrame(LOGS[0], columns=["a", "b"])
    table = av.stein_summary(
        np.exp(logs).sort_values("a"), samples=logs, scores=(SHAPES - np.exp(logs))[["b", "a"]], rng=0
    )
    assert_right(table, {"a": 3, "b": 5})


def test_a_frames_own_columns_for_the_sampler():
    frame = pd.DataFrame(LOGS.reshape(-1, 2), columns=["a", "step"])
    frame = frame.assign(chain__=np.repeat([1, 2], 150), draw=np.tile(range(150), 2), stepsize__=0.5)
    table = av.stein_summary(frame, scores=lambda x: SHAPES - np.exp(x), rng=0)
    assert table.estimate.names == ("a", "step")
    table = av.stein_summary(
        frame.assign(rate=np.exp(frame["a"])), samples=["a"], scores=lambda x: 3 - np.exp(x), rng=0
    )
    assert_right(table, {"rate": 3})
    mixed = frame.sort_values("draw")  # The chains now alternate.
    logs = mixed[["a", "step"]]
    for samples, scores in ((None, SHAPES - np.exp(logs)), (logs.to_numpy(), SHAPES - np.exp(logs.to_numpy()))):
        assert_right(av.stein_summary(mixed, samples=samples, scores=scores, rng=0), {"a": special.digamma(3)})


def test_long_format_and_swapped_axes_are_refused():
    long = xr.Dataset({"x": ((*AXES, "site"), LOGS), "score_x": ((*AXES, "site"), SCORES)}).to_dataframe()
    for fit, options in ((long, {}), (long.reset_index(), {}), (long[["x"]], {"scores": np.negative})):
        with pytest.raises(ValueError, match=r"several rows for one draw.*pivot"):
            av.stein_summary(fit, **options)
    with pytest.raises(ValueError, match="first axis seems to count draws"):
        av.stein_summary(np.sort(LOGS, axis=1).swapaxes(0, 1), scores=np.negative)
