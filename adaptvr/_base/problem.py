"""What all kinds of problem have in common."""

from __future__ import annotations

import numbers
from typing import Any, TypeVar

import numpy as np

from adaptvr._base.fingerprint import summary
from adaptvr._base.state_names import StateNames


class InfiniteMean(ValueError):
    """A path has been found on which the total never ends. `estimate` gives inf for it, and the rest raise it."""

    def __str__(self) -> str:
        return f"The mean is infinite, as {self.args[0]}. Ask for the probability of the target, or give a time."


class Problem:
    """Base class of every kind of problem. Subclass it, and `register` its `Methods`, to add a kind of your own.

    The training loop asks a problem only for the two methods below, which keep a run from being resumed on another
    problem. Their defaults read the public attributes, so most subclasses need neither. A problem is never stored in
    a checkpoint: you make it again, and pass it to `train`.

    Examples
    --------
    >>> class Dice(av.Problem):
    ...     def __init__(self, count):
    ...         self.count = count
    >>> Dice(3).checkpoint_description()
    {'problem': 'Dice', 'count': 3}
    """

    _hint = ""  # what to call instead, for the error of a function that does not take this kind
    _parts: tuple[Problem, ...] = ()  # If it has any, `estimate` adds up their answers.
    _names: StateNames | None = None

    def _reported(self, result: Any) -> Any:
        """The last word on what a public function returns for it."""
        return result

    def checkpoint_description(self) -> dict[str, Any]:
        """The name of the class and its settings, as JSON data. They go in a trained approximator's `trained_for`."""
        settings = {
            name: value.item() if isinstance(value, np.generic) else value
            for name, value in vars(self).items()
            if not name.startswith("_") and isinstance(value, str | numbers.Real)
        }
        return {"problem": type(self).__name__} | {name: own for name, own in settings.items() if name != "problem"}

    def checkpoint_fingerprint(self) -> list[float]:
        """A few numbers that change when the model does. They are compared to five digits.

        By default they summarise the attributes that are arrays, lists of numbers or problems. Override it to cover
        the model's functions too, by their values at a few fixed points.
        """
        return [
            figure
            for name, value in sorted(vars(self).items())
            if not name.startswith("_")
            for figure in _figures_in(value)
        ]

    def _behaviour(self) -> dict[str, list[float]]:
        """Further fingerprints by name, from running the model's functions. Empty or missing ones are not compared."""
        parts = {name: own for name, own in vars(self).items() if isinstance(own, Problem) and not name.startswith("_")}
        return behaviour_of(parts)


def behaviour_of(parts: dict[str, Problem]) -> dict[str, list[float]]:
    return {f"{name}/{key}": own for name, part in parts.items() for key, own in part._behaviour().items()}


def _figures_in(value: Any) -> list[float]:
    if isinstance(value, Problem):
        return value.checkpoint_fingerprint()
    if isinstance(value, list | tuple):
        return summary([figure for part in value for figure in _figures_in(part)])
    is_numeric = isinstance(value, numbers.Real) or (isinstance(value, np.ndarray) and value.dtype.kind in "biuf")
    return summary(value) if is_numeric else []


P = TypeVar("P", bound=Problem)


def require_kind(problem: object, kind: type[P], wanted: str) -> P:
    """`wanted` begins the error, as in "This method is for chains"."""
    if not isinstance(problem, kind):
        raise TypeError(f"{wanted}, but got {type(problem).__name__}. {getattr(problem, '_hint', '')}".rstrip())
    return problem
