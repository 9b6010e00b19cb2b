import contextlib
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from helpers import EXAMPLES, write
from hypothesis import given
from hypothesis import strategies as st

import pfail as pf
from pfail.files.variables_table import read_variables

CLEAN = "name,dist,mean,std,cov\nE,lognormal,210000,,0.1\nσ_y,normal,-2.5,0.25,\nP,gumbel,1500.5,75,\nL,constant,2,,\n"
MEANT = {
    "E": "LogNormal(mean=210000, cov=0.1)",
    "σ_y": "Normal(mean=-2.5, std=0.25)",
    "P": "Gumbel(mean=1500.5, std=75)",
    "L": "2.0",
}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN,
    "semicolons-and-decimal-commas": EUROPEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "mark": "\ufeff" + CLEAN,
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "old-mac-lines": CLEAN.replace("\n", "\r"),
    "title-and-gaps": "Table 1: variables, as tested\n\n"
    + CLEAN.replace("\nP", "\n,,,,\n\nP")
    + "\nSource: our own tests\n",
    "grouped-thousands": EUROPEAN.replace("210000", "210.000").replace("1500,5", "1 500,5"),
    "quoted-thousands": CLEAN.replace("210000", '"210,000"'),
    "from-a-paper": (
        "Variable;Unit;Distribution;Mean;Std. dev.;CoV (%);Notes\nE;MPa;Log-Normal;2.1×10^5;–;10;steel, hot\n"
        "σ_y;;GAUSSIAN;−2.5;0.25;10%;\nP;N;Type I largest;1500.5;75;;\nL;m;Deterministic;2;;;\n"
    ),
}


def understood(content, name="table.csv"):
    return {name: repr(law) for name, law in read_variables(write(name, content)).items()}


@pytest.mark.parametrize("form", SAVED)
def test_a_table_as_people_save_it(form):
    assert understood(SAVED[form]) == MEANT


def test_windows_1252():
    assert understood("name;dist;mean;std;note\nfé;Fréchet;3;0,5;20 °C\n".encode("cp1252")) == {
        "fé": "Frechet(mean=3, std=0.5)"
    }


def test_a_workbook_with_a_cover_sheet_and_percent_cells(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet()
    for row in (
        ["Inputs"],
        [],
        [None, "Variable", "Distribution", "Mean", "CoV (%)"],
        [None, "E", "LN", 210000, 0.1],
        [None, "F", "N", "5", 7],
    ):
        sheet.append(row)
    sheet["E4"].number_format = "0%"
    book.save("table.xlsx")
    assert understood((tmp_path / "table.xlsx").read_bytes(), "table.xlsx") == {
        "E": MEANT["E"],
        "F": "Normal(mean=5, cov=0.07)",
    }


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("name;dist;mean;std\nP;normal;1,000;20", "row 2.*could mean 1000 or 1"),
        ("name,dist,mean,std,cov\nP,normal,100,10,0.2", "row 2.*cov is given as 0.2"),
        ("name,dist,mean,std\nP,normal,1,1\n\nP,normal,2,1", "row 4.*row 2 too"),
        ("name,dist,mean,std\nP,normal,1,5,0,2", "row 2.*more cells"),
        ("name,dist,mean,cov\nP,normal,100,10", "row 2.*percent"),
        ("name,dist,mean,std\nP,normal,100,10%", "row 2.*cov column"),
        ("name,dist,alpha,beta\nP,gumbel,1,2", "row 2.*location and scale"),
        ("name,dist,mu,sigma\nP,lognormal,1,2", "row 2.*log_mean"),
        ("name,dist,mean,std\nP,lognromal,1,2", "row 2.*Did you mean 'lognormal'"),
        ("name,dist,mean,std\nP,normal,210 GPa,2", "row 2.*no unit"),
        ("name,dist,mean,std\nP,,1,2", "row 2.*Name a distribution"),
        ("name,dist,mean,std,uper\nP,normal,1,2,5", "Did you mean 'upper'"),
        ("just some words", "no header row"),
    ],
)
def test_what_is_ambiguous_gets_a_message_with_its_row(rows, words):
    with pytest.raises(pf.InputError, match=words):
        understood(rows)


PROBLEM = """name = "Tie rod"  # größe
correlation = [["E", "A", 0.3]]
[variables]
E = { dist = "lognormal", mean = 210e9, cov = 0.1 }
A = { dist = "uniform", lower = 1.9e-3, upper = 2.1e-3 }
P = { dist = "gumbel", mean = 5e4, std = 7.5e3 }
limit = { dist = "normal", mean = 5e-4, std = 4e-5 }
L = 2.0
[response]
expression = "P * L / (E * A)"
[capacity]
expression = "limit"
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_problem_file_from_windows_equals_the_example_with_a_table(encoding):
    saved = write("problem.toml", PROBLEM.replace("\n", "\r\n").encode(encoding))
    assert pf.run(pf.load(saved), "form").beta == pytest.approx(
        pf.run(pf.load(EXAMPLES / "tie-rod/problem.toml"), "form").beta
    )


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("[response]", "[respons]", "Did you mean 'response'"),
        ('expression = "P', 'expresion = "P', "Did you mean 'expression'"),
        ('= "limit"', '= "limt"', "Did you mean 'limit'"),
        ("cov = 0.1", "cv = 0.1", "Variable 'E'.*Did you mean 'cov'"),
        ("cov = 0.1", "cov = 10", "Variable 'E'.*percent"),
        ("cov = 0.1", "cov = 10%", "line 4.*0.1"),
        ("L = 2.0", "L = 2.0\nL = 3.0", "line 9.*once"),
        ("L = 2.0", 'L = "2"', "Variable 'L'"),
        ('"A", 0.3', '"a", 0.3', "Did you mean 'A'"),
        ("[response]", "[response]\ntimeout = 3", "no key 'timeout'"),
        ("L = 2.0", "L = " + "[" * 5000 + "]" * 5000, "nest"),
        ("std = 7.5e3", "std = 7.5e3, size = 1000000000", "100,000"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_in_a_problem_file_is_named(old, new, words):
    with pytest.raises(pf.InputError, match=f"problem.toml.*{words}"):
        pf.load(write("problem.toml", PROBLEM.replace(old, new)))


def test_a_key_that_slipped_under_a_table_is_noticed():
    text = PROBLEM.replace('correlation = [["E", "A", 0.3]]\n', "") + 'correlation = [["E", "A", 0.3]]'
    with pytest.raises(pf.InputError, match="Move it to the top"):
        pf.load(write("problem.toml", text))


def test_fitted_scipy_and_conditional_variables_and_modes_in_a_file():
    write("tests.csv", "Coupon tests\nid;fy (MPa)\n1;350,5\n2;360\n3;\n4;371,5\n5;340\n6;353\n")
    write("model.py", "def both(t, c):\n    return {'a': t, 'b': c}\ndef strength(fy):\n    return fy")
    text = """[variables]
