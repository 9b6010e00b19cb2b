"""Papaioannou, Papadimitriou and Straub, on sequential importance sampling. The numbers are as printed there."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from pfail.estimators.sis import SIS
from pfail.estimators.subset import Subset
from pfail.experiments.catalogue import linear_in, load
from pfail.experiments.charts import Chart, log_axis
from pfail.experiments.papers.comparison import Bench, Recipe
from pfail.problem.problem import Problem

_SIS = partial(SIS, sampler="conditional", rho=0.8)
# By samples a level: the CoV of subset simulation, and of SIS with n chains, n/10 chains, and those with a burn-in.
_TABLE_1 = {500: (0.27, 0.37, 0.27, 0.25), 1000: (0.19, 0.29, 0.19, 0.16), 2000: (0.14, 0.19, 0.13, 0.11)}
_TABLE_2 = {500: (0.30, 0.53, 0.28, 0.23), 1000: (0.23, 0.49, 0.21, 0.17), 2000: (0.16, 0.25, 0.14, 0.11)}
_DIMENSIONS = (2, 5, 10, 20, 50, 100)


def _table(name: str, printed: Mapping[int, tuple[float, ...]], bench: Bench) -> None:
    for n, covs in printed.items():
        methods = {
            "subset": Subset(n=n, rho=0.8),
            "SIS, n chains": _SIS(n=n, chains=n),
            "SIS, n/10 chains": _SIS(n=n),
            "SIS, burn-in 5": _SIS(n=n, burn_in=5),
            "our default SIS": SIS(n=n),
            "our default SIS, burn-in 5": SIS(n=n, burn_in=5),
        }
        for (label, method), cov in zip(methods.items(), (*covs, *covs[2:]), strict=True):
            repeats = bench.repeat(load(name), method, 500, quick=60)
            bench.compare(f"n={n} {label}", "CoV", cov, repeats.cov(), digits=2, judged="default" not in label)


def _dimension(bench: Bench) -> None:
    methods = {"conditional sampling": _SIS(n=1000), "plain Metropolis-Hastings": SIS(n=1000, sampler="metropolis")}
    curves: dict[str, list[tuple[float, float]]] = {label: [] for label in methods}
    for dim in _DIMENSIONS:
        for label, method in methods.items():
            curves[label].append(
                bench.repeat(Problem(**linear_in(dim), name=f"linear-{dim}"), method, 500, quick=30).cov()
            )
            bench.compare(f"{dim} variables, {label}", "CoV", None, curves[label][-1])

    def draw(axes: Any) -> None:
        for label, curve in curves.items():
            axes.errorbar(_DIMENSIONS, *zip(*curve, strict=True), fmt=".-", capsize=3, label=label)
        log_axis(axes.xaxis)
        axes.set(xlabel="variables", ylabel="CoV of Pf")
        axes.legend()

    bench.charts.append(Chart("SIS against dimension", "", draw))


RECIPES: dict[str, Recipe] = {
    "papaioannou-1": ("Table 1: the convex limit state", partial(_table, "convex", _TABLE_1)),
    "papaioannou-2": ("Table 2: the series system", partial(_table, "four-branch", _TABLE_2)),
    "papaioannou-figure-3": ("Figure 3: the CoV against dimension", _dimension),
}
