"""What each kind of problem supplies, and the table that finds it.

The built-in kinds are entered in the table by `_api/dispatch.py`, as they lie above this folder.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

from adaptvr._base.budget import Budget
from adaptvr._base.estimate import Estimate
from adaptvr._base.problem import Problem
from adaptvr._base.typing import StateFunction
from adaptvr._sampling.designed import Integrand
from adaptvr._sampling.drawn_mean import Draw, drawn_mean
from adaptvr._sampling.request import Request
from adaptvr._training.loop import Training
from adaptvr._training.loop_state import StopCriteria
from adaptvr._training.train_and_sample import Learning, train_and_sample
from adaptvr._training.trainer import Task, Trainer

TRAINING_SHARE = 0.6  # of the budget, in the default `estimate`
PUBLIC_NAMES = {
    "estimate": "av.estimate",
    "training": "av.train",
    "importance_sampling": "av.importance_sampling",
    "weight_windows": "av.weight_windows",
    "control_variate": "av.martingale_control_variate",
    "monte_carlo": "av.monte_carlo",
}
P = TypeVar("P", bound=Problem)


class Setup(NamedTuple):
    """What the training loop is given."""

    task: Task
    trainer: Trainer
    stop: StopCriteria = StopCriteria()


class Methods(Generic[P]):
    """How one kind of problem is estimated and trained. Write what the kind has, and `register` an instance.

    Each estimator gets the caller's options as a `request`, which it passes on: to `mean_of`, or to the methods of
    another kind. What a kind leaves out raises a `TypeError` that lists what it does have.

    Examples
    --------
    >>> class Dice(av.Problem):
    ...     def __init__(self, count):
    ...         self.count = count
    >>> class DiceMethods(av.Methods):
    ...     def monte_carlo(self, problem, request):
    ...         def largest(n, rng):
    ...             return rng.integers(1, 7, (n, problem.count)).max(axis=1)
    ...         return self.mean_of(largest, request, "plain Monte Carlo")
    >>> av.register(Dice, DiceMethods())
    >>> round(av.estimate(Dice(2), atol=0.002, rng=0).mean, 2)  # 161 / 36
    4.47
    """

    def estimate(self, problem: P, request: Request) -> Estimate:
        """For `av.estimate`. By default it trains and samples if the kind can, and otherwise uses `monte_carlo`."""
        for purpose in ("importance_sampling", "control_variate"):
            if self._has("training") and self._has(purpose):
                task = Task(problem, None, purpose, request.rng, request.budget.share(TRAINING_SHARE))
                training = Training(*self.training(task, None))
                return train_and_sample(_DefaultStrategy(training, partial(getattr(self, purpose), problem)), request)
        if not self._has("monte_carlo"):
            raise self._missing("estimate", problem)
        return self.monte_carlo(problem, request)

    def monte_carlo(self, problem: P, request: Request) -> Estimate:
        """For `av.monte_carlo`."""
        raise self._missing("monte_carlo", problem)

    def importance_sampling(self, problem: P, approximator: Any, request: Request) -> Estimate:
        """For `av.importance_sampling`."""
        raise self._missing("importance_sampling", problem)

    def weight_windows(self, problem: P, approximator: Any, request: Request) -> Estimate:
        """For `av.weight_windows`."""
        raise self._missing("weight_windows", problem)

    def control_variate(self, problem: P, approximator: Any, request: Request) -> Estimate:
        """For `av.martingale_control_variate`."""
        raise self._missing("control_variate", problem)

    def training(self, task: Task, trainer: Trainer | None) -> Setup:
        """For `av.train`. To give the kind a default trainer, return ``super().training(task, trainer or Yours())``."""
        if trainer is None:
            raise TypeError(
                f"A {type(task.problem).__name__} has no default trainer. Pass one to av.train as `trainer`."
            )
        return Setup(task, trainer)

    @staticmethod
    def mean_of(draw: Draw, request: Request, method: str) -> Estimate:
        """The mean of independent samples, with the stopping rules, workers and checks of the built-in estimators.

        Parameters
        ----------
        draw : callable
            From ``(n, rng)`` to n values, or to a pair of values and the logs of their likelihood ratios.
        request
            As it was given to your method.
        method : str
            What was done, in words, for the result.
        """
        return drawn_mean(draw, request, method)

    def _integrand(self, problem: P, request: Request, beside: StateFunction | None = None) -> Integrand:
        """The plain quantity as a function of standard normal variables, which the classical methods work on.

        `beside` makes columns to go with the terms, from a static problem's inputs or a path's final state.
        """
        raise TypeError(
            f"This method is for an av.Expectation, av.RareEvent or av.ContinuousChain, but got {problem!r:.80}."
        )

    def _implementations(self, task: Task) -> Mapping[type[Trainer], Callable[[Any], Trainer]]:
        """For each of `Bellman`, `LeastSquares`, `TD` and `CrossEntropy` that suits the task, what carries it out."""
        return {}

    def _suitable_trainers(self, task: Task) -> str:
        """In words, for the error that refuses another."""
        *others, last = [f"av.{kind.__name__}()" for kind in self._implementations(task)] or ["a trainer of your own"]
        return f"{', '.join(others)} or {last}" if others else last

    def _is_enumerable(self, problem: P, budget: Budget) -> bool:
        """Whether its states can be enumerated quickly, so that a `Table` suits it."""
        return False

    def _has(self, name: str) -> bool:
        return getattr(type(self), name) is not getattr(Methods, name)

    def _missing(self, name: str, problem: Problem) -> TypeError:
        present = [public for own, public in PUBLIC_NAMES.items() if self._has(own)]
        remedy = f"Use {' or '.join(present)}." if present else "Give its kind some methods with av.register."
        return TypeError(
            f"{PUBLIC_NAMES[name]} does not take a {type(problem).__name__}. {problem._hint or remedy}"
            + f" This kind has {', '.join(present)}." * bool(problem._hint and present)
        )


class _DefaultStrategy(Learning):
    def __init__(self, training: Training, estimator: Callable[[Any, Request], Estimate]) -> None:
        super().__init__(training)
        self.estimator = estimator

    def sample(self, request: Request) -> Estimate:
        return self.estimator(self.learned, request)

    def doubts(self, result: Estimate) -> Sequence[str]:
        return [self.training.warning] if self.training.warning else []


@functools.singledispatch
def lookup(problem: object) -> Methods:
    """The methods of the nearest registered class that the problem belongs to."""
    raise TypeError(
        "`problem` must be a JumpProcess, a FiniteChain or another Chain, a ContinuousChain, a RareEvent, an "
        f"Expectation or another av.Problem, but got {type(problem).__name__}."
    )


lookup.register(Problem, lambda _: Methods())


def unsuitable(trainer: Trainer, task: Task) -> ValueError:
    """The error for a trainer that has no form for this task."""
    kind, suitable = task.problem.checkpoint_description()["problem"], lookup(task.problem)._suitable_trainers(task)
    return ValueError(f'With purpose="{task.purpose}", this {kind} is trained by {suitable}, not by {trainer!r}.')


def require_suited(trainer: Trainer, task: Task, kind: type[Problem]) -> None:
    """For the `init` of a trainer that serves one kind of problem."""
    if not isinstance(task.problem, kind):
        raise unsuitable(trainer, task)
