from pathlib import Path

import cantilever
import numpy as np
import pytest
from helpers import U, assert_consistent, assert_near, mlflow_runs, stored_run
from scipy.special import ndtr

import pfail as pf
from pfail.estimators.adaptive.search import Search
from pfail.questions.design.calls import RecordedCalls

EXACT = ndtr(-3)
FINE = pf.Problem({"u": pf.Normal(mean=0, std=1, size=12), "idle": U}, "10 + sum(u) / sqrt(12)", 13)
STIFF = FINE.replace(coarse="0.88 * (10 + sum(u) / sqrt(12)) + 0.02 * u[0]", coarse_cost=0.02)


def test_it_halves_the_cost_and_the_answer_is_the_fine_models():
    results = [pf.run(STIFF, seed=seed) for seed in range(5)]
    assert_consistent(results, EXACT)
    assert np.median([result.details["cost"] for result in results]) < 0.7 * pf.run(FINE, seed=0).calls
    assert all(each.details["cost"] == each.calls + 0.02 * each.details["coarse_calls"] for each in results)


@pytest.mark.parametrize(
    ("coarse", "cost", "why"),
    [("10 + sin(50 * u[0])", 0.02, "too little|better"), ("7", 0.02, "too little"), ("sum(u)", 0.5, "costs over")],
)
def test_a_useless_one_is_dropped(coarse, cost, why):
    result = pf.run(FINE.replace(coarse=coarse, coarse_cost=cost), seed=1)
    assert_near(result, EXACT)
    assert any(words in result.warnings[0] for words in why.split("|")) and result.verdict == "no target"
    assert result.details["cost"] < 1.3 * pf.run(FINE, seed=1).calls


def test_a_mode_that_only_the_fine_model_has_is_found():
    fine = "min(3.2 - a, 2 * (3 - b))"
    problem = pf.Problem({"a": U, "b": U}, limit_state=fine, coarse="3.5 - a", coarse_cost=0.02)
    assert_near(pf.run(problem, seed=1), ndtr(-3.2) + ndtr(-3))


