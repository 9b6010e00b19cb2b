"""The error and the coverage of `pf.sensitivity`, against exact and published values.

python benchmarks/sensitivity.py --seeds 30

A derivative matters if, times the variable's standard deviation, it is at least a fifth of the largest.
"""

import argparse
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy import integrate
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

import pfail as pf
from pfail.experiments.catalogue import grouped_truss_deflection

FIRST_SEED = 4000  # the defaults were tuned on seeds under 100
U = pf.Normal(mean=0, std=1)
Figures = dict[str, dict[str, float]]


@dataclass(frozen=True)
class Case:
    problem: pf.Problem
    exact: Figures


def derivatives(pf_of: Callable[..., float], **moments: tuple[float, float]) -> Figures:
    """Of β, where `pf_of` takes each variable's mean and standard deviation."""

    def slope(name: str, step: Any) -> float:
        down, up = (ndtri(pf_of(**moments | {name: tuple(moments[name] + side * step)})) for side in (-1, 1))
        return float((down - up) / (2 * step.sum()))

    measures = zip(("by_mean", "by_std"), 1e-4 * np.eye(2), strict=True)
    return {measure: {name: slope(name, step * moments[name][1]) for name in moments} for measure, step in measures}


def over_uniform(function: Callable[[float], float], mean: float, std: float) -> float:
    return integrate.quad(lambda t: function(mean + math.sqrt(3) * std * t), -1, 1, epsabs=0)[0] / 2


def two_uniforms(a: Any, b: Any, r: Any) -> float:
    return over_uniform(lambda x: over_uniform(lambda y: ndtr((x * y - r[0]) / r[1]), *b), *a)


def either_mode(a: Any, b: Any) -> float:
    return 1 - ndtr((3 - a[0]) / a[1]) * (ndtr((3.4 - b[0]) / b[1]) - ndtr((-3.2 - b[0]) / b[1]))


def truss(E1: Any, E2: Any, A1: Any, A2: Any, P: Any) -> float:
    """Given the loads and the diagonals, the chords' stiffness that the limit needs is known, and it is lognormal."""
    u, one, unit = ndtri(qmc.Sobol(8, seed=1).random(2**16)), np.ones(6), np.eye(6)
    chords, diagonals = (grouped_truss_deflection(*E, one, one, unit) for E in ((one, 1e7 * one), (1e7 * one, one)))
    loads = pf.Gumbel(mean=P[0], std=P[1]).from_standard(u[:, :6])
    stiffness = np.prod(
        [pf.LogNormal(mean=m, std=s).from_standard(x) for (m, s), x in zip((E2, A2), u.T[6:], strict=True)], 0
    )
    needed = loads @ chords / np.maximum(0.12 - loads @ diagonals / stiffness, 1e-9)
    variance = sum(math.log1p((std / mean) ** 2) for mean, std in (E1, A1))
    return float(ndtr((np.log(needed / (E1[0] * A1[0])) + variance / 2) / math.sqrt(variance)).mean())


