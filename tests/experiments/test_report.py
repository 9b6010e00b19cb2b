"""What a page says, and which result it is about."""

import hashlib
import html
import json
import math
import re
import shlex
import shutil
from pathlib import Path

import pytest
from helpers import ALL_METHODS, EXAMPLES, ROOT, U, cli, cli_json, normals, stored_run, write
from scipy.special import ndtr

import pfail as pf
from pfail.core.summary import summarise

OFF = {"store": "runs", "tracking": False}
BEAM = """
name = "Beam"
about = "The floor beam on line C."
target_beta = 2.5
correlation = [["q", "P", 0.4]]

[variables]
q = { dist = "normal", mean = 10, std = 1, unit = "kN/m", source = "Load survey", description = "Floor load" }
P = { dist = "normal", mean = 20, std = 3, unit = "kN" }
fy = { dist = "lognormal", data = [341, 352, 360, 371, 348, 366, 355, 380, 337, 359], unit = "MPa" }
L = { value = 4, unit = "m" }

[response]
python = "beam.py:solve"

[checks]
bending = "moment <= 52"
shear = "shear <= 39"
bearing = "shear <= fy"

[units]
moment = "kNm"
"""
SOLVE = "def solve(q, P, L):\n    return {'moment': q * L**2 / 8 + P * L / 4, 'shear': q * L / 2 + P / 2}\n"


def text_of(subject=None, **options):
    page = re.sub(r"<(style|title)>.*?</\1>", "", pf.report(subject, **options).read_text(), flags=re.S)
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", page)).split())


def in_order(text, *parts):
    places = [text.index(part) for part in parts]
    return places == sorted(places)


@pytest.fixture
def beam():
    write("beam.py", SOLVE)
    return pf.load(write("beam.toml", BEAM))


@pytest.mark.slow
def test_the_page_alone_says_what_was_analysed(beam):
    result = stored_run(beam)
    text = text_of(**OFF)
    assert in_order(text, "The target is met: β is", f"{result.pf:.3g}", "The floor beam on line C.")
    for said in (
        "q Floor load kN/m Normal(mean=10, std=1)",
        "Load survey",
        "LogNormal(log_mean=5.87683, log_std=0.0352132), fitted to 10 test values",
        "L - m constant 4",
        "q and P 0.4",
        "moment kNm shear -",
        "bending moment <= 52",
        "A series system",
        "It does not cover errors in the model",
        result.analysis["date"][:10],
        f"pfail {pf.__version__}",
        *(hashlib.sha256(Path(name).read_bytes()).hexdigest() for name in ("beam.py", "beam.toml")),
    ):
        assert said in text
    write("beam.py", SOLVE.replace("/ 8", "/ 12"))
    assert "Changed since this was run: beam.py" in text_of(**OFF)


@pytest.mark.slow
def test_each_check_has_its_own_figures_and_design_values(beam):
    result, text = stored_run(beam, cov=0.01), text_of(**OFF)  # so that it has the five calls that show its error
    for name, slopes, room in (("bending", (2, 3), 12), ("shear", (2, 1.5), 9)):  # both are linear in normals
        spread = (slopes[0] ** 2 + slopes[1] ** 2 + 0.8 * slopes[0] * slopes[1]) ** 0.5
        own, point = result.details["checks"][name], result.details["by_check"][name]["design_point"]
        assert own["ci"][0] < ndtr(-room / spread) < own["ci"][1]
        assert point["q"] == pytest.approx(10 + room * (slopes[0] + 0.4 * slopes[1]) / spread**2, rel=0.02)
        assert f"{name} {own['pf']:.2e} {own['ci'][0]:.2e} to {own['ci'][1]:.2e}" in text
        assert in_order(text.partition(f"Check: {name}")[2], "The surrogate's error was", f"{point['q']:.5g}")
    assert "bearing under" in text and "add to more than 100%" in text


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        "run beam.toml --method is --set n=300",
        "sweep beam.toml --vary L=3.9,4 --method form",
        "study beam.toml --method is --set n=50,80 --seeds 2",
    ],
)
def test_the_command_on_the_page_repeats_it(beam, words):
    first = cli_json(*words.split(), "--tracking", "off")
    command = first["analysis"]["command"]
    assert command in text_of(store="pfail-runs", tracking=False)
    again = cli_json(*shlex.split(command)[1:], "--store", "elsewhere", "--tracking", "off")
    figures = [[each["pf"] for each in made.get("results", [made])] for made in (first, again)]
    assert figures[0] == figures[1] and again["solver_runs"] == first["solver_runs"] > 0


