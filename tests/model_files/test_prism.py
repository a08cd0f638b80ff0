"""PRISM's language: what it means, and what is said of bad input."""

import gzip
import math
import re

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from own_models import QUEUE, overflow, read

import adaptvr as av


def answer(model, text):
    result = av.estimate(model.query(text), rng=0)
    assert result.reliable and result.standard_error <= 1e-6 * abs(result.mean)
    return pytest.approx(result.mean, rel=1e-7, abs=1e-300)


def test_the_initial_state_counts(tmp_path):
    model = read(tmp_path, QUEUE, size=5)
    assert answer(model, "P=? [ F n=1 ]") == answer(model, "P=? [ false U<=2 n=1 ]") == 1
    assert answer(model, "P=? [ n>1 U n=5 ]") == answer(model, "P=? [ G n!=1 ]") == answer(model, "T=? [ F n=1 ]") == 0


def test_overlapping_commands_of_a_dtmc_are_equally_likely(tmp_path):
    text = (
        "dtmc module m x : [0..3]; [] x=0 -> (x'=1); [] x=0 -> 0.5 : (x'=2) + 0.5 : true; [] x=0 -> (x'=3); endmodule"
    )
    model = read(tmp_path, text)
    assert answer(model, "P=? [ X x=2 ]") == 1 / 6
    assert answer(model, "P=? [ F x=2 ]") == answer(model, "S=? [ x=2 ]") == 1 / 5
    assert answer(model, "T=? [ F x>0 ]") == 6 / 5
    assert answer(model, "P=? [ F=2 x=1 ]") == 1 / 3 + 1 / 18  # It stays in the deadlock.


def test_the_rates_of_synchronised_commands_multiply(tmp_path):
    text = """ctmc
    module a x : bool; [go] !x -> 3 : (x'=true); endmodule
    module b y : [0..2]; [go] y=0 -> 1/2 : (y'=1) + 2 : (y'=2); [never] false -> true; endmodule
    module c z : bool; [never] true -> (z'=true); endmodule"""
    model = read(tmp_path, text)
    assert answer(model, "P=? [ F<=0.1 x ]") == 1 - math.exp(-0.75)
    assert answer(model, "P=? [ F y=1 ]") == 0.2
    assert answer(model, "P=? [ F z ]") == 0
    assert answer(model, 'P=? [ F "deadlock" ]') == 1


def test_formulas_are_written_out_before_renaming(tmp_path):
    text = """ctmc
    formula speed = 1 + x;  global total : [0..4];
    module a x : [0..2] init 1; [] x=1 -> speed : (x'=2) & (total'=total+1); endmodule
    module b = a [x=y] endmodule
    module c = b [y=z] endmodule"""
    assert answer(read(tmp_path, text), "T=? [ F total=3 ]") == 1 / 6 + 1 / 4 + 1 / 2


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("7/2", 3.5), ("1-2-3", -4), ("2*3+4/8", 6.5), ("-n^2", 1), ("2^3^2", 64), ("mod(-n,3)", 2),
        ("floor(-n/2)", -1),
        ("ceil(n/2)", 1), ("round(-n*1.5)", -1), ("log(8*n,2)", 3), ("func(max,n,4,2)", 4), ("min(n,0.5)", 0.5),
        ("pow(n+1,-1)", 0.5), ("n=1 ? 2 : n=2 ? 3 : 4", 2), ("!n=2 & n<2 | false", 1), ("false => false => false", 1),
        ("n>0 <=> n>5", 0), ("1e2 + .5 + 1.", 101.5), ("(n=1) != (n=2)", 1),
    ],
)  # fmt: skip
def test_expressions_in_numpy_and_in_machine_code(tmp_path, expression, value):
    model = read(tmp_path, "ctmc module m n : [0..3] init 1; b : bool; [] true -> (b'=!b); endmodule")
    assert model.function(expression)([[1, 0]])[0] == pytest.approx(value)
    assert av.estimate(model.mean(expression, time=1), rng=0).mean == pytest.approx(value)