fy = { dist = "normal", data = { file = "tests.csv", column = "fy" } }
t = { dist = "scipy.t", df = 5, scale = 2 }
c = { dist = "normal", mean = "2 * t", std = 1 }
[response]
python = "model.py:both"
[capacity]
a = 3
b = { python = "model.py:strength" }
"""
    problem = pf.load(write("problem.toml", text))
    assert problem.variables["fy"].moments[0] == pytest.approx(355) and problem.modes == ("a", "b")
    assert pf.run(problem, pf.MonteCarlo(n=1000), seed=1).pf == pytest.approx(0.0970, abs=0.04)


CELLS = st.sampled_from(
    [
        "",
        "E",
        "P",
        "normal",
        "weibull",
        "beta",
        "uniform",
        "1",
        "0",
        "-1",
        "1,5",
        "1.000",
        "1e999",
        "1e-320",
        "5%",
        "E*2",
        '"',
        "−",
        "١",
        "²",
        "1e308",
    ]
)
HEADS = st.sampled_from(
    [
        "mean",
        "std",
        "cov",
        "CoV (%)",
        "lower",
        "upper",
        "size",
        "shape",
        "scale",
        "shift",
        "variance",
        "value",
        "fractile",
        "x",
    ]
)


@given(
    st.lists(HEADS, max_size=4),
    st.lists(st.lists(CELLS, max_size=6), max_size=3),
    st.sampled_from(",;\t"),
    st.binary(max_size=6),
)
def test_no_table_gives_a_traceback(heads, rows, delimiter, tail):
    text = "\n".join(delimiter.join(row) for row in (["name", "dist", *heads], *rows))
    with contextlib.suppress(pf.InputError):
        assert understood(text.encode() + tail)


VALUES = st.sampled_from(
    [
        "0",
        "-1",
        "2",
        "1e308",
        "nan",
        "inf",
        "true",
        '""',
        '"E"',
        '"a:b"',
        "[]",
        "[1]",
        '["E"]',
        '[["E"]]',
        "{}",
        "{ a = 1 }",
        '{ pattern = "(" }',
        "1979-05-27",
    ]
)
KEYS = st.sampled_from(
    [
        "name",
        "margin",
        "system",
        "variables",
        "correlation",
        "rank_correlation",
        "capacity",
        "limit_state",
        "retries",
        "bounds",
        "output",
        "python",
        "command",
        "calculix",
        "umbridge",
        "expression",
        "E",
    ]
)
LAWS = st.builds(
    lambda dist, pairs: (
        f'X = {{ dist = "{dist}"' + "".join(f", {key} = {value}" for key, value in pairs.items()) + " }"
    ),
    st.sampled_from(["normal", "lognormal", "frechet", "beta", "exponential", "triangular", "constant", "scipy.t"]),
    st.dictionaries(
        st.sampled_from(
            [
                "mean",
                "std",
                "cov",
                "lower",
                "upper",
                "shift",
                "size",
                "data",
                "df",
                "rate",
                "characteristic",
                "fractile",
            ]
        ),
        VALUES,
        max_size=4,
    ),
)


@given(st.integers(0, 12), st.builds("{} = {}".format, KEYS, VALUES), st.integers(0, 30), LAWS)
def test_no_problem_file_gives_a_traceback(place, line, dropped, law):
    for added, at in ((line, place), (law, 3)):
        lines = [text for number, text in enumerate(PROBLEM.splitlines()) if number != dropped]
        with contextlib.suppress(pf.InputError):
            assert pf.load(write("problem.toml", "\n".join([*lines[:at], added, *lines[at:]]))).space.dim


def test_a_result_is_not_saved_over_a_problem_file_and_an_export_keeps_names_apart():
    problem = pf.Problem({"M": pf.Normal(mean=5, std=1)}, {"M": lambda M: 2 * M}, 14)
    result = pf.run(problem, "form", store="runs", tracking=False)
    Path("problem.toml").write_text("mine")
    with pytest.raises(pf.InputError, match="looks like an input"):
        result.save("problem.toml")
    pf.export("runs", "new/calls.npz")
    first = {name.rpartition("/")[2]: x for name, x in np.load("new/calls.npz").items() if "/0/" in name}
    assert first["response(M)"] == 2 * first["M"]
    pf.run(problem, seed=1, store="runs", tracking=False)
    pf.export("runs", "calls.csv")
    assert pf.learn(problem, data="calls.csv", tracking=False).predict(M=6)["M"] == pytest.approx(12, rel=1e-3)
