"""SBML files, against closed forms and chains that are written out by hand."""

import math
import re
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

import adaptvr as av
from adaptvr._model_files.sbml.reader import read_sbml

libsbml = pytest.importorskip("libsbml")

MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'
LISTS = (
    "FunctionDefinition", "Compartment", "Species", "Parameter", "InitialAssignment", "Rule", "Constraint", "Reaction",
    "Event",
)  # fmt: skip


def mathml(formula):
    if formula.startswith("<"):
        return MATH.format(formula)
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def species(name, amount=0, extra="", only_substance=True, boundary=False, given_as="initialAmount"):
    value = "" if amount is None else f'{given_as}="{amount}"'
    return "Species", (
        f'<species id="{name}" compartment="cell" {value} hasOnlySubstanceUnits="{str(only_substance).lower()}" '
        f'boundaryCondition="{str(boundary).lower()}" constant="false" {extra}/>'
    )


def parameter(name, value=None):
    value = "" if value is None else f'value="{value}"'
    return "Parameter", f'<parameter id="{name}" {value} constant="false"/>'


def cell(size=None, dimensions=3):
    size = "" if size is None else f'size="{size}"'
    return "Compartment", f'<compartment id="cell" {size} spatialDimensions="{dimensions}" constant="false"/>'


def function(name, formula, annotation=""):
    return "FunctionDefinition", f'<functionDefinition id="{name}">{annotation}{mathml(formula)}</functionDefinition>'


def rule(name, formula, kind="assignmentRule"):
    return "Rule", f'<{kind} variable="{name}">{mathml(formula)}</{kind}>'


def initially(name, formula):
    return "InitialAssignment", f'<initialAssignment symbol="{name}">{mathml(formula)}</initialAssignment>'


def reaction(name, scheme, law, **local):
    """As in "2 A + B -> C", or with "<->"."""
    sides = ""
    for kind, side in zip(("Reactants", "Products"), re.split("<?->", scheme), strict=True):
        references = "".join(
            f'<speciesReference species="{own}" stoichiometry="{count or 1}" constant="true"/>'
            for count, own in re.findall(r"([\d.]*) ?([A-Z]\w*)", side)
        )
        sides += f"<listOf{kind}>{references}</listOf{kind}>"
    local = "".join(f'<localParameter id="{key}" value="{own}"/>' for key, own in local.items())
    law = law and f"<kineticLaw>{mathml(law)}<listOfLocalParameters>{local}</listOfLocalParameters></kineticLaw>"
    return "Reaction", f'<reaction id="{name}" reversible="{str("<" in scheme).lower()}">{sides}{law}</reaction>'


def event(name, trigger, at_start=False, delay=None, **assignments):
    delay = f"<delay>{mathml(delay)}</delay>" if delay else ""
    parts = "".join(f'<eventAssignment variable="{x}">{mathml(y)}</eventAssignment>' for x, y in assignments.items())
    return "Event", (
        f'<event id="{name}" useValuesFromTriggerTime="true"><trigger initialValue="{str(not at_start).lower()}" '
        f'persistent="true">{mathml(trigger)}</trigger>{delay}<listOfEventAssignments>{parts}</listOfEventAssignments>'
        "</event>"
    )


def sbml(*parts, root=""):
    if "Compartment" not in dict(parts):
        parts = (*parts, cell())
    body = ""
    for kind in LISTS:
        tag = f"listOf{kind.removesuffix('s')}s"
        body += f"<{tag}>\n" + "".join(f"{text}\n" for own, text in parts if own == kind) + f"</{tag}>\n"
    namespace = "http://www.sbml.org/sbml/level3/version2/core"
    return f'<sbml xmlns="{namespace}" level="3" version="2" {root}>\n<model>\n{body}</model>\n</sbml>'


def converted(text, level, version):
    document = libsbml.readSBMLFromString(re.sub(r"<(listOf\w+)>\s*</\1>", "", text))
    assert document.setLevelAndVersion(level, version, False)
    return libsbml.writeSBMLToString(document)


def read(text, **constants):
    return read_sbml(text, "model.xml", constants)


