"""JANI files, against closed forms."""

import contextlib
import copy
import functools
import json
import math
import re
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import adaptvr as av
from adaptvr._model_files.jani.reader import read_jani


def op(operator, *operands, **keys):
    names = [(), ("exp",), ("left", "right"), ("if", "then", "else")][len(operands)]
    return {"op": operator, **dict(zip(names, operands, strict=True)), **dashed(keys)}


def dashed(keys):
    return {key.replace("_", "-"): value for key, value in keys.items()}


def call(name, *arguments):
    return {"op": "call", "function": name, "args": list(arguments)}


def function(name, body, *parameters, kind="int"):
    return {"name": name, "type": kind, "parameters": [{"name": x, "type": "int"} for x in parameters], "body": body}


def bounded(low, high):
    ends = {"lower-bound": low, "upper-bound": high}
    return {"kind": "bounded", "base": "int", **{key: own for key, own in ends.items() if own is not None}}


def variable(name, kind="int", initial=0):
    return {"name": name, "type": kind} | ({} if initial is None else {"initial-value": initial})


def transient(name, kind="real", initial=0):
    return variable(name, kind, initial) | {"transient": True}


def sets(name, value, index=None):
    return {"ref": name, "value": value} | ({} if index is None else {"index": index})


def to(*assignments, p=1, location="l"):
    return {"location": location, "probability": {"exp": p}, "assignments": list(assignments)}


def edge(*destinations, location="l", action=None, **wrapped):
    keys = {key: {"exp": own} for key, own in wrapped.items()} | ({"action": action} if action else {})
    return {"location": location, "destinations": list(destinations), **keys}


def automaton(name, *edges, values=(), **keys):
    locations = [{"name": "l", "transient-values": list(values)}]
    return {"name": name, "locations": locations, "initial-locations": ["l"], "edges": list(edges), **dashed(keys)}


def model(kind, variables, *automata, elements=None, syncs=(), **keys):
    system = {
        "elements": [{"automaton": own} for own in elements or [own["name"] for own in automata]],
        "syncs": [{"synchronise": own, "result": "a"} for own in syncs],
    }
    return {
        "jani-version": 1, "name": "m", "type": kind, "actions": [{"name": "a"}, {"name": "b"}],
        "variables": variables, "automata": list(automata), "system": system, **dashed(keys),
    }  # fmt: skip


def asking(document, *queries):
    filters = (op("filter", fun="values", values=own, states=op("initial")) for own in queries)
    return document | {"properties": [{"name": "q" + "'" * at, "expression": own} for at, own in enumerate(filters)]}


def read(document, **constants):
    text = document if isinstance(document, str) else json.dumps(document, indent=1, ensure_ascii=False)
    Path("m.jani").write_text(text, encoding="utf-8")
    return av.read_model("m.jani", constants=constants)


def solved(problem):
    return float(av.estimate(problem, rng=0).mean)


def answer(document, query, **constants):
    return solved(read(asking(document, query), **constants).query("q"))


def close(value):
    return pytest.approx(value, rel=1e-6, abs=1e-12)


def chance(operator, *operands, **bounds):
    return op("Pmin", op(operator, *operands, **bounds))


def mean(reward, *kinds, **keys):
    return op("Emax", reward, accumulate=list(kinds), **keys)


def cost_within(most, reward="cost"):
    return [{"exp": reward, "accumulate": ["steps"], "bounds": {"upper": most}}]


UP, DONE = sets("x", op("+", "x", 1)), op("=", "x", 2)
MARKS = [transient("cost"), transient("level"), transient("done", "bool", False)]
VALUES = [sets("level", op("+", "x", 1)), sets("done", DONE)]


def coin(**keys):
    """It waits for two heads, each with a chance of 1/4. A tail costs 3."""
    toss = edge(to(UP, p=0.25), to(sets("cost", 3), p=0.75), guard=op("<", "x", 2))
    variables = [variable("x", bounded(0, 2)), *MARKS]
    return copy.deepcopy(model("dtmc", variables, automaton("A", toss, values=VALUES)) | dashed(keys))


def arrivals():
    """It waits for two arrivals at rate 2. Each costs 3."""
    arrive = edge(to(UP, sets("cost", 3)), guard=op("<", "x", 2), rate=2)
    return model("ctmc", [variable("x", bounded(0, 2)), *MARKS], automaton("A", arrive, values=VALUES))


