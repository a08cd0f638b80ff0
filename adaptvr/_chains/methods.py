"""The methods of chains with discrete states."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from adaptvr._approximators.learned import Learned
from adaptvr._approximators.neural_net import NeuralNet
from adaptvr._approximators.regressor import Regressor, starting_point
from adaptvr._approximators.table import Table
from adaptvr._base.budget import Budget
from adaptvr._base.estimate import Estimate
from adaptvr._chains.estimators.chain_run import QUICKLY_ENUMERATED, ChainRun
from adaptvr._chains.estimators.long_run import plain_estimate
from adaptvr._chains.estimators.measures_from_values import controlled_measure
from adaptvr._chains.estimators.windowed import windowed_estimate
from adaptvr._chains.plan import planned
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.problems.horizon import require_chain
from adaptvr._chains.problems.listing import enumerate_states
from adaptvr._chains.sampling.measures import Plain
from adaptvr._chains.sampling.samplers import JumpMultipliers
from adaptvr._chains.strategies import CONTROLLED, sample_with
from adaptvr._chains.training.bellman import ChainBellman
from adaptvr._chains.training.cross_entropy import ChainCrossEntropy
from adaptvr._chains.training.least_squares import ChainLeastSquares
from adaptvr._chains.training.temporal_difference import ChainTD
from adaptvr._chains.wide.model import can_be_wide, is_vast, within_limits
from adaptvr._chains.wide.net import WideNet
from adaptvr._chains.wide.strategy import learned_widely_if_suited, sample_with_wide_net
from adaptvr._chains.wide.trainer import WideOrUsualBellman, suits
from adaptvr._sampling.designed import require_independent
from adaptvr._sampling.request import Request
from adaptvr._training.methods import Methods, Setup
from adaptvr._training.named import TD, Bellman, CrossEntropy, LeastSquares
from adaptvr._training.trainer import Task, Trainer


class ChainMethods(Methods[Chain]):
    def estimate(self, problem: Chain, request: Request) -> Estimate:
        return planned(within_limits(require_chain(problem)), request, learned_widely_if_suited)

    def monte_carlo(self, problem: Chain, request: Request) -> Estimate:
        require_independent(request.sampler, request.ordering)
        if is_vast(chain := require_chain(problem)):  # Scores of 0 or 1 have no rare branches to check.
            return ChainRun(chain, None, request, seeks_unseen=False).sample(Plain(1.0), "plain Monte Carlo")
        return plain_estimate(chain, request)

    def importance_sampling(self, problem: Chain, approximator: object, request: Request) -> Estimate:
        require_independent(request.sampler, request.ordering)
        if isinstance(approximator, WideNet) and can_be_wide(chain := require_chain(problem)):
            return sample_with_wide_net(chain, approximator, request)
        return sample_with(problem, approximator, request)

    def weight_windows(self, problem: Chain, approximator: object, request: Request) -> Estimate:
        if can_be_wide(chain := require_chain(problem)) and isinstance(approximator, WideNet):
            return sample_with_wide_net(chain, approximator, request)
        return windowed_estimate(chain, approximator, request)

    def control_variate(self, problem: Chain, approximator: object, request: Request) -> Estimate:
        require_independent(request.sampler, request.ordering)
        chain = require_chain(problem)
        return ChainRun.on(chain, request, approximator).sample(controlled_measure(chain, approximator), CONTROLLED)

    def training(self, task: Task, trainer: Trainer | None) -> Setup:
        # The states of a matrix are indices, which tell a net nothing.
        default = NeuralNet() if task.problem._array_shape is None else Table()
        start = starting_point(default if task.approximator is None else task.approximator)
        task = replace(task, problem=within_limits(require_chain(task.problem)), approximator=start)
        return Setup(task, trainer or default_trainer(start))

    def _implementations(self, task: Task) -> Mapping[type[Trainer], Callable[[Any], Trainer]]:
        bellman = WideOrUsualBellman if suits(task) else ChainBellman
        return {Bellman: bellman, LeastSquares: ChainLeastSquares, TD: ChainTD, CrossEntropy: ChainCrossEntropy}

    def _suitable_trainers(self, task: Task) -> str:
        return f"av.ASA(), av.AdaptiveMonteCarlo(), {super()._suitable_trainers(task)}"

    def _is_enumerable(self, problem: Chain, budget: Budget) -> bool:
        return enumerate_states(require_chain(problem), QUICKLY_ENUMERATED, budget.share(0.1)) is not None


def default_trainer(approximator: Learned) -> Trainer:
    if isinstance(approximator, JumpMultipliers):
        return CrossEntropy()
    return LeastSquares() if isinstance(approximator, Regressor) else Bellman()


CHAINS = ChainMethods()