def at_start(text, name, **constants):
    reading = read(text, **constants)
    return reading.network.at_start(reading.names[name]())


def moves(text, **state):
    """The rate and the next state of each command."""
    network = read(text).network
    names = [own.name for own in network.variables]
    row = np.array([[state[own] for own in names]])
    found = []
    for command in network.commands:
        ((weight, assignments),) = command.updates
        rate, *values = network.terms.evaluated([weight, *(own for _, own in assignments)], row)[0]
        found.append(
            (pytest.approx(rate), state | {names[x]: y for (x, _), y in zip(assignments, values, strict=True)})
        )
    return found


@pytest.fixture
def load(tmp_path):
    def load(text, **constants):
        (path := tmp_path / "model.xml").write_text(text, encoding="utf-8")
        return av.read_model(path, constants=constants)

    return load


def assert_near(problem, exact):
    result = av.estimate(problem, rng=0)
    assert result.mean == pytest.approx(exact, abs=5 * result.standard_error + 1e-6 * abs(exact))
    assert result.standard_error < 0.05 * abs(exact)


ARRIVALS = species("X"), parameter("k", 3), reaction("arrive", "-> X", "k")
QUEUE = *ARRIVALS, reaction("leave", "X ->", "k * X", k=0.5)


@pytest.mark.parametrize("level", [(2, 1), (2, 4), (3, 1), (3, 2)])
def test_every_level_gives_the_same_chain(level):
    assert moves(converted(sbml(*QUEUE), *level), X=4) == [(3, {"X": 5}), (2, {"X": 3})]


def test_a_mean_with_a_given_constant(load):
    assert_near(load(sbml(*QUEUE), k=4, X=2).mean("X", time=2), 8 - 6 * math.exp(-1))


def test_a_query(load):
    assert_near(load(sbml(*ARRIVALS)).query("P=? [ F<=2 X>5 ]"), stats.poisson.sf(5, 6))


def test_a_reversible_dimerisation_has_the_noise_of_both_directions(load):
    text = sbml(species("P", 8), species("D"), reaction("bind", "2 P <-> D", "0.3 * P * (P - 1) / 2 - 0.7 * D"))
    generator = np.zeros((5, 5))
    for d in range(4):
        generator[d, d + 1], generator[d + 1, d] = 0.15 * (8 - 2 * d) * (7 - 2 * d), 0.7 * (d + 1)
    generator -= np.diag(generator.sum(axis=1))
    generator[4] = 0
    assert_near(load(text).query("P=? [ F<=1 D=4 ]"), linalg.expm(generator)[0, 4])


def test_an_event_resets_a_count(load):
    counts = np.arange(60)
    text = sbml(*ARRIVALS, event("reset", "X >= 4", X="0"))
    assert_near(load(text).mean("X", time=1), stats.poisson.pmf(counts, 3) @ (counts % 4))


def test_an_event_switches_a_rate(load):
    generator = np.array([[-3, 3, 0, 0], [0, -3, 3, 0], [0, 0, -0.25, 0.25], [0, 0, 0, 0]])
    text = sbml(*ARRIVALS, event("slow", "X >= 2", k="0.25"))
    assert_near(load(text).query("P=? [ F<=2 X=3 ]"), linalg.expm(2 * generator)[0, 3])


