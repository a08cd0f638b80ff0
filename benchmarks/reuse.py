"""A family against separate trainings, the cost of periodic checkpoints, and the time to import.

python benchmarks/reuse.py
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import adaptvr as av

SYSTEMS = av.Family(lambda epsilon: av.models.three_type_system(6, epsilon), epsilon=(0.001, 0.1))
EPSILONS = np.geomspace(0.00102, 0.099, 50)


def timed(function, *arguments, **options):
    started = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - started


def curve(value_at):
    return [av.importance_sampling(SYSTEMS.at(epsilon=own), value_at(own), n=1000, rng=1) for own in EPSILONS]


def family():
    truths = np.array([av.estimate(SYSTEMS.at(epsilon=own), rng=0).mean for own in EPSILONS])
    av.train(SYSTEMS, av.NeuralNet(), max_steps=4, rng=0)  # loads the compiled loops
    print("| Curve of 50 points | Training, s | Curve, s | Largest error of one path | Most standard errors off |")

    def show(name, training, results, seconds):
        error = max(result.relative_variance for result in results) ** 0.5
        off = max(abs(own.mean - truth) / own.standard_error for own, truth in zip(results, truths, strict=True))
        print(f"| {name} | {training:.2f} | {seconds:.2f} | {error:.1e} | {off:.1f} |", flush=True)

    for name, approximator in (("default", None), ("nets", av.NeuralNet()), ("tables", av.Table())):
        values, training = timed(av.train, SYSTEMS, approximator, rng=0)
        show(f"One family, {name}", training, *timed(curve, lambda own, values=values: values.at(epsilon=own)))
        trained = [timed(av.train, SYSTEMS.at(epsilon=own), approximator, rng=0) for own in EPSILONS]
        separate = dict(zip(EPSILONS, (value for value, _ in trained), strict=True))
        show(f"50 trainings, {name}", sum(seconds for _, seconds in trained), *timed(curve, separate.get))


def checkpoints():
    queues = av.models.tandem_queues(0.04, [0.24] * 4, 70)
    av.train(queues, max_steps=2, rng=0)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "run.safetensors"
        plain, kept = (timed(av.train, queues, max_steps=10, rng=0, checkpoint=own)[1] for own in (None, file))
        print(f"Training with a checkpoint: {kept / plain:.2f} times as long, {file.stat().st_size / 1e6:.1f} MB")


def importing():
    """With bytecode cached, as after an installation."""
    programs = ("import scipy.stats", "import adaptvr", "import adaptvr; adaptvr.Chain", "from adaptvr import *")
    with tempfile.TemporaryDirectory() as folder:
        python = [sys.executable, "-E", "-X", f"pycache_prefix={folder}", "-c"]
        rounds = [[timed(subprocess.run, [*python, own], check=True)[1] for own in programs] for _ in range(10)]
    medians = np.median(rounds[1:], axis=0)
    for program, seconds in zip(programs, medians, strict=True):
        print(f"| `{program}` | {seconds:.2f} s | {seconds / medians[0]:.2f} |")


if __name__ == "__main__":
    family()
    checkpoints()
    importing()