def switch():
    """It is on for 2/5 of the time. Turning on costs 7."""
    edges = edge(to(sets("on", True), sets("cost", 7)), guard=op("¬", "on"), rate=2)
    off = edge(to(sets("on", False)), guard="on", rate=3)
    variables = [variable("on", "bool", False), transient("cost"), transient("level")]
    return model("ctmc", variables, automaton("A", edges, off, values=[sets("level", op("ite", "on", 10, 0))]))


def two_heads(tosses):
    return 1 - 0.75**tosses - tosses * 0.25 * 0.75 ** (tosses - 1)


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        (chance("F", "done"), 1),
        (chance("F", op("deadlock"), step_bounds={"upper": 3}), two_heads(3)),
        (chance("U", op("initial"), op("=", "x", 1), step_bounds={"upper": 2}), 1 - 0.75**2),
        (chance("U", True, "done", step_bounds={"upper": 5}), two_heads(5)),
        (chance("F", "done", step_bounds={"upper": 5, "upper-exclusive": True}), two_heads(4)),
        (chance("F", "done", time_bounds={"upper": 4.5, "upper-exclusive": True}), two_heads(4)),
        (chance("F", op("=", "x", 0), step_bounds={"lower": 2, "lower-exclusive": True, "upper": 9}), 0.75**3),
        (chance("F", True, step_bounds={"upper": 0, "upper-exclusive": True}), 0),
        (chance("G", op("¬", "done"), step_bounds={"upper": 5}), 1 - two_heads(5)),
        (chance("W", op("=", "x", 0), "done", step_bounds={"upper": 3}), 0.75**3),
        (chance("W", op("=", "x", 0), op("=", "x", 1), step_bounds={"upper": 3}), 1),
        (chance("R", op("=", "x", 1), op("=", "x", 0), step_bounds={"upper": 3}), 0.75**3),
        (chance("R", op("=", "x", 1), op("<", "x", 2)), 1),
        (chance("F", "done", reward_bounds=cost_within(8)), two_heads(4)),
        (chance("F", "done", reward_bounds=cost_within(9) + cost_within(4, op("/", "cost", 3))), two_heads(5)),
        (chance("F", "done", reward_bounds=cost_within(6, 1)), two_heads(6)),
        (mean(1, "steps", reach="done"), 8),
        (mean(1, "time", reach="done"), 8),
        (mean("cost", "steps", reach="done"), 18),
        (mean("cost", "steps"), 18),
        (mean("cost", "steps", step_instant=2), 4.5),
        (mean("level", "exit", reach="done"), 12),
        (mean("level", "steps", reach="done"), 0),
        (mean(op("+", "level", "cost"), "steps", "exit", reach="done"), 30),
        (mean("level", step_instant=2), 1.5),
    ],
)
def test_properties_of_a_dtmc(query, expected):
    assert answer(coin(), query) == close(expected)


@pytest.mark.parametrize(
    ("document", "query", "expected"),
    [
        (arrivals, chance("F", "done", time_bounds={"upper": 1, "upper-exclusive": True}), 1 - 3 * math.exp(-2)),
        (arrivals, chance("F", op("=", "x", 0), time_bounds={"lower": 1, "upper": 2}), math.exp(-2)),
        (arrivals, chance("U", False, True, time_bounds={"lower": 0, "lower-exclusive": True}), 0),
        (arrivals, chance("F", "done", step_bounds={"upper": 1}), 0),
        (arrivals, chance("F", "done", step_bounds={"upper": 2}, time_bounds={"upper": 1}), 1 - 3 * math.exp(-2)),
        (arrivals, mean(1, "time", reach="done"), 1),
        (arrivals, mean(1, "steps", reach="done"), 2),
        (arrivals, mean("level", "time", reach="done"), 1.5),
        (arrivals, mean("level", "exit", reach="done"), 3),
        (arrivals, mean("cost", "steps", "time", time_instant=1), 3 * (2 - 4 * math.exp(-2))),
        (arrivals, op("Emin", "level", time_instant=1), 3 - 4 * math.exp(-2)),
        (switch, op("Smin", "on"), 0.4),
        (switch, op("Smax", "level"), 4),
        (switch, op("Smax", op("ite", "on", 5, 1)), 2.6),
        (switch, op("Smin", "cost"), 8.4),
        (switch, op("Smin", "cost", accumulate=["steps"]), 8.4),
        (switch, op("Smin", op("+", "cost", "level"), accumulate=["time"]), 4),
    ],
)
def test_properties_of_a_ctmc(document, query, expected):
    assert answer(document(), query) == close(expected)


