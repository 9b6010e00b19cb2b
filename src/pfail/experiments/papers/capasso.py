"""Capasso, Gogu, Bes, Navarro and Kempeneers (2023). The numbers here are as printed there."""

from functools import partial
from typing import Any

import numpy as np

from pfail.core.estimator import Estimator
from pfail.estimators.importance import ImportanceSampling
from pfail.estimators.monte_carlo import MonteCarlo
from pfail.estimators.pair_sums import variance
from pfail.estimators.separable import SMC, ImpSMC
from pfail.experiments.catalogue import load
from pfail.experiments.charts import Chart, contours, log_axis
from pfail.experiments.papers.comparison import Bench, Recipe
from pfail.problem.problem import Problem

RATIOS = (1, 10, 100)
TRUSS_CAPACITIES = (
    (0.1023, 0.001), (0.1024, 0.0012), (0.1026, 0.0016), (0.1028, 0.002), (0.1031, 0.0025), (0.1037, 0.0033),
    (0.1057, 0.005), (0.115, 0.01), (0.1405, 0.02), (0.1685, 0.03), (0.196, 0.04), (0.225, 0.05), (0.253, 0.06),
    (0.31, 0.08), (0.368, 0.10),
)  # fmt: skip
_STD_RATIOS = (0.16, 0.19, 0.25, 0.30, 0.38, 0.51, 0.77, 1.55, 3.08, 4.64, 6.18, 7.72, 9.27, 12.36, 15.46)
# For MC, IS, then SMC and ImpSMC at each ratio: Pf and N at a CoV of 5%, the scatter of N in %, σ at N = 100 and 1000.
_METHODS = {
    "plate-lrvf": (
        (6.23e-3, 6.4e4, 4.45, 7.36e-3, 2.17e-3), (6.22e-3, 1159, 5.18, 1.02e-3, 2.90e-4),
        (6.20e-3, 4.5e4, 3.35, 7.21e-3, 2.05e-3), (6.20e-3, 4.4e4, 4.37, 6.95e-3, 2.00e-3),
        (6.20e-3, 4.4e4, 2.42, 6.41e-3, 1.92e-3), (6.26e-3, 552, 7.39, 7.58e-4, 2.31e-4),
        (6.24e-3, 549, 7.10, 7.46e-4, 2.30e-4), (6.23e-3, 547, 6.95, 7.07e-4, 2.30e-4),
    ),
    "plate-hrvf": (
        (6.23e-3, 6.4e4, 4.45, 7.36e-3, 2.17e-3), (6.26e-3, 1143, 11.5, 1.03e-3, 2.90e-4),
        (6.24e-3, 1.4e4, 5.09, 2.68e-3, 8.01e-4), (6.29e-3, 4105, 9.74, 1.71e-3, 6.20e-4),
        (6.22e-3, 2985, 20.2, 1.47e-3, 5.88e-4), (6.28e-3, 178, 35.7, 3.11e-4, 1.32e-4),
        (6.24e-3, 59, 30.5, 2.37e-4, 7.62e-5), (6.25e-3, 51, 23.5, 2.35e-4, 6.82e-5),
    ),
    "truss": (
        (2.01e-3, 2e5, 5.46, 4.21e-3, 1.38e-3), (1.97e-3, 1862, 21.52, 4.01e-4, 1.32e-4),
        (1.98e-3, 3.51e4, 7.82, 2.13e-3, 5.15e-4), (1.96e-3, 1.33e4, 14.05, 1.17e-3, 3.45e-4),
        (1.96e-3, 1.07e4, 21.25, 1.11e-3, 3.41e-4), (1.98e-3, 190, 41.79, 1.47e-4, 4.35e-5),
        (1.96e-3, 155, 39.01, 1.26e-4, 3.83e-5), (1.96e-3, 150, 33.66, 1.23e-4, 3.77e-5),
    ),
}  # fmt: skip
# The empirical and the analytical σ at each ratio.
_TABLE_2 = {
    "plate-lrvf": ((2.312e-4, 2.310e-4), (2.303e-4, 2.306e-4), (2.303e-4, 2.305e-4)),
    "plate-hrvf": ((1.323e-4, 1.319e-4), (7.699e-5, 7.619e-5), (6.842e-5, 6.822e-5)),
}
_TABLE_10 = {
    1: ((1.966e-4, 1.958e-4), (1.680e-4, 1.673e-4), (1.593e-4, 1.586e-4)),
    7: ((8.615e-5, 8.549e-5), (8.482e-5, 8.515e-5), (8.480e-5, 8.514e-5)),
    8: ((4.331e-5, 4.345e-5), (3.827e-5, 3.838e-5), (3.779e-5, 3.765e-5)),
    12: ((8.302e-5, 8.304e-5), (2.666e-5, 2.709e-5), (1.084e-5, 1.081e-5)),
    15: ((9.868e-5, 9.827e-5), (3.139e-5, 3.138e-5), (1.041e-5, 1.042e-5)),
}
# φ1, φ2 and ξ12 at each ratio, each with its scatter in %.
_TABLE_5 = {
    "plate-lrvf": (
        ((5.88e-5, 4.85), (5.32e-5, 3.98), (2.63e-7, 50.77)), ((5.87e-5, 4.66), (5.31e-5, 3.58), (2.62e-7, 49.62)),
        ((5.88e-5, 4.54), (5.31e-5, 3.65), (2.64e-7, 48.46)),
    ),
    "plate-hrvf": (
        ((1.08e-4, 1.51), (4.62e-6, 11.92), (1.27e-5, 5.08)), ((1.08e-4, 1.08), (4.53e-6, 5.82), (1.27e-5, 4.82)),
        ((1.08e-4, 1.02), (4.53e-6, 4.87), (1.27e-5, 4.73)),
    ),
}  # fmt: skip
# Pf and N at a CoV of 5% by MC, then by IS.
_TABLE_9 = (
    (1.91e-3, 2.10e5, 1.91e-3, 3351), (1.90e-3, 2.11e5, 1.95e-3, 3289), (1.93e-3, 2.08e5, 1.88e-3, 3154),
    (1.91e-3, 2.10e5, 1.97e-3, 3376), (1.90e-3, 2.11e5, 1.88e-3, 3309), (1.97e-3, 2.03e5, 1.91e-3, 2927),
    (1.96e-3, 2.04e5, 1.98e-3, 2643), (1.98e-3, 2.03e5, 2.08e-3, 1868), (1.93e-3, 2.08e5, 1.98e-3, 1399),
    (1.87e-3, 2.14e5, 1.87e-3, 1353), (2.02e-3, 1.98e5, 2.02e-3, 1298), (1.95e-3, 2.05e5, 1.94e-3, 1317),
    (2.02e-3, 1.98e5, 2.01e-3, 1282), (2.03e-3, 1.97e5, 2.16e-3, 1275), (2.00e-3, 2.01e5, 2.02e-3, 1286),
)  # fmt: skip


