import gc
import importlib
import os
import signal
import subprocess
import threading
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster
from helpers import PFAIL, assert_near, cli_json, is_gone, logged, logged_problem, normals, wait_for, write

import pfail as pf
from pfail.pipeline import cluster


def test_calls_run_side_by_side_and_batches_fill_the_workers():
    result = pf.run(pf.load(logged_problem(0.3)), workers=4, seed=1)
    running = most = 0
    for line in Path("calls.log").read_text().splitlines():
        most = max(most, running := running + (1 if line.startswith("start") else -1))
    assert most == 4 and result.stop == "target"
    assert all(row["calls"] % 4 == 0 for row in result.details["history"][:3])


def test_a_plain_function_runs_in_processes_and_a_crash_costs_one_call():
    here = os.getpid()

    def model(U):
        assert os.getpid() != here
        if U > 1.5:
            os.kill(os.getpid(), signal.SIGKILL)
        return 1 - U

    result = pf.run(normals(model, retries=0), pf.MonteCarlo(n=60), seed=1, workers=2, on_failure="bound")
    alone = [pf.run(normals(f"{limit} - U"), pf.MonteCarlo(n=60), seed=1).pf for limit in (1, 1.5)]
    assert (
        result.bounds == pytest.approx((alone[0] - alone[1], alone[0]))
        and result.failed_calls == round(60 * alone[1]) > 0
    )


def test_a_model_that_cannot_be_sent_still_runs():
    lock = threading.Lock()
    result = pf.run(normals(lambda U: lock and 2 - U), "form", workers=2)
    assert result.beta == pytest.approx(2) and "one at a time" in result.warnings[0]


def test_when_one_call_fails_those_in_flight_finish_and_are_kept():
    problem = logged_problem(0.5, extra=f'mkdir "{Path("first").absolute()}" && exit 1')
    with pytest.raises(pf.SolverError, match="exit status 1"):
        pf.run(pf.load(problem).replace(retries=0), pf.MonteCarlo(n=20), workers=3, store="runs", tracking=False)
    assert pf.export("runs", "calls.csv") == len(logged("start")) == len(logged("end")) + 1 < 20


@pytest.fixture
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


def test_a_cluster_that_starts_workers_only_for_a_task():
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None, "processes": False}
    with LocalCluster(n_workers=0, **options) as scaling, Client(scaling) as own:
        scaling.adapt(minimum=0, maximum=1, interval="100ms")
        assert pf.run(pf.load(logged_problem()), pf.MonteCarlo(n=3), workers=own).calls == 3


def test_dask_is_told_to_forget_each_call_that_pfail_has(client):
    """Or it would solve them again when their worker leaves."""
    gc.disable()
    try:
        pf.run(pf.load(logged_problem()), pf.MonteCarlo(n=6), workers=client)
        wait_for(lambda: not client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.tasks)), 10)
    finally:
        gc.enable()


@pytest.mark.slow
def test_a_dask_worker_killed_mid_call_loses_nothing(client):
    problem, pids = pf.load(logged_problem(0.4)), list(client.run(os.getpid).values())

    def kill():
        wait_for(lambda: len(logged("start")) >= 4)
        os.kill(pids[0], signal.SIGKILL)

    (killer := threading.Thread(target=kill)).start()
    result = pf.run(problem, seed=1, workers=client)
    killer.join()
    assert result.failed_calls == 0 and pids[0] not in client.run(os.getpid).values()
    assert result.pf == pf.run(pf.load(logged_problem()), seed=1, workers=2).pf


def test_a_cluster_needs_no_shared_files(client):
    write(
        "here/helper.py", "from pathlib import Path\nLIMIT = float((Path(__file__).parent / 'limit.txt').read_text())"
    )
    write("here/limit.txt", "2")
    write("here/model.py", "import helper\ndef g(U):\n    return helper.LIMIT - U")
    solver = pf.PythonFile("here/model.py:g", files=["here/limit.txt"])
    Path("here").rename("gone")
    assert client.submit(solver.solve, {"U": np.array([0.5])}).result().values[0, 0] == 1.5


@pytest.mark.slow
def test_the_command_takes_a_schedulers_address(client):
    result = cli_json("run", "convex", "--scheduler", client.scheduler.address, "--tracking", "off", "--seed", 1)
    assert_near(pf.Result.from_dict(result), 4.207e-3)


def test_workers_share_the_cores_unless_the_user_has_chosen(monkeypatch):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS")
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.delenv("MKL_NUM_THREADS", raising=False)
    solver = pf.Command(["sh", "-c", "echo ${OMP_NUM_THREADS:-0}", "{{U}}"], output={"pattern": r"(\d+)"})

    def threads(workers):
        return pf.run(normals(solver), pf.MonteCarlo(n=1), workers=workers).details["response"]["mean"]

    assert (threads(1), threads(1000)) == (0, 1)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    assert threads(1000) == 3


def started(client, seconds):
    pids = Path("pids").absolute()
    command = ["run", logged_problem(seconds, f"echo $$ >> {pids}"), "--scheduler", client.scheduler.address]
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    process = subprocess.Popen([*PFAIL, *command, "--tracking", "off"], text=True, **streams)
    wait_for(lambda: len(logged("start")) >= 2 and pids.exists() and len(pids.read_text().split()) >= 2)
    return process, [int(pid) for pid in pids.read_text().split()]


def test_ctrl_c_ends_the_calls_on_the_cluster(client):
    process, pids = started(client, 120)
    process.send_signal(signal.SIGINT)
    assert process.communicate()[1].count("\n") == 1 and process.returncode == 130
    wait_for(lambda: all(map(is_gone, pids)), 20)


@pytest.mark.slow
def test_a_lost_scheduler_gets_one_line(client):
    process, _ = started(client, 3)
    client.cluster.close()
    said = process.communicate(timeout=120)[1].splitlines()
    assert process.returncode == 1 and len(said) <= 2 and "same command" in said[-1], said


def test_a_cluster_whose_workers_have_left_says_so_and_then_stops(client, monkeypatch, caplog):
    monkeypatch.setattr(cluster, "WORKER_WAIT", 1)
    (leaver := threading.Thread(target=lambda: (wait_for(lambda: logged("end")), client.cluster.scale(0)))).start()
    with pytest.raises(pf.SolverError, match="no workers"):
        pf.run(pf.load(logged_problem(0.5)), "mc", workers=client, on_failure="fail")
    leaver.join()
    assert "Waiting" in caplog.text


def test_what_is_set_at_run_time_reaches_the_cluster(client, monkeypatch):
    write("far_settings.py", "LIMIT = 3\ndef g(U):\n    return LIMIT - U")
    monkeypatch.syspath_prepend(os.getcwd())
    settings = importlib.import_module("far_settings")
    settings.LIMIT = 2
    assert pf.run(normals(settings.g), "form", workers=client).beta == pytest.approx(2)
