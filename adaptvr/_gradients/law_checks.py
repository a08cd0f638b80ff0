"""Faults of a user's distribution that a gradient's interval would not show. Importing this imports torch."""

from __future__ import annotations

import torch

from adaptvr._base.torch import gradient_of, seeded
from adaptvr._gradients.laws import Law, Model, Tensor, core_of, has_logits, is_binary, log_chances_of
from adaptvr._gradients.weights import Parameters, tensors_of

RANDOM_LAW = (
    "`distribution` gives another distribution at each call, as a module with dropout does, and the interval leaves "
    "out that noise. Call `.eval()` on the module, or draw that noise in `function`."
)
AT_THE_EDGE = (
    "An outcome has a probability of exactly 0, which moves with the parameters. It is never drawn, so its part of the "
    "gradient is left out. Keep the probabilities above 0, as `logits` do."
)


def doubts_about(model: Model, parameters: Parameters, method: str) -> list[str]:
    """All the samples of a chunk share one call of `distribution`, so it must give the same law each time."""
    law = model.law(parameters)
    first, second = _outline(law), _outline(model.law(parameters))
    is_random = first.shape != second.shape or not torch.allclose(first, second, equal_nan=True)
    return [RANDOM_LAW] * is_random + [AT_THE_EDGE] * (method != "finite_difference" and _is_at_edge(law, parameters))


def _outline(law: Law) -> Tensor:
    with seeded(0):
        return law.sample((8,)).double() if (logs := log_chances_of(law)) is None else logs


def _is_at_edge(law: Law, parameters: Parameters) -> bool:
    """A probability that a mask or rounding has made 0 has no derivative, and does no harm."""
    if log_chances_of(law) is None:
        return False
    core = getattr(core_of(law), "_categorical", core_of(law))
    if has_logits(core):
        return False
    chances = core._param
    edge = chances[(chances == 0) | ((chances == 1) & is_binary(law))]
    return bool(gradient_of(edge @ torch.rand_like(edge), tensors_of(parameters), keep=True).any())
