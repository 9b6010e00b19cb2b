"""Each page opens with the answer to its reader's question."""

import html
import json
import re

import pytest
from helpers import U, mlflow_runs
from scipy.special import ndtr, ndtri

import pfail as pf

MARGIN = {"R": pf.Normal(mean=100, std=5), "S": pf.Normal(mean=60, std=12)}


def first_sentence(subject):
    page = pf.report(subject, tracking=False).read_text(encoding="utf-8")
    return html.unescape(re.sub("<[^>]*>", "", re.search('<p class="headline">(.*?)</p>', page)[1]))


def test_a_run_names_its_beta_and_its_governing_check():
    problem = pf.Problem({"a": U, "b": U}, {"s": "a", "w": "b"}, checks={"sag": "w <= 5", "yield": "s <= 3"})
    said = first_sentence(pf.run(problem, seed=1, cov=0.1, target_beta=2.5))
    assert re.fullmatch(r"The target is met: β is (2.99|3.0[01]) against 2.5, and the check 'yield' governs.", said)


def test_a_life_opens_with_its_year_and_says_what_the_evidence_gained():
    variables = {"r": pf.Normal(mean=5, std=1), "a": pf.Normal(mean=0, std=0.5)}
    options = {"time": range(1, 41), "target_beta": 3, "units": {"t": "years"}, "given": [pf.Measured("r", 5, std=0.5)]}
    result = pf.run(pf.Problem(variables, {"s": "a"}, checks={"c": "s + 0.1 * t <= r"}, **options), seed=1, cov=0.1)
    # β is (5 − t / 10) over a scatter of 1.118 before, and 0.671 after: it is 3 at t = 16.5 and at 29.9.
    assert re.match(r"The target is not met: the cumulative β falls under 3 at t = 3[01] years", first_sentence(result))
    prior = result.details["over_time"]["prior"]
    assert prior["cumulative"][9] == pytest.approx(4 / 1.118, abs=0.06)
    assert re.search("The evidence gains 1[234] years", pf.report(result).read_text(encoding="utf-8"))


def test_a_design_point_that_recurs_each_year_is_printed_once():
    variables = {"r": pf.Normal(mean=5, std=0.5), "q": pf.Normal(mean=0, std=1, size="t")}
    result = pf.run(pf.Problem(variables, checks={"c": "q <= r"}, time=range(1, 13)), seed=1, cov=0.1)
    assert str(result).count("Design point") == 1


def test_a_sensitivity_names_the_variable_to_control():
    found = pf.sensitivity(pf.Problem(MARGIN, "S", "R"), seed=1)
    assert found.gains["less_scatter"]["S"][0] == pytest.approx(0.1 * 40 / 13 * 144 / 169, rel=0.05)
    assert found.gains["more_mean"]["R"][0] == pytest.approx(10 / 13, rel=0.05)
    assert first_sentence(found).startswith("Test or control S first: 10% less scatter in it raises β by 0.2")


@pytest.mark.slow
def test_a_sweep_solves_for_the_problems_own_target_and_is_listed_with_the_others():
    problem = pf.Problem(MARGIN, "S", "R", target_beta=3.5, units={"R": "kN"})
    swept = pf.sweep(problem, {"R.mean": [100, 110]}, method="form", store="runs")
    assert swept.solution["value"] == pytest.approx(60 + 3.5 * 13, rel=1e-3)
    assert {"100", "110"} <= {run.data.tags.get("value") for run in mlflow_runs("runs", "pfail")[1]}
    planned = pf.plan(pf.load("linear"), seed=1, budget=200, store="runs", tracking=False)
    assert sum(": pfail run linear --method impsmc" in text for text in planned.remarks()) == 2
    exact = float(ndtr(-40 / 13))
    studied = pf.study(problem, ["is", "mc"], seeds=8, cov=0.2, reference=exact, store="runs", tracking=False)
    assert first_sentence(studied).startswith("The most accuracy for its cost came from 'is'")
    assert "a clear winner" in str(studied) and "Run it with: pf.run(problem, method=pf.Imp" in str(studied)
    listed = {row["method"]: row["state"] for row in pf.status("runs").runs}
    assert [listed[kind] for kind in ("sweep", "plan", "study")] == ["finished"] * 3
    said = first_sentence(pf.sweep(problem, {"R.mean": [100, 110]}, seed=1))
    assert re.fullmatch(r"β = 3.5 needs R.mean = 105\.\d kN.", said)


def test_a_design_opens_with_its_beta_and_marks_its_active_constraint():
    problem = pf.Problem({"b": 1.0, "h": 1.0, "M": pf.LogNormal(mean=1, cov=0.2)}, "M / (b * h^2)", 1)
    bounds, constraints = {"b": (0.3, 3), "h": (0.3, 3)}, ["h <= 2 * b", "h >= 0.5"]
    found = pf.optimise(problem, "b * h", bounds, beta=-ndtri(1e-3), subject_to=constraints, seed=1)
    assert found.details["active"] == constraints[:1] and "h <= 2 * b (active" in str(found)
    assert re.match(
        r"The cheapest design has b = 0.7\d+, h = 1.5\d+, and its β is 3.\d\d against 3.09", first_sentence(found)
    )


def test_the_page_lists_test_values_and_sets_a_remark_apart():
    strength = pf.fit([351.5, 372.25, 360, 384, 377, 366], "lognormal", predictive=True)
    result = pf.run(pf.Problem({"R": strength, "S": pf.Normal(mean=250, std=25)}, "S", "R"), "is", seed=1, eager=True)
    page = pf.report(result).read_text(encoding="utf-8")
    assert "351.5, 372.25, 360" in page and '<p class="remark">' in page and '<p class="warning">' not in page


def test_a_sweeps_solution_with_no_upper_end_reads_back():
    def sag(load):
        if load > 7:
            raise RuntimeError("diverged")
        return load / 10

    problem = pf.Problem({"load": pf.Normal(mean=5, std=1)}, sag, 5.0, on_failure="bound")
    swept = pf.sweep(problem, {"load.mean": [5.5, 6]}, method=pf.MonteCarlo(n=400), seed=1, target_beta=1.25)
    assert swept.solution["value"] == pytest.approx(7 - 1.25, abs=0.25) and swept.solution["ci"] is None
    stored = json.loads(swept.to_json())
    stored["solution"]["ci"] = [5.67, None]  # as 0.2.0 wrote it
    assert str(type(swept).from_dict(stored)) == str(swept)