def test_a_timed_event_limits_the_questions(load):
    model = load(sbml(*ARRIVALS, event("dose", "time >= 2.5", X="20")))
    assert_near(model.mean("X", time=2), 6)
    with pytest.raises(ValueError, match="`dose`"):
        av.estimate(model.mean("X", time=3), rng=0)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("piecewise(1, X < 2, 2, X < 5, 3)", 2), ("piecewise(1, X < 2, 7)", 7), ("root(3, 2 * X)", 2), ("sqrt(X)", 2),
        ("log(2, X)", 2), ("log(3, X)", math.log(4, 3)), ("log10(25 * X)", 2), ("ln(X)", math.log(4)),
        ("factorial(X)", 24), ("X^-1", 0.25), ("X^0.5", 2), ("1 < X < 3", 0), ("1 < X < 5", 1), ("X != 4", 0),
        ("xor(X > 1, X > 2, X > 3)", 1), ("implies(X > 1, X > 9)", 0), ("min(X, 7, 3)", 3), ("max(X, 7, 3)", 7),
        ("rem(-X, 3)", -1), ("quotient(-X, 3)", -1), ("ceil(X / 3) + floor(X / 3)", 3), ("abs(1 - X)", 3),
        ("sec(X)", 1 / math.cos(4)), ("coth(X)", 1 / math.tanh(4)), ("arccot(X)", math.atan(0.25)),
        ("arccsch(X)", math.asinh(0.25)), ("arccosh(X)", math.acosh(4)), ("avogadro / 1e23", 6.02214179),
        ("pi * exponentiale", math.pi * math.e), ("plus() + times()", 1), ("(X > 1) + 1", 2), ("!X", 0),
        ('<cn type="rational">1<sep/>8</cn>', 0.125), ('<cn type="e-notation"> 1.5 <sep/> -2 </cn>', 0.015),
        ('<cn type="integer">10000000000</cn>', 1e10), ("<apply><log/><cn>100</cn></apply>", 2),
        ("<semantics><ci> X </ci><annotation>x</annotation></semantics>", 4),
    ],
)  # fmt: skip
def test_mathml(formula, value):
    assert at_start(sbml(*ARRIVALS, parameter("y"), rule("y", formula)), "y", X=4) == pytest.approx(value)


def test_concentrations():
    parts = (
        species("X", 2.5, only_substance=False, given_as="initialConcentration"),
        species("Y", None, only_substance=False),
        rule("Y", "2 * X"),
        reaction("decay", "X ->", "cell * X * Y"),
    )
    text = sbml(cell(4), *parts)
    assert [at_start(text, own) for own in ("X", "Y", "decay", "cell")] == [10, 20, 50, 4]
    assert (at_start(text, "X", cell=2), at_start(text, "decay", X=4)) == (5, 8)
    assert at_start(sbml(cell(4), initially("X", "3"), *parts), "X") == 12
    assert at_start(sbml(cell(4), initially("X", "3"), *parts), "X", X=1) == 1
    assert at_start(sbml(cell(None, 0), species("X", 3, only_substance=False), QUEUE[-1]), "leave") == 1.5


def test_a_compartment_that_grows_dilutes_a_boundary_species():
    fixed = species("B", 6, only_substance=False, boundary=True, given_as="initialConcentration")
    text = sbml(species("X"), fixed, rule("cell", "1 + X"), reaction("make", "B -> X", "B"))
    assert moves(text, X=2) == [(2, {"X": 3})]


def test_rules_in_any_order_with_functions_and_rates():
    text = sbml(
        *QUEUE, parameter("a"), parameter("b"), parameter("c"), rule("a", "twice(twice(b))"), rule("b", "leave + c"),
        initially("c", "X + time"), initially("X", "k + 1"), function("twice", "lambda(X, 2 * X)"),
    )  # fmt: skip
    assert at_start(text, "a") == 24
    assert read(text).settable == ("cell", "k", "c", "X")


def test_stoichiometries():
    parts = species("X"), species("E", 0.5), parameter("two", 2), reaction("make", "E + X -> E + 4 X", "E")
    assert moves(sbml(*parts), X=1) == [(0.5, {"X": 4})]
    assert moves(sbml(*parts).replace("<model>", '<model conversionFactor="two">'), X=1) == [(0.5, {"X": 7})]
    named = sbml(*parts, initially("n", "3 * two")).replace('stoichiometry="4"', 'id="n"')
    assert moves(named, X=1) == [(0.5, {"X": 6})]
    formula = f'"X"><stoichiometryMath>{mathml("5 * two")}</stoichiometryMath></speciesReference>'
    assert moves(converted(sbml(*parts), 2, 4).replace('"X" stoichiometry="4"/>', formula), X=1) == [(0.5, {"X": 10})]


def test_a_model_in_which_nothing_changes(load):
    assert_near(load(sbml(species("X", 2.5))).mean("X", time=1), 2.5)


