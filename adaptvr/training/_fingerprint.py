"""A few numbers that change when a model does, so that a run is not resumed on another one."""

from __future__ import annotations

from typing import Any

import numpy as np

from adaptvr._budget import Budget
from adaptvr.problems._chain import Chain
from adaptvr.problems._continuous_chain import Dynamics
from adaptvr.problems._family import Family
from adaptvr.problems._objective import Sum
from adaptvr.problems._static import Static
from adaptvr.sampling._graph import graph_around

STEPS, STATES = 12, 64


def fingerprint(problem: Any) -> list[float]:
    """They come from near the start. A static problem's function may be dear, so only its inputs count."""
    rng = np.random.default_rng(0)
    if isinstance(problem, Family):
        return fingerprint(problem._middle)
    if isinstance(problem, Chain):
        states = problem._start()
        for _ in range(STEPS):
            graph = graph_around(problem, states[-STATES:], Budget())[0]
            states = graph.states
        return _sizes(np.log(graph.branches.probabilities), graph.branches.costs, states)
    if isinstance(problem, Dynamics):
        noise = problem._noise_from(rng.standard_normal((problem._dimension, STATES)))
        return _sizes(problem._advance(0, problem._start(STATES), noise))
    if isinstance(problem, Static):
        return _sizes(problem._inputs._from_normal(rng.standard_normal((4, problem._dimension))))
    if isinstance(problem, Sum):
        return _sizes(*problem._exact(problem._start())[:2])
    return []


def _sizes(*arrays: Any) -> list[float]:
    return [float(np.abs(array).sum()) for array in arrays]
