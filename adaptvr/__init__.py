"""Learned approximations that make Monte Carlo simulation nearly free of variance.

The names listed here, in `adaptvr.models` and in `adaptvr.plot` are the public interface. Everything else is private.
"""

from adaptvr import models, plot
from adaptvr._automatic import estimate
from adaptvr._checkpoints import load
from adaptvr._compare import compare
from adaptvr._dominating_points import dominating_points
from adaptvr._draws_file import read_draws
from adaptvr._estimate import AccuracyWarning, Estimate
from adaptvr._merge import merge
from adaptvr._most_likely_path import most_likely_path
from adaptvr._rarity_sweep import rarity_sweep
from adaptvr._selection import select_best
from adaptvr._stein import stein_control_variates
from adaptvr._stein_weights import kernel_stein_discrepancy, stein_weights
from adaptvr._stopping_bounds import stopping_bounds
from adaptvr._tail_risk import expected_shortfall, value_at_risk
from adaptvr._tilting import tilt, tilt_for_sum
from adaptvr.approximators._critic import Critic
from adaptvr.approximators._family import TrainedFamily
from adaptvr.approximators._gaussian_mixture import GaussianMixture
from adaptvr.approximators._kernel_ridge import KernelRidge
from adaptvr.approximators._linear_basis import LinearBasis
from adaptvr.approximators._neural_net import NeuralNet
from adaptvr.approximators._noise_guides import NoiseControl, NoiseSampler
from adaptvr.approximators._regressor import Regressor
from adaptvr.approximators._samplers import JumpMultipliers
from adaptvr.approximators._solution import Solution
from adaptvr.approximators._stein_control import SteinControl
from adaptvr.approximators._stopping_rule import StoppingRule
from adaptvr.approximators._table import Table
from adaptvr.estimators._conditional import conditional_monte_carlo
from adaptvr.estimators._control_variate import martingale_control_variate
from adaptvr.estimators._difference import difference
from adaptvr.estimators._doubly_robust import doubly_robust
from adaptvr.estimators._importance_sampling import importance_sampling
from adaptvr.estimators._linear_controls import control_variates
from adaptvr.estimators._monte_carlo import monte_carlo
from adaptvr.estimators._multilevel import multilevel
from adaptvr.estimators._random_level import unbiased_multilevel
from adaptvr.estimators._self_normalised import self_normalised
from adaptvr.estimators._splitting import splitting
from adaptvr.estimators._subset_simulation import subset_simulation
from adaptvr.gradients._experiment import compare_policy_gradients
from adaptvr.gradients._gradient import ExpectedLoss, SurrogateLoss, gradient
from adaptvr.gradients._policy_gradient import PolicySearch, policy_gradient
from adaptvr.gradients._sensitivity import sensitivity
from adaptvr.problems._chain import Chain
from adaptvr.problems._continuous_chain import ContinuousChain, OptimalStopping
from adaptvr.problems._control_task import ControlTask
from adaptvr.problems._family import Family
from adaptvr.problems._finite_chain import FiniteChain
from adaptvr.problems._finite_sum import FiniteSum
from adaptvr.problems._inputs import GaussianCopula
from adaptvr.problems._jump_process import JumpProcess
from adaptvr.problems._linear_loss import LinearLoss
from adaptvr.problems._long_run import MeanHittingTime, SteadyState
from adaptvr.problems._static import Expectation, RareEvent
from adaptvr.training._adaptive_monte_carlo import AdaptiveMonteCarlo
from adaptvr.training._asa import ASA
from adaptvr.training._bellman import Bellman
from adaptvr.training._cross_entropy import CrossEntropy
from adaptvr.training._iterated_projection import IteratedProjection
from adaptvr.training._least_squares import LeastSquares
from adaptvr.training._sgd import SGD
from adaptvr.training._svrg import SVRG
from adaptvr.training._temporal_difference import TD
from adaptvr.training._train import train
from adaptvr.training._trainer import Quality, Report, Task, Trainer

__version__ = "0.1.0"

__all__ = [
    "ASA",
    "SGD",
    "SVRG",
    "TD",
    "AccuracyWarning",
    "AdaptiveMonteCarlo",
    "Bellman",
    "Chain",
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
    "GaussianCopula",
    "GaussianMixture",
    "IteratedProjection",
    "JumpMultipliers",
    "JumpProcess",
    "KernelRidge",
    "LeastSquares",
    "LinearBasis",
    "LinearLoss",
    "MeanHittingTime",
    "NeuralNet",
    "NoiseControl",
    "NoiseSampler",
    "OptimalStopping",
    "PolicySearch",
    "Quality",
    "RareEvent",
    "Regressor",
    "Report",
    "Solution",
    "SteadyState",
    "SteinControl",
    "StoppingRule",
    "SurrogateLoss",
    "Table",
    "Task",
    "TrainedFamily",
    "Trainer",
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
    "load",
    "martingale_control_variate",
    "merge",
    "models",
    "monte_carlo",
    "most_likely_path",
    "multilevel",
    "plot",
    "policy_gradient",
    "rarity_sweep",
    "read_draws",
    "select_best",
    "self_normalised",
    "sensitivity",
    "splitting",
    "stein_control_variates",
    "stein_weights",
    "stopping_bounds",
    "subset_simulation",
    "tilt",
    "tilt_for_sum",
    "train",
    "unbiased_multilevel",
    "value_at_risk",
]
