"""The whole cost of a run with a coarse model that costs 2% of the fine one, beside that of the fine one alone.

python benchmarks/two_meshes.py --seeds 30
"""

import argparse
from typing import Any

import numpy as np
from joblib import Parallel, delayed

import pfail as pf
from pfail.experiments.catalogue import CATALOGUE, grouped_truss_deflection, truss_deflection

FIRST_SEED = 4000  # the defaults were tuned on seeds under 100
COST, BUDGET = 0.02, 500


def deflection(**x: Any) -> Any:
    return truss_deflection(**x) if "E" in x else grouped_truss_deflection(**x)


def stiff_diagonals(**x: Any) -> Any:
    """12% too stiff at the means, partly since its diagonals are. So it is no multiple of the fine model."""
    name = "A_diagonal" if "E" in x else "A2"
    return 0.94 * deflection(**x | {name: 2 * x[name]})


def unrelated(**x: Any) -> Any:
    return 0.08 + 0.01 * np.sin(x["P"] @ np.arange(1, 7) / 2e4)


def wrong_in_the_tail(**x: Any) -> Any:
    """Right at ordinary loads, but it never comes near failure."""
    return 0.09 - np.abs(deflection(**x) - 0.09)


def wrong_variables(**x: Any) -> Any:
    """It follows the loads, but takes the stiffness at its mean."""
    return deflection(**{name: own if name == "P" else np.full_like(own, MEANS[name]) for name, own in x.items()})


MEANS = {"E": 210e9, "E1": 210e9, "E2": 210e9, "A1": 2e-3, "A2": 1e-3, "A_chord": 2e-3, "A_diagonal": 1e-3}
COARSE = {"none": None, "12% off": stiff_diagonals, "unrelated": unrelated}
COARSE |= {"wrong in the tail": wrong_in_the_tail, "blind to stiffness": wrong_variables}


def measure(name: str, kind: str, seed: int) -> list[Any]:
    from two_meshes import COARSE

    problem, exact = pf.load(name), CATALOGUE[name].reference
    if coarse := COARSE[kind]:
        problem = problem.replace(coarse=pf.vectorized(coarse), coarse_cost=COST)
    result = pf.run(problem, seed=seed, budget=BUDGET)
    cost, coarse_calls = result.details.get("cost", result.calls), result.details.get("coarse_calls", 0)
    return [result.calls, coarse_calls, cost, result.pf / exact - 1, result.ci[0] <= exact <= result.ci[1]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="?", default="truss-10,truss")
    parser.add_argument("--coarse", default=",".join(COARSE))
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    print("| Problem | Coarse model | Fine calls | Coarse calls | Cost | Of the fine one alone | RMS error | Covered |")
    print("| --- " * 8 + "|")
    with Parallel(options.jobs, batch_size=1) as parallel:
        for name in options.problems.split(","):
            alone = np.nan
            for kind in options.coarse.split(","):
                runs = np.array(parallel(delayed(measure)(name, kind, seed) for seed in seeds), dtype=float)
                fine, coarse, cost = np.median(runs[:, :3], axis=0)
                alone = cost if kind == "none" else alone
                print(
                    f"| {name} | {kind} | {fine:.0f} | {coarse:.0f} | {cost:.1f} | {cost / alone:.2f} "
                    f"| {np.mean(runs[:, 3] ** 2) ** 0.5:.1%} | {runs[:, 4].mean():.0%} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
