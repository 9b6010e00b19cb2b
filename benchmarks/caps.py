"""Problems that lie past the default method's caps, each with an exact answer.

python benchmarks/caps.py [SEEDS] [NAME ...]
"""

import functools
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from many_places import Case, scattered, union
from scipy.special import ndtr

import pfail as pf

FIRST_SEED = 2300  # the defaults were tuned on seeds under 100
BUDGET = 1000
U = pf.Normal(mean=0, std=1)


def ripples() -> Case:
    """Too fine to learn, so the run goes on past the 450 calls that are fitted."""
    exact = ndtr(0.45 * np.sin(np.linspace(0, 2 * np.pi, 1000, endpoint=False)) - 3.2).mean()
    return Case(pf.Problem({"a": U, "b": U}, "a + 0.45 * sin(500 * b)", 3.2), lambda: exact)


def rough_spot() -> Case:
    """One point of a field, of which the 30 leading terms hold only a part."""
    field = pf.Field(U, points=np.linspace(0, 1, 200), length=0.05, kernel="exponential")
    return Case(pf.Problem({"a": field}, lambda a: a[100], 3), lambda: ndtr(-3))


def records(count: int) -> Case:
    """One of them is harsh, and its neighbours say nothing of that."""
    variables = {"record": pf.Discrete(range(count)), "a": U}
    exact = (ndtr(-1) + (count - 1) * ndtr(-3.5)) / count
    return Case(pf.Problem(variables, "a + 2.5 * (record == 17)", 3.5), lambda: exact)


def peak_of_planes(count: int, jump: float = 0.0) -> Case:
    """Only the peak is given, and 8 pieces are learnt. It jumps where a hanger's load passes its strength."""
    planes = scattered(count, 4)

    def peak(z, load, strength):
        return (planes @ z).max() + jump * (load - strength > 3 * 2**0.5)

    def reference():
        whole, broken = (union(planes, np.full(count, 3.6 - step)) for step in (0, jump))
        return ndtr(3) * whole + ndtr(-3) * broken

    return Case(pf.Problem({"z": pf.Normal(mean=0, std=1, size=4), "load": U, "strength": U}, peak, 3.6), reference)


CASES: dict[str, Callable[[], Case]] = {
    "past 450 calls": ripples,
    "past 30 terms": rough_spot,
    "one harsh state of 300": lambda: records(300),
    "past 8 pieces": lambda: peak_of_planes(14),
    "a jump in a kinked peak": lambda: peak_of_planes(3, jump=3.0),
}


def run(name: str, seed: int) -> pf.Result:
    return pf.run(CASES[name]().problem, seed=seed, budget=BUDGET)


def main(seeds: str = "10", *names: str) -> None:
    print("| Problem | Median calls | Mean error | Worst error | Reached the target | Covered | Confidently wrong |")
    print("| --- " * 7 + "|")
    for name in names or CASES:
        exact = CASES[name]().reference()
        with ProcessPoolExecutor(2) as pool:
            results = list(pool.map(functools.partial(run, name), range(FIRST_SEED, FIRST_SEED + int(seeds))))
        errors = np.array([result.pf / exact - 1 for result in results])
        claimed = [result for result in results if result.stop == "target"]
        wrong = [x for x in claimed if not x.warnings and abs(x.pf - exact) > max(0.1 * exact, 4 * x.cov * x.pf)]
        covered = sum(result.ci[0] <= exact <= result.ci[1] for result in results)
        print(
            f"| {name} | {np.median([result.calls for result in results]):.0f} | {errors.mean():+.1%} "
            f"| {max(errors, key=abs):+.0%} | {len(claimed)} | {covered} of {len(results)} | {len(wrong)} |",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
