import csv
import math
import os
import random
import resource
import signal
import sqlite3
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import PFAIL, U, cli, cli_json, logged, logged_problem, mlflow_runs, normals, wait_for, write

import pfail as pf
from pfail.models.focused import FocusedEmulator
from pfail.store.tables import Store

STORE = {"store": "runs", "tracking": False}


def test_without_a_store_no_file_is_written():
    pf.run(pf.load("convex"), seed=1)
    assert not os.listdir()


def test_with_no_seed_the_latest_run_is_taken_up_unless_fresh():
    first, again, fresh, latest = (
        pf.run(pf.load("convex"), fresh=fresh, **STORE) for fresh in (False, False, True, False)
    )
    assert (again.seed, again.pf, again.solver_runs, again.resumed, first.resumed) == (
        first.seed,
        first.pf,
        0,
        True,
        False,
    )
    assert first.seed != fresh.seed == latest.seed


def test_a_changed_model_never_gets_old_answers():
    settings = {"limit": 2.0}
    problem = normals(lambda U: settings["limit"] - U)
    assert pf.run(problem, "form", **STORE).beta == pytest.approx(2)
    settings["limit"] = 3.0
    assert pf.run(problem, "form", **STORE).beta == pytest.approx(3)
    assert pf.run(problem.replace(version="2"), "form", **STORE).solver_runs > 0
    for c in (1, 2):
        assert pf.run(pf.Problem({"U": U, "c": c}, limit_state="c - U"), "form", **STORE).beta == pytest.approx(c)


@pytest.mark.parametrize("method", [pf.MonteCarlo(n=500), pf.SMC(n=500)])
def test_a_new_capacity_costs_nothing(method):
    variables = {"s": U, "a": U, "b": U}
    assert pf.run(pf.Problem(variables, "s", "2 + a"), method, **STORE).solver_runs == 500
    assert pf.run(pf.Problem(variables, "s", "1 + a + b"), method, **STORE).solver_runs == 0


@pytest.mark.slow
@pytest.mark.parametrize("method", ["adaptive", "mc", "is", "impsmc", "subset", "sis", "line"])
def test_raising_the_budget_or_tightening_the_target_continues_the_same_run(method):
    problem = pf.Problem({"a": U, "b": U, "r": U}, lambda a, b: abs(a) + 0.2 * b * b, "2.5 + 0.3 * r")
    unbroken = pf.run(problem, method, cov=0.04, seed=1)
    steps = [
        pf.run(problem, method, seed=1, **limits, **STORE) for limits in ({"budget": 11}, {"cov": 0.2}, {"cov": 0.04})
    ]
    assert (steps[-1].pf, steps[-1].cov, steps[-1].calls) == (unbroken.pf, unbroken.cov, unbroken.calls)
    assert sum(step.solver_runs for step in steps) == unbroken.calls


def test_a_resumed_run_reads_its_journal_and_does_not_refit(monkeypatch):
    first = pf.run(pf.load("damper"), seed=1, **STORE)
    monkeypatch.setattr(FocusedEmulator, "fit", None)
    again = pf.run(pf.load("damper"), seed=1, budget=999, workers=3, **STORE)
    assert (again.pf, again.solver_runs, again.details["importance"]) == (first.pf, 0, first.details["importance"])


@pytest.mark.parametrize("response", [lambda x: x, "x"], ids=["function", "cheap"])
@pytest.mark.parametrize("method", ["adaptive", "form", pf.Subset(n=50)])
def test_other_last_bits_on_another_machine_lose_no_call(method, response, monkeypatch):
    problem = pf.Problem({"x": pf.LogNormal(mean=1, cov=0.3)}, response, 2)
    first, quantile = pf.run(problem, method, **STORE), pf.LogNormal._quantile
    monkeypatch.setattr(pf.LogNormal, "_quantile", lambda *given: np.nextafter(quantile(*given), np.inf))
    again = pf.run(problem, method, budget=5000, **STORE)
    assert again.solver_runs == 0 and again.pf == pytest.approx(first.pf, rel=1e-9)


def test_a_study_reads_each_stored_call_once_and_still_finds_those_with_other_last_bits(monkeypatch):
    problem, read, calls_at = pf.Problem({"x": pf.LogNormal(mean=1, cov=0.3)}, lambda x: x, 2), [], Store.calls_at

    def noted(store, numbers, whole=False):
        read.extend([] if whole else numbers)
        return calls_at(store, numbers, whole)

    monkeypatch.setattr(Store, "calls_at", noted)
    pf.study(problem, pf.MonteCarlo(n=20), seeds=6, **STORE)
    assert sorted(read) == list(range(1, 101))

    quantile = pf.LogNormal._quantile
    monkeypatch.setattr(pf.LogNormal, "_quantile", lambda *given: np.nextafter(quantile(*given), np.inf))
    pf.study(problem, pf.MonteCarlo(n=20), seeds=7, budget=5000, **STORE)
    with Store("runs") as store:
        assert len(store.row_numbers(1)) == 7 * 20


@pytest.mark.parametrize("method", ["adaptive", "is", "line"])
def test_a_smaller_budget_after_a_long_run_gives_what_it_would_with_no_store(method):
    pf.run(pf.load("damper"), method, seed=1, budget=600, **STORE)
    for budget in (20, 33):
        stored, plain = (pf.run(pf.load("damper"), method, seed=1, budget=budget, **where) for where in (STORE, {}))
        assert (stored.pf, stored.cov, stored.calls) == (plain.pf, plain.cov, plain.calls)


