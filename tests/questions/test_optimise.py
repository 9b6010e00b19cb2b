import math

import numpy as np
import pytest
from design import surpluses
from design_problems import CASES
from helpers import U, cli_json, mlflow_runs, normals, write
from scipy.special import ndtri

import pfail as pf

# A tie: β = ln(A / 2) / 0.25, so A = 2 exp(β / 4).
TIE = pf.Problem(
    {"A": 5, "P": pf.LogNormal(log_mean=math.log(2), log_std=0.2), "f": pf.LogNormal(log_mean=0, log_std=0.15)},
    {"stress": "P / A"},
    checks={"yield": "stress <= f"},
    name="tie",
)
SIZE = {"minimise": "A", "bounds": {"A": (1, 10)}, "beta": 3}
BEST = 2 * math.exp(0.75)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "usual"), [("column", 27), ("three constraints", 32), ("short column", 36)])
def test_published_problems(name, usual):
    case = CASES[name]
    each = [pf.optimise(case.problem, **case.asked, seed=seed) for seed in range(3)]
    assert np.median([found.calls for found in each]) <= usual
    for found in each:
        assert found.stop == "target" and not found.warnings
        assert found.objective == pytest.approx(case.optimum, rel=0.01)
        assert 0 < surpluses(case, found.design).min() < 0.08
        assert [own["binds"] for own in found.targets.values()] == [True, True, False][: len(found.targets)]


def test_the_check_is_of_new_calls_and_a_tenth_more_has_its_price():
    seen = []

    def solve(P, A):
        seen.append(A)
        return {"stress": P / A}

    found = pf.optimise(TIE.replace(response=solve), **SIZE, seed=1)
    own, size = found.targets["system"], found.design["A"]
    assert len(seen) == found.calls and seen.count(size) == found.results["system"].calls >= 6
    assert 3 < own["beta_low"] < 4 * math.log(size / 2) < own["beta_high"] < 3.06
    assert own["price"] == pytest.approx(size * math.expm1(0.025), rel=0.1)
    assert found.results["system"].details["alpha"] == pytest.approx({"P": -0.8, "f": 0.6}, abs=0.01)


def test_no_design_meets_the_target_or_the_budget_ends():
    nearest = pf.optimise(TIE, "A", {"A": (1, 3)}, beta=3, seed=1)
    assert (nearest.stop, nearest.design, nearest.summary().verdict.state) == ("infeasible", {"A": 3}, "not met")
    assert nearest.targets["system"]["beta"] == pytest.approx(4 * math.log(1.5), abs=0.05)
    cut = pf.optimise(TIE, **SIZE, seed=1, budget=12)
    assert (cut.stop, cut.calls, cut.targets["system"]["confirmed"]) == ("budget", 12, False)
    assert cut.objective == pytest.approx(BEST, rel=0.05) and "cannot be confirmed" in pf.report(cut).read_text()


def test_a_catalogue_and_a_mean_together():
    problem = pf.Problem({"price": 1, "grade": 1, "a": U, "r": pf.Normal(mean=5, std=0.75)}, "a", "r + grade")
    grades = {"low": {"grade": 0, "price": 0}, "good": {"grade": 2, "price": 1}, "dear": {"grade": 3, "price": 4}}
    found = pf.optimise(problem, "r.mean + price", {"r.mean": (0.5, 9)}, choices={"steel": grades}, beta=3, seed=1)
    assert found.design["steel"] == "good" and 1.75 < found.design["r.mean"] < 1.79


def test_a_collapse_is_searched_past():
    problem = pf.Problem({"k": 0.5, "a": U}, "a - k + 0 * sqrt(2.5 * k - a - 1)", 0, on_failure="fail")
    found = pf.optimise(problem, "k", {"k": (0, 6)}, beta=2, seed=1)
    assert found.stop == "target" and 2 < found.objective < 2.1
    assert found.targets["system"]["beta"] == pytest.approx(found.objective, abs=0.05)  # a passes k before a collapse


def test_a_coarse_model_saves_fine_calls():
    found = pf.optimise(TIE.replace(coarse={"stress": "0.88 * P / A"}, coarse_cost=0.02), **SIZE, seed=1)
    assert found.objective == pytest.approx(BEST, rel=0.01) and not found.details["coarse_dropped"]
    assert found.details["cost"] == pytest.approx(found.calls + 0.02 * found.details["coarse_calls"])


def test_ask_and_tell_give_the_design_that_a_run_gives_and_it_resumes():
    rig = pf.Problem({"A": 5, "P": TIE.variables["P"]}, pf.ByHand(["P", "A"]), 1, name="rig")
    asked, told = pf.ask(rig, optimise=SIZE, count=8, seed=1, tracking=False), 0
    while asked.points:
        pf.tell(rig, {point["id"]: point["P"] / point["A"] for point in asked.points}, tracking=False)
        asked, told = pf.ask(rig, tracking=False), told + len(asked.points)
    assert (asked.result.stop, asked.result.calls) == ("target", told)
    assert asked.result.objective == pytest.approx(2 * math.exp(0.6), rel=0.01)
    again = pf.optimise(rig, **SIZE, seed=1, store="pfail-runs", tracking=False)
    assert (again.design, again.solver_runs) == (asked.result.design, 0)


