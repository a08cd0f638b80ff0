"""The one training loop. It alone owns budgets, stopping, history, progress and keeping the best."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from sklearn.base import BaseEstimator, is_regressor

from adaptvr._arguments import function_argument, generator, one_of, whole_number
from adaptvr._budget import Budget, BudgetExhausted
from adaptvr._estimate import warn
from adaptvr._threads import one_thread
from adaptvr._typing import Purpose, Seed
from adaptvr.approximators._gaussian_mixture import GaussianMixture
from adaptvr.approximators._learned import Learned
from adaptvr.approximators._neural_net import NeuralNet
from adaptvr.approximators._regressor import Regressor
from adaptvr.approximators._samplers import JumpMultipliers
from adaptvr.approximators._stein_control import SteinControl
from adaptvr.approximators._table import Table
from adaptvr.problems._chain import require_chain
from adaptvr.problems._finite_chain import FiniteChain
from adaptvr.problems._long_run import LongRun
from adaptvr.problems._static import Expectation, Static
from adaptvr.training._bellman import Bellman
from adaptvr.training._cross_entropy import CrossEntropy
from adaptvr.training._iterated_projection import IteratedProjection
from adaptvr.training._least_squares import LeastSquares
from adaptvr.training._long_run import chain_to_learn
from adaptvr.training._progress import progress_bar
from adaptvr.training._static_control import StaticSteinRegression
from adaptvr.training._trainer import DIVERGED, Quality, Report, Task, Trainer

Callback = Callable[[dict[str, Any], Any], Any]

DEFAULT_STEPS = 60
PATIENCE = 10  # steps without progress, after which training with no budget stops
STATIC_PATIENCE = 3
PROGRESS = 0.85  # the error must fall to this share of its last mark
GOOD_ENOUGH = 5e-4  # error of one path, at which training with no budget stops
LOST_STEPS = 4
PERFECT = 1e-11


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
    problem : Chain, SteadyState, MeanHittingTime, RareEvent or Expectation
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
    task, is_control = Task(problem, approximator, purpose, stream, budget), purpose == "control_variate"
    outcome = (_for_control if is_control and isinstance(problem, Expectation) else _for_value_or_proposal)(
        task, trainer
    )
    outcome.max_steps, outcome.callbacks = steps, callbacks
    outcome.patient &= steps is None and not budget.is_limited
    outcome.run(progress)
    if outcome.warning:
        warn(outcome.warning)
    return outcome.result()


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


@dataclass
class Training:
    task: Task
    trainer: Trainer
    max_steps: int | None = None
    callbacks: Sequence[Callback] = ()
    patient: bool = True  # whether to stop when progress does
    patience: int = PATIENCE
    most_steps: int = DEFAULT_STEPS  # while patient
    good_enough: float = GOOD_ENOUGH
    ageing: float = 1.0  # of the best error on each step, as an old one is more likely to have been luck
    state: Any = None  # the trainer's
    history: list[dict[str, Any]] = field(default_factory=list)
    best: Report | None = None
    ended: str = ""
    warning: str = ""
    _mark: tuple[int, Quality] = (0, Quality(math.inf))  # the last step that made real progress
    _allowance: float = 1.0
    _first: Quality | None = None
    _lost_steps: int = 0  # in a row, far worse than the first

    def run(self, progress: bool | None) -> None:
        started = time.time() - (self.history[-1]["seconds"] if self.history else 0)
        try:
            with progress_bar(progress, self.max_steps) as bar, one_thread(), keeping_training(self._so_far):
                self.state = self.state or self.trainer.init(self.task)
                while not self.ended:
                    self.state, report = self.trainer.step(self.task, self.state)
                    self._take(report, time.time() - started)
                    bar.set_postfix_str(f"best error {self._best_error:.2g}", refresh=False)
                    bar.update()
        except BudgetExhausted:
            self.ended = "budget"
            if self.best is None:
                self.warning = (
                    "The budget ended before the first training step, while the target may not have been found. "
                    "Allow more time or evaluations."
                )
        except KeyboardInterrupt:
            if self.best is None:
                raise
            self.ended = "interrupted"
            self.warning = f"Training was interrupted after {len(self.history)} step(s). The best so far is kept."

    def resume(self) -> None:
        """Let `run` go on, as the best so far has proved worse than it looked."""
        self.ended, self._allowance, self._mark = "", 3.0, (len(self.history), Quality(math.inf))

    def result(self) -> Learned:
        if self.best is None:
            best = self.trainer.fallback(self.task)
        else:
            with one_thread():
                best = self.trainer.finish(self.task, self.state, self.best.approximator)
        trained_for = {
            **getattr(self.task.problem, "inner", self.task.problem)._description(),
            "purpose": self.task.purpose,
            "trainer": repr(self.trainer),
            "ended": self.ended,
        }
        return best._with(history_=list(self.history), trained_for_=trained_for)

    def _so_far(self) -> Learned | None:
        return None if self.best is None else self.result()

    @property
    def _best_error(self) -> float:
        return math.inf if self.best is None else self.best.quality.error

    def _take(self, report: Report, seconds: float) -> None:
        quality, step = report.quality, len(self.history) + 1
        is_best = self.best is None or (
            not report.warning and (report.is_cumulative or quality.beats(self.best.quality, self._allowance))
        )
        self._allowance = 1.0 if is_best else self._allowance * self.ageing
        if is_best:
            self.best = report
        if step == 1 or report.is_warming_up or (is_best and quality.beats(self._mark[1], PROGRESS)):
            self._mark = step, quality
        self._first = self._first or quality
        is_lost = math.isnan(quality.error) or (quality.is_far_worse_than(self._first) and not report.is_warming_up)
        self._lost_steps = self._lost_steps + 1 if is_lost else 0
        record = {
            "step": step,
            "seconds": seconds,
            "evaluations": self.task.budget.spent,
            "error": quality.error,
        }
        self.history.append(record | {"best": bool(is_best)} | report.figures)
        self.warning = report.warning or (DIVERGED if self._lost_steps == LOST_STEPS else "")
        asked = [callback(dict(self.history[-1]), report.approximator) for callback in self.callbacks]
        self.ended = "failed" if self.warning else report.done or ("callback" if any(asked) else self._reason_to_stop())

    def _reason_to_stop(self) -> str:
        step = len(self.history)
        if self._best_error < (self.good_enough if self.patient else PERFECT):
            return "converged"
        if self.patient and step - self._mark[0] >= self.patience:
            return "no progress"
        if step == (self.max_steps or (self.most_steps if self.patient else None)):
            return "max_steps"
        return "" if self.task.budget.allows() else "budget"


@contextlib.contextmanager
def keeping_training(trained: Callable[[], Learned | None]) -> Iterator[None]:
    """Let an exception from the user's function carry what has been learned."""
    try:
        yield
    except BudgetExhausted:
        raise
    except Exception as error:
        if (approximator := trained()) is not None:
            with contextlib.suppress(AttributeError):  # some exceptions take no attributes
                error.approximator = approximator  # type: ignore[attr-defined]
                error.add_note(
                    "The training so far is kept in this exception's `approximator`. Save it, sample with it, or "
                    "pass it to av.train to go on."
                )
        raise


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
