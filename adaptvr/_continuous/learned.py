"""What training on a `ContinuousChain` returns."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from adaptvr._approximators.learned import Learned
from adaptvr._base.arguments import whole_number
from adaptvr._base.calls import usual_errors
from adaptvr._base.named_arrays import prefixed, within
from adaptvr._base.typing import Array
from adaptvr._continuous.hermite import term_count
from adaptvr._continuous.measures import NoiseMeasure, NoiseProposal
from adaptvr._continuous.module_vector import vector_kind
from adaptvr._continuous.noise_law import output_count
from adaptvr._continuous.problems import ContinuousChain
from adaptvr._continuous.reduction import Reduction
from adaptvr._continuous.tilts import Tilts
from adaptvr._continuous.vector_approximator import VectorApproximator


class NoiseApproximator(Learned):
    """What a trained control and a trained sampler share.

    The estimators use `_vector`. Calling the object gives a separate, rough value function, which is there to look at.
    """

    log_: bool
    _vector: VectorApproximator
    _value: VectorApproximator
    _level: float  # This is added to the output of `_value`.
    _dimension: int  # A step's noise is made from this many standard normal variables.
    _reduction: Reduction | None = None  # If there is one, all the above are for the reduced chain.
    module: Any = None  # Pickles and files of runs may lack it.

    def __init__(self, basis: Any = None, module: Any = None) -> None:
        self.basis, self.module = basis, module

    @usual_errors
    def __call__(self, states: ArrayLike, t: int = 0) -> Array:
        array = self._as_states(states).astype(float)
        outputs = self._whole_outputs(whole_number("t", t, minimum=0), array)
        return np.exp(np.minimum(outputs, 700)) if self.log_ else outputs

    def _whole_outputs(self, t: int, states: Array) -> Array:
        return self._outputs(t, states if self._reduction is None else self._reduction.projected(states))

    def _outputs(self, t: int, states: Array) -> Array:
        """v or its log, in the reduced chain's states."""
        return self._value(t, states)[0].astype(float) + self._level

    @property
    def _inner_size(self) -> int:
        return self.n_features_in_ if self._reduction is None else len(self._reduction.projection)

    def _lifted(self, reduction: Reduction | None) -> Self:
        """For the whole chain, if it was trained on this reduction of it."""
        return self if reduction is None else self._with(_reduction=reduction, n_features_in_=len(reduction.lift))

    def _lowered(self) -> Self:
        return self._with(_reduction=None, n_features_in_=self._inner_size)

    def _require_fit(self, chain: ContinuousChain) -> None:
        self._require_state_size(len(chain.initial_state))
        size = chain._dimension
        if size != (own := self._dimension if self._reduction is None else self._reduction.noise.shape[1]):
            raise ValueError(
                f"`approximator` was trained for {own} variable(s) of noise, but this chain has {size}. "
                "Train one on this problem, or load the checkpoint that belongs to it."
            )

    def _arrays(self) -> dict[str, Array]:
        reduction = {} if self._reduction is None else prefixed(self._reduction.to_arrays(), "reduction")
        return self._own_arrays() | reduction | {"dimension": np.array([self._dimension])}

    def _restore(self, arrays: dict[str, Array]) -> None:
        self._dimension = int(arrays["dimension"].item())
        if own := within(arrays, "reduction"):
            self._reduction = Reduction.from_arrays(own)
            if (len(self._reduction.lift), len(self._reduction.noise)) != (self.n_features_in_, self._dimension):
                raise ValueError("its directions do not fit its sizes")
        self._restore_own(arrays)

    def _own_arrays(self) -> dict[str, Array]:
        vectors = prefixed(self._vector.to_arrays(), "field") | prefixed(self._value.to_arrays(), "value")
        return vectors | {"level": np.array([self._level])}

    def _restore_own(self, arrays: dict[str, Array]) -> None:
        code = self.basis if self.module is None else self.module
        self._vector = vector_kind(self).from_arrays(within(arrays, "field"), code)
        self._value = VectorApproximator.from_arrays(within(arrays, "value"), None)
        self._level = float(arrays["level"].item())


