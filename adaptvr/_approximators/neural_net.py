"""A small neural network, or a user's torch module of any size."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from adaptvr._approximators.differentiable import Differentiable
from adaptvr._approximators.features import FEATURES_PER_COORDINATE, StateBox
from adaptvr._approximators.float32_fit import minimise_in_float32
from adaptvr._approximators.lbfgs import quasi_newton
from adaptvr._approximators.marquardt import Residuals
from adaptvr._approximators.module_subspace import ModuleSubspace
from adaptvr._approximators.tanh_network import TanhNetwork
from adaptvr._base.arguments import whole_number
from adaptvr._base.budget import Budget, budget_in_force
from adaptvr._base.typing import Array, StateFunction

if TYPE_CHECKING:
    import torch

    from adaptvr._approximators.fast_network import FastNetwork

DEFAULT_HEADS = 6  # A net for log v has this many heads by default.
LARGEST_IN_FLOAT32 = 5000.0  # If a head's absolute weights add up to more, float32 is too coarse for it.
MOST_IN_FLOAT64 = 2000  # A net for log v with more parameters is fitted in float32, some parameters at a time.
LARGEST_SCALE = 10.0  # If the heads had a larger scale, their damping would hold the hidden layers still.
QUASI_NEWTON_ITERATIONS = 4  # A large module gets this many of L-BFGS for each iteration that a trainer asks for.
FIRST_STEP = 0.03  # L-BFGS first tries a step of this length, in the weights' units.


class NeuralNet(Differentiable):
    """A tanh network for v or log v, on features that it makes from the states.

    The features φ are each coordinate's scaled value, logarithm and nearness to its ends. With hidden
    layers h, the output is ``log Σᵢ exp(aᵢ·φ + bᵢ·h(φ) + cᵢ)`` over the heads i. It is evaluated and
    differentiated in closed form, without importing torch; `to_torch` gives it as a torch module.

    On a `JumpProcess` with 16 or more coordinates, `Bellman` gives it another form, which scales to thousands: a table
    for each failure mode, corrected by one hidden layer and by any `module`. See the manual's page on wide chains.

    Parameters
    ----------
    module : torch.nn.Module, optional
        Your own network in place of that one. It maps states scaled to about [−1, 1], shape ``(n, d)``, to
        ``(n,)`` or ``(n, 1)``, and a plane is added to it. For a `ContinuousChain`'s sampler or control, it maps
        the whitened state, with the time as a last column if the chain has `steps`, to features ``(n, k)``. A copy
        is trained, on the module's device and in evaluation mode: all the weights that require a gradient.
    hidden : sequence of int, optional
        The width of each hidden layer.
    heads : int, optional
        By default 1 for v. For log v, where each can stand for one route to the target, 6, and more if the default
        trainer finds several routes.
    log, guess
        As for `LinearBasis`.
    random_state : int, optional
        Seeds `fit`. `train` uses its own `rng`.

    Examples
    --------
    >>> system = av.models.three_type_system(6, 0.001)
    >>> value = av.train(system, av.NeuralNet(), rng=0)
    >>> f"{av.importance_sampling(system, value, n=1000, rng=1).mean:.3e}"
    '1.727e-11'
    """

    def __init__(
        self,
        module: torch.nn.Module | None = None,
        *,
        hidden: Sequence[int] = (12, 12),
        heads: int | None = None,
        log: bool | None = None,
        guess: StateFunction | None = None,
        random_state: int | None = None,
    ) -> None:
        self.module, self.hidden, self.heads = module, hidden, heads
        self.log, self.guess, self.random_state = log, guess, random_state

    def to_torch(self) -> torch.nn.Module:
        """The default network as a float64 module from states ``(n, d)`` to log v if `log_`, else to v."""
        from adaptvr._approximators.tanh_module import TanhModule

        self._require_fitted()
        if self.module is not None or self.guess is not None:
            raise ValueError(
                "`to_torch` is for a net with no `module` and no `guess`. Call this one on states instead."
            )
        return TanhModule(self._box, self._network, self.parameters_)

    def _lay_out(self, states: Array, corrections: Array, extent: Array, rng: np.random.Generator) -> None:
        self._box = StateBox.around(extent)
        coordinates = self._box.scaled(states)
        sizes = corrections if self.log_ else corrections + self._offsets(states)
        scale = float(sizes.std()) or abs(float(sizes[0])) or 1.0
        if self.module is None:
            self._network: Any = self._build(float(corrections.mean()), scale)
        else:
            from adaptvr._approximators.module_network import ModuleNetwork

            self._network = ModuleNetwork(self.module, states.shape[1], min(scale, 3.0) if self.log_ else scale)
        self.parameters_ = self._network.initial_parameters(coordinates, corrections, rng)

    @property
    def _widths(self) -> tuple[int, ...]:
        widths = tuple(whole_number("hidden", width) for width in np.ravel(self.hidden).tolist())
        if not widths:
            raise ValueError("`hidden` must give at least one layer's width, such as (12, 12).")
        return widths

    def _build(self, centre: float, scale: float) -> TanhNetwork:
        heads = (DEFAULT_HEADS if self.log_ else 1) if self.heads is None else whole_number("heads", self.heads)
        network = TanhNetwork(FEATURES_PER_COORDINATE * self.n_features_in_, self._widths, heads, centre, scale)
        self._require_few_parameters(network.size, "Use narrower `hidden` layers, fewer `heads` or fewer coordinates.")
        return network

    def _fast_network(self, regardless: bool = False) -> FastNetwork | None:
        """The compiled form of the default network for log v, or None for any other network.

        It is also None if float32 would not hold the heads to about 1e-3, unless `regardless` is true.
        """
        if self.module is not None or not self.log_:
            return None
        from adaptvr._approximators.fast_network import FastNetwork

        heads = self._network.scale * self._network.matrices(self.parameters_)[-1]
        is_safe = np.abs(heads).sum(axis=1).max() < LARGEST_IN_FLOAT32
        return FastNetwork.of(self._network, self._box, self.parameters_) if is_safe or regardless else None

    def _with_heads(self, box: StateBox, planes: Array, rng: np.random.Generator) -> Self:
        """A copy that starts as the log-sum-exp of `planes`: weights on the box's features, with the constant last."""
        heads = len(planes) + DEFAULT_HEADS - 1 if self.heads is None else self._network.heads
        network = replace(self._network, heads=heads, scale=min(self._network.scale, LARGEST_SCALE))
        parameters = network.parameters_from(planes[:heads], self.n_features_in_, rng)
        return self._with(_box=box, _network=network, parameters_=parameters)

    def _minimised(
        self,
        states: Array,
        residuals: Residuals,
        max_iterations: int,
        budget: Budget | None = None,
        float32: bool = False,
    ) -> Self:
        if self._has_large_module:
            return self._widened()._minimised_in_turns(states, residuals, max_iterations, budget or budget_in_force())
        is_large = self.module is None and len(self.parameters_) > MOST_IN_FLOAT64 and self.log_
        fast = self._fast_network(is_large) if float32 or is_large else None
        if fast is None:
            return super()._minimised(states, residuals, max_iterations, budget)
        offsets = self._offsets(states)
        parameters, damping = minimise_in_float32(
            fast, self.parameters_, states, lambda outputs: residuals(outputs + offsets), max_iterations, budget,
            self._damping, self._damping_scales,
        )  # fmt: skip
        return self._with(parameters_=parameters, _damping=damping)

    @property
    def _has_large_module(self) -> bool:
        return getattr(self._network, "is_large", False)

    def _minimised_in_turns(self, states: Array, residuals: Residuals, max_iterations: int, budget: Budget) -> Self:
        """L-BFGS moves all the weights. Levenberg-Marquardt then settles a few, to a precision that L-BFGS lacks."""
        network, inputs, offsets = self._network, self._inputs(states), self._offsets(states)

        def loss(parameters: Array) -> tuple[float, Array]:
            errors, derivatives = residuals(network.forward(parameters, inputs) + offsets)
            return float(errors @ errors), network.gradient(parameters, inputs, 2 * errors @ derivatives())

        units = np.append(np.ones(network.inputs + 1), network.units)
        iterations = QUASI_NEWTON_ITERATIONS * max_iterations
        parameters = quasi_newton(loss, self.parameters_, iterations, budget, FIRST_STEP * units)
        subspace, parameters = ModuleSubspace.through(network, parameters, None)
        narrow = self._with(_network=subspace, parameters_=parameters)
        return super(NeuralNet, narrow)._minimised(states, residuals, max_iterations, budget)._widened()

    def _narrowed(self, states: Array, errors: Array, weights: Array) -> Self:
        if not self._has_large_module:
            return self
        network, parameters = self._network.widened(self.parameters_)
        gradient = network.gradient(parameters, self._inputs(states), errors * weights / weights.sum())
        subspace, parameters = ModuleSubspace.through(network, parameters, gradient)
        return self._with(_network=subspace, parameters_=parameters)

    def _widened(self) -> Self:
        if not (self._has_large_module or isinstance(self._network, ModuleSubspace)):
            return self
        network, parameters = self._network.widened(self.parameters_)
        return self._with(_network=network, parameters_=parameters)

    def _inputs(self, states: Array) -> Array:
        return self._box.features(states) if self.module is None else self._box.scaled(states)

    def _forward(self, parameters: Array, inputs: Array) -> Array:
        return self._network.forward(parameters, inputs)

    def _gradient_factors(self, parameters: Array, inputs: Array) -> list[tuple[Array, Array]]:
        return self._network.gradient_factors(parameters, inputs)

    def _damping_scales(self, curvatures: Array) -> Array:
        # There is a floor, as a weight with little effect now can have much after a long step.
        return curvatures + 0.1 * curvatures.mean()

    def _arrays(self) -> dict[str, Array]:
        shared = {"box": self._box.to_array(), "parameters": self.parameters_}
        return super()._arrays() | shared | self._network.arrays()

    def _restore(self, arrays: dict[str, Array]) -> None:
        super()._restore(arrays)
        self._box = StateBox.from_array(arrays["box"], self.n_features_in_)
        if self.module is None:
            self._network = self._build(*arrays["output"].reshape(2).tolist())
            if self.heads is None:  # Training may have given it a head for each route to the target.
                further = (arrays["parameters"].size - self._network.size) // self._network.shapes[-1][1]
                self._network = replace(self._network, heads=max(self._network.heads + further, 1))
        else:
            from adaptvr._approximators.module_network import ModuleNetwork

            self._network = ModuleNetwork.from_arrays(self.module, self.n_features_in_, arrays)
        self.parameters_ = arrays["parameters"].reshape(self._network.size)
