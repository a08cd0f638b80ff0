"""Reading draws and scores from files."""

import bz2
import gzip
import lzma
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import adaptvr as av
from adaptvr._mcmc.stan_files import true_order

SAMPLES = np.array([[0.5, -1.25], [2.0, 3e-7], [-1500.75, 4.0], [0.125, 6.5]])
SCORES = 1 - SAMPLES[:, ::-1]
BOTH = np.hstack([SAMPLES, SCORES])
NAMES = "mu,tau,score_mu,score_tau"


def written(text, name="draws.csv", encoding="utf-8"):
    Path(name).write_bytes(text.encode(encoding))
    return name


def table(names, rows):
    return "\n".join([names, *(",".join(map(str, row)) for row in np.asarray(rows).tolist())]) + "\n"


def assert_read(draws, rows=slice(None)):
    assert np.array_equal(draws.samples, SAMPLES[rows]) and np.array_equal(draws.scores, SCORES[rows])


@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    marks=st.sampled_from([",.", ";,", ";.", "\t,", "\t.", " .", "|."]),
    title=st.sampled_from(["", "Run 7 of 12", "Draws, 2026, 2 chains", "# made by a script", "sep=;"]),
    blank=st.sampled_from([None, "", "delimiters"]),
    quoted=st.booleans(),
)
def test_a_table_reads_the_same_however_it_was_saved(encoding, newline, marks, title, blank, quoted):
    rows = [line.replace(".", "@").split(",") for line in table(NAMES, BOTH).splitlines()]
    lines = [marks[0].join(f'"{cell}"' if quoted else cell for cell in row).replace("@", marks[1]) for row in rows]
    for at in (5, 3, 1, 0) if blank is not None else ():
        lines.insert(at, marks[0] * 3 * bool(blank))
    draws = av.read_draws(written(newline.join([title, *lines]), encoding=encoding))
    assert draws.names == ("mu", "tau")
    assert_read(draws)


@pytest.mark.parametrize(
    "names",
    ["a,b,grad_a,grad_b", "a,b,a_score,b_score", "x1,x2,score1,score2", "x[0],x[1],s[0],s[1]", "a,b,Score A,Score B"],
)
def test_the_usual_names(names):
    assert_read(av.read_draws(written(table(names, BOTH))))


def test_other_columns_and_layouts():
    rows = [[i, "draw", *row[[3, 0, 1, 2]].tolist(), 7 * i] for i, row in enumerate(BOTH)]
    draws = av.read_draws(written(table(",label,score_b,a,b,score_a,f", rows)))
    assert_read(draws)
    assert draws["f"].tolist() == [0, 7, 14, 21]
    assert_read(av.read_draws(written(table("a,b,c,d", BOTH)), samples=["a", "b"], scores=["c", "d"]))
    assert_read(av.read_draws(written(table(NAMES, [[i + 1, *row] for i, row in enumerate(BOTH.astype(str))]))))
    np.savetxt("numpy.txt", BOTH, header=NAMES.replace(",", " "))
    assert_read(av.read_draws("numpy.txt"))
    assert_read(
        av.read_draws(written(table(f"chain,{NAMES}", np.column_stack([[1, 2, 1, 2], BOTH])))),
        np.array([[0, 2], [1, 3]]),
    )
    assert_read(av.read_draws(written(table("é,b,score_é,score_b", BOTH), encoding="cp1252"), encoding="cp1252"))


def stan(names, rows, save_warmup="false"):
    settings = f"# method = sample (Default)\n#     num_warmup = 3\n#     save_warmup = {save_warmup}\n#     thin = 2\n"
    lines = table(f"lp__,divergent__,{names}", np.hstack([np.zeros((len(rows), 2)), rows])).splitlines()
    return settings + "\n".join([*lines[:2], "# Adaptation terminated", *lines[2:], "# ", "#  Elapsed Time: 1 seconds"])


DIAGNOSTIC = ("k,b.1,p_k,p_b.1,g_k,g_b.1", np.hstack([SAMPLES, SAMPLES + 9, -SCORES]))


def test_stans_diagnostic_file_has_minus_the_score():
    assert_read(av.read_draws(written(stan(*DIAGNOSTIC))))
    for flag in ("true", "1"):
        files = [written(stan(*DIAGNOSTIC, flag), f"{chain}.csv") for chain in range(2)]
        assert_read(av.read_draws(files), np.array([[2, 3], [2, 3]]))


def test_stans_log_prob_has_plus_the_score():
    output = written(stan("k,b.1,generated", BOTH[:, :3]))
    gradients = written("# method = log_prob\n" + table("lp__,g_k,g_b.1", BOTH[:, 1:]), "log_prob.csv")
    assert_read(av.read_draws(output, gradients=gradients))
    with pytest.raises(ValueError, match=r"no gradients.*diagnostic_file"):
        av.read_draws(output)
    with pytest.raises(ValueError, match="gradients but no draws"):
        av.read_draws(gradients)