class NoiseControl(NoiseApproximator):
    """A martingale for a `ContinuousChain`, with steps ``Σₖ aₖ(t, state) · Hₖ(noise)``.

    The Hₖ are Hermite polynomials of the standard normal variables behind the noise, so each step has mean exactly 0
    whatever the learned aₖ are. You do not build one: `train` returns it for ``purpose="control_variate"``. Called on
    states ``(n, d)`` and a step's number, it gives a rough value function.

    Examples
    --------
    >>> call = av.models.european_option(100, 100, 0.05, 0.2, 1, steps=8)
    >>> control = av.train(call, purpose="control_variate", max_steps=5, rng=0)
    >>> round(av.martingale_control_variate(call, control, atol=0.002, rng=1).mean, 2)
    10.45
    """

    _unit: float  # The coefficients are multiples of this, as float32 might not hold their true size.

    def _own_arrays(self) -> dict[str, Array]:
        return super()._own_arrays() | {"unit": np.array([self._unit])}

    def _restore_own(self, arrays: dict[str, Array]) -> None:
        super()._restore_own(arrays)
        self._unit = float(arrays["unit"].item())
        if not 0 < self._dimension <= len(self._vector.scales) == term_count(self._dimension):
            raise ValueError("its outputs do not fit its noise")


class NoiseSampler(NoiseApproximator):
    """A proposal for the noise of a `ContinuousChain`, which depends on the time and the state.

    Each step's noise comes from a mixture of shifted and scaled laws. A small share of the paths instead follow
    tilts: simple proposals, one for each route to a payoff that training found. A path's weight is
    ``p(path) / Σₖ shareₖ · qₖ(path)``. You do not build one: `train` returns it. Called on states ``(n, d)`` and a
    step's number, it gives a rough value function.

    If only a few directions of the state and the noise matter, it reads and moves those alone. With `Table`, and often
    from `estimate`, it holds the value and the proposal at the nodes of a grid, and has no tilts.

    Examples
    --------
    >>> walk = av.ContinuousChain([0.0], lambda t, x, z: x + z, lambda x: abs(x[:, 0]) > 12, steps=4)
    >>> f"{av.importance_sampling(walk, av.train(walk, max_steps=5, rng=0), n=50_000, rng=1).mean:.1e}"
    '2.0e-09'
    """

    _parts: int  # Each step's mixture has this many parts.
    _tilts: Tilts
    _shares: Array  # The first share of the paths follows `_vector`, and each later one follows a tilt.

    def _proposal(self) -> NoiseMeasure:
        """For the reduced chain."""
        vector, is_used = self._vector if self._shares[0] > 0 else None, self._shares[1:] > 0
        shares, is_timed = self._shares[np.append(True, is_used)], self._tilts.steps or self._vector.frame.steps
        return NoiseProposal(vector, self._parts, self._tilts.taken(is_used), shares, takes_ages=not is_timed)

    def _own_arrays(self) -> dict[str, Array]:
        tilts = {name: getattr(self._tilts, name) for name in ("drifts", "spreads", "chances", "lasts")}
        layout = np.array([self._parts, self._tilts.steps])
        return super()._own_arrays() | tilts | {"shares": self._shares, "layout": layout}

    def _restore_own(self, arrays: dict[str, Array]) -> None:
        super()._restore_own(arrays)
        self._parts, steps = arrays["layout"].tolist()
        self._tilts = Tilts(arrays["drifts"], arrays["spreads"], arrays["chances"], arrays["lasts"], steps)
        self._shares = arrays["shares"].reshape(self._tilts.size + 1)
        if len(self._vector.scales) != output_count(self._parts, self._dimension):
            raise ValueError("its outputs do not fit its noise")
