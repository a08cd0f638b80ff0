"""Sets up training on a continuous chain, and runs a sampler's trainer on the few directions that matter."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from adaptvr._approximators.base import Approximator
from adaptvr._approximators.neural_net import NeuralNet
from adaptvr._approximators.regressor import starting_point
from adaptvr._approximators.table import Table
from adaptvr._continuous.directions import reduction_of
from adaptvr._continuous.grid.sampler import GridSampler
from adaptvr._continuous.learned import NoiseSampler
from adaptvr._continuous.module_vector import own_module
from adaptvr._continuous.reduction import Reduction, reduced
from adaptvr._continuous.relearning import plain_sampler
from adaptvr._continuous.tuning import BEST_ERROR_AGEING, CONTINUOUS_HIDDEN, CONTINUOUS_PATIENCE
from adaptvr._continuous.vector_approximator import own_functions
from adaptvr._training.loop_state import StopCriteria
from adaptvr._training.methods import Setup
from adaptvr._training.named import Bellman, CrossEntropy, LeastSquares
from adaptvr._training.trainer import Report, Task, Trainer

STOP = StopCriteria(patience=CONTINUOUS_PATIENCE, ageing=BEST_ERROR_AGEING)


def continuous_setup(task: Task, trainer: Trainer | None) -> Setup:
    given = task.approximator
    if isinstance(given, GridSampler) and isinstance(trainer, LeastSquares | CrossEntropy):
        given = None  # These train a net, which cannot start from a grid.
    start = starting_point(NeuralNet(hidden=CONTINUOUS_HIDDEN) if given is None else given)
    if isinstance(start, Approximator):
        start._check_settings()
    task = replace(task, approximator=start)
    return Setup(task, trainer or (Bellman() if is_for_a_grid(task) else LeastSquares()), STOP)


def is_for_a_grid(task: Task) -> bool:
    given = task.approximator
    is_table = isinstance(given, GridSampler) or (isinstance(given, Table) and given.guess is None)
    return is_table and task.purpose == "importance_sampling"


class InFewDirections(Trainer):
    """Runs `inner` on the reduced chain. Its state has a field `reduction`, which `known` may hold already."""

    def __init__(self, inner: Trainer, known: tuple[Reduction | None] | None = None) -> None:
        self.inner, self.known, self._unused_settings = inner, known, inner._unused_settings

    def __repr__(self) -> str:
        return repr(self.inner)

    def init(self, task: Task) -> Any:
        reduction = self._reduction(task) if self.known is None else self.known[0]
        return replace(self.inner.init(_reduced_task(task, reduction)), reduction=reduction)

    def step(self, task: Task, state: Any) -> tuple[Any, Report]:
        state, report = self.inner.step(_reduced_task(task, state.reduction), state)
        return state, replace(report, approximator=report.approximator._lifted(state.reduction))

    def finish(self, task: Task, state: Any, best: NoiseSampler) -> NoiseSampler:
        return self.inner.finish(_reduced_task(task, state.reduction), state, best._lowered())._lifted(state.reduction)

    def fallback(self, task: Task) -> NoiseSampler:
        return plain_sampler(replace(task, approximator=NeuralNet(hidden=(2,))) if is_for_a_grid(task) else task)

    def _reduction(self, task: Task) -> Reduction | None:
        chain, given = task.problem, task.approximator
        if isinstance(given, NoiseSampler):
            given._require_fit(chain)
        is_tuned = isinstance(given, NoiseSampler) and not is_for_a_grid(task)
        # The user's own features expect the whole state. A net does not mind two coordinates.
        has_code = own_functions(given) is not None or own_module(given) is not None
        is_small = max(len(chain.initial_state), chain._dimension) <= 2 and not is_for_a_grid(task)
        if given._reduction is None if is_tuned else has_code or is_small:
            return None
        found = reduction_of(chain, task.rng, task.budget.share(0.2))
        return given._reduction if is_tuned and found is not None and given._reduction.covers(found) else found


def _reduced_task(task: Task, reduction: Reduction | None) -> Task:
    given = task.approximator
    if isinstance(given, NoiseSampler) and not is_for_a_grid(task) and (own := given._reduction) is not None:
        is_same = reduction is not None and own.covers(reduction) and own.lift.shape == reduction.lift.shape
        is_same = is_same and reduction is not None and own.noise.shape == reduction.noise.shape
        given = given._lowered() if is_same else given._vector.untrained()
    return replace(task, problem=reduced(task.problem, reduction), approximator=given)