@pytest.mark.parametrize(
    ("operator", "value", "is_mirrored", "expected"),
    [
        ("≥", 0.5, False, ">="),
        ("<", 0.5, True, ">"),
        ("≥", 0.5, True, "<="),
        ("=", 1, True, ">="),
        ("≠", 0, False, ">"),
    ],
)
def test_thresholds(operator, value, is_mirrored, expected):
    sides = [chance("F", "done"), value][:: -1 if is_mirrored else 1]
    reading = read_jani(json.dumps(asking(coin(), op(operator, *sides))), "m.jani", {})
    assert reading.properties["q"]().threshold == (expected, value)


def test_queries_in_the_syntax_of_prism():
    chain = read(coin(functions=[function("twice", op("*", 2, "x"))], constants=[{"name": "K", "type": "int"}]), K=4)
    assert solved(chain.query('P=? [ F<=5 "done" ]')) == close(two_heads(5))
    assert solved(chain.query("P=? [ F<=K twice=4 & level=3 ]")) == close(two_heads(4))
    assert solved(chain.query('R{"cost"}=? [ F x=2 ]')) == close(18)
    assert solved(chain.query('R{"level"}=? [ F x=2 ]')) == close(12)


def test_instances_have_their_own_variables_and_locations():
    part = automaton(
        "a part",
        edge(to(sets("y", op("+", "y", 1)), sets("x", op("+", "x", call("next"))), location="m"), rate=1),
        locations=[{"name": "m"}, {"name": "l"}],
        variables=[variable("y", bounded(0, None))],
        functions=[function("next", op("+", "y", 1))],
    )
    document = model("ctmc", [variable("x", bounded(None, 3))], part, elements=["a part"] * 3)
    assert answer(document, mean(1, "time", reach=op("=", "x", 3))) == close(1 + 1 / 2 + 1 / 3)
    assert solved(read(document).query("P=? [ a_part_1_y=0 U a_part_2_y=1 ]")) == close(0.5)


def pair(first, second, syncs=(["a", "b"],), kind="ctmc"):
    variables = [variable("x", bounded(0, 9)), variable("y", bounded(0, 9)), transient("cost"), transient("price")]
    return model(kind, variables, automaton("A", *first), automaton("B", *second), syncs=syncs)


FRESH, MOVED = op("=", "x", 0), op(">", "x", 0)


def test_vectors_multiply_rates_and_block_what_they_do_not_name():
    first = [edge(to(sets("x", x)), action=own, rate=2, guard=FRESH) for x, own in enumerate(["a", "b", None], 1)]
    second = [edge(to(sets("y", 1), p=0.5), to(p=0.5), action="b", rate=3)]
    assert answer(pair(first, second), chance("F", op("=", "y", 1))) == close(3 / 8)
    assert answer(pair(first, second), chance("F", op("=", "x", 2))) == 0
    assert answer(pair(first, second, [["a", "b"], ["b", None]]), chance("F", op("=", "x", 2))) == close(0.2)
    assert answer(pair(first, second, []), chance("F", op("=", "x", 3))) == close(1)


def test_a_lone_automaton_needs_no_vectors():
    document = coin()
    document["automata"][0]["edges"][0]["action"] = "a"
    del document["system"]["syncs"]
    assert answer(document, mean(1, "steps", reach="done")) == close(8)


def test_an_input_enabled_action_never_blocks():
    first = [edge(to(UP), action="a", rate=2, guard=op("<", "x", 2))]
    document = pair(first, [edge(to(sets("y", 1)), action="b", rate=4, guard=FRESH)])
    document["system"]["elements"][1]["input-enable"] = ["b"]
    assert answer(document, mean(1, "time", reach=DONE)) == close(1 / 8 + 1 / 2)


def test_rewards_of_synchronising_edges():
    first = [edge(to(UP, sets("cost", 2), p=0.5), to(UP, p=0.5), action="a", guard=FRESH)]
    second = [edge(to(sets("price", 3), p=0.25), to(sets("price", 7), p=0.75), action="b")]
    document = pair(first, second, kind="dtmc")
    assert answer(document, mean(op("*", "cost", "price"), "steps", reach=MOVED)) == close(6)
    assert answer(document, chance("F", MOVED, reward_bounds=cost_within(3, "price"))) == close(0.25)
    with pytest.raises(ValueError, match="Several edges that synchronise"):
        answer(document, chance("F", MOVED, reward_bounds=cost_within(3, op("+", "cost", "price"))))
    second[0]["destinations"][0]["assignments"].append(sets("cost", 1))
    with pytest.raises(ValueError, match="both set `cost`"):
        answer(document, mean("cost", "steps", reach=MOVED))


