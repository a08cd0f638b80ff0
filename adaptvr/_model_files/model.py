"""`read_model`, and the model that it gives."""

from __future__ import annotations

import importlib
import math
import numbers
import os
import threading
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from adaptvr._base.text_table import printable
from adaptvr._model_files.files import Source
from adaptvr._model_files.network import Constants, Query
from adaptvr._model_files.places import Place, located, shown
from adaptvr._model_files.queries import problem_for

if TYPE_CHECKING:
    from adaptvr._base.typing import Array, StateFunction


def read_model(
    path: str | os.PathLike[str],
    constants: Mapping[str, float] | None = None,
    properties: str | os.PathLike[str] | None = None,
) -> Model:
    """Read a Markov chain from a PRISM, JANI or SBML file.

    Parameters
    ----------
    path : str or path
        A DTMC or CTMC in PRISM's language or in JANI, or a reaction network in SBML, which needs the extra ``sbml``.
        The format is told from the text.
    constants : dict, optional
        Values for the constants that the model or its properties leave open. A value in the file can be replaced too.
        In SBML they are parameters, sizes of compartments, and initial amounts.
    properties : str or path, optional
        A file of properties in PRISM's syntax, to be asked for by name.

    Returns
    -------
    Model

    Raises
    ------
    ValueError
        With the file, line, column and cause, for anything that is wrong or not supported.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> path = pathlib.Path(folder.name, "queue.prism")
    >>> _ = path.write_text('''
    ...     ctmc
    ...     const int size;
    ...     module queue
    ...         n : [0..size] init 1;
    ...         [arrive] n<size -> 1 : (n'=n+1);
    ...         [serve]  n>0    -> 2 : (n'=n-1);
    ...     endmodule''')
    >>> model = av.read_model(path, constants={"size": 20})
    >>> round(1 / av.estimate(model.query("P=? [ n>0 U n=size ]"), rng=0).mean)
    1048575
    >>> folder.cleanup()
    """
    stored = None if properties is None else Source.of("properties", properties)
    return Model(Source.of("path", path), _checked(constants), stored)


