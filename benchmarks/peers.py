"""pfail beside OpenTURNS and Pystra, on the same problems, in one run and on one core.

python benchmarks/peers.py [accuracy|structures|nonlinear|speed] [--seeds 20]      # needs the 'bench' extra
"""

import argparse
import functools
import multiprocessing
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import openturns as ot
from nonlinear.catalogue import MODELS
from peer_tools import OpenTurns, Outcome, Pystra
from structures.structure import STRUCTURES
from threadpoolctl import threadpool_limits
from timing import best_time

import pfail as pf
from pfail.experiments.catalogue import CATALOGUE

# The form of each problem that suits each tool: the peers cannot use a split into R and S.
OURS = {"plate-lrvf": "plate-hrvf"}
ACTIVE_LEARNING_SEEDS = {"plate-lrvf": 3, "crack-1": 3, "four-branch": 3, "truss-10": 1}  # each run is slow
STRUCTURAL, SEEDS_ON_STRUCTURES = ("portal", "hole", "panel-modes", "beam-column", "lorry"), 2
NONLINEAR = ("dome", "guyed-mast", "pile")
LONGEST_RUN = {"active_learning": 300, "line": 10}  # seconds; on a structure, some runs never end
HEADINGS = "| Problem | Tool and method | Runs | Median calls | RMS error | Covered | Seconds |\n" + "| --- " * 7 + "|"


def ours(problem: pf.Problem, method: Any, seed: int) -> Outcome:
    result = pf.run(problem, method, seed=seed)
    return result.pf, result.ci, result.calls


def theirs(tool: Any, name: str, method: str, seed: int) -> Outcome:
    ot.RandomGenerator.SetSeed(seed)
    np.random.seed(seed)  # noqa: NPY002, Pystra draws from the global state
    return getattr(tool(name), method)()


def cut_short(name: str, method: str, seed: int) -> Outcome:
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(theirs, (OpenTurns, name, method, seed)).get(LONGEST_RUN[method])


def row(name: str, label: str, runner: Callable[[int], Outcome], seeds: int) -> None:
    exact, outcomes, start = ((STRUCTURES | MODELS).get(name) or CATALOGUE[name]).reference, [], time.perf_counter()
    for seed in range(1000, 1000 + seeds):
        try:
            outcomes.append(runner(seed))
        except Exception:  # a peer's error is its result, and shows in the count of runs
            continue
    if not outcomes:
        print(f"| {name} | {label} | 0 of {seeds} | - | - | - | - |", flush=True)
        return
    estimates, intervals, calls = zip(*outcomes, strict=True)
    print(
        f"| {name} | {label} | {len(outcomes)} of {seeds} | {np.median(calls):.0f} "
        f"| {np.sqrt(np.mean((np.array(estimates) / exact - 1) ** 2)):.1%} "
        f"| {np.mean([low <= exact <= high for low, high in intervals]):.0%} "
        f"| {(time.perf_counter() - start) / seeds:.3g} |",
        flush=True,
    )


def accuracy(seeds: int) -> None:
    print(HEADINGS)
    for name in ("plate-lrvf", "crack-1", "four-branch", "truss-10", "truss"):
        problem = pf.load(OURS.get(name, name))
        if count := ACTIVE_LEARNING_SEEDS.get(name):
            row(
                name, "OpenTURNS, active learning", functools.partial(theirs, OpenTurns, name, "active_learning"), count
            )
        row(name, "pfail, line", functools.partial(ours, problem, "line"), seeds)
        row(name, "OpenTURNS, line", functools.partial(theirs, OpenTurns, name, "line"), seeds)
        row(name, "pfail, importance", functools.partial(ours, problem, "is"), seeds)
        row(name, "OpenTURNS, importance", functools.partial(theirs, OpenTurns, name, "importance"), seeds)
        row(name, "Pystra, importance", functools.partial(theirs, Pystra, name, "importance"), seeds)


def structures(seeds: int) -> None:
    """OpenTURNS takes one number from each call, so it is given the peak. structural.py has pfail's figures."""
    print(HEADINGS)
    for name in STRUCTURAL:
        learner = functools.partial(cut_short, name, "active_learning")
        row(name, "OpenTURNS, active learning", learner, SEEDS_ON_STRUCTURES)
        row(name, "OpenTURNS, line", functools.partial(cut_short, name, "line"), seeds)


def nonlinear(seeds: int) -> None:
    """Both are given the peak."""
    print(HEADINGS)
    for name in NONLINEAR:
        row(name, "pfail, adaptive", functools.partial(ours, MODELS[name].with_peak(), "adaptive"), seeds)
        row(name, "OpenTURNS, active learning", functools.partial(cut_short, name, "active_learning"), seeds)


def speed() -> None:
    print("| Problem | Method | pfail, ms | OpenTURNS, ms | Faster |\n" + "| --- " * 5 + "|")
    cases = [
        ("FORM", pf.FORM(), "form", ()),
        ("importance, 10,000", pf.ImportanceSampling(n=10_000), "importance", (10_000,)),
        ("subset, 10,000 a level", pf.Subset(n=10_000), "subset", (10_000,)),
        ("line, 1,000", pf.LineSampling(n=1000), "line", (1000,)),
        ("Monte Carlo, 1,000,000", pf.MonteCarlo(n=10**6), "monte_carlo", (10**6,)),
    ]
    for name in ("plate-lrvf", "truss"):
        problem, peer = pf.load(name), OpenTurns(name, symbolic=name == "plate-lrvf")
        for label, method, verb, size in cases[: 5 if name == "plate-lrvf" else 4]:
            mine = best_time(functools.partial(pf.run, problem, method, seed=1), 5)
            other = best_time(functools.partial(getattr(peer, verb), *size), 5)
            print(
                f"| {name} | {label} | {1e3 * mine:.3g} | {1e3 * other:.3g} | "
                f"{'pfail' if mine <= other else 'OpenTURNS'} |"
            )
    print(
        "\nPystra's Monte Carlo on the plate: "
        f"{1e5 / best_time(lambda: Pystra('plate-lrvf').monte_carlo(10**5), 1):.2g} samples a second."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["accuracy", "structures", "nonlinear", "speed"])
    parser.add_argument("--seeds", type=int, default=20)
    options = parser.parse_args()
    with threadpool_limits(1):
        if options.part in (None, "accuracy"):
            accuracy(options.seeds)
        if options.part in (None, "structures"):
            structures(options.seeds)
        if options.part in (None, "nonlinear"):
            nonlinear(options.seeds)
        if options.part in (None, "speed"):
            speed()


if __name__ == "__main__":
    main()
