"""Calls as jobs of a real Slurm."""

import contextlib
import json
import os
import re
import signal
import subprocess
import time
from collections import Counter
from pathlib import Path

import pytest
from helpers import PFAIL, ROOT, U, cli, wait_for, write
from local_slurm import LocalSlurm

import pfail as pf

ON_SLURM = ["--scheduler", "slurm", "--tracking", "off", "--seed", "1"]


@pytest.fixture(scope="module")
def slurm():
    with LocalSlurm() as cluster:
        yield cluster


def problem(cluster="", body=""):
    """Each call notes its start and its end, and waits while there is a file named hold."""
    here = Path.cwd()
    write(
        "solve.sh",
        f"""echo "start $1 $SLURM_JOB_PARTITION $SLURM_NTASKS $GREETING" >> "{here}/calls.log"
        while [ -e "{here}/hold" ]; do sleep 0.1; done
        {body}
        echo "end $1" >> "{here}/calls.log"
        echo "$1"
        """,
    )
    return write(
        "p.toml",
        f"""capacity = 1
        on_failure = "fail"
        ignore = ["calls.log", "hold"]
        [variables]
        a = {{ dist = "normal", mean = 0, std = 1 }}
        [response]
        command = "sh solve.sh {{{{a}}}}"
        output = {{ pattern = "(.+)" }}
        [cluster]
        {cluster}
        """,
    )


def noted(word):
    lines = Path("calls.log").read_text().splitlines() if Path("calls.log").exists() else []
    return [line.split()[1:] for line in lines if line.startswith(word)]


def command(calls=4, workers=2, *more):
    return [
        *PFAIL,
        "run",
        "p.toml",
        "--method",
        "mc",
        "--set",
        f"n={calls}",
        "--workers",
        str(workers),
        *ON_SLURM,
        *more,
    ]