@pytest.mark.slow
def test_the_budget_covers_both_and_a_cut_run_goes_on_to_the_same_answer():
    for budget in (3, 7, 16):
        cut = stored_run(STIFF, budget=budget)
        assert cut.stop == "budget" and cut.details["cost"] <= budget
    whole = stored_run(STIFF, tracking=None)
    assert whole.pf == pf.run(STIFF, seed=1).pf and whole.solver_runs < whole.calls - 10
    [run] = mlflow_runs("runs", "pfail")[1]
    assert run.data.metrics["cost"] == whole.details["cost"]
    assert "Coarse against fine" in pf.report(whole).read_text()
    assert stored_run(FINE).run_id != whole.run_id


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"coarse": "idle"}, "reads 'idle'"),
        ({"coarse": {"x": "u[0]", "y": "u[1]"}}, "coarse model"),
        ({"coarse": "nothing"}, "The coarse model"),
        ({"coarse_cost": 0.1}, "Give coarse too"),
        ({"coarse": "u[0]", "coarse_cost": 2}, "0.02 means 2%"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(pf.InputError, match=words):
        FINE.replace(**options)


@pytest.mark.slow
def test_two_meshes_of_a_real_deck_on_workers():
    path = cantilever.write_problem(Path(), fine=(6, 4))
    path.write_text(path.read_text().replace('"coarse.inp"', '"coarse.inp"\ncost = 0.05'))
    problem = pf.load(path)
    helped, alone = (
        pf.run(each, seed=1, workers=2) for each in (problem, problem.replace(coarse=None, coarse_cost=None))
    )
    assert abs(helped.pf - alone.pf) < 4 * (helped.variance + alone.variance) ** 0.5
    assert helped.details["cost"] < 0.8 * alone.calls and not helped.warnings


def test_a_broken_coarse_model_is_named_and_a_study_counts_its_cost():
    for verb in (pf.run, pf.check):
        with pytest.raises(pf.SolverError, match="In the coarse model"):
            verb(FINE.replace(coarse="sqrt(u[0] - 1)"))
    assert "the coarse model gives 8.8 " in str(pf.check(STIFF))
    [row] = pf.study(STIFF, methods=["adaptive"], seeds=2, budget=12).results
    assert row["cost"] > row["calls"] + 0.5


def test_the_next_run_starts_from_the_calls_of_both():
    first = stored_run(STIFF.replace(capacity=13.05))
    result = stored_run(STIFF, seed=None)
    assert_near(result, EXACT)
    assert result.calls < 0.75 * first.calls and result.details["coarse_calls"] < first.details["coarse_calls"]
    assert not result.warnings and len(result.details["coarse_pairs"]["fine"]) > first.calls - 2


def test_one_that_is_added_later_is_not_called_useless():
    stored_run(FINE, "mc", budget=20)
    result = stored_run(STIFF, seed=None)
    assert_near(result, EXACT)
    assert not result.warnings


def test_a_sweep_and_sensitivities_count_both():
    swept = pf.sweep(STIFF, {"capacity": [13, 13.1]}, seed=1, budget=12)
    assert swept.metrics()["cost"] == swept.calls + 0.02 * swept.details["coarse_calls"] > swept.calls
    found = pf.sensitivity(STIFF, seed=1, budget=12)
    assert found.metrics()["cost"] == found.calls + 0.02 * found.details["coarse_calls"] > found.calls
    assert "coarse calls" in str(swept) and "coarse calls" in str(found)


def test_an_export_of_both_is_not_learnt_as_one_model():
    result = stored_run(STIFF, budget=12)
    pf.export("runs", "calls.csv")
    with pytest.raises(pf.InputError, match="calls of 2 models"):
        pf.learn(STIFF, data="calls.csv")
    kept = pf.learn(STIFF, data="calls.csv", store="runs", tracking=False)
    assert kept.calls == result.calls


def test_the_rest_of_the_first_design_is_not_taken_for_exploration(monkeypatch):
    def fine(x):
        return x.sum() / 10**0.5

    searches, plan = [], Search.plan

    def noting(search, batch, calibration, *rest):
        searches.append(calibration.history.searches)
        return plan(search, batch, calibration, *rest)

    monkeypatch.setattr(Search, "plan", noting)
    variables = {"x": pf.Normal(mean=0, std=1, size=10)}
    result = pf.run(pf.Problem(variables, fine, 3, coarse=lambda x: np.sin(9 * x[0]), coarse_cost=0.5), seed=1)
    assert result.details["coarse_dropped"] and searches[0] == 0


def test_a_coarse_function_may_take_fewer_variables():
    problem = pf.Problem({"a": U, "b": U}, lambda a, b: 0.96 * a + 0.28 * b, 3, coarse=lambda a: a, coarse_cost=0.02)
    assert_near(pf.run(problem, seed=1), EXACT)


BAR = pf.Problem(
    {"A": 5.0, "k": 0.9, "P": pf.LogNormal(mean=1, cov=0.3, size=3), "e": pf.LogNormal(mean=1, cov=0.1)},
    "(sum(P) + 0.1 * P[0] ** 2) / (A * e)",
    1,
    coarse="k * sum(P) / (A * e)",
    coarse_cost=0.2,
)
SIZE = {"minimise": "A", "bounds": {"A": (3, 10)}, "beta": 3, "tracking": False}


@pytest.mark.slow
def test_a_design_that_is_cut_short_in_its_check_uses_every_call():
    whole = pf.optimise(BAR, **SIZE, seed=1)
    assert whole.stop == "target" and not whole.details["coarse_dropped"]
    searched = whole.calls - whole.details["check_calls"]
    for short in (4, 3, 2):
        cut = pf.optimise(BAR, **SIZE, seed=1, budget=int(whole.details["cost"]) - short, store=f"runs{short}")
        assert cut.path[-1]["calls"] == cut.calls > searched


@pytest.mark.slow
def test_a_design_that_is_interrupted_in_its_check_goes_on_to_the_same_answer(monkeypatch):
    whole, solve = pf.optimise(BAR, **SIZE, seed=1), RecordedCalls.solve

    def interrupted(calls, *arguments, **options):
        if calls.coarse and calls.calls >= whole.calls - 4:
            raise KeyboardInterrupt
        return solve(calls, *arguments, **options)

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(RecordedCalls, "solve", interrupted)
        pf.optimise(BAR, **SIZE, seed=1, store="runs")
    again = pf.optimise(BAR, **SIZE, seed=1, store="runs")
    assert again.targets["system"]["beta"] == whole.targets["system"]["beta"] and again.solver_runs <= 6


@pytest.mark.slow
def test_a_design_learns_from_a_coarse_model_whose_own_constant_has_changed():
    stored_run(BAR, budget=12)
    assert pf.optimise(BAR.varied({"k": 0.8}), **SIZE, store="runs").stop == "target"


def test_a_design_says_why_it_leaves_out_a_coarse_model():
    variables = {"A": 5.0, "P": pf.LogNormal(mean=3, cov=0.2), "f": pf.LogNormal(mean=1, cov=0.1)}
    checks = {"c": "f * s + s ** 2 <= 2"}
    problem = pf.Problem(variables, {"s": "P / A"}, checks=checks, coarse={"s": "0.9 * P / A"}, coarse_cost=0.02)
    found = pf.optimise(problem, **SIZE, seed=1)
    assert found.details["coarse_calls"] == 0 and "coarse model was dropped" in found.warnings[0]
