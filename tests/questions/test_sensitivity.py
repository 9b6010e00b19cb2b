import csv
import math
from pathlib import Path

import numpy as np
import pytest
from helpers import U, cli_json, mlflow_runs, normals
from scipy import stats
from sensitivity import CASES, measure

import pfail as pf
from pfail.variables.moments import stated_moments, with_moments


@pytest.mark.slow
@pytest.mark.parametrize("name", ["correlated lognormals", "plane", "two uniforms"])
def test_against_exact_values(name):
    rows = [row for seed in range(3) for row in measure(name, seed)]
    judged = [row for row in rows if row[1] is not None]  # a derivative near 0 has no relative error
    assert len(judged) >= len(rows) / 2
    for kind, error, _, half, _ in judged:
        assert abs(error) <= (0.1 if kind.startswith("by") else 0.02) and half <= 0.2, kind
    assert np.mean([is_covered for _, _, is_covered, _, _ in rows]) > 0.8


@pytest.mark.slow
def test_a_small_difference_of_two_modes_gets_further_calls():
    case = CASES["three modes"]
    each = [pf.sensitivity(case.problem, seed=seed) for seed in range(3)]
    assert any(found.further_calls for found in each)
    for found in each:
        assert found.calls == found.solver_runs <= 1.5 * found.result.calls
        assert found.by_mean == pytest.approx(case.exact["by_mean"], rel=0.1)


def test_a_sized_variable_counts_as_one():
    problem = pf.Problem({"a": pf.Normal(mean=0, std=1, size=4), "b": U}, limit_state="3 - 0.4 * sum(a) - 0.6 * b")
    found, exact = pf.sensitivity(problem, seed=1), CASES["plane"].exact
    assert found.by_mean == pytest.approx({"a": -1.6, "b": -0.6}, rel=0.1)
    for kind in ("alpha", "first_order", "total"):
        assert getattr(found, kind) == pytest.approx(exact[kind], abs=0.03)


def test_correlated_variables_have_the_indices_of_their_definition():
    found = pf.sensitivity(normals("2.5 - a + 0 * b", "a", "b", correlation=[("a", "b", 0.8)]), seed=1)
    both = stats.multivariate_normal(cov=[[1, 0.64], [0.64, 1]]).cdf([-2.5, -2.5])
    p = stats.norm.cdf(-2.5)
    told_by_b = (both - p**2) / (p - p**2)
    assert found.first_order == pytest.approx({"a": 1, "b": told_by_b}, abs=0.04)
    assert found.total == pytest.approx({"a": 1 - told_by_b, "b": 0}, abs=0.04)


@pytest.mark.parametrize(
    "law",
    [
        pf.LogNormal(log_mean=1, log_std=0.3, shift=2),
        pf.Gumbel(characteristic=5, fractile=0.98, cov=0.2),
        pf.Uniform(lower=1, upper=3),
        pf.Beta(lower=1, upper=9, shape_lower=2, shape_upper=5),
        pf.Triangular(lower=0, mode=1, upper=4),
        pf.Exponential(rate=2),
        pf.SciPy(stats.t(5)),
    ],
    ids=repr,
)
def test_any_distribution_takes_other_moments(law):
    mean, std = stated_moments(law)
    assert with_moments(law, mean + 0.1, std * 1.1).moments == pytest.approx((mean + 0.1, std * 1.1), rel=1e-3)


def test_what_does_not_exist_is_not_given():
    variables = {"a": U, "b": pf.Normal(mean="0.5 * a", std=1)}
    found = pf.sensitivity(pf.Problem(variables, limit_state="4 - b"), seed=1)
    assert found.by_mean["b"] is None and "conditional" in found.warnings[0]
    assert found.by_mean["a"] == pytest.approx(-0.5 / math.sqrt(1.25), rel=0.1)
    cut = pf.sensitivity(normals("3 - a - b", "a", "b"), seed=1, budget=10)
    assert not cut.alpha and "no sensitivities" in str(cut)
    assert pf.report(cut).exists()