def test_a_deck_and_its_outputs_are_named():
    shutil.copytree(EXAMPLES / "truss", "truss")
    text = text_of(pf.run(pf.load("truss/system.toml"), pf.MonteCarlo(n=2), seed=1))
    assert hashlib.sha256(Path("truss/truss.inp").read_bytes()).hexdigest() in text
    assert "CalculiX" in text and "MID" in text and "variables.csv" in text and "A1 m2" in text


@pytest.mark.slow
@pytest.mark.parametrize("method", ALL_METHODS)
def test_every_kind_of_result_has_a_page_that_agrees_with_the_terminal(method):
    for problem, budget in ((pf.load("linear"), None), (normals("1 + U^2"), 100), (pf.load("truss"), 2)):
        result = pf.run(problem, method, budget=budget, seed=1, target_beta=2)
        text = text_of(result)
        for label, figure in summarise(result).rows():
            if label not in ("Design point", ""):
                assert f"{label} {figure}" in text
            elif alpha := re.search(r"[+-]\d\.\d\d ", figure):  # on the page, in a table with more columns
                assert alpha[0] in text
        assert result.verdict in text.partition(".")[0]


def test_an_unfinished_run_says_so_before_any_number():
    text = text_of(result := pf.run(pf.load("truss"), seed=1, budget=40, target_beta=2))
    assert in_order(text, "cannot be confirmed", "Not converged", f"{result.pf:.3g}") and "Importance" not in text
    text = text_of(pf.run(pf.load("truss"), "form", budget=5))
    assert "No estimate" in text and "No failure was found" not in text


def test_a_smaller_budget_replaces_no_converged_result():
    good, cut = stored_run(pf.load("linear")), stored_run(pf.load("linear"), budget=8)
    assert cut.run_id != good.run_id and good.run_id in cut.warnings[-1]
    assert f"Run {good.run_id} of the same inputs has a better result" in text_of(**OFF)
    assert f"{good.pf:.3e}" in text_of(good.run_id, **OFF)


@pytest.mark.slow
def test_a_later_run_that_failed_is_not_passed_over(beam):
    stored_run(beam, "form")
    write("beam.py", "def solve(q, P, L):\n    raise RuntimeError('no licence')\n")
    with pytest.raises(pf.SolverError):
        stored_run(pf.load("beam.toml"))
    done = cli("report", "--store", "runs", "--tracking", "off")
    assert "failed. This page shows the result from before" in done.stdout
    assert in_order(text_of(**OFF), "A later run of Beam", "probability of failure")


def test_an_id_must_name_one_run():
    starts = [stored_run(normals("2 - U"), "form", seed=seed).run_id[0] for seed in range(17)]
    with pytest.raises(pf.InputError, match="the start of several ids"):
        pf.report(max(starts, key=starts.count), **OFF)
    with pytest.raises(pf.InputError, match="has no run"):
        pf.report("xyz", **OFF)


def test_a_report_overwrites_only_a_report():
    result = pf.run(normals("2 - U"), "form")
    for name, message in (("notes.html", "is not a report"), ("notes", "is not a report"), ("x.pdf", "print the page")):
        write(name, "mine")
        with pytest.raises(pf.InputError, match=message):
            pf.report(result, name)
        assert Path(name).read_text() == "mine"
    assert pf.report(result) == pf.report(result)


@pytest.mark.slow
def test_plans_studies_and_sweeps_have_pages_and_plots():
    problem = pf.load("linear")
    made = [
        pf.plan(problem, **OFF),
        pf.study(problem, "is", seeds=3, **OFF),
        pf.sweep(problem, {"X1.mean": [1, 2]}, **OFF),
    ]
    for subject in made:
        page = pf.report(subject.run_id[:8], **OFF).read_text()
        assert subject.table().html() in page and page.count("<img") == len(pf.plot(subject).axes) == 1
        assert "What was analysed" in page and f"pfail {subject.kind} linear" in page
    assert re.search("<title>linear: sweep", Path(pf.report(**OFF)).read_text())


def test_a_sweep_is_judged_value_by_value_and_claims_no_interval_that_it_lacks():
    problem, vary = pf.Problem({"U": U, "c": 3.0}, "U", "c"), {"c": [2, 4]}
    assert "is met at 1 of the 2 values and is not met at 1 of" in text_of(
        pf.sweep(problem, vary, seed=1), target_beta=3
    )
    text = text_of(made := pf.sweep(problem, vary, method="form", target_beta=3))
    assert "cannot be confirmed at any listed value" in text and made.solution["value"] == pytest.approx(3, abs=0.03)
    assert "95% interval" not in text and "95%" not in str(made)


