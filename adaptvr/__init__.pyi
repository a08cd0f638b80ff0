# The public names. Type checkers read this file, and so does `__init__.py`.

from . import models, plot
from ._automatic import estimate
from ._checkpoints import load
from ._compare import compare
from ._dominating_points import dominating_points
from ._draws_file import read_draws
from ._estimate import AccuracyWarning, Estimate
from ._merge import merge
from ._most_likely_path import most_likely_path
from ._rarity_sweep import rarity_sweep
from ._selection import select_best
from ._stein import stein_control_variates
from ._stein_weights import kernel_stein_discrepancy, stein_weights
from ._stopping_bounds import stopping_bounds
from ._tail_risk import expected_shortfall, value_at_risk
from ._tilting import tilt, tilt_for_sum
from .approximators._critic import Critic
from .approximators._family import TrainedFamily
from .approximators._gaussian_mixture import GaussianMixture
from .approximators._kernel_ridge import KernelRidge
from .approximators._linear_basis import LinearBasis
from .approximators._neural_net import NeuralNet
from .approximators._noise_guides import NoiseControl, NoiseSampler
from .approximators._regressor import Regressor
from .approximators._samplers import JumpMultipliers
from .approximators._solution import Solution
from .approximators._stein_control import SteinControl
from .approximators._stopping_rule import StoppingRule
from .approximators._table import Table
from .estimators._conditional import conditional_monte_carlo
from .estimators._control_variate import martingale_control_variate
from .estimators._difference import difference
from .estimators._doubly_robust import doubly_robust
from .estimators._importance_sampling import importance_sampling
from .estimators._linear_controls import control_variates
from .estimators._monte_carlo import monte_carlo
from .estimators._multilevel import multilevel
from .estimators._random_level import unbiased_multilevel
from .estimators._self_normalised import self_normalised
from .estimators._splitting import splitting
from .estimators._subset_simulation import subset_simulation
from .gradients._experiment import compare_policy_gradients
from .gradients._gradient import ExpectedLoss, SurrogateLoss, gradient
from .gradients._policy_gradient import PolicySearch, policy_gradient
from .gradients._sensitivity import sensitivity
from .problems._chain import Chain
from .problems._continuous_chain import ContinuousChain, OptimalStopping
from .problems._control_task import ControlTask
from .problems._family import Family
from .problems._finite_chain import FiniteChain
from .problems._finite_sum import FiniteSum
from .problems._inputs import GaussianCopula
from .problems._jump_process import JumpProcess
from .problems._linear_loss import LinearLoss
from .problems._long_run import MeanHittingTime, SteadyState
from .problems._static import Expectation, RareEvent
from .training._adaptive_monte_carlo import AdaptiveMonteCarlo
from .training._asa import ASA
from .training._bellman import Bellman
from .training._cross_entropy import CrossEntropy
from .training._iterated_projection import IteratedProjection
from .training._least_squares import LeastSquares
from .training._sgd import SGD
from .training._svrg import SVRG
from .training._temporal_difference import TD
from .training._train import train
from .training._trainer import Quality, Report, Task, Trainer

__version__: str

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
