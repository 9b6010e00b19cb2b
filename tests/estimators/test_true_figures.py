"""What is shown is true, or is not shown."""

import numpy as np
import pytest
from helpers import U, assert_near, mlflow_runs, normals, stored_run
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri

import pfail as pf
from pfail.variables import expansion

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def test_the_design_point_of_a_discrete_variable_lies_on_the_limit():
    variables = {"case": pf.Discrete([0, 1, 2]), "a": U}
    result = pf.run(pf.Problem(variables, "a + 0.8 * (case == 1) + 0.1 * case", 4), seed=1)
    point = result.details["design_points"][0]
    assert point["design_point"] == pytest.approx({"case": 1, "a": 3.1}, abs=0.05)
    assert point["beta"] == pytest.approx(3.1, abs=0.1) and point["alpha"]["a"] < -0.95


def test_one_harsh_record_among_44():
    variables = {"record": pf.Discrete(range(44)), "a": U}
    result = pf.run(pf.Problem(variables, "a + 2.5 * (record == 17)", 4), cov=0.1, seed=1)
    assert_near(result, (ndtr(-1.5) + 43 * ndtr(-4)) / 44)


@pytest.mark.slow
def test_one_harsh_record_among_hundreds():
    problem = pf.Problem({"record": pf.Discrete(range(300)), "a": U}, "a + 2.5 * (record == 17)", 3.5)
    assert_near(pf.run(problem, seed=1), (ndtr(-1) + 299 * ndtr(-3.5)) / 300)


def test_a_measurement_with_next_to_no_error():
    given = [pf.Measured("a", 1.0, std=1e-9)]
    assert_near(pf.run(pf.Problem({"a": U, "b": U}, "a + b", 4, given=given), seed=1), ndtr(-3))


@pytest.mark.parametrize("seed", range(3))
def test_evidence_leaves_each_checks_places_and_design_values(seed):
    solve = pf.vectorized(lambda a, b: {"s": np.column_stack([a, b])})
    checks = {"high": "s <= 3", "low": "s >= -3"}
    result = pf.run(pf.Problem({"a": U, "b": U}, solve, checks=checks, given=[pf.Measured("a", 0, std=0.3)]), seed=seed)
    assert [place["place"] for place in result.details["places"]["high"]] == ["s[1]"]
    assert result.details["by_check"]["low"]["design_point"]["b"] == pytest.approx(-3, abs=0.05)


def test_no_failure_seen_is_not_a_pf_of_0():
    text = str(pf.run(normals("9 - U"), "mc", budget=100, seed=1))
    assert "no failure found" in text and "0.000e+00" not in text.partition("interval")[0] and " inf" not in text


def test_each_curve_has_a_target_of_its_own():
    loads = {"Q": pf.Normal(mean=0, std=1, size="t")}
    problem = pf.Problem(loads, checks="Q <= 4.5", time=range(1, 51), target_beta=3.8)
    assert pf.run(problem, seed=1).details["over_time"]["target_passed"]["annual"] is None
    passed = pf.run(problem.replace(annual_target_beta=4.7), seed=1).details["over_time"]["target_passed"]
    assert passed["annual"]["t"] == 1 and 20 <= passed["cumulative"]["t"] <= 24


@pytest.mark.parametrize(("annual", "state"), [(4.3, "met"), (4.7, "cannot be confirmed")])
def test_a_verdict_is_not_met_while_the_annual_target_is_missed(annual, state):
    variables = {"Q": pf.Normal(mean=0, std=1, size="t"), "limit": 4.5}
    problem = pf.Problem(variables, checks="Q <= limit", time=range(1, 11), target_beta=3.8, annual_target_beta=annual)
    assert f"Verdict          {state} (" in str(pf.run(problem, seed=1))
    optimum = pf.optimise(problem, minimise="limit", bounds={"limit": [3.5, 5.5]}, seed=1)
    assert optimum.verdict(None).state == "met"
    assert optimum.design["limit"] == pytest.approx(max(annual, 4.33) + 0.05, abs=0.05)


def test_the_first_annual_values_are_for_a_whole_year():
    problem = pf.Problem({"Q": pf.Normal(mean=0, std=1, size="t")}, checks="Q <= 3.5", time=np.arange(1, 9) / 4)
    assert pf.run(problem, seed=1).details["over_time"]["annual_pf"] == pytest.approx([4 * ndtr(-3.5)] * 8, rel=0.15)


def test_a_process_can_pass_a_limit_between_the_times():
    problem = pf.Problem({"Q": pf.Field(U, length=0.5, kernel="gaussian")}, checks="Q <= 4", time=range(7))
    by_rice = ndtr(-4) + 6 * 2**0.5 / 0.5 * np.exp(-8) / (2 * np.pi)
    result = pf.run(problem, seed=1)
    assert result.pf == pytest.approx(by_rice, rel=0.12) and result.details["over_time"]["t"] == list(range(7))
    with pytest.raises(pf.InputError, match="no step shows all their peaks"):
        pf.Problem({"Q": pf.Field(U, length=0.5, kernel="exponential")}, checks="Q <= 4", time=range(7))


