"""Kills of pfail and restarts of the controller, and how busy 200 slots are kept, on a real Slurm.

python benchmarks/slurm.py [kills|slots]
"""

import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
from local_slurm import LocalSlurm

import pfail as pf

PROBLEM = """capacity = 1
ignore = ["calls.log"]
[variables]
a = { dist = "normal", mean = 0, std = 1 }
[response]
command = "sh solve.sh {{a}}"
output = { pattern = "(.+)" }
"""


def command(calls, workers, seconds):
    Path("p.toml").write_text(PROBLEM)
    Path("solve.sh").write_text(
        f'sleep {seconds}\necho "$1 $SLURM_JOB_ID $SLURM_RESTART_COUNT" >> "{Path.cwd()}/calls.log"\necho "$1"\n'
    )
    options = f"--method mc --set n={calls} --workers {workers} --scheduler slurm --seed 1 --tracking off"
    return [sys.executable, "-m", "pfail", "run", "p.toml", *options.split()]


def solved():
    return Counter(line.split()[0] for line in Path("calls.log").read_text().splitlines())


def kills(count=50, restarts=10, calls=150):
    rng, run, made = np.random.default_rng(0), command(calls, 4, 3), 0
    with LocalSlurm() as slurm:
        for number in range(count):
            process = subprocess.Popen(run, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            time.sleep(rng.uniform(1.0, 4.0))
            if number % (count // restarts) == 2:
                slurm.stop_controller()
                time.sleep(1)
                slurm.start_controller()
            made += process.poll() is None
            process.kill()
            process.wait()
        subprocess.run(run, check=True, stdout=subprocess.DEVNULL)
    lost, repeated = calls - pf.export("pfail-runs", "calls.csv"), solved().total() - calls
    print(
        f"{made} kills of pfail and {restarts} restarts of the controller, over {calls} calls: {lost} lost, "
        f"{repeated} repeated."
    )


def slots(count=200, rounds=2, seconds=300):
    with LocalSlurm(count) as slurm:
        process, running = subprocess.Popen(command(rounds * count, count, seconds), stdout=subprocess.DEVNULL), []
        while process.poll() is None:
            running.append(len(slurm.running()))
            time.sleep(2)
    busy, total = np.mean(running) / count, solved().total()
    print(
        f"{total} calls of {seconds} s on {count} slots, at most {max(running)} at once: the slots held a job "
        f"{busy:.0%} of the time."
    )


if __name__ == "__main__":
    for part in sys.argv[1:] or ["kills", "slots"]:
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            {"kills": kills, "slots": slots}[part]()
