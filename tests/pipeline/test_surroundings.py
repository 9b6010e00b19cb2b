"""Stored calls are trusted only while nothing round them has changed. If anything has, one is repeated first."""

import os
from dataclasses import dataclass

import pytest
from helpers import U, cli_json, mlflow_runs, normals, stored_run, write

import pfail as pf

FEW = pf.MonteCarlo(n=5)


def mean_of(result):
    return result.details["response"]["mean"]


def install(factor):
    write("bin/fesolve", f"#!/bin/sh\necho S = {factor}\n").chmod(0o755)


@pytest.fixture
def wrapped(monkeypatch):
    """A wrapper finds the solver, a file and a setting in ways that cannot be followed."""
    install(1)
    monkeypatch.setenv("PATH", f"{os.path.abspath('bin')}{os.pathsep}{os.environ['PATH']}")
    home = os.path.abspath("model")
    script = f'n=over; [ -e "{home}/${{n}}ride.dat" ] && echo S = 7 && exit\n'
    script += "env | grep -q '^LC_P.PER=big' && echo S = 8 && exit\np=fe; ${p}solve\n"
    write("model/run.sh", script)
    solver = pf.Command("sh run.sh {{x}}", output={"pattern": r"S = (\S+)"}, folder="model")
    problem = pf.Problem({"x": U}, solver, 9)
    assert mean_of(stored_run(problem, FEW)) == 1
    return lambda: stored_run(problem, FEW)


@pytest.mark.parametrize(
    ("change", "answer"),
    [
        (lambda patch: install(2.5), 2.5),
        (lambda patch: write("model/override.dat", ""), 7),
        (lambda patch: patch.setenv("LC_PAPER", "big"), 8),
    ],
    ids=["program", "file", "variable"],
)
def test_a_change_that_matters_sets_the_calls_aside(wrapped, change, answer, monkeypatch):
    change(monkeypatch)
    assert mean_of(wrapped()) == answer
    assert wrapped().solver_runs == 0 and pf.export("runs", "calls.csv") >= 10


def test_a_harmless_change_costs_one_call_once(wrapped, monkeypatch):
    assert wrapped().solver_runs == 0
    monkeypatch.setenv("FAVOURITE_COLOUR", "green")
    assert [wrapped().solver_runs, wrapped().solver_runs] == [1, 0]


def test_what_pfail_writes_and_what_a_shell_sets_cost_nothing(wrapped, monkeypatch):
    pf.export("runs", "model/calls.csv")
    wrapped().save("model/result.json")
    monkeypatch.setenv("OLDPWD", "elsewhere")
    monkeypatch.setenv("SLURM_JOB_ID", "77")
    assert wrapped().solver_runs == 0


def test_a_value_that_only_a_class_body_reads():
    def model(offset):
        def f(x):
            class Loads:
                extra = offset

            return Loads.extra + 0 * x

        return pf.Problem({"x": U}, f, 9)

    assert [mean_of(stored_run(model(offset), FEW)) for offset in (1.0, 2.0)] == [1, 2]


def test_the_annotations_of_python_3_14_do_not_change_a_model():
    @dataclass
    class Bar:
        area: float = 2.0

    namespace = dict(vars(Bar))
    Bar.__annotate_func__ = lambda form: {"area": namespace.get("float", float)}
    bar = Bar()
    problem = pf.Problem({"x": U}, lambda x: x / bar.area, 9)
    assert [stored_run(problem, FEW).solver_runs for _ in range(2)] == [5, 0]


def test_a_corrected_answer_changes_a_finished_run():
    rig = pf.Problem({"x": U}, pf.ByHand(["x"]), 1, name="rig")
    points = pf.ask(rig, pf.MonteCarlo(n=20), count=20, seed=1, tracking=False).points
    answers = {point["id"]: point["x"] for point in points}
    lowest = min(answers, key=answers.get)
    mistyped = pf.tell(rig, answers | {lowest: 50.0}, tracking=False)
    corrected = pf.tell(rig, {lowest: answers[lowest]}, correct=True, tracking=False)
    assert corrected.pf == pytest.approx(mistyped.pf - 0.05) == sum(x >= 1 for x in answers.values()) / 20


def test_a_seeded_sweep_is_the_same_on_any_store():
    problem = pf.Problem({"a": pf.Gumbel(mean=1, std=0.2), "b": U}, "a^2 + 0.1 * b", 3.5)
    stored_run(problem, seed=9)
    new, used = (pf.sweep(problem, {"a.mean": [1, 1.1]}, seed=2, store=s, tracking=False) for s in ("new", "runs"))
    assert [result.pf for result in new.results] == [result.pf for result in used.results]


def test_a_study_at_another_cost_ratio_is_another_study():
    words = ("study", "plate-hrvf", "--method", "impsmc", "--set", "n=30", "--seeds", 2, "--tracking", "off")
    assert cli_json(*words)["run_id"] != cli_json(*words, "--cost-ratio", 10)["run_id"]


@pytest.mark.slow
def test_a_sensitivity_leaves_a_runs_verdict_and_page_alone():
    problem = normals("3 - a - 0.2 * b", "a", "b", name="kept")
    result = pf.run(problem, seed=1, store="runs", target_beta=2.5)
    pf.report(result, store="runs")
    pf.sensitivity(problem, seed=1, store="runs")
    client, runs = mlflow_runs("runs", "kept")
    [run] = [run for run in runs if run.info.run_name.startswith(result.run_id[:4])]
    assert run.data.tags["verdict"] == "met"
    assert "report.html" in [artifact.path for artifact in client.list_artifacts(run.info.run_id)]


@pytest.mark.parametrize("budget", [15, 22, 40])
def test_every_start_is_counted_and_the_budget_holds(budget):
    starts = []

    def collapsing(x):
        starts.append(x)
        return x if x < 2 else 1 / 0

    result = pf.run(pf.Problem({"x": U, "r": U}, collapsing, "4 + r", on_failure="fail"), seed=3, budget=budget)
    assert result.solver_runs == len(starts) <= budget and result.failed_calls