def test_places_are_never_paired_with_as_many_times():
    def problem(check):
        return pf.Problem({"a": U}, lambda a: {"s": a + np.array([1, 0, -1])}, checks=check, time=[0, 1, 2])

    with pytest.raises(pf.InputError, match=r"max\(s\).*history\(s\)"):
        pf.run(problem("s <= 5 - 0.5 * t"), seed=1)
    assert_near(pf.run(problem("max(s) <= 5 - 0.5 * t"), seed=1), ndtr(-3))
    assert_near(pf.run(problem("history(s) <= 5 - 0.5 * t"), seed=1), ndtr(-4))


def test_years_survived_with_a_solver_and_yearly_loads():
    variables = {"a": U, "Q": pf.Normal(mean=0, std=1, size="t")}
    problem = pf.Problem(variables, {"s": "a"}, checks="s + Q <= 5", time=range(1, 7), given=[pf.Survived(2)])
    safe = ndtr(5 - NODES)
    assert_near(pf.run(problem, seed=1), 1 - (WEIGHTS @ safe**6) / (WEIGHTS @ safe**2))


def test_the_squared_exponential_kernel_has_the_usual_length():
    def correlation(kernel):
        shapes = pf.Field(U, points=[0, 1], length=1, kernel=kernel)
        problem = pf.Problem({"a": shapes}, limit_state="3 - a[0] - a[1]")
        return 4.5 / pf.run(problem, "form").beta ** 2 - 1

    assert [correlation("squared-exponential"), correlation("gaussian")] == pytest.approx(np.exp([-0.5, -1]), abs=1e-3)


def rough_cube(side):
    points = np.mgrid[:side, :side, :side].reshape(3, -1).T / (side - 1)
    distances = 3**0.5 * cdist(points, points) / 0.25
    limit = 3.8 * np.mean((1 + distances) * np.exp(-distances)) ** 0.5
    return pf.Problem({"a": pf.Field(U, points=points, length=0.25, kernel="matern32")}, lambda a: a.mean(), limit)


def test_a_rough_field_in_a_cube_has_its_variance():
    assert_near(pf.run(rough_cube(14), seed=1), ndtr(-3.8))


def test_past_the_points_that_are_exact_the_error_is_in_the_interval(monkeypatch):
    monkeypatch.setattr(expansion, "SETTINGS", expansion.ExpansionSettings(exact=2000))
    low, high = pf.run(rough_cube(13), seed=1).ci
    assert low <= ndtr(-3.8) <= high


def test_a_plan_calls_only_a_constant_capacity_constant():
    for seed in range(5):
        assert "is constant" not in str(pf.plan(pf.load("plate-lrvf"), cost_ratio=1e6, seed=seed, tracking=False))
    assert "is constant" in str(pf.plan(pf.Problem({"a": U}, "a", 3), cost_ratio=1e6, seed=1, tracking=False))


def test_a_design_shows_what_it_has_confirmed():
    variables = {"b": 1, "h": 1, "a": U}
    checks = {"tight": "s <= b + h", "loose": "s <= 2.5 + b + h"}
    problem = pf.Problem(variables, {"s": "a"}, checks=checks)
    asked = {"bounds": {"b": (0.1, 5), "h": (0.1, 5)}, "subject_to": ["h <= b * 7 / 3"], "seed": 1}
    found = pf.optimise(problem, "3 * b + h", beta={"tight": 3, "loose": 3}, **asked)
    b, h = (float(f"{found.design[name]:.6g}") for name in "bh")
    assert h <= b * 7 / 3 and b + h == pytest.approx(3, abs=0.1)
    assert [own["binds"] for own in found.targets.values()] == [True, False]
    assert found.targets["loose"]["beta_low"] <= 2.5 + b + h and "about" not in str(found)
    with pytest.raises(pf.InputError, match="its own targets"):
        pf.report(found, target_beta=4)


def test_a_solved_sweep_draws_the_target_that_the_page_is_about():
    swept = pf.sweep(pf.Problem({"a": U}, "a", 3), {"capacity": [2.5, 3.5]}, target_beta=3, seed=1)
    assert "two lines cross" in pf.report(swept).read_text()
    assert "two lines cross" not in pf.report(swept, target_beta=2.7).read_text()


def test_a_kept_surrogate_is_no_surer_between_its_calls_than_at_those_held_out():
    problem = pf.load("plate-lrvf")
    stored_run(problem, seed=5006)
    x = problem.response_values(ndtri(np.random.default_rng(1).random((1000, problem.space.dim))))
    true, found = problem.solver.solve(x).values[:, 0], pf.learn(problem, store="runs", tracking=False).predict(x)
    assert np.mean((found.low["response"] <= true) & (true <= found.high["response"])) > 0.88


def test_no_text_is_written_under_a_workbooks_name():
    stored_run(normals("3 - U"), "form")
    with pytest.raises(pf.InputError, match=r"\.csv"):
        pf.export("runs", "calls.xlsx")


@pytest.mark.slow
def test_a_long_name_fits_mlflows_column():
    pf.run(normals("3 - U", name="n" * 400), "form", store="runs")
    client, _ = mlflow_runs("runs", "Default")
    assert 200 < max(len(experiment.name) for experiment in client.search_experiments()) <= 256
