"""What a change of a constant costs, once the store has calls at another value. Each cost is a share of a new run.

python benchmarks/constants.py [SEEDS] [FIRST_SEED] [NAME ...]
python benchmarks/constants.py 20 2400 woken    # a change that wakes a second way to fail
"""

import functools
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.special import ndtr, ndtri

import pfail as pf

SWEPT = [0.9, 0.94, 0.98, 1.02, 1.06, 1.1]  # times the size
LEVERS = np.abs(np.subtract.outer(np.arange(6), np.arange(6))) + 1.0


@pf.vectorized
def sag(size, E1, E2, A1, A2, P):
    """Of a Warren truss of this depth, by virtual work."""
    chords = P @ np.array([9, 25, 35, 35, 25, 9]) * 8 / (size**2 * E1 * A1)
    diagonals = P @ np.array([1, 3, 5, 5, 3, 1]) * np.hypot(2, size) ** 3 / (2 * size**2 * E2 * A2)
    return chords + diagonals


@pf.vectorized
def storey_stresses(size, H, V, I):  # noqa: E741
    """Of six columns of this width, one above the other, with the sway's second-order moment."""
    shear, axial = (np.cumsum(x[:, ::-1], axis=1)[:, ::-1] for x in (H, V))
    width, taper = size[:, None], np.linspace(1, 0.62, 6)
    amplified = shear / (1 - np.minimum(axial / (40 * I * taper * width**4), 0.9))
    return {"stress": amplified / (I * taper**2 * width**3) + 0.3 * axial / (taper * width**2)}


@pf.vectorized
def settlement(size, k, q, c):
    """Of a raft of this width on six soil springs that soften near their bearing capacity."""
    pressure = q / size[:, None]
    each = pressure / k * (1 + (pressure / (c[:, None] * (1 + 0.3 * size[:, None]))) ** 3)
    return {"settlement": each @ (1 / LEVERS)}


def lognormal(mean, cov, size=None):
    return pf.LogNormal(mean=mean, cov=cov, size=size)


def truss():
    sections = {name: lognormal(x, 0.1) for name, x in {"E1": 210e9, "E2": 210e9, "A1": 2e-3, "A2": 1e-3}.items()}
    return pf.Problem({"size": 2.0, **sections, "P": pf.Gumbel(mean=5e4, std=7.5e3, size=6)}, sag, 0.068)


def frame():
    loads = {"H": pf.Gumbel(mean=1, cov=0.3, size=6), "V": pf.Normal(mean=1, cov=0.1, size=6)}
    variables = {"size": 1.0, **loads, "I": lognormal(1, 0.06, 6), "fy": lognormal(14.5, 0.07)}
    return pf.Problem(variables, storey_stresses, checks={"yield": "stress <= fy"})


def raft():
    soil = {"k": lognormal(1, 0.15, 6), "q": pf.Gumbel(mean=1, cov=0.15, size=6), "c": lognormal(1.6, 0.15)}
    return pf.Problem(
        {"size": 1.0, **soil, "limit": lognormal(6.2, 0.05)}, settlement, checks={"sinks": "settlement <= limit"}
    )


PROBLEMS = {"truss": truss, "frame": frame, "raft": raft}


def at(name, factor, cov=0.0):
    problem = PROBLEMS[name]()
    size = factor * problem.variables["size"]
    return problem.replace(variables=problem.variables | {"size": lognormal(size, cov) if cov else size})


@functools.cache
def reference(name, factor, cov=0.0):
    return pf.run(at(name, factor, cov), pf.ImportanceSampling(n=200_000), seed=0).pf


