import shutil
import subprocess
from pathlib import Path

import pytest
from helpers import PFAIL, ROOT, cli, cli_json, logged, logged_problem, normals, stored_run, wait_for

import pfail as pf


def test_runs_are_listed_latest_first_however_they_ended():
    finished = stored_run(pf.load("linear"))
    stored_run(pf.load("convex"), budget=9)
    with pytest.raises(pf.SolverError):
        stored_run(normals("sqrt(U - 1)", name="=broken"))
    pf.study(pf.load("damper"), pf.MonteCarlo(n=9), seeds=2, store="runs", tracking=False)
    runs = pf.status("runs").runs
    assert [(run["name"], run["state"], run["calls"]) for run in runs] == [
        ("damper", "finished", 18),
        ("=broken", "failed", 0),
        ("convex", "unfinished", 9),
        ("linear", "finished", finished.calls),
    ]
    assert (runs[3]["run_id"], runs[3]["pf"]) == (finished.run_id, finished.pf) and finished.run_id in str(finished)
    assert finished.run_id in cli("status", "--store", "runs").stdout


def test_a_run_in_another_terminal_is_seen_logs_to_its_file_and_is_then_seen_to_be_killed():
    with open("run.log", "w") as log:
        command = [*PFAIL, "run", logged_problem(0.1), "--method", "mc", "--tracking", "off"]
        process = subprocess.Popen(command, stdout=log, stderr=log)
    wait_for(lambda: len(logged("end")) > 15 and "mc   calls" in Path("run.log").read_text())
    [run] = cli_json("status")["runs"]
    process.kill(), process.wait()
    assert run["state"] == "running" and 8 < run["calls"] <= len(logged("end"))
    assert f"run {run['run_id']}   mc" in Path("run.log").read_text() and "\x1b" not in Path("run.log").read_text()
    assert pf.status().runs[0]["state"] == "interrupted"


def test_a_store_of_format_1():
    shutil.copytree(ROOT / "tests/fixtures/format-1", "old")
    [run], saved = pf.status("old").runs, pf.Result.read("old/result.json")
    assert (run["run_id"], run["state"], run["pf"]) == (saved.run_id, "finished", saved.pf)
