"""Chaudhuri and Haftka (2013), with their normal proposal in physical space. The numbers are as printed there."""

from functools import partial

from pfail.core.estimator import Estimator
from pfail.estimators.form import FORM
from pfail.estimators.importance import ImportanceSampling
from pfail.estimators.monte_carlo import MonteCarlo
from pfail.estimators.separable import SMC, ImpSMC
from pfail.experiments.catalogue import load
from pfail.experiments.papers.comparison import Bench, Recipe
from pfail.pipeline.run import run

_IS, _IMPSMC = partial(ImportanceSampling, proposal="physical"), partial(ImpSMC, proposal="physical")
# The method, then the mean and the standard deviation of its Pf.
_Rows = list[tuple[Estimator, float, float]]
_TABLE_2: _Rows = [
    (MonteCarlo(n=10**6), 9.8e-3, 9.82e-5),
    (_IS(n=10**6), 9.8e-3, 2.30e-5),
    (_IS(n=10**6, spread=2), 9.8e-3, 4.04e-5),
    (_IS(n=10**6, spread=3), 9.8e-3, 6.25e-5),
]
_TABLE_4: _Rows = [
    (MonteCarlo(n=10**6), 6.3e-3, 7.7e-5),
    (MonteCarlo(n=10**5), 6.3e-3, 2.5e-4),
    (MonteCarlo(n=1000), 6.4e-3, 2.5e-3),
    (_IS(n=10**6), 6.3e-3, 1.5e-5),
    (_IS(n=10**5), 6.3e-3, 4.9e-5),
    (_IS(n=1000), 6.3e-3, 4.4e-4),
    (SMC(n=10**5, m=10**5), 6.3e-3, 1.2e-4),
    (SMC(n=1000, m=1000), 6.3e-3, 1.2e-3),
    (_IMPSMC(n=10**5, m=10**5), 6.3e-3, 2.3e-5),
    (_IMPSMC(n=1000, m=1000), 6.3e-3, 2.4e-4),
    (_IMPSMC(n=500, m=1000), 6.3e-3, 2.8e-4),
]
_TABLE_6: _Rows = [
    (MonteCarlo(n=10**6), 4.3e-3, 6.5e-5),
    (MonteCarlo(n=1000), 4.4e-3, 2.2e-3),
    (_IS(n=10**6), 4.3e-3, 2.7e-5),
    (_IS(n=1000), 4.4e-3, 8.7e-4),
    (SMC(n=1000, m=1000), 4.3e-3, 7.5e-4),
    (_IMPSMC(n=1000, m=1000), 4.3e-3, 5.3e-4),
    (_IMPSMC(n=500, m=1000), 4.3e-3, 7.5e-4),
]


def _scatter(name: str, rows: _Rows, bench: Bench) -> None:
    for method, mean, std in rows:
        given = method.settings()
        label = " ".join(
            [
                type(method).__name__,
                *(f"{key}={given[key]}" for key in ("n", "m", "spread") if given.get(key) not in (None, 1)),
            ]
        )
        quick, full = {10**6: (6, 60), 10**5: (20, 300)}.get(given["n"], (100, 1000))
        repeats = bench.repeat(load(name), method, 1000, quick, full)
        bench.compare(label, "mean Pf", mean, repeats.mean(), digits=2)
        bench.compare(label, "std of Pf", std, repeats.std(), digits=2)


def _design_point(name: str, printed: dict[str, float], pf: float | None, calls: int | None, bench: Bench) -> None:
    problem = load(name)
    repeats = bench.repeat(problem, FORM(), 2, quick=2)
    point = run(problem, FORM(), tracking=False).details["design_point"]
    for variable, value in printed.items():
        bench.compare(
            "design point", variable, value, (point[variable], 0.0), digits=2 if variable in ("nu12", "w_all") else 3
        )
    bench.compare("FORM", "Pf", pf, repeats.mean(), digits=2)
    bench.compare("FORM", "calls", calls, repeats.mean("calls"), judged=False)


_PLATE = {"w_all": 7.9e-3, "q0": 166.31e3, "E1": 142.48e9, "E2": 8.97e9, "nu12": 0.34, "G12": 4.59e9, "L": 76.9e-3}
RECIPES: dict[str, Recipe] = {
    "chaudhuri-1": (
        "Table 1: the linear example's design point",
        partial(_design_point, "linear", {"X1": 1.0078, "X2": 16.9922}, None, None),
    ),
    "chaudhuri-2": ("Table 2: the linear example by MC and IS", partial(_scatter, "linear", _TABLE_2)),
    "chaudhuri-3": ("Table 3: the plate's design point", partial(_design_point, "plate-uniform", _PLATE, 7.9e-3, 93)),
    "chaudhuri-4": ("Table 4: the plate by each method", partial(_scatter, "plate-uniform", _TABLE_4)),
    "chaudhuri-5": (
        "Table 5: the damper's design point",
        partial(_design_point, "damper", {"y_all": 25.31, "beta1": 1.013, "beta2": 1.299}, 8.6e-2, 266),
    ),
    "chaudhuri-6": ("Table 6: the damper by each method", partial(_scatter, "damper", _TABLE_6)),
}