class Model:
    """A Markov chain from a file, as `read_model` gives it. Its queries are problems for `estimate` and the rest.

    Attributes
    ----------
    variables : tuple of str
        The columns of a state. A boolean is 0 or 1, and a species is a count.
    properties, labels, rewards : tuple of str
        The names that a query can use. Stored properties with no name are numbered from "1".
    is_continuous : bool
        Whether time is continuous.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> path = pathlib.Path(folder.name, "coin.prism")
    >>> _ = path.write_text("dtmc module m heads : int; [] true -> 0.5 : (heads'=heads+1) + 0.5 : true; endmodule")
    >>> model = av.read_model(path)
    >>> round(av.estimate(model.mean("heads", time=9), rng=0).mean, 6)
    4.5
    >>> av.estimate(model.query("P<0.001 [ F<=10 heads=10 ]"), rng=0).verdict
    'true'
    >>> folder.cleanup()
    """

    def __init__(self, source: Source, constants: Constants, stored: Source | None) -> None:
        from adaptvr._model_files.prism.properties import Properties

        self._arguments, self._lock, kind = (source, constants, stored), threading.Lock(), source.format.lower()
        read = getattr(importlib.import_module(f"adaptvr._model_files.{kind}.reader"), f"read_{kind}")
        with located(Place(source.name)):
            reading = read(source.text, source.name, constants)
            self._network, self._syntax = reading.network, Properties.of(reading)
            self._stored = dict(reading.properties)
            if stored is not None:
                self._stored |= self._syntax.stored(stored.text, stored.name, constants)
            self._syntax.require_constants(constants)
        self.variables = tuple(own.name for own in self._network.variables)
        self.properties, self.labels = tuple(self._stored), tuple(self._syntax.scope.labels)[2:]
        self.rewards, self.is_continuous = tuple(reading.rewards), self._network.is_continuous

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, self._arguments

    def __repr__(self) -> str:
        source, count = self._arguments[0], len(self.variables)
        lists = ("variables", "labels", "rewards", "properties")
        lines = (
            f"\n  {name}: {', '.join(map(printable, own[:20]))}{', ...' * (len(own) > 20)}"
            for name in lists
            if (own := getattr(self, name))
        )
        kind = "CTMC" if self.is_continuous else "DTMC"
        return f"A {kind} with {count:,} variable{'s' * (count > 1)}, from {printable(source.name)}{''.join(lines)}"

    def query(self, property: str) -> Any:
        """The problem that a property poses.

        Parameters
        ----------
        property : str
            In PRISM's syntax, whatever the model's format, or the name of a stored property. It is about the initial
            state. With a threshold, as in ``P<1e-9 [ F "down" ]``, the estimate has a `verdict` too.

        Returns
        -------
        Problem
        """
        name, place = _text("property", property).strip(), Place("the property", 1, 1)
        with self._lock, located(place):  # Queries add to one pool of terms.
            if stored := self._stored.get(name) or self._stored.get(name.strip('"')):
                return problem_for(self._network, stored())
            if "[" not in name:
                known = f"one of {', '.join(map(shown, self.properties))}, or " * bool(self.properties)
                raise ValueError(
                    printable(
                        f"There is no stored property {shown(name)}. Give {known}a formula such as P=? [ F x>5 ]."
                    )
                )
            return problem_for(self._network, self._syntax.query(property, place))

    def mean(self, expression: str, time: float) -> Any:
        """The problem of finding ``E[expression]`` at a time.

        Parameters
        ----------
        expression : str
            In PRISM's syntax, such as ``"P2"`` or ``"x + 2*y"``. The mean of a condition is its probability.
        time : float
            A whole number of steps in a DTMC. With ``math.inf`` it is the long-run mean.

        Returns
        -------
        Problem
        """
        is_time = isinstance(time, numbers.Real) and not isinstance(time, bool) and time >= 0
        if not is_time or not (self.is_continuous or time == math.inf or time % 1 == 0):
            wanted = "a number" if self.is_continuous else "a whole number of steps"
            raise ValueError(f"`time` must be {wanted} that is at least 0, but got {time!r:.80}.")
        with self._lock, located(place := Place("the expression", 1, 1)):
            reward = self._syntax.number(_text("expression", expression), place)
            query = Query("at time" if time < math.inf else "long run", place, reward=reward, last=float(time))
            return problem_for(self._network, query)

    def function(self, expression: str) -> StateFunction:
        """An expression as a function of states, such as a `score` for `splitting`.

        Parameters
        ----------
        expression : str
            As for `mean`.

        Returns
        -------
        callable
            From states ``(n, d)`` to floats ``(n,)``. It ignores any further column, such as the time left.
        """
        with self._lock, located(place := Place("the expression", 1, 1)):
            terms, term = self._network.terms, self._syntax.number(_text("expression", expression), place)

        def values(states: Array) -> Array:
            return terms.evaluated([term], np.asarray(states))[:, 0]

        return values


def _text(name: str, given: object) -> str:
    if not isinstance(given, str):
        raise TypeError(f"`{name}` must be a string, but got {given!r:.80}.")
    return given


def _checked(constants: Mapping[str, Any] | None) -> Constants:
    if not isinstance(constants, Mapping | None):
        raise TypeError(f'`constants` must be a dict, such as {{"N": 16}}, but got {constants!r:.80}.')
    checked = {}
    for name, value in (constants or {}).items():
        value = value.item() if isinstance(value, np.generic | np.ndarray) and np.ndim(value) == 0 else value
        if not (isinstance(value, numbers.Real) and abs(cast(float, value)) < 1e308):
            raise ValueError(f"The constant {name!r:.60} must be a finite number or a boolean, but got {value!r:.60}.")
        checked[_text("A constant's name", name)] = value if isinstance(value, int) else float(value)
    return checked
