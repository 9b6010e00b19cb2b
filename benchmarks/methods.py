"""Each sampling method's bias, and its own CoV against its real scatter, at a fixed size over many seeds.

python benchmarks/methods.py [METHOD,...] [--seeds 200]
"""

import argparse

import numpy as np
from joblib import Parallel, delayed

import pfail as pf
from pfail.experiments.catalogue import CATALOGUE

SOME = ("plate-hrvf", "truss", "crack-1", "convex", "four-branch")
# label: (method, problems, how many times the usual number of seeds)
CASES = {
    "mc": (pf.MonteCarlo(n=20_000), ("plate-hrvf", "four-branch"), 1),
    "is": (pf.ImportanceSampling(n=1000), (*SOME, "damper"), 1),
    "is-physical": (pf.ImportanceSampling(n=1000, proposal="physical"), ("plate-uniform", "damper"), 1),
    "smc": (pf.SMC(n=1000, ratio=10), ("plate-hrvf", "damper"), 1),
    "impsmc": (pf.ImpSMC(n=1000, ratio=10), ("plate-lrvf", "plate-hrvf", "truss"), 10),
    "impsmc-adaptive": (pf.ImpSMC(n=1000, ratio=10, proposal="adaptive"), SOME, 1),
    "subset": (pf.Subset(n=1000), (*SOME, "linear-100"), 1),
    "subset-modified": (pf.Subset(n=1000, sampler="modified"), ("crack-0", "convex"), 1),
    "sis": (pf.SIS(n=1000), (*SOME, "linear-100"), 1),
    "line": (pf.LineSampling(n=100), (*SOME, "damper"), 1),
}


def row(label: str, name: str, seeds: int) -> str:
    method, problem = CASES[label][0], pf.load(name)
    results = [pf.run(problem, method, seed=1000 + seed) for seed in range(seeds)]
    ratios = np.array([result.pf for result in results]) / CATALOGUE[name].reference
    own = np.sqrt(np.mean([result.variance or 0 for result in results])) / CATALOGUE[name].reference
    covered = np.mean([result.ci[0] <= CATALOGUE[name].reference <= result.ci[1] for result in results])
    return (
        f"| {label} | {name} | {seeds} | {np.median([result.calls for result in results]):.0f} "
        f"| {ratios.mean() - 1:+.1%} ± {ratios.std() / seeds**0.5:.1%} | {ratios.std(ddof=1):.1%} "
        f"| {own / ratios.std(ddof=1):.2f} | {covered:.0%} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="?", default=",".join(CASES))
    parser.add_argument("--seeds", type=int, default=200)
    options = parser.parse_args()
    print("| Method | Problem | Seeds | Calls | Bias | Real CoV | Own / real | Covered |\n" + "| --- " * 8 + "|")
    tasks = [
        (label, name, options.seeds * CASES[label][2])
        for label in options.methods.split(",")
        for name in CASES[label][1]
    ]
    for line in Parallel(2, return_as="generator")(delayed(row)(*task) for task in tasks):
        print(line, flush=True)


if __name__ == "__main__":
    main()
