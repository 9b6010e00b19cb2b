"""The default method on structures that stand.

python benchmarks/assessment.py --seeds 20

An interval counts as covering if it comes within two of the reference's own standard errors.
"""

import argparse
import time

import numpy as np
from joblib import Parallel, delayed

import pfail as pf

FIRST_SEED = 4000  # the defaults were tuned on seeds under 100


def measure(name: str, seed: int) -> list[float]:
    from assessment_problems import CASES

    case, start = CASES[name], time.process_time()
    result = pf.run(case.problem, seed=seed)
    seconds, details = time.process_time() - start, result.details

    def covers(ci: list[float], exact: float) -> bool:
        return ci[0] <= exact * (1 + 2 * case.error) and exact * (1 - 2 * case.error) <= ci[1]

    curves = details.get("over_time", {})
    years = [
        covers(curves[f"{kind}_pf_ci"][int(np.abs(np.subtract(curves["t"], t)).argmin())], exact)
        for kind in ("cumulative", "annual")
        for t, exact in getattr(case, kind).items()
    ]
    others = [covers(details["prior"]["ci"], case.prior) if case.prior else np.nan, np.mean(years or np.nan)]
    own = [result.calls, result.pf / case.exact - 1, result.cov, covers(result.ci, case.exact)]
    return [*own, *others, bool(result.warnings), seconds]


def row(name: str, runs: np.ndarray) -> str:
    calls, error, cov, covered, prior, years, warned, seconds = runs.T
    shares = (f"{np.nanmean(x):.0%}" if np.isfinite(x).any() else "" for x in (covered, prior, years))
    return (
        f"| {name} | {np.median(calls):.0f} | {np.mean(error**2) ** 0.5:.1%} | {np.median(cov):.1%} "
        f"| {' | '.join(shares)} | {warned.sum():.0f} | {np.median(seconds):.1f} |"
    )


def main() -> None:
    from assessment import measure  # by this name, so that the workers import it too
    from assessment_problems import CASES

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    seeds, every = range(options.first_seed, options.first_seed + options.seeds), []
    print(
        "| Problem | Median calls | RMS error | Own CoV | Covered | Prior covered | Years covered | Warned | Seconds |"
    )
    print("| --- " * 9 + "|")
    with Parallel(options.jobs, batch_size=1) as parallel:
        for name in options.problems:
            every.append(np.array(parallel(delayed(measure)(name, seed) for seed in seeds), dtype=float))
            print(row(name, every[-1]), flush=True)
    print(row(f"all {len(np.vstack(every))} runs", np.vstack(every)))


if __name__ == "__main__":
    main()
