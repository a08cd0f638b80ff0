"""A fitted control variate: a function of a draw and its score whose mean is 0."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from adaptvr._approximators.learned import Learned
from adaptvr._base.calls import usual_errors
from adaptvr._base.named_arrays import prefixed, within
from adaptvr._base.typing import Array
from adaptvr._sampling.draw_arrays import as_draws
from adaptvr._stein.features import Features, Term
from adaptvr._stein.frame import Frame
from adaptvr._stein.hierarchy import Hierarchy
from adaptvr._stein.kernel import SteinKernel
from adaptvr._stein.network import FieldNetwork
from adaptvr._stein.polynomials import OrthonormalPolynomials, PolynomialFields, PolynomialGradients
from adaptvr._stein.scored_draws import fingerprints

if TYPE_CHECKING:
    import torch

REMEMBERED = 4096  # A control keeps this many hashes of its training draws, so as to notice their reuse.
# Checkpoints rely on the order.
KINDS = (
    "PolynomialGradients",
    "PolynomialFields",
    "OrthonormalPolynomials",
    "SteinKernel",
    "FieldNetwork",
    "ModuleGradient",
    "Hierarchy",
)


class SteinControl(Learned):
    """A learned control variate ``c = s · g + div g``, whose mean is 0 for any field g, where s is the score.

    You do not build one. It is the `approximator` of a result of `stein_control_variates`, and what
    ``train(problem, purpose="control_variate")`` returns for an `Expectation`. Pass it back to
    `stein_control_variates` with new draws, or to `martingale_control_variate` with the problem.

    Parameters
    ----------
    module : torch.nn.Module, optional
        Your own network, if the control was fitted with one. `load` asks for it.

    Examples
    --------
    >>> x, new = np.random.default_rng(0).normal(size=(2, 200, 1))
    >>> control = av.stein_control_variates(x[:, 0] ** 2, x, -x, rng=0).approximator
    >>> np.allclose(new[:, 0] ** 2 - control(new, -new), 1)
    True
    """

    def __init__(self, module: torch.nn.Module | None = None) -> None:
        self.module = module

    @usual_errors
    def __call__(self, samples: ArrayLike, scores: Any) -> Array:
        """The control at each draw, in the shape of the values that it was fitted to."""
        draws = as_draws(samples, scores)
        self._require_state_size(draws.points.shape[1])
        return self._values(draws.points, draws.scores).reshape(*draws.shape, *self._shape)

    @classmethod
    def _of(cls, terms: Sequence[Term], points: Array, integrands: int, module: torch.nn.Module | None = None) -> Self:
        """A sum of terms, fitted at these points."""
        return cls(module)._with(
            n_features_in_=points.shape[1],
            _terms=tuple(terms),
            _shape=() if integrands == 1 else (integrands,),
            _seen=np.sort(fingerprints(points))[:REMEMBERED],
            _in_normal_space=False,  # If true, it takes the normal variables behind a problem's inputs.
            _count=len(points),
            _levels=np.zeros(integrands),  # These are the values' means, as far as training could tell.
            _spreads=np.zeros(integrands),  # These are the values' standard deviations.
            _errors=np.zeros(integrands),  # These are the standard errors of `_levels`.
        )

    @classmethod
    def _side_by_side(cls, controls: Sequence[SteinControl]) -> SteinControl:
        """One control for the integrands of all of these, which were fitted to the same draws."""
        if len(controls) == 1:
            return controls[0]
        firsts = np.cumsum([0, *(own._integrands for own in controls)]).tolist()
        terms = (
            replace(term, first=first) for own, first in zip(controls, firsts, strict=False) for term in own._terms
        )
        figures = {
            name: np.hstack([getattr(own, name) for own in controls]) for name in ("_levels", "_spreads", "_errors")
        }
        return controls[0]._with(_terms=tuple(terms), _shape=(firsts[-1],), **figures)

    @property
    def _integrands(self) -> int:
        return int(np.prod(self._shape))

    @property
    def _cost(self) -> int:
        return sum(term.features.cost for term in self._terms)

    def _values(self, points: Array, scores: Array) -> Array:
        values = np.zeros((len(points), self._integrands))
        for term in self._terms:
            values[:, term.first : term.first + term.coefficients.shape[1]] += term(points, scores)
        return values

    def _share_seen(self, points: Array) -> float:
        """Estimate the share of these points that trained it, from the smallest hashes, which are a fair sample."""
        hashes = fingerprints(points)
        comparable = hashes[hashes <= self._seen[-1]] if len(self._seen) == REMEMBERED else hashes
        return float(np.isin(comparable, self._seen).mean()) if len(comparable) else 0.0

    @property
    def _is_control(self) -> bool:
        return True

    def _arrays(self) -> dict[str, Array]:
        arrays = {
            "kinds": np.array([KINDS.index(type(term.features).__name__) for term in self._terms], dtype=np.int64),
            "shape": np.array(self._shape, dtype=np.int64),
            "seen": self._seen,
            "in_normal_space": np.array(self._in_normal_space),
            "count": np.array(self._count),
            "figures": np.stack([self._levels, self._spreads, self._errors]),
        }
        for number, term in enumerate(self._terms):
            own = vars(term.frame) | {"coefficients": term.coefficients} | term.features.arrays()
            own |= {"first": np.array(term.first)} if term.first else {}
            arrays |= prefixed(own, str(number))
        return arrays

    def _restore(self, arrays: dict[str, Array]) -> None:
        self._shape, self._seen = tuple(arrays["shape"].tolist()), arrays["seen"]
        self._in_normal_space, self._count = bool(arrays["in_normal_space"]), int(arrays["count"])
        self._levels, self._spreads, self._errors = arrays["figures"].reshape(3, self._integrands)
        terms = []
        for number, kind in enumerate(arrays["kinds"].tolist()):
            own = within(arrays, str(number))
            features = _kind(kind).restored(own, self.module)
            frame = Frame(own["centre"].reshape(self.n_features_in_), own["scales"], own["rotation"])
            first, coefficients = int(own.get("first", 0)), own["coefficients"]
            if (
                coefficients.ndim != 2
                or len(coefficients) != features.size
                or not 0 <= first <= self._integrands - coefficients.shape[1]
            ):
                raise ValueError(f"term {number} has coefficients of the wrong shape")
            terms.append(Term(frame, features, coefficients, first))
        self._terms = tuple(terms)


def scaled(terms: Sequence[Term], factors: Array | float) -> list[Term]:
    """Each integrand's control times its factor. Terms that are then 0 are dropped."""
    changed = (replace(term, coefficients=term.coefficients * factors) for term in terms)
    return [term for term in changed if term.coefficients.any()]


def _kind(number: int) -> type[Features]:
    if not 0 <= number < len(KINDS):
        raise ValueError(f"this release has no term of kind {number}")
    plain = (PolynomialGradients, PolynomialFields, OrthonormalPolynomials, SteinKernel, FieldNetwork, Hierarchy)
    if KINDS[number] != "ModuleGradient":
        return next(kind for kind in plain if kind.__name__ == KINDS[number])
    from adaptvr._stein.module import ModuleGradient

    return ModuleGradient
