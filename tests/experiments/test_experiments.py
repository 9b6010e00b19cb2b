import csv
from pathlib import Path

import numpy as np
import pytest
from helpers import EXAMPLES, U, assert_consistent, assert_near, mlflow_runs, write
from scipy.special import ndtr

import pfail as pf
from pfail.estimators.pair_sums import variance
from pfail.estimators.planning import best_within, cheapest
from pfail.experiments.papers.capasso import TRUSS_CAPACITIES
from pfail.experiments.papers.reproduce import RECIPES

STORE = {"store": "runs", "tracking": False}
HRVF = (1.08e-4, 4.40e-6, 1.26e-5)
ROD = pf.Problem({"a": U, "b": U, "r": pf.Normal(mean=4, cov=0.25), "k": 0}, "a + b", "r + k", name="rod")


def test_the_cheapest_sizes_from_exact_terms():
    target = (0.05 * 6.235e-3) ** 2
    n, m = cheapest(HRVF, target, 1e6)
    assert n == 46 and variance(*HRVF, n, m) <= target < variance(*HRVF, n, m - 1)
    n, m, best = best_within(HRVF, 100, 10)
    assert n + m / 10 <= 100 and best == min(variance(*HRVF, k, (100 - k) * 10) for k in range(2, 100))


def test_a_planned_run_meets_its_target():
    problem = pf.load("plate-hrvf")
    plans = [pf.plan(problem, cov=0.05, cost_ratio=1e6, seed=seed) for seed in range(50)]
    ratios = np.array([pf.run(problem, plan.method, seed=plan.seed).pf for plan in plans]) / 6.235e-3
    assert 36 <= np.median([plan.n for plan in plans]) <= 56 and np.sqrt(np.mean((ratios - 1) ** 2)) <= 0.06


def test_the_pilots_calls_count_towards_the_run_and_a_better_split_is_pointed_out():
    plan = pf.plan(pf.load("plate-lrvf"), budget=200, alternative=pf.load("plate-hrvf"), cost_ratio=1e4, **STORE)
    assert "Moving q0 to the capacity side pays" in str(plan) and plan.within_budget["cov"] > 0.05
    assert pf.run(pf.load("plate-lrvf"), plan.method, **STORE).solver_runs == plan.n - 30


def test_measured_costs_are_kept():
    assert pf.plan(ROD, **STORE).to_dict() == pf.plan(ROD, **STORE).to_dict() | {
        "solver_runs": pf.plan(ROD, seed=1).calls
    }


@pytest.mark.slow
def test_a_study_is_resumable_parallel_and_nested_in_mlflow():
    options = {"settings": {"ratio": [1, 10], "n": 200}, "seeds": 6, "reference": ndtr(-4 / 3**0.5)}
    first = pf.study(ROD, ["impsmc", "is"], store="runs", workers=2, **options)
    again = pf.study(ROD, ["impsmc", "is"], store="runs", **options)
    assert [row["label"] for row in first.results] == ["impsmc n=200 ratio=1", "impsmc n=200 ratio=10", "is n=200"]
    assert again.results == first.results and again.solver_runs == 0 < first.solver_runs and not first.warnings
    by_hand = [pf.run(ROD, pf.ImportanceSampling(n=200), seed=seed).pf for seed in range(1, 7)]
    assert first.results[2]["bias"] == pytest.approx(np.mean(by_hand) / options["reference"] - 1)
    _, runs = mlflow_runs("runs", "rod")
    [parent] = [run for run in runs if "mlflow.parentRunId" not in run.data.tags]
    children = [run for run in runs if run.data.tags.get("mlflow.parentRunId") == parent.info.run_id]
    assert len(children) == 18 and all(
        {"pf", "variance", "calls", "solver_seconds"} <= run.data.metrics.keys() for run in children
    )
    first.to_csv("study.csv")
    assert float(list(csv.DictReader(Path("study.csv").read_text().splitlines()))[2]["pf"]) == first.results[2]["pf"]


def test_a_sweep_shares_its_calls_and_keeps_the_cov_as_written():
    means = [3, 4, 6]
    sweeps = [pf.sweep(ROD, {"r.mean": means}, seed=seed) for seed in range(12)]
    for i, mean in enumerate(means):
        assert_consistent([sweep.results[i] for sweep in sweeps], ndtr(-mean / (2 + (mean / 4) ** 2) ** 0.5))
    assert np.median([sweep.solver_runs for sweep in sweeps]) < 30


@pytest.mark.slow
def test_the_fifteen_truss_capacities():
    exact = [1.893, 1.873, 1.855, 1.865, 1.885, 1.935, 1.945, 1.973, 1.932, 1.878, 2.017, 1.945, 2.013, 2.034, 1.989]
    vary = dict(zip(("limit.mean", "limit.std"), zip(*TRUSS_CAPACITIES, strict=True), strict=True))
    swept = pf.sweep(pf.load("truss"), vary, seed=1)
    for result, pf_exact in zip(swept.results, exact, strict=True):
        assert result.stop == "target" and result.pf == pytest.approx(pf_exact * 1e-3, rel=4 * result.cov + 0.004)
    assert (
        swept.solver_runs
        <= 2 * pf.run(pf.load("truss").varied({"limit.mean": 0.1023, "limit.std": 0.001}), seed=1).calls
    )