TRUSS = pf.load("truss-10")
COLUMN = ("Pp", "Pe", "delta", "fy", "E")
CASES = {
    "correlated lognormals": Case(  # Bourinet (2017), example 2
        pf.Problem(
            {"R": pf.LogNormal(mean=5, std=5), "S": pf.LogNormal(mean=1, std=1)},
            limit_state="R - S",
            correlation=[("R", "S", 0.5)],
        ),
        {
            "by_mean": {"R": 0.5184, "S": -1.3629},
            "by_std": {"R": -0.2548, "S": 0.0445},
            "alpha": {"R": 0.5**0.5, "S": -(0.5**0.5)},
        },
    ),
    "plane": Case(
        pf.Problem({"a": U, "b": U}, limit_state="3 - 0.8 * a - 0.6 * b"),
        {
            "alpha": {"a": -0.8, "b": -0.6},
            "by_mean": {"a": -0.8, "b": -0.6},
            "by_std": {"a": -1.92, "b": -1.08},
            "first_order": {"a": 0.12554, "b": 0.02501},
            "total": {"a": 0.97499, "b": 0.87446},
        },
    ),
    "two uniforms": Case(
        pf.Problem(
            {"a": pf.Uniform(mean=2, std=0.3), "b": pf.Uniform(mean=5, std=0.4), "r": pf.Normal(mean=14.5, std=0.6)},
            "a * b",
            "r",
        ),
        derivatives(two_uniforms, a=(2, 0.3), b=(5, 0.4), r=(14.5, 0.6)),
    ),
    "three modes": Case(
        pf.Problem({"a": U, "b": U}, limit_state="min(3 - a, 3.4 - b, 3.2 + b)"),
        derivatives(either_mode, a=(0, 1), b=(0, 1)),
    ),
    "truss-10": Case(
        TRUSS, derivatives(truss, **{name: TRUSS.variables[name].moments for name in TRUSS.space.columns})
    ),
    "steel column": Case(  # Papaioannou and Straub (2021)
        pf.Problem(
            {
                "Pp": pf.Normal(mean=2e5, std=2e4),
                "Pe": pf.Gumbel(mean=4e5, std=6e4),
                "delta": pf.Normal(mean=30, std=10),
                "fy": pf.LogNormal(mean=400, std=32),
                "E": pf.LogNormal(mean=2.1e5, std=8400),
            },
            "(Pp + Pe) * (1e-4 + delta / 312667 / max(1 - (Pp + Pe) * 7500^2 / (pi^2 * E * 39083333), 0.01))",
            "fy",
        ),
        {
            "first_order": dict(zip(COLUMN, (1.64e-4, 0.1977, 0.00441, 4.63e-4, 1.34e-4), strict=True)),
            "total": dict(zip(COLUMN, (0.2365, 0.9901, 0.7362, 0.3598, 0.2146), strict=True)),
        },
    ),
    "waves": Case(  # Li et al. (2019)
        pf.Problem({"a": U, "b": U, "c": U}, limit_state="a^3 + 10*b^2 + 0.1*sin(pi*b) + 10*c^2 + 40*sin(pi*c) + 38"),
        {"first_order": {"a": 0.0799, "b": 0.0050, "c": 0.0409}},
    ),
}


def measure(name: str, seed: int) -> list[tuple[str, float | None, bool, float | None, int]]:
    """For each figure: its measure, its error, whether it is covered, its interval's half-width; and the calls."""
    from sensitivity import CASES

    case, rows = CASES[name], []
    found = pf.sensitivity(case.problem, seed=seed)
    for kind, exact in case.exact.items():
        sizes = {key: abs(value) * case.problem.variables[key].moments[1] for key, value in exact.items()}
        for key, value in exact.items():
            (low, high), error = found.intervals[kind][key], getattr(found, kind)[key] - value
            unit = abs(value) if kind.startswith("by") else 1.0
            is_small = kind.startswith("by") and sizes[key] < 0.2 * max(sizes.values())
            error, half = (None, None) if is_small else (error / unit, (high - low) / 2 / unit)
            rows.append((kind, error, low <= value <= high, half, found.calls))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    print("| Problem | Median calls | Measure | RMS error | Largest | Median half-width | Covered |")
    print("| --- " * 7 + "|")
    with Parallel(options.jobs, batch_size=1) as parallel:
        for name in options.problems:
            rows = [row for own in parallel(delayed(measure)(name, seed) for seed in seeds) for row in own]
            for title, start in (("derivatives", "by"), ("alpha", "alpha"), ("Sobol'", ("first", "total"))):
                if own := [row[1:] for row in rows if row[0].startswith(start)]:
                    (error, covered, half, calls), style = (
                        np.array(own, dtype=float).T,
                        ".1%" if start == "by" else ".3f",
                    )
                    sizes = np.nanmean(error**2) ** 0.5, np.nanmax(np.abs(error)), np.nanmedian(half)
                    figures = " | ".join(format(size, style) for size in sizes)
                    print(
                        f"| {name} | {np.median(calls):.0f} | {title} | {figures} | {covered.mean():.0%} |", flush=True
                    )


if __name__ == "__main__":
    main()
