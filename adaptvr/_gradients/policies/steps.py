"""Episodes as numbers that a critic takes, and what a critic says of each step. Importing this imports torch."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from adaptvr._base.torch import numbers
from adaptvr._base.typing import Array
from adaptvr._gradients.laws import Law, Tensor, core_of
from adaptvr._gradients.policies.action_laws import Shape, shape_parts
from adaptvr._gradients.policies.encoding import Encoding
from adaptvr._gradients.policies.episodes import Episodes
from adaptvr._gradients.policies.policy import Policy


class CriticValues(NamedTuple):
    taken: Array  # This is Q at the action that was taken.
    mean: Array  # This is V, the exact mean of Q over the policy's actions.
    derivatives: tuple[Array, ...] = ()  # These are the derivatives of that mean in the parts of the policy's `Shape`.
    noise: Any = 0.0  # This is what the reported noise added to Q. Its mean is 0.

    def as_baseline(self) -> CriticValues:
        return CriticValues(self.mean, self.mean)

    def moved_from(self, baseline: Array, share: float) -> CriticValues:
        """The control that is this share of the way from a baseline to this one."""
        taken, mean = (share * own + (1 - share) * baseline for own in (self.taken, self.mean))
        return CriticValues(taken, mean, tuple(share * own for own in self.derivatives), share * self.noise)

    def laid_out(self, is_live: Array) -> CriticValues:
        """From a row for each live step to an array of episodes and steps, with 0 after each episode's end."""

        def whole(array: Any) -> Array:
            padded = np.zeros((*is_live.shape, *np.shape(array)[1:]))
            padded[is_live] = array
            return padded

        return CriticValues(whole(self.taken), whole(self.mean), tuple(map(whole, self.derivatives)), whole(self.noise))


@dataclass(frozen=True)
class EncodedSteps:
    """Episodes as a critic's inputs, in arrays whose first two axes are the episode and the step."""

    episodes: Episodes
    encoding: Encoding | None = None  # It is None if the method has no critic.
    states: Any = None  # It has one more step, for the state after the last action.
    shape: Shape | None = None  # It is None if the method does not look at the actions.
    actions: Any = None  # A Gaussian action is kept as its standard normal noise, and a choice as one-hot.

    @classmethod
    def of(cls, episodes: Episodes, policy: Policy, encoding: Encoding | None, with_actions: bool) -> EncodedSteps:
        steps = cls(episodes, encoding, None if encoding is None else encoding.states(episodes))
        if not with_actions:
            return steps
        taken, *parts = map(numbers, episodes.read(policy, _actions_and_shape))
        shape = Shape(*parts)
        if shape.root is None:
            taken = 1.0 * (taken[..., None] % shape.centre.shape[-1] == np.arange(shape.centre.shape[-1]))
        elif shape.root.ndim == shape.centre.ndim:
            taken = (taken - shape.centre) / shape.root
        else:
            taken = np.linalg.solve(shape.root, (taken - shape.centre)[..., None])[..., 0]
        return replace(steps, shape=shape, actions=taken)

    @classmethod
    def joined(cls, parts: list[EncodedSteps]) -> EncodedSteps:
        """For fitting a critic, which needs no context."""
        episodes = Episodes.joined([replace(part.episodes, context=None, places=None) for part in parts])

        def padded(arrays: list[Any], extra: int = 0) -> Any:
            steps = np.arange(episodes.rewards.shape[1] + extra)
            if arrays[0] is not None:
                return np.concatenate([own[:, np.minimum(steps, own.shape[1] - 1)] for own in arrays])
            return None

        shapes = [part.shape for part in parts if part.shape]
        shape = Shape(*(padded(list(own)) for own in zip(*shapes, strict=True))) if shapes else None
        states, actions = padded([own.states for own in parts], 1), padded([own.actions for own in parts])
        return cls(episodes, parts[0].encoding, states, shape, actions)

    @property
    def action_size(self) -> int:
        return 0 if self.shape is None else self.actions[0, 0].size

    @property
    def noise_size(self) -> int:
        return 0 if self.shape is None or self.episodes.noise is None else self.episodes.noise.shape[2]

    def first(self, count: int) -> EncodedSteps:
        episodes = self.episodes.only(slice(count))

        def cut(array: Any, extra: int = 0) -> Any:
            return None if array is None else array[:count, : episodes.rewards.shape[1] + extra]

        shape = self.shape and Shape(*map(cut, self.shape))
        return EncodedSteps(episodes, self.encoding, cut(self.states, 1), shape, cut(self.actions))

    def without_actions(self) -> EncodedSteps:
        return replace(self, shape=None, actions=None)

    def without_noise(self) -> EncodedSteps:
        return replace(self, episodes=replace(self.episodes, noise=None))

    def inputs(self, at: tuple[Array, Array]) -> Array:
        """The critic's inputs at these episodes and steps: the state, then any action, then any noise."""
        if self.shape is None:
            return self.states[at]
        taken, (centre, root) = self.actions[at], self.shape
        taken = taken.reshape(len(taken), -1) if root is None else centre[at] + spread(root[at], taken[:, None])[:, 0]
        return np.hstack([self.states[at], taken, *([] if self.episodes.noise is None else [self.episodes.noise[at]])])

    def score_norms(self) -> Array:
        """The squared norm of each step's score in the policy's outputs, as a proxy for that in its weights."""
        assert self.shape is not None
        centre, root = self.shape
        if root is None:
            return np.square(self.actions - centre).sum(axis=(2, 3))
        scales = root if root.ndim == centre.ndim else np.diagonal(root, axis1=2, axis2=3)
        return (np.square(self.actions / scales) + np.square(self.actions**2 - 1)).sum(axis=2)


