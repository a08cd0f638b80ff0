"""A whole JANI file: what kind of model it holds, and what a query may ask of it."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from adaptvr._model_files.constants import missing_constants
from adaptvr._model_files.jani.automata import Composer, System
from adaptvr._model_files.jani.declarations import Declarations, MissingConstant
from adaptvr._model_files.jani.document import Object, by_name, parsed
from adaptvr._model_files.jani.expressions import Expressions, Moment, Scope, Symbol
from adaptvr._model_files.jani.properties import Properties
from adaptvr._model_files.jani.rewards import MoveReward
from adaptvr._model_files.network import Constants, Reading, Reward
from adaptvr._model_files.places import located, shown
from adaptvr._model_files.terms import ZERO

T = TypeVar("T")

_OTHER_TYPES = {
    "lts": "a labelled transition system", "mdp": "an MDP (Markov decision process)",
    "ctmdp": "a continuous-time MDP", "ma": "a Markov automaton", "ta": "a timed automaton",
    "pta": "a probabilistic timed automaton", "sta": "a stochastic timed automaton", "ha": "a hybrid automaton",
    "pha": "a probabilistic hybrid automaton", "sha": "a stochastic hybrid automaton",
    "pomdp": "a partially observable MDP",
}  # fmt: skip
# Exporters list features that they do not use, so each of these is refused, if at all, where it is used.
_FEATURES = (
    "arrays", "datatypes", "derived-operators", "edge-priorities", "functions", "hyperbolic-functions",
    "multi-objective-properties", "named-expressions", "nondet-selection", "state-exit-rewards", "tradeoff-properties",
    "trigonometric-functions",
)  # fmt: skip


def read_jani(text: str, file: str, constants: Constants) -> Reading:
    root = parsed(text, file)
    _require_chain(root)
    with located(root.place):
        declarations = Declarations(Expressions(), root, constants)
        try:
            system = Composer(declarations, root).system()
        except MissingConstant:
            undefined = declarations.undefined
            raise missing_constants(undefined, declarations.constants[undefined[0]].place) from None
    return _reading(root, declarations, system)


def _require_chain(root: Object) -> None:
    if root.need("jani-version") != 1:
        raise root.error("Only `jani-version` 1 is supported.")
    if (kind := root.text("type")) not in ("dtmc", "ctmc"):
        words = f"is {_OTHER_TYPES[kind]}, of" if kind in _OTHER_TYPES else "has the unknown"
        raise root.error(f"The model {words} type {shown(kind)}. Only a DTMC or a CTMC can be read.")
    for feature in root.entries("features", str):
        if feature not in _FEATURES:
            raise root.error(f"The feature {shown(feature)} is not supported.")
    root.only(
        "jani-version", "name", "metadata", "type", "features", "actions", "constants", "variables", "functions",
        "restrict-initial", "properties", "automata", "system",
    )  # fmt: skip


def _reading(root: Object, declarations: Declarations, system: System) -> Reading:
    expressions, network, symbols = declarations.expressions, system.network, declarations.public

    def lazy(node: Object, work: Callable[..., T], *arguments: Any) -> Callable[[], T]:
        def entry() -> T:
            expressions.work = 0  # Otherwise one question could use up the allowance of the next.
            with located(node.place):
                return work(*arguments)

        return entry

    def reward(symbol: Symbol) -> Reward:
        on_moves = MoveReward(expressions, system, symbol.node, functools.partial(expressions.named, symbol))
        return Reward(expressions.value(symbol), on_moves.flow() if on_moves.is_assigned else ZERO)

    expressions.predicates = {
        "initial": lambda: network.is_initial,
        "deadlock": lambda: network.is_deadlock,
    }
    scope = declarations.scope
    names = {
        name: lazy(node, expressions.called, name, (), scope, Moment())
        for name, node in scope.functions.items()
        if not node.get("parameters")
    }
    names |= {name: lazy(own.node, expressions.value, own) for name, own in symbols.items()}
    transient = {name: own for name, own in symbols.items() if own.kind == "transient"}
    properties = Properties(expressions, Scope(scope, symbols), system)
    return Reading(
        network,
        names,
        labels={name: names[name] for name, own in transient.items() if own.type == "bool"},
        rewards={name: lazy(own.node, reward, own) for name, own in transient.items() if own.type != "bool"},
        properties={
            name: lazy(node, properties.query, node)
            for name, node in by_name(root.entries("properties"), "property").items()
        },
        settable=tuple(declarations.constants),
    )