FILE = """name = "tie"
[variables]
A = 5
W = 1
P = { dist = "lognormal", log_mean = 0.693147, log_std = 0.25 }
[response]
stress = "P / A"
[checks]
yield = "stress <= 1"
[optimise]
minimise = "A"
choices = { bar = "bars.csv" }
beta = { yield = 3 }
"""


@pytest.mark.slow
def test_the_command_its_page_and_mlflow():
    write("bars.csv", "Bar;A;Depth\nthin;3;1\n=mid;4,2;2\nthick;4,3;3\nhuge;8;4\n")
    found = cli_json("optimise", write("tie.toml", FILE), "--seed", 1)
    assert found["design"] == {"bar": "thick", "A": 4.3} and "Depth" in found["remarks"][0]
    client, [run] = mlflow_runs("pfail-runs", "tie")
    assert len(client.get_metric_history(run.info.run_id, "design/A")) > 2 and run.data.tags["verdict"] == "met"
    later = pf.optimise(pf.load("tie.toml"), beta=2, store="pfail-runs", tracking=False)
    assert later.design["bar"] == "=mid" and later.details["earlier_calls"] == found["calls"]
    page = pf.report(found["run_id"], store="pfail-runs", tracking=False).read_text()
    assert all(words in page for words in ("Path of designs", "Every target is confirmed", "pfail optimise tie.toml"))
    write("bars.csv", "Bar,A,Wel\nthin,3,1\nthick,5,2\n")
    with pytest.raises(pf.InputError, match="column 'Wel', and sets no 'W'"):
        pf.load("tie.toml")
    write("bars.csv", "Bar,A\nthin,3\nthick,5\nTotal,8\n")
    with pytest.raises(pf.InputError, match="row 4: a total"):
        pf.load("tie.toml")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"bounds": {"a": (1, 2)}}, "Did you mean 'A'"),
        ({"bounds": {"P": (1, 2)}}, "P.log_mean"),
        ({"bounds": {"A": (2, 1)}}, "lower one first"),
        ({"minimise": "A * P"}, "is random"),
        ({"minimise": "stress"}, "not a constant"),
        ({"minimise": "log(A - 2)"}, "undefined at"),
        ({"subject_to": ["A = 3"]}, "must be an inequality"),
        ({"subject_to": ["A >= 11"]}, "No design within the bounds"),
        ({"beta": {"yeild": 3}}, "Did you mean 'yield'"),
        ({"beta": None}, "Give the target"),
    ],
)
def test_bad_input(change, words):
    with pytest.raises(pf.InputError, match=words):
        pf.optimise(TIE, **SIZE | change)


@pytest.mark.parametrize("method", ["adaptive", "form"])
@pytest.mark.parametrize(
    ("cov", "z", "factors"), [(0.2, 11.256, (1.103, 1.039, 1.278)), (0.4, 21.428, (1.1, 1.02, 2.132))]
)
def test_sorensens_partial_factors(method, cov, z, factors):
    variables = {"R": pf.LogNormal(mean=1, std=0.15, fractile=0.05), "G": pf.Normal(mean=2, std=0.2, fractile=0.5)}
    variables |= {"Q": pf.Gumbel(mean=3, cov=cov, fractile=0.98)}
    result = pf.run(pf.Problem(variables, limit_state=f"{z} * R - G - Q"), method, seed=1)
    assert [result.details["partial_factors"][name]["factor"] for name in "RGQ"] == pytest.approx(factors, rel=0.003)
    assert np.sign([result.details["alpha"][name] for name in "RGQ"]).tolist() == [1, -1, -1]
    assert "÷ 1.10" in str(result) and "÷ 1.10" in pf.report(result).read_text()


@pytest.mark.parametrize("method", ["adaptive", "form"])
def test_each_design_point_is_shown(method):
    result = pf.run(normals("min(3 - a, 3.2 + a) + 0.01 * b", "a", "b"), method, seed=1)
    assert [point["beta"] for point in result.details["design_points"]] == pytest.approx([3, 3.2], abs=0.03)
    assert str(result).count("Design point") == 2 and "Design point 2 of 2" in pf.report(result).read_text()
    assert -ndtri(result.pf) < 3.01


@pytest.mark.slow
@pytest.mark.parametrize("beta", [2.5, {"c": 2.5, "d": 2.5}])
def test_a_design_meets_the_annual_target_too(beta):
    """Each year has a load of its own, and the last is the worst."""
    variables = {"k": pf.Normal(mean=1, std=1e-4), "Q": pf.Normal(mean=0, std=1, size="t"), "w": 5.0}
    checks = {"c": "Q + 0.2 * t <= R", "d": "Q <= R + 1"}
    problem = pf.Problem(variables, lambda k, w: {"R": k * w}, checks=checks, time=range(1, 6), annual_target_beta=4.2)
    best = pf.optimise(problem, "w", {"w": (2, 8)}, beta=beta, seed=1)
    assert (best.stop, best.verdict(None).state) == ("target", "met")
    assert 5.2 < best.design["w"] < 5.32
    assert best.asked["beta"] == beta
    assert "annual target of 4.2 sets the system's β" in str(best)
    assert not any("The method" in warning for warning in best.warnings)
