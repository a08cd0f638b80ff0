"""Modules, their commands and reward structures."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from adaptvr._model_files.initial_state import only_state
from adaptvr._model_files.limits import MOST_NESTING, MOST_READ_TERMS, MOST_UPDATES, MOST_VARIABLES
from adaptvr._model_files.network import BOOLEAN, Action, Command, Constants, Network, Reading, Reward, Update, Variable
from adaptvr._model_files.places import Place, located, shown
from adaptvr._model_files.prism.expressions import TOO_LONG, Renaming, Scope, unknown
from adaptvr._model_files.prism.syntax import Syntax, parsed, place_in, place_of, require_short, without_comments
from adaptvr._model_files.terms import FALSE, ONE, ZERO, Terms, Type

OTHER_TYPES = {
    "mdp": "an MDP (Markov decision process)", "nondeterministic": "an MDP (Markov decision process)",
    "pta": "a PTA (probabilistic timed automaton)", "pomdp": "a POMDP (partially observable MDP)",
    "popta": "a POPTA (partially observable timed automaton)", "ctmdp": "a CTMDP (continuous-time MDP)",
    "smg": "an SMG (stochastic game)", "csg": "a CSG (concurrent stochastic game)", "ma": "a Markov automaton",
    "lts": "an LTS (labelled transition system)",
}  # fmt: skip
ONLY_CHAINS = "Only a `dtmc` or a `ctmc` can be read, as nothing here resolves choices."


class Module(NamedTuple):
    name: str
    items: list[Syntax]  # These are its variables and commands, or those of the module that it copies.
    renaming: Renaming
    place: Place


def read_prism(text: str, file: str, constants: Constants) -> Reading:
    origin = Place(file, 1, 1)
    require_short(text, origin)
    _refuse_other_types(without_comments(text), origin)
    items = defaultdict(list)
    for item in parsed(text, "model", origin).children:
        items[getattr(item, "data", None) or item.type].append(item)
    if len(types := items["MODEL_TYPE"]) != 1:
        cause = "has two types" if types else "names no type, which in PRISM means an MDP (Markov decision process)"
        raise (place_of(origin, types[1]) if types else origin).error(f"The model {cause}. {ONLY_CHAINS}")
    scope = Scope(Terms())
    for definition in items["constant"] + items["formula"] + items["label"]:
        scope.define(definition, origin, constants)
    reader = _Reader(scope, origin, types[0] in ("ctmc", "stochastic"))
    with located(origin):
        network = reader.network(items)
    rewards = {}
    for number, structure in enumerate(items["rewards"], 1):
        name = structure.children[0].partition('"')[2][:-1] or ("" if number == 1 else f"#{number}")
        if name in rewards:
            raise place_of(origin, structure).error(f"The rewards {shown(name)} are declared twice. Rename one.")
        rewards[name] = partial(reader.reward, network, structure)
    return Reading(network, scope.names, scope.labels, rewards, {}, tuple(scope.settable))


def _refuse_other_types(text: str, origin: Place) -> None:
    """This comes before parsing, as those types have syntax of their own."""
    if not re.search(r"\b(dtmc|probabilistic|ctmc|stochastic)\b", text) and (
        found := re.search(rf"\b({'|'.join(OTHER_TYPES)})\b", text)
    ):
        raise place_in(origin, text, found.start()).error(f"This model is {OTHER_TYPES[found[0]]}. {ONLY_CHAINS}")


class _Reader:
    def __init__(self, scope: Scope, origin: Place, is_continuous: bool) -> None:
        self.scope, self.terms, self.origin, self.is_continuous = scope, scope.terms, origin, is_continuous
        self.columns: dict[str, int] = {}
        self.owners: list[str] = []  # This is each variable's module, or "" for a global one.
        self.types: list[Type] = []
        self.action_names: set[str] = {""}

    def network(self, items: dict[str, list[Syntax]]) -> Network:
        modules = self._modules(items["module"] + items["renamed"])
        for system in items["SYSTEM"]:
            self._require_parallel(system, modules)
        declared = [(own.children[0], Module("", [], {}, self.origin)) for own in items["global"]]
        declared += [(own, module) for module in modules for own in module.items if own.data == "variable"]
        for syntax, module in declared:
            self._declare(syntax, module)
        variables = tuple(self._variable(syntax, module, bool(items["initial"])) for syntax, module in declared)
        commands: list[Command] = []
        parts: dict[tuple[str, str], dict[str, list[int]]] = defaultdict(dict)
        for module in modules:
            for label, command in self._commands(module):
                part = parts[label, "" if label else module.name].setdefault(module.name, [])
                if command.guard != FALSE:  # Its module still blocks the action.
                    part.append(len(commands))
                    commands.append(command)
        self.action_names |= {label for label, _ in parts}
        actions = (Action(label, tuple(map(tuple, own.values()))) for (label, _), own in parts.items())
        possible = tuple(action for action in actions if all(action.parts))
        network = Network(self.origin, self.is_continuous, self.terms, variables, tuple(commands), possible)
        if not items["initial"]:
            return network
        conditions = [self.scope.typed(own.children[1], self.origin, "bool", "`init`") for own in items["initial"]]
        place = place_of(self.origin, items["initial"][0])
        state = only_state(self.terms, variables, range(len(variables)), self.terms.joined("&", conditions), place)
        return replace(network, variables=state)

    def _modules(self, syntaxes: list[Syntax]) -> list[Module]:
        """In the file's order."""
        named: dict[str, Syntax] = {}
        for syntax in sorted(syntaxes, key=lambda own: own.children[0].start_pos):
            if named.setdefault(str(syntax.children[0]), syntax) is not syntax:
                raise place_of(self.origin, syntax).error(f"The module {shown(syntax.children[0])} is declared twice.")
        modules, sizes, lengths = [], Counter[str](), dict[int, int]()
        for syntax in named.values():
            modules.append(module := self._module(syntax, named))
            for own in module.items:
                sizes[own.data] += max(len(own.children) - 3, 1)
                lengths[id(own)] = lengths.get(id(own)) or 2 * sum(1 for _ in own.iter_subtrees_topdown())
                sizes["terms"] += lengths[id(own)]
            if sizes["terms"] > MOST_READ_TERMS:
                raise module.place.error(TOO_LONG)
            for kind, most, what in (("variable", MOST_VARIABLES, "variables"), ("command", MOST_UPDATES, "updates")):
                if sizes[kind] > most:
                    raise module.place.error(f"The model has more than {most:,} {what}, which is the limit.")
        return modules

    def _module(self, syntax: Syntax, named: dict[str, Syntax]) -> Module:
        name, place, renaming = str(syntax.children[0]), place_of(self.origin, syntax), dict[str, str]()
        for _ in range(MOST_NESTING):
            if syntax.data == "module":
                return Module(name, syntax.children[1:], renaming, place)
            base, *words = map(str, syntax.children[1:])
            pairs = dict(zip(words[::2], words[1::2], strict=True))
            with located(place_of(self.origin, syntax)):
                if base not in named:
                    unknown("module", base, named)
            if 2 * len(pairs) < len(words):
                raise place_of(self.origin, syntax).error("This renames one name twice. Rename each once.")
            renaming, syntax = renaming | {old: renaming.get(new, new) for old, new in pairs.items()}, named[base]
        raise place.error(f"The module {shown(name)} is a copy of itself, or of more than {MOST_NESTING} in turn.")

    def _require_parallel(self, system: Syntax, modules: list[Module]) -> None:
        body = re.sub(r'^system\s*("[^"]*")?|endsystem$|[()\s]', "", without_comments(system))
        if sorted(body.split("||")) != sorted(own.name for own in modules):
            raise place_of(self.origin, system).error(
                "A `system` block can only join all the modules by `||`. Interleaving, hiding and renaming of actions "
                "are not supported there, so rename the actions in the modules."
            )

    def _declare(self, syntax: Syntax, module: Module) -> None:
        name, kind = module.renaming.get(syntax.children[0], str(syntax.children[0])), syntax.children[1]
        place = module.place if module.renaming else place_of(self.origin, syntax)
        if kind == "clock":
            raise place.error(f"{shown(name)} is a clock, as in a timed automaton. {ONLY_CHAINS}")
        term = self.terms.variable(len(self.owners), kind == "bool")
        self.scope.declare(name, lambda: term, place)
        self.columns[name] = len(self.owners)
        self.owners.append(module.name)
        self.types.append("bool" if kind == "bool" else "real")  # A fraction is refused when it arises.

    def _variable(self, syntax: Syntax, module: Module, has_init_block: bool) -> Variable:
        name, kind, initial = syntax.children
        variable = Variable(module.renaming.get(name, str(name)), 0, place_of(self.origin, syntax))

        def fixed(own: Syntax, wanted: Type, what: str) -> int:
            return int(self.scope.fixed(own, self.origin, wanted, f"{what} of {shown(variable.name)}", module.renaming))

        if kind == "bool":
            variable = variable._replace(low=0, high=1, words=BOOLEAN)
        elif kind != "int":
            low, high = (fixed(own, "int", "A bound") for own in kind.children)
            variable = variable._replace(initial=low, low=low, high=high)
        if initial is None:
            return variable
        if has_init_block:
            raise variable.place.error("The model has an `init` block, so its variables take no `init` of their own.")
        return variable._replace(initial=fixed(initial, "bool" if kind == "bool" else "int", "The initial value"))

    def _commands(self, module: Module) -> Iterator[tuple[str, Command]]:
        typed, what = self.scope.typed, "A rate" if self.is_continuous else "A probability"
        for syntax in (own for own in module.items if own.data == "command"):
            _, label, guard, *written = syntax.children
            updates = tuple(
                Update(ONE, self._assignments(own, module))
                if own.data == "assignments"
                else Update(
                    typed(own.children[0], self.origin, "real", what, module.renaming),
                    self._assignments(own.children[1], module),
                )
                for own in written
            )
            guard = typed(guard, self.origin, "bool", "A guard", module.renaming)
            command = Command(guard, updates, place_of(self.origin, syntax), module.name, not self.is_continuous)
            yield module.renaming.get(label, str(label or "")), command

    def _assignments(self, syntax: Syntax, module: Module) -> tuple[tuple[int, int], ...]:
        values: dict[int, int] = {}
        for primed, value in (own.children for own in syntax.children):
            name, place = primed[:-1].strip(), place_of(self.origin, primed)
            with located(place):
                if (name := module.renaming.get(name, name)) not in self.columns:
                    unknown("variable", name, self.columns)
            if self.owners[column := self.columns[name]] not in ("", module.name):
                raise place.error(
                    f"The module {shown(module.name)} sets {shown(name)}, which belongs to "
                    f"{shown(self.owners[column])}. Make it `global`, or synchronise the two."
                )
            if column in values:
                raise place.error(f"This update sets {shown(name)} twice. Set it once.")
            what = f"The value for {shown(name)}"
            values[column] = self.scope.typed(value, self.origin, self.types[column], what, module.renaming)
        return tuple(values.items())

    def reward(self, network: Network, structure: Syntax) -> Reward:
        terms, of_state, of_moves, self.scope.work = self.terms, [], [], 0
        for item in structure.children[1:]:
            guard = self.scope.typed(item.children[-2], self.origin, "bool", "A reward's guard")
            size = terms.apply("?", guard, self.scope.typed(item.children[-1], self.origin, "real", "A reward"), ZERO)
            if item.data == "state_reward":
                of_state.append(size)
                continue
            with located(place_of(self.origin, item)):
                if (label := str(item.children[1] or "")) not in self.action_names:
                    unknown("action", label, self.action_names)
            of_moves += [(network.action_weight(own), size) for own in network.actions if own.name == label]
        return Reward(terms.joined("+", of_state), network.flow(of_moves))
