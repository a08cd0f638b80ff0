"""Small random DTMCs and CTMCs in PRISM's language, with random properties and their exact answers."""

import math
import random
from typing import NamedTuple

from exact_answers import Command, Explored, TooManyStates

MOST_STATES = 300
LEVELS = [
    ["?"],
    ["=>"],
    ["<=>"],
    ["|"],
    ["&"],
    ["!"],
    ["=", "!="],
    ["<", "<=", ">", ">="],
    ["+", "-"],
    ["*", "/"],
    ["^"],
]
BINDING = {own: level for level, operators in enumerate([*LEVELS, ["neg"]]) for own in operators}
KINDS = ("F", "U", "G", "W", "R", "X", "S", "R F", "R C", "R I", "R S", "T")


class Variable(NamedTuple):
    low: int | None  # It is None for a boolean.
    high: int | None
    initial: int


class Property(NamedTuple):
    kind: str
    text: str
    for_storm: str  # For G, W and R, this asks for 1 less the answer.
    answer: float
    last: float  # This is the last time that counts.


def written(expression, for_storm=False, least=0):
    """With only the brackets that PRISM needs, where an operator must bind at `least` so tightly."""
    if not isinstance(expression, tuple):
        text = str(expression).lower() if isinstance(expression, bool) else str(expression)
        return f"({text})" if for_storm and text[0] == "-" else text
    name, *operands = expression
    if for_storm and (other := _in_storms_terms(name, operands[0], operands[-1])):
        return written(other, True)
    if name not in BINDING:
        return f"{name}({', '.join(written(own, for_storm) for own in operands)})"
    level = BINDING[name]
    # Versions of PRISM differ on how a chain of `=>` groups.
    needs = {"?": (1, 1, 0), "=>": (2, 2), "!": (level,), "neg": (level,)}.get(name, (level, level + 1))
    parts = [written(own, for_storm, need) for own, need in zip(operands, needs, strict=True)]
    form = {"?": "{} ? {} : {}", "!": "!{}", "neg": "-{}"}.get(
        name, f"{{}}{name}{{}}" if level > 5 else f"{{}} {name} {{}}"
    )
    return f"({form.format(*parts)})" if for_storm or level < least else form.format(*parts)


def _in_storms_terms(name, x, y):
    """Storm 2.0 cannot read `<=>`, and differs from PRISM on `mod` and `pow` of negative numbers."""
    if name in ("pow", "^") and y == 2:
        return "*", x, x
    return {"<=>": ("=", x, y), "mod": ("-", x, ("*", ("floor", ("/", x, y)), y))}.get(name)


