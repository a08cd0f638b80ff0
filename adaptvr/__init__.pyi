# The public names. Type checkers read this file, and so does `__init__.py`.

from . import models, optim, plot
from ._api.ask_tell import AskTell
from ._api.compare import compare
from ._api.conditional import conditional_monte_carlo
from ._api.control_variate import martingale_control_variate
from ._api.difference import difference
from ._api.dispatch import methods_for, register
from ._api.estimate import estimate
from ._api.family.problem import Family
from ._api.family.trained import TrainedFamily
from ._api.importance_sampling import importance_sampling
from ._api.linear_controls import control_variates
from ._api.monte_carlo import monte_carlo
from ._api.rarity_sweep import rarity_sweep
from ._api.selection import select_best
from ._api.sensitivity import sensitivity
from ._api.train import train
from ._api.transition_rate import transition_rate
from ._api.weight_windows import weight_windows
from ._approximators.kernel_ridge import KernelRidge
from ._approximators.linear_basis import LinearBasis
from ._approximators.load import load
from ._approximators.neural_net import NeuralNet
from ._approximators.parametric import Parametric
from ._approximators.regressor import Regressor
from ._approximators.table import Table
from ._base.estimate import AccuracyWarning, Estimate
from ._base.problem import Problem
from ._chains.estimators.splitting import splitting
from ._chains.most_likely_path import most_likely_path
from ._chains.problems.chain import Chain
from ._chains.problems.finite_chain import FiniteChain
from ._chains.problems.jump_process import JumpProcess
from ._chains.problems.long_run import MeanHittingTime, SteadyState
from ._chains.problems.questions import AccumulatedReward, Reachability, RewardAtTime, Survival
from ._chains.sampling.samplers import JumpMultipliers
from ._chains.training.adaptive_monte_carlo import AdaptiveMonteCarlo
from ._chains.training.asa import ASA
from ._continuous.learned import NoiseControl, NoiseSampler
from ._continuous.problems import ContinuousChain, OptimalStopping
from ._continuous.stopping_bounds import stopping_bounds
from ._continuous.stopping_rule import StoppingRule
from ._gradients.gradient import ExpectedLoss, SurrogateLoss, gradient
from ._gradients.policies.advantages import advantages
from ._gradients.policies.control_task import ControlTask
from ._gradients.policies.critic import Critic
from ._gradients.policies.experiment import compare_policy_gradients
from ._gradients.policies.kl_penalty import kl_penalty
from ._gradients.policies.policy_evaluation import PolicyEvaluation
from ._gradients.policies.policy_gradient import policy_gradient
from ._gradients.policies.policy_loss import PolicyLoss
from ._gradients.policies.policy_search import PolicySearch
from ._gradients.policies.rollouts import Rollouts
from ._gradients.policies.sequence_policy import SequencePolicy
from ._mcmc.draws_file import read_draws
from ._mcmc.summary import stein_summary
from ._mcmc.summary_table import SteinSummary
from ._model_files.model import Model, read_model
from ._multilevel.multilevel import multilevel
from ._multilevel.random_level import unbiased_multilevel
from ._optimise.finite_sum import FiniteSum
from ._optimise.linear_loss import LinearLoss
from ._optimise.sgd import SGD
from ._optimise.solution import Solution
from ._optimise.svrg import SVRG
from ._sampling.archimedean import ClaytonCopula, FrankCopula, GumbelCopula
from ._sampling.inputs import GaussianCopula
from ._sampling.merge import merge
from ._sampling.student_copula import StudentCopula
from ._static.dominating_points import dominating_points
from ._static.doubly_robust import doubly_robust
from ._static.gaussian_mixture import GaussianMixture
from ._static.iterated_projection import IteratedProjection
from ._static.problems import Expectation, RareEvent
from ._static.self_normalised import self_normalised
from ._static.subset_simulation import subset_simulation
from ._static.tail_risk import expected_shortfall, value_at_risk
from ._static.tilting import tilt, tilt_for_sum
from ._stein.control import SteinControl
from ._stein.control_variates import stein_control_variates
from ._stein.weights import kernel_stein_discrepancy, stein_weights
from ._training.methods import Methods
from ._training.named import TD, Bellman, CrossEntropy, LeastSquares
from ._training.trainer import Quality, Report, Task, Trainer

__version__: str

__all__ = [
    "ASA",
    "SGD",
    "SVRG",
    "TD",
    "AccumulatedReward",
    "AccuracyWarning",
    "AdaptiveMonteCarlo",
    "AskTell",
    "Bellman",
    "Chain",
    "ClaytonCopula",
    "ContinuousChain",
    "ControlTask",
    "Critic",
    "CrossEntropy",
    "Estimate",
    "Expectation",
    "ExpectedLoss",
    "Family",
    "FiniteChain",
    "FiniteSum",
    "FrankCopula",
    "GaussianCopula",
    "GaussianMixture",
    "GumbelCopula",
    "IteratedProjection",
    "JumpMultipliers",
    "JumpProcess",
    "KernelRidge",
    "LeastSquares",
    "LinearBasis",
    "LinearLoss",
    "MeanHittingTime",
    "Methods",
    "Model",
    "NeuralNet",
    "NoiseControl",
    "NoiseSampler",
    "OptimalStopping",
    "Parametric",
    "PolicyEvaluation",
    "PolicyLoss",
    "PolicySearch",
    "Problem",
    "Quality",
    "RareEvent",
    "Reachability",
    "Regressor",
    "Report",
    "RewardAtTime",
    "Rollouts",
    "SequencePolicy",
    "Solution",
    "SteadyState",
    "SteinControl",
    "SteinSummary",
    "StoppingRule",
    "StudentCopula",
    "SurrogateLoss",
    "Survival",
    "Table",
    "Task",
    "TrainedFamily",
    "Trainer",
    "advantages",
    "compare",
    "compare_policy_gradients",
    "conditional_monte_carlo",
    "control_variates",
    "difference",
    "dominating_points",
    "doubly_robust",
    "estimate",
    "expected_shortfall",
    "gradient",
    "importance_sampling",
    "kernel_stein_discrepancy",
    "kl_penalty",
    "load",
    "martingale_control_variate",
    "merge",
    "methods_for",
    "models",
    "monte_carlo",
    "most_likely_path",
    "multilevel",
    "optim",
    "plot",
    "policy_gradient",
    "rarity_sweep",
    "read_draws",
    "read_model",
    "register",
    "select_best",
    "self_normalised",
    "sensitivity",
    "splitting",
    "stein_control_variates",
    "stein_summary",
    "stein_weights",
    "stopping_bounds",
    "subset_simulation",
    "tilt",
    "tilt_for_sum",
    "train",
    "transition_rate",
    "unbiased_multilevel",
    "value_at_risk",
    "weight_windows",
]
