"""Draws from a user's torch distribution, with what the estimators need of them. Importing this imports torch."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import distributions as laws
from torch.nn.functional import logsigmoid, one_hot

from adaptvr._base.arguments import numeric_array
from adaptvr._base.budget import Pace, budget_in_force
from adaptvr._base.torch import numbers
from adaptvr._gradients.weights import Parameters, Weights

Tensor = torch.Tensor
Law = laws.Distribution
TINY = 1e-300


def core_of(law: Law) -> Any:
    """The distribution inside any `Independent` wrappers."""
    return core_of(law.base_dist) if isinstance(law, laws.Independent) else law


def has_logits(core: Any) -> bool:
    """Whether it was built from logits, and not from probabilities. Reading `core.logits` would compute them."""
    return core._param is vars(core).get("logits")


def log_chances_of(law: Law) -> Tensor | None:
    """The log-probabilities of a Bernoulli or categorical law, with the outcomes on the last axis; otherwise None.

    They are in float64, because in float32 a logit of 20 gives a chance of exactly 1, and a gradient of 0.
    """
    core = core_of(law)
    if type(core) is laws.OneHotCategorical:
        core = core._categorical
    if type(core) not in (laws.Bernoulli, laws.Categorical):
        return None
    given = core._param.double()
    if type(core) is laws.Categorical:
        return (given.clamp(min=-700) if has_logits(core) else given.clamp(min=TINY).log()).log_softmax(dim=-1)
    if has_logits(core):
        return logsigmoid(torch.stack([-given, given], dim=-1).clamp(min=-700))
    return torch.stack([1 - given, given], dim=-1).clamp(min=TINY).log()


def is_binary(law: Law) -> bool:
    return type(core_of(law)) is laws.Bernoulli


def logits_of(law: Law) -> Tensor | None:
    """The logits of a Bernoulli law, in float64; otherwise None."""
    if not is_binary(law):
        return None
    core = core_of(law)
    given = core._param.double()
    if has_logits(core):
        return given.clamp(-700, 700)
    return given.clamp(min=TINY).log() - (1 - given).clamp(min=TINY).log()


def finite_logits_of(law: Law) -> Tensor | None:
    """The same, but in the law's own dtype where it has them already, which is quicker."""
    core = core_of(law)
    if is_binary(law) and has_logits(core) and np.isfinite(numbers(core.logits)).all():
        return core.logits
    return logits_of(law)


def as_draws(law: Law, choices: Tensor) -> Tensor:
    """Turn the indices of outcomes into what `law.sample` would give."""
    core = core_of(law)
    if type(core) is laws.Categorical:
        return choices
    return (choices if type(core) is laws.Bernoulli else one_hot(choices, core.event_shape[0])).to(core._param.dtype)


def gumbels(*shape: int) -> Tensor:
    return -torch.empty(shape, dtype=torch.float64).exponential_().clamp(min=TINY).log()


def by_sample(terms: Tensor) -> Tensor:
    return terms.reshape(len(terms), -1).sum(dim=1)


class Drawn(NamedTuple):
    """Draws and their log-probabilities. Discrete ones are made by the Gumbel-max trick, so they can be relaxed."""

    draws: Tensor
    parts: Tensor  # These are the log-probabilities of the independent parts of each draw.
    relaxed: Tensor | None = None  # This is a differentiable form of the draws.
    conditioned: Tensor | None = None  # RELAX needs a second one, drawn given the discrete outcomes.

    @property
    def log_probs(self) -> Tensor:
        return by_sample(self.parts)

    def log_probs_like(self, values: Tensor) -> Tensor:
        """One for each of these values, which have a column for each example or a single column."""
        return self.parts.reshape(*values.shape, -1).sum(dim=2)

    @classmethod
    def of(cls, law: Law, count: int, relax: bool = False) -> Drawn:
        if (logits := logits_of(law)) is not None:
            return cls._of_coins(law, logits, count, relax)
        if (logs := log_chances_of(law)) is None:
            relaxed = law.rsample((count,)) if relax else None
            draws = law.sample((count,)) if relaxed is None else relaxed.detach()
            return cls(draws, law.log_prob(draws), relaxed)
        noisy = logs + gumbels(count, *logs.shape)
        choices = noisy.argmax(dim=-1)
        is_chosen = one_hot(choices, logs.shape[-1]).bool()
        drawn = cls(as_draws(law, choices), logs * is_chosen)
        if not relax:
            return drawn
        # The largest Gumbel variable is independent of which one it is, and the others are cut off at it.
        top = gumbels(*choices.shape, 1)
        given = torch.where(is_chosen, top, -torch.logaddexp(-top, -logs - gumbels(*noisy.shape)))
        relaxed, conditioned = (own.softmax(dim=-1)[..., 1:] for own in (noisy, given))
        return drawn._replace(relaxed=relaxed, conditioned=conditioned)

    @classmethod
    def _of_coins(cls, law: Law, logits: Tensor, count: int, relax: bool) -> Drawn:
        """With two outcomes only the difference of the Gumbel variables matters. It is logistic, and much quicker."""
        uniforms = torch.rand(count, *logits.shape, dtype=torch.float64)
        heads = torch.from_numpy((uniforms.numpy() < numbers(logits.detach().sigmoid())).astype(float))
        drawn = cls(as_draws(law, heads), torch.addcmul(logsigmoid(-logits), heads, logits))
        if not relax:
            return drawn
        # Given the outcome, the noisy logit is cut off at 0. So its odds are 1 plus fresh odds over the other's chance.
        signs = 2 * heads - 1
        odds = 1 + (1 / torch.rand_like(uniforms).clamp(min=TINY) - 1) * (1 + (signs * logits).clamp(max=300).exp())
        return drawn._replace(relaxed=(logits - uniforms.logit()).sigmoid(), conditioned=heads - signs / (1 + odds))