def _actions_and_shape(law: Law, actions: Tensor, count: int) -> list[Tensor]:
    if not (parts := shape_parts(law, count)):
        raise ValueError(
            "This method needs a Normal, MultivariateNormal, Categorical or Bernoulli policy, which may be squashed "
            f'by a transform with no weights, but got {type(core_of(law)).__name__}. Use "baseline".'
        )
    actions = actions.argmax(dim=-1) if type(core_of(law)) is torch.distributions.OneHotCategorical else actions
    return [actions.reshape(count, -1), *parts]


def spread(root: Array, noises: Array) -> Array:
    """The actions, less their mean, for standard normal noises of shape (steps or 1, points, a)."""
    return noises * root[:, None] if root.ndim == 2 else noises @ root.swapaxes(1, 2)


def gaussian_derivatives(root: Array, gradients: Array, hessians: Array) -> tuple[Array, Array]:
    """Of a quadratic's mean, in the Gaussian's centre and root, from its coefficients in the standard normal noise.

    `hessians` may be just the diagonals.
    """
    if root.ndim == 2:
        return gradients / root, (hessians if hessians.ndim == 2 else np.diagonal(hessians, axis1=1, axis2=2)) / root
    hessians = hessians[:, None] * np.eye(root.shape[1]) if hessians.ndim == 2 else hessians
    solved = np.linalg.solve(root.swapaxes(1, 2), np.concatenate([gradients[..., None], hessians], axis=2))
    return solved[..., 0], solved[..., 1:]


def bootstrapped_rewards(episodes: Episodes, final_values: Array, discount: float) -> Array:
    """The rewards, with V added for the rest of any episode that a time limit ended."""
    rewards = episodes.rewards.copy()
    rewards[np.arange(len(rewards)), episodes.lengths - 1] += discount * np.where(
        episodes.is_truncated, final_values, 0
    )
    return rewards


def sums_ahead(terms: Array, decay: float) -> Array:
    """``Σ decay**(u − t) · terms[u]`` over u ≥ t."""
    from scipy import signal

    return signal.lfilter([1], [1, -decay], terms[:, ::-1], axis=1)[:, ::-1]


def next_step(array: Array) -> Array:
    return np.column_stack([array[:, 1:], np.zeros(len(array))])
