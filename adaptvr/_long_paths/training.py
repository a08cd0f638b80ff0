"""Learning a solution of Poisson's equation on long paths, with any approximator.

A linear one is solved for by Galerkin's method, on all the visits so far. Any other gets the slow modes from such a
solution in a basis of boundary layers, its *teacher*. With `LeastSquares` it is regressed on the teacher. Otherwise it
then fits its own residual δ, anchored to the teacher g: ``Σ (δ + β (g − h))²``, as on a chain that stops.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from adaptvr._approximators.base import Approximator
from adaptvr._approximators.differentiable import Differentiable, Linear
from adaptvr._approximators.linear_basis import LinearBasis
from adaptvr._approximators.table import Table
from adaptvr._base.budget import BudgetExhausted
from adaptvr._base.typing import Array
from adaptvr._long_paths.averages import TimeAverage, average, controlled_stretch
from adaptvr._long_paths.paths import LongPaths, Stretch
from adaptvr._long_paths.poisson import Galerkin, laid_out
from adaptvr._long_paths.tuning import ANCHOR_WEIGHT, FITTED_STATES, MOST_STEPS, PATHS
from adaptvr._sampling.request import Goal, Request
from adaptvr._training.named import Implementation, LeastSquares
from adaptvr._training.trainer import Quality, Report, Task

STRETCHES_PER_STEP = 4


@dataclass(frozen=True)
class PoissonState:
    approximator: Any
    galerkin: Galerkin | None = None
    ends: Array | None = None  # The paths are in these states.
    visits: Array | None = None  # These have not been trained on.
    length: int = 0  # This is that of a stretch.
    spacing: float = 1.0


class PoissonTrainer(Implementation[Any]):
    _unused_settings = ("optimiser", "max_states", "trace_decay", "step_size", "schedule", "lstd")

    def init(self, task: Task) -> PoissonState:
        own = task.approximator
        if not isinstance(own, Approximator) or (own.log_ if own._is_fitted else own.log):
            raise ValueError(
                "A long run's control takes both signs, so it needs an approximator of values, without log=True. Use "
                'av.LinearBasis("boundary_layer"), av.NeuralNet() or av.KernelRidge().'
            )
        if own._is_fitted:
            own._require_state_size(len(task.problem._motion().start))
        return PoissonState(own)

    def step(self, task: Task, state: PoissonState) -> tuple[PoissonState, Report]:
        paths = LongPaths(task.problem._motion(), task.rng)
        if state.ends is None:
            warm = TimeAverage(paths, Request(Goal(), task.rng, task.budget))
            warm.warm_up(task.budget.share(0.5), MOST_STEPS)
            if len(paths.stretches) < 2:
                raise BudgetExhausted
            state = self._begun(task, state, paths)
        else:
            paths.states = state.ends
        assert state.galerkin is not None and state.visits is not None
        galerkin = state.galerkin.with_visits(paths.motion, state.visits, task.rng, task.budget)
        teacher, mean = galerkin.solved()
        is_linear = isinstance(state.approximator, Linear)
        own = teacher if is_linear else self._taught(task, state, teacher, mean)
        spacing, stretches, kept = state.spacing, [], np.zeros((PATHS, 3))
        for _ in range(STRETCHES_PER_STEP):
            stretch, sums, spacing = controlled_stretch(paths, own, state.length, spacing, task.budget)
            stretches.append(stretch)
            kept += sums
        sums, visits = Stretch.joined(stretches)
        found = average(sums, kept)
        spread = found.error * math.sqrt(found.steps)
        quality = Quality(
            spread / max(abs(found.mean), found.plain_error, 1e-300), log_spread=math.log(spread + 1e-300)
        )
        gain = (found.plain_error / found.error) ** 2 if found.error else 1.0
        state = PoissonState(own, galerkin, paths.states, visits, state.length, spacing)
        return state, Report(own, quality, {"variance_ratio": gain})

    def fallback(self, task: Task) -> Any:
        own, start = task.approximator, task.problem._motion().start[None]
        return own if own._is_fitted else own._started(start, np.zeros(1), False, task.rng)

    def _begun(self, task: Task, state: PoissonState, paths: LongPaths) -> PoissonState:
        own, visits = state.approximator, paths.later.states
        if isinstance(own, LinearBasis):
            own = own if own._is_fitted else laid_out(own, visits, task.rng)
            galerkin = Galerkin(own)
        else:
            galerkin = Galerkin(laid_out(LinearBasis("boundary_layer"), visits, task.rng))
            if not own._is_fitted:
                teacher = galerkin.with_visits(paths.motion, visits, task.rng, task.budget).solved()[0]
                some = visits[task.rng.permutation(len(visits))[:FITTED_STATES]]
                own = own._started(some, teacher(some), False, task.rng, extent=visits)
                own = own._fitted(some, teacher(some), np.ones(len(some)), 15)
            galerkin = Galerkin(own) if isinstance(own, Linear) else galerkin
        length, spacing = max(paths.steps // 8, 64), max(paths.memory_steps / 100, 1.0)
        return replace(
            state, approximator=own, galerkin=galerkin, ends=paths.states, visits=visits, length=length, spacing=spacing
        )

    def _taught(self, task: Task, state: PoissonState, teacher: Linear, mean: float) -> Approximator:
        assert state.visits is not None
        own, count = state.approximator, 50 * PATHS if isinstance(state.approximator, Table) else FITTED_STATES
        task.budget.charge(len(states := state.visits[task.rng.permutation(len(state.visits))[:count]]))
        moves, gains = task.problem._motion().ahead(states, task.rng)
        points = np.vstack([states, moves.successors])
        if isinstance(self.settings, LeastSquares) or not isinstance(own, Differentiable):
            points = points if isinstance(own, Table) else states
            return own._fitted(points, teacher(points), np.ones(len(points)), 15)
        derivatives = sparse.hstack([-(1 + ANCHOR_WEIGHT) * sparse.eye_array(len(states)), moves.matrix], format="csr")
        # Poisson's equation leaves the constant free, and a new teacher may have chosen another.
        targets = teacher(states)
        fixed = gains - mean * moves.times + ANCHOR_WEIGHT * (targets + np.mean(own(states) - targets))
        return own._minimised(
            points, lambda outputs: (derivatives @ outputs + fixed, lambda: derivatives), 10, task.budget
        )
