"""The policy-gradient estimators as a loss in the user's own loop."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from adaptvr._base.arguments import generator, positive_number, whole_number
from adaptvr._base.typing import Array, Seed
from adaptvr._gradients.policies.policy_options import PolicyOptions
from adaptvr._gradients.policies.rollouts import Rollouts, require_rollouts

if TYPE_CHECKING:
    from torch import Tensor

    from adaptvr._approximators.differentiable import Differentiable
    from adaptvr._gradients.policies.critic import Critic
    from adaptvr._gradients.policies.loss_batch import LossBatch

REMEMBERED = 20  # batches, among which a repeat is noticed


class PolicyLoss:
    """A loss on rollouts, whose `backward` gives the negative of a method's policy gradient, with a critic that learns.

    The first time that it sees some rollouts, it fixes their advantages with the critic so far, and then trains the
    critic on them for the next ones. So no episode is corrected by a critic that has seen it. Until there is a critic,
    each episode is compared with the others. Later calls on the same rollouts give PPO's surrogate,

        ``−Σₜ min(ρₜ Aₜ, clip(ρₜ) Aₜ) / episodes``, with the likelihood ratios ρ,

    and for "lax" and "trajectory" also the change in the mean of Q, which is clipped to match.

    Parameters
    ----------
    policy : torch.nn.Module
        Your own module, not a copy. It must not change between drawing the rollouts and the first call on them.
    method : str, optional
        Any of `policy_gradient`'s but "pathwise".
    discount, gae_lambda, bootstrap, rng
        As for `policy_gradient`.
    control : Critic, LinearBasis, KernelRidge or NeuralNet, optional
        A critic to go on from, or the approximator to learn one with.
    clip : float, optional
        How far a ratio may gain by moving from 1, such as 0.2. By default there is no limit.
    discount_steps : bool, optional
        Whether step t has the factor ``discount**t``. Leaving it out is usual in PPO, and biased if `discount` is
        below 1.

    Examples
    --------
    >>> import torch
    >>> task, policy = av.models.LinearQuadratic([[1.0]], [[1.0]], 5), av.models.gaussian_policy([[0.0]], 0.5)
    >>> loss, optimiser = av.PolicyLoss(policy, rng=0), torch.optim.Adam(policy.parameters(), lr=0.1)
    >>> before = task.exact_return(policy)
    >>> for seed in range(10):
    ...     optimiser.zero_grad()
    ...     loss(av.Rollouts.collect(task, policy, 32, rng=seed)).backward()
    ...     optimiser.step()
    >>> task.exact_return(policy) > before / 2
    True
    """

    def __init__(
        self,
        policy: Any,
        *,
        method: str = "trajectory",
        discount: float = 1.0,
        control: Critic | Differentiable | None = None,
        gae_lambda: float = 0.95,
        bootstrap: bool = False,
        clip: float | None = None,
        discount_steps: bool = True,
        rng: Seed = None,
    ) -> None:
        from adaptvr._gradients.policies.moving_critic import MovingCritic
        from adaptvr._gradients.policies.noise_check import NoiseMoments
        from adaptvr._gradients.policies.policy import Policy
        from adaptvr._gradients.policies.policy_methods import NO_DERIVATIVES, PolicyMethod

        options = PolicyOptions(method, discount, control, gae_lambda, bootstrap, discount_steps=discount_steps)
        if method == "pathwise":
            raise ValueError(NO_DERIVATIVES)
        noise = NoiseMoments() if method == "trajectory" else None
        self._method = PolicyMethod(None, Policy.of(policy, is_shared=True), options, noise=noise)
        self._clip, self._rng = clip and positive_number("clip", clip), generator(rng)
        self._moving = MovingCritic.starting_from(control)
        self._batch: LossBatch | None = None
        self._seen: deque[Array] = deque(maxlen=REMEMBERED * options.uses_critic)

    @property
    def critic(self) -> Critic | None:
        """The critic for the next rollouts, which can be saved and passed back as `control`."""
        return self._moving.critic

    def __call__(self, rollouts: Rollouts) -> Tensor:
        """The loss on all the rollouts. Before the policy moves, its value is the negative of their mean return."""
        return self._prepared(rollouts).loss(self._clip)

    def minibatches(self, rollouts: Rollouts, size: int, epochs: int = 1) -> Iterator[Tensor]:
        """The losses of shuffled minibatches of about `size` steps. Each is worked out when it is asked for.

        For a policy with a memory, a minibatch has whole episodes.
        """
        batch, size, epochs = self._prepared(rollouts), whole_number("size", size), whole_number("epochs", epochs)
        return (batch.loss(self._clip, rows) for _ in range(epochs) for rows in batch.shuffled(size, self._rng))

    def advantages(self, rollouts: Rollouts) -> Tensor:
        """Weights of shape (episodes, steps) for a loss of your own, as `av.advantages` gives them.

        For `Rollouts.from_buffer` they are laid out as the buffer, and for `from_tokens` as ``tokens[:, 1:]``.
        """
        if self._method.options.method in ("lax", "trajectory"):
            raise ValueError(
                "With a control that depends on the action, weights alone would be biased. Call the loss itself, or "
                'use "baseline" or "gae".'
            )
        return self._prepared(rollouts).weights()

    def _prepared(self, rollouts: Rollouts) -> LossBatch:
        from adaptvr._gradients.policies.loss_batch import LossBatch

        if self._batch is None or not self._batch.is_for(require_rollouts(rollouts)):
            marks = require_rollouts(rollouts)._marks
            if any(np.isin(marks, own).any() for own in self._seen):
                raise ValueError(
                    "The critic has already learned from these episodes, so their gradient would be biased. Pass the "
                    "same Rollouts again until you have new ones, and use `minibatches` for parts of them."
                )
            self._batch = LossBatch.of(rollouts, self._method, self._moving, self._rng)
            self._seen.append(marks)
        return self._batch
