"""`train`: checks the arguments, picks the trainer, and runs the loop."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from sklearn.base import BaseEstimator, is_regressor

from adaptvr._arguments import function_argument, generator, one_of, whole_number
from adaptvr._budget import Budget
from adaptvr._estimate import warn
from adaptvr._typing import Purpose, Seed
from adaptvr.approximators._gaussian_mixture import GaussianMixture
from adaptvr.approximators._learned import Learned
from adaptvr.approximators._neural_net import NeuralNet
from adaptvr.approximators._regressor import Regressor
from adaptvr.approximators._samplers import JumpMultipliers
from adaptvr.approximators._stein_control import SteinControl
from adaptvr.approximators._table import Table
from adaptvr.problems._chain import require_chain
from adaptvr.problems._continuous_chain import ContinuousChain, OptimalStopping
from adaptvr.problems._finite_chain import FiniteChain
from adaptvr.problems._long_run import LongRun
from adaptvr.problems._objective import Objective, Sum
from adaptvr.problems._static import Expectation, Static
from adaptvr.training._bellman import Bellman
from adaptvr.training._continuous import continuous_training
from adaptvr.training._cross_entropy import CrossEntropy
from adaptvr.training._iterated_projection import IteratedProjection
from adaptvr.training._least_squares import LeastSquares
from adaptvr.training._long_run import chain_to_learn
from adaptvr.training._loop import PATIENCE, PERFECT, Callback, Training
from adaptvr.training._optimiser import Optimiser
from adaptvr.training._sgd import SGD
from adaptvr.training._static_control import StaticSteinRegression
from adaptvr.training._stopping_regression import StoppingRegression
from adaptvr.training._svrg import SVRG
from adaptvr.training._trainer import Task, Trainer

STATIC_PATIENCE = 3


def train(
    problem: Any,
    approximator: Any = None,
    trainer: Trainer | None = None,
    *,
    purpose: Purpose = "importance_sampling",
    max_steps: int | None = None,
    max_seconds: float | None = None,
    max_evaluations: int | None = None,
    rng: Seed = None,
    progress: bool | None = None,
    callbacks: Callback | Sequence[Callback] = (),
) -> Any:
    """Learn an approximation v of the problem's value function, or a proposal or a control for a static problem.

    After each step the approximator is measured on fresh paths, and the best one is returned, also
    after Ctrl-C. With no budget, training stops when the error of one path stops falling. If your function
    raises an exception, the best so far is in the exception's `approximator`.

    Parameters
    ----------
    problem : Chain, SteadyState, MeanHittingTime, RareEvent, Expectation, or an objective
        Or a `ContinuousChain`, which gives a `NoiseSampler` or a `NoiseControl`; or `OptimalStopping`, which takes no
        `approximator` and gives a `StoppingRule`.
        An objective (`LinearLoss`, `FiniteSum`, `ExpectedLoss` or `PolicySearch`) is minimised by `SVRG` or `SGD`.
        It takes no `approximator`, and gives a `Solution`.
    approximator : Approximator, JumpMultipliers, GaussianMixture or scikit-learn regressor, optional
        By default a `NeuralNet`, a `Table` for a `FiniteChain`, or a `GaussianMixture` for a static problem.
        It is not changed. If it is trained already, training goes on from there. For an `Expectation`'s control it
        only gives the kind and its settings, as in `stein_control_variates`, and a `SteinControl` is returned.
    trainer : Trainer, optional
        By default `Bellman`; but `CrossEntropy` for `JumpMultipliers` and `GaussianMixture`, and `LeastSquares`
        for a regressor. An `Expectation`'s control takes `LeastSquares` or `IteratedProjection`.
    purpose : {"importance_sampling", "control_variate"}
        The estimator that v is for. The first needs small relative errors, the second small absolute ones.
    max_steps : int, optional
    max_seconds : float, optional
    max_evaluations : int, optional
        Given any of these, training goes on until it is spent or v is exact.
    rng : int or numpy.random.Generator, optional
    progress : bool, optional
        Whether to show a bar. By default one appears on a terminal or in a notebook, after two seconds.
    callbacks : callable or sequence of callables, optional
        Each is called after every step as ``callback(record, approximator)``, with that step's entry of
        the history. Training stops if one returns True.

    Returns
    -------
    Approximator
        A trained copy. Its `history` has a record for each step: "step", "seconds", "evaluations",
        "error" (the relative error of one path), "best" (whether it was the best so far) and the
        trainer's own figures.

    Examples
    --------
    >>> queues = av.models.tandem_queues(0.1, [0.45, 0.45], 20)
    >>> value = av.train(queues, av.NeuralNet(), max_steps=5, rng=0)
    >>> len(value.history), value.history[-1]["error"] < 0.1
    (5, True)
    """
    one_of("purpose", purpose, ("importance_sampling", "control_variate"))
    stream, budget = generator(rng), Budget.of(max_seconds, max_evaluations)
    steps = None if max_steps is None else whole_number("max_steps", max_steps)
    callbacks = list(callbacks) if isinstance(callbacks, Sequence) else [callbacks]
    for callback in callbacks:
        function_argument("callbacks", callback, "(record, approximator) to True, to stop, or None")
    if trainer is not None and not isinstance(trainer, Trainer):
        raise TypeError(f"`trainer` must be a trainer such as av.Bellman(), but got {trainer!r}.")
    outcome = _training(Task(problem, approximator, purpose, stream, budget), trainer)
    outcome.max_steps, outcome.callbacks = steps, callbacks
    outcome.patient &= steps is None and not budget.is_limited
    outcome.run(progress)
    if outcome.patient and outcome.best is not None and outcome.ended != "callback":
        outcome.warning = outcome.warning or outcome.trainer.shortfall(outcome.best)
    if outcome.warning:
        warn(outcome.warning)
    return outcome.result()


def _training(task: Task, trainer: Trainer | None) -> Training:
    if isinstance(task.problem, Objective) or isinstance(trainer, Optimiser):
        return _for_objective(task, trainer)
    if isinstance(task.problem, OptimalStopping):
        if trainer is not None and not isinstance(trainer, LeastSquares):
            raise ValueError(f"An OptimalStopping problem is trained by av.LeastSquares(), not by {trainer!r}.")
        return Training(task, StoppingRegression(), good_enough=0.0)
    if isinstance(task.problem, ContinuousChain):
        given = None if task.approximator is None else _checked(task.approximator, task.problem)
        return continuous_training(replace(task, approximator=given), trainer)
    if task.purpose == "control_variate" and isinstance(task.problem, Expectation):
        return _for_control(task, trainer)
    return _for_value_or_proposal(task, trainer)


def _for_objective(task: Task, trainer: Trainer | None) -> Training:
    trainer = trainer or (SVRG() if isinstance(task.problem, Sum) else SGD())
    if not isinstance(trainer, Optimiser):
        raise ValueError(f"A {type(task.problem).__name__} is trained by av.SVRG() or av.SGD(), not by {trainer!r}.")
    most, patience = (1000, 40) if isinstance(trainer, SVRG) else (200, 200)
    return Training(task, trainer, patience=patience, most_steps=most, good_enough=0.0)


def _for_value_or_proposal(task: Task, trainer: Trainer | None) -> Training:
    problem, approximator = task.problem, _checked(task.approximator, task.problem)
    if isinstance(problem, LongRun):
        problem = chain_to_learn(problem, approximator, task.purpose, task.rng, task.budget)
    trainer, is_static = trainer or _default_trainer(approximator), isinstance(problem, Static)
    if isinstance(trainer, IteratedProjection) or isinstance(approximator, SteinControl):
        raise ValueError('A control of this kind is learned on an av.Expectation, with purpose="control_variate".')
    if is_static != isinstance(approximator, GaussianMixture) or (is_static and not isinstance(trainer, CrossEntropy)):
        raise ValueError(
            "av.GaussianMixture() with av.CrossEntropy() is for a RareEvent or an Expectation, and the other "
            f"approximators and trainers are for chains, or for an Expectation's control. Got "
            f"{type(approximator).__name__} with {type(trainer).__name__} on a {type(problem).__name__}."
        )
    task = replace(task, problem=problem if is_static else require_chain(problem), approximator=approximator)
    return Training(task, trainer, patience=STATIC_PATIENCE if is_static else PATIENCE)


def _for_control(task: Task, trainer: Trainer | None) -> Training:
    if isinstance(trainer, IteratedProjection):
        return Training(task, trainer, patience=STATIC_PATIENCE + 1, good_enough=PERFECT)
    if trainer is not None and not isinstance(trainer, LeastSquares):
        raise ValueError(f"An Expectation's control is trained by LeastSquares or IteratedProjection, not {trainer!r}.")
    return Training(task, StaticSteinRegression(), patient=False)  # it knows when it has tried everything


def is_bare_regressor(approximator: Any) -> bool:
    return (
        isinstance(approximator, BaseEstimator) and not isinstance(approximator, Learned) and is_regressor(approximator)
    )


def _checked(approximator: Any, problem: Any) -> Learned:
    if approximator is None and isinstance(problem, Static):
        return GaussianMixture()
    if approximator is None:
        return Table() if isinstance(problem, FiniteChain) else NeuralNet()  # an index tells a net nothing
    if is_bare_regressor(approximator):
        return Regressor(approximator)
    if not isinstance(approximator, Learned):
        raise TypeError(
            "`approximator` must be one such as av.NeuralNet() or av.Table(), or a scikit-learn regressor, but got "
            f"{approximator!r:.80}. Wrap a torch module as av.NeuralNet(module)."
        )
    return approximator


def _default_trainer(approximator: Learned) -> Trainer:
    if isinstance(approximator, JumpMultipliers | GaussianMixture):
        return CrossEntropy()
    return LeastSquares() if isinstance(approximator, Regressor) else Bellman()