@pytest.mark.parametrize(
    ("law", "rates"),
    [
        ("2 * A - 3 * B", [10, 6]), ("7 * (2 * A - 3 * B) / (1 + A + B)", [70 / 8, 42 / 8]), ("net(A, B)", [5, 2]),
        ("-(3 * B) + 2 * A", [10, 6]), ("-2 * (B - A)", [10, 4]), ("A - B + A^2 - 2 * B", [30, 6]),
        ("A * (A - 1) * (A - 2) - B * (B - 1)", [60, 2]), ("piecewise(A - B, A + B > 1, 0)", [5, 2]),
        ("A * (A - 1) / 2", [10]), ("(100 - 2 * A) * (99 - 2 * A)", [8010]), ("(A - B)^2", [9]),
        ("A * exp(-B)", [5 * math.exp(-2)]), ("max(A - 3, 0)", [2]), ("A * (1 - B^2 / (4 + B^2))", [2.5]),
        ("A * (10 - B)", None), ("A - 3", None), ("A^2 - A", None), ("(A - B) * (A - 7)", None), ("ln(A / B)", None),
        ("A / (A - B)", None), ("A * (A - 2) - B", None),
    ],
)  # fmt: skip
def test_reversible_reactions(law, rates):
    text = sbml(species("A"), species("B"), function("net", "lambda(x, y, x - y)"), reaction("flip", "A <-> B", law))
    if rates is None:
        with pytest.raises(ValueError, match=r"`flip` is reversible.*two reactions"):
            read(text)
    else:
        assert moves(text, A=5, B=2) == list(zip(rates, [{"A": 4, "B": 3}, {"A": 6, "B": 1}], strict=False))


def test_an_event_fires_only_as_its_trigger_turns_true():
    text = sbml(*QUEUE, species("N"), event("count", "X > 2", N="N + X"))
    assert [moves(text, X=own, N=1)[0][1]["N"] for own in (1, 2, 3)] == [1, 4, 1]


def test_events_that_exclude_each_other_may_set_the_same_things():
    text = sbml(*QUEUE, event("high", "X > 5", k="0.5", X="4"), event("low", "X < 2", k="3", X="3"))
    assert moves(text, X=5, k=0)[0] == (3, {"X": 4, "k": 1})
    assert moves(text, X=2, k=1) == [(0.5, {"X": 3, "k": 1}), (1, {"X": 3, "k": 0})]


def test_an_event_sets_a_concentration():
    text = sbml(cell(10), species("X", only_substance=False), *ARRIVALS[1:], event("top", "X > 0.25", X="X + 0.7"))
    assert moves(text, X=2) == [(3, {"X": 10})]


@pytest.mark.parametrize("trigger", ["X < 1", "time >= 0"])
def test_an_event_at_the_start(trigger):
    for may_fire, amount in ((True, 7), (False, 0)):
        network = read(sbml(*ARRIVALS, event("fill", trigger, may_fire, X="7"))).network
        assert (network.start[0], network.valid_before) == (amount, None)


@pytest.mark.parametrize(
    ("trigger", "moment"),
    [("time > k", 3), ("2 * time == 5", 2.5), ("time >= 4 && time < 6", 4), ("time > 1 && X > 3", 1),
     ("time < 1 || time > 8", 8)],
)  # fmt: skip
def test_the_first_moment_of_a_timed_event(trigger, moment):
    assert read(sbml(*ARRIVALS, event("dose", trigger, k="k + 0.5"))).network.valid_before[0] == moment


PACKAGE = 'xmlns:p="http://www.sbml.org/sbml/level3/version1/{}/version1" p:required="{}"'
RANDOM = '<annotation><distribution xmlns="http://sbml.org/annotations/distribution"/></annotation>'
ARRIVING = sbml(*ARRIVALS)


def with_law(law, *parts):
    return sbml(species("X"), reaction("arrive", "-> X", law), *parts)