def test_a_study_says_what_decided_it_and_covers_nothing_without_an_estimate():
    made = pf.study(pf.load("plate-hrvf"), ["smc", "is"], seeds=2, budget=5)
    assert [row["coverage"] for row in made.results if row["method"] == "is"] == [None]
    text = text_of(made, target_beta=3)
    assert in_order(text, "cannot be confirmed", "Not converged", "were taken as free")


def test_a_run_of_the_first_release_says_what_it_did_not_keep():
    shutil.copytree(ROOT / "tests/fixtures/format-1", "old")
    assert "kept no account of the model" in text_of(store="old", tracking=False)
    assert "does not carry its inputs" in text_of(pf.Result.read("old/result.json"))


@pytest.mark.slow
def test_a_thousand_variables_and_two_hundred_checks_stay_under_2_mb():
    names = [f"thickness_of_plate_{k}" for k in range(1000)]
    problem = pf.Problem(
        dict.fromkeys(names, U),
        " + ".join(names),
        checks={f"check {k}": f"response <= {40 + k / 10}" for k in range(200)},
        sources=dict.fromkeys(names, "A long source. " * 200),
    )
    made = json.loads(pf.run(problem, pf.MonteCarlo(n=500), seed=1).to_json())
    own = {"design_point": dict.fromkeys(names, 1.2345), "importance": dict.fromkeys(names, 0.001)}
    made["details"]["by_check"] = dict.fromkeys(made["details"]["checks"], own)  # an adaptive run would take minutes
    text = text_of(pf.Result.read(write("result.json", json.dumps(made))))
    assert Path("report.html").stat().st_size < 2e6 and names[-1] in text and "Check: check 199" in text
    assert "more characters)" in text and "988 more variables, of less importance, are not listed" in text


def test_a_result_in_a_notebook():
    result = pf.run(normals("2 - U", name="<script>"), seed=1)
    assert "<script>" not in result._repr_html_() and f"{result.pf:.3e}" in result._repr_html_()
    assert [axes.get_title() for axes in pf.plot(result).axes][:2] == ["Convergence", "Response and capacity"]


@pytest.mark.slow
def test_a_sweep_that_was_cut_short_names_the_one_that_converged(beam):
    good = pf.sweep(beam, {"L": [3.9, 4]}, seed=1, **OFF)
    poor = pf.sweep(beam, {"L": [3.9, 4]}, seed=1, budget=3, **OFF)
    for text in (str(poor), text_of(**OFF)):
        assert f"The sweep {good.run_id} of the same inputs converged" in text and "from 0 to 0" not in text
    assert "of the same inputs converged" not in text_of(good.run_id, **OFF)


def test_a_sweep_finds_a_target_beside_a_plateau_and_names_the_value_of_a_warning():
    variables = {"a": U, "b": U, "c": 2.0}
    problem = pf.Problem(variables, "a", checks={"one": "response <= 2.2 * log(c)", "two": "b <= 3.05"})
    found = pf.sweep(problem, {"c": [2.5, 5, 30]}, target_beta=2.8, method="form").solution["value"]
    assert 1 - ndtr(2.2 * math.log(found)) * ndtr(3.05) == pytest.approx(ndtr(-2.8), rel=0.02)
    cut = pf.sweep(pf.Problem(variables, "a", "c"), {"c": [0, 3]}, method="mc", budget=2000, seed=1)
    assert cut.warnings and all(warning.startswith("At c=3: ") for warning in cut.warnings)


@pytest.mark.slow
def test_the_page_says_what_else_a_repeat_needs(beam):
    stored_run(beam)
    assert "pfail report --target-beta" not in (text := text_of(**OFF)) and "also rest on" not in text
    assert "pfail report --target-beta 3.8" in text_of(target_beta=3.8, **OFF)
    stored_run(beam, learn_from="store")
    assert "also rest on the earlier calls" in text_of(**OFF)


def test_another_reading_of_failed_calls_says_what_it_replaces():
    problem = pf.Problem({"U": U}, limit_state=lambda U: math.nan if U > 1.5 else 2 - U)
    first = stored_run(problem, pf.MonteCarlo(n=300), on_failure="bound")
    second = stored_run(problem, pf.MonteCarlo(n=300), on_failure="fail", target_beta=first.beta + 0.01)
    assert second.run_id == first.run_id and f"{first.ci[0]:.3e} to {first.ci[1]:.3e}" in (text := text_of(**OFF))
    assert "Fix the failed calls" not in text and "smaller cov" in text


def test_a_plan_does_not_pass_its_pilot_off_as_a_result():
    plan = pf.plan(pf.load("linear"), cov=0.01, cost_ratio=1e4, seed=1)
    assert plan.pilot_cov > plan.cov and in_order(text_of(plan), "Pilot only", f"{plan.pf:.3e}")
