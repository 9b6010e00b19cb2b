"""Calls, error and coverage on structural problems, given the field or only the peak, beside an older release.

python benchmarks/structural.py --release PATH    # a checkout of the release to compare with
python benchmarks/structural.py portal,hole --given field --seeds 5
python benchmarks/structural.py --set nonlinear --given field,verdict    # needs OpenSeesPy

With `verdict`, the field is given, and the run ends at the verdict on a target that lies 0.5 from the true β.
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
from scipy import special
from structures.structure import Structure

import pfail as pf

FIRST_SEED = 3000  # the defaults were tuned on seeds under 100
BUDGET, SEEDS_ON_DECKS = 500, 5
Run = dict[str, Any]


def catalogue(kind: str) -> dict[str, Structure]:
    if kind == "nonlinear":
        from nonlinear.catalogue import MODELS

        return MODELS
    from structures import decks, formulas  # noqa: F401
    from structures.structure import STRUCTURES

    return STRUCTURES


def measure(name: str, given: str, seed: int, options: argparse.Namespace) -> Run:
    structure = catalogue(options.set)[name]
    exact, limits = structure.reference, {"budget": options.budget, "cov": options.cov}
    if given == "verdict":
        limits |= {"until": "verdict", "target_beta": -special.ndtri(exact) + (0.5 if seed % 2 else -0.5)}
    problem, start = structure.with_peak() if given == "peak" else structure.with_field(), time.process_time()
    result = pf.run(problem, seed=seed, **limits)
    error, claimed = result.pf / exact - 1, result.stop == "target"
    return {
        "name": name,
        "given": given,
        "is_release": options.is_release,
        "seed": seed,
        "calls": result.calls,
        "error": error,
        "covered": result.ci[0] <= exact <= result.ci[1],
        "own": result.cov or np.nan,
        "ended": claimed,
        "wrong": claimed and abs(error) > 0.1 and abs(result.pf - exact) > 4 * result.cov * result.pf,
        "seconds": time.process_time() - start,
        "own_seconds": (time.process_time() - start - (0 if structure.deck else result.solver_seconds)) / result.calls,
        "forecast": share_well_forecast(result) if claimed else np.nan,
    }


def share_well_forecast(result: pf.Result) -> float:
    """Of the steps after the first design, those that forecast the calls still to come within a factor of two."""
    steps = [step for step in result.details["history"][1:-1] if step["calls"] < result.calls]
    ratios = np.array([(step.get("calls_to_go") or np.inf) / (result.calls - step["calls"]) for step in steps])
    return float(np.mean(np.abs(np.log2(ratios)) <= 1)) if steps else np.nan


def runs_given(given: str, is_release: bool, options: argparse.Namespace) -> list[Run]:
    runs = map(json.loads, options.keep.read_text().splitlines()) if options.keep.exists() else ()
    return [run for run in runs if (run["given"], run["is_release"]) == (given, is_release)]


def make(names: list[str], given: str, options: argparse.Namespace) -> None:
    done = {(run["name"], run["seed"]) for run in runs_given(given, options.is_release, options)}
    tasks = [
        delayed(measure)(name, given, options.first_seed + k, options)
        for k in range(options.seeds)
        for name in names
        if (name, options.first_seed + k) not in done and (k < SEEDS_ON_DECKS or not catalogue(options.set)[name].deck)
    ]
    for run in Parallel(options.jobs, return_as="generator_unordered", batch_size=1)(tasks):
        with options.keep.open("a") as file:
            file.write(json.dumps(run) + "\n")


def column(runs: list[Run], key: str) -> np.ndarray:
    return np.array([run[key] for run in runs])


def print_table(runs: list[Run], structures: dict[str, Structure], title: str, release: list[Run]) -> None:
    runs = [run for run in runs if run["name"] in structures]
    print(f"\n| {title} | Median calls | RMS error | Own CoV | Ended | Covered | Confidently wrong | Seconds |")
    print("| --- " * 8 + "|")
    for name in [*structures, "all"]:
        own = [run for run in runs if name in (run["name"], "all")]
        print(
            f"| {name} | {np.median(column(own, 'calls')):.0f} | {np.mean(column(own, 'error') ** 2) ** 0.5:.1%} "
            f"| {np.nanmedian(column(own, 'own')):.1%} | {column(own, 'ended').mean():.0%} "
            f"| {column(own, 'covered').mean():.0%} | {column(own, 'wrong').sum()} of {len(own)} "
            f"| {np.median(column(own, 'seconds')):.1f} |"
        )
    print()
    for group, is_unseen in (("all", None), ("tuned on", False), ("unseen", True)):
        chosen = [name for name, each in structures.items() if is_unseen in (None, each.is_unseen)]
        if chosen:
            calls = typical_calls(runs, chosen)
            versus = f", {calls / typical_calls(release, chosen):.2f} times the release's" if release else ""
            print(f"- Geometric mean, {group}: {calls:.0f} calls{versus}")
    if release:
        print("- The release's medians:", ", ".join(f"{x} {typical_calls(release, [x]):.0f}" for x in structures))
    long = sum(run["calls"] > 2 * typical_calls(runs, [run["name"]]) for run in runs)
    print(f"- {long} of {len(runs)} runs took over twice their problem's median.")
    print(f"- The forecast was within a factor of two at {np.nanmean(column(runs, 'forecast')):.0%} of a run's steps.")
    own = max(np.median([run["own_seconds"] for run in runs if run["name"] == name]) for name in structures)
    print(f"- pfail's own time was at most {own:.2f} s a call, as a problem's median.")


def typical_calls(runs: list[Run], names: list[str]) -> float:
    medians = [np.median([run["calls"] for run in runs if run["name"] == name]) for name in names]
    return float(np.exp(np.mean(np.log(medians))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="?", default="all", help="names, 'seen' or 'all'")
    parser.add_argument("--set", default="structures", choices=["structures", "nonlinear"])
    parser.add_argument("--is-release", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("--given", default="field,peak")
    parser.add_argument("--release", type=Path)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--budget", type=int, default=BUDGET)
    parser.add_argument("--cov", type=float)
    parser.add_argument("--release-seeds", type=int, help="if it is to have fewer")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--keep", type=Path, default=Path(tempfile.mkdtemp()) / "runs.jsonl")
    options = parser.parse_args()
    every = catalogue(options.set)
    groups = {"all": list(every), "seen": [name for name, each in every.items() if not each.is_unseen]}
    names = groups.get(options.problems) or options.problems.split(",")
    for given in options.given.split(","):
        if not (options.is_release and given == "verdict"):
            make(names, given, options)
    if options.is_release:
        return
    if options.release:
        command = [sys.executable, *sys.argv, "--is-release", "--keep", str(options.keep)]
        command += ["--seeds", str(options.release_seeds or options.seeds)]
        subprocess.run(command, env=os.environ | {"PYTHONPATH": str(options.release / "src")}, check=True)
    for given in options.given.split(","):
        own, release = (runs_given(given, is_release, options) for is_release in (False, True))
        print_table(own, {name: every[name] for name in names}, given, release)


if __name__ == "__main__":
    main()
