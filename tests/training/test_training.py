"""The training loop and the default trainer."""

import numpy as np
import pytest
from reference import RELIABILITY, TWO_QUEUES, Queue, assert_agrees, hitting_probability, random_chain, ruin

import adaptvr as av

WALK = av.models.birth_death(0.3, 22)
QUEUES = av.models.tandem_queues(0.1, [0.45, 0.45], 30)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("row", RELIABILITY)
def test_net_beats_the_published_samplers(row, seed):
    system, (truth, published) = av.models.three_type_system(*row), RELIABILITY[row]
    result = av.importance_sampling(system, av.train(system, av.NeuralNet(), rng=seed), n=100_000, rng=100 + seed)
    assert_agrees(result, truth, digits=11)
    assert result.relative_variance**0.5 <= min(0.02, published / 10)


@pytest.mark.parametrize("trainer", [None, av.Bellman(max_states=0)], ids=["default", "from paths alone"])
def test_net_on_two_queues(trainer):
    queues = av.models.tandem_queues(0.1, [0.45, 0.45], 100)
    result = av.importance_sampling(queues, av.train(queues, av.NeuralNet(), trainer, rng=0), n=20_000, rng=1)
    assert_agrees(result, TWO_QUEUES, digits=8)
    assert result.relative_variance**0.5 <= 0.2


def test_two_ways_to_fail_from_paths_alone():
    queues = av.models.queueing_network([0.1, 0.12], [0.4, 0.5], np.zeros((2, 2)), 1000)
    problem = av.JumpProcess([0, 0], queues.jumps, queues.rates, lambda x: x.max(axis=1) >= 15, queues.stop)
    value = av.train(problem, trainer=av.Bellman(max_states=0), max_steps=15, rng=0)
    assert_agrees(av.importance_sampling(problem, value, n=20_000, rng=1), hitting_probability(problem), digits=8)


@pytest.mark.parametrize("approximator", [av.Table(), av.LinearBasis(), av.NeuralNet()], ids=repr)
@pytest.mark.parametrize("discount", [1.0, 0.95])
@pytest.mark.usefixtures("short_listings")
def test_control_cuts_the_variance_a_thousandfold(approximator, discount):
    queue = Queue(discount=discount)
    value = av.train(queue, approximator, av.Bellman(max_states=0), purpose="control_variate", rng=0)
    result = av.martingale_control_variate(queue, value, n=5000, rng=1)
    assert_agrees(result, queue.exact()[3], digits=11)
    assert result.variance * 1000 < av.monte_carlo(queue, n=5000, rng=2).variance


@pytest.mark.parametrize("purpose", ["importance_sampling", "control_variate"])
@pytest.mark.parametrize("log", [True, False])
@pytest.mark.parametrize("kind", [av.Table, av.LinearBasis, av.NeuralNet])
def test_v_or_log_v_for_either_purpose(kind, log, purpose):
    chain, values = random_chain(2, size=8, discount=0.9)
    value = av.train(chain, kind(log=log), purpose=purpose, max_steps=5, rng=0)
    estimator = av.importance_sampling if purpose == "importance_sampling" else av.martingale_control_variate
    result = estimator(chain, value, n=2000, rng=1)
    assert value.log_ == log
    assert_agrees(result, values[0], digits=12)
    assert result.relative_variance < 1e-6


def test_training_is_repeatable_and_leaves_its_argument_alone():
    net = av.NeuralNet()
    first, second, other = (av.train(QUEUES, net, max_steps=2, rng=seed) for seed in (0, 0, 1))
    assert first([[3, 4]]) == second([[3, 4]]) != other([[3, 4]])
    assert vars(net) == vars(av.NeuralNet())


def test_the_best_step_is_kept():
    seen = []
    value = av.train(
        QUEUES, av.LinearBasis(), max_steps=12, rng=0, callbacks=[lambda record, v: seen.append(v([[3, 4]]))]
    )
    best = np.argmin([record["error"] for record in value.history])
    assert [record["step"] for record in value.history] == list(range(1, 13))
    assert value([[3, 4]]) == seen[best] != seen[-1]


def test_a_callback_stops_training():
    value = av.train(QUEUES, rng=0, callbacks=lambda record, _: record["step"] == 2)
    assert len(value.history) == 2


def test_ctrl_c_keeps_the_best_so_far():
    steps = []

    def rates(x):
        if len(steps) == 3:
            raise KeyboardInterrupt
        return WALK.rates(x)

    problem = av.JumpProcess([1], WALK.jumps, rates, WALK.target, WALK.stop)
    with pytest.warns(av.AccuracyWarning, match="interrupted after 3"):
        value = av.train(
            problem, av.LinearBasis(), max_steps=9, rng=0, callbacks=lambda record, _: steps.append(record)
        )
    assert_agrees(av.importance_sampling(WALK, value, n=5000, rng=0), ruin(0.3, 22))


def test_training_goes_on_from_a_trained_approximator():
    first = av.train(QUEUES, max_steps=2, rng=0)
    before = first([[3, 4]])
    further = av.train(QUEUES, first, max_steps=10, rng=1)
    assert first([[3, 4]]) == before
    assert min(record["error"] for record in further.history) < first.history[-1]["error"] / 2


def test_a_time_budget_ends_training():
    assert av.train(QUEUES, av.LinearBasis(), max_seconds=3, rng=0).trained_for["ended"] == "budget"


def test_a_target_that_exploring_cannot_find(monkeypatch):
    monkeypatch.setattr("adaptvr._chains.training.search.LAST_SEARCH_LENGTH", 1024)
    with pytest.warns(av.AccuracyWarning, match="not found"):
        av.train(av.JumpProcess([1], WALK.jumps, WALK.rates, lambda x: x[:, 0] < -5, WALK.stop), rng=0)


@pytest.mark.parametrize("progress", [None, False, True])
def test_the_bar_shows_off_a_terminal_only_if_asked(progress, capsys):
    av.train(WALK, max_steps=1, rng=0, progress=progress)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert ("Training" in printed.err) == bool(progress)


@pytest.mark.parametrize(("delay", "shown"), [(1e-9, True), (600, False)])
def test_on_a_terminal_the_bar_waits_for_long_work(delay, shown, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setattr("adaptvr._training.loop.DELAY_SECONDS", delay)
    av.train(QUEUES, max_steps=10, rng=0)
    assert ("Training" in capsys.readouterr().err) == shown


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"purpose": "speed"}, ValueError, "`purpose` must be one of"),
        ({"max_steps": 0}, ValueError, "`max_steps`"),
        ({"max_seconds": -1}, ValueError, "`max_seconds`"),
        ({"approximator": "net"}, TypeError, "`approximator` must be"),
        ({"trainer": "default"}, TypeError, "`trainer` must be"),
        ({"callbacks": [3]}, TypeError, "`callbacks`"),
        ({"approximator": av.NeuralNet(hidden=(500, 500))}, ValueError, "limit is 5,000.*narrower"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        av.train(WALK, **arguments)
