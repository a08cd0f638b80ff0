"""How many paths a step of training simulates, for a control or a sampler."""

from __future__ import annotations

import numpy as np

from adaptvr._continuous.module_vector import ModuleVector
from adaptvr._continuous.tuning import (
    BATCH_STEPS,
    FEWEST_PATHS_PER_PARAMETER,
    LARGE_MODULE_PARAMETERS,
    MOST_BATCH_PATHS,
    MOST_PATHS_PER_PARAMETER,
)
from adaptvr._continuous.vector_approximator import VectorApproximator
from adaptvr._training.trainer import Task


def batch_size(task: Task, length: float, parameters: int, features: int = 0) -> int:
    """The number of paths that is enough to determine the parameters, within the memory and the budget."""
    wanted = np.clip(
        BATCH_STEPS / length, FEWEST_PATHS_PER_PARAMETER * parameters, MOST_PATHS_PER_PARAMETER * parameters
    )
    steps = min(3e6, 5e7 / max(features, len(task.problem.initial_state) * 4), task.budget.evaluations_left / 3)
    return int(max(min(wanted, MOST_BATCH_PATHS, steps / length, 2e7 / parameters), 16))


def batch_size_for(task: Task, length: float, vector: VectorApproximator) -> int:
    solved = len(vector.solved)
    parameters = solved if solved == len(vector.parameters) else max(solved, LARGE_MODULE_PARAMETERS)
    # A module's features are worked out a block at a time, and only its inputs are kept.
    features = vector.frame.size + 1 if isinstance(vector, ModuleVector) else vector.shapes[0][1]
    return batch_size(task, length, parameters, features)
