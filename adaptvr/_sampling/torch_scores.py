"""Scores by automatic differentiation of a log-density. Importing this imports torch."""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch

from adaptvr._base.typing import Array


def as_tensor(points: Array) -> torch.Tensor:
    return torch.tensor(points)


def torch_readings(density: Any) -> Iterator[Callable[[Array], Array]]:
    """Ways to differentiate a function of a batch or of one point, a module, or a distribution; float64 comes first."""
    if isinstance(density, torch.nn.Module):
        density = copy.deepcopy(density).to("cpu", torch.float64).eval()
    function = getattr(density, "log_prob", density)
    is_separable = isinstance(density, torch.distributions.Distribution) and not density.event_shape
    batched = (lambda x: function(x).sum(dim=-1)) if is_separable else function

    def one_by_one(batch: torch.Tensor) -> torch.Tensor:
        return torch.stack([function(point) for point in batch])

    for form in (batched, one_by_one):
        for dtype in (torch.float64, torch.float32):
            yield partial(_gradients, form, dtype)


def _gradients(function: Callable[[torch.Tensor], object], dtype: torch.dtype, points: Array) -> Array:
    with torch.inference_mode(False), torch.enable_grad():
        at = torch.tensor(points, dtype=dtype, requires_grad=True)
        logs = function(at)
        if not isinstance(logs, torch.Tensor) or logs.shape not in ((len(at),), (len(at), 1)):
            got = f"shape {tuple(logs.shape)}" if isinstance(logs, torch.Tensor) else type(logs).__name__
            raise ValueError(f"it returned {got} for points of shape {points.shape}.")
        return torch.autograd.grad(logs.sum(), at)[0].double().numpy()