def test_each_index_sees_the_lower_ones():
    assignments = sets("y", op("+", call("get"), "y"), 1), sets("x", 3), sets("y", op("+", call("get"), 1))
    first = [edge(to(*assignments, sets("x", 5, 1), sets("cost", "y", 2)), action="a", rate=1, guard=FRESH)]
    document = pair(first, [edge(to(), action="b")]) | {"functions": [function("get", "x")]}
    assert answer(document, chance("F", op("∧", op("=", "x", 5), op("=", "y", 4)))) == close(1)
    assert answer(document, mean("cost", "steps", reach=MOVED)) == close(4)
    document["automata"][1]["edges"] = [edge(to(sets("price", call("get"), 1)), action="b")]
    with pytest.raises(ValueError, match=r"reads `x`.*lower `index`"):
        read(document)


def test_a_transient_variable_has_the_locations_value_in_a_guard_and_is_reset_in_a_move():
    step = edge(to(sets("x", op("+", "t", 1))), guard=op("∧", FRESH, op("=", "t", 7)))
    variables = [variable("x", bounded(0, 9)), transient("t", "int", 1)]
    assert answer(model("dtmc", variables, automaton("A", step, values=[sets("t", 7)])), chance("F", DONE)) == close(1)


def test_operators():
    cases = [
        (op("%", -1, 3), 2), (op("pow", 2, 5), 32), (op("log", 81, 3), 4), (op("floor", op("log", 1000, 10)), 3),
        (op("ceil", -1.5), -1), (op("trc", -1.5), -1), (op("sgn", -0.1), -1), (op("abs", -2), 2), (op("/", 1, 2), 0.5),
        (op("min", 1, 2), 1), (op("max", 1, 2), 2), (op("ite", op("⇒", False, False), 1, 2), 1),
        (op("cos", {"constant": "π"}), -1), (op("log", {"constant": "e"}, 2), 1 / math.log(2)),
        (op("cot", 1), 1 / math.tan(1)), (op("asec", 2), math.pi / 3), (op("csch", 1), 1 / math.sinh(1)),
        (op("acoth", 2), math.log(3) / 2),
    ]  # fmt: skip
    constants = [{"name": f"c{at}", "type": "real", "value": own} for at, (own, _) in enumerate(cases)]
    reading = read_jani(json.dumps(coin(constants=constants)), "m.jani", {})
    values = [reading.network.at_start(reading.names[own["name"]]()) for own in constants]
    assert values == close([expected for _, expected in cases])


def test_constants():
    constants = [{"name": "p", "type": "real"}, {"name": "T", "type": bounded(0, 9)}]
    document = coin(constants=[*constants, {"name": "r", "type": "real", "value": op("-", 1, "p")}])
    for own, name in zip(document["automata"][0]["edges"][0]["destinations"], "pr", strict=True):
        own["probability"]["exp"] = name
    document = asking(document, mean(1, "steps", reach="done"), chance("F", "done", step_bounds={"upper": "T"}))
    with pytest.raises(ValueError, match="constants `p`, `T` have no value"):
        read(document)
    assert solved(read(document, p=0.5).query("q")) == close(4)
    with pytest.raises(ValueError, match="constant `T` has no value"):
        read(document, p=0.5).query("q'")
    with pytest.raises(ValueError, match="`T` is 10, outside its range"):
        read(document, p=0.5, T=10)
    document["constants"][0]["value"] = 0.5
    assert solved(read(document, p=0.25, T=5).query("q'")) == close(two_heads(5))


def test_a_restriction_can_give_the_initial_state():
    free = [variable("x", bounded(0, 2), None), variable("b", "bool", None), variable("z", "int", None)]
    condition = op("∧", op("∧", op("=", 1, "x"), op("¬", "b")), op("=", "z", "w"))
    variables = [*free, variable("one", bounded(4, 4), None), variable("w", "int", 5000), *MARKS]
    document = coin(variables=variables, restrict_initial={"exp": condition})
    assert answer(document, mean(op("+", "z", "one"), "steps", reach="done")) == close(4 * 5004)