def truss_case(number: int) -> Problem:
    mean, std = TRUSS_CAPACITIES[number - 1]
    return load("truss").varied({"limit.mean": mean, "limit.std": std}).replace(name=f"truss {number}")


def _lineup(n: int | None) -> list[tuple[str, Estimator]]:
    separable = [(f"{kind.__name__} M/N={ratio}", kind(n=n, ratio=ratio)) for kind in (SMC, ImpSMC) for ratio in RATIOS]
    return [("MC", MonteCarlo(n=n)), ("IS", ImportanceSampling(n=n)), *separable]


def _compare_methods(name: str, bench: Bench) -> None:
    problem = load(name)
    for row, (pf, n, scatter, *sigmas) in enumerate(_METHODS[name]):
        label, method = _lineup(None)[row]
        repeats = bench.repeat(problem, method, 100, quick=5 if n > 5000 else 30)
        bench.compare(label, "Pf at 5%", pf, repeats.mean())
        bench.compare(label, "N for 5%", n, repeats.mean("n"), digits=2)
        bench.compare(label, "CoV of N", scatter / 100, repeats.cov("n"))
        for size, sigma in zip((100, 1000), sigmas, strict=True):
            bench.compare(
                label, f"std at N={size}", sigma, bench.repeat(problem, _lineup(size)[row][1], 100, 40, 400).std()
            )


def _validate(problems: dict[Any, Problem], printed: dict[Any, Any], bench: Bench) -> None:
    for key, problem in problems.items():
        for ratio, (empirical, analytical) in zip(RATIOS, printed[key], strict=True):
            repeats = bench.repeat(problem, ImpSMC(n=1000, ratio=ratio), 100_000, quick=50, full=500)
            bench.compare(f"{problem.name} M/N={ratio}", "empirical std", empirical, repeats.std(), digits=4)
            bench.compare(f"{problem.name} M/N={ratio}", "analytical std", analytical, repeats.own_std(), digits=4)


def _table_5(bench: Bench) -> None:
    for name, by_ratio in _TABLE_5.items():
        for ratio, terms in zip(RATIOS, by_ratio, strict=True):
            repeats = bench.repeat(load(name), ImpSMC(n=1000, ratio=ratio), 100, quick=30)
            for term, (mean, scatter) in zip(("phi1", "phi2", "xi12"), terms, strict=True):
                bench.compare(f"{name} M/N={ratio}", term, mean, repeats.mean(term))
                bench.compare(f"{name} M/N={ratio}", f"CoV of {term}", scatter / 100, repeats.cov(term))


def _table_8(bench: Bench) -> None:
    truss = load("truss")
    s = truss.solver.solve(
        truss.response_values(np.random.default_rng(bench.seed).standard_normal((100_000, truss.space.dim)))
    ).values
    for number, ((_, std), printed) in enumerate(zip(TRUSS_CAPACITIES, _STD_RATIOS, strict=True), 1):
        repeats = bench.repeat(truss_case(number), ImpSMC(n=4000, ratio=10), 100, quick=4, full=20)
        bench.compare(f"capacity {number}", "std(R) / std(S)", printed, (std / s.std(), std / s.std() / 400), digits=2)
        bench.compare(f"capacity {number}", "Pf", None, repeats.mean())


