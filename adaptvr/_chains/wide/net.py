"""The net for wide chains."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from adaptvr._approximators.lbfgs import quasi_newton
from adaptvr._approximators.marquardt import Residuals
from adaptvr._approximators.neural_net import NeuralNet
from adaptvr._base.budget import Budget
from adaptvr._base.named_arrays import prefixed, within
from adaptvr._base.threads import in_halves
from adaptvr._base.typing import Array
from adaptvr._chains.wide.arrays import Enabled, Gradients, Jumps, Layer, ModeArrays, Scratch
from adaptvr._chains.wide.modes import Modes
from adaptvr._chains.wide.sharing import LINEAR_UNITS, Sharing
from adaptvr._chains.wide.tuning import BATCH_ENTRIES, HIDDEN_UNITS

if TYPE_CHECKING:
    import torch

NO_JUMPS = Jumps(np.zeros(1, np.int64), np.zeros(0, np.int64), np.zeros(0, np.int64))

_Arguments = tuple[ModeArrays, Layer, Scratch, Jumps, Array, Array, Array, Array]


class Points(NamedTuple):
    """States with their times left, and perhaps the branches out of them."""

    states: Array
    times: Array
    offsets: Array
    kinds: Array
    jumps: Jumps

    @classmethod
    def of(cls, states: Array, times: Array, enabled: Enabled | None = None, jumps: Jumps = NO_JUMPS) -> Points:
        offsets, kinds = (
            (np.zeros(len(states) + 1, np.int64), np.zeros(0, np.int32)) if enabled is None else enabled[:2]
        )
        return cls(np.ascontiguousarray(states, np.int64), np.ascontiguousarray(times, float), offsets, kinds, jumps)


@dataclass(frozen=True)
class Evaluator:
    """A net's parameters, in the form that the compiled loops take."""

    net: WideNet
    parameters: Array
    modes: ModeArrays
    layer: Layer

    def at(self, points: Points) -> tuple[Array, Array]:
        """log v of each state, and v(x′) / v(x) for each branch."""
        from adaptvr._chains.wide.net_kernels import forwards

        values, ratios = np.empty(len(points.states)), np.empty(len(points.kinds))

        def work(first: int, end: int) -> None:
            forwards(*self._arguments(points, first, end), values[first:end], ratios)

        self._shared_out(work, points)
        if self.net.module is not None:
            here, factors = self.module_terms(points)
            values, ratios = values + here, ratios * factors
        return values, ratios

    def gradient(self, points: Points, here: Array, pulls: Array) -> Array:
        """That of ``Σ here · log v(x) + Σ pulls · log v(x′)`` in the parameters."""
        from adaptvr._chains.wide.net_kernels import backwards

        def work(first: int, end: int) -> Gradients:
            into = Gradients.like(self.modes, self.layer)
            backwards(*self._arguments(points, first, end), into, here[first:end], pulls)
            return into

        sharing, total = (
            self.net._sharing,
            Gradients(*(np.sum(own, axis=0) for own in zip(*self._shared_out(work, points), strict=True))),
        )
        own, rest = sharing.gradient(total), self.parameters[sharing.size :]
        if self.net.module is None:
            return own
        cotangents, of_module = np.append(here, pulls), 0 * rest
        for rows, inputs in self._module_inputs(points):
            of_module += self.net._network.gradient(rest, inputs, cotangents[rows])
        return np.append(own, of_module)

    def module_terms(self, points: Points) -> tuple[Array, Array]:
        """The user's module at each state, and its factor on each branch's ratio."""
        outputs, count = np.zeros(len(points.states) + len(points.kinds)), len(points.states)
        for rows, inputs in self._module_inputs(points):
            outputs[rows] = self.net._network.forward(self.parameters[self.net._sharing.size :], inputs)
        changes = outputs[count:] - np.repeat(outputs[:count], np.diff(points.offsets))
        return outputs[:count], np.exp(changes.clip(-60, 60))

    def _module_inputs(self, points: Points) -> Iterator[tuple[Array, Array]]:
        """The states and then the successors, a block at a time. Those that complete a mode are left out."""
        from adaptvr._chains.wide.walk_kernels import move

        count, (lows, highs) = len(points.states), self.net._sharing.ranges
        owners = np.append(np.arange(count), np.repeat(np.arange(count), np.diff(points.offsets)))
        kinds, block = np.append(np.full(count, -1), points.kinds), max(4 * BATCH_ENTRIES // len(lows), 1)
        for first in range(0, len(owners), block):
            rows = np.arange(first, min(first + block, len(owners)))
            move(points.jumps, states := points.states[owners[rows]], kinds[rows], 1)
            is_open = ~self.net._sharing.modes.complete(states, is_lenient=False).any(axis=1)
            inputs, rows = (states[is_open] - lows) * (2 / np.maximum(highs - lows, 1)) - 1, rows[is_open]
            if self.modes.horizon < np.inf:
                inputs = np.column_stack(
                    [inputs, 2 * np.minimum(points.times[owners[rows]] / self.layer.horizon, 1) - 1]
                )
            if len(rows):
                yield rows, inputs

    def _arguments(self, points: Points, first: int, end: int) -> _Arguments:
        states, times, offsets = points.states[first:end], points.times[first:end], points.offsets[first : end + 1]
        work = Scratch.of(self.modes, points.jumps, self.layer)
        return self.modes, self.layer, work, points.jumps, states, times, offsets, points.kinds

    @staticmethod
    def _shared_out(work: Callable[[int, int], Any], points: Points) -> tuple[Any, ...]:
        is_large = len(points.kinds) + points.states.size / 4 > 20_000
        return in_halves(work, len(points.states)) if is_large else (work(0, len(points.states)),)


class WideNet(NeuralNet):
    """What a `NeuralNet` becomes when it is trained on a chain with many coordinates.

    ``log v = log Σₕ exp(Tₕ(cell, τ) + uₕ·x) + g(x, τ)``, over the failure modes h. Tₕ is a table over the deficits of
    the mode's pools and the time left, uₕ tilts their coordinates, and g is a tanh layer plus any module of the user's.
    v is 1 where a mode is complete.
    """

    _sharing: Sharing
    _network: Any = None  # This holds the user's module.
    _has_large_module = False  # No fit here needs fewer parameters.

    @classmethod
    def of(
        cls, settings: NeuralNet, modes: Modes, ranges: Array, classes: Array, horizon: float, rng: np.random.Generator
    ) -> WideNet:
        """A new one, whose v is the sum of the modes' tables. It will be trained with up to `horizon` left."""
        net = cls(**settings.get_params(deep=False))
        net.n_features_in_, net.log_ = len(modes.start) + (horizon < np.inf), True
        net._sharing = Sharing.of(modes, ranges, classes, net._units, horizon)
        net.parameters_ = net._sharing.first_parameters(rng)
        if net.module is not None:
            from adaptvr._approximators.module_network import ModuleNetwork

            net._network = ModuleNetwork(net.module, net.n_features_in_, 1.0)
            net.parameters_ = np.concatenate([net.parameters_, np.zeros(net.n_features_in_ + 1), net._network.weights])
        return net

    def continued_from(self, other: WideNet) -> WideNet:
        """With the other's corrections, if it has the same coordinates in its modes and the same sharing."""
        mine, theirs = self._arrays(), other._arrays()
        names = ("ranges", "classes", *(f"modes/{own}" for own in ("coordinates", "pools", "cell_offsets")))
        is_alike = self.parameters_.shape == other.parameters_.shape and all(
            np.array_equal(mine[own], theirs[own]) for own in names
        )
        return self._with(parameters_=other.parameters_) if is_alike else self

    @property
    def _units(self) -> int:
        return HIDDEN_UNITS if self._widths == NeuralNet()._widths else sum(self._widths) + LINEAR_UNITS

    def evaluator(self, parameters: Array | None = None, has_layer: bool = False) -> Evaluator:
        """A layer whose output is still 0 is skipped, unless its gradient is wanted."""
        parameters = self.parameters_ if parameters is None else parameters
        return Evaluator(self, parameters, *self._sharing.arrays(parameters, has_layer))

    def to_torch(self) -> torch.nn.Module:
        from adaptvr._chains.wide.torch_form import WideModule

        self._require_fitted()
        if self.module is not None:
            raise ValueError("`to_torch` is for a net with no `module`. Call this one on states instead.")
        return WideModule(*self._sharing.arrays(self.parameters_, True))

    def _points(self, states: Array) -> Points:
        size = len(self._sharing.modes.start)
        times = np.maximum(states[:, -1], 1e-300) if states.shape[1] > size else np.full(len(states), np.inf)
        return Points.of(np.round(states[:, :size]), times)

    def _corrections(self, states: Array) -> Array:
        return self._forward(self.parameters_, states)

    def _inputs(self, states: Array) -> Array:
        return states

    def _forward(self, parameters: Array, inputs: Array) -> Array:
        return self.evaluator(parameters).at(self._points(inputs))[0]

    def _gradient_factors(self, parameters: Array, inputs: Array) -> list[tuple[Array, Array]]:
        self._require_few_parameters(len(parameters), "Train it with av.Bellman(), which takes any number.")
        evaluator, one = self.evaluator(parameters, True), np.ones(1)
        rows = [evaluator.gradient(self._points(row[None]), one, one[:0]) for row in inputs]
        return [(np.ones((len(inputs), 1)), np.reshape(rows, (len(inputs), len(parameters))))]

    def _minimised(
        self,
        states: Array,
        residuals: Residuals,
        max_iterations: int,
        budget: Budget | None = None,
        float32: bool = False,
    ) -> Self:
        points = self._points(states)

        def loss(parameters: Array) -> tuple[float, Array]:
            evaluator = self.evaluator(parameters, True)
            errors, derivatives = residuals(evaluator.at(points)[0])
            cotangents = 2 * (sparse.csr_array(derivatives()).T @ errors)
            return float(errors @ errors), evaluator.gradient(points, cotangents, np.zeros(0))

        return self._with(parameters_=quasi_newton(loss, self.parameters_, 3 * max_iterations, budget, 0.1))

    def _started(self, *arguments: Any, **options: Any) -> Any:
        return NeuralNet(**self.get_params(deep=False))._started(*arguments, **options)

    def fit(self, *arguments: Any, **options: Any) -> Any:
        """Examples have no failure modes, so it becomes a net of the usual form."""
        fitted = NeuralNet(**self.get_params(deep=False)).fit(*arguments, **options)
        self.__class__, self.__dict__ = NeuralNet, vars(fitted)  # type: ignore[assignment]
        return self

    def _fast_network(self, regardless: bool = False) -> None:
        return None

    def _arrays(self) -> dict[str, Array]:
        sharing = self._sharing
        own = {"ranges": sharing.ranges, "classes": sharing.classes, "horizon": np.array([sharing.horizon])}
        modes = prefixed({field.name: getattr(sharing.modes, field.name) for field in fields(Modes)}, "modes")
        return own | modes | {"parameters": self.parameters_} | ({} if self.module is None else self._network.arrays())

    def _restore(self, arrays: dict[str, Array]) -> None:
        modes = Modes(**within(arrays, "modes")).checked()
        self._sharing = Sharing.of(modes, arrays["ranges"], arrays["classes"], self._units, arrays["horizon"].item())
        if self.n_features_in_ != len(modes.start) + (self._sharing.horizon < np.inf):
            raise ValueError("its arrays do not fit together")
        if self.module is not None:
            from adaptvr._approximators.module_network import ModuleNetwork

            self._network = ModuleNetwork.from_arrays(self.module, self.n_features_in_, arrays)
        size = self._sharing.size + (0 if self.module is None else self._network.size)
        self.parameters_ = arrays["parameters"].reshape(size)
