"""Ready-made problems, and the classical samplers to compare learned ones with."""

from adaptvr.models._control_tasks import LinearQuadratic, TabularTask, gaussian_policy, softmax_policy
from adaptvr.models._failure_biasing import balanced_failure_biasing, balanced_likelihood_ratio, simple_failure_biasing
from adaptvr.models._path_values import most_likely_path_value, power_corrected_value, single_type_value
from adaptvr.models._queues import birth_death, birth_death_value, queueing_network, tandem_queues
from adaptvr.models._reactions import reaction_network
from adaptvr.models._reliability import (
    mean_time_to_failure,
    mission_unreliability,
    reliability_system,
    three_type_system,
    unavailability,
)

__all__ = [
    "LinearQuadratic",
    "TabularTask",
    "balanced_failure_biasing",
    "balanced_likelihood_ratio",
    "birth_death",
    "birth_death_value",
    "gaussian_policy",
    "mean_time_to_failure",
    "mission_unreliability",
    "most_likely_path_value",
    "power_corrected_value",
    "queueing_network",
    "reaction_network",
    "reliability_system",
    "simple_failure_biasing",
    "single_type_value",
    "softmax_policy",
    "tandem_queues",
    "three_type_system",
    "unavailability",
]