class RandomModel:
    """If `is_wide`, it has many small modules that read little of each other."""

    def __init__(self, seed, is_wide=False):
        self.seed, self.is_wide, self.rng = seed, is_wide, random.Random(2 * seed + is_wide)
        self.is_continuous = self.rng.random() < 0.5
        fewest = 12 if is_wide else self.rng.choice([1, 3, 6, 6, 12, 12])
        while True:
            self._draw()
            initial = {name: own.initial for name, own in self.variables.items()}
            definitions = self.constants | self.formulas | self.labels
            try:
                self.explored = Explored(self.is_continuous, initial, self.commands, definitions, MOST_STATES)
            except TooManyStates:
                continue
            if self.explored.size >= fewest:
                return

    def _one(self, *options):
        """One of them, which is called if it is a function."""
        own = self.rng.choice(options)
        return own() if callable(own) else own

    def _integer(self, names, depth):
        if depth <= 0 or self.rng.random() < 0.25:
            known = [own for own in names if own[0] in "xgf"]
            return self._one(*known) if known and self.rng.random() < 0.7 else self._one(-1, 0, 1, 2, 3, "N", "K")
        x, y = (self._integer(names, depth - 1) for _ in range(2))
        return self._one(
            ("+", x, y), ("-", x, y), ("-", y, x), ("*", x, y), ("neg", x), ("min", x, y), ("max", x, y, 0),
            ("mod", x, self._one(2, 3)), (self._one("pow", "^"), x, 2), ("pow", 2, ("mod", x, 3)),
            (self._one("floor", "ceil"), self._one(("/", x, 2), ("*", ("/", x, 4), y), ("/", ("/", x, 2), 0.25))),
            lambda: ("?", self._condition(names, depth - 1), x, y),
        )  # fmt: skip

    def _condition(self, names, depth):
        if depth <= 0 or self.rng.random() < 0.3:
            name = self._one(*names)
            if name[0] in 'bh"':
                return self._one(name, name, ("!", name), ("=", name, "B"))
            left = self._one(name, name, name, ("/", name, 2), lambda: self._integer(names, depth))
            return self._one("=", "!=", "<", "<=", ">", ">="), left, self._integer(names, depth - 1)
        x, y = (self._condition(names, depth - 1) for _ in range(2))
        return self._one(
            ("&", x, y), ("|", x, y), ("|", y, x), ("!", x), ("=>", x, y), ("<=>", x, y), (self._one("=", "!="), x, y),
            lambda: ("?", x, y, self._condition(names, 0)),
        )  # fmt: skip

    def _rate(self, names):
        x = self._integer(names, 1)
        return self._one(
            1, 2, 0.5, "r", ("*", "r", "p"), ("/", 3, 2), ("/", ("min", ("max", x, 0), 3), 2),
            ("+", 0.5, ("mod", x, 3)), ("+", 0.25, ("/", 2, ("+", 1, ("pow", x, 2)))), ("pow", 0.5, ("mod", x, 2)),
            ("?", self._condition(names, 0), "r", self._one(0, 0.75)),
        )  # fmt: skip

    def _chances(self, names, count):
        p = self._one(
            0.5, 0.25, "p", ("/", 1, 3), ("/", 1, ("+", 2, ("mod", self._integer(names, 1), 3))),
            ("?", self._condition(names, 0), "p", self._one(0, 0.5, 1)),
        )  # fmt: skip
        return [[1], [p, ("-", 1, p)], [("/", p, 2), ("-", 1, p), ("*", 0.5, p)]][count - 1]

    def _assignment(self, name, names):
        """A value, and any condition that keeps it in range."""
        low, high, _ = self.variables[name]
        if low is None:
            return self._one(True, False, ("!", name), ("!", name), self._condition(names, 1)), None
        x, up, down = self._integer(names, 2), ("+", name, 1), ("-", name, 1)
        return self._one(
            (up, ("<", name, high)), (("+", 1, name), ("!=", name, high)), (down, (">", name, low)),
            (("min", up, high), None), (("max", down, low), None), (0, None), (self.rng.randint(low, high), None),
            (("max", low, ("min", x, high)), None), (("+", ("mod", x, high - low + 1), low), None),
            (("?", ("<", name, high), up, low), None),
        )  # fmt: skip

    def _command(self, own, names, actions):
        action, count = self._one("", "", *actions), self._one(1, 1, 2, 2, 3)
        # PRISM lets only unlabelled commands set a global variable.
        settable = own + [name for name in self.globals if not action and name in names]
        guards, updates = [self._condition(names, self._one(0, 0, 1, 2))] * (self.rng.random() < 0.7), []
        for weight in [self._rate(names) for _ in range(count)] if self.is_continuous else self._chances(names, count):
            values = {}
            for name in self.rng.sample(settable, min(self._one(0, 1, 1, 1, 1, 2, 2), len(settable))):
                values[name], needed = self._assignment(name, names)
                guards += [needed] * (needed is not None)
            updates.append((weight, values))
        guard = guards.pop() if guards else True
        for other in guards:
            guard = ("&", other, guard)
        return Command(action, guard, updates)

    def _variable(self, is_boolean):
        """A name's first letter gives its type: b and h are booleans, and x, g and f are integers."""
        name, low = (
            f"{'b' if is_boolean else 'x'}{len(self.variables)}",
            self._one(0, 0, -1, -1 if self.is_wide else -2),
        )
        high = low + 1 if self.is_wide else self.rng.randint(1, 3)
        initial = self._one(low, self.rng.randint(low, high))
        self.variables[name] = (
            Variable(None, None, self._one(False, True)) if is_boolean else Variable(low, high, initial)
        )
        return name

    def _draw(self):
        rng, one = self.rng, self._one
        self.constants = {"N": one(1, 2, 3), "K": ("-", "N", one(1, 3)), "B": one(True, False)}
        self.constants |= {"p": one(0.125, 0.3), "q": ("-", 0.9, "p"), "r": one(0.4, 2), "s": ("/", "N", 2)}
        self.variables, self.formulas, self.modules, self.commands = {}, {}, [], []
        self.globals = [self._variable(rng.random() < 0.3) for _ in range(one(0, 0, 1))]
        count = rng.randint(6, 8) if self.is_wide else one(1, 2, 2, 3)
        owned = [
            [self._variable(rng.random() < 0.3) for _ in range(1 if self.is_wide else one(1, 1, 2))]
            for _ in range(count)
        ]
        self.unbounded = {name for name in self.variables if rng.random() < 0.07}
        for number, own in enumerate(owned):
            others = [name for name in self.variables if name not in own]
            names = own + rng.sample(others, min(len(others), 1 if self.is_wide else 2))
            self.formulas[f"f{number}"] = self._integer(names, 2)
            self.formulas[f"h{number}"] = self._condition([*names, f"f{number}"], 1)
            actions = [f"a{number // 2}"] if self.is_wide else ["a0", "a1"]
            readable = [*names, *own, f"f{number}", f"h{number}"]
            commands = [self._command(own, readable, actions) for _ in range(rng.randint(2, 4))]
            self.modules.append((f"m{number}", own, commands))
            self.commands.append(commands)
            if rng.random() < (0.1 if self.is_wide else 0.3):
                self._copy(f"m{number}", own, [name for name in names if name not in own + self.globals], commands)
        names = [*self.variables, *self.formulas]
        self.labels = {f'"l{number}"': self._condition(names, 1) for number in range(2)}
        actions = sorted({own.action for commands in self.commands for own in commands})
        self.rewards = {
            name: [
                (one(None, one(*actions)), one(True, self._condition(names, 1)), self._rate(names))
                for _ in range(rng.randint(1, 3))
            ]
            for name in ("first", "second")
        }

    def _copy(self, base, own, others, commands):
        renaming = {name: f"{name}c" for name in own}
        self.variables |= {new: self.variables[old] for old, new in renaming.items()}
        options = [("p", "q"), ("r", "s"), ("K", "N"), *((own.action, "z") for own in commands[:1] if own.action)]
        options += [(name, own[0]) for name in others if name[0] == own[0][0]]  # The copy reads its original.
        renaming |= {old: new for old, new in options if self.rng.random() < 0.5}

        def renamed(expression):
            if isinstance(expression, tuple):
                return expression[0], *map(renamed, expression[1:])
            if expression in self.formulas:
                return renamed(self.formulas[expression])
            return renaming.get(expression, expression)

        def copied(weight, values):
            return renamed(weight), {renamed(name): renamed(own) for name, own in values.items()}

        self.modules.append((f"{base}c", base, renaming))
        self.commands.append(
            [
                Command(renamed(action), renamed(guard), [copied(*own) for own in rest])
                for action, guard, rest in commands
            ]
        )

    def text(self, for_storm=False):
        """Storm has other rules of precedence, so it gets every bracket."""

        def show(expression):
            return written(expression, for_storm)

        def declared(name):
            low, high, initial = self.variables[name]
            if low is not None and name in self.unbounded and not for_storm:  # It crashes on renaming one.
                return f"{name} : int init {initial};"
            kind = "bool" if low is None else f"[{low}..{high}]"
            return f"{name} : {kind}{f' init {show(initial)}' * (initial != (low or 0))};"

        def update(weight, values, is_alone):
            assignments = " & ".join(f"({name}'={show(own)})" for name, own in values.items()) or "true"
            return assignments if is_alone and weight == 1 else f"{show(weight)} : {assignments}"

        types, lines = {"N": "int", "K": "int", "B": "bool"}, ["ctmc" if self.is_continuous else "dtmc"]
        lines += [f"const {types.get(name, 'double')} {name} = {show(own)};" for name, own in self.constants.items()]
        lines += [f"global {declared(name)}" for name in self.globals]
        lines += [f"formula {name} = {show(own)};" for name, own in self.formulas.items()]
        for name, own, body in self.modules:
            if isinstance(body, dict):
                lines.append(f"module {name} = {own} [{', '.join(map('='.join, body.items()))}] endmodule")
                continue
            lines += [f"module {name}", *(f"  {declared(variable)}" for variable in own)]
            for action, guard, updates in body:
                outcomes = " + ".join(update(*each, len(updates) == 1) for each in updates)
                lines.append(f"  [{action}] {show(guard)} -> {outcomes};")
            lines.append("endmodule")
        lines += [f"label {name} = {show(own)};" for name, own in self.labels.items()]
        for name, items in self.rewards.items():
            lines.append(f'rewards "{name}"')
            lines += [f"  {f'[{own}] ' * (own is not None)}{show(guard)} : {show(size)};" for own, guard, size in items]
            lines.append("endrewards")
        return "\n".join(lines) + "\n"

    def _set(self, at_start):
        """Mostly one that is `at_start` at the start and not everywhere, as others make the answer plain."""
        names = [*self.variables, *self.formulas]
        for _ in range(self._one(1, 20, 20, 20, 20, 20)):
            own = self._condition(names, self._one(0, 1, 2))
            if self.rng.random() < 0.25:  # Storm reads labels only outside comparisons and arithmetic.
                label = self._one(*self.labels, '"deadlock"', '"init"')
                own = self._one(label, ("!", label), ("&", label, own), ("|", own, label))
            if (inside := self.explored.values(own))[0] == at_start and (inside != at_start).any():
                break
        return own

    def _time(self):
        return self._one(0, 0.25, 0.5, 1, 1, 1.5, 2, 4) if self.is_continuous else self._one(0, 1, 2, 2, 3, 4, 7, 12)

    def _bound(self):
        time, step = self._time(), 0 if self.is_continuous else 1
        longer = time + self._one(1, 3)
        return self._one(
            *[("", 0, math.inf), (f"<={time}", 0, time)] * 2, (f"<{longer}", 0, longer - step),
            (f">={time}", time, math.inf), (f">{longer}", longer + step, math.inf), (f"={time}", time, time),
            (f"[{time},{longer}]", time, longer), (f"[{time},{time}]", time, time),
        )  # fmt: skip

    def property(self, number, kind=None):
        """The same arguments give the same one, whatever was asked before."""
        self.rng = random.Random(f"{self.seed} {self.is_wide} {number} {kind}")
        kind, chain = kind or self._one(*KINDS, "F", "U"), self.explored
        left, right = self._set(kind != "R"), self._set(kind in ("G", "R"))
        name, time = self._one(*self.rewards), self._time()
        if kind in ("F", "U", "G", "W", "R"):
            return self._until(kind, left, right)
        reward = f'R{{"{name}"}}'
        goal, earned = chain.values(right), chain.rewards(self.rewards[name])
        head, path, answer = {
            "X": lambda: ("P", "X {}", chain.next(goal)),
            "S": lambda: ("S", "{}", chain.long_run(1.0 * goal)),
            "T": lambda: ("T", "F {}", chain.total(1 + 0 * earned, goal)),
            "R F": lambda: (reward, "F {}", chain.total(earned, goal)),
            "R S": lambda: (reward, "S", chain.long_run(earned)),
            "R C": lambda: (reward, f"C<={time}", chain.after(time, 0 * earned, earned=earned)[0]),
            "R I": lambda: (reward, f"I={time}", chain.after(time, chain.rewards(self.rewards[name], False))[0]),
        }[kind]()
        short = self._one(head, "R") if head == 'R{"first"}' else head
        text = f"{short}=? [ {path.format(_operand(right))} ]"
        for_storm = f"{head}=? [ {path.format(_operand(right, True))} ]"
        return Property(kind, text, for_storm, float(answer), time if kind in ("R C", "R I") else math.inf)

    def _until(self, kind, a, b):
        """PRISM defines the others by U, as here."""
        (bound, first, last), not_a, not_b = self._bound(), ("!", a), ("!", b)
        hold, goal = {
            "F": (True, b), "U": (a, b), "G": (True, not_b), "W": (("&", a, not_b), ("&", not_a, not_b)),
            "R": (not_a, not_b),
        }[kind]  # fmt: skip
        answer = float(self.explored.until(self.explored.values(hold), self.explored.values(goal), first, last))
        text = f"P=? [ {f'{_operand(a)} ' * (kind in 'UWR')}{kind}{bound} {_operand(b)} ]"
        for_storm = f"P=? [ {_operand(hold, True)} U{bound} {_operand(goal, True)} ]"
        return Property(kind, text, for_storm, answer if kind in "FU" else 1 - answer, last)


def _operand(expression, for_storm=False):
    """A leading minus would be read as part of the bound before it."""
    text = written(expression, for_storm)
    return f"({text})" if text[0] == "-" else text
