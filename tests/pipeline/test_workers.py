import os
import signal
import threading
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster
from helpers import assert_near, cli_json, logged, logged_problem, normals, wait_for, write

import pfail as pf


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


def test_the_command_takes_a_schedulers_address(client):
    result = cli_json("run", "convex", "--scheduler", client.scheduler.address, "--tracking", "off", "--seed", 1)
    assert_near(pf.Result.from_dict(result), 4.207e-3)