@pytest.mark.parametrize("values", [[0, 3], [0]])
def test_the_value_that_gives_a_target_beta(values):
    solution = pf.sweep(ROD, {"k": values}, target_beta=3.5, seed=1).solution
    assert (
        solution["value"] == pytest.approx(3.5 * 3**0.5 - 4, abs=0.03)
        and solution["ci"][0] < solution["value"] < solution["ci"][1]
    )


@pytest.mark.parametrize(("vary", "method"), [({"a.mean": [0, 1]}, "adaptive"), ({"k": [0, -1]}, "impsmc")])
def test_a_sweep_that_cannot_share_a_run_is_still_right(vary, method):
    for result, gap in zip(pf.sweep(ROD, vary, method=method, seed=1, **STORE).results, (4, 3), strict=True):
        assert_near(result, ndtr(-gap / 3**0.5))


def test_check_shows_digits_idle_variables_and_negative_tails():
    variables = {"E": pf.Normal(mean=10, cov=0.25), "idle": U, "spare": U, "P": pf.Gumbel(mean=5, cov=0.1)}
    checked = pf.check(pf.Problem(variables, lambda E, idle, P: float(f"{P / E:.3e}"), 3))
    assert checked.points[0]["response"] == 0.5 and checked.digits == 4 and checked.no_effect == ["idle", "spare"]
    assert any("'E' looks positive" in warning and "4.0 standard" in warning for warning in checked.warnings)


def test_init_makes_a_problem_that_loads_and_never_overwrites():
    assert pf.run(pf.load(pf.init()), seed=1).stop == "target"
    with pytest.raises(pf.InputError, match="exists"):
        pf.init()
    problem = pf.load(pf.init("sub/truss.toml", EXAMPLES / "truss/truss.inp"))
    assert problem.space.response_dim == 10 and isinstance(problem.solver, pf.CalculiX)
    assert pf.load(pf.init("other.toml", write("deck.txt", "{{σ}} {{2*pi*r}}"))).response_inputs == ["σ", "r"]


@pytest.mark.slow
def test_reproducing_tables_and_a_figure():
    table, point, figure = pf.reproduce(["chaudhuri-2", "chaudhuri-3", "capasso-figure-3"], output="out", store="runs")
    assert (
        len(table.rows) == 8 and sum(bool(row["note"]) for row in table.rows) <= 1 and "fewer repetitions" in str(table)
    )
    assert all(row["ours"] == pytest.approx(row["paper"], rel=0.01) for row in point.rows[:-1])
    assert (
        Path(figure.files[1]).read_bytes().startswith(b"\x89PNG") and len(mlflow_runs("runs", "pfail papers")[1]) == 10
    )
    with pytest.raises(pf.InputError, match="zio-2"):
        pf.reproduce("zio-3")
    assert len(RECIPES) == 22


def test_a_sweep_on_two_workers_can_solve_for_beta():
    assert pf.sweep(ROD, {"k": [0, 3]}, target_beta=3.5, workers=2, seed=1).solution["value"] == pytest.approx(
        2.06, abs=0.05
    )


def test_only_a_constant_capacity_can_be_varied_as_such():
    system = pf.Problem({"a": U, "r": U}, {"x": "a", "y": "-a"}, {"x": 2, "y": "9 + r"})
    assert_near(pf.sweep(system, {"capacity.x": [1]}, seed=1).results[0], ndtr(-1))
    for problem, path, words in (
        (system, "capacity", "capacity.x"),
        (system, "capacity.y", "r"),
        (ROD, "capacity", "r, k"),
    ):
        with pytest.raises(pf.InputError, match=words):
            pf.sweep(problem, {path: [1]})


def test_check_again_after_a_variable_became_a_constant():
    for b in (U, 2):
        assert pf.check(pf.Problem({"a": U, "b": b}, lambda a, b: a + b, 9), store="runs").solver_runs > 0


@pytest.mark.parametrize("has_blocks", [False, True])
def test_a_plan_keeps_to_the_capacity_samples_that_a_run_may_take(has_blocks):
    target = HRVF[1] / 399.999  # which 400 responses reach, with 5e8 capacity samples
    for n, m, *_ in (best_within(HRVF, 3000, 1e8, has_blocks), cheapest(HRVF, target, 1e16, 2, has_blocks)):
        assert 1e5 <= m <= 3e7
        assert n * m <= 1e10 or not has_blocks


def test_a_check_tries_the_true_means_and_sees_a_discrete_variable_act():
    variables = {
        "a": pf.Normal(mean=1, std=0.01),
        "b": pf.LogNormal(mean="a", cov=0.8),
        "n": pf.Discrete(values=[1, 2], probabilities=[0.3, 0.7]),
    }
    seen = []
    checked = pf.check(pf.Problem(variables, lambda b, n: seen.append(b) or b * n, 50))
    assert seen[0] == pytest.approx(1, rel=0.01)
    assert "no effect" not in str(checked)
