"""Fields in which very many places are about as likely to fail.

python benchmarks/many_places.py [SEEDS] [NAME ...]
"""

import functools
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

import pfail as pf

FIRST_SEED = 2300  # the defaults were tuned on seeds under 100
U = functools.partial(pf.Normal, mean=0, std=1)
_DECKS = tempfile.TemporaryDirectory()


class Case(NamedTuple):
    problem: pf.Problem
    reference: Callable[[], float]


def unit_rows(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def scattered(places: int, dim: int) -> np.ndarray:
    return unit_rows(np.random.default_rng(places + dim).standard_normal((places, dim)))


def wave(places: int, dim: int) -> np.ndarray:
    phase = np.outer(np.linspace(0, 2 * np.pi, places, endpoint=False), np.arange(1, dim // 2 + 1))
    return unit_rows(np.hstack([np.cos(phase), np.sin(phase)]))


def oscillator(times: int, dim: int) -> np.ndarray:
    """The steady response of a damped oscillator to a load of many harmonics."""
    frequencies = np.linspace(0.3, 2, dim // 2)
    gain = 1 / (1 - frequencies**2 + 0.4j * frequencies)
    motion = gain * np.exp(1j * np.outer(np.linspace(0, 50, times), frequencies))
    return unit_rows(np.hstack([motion.real, motion.imag]))


def union(normals: np.ndarray, distances: np.ndarray, samples: int = 200_000) -> float:
    """The chance of lying in any of these half-spaces, to about 0.2%: each sample is drawn inside one of them."""
    rng, chances, total = np.random.default_rng(0), ndtr(-distances), 0.0
    for _ in range(samples // 1000):
        picked = rng.choice(len(normals), 1000, p=chances / chances.sum())
        u, own = rng.standard_normal((1000, normals.shape[1])), normals[picked]
        u += own * (-ndtri(chances[picked] * rng.random(1000)) - (u * own).sum(axis=1))[:, None]
        total += (1 / np.maximum((u @ normals.T >= distances).sum(axis=1), 1)).sum()
    return chances.sum() * total / samples


def linear(shapes: np.ndarray, limit: float, is_absolute: bool = False) -> Case:
    solve = pf.vectorized(lambda z: {"s": z @ shapes.T})
    check = f"abs(s) <= {limit}" if is_absolute else f"s <= {limit}"
    normals = np.vstack([shapes, -shapes]) if is_absolute else shapes
    sizes = np.linalg.norm(normals, axis=1)
    problem = pf.Problem({"z": U(size=shapes.shape[1])}, solve, checks=check)
    return Case(problem, lambda: union(unit_rows(normals), limit / sizes))


def with_strength(shapes: np.ndarray, limit: float, std: float) -> Case:
    """A random strength, and a second check, so that the strength is drawn with each point."""
    solve = pf.vectorized(lambda z: {"s": z @ shapes.T, "sag": z[:, 0]})
    variables = {"z": U(size=shapes.shape[1]), "fy": pf.Normal(mean=limit, std=std)}
    normals = np.vstack([np.column_stack([shapes, np.full(len(shapes), -std)]), np.eye(shapes.shape[1] + 1)[0]])
    distances = np.r_[np.full(len(shapes), limit / np.hypot(1, std)), 3.5]
    problem = pf.Problem(variables, solve, checks={"bolts": "s <= fy", "sag": "sag <= 3.5"})
    return Case(problem, lambda: union(unit_rows(normals), distances))


def one_by_one(shapes: np.ndarray, limit: float) -> Case:
    """Each place is an output and a check of its own."""
    solve = pf.vectorized(lambda z: {f"s{k}": z @ shape for k, shape in enumerate(shapes)})
    checks = {f"bolt{k}": f"s{k} <= {limit}" for k in range(len(shapes))}
    problem = pf.Problem({"z": U(size=shapes.shape[1])}, solve, checks=checks)
    return Case(problem, lambda: union(shapes, np.full(len(shapes), limit)))


def bent(shapes: np.ndarray, limit: float) -> Case:
    """Each place stiffens, so that its stress is not linear."""

    @pf.vectorized
    def solve(z):
        s = z @ shapes.T
        return {"s": s + 0.03 * s**2}

    distance = (np.sqrt(1 + 0.12 * limit) - 1) / 0.06
    problem = pf.Problem({"z": U(size=shapes.shape[1])}, solve, checks=f"s <= {limit}")
    return Case(problem, lambda: union(shapes, np.full(len(shapes), distance)))


def thin_plate(shapes: np.ndarray, limit: float) -> Case:
    """The stresses go as one over the thickness squared. Given that, failure is a union of half-spaces."""
    solve = pf.vectorized(lambda z, h: {"s": (2 + z @ shapes.T) / h[:, None] ** 2})
    variables = {"z": U(size=shapes.shape[1]), "h": pf.LogNormal(log_mean=0, log_std=0.04)}
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)

    def reference():
        each = [union(shapes, np.full(len(shapes), limit * np.exp(0.08 * x) - 2), 60_000) for x in nodes]
        return float(weights @ each / weights.sum())

    return Case(pf.Problem(variables, solve, checks=f"s <= {limit}"), reference)


def few_of_many(outputs: int, near: int, dim: int) -> Case:
    shapes = scattered(outputs, dim)
    shapes[np.random.default_rng(0).permutation(outputs)[near:]] *= 0.6
    return linear(shapes, 5.0)


def fully_stressed_truss(bays: int, dim: int) -> Case:
    """A Warren truss in CalculiX under `dim` stretches of load. Statics sizes each member to the same β."""
    nodes = np.array([(k, k % 2 * 2.0) for k in range(2 * bays + 1)])
    members = [(k, k + gap) for gap in (1, 2) for k in range(len(nodes) - gap)]
    equilibrium = np.zeros((len(nodes), 2, len(members)))
    for member, (start, end) in enumerate(members):
        along = unit_rows(nodes[[end]] - nodes[[start]])[0]
        equilibrium[start, :, member], equilibrium[end, :, member] = along, -along
    stretch = {node: node * dim // len(nodes) for node in range(1, len(nodes), 2)}
    loads = np.zeros((len(nodes), 2, dim))
    loads[list(stretch), 1, list(stretch.values())] = 1
    is_free = np.ones((len(nodes), 2), dtype=bool)
    is_free[0], is_free[-1, 1] = False, False
    forces = np.linalg.solve(equilibrium[is_free], loads[is_free])

    mean, std, beta, strength = 1e3, 1e3, 4.0, 235e6
    means, stds = mean * forces.sum(axis=1), std * np.linalg.norm(forces, axis=1)
    capacities = np.abs(means) + beta * stds
    lines = ["*NODE, NSET=NALL", *(f"{k + 1}, {x}, {y}, 0" for k, (x, y) in enumerate(nodes))]
    lines += ["*MATERIAL, NAME=STEEL", "*ELASTIC", "210e9, 0.3"]
    for k, (start, end) in enumerate(members):
        lines += [f"*ELEMENT, TYPE=T3D2, ELSET=M{k}", f"{k + 1}, {start + 1}, {end + 1}"]
        lines += [f"*SOLID SECTION, ELSET=M{k}, MATERIAL=STEEL", f"{capacities[k] / strength:.9e}"]
    lines += ["*BOUNDARY", "NALL, 3, 3", "1, 1, 2", f"{len(nodes)}, 2, 2", "*STEP", "*STATIC", "*CLOAD"]
    lines += [*(f"{node + 1}, 2, -{{{{P[{k}]}}}}" for node, k in stretch.items()), "*END STEP\n"]
    deck = Path(tempfile.mkdtemp(dir=_DECKS.name), "truss.inp")
    deck.write_text("\n".join(lines))
    solver = pf.CalculiX(deck, output={"stress": {"mises": "all"}})
    problem = pf.Problem({"P": pf.Normal(mean=mean, std=std, size=dim)}, solver, checks=f"stress <= {strength}")
    distances = np.r_[(capacities - means) / stds, (capacities + means) / stds]
    return Case(problem, lambda: union(unit_rows(np.vstack([forces, -forces])), distances))


CASES: dict[str, Callable[[], Case]] = {
    "bolts-100": lambda: linear(scattered(100, 10), 4.1),
    "bolts-300": lambda: linear(scattered(300, 12), 4.4),
    "bolts-1000": lambda: linear(scattered(1000, 20), 4.8, is_absolute=True),
    "bolts-5000": lambda: linear(scattered(5000, 30), 5.0),
    "bolts-5000-in-10": lambda: linear(scattered(5000, 10), 4.8),
    "wave-400": lambda: linear(wave(400, 20), 4.1, is_absolute=True),
    "wave-5000": lambda: linear(wave(5000, 30), 4.4),
    "oscillator-120": lambda: linear(oscillator(120, 30), 4.2, is_absolute=True),
    "random-strength": lambda: with_strength(scattered(1000, 15), 5.5, 0.6),
    "checks-300": lambda: one_by_one(scattered(300, 20), 4.4),
    "stiffening": lambda: bent(scattered(500, 12), 5.2),
    "thin-plate": lambda: thin_plate(scattered(500, 12), 7.2),
    "ccx-truss-203": lambda: fully_stressed_truss(51, 17),
}


def timed(name: str, seed: int) -> tuple[pf.Result, float]:
    problem, start = CASES[name]().problem, time.process_time()
    return pf.run(problem, seed=seed, budget=300), time.process_time() - start


def main(seeds: str = "30", *names: str) -> None:
    print(
        "| Field | Variables | Pf | Calls: median, most | Mean error | Mean size of error | Covered | Own time a call |"
    )
    print("| --- | --- | --- | --- | --- | --- | --- | --- |")
    for name in names or CASES:
        case = CASES[name]()
        exact = case.reference()
        with ProcessPoolExecutor(2) as pool:
            runs = list(pool.map(functools.partial(timed, name), FIRST_SEED + np.arange(int(seeds))))
        errors = np.array([result.pf / exact - 1 for result, _ in runs])
        calls = [result.calls for result, _ in runs]
        covered = sum(result.ci[0] <= exact <= result.ci[1] for result, _ in runs)
        print(
            f"| {name} | {case.problem.space.response_dim} | {exact:.2e} | {np.median(calls):.0f}, {max(calls)} "
            f"| {errors.mean():+.1%} | {np.abs(errors).mean():.1%} | {covered} of {len(runs)} "
            f"| {sum(seconds for _, seconds in runs) / sum(calls):.2f} s |",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
