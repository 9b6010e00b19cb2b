"""How well a kept surrogate predicts new points, and Pf with a budget of 0, after one run of the default method.

python benchmarks/kept.py --seeds 30

The new points are drawn from the problem's distributions. Coverage is over those that are not flagged as outside.
"""

import argparse
import tempfile
from typing import Any

import numpy as np
from joblib import Parallel, delayed

import pfail as pf
from pfail.experiments.catalogue import CATALOGUE

FIRST_SEED = 4000  # the defaults were tuned on seeds under 100
PROBLEMS = ("plate-lrvf", "damper", "four-branch", "truss-10", "truss")
POINTS, QUANTILE = 20_000, 0.95


def measure(name: str, seed: int) -> list[Any]:
    problem, exact = pf.load(name), CATALOGUE[name].reference
    with tempfile.TemporaryDirectory() as store:
        pf.run(problem, seed=seed, store=store, tracking=False)
        kept = pf.learn(problem, store=store, tracking=False)
        alone = pf.run(problem, budget=0, store=store, tracking=False)
    inputs = problem.response_values(np.random.default_rng(seed).standard_normal((POINTS, problem.space.dim)))
    true, [output] = problem.solver.solve(inputs).values[:, 0], kept.outputs
    found, quantile = kept.predict(inputs), kept.quantile(QUANTILE)
    error = np.sqrt(np.mean((found[output] - true) ** 2)) / true.std()
    is_covered = (found.low[output] <= true) & (true <= found.high[output])
    quantile_error = (quantile[output] - np.quantile(true, QUANTILE)) / true.std()
    of_points = [kept.calls, error, found.outside.mean(), is_covered[~found.outside].mean(), quantile_error]
    return [*of_points, alone.pf / exact - 1, alone.ci[0] <= exact <= alone.ci[1]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=PROBLEMS)
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    print("| Problem | Calls | Error | Flagged | Covered | Least | Quantile's error | Pf's error | Pf covered |")
    print("| --- " * 9 + "|")
    with Parallel(options.jobs, batch_size=1) as parallel:
        for name in options.problems:
            runs = np.array(parallel(delayed(measure)(name, seed) for seed in seeds), dtype=float)
            calls, error, flagged, covered, quantile, pf_error, pf_covered = runs.T
            print(
                f"| {name} | {np.median(calls):.0f} | {np.median(error):.1%} | {flagged.mean():.1%} "
                f"| {covered.mean():.0%} | {covered.min():.0%} | {np.mean(quantile**2) ** 0.5:.1%} "
                f"| {np.mean(pf_error**2) ** 0.5:.1%} | {pf_covered.mean():.0%} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
