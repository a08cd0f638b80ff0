"""Ready-made problems, and the classical samplers to compare learned ones with."""

from adaptvr.models._control_tasks import LinearQuadratic, TabularTask, gaussian_policy, softmax_policy
from adaptvr.models._failure_biasing import balanced_failure_biasing, balanced_likelihood_ratio, simple_failure_biasing
from adaptvr.models._options import asian_option, bermudan_option, euler_scheme, european_option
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
from adaptvr.models._walks import first_passage, insurance_ruin, siegmund_tilt, waiting_time

__all__ = [
    "LinearQuadratic",
    "TabularTask",
    "asian_option",
    "balanced_failure_biasing",
    "balanced_likelihood_ratio",
    "bermudan_option",
    "birth_death",
    "birth_death_value",
    "euler_scheme",
    "european_option",
    "first_passage",
    "gaussian_policy",
    "insurance_ruin",
    "mean_time_to_failure",
    "mission_unreliability",
    "most_likely_path_value",
    "power_corrected_value",
    "queueing_network",
    "reaction_network",
    "reliability_system",
    "siegmund_tilt",
    "simple_failure_biasing",
    "single_type_value",
    "softmax_policy",
    "tandem_queues",
    "three_type_system",
    "unavailability",
    "waiting_time",
]
