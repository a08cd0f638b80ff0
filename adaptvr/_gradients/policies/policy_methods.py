"""One policy-gradient estimator, with its policy and critic. Importing this imports torch."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from adaptvr._base.budget import Budget, BudgetExhausted, Pace
from adaptvr._base.typing import Array
from adaptvr._gradients.policies.critic import Critic
from adaptvr._gradients.policies.critic_training import CriticData, trained_critic
from adaptvr._gradients.policies.encoding import Encoding
from adaptvr._gradients.policies.episodes import Episodes
from adaptvr._gradients.policies.gym_runner import runner_for
from adaptvr._gradients.policies.layout import Layout
from adaptvr._gradients.policies.noise_check import NoiseMoments, require_independent_noise
from adaptvr._gradients.policies.policy import Policy
from adaptvr._gradients.policies.policy_factors import among_episodes, factors_of, weighted
from adaptvr._gradients.policies.policy_options import AMONG_EPISODES, PolicyOptions
from adaptvr._gradients.policies.rollouts import Rollouts
from adaptvr._gradients.policies.runner import Plan, Runner
from adaptvr._gradients.policies.steps import EncodedSteps
from adaptvr._gradients.policies.stored import episodes_of
from adaptvr._gradients.policies.tuning import FEWEST_HELD_EPISODES
from adaptvr._sampling.vector_source import Samples

MOST_WEIGHTS = 2_000_000
ANOTHER_POLICY = (
    "The actions do not look like draws from this policy, so the gradient may be biased. It may have been updated "
    "since, or the actions clipped, taken greedily, or drawn with a temperature, top-k or dropout."
)
CUT_BY_A_BUFFER = (
    "A buffer's edges cut episodes, and each part counts as a whole one, so this is not the gradient of an episode's "
    "return. Give whole episodes; or for a policy with no memory, use a PolicyLoss with `bootstrap=True`."
)
NO_DERIVATIVES = 'Rollouts hold no derivatives, which "pathwise" needs. Use "trajectory".'


@dataclass(frozen=True)
class PolicyMethod:
    runner: Runner | None  # It is None for stored rollouts.
    policy: Policy
    options: PolicyOptions
    critic: Critic | None = None
    noise: NoiseMoments | None = None  # It is None if no reported noise is used.

    @classmethod
    def of(cls, env: Any, policy: Any, options: PolicyOptions, layout: Layout | None = None) -> PolicyMethod:
        """With no `env`, it is for stored rollouts that have this layout."""
        runner = None if env is None and layout is not None else runner_for(env)
        method = cls(
            runner,
            Policy.of(policy, layout if runner is None else runner.layout),
            options,
            noise=NoiseMoments() if options.method == "trajectory" else None,
        )
        if method.policy.size > MOST_WEIGHTS:
            raise ValueError(
                f"`policy` may have {MOST_WEIGHTS:,} trainable weights, but has {method.policy.size:,}. "
                "Freeze some with `requires_grad_(False)`."
            )
        if runner is None and options.method == "pathwise":
            raise ValueError(NO_DERIVATIVES)
        return method

    def run(self, count: int, rng: np.random.Generator) -> Episodes:
        assert self.runner is not None
        options = self.options
        plan = Plan(options.discount if options.method == "pathwise" else None, options.group_size)
        episodes = self.runner.run(self.policy, count, rng, plan)
        episodes.require_scores(self.policy)
        if self.noise is not None:
            self.noise.add(episodes)
        return episodes

    def taken_from(self, rollouts: Rollouts, takes_parts: bool = False) -> tuple[Episodes, list[str]]:
        """The episodes, and any doubts about them. If it `takes_parts`, bootstrapping makes up for a buffer's cuts."""
        arrays, bootstrap = rollouts._arrays, self.options.bootstrap
        if bootstrap and (arrays["truncated"] & arrays.get("lacks_last", False)).any():
            raise ValueError(
                "`bootstrap` needs the observation after a truncated episode's last action. Give one more step of "
                "`observations`, and of any `states`."
            )
        episodes, were_drawn = episodes_of(arrays, self.policy)
        if self.noise is not None:
            self.noise.add(episodes)
        is_cut = "is_part" in arrays and not (takes_parts and bootstrap and not self.policy.has_memory)
        return episodes, [ANOTHER_POLICY] * (not were_drawn) + [CUT_BY_A_BUFFER] * is_cut

    def trained(self, count: int, rng: np.random.Generator, budget: Budget) -> PolicyMethod:
        """This method with any critic fitted to `count` fresh episodes, or to as many as half of the time allows."""
        if not self.options.learns:
            return replace(self, critic=self.options.control)
        count, parts, running = max(count, FEWEST_HELD_EPISODES + 2), [], budget.share(0.5)
        alone = replace(self, options=replace(self.options, group_size=1))
        with contextlib.suppress(BudgetExhausted), running.in_force():
            for rows in Pace().pieces(count, running):
                parts.append(alone.run(rows.stop - rows.start, rng))
                budget.record(int(parts[-1].lengths.sum()))
        if not parts:
            return self
        with budget.in_force():
            return self.fitted_to(Episodes.joined(parts), rng)

    def fitted_to(self, episodes: Episodes, rng: np.random.Generator) -> PolicyMethod:
        if not self.options.learns:
            return replace(self, critic=self.options.control)
        return replace(self, critic=trained_critic(self.critic_data(episodes), self.options.control, rng))

    def critic_data(self, episodes: Episodes) -> CriticData:
        """A quarter of the episodes is held out, to choose and shrink the critic."""
        encoding, units = self.encoding_for(episodes), episodes.units
        is_held = units < max((units.max() + 1) // 4, FEWEST_HELD_EPISODES)
        if (~is_held).sum() < 2:
            return CriticData(self.steps(episodes, encoding), None, self.policy, self.options)
        fitted, held = (self.steps(episodes.only(np.flatnonzero(own)), encoding) for own in (~is_held, is_held))
        return CriticData(fitted, held, self.policy, self.options)

    def encoding_for(self, episodes: Episodes) -> Encoding:
        if self.critic is None:
            return Encoding.suited(episodes, self.policy)
        return self.critic._encoding or Encoding.by_space(episodes, self.policy)

    def steps(self, episodes: Episodes, encoding: Encoding | None = None) -> EncodedSteps:
        if encoding is None and self.critic is not None:
            encoding = self.encoding_for(episodes)
        episodes = episodes if self.options.method == "trajectory" else replace(episodes, noise=None)
        steps = EncodedSteps.of(episodes, self.policy, encoding, self.options.reads_actions)
        require_independent_noise(steps)
        return steps

    def factors(self, steps: EncodedSteps) -> list[Array]:
        if (critic := self.critic) is not None:
            critic._require_fitted()
            if critic._actions != steps.action_size or (self.options.bootstrap and critic._is_timed):
                raise ValueError(
                    '`control` was trained for another kind of method or action. V serves "baseline" and "gae", '
                    'Q serves "lax" and "trajectory", and `bootstrap` needs one that was trained with it.'
                )
        return factors_of(steps, critic, self.options)

    def gradients(self, episodes: Episodes) -> Iterator[Array]:
        """The gradient of each independent sample, a batch at a time. A group's is its share of an episode's."""
        return by_sample(episodes, self.policy, self.factors(self.steps(episodes)))

    def samples(self, episodes: Episodes, total: int) -> Iterator[Samples]:
        """A batch at a time, with what the error bar needs. The estimate has at least `total` episodes."""
        factors, outcomes, done = self.factors(steps := self.steps(episodes)), self._outcomes(episodes), 0
        columns = {"rows": factors}
        if self.options.method == "pathwise" and len(episodes) > 1:
            columns["zeros"] = [factors[0] - among_episodes(episodes, "baseline", self.options), *factors[1:]]
        if self.policy.choices:
            largest = max(np.abs(factors[0]).max(), np.ptp(episodes.returns(self.options.discount)))
            columns["scores"] = weighted(episodes, self.options, np.full(episodes.rewards.shape, largest))
            if len(factors) > 1 and steps.shape is not None:
                # Q is a guess at a choice that was never drawn, and a control that fits the others hides that.
                unseen = largest * np.exp(-total * steps.shape.centre)
                columns["biases"] = weighted(episodes, self.options, 0 * factors[0], unseen)
        for parts in zip(*(by_sample(episodes, self.policy, own) for own in columns.values()), strict=True):
            rows, done = slice(done, done + len(parts[0])), done + len(parts[0])
            arrays: dict[str, Any] = dict(zip(columns, parts, strict=True))
            yield Samples(evaluations=0, outcomes=None if outcomes is None else outcomes[rows], **arrays)

    def _outcomes(self, episodes: Episodes) -> Array | None:
        """With no baseline, or with derivatives, a return that seldom varies still gives an honest spread."""
        if not self.options.uses_critic and self.options.method not in AMONG_EPISODES:
            return None
        return np.bincount(episodes.units, episodes.returns(self.options.discount))


def by_sample(episodes: Episodes, policy: Policy, factors: list[Array]) -> Iterator[Array]:
    """A group's episodes are summed, and divided by the mean size of a group."""
    if episodes.groups is None:
        yield from map(_finite, episodes.gradients(policy, factors))
        return
    order, sizes = np.argsort(episodes.units, kind="stable"), np.bincount(episodes.units)
    units, first, unfinished = np.append(episodes.units[order], -1), 0, 0.0
    for rows in episodes.only(order).gradients(policy, [own[order] for own in factors]):
        own, first = units[first : first + len(rows) + 1], first + len(rows)
        sums = np.add.reduceat(_finite(rows), np.flatnonzero(np.diff(own[:-1], prepend=-1))) / sizes.mean()
        sums[0] += unfinished
        sums, unfinished = (sums[:-1], sums[-1]) if own[-1] == own[-2] else (sums, 0.0)
        if len(sums):
            yield sums


def _finite(rows: Array) -> Array:
    if not np.isfinite(rows).all():
        raise ValueError("A gradient was NaN or infinite. Check the policy's scales, the task, and any `control`.")
    return rows