def test_variables_may_have_the_operators_letters(tmp_path):
    text = "ctmc const double T = 2; module m " + " ".join(f"{own} : bool;" for own in "PSXGU")
    model = read(tmp_path, text + "R : [0..1]; I : [0..1] init 1; [] I=1 -> (R'=1) & (I'=0); endmodule")
    for formula in ("F<=T R>0", "F<=T (R>0)", "!X U<=T R=1", "I>0 U[0,T] R>0 & !U", "(!G | P | S) U<=T I=0"):
        assert answer(model, f"P=? [ {formula} ]") == 1 - math.exp(-2)


def test_bounds_that_start_later(tmp_path):
    model = read(tmp_path, "ctmc module m x : [0..2]; [] x<2 -> 1 : (x'=x+1); endmodule")
    assert answer(model, "P=? [ x=0 U>=3 x=1 ]") == math.exp(-3)
    assert answer(model, "P=? [ F>=3 x=1 ]") == 4 * math.exp(-3)
    assert answer(model, "P=? [ G>=3 x=2 ]") == 1 - 4 * math.exp(-3)
    assert answer(model, "P=? [ G[1,50] x=1 ]") == math.exp(-50)


def test_a_total_is_infinite_if_the_target_may_be_missed(tmp_path):
    text = "dtmc module m x : [0..3]; [] x=0 -> 0.5 : (x'=1) + 0.5 : (x'=2); [] x>1 -> (x'=5-x); endmodule"
    model = read(tmp_path, text + " rewards x=0 : 1; endrewards")
    for query in ("R=? [ F x=1 ]", "T=? [ F x=1 ]", "T=? [ F x>1 ]", "T=? [ F false ]"):
        result = av.estimate(model.query(query), rng=0)
        assert result.mean == math.inf and result.reliable and "never reached from the state (x=" in result.method
    assert answer(model, "R=? [ C ]") == 1
    assert av.merge([av.estimate(model.query("T=? [ F x=1 ]"), rng=own) for own in (0, 1)]).mean == math.inf
    with pytest.raises(ValueError, match="some are negative"):
        av.estimate(read(tmp_path, text + " rewards x=1 : -1; endrewards").query("R=? [ C ]"), rng=0)
    with pytest.raises(ValueError, match="infinite"):
        av.monte_carlo(model.query("R=? [ F x=1 ]"), n=100, rng=0)


def test_thresholds(tmp_path):
    model = read(tmp_path, QUEUE, size=20)
    verdicts = {"P<1e-6": "true", "P<1e-9": "false", "P>0": "true", "P>=1": "false", "P=?": None}
    for head, verdict in verdicts.items():
        result = av.estimate(model.query(f'{head} [ n>0 U "full" ]'), rng=0)
        assert result.verdict == verdict and result.mean == pytest.approx(overflow(20))
        assert verdict is None or f"is {verdict}" in repr(result)
    assert av.merge([av.estimate(model.query("P<0.9 [ X n=0 ]"), rng=own) for own in (0, 1)]).verdict == "true"
    assert av.estimate(model.query('P>=1 [ F "full" ]'), rng=0).verdict == "true"
    assert av.estimate(model.query("P<=0 [ F n>20 ]"), rng=0).verdict == "true"
    assert av.monte_carlo(model.query(f"P<{overflow(3)} [ n>0 U n=3 ]"), n=1000, rng=0).verdict == "undecided"
    with pytest.warns(av.AccuracyWarning):
        assert av.monte_carlo(model.query('P<0.5 [ n>0 U "full" ]'), n=100, rng=0).verdict == "undecided"


def test_a_file_of_properties(tmp_path):
    properties = """const int level;  const double T;  // T is needed only by one
    label "high" = n>=level;
    "soon": P=? [ F<=T "high" ];
    "overflow": P=? [ n>0
                      U "high" ]
    R{"served"}=? [ S ]
    "nested": P=? [ F P>0.5 [ X n=0 ] ];
    filter(state, R{1}=? [ I=0 ], "init")"""
    model = read(tmp_path, QUEUE, properties=properties, size=40, level=6)
    assert model.properties == ("soon", "overflow", "3", "nested", "5")
    assert answer(model, "overflow") == overflow(6) and answer(model, "3") == answer(model, "5") == 1
    with pytest.raises(ValueError, match=r"props, line 1, column 32: The constant `T` has no value"):
        model.query("soon")
    with pytest.raises(ValueError, match=r"props, line 7, column 23: Nested"):
        model.query("nested")


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: b"\xef\xbb\xbf" + text.encode(),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.encode("latin-1"),
        lambda text: text.encode("utf-16"),
        lambda text: gzip.compress(text.encode()),
    ],
)
def test_how_a_file_was_saved_changes_nothing(tmp_path, saved):
    (path := tmp_path / "queue.sm").write_bytes(saved("// Müller's mdp\x85 [\n" + QUEUE))
    assert answer(av.read_model(path, {"size": 9}), 'P=? [ n>0 U "full" ]') == overflow(9)