def measure(name, seed):
    """For each question: its calls, and for each Pf whether its interval covers."""
    found = {}

    def note(question, calls, results, exact):
        found[question] = calls, [x.ci[0] <= own <= x.ci[1] for x, own in zip(results, exact, strict=True)]

    def run(store, *stated, learn_from=None):
        return pf.run(at(name, *stated), seed=seed, store=store, tracking=False, learn_from=learn_from)

    changes = {"moved by 5%": ((1,), (1.05,)), "made random": ((1,), (1, 0.04)), "made constant": ((1, 0.04), (1,))}
    for question, (before, after) in changes.items():
        with tempfile.TemporaryDirectory() as store:
            first = run(store, *before)
            result = run(store, *after, learn_from="store")
        note(question, result.calls, [result], [reference(name, *after)])
        if question == "moved by 5%":
            note("a new run", first.calls, [first], [reference(name, 1)])
    size = PROBLEMS[name]().variables["size"]
    swept = pf.sweep(at(name, 1), {"size": [size * factor for factor in SWEPT]}, seed=seed)
    note("a sweep of six", swept.calls, swept.results, [reference(name, factor) for factor in SWEPT])
    with tempfile.TemporaryDirectory() as store:
        bounds = {"size": (0.7 * size, 1.6 * size)}
        best = pf.optimise(at(name, 1), "size", bounds, beta=3.5, seed=seed, store=store, tracking=False)
        result = run(store, best.design["size"] / size, learn_from="store")
    note("at the optimum", result.calls, [result], [reference(name, best.design["size"] / size)])
    return found


# Variables; whether the movement is a mix of them; and the slope and the jump that it adds past the gap.
WOKEN = {
    "a kink, in 6": (6, True, 6, 0),
    "a kink in one variable of 10": (10, False, 8, 0),
    "a jump, in 4": (4, True, 0, 3),
}


def restrained(name):
    """The problem at a gap of 50, which a movement never closes; and its exact Pf at 45, which that sometimes does."""
    dim, is_mixed, slope, jump = WOKEN[name]
    axes = np.linalg.qr(np.random.default_rng(dim).standard_normal((dim, dim)))[0]
    of_load, of_movement = axes[:2] if is_mixed else (np.r_[np.ones(dim - 1), 0] / (dim - 1) ** 0.5, np.eye(dim)[-1])

    def added(movement, gap):
        closed = movement - 2.7 - 1.2 * (gap - 45)
        return slope * np.maximum(closed, 0) + jump * (closed > 0)

    @pf.vectorized
    def stress(x, gap):
        return x @ of_load + added(x @ of_movement, gap)

    scores = ndtri((np.arange(10**6) + 0.5) / 10**6)
    problem = pf.Problem({"x": pf.Normal(mean=0, std=1, size=dim), "gap": 50.0}, stress, 3.4)
    return problem, ndtr(added(scores, 45) - 3.4).mean()


def woken(name, seed):
    """Runs at the narrow gap: with no store, and from the calls at the wide one."""
    wide, exact = restrained(name)
    narrow = wide.varied({"gap": 45.0})
    with tempfile.TemporaryDirectory() as store:
        pf.run(wide, seed=seed, store=store, tracking=False)
        runs = pf.run(narrow, seed=seed), pf.run(narrow, seed=seed, store=store, tracking=False, learn_from="store")
    return [(run.calls, run.ci[0] <= exact <= run.ci[1], run.pf < 0.75 * exact) for run in runs]


def print_woken(seeds):
    print("| What wakes | Run | Median calls | Covered | Missed |\n" + "| --- " * 5 + "|")
    for name in WOKEN:
        with ProcessPoolExecutor(2) as pool:
            runs = np.array(list(pool.map(functools.partial(woken, name), seeds)))
        for run, (calls, covered, missed) in zip(("new", "next"), runs.transpose(1, 2, 0), strict=True):
            print(
                f"| {name} | {run} | {np.median(calls):.0f} | {covered.mean():.0%} | {missed.sum()} of {len(seeds)} |"
            )


def main(seeds="20", first_seed="2400", *names):
    seeds = range(int(first_seed), int(first_seed) + int(seeds))
    if names == ("woken",):
        print_woken(seeds)
        return
    print("| Problem | Variables | Question | Median calls | Most | Of a new run | Covered |\n" + "| --- " * 7 + "|")
    for name in names or PROBLEMS:
        with ProcessPoolExecutor(2) as pool:
            runs = list(pool.map(functools.partial(measure, name), seeds))
        new = np.median([run["a new run"][0] for run in runs])
        for question in sorted(runs[0], key=lambda question: question != "a new run"):
            calls, covered = [run[question][0] for run in runs], [x for run in runs for x in run[question][1]]
            print(
                f"| {name} | {at(name, 1).space.response_dim} | {question} | {np.median(calls):.0f} | {max(calls)} "
                f"| {np.median(calls) / new:.2f} | {sum(covered)} of {len(covered)} |",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
