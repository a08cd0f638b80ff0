"""A copy of a user's torch module, as a function of one vector of weights. Importing this imports torch."""

from __future__ import annotations

import itertools
import threading
import weakref
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from adaptvr._base.named_arrays import prefixed, within
from adaptvr._base.torch import copied, differentiating, one_torch_thread
from adaptvr._base.typing import Array

MOST_SOLVED = 1200  # At most this many weights are in a dense system, which bounds the cost of a step.
ENTRIES_AT_ONCE = 4_000_000  # At most this many activations, or entries of rows' gradients, are held at once.
FAN_IN_POWER, BIAS_UNIT = 0.75, 0.3  # With equal steps in all weights, L-BFGS would stall on the widest layer.

_here = threading.local()


@dataclass
class _Working:
    """One thread's copy of a module. A call swaps the weights in place, so threads cannot share one."""

    module: torch.nn.Module
    device: torch.device
    dtype: torch.dtype
    activations: int = 0  # A backward pass needs this many numbers for each row. It is 0 until it is measured.


class FlatModule:
    """It maps rows of `inputs` numbers to rows of features. Arrays go in and come out, whatever the device.

    `weights` are the trainable weights that the module came with. The copy itself never changes.
    """

    _wanted = "(n,) or (n, features)"

    def __init__(self, module: object, inputs: int, in_float64: bool = False) -> None:
        if not isinstance(module, torch.nn.Module):
            raise TypeError(f"`module` must be a torch.nn.Module, but got {module!r:.80}. Give widths as `hidden=`.")
        device, dtype = _placement(module)
        is_double = (in_float64 or dtype == torch.float64) and has_float64(device)
        self.module = _copy_of(module, device, torch.float64 if is_double else torch.float32)
        self.inputs = inputs
        self.shapes = {name: weight.shape for name, weight in self.module.named_parameters() if weight.requires_grad}
        self.weights = _joined(weight for weight in self.module.parameters() if weight.requires_grad)

    @property
    def is_large(self) -> bool:
        """Whether it has too many weights for a dense system in all of them."""
        return len(self.weights) > MOST_SOLVED

    @property
    def solved(self) -> Array:
        """The positions of the weights that a dense system holds: the smallest tensors, as many as fit."""
        names = self._solved_names()
        is_solved = [np.full(shape.numel(), name in names) for name, shape in self.shapes.items()]
        return np.flatnonzero(np.concatenate([*is_solved, np.zeros(0, dtype=bool)]))

    @property
    def units(self) -> Array:
        """Each weight's natural step. The more inputs a unit sums, the less each of its weights should move."""
        steps = [
            np.full(shape.numel(), max(shape[1:].numel(), 1) ** -FAN_IN_POWER if len(shape) > 1 else BIAS_UNIT)
            for shape in self.shapes.values()
        ]
        return np.concatenate([*steps, np.zeros(0)])

    def width(self) -> int:
        """The number of features."""
        return self.features(self.weights, np.zeros((2, self.inputs))).shape[1]

    def features(self, weights: Array, inputs: Array) -> Array:
        if len(inputs) == 0:
            return np.zeros((0, self.width()))
        parts = self.cut(inputs)
        with torch.no_grad(), one_torch_thread():
            named = self.named(self.tensor(weights))
            return np.concatenate([numbers(self.call(named, self.tensor(inputs[own]))) for own in parts])

    def pulled_back(self, weights: Array, inputs: Array, cotangents: Array) -> Array:
        """The gradient of ``Σ cotangents · features`` in all the weights."""
        used = np.flatnonzero(cotangents.any(axis=1))
        with differentiating():
            named = {name: own.requires_grad_() for name, own in self.named(self.tensor(weights)).items()}
            for part in self.cut(used):
                features = self.call(named, self.tensor(inputs[used[part]]))
                if named and features.requires_grad:
                    features.backward(self.tensor(cotangents[used[part]]), inputs=list(named.values()))
        return _joined(torch.zeros_like(own) if own.grad is None else own.grad for own in named.values())

    def jacobian(self, weights: Array, inputs: Array, cotangents: Array, length: int = 1) -> Array:
        """The gradients of ``Σ cotangents · features`` in the `solved` weights, for each run of `length` rows."""
        names, count = self._solved_names(), len(inputs) // length
        jacobian = np.zeros((count, sum(self.shapes[name].numel() for name in names)), dtype=cotangents.dtype)
        if jacobian.size == 0:
            return jacobian
        at_once = max(min(self._rows_at_once() // length, ENTRIES_AT_ONCE // jacobian.shape[1]), 1)
        inputs, cotangents = inputs.reshape(count, length, -1), cotangents.reshape(count, length, -1)
        with differentiating():
            named = self.named(self.tensor(weights))
            solved = {name: named[name] for name in names}
            gradient = torch.func.grad(lambda at, rows, factors: (self.call(named | at, rows.clone()) * factors).sum())
            for part in _cut(inputs, at_once):
                runs, factors = self.tensor(inputs[part]), self.tensor(cotangents[part])
                try:
                    found = torch.func.vmap(gradient, in_dims=(None, 0, 0))(solved, runs, factors)
                except (RuntimeError, ValueError):  # Some operations, such as branching on a value, cannot be mapped.
                    each = [gradient(solved, *pair) for pair in zip(runs, factors, strict=True)]
                    found = {name: torch.stack([own[name] for own in each]) for name in names}
                jacobian[part] = numbers(torch.cat([found[name].reshape(len(runs), -1) for name in names], dim=1))
        return jacobian

    def arrays(self) -> dict[str, Array]:
        return prefixed({name: numbers(value) for name, value in self.module.state_dict().items()}, "module")

    def with_saved_state(self, arrays: dict[str, Array]) -> torch.nn.Module:
        """A copy of the module, with the state that `arrays` gave."""
        module = _copy_of(self.module, *_placement(self.module))
        # The cast comes first, as the device may have no float64.
        dtypes = {name: value.dtype for name, value in module.state_dict().items()}
        state = {name: torch.tensor(own, dtype=dtypes.get(name)) for name, own in within(arrays, "module").items()}
        try:
            module.load_state_dict(state)
        except RuntimeError as error:
            raise ValueError(f"`module` is not built like the one that was saved: {error}") from error
        return module

    def cut(self, rows: Array, passes: int = 1) -> list[slice]:
        """Parts of the rows that fit in memory, if each row needs the activations of this many `passes`."""
        return _cut(rows, max(self._rows_at_once() // passes, 1))

    def tensor(self, array: Array) -> torch.Tensor:
        """A copy on the module's device, in its precision."""
        working = self._working()
        return torch.tensor(np.ascontiguousarray(array), dtype=working.dtype, device=working.device)

    def named(self, weights: torch.Tensor) -> dict[str, torch.Tensor]:
        parts = weights.split([shape.numel() for shape in self.shapes.values()]) if self.shapes else ()
        return {name: part.view(shape) for (name, shape), part in zip(self.shapes.items(), parts, strict=True)}

    def call(self, named: dict[str, torch.Tensor], inputs: torch.Tensor) -> torch.Tensor:
        """The features, with one row for each row of `inputs`."""
        wanted = f"`module` must map a batch of shape (n, {self.inputs}) to {self._wanted}"
        try:
            outputs = torch.func.functional_call(self._working().module, named, (inputs,))
        except (RuntimeError, IndexError) as error:
            raise ValueError(f"{wanted}, but it failed: {error}") from error
        if not isinstance(outputs, torch.Tensor):
            raise ValueError(f"{wanted}, but gave a {type(outputs).__name__}.")
        if not self._accepts(outputs, len(inputs)):
            raise ValueError(f"{wanted}, but gave {tuple(outputs.shape)} for n = {len(inputs)}.")
        return outputs.reshape(len(inputs), -1)

    def _accepts(self, outputs: torch.Tensor, count: int) -> bool:
        # A module that ends in `squeeze` drops the axis of a single row.
        return outputs.numel() == count or (outputs.numel() > 0 and (count == 1 or outputs.shape[:1] == (count,)))

    def _solved_names(self) -> list[str]:
        # Of two tensors of one size the later comes first, as the output is more nearly linear in it.
        by_size = sorted(self.shapes, key=lambda name: -self.shapes[name].numel())[::-1]
        totals = itertools.accumulate(self.shapes[name].numel() for name in by_size)
        fitting = {name for name, total in zip(by_size, totals, strict=True) if total <= MOST_SOLVED}
        return [name for name in self.shapes if name in fitting]

    def _working(self) -> _Working:
        copies = vars(_here).setdefault("copies", weakref.WeakKeyDictionary())
        if self.module not in copies:
            placement = _placement(self.module)
            copies[self.module] = _Working(_copy_of(self.module, *placement), *placement)
        return copies[self.module]

    def _rows_at_once(self) -> int:
        """The weights say little about the memory that a row needs, as in a convolution, so that is measured."""
        working = self._working()
        if not working.activations:
            working.activations = max((self._kept_for_backward(4) - self._kept_for_backward(2)) // 2, self.inputs, 1)
        return max(ENTRIES_AT_ONCE // working.activations, 1)

    def _kept_for_backward(self, rows: int) -> int:
        sizes: list[int] = []

        def noted(tensor: torch.Tensor) -> Any:
            sizes.append(tensor.numel())
            return tensor.detach()

        with differentiating(), torch.autograd.graph.saved_tensors_hooks(noted, lambda tensor: tensor):
            inputs = self.tensor(np.zeros((rows, self.inputs)))
            self.call(self.named(self.tensor(self.weights).requires_grad_()), inputs)
        return sum(sizes)


def has_float64(device: torch.device) -> bool:
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def numbers(tensor: torch.Tensor) -> Array:
    return tensor.detach().cpu().numpy()


def _placement(module: torch.nn.Module) -> tuple[torch.device, torch.dtype]:
    """The device and the precision of its first weight."""
    for tensor in itertools.chain(module.parameters(), module.buffers()):
        if tensor.is_floating_point():
            return tensor.device, tensor.dtype
    return torch.device("cpu"), torch.float64


def _copy_of(module: torch.nn.Module, device: torch.device, dtype: torch.dtype) -> torch.nn.Module:
    with differentiating():  # A copy that is made in inference mode cannot be differentiated later.
        return copied(module).to(device, dtype).eval()


def _joined(tensors: Iterable[torch.Tensor]) -> Array:
    return np.concatenate([*(numbers(tensor).ravel() for tensor in tensors), np.zeros(0)])


def _cut(rows: Array, size: int) -> list[slice]:
    return [slice(first, first + size) for first in range(0, len(rows), size)]
