"""A policy gradient with its error bar, from fresh episodes or stored ones. Importing this imports torch."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from adaptvr._base.budget import Budget, BudgetExhausted
from adaptvr._base.calls import until_interrupt
from adaptvr._base.estimate import Estimate
from adaptvr._base.torch import trained_mask, with_frozen
from adaptvr._gradients.policies.episodes import Episodes
from adaptvr._gradients.policies.policy import NUMBERS_AT_ONCE
from adaptvr._gradients.policies.policy_methods import MOST_WEIGHTS, PolicyMethod
from adaptvr._gradients.policies.rollouts import Rollouts
from adaptvr._gradients.policies.tuning import CRITIC_TIME_SHARE, FEWEST_HELD_EPISODES
from adaptvr._sampling.request import Request
from adaptvr._sampling.run import no_estimate, run
from adaptvr._sampling.vector_source import Samples, VectorSource, VectorTally

STEPS_AT_ONCE, LARGEST_CHUNK, FIRST_CHUNK = 100_000, 2000, 16
NOT_SMOOTH = (
    "The pathwise gradient disagrees with the score function's, so the task may jump, or part of it may be detached "
    'from torch\'s graph. Use "trajectory".'
)


@dataclass(frozen=True)
class Estimation:
    method: PolicyMethod
    request: Request
    has_frozen: bool  # whether the result has entries for frozen weights
    shape: tuple[int]

    @classmethod
    def of(cls, method: PolicyMethod, request: Request, trainable_only: bool | None) -> Estimation:
        total = sum(weight.numel() for weight in method.policy.module.parameters())
        if trainable_only is False and total > MOST_WEIGHTS:
            raise ValueError(f"A result may have {MOST_WEIGHTS:,} entries. Leave out `trainable_only=False`.")
        has_frozen = not trainable_only and method.policy.size < total <= MOST_WEIGHTS
        return cls(method, request, has_frozen, (total if has_frozen else method.policy.size,))

    def from_runs(self, training: int) -> Estimate:
        own, rng, budget, size = self.method, self.request.rng, self.request.budget, self.method.options.group_size
        pilot = own.run(2 * size, rng)  # A fault then shows before any training.
        budget.record(int(pilot.lengths.sum()))
        with until_interrupt():
            own = own.trained(training, rng, budget.share(CRITIC_TIME_SHARE))
        budget.reprieve()
        chunk = min(NUMBERS_AT_ONCE // self.shape[0], STEPS_AT_ONCE // int(pilot.lengths.max()) // size, LARGEST_CHUNK)
        drawn = 0

        def sample(count: int, stream: np.random.Generator) -> Samples:
            nonlocal drawn
            drawn += count
            return _together(own, own.run(count * size, stream), size * max(drawn, self.request.goal.n or 0))

        source = self._source(own, sample, max(chunk, 2))
        result = run(source, self.request.goal, rng, budget)
        if result.n == 0:  # The pilot's episodes trained nothing, so they are a sample too.
            result = source.estimate(self._tallied(own, _together(own, pilot, len(pilot)))[1])
        return replace(result, approximator=own.critic)

    def from_rollouts(self, rollouts: Rollouts) -> Estimate:
        """A critic is fitted to each half of the episodes, and corrects the other half."""
        own, budget, total = self.method, self.request.budget, None
        episodes, doubts = own.taken_from(rollouts)
        is_split = own.options.learns and rollouts._samples >= 2 * (FEWEST_HELD_EPISODES + 2)
        halves = [episodes.only(rows) for rows in episodes.in_parts(2)] if is_split else [episodes]
        with until_interrupt(), contextlib.suppress(BudgetExhausted):
            for number, half in enumerate(halves):
                if is_split or not own.options.learns:
                    with budget.share(CRITIC_TIME_SHARE / (2 - number)).in_force():
                        own = self.method.fitted_to(halves[number - 1], self.request.rng)
                for samples in own.samples(half, len(episodes)):
                    source, tally = self._tallied(own, samples)
                    total = tally if total is None else total.merged(tally)
                    budget.charge()
        budget.record(int(episodes.lengths.sum()))
        result = no_estimate(self.shape) if total is None else source.estimate(total)
        return replace(result, approximator=own.critic)._with_warnings(*doubts)

    def _tallied(self, own: PolicyMethod, samples: Samples) -> tuple[VectorSource, VectorTally]:
        source = self._source(own, lambda *_: samples, len(samples.rows))
        return source, source.draw(len(samples.rows), self.request.rng, Budget())

    def _source(
        self, own: PolicyMethod, sample: Callable[[int, np.random.Generator], Samples], chunk: int
    ) -> VectorSource:
        module = own.policy.module

        def laid_out(count: int, rng: np.random.Generator) -> Samples:
            samples = sample(count, rng)
            parts = {name: getattr(samples, name) for name in ("rows", "scores", "biases") if self.has_frozen}
            arrays: dict[str, Any] = {name: with_frozen(module, own) for name, own in parts.items() if own is not None}
            return samples._replace(**arrays)

        name = own.options.method.replace("_", " ") + ", with no critic fitted" * (
            own.options.uses_critic and not own.critic
        )
        return VectorSource(
            laid_out, self.shape, name, chunk, NOT_SMOOTH, rounding=1e-6, least_samples=100,
            first_chunk=min(chunk, FIRST_CHUNK), may_be_unseen=trained_mask(module) if self.has_frozen else True,
        )  # fmt: skip


def _together(method: PolicyMethod, episodes: Episodes, total: int) -> Samples:
    parts = list(method.samples(episodes, total))
    names = [name for name, own in parts[0]._asdict().items() if isinstance(own, np.ndarray)]
    arrays: dict[str, Any] = {name: np.concatenate([getattr(own, name) for own in parts]) for name in names}
    return Samples(evaluations=int(episodes.lengths.sum()), **arrays)
