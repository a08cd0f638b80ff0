"""Events with no delay. One that the state triggers becomes part of each reaction that can set it off."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from adaptvr._model_files.places import Place, located, shown
from adaptvr._model_files.sbml.algebra import Algebra
from adaptvr._model_files.sbml.document import Event
from adaptvr._model_files.sbml.state import State
from adaptvr._model_files.sbml.symbols import Scope
from adaptvr._model_files.terms import FALSE, TRUE, ZERO, Term

TIME = -1  # In a trigger, time is a variable with this column.


class Effect(NamedTuple):
    event: Event
    trigger: Term
    assignments: Mapping[int, Term]
    watched: set[int]  # These are the columns that its trigger reads,
    read: set[int]  # and these the ones that its assignments do.


def _effect(event: Event, scope: Scope, assignments: Mapping[int, Term], algebra: Algebra) -> Effect:
    trigger = scope.condition(event.trigger)
    return Effect(event, trigger, assignments, algebra.columns([trigger]), algebra.columns([*assignments.values()]))


def _order_matters(x: Effect, y: Effect, watched: Sequence[set[int]], algebra: Algebra) -> bool:
    """If both fire at once. `watched` is that of every event, since a trigger may see the state between the two."""
    algebra.work.spend(1 + len(watched) // 10)
    one, other = x.assignments.keys(), y.assignments.keys()
    return bool(
        any(x.assignments[own] != y.assignments[own] for own in one & other)
        or one & (y.read | y.watched)
        or other & (x.read | x.watched)
        or any(own & one and own & other for own in watched)
    )


def _conflict(x: Event, y: Event) -> ValueError:
    return y.place.error(
        f"It may be that {x.name} and {y.name} fire at once, and then their order matters. That is not supported, even "
        "with priorities. Merge them, or give them triggers that exclude each other."
    )


def _cascade(x: Event, y: Event) -> ValueError:
    return x.place.error(f"It may be that {x.name} triggers {y.name}. Such a cascade is not supported. Merge them.")


def drafted(initial: Scope, names: Iterable[str], time: Term | None = None) -> Scope:
    """With a variable for each name, to see what depends on what."""
    variables = {name: initial.terms.variable(column) for column, name in enumerate(sorted(names))}
    return Scope(initial.start, {**initial.state, **variables}, time)


def begin(start: Scope, reacting: Collection[str], algebra: Algebra) -> tuple[Scope, list[Event], list[Event]]:
    """The values once the events at time 0 have fired, the events whose triggers do not read time, and the others."""
    terms, symbols, events = start.terms, start.document.symbols, start.document.events
    names = sorted({*reacting, *(name for own in events for name in own.assignments)})
    columns = {name: column for column, name in enumerate(names)}
    draft = drafted(start, names, terms.variable(TIME))
    for event in events:
        if event.delay and terms.value(draft.number(event.delay)) != 0:
            raise event.place.error(
                f"There is a delay in {event.name}, which is not supported. Remove it, or let reactions model the wait."
            )
        for name in event.assignments:
            if symbols[name].means_concentration and symbols[name].compartment in event.assignments:
                raise event.place.error(
                    f"Both the concentration {shown(name)} and the size of its compartment are set by {event.name}, "
                    'which is not supported. Give the species hasOnlySubstanceUnits="true", and set its amount.'
                )

    def quantities(event: Event, scope: Scope) -> dict[str, Term]:
        return {name: scope.as_quantity(name, scope.number(own)) for name, own in event.assignments.items()}

    watched = [algebra.columns([draft.condition(own.trigger)]) for own in events]
    firing = [own for own in events if own.may_fire_at_start and start.condition(own.trigger) == TRUE]
    effects = [
        _effect(own, draft, {columns[name]: term for name, term in quantities(own, draft).items()}, algebra)
        for own in firing
    ]
    for x, y in itertools.combinations(effects, 2):
        if _order_matters(x, y, watched, algebra):
            raise _conflict(x.event, y.event)
    after = Scope(start.start, {name: term for own in firing for name, term in quantities(own, start).items()}, ZERO)
    for event, own in zip(events, watched, strict=True):
        if firing and (start.condition(event.trigger), after.condition(event.trigger)) == (FALSE, TRUE):
            raise _cascade(next((x.event for x in effects if own & x.assignments.keys()), firing[0]), event)
    timed = [event for event, own in zip(events, watched, strict=True) if TIME in own]
    return after, [event for event, own in zip(events, watched, strict=True) if TIME not in own], timed


def first_timed(events: Sequence[Event], scope: Scope, algebra: Algebra) -> tuple[float, Place, str] | None:
    """The first moment at which one of them can fire, for `Network.valid_before`."""
    clocked, found = Scope(scope.start, scope.state, scope.terms.variable(TIME)), []
    for event in events:
        with located(event.place):
            moment = _first_moment(event, clocked.condition(event.trigger), algebra)
        if moment is not None:
            cause = f"At time {moment:g} {event.name} can fire, and events that time triggers are not supported."
            found.append((moment, event.place, cause))
    return min(found, default=None)


def _first_moment(event: Event, trigger: Term, algebra: Algebra) -> float | None:
    terms = algebra.terms
    refusal = event.place.error(
        f"The trigger of {event.name} depends on time, and not just by waiting for a fixed time. That is not supported."
    )
    clocks = {}  # Each comparison with time has the moment at which its sides meet, and the sign of its slope.
    for own, form in algebra.comparisons(trigger).items():
        if form and (root := form.root()) and root[0] == TIME:
            clocks[own] = root[1], 1 if form.slopes[TIME] > 0 else -1
    was = None
    for moment in sorted({0.0} | {root for root, _ in clocks.values() if root > 0}):
        for is_just_after in (False, True):
            truths = {}
            for own, (meeting, sign) in clocks.items():
                side = 1 if (moment, is_just_after) > (meeting, False) else -1 if moment < meeting else 0
                truths[own] = terms.apply(terms.nodes[own].operation, terms.constant(sign * side), ZERO)
            (now,) = algebra.substituted([trigger], truths)
            if now not in (TRUE, FALSE) and (was is None or TIME in algebra.columns([now])):
                raise refusal
            if now != FALSE and was is not None and (was, now) != (TRUE, TRUE):
                return moment
            was = now
    return None


class Triggered:
    """The events whose triggers read only the state."""

    def __init__(self, events: Sequence[Event], state: State, algebra: Algebra) -> None:
        self._algebra, self._terms, self._variables = algebra, algebra.terms, state.variables
        self._effects = [_effect(own, state.scope, state.assignments(own), algebra) for own in events]
        self._watched = [own.watched for own in self._effects]

    def after(self, moved: Mapping[int, Term]) -> dict[int, Term]:
        """A reaction's assignments, followed by those of the events that it sets off."""
        terms, algebra = self._terms, self._algebra
        algebra.work.spend(len(self._effects) // 10)
        replacements = self._replacements(moved)
        result, firing = dict(moved), []
        for effect in self._effects:
            if not effect.watched.isdisjoint(moved):
                trigger, *values = algebra.substituted([effect.trigger, *effect.assignments.values()], replacements)
                fires = terms.apply("&", terms.apply("!", effect.trigger), trigger)
                if algebra.may_hold(fires, self._variables, most_cases=50):  # This only keeps the terms small.
                    firing.append((effect, fires))
                    self._require_no_cascade(effect, fires, replacements)
                    for column, value in zip(effect.assignments, values, strict=True):
                        result[column] = terms.apply("?", fires, value, result.get(column, terms.variable(column)))
        for (x, one), (y, other) in itertools.combinations(firing, 2):
            both = terms.apply("&", one, other)
            if _order_matters(x, y, self._watched, algebra) and algebra.may_hold(both, self._variables):
                raise _conflict(x.event, y.event)
        return result

    def _replacements(self, assignments: Mapping[int, Term]) -> dict[Term, Term]:
        return {self._terms.variable(column): own for column, own in assignments.items()}

    def _require_no_cascade(self, effect: Effect, fires: Term, moved: Mapping[Term, Term]) -> None:
        terms, algebra = self._terms, self._algebra
        algebra.work.spend(len(self._effects) // 10)
        for other in self._effects:
            if other is not effect and not other.watched.isdisjoint(effect.assignments):
                (later,) = algebra.substituted([other.trigger], self._replacements(effect.assignments))
                (follows,) = algebra.substituted([terms.apply("&", terms.apply("!", other.trigger), later)], moved)
                if algebra.may_hold(terms.apply("&", fires, follows), self._variables):
                    raise _cascade(effect.event, other.event)