def test_a_budget_can_cut_several_batches_short():
    result = pf.run(pf.load("four-branch"), seed=2, budget=60, cov=0.005, workers=16)
    assert result.calls == 60 and result.ci[0] < 2.223e-3 < result.ci[1]


def test_a_cheap_model_keeps_the_store_small_unless_asked():
    for store, keep_all, kept in (("some", False, 10_000), ("all", True, 30_000)):
        for runs in (30_000, 0):
            assert (
                pf.run(
                    pf.load("linear"), pf.MonteCarlo(n=30_000), store=store, tracking=False, keep_all=keep_all
                ).solver_runs
                == runs
            )
        assert pf.export(store, "calls.csv") == kept


def test_a_passing_fault_is_tried_again_on_the_next_run():
    problem = normals(lambda U: 2 - U if U < 0.5 or os.path.exists("licence") else 1 / 0)
    with pytest.raises(pf.SolverError, match="ZeroDivisionError"):
        pf.run(problem, pf.MonteCarlo(n=40), seed=1, **STORE)
    failed = pf.run(problem, pf.MonteCarlo(n=40), seed=1, on_failure="bound", **STORE).failed_calls
    write("licence", "")
    assert pf.run(problem, pf.MonteCarlo(n=40), seed=1, on_failure="bound", **STORE).failed_calls == failed > 0
    retried = pf.run(problem, pf.MonteCarlo(n=40), seed=1, on_failure="bound", retry_failed=True, **STORE)
    assert (retried.failed_calls, retried.solver_runs) == (0, failed)


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 3])
def test_kills_at_random_moments_lose_nothing(workers):
    problem, chance = logged_problem(0.05), random.Random(workers)
    command = ["run", problem, "--workers", str(workers)]
    signals = [signal.SIGKILL, signal.SIGINT, signal.SIGTERM, signal.SIGKILL]
    for number in signals:
        before = len(logged("start"))
        process = subprocess.Popen([*PFAIL, *command], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        wait_for(lambda: len(logged("start")) > before + workers + 1)  # noqa: B023
        time.sleep(chance.uniform(0, 0.05))
        process.send_signal(number)
        said = process.communicate()[1]
        assert number == signal.SIGKILL or (process.returncode == 128 + number and said.count("\n") == 1), said
    result = cli_json(*command)
    assert result["resumed"] and len(logged("start")) <= result["calls"] + workers * len(signals)
    unbroken = cli_json(*command, "--seed", result["seed"], "--store", "other", "--tracking", "off")
    assert (result["pf"], result["cov"], result["calls"]) == (unbroken["pf"], unbroken["cov"], unbroken["calls"])
    _, [run] = mlflow_runs("pfail-runs", "problem")
    assert run.info.status == "FINISHED" and run.data.metrics["pf"] == result["pf"]


@pytest.mark.slow
def test_three_runs_can_make_and_share_one_store():
    commands = [[*PFAIL, "run", "convex", "--seed", seed, "--json"] for seed in "112"]
    processes = [
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) for command in commands
    ]
    assert [(process.communicate()[1], process.returncode) for process in processes] == [("", 0)] * 3
    pf.sync("pfail-runs")
    assert len(mlflow_runs("pfail-runs", "convex")[1]) == 2


def newer(path):
    with sqlite3.connect(path) as db:
        db.execute("PRAGMA user_version = 99")
    db.close()


@pytest.mark.parametrize(
    ("harm", "words"),
    [
        (newer, "newer"),
        (lambda path: path.write_bytes(b"junk" * 999), "damaged"),
        (lambda path: os.truncate(path, 6000), "damaged"),
    ],
)
def test_a_store_that_cannot_be_used_is_left_as_it_is(harm, words):
    pf.run(pf.load("linear"), "form", **STORE)
    harm(path := Path("runs/store.db"))
    before = path.read_bytes()
    with pytest.raises(pf.InputError, match=words):
        pf.run(pf.load("linear"), "form", **STORE)
    assert path.read_bytes() == before


def test_a_folder_that_cannot_be_written():
    write("file", "")
    for folder in ("file", "/proc/pfail-runs"):  # the second is closed even to root
        with pytest.raises(pf.InputError, match="cannot be written"):
            pf.run(pf.load("linear"), store=folder)


def test_a_full_disk_stops_the_run_and_keeps_its_calls():
    command = ["run", logged_problem(), "--method", "mc", "--set", "n=150", "--tracking", "off"]
    full = cli(*command, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000)))
    assert full.returncode == 2 and "full" in full.stderr and full.stderr.count("\n") == 1
    paid = len(logged("end"))
    assert 0 < paid < 150 and cli_json(*command)["solver_runs"] <= 150 - paid + 1


def test_export_has_every_call_and_keeps_text_as_text():
    problem = normals(lambda U: math.sqrt(U), name="=SUM(A1)", on_failure="fail")
    result = pf.run(problem, pf.MonteCarlo(n=20), **STORE)
    assert pf.export("runs", "calls.csv") == 20
    rows = list(csv.DictReader(Path("calls.csv").read_text().splitlines()))
    assert {row["problem"] for row in rows} == {"'=SUM(A1)"} and sum(
        bool(row["failure"]) for row in rows
    ) == result.failed_calls
    assert all(float(row["limit_state"]) == math.sqrt(float(row["U"])) for row in rows if not row["failure"])


def test_a_result_file_of_a_newer_format_is_refused():
    write("result.json", '{"format_version": 99}')
    with pytest.raises(pf.InputError, match="newer"):
        pf.Result.read("result.json")
