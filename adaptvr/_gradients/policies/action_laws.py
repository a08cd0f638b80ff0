"""What the estimators need of the distribution of an action. Importing this imports torch."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import distributions as laws

from adaptvr._base.torch import seeded
from adaptvr._gradients.laws import Law, Tensor, core_of, log_chances_of
from adaptvr._gradients.policies.tuning import BUCKETS, MOST_CHOICES


class Shape(NamedTuple):
    """The parameters of the action's distribution, as tensors or arrays.

    For a Gaussian, `centre` is the mean (n, a), and `root` has the standard deviations (n, a) or the Cholesky factor
    (n, a, a). For choices, `centre` has the probabilities (n, entries, choices) and `root` is None. Very many choices
    are pooled, by the remainder of their number.
    """

    centre: Any
    root: Any = None


def shape_of(law: Law, count: int) -> Shape | None:
    core = core_of(law)
    if type(core) is laws.Normal:
        return Shape(core.loc.reshape(count, -1), core.scale.reshape(count, -1))
    if type(core) is laws.MultivariateNormal and core.batch_shape.numel() == count:
        return Shape(core.loc.reshape(count, -1), core.scale_tril.reshape(count, *core.scale_tril.shape[-2:]))
    if (logs := log_chances_of(law)) is None:
        return None
    chances = logs.exp().reshape(count, -1, size := logs.shape[-1])
    if size <= MOST_CHOICES:
        return Shape(chances)
    return Shape(torch.nn.functional.pad(chances, (0, -size % BUCKETS)).unflatten(2, (-1, BUCKETS)).sum(dim=2))


def shape_parts(law: Law, count: int) -> list[Tensor]:
    """The tensors in its `Shape`, or none if it has no `Shape`."""
    return [part for part in shape_of(law, count) or () if part is not None]


def choices_of(law: Law) -> int:
    """How many values each entry of an action can take, or 0 if it is not a choice."""
    core = core_of(law)
    is_categorical = type(core) in (laws.Categorical, laws.OneHotCategorical)
    return core.param_shape[-1] if is_categorical else 2 * (type(core) is laws.Bernoulli)


def unsquashed(law: Law) -> tuple[Law, laws.Transform | None]:
    """The distribution of the draw that is then transformed, as by tanh, and that transform if there is one.

    A transform with no weights does not change the score. Scoring the draw itself also avoids inverting a tanh, which
    rounds to 1 from about 9 on.
    """
    core = core_of(law)
    if not isinstance(core, laws.TransformedDistribution) or not core.transforms or not core.has_rsample:
        return law, None
    inner, first = unsquashed(core.base_dist)
    return inner, laws.ComposeTransform([*([] if first is None else [first]), *core.transforms])


def has_fixed_squash(law: Law) -> bool:
    """Whether it has a transform, which does not depend on the weights. It needs gradients to be switched on."""
    inner, squash = unsquashed(law)
    with seeded(0):
        return squash is not None and not squash(inner.sample()).requires_grad


def by_step(terms: Tensor, count: int) -> Tensor:
    return terms.reshape(count, -1).sum(dim=1)
