"""Runs the seeds of a comparison, and works out its figures. Importing this imports torch."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from adaptvr._base.estimate import warn
from adaptvr._base.torch import trained_mask
from adaptvr._base.typing import Array
from adaptvr._gradients.policies.action_laws import shape_parts
from adaptvr._gradients.policies.comparison_table import FullMethodRow, Measured, SplitRow
from adaptvr._gradients.policies.contenders import Contender, Result, mean_and_variance, measured
from adaptvr._gradients.policies.episodes import Episodes
from adaptvr._gradients.policies.noise_check import NoiseMoments
from adaptvr._gradients.policies.policy_factors import controlled
from adaptvr._gradients.policies.policy_methods import PolicyMethod
from adaptvr._gradients.policies.policy_options import PolicyOptions
from adaptvr._gradients.policies.rollout_arrays import as_array
from adaptvr._gradients.policies.rollouts import Rollouts
from adaptvr._gradients.policies.runner import NotReplayable
from adaptvr._gradients.policies.stored import as_arrays
from adaptvr._gradients.policies.variance_split import BY_BRANCHING, BY_CRITIC, second_moments

REFERENCES = ("rloo", "reward_to_go")  # These cheap, unbiased methods stand in until a comparison has two.


@dataclass
class Bench:
    shared: PolicyMethod
    contenders: list[Contender]  # The user's come first, and then any that only serve as references.
    count: int
    training: int
    branches: int
    stored: tuple[Rollouts, Episodes, list[Array]] | None = None  # with the rows of each seed
    exact: Array | None = None
    can_branch: bool = False
    results: list[list[Result]] = field(default_factory=list)
    moments: list[Array] = field(default_factory=list)  # for the split, with the baseline's variance and the steps

    @classmethod
    def of(
        cls, env: Any, policy: Any, contenders: list[Contender], plain: PolicyOptions, exact: Any, seeds: int,
        count: int, training: int, branches: int,
    ) -> Bench:  # fmt: skip
        own = [each for each in contenders if isinstance(each, PolicyOptions)]
        # Episodes that carry the derivatives of their return serve every method.
        options = replace(plain, method="pathwise") if any(each.method == "pathwise" for each in own) else plain
        stored, noise = None, NoiseMoments() if any(each.method == "trajectory" for each in own) else None
        if isinstance(env, Rollouts):
            if env._samples < 2 * seeds:
                raise ValueError(
                    f"{seeds} seeds need at least {2 * seeds} episodes or groups, but there are {env._samples}."
                )
            shared = replace(PolicyMethod.of(None, policy, options, env._layout), noise=noise)
            episodes, doubts = replace(
                shared, options=next((each for each in own if each.bootstrap), options)
            ).taken_from(env)
            stored, count = (env, episodes, episodes.in_parts(seeds)), len(env) // seeds
            for doubt in doubts:
                warn(doubt)
        else:
            shared = replace(PolicyMethod.of(env, policy, options), noise=noise)
        task = getattr(shared.runner, "task", env)
        if exact is None and hasattr(task, "exact_gradient"):
            exact = task.exact_gradient(policy, plain.discount)
        if exact is None:
            missing = max(2 - sum(not each.bias for each in own), 0)
            contenders = (
                contenders
                + [replace(plain, method=name) for name in REFERENCES if all(each.method != name for each in own)][
                    :missing
                ]
            )
        return cls(
            shared, contenders, count, training, branches, stored, _trainable_part(exact, shared), stored is None
        )

    def run_seed(self, rng: np.random.Generator) -> None:
        shared = self.shared
        if self.stored is None:
            episodes = shared.run(self.count, rng)
            alone = replace(shared, options=replace(shared.options, method="reinforce", group_size=1))
            training = functools.cache(lambda: alone.run(self.training, rng))
            rollouts = functools.cache(lambda: Rollouts._of(*as_arrays(episodes, shared.policy)))
        else:
            given, whole, parts = self.stored
            seed = len(self.results)
            episodes, others = whole.only(parts[seed]), np.concatenate(parts[seed + 1 :] + parts[:seed])
            training = functools.cache(lambda: whole.only(others[: self.training]))
            rollouts = functools.cache(lambda: given[parts[seed]])
        results = [measured(own, shared, training, episodes, rollouts, rng) for own in self.contenders]
        moments = self._moments(results, training, episodes, rng) if self.branches else None
        self.results.append([own._replace(method=None) for own in results])
        self.moments += [] if moments is None else [moments]

    def _moments(
        self, results: list[Result], training: Callable[[], Episodes], episodes: Episodes, rng: np.random.Generator
    ) -> Array | None:
        """The split uses a critic of the comparison if one will do, and otherwise trains its own."""
        fitted = [
            own.method for own in results if own.method and own.method.critic and not own.method.options.bootstrap
        ]
        with_actions = [own for own in fitted if own.options.reads_actions]
        if with_actions or (fitted and self.can_branch):
            method = (with_actions or fitted)[0]
        elif self.can_branch or self._has_shape(episodes):
            options = PolicyOptions("baseline" if self.can_branch else "trajectory", self.shared.options.discount)
            method = replace(self.shared, options=options).fitted_to(training(), rng)
        else:
            return None
        if method.critic is None:
            return None
        try:
            moments = second_moments(method, episodes, self.branches, self.can_branch, rng)
        except NotReplayable:
            self.can_branch, self.moments = False, []
            return self._moments(results, training, episodes, rng)
        steps = method.steps(episodes)
        factors = controlled(
            steps,
            method.critic,
            method.critic._on(steps).as_baseline(),
            PolicyOptions("baseline", method.options.discount),
        )
        total = mean_and_variance(episodes.gradients(method.policy, factors), episodes)[1]
        return np.array([*moments, total, episodes.lengths.mean()])

    def _has_shape(self, episodes: Episodes) -> bool:
        return bool(episodes.only(slice(1)).read(self.shared.policy, lambda law, _, count: shape_parts(law, count)))

    def rows(self, horizon: int | None, names: list[str]) -> list[FullMethodRow]:
        return [self._row(horizon, name, number) for number, name in enumerate(names)]

    def _means(self, number: int) -> Array:
        return np.array([own[number].mean for own in self.results])

    def _variances(self, number: int) -> Array:
        return np.array([own[number].variance for own in self.results])

    def _truths(self, apart_from: int = -1) -> Array:
        """For each seed: the exact gradient, or else the mean of the least noisy unbiased method."""
        if self.exact is not None:
            return np.broadcast_to(self.exact, (len(self.results), len(self.exact)))
        unbiased = [
            number
            for number, own in enumerate(self.contenders)
            if self._is_unbiased(number) and (apart_from < 0 or own != self.contenders[apart_from])
        ]
        return self._means(min(unbiased or [apart_from], key=lambda number: self._variances(number).mean()))

    def _is_unbiased(self, number: int) -> bool:
        return isinstance(own := self.contenders[number], PolicyOptions) and not own.bias

    def _row(self, horizon: int | None, name: str, number: int) -> FullMethodRow:
        means, variances = self._means(number), self._variances(number)
        gaps, variance = means - self._truths(number), Measured.of(variances)
        bias = _squared_mean(gaps, lambda _: 1.0)
        if self.exact is None:
            mse = Measured(
                bias.mean + variance.mean / self.count, math.hypot(bias.half_width, variance.half_width / self.count)
            )
        else:
            mse = Measured.of(np.square(gaps).sum(axis=1))
        row = FullMethodRow(
            horizon, name, bias, variance, mse, Measured.of(np.array([own[number].seconds for own in self.results]))
        )
        # The unbiased methods share one signal, so that their order is that of their variances.
        with np.errstate(all="ignore"):
            row.signal_to_noise = _squared_mean(
                self._truths() if self._is_unbiased(number) else means, lambda seeds: variances[seeds].mean()
            )
        return row

    def split(self, horizon: int | None) -> list[SplitRow]:
        if len(self.moments) < 3:
            return []
        given_state, given_action, plain, total, steps = np.transpose(self.moments)
        states = given_state - _squared_mean(self._truths(), lambda _: 1.0).mean / steps
        parts = [states, given_action - given_state, plain - given_action]
        figures = map(Measured.of, (*parts, total - np.sum(parts, axis=0), total))
        return [SplitRow(horizon, BY_BRANCHING if self.can_branch else BY_CRITIC, *figures)]


def _trainable_part(exact: Any, method: PolicyMethod) -> Array | None:
    if exact is None:
        return None
    exact, size = as_array("exact", exact).astype(float).ravel(), method.policy.size
    if len(exact) != size and len(exact) == sum(weight.numel() for weight in method.policy.module.parameters()):
        return exact[trained_mask(method.policy.module)]
    if len(exact) != size or not np.isfinite(exact).all():
        raise ValueError(
            f"`exact` must have a finite entry for each of the {size:,} trainable weights, but has {len(exact):,}."
        )
    return exact


def _squared_mean(vectors: Array, divisor: Callable[[Array], Any]) -> Measured:
    """The mean product of two different seeds' vectors, with a jackknife interval that holds at a mean of 0 too."""
    count, products = len(vectors), vectors @ vectors.T
    np.fill_diagonal(products, 0)
    # Near a mean of 0 the jackknife misses the variance of the products of two errors.
    centred = vectors - vectors.mean(axis=0)
    extra = 2 * np.square(centred @ centred.T).sum() / ((count - 1) ** 3 * count * divisor(np.arange(count)) ** 2)

    def figure(seeds: Array) -> float:
        return products[np.ix_(seeds, seeds)].sum() / (len(seeds) * (len(seeds) - 1)) / divisor(seeds)

    return Measured.by_jackknife(figure, count, extra)
