"""From a query to the problem that answers it.

As in PRISM, the initial state counts, and a deadlock stays where it is.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

from adaptvr._model_files.fixed_jumps import with_fixed_jumps
from adaptvr._model_files.later_values import LaterValues
from adaptvr._model_files.machine import Goals, Machine, Rules
from adaptvr._model_files.network import Action, Command, Network, Query, Update, Variable
from adaptvr._model_files.penalties import reward_parts
from adaptvr._model_files.problems import (
    FromModel,
    ModelAccumulatedReward,
    ModelChain,
    ModelEvent,
    ModelHittingTime,
    ModelProcess,
    ModelReachability,
    ModelRewardAtTime,
    ModelSteadyState,
    ModelSurvival,
    Settled,
)
from adaptvr._model_files.slicing import sliced
from adaptvr._model_files.symmetry import with_sorted_copies
from adaptvr._model_files.terms import FALSE, ONE, TRUE, ZERO, Term

LONGEST_TIME = 1e15


def problem_for(network: Network, query: Query, is_whole: bool = True) -> FromModel:
    network = query.network or network
    if network.valid_before is not None and query.last >= network.valid_before[0]:
        raise network.valid_before[1].error(network.valid_before[2])
    if max(query.first, query.last * (query.last < math.inf)) > LONGEST_TIME or 0 < query.last < 1 / LONGEST_TIME:
        raise query.place.error(f"A time must be 0, or from {1 / LONGEST_TIME:g} to {LONGEST_TIME:g}. Change its unit.")
    asked = _Asked(network, query)
    kinds = {"next": asked.next, "total": asked.total, "at time": asked.at_time, "long run": asked.long_run}
    problem = kinds.get(query.kind, asked.event)()
    if query.reward != ZERO and not (problem._machine.network.copies or problem._is_settled):
        parts = reward_parts(problem._machine.network, query.reward, query.goal) if is_whole else ()
        if len(parts) > 1:
            problem._parts = tuple(problem_for(network, query._replace(reward=own), False) for own in parts)
    problem._threshold, problem._whole = query.threshold, network
    return problem


class _Asked:
    def __init__(self, network: Network, query: Query) -> None:
        self.network, self.query, self.terms = network, query, network.terms
        self.time: Any = None if query.last == math.inf else query.last if network.is_continuous else int(query.last)

    def _dynamics(self, goals: Goals, kind: type[ModelProcess] = ModelProcess, **rules: bool) -> Any:
        network = with_sorted_copies(sliced(self.network, goals), goals)
        if self.time is not None and not network.is_continuous:
            return ModelChain(Machine(network, goals, Rules(False, keeps_loops=True), self.query.place))
        network, jumps = with_fixed_jumps(network) or (network, None)
        return kind(Machine(network, goals, Rules(network.is_continuous, **rules), self.query.place), jumps)

    def _machine(self, goals: Goals) -> Machine:
        return Machine(self.network, goals, Rules(self.network.is_continuous, keeps_loops=True), self.query.place)

    def _settled(self, answer: float, is_probability: bool = False, rounding: float = 0.0) -> Settled:
        if not math.isfinite(answer):
            raise self.query.place.error(f"The answer is {answer} in the initial state. Look for a division by 0.")
        return Settled(self._machine(Goals()), float(answer), is_probability, rounding * answer)

    def event(self) -> FromModel:
        network, query, apply = self.network, self.query, self.terms.apply
        goal, is_until = FALSE if query.goal is None else query.goal, query.kind == "until"
        if query.first == 0 and network.holds_at_start(goal):
            return self._settled(is_until, True)
        if query.last == 0 or not network.holds_at_start(query.hold):
            return self._settled(not is_until, True)
        fails = apply("!", query.hold)
        if query.first == query.last and network.is_continuous:  # No state is entered at just that time.
            goal = apply("&", goal, query.hold)
        if query.first > 0 and is_until and self.time is not None:
            dynamics = self._dynamics(Goals(fails, goal, final=self.terms.number(goal)))
            target, stop = (partial(dynamics._machine.goal, own) for own in ("pays", "ends"))
            return ModelReachability(dynamics, (query.first, self.time), target=target, stop=stop)
        if query.first > 0:
            return self._after_a_time(goal) if network.is_continuous else self._after_steps(goal)
        if is_until:
            problem = self._dynamics(Goals(apply("|", goal, fails), goal), ModelEvent)
            problem.horizon = self.time
            return problem
        dynamics = self._dynamics(Goals(apply("|", goal, fails), apply("&", fails, apply("!", goal)), final=ONE))
        machine = dynamics._machine
        return ModelSurvival(dynamics, self.time, target=machine.ends_unpaid, stop=partial(machine.goal, "pays"))

    def _after_steps(self, goal: Term) -> FromModel:
        """A further variable counts the steps up to the first that matters."""
        network, query, terms = self.network, self.query, self.terms
        column, first = len(network.variables), terms.constant(int(query.first))
        steps = terms.variable(column)
        tick = (Update(ONE, ((column, terms.apply("min", terms.apply("+", steps, ONE), first)),)),)
        guards = TRUE, network.is_deadlock
        always, in_deadlock = (len(network.commands),), (len(network.commands) + 1,)
        counted = replace(
            network,
            variables=(*network.variables, Variable("steps so far", 0, query.place, 0, int(query.first))),
            commands=(*network.commands, *(Command(own, tick, query.place, "deadlock", True) for own in guards)),
            actions=(*(Action(own.name, (*own.parts, always)) for own in network.actions), Action("", (in_deadlock,))),
        )
        return _Asked(
            counted, query._replace(goal=terms.apply("&", goal, terms.apply("=", steps, first)), first=0)
        ).event()

    def _after_a_time(self, goal: Term) -> FromModel:
        """The mean, at the first time, of the answer from then on. The process stays where `hold` has failed."""
        network, query, terms = self.network, self.query, self.terms
        held = tuple(own._replace(guard=terms.apply("&", own.guard, query.hold)) for own in network.commands)
        network = sliced(replace(network, commands=held), Goals(pays=goal, final=query.hold))
        process = ModelProcess(Machine(network, Goals(), Rules(True), query.place), None)
        problem = ModelRewardAtTime(process, LaterValues.of(process, query._replace(goal=goal)), query.first)
        problem._is_probability, problem._has_compiled_walk = True, False
        return problem

    def next(self) -> FromModel:
        assert self.query.goal is not None
        machine = self._machine(Goals(pays=self.query.goal))
        moves = machine.expand(self.network.start[None])
        weights = moves.rates + (moves.totals == 0)
        hits = machine.goal("pays", moves.successors)
        return self._settled(weights[hits].sum() / weights.sum(), True, 1e-15 * (not hits.all()))

    def total(self) -> FromModel:
        goal, reward = self.query.goal, self.query.reward
        if self.time == 0 or (goal is not None and self.network.holds_at_start(goal)):
            return self._settled(0)
        must_end = goal is not None and self.time is None
        if goal is not None and must_end and self.terms.value(reward) == 1:
            return ModelHittingTime(self._dynamics(Goals(goal, goal), must_end=True))
        dynamics = self._dynamics(Goals(goal or FALSE, earns=reward), must_end=must_end)
        earns, ends = (partial(dynamics._machine.goal, own) for own in ("earns", "ends"))
        return ModelAccumulatedReward(dynamics, earns, self.time, until=ends)

    def at_time(self) -> FromModel:
        if self.time is None:
            raise self.query.place.error("The time must be finite. For the long run, ask for R=? [ S ].")
        if self.time == 0:
            return self._settled(self.network.at_start(self.query.reward))
        dynamics = self._dynamics(Goals(final=self.query.reward))
        return ModelRewardAtTime(dynamics, partial(dynamics._machine.goal, "final"), self.time)

    def long_run(self) -> FromModel:
        return ModelSteadyState(self._dynamics(Goals(earns=self.query.reward), stays=True))
