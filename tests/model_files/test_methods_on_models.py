"""The rest of the library, on problems from a model file."""

import json
import math
import pickle

import joblib
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from own_models import QUEUE, is_right, overflow, parts, parts_down_by, read, stations, stations_stuck_by
from scipy import stats

import adaptvr as av
from adaptvr._command_line import main

FILLS = 'P=? [ n>0 U "full" ]'


def test_copies_of_a_module_that_are_far_too_many_to_list(tmp_path):
    result = av.estimate(read(tmp_path, parts(40, 9, are_alike=False)).query('P=? [ F<=5 "down" ]'), rtol=0.02, rng=0)
    assert is_right(result, parts_down_by(40, 9, 5), 0.02) and "on 1 failure mode" in result.method
    assert "s39=" in repr(result.modes[0]) and repr(pickle.loads(pickle.dumps(result)).modes) == repr(result.modes)


def test_interchangeable_copies_are_solved_exactly(tmp_path):
    model = read(tmp_path, parts(40, 9))
    for problem, exact in (
        (model.query('P=? [ F<=5 "down" ]'), parts_down_by(40, 9, 5)),
        (model.query('S=? [ "down" ]'), stats.binom.sf(8, 40, 1 / 101)),
        (model.query('S=? [ "down" & s0=2 ]'), stats.binom.sf(7, 39, 1 / 101) / 101),  # One is not like the others.
    ):
        result = av.estimate(problem, rng=0)
        assert result.mean == pytest.approx(exact, rel=1e-8) and "solved" in result.method


