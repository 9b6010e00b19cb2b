"""Zio and Pedroni, on subset simulation and line sampling. The numbers are as printed there."""

import math

from pfail.estimators.line import LineSampling
from pfail.estimators.monte_carlo import MonteCarlo
from pfail.estimators.subset import Subset
from pfail.experiments.catalogue import CATALOGUE, load
from pfail.experiments.papers.comparison import Bench, Recipe

_TOTAL = 50_000
# Pf, σ, calls and the figure of merit, for MC, subset simulation and line sampling. Each is from a single run.
_TABLE_2 = {
    "crack-0": (
        (1.120e-3, 1.496e-4, 50000, 893.65),
        (1.274e-3, 7.136e-5, 49929, 3936.67),
        (1.169e-3, 5.142e-7, 102000, 3.782e7),
    ),
    "crack-1": (
        (0.0, 3.000e-6, 50000, 2.222e6),
        (4.624e-7, 7.295e-8, 49937, 3.762e9),
        (4.493e-7, 1.791e-10, 102000, 3.117e14),
    ),
    "crack-2": (
        (0.0, 3.000e-6, 50000, 2.222e6),
        (4.679e-7, 6.890e-8, 49888, 4.222e9),
        (4.381e-7, 4.447e-10, 102000, 4.959e13),
    ),
    "crack-3": (
        (3.000e-4, 7.745e-5, 50000, 3.334e3),
        (3.183e-4, 2.450e-5, 49907, 3.339e4),
        (3.068e-4, 1.817e-7, 102000, 3.028e8),
    ),
}


def _table_2(bench: Bench) -> None:
    """The paper's figure of merit is 1 / (σ² · time), and its numbers show that time was counted in samples."""
    for name, printed in _TABLE_2.items():
        reference = CATALOGUE[name].reference
        per_level = round(_TOTAL / (1 + 0.9 * math.floor(-math.log10(reference))))
        methods = {
            "MC": MonteCarlo(n=_TOTAL),
            "subset": Subset(n=per_level, sampler="modified"),
            "line": LineSampling(n=_TOTAL, direction="chain"),
        }
        for (label, method), (pf, std, calls, merit) in zip(methods.items(), printed, strict=True):
            repeats, case = bench.repeat(load(name), method, 1, quick=12, full=100), f"{name} {label}"
            # Monte Carlo rarely sees a failure of 1e-7, so its scatter is taken from the formula, as in the paper.
            ours = (math.sqrt(reference / _TOTAL), 0.0) if label == "MC" and reference < 1e-5 else repeats.std()
            spent = repeats.mean("calls")
            bench.compare(case, "Pf", pf, repeats.mean(), digits=4)
            bench.compare(case, "std", std, ours, digits=2, exact=True)
            bench.compare(case, "calls", calls, spent, judged=False)
            value = 1 / (ours[0] ** 2 * spent[0])
            bench.compare(
                case,
                "merit",
                merit,
                (value, 2 * value * ours[1] / ours[0]),
                judged=False,
            )


RECIPES: dict[str, Recipe] = {"zio-2": ("Table 2: the cracked plate, with merit = 1 / (std^2 x calls)", _table_2)}
