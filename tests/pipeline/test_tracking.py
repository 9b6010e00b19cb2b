import contextlib
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT, U, free_port, is_listening, mlflow_runs, wait_for

import pfail as pf
from pfail.pipeline.tracking.tracker import quiet_environment
from pfail.solvers.processes import Child


def test_a_run_logs_its_settings_steps_and_result():
    result = pf.run(pf.load("plate-hrvf"), seed=1, store="my runs")
    assert not result.warnings and os.listdir() == ["my runs"]  # an older MLflow client adds a folder of its own
    client, [run] = mlflow_runs("my runs", "plate-hrvf")
    stated = {"problem": "plate-hrvf", "method": "adaptive", "seed": "1", "surrogate": "gp"}
    assert run.data.params.items() > stated.items() and run.data.params["input.L"] == "Normal(mean=0.075, cov=0.02)"
    for name in ("pf", "beta", "cov", "variance", "calls", "solver_runs", "capacity_samples", "solver_seconds"):
        assert run.data.metrics[name] == getattr(result, name)
    steps = {metric.step for metric in client.get_metric_history(run.info.run_id, "pf")}
    assert steps == {row["calls"] for row in result.details["history"]}
    from mlflow.artifacts import load_dict  # an older client's own download ignores its tracking URI

    assert load_dict(f"{run.info.artifact_uri}/result.json")["pf"] == result.pf


@pytest.mark.slow
def test_a_continued_run_is_the_same_mlflow_run_and_infinity_is_left_out():
    problem = pf.Problem({"U": U}, limit_state="3 - U", name="rod [1]")
    assert pf.run(problem, "mc", budget=20, seed=1, store="runs").pf == 0
    client, [run] = mlflow_runs("runs", "rod [1]")
    assert "beta" not in run.data.metrics
    result = pf.run(problem, "mc", cov=0.2, seed=1, store="runs")
    client, [run] = mlflow_runs("runs", "rod [1]")
    steps = [metric.step for metric in client.get_metric_history(run.info.run_id, "calls")]
    assert run.data.metrics["pf"] == result.pf and len(steps) == len(set(steps))
    client.delete_experiment(run.info.experiment_id)
    assert not pf.run(problem, "form", store="runs").warnings


@pytest.mark.slow
def test_the_argument_comes_before_the_environment_and_that_before_the_store(monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:///env/mlflow.db")
    for tracking in (None, "sqlite:///given/mlflow.db", False):
        pf.run(pf.load("linear"), "form", store="runs", tracking=tracking)
    assert [len(mlflow_runs(folder, "linear")[1]) for folder in ("env", "given")] == [1, 1]
    assert not Path("runs/mlflow.db").exists()


def test_telemetry_is_off_unless_the_user_turned_it_on(monkeypatch):
    monkeypatch.delenv("MLFLOW_DISABLE_TELEMETRY")
    assert quiet_environment()["MLFLOW_DISABLE_TELEMETRY"] == "true"
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "false")
    assert quiet_environment()["MLFLOW_DISABLE_TELEMETRY"] == "false"


@pytest.mark.slow
def test_inside_a_users_run_it_nests_and_leaves_their_state_alone():
    script = """
import os, random, mlflow, pfail as pf
mlflow.set_tracking_uri("sqlite:///theirs/mlflow.db")
mlflow.set_experiment("theirs")
with mlflow.start_run() as outer:
    before = dict(os.environ), random.getstate()
    assert not pf.run(pf.load("linear"), "form").warnings
    assert before == (dict(os.environ), random.getstate()) and mlflow.active_run().info.run_id == outer.info.run_id
"""
    subprocess.run([sys.executable, "-c", script], check=True)
    inner, outer = mlflow_runs("theirs", "theirs")[1]
    assert inner.data.tags["mlflow.parentRunId"] == outer.info.run_id and not outer.data.metrics


@pytest.mark.slow
def test_a_server_that_never_answers_costs_a_warning_only():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        result = pf.run(pf.load("linear"), "form", store="runs", tracking=f"http://127.0.0.1:{silent.getsockname()[1]}")
    assert result.beta == pytest.approx(2.332, abs=1e-3) and "pfail sync" in result.warnings[0]
    assert pf.sync("runs", "sqlite:///later/mlflow.db") == 1 and pf.sync("runs") == 0
    assert mlflow_runs("later", "linear")[1][0].data.metrics["pf"] == result.pf


@contextlib.contextmanager
def serving(port, wait=True):
    server = Child([sys.executable, "-m", "pfail", "ui", "--store", "served", "--port", str(port), "--no-browser"])
    try:
        wait_for(lambda: not wait or is_listening(port) or server.process.poll() is not None, 180)
        yield server
    finally:
        server.end()
        wait_for(lambda: not is_listening(port))


@pytest.mark.slow
def test_a_real_server_that_goes_away_mid_run_gets_the_rest_later():
    pf.run(pf.load("linear"), "form", store="served")
    uri, calls = f"http://127.0.0.1:{(port := free_port())}", []

    with serving(port) as server:

        def model(U):
            if len(calls) == 12:
                wait_for(lambda: subprocess.run([sys.executable, "-c", probe], cwd=ROOT).returncode == 0)
                server.kill()
            calls.append(U)
            return 3 - U

        probe = (
            f"import mlflow; c = mlflow.MlflowClient({uri!r}); e = c.get_experiment_by_name('away'); exit(not (e "
            "and c.search_runs([e.experiment_id])))"
        )
        result = pf.run(pf.Problem({"U": U}, limit_state=model, name="away"), seed=1, store="runs", tracking=uri)
    assert result.stop == "target" and "pfail sync" in result.warnings[0]
    with serving(port, wait=False):  # it takes many seconds to start
        assert not is_listening(port) and pf.sync("runs") == 1
        _, [run] = mlflow_runs(uri, "away")
    assert run.info.status == "FINISHED" and run.data.metrics["pf"] == result.pf