def _table_9(bench: Bench) -> None:
    for number, printed in enumerate(_TABLE_9, 1):
        for (label, method), pf, n in zip(_lineup(None), printed[::2], printed[1::2], strict=False):
            repeats = bench.repeat(truss_case(number), method, 100, *((3, 15) if label == "MC" else (12, 100)))
            bench.compare(f"capacity {number} {label}", "Pf at 5%", pf, repeats.mean())
            bench.compare(f"capacity {number} {label}", "N for 5%", n, repeats.mean("n"))


def _terms(bench: Bench, problem: Problem) -> tuple[float, tuple[float, float, float]]:
    repeats = bench.repeat(problem, ImpSMC(n=4000, ratio=10), 1, quick=4, full=30)
    for term in ("pf", "phi1", "phi2", "xi12"):
        bench.compare(problem.name, term, None, repeats.mean(term))
    return repeats.mean()[0], (repeats.mean("phi1")[0], repeats.mean("phi2")[0], repeats.mean("xi12")[0])


def _contours(bench: Bench) -> None:
    for problem in (load("plate-lrvf"), load("plate-hrvf"), *map(truss_case, (1, 8, 15))):
        bench.charts.append(Chart(problem.name, "", partial(contours, *_terms(bench, problem))))


def _gain(problems: list[Problem], bench: Bench) -> None:
    """Plain importance sampling with N pairs has the variance (φ1 + φ2) / N."""
    terms = {problem.name: _terms(bench, problem)[1] for problem in problems}

    def draw(fixed: str, size: int, axes: Any) -> None:
        varied = np.geomspace(size / 100, size * 100, 60)
        n, m = (size, varied) if fixed == "N" else (varied, size)
        for name, (phi1, phi2, xi12) in terms.items():
            axes.plot(varied, np.sqrt(variance(phi1, phi2, xi12, n, m) * size / (phi1 + phi2)), label=name)
        log_axis(axes.xaxis)
        log_axis(axes.yaxis)
        axes.set(xlabel="M" if fixed == "N" else "N", ylabel=f"CoV of ImpSMC / CoV of IS with {size}")
        axes.legend(fontsize=8)

    bench.charts += [
        Chart(f"{fixed} = {size}", "", partial(draw, fixed, size)) for fixed in "NM" for size in (100, 1000)
    ]


def _figure_8(bench: Bench) -> None:
    pf, terms = zip(*(_terms(bench, truss_case(number)) for number in range(1, 16)), strict=True)
    (phi1, phi2, xi12), target = np.array(terms).T, (0.05 * np.array(pf)) ** 2

    def draw(side: str, axes: Any) -> None:
        axes.plot(_STD_RATIOS, (phi1 + phi2) / target, "k--", label="IS")
        for ratio in RATIOS:  # Eq. 24 with M = ratio · N is a quadratic in N
            linear = phi2 + xi12 / ratio
            n = (linear + np.sqrt(linear**2 + 4 * target * np.maximum(phi1 - xi12, 0) / ratio)) / (2 * target)
            axes.plot(_STD_RATIOS, n * (ratio if side == "M" else 1), ".-", label=f"M/N = {ratio}")
        log_axis(axes.xaxis)
        log_axis(axes.yaxis)
        axes.set(xlabel="σ(R) / σ(S)", ylabel=f"{side} for a CoV of 5%")
        axes.legend(fontsize=8)

    bench.charts += [Chart(f"{side} needed", "", partial(draw, side)) for side in "NM"]


RECIPES: dict[str, Recipe] = {
    "capasso-2": (
        "Table 2: the plate, empirical against analytical scatter at N = 1000",
        lambda bench: _validate({name: load(name) for name in _TABLE_2}, _TABLE_2, bench),
    ),
    "capasso-3": ("Table 3: the plate's LRVF by each method", partial(_compare_methods, "plate-lrvf")),
    "capasso-4": ("Table 4: the plate's HRVF by each method", partial(_compare_methods, "plate-hrvf")),
    "capasso-5": ("Table 5: the variance terms at N = 1000, which is misprinted as 100", _table_5),
    "capasso-7": ("Table 7: the truss by each method", partial(_compare_methods, "truss")),
    "capasso-8": ("Table 8: the truss's 15 capacities", _table_8),
    "capasso-9": ("Table 9: MC and IS on the 15 capacities", _table_9),
    "capasso-10": (
        "Table 10: the truss, empirical against analytical scatter at N = 1000",
        lambda bench: _validate({number: truss_case(number) for number in _TABLE_10}, _TABLE_10, bench),
    ),
    "capasso-contours": ("Figures 2, 5 and 6: the CoV over N and M", _contours),
    "capasso-figure-3": (
        "Figure 3: the gain over IS on the plate",
        lambda bench: _gain([load(name) for name in _TABLE_2], bench),
    ),
    "capasso-figure-7": (
        "Figure 7: the gain over IS on the truss",
        lambda bench: _gain([truss_case(number) for number in _TABLE_10], bench),
    ),
    "capasso-figure-8": ("Figure 8: the samples needed against std(R) / std(S)", _figure_8),
}
