"""What the training loop and a trainer say to each other."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from adaptvr._base.budget import Budget
from adaptvr._base.typing import Purpose

FAR = math.log(100)
DIVERGED = (
    "Training diverged, so it was stopped and the best approximator so far is kept. Try a smaller `step_size`, "
    "or another trainer or approximator."
)


@dataclass(frozen=True)
class Task:
    """What a trainer is given.

    Attributes
    ----------
    problem : Problem
        What to learn on. A chain's horizon is already the last coordinate of its states, and a long-run quantity
        has become the chain of one cycle.
    approximator : object
        The user's, or the default for this kind of problem, which may be None. It must not be changed.
    purpose : {"importance_sampling", "control_variate"}
    rng : numpy.random.Generator
        Draw only from this, and the run can be repeated and resumed.
    budget : object
        Call ``budget.charge(evaluations)`` before the work. It ends training if the budget is spent.
    """

    problem: Any
    approximator: Any
    purpose: Purpose
    rng: np.random.Generator
    budget: Budget
    _resumed: dict[str, Any] = field(default_factory=dict, repr=False)  # how a run's file describes its problem


@dataclass(frozen=True)
class Quality:
    """How an approximator did on samples that did not train it. Only `error` is needed.

    Attributes
    ----------
    error : float
        The coefficient of variation of one sample, which training lowers. For an objective, the norm of its gradient.
    log_mean, log_mean_error : float
        The log of the estimate from those samples, and its standard error. A low one betrays a lost failure mode.
    log_spread : float
        The log of one sample's standard deviation. Give it for a control, where a bad v can inflate the mean's size
        and so flatter `error`.
    loss, loss_error : float
        An objective's value, and its standard error.
    """

    error: float
    log_mean: float = math.nan
    log_mean_error: float = math.inf
    log_spread: float = math.nan
    loss: float = math.nan
    loss_error: float = 0.0

    def beats(self, other: Quality, share: float = 1.0) -> bool:
        """Whether its error is at most this `share` of the other's.

        A sampler that misses part of the answer can look precise, so a clearly higher mean wins. So does a clearly
        lower loss; and of two noisy losses that cannot be told apart, the newer.
        """
        if abs(self.loss - other.loss) > 3 * math.hypot(self.loss_error, other.loss_error) + 1e-12 * abs(other.loss):
            return self.loss < other.loss
        if self.loss_error > 0:
            return True
        margin = 4 * math.hypot(self.log_mean_error, other.log_mean_error) + 0.01
        if abs(self.log_mean - other.log_mean) > margin:
            return self.log_mean > other.log_mean
        if not math.isnan(self.log_spread + other.log_spread):
            return self.log_spread <= other.log_spread + math.log(share)
        return self.error <= share * other.error

    def is_far_worse_than(self, other: Quality) -> bool:
        return self.log_spread > other.log_spread + FAR or self.log_mean < other.log_mean - FAR


@dataclass(frozen=True)
class Report:
    """The outcome of one step of training.

    Attributes
    ----------
    approximator : object
        What this step has made. The trainer must not change it afterwards, as the loop may keep it.
    quality : Quality
    figures : dict
        Further entries for this step's record in the history.
    done : str
        Why no further step can help, if that is so. It ends training.
    warning : str
        Why training cannot go on, if that is so. It ends training as failed.
    is_warming_up : bool
        Whether the quality says nothing yet about progress, so that the step does not count against the patience.
    is_cumulative : bool
        Whether it is fitted to all the data so far, and so replaces the best whatever its quality.
    """

    approximator: Any
    quality: Quality
    figures: dict[str, float] = field(default_factory=dict)
    done: str = ""
    warning: str = ""
    is_warming_up: bool = False
    is_cumulative: bool = False


class Trainer(BaseEstimator, ABC):
    """An `init` and a `step` over an explicit state. Budgets, stopping and keeping the best belong to the loop.

    Subclass it, with the settings as arguments of `__init__`. It is then taken on every kind of problem. The manual's
    page on extending has an example.
    """

    _unused_settings: tuple[str, ...] = ()  # of the named trainer that this carries out, if it does

    @abstractmethod
    def init(self, task: Task) -> Any:
        """Refuse a task that does not suit, and return the first state."""

    @abstractmethod
    def step(self, task: Task, state: Any) -> tuple[Any, Report]:
        """Return the next state, and an approximator with its quality."""

    @abstractmethod
    def fallback(self, task: Task) -> Any:
        """What to return if the budget ends before the first step does."""

    def finish(self, task: Task, state: Any, best: Any) -> Any:
        """The best approximator, with anything that is fitted only once."""
        return best

    def shortfall(self, best: Report) -> str:
        """What training with no budget has failed to reach, if anything."""
        return ""

    def _identity(self, task: Task) -> str:
        """What the file of a run records of the trainer, so that no other resumes it."""
        return repr(self)