def test_long_chains_and_repeated_calls_are_cheap():
    chain = functools.reduce(lambda left, _: op("+", left, "x"), range(700), 0)
    constants = [{"name": f"c{at}", "type": "int", "value": f"c{at - 1}" if at else 1400} for at in range(500)]
    doubling = [function(f"f{at + 1}", op("max", call(f"f{at}", "n"), call(f"f{at}", "n")), "n") for at in range(60)]
    document = coin(constants=constants, functions=[function("f0", "n", "n"), *doubling])
    goal = op("=", call("f60", chain), "c499")
    text = json.dumps(asking(document, chance("F", goal, step_bounds={"upper": 5})))
    assert solved(read(text).query("q")) == close(two_heads(5))


def test_calls_that_never_repeat_meet_a_limit(monkeypatch):
    monkeypatch.setattr("adaptvr._model_files.jani.expressions.MOST_WORK", 20_000)
    halves = [[call(f"f{at}", op("+", op("*", "n", 2), bit)) for bit in (0, 1)] for at in range(45)]
    functions = [function("f0", 0, "n"), *(function(f"f{at}", op("+", *own), "n") for at, own in enumerate(halves, 1))]
    with pytest.raises(ValueError, match="more than 20,000 operations"):
        answer(coin(functions=functions), mean(call("f45", 1), "steps"))


def with_edge(*destinations, **keys):
    return coin(automata=[automaton("A", edge(*destinations, **keys))])


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        (coin(type="mdp"), "is an MDP"),
        (coin(type="pta"), "timed automaton"),
        (coin(features=["x-something"]), "feature `x-something`"),
        (coin(variables=[variable("x", "clock")]), "type `clock`"),
        (coin(variables=[variable("x", {"kind": "array", "base": "int"})]), "type `array`"),
        (coin(variables=[variable("x", "real")]), "real variable that is not transient"),
        (coin(variables=[variable("x", bounded(0, 2), None), *MARKS]), "several initial states"),
        (coin(variables=[variable("x", bounded(0, 2), 3), *MARKS]), "outside its range"),
        (coin(variables=[variable("x"), variable("x")]), "declared twice"),
        (coin(restrict_initial={"exp": DONE}), "No initial state"),
        (coin(automata=[automaton("A", initial_locations=["l", "m"])]), "several initial states"),
        (with_edge(to(sets("x", {"distribution": "DiscreteUniform", "args": [0, 1]}))), "Distribution sampling"),
        (with_edge(to(sets("x", op("nondet", True, var="v")))), "nondeterministic selection"),
        (with_edge(to(sets("x", op("aa", "x", index=0)))), "arrays"),
        (with_edge(to(sets("x", 0.5))), "must be an integer"),
        (with_edge(to(UP, UP)), "two values at once"),
        (with_edge(to(location="m")), "no location `m`"),
        (with_edge(to(), guard="y"), "named `y`"),
        (with_edge(to(), guard=1), "`guard` must be true or false"),
        (with_edge(to(), action="c"), "No action named `c`"),
        (with_edge(to(), rate=1), "DTMC cannot have a `rate`"),
        (with_edge(to(), priority=1), "key `priority`"),
        (with_edge(to()) | {"type": "ctmc"}, "needs a `rate`"),
        (with_edge(to(p=call("f"))) | {"functions": [function("f", call("f"))]}, "Recursion"),
        (with_edge(to(p=math.nan)), "not finite"),
        (pair([], [], [["a"]]), "for each of the 2"),
        ('{"jani-version": 1,\n "type": }', "line 2, column 10: This is not valid JSON"),
        ('{"jani-version": 1, "type": "dtmc", "type": "ctmc"}', "key `type` twice"),
        ('{"jani-version": ' + "9" * 5000 + "}", "`jani-version` 1"),
        ('{"jani-version": ' + "[" * 5000, "more than 900 deep"),
    ],
    ids=lambda own: own[:30] if isinstance(own, str) else "",
)
def test_models_that_are_refused(document, cause):
    with pytest.raises(ValueError, match=r"m\.jani, line \d+, column \d+: ") as caught:
        read(document)
    assert cause in str(caught.value)


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        (chance("F", op(">", chance("F", "done"), 0.5)), "properties inside expressions"),
        (chance("F", op("G", "done")), "nested path formulas"),
        (op("∀", op("F", "done")), "`∀` at its top"),
        (op("=", chance("F", "done"), 0.5), "with 0 or 1"),
        (chance("F", "done", step_bounds={"upper": "x"}), "must be constant"),
        (chance("W", True, "done", step_bounds={"lower": 1}), "lower bound on `W`"),
        (chance("F", "done", reward_bounds=cost_within(3, op("/", "cost", 2))), "non-negative integers"),
        (chance("F", "done", reward_bounds=[cost_within(3)[0] | {"bounds": {"lower": 1}}]), "lower bound on a reward"),
        (mean("cost", "steps", reward_instants=[]), "reward-instants"),
        (mean("level", "steps", "time", reach="done"), "use `exit`"),
        (mean("cost", reach="done"), "without `accumulate`"),
    ],
)
def test_a_property_is_refused_only_when_it_is_asked_for(query, cause):
    chain = read(asking(coin(), query))
    with pytest.raises(ValueError, match=re.escape(cause)):
        chain.query("q")


