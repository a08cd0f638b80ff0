"""The checked choice of a policy-gradient estimator."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from adaptvr._base.arguments import one_of, positive_number, whole_number
from adaptvr._gradients.policies.advantages import BIAS
from adaptvr._gradients.policies.critic import Critic
from adaptvr._gradients.surrogate_training import require_surrogate

# A comparison runs these by default. They work on any environment, while "pathwise" needs a differentiable one.
USUAL_METHODS = ("reinforce", "reward_to_go", "baseline", "gae", "lax", "trajectory")
# These compare each episode with others, as `advantages` does, and need no critic.
AMONG_EPISODES = ("rloo", "grpo", "dr_grpo", "optimal", "shrinkage")
METHODS = (*USUAL_METHODS, "pathwise", *AMONG_EPISODES)


@dataclass(frozen=True)
class PolicyOptions:
    method: str
    discount: float = 1.0
    control: Any = None
    gae_lambda: float = 0.95
    bootstrap: bool = False
    # The files of released runs hold a fingerprint of the repr, which had neither of these.
    group_size: int = field(default=1, repr=False)
    discount_steps: bool = field(default=True, repr=False)

    def __post_init__(self) -> None:
        one_of("method", self.method, METHODS)
        one_of("bootstrap", self.bootstrap, (True, False))
        one_of("discount_steps", self.discount_steps, (True, False))
        whole_number("group_size", self.group_size)
        positive_number("discount", self.discount, maximum=1)
        if self.gae_lambda != 0:
            positive_number("gae_lambda", self.gae_lambda, maximum=1)
        if self.control is not None and not self.uses_critic:
            raise ValueError(f'method="{self.method}" takes no `control`. Leave it out.')
        if not isinstance(self.control, Critic):
            require_surrogate(self.control)
        if self.bootstrap and (not self.uses_critic or self.discount == 1):
            raise ValueError(
                "`bootstrap` values an endless task, so it needs a `discount` below 1, and a method with a critic."
            )
        if self.bootstrap and self.reads_actions and self.control is not None and self.learns:
            raise ValueError(f'With `bootstrap`, "{self.method}" learns its own net. Leave `control` out.')

    @property
    def uses_critic(self) -> bool:
        return self.method in ("baseline", "gae", "lax", "trajectory")

    @property
    def learns(self) -> bool:
        return self.uses_critic and not isinstance(self.control, Critic)

    @property
    def reads_actions(self) -> bool:
        return self.method in ("lax", "trajectory", "pathwise", "optimal")

    @property
    def decay(self) -> float:
        """The score of step t is weighted by this to the power t."""
        return self.discount if self.discount_steps else 1.0

    @property
    def bias(self) -> str:
        """Why the estimate is biased, if it is."""
        if self.bootstrap:
            return "It is biased by the learned value at the time limit, and the interval does not include that."
        if self.decay != self.discount:
            return "It is biased, as the later steps are not discounted."
        if self.method in AMONG_EPISODES:
            return BIAS.get(self.method, "")
        return bool(self.method == "gae" and self.gae_lambda < 1) * (
            'GAE is biased by its learned value, and the interval does not include that. "baseline" is not biased.'
        )
