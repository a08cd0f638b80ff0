"""Every trainer with every approximator, for both purposes."""

import math
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from reference import RELIABILITY, Queue, assert_agrees, hitting_probability, ruin, with_counter
from sklearn.neighbors import KNeighborsRegressor

import adaptvr as av

WALK, WALK_VALUE = av.models.birth_death(0.3, 22), ruin(0.3, 22)
TRAINERS = [av.LeastSquares, av.TD, av.AdaptiveMonteCarlo, av.ASA, av.CrossEntropy]
APPROXIMATORS = {
    "Table": av.Table(),
    "LinearBasis": av.LinearBasis(),
    "KernelRidge": av.KernelRidge(),
    "NeuralNet": av.NeuralNet(),
    "scikit-learn": KNeighborsRegressor(2, weights="distance"),
    "JumpMultipliers": av.JumpMultipliers(),
}
PURPOSES = {
    "importance_sampling": ("IS", WALK, WALK_VALUE, av.importance_sampling),
    "control_variate": ("CV", Queue(up=0.2), Queue(up=0.2).exact()[3], av.martingale_control_variate),
}


def grid_in_the_manual():
    text = (Path(__file__).parents[2] / "docs/trainers.md").read_text(encoding="utf-8")
    heading, _, *rows = (
        [cell.strip(" `") for cell in line.split("|")[1:-1]]
        for line in re.search(r"^\| Trainer \| `Table`.*?\n\n", text, re.DOTALL | re.MULTILINE)[0].strip().splitlines()
    )
    return {(row[0], name): cell for row in rows for name, cell in zip(heading[1:], row[1:], strict=True)}


@pytest.mark.usefixtures("short_listings")
@pytest.mark.parametrize("purpose", PURPOSES)
@pytest.mark.parametrize("name", APPROXIMATORS)
@pytest.mark.parametrize("trainer", [av.Bellman, *TRAINERS])
def test_the_grid_in_the_manual(trainer, name, purpose):
    mark, problem, truth, estimator = PURPOSES[purpose]
    if mark not in grid_in_the_manual()[trainer.__name__, name]:
        untouched = av.JumpProcess([1], WALK.jumps, lambda x: pytest.fail("refused too late"), WALK.target)
        with pytest.raises(ValueError, match=r"Use \w+\(\) with \w+") as refusal:
            av.train(untouched, APPROXIMATORS[name], trainer(), purpose=purpose)
        other, kind = re.search(r"Use (\w+)\(\) with (\w+)", str(refusal.value)).groups()
        assert mark in grid_in_the_manual()[other, kind if kind in APPROXIMATORS else name]
        return
    steps = 10 if purpose == "importance_sampling" else 4
    value = av.train(problem, APPROXIMATORS[name], trainer(), purpose=purpose, max_steps=steps, rng=0)
    result = estimator(problem, value, n=5000, rng=1)
    assert_agrees(result, truth, digits=11)
    start = value.history[0]["error"]
    assert result.relative_variance**0.5 < start or start < 1e-6  # a first fit can be exact already
    plain = truth if purpose == "importance_sampling" else av.monte_carlo(problem, n=5000, rng=2).variance
    assert result.variance < plain / 10


@pytest.mark.parametrize(
    ("approximator", "trainer"),
    [(av.Table(), trainer()) for trainer in TRAINERS]
    + [(kind(), av.LeastSquares()) for kind in (av.LinearBasis, av.KernelRidge, av.NeuralNet)],
    ids=repr,
)
def test_defaults_cut_the_variance_a_hundredfold(approximator, trainer):
    value = av.train(WALK, approximator, trainer, rng=0)
    result = av.importance_sampling(WALK, value, n=20_000, rng=1)
    assert_agrees(result, WALK_VALUE)
    assert result.relative_variance < value.history[0]["error"] ** 2 / 100 < 1 / WALK_VALUE / 100


@pytest.mark.parametrize("trainer", [av.LeastSquares(), av.TD(), av.AdaptiveMonteCarlo()], ids=repr)
def test_a_rare_event_on_states_that_cannot_be_listed(trainer):
    problem = with_counter(av.models.birth_death(0.3, 12))
    value = av.train(problem, av.LinearBasis(degree=2), trainer, max_steps=12, rng=0)
    assert_agrees(av.importance_sampling(problem, value, n=5000, rng=1), ruin(0.3, 12))


def test_adaptive_monte_carlo_converges_geometrically():
    value = av.train(WALK, av.Table(), av.AdaptiveMonteCarlo(), max_steps=18, rng=0)
    logs = np.log([record["error"] for record in value.history])
    # Averaging would gain less and less. Here every six steps gain a factor of 100 again.
    assert (logs[5::6] - logs[::6] < math.log(0.01)).all()