def held(count, *arguments):
    """A run whose first `count` calls are under way."""
    Path("hold").touch()
    process = subprocess.Popen(command(*arguments), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    wait_for(lambda: len(noted("start")) >= count)
    return process


def finished(*arguments):
    return subprocess.run(command(*arguments), capture_output=True, text=True)


def test_jobs_get_their_resources_keep_to_the_cap_and_outlive_pfail(slurm):
    problem('partition = "p"\ncores = 2\nmemory = "1G"\ntime = "1h"\nsetup = ["export GREETING=hello"]', "srun true")
    store = ["--store", "a store"]
    process = held(2, 6, 2, *store)
    assert re.search(r"TimeLimit=01:00:00.*MinMemoryNode=1G", slurm.ask("scontrol", "show", "job", "-o"))
    process.send_signal(signal.SIGINT)
    assert re.search("2 Slurm jobs go on.*pfail cancel", process.communicate()[1])
    assert "Slurm jobs, 2 RUNNING" in cli("status", *store).stdout
    process = held(2, 6, 2, *store)
    time.sleep(3)
    process.kill()
    os.remove("hold")
    wait_for(lambda: [job["state"][:8] for job in pf.status("a store").jobs] == ["finished"] * 2)
    assert finished(6, 2, *store).returncode == 0
    assert len(noted("start")) == len(noted("end")) == 6 == pf.export("a store", "calls.csv")
    assert {tuple(words[1:]) for words in noted("start")} == {("p", "2", "hello")}
    assert not pf.status("a store").jobs


def test_a_cancelled_job_is_no_collapse_and_is_sent_again_by_the_next_command(slurm):
    problem()
    process = held(2)
    assert cli("cancel").stdout.startswith("Cancelled 2 jobs")
    assert "CANCELLED with no answer" in process.communicate()[1] and process.returncode == 1
    assert pf.export("pfail-runs", "calls.csv") == 0
    os.remove("hold")
    assert "Failed calls" not in finished().stdout and len(noted("end")) == 4


def test_a_preempted_job_is_sent_again_and_a_restart_of_the_controller_loses_none(slurm):
    problem()
    process = held(2)
    slurm.ask("sbatch", "-p", "urgent", "-n", "8", "-o", os.devnull, "--wait", "--wrap", "true")
    wait_for(lambda: len(noted("start")) == 4)
    slurm.stop_controller()
    os.remove("hold")
    wait_for(lambda: len(noted("end")) == 2)
    slurm.start_controller()
    assert "Failed calls" not in process.communicate()[0] and process.returncode == 0
    assert set(Counter(map(tuple, noted("end"))).values()) == {1} and len(noted("end")) == 4


def test_a_job_that_a_node_fails_to_launch_is_replaced(slurm):
    problem()
    slurm.faulty.touch()
    process = subprocess.Popen(command(1, 1), stdout=subprocess.PIPE, text=True)
    wait_for(lambda: "launch failed" in slurm.ask("squeue", "-h", "-o", "%r"))
    slurm.faulty.unlink()
    slurm.ask("scontrol", "update", "nodename=ALL", "state=resume")
    assert "Failed calls" not in process.communicate(timeout=60)[0] and process.returncode == 0
    assert len(noted("start")) == 1 and not slurm.ask("squeue", "-h", "-t", "PD")


def test_a_job_that_is_out_of_time_is_no_collapse(slurm):
    problem()
    process = held(1, 2, 1)
    slurm.ask("scontrol", "update", f"jobid={slurm.running()[0]}", "EndTime=now+1")
    assert re.search("TIMEOUT.*Raise time", process.communicate()[1])
    assert pf.export("pfail-runs", "calls.csv") == 0


@pytest.mark.parametrize(
    ("cluster", "body", "said"),
    [
        ('partition = "none"', "", "invalid partition specified"),
        ("", "kill -9 $$", "ended from outside"),  # as the kernel does when memory runs out
        ("", "bash -c 'sh -c \"kill -9 \\$\\$\"; true'; exit", "Killed"),
        ("", "srun --jobid 999999 true || exit", "srun: error: Unable to"),
        ('setup = ["module load ccx"]', "", "module: command not found"),
    ],
)
def test_an_outage_has_its_own_words_and_stores_nothing(slurm, cluster, body, said):
    problem(cluster, body)
    done = finished()
    assert done.returncode == 1 and said in done.stderr and "Traceback" not in done.stderr
    assert pf.export("pfail-runs", "calls.csv") == 0


def test_another_module_is_another_model(slurm):
    def values(version, factor):
        write(f"{version}/fe", f"#!/bin/sh\necho {factor}").chmod(0o755)
        problem(f'setup = ["export PATH={Path(version).absolute()}:$PATH"]')
        write("p.toml", Path("p.toml").read_text().replace("sh solve.sh", "fe"))
        return json.loads(finished(1, 1, "--json").stdout)["pf"]

    with contextlib.chdir(write("model/.keep", "").parent):
        assert [values("../v1", 0), values("../v2", 2), values("../v2", -1)] == [0, 1, 0]


def test_a_job_that_cannot_start_is_replaced_and_is_collected_with_no_scheduler(slurm):
    problem("cores = 64")
    process = subprocess.Popen(command(1, 1), stderr=subprocess.PIPE, text=True)
    assert any("PartitionConfig" in line for line in process.stderr)
    process.send_signal(signal.SIGINT)
    assert "1 Slurm job goes on" in process.communicate()[1]
    problem('options = { exclusive = true, comment = "a|b $(c)" }')
    held(1, 1, 1).kill()
    assert "Comment=a|b $(c)" in slurm.ask("scontrol", "show", "job", slurm.running()[0])
    os.remove("hold")
    subprocess.run([word for word in command(1, 1) if word not in ("--scheduler", "slurm")], check=True)
    assert len(noted("start")) == 1 and not pf.status("pfail-runs").jobs


def test_one_analysis_is_a_job_that_leaves_its_files(slurm):
    problem(body='echo "$SLURM_JOB_ID" > job.txt')
    assert cli("solve", "p.toml", "--at", "means", "--scheduler", "slurm", "--output", "kept").returncode == 0
    assert int(Path("kept/job.txt").read_text()) > 0


def test_an_absent_controller_is_an_outage(slurm):
    problem()
    slurm.stop_controller()
    try:
        assert "Unable to contact slurm controller" in finished().stderr
    finally:
        slurm.start_controller()


def test_a_python_function_serves_an_eager_run_and_a_sweep(slurm):
    linear, options = pf.Problem({"a": U, "r": 2.0}, lambda a: a, "r"), {"store": "runs", "tracking": False, "seed": 1}
    assert pf.run(linear, cov=0.2, eager=True, workers=pf.Slurm(4), **options).beta == pytest.approx(2, abs=0.1)
    swept = pf.sweep(linear, {"r": [1, 3]}, method="form", workers=pf.Slurm(4), **options)
    assert [result.beta for result in swept.results] == pytest.approx([1, 3], abs=0.01)


def test_the_manuals_dask_recipe_goes_on_when_its_workers_expire(slurm):
    problem(body="sleep 3")
    recipe = re.search(r"from dask_jobqueue.*?(?=```)", (ROOT / "docs/clusters.md").read_text(), re.S)[0]
    local = "cluster = SLURMCluster(scheduler_options={'host': '127.0.0.1', 'dashboard_address': None}, "
    changes = {
        "cluster = SLURMCluster(": local,
        "55m": "12s",
        "4m": "1s",
        "8GB": "1GB",
        "=16": "=2",
        '"problem.toml"': '"p.toml"',
    }
    changes |= {
        "store=": "method=pf.MonteCarlo(n=14), tracking=False, store=",
        '"--lifetime",': '"--host", "127.0.0.1", "--no-dashboard", "--lifetime",',
    }
    for old, new in changes.items():
        assert old in recipe
        recipe = recipe.replace(old, new)
    before = int(slurm.ask("sbatch", "--parsable", "-o", os.devnull, "--wrap", "true"))
    subprocess.run([PFAIL[0], "-c", f"import pfail as pf\n{recipe}"], check=True, timeout=200)
    after = int(slurm.ask("sbatch", "--parsable", "-o", os.devnull, "--wrap", "true"))
    assert pf.export("runs", "calls.csv") == 14 and after - before - 1 > 2
