"""Every entry point stops soon, with what it has so far: at `max_seconds`, and at Ctrl-C.

Time here is simulated. A model's function moves the clock on, so no test depends on the machine's speed.
"""

import inspect
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import torch
from entry_points import calls
from scipy import stats

import adaptvr as av
from adaptvr._base import budget
from adaptvr._base import calls as call_module
from adaptvr._static import black_box

pytestmark = pytest.mark.filterwarnings("ignore::adaptvr.AccuracyWarning")
NAMES = list(calls(lambda rows: None))


class Clock:
    """Only the model's functions take time, and each reading a little."""

    def __init__(self, monkeypatch, each_call=0.0, each_row=0.0):
        self.now, self.each_call, self.each_row = 0.0, each_call, each_row
        for module in (budget, black_box):
            monkeypatch.setattr(module, "time", self)
        monkeypatch.setattr(budget, "seconds_compiling", lambda: 0.0)

    def wait(self, rows):
        self.now += self.each_call + self.each_row * rows

    def time(self):
        self.now += 5e-3
        return self.now

    perf_counter = time


def test_every_entry_point_with_a_time_limit_is_covered():
    functions = {name: own for name in av.__all__ if inspect.isfunction(own := getattr(av, name))}
    timed = {name for name, own in functions.items() if "max_seconds" in inspect.signature(own).parameters}
    assert timed == {name.split(",")[0] for name in NAMES}


@pytest.mark.parametrize("cost", [{"each_call": 0.05}, {"each_row": 0.002}], ids=str)
@pytest.mark.parametrize("name", NAMES)
def test_max_seconds_holds_with_slow_functions(name, cost, monkeypatch):
    clock = Clock(monkeypatch, **cost)
    calls(clock.wait)[name](max_seconds=2, rng=0)
    assert 0.1 < clock.now < 3.2


@pytest.mark.parametrize("name", ["train, event", "train, path", "train, policy", "train, expected loss"])
def test_a_fingerprint_keeps_to_the_time(name, monkeypatch):
    clock = Clock(monkeypatch, each_call=0.05, each_row=0.02)
    calls(clock.wait)[name](max_seconds=5, rng=0, checkpoint="run.safetensors")
    assert clock.now < 8


def says_interrupted(result):
    if hasattr(result, "trained_for"):
        return result.trained_for["ended"] == "interrupted"
    return any("interrupted" in own for own in getattr(result, "lower", result).warnings)


@pytest.fixture
def short_reprieve(monkeypatch):
    monkeypatch.setattr(call_module, "REPRIEVE_SECONDS", 0.15)
    monkeypatch.setattr(call_module, "GRACE_SECONDS", 30)  # so that a busy machine does not cut the work off


@pytest.mark.parametrize("name", [own for own in NAMES if own != "train, stopping"])  # That one ends by itself.
def test_a_real_signal_at_a_random_time(name, short_reprieve):
    """The timer starts at the model's first call, and may land anywhere, in a compiled loop too."""
    timer = threading.Timer(
        np.random.default_rng(NAMES.index(name)).uniform(0, 0.6), os.kill, (os.getpid(), signal.SIGINT)
    )
    once = threading.Lock()
    call = calls(lambda rows: once.acquire(blocking=False) and timer.start())[name]
    try:
        result = call(rng=0)
    except KeyboardInterrupt:
        # Training that has taken no step has nothing to give.
        assert name.startswith("train")
    else:
        assert says_interrupted(result)
    finally:
        timer.cancel()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_the_estimate_so_far_is_right():
    walk = av.models.birth_death(0.45, 12)
    av.monte_carlo(walk, n=1000, rng=0)
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    result = av.monte_carlo(walk, n=10**12, rng=0)
    assert result.n >= 256 and says_interrupted(result)
    assert abs(result.mean - av.models.birth_death_value(0.45, 12)([1])[0]) < 5 * result.standard_error


@pytest.mark.parametrize("fault", [lambda: time.sleep(1000), lambda: 1 / 0], ids=["hangs", "fails"])
def test_a_function_that_hangs_or_fails_after_the_signal_loses_only_its_batch(fault):
    rows = []

    def function(x):
        if len(rows) == 2:
            signal.raise_signal(signal.SIGINT)
            fault()
        rows.append(len(x))
        return x[:, 0]

    result = av.monte_carlo(av.Expectation(function, [stats.norm(3)]), n=10**9, rng=0)
    assert result.n == sum(rows) and says_interrupted(result) and abs(result.mean - 3) < 4 * result.standard_error


def test_a_second_signal_with_nothing_to_show_is_raised():
    def twice(level, n, rng):
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        av.multilevel(twice, n=10_000, rng=0)


def test_a_step_that_was_cut_short_is_not_saved():
    def trained(at, **options):
        seen = []

        def function(x):
            seen.append(1)
            if len(seen) == at:
                signal.raise_signal(signal.SIGINT)
            return (x[:, 0] - 3) ** 2

        problem = av.ExpectedLoss(function, lambda m: torch.distributions.Normal(m, 1.0), [0.0], method="score")
        return av.train(problem, max_steps=6, rng=0, **options)

    assert 0 < len(trained(35, checkpoint="run.safetensors").history) < 6
    assert trained(0, checkpoint="run.safetensors").parameters_ == trained(0).parameters_


def test_tables_keep_their_finished_rows():
    def build(level):
        if level == 6:
            signal.raise_signal(signal.SIGINT)
        return av.models.birth_death(0.4, level)

    with pytest.warns(av.AccuracyWarning, match="interrupted"):
        assert [row.parameter for row in av.rarity_sweep(build, [4, 5, 6, 7])][:3] in ([4, 5], [4, 5, 6])

    def second(problem, **options):
        return av.monte_carlo(build(6), **options)

    with pytest.warns(av.AccuracyWarning, match="2 of the 3"):
        av.compare(build(4), {"a": av.monte_carlo, "b": second, "c": av.monte_carlo}, n=500, rng=0)


def test_compiling_does_not_use_up_the_time(tmp_path):
    code = """
import time, numba.core.compiler as compiler, adaptvr as av
real, pauses = compiler.compile_extra, iter([4])
compiler.compile_extra = lambda *given, **options: time.sleep(next(pauses, 0)) or real(*given, **options)
print(av.monte_carlo(av.models.birth_death(0.5, 4), n=1000, max_seconds=4, rng=0).n)
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=environment, check=True)
    assert run.stdout.split() == ["1000"] and "compiling" in run.stderr
