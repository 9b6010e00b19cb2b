"""A command's value counts only if this call wrote it, at the end of its work."""

from pathlib import Path

import pytest
from helpers import U, assert_near, cli, solved, write
from scipy import integrate, stats

import pfail as pf

NUMBER = {"pattern": r"U = ([-+.0-9eE]+)"}


def printing(text, output=NUMBER, **options):
    return pf.Command(["cat", write("out.txt", text)], templates=[write("deck", "{{x}}")], output=output, **options)


@pytest.mark.parametrize(
    "ending",
    [
        "step 2 U = ********",
        "step 2 U = NaN",
        "step 2 U = -Infinity",
        "step 2 U =",
        "step 2 U = undefined",
        "step 2: stiffness is exhausted",
        "The solution diverged",
        "Newton's method did not converge",
        " *ERROR: too many cutbacks",
        "Matrix is singular",
        "Increment 2 failed",
    ],
)
def test_an_earlier_step_is_not_taken_for_the_last(ending):
    assert solved(printing(f"step 1 U = 0.5\n{ending}\n"), x=0)[1]


@pytest.mark.parametrize(
    "ending",
    [
        "step 1 done",
        "0 errors, 2 warnings",
        "Failed elements: 0",
        "Error norm 1e-9",
        "U is in mm",
        "Total time 3 s",
        "Converged",
        "Failed elements (Tsai-Wu > 1): none",
        "Cleanup: rm failed for scratch.tmp",
        "Bolt check: FAILED",
        "*" * 60,
    ],
)
def test_an_ordinary_ending_is_no_failure(ending):
    assert solved(printing(f"step 1 U = 0.5\n{ending}\n"), x=0) == (0.5, None)


@pytest.mark.parametrize("last", ['"U = ********"', '"Too soft to go on"', '"Too soft" > "/dev/stderr"'])
def test_the_probability_where_the_last_value_is_missing_past_a_load(last):
    script = f'BEGIN {{ print "U =", p / 2; if (p < 175) print "U =", p; else print {last} }}'
    variables = {"P": stats.lognorm(0.2, scale=100), "limit": stats.lognorm(0.1, scale=180)}
    solver = pf.Command(["awk", "-v", "p={{P}}", script], output=NUMBER)
    exact = (
        variables["P"].sf(175) + integrate.quad(lambda p: variables["P"].pdf(p) * variables["limit"].cdf(p), 0, 175)[0]
    )
    assert_near(pf.run(pf.Problem(variables, solver, "limit", on_failure="fail"), seed=1), exact)


def test_text_that_marks_success_or_failure():
    text = "U = 1\nTrial step failed, went on\nJob done\n"
    assert "success =" in solved(printing(text), x=0)[1].message
    assert solved(printing(text, success="Job done"), x=0) == (1, None)
    assert "did not print 'Job done'" in solved(printing("U = 1", success="Job done"), x=0)[1].message
    assert "'went on'" in solved(printing(text, failure=["crash", "went on"]), x=0)[1].message


def test_an_overflowed_row_fails_whatever_marks_success():
    table, rule = "3 0.75 8.246\n4 1.00 *****\nEND\n", {"pattern": r"^\d+ \S+ ([\d.]+)$"}
    assert "no number" in solved(printing(table, rule, success="END"), x=0)[1].message


@pytest.mark.parametrize("number", ["1,046.27", "1'046.27", "46,27"])
@pytest.mark.parametrize("pattern", [r"S: ([\d.]+)", r"([\d.]+) MPa", r"S: (\S+)"])
def test_a_separator_does_not_cut_a_number_short(number, pattern):
    assert solved(printing(f"S: {number} MPa", {"pattern": pattern}), x=0)[1]


@pytest.mark.parametrize(
    ("row", "pattern"), [("1.5,2.5", r"([\d.]+)$"), ("1,2.5", r",(\S+)"), ("2.5,100", r"^([\d.]+)")]
)
def test_a_comma_between_numbers(row, pattern):
    assert solved(printing(row, {"pattern": pattern}), x=0) == (2.5, None)


@pytest.mark.parametrize("redirect", [">", ">>"])
def test_a_file_outside_the_calls_folder(redirect):
    shared = write("result.txt", "U = 9\n").absolute()

    def writing(script):
        return pf.Command(["sh", "-c", script, "{{x}}"], output=NUMBER | {"file": str(shared)})

    assert "wrote no file" in solved(writing("true"), x=0)[1].message
    assert solved(writing(f"echo sorry {redirect} {shared}"), x=0)[1]
    crowded = pf.run(
        pf.Problem({"x": U}, writing(f"echo U = $0 {redirect} {shared}; sleep 0.01"), 1),
        pf.MonteCarlo(n=24),
        seed=1,
        workers=4,
    )
    plain = pf.run(pf.Problem({"x": U}, "x", 1), pf.MonteCarlo(n=24), seed=1)
    assert crowded.details["response"]["std"] == pytest.approx(plain.details["response"]["std"])
    assert "one at a time" in crowded.warnings[0]


def test_a_template_that_the_solver_leaves_as_it_is_is_no_answer():
    solver = pf.Command("true", templates=[write("state", "U = {{x}}")], output=NUMBER | {"file": "state"})
    assert "wrote no file" in solved(solver, x=1)[1].message


def test_a_negated_marker_in_json():
    solver = pf.Command("cat m.json", templates=[write("m.json", '{"load":[-{{P}}]}')], output={"json": "load[0]"})
    assert pf.run(pf.Problem({"P": U}, solver, 3), "form").pf == pytest.approx(1.350e-3, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "line", ["sys.exit()", "open(os.fsdecode(b'gr\\xf6\\xdfe.dat'))", "raise OSError(os.fsdecode(b'\\xf6'))"]
)
def test_a_reader_that_exits_or_names_a_latin_1_file(line):
    write("reader.py", f"import os, sys\ndef read(folder):\n    {line}")
    write(
        "p.toml",
        'capacity = 1\n[variables]\nx = { dist = "normal", mean = 0, std = 1 }\n'
        '[response]\ncommand = "echo {{x}}"\noutput = { python = "reader.py:read" }',
    )
    done = cli("run", "p.toml", "--tracking", "off")
    assert (done.returncode, done.stderr.count("\n")) == (1, 1) and "its reader raised" in done.stderr
    assert Path("pfail-runs/store.db").exists()
