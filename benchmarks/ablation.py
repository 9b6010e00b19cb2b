"""What each safeguard of the adaptive method buys: the same runs with each turned off in turn.

python benchmarks/ablation.py --seeds 10
python benchmarks/ablation.py --only "probes,follow-ups" --problems hidden-5,hidden-10
"""

import argparse
import dataclasses
import importlib
from unittest import mock

import numpy as np
from adaptive import FIRST_SEED, measure
from joblib import Parallel, delayed

# Each is a module, and the settings that turn the safeguard off.
SAFEGUARDS = {
    "none": ("estimators.adaptive.search", {}),
    "probes": ("estimators.adaptive.search", {"enough_explored": -1}),
    "follow-ups": ("estimators.adaptive.search", {"follows_leads": False}),
    "wide first design": ("estimators.adaptive.probes", {"widths": (1.0, 1.0)}),
    "anchors at observed failures": ("estimators.adaptive.proposal", {"anchors": 0}),
    "defensive shares of the calls": (
        "estimators.adaptive.acquisition",
        {"unsure_share": 1.0, "overconfident_share": 0.0, "failing_share": 0.0, "input_share": 0.0},
    ),
    "calibration of the spread": ("estimators.adaptive.calibration", {"variance_range": (1.0, 1.0)}),
    "widening for outliers": ("estimators.adaptive.calibration", {"outliers_until": 0}),
    "the surrogate's claimed variance": ("estimators.adaptive.control_variate", {"claim_fades_over": 1e-9}),
    "drift": ("estimators.adaptive.control_variate", {"counts_drift": False}),
    "fewest scored calls": ("estimators.adaptive.control_variate", {"fewest_scored": 1, "fewest_effective": 0}),
    "warps of the response": ("models.training", {"warps": False}),
    "pieces": ("models.pieces.search", {"most_variables": 0}),
    "fitted directions": ("models.choice", {"rank": 0}),
}
PROBLEMS = "damper,four-branch,truss-10,hidden-2,hidden-behind,two-modes-10,corner,jump,heavy-tails,island"


def measure_without(safeguard: str, problem: str, seed: int) -> dict:
    path, changes = SAFEGUARDS[safeguard]
    module = importlib.import_module(f"pfail.{path}")
    name = "DESIGN" if "widths" in changes else "SETTINGS"
    with mock.patch.object(module, name, dataclasses.replace(getattr(module, name), **changes)):
        return measure(problem, seed, "gp")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--problems", default=PROBLEMS)
    parser.add_argument("--only", default=",".join(SAFEGUARDS))
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    cases = [(name, FIRST_SEED + seed) for name in options.problems.split(",") for seed in range(options.seeds)]
    print("| Turned off | Calls | RMS error | Covered | Confidently wrong |\n" + "| --- " * 5 + "|")
    with Parallel(options.jobs, batch_size=1) as parallel:
        for safeguard in options.only.split(","):
            runs = parallel(delayed(measure_without)(safeguard, *case) for case in cases)
            column = {key: np.array([run[key] for run in runs]) for key in runs[0]}
            calls, error = np.exp(np.log(column["calls"]).mean()), np.sqrt(np.mean(column["error"] ** 2))
            covered, wrong = column["covered"].mean(), column["wrong"].sum()
            print(f"| {safeguard} | {calls:.1f} | {error:.1%} | {covered:.0%} | {wrong} |", flush=True)


if __name__ == "__main__":
    main()