@pytest.mark.slow
def test_the_command_takes_a_stored_run_and_is_tracked_and_reported():
    plain = pf.run(pf.load("linear"), store="pfail-runs")
    found = cli_json("sensitivity", "linear", "--csv", "table.csv")
    assert (found["solver_runs"], found["result"]["pf"]) == (0, plain.pf)
    assert pf.sensitivity(pf.load("linear"), seed=plain.seed).by_mean == found["by_mean"]
    assert float(next(csv.DictReader(Path("table.csv").read_text().splitlines()))["by_mean"]) == found["by_mean"]["X2"]
    runs = {run.data.tags["kind"]: run for run in mlflow_runs("pfail-runs", "linear")[1]}
    run = runs["sensitivity"]
    assert runs["run"].data.metrics["solver_runs"] == plain.calls
    assert (run.data.metrics["alpha/X2"], run.data.metrics["calls"]) == (found["alpha"]["X2"], plain.calls)
    assert "Total Sobol" in pf.report(store="pfail-runs", tracking=False).read_text()


@pytest.mark.parametrize("gap", [0.05, 0.01])
def test_failure_at_the_very_end_of_uniform_variables(gap):
    ends = dict.fromkeys("ab", pf.Uniform(lower=0, upper=1))
    found = pf.sensitivity(pf.Problem(ends, "a + b", 2 - gap), seed=1)
    exact = -gap / stats.norm.pdf(stats.norm.ppf(gap**2 / 2))
    low, high = found.intervals["by_mean"]["a"]
    assert low < exact < high and found.by_mean["a"] == pytest.approx(exact, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "alpha"),
    [
        (normals({"x": "2 - a", "y": "1.5 - b"}, "a", "b", system="parallel"), {"a": -0.8, "b": -0.6}),
        (normals("3.5 - a + 0 * sqrt(2.4 - b)", "a", "b", on_failure="fail"), {"a": 0, "b": -1}),
        (normals("-1 - 0.8 * a + 0.6 * b", "a", "b"), {"a": -0.8, "b": 0.6}),
        (pf.Problem({"s": pf.Uniform(lower=8, upper=12), "r": pf.Normal(mean=13, std=0.5)}, "s", "r"), None),
    ],
    ids=["a corner", "a collapse", "failure at the means", "a bounded load"],
)
def test_alpha_where_the_surface_is_no_plain_one(problem, alpha):
    if alpha is None:
        shares = pf.run(problem, "form").details["importance"]
        alpha = {"s": -(shares["s"] ** 0.5), "r": shares["r"] ** 0.5}
    assert pf.sensitivity(problem, seed=1).alpha == pytest.approx(
        alpha, abs=0.1 if problem.on_failure == "fail" else 0.02
    )


def test_the_indices_of_a_conditional_variable_are_of_its_own_scatter():
    problem = pf.Problem({"a": pf.Normal(mean=0, std=0.8), "b": pf.Normal(mean="a", std=0.6)}, limit_state="3 - b")
    found = pf.sensitivity(problem, seed=1, store="runs", tracking=False)
    assert found.total == pytest.approx(CASES["plane"].exact["total"], abs=0.03)
    assert "b: conditional" in str(found) and "b: conditional" in str(pf.learn(problem, store="runs", tracking=False))


@pytest.mark.slow
def test_the_indices_under_evidence_are_those_of_the_updated_distribution():
    reading = pf.Measured("a", 1.0, std=1.0)
    found = pf.sensitivity(normals("3 - a - 0.6 * b", "a", "b", given=[reading]), seed=1)
    updated = pf.Problem({"a": pf.Normal(mean=0.5, std=0.5**0.5), "b": U}, limit_state="3 - a - 0.6 * b")
    same = pf.sensitivity(updated, seed=1)
    assert found.first_order == pytest.approx(same.first_order, abs=0.03)
    assert found.total == pytest.approx(same.total, abs=0.03)
