"""What each safeguard of the adaptive method buys: the same runs with each turned off in turn.

python benchmarks/ablation.py --seeds 10
python benchmarks/ablation.py --only "none,exploration,follow-ups" --problems hidden-5,hidden-10
"""

import argparse
from dataclasses import dataclass, replace

import numpy as np
from adaptive import FIRST_SEED, measure
from joblib import Parallel, delayed

import pfail as pf
from pfail.estimators.adaptive.tuning import Tuning


def changed(part: str, **values) -> Tuning:
    return Tuning(**{part: replace(getattr(Tuning(), part), **values)})


WITHOUT = {
    "none": Tuning(),
    "exploration": changed("search", enough_explored=-1),
    "more exploration for pieces": changed("search", points_for_pieces=0),
    "more exploration for idle inputs": changed("search", points_for_idle_inputs=0),
    "more exploration after a surprise": changed("search", rough_share=Tuning().search.smooth_share),
    "fewest calls": changed("search", fewest_calls_per_variable=0),
    "follow-ups": changed("search", follows_up=False),
    "follow-ups of stray calls": changed("search", stray_miss=np.inf),
    "wide first design": Tuning(design_widths=(1.0, 1.0)),
    "anchors at observed failures": Tuning(anchors=0),
    "defensive shares of the calls": changed(
        "draws", unsure_share=1.0, overconfident_share=0.0, failing_share=0.0, input_share=0.0
    ),
    "calibration of the spread": changed("calibration", variance_range=(1.0, 1.0)),
    "the surrogate's claimed variance": changed("interval", claim_fades_over=1e-9),
    "drift": changed("interval", counts_drift=False),
    "fewest verification calls": changed("interval", fewest_scored=1, fewest_effective=0),
    "Student's t": changed("interval", base_dof=1e6),
    "output transforms": changed("forms", transforms_outputs=False),
    "pieces": changed("forms", has_pieces=False),
    "fitted directions": changed("forms", directions=0),
}
PROBLEMS = "damper,four-branch,truss-10,hidden-2,hidden-behind,two-modes-10,corner,jump,heavy-tails,island"


@dataclass(frozen=True, kw_only=True)
class Ablated(pf.Adaptive):
    without: str

    def tuning(self) -> Tuning:
        return WITHOUT[self.without]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--problems", default=PROBLEMS)
    parser.add_argument("--only", default=",".join(WITHOUT))
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    cases = [(name, FIRST_SEED + seed) for name in options.problems.split(",") for seed in range(options.seeds)]
    print("| Turned off | Calls | RMS error | Covered | Confidently wrong |\n" + "| --- " * 5 + "|")
    with Parallel(options.jobs, batch_size=1) as parallel:
        for safeguard in options.only.split(","):
            runs = parallel(delayed(measure)(*case, Ablated(without=safeguard)) for case in cases)
            column = {key: np.array([run[key] for run in runs]) for key in runs[0]}
            calls, error = np.exp(np.log(column["calls"]).mean()), np.sqrt(np.mean(column["error"] ** 2))
            covered, wrong = column["covered"].mean(), column["wrong"].sum()
            print(f"| {safeguard} | {calls:.1f} | {error:.1%} | {covered:.0%} | {wrong} |", flush=True)


if __name__ == "__main__":
    main()
