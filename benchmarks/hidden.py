"""How often a steep mode that lies behind a gentler one is missed, given the whole field.

python benchmarks/hidden.py --seeds 40

The steep mode is the lowest place at the means, and holds at least half of Pf. Every place is curved.
"""

import argparse
from typing import Any

import numpy as np
from adaptive import FIRST_SEED
from hard_problems import either
from joblib import Parallel, delayed

import pfail as pf

# Variables, the reliability indices of the gentle mode and the steep one, and the steep mode's growth.
CASES = {
    "2 variables": (2, 3.8, 3.0, 0.6),
    "5 variables": (5, 3.6, 3.1, 0.6),
    "10 variables": (10, 3.3, 3.2, 0.6),
    "20 variables": (20, 3.3, 3.2, 0.6),
    "5 variables, steeper": (5, 3.6, 3.1, 1.5),
}
PLACES = 100  # about each mode, of which all but one lie lower
GENTLE_GROWTH = 0.05
MISSED_BELOW = 0.7  # of the true Pf


def problem(dim: int, gentle: float, steep: float, growth: float) -> pf.Problem:
    directions = np.linalg.qr(np.random.default_rng(dim).standard_normal((dim, 2)))[0]
    shape = np.cos(np.linspace(0, 1, PLACES))

    def solve(x: Any) -> dict[str, Any]:
        peaks = np.exp((x @ directions - [gentle, steep]) * [GENTLE_GROWTH, growth])
        return {"usage": np.outer(peaks, shape).ravel()}

    return pf.Problem({"x": pf.Normal(mean=0, std=1, size=dim)}, solve, checks="usage <= 1")


def measure(name: str, seed: int) -> tuple[int, float, bool]:
    result, exact = pf.run(problem(*CASES[name]), seed=seed, budget=500), either(*CASES[name][1:3])
    return result.calls, result.pf / exact, result.ci[0] <= exact <= result.ci[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    print("| Problem | Median calls | RMS error | Covered | Missed |\n" + "| --- " * 5 + "|")
    with Parallel(options.jobs, batch_size=1) as parallel:
        for name in CASES:
            calls, ratio, covered = np.array(parallel(delayed(measure)(name, seed) for seed in seeds)).T
            print(
                f"| {name} | {np.median(calls):.0f} | {np.mean((ratio - 1) ** 2) ** 0.5:.1%} | {covered.mean():.0%} "
                f"| {(ratio < MISSED_BELOW).sum()} of {len(seeds)} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
