"""What MLflow holds of each kind of run, and that a local store gets every one."""

import json
import os
import re
import shutil
import signal
import subprocess
import threading
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from filelock import FileLock
from helpers import PFAIL, U, logged, logged_problem, mlflow_runs, normals, wait_for, write

import pfail as pf
from pfail.pipeline.tracking import tracker
from pfail.store.tables import Store

TWO_CHECKS = """
name = "rod"
target_beta = 1.5
variables = "variables.csv"
[response]
expression = "x"
[checks]
up = "response <= 2"
down = "response >= -2.2"
"""


def artifacts(run):
    folder = Path(unquote(urlsplit(run.info.artifact_uri).path))
    return {path.relative_to(folder).as_posix(): path for path in folder.rglob("*") if path.is_file()}


@pytest.mark.slow
def test_mlflow_agrees_with_the_page_and_keeps_the_files_through_a_move():
    write("variables.csv", "name,dist,mean,std\nx,normal,0,1\n")
    problem = pf.load(write("rod.toml", TWO_CHECKS))
    pf.run(problem, seed=1, budget=8, store="runs")
    pf.report(store="runs")
    [run] = mlflow_runs("runs", "rod")[1]
    assert run.data.tags["verdict"] == "cannot be confirmed" and "Not converged" in run.data.tags["doubts"]
    assert "Not converged" in artifacts(run)["report.html"].read_text()

    shutil.move("runs", "moved")
    result = pf.run(problem, seed=1, store="moved")
    [run] = mlflow_runs("moved", "rod")[1]
    assert artifacts(run).keys() == {"result.json", "problem/rod.toml", "problem/variables.csv", "report.html"}
    assert "Make its page again" in artifacts(run)["report.html"].read_text()  # and so no stale one
    assert artifacts(run)["problem/rod.toml"].read_text() == TWO_CHECKS and not Path("runs").exists()
    assert (run.data.tags["verdict"], run.data.tags["doubts"]) == (result.verdict, "none") == ("met", "none")
    assert run.data.params["check.down"] == "response >= -2.2"
    assert run.data.metrics["check/up/pf"] == result.details["checks"]["up"]["pf"]
    assert pf.report(store="moved").read_text() == artifacts(run)["report.html"].read_text()


@pytest.mark.slow
def test_studies_and_sweeps_have_names_and_parameters_and_end(monkeypatch):
    def broken(U):
        raise RuntimeError("no licence")

    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "/Users/me/bridge")
    problem = pf.Problem({"U": U, "c": 3.0}, "U", "c", name="rod")
    pf.sweep(problem, {"c": [2, 3]}, method="form", store="runs")
    pf.study(problem, pf.ImportanceSampling(n=50), seeds=2, store="runs")
    with pytest.raises(pf.SolverError):
        pf.study(pf.Problem({"U": U}, limit_state=broken, name="bad"), "mc", seeds=2, store="runs")
    children = [run for run in mlflow_runs("runs", "/Users/me/bridge")[1] if "mlflow.parentRunId" in run.data.tags]
    assert {run.info.run_name for run in children} == {"c=2", "c=3", "is n=50, seed 1", "is n=50, seed 2"}
    pf.report(children[0].data.tags["pfail.id"], store="runs")
    runs = mlflow_runs("runs", "/Users/me/bridge")[1]
    parents = {
        re.sub("[0-9a-f]{6} ", "", run.info.run_name): run for run in runs if "mlflow.parentRunId" not in run.data.tags
    }
    assert len(runs) == 7 and {name: run.info.status for name, run in parents.items()} == {
        "rod: sweep of c": "FINISHED",
        "rod: study of is n=50": "FINISHED",
        "bad: study of mc": "FAILED",
    }
    assert parents["rod: sweep of c"].data.params["vary"] == "c = 2, 3"


@pytest.mark.slow
def test_a_local_store_is_waited_for_however_slow(monkeypatch):
    monkeypatch.setattr(tracker, "_PATIENCE", 0)
    monkeypatch.setattr(tracker, "_PATIENCE_ONCE_REACHED", 0)
    Path("runs").mkdir()
    (busy := FileLock("runs/mlflow.db.lock", thread_local=False)).acquire()
    threading.Timer(4, busy.release).start()
    result = pf.run(normals("2 - U", name="rod"), "form", store="runs")
    assert not result.warnings and mlflow_runs("runs", "rod")[1][0].data.metrics["pf"] == result.pf


@pytest.mark.slow
def test_one_bad_message_blocks_no_other():
    uri = f"sqlite:///{write('later', 'a file, so no database can be made in it').absolute()}/mlflow.db"
    for seed in (1, 2, 3):
        assert (
            "pfail sync"
            in pf.run(normals("2 - U", name="rod"), "form", seed=seed, store="runs", tracking=uri).warnings[0]
        )
    with Store("runs") as store:
        name, text = store.undelivered()[0]
        store.post(name, json.dumps(json.loads(text) | {"params": {"../refused by MLflow": 1}}))
    Path("later").unlink()
    with pytest.raises(pf.InputError, match="took 2 of 3 runs"):
        pf.sync("runs")
    assert sum(run.info.status == "FINISHED" for run in mlflow_runs("later", "rod")[1]) == 2


@pytest.mark.slow
def test_a_killed_run_does_not_stay_running():
    process = subprocess.Popen([*PFAIL, "run", logged_problem(0.3), "--store", "runs"], start_new_session=True)
    wait_for(lambda: logged("end"))
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    pf.sync("runs")
    [run] = mlflow_runs("runs", "problem")[1]
    assert (run.info.status, run.data.tags["verdict"]) == ("KILLED", "cannot be confirmed")
