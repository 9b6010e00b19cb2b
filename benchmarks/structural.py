"""Calls, error and coverage on structural problems: given the field, given only the peak, and for an older release.

python benchmarks/structural.py --release PATH    # a checkout of the release to compare with
python benchmarks/structural.py portal,hole --given field --seeds 5

With --keep FILE each run is written there as it ends, and is not made again.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from structures import decks, formulas  # noqa: F401
from structures.structure import STRUCTURES

import pfail as pf

FIRST_SEED = 3000  # the defaults were tuned on seeds under 100
BUDGET, SEEDS_ON_DECKS = 500, 5
Run = dict[str, Any]


def measure(name: str, given: str, seed: int, budget: int, cov: float | None) -> Run:
    from structures import decks  # noqa: F401

    structure = STRUCTURES[name]
    problem, start = structure.with_field() if given == "field" else structure.with_peak(), time.process_time()
    result, exact = pf.run(problem, seed=seed, budget=budget, cov=cov), structure.reference
    error, claimed = result.pf / exact - 1, result.stop == "target"
    return {
        "name": name,
        "given": given,
        "seed": seed,
        "calls": result.calls,
        "error": error,
        "covered": result.ci[0] <= exact <= result.ci[1],
        "own": result.cov or np.nan,
        "ended": claimed,
        "wrong": claimed and abs(error) > 0.1 and abs(result.pf - exact) > 4 * result.cov * result.pf,
        "seconds": time.process_time() - start,
    }


def kept(file: Path) -> list[Run]:
    return [json.loads(line) for line in file.read_text().splitlines()] if file.exists() else []


def make(names: list[str], given: str, options: argparse.Namespace) -> None:
    done = {(run["name"], run["seed"]) for run in kept(options.keep) if run["given"] == given}
    tasks = [
        delayed(measure)(name, given, options.first_seed + k, options.budget, options.cov)
        for k in range(options.seeds)
        for name in names
        if (name, options.first_seed + k) not in done and (k < SEEDS_ON_DECKS or not STRUCTURES[name].deck)
    ]
    for run in Parallel(options.jobs, return_as="generator_unordered", batch_size=1)(tasks):
        with options.keep.open("a") as file:
            file.write(json.dumps(run) + "\n")


def column(runs: list[Run], key: str) -> np.ndarray:
    return np.array([run[key] for run in runs])


def print_table(runs: list[Run], names: list[str], given: str, release: list[Run]) -> None:
    print(f"\n| {given} | Median calls | RMS error | Own CoV | Ended | Covered | Confidently wrong | Seconds |")
    print("| --- " * 8 + "|")
    for name in [*names, "all"]:
        if own := [run for run in runs if name in (run["name"], "all")]:
            print(
                f"| {name} | {np.median(column(own, 'calls')):.0f} | {np.mean(column(own, 'error') ** 2) ** 0.5:.1%} "
                f"| {np.nanmedian(column(own, 'own')):.1%} | {column(own, 'ended').mean():.0%} "
                f"| {column(own, 'covered').mean():.0%} | {column(own, 'wrong').sum()} of {len(own)} "
                f"| {np.median(column(own, 'seconds')):.1f} |"
            )
    for title, is_unseen in (("all", None), ("tuned on", False), ("unseen", True)):
        chosen = [name for name in names if is_unseen in (None, STRUCTURES[name].is_unseen)]
        if chosen and runs:
            calls = typical_calls(runs, chosen)
            versus = f", {calls / typical_calls(release, chosen):.2f} times the release's" if release else ""
            print(f"Geometric mean, {title}: {calls:.0f} calls{versus}")


def typical_calls(runs: list[Run], names: list[str]) -> float:
    medians = [np.median([run["calls"] for run in runs if run["name"] == name]) for name in names]
    return float(np.exp(np.mean(np.log(medians))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="?", default="all", help="names, 'seen' or 'all'")
    parser.add_argument("--given", default="field,peak")
    parser.add_argument("--release", type=Path)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--budget", type=int, default=BUDGET)
    parser.add_argument("--cov", type=float)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--keep", type=Path, default=Path(tempfile.mkdtemp()) / "runs.jsonl")
    options = parser.parse_args()
    groups = {"all": list(STRUCTURES), "seen": [name for name, each in STRUCTURES.items() if not each.is_unseen]}
    names = groups.get(options.problems) or options.problems.split(",")
    for given in filter(None, options.given.split(",")):
        make(names, given, options)
    if options.release:
        decks.solve_twins()
        command = [sys.executable, *sys.argv, "--given", "release", "--keep", str(options.keep)]
        command = [word for k, word in enumerate(command) if "--release" not in (word, command[k - 1])]
        environment = os.environ | {"PYTHONPATH": str(options.release / "src")}
        subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL)
    runs = [run for run in kept(options.keep) if run["name"] in names]
    release = [run for run in runs if run["given"] == "release"]
    for given in dict.fromkeys(run["given"] for run in runs):
        own = [run for run in runs if run["given"] == given]
        print_table(own, names, given, release * (given != "release"))


if __name__ == "__main__":
    main()