@settings(max_examples=30, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.integers(0, 10**6))
def test_reductions_keep_the_answer_of_random_models(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    rates, weights = rng.choice([1, 1, 1, 2], (2, 4))
    copies = "".join(
        f"const r{i} = {rates[i]};module m{i} = m0 [x0=x{i}, b0=b{i}, r0=r{i}, x1=x{(i + 1) % 4}, go0=go{i}] endmodule "
        for i in (1, 2, 3)
    )
    speed, total = rng.choice(["1", "1+x1", "1+g"]), "+".join(f"{own}*x{i}" for i, own in enumerate(weights))
    serving = "".join(f"[go{i}] c -> (c'=false);" for i in range(4))
    text = f"""{rng.choice(["ctmc", "dtmc"])} global g : [0..2]; const r0 = {rates[0]};
    module m0 x0 : [0..2]; b0 : bool;
        [] x0<2 -> r0/(r0+{speed}) : (x0'=x0+1) + ({speed})/(r0+{speed}) : (b0'=!b0) & (g'=mod(g+1,3));
        [go0] x0>0 & {rng.choice(["b0", "true"])} -> (x0'=0);
    endmodule {copies}
    module crew c : bool; {serving} [] !c -> (c'=true); endmodule"""
    asked = rng.choice([f"P=? [ F<=9 {total}>4 ]", f"S=? [ {total}>4 ]", f"T=? [ F {total}>4 & c ]"])
    whole = av.estimate(read(tmp_path, text).query(asked), rng=0)
    with monkeypatch.context() as patch:
        patch.setattr("adaptvr._model_files.network.UNREDUCED_STATES", 1)
        assert av.estimate(read(tmp_path, text).query(asked), rng=0).mean == pytest.approx(whole.mean, rel=1e-6)


def test_a_rare_penalty_beside_a_common_reward(tmp_path):
    text = parts(12, 5, 0.005, are_alike=False) + "rewards failed>0 : 1; failed>=5 : 1e8; endrewards"
    down = 0.005 / 1.005 * -math.expm1(-1.005 * 2)
    result = av.estimate(read(tmp_path, text).query("R=? [ I=2 ]"), rtol=0.05, rng=0)
    assert is_right(result, stats.binom.sf(0, 12, down) + 1e8 * stats.binom.sf(4, 12, down), 0.05)
    assert "plus a rare part" in result.method


@pytest.mark.parametrize(
    "reward", ["x + (k>0 ? 1e9*k : 0)", "x + 1e9*k", "k=0 ? x : 1e9", "x + 1e9*max(x-30, 0)", "x<25 ? 1/(25-x) : 1e9"]
)
def test_penalties_are_found_however_they_are_written(tmp_path, reward):
    text = """ctmc module m x : [0..999999]; k : [0..1];
    [] x<40 -> 1 : (x'=x+1); [] x>0 -> 3 : (x'=x-1); [] true -> (k=0 ? 1e-9 : 1) : (k'=1-k); endmodule"""
    problem = read(tmp_path, text).mean(reward, time=math.inf)
    whole = av.estimate(read(tmp_path, text.replace("999999", "40")).mean(reward, time=math.inf), rng=0)
    assert len(problem._parts) == 2 and av.estimate(problem, rng=0).mean == pytest.approx(whole.mean, rel=1e-9)


def test_a_failure_that_is_for_ever_is_not_truncated_away(tmp_path):
    text = """ctmc module m x : [0..5000]; y : [0..5000]; k : bool;
    [] x<5000 -> 1 : (x'=x+1); [] x>0 & y<5000 -> 2 : (x'=x-1) & (y'=y+1); [] y>0 -> 2 : (y'=y-1);
    [] x>=100 -> 1 : (k'=true); endmodule"""
    with pytest.warns(av.AccuracyWarning):
        assert (
            av.estimate(read(tmp_path, text).query("S>0.5 [ !k ]"), max_evaluations=2e6, rng=0).verdict == "undecided"
        )


def test_a_deadlock_is_read_as_one_failure_mode(tmp_path):
    result = av.estimate(read(tmp_path, stations(24)).query('P=? [ F<=1 "deadlock" ]'), rtol=0.02, rng=0)
    assert is_right(result, stations_stuck_by(24, 1), 0.02) and "on 1 failure mode" in result.method


def test_very_long_paths_are_sampled_plainly(tmp_path):
    text = "ctmc module m x : int; y : int; [] true -> 3e4 : (x'=x+1); [] true -> 1e4 : (y'=y+1); endmodule"
    result = av.estimate(read(tmp_path, text).query("P=? [ F=1 x-y>19900 ]"), rtol=0.1, rng=0)
    assert is_right(result, stats.skellam.sf(19900, 3e4, 1e4), 0.1)


def test_counts_that_nothing_reads_are_left_out(tmp_path):
    text = QUEUE.replace("(n'=n-1)", "(n'=n-1) & (gone'=gone+1)").replace("endmodule", "gone : int; endmodule")
    model = read(tmp_path, text, size=30)
    result = av.estimate(model.query(FILLS), rng=0)
    assert result.mean == pytest.approx(overflow(30)) and "all 29 states" in result.method
    served = av.estimate(model.query('R{"served"}=? [ C<=3 ]'), rng=0)
    assert av.estimate(model.mean("gone", time=3), rng=0).mean == pytest.approx(served.mean)
    other = av.RewardAtTime(model.query(FILLS), lambda states: states[:, 1], time=3)
    assert av.estimate(other, rng=0).mean == pytest.approx(served.mean)


def visits(rounds, most):
    """In each round one of ten rooms is visited, and its tally rises unless it is full."""
    tallies = "".join(
        f"t{i} : [0..{most}]; [] room={i} & t{i}<{most} -> (t{i}'=t{i}+1) & (room'=10);\n" for i in range(10)
    )
    choice = " + ".join(f"0.1 : (room'={i}) & (left'=left-1)" for i in range(10))
    counters = f"left : [0..{rounds}] init {rounds}; room : [0..10] init 10;"
    return f"dtmc module m {counters} {tallies} [] room=10 & left>0 -> {choice}; endmodule"


def test_tallies_are_left_out_only_if_they_never_block(tmp_path):
    result = av.estimate(read(tmp_path, visits(30, 30)).query("P=? [ F t0>20 ]"), rng=0)
    assert result.mean == pytest.approx(stats.binom.sf(20, 30, 0.1)) and "solved on all" in result.method
    # A third visit to a room is a deadlock, so the last round is not begun if the first three went to one room.
    assert av.estimate(read(tmp_path, visits(4, 2)).query("P=? [ F left=0 ]"), rng=0).mean == pytest.approx(0.99)


def test_an_unread_variable_is_still_held_to_its_range(tmp_path):
    text = QUEUE.replace("(n'=n-1)", "(n'=n-1) & (gone'=gone+1)").replace("endmodule", "gone : [0..3]; endmodule")
    with pytest.raises(ValueError, match="sets `gone` to 4"):
        av.estimate(read(tmp_path, text, size=10**6).query("P=? [ n>0 U n=9 ]"), rng=0)


def test_a_rare_heavy_reward_is_not_missed_by_plain_paths(tmp_path):
    text = """ctmc module m x : int; y : int; broken : bool;
    [] true -> 300 : (x'=x+1) + 300 : (y'=y+1); [] true -> 1e-7 : (broken'=true); endmodule"""
    with pytest.warns(av.AccuracyWarning, match="almost never drawn"):
        av.monte_carlo(read(tmp_path, text).mean("x + y + (broken ? 1e11 : 0)", time=1), n=2000, rng=0)


def test_training_resumes_and_is_saved(tmp_path):
    def problem(size=30):
        return read(tmp_path, QUEUE, size=size).query(FILLS)

    options = {"rng": 0, "checkpoint": tmp_path / "run.safetensors"}
    av.train(problem(), av.NeuralNet(), max_steps=2, **options)
    av.train(problem(), av.NeuralNet(), max_steps=4, **options).save(tmp_path / "net.safetensors")
    net = av.load(tmp_path / "net.safetensors")
    assert len(net.history) == 4 and is_right(av.importance_sampling(problem(), net, n=4000, rng=1), overflow(30), 0.02)
    with pytest.raises(ValueError, match="run"):
        av.train(problem(31), av.NeuralNet(), max_steps=5, **options)


def test_a_family_over_a_constant(tmp_path):
    family = av.Family(lambda arrival: read(tmp_path, QUEUE, size=20, arrival=arrival).query(FILLS), arrival=(0.5, 1.5))
    values = av.train(family, rng=0)
    result = av.importance_sampling(family.at(arrival=0.8), values.at(arrival=0.8), n=2000, rng=1)
    assert is_right(result, overflow(20, 0.8), 0.02)


def test_sensitivity_to_a_constant(tmp_path):
    def slope(text, rtol):
        return av.sensitivity(
            lambda own: read(tmp_path, QUEUE, size=20, arrival=own).query(text), 1.0, rtol=rtol, rng=0
        )

    assert is_right(slope(FILLS, 0.01), (overflow(20, 1 + 1e-6) - overflow(20, 1 - 1e-6)) / 2e-6, 0.01)
    assert is_right(slope("T=? [ F n=0 ]", 0.05), 1.0, 0.05)  # The time is nearly 1 / (2 − arrival).


def test_splitting_with_a_score_in_the_models_words(tmp_path):
    model = read(tmp_path, QUEUE, size=14)
    assert is_right(av.splitting(model.query(FILLS), model.function("n"), rtol=0.05, rng=0), overflow(14), 0.05)


def test_paths_are_printed_with_the_models_names(tmp_path):
    problem = read(tmp_path, QUEUE, size=6).query(FILLS)
    result = av.estimate(problem, rng=0)
    path = av.most_likely_path(problem, result.approximator)
    assert repr(path) == "5 steps with probability 4.1e-3,\n  from n=1\n  [arrive] 5 times: n=6"
    assert repr(result.modes[0]).startswith("100.0% of the estimate ends at n=6,\n  from n=1\n")
    share, point, _ = result.modes[0]
    assert share == pytest.approx(1) and point.tolist() == [6]


def test_workers_get_the_model_and_change_nothing(tmp_path):
    from distributed import Client

    model = pickle.loads(pickle.dumps(read(tmp_path, parts(20, 2, 0.1, are_alike=False))))
    problem = model.mean("failed", time=2)
    alone = av.monte_carlo(problem, n=20_000, rng=0)
    assert is_right(alone, 20 / 11 * (1 - math.exp(-2.2)), 0.02)
    with Client(n_workers=1, threads_per_worker=2, dashboard_address=None), joblib.parallel_config(backend="dask"):
        assert av.monte_carlo(problem, n=20_000, rng=0, n_jobs=2).mean == alone.mean


def test_budgets_hold_in_the_compiled_loops(tmp_path):
    problem = read(tmp_path, parts(30, 30, are_alike=False)).mean("failed", time=1e9)
    with pytest.warns(av.AccuracyWarning):
        assert av.estimate(problem, max_evaluations=50_000, rng=0).evaluations <= 50_000


def test_a_replaced_target_is_respected(tmp_path):
    problem = read(tmp_path, QUEUE, size=20).query(FILLS)
    problem.target = lambda states: states[:, 0] >= 4
    assert av.estimate(problem, rng=0).mean == pytest.approx(overflow(4))


def test_the_command_line(tmp_path, capsys):
    (path := tmp_path / "queue.sm").write_text(QUEUE)
    (stored := tmp_path / "queue.csl").write_text(f'"fills": {FILLS.replace("=?", "<0.01")}')

    def run(*words):
        assert main([*map(str, words), "--json", "--quiet"]) == 0
        return json.loads(capsys.readouterr().out)

    assert run("estimate", path, "size=9,arrival=0.5", "--property", FILLS)["mean"] == pytest.approx(overflow(9, 0.5))
    assert run("estimate", path, "size=9", "--properties", stored)["verdict"] == "true"
    assert run("estimate", path, "size=60", "--mean", "n", "--time", "inf")["mean"] == pytest.approx(1)
    saved = tmp_path / "family.safetensors"
    run("train", path, "size=9", "arrival=0.5:1.5", "--property", FILLS, "-o", saved, "--max-steps", 3, "--seed", 0)
    reused = run("estimate", path, "size=9", "arrival=0.7", "--properties", stored, "--using", saved, "--seed", 0)
    assert np.abs(reused["mean"] - overflow(9, 0.7)) < 4 * reused["standard_error"] < 0.03 * reused["mean"]
    assert reused["verdict"] == "true"
    assert main(["estimate", str(path), "size=9"]) == 2 and "--property" in capsys.readouterr().err
    assert main(["estimate", str(path), "--property", FILLS]) == 1 and "line 2, column 11" in capsys.readouterr().err