ONE = "dtmc\nmodule m\n x : [0..2];\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            ONE + " [] x=0 -> (x'=1)\nendmodule",
            "line 5, column 1: Syntax error. Unexpected `endmodule`. Expected `&` or `;`",
        ),
        (ONE + " [] x=0 -> (x=1);\nendmodule", "line 4, column 17: Syntax error"),
        (ONE + " [] x # 0", "line 4, column 7: Syntax error. Unexpected character '#'"),
        (ONE, "line 3, column 13: Syntax error. Unexpected end of the text"),
        (
            "dtmc const a; const double b;\nconst c=1; module m x : [0..a]; endmodule",
            "line 1, column 12: The constants `a`, `b` have",
        ),
        (
            ONE + " [] true -> (x'=x+1);\nendmodule",
            "line 4, column 2: An update in `m` sets `x` to 3, out of its range [0..2].",
        ),
        (ONE + " b : bool; [] true -> (x'=x-1);\nendmodule", "This is in the state (x=0, b=false)"),
        (ONE + " [] true -> (x'=(x+1)/2);\nendmodule", "sets `x` to 0.5, which is not an integer"),
        (
            ONE + " [] x=0 -> 0.5 : (x'=1) + 0.4 : (x'=2);\nendmodule",
            "line 4, column 2: The probabilities (0.5, 0.4) sum to 0.9",
        ),
        (ONE + " [] x=0 -> 1.5 : (x'=1) + -0.5 : (x'=2);\nendmodule", "A probability in `m` is -0.5"),
        ("ctmc module m x : [0..2]; [] true -> 1/x : (x'=1); endmodule", "A rate in `m` is inf"),
        ("// a\n mdp module m x : bool; endmodule", "line 2, column 2: This model is an MDP"),
        ("module m x : bool; endmodule", "names no type, which in PRISM means an MDP"),
        ("pta module m c : clock; invariant c<1 endinvariant endmodule", "timed automaton"),
        (
            ONE + "endmodule\ninit x<2 endinit",
            "line 5, column 1: The model has several initial states, which differ in `x`",
        ),
        (ONE + "endmodule init x=3 endinit", "No initial state"),
        (
            ONE + " [] xx=0 -> true; endmodule",
            "line 4, column 5: There is no variable, constant or formula `xx`. Did you mean `x`?",
        ),
        (ONE + " [] x -> true; endmodule", "A guard must be true or false, but is an integer"),
        (ONE + " [] x+true>0 -> true; endmodule", "line 4, column 6: `+` takes numbers"),
        (ONE + "endmodule module n y : bool; [] y -> (x'=1); endmodule", "sets `x`, which belongs to `m`"),
        (ONE + "endmodule module n = m [y=z] endmodule", "`x` is declared twice"),
        (ONE + "endmodule module n = n [y=z] endmodule", "a copy of itself"),
        (ONE + " [] f -> true; endmodule formula f = !f;", "`f` is defined in terms of itself"),
        (ONE + "endmodule module n y : bool; endmodule system m ||| n endsystem", "`system` block"),
        ("dtmc module m x : [0..2] init 3; endmodule", "`x` starts at 3, outside its range"),
        ("dtmc module m x : [0..1e30]; endmodule", "beyond ±2^53"),
        ("", "The file is empty"),
    ],
)
def test_bad_models(tmp_path, text, message):
    with pytest.raises(ValueError, match=r"model\.prism.*" + re.escape(message)):
        av.estimate(read(tmp_path, text).query("P=? [ F x=7 ]"), rng=0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('P=? [ F "ful" ]', "line 1, column 9: There is no label `ful`. Did you mean `full`?"),
        ("P=? [ F n ]", "must be true or false"),
        ("P=? [ F<=n n=1 ]", "A time must be constant"),
        ("P=? [ F[3,2] n=1 ]", "empty"),
        ("P>2 [ F n=1 ]", "from 0 to 1"),
        ('R{"cost"}=? [ S ]', "no reward structure `cost`"),
        ("P=? [ F G n=1 ]", "LTL"),
        ("filter(max, P=? [ F n=1 ], n>2)", "Only the initial state"),
        ("overflow", "no stored property `overflow`"),
    ],
)
def test_bad_properties(tmp_path, text, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(tmp_path, QUEUE, size=5).query(text)


def test_bad_constants(tmp_path):
    for constants, message in (
        ({"size": 2.5}, "line 2, column 11: The constant `size` must be an integer"),
        ({"size": 2, "arival": 1}, "no constant `arival`. Did you mean `arrival`?"),
        ({"size": "3"}, "finite number"),
        ({"size": 10**400}, "finite number"),
    ):
        with pytest.raises(ValueError, match=re.escape(message)):
            read(tmp_path, QUEUE, **constants)


def test_depth_and_size(tmp_path):
    deep = "(" * 5000 + "+".join("x" * 5000) + ")" * 5000
    model = read(tmp_path, ONE + f" [] {deep}<5001 -> (x'=x+1); endmodule")
    assert answer(model, 'T=? [ F "deadlock" ]') == 2
    doubling = " formula f0 = x;" + "".join(f"formula f{i + 1} = f{i}+f{i};" for i in range(300))
    assert answer(read(tmp_path, ONE + " [] f60=0 -> (x'=1); endmodule" + doubling), "T=? [ F x=1 ]") == 1
    wide = "".join(
        f"module m{i} x{i} : bool; [a] true -> 0.5 : true + 0.5 : (x{i}'=true); endmodule " for i in range(21)
    )
    copies = "".join(f" module m{i} = m [x=x{i}] endmodule" for i in range(2000))
    with pytest.raises(ValueError, match="written out"):
        read(tmp_path, ONE + f" [] {deep}=0 -> true; endmodule" + copies)
    for text in (ONE + " [] f300=0 -> true; endmodule" + doubling, "dtmc " + wide, ONE + " " * 3_000_000):
        with pytest.raises(ValueError, match="limit"):
            read(tmp_path, text)


def test_no_text_of_the_file_reaches_the_code(tmp_path):
    machine = read(tmp_path, QUEUE.replace("serve", "ret"), size=3).query('R{"length"}=? [ C<=1 ]')._machine
    for code in (machine.program.code, machine.goal_code):
        assert "fsub" in machine.program.code.text and not re.search("queue|arriv|size|length", code.text)


WORDS = re.findall(r'\w+|"\w*"|->|\.\.|\S', QUEUE + ' init endinit formula global bool = [ 1e400 0 / ^ ? : é " mod(')
PROPERTY = re.findall(r'\w+|"\w*"|<=|\S', 'P=? [ n>0 U<=2 "full" ] R{"served"}<1 [ C<=1 ] F G S T I X W filter , ;')


def mutated(words, extra):
    def apply(edits):
        own = list(words)
        for position, count, new in edits:
            own[position : position + count] = new
        return " ".join(own).replace("n '", "n'").replace("< =", "<=")

    edit = st.tuples(st.integers(0, len(words)), st.integers(0, 2), st.lists(st.sampled_from(extra), max_size=2))
    return st.lists(edit, max_size=3).map(apply)


@settings(max_examples=600, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(mutated(WORDS[:-16], WORDS) | st.text(max_size=30), mutated(PROPERTY[:11], PROPERTY))
def test_any_text_gives_a_problem_or_a_value_error(tmp_path, text, asked):
    try:
        problem = read(tmp_path, text, properties=asked, size=4).query(asked)
    except ValueError as error:
        assert re.match(r"\S+model\.(prism|props)|the property|There is no stored", str(error))
    else:
        assert isinstance(problem, av.Problem)
