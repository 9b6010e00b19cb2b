"""A CalculiX cantilever on two meshes: runs with the coarse one beside runs without.

python benchmarks/cantilever.py --seeds 5

It has eight lengths of their own stiffness, and eight loads. The coarse mesh is too stiff in bending. The reference
is the mean of the runs without it, and the cost of a coarse call is measured.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import pfail as pf

FIRST_SEED = 4000
LENGTH, DEPTH, ZONES = 2000.0, 200.0, 8
PROBLEM = """\
name = "Cantilever"

[variables]
E = { dist = "lognormal", mean = 11000, cov = 0.2, size = 8 }
P = { dist = "gumbel", mean = 1000, cov = 0.3, size = 8 }

[response]
calculix = "fine.inp"
output = { tip = { displacement = "TIP", component = "y" } }

[response.coarse]
calculix = "coarse.inp"

[checks]
sag = "abs(tip) <= 19"
"""


def deck(along: int, across: int) -> str:
    """Of four-node plane-stress elements, `along` of them in each zone."""
    columns = along * ZONES

    def node(i: int, j: int) -> int:
        return 1 + i * (across + 1) + j

    lines = ["*NODE"]
    for i in range(columns + 1):
        lines += [f"{node(i, j)}, {LENGTH * i / columns:.4f}, {DEPTH * j / across:.4f}" for j in range(across + 1)]
    for zone in range(ZONES):
        lines.append(f"*ELEMENT, TYPE=CPS4, ELSET=Z{zone}")
        for i, j in np.ndindex(along, across):
            i += zone * along
            corners = node(i, j), node(i + 1, j), node(i + 1, j + 1), node(i, j + 1)
            lines.append(", ".join(map(str, [1 + i * across + j, *corners])))
        lines += [f"*MATERIAL, NAME=M{zone}", "*ELASTIC", f"{{{{E[{zone}]}}}}, 0.3"]
        lines += [f"*SOLID SECTION, ELSET=Z{zone}, MATERIAL=M{zone}", "80"]
    lines += [
        "*NSET, NSET=TIP",
        str(node(columns, 0)),
        "*BOUNDARY",
        *(f"{node(0, j)}, 1, 2" for j in range(across + 1)),
    ]
    loads = (f"{node(along * (zone + 1), across)}, 2, {{{{-P[{zone}]}}}}" for zone in range(ZONES))
    return "\n".join([*lines, "*STEP", "*STATIC", "*CLOAD", *loads, "*END STEP", ""])


def write_problem(folder: Path, fine: tuple[int, int] = (24, 16)) -> Path:
    (folder / "fine.inp").write_text(deck(*fine))
    (folder / "coarse.inp").write_text(deck(2, 2))
    (folder / "problem.toml").write_text(PROBLEM)
    return folder / "problem.toml"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    seeds = range(FIRST_SEED, FIRST_SEED + options.seeds)
    with tempfile.TemporaryDirectory() as folder:
        problem = pf.load(write_problem(Path(folder)))
        alone = [pf.run(problem.replace(coarse=None), seed=seed, workers=2) for seed in seeds]
        helped = [pf.run(problem, seed=seed, workers=2) for seed in seeds]
    reference, pairs = np.mean([result.pf for result in alone]), helped[0].details["coarse_pairs"]
    print(f"Pf {reference:.3e}; at the medians the coarse mesh is {pairs['coarse'][0] / pairs['fine'][0] - 1:+.0%} off")
    for title, results in (("Fine alone", alone), ("With the coarse mesh", helped)):
        cost, errors = (
            [each.details.get("cost", each.calls) for each in results],
            [each.pf / reference - 1 for each in results],
        )
        covered = sum(each.ci[0] <= reference <= each.ci[1] for each in results)
        print(f"{title}: cost {np.median(cost):.1f}, RMS {np.mean(np.square(errors)) ** 0.5:.1%}, {covered} covered")
    print("A coarse call's measured cost:", [result.details["coarse_cost"] for result in helped])


if __name__ == "__main__":
    main()
