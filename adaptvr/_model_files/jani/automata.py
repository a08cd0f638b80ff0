"""From automata and their composition to commands and actions."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from adaptvr._model_files.jani.declarations import Declarations
from adaptvr._model_files.jani.document import Object, by_name, described
from adaptvr._model_files.jani.expressions import Moment, Scope, Symbol
from adaptvr._model_files.limits import MOST_UPDATES
from adaptvr._model_files.network import Action, Command, Network, Update
from adaptvr._model_files.places import located, shown
from adaptvr._model_files.terms import ONE, TRUE, Term

Marks = dict[Symbol, Term]  # These are the values that an update gives to transient variables.


class System(NamedTuple):
    network: Network
    marks: tuple[tuple[Marks, ...], ...]  # They are by command, and then by update.


class Assignment(NamedTuple):
    level: int  # JANI calls this the index.
    symbol: Symbol
    node: Object


@dataclass
class Part:
    """The edges of one instance that have the same action."""

    scope: Scope
    commands: list[int] = field(default_factory=list)
    assignments: list[Assignment] = field(default_factory=list)
    unrated: Object | None = None  # This is an edge with no rate.


@dataclass
class Instance:
    node: Object
    name: str
    scope: Scope
    locations: dict[str, int]
    location: Symbol | None  # It is None if there is only one.
    edges: dict[str | None, list[Object]]
    input_enabled: set[str]
    parts: dict[str | None, Part] = field(default_factory=dict)

    def position(self, node: Object, name: str) -> int:
        if name not in self.locations:
            raise node.error(f"The automaton {shown(self.node['name'])} has no location {shown(name)}.")
        return self.locations[name]


class Composer:
    def __init__(self, declarations: Declarations, root: Object) -> None:
        self.declarations, self.root = declarations, root
        self.expressions, self.terms = declarations.expressions, declarations.terms
        self.is_continuous = root["type"] == "ctmc"
        self.actions = by_name((own.only("name") for own in root.entries("actions")), "action")
        self.commands: list[Command] = []
        self.marks: list[tuple[Marks, ...]] = []
        self._update_count = 0

    def system(self) -> System:
        composition = self.root.child("system").only("elements", "syncs")
        instances = self._instances(composition.entries("elements", is_required=True))
        owners = [(self.root, self.declarations.scope), *((own.node, own.scope) for own in instances)]
        restrictions = [
            (self.expressions.wrapped(node, "restrict-initial", scope, "bool", TRUE), node["restrict-initial"])
            for node, scope in owners
            if "restrict-initial" in node
        ]
        variables = self.declarations.variables(restrictions, self.root)
        is_alone = len(instances) == 1 and "syncs" not in composition  # Storm then lets all its edges move.
        alone = [(own, action) for own in instances for action in own.edges if action is None or is_alone]
        silent = [self._action("", [self._part(*own)]) for own in alone]
        actions = [Action("", (tuple(own for action in silent for own in action.parts[0]),))] if silent else []
        # Otherwise an edge with an action moves only as a vector lets it, so one that no vector names never does.
        for vector in composition.entries("syncs"):
            members = self._members(vector.only("synchronise", "result"), instances)
            if all(action in own.edges or action in own.input_enabled for own, action in members):
                name = vector.text("result") if vector.get("result") is not None else members[0][1]
                actions.append(self._action(name, [self._part(*own) for own in members]))
        network = Network(
            self.root.place, self.is_continuous, self.terms, variables, tuple(self.commands), tuple(actions)
        )
        return System(network, tuple(self.marks))

    def _instances(self, elements: list[Object]) -> list[Instance]:
        automata = by_name(self.root.entries("automata", is_required=True), "automaton")
        counts = Counter(own.only("automaton", "input-enable").text("automaton") for own in elements)
        instances, seen = [], Counter[str]()
        for element in elements:
            if (name := element["automaton"]) not in automata:
                raise element.error(f"No automaton named {shown(name)} is declared.")
            seen[name] += 1
            inputs = {self._declared(element, own) for own in element.entries("input-enable", str)}
            unique = name + f"_{seen[name]}" * (counts[name] > 1)
            instances.append(self._instance(automata[name], unique, inputs))
        return instances

    def _instance(self, node: Object, name: str, inputs: set[str]) -> Instance:
        node.only("name", "variables", "functions", "restrict-initial", "locations", "initial-locations", "edges")
        locations = by_name(node.entries("locations", is_required=True), "location")
        initial = node.entries("initial-locations", str, is_required=True)
        edges = defaultdict(list)
        for edge in node.entries("edges"):
            edges[None if edge.get("action") is None else self._declared(edge, edge.text("action"))].append(edge)
        self.expressions.spend(20 + 3 * len(locations) + len(initial) + sum(map(len, edges.values())), node)
        if len(set(initial)) > 1:
            raise node.error(
                f"The model has several initial states, since {shown(node['name'])} has several initial locations. "
                "Keep one."
            )
        location = self.declarations.location(node, name, tuple(locations)) if len(locations) > 1 else None
        positions = {own: position for position, own in enumerate(locations)}
        instance = Instance(node, name, Scope(self.declarations.scope), positions, location, dict(edges), inputs)
        instance.position(node, initial[0])
        self.declarations.declare(node, instance.scope, name)
        for position, own in enumerate(locations.values()):
            own.only("name", "transient-values", "time-progress")
            if "time-progress" in own and own.child("time-progress").need("exp") is not True:
                raise own.error("`time-progress` is for timed automata, and is not supported.")
            for _, symbol, value in self._assignments(own.entries("transient-values"), instance.scope, ()):
                if symbol.kind != "transient":
                    raise value.error(f"A location gives a value to {shown(symbol.name)}, which is not transient.")
                cases = self.declarations.in_locations.setdefault(symbol, {}).setdefault(instance.scope, [])
                cases.append((self._is_at(instance, position), value))
        return instance

    def _declared(self, node: Object, action: str) -> str:
        if action not in self.actions:
            raise node.error(f"No action named {shown(action)} is declared. Add it to `actions`.")
        return action

    def _members(self, vector: Object, instances: list[Instance]) -> list[tuple[Instance, str]]:
        entries = vector.typed("synchronise", list)
        if len(entries) != len(instances) or all(own is None for own in entries):
            raise vector.error(
                f"`synchronise` needs an action or null for each of the {len(instances)} element(s) of the system, "
                "and at least one action."
            )
        for own in entries:
            if not isinstance(own, str | None):
                raise vector.error(f"Each entry of `synchronise` must be a name or null, but one is {described(own)}.")
        pairs = zip(instances, entries, strict=True)
        return [(instance, self._declared(vector, own)) for instance, own in pairs if own is not None]

    def _action(self, name: str, parts: list[Part]) -> Action:
        self.expressions.spend(sum(len(own.commands) + len(own.assignments) for own in parts), self.root)
        unrated = [own.unrated for own in parts if own.unrated is not None]
        if self.is_continuous and len(unrated) == len(parts):
            raise unrated[0].error("In a CTMC this edge needs a `rate`, unless one that it synchronises with has one.")
        if len(parts) > 1 and len({own.level for part in parts for own in part.assignments}) > 1:
            self._require_no_value_passing(name, parts)
        return Action(name, tuple(tuple(own.commands) for own in parts))

    def _require_no_value_passing(self, name: str, parts: list[Part]) -> None:
        writes: defaultdict[Symbol, dict[int, int]] = defaultdict(dict)  # Each writing part has its lowest level.
        for position, part in enumerate(parts):
            for level, symbol, _ in part.assignments:
                writes[symbol][position] = min(level, writes[symbol].get(position, level))
        for position, part in enumerate(parts):
            for level, _, node in part.assignments:
                self.expressions.term(node, "value", part.scope, None, moment := Moment(is_move=True))
                for symbol in sorted(moment.read & writes.keys(), key=lambda own: own.name):
                    self.expressions.spend(len(writes[symbol]), node)
                    if any(other != position and own < level for other, own in writes[symbol].items()):
                        raise node.error(
                            f"This reads {shown(symbol.name)}, which another edge that synchronises on {shown(name)} "
                            "sets at a lower `index`. Passing values between edges by assignment indices is not "
                            "supported. Make both assignments in one edge."
                        )

    def _is_at(self, instance: Instance, position: int) -> Term:
        if instance.location is None:
            return TRUE
        return self.terms.apply("=", self.expressions.value(instance.location), self.terms.constant(position))

    def _part(self, instance: Instance, action: str | None) -> Part:
        if action not in instance.parts:
            part = instance.parts[action] = Part(instance.scope)
            for edge in instance.edges.get(action, ()):
                with located(edge.place):
                    self._add_edge(instance, edge, part)
            if action in instance.input_enabled:
                is_idle = self.terms.apply("!", self.terms.joined("|", (self.commands[x].guard for x in part.commands)))
                self._add(part, Command(is_idle, (Update(ONE, ()),), instance.node.place, instance.name, True), [{}])
        return instance.parts[action]

    def _add(self, part: Part, command: Command, marks: list[Marks]) -> None:
        self._update_count += len(command.updates)
        if self._update_count > MOST_UPDATES:
            raise command.place.error(f"The model has more than {MOST_UPDATES:,} updates, which is the limit.")
        part.commands.append(len(self.commands))
        self.commands.append(command)
        self.marks.append(tuple(marks))

    def _add_edge(self, instance: Instance, edge: Object, part: Part) -> None:
        edge.only("location", "action", "rate", "guard", "destinations", "assignments")
        terms, scope, wrapped = self.terms, instance.scope, self.expressions.wrapped
        if "rate" not in edge:
            part.unrated = edge
        elif not self.is_continuous:
            raise edge.error("An edge of a DTMC cannot have a `rate`. Remove it, or make the model's type ctmc.")
        source = instance.position(edge, edge.text("location"))
        guard = terms.apply("&", self._is_at(instance, source), wrapped(edge, "guard", scope, "bool", TRUE))
        rate = wrapped(edge, "rate", scope, "real", ONE)
        updates, marks = [], []
        for node in edge.entries("destinations", is_required=True):
            node.only("location", "probability", "assignments")
            weight = wrapped(node, "probability", scope, "real", ONE)
            if terms.nodes[weight][:2] == ("/", (rate, rate)):  # Storm writes this for a lone destination.
                weight = ONE
            # Storm may write the assignments that all destinations share on the edge.
            assignments = self._assignments(edge.entries("assignments") + node.entries("assignments"), scope)
            part.assignments += assignments
            values = self._values(assignments, scope)
            target = instance.position(node, node.text("location"))
            if instance.location is not None and target != source:
                values[instance.location] = terms.constant(target)
            changes = sorted((own.column, term) for own, term in values.items() if own.kind == "variable")
            updates.append(Update(weight, tuple(changes)))
            marks.append({own: term for own, term in values.items() if own.kind == "transient"})
        self._add(part, Command(guard, tuple(updates), edge.place, instance.name, True, rate), marks)

    def _assignments(self, nodes: list[Object], scope: Scope, extra: tuple[str, ...] = ("index",)) -> list[Assignment]:
        found: dict[tuple[int, Symbol], Assignment] = {}
        for node in nodes:
            self.expressions.spend(3, node)
            node.only("ref", "value", *extra).need("value")
            if isinstance(node.need("ref"), Object):
                raise node.error("Assignments to parts of arrays or datatypes are not supported.")
            with located(node.place):
                symbol = scope.symbol(node.text("ref"))
            if type(level := node.get("index", 0)) is not int:
                raise node.error("`index` must be an integer.")
            if symbol.kind == "constant":
                raise node.error(f"{shown(symbol.name)} is a constant, so it cannot be assigned to.")
            if (level, symbol) in found:
                raise node.error(f"{shown(symbol.name)} is given two values at once. Remove one.")
            found[level, symbol] = Assignment(level, symbol, node)
        return sorted(found.values(), key=lambda own: own.level)

    def _values(self, assignments: list[Assignment], scope: Scope) -> dict[Symbol, Term]:
        """The final values in terms of the state before. Each level sees what the lower ones have assigned."""
        values: dict[Symbol, Term] = {}
        moment = self.expressions.in_move
        for position, (level, symbol, node) in enumerate(assignments):
            if position and level > assignments[position - 1].level:
                self.expressions.spend(len(values) // 10, node)
                moment = Moment(is_move=True, assigned=dict(values))
            values[symbol] = self.expressions.term(node, "value", scope, symbol.type, moment)
        return values