def test_an_error_points_at_its_object():
    document = with_edge(to(), guard=op("∧", True, op("xor", True, False))) | {"name": '"}{\\'}
    with pytest.raises(ValueError, match="`xor`") as caught:
        read(document)
    line, column = map(int, re.search(r"line (\d+), column (\d+)", str(caught.value)).groups())
    lines = Path("m.jani").read_text(encoding="utf-8").splitlines()
    assert lines[line - 1][column - 1] == "{" and "xor" in lines[line]


def slots(node):
    for key, own in node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ():
        yield node, key
        yield from slots(own)


def rich_document():
    document = coin(
        constants=[{"name": "K", "type": bounded(0, 9), "value": 3}],
        functions=[function("f", op("+", "n", "K"), "n")],
        restrict_initial={"exp": op("=", "z", 1)},
    )
    document["variables"].append(variable("z", bounded(0, "K"), None))
    document["automata"][0]["edges"].append(edge(to(sets("z", 0), sets("cost", "z", 1)), action="a"))
    step = edge(to(sets("y", call("f", "y")), location="m"), action="b")
    locations = [{"name": "l"}, {"name": "m"}]
    document["automata"].append(automaton("B", step, locations=locations, variables=[variable("y")]))
    document["system"] = {
        "elements": [{"automaton": "A"}, {"automaton": "B", "input-enable": ["b"]}],
        "syncs": [{"synchronise": ["a", "b"], "result": "a"}],
    }
    steps = {"lower": 1, "upper": "K", "upper-exclusive": True}
    until = chance("U", True, "done", step_bounds=steps, reward_bounds=cost_within(5))
    return asking(document, op("<", until, 0.5), mean("cost", "steps", "exit", reach="done"), op("Smin", "level"))


RICH = json.dumps(rich_document())
ODD = [None, True, -1, 0.5, 1e300, 10**30, 10**400, math.inf, "", "ctmc", "\ud800\x1b", [], {}, [[]], op("/", 0, 0)]


def ask_everything(text):
    reading = read_jani(text, "m.jani", {})
    for entries in (reading.names, reading.labels, reading.rewards, reading.properties):
        for entry in entries.values():
            with placed_errors():
                entry()


@contextlib.contextmanager
def placed_errors():
    try:
        yield
    except ValueError as fault:
        assert re.search(r"m\.jani, line \d+, column \d+: ", str(fault))
        assert str(fault).isprintable() and len(str(fault)) < 500


def test_the_document_to_mutate_is_valid():
    assert len([own() for own in read_jani(RICH, "m.jani", {}).properties.values()]) == 3


@settings(max_examples=600)
@given(st.randoms(use_true_random=True), st.integers(1, 3))
def test_a_mutated_document_is_read_or_refused_with_a_place(random, count):
    document = json.loads(RICH)
    for _ in range(count):
        (holder, key), (other, other_key) = random.sample(list(slots(document)), 2)
        if random.random() < 0.2:
            del holder[key]
        else:
            holder[key] = copy.deepcopy(random.choice([other[other_key], random.choice(ODD)]))
    with placed_errors():
        ask_everything(json.dumps(document))


@settings(max_examples=200)
@given(st.integers(0, len(RICH)), st.integers(0, 9), st.text('{}[]",:\\\n0e-', max_size=3))
def test_mutated_text_is_read_or_refused_with_a_place(start, length, text):
    with placed_errors():
        ask_everything(RICH[:start] + text + RICH[start + length :])