@pytest.mark.parametrize("steps", [2, 4])
@pytest.mark.parametrize(
    ("problem", "settles"),
    [(WALK, True), (av.models.three_type_system(6, 0.01), True), (av.models.tandem_queues(0.1, [0.45] * 2, 20), False)],
)
def test_batch_means_interval_of_asa_covers(problem, settles, steps):
    truth = hitting_probability(problem)
    records = [av.train(problem, av.Table(), av.ASA(), max_steps=steps, rng=seed).history[-1] for seed in range(10)]
    covered = [abs(truth / record["estimate"] - 1) <= record["relative_half_width"] + 1e-11 for record in records]
    assert sum(covered) >= 8  # fewer has a chance of 1% at a true 95%
    assert (np.median([record["relative_half_width"] for record in records]) < 0.05) == settles


@pytest.mark.parametrize("objective", ["cross_entropy", "variance"])
def test_cross_entropy_finds_the_swapped_rates(objective):
    queue = av.models.birth_death(0.25, 60)
    sampler = av.train(queue, av.JumpMultipliers(), av.CrossEntropy(objective=objective), rng=0)
    levels = [record["level"] for record in sampler.history]
    assert levels[1] < levels[2] < math.inf == levels[-1]
    assert sampler.multipliers_ == pytest.approx([3, 1 / 3], rel=0.1)
    assert_agrees(av.importance_sampling(queue, sampler, n=20_000, rng=1), ruin(0.25, 60))


@pytest.mark.parametrize(
    "trainer", [av.TD(0.0), av.TD(1.0, lstd=False), av.TD(schedule="harmonic"), av.TD(schedule=lambda k: 0.5)]
)
def test_settings_of_td(trainer):
    system = av.models.three_type_system(6, 0.01)
    value = av.train(system, av.LinearBasis(), trainer, max_steps=20, rng=0)
    result = av.importance_sampling(system, value, n=5000, rng=1)
    assert_agrees(result, RELIABILITY[6, 0.01][0], digits=11)
    assert result.relative_variance**0.5 < value.history[0]["error"] / 5


@pytest.mark.parametrize("purpose", PURPOSES)
@pytest.mark.parametrize("approximator", [av.Table(), av.LinearBasis()], ids=repr)
def test_a_trainer_that_diverges_says_so_and_keeps_its_best(approximator, purpose):
    _, problem, _, _ = PURPOSES[purpose]
    steps, trainer = [], av.TD(step_size=50, schedule="constant", lstd=False)
    with pytest.warns(av.AccuracyWarning, match="diverged"):
        value = av.train(
            problem, approximator, trainer, purpose=purpose, max_steps=60, rng=0,
            callbacks=lambda record, v: steps.append(v([[3]])[0]) if record["best"] else None,
        )  # fmt: skip
    assert value([[3]])[0] == steps[-1]
    assert len(value.history) < 60


def test_a_regressor_that_gives_nan():
    class Failing(KNeighborsRegressor):
        fits = 0

        def fit(self, X, y):
            Failing.fits += 1
            self.is_broken_ = Failing.fits > 3
            return super().fit(X, y)

        def predict(self, X):
            return super().predict(X) * (np.nan if self.is_broken_ else 1)

    with pytest.warns(av.AccuracyWarning, match="diverged"):
        value = av.train(WALK, Failing(1), rng=0)
    assert np.isfinite(value([[3]])).all()


@pytest.mark.parametrize("trainer", [av.Bellman, *TRAINERS])
def test_a_singular_basis(trainer):
    def height(x):
        return x[:, 0]

    basis = av.LinearBasis([height, height, lambda x: 2 * x, lambda x: 0 * x, lambda x: x == 1])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        value = av.train(WALK, basis, trainer(), max_steps=8, rng=0)
    assert_agrees(av.importance_sampling(WALK, value, n=20_000, rng=1), WALK_VALUE)


@pytest.mark.parametrize(
    ("approximator", "trainer", "message"),
    [
        (av.NeuralNet(), av.TD(lstd=True), "LSTD needs a linear"),
        (av.Table(), av.TD(1.5), "`trace_decay`"),
        (av.Table(), av.TD(schedule="often"), "`schedule`"),
        (av.Table(), av.ASA(floor=0), "`floor`"),
        (av.LinearBasis(log=False), av.ASA(), "must model log v"),
        (av.Table(), av.CrossEntropy(objective="speed"), "`objective`"),
        (av.Table(log=False), av.CrossEntropy(), "needs log v"),
        (av.Table(), av.AdaptiveMonteCarlo(replications=0), "`replications`"),
    ],
)
def test_bad_settings(approximator, trainer, message):
    with pytest.raises(ValueError, match=message):
        av.train(WALK, approximator, trainer)
