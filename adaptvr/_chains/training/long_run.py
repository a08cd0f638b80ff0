"""The chain on which a control variate for a steady-state mean is learned.

The ideal control solves Poisson's equation, h = (reward − mean) · holding time + Ph. That is the value function of one
cycle whose costs are centred on the steady-state mean.
"""

import numpy as np

from adaptvr._approximators.base import Approximator
from adaptvr._base.budget import Budget
from adaptvr._chains.estimators.chain_run import ChainRun
from adaptvr._chains.estimators.long_run import pilot_ratio, poisson_solution
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.problems.long_run import LongRun
from adaptvr._chains.sampling.solve import solve_values
from adaptvr._sampling.request import Goal, Request


def poisson_chain(problem: LongRun, approximator: object, rng: np.random.Generator, budget: Budget) -> Chain:
    """The centred cycle. Its mean is solved for if the chain can be enumerated, and otherwise comes from a pilot."""
    request = Request(Goal(), rng, budget.share(0.3))
    reward, duration = (ChainRun.on(chain, request).graph for chain in (problem._learned_chain(), problem._duration()))
    if reward is not None and duration is not None:
        return problem._learned_chain(solve_values(reward, budget)[0] / solve_values(duration, budget)[0])
    is_trained = isinstance(approximator, Approximator) and approximator._is_fitted
    return problem._learned_chain(
        pilot_ratio(problem, request, poisson_solution(problem, approximator if is_trained else None))[0]
    )