@dataclass
class Model:
    """The user's two functions, with their results checked."""

    function: Callable[[Tensor], Any]
    distribution: Callable[[Tensor], Any]
    evaluations: int = 0
    pace: Pace | None = None
    examples: int = 1  # The last law allowed this many.
    columns: int | None = None  # Each draw last had this many values that could be used separately.
    tested_at: int | None = None  # After this many evaluations, the examples were last seen to be separate.
    is_pooled: bool = False  # Whether that cannot be tested, so that only the examples' total is used.

    def law(self, parameters: Parameters) -> Law:
        law = self.distribution(parameters.given if isinstance(parameters, Weights) else parameters)
        if not isinstance(law, laws.Distribution):
            raise TypeError(f"`distribution` must return a torch distribution, but gave {law!r:.80}.")
        self.examples = _examples_in(law)
        return law

    def __call__(self, draws: Tensor) -> Tensor:
        """The value of each draw, summed over any examples."""
        return self.table(draws).sum(dim=1)

    def table(self, draws: Tensor) -> Tensor:
        """The values, with a row for each draw, and either one column or one for each example."""
        if (budget := budget_in_force()).deadline == math.inf:
            budget.charge()
            return self.at_once(draws).double()
        self.pace = self.pace or Pace()
        return torch.cat([self.at_once(draws[rows]).double() for rows in self.pace.pieces(len(draws), budget)])

    def at_once(self, draws: Tensor) -> Tensor:
        """The same from one call of the function, in its own dtype."""
        self.evaluations += len(draws)
        values = self.function(draws.clone())
        values = values if isinstance(values, Tensor) else torch.tensor(numeric_array("function(draws)", values))
        if values.shape not in ((len(draws),), (len(draws), 1), (len(draws), self.examples)):
            each = (
                f"Or return one for each example, shape ({len(draws)}, {self.examples})."
                if self.examples > 1
                else "For one value for each example, give the distribution a batch shape (examples, variables)."
            )
            raise ValueError(
                f"`function` must return one number for each draw, shape ({len(draws)},), but gave "
                f"{tuple(values.shape)} for draws of shape {tuple(draws.shape)}. {each}"
            )
        values = values if values.ndim == 2 else values[:, None]
        if not np.isfinite(numbers(values)).all():
            row, column = values.isfinite().logical_not().nonzero()[0].tolist()
            raise ValueError(
                f"`function` gave {values[row, column].item()} at the draw {numbers(draws[row]).tolist()!r:.200}. "
                "Return a finite number for every possible draw."
            )
        return values


def _examples_in(law: Law) -> int:
    """The length of the first batch axis, but for a plain vector of numbers: a value for each is likelier a slip."""
    is_choice = is_binary(law) or type(core_of(law)) is laws.Categorical
    return law.batch_shape[0] if law.batch_shape and (is_choice or len(law.batch_shape + law.event_shape) > 1) else 1


def has_moving_bounds(law: Law) -> bool:
    """Whether the support depends on the parameters, which biases the score-function estimator."""
    support = core_of(law).support
    bounds = (getattr(support, name, None) for name in ("lower_bound", "upper_bound"))
    return any(getattr(bound, "requires_grad", False) for bound in bounds)
