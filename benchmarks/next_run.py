"""What a run costs after a change to the problem, when the store holds the calls of the run before it.

python benchmarks/next_run.py --seeds 30

The run before is of the altered problem, so that the next one has a known answer. "New" is that run with no store.
"""

import argparse
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np
from hard_problems import HARD, Hard
from joblib import Parallel, delayed
from two_meshes import COST, stiff_diagonals

import pfail as pf
from pfail.experiments.catalogue import CATALOGUE

FIRST_SEED = 4000  # the defaults were tuned on seeds under 100
BUDGET = 500
Change = Callable[[pf.Problem], pf.Problem]


def varied(changes: dict[str, float]) -> Change:
    return lambda problem: problem.varied(changes)


def narrower(factor: float) -> Change:
    return lambda problem: problem.varied(
        {f"{name}.std": factor * x.moments[1] for name, x in problem.variables.items()}
    )


CASES: dict[str, tuple[str, Change]] = {
    "truss-10, a CoV": ("truss-10", varied({"E1.cov": 0.101})),
    "truss-10, a correlation": ("truss-10", lambda problem: problem.replace(correlation=[("E1", "E2", 0.1)])),
    "truss-10, the capacity": ("truss-10", varied({"limit": 0.122})),
    "two meshes of truss-10, a CoV": ("two meshes", varied({"E1.cov": 0.101})),
    "truss, a load": ("truss", varied({"P.std": 7.2e3})),
    "truss, the capacity": ("truss", varied({"limit.mean": 0.117})),
    "plate-lrvf, a CoV": ("plate-lrvf", varied({"E1.cov": 0.055})),
    "plate-hrvf, the capacity": ("plate-hrvf", varied({"w_all.mean": 8.2e-3})),
    "plate-uniform, a bound": ("plate-uniform", varied({"E1.lower": 0.9 * 150e9})),
    "large: truss-10, from half the load's scatter": ("truss-10", varied({"P.std": 3.75e3, "limit": 0.1})),
    "large: damper, from another tuning": ("damper", varied({"beta2.mean": 1.6})),
    "large: four-branch, from Pf 0.2": ("four-branch", varied({"u1.std": 2.0, "u2.std": 2.0})),
    "large: hidden-5, from half the scatter": ("hidden-5", narrower(0.5)),
    "hidden-5, the scatter": ("hidden-5", narrower(0.97)),
    "three-modes, the scatter": ("three-modes", narrower(0.97)),
}


def known_problem(name: str) -> Hard:
    if name == "two meshes":
        problem = pf.load("truss-10").replace(coarse=pf.vectorized(stiff_diagonals), coarse_cost=COST)
        return Hard(problem, CATALOGUE["truss-10"].reference)
    return HARD.get(name) or Hard(pf.load(name), CATALOGUE[name].reference)


def new_calls(name: str, seed: int) -> int:
    from next_run import known_problem

    return pf.run(known_problem(name).problem, seed=seed, budget=BUDGET).calls


def measure(case: str, seed: int) -> list[Any]:
    from next_run import CASES, known_problem

    name, change = CASES[case]
    known = known_problem(name)
    with tempfile.TemporaryDirectory() as store:
        pf.run(change(known.problem), seed=seed, budget=BUDGET, store=store, tracking=False)
        result = pf.run(known.problem, budget=BUDGET, store=store, tracking=False)
    error = result.pf / known.exact - 1
    is_wrong = result.stop == "target" and abs(error) > 0.1 and abs(result.pf - known.exact) > 4 * result.variance**0.5
    return [result.solver_runs, error, result.cov, result.ci[0] <= known.exact <= result.ci[1], is_wrong]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""], help="a case is run if its name has any of them")
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    anew: dict[str, float] = {}
    print("| Problem and change | New | Next | Ratio | RMS error | Own CoV | Covered | Confidently wrong |")
    print("| --- " * 8 + "|")
    with Parallel(options.jobs, batch_size=1) as parallel:
        for case in [case for case in CASES if any(word in case for word in options.words)]:
            runs = np.array(parallel(delayed(measure)(case, seed) for seed in seeds), dtype=float)
            (calls, error, own, covered, wrong), name = runs.T, CASES[case][0]
            new = anew[name] = anew.get(name) or np.median(parallel(delayed(new_calls)(name, seed) for seed in seeds))
            print(
                f"| {case} | {new:.0f} | {np.median(calls):.0f} | {np.median(calls) / new:.2f} "
                f"| {np.mean(error**2) ** 0.5:.1%} | {np.median(own):.1%} | {covered.mean():.0%} | {wrong.sum():.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
