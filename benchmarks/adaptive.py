"""Calls, error and coverage of the default method, over many seeds.

python benchmarks/adaptive.py papers    # the built-in problems, 50 seeds
python benchmarks/adaptive.py hard      # benchmarks/hard_problems.py, within 500 calls
python benchmarks/adaptive.py truss,damper --surrogate nn --seeds 20
"""

import argparse
import time
from typing import Any

import numpy as np
from hard_problems import HARD, Hard
from joblib import Parallel, delayed

import pfail as pf
from pfail.experiments.catalogue import CATALOGUE, FOUR_BRANCHES

MODES = "four-modes"
FIRST_SEED = 2000  # the defaults were tuned on lower seeds


def case(name: str) -> Hard:
    if name == MODES:
        return Hard(pf.load("four-branch").replace(limit_state=list(FOUR_BRANCHES)), CATALOGUE["four-branch"].reference)
    return HARD.get(name) or Hard(pf.load(name), CATALOGUE[name].reference)


def measure(name: str, seed: int, method: pf.Adaptive) -> dict[str, Any]:
    known, start = case(name), time.process_time()
    result = pf.run(known.problem, method, seed=seed, budget=500 if name in HARD else None)
    error = result.pf / known.exact - 1
    claimed = result.stop == "target" and not result.warnings
    return {
        "calls": result.calls,
        "error": error,
        "covered": result.ci[0] <= known.exact <= result.ci[1],
        "own": result.cov or np.nan,
        "warned": bool(result.warnings),
        "wrong": claimed and abs(error) > 0.1 and abs(result.pf - known.exact) > 4 * result.cov * result.pf,
        "seconds": time.process_time() - start,
    }


def line(name: str, runs: list[dict[str, Any]]) -> str:
    column = {key: np.array([run[key] for run in runs]) for key in runs[0]}
    return (
        f"| {name} | {np.median(column['calls']):.0f} | {np.sqrt(np.mean(column['error'] ** 2)):.1%} "
        f"| {np.nanmedian(column['own']):.1%} | {np.mean(np.abs(column['error']) <= 0.1):.0%} | "
        f"{column['covered'].mean():.0%} | {column['warned'].sum()} "
        f"| {column['wrong'].sum()} | {np.median(column['seconds']):.1f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="?", default="papers")
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--surrogate", default="gp")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    names = {"papers": [*CATALOGUE, MODES], "hard": list(HARD)}.get(options.problems) or options.problems.split(",")
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    method = pf.Adaptive(surrogate=options.surrogate)
    tasks = (delayed(measure)(name, seed, method) for name in names for seed in seeds)
    results, everything = Parallel(options.jobs, return_as="generator", batch_size=1)(tasks), []
    print(
        "| Problem | Median calls | RMS error | Own CoV | Within 10% | Covered | Warned | Confidently wrong | Seconds |"
    )
    print("| --- " * 9 + "|")
    for name in names:
        runs = [next(results) for _ in seeds]
        everything += runs
        print(line(name, runs), flush=True)
    print(line(f"all {len(everything)} runs", everything))


if __name__ == "__main__":
    main()