REFUSED = {
    "rate rule for `k`": sbml(*ARRIVALS, rule("k", "1", "rateRule")),
    "algebraic rule": sbml(*ARRIVALS, ("Rule", f"<algebraicRule>{mathml('k - 1')}</algebraicRule>")),
    "constraint": sbml(*ARRIVALS, ("Constraint", f"<constraint>{mathml('X < 9')}</constraint>")),
    "`arrive` is marked fast": converted(ARRIVING, 3, 1).replace('fast="false"', 'fast="true"'),
    "uses `time`": with_law("k", parameter("k"), rule("k", "time")),
    "`delay` is not supported": with_law("delay(X, 1)"),
    "`rateOf` is not supported": with_law("rateOf(X)"),
    "`arrive` has no kinetic law": with_law(""),
    "`fbc`": sbml(species("X"), reaction("arrive", "-> X", ""), root=PACKAGE.format("fbc", "false")),
    "package `comp`": sbml(*ARRIVALS, root=PACKAGE.format("comp", "true")),
    "level 1": '<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="2"/>',
    "constants `a`, `b` have no value": with_law("a * b", parameter("a"), parameter("b"), parameter("unused")),
    "constant `cell` has no value": sbml(species("X", only_substance=False), QUEUE[-1]),
    "`a` is defined in terms of itself": with_law("a", parameter("a"), parameter("b"), rule("a", "b"), rule("b", "a")),
    "`f` is defined in terms of itself": with_law("f(1)", function("f", "lambda(x, f(x + 1))")),
    "`X` is not an argument": with_law("f(1)", function("f", "lambda(x, X)")),
    "random draw": with_law("f(1)", function("f", "lambda(x, x)", RANDOM)),
    "`q` is not a declared": with_law("q"),
    "too few arguments": with_law("<apply><divide/><cn>1</cn></apply>"),
    "not a decimal number": with_law("<cn>1_0</cn>"),
    "is 1e-20, which is not a count.*moles.*`constants`": sbml(species("X", 1e-20), *ARRIVALS[1:]),
    "changes `X` by 0.5": sbml(species("X"), reaction("arrive", "-> 0.5 X", "1")),
    "depends on the state": sbml(*ARRIVALS, rule("n", "X")).replace('stoichiometry="1"', 'id="n"'),
    "Both a rule and the reaction": sbml(*ARRIVALS, rule("X", "1")),
    "used twice": sbml(*ARRIVALS, parameter("X", 1)),
    "not valid SBML.*`boundaryCondition`": ARRIVING.replace('boundaryCondition="false"', ""),
    "not valid SBML.*`reacton`": ARRIVING.replace("reaction", "reacton"),
    "delay in the event `e`": sbml(*ARRIVALS, event("e", "X > 1", delay="1", X="0")),
    "`e` triggers the event `f`": sbml(*QUEUE, event("e", "X > 5", X="0"), event("f", "X < 1", k="1")),
    "`e` and the event `f` fire at once": sbml(*QUEUE, event("e", "X > 5", k="1"), event("f", "X >= 6", k="2")),
    "`a` and the event `b` fire at once": sbml(*QUEUE, event("a", "true", True, k="1"), event("b", "1", True, k="2")),
    "`a` triggers the event `b`": sbml(*QUEUE, event("a", "true", True, X="9"), event("b", "X > 5", k="2")),
    "not clearly a whole number": sbml(*ARRIVALS, event("e", "X > 4", X="X / 2")),
    "trigger of the event `e` depends on time": sbml(*ARRIVALS, event("e", "sin(time) > 0.5", X="0")),
    "trigger of the event `f` depends on time": sbml(*ARRIVALS, event("f", "time > 5 || X > 3", X="0")),
    "DOCTYPE": '<!DOCTYPE sbml [<!ENTITY a "b">]>' + ARRIVING,
    "not well-formed": ARRIVING[:-3],
    "not SBML": "<html/>",
    "nested more than 100": ARRIVING.replace("<model>", "<model><notes>" + "<p>" * 200),
    "nested more than 10,000": with_law("<apply><abs/>" * 10_000),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals(cause):
    with pytest.raises(ValueError, match=rf"^model\.xml, line \d+, column \d+: .*{cause}"):
        read(REFUSED[cause])


def test_an_error_points_at_its_element():
    text = with_law("1 +\n oops")
    line, column = next((x, y.index("<ci>")) for x, y in enumerate(text.splitlines(), 1) if "oops" in y)
    with pytest.raises(ValueError, match=f"line {line}, column {column + 1}:"):
        read(text)


def test_what_has_no_bearing_is_passed_over():
    parts = parameter("clock"), rule("clock", "time"), ("Constraint", f"<constraint>{mathml('X >= 0')}</constraint>")
    text = sbml(*ARRIVALS, *parts, root=PACKAGE.format("layout", "false"))
    text = text.replace("<model>", '<model name="é"><notes><p xmlns="x">é</p></notes><p:listOfLayouts/>')
    reading = read('<?xml version="1.0" encoding="UTF-16"?>' + text)
    for _ in range(2):
        with pytest.raises(ValueError, match="uses `time`"):
            reading.names["clock"]()


def test_long_sums_and_chains_of_definitions():
    assert at_start(with_law("<apply><plus/>" * 3000 + "<ci>X</ci>" + "<cn>1</cn></apply>" * 3000), "arrive") == 3000
    chain = [own for n in range(1500) for own in (parameter(f"p{n}"), rule(f"p{n}", f"<ci>p{n + 1}</ci>"))]
    assert at_start(with_law("p0", *chain, parameter("p1500", 2)), "arrive") == 2
    doubling = [function(f"f{n}", f"lambda(x, f{n + 1}(x) + f{n + 1}(x))") for n in range(60)]
    assert at_start(with_law("f0(X)", *doubling, function("f60", "lambda(x, x)")), "arrive", X=1) == 2**60


def test_functions_that_branch_without_end_are_stopped(monkeypatch):
    monkeypatch.setattr("adaptvr._model_files.sbml.work.MOST_STEPS", 10_000)
    branching = [function(f"f{n}", f"lambda(x, f{n + 1}(2 * x) + f{n + 1}(2 * x + 1))") for n in range(60)]
    with pytest.raises(ValueError, match=r"line \d+.*limit"):
        read(with_law("f0(X)", *branching, function("f60", "lambda(x, x)")))


def test_without_libsbml(monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(ImportError, match=r"adaptvr\[sbml\]"):
        read(ARRIVING)


VALID = sbml(
    *QUEUE, cell(2), species("Y", 3, only_substance=False), parameter("a"), parameter("b"), rule("a", "f(X) + b"),
    function("f", "lambda(x, piecewise(root(3, x), x > 1, 1e-3))"), initially("b", "log(2, k)"),
    reaction("bind", "2 X <-> Y", "cell * (a * X * (X - 1) - Y)"), event("high", "X > 9", X="4", k="0.5"),
    event("low", "X < 1", True, Y="Y + 1"), event("dose", "time > 5", X="2"),
)  # fmt: skip
DOCUMENTS = VALID, converted(VALID, 2, 4)
VALUES = "", "0", "-1", "0.5", "1e308", "1e-320", "NaN", "INF", "X", "Y", "k", "a", "f", "cell", "bind", "true", "false"
LEAF = r"<(\w+)[^<>]*(/>|>[^<>]*</\1>)"


@st.composite
def mutants(draw):
    text = draw(st.sampled_from(DOCUMENTS))
    for _ in range(draw(st.integers(1, 3))):
        pattern = draw(st.sampled_from([r'(?<==")[\w.]*(?=")', r"(?<=> )\S+(?= <)", LEAF, r' \w+="[^"]*"', "."]))
        found = list(re.finditer(pattern, text))
        old, other = draw(st.sampled_from(found)), draw(st.sampled_from(found))
        new = draw(st.sampled_from(VALUES) if "?<=" in pattern else st.sampled_from(["", other[0], old[0] + other[0]]))
        text = text[: old.start()] + new + text[old.end() :]
    return text


def read_in_full(text):
    reading = read(text)
    for own in reading.names.values():
        reading.network.at_start(own())


def test_the_documents_to_mutate_are_valid():
    for own in DOCUMENTS:
        read_in_full(own)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(mutants())
def test_a_damaged_file_is_read_or_refused_with_its_place(text):
    try:
        read_in_full(text)
    except ValueError as error:
        assert re.match(r"model\.xml, line \d+, column \d+: ", str(error))
