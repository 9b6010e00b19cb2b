"""What each safeguard of the adaptive method buys: the same runs with it turned off, on a problem that it is meant for.

python benchmarks/ablation.py --seeds 30
python benchmarks/ablation.py --only "exploration,follow-ups" --problems hidden-5,hidden-10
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
    "further exploration once sure": changed("search", stretch_when_sure=1.0),
    "follow-ups": changed("search", follows_up=False),
    "follow-ups of stray calls": changed("search", stray_miss=np.inf),
    "wide first design": Tuning(design_widths=(1.0, 1.0)),
    "anchors at observed failures": Tuning(anchors=0),
    "defensive shares of the calls": changed("draws", overconfident_share=0.0, failing_share=0.0, input_share=0.0),
    "care once misled": changed("calibration", calls_once_misled=0),
    "calibration of the spread": changed("calibration", variance_range=(1.0, 1.0)),
    "calls after a miss": changed("calibration", calls_after_a_miss=0),
    "the surrogate's claimed variance": changed("interval", claim_fades_over=1e-9),
    "drift": changed("interval", counts_drift=False),
    "fewest verification calls": changed("interval", fewest_scored=1, fewest_effective=0),
    "Student's t": changed("interval", base_dof=1e6),
    "output transforms": changed("forms", transforms_outputs=False),
    "pieces": changed("forms", has_pieces=False),
    "fitted directions": changed("forms", directions=0),
}
MEANT_FOR = {
    "hidden-5": ["exploration", "wide first design"],
    "six-modes": ["anchors at observed failures"],
    "hidden-cliff": ["care once misled"],
    "hidden-third": ["more exploration for pieces"],
    "hidden-jump": ["more exploration for idle inputs", "follow-ups of stray calls"],
    "hidden-10": ["more exploration after a surprise", "further exploration once sure", "fewest calls", "follow-ups"],
    "wavy": ["defensive shares of the calls", "fewest verification calls", "calls after a miss"],
    "truss-10": ["calibration of the spread", "the surrogate's claimed variance", "drift", "Student's t"],
    "damper": ["output transforms"],
    "four-branch": ["pieces"],
    "concave": ["fitted directions"],
}


@dataclass(frozen=True, kw_only=True)
class Ablated(pf.Adaptive):
    without: str

    def tuning(self) -> Tuning:
        return WITHOUT[self.without]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--problems", help="in place of those that each is meant for")
    parser.add_argument("--only", default=",".join(WITHOUT))
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    chosen = options.only.split(",")
    plan = dict.fromkeys(options.problems.split(","), chosen) if options.problems else MEANT_FOR
    print("| Problem | Turned off | Calls | RMS error | Own CoV | Covered | Confidently wrong |\n" + "| --- " * 7 + "|")
    with Parallel(options.jobs, batch_size=1) as parallel:
        for name, safeguards in plan.items():
            wanted = [safeguard for safeguard in safeguards if safeguard in chosen and safeguard != "none"]
            for safeguard in ["none", *wanted] if wanted else ():
                method, seeds = Ablated(without=safeguard), range(FIRST_SEED, FIRST_SEED + options.seeds)
                print(line(name, safeguard, parallel(delayed(measure)(name, k, method) for k in seeds)), flush=True)


def line(name: str, safeguard: str, runs: list[dict]) -> str:
    column = {key: np.array([run[key] for run in runs]) for key in runs[0]}
    return (
        f"| {name} | {safeguard} | {np.exp(np.log(column['calls']).mean()):.1f} "
        f"| {np.sqrt(np.mean(column['error'] ** 2)):.1%} | {np.nanmedian(column['own']):.1%} "
        f"| {column['covered'].mean():.0%} | {column['wrong'].sum()} |"
    )


if __name__ == "__main__":
    main()
