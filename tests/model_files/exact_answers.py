"""PRISM's meaning by brute force, with nothing from the library.

An expression is a number, a boolean, a name, or a tuple of an operator and its operands.
"""

import itertools
import math
import operator
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.sparse.csgraph import connected_components

OPERATIONS = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "neg": operator.neg,
    "=": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge,
    "!": operator.not_, "&": operator.and_, "|": operator.or_, "=>": lambda x, y: y or not x, "<=>": operator.eq,
    "?": lambda test, x, y: x if test else y, "min": min, "max": max, "floor": math.floor, "ceil": math.ceil,
    "mod": operator.mod, "pow": pow, "^": pow,
}  # fmt: skip


class Command(NamedTuple):
    action: str
    guard: object
    updates: list  # Each is a weight, and a dict of the values that it assigns.


def value(expression, names):
    """A name may stand for another expression."""
    if isinstance(expression, tuple):
        return OPERATIONS[expression[0]](*[value(own, names) for own in expression[1:]])
    return value(names[expression], names) if isinstance(expression, str) else expression


def choices(modules, names):
    """Each enabled command or set of synchronised ones, as its action and its weighted assignments."""
    for action in sorted({own.action for module in modules for own in module}):
        sharing = [found for module in modules if (found := [own for own in module if own.action == action])]
        enabled = [[own for own in module if value(own.guard, names)] for module in sharing]
        for commands in itertools.product(*enabled) if action else ([own] for own in itertools.chain(*enabled)):
            outcomes = []
            for updates in itertools.product(*(own.updates for own in commands)):
                assigned = {name: value(own, names) for _, values in updates for name, own in values.items()}
                outcomes.append((math.prod(value(weight, names) for weight, _ in updates), assigned))
            yield action, outcomes


class TooManyStates(Exception):
    pass


class Explored:
    """The reachable states, the initial one first. `weights` are rates or probabilities, with the self-loops."""

    def __init__(self, is_continuous, initial, modules, definitions, most):
        self.is_continuous, self.names, self.flows = is_continuous, [], []
        states, entries = [tuple(initial.values())], defaultdict(float)
        numbers = {states[0]: 0}
        for row, state in enumerate(states):
            names, flows = definitions | dict(zip(initial, state, strict=True)), defaultdict(float)
            found = list(choices(modules, names))
            for action, outcomes in found:
                for weight, assigned in (own for own in outcomes if own[0] > 0):
                    after = tuple(assigned.get(name, names[name]) for name in initial)
                    if numbers.setdefault(after, len(states)) == len(states):
                        states.append(after)
                    share = weight if is_continuous else weight / len(found)
                    entries[row, numbers[after]] += share
                    flows[action] += share
            if not flows:
                entries[row, row] = 1.0
            self.names.append(names | {'"deadlock"': not flows, '"init"': row == 0})
            self.flows.append(flows)
            if len(states) > most:
                raise TooManyStates
        self.size, self.weights = len(states), np.zeros((len(states), len(states)))
        self.weights[tuple(zip(*entries, strict=True))] = list(entries.values())
        # In discrete time this is P − I, for which the linear equations are the same.
        moves = self.weights - np.diag(np.diag(self.weights))
        self.generator = moves - np.diag(moves.sum(axis=1))

    def values(self, expression):
        return np.array([value(expression, own) for own in self.names])

    def rewards(self, items, with_actions=True):
        """For a step or a unit of time. An item is an action or None, a guard and a size."""
        total = np.zeros(self.size)
        for action, guard, size in items:
            often = 1 if action is None else np.array([own[action] for own in self.flows]) * with_actions
            total += often * self.values(guard) * self.values(size)
        return total

    def after(self, time, final, moving=True, earned=0.0):
        """The mean of `final` at a time plus what is `earned` until then, if only the `moving` states move."""
        matrix = np.zeros((self.size + 1, self.size + 1))
        matrix[:-1, :-1], matrix[:-1, -1] = self.generator * np.reshape(moving, (-1, 1)), earned
        whole = (
            expm(matrix * time) if self.is_continuous else np.linalg.matrix_power(matrix + np.eye(len(matrix)), time)
        )
        return (whole @ np.append(final, 1.0))[:-1]

    def leading_to(self, goal, through):
        found = goal
        while ((more := found | (through & (self.weights @ found > 0))) != found).any():
            found = more
        return found

    def _until_leaving(self, inside, earned):
        totals = np.zeros(self.size)
        totals[inside] = np.linalg.solve(-self.generator[np.ix_(inside, inside)], earned[inside])
        return totals

    def until(self, hold, goal, first, last):
        if last == math.inf:
            later = goal + self._until_leaving(self.leading_to(goal, hold) & ~goal, self.generator @ goal)
        else:
            later = self.after(last - first, goal, hold & ~goal)
        if first == 0:
            return later[0]
        if self.is_continuous:
            return self.after(first, later * hold, hold)[0]
        for _ in range(first):  # The state at the first step that counts need not hold.
            later = hold * (self.weights @ later)
        return later[0]

    def next(self, goal):
        return self.weights[0] @ goal / self.weights[0].sum()

    def total(self, earned, goal):
        sure = ~self.leading_to(~self.leading_to(goal, ~goal), ~goal)
        return self._until_leaving(sure & ~goal, earned)[0] if sure[0] else math.inf

    def closed_classes(self):
        count, labels = connected_components(self.weights > 0, connection="strong")
        return [inside for own in range(count) if not self.weights[inside := labels == own][:, ~inside].any()]

    def long_run(self, earned):
        total = 0.0
        for inside in self.closed_classes():
            balance = self.generator[np.ix_(inside, inside)].T
            balance[0] = 1
            shares = np.linalg.solve(balance, np.eye(len(balance))[0])
            total += self.until(~inside, inside, 0, math.inf) * (shares @ earned[inside])
        return total
