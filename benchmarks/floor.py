"""The default method beside `mc` and `is`, on responses where a smooth surrogate does not help.

python benchmarks/floor.py --seeds 20

Each run takes all of its budget. A run that gives no Pf counts as 100% off.
"""

import argparse
import math
import time
from typing import Any

import numpy as np
from adaptive import FIRST_SEED
from hard_problems import HARD, Hard, either, in_rotation, noise, over_normal
from joblib import Parallel, delayed
from scipy.special import ndtr
from structures import formulas  # noqa: F401
from structures.structure import STRUCTURES

import pfail as pf

BUDGETS, COMPARED_AT = (150, 300, 600), 300
OUT_OF_REACH = 1e-4  # as a target CoV


def bend(t: Any) -> Any:
    return 1 + 0.3 * t**2


def between(low: Any, high: Any) -> float:
    return over_normal(lambda t: ndtr(high(t)) - ndtr(low(t)))


FLOOR = {name: HARD[name] for name in ("jump", "cliff", "pass-or-fail-2", "pass-or-fail-5", "thin-slab")}
FLOOR |= {name: Hard(STRUCTURES[name].with_peak(), STRUCTURES[name].reference) for name in ("bundle", "snap-through")}
FLOOR["thin-bend"] = in_rotation(
    "thin-bend",
    2,
    lambda v: np.abs(v[0] - bend(v[1])) - 0.08,
    between(lambda t: bend(t) - 0.08, lambda t: bend(t) + 0.08),
)
FLOOR["thin-ring"] = in_rotation(
    "thin-ring", 2, lambda v: np.abs(np.hypot(*v) - 2) - 0.06, math.exp(-(1.94**2) / 2) - math.exp(-(2.06**2) / 2)
)
FLOOR["stairs"] = in_rotation(
    "stairs",
    4,
    lambda v: 3.6 - v[0] - 0.5 * np.floor(v[1]),
    sum((ndtr(k + 1) - ndtr(k)) * ndtr(0.5 * k - 3.6) for k in range(-9, 9)),
)
FLOOR["loud-noise"] = in_rotation(
    "loud-noise", 4, lambda v: 3.3 - v[0] + 0.6 * noise(v), ndtr(-3.3 / math.hypot(1, 0.6))
)
FLOOR["noise-at-even-odds"] = in_rotation(
    "noise-at-even-odds", 3, lambda v: 1 - 0.3 * v[0] + noise(v), ndtr(-1 / 1.09**0.5)
)
FLOOR["pass-or-fail-twice"] = in_rotation(
    "pass-or-fail-twice", 6, lambda v: np.where((v[0] > 2) | (v[1] > 2.2), -1.0, 1.0), either(2, 2.2)
)


def measure(name: str, method: str, budget: int, seed: int) -> tuple[float, float, bool, float]:
    """The relative error, the run's own CoV, whether its interval covers, and its seconds."""
    from floor import FLOOR

    known, start = FLOOR[name], time.process_time()
    try:
        result = pf.run(known.problem, method, seed=seed, budget=budget, cov=OUT_OF_REACH)
    except pf.PfailError:
        return 1.0, np.nan, False, 0.0
    error = float(np.nan_to_num(result.pf / known.exact - 1, nan=1.0))
    is_covered = bool(result.ci and result.ci[0] <= known.exact <= result.ci[1])
    return error, result.cov or np.nan, is_covered, time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="?", default=",".join(FLOOR))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--budgets", type=int, nargs="+", default=BUDGETS)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    budgets = sorted({*options.budgets, COMPARED_AT})
    cases = [*(("adaptive", budget) for budget in budgets), ("mc", COMPARED_AT), ("is", COMPARED_AT)]
    print(
        f"| Problem | {' | '.join(f'{method}, {budget}' for method, budget in cases)} | Own CoV | Covered | Seconds |"
    )
    print("| --- " * (len(cases) + 4) + "|")
    with Parallel(options.jobs, batch_size=1) as parallel:
        for name in options.problems.split(","):
            runs = {case: np.array(parallel(delayed(measure)(name, *case, seed) for seed in seeds)) for case in cases}
            errors = " | ".join(f"{np.mean(each[:, 0] ** 2) ** 0.5:.1%}" for each in runs.values())
            _, own, covered, seconds = runs["adaptive", COMPARED_AT].T
            ours = f"{np.nanmean(own**2) ** 0.5:.1%} | {covered.mean():.0%} | {seconds.max():.0f}"
            print(f"| {name} | {errors} | {ours} |", flush=True)


if __name__ == "__main__":
    main()