@pytest.mark.parametrize(
    ("text", "match"),
    [
        ("", "no rows"),
        ("x,score_x\n", "no rows"),
        ("1,2\n3,4\n", "no row of column names"),
        ("x,y\n1,2\n", "No scores.*'x', 'y'"),
        ("x,x,score_x\n1,2,3\n", "more than one column named 'x'"),
        ("x,score_x\n1,2\n\nnan,3\n4,5\n", "line 4, column 'x': 'nan'"),
        ("x,score_x\n1,\n2,3\n4,5\n", "line 2, column 'score_x'"),
        ("x,score_x\nNA,NA\n2,3\n4,5\n", "line 2, column 'x'"),
        ("x,score_x\n1,2\n2,3\n3,4\n4,5\n5", "line 6, has 1 cell"),
        ("x,score_x\n2,3\n#NUM!,1\n4,5\n", "line 3, column 'x'"),
        ("x,score_x\n3,5,2,5\n", "decimal commas"),
        ("x;score_x\n1,250;2,500\n", "thousands"),
        ("x;score_x\n1,25;2,5\n1.234;2,5\n", "line 3, column 'x'"),
        ("é,score_é\n1,2\n", "line 1, is not utf-8"),
        ("PK\x03\x04", "workbook"),
        ("chain,x,score_x\n1,1,1\n1,2,2\n2,3,3\n", "one length"),
        ("a,b,score_a\n1.5,2.5,3\n2.5,0.5,1\n0.5,1.5,2\n", "'b' stands among the coordinates, but has no score"),
        ("a,log_b,score_a,score_logb\n1,2,3,4\n", "'score_logb' is the score of no column, and 'log_b'"),
        ("x1,x2,score1\n1.5,2.5,3\n2.5,0.5,1\n0.5,1.5,2\n", "'x2' stands among"),
        ("lp__,a,b,p_a,p_b,g_a\n1,2,3,4,5,6\n", "lacks the column 'g_b'"),
        ("\x89HDF\r\n\x1a\n\0", "netCDF"),
        ("lp__,k,g_k\n1,2,3\n", "sign is unknown"),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause(text, match):
    with pytest.raises(ValueError, match=match):
        av.read_draws(written(text, encoding="latin-1"))


def test_bad_paths():
    with pytest.raises(FileNotFoundError):
        av.read_draws("missing.csv")
    with pytest.raises(ValueError, match="folder"):
        av.read_draws(".")
    with pytest.raises(ValueError, match="does not have the columns"):
        av.read_draws([written(table(NAMES, BOTH)), written(stan(*DIAGNOSTIC), "other.csv")])


IN_TWO_CHAINS = np.array([[0, 1], [2, 3]])


@pytest.mark.parametrize("name", ["chain_id", ".chain", "Chain No", "chain__"])
def test_other_names_for_the_chain(name):
    rows = np.column_stack([[1, 1, 2, 2], [1, 2, 1, 2], BOTH])
    assert_read(av.read_draws(written(table(f"{name},draw,{NAMES}", rows))), IN_TWO_CHAINS)


def test_files_that_were_joined_are_chains():
    assert_read(av.read_draws(written(table(NAMES, BOTH[:2]) + "\ufeff" + table(NAMES, BOTH[2:]))), IN_TWO_CHAINS)
    assert_read(av.read_draws(written((stan(*DIAGNOSTIC, "true") + "\n") * 2)), np.array([[2, 3], [2, 3]]))


def test_rstans_warm_up_is_left_out():
    text = stan(*DIAGNOSTIC, "1").replace("num_warmup = 3", "warmup=3")
    assert_read(av.read_draws(written(text)), slice(2, None))


def test_warm_up_is_told_by_its_step_sizes_if_the_comments_are_gone():
    x = np.random.default_rng(0).normal(size=(30, 1))
    rows = np.hstack([x, np.minimum(np.arange(1, 31), 11)[:, None] / 20, x, x, x])
    assert np.array_equal(av.read_draws(written(table("lp__,stepsize__,x,p_x,g_x", rows))).samples, x[10:])
    both = av.read_draws(written(table("lp__,stepsize__,x,p_x,g_x", np.vstack([rows, 2 * rows]))))
    assert np.array_equal(both.samples, [x[10:], 2 * x[10:]])


def test_columns_that_mark_warm_up_and_count_the_draws():
    rows = [
        [draw, warm_up, *row] for draw, warm_up, row in zip([1, 2, 1, 2], [True, False] * 2, BOTH.tolist(), strict=True)
    ]
    assert_read(
        av.read_draws(written(table(f"draw,warmup,{NAMES}", np.array(rows, dtype=object)))), np.array([[1], [3]])
    )


def test_a_name_counts_only_with_fitting_values():
    draws = av.read_draws(
        written(table("test,test_score,grad_test,grad_test_score,divergence", BOTH[:, [0, 1, 2, 3, 0]]))
    )
    assert draws.divergences is None
    assert_read(draws)


@pytest.mark.parametrize("names", [("g_0", "b"), ("x", "p_x"), ("g_x", "x")])
def test_a_parameter_may_be_named_like_a_gradient(names):
    header = ",".join(prefix + name for prefix in ("", "p_", "g_") for name in names)
    draws = av.read_draws(written(stan(header, DIAGNOSTIC[1])))
    assert draws.names == names
    assert_read(draws)


def test_scores_with_different_prefixes():
    assert_read(av.read_draws(written(table("mu,tau,score_mu,g_tau", BOTH))))


def test_rs_row_names_after_rows_were_dropped():
    lines = [f"{1001 + 3 * i} " + " ".join(map(str, row)) for i, row in enumerate(BOTH.tolist())]
    assert_read(av.read_draws(written("\n".join(['"mu" "tau" "score_mu" "score_tau"', *lines]))))


@pytest.mark.parametrize("name", ["draws.csv", "draws.xlsx"])
@pytest.mark.parametrize("index", [None, "draw"])
def test_two_rows_of_names_from_pandas(name, index):
    frame = pd.DataFrame(BOTH, columns=pd.MultiIndex.from_product([["x", "grad"], ["mu", "tau"]])).rename_axis(index)
    (frame.to_csv if name.endswith("csv") else frame.to_excel)(name)
    assert av.read_draws(name).names == ("mu", "tau")
    assert_read(av.read_draws(name))


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compressed_files(module):
    Path("draws").write_bytes(content := module.compress(table(NAMES, BOTH).encode()))
    assert_read(av.read_draws("draws"))
    Path("draws").write_bytes(content[:-9])
    with pytest.raises(ValueError, match="cut short"):
        av.read_draws("draws")


def test_a_file_that_unpacks_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr("adaptvr._mcmc.file_text.MOST_BYTES", 1000)
    Path("draws.gz").write_bytes(gzip.compress(b"1,2\n" * 1000))
    with pytest.raises(ValueError, match="holds more than"):
        av.read_draws("draws.gz")


def test_a_workbook(monkeypatch):
    frame = pd.DataFrame(BOTH, columns=NAMES.split(","))
    with pd.ExcelWriter("draws.xlsx") as book:
        pd.DataFrame({"About": ["Run 7"]}).to_excel(book, sheet_name="Notes")
        frame.to_excel(book, sheet_name="Draws", index=False, startrow=2, startcol=1)
    assert_read(av.read_draws("draws.xlsx"))
    with pd.ExcelWriter("draws.xlsx", mode="a") as book:
        frame.to_excel(book, sheet_name="More")
    with pytest.raises(ValueError, match="sheets 'Draws', 'More'"):
        av.read_draws("draws.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"adaptvr\[xlsx\]"):
        av.read_draws("draws.xlsx")


def test_a_pattern_takes_chains_in_the_order_of_their_numbers():
    for number, rows in ((10, BOTH[2:]), (2, BOTH[:2])):
        written(table(NAMES, rows), f"chain_{number}.csv")
    assert_read(av.read_draws("chain_*.csv"), IN_TWO_CHAINS)


def test_rows_too_wide_for_one_field_of_the_csv_module():
    rows = np.random.default_rng(0).normal(size=(3, 9000))
    names = ",".join(["x", "score_x", *(f"q{i}" for i in range(8998))])
    assert np.array_equal(av.read_draws(written(table(names, rows)))["q7"], rows[:, 9])


def test_a_function_of_the_coordinates_may_stand_among_them():
    x = np.random.default_rng(0).normal(size=(200, 2))
    rows = np.column_stack([np.exp(3 * x[:, 0]), x, np.cos(x.sum(axis=1)), x[:, 0] > 0, -x])
    assert av.read_draws(written(table("scale,a,b,wave,sign,score_a,score_b", rows))).names == ("a", "b")


@given(st.lists(st.integers(2, 3), min_size=2, max_size=4), st.data())
def test_the_order_of_any_array_of_vectors_or_matrices_is_found(shape, data):
    leading = data.draw(st.integers(0, len(shape)))
    entries = [at[::-1] for at in np.ndindex(*shape[::-1])]
    stored = sorted(entries, key=lambda at: (at[:leading], at[leading:][::-1]))
    names, values = [".".join(["B", *(str(i + 1) for i in at)]) for at in entries], {}
    for at, own in zip(entries, np.random.default_rng(0).normal(size=(len(entries), 40)), strict=True):
        values[at] = own
    alike = {name: -np.exp(values[at]) for name, at in zip(names, entries, strict=True)}
    order, unknown = true_order(names, np.column_stack([values[at] for at in stored]), alike)
    assert [stored[column] for column in order] == entries and not unknown
