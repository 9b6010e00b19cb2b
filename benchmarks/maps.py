"""Each place's Pf against exact values, and the time and memory of a large mesh.

python benchmarks/maps.py 5      # seeds
python benchmarks/maps.py large
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import meshio
import numpy as np
from scipy.special import ndtr
from scipy.stats import norm

import pfail as pf
from pfail.estimators.adaptive import maps as mapping

U = pf.Normal(mean=0, std=1)


def loadings(places, dim, seed=0):
    """Each place's unit direction, which turns smoothly along the array."""
    phases = np.random.default_rng(seed).uniform(0, 2 * np.pi, dim)
    rows = np.cos(np.outer(np.linspace(0, 2 * np.pi, places), 1 + np.arange(dim) // 2) + phases)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def field_of(response, dim, check, more=None, **options):
    variables = {"u": pf.Normal(mean=0, std=1, size=dim)} | (more or {})
    return pf.Problem(variables, pf.vectorized(lambda u: {"s": response(u)}), checks={"c": check}, **options)


def humps(places):
    return np.sin(np.linspace(0, 3 * np.pi, places)) ** 2 * np.linspace(0.8, 1, places)


def ring(places=1000, dim=12):
    a = loadings(places, dim)
    return field_of(lambda u: u @ a.T, dim, "max(s) <= 3.9"), np.full(places, ndtr(-3.9))


def two_sided(places=300, dim=6):
    a = loadings(places, dim) * (0.7 + 0.3 * humps(places))[:, None]
    return field_of(lambda u: u @ a.T, dim, "abs(s) <= 3.6"), 2 * ndtr(-3.6 / np.linalg.norm(a, axis=1))


def products(places=6000, dim=8):
    """Lognormal stresses against a lognormal strength. More places matter than are sampled."""
    a, level = 0.15 * loadings(places, dim), 0.1 * humps(places)
    strength = {"fy": pf.LogNormal(log_mean=0.75, log_std=0.08)}
    return field_of(lambda u: np.exp(level + u @ a.T), dim, "max(s) <= fy", strength), ndtr((level - 0.75) / 0.17)


def stiffening(places=200, dim=6):
    """No transform makes it linear."""
    a, level = loadings(places, dim), 0.8 * humps(places)

    def curve(v):
        return v + 0.6 * np.tanh(v - 1) + 0.03 * v**3

    return field_of(lambda u: curve(level + u @ a.T), dim, f"max(s) <= {curve(4.2)}"), ndtr(level - 4.2)


def measured(places=300, dim=6):
    """The first place's value is known."""
    a, level, error = loadings(places, dim), humps(places), 0.1
    problem = field_of(lambda u: level + u @ a.T, dim, "max(s) <= 4.4", given=[pf.Measured("s[0]", 1.5, error)])
    gain = a @ a[0] / (1 + error**2)
    return problem, ndtr((level + 1.5 * gain - 4.4) / np.sqrt(1 - gain * (a @ a[0])))


def over_time(places=150, dim=4, years=20):
    a, level = 0.5 * loadings(places, dim), humps(places)
    loads = {"q": pf.Normal(mean=0, std=0.6, size="t")}
    problem = field_of(lambda u: level + u @ a.T, dim, "max(s) + q <= 4.3 - 0.02 * t", loads, time=range(1, years + 1))
    v = np.linspace(-8, 8, 801)
    room = 4.3 - 0.02 * np.arange(1, years + 1) - (level[:, None] + 0.5 * v)[..., None]
    return problem, -np.expm1(norm.logcdf(room / 0.6).sum(axis=2)) @ norm.pdf(v) * (v[1] - v[0])


def weak_zone(places=120):
    """The strength is a random field, and differs from place to place."""
    a, level = 0.6 * loadings(places, 4), humps(places)
    strength = {"r": pf.Field(pf.Normal(mean=4.6, std=0.8), np.linspace(0, 10, places), 3.0, "gaussian")}
    return field_of(lambda u: level + u @ a.T, 4, "s <= r", strength), ndtr(level - 4.6)


FIELDS = {
    each.__name__.replace("_", "-"): each
    for each in (ring, two_sided, products, stiffening, measured, over_time, weak_zone)
}


def judged(problem, exact, seed):
    """Over the places above 1% of the largest Pf: the share covered, the error, and the half-width."""
    own, matters = pf.run(problem, seed=seed).maps.checks["c"], exact > 0.01 * exact.max()
    low, high = own.pf_ci[matters].T
    is_covered = (low <= exact[matters]) & (exact[matters] <= high)
    half = np.log(high / np.maximum(low, 1e-300)) / 2
    return is_covered.mean(), np.median(np.abs(np.log(own.pf / exact)[matters])), np.median(half)


def accuracy(seeds):
    print("| Field | Places | Covered | Worst seed | Typical error | Typical half-width |\n" + "| --- " * 6 + "|")
    for name, make in FIELDS.items():
        problem, exact = make()
        covered, error, half = np.transpose([judged(problem, exact, 4000 + k) for k in range(seeds)])
        cells = f"{covered.mean():.0%} | {covered.min():.0%} | {error.mean():.0%} | {half.mean():.0%}"
        print(f"| {name} | {len(exact):,} | {cells} |", flush=True)


BLOCK = """
import sys, meshio, numpy as np
mesh, (a, b) = meshio.read(sys.argv[3]), map(float, sys.argv[1:3])
x, y, z = mesh.points.T
mesh.point_data["s"] = a * np.sin(np.pi * x) * np.abs(2 * z - 1) + b * y * x
mesh.write("out.vtk")
"""


def block(side):
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 3, indexing="ij"), axis=-1)
    first = np.arange(side**3).reshape((side,) * 3)[:-1, :-1, :-1].reshape(-1, 1)
    below = np.array([0, side**2, side**2 + side, side])
    return meshio.Mesh(grid.reshape(-1, 3), [("hexahedron", first + np.r_[below, below + 1])])


def large(side=80):
    """The time is that of the maps at the run's end, and the memory that of the whole run."""
    seconds, maps_of = {}, mapping.maps_of

    def timed(what, function, *arguments, **options):
        start = time.perf_counter()
        made = function(*arguments, **options)
        seconds[what] = time.perf_counter() - start
        return made

    mapping.maps_of = lambda *arguments: timed("maps", maps_of, *arguments)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        block(side).write(folder / "block.vtk")
        (folder / "solve.py").write_text(BLOCK)
        command = [sys.executable, "solve.py", "{{a}}", "{{b}}", folder / "block.vtk"]
        solver = pf.Command(command, output={"s": {"file": "out.vtk", "field": "s"}}, folder=folder)
        variables = {
            "a": pf.Normal(mean=100, std=15),
            "b": pf.Normal(mean=40, std=20),
            "fy": pf.LogNormal(mean=200, cov=0.05),
        }
        pf.run(
            pf.Problem(variables, solver, checks={"yield": "max(s) <= fy"}),
            seed=1,
            store=folder / "runs",
            tracking=False,
        )
        page = timed("page", pf.report, None, folder / "report.html", store=folder / "runs", tracking=False)
        timed(".vtu", pf.export, folder / "runs", folder / "where.vtu")
        times = ", ".join(f"{what} {taken:.1f} s" for what, taken in seconds.items())
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
        size = page.stat().st_size / 1e6
        print(f"A solid of {side**3:,} nodes: {times}; {memory:,.0f} MiB at most; a page of {size:.1f} MB.")


if __name__ == "__main__":
    large() if sys.argv[1:] == ["large"] else accuracy(int(sys.argv[1]))
