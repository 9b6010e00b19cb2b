"""Parallel speed-up with a slow solver, kills at random moments, and a sweep's shared calls.

python benchmarks/robustness.py [workers|kills|sweep]
"""

import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

import pfail as pf
from pfail.experiments.catalogue import truss_deflection
from pfail.experiments.papers.capasso import TRUSS_CAPACITIES, truss_case

KILLS, WORKERS = 100, 2
PROBLEM = """
[variables]
x = { dist = "gumbel", mean = 0, std = 1 }
y = { dist = "normal", mean = 0, std = 1 }
[response]
command = "sh solver.sh {{x}} {{y}}"
output = { pattern = '(\\S+)' }
[capacity]
expression = 4
"""
SOLVER = 'echo "$1" >> "{log}"; sleep 0.15; awk "BEGIN {{ printf \\"%.12e\\", $1 + sqrt(($2)^2) }}"\n'
TRUSS_PF = [1.893, 1.873, 1.855, 1.865, 1.885, 1.935, 1.945, 1.973, 1.932, 1.878, 2.017, 1.945, 2.013, 2.034, 1.989]


def workers() -> None:
    def slow(E, A_chord, A_diagonal, P):
        time.sleep(3)
        return truss_deflection(E[None], A_chord[None], A_diagonal[None], P[None])[0]

    figures = []
    for count in (8, 1):
        start = time.perf_counter()
        result = pf.run(pf.load("truss").replace(response=slow), seed=1, workers=count)
        figures.append((time.perf_counter() - start, result.calls))
    print(
        f"8 workers: {figures[0][0]:.0f} s, {figures[0][1]} calls. One: {figures[1][0]:.0f} s, {figures[1][1]} calls."
    )
    calls = [
        np.median([pf.run(pf.load("truss"), seed=seed, workers=count).calls for seed in range(10)]) for count in (8, 1)
    ]
    print(f"Median calls over 10 seeds: {calls[0]:.0f} and {calls[1]:.0f}.")


def killed_run(number: int) -> tuple[int, int]:
    """Kill one run ten times, mostly while calls are in flight, then let it end. Gives (kills, calls repeated)."""
    import mlflow

    folder, chance, hits = Path(f"run{number}").absolute(), random.Random(number), 0
    folder.mkdir()
    (log := folder / "calls.log").write_text("")
    (folder / "problem.toml").write_text(PROBLEM)
    (folder / "solver.sh").write_text(SOLVER.format(log=log))
    command = [
        sys.executable,
        "-m",
        "pfail",
        "run",
        "problem.toml",
        "--workers",
        str(WORKERS),
        "--json",
        "--cov",
        "0.02",
    ]
    while True:
        size, in_start_up = log.stat().st_size, chance.random() < 0.2
        process = subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        while not in_start_up and process.poll() is None and log.stat().st_size == size:
            time.sleep(0.01)
        try:
            wait = chance.uniform(0, 2.0 if in_start_up else 0.4)
            output = process.communicate(timeout=wait if hits < 10 else None)[0]
            break
        except subprocess.TimeoutExpired:
            process.send_signal(chance.choice([signal.SIGKILL, signal.SIGKILL, signal.SIGTERM, signal.SIGINT]))
            process.wait()
            hits += 1
    result, started = json.loads(output), len(log.read_text().splitlines())
    unbroken = pf.run(pf.load(folder / "problem.toml"), cov=0.02, seed=result["seed"], workers=WORKERS)
    assert (result["pf"], result["cov"], result["calls"]) == (unbroken.pf, unbroken.cov, unbroken.calls)
    assert started - result["calls"] <= WORKERS * hits
    client = mlflow.MlflowClient(f"sqlite:///{folder}/pfail-runs/mlflow.db")
    [tracked] = client.search_runs([client.get_experiment_by_name("problem").experiment_id])
    assert (tracked.info.status, tracked.data.metrics["pf"]) == ("FINISHED", result["pf"])
    return hits, started - result["calls"]


def kills() -> None:
    hits, repeated = np.sum(Parallel(2)(delayed(killed_run)(number) for number in range(KILLS // 10)), axis=0)
    assert repeated, "no kill met a call in flight, so this showed nothing"
    print(
        f"{hits} kills in {KILLS // 10} runs. "
        f"Each gave the unbroken answer in one MLflow run; {repeated} calls in flight were repeated."
    )


def sweep(seeds: int = 12) -> None:
    vary = dict(zip(("limit.mean", "limit.std"), zip(*TRUSS_CAPACITIES, strict=True), strict=True))
    sweeps = [pf.sweep(pf.load("truss"), vary, seed=1000 + seed) for seed in range(seeds)]
    pairs = [(result, 1e-3 * exact) for each in sweeps for result, exact in zip(each.results, TRUSS_PF, strict=True)]
    # The references are good to 0.4%, which is more than some of these intervals.
    covered = np.mean([result.ci[0] <= exact * 1.004 and exact * 0.996 <= result.ci[1] for result, exact in pairs])
    hardest = np.median([pf.run(truss_case(1), seed=1000 + seed).calls for seed in range(seeds)])
    print(
        f"15 capacities: a median of {np.median([each.calls for each in sweeps]):.0f} calls, "
        f"against {hardest:.0f} for the first alone; {covered:.0%} covered."
    )


if __name__ == "__main__":
    os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for part in (workers, kills, sweep):
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                part()
