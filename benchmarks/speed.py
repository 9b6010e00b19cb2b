"""pfail's own time and memory. Run it on a quiet Linux machine with two cores.

python benchmarks/speed.py [PART ...]
"""

import functools
import itertools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits
from timing import alone, best_time

import pfail as pf
from pfail.experiments.catalogue import PLATE, WARREN
from pfail.store.model import StoredModel
from pfail.store.tables import Call, Store

PLATE_PROBLEM = pf.load("plate-lrvf")
NEW_STORES = (f"store{i}" for i in itertools.count())


def show(what: str, figure: str) -> None:
    print(f"| {what} | {figure} |", flush=True)


def python(*arguments: str) -> None:
    done = subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    assert b"MLflow" not in done.stdout, "a run that failed to track proves nothing about tracking's cost"


def monte_carlo() -> None:
    means, stds = np.array([PLATE_PROBLEM.variables[name].moments for name in PLATE_PROBLEM.response_inputs]).T

    def bare() -> int:
        rng, failures = np.random.default_rng(1), 0
        for _ in range(500):
            x = [mean + std * rng.standard_normal(20_000) for mean, std in zip(means, stds, strict=True)]
            failures += np.count_nonzero(PLATE.deflection(*x) >= np.exp(-4.8288 + 0.03 * rng.standard_normal(20_000)))
        return failures

    one, two = (best_time(functools.partial(pf.run, PLATE_PROBLEM, pf.MonteCarlo(n=10**7), workers=n)) for n in (1, 2))
    show(
        "Monte Carlo on the plate, against a bare NumPy loop",
        f"{one / best_time(bare):.2f} times; {1e7 / one:.2g} samples a second",
    )
    show("The same on two workers", f"{one / two:.2f} times as fast")
    small, large = (alone(f"pf.run(pf.load('plate-lrvf'), pf.MonteCarlo(n=10**{power}))")[1] for power in (6, 8))
    show("Its memory at 1e6 and 1e8 samples", f"{small:.0f} and {large:.0f} MiB")
    library = best_time(
        lambda: python("-c", "import pfail as pf; pf.run(pf.load('plate-lrvf'), pf.MonteCarlo(n=10**7))")
    )
    command = ("-m", "pfail", "run", "plate-lrvf", "--method", "mc", "--set", "n=1e7", "--fresh", "--store")
    untracked = best_time(lambda: python(*command, next(NEW_STORES), "--tracking", "off"))
    python(*command, "used")
    size = Path("used/store.db").stat().st_size / 2**20
    tracked = best_time(lambda: python(*command, "used"))
    show(
        "1e7 samples as a script, as the command, and with MLflow too",
        f"{library:.2f}, {untracked:.2f} and {tracked:.2f} s; a store of {size:.1f} MiB",
    )


def pair_sums() -> None:
    def bare() -> None:
        rng = np.random.default_rng(1)
        r = np.exp(-4.8288 + 0.03 * rng.standard_normal(10**7)) / (1.3e5 + 1.95e4 * rng.standard_normal(10**7))
        np.cumsum(r[np.argsort(r)])

    method = "pf.ImpSMC(n=10**5, m=10**7)"
    run = functools.partial(pf.run, pf.load("plate-hrvf"), pf.ImpSMC(n=10**5, m=10**7), seed=1)
    terms = ", ".join(f"{run().details[term]:.3g}" for term in ("phi1", "phi2", "xi12"))
    memory = alone(f"pf.run(pf.load('plate-hrvf'), {method})")[1]
    show(
        "ImpSMC on 1e12 pairs, against bare NumPy",
        f"{best_time(run) / best_time(bare):.2f} times; {memory:.0f} MiB; φ1, φ2, ξ12 = {terms}",
    )


def truss() -> None:
    stiffness, loads = np.random.default_rng(1).uniform(2e8, 4e8, (10_000, 23)), np.zeros((13, 2))
    loads[7:, 1] = -5e4
    free = np.setdiff1d(np.arange(26), [0, 1, 13])

    def one_at_a_time() -> None:
        for row in stiffness[:500]:
            matrix = np.zeros((26, 26))
            for (a, b), ea, length in zip(WARREN.bars, row, WARREN.lengths, strict=True):
                along = (WARREN.nodes[b] - WARREN.nodes[a]) / length
                ends, stretch = [2 * a, 2 * a + 1, 2 * b, 2 * b + 1], np.concatenate([-along, along])
                matrix[np.ix_(ends, ends)] += ea / length * np.outer(stretch, stretch)
            np.linalg.solve(matrix[np.ix_(free, free)], loads.ravel()[free])

    loop = 20 * best_time(one_at_a_time)
    pinned = pf.Truss(WARREN.nodes, WARREN.bars, {0: "xy", 6: "xy"})
    gains = [loop / best_time(functools.partial(each.displacements, stiffness, loads)) for each in (WARREN, pinned)]
    show(
        "The batched truss against a plain loop; made indeterminate", f"{gains[0]:.0f} and {gains[1]:.0f} times as fast"
    )


def adaptive() -> None:
    for name in ("plate-hrvf", "truss"):
        seconds = np.median([best_time(functools.partial(pf.run, pf.load(name), seed=seed), 1) for seed in range(5)])
        show(f"The adaptive method's own time on {name}", f"{seconds:.2f} s")
    for calls in (1000, 3000):
        seconds, memory = alone(
            "problem = pf.Problem({'u': pf.Normal(mean=0, std=1, size=100)}, limit_state='3 - sum(sin(u)) / 6')\n"
            f"assert pf.run(problem, cov=1e-4, budget={calls}, seed=1).calls == {calls}"
        )
        show(f"{calls:,} adaptive calls in 100 variables", f"{seconds:.0f} s; {memory:.0f} MiB")


def fields() -> None:
    beam = (
        "waves = np.cos(np.outer(np.arange(8), np.linspace(0, np.pi, OUTPUTS))) / np.arange(1, 9)[:, None]\n"
        "def solve(x, t): return {'stress': (1 + 0.2 * x @ waves) * (1 + 0.1 * np.tanh(x[0] * x[1])) / t}\n"
        "variables = {'x': pf.Normal(mean=0, std=1, size=8), 't': pf.LogNormal(mean=1, cov=0.05)}\n"
        "problem = pf.Problem(variables, solve, checks='max(stress) <= 1.9')\n"
        "result = pf.run(problem, cov=1e-4, budget=200, seed=1)\n"
        "assert result.calls == 200 and not any('peak' in warning for warning in result.warnings)"
    )
    for outputs in (10_000, 100_000, 500_000):
        seconds, memory = alone(beam.replace("OUTPUTS", str(outputs)))
        show(f"200 calls with {outputs:,} outputs each", f"{seconds / 200:.2f} s a call; {memory:.0f} MiB")
    seconds, memory = alone(
        f"import sys; sys.path.append({str(Path(__file__).parent)!r})\n"
        "from many_places import few_of_many\n"
        "assert pf.run(few_of_many(100_000, 5000, 30).problem, cov=1e-4, budget=65, seed=1).calls == 65"
    )
    show("65 calls with 100,000 outputs, 5,000 near the limit", f"{seconds / 65:.2f} s a call; {memory:.0f} MiB")
    seconds, _ = alone(
        "slopes = np.random.default_rng(0).standard_normal((200, 10))\n"
        "slopes /= np.linalg.norm(slopes, axis=1, keepdims=True)\n"
        "def solve(x): return {f'm{k}': y + 0.03 * y**2 + 0.02 * x[k % 10] ** 2 for k, y in enumerate(slopes @ x)}\n"
        "problem = pf.Problem({'x': pf.Normal(mean=0, std=1, size=10)}, solve, {f'm{k}': 4.8 for k in range(200)})\n"
        "assert pf.run(problem, seed=1).stop == 'target'"
    )
    show("200 modes in 10 variables, to the target", f"{seconds:.0f} s")


def random_field() -> None:
    seconds, memory = alone(
        "field = pf.Field(pf.LogNormal(mean=1, cov=0.1), np.random.default_rng(0).random((100_000, 2)), 0.1)\n"
        "field.from_standard(np.random.default_rng(1).standard_normal((20, field.width)))"
    )
    show("20 draws of a rough random field on 100,000 points", f"{seconds:.0f} s; {memory:.0f} MiB")


def outside_calls() -> None:
    solver = pf.Command("echo {{x}}", output={"pattern": r"(\S+)"})
    problem = pf.Problem({"x": pf.Normal(mean=0, std=1)}, solver, 2)
    bare = best_time(lambda: [subprocess.run(["echo", "1"], capture_output=True) for _ in range(300)])
    with Store("big") as store:
        model, points = StoredModel(store, problem, lambda: None).number, np.arange(1e6).view("V8").tolist()
        store.add(model, points, [Call(point, 0.0, None) for point in points])
    costs = [
        (
            best_time(
                functools.partial(pf.run, problem, pf.MonteCarlo(n=300), store=folder, fresh=True, tracking=False)
            )
            - bare
        )
        / 0.3
        for folder in ("small", "big")
    ]
    show(
        "Own cost of an outside call, in a new store and in one of a million points",
        f"{costs[0]:.1f} and {costs[1]:.1f} ms",
    )


def tracking() -> None:
    def timed(*arguments: str) -> float:
        return best_time(lambda: python("-m", "pfail", *arguments, "--store", next(NEW_STORES)), 2)

    def command(*arguments: str) -> float:
        return timed(*arguments) - timed(*arguments, "--tracking", "off")

    show("What tracking adds to a run on a new store", f"{command('run', 'linear', '--method', 'form'):.1f} s")
    few, many = (
        command("study", "linear", "--method", "is", "--set", "n=100", "--seeds", seeds) for seeds in ("10", "110")
    )
    show("What it adds to each repeat of a study", f"{10 * (many - few):.0f} ms")


def report() -> None:
    def loads(count: int) -> dict[str, pf.Normal]:
        return {f"x{k}": pf.Normal(mean=0, std=1) for k in range(count)}

    checks = {f"check {k}": f"x{k % 10} + 0.3 * response <= {3.5 + k / 200}" for k in range(200)}
    problems = {
        "1,000 variables": pf.Problem(loads(1000), " + ".join(loads(1000)), 90),
        "200 checks": pf.Problem(loads(10), "x0 - x1", checks=checks),
    }
    for size, problem in problems.items():
        pf.run(problem, seed=1, budget=100, store=(store := next(NEW_STORES)), tracking=False)
        seconds = best_time(functools.partial(python, "-m", "pfail", "report", "--store", store, "--tracking", "off"))
        show(f"pfail report, with {size}", f"{seconds:.1f} s; {Path('report.html').stat().st_size / 1e6:.2f} MB")


def start_up() -> None:
    commands = [sys.executable, "-m", "pfail", "--help"], [sys.executable, "-c", "import scipy.stats"]
    seconds = (best_time(functools.partial(subprocess.run, each, check=True, capture_output=True)) for each in commands)
    show("pfail --help, and importing scipy.stats", "{:.2f} and {:.2f} s".format(*seconds))


def growth() -> None:
    jobs = {
        "variables, 1,000 to 10,000, Monte Carlo": (
            "names = [f'x{i}' for i in range(1000 * TIMES)]\n"
            "problem = pf.Problem(dict.fromkeys(names, pf.Normal(mean=0, std=1)), limit_state=' + '.join(names))\n"
            "pf.run(problem, pf.MonteCarlo(n=2000))"
        ),
        "samples a level, 10,000 to 100,000, subset": "pf.run(pf.load('truss'), pf.Subset(n=10_000 * TIMES))",
        "stored points, 20,000 to 200,000, with export": (
            "pf.run(pf.load('linear'), pf.MonteCarlo(n=20_000 * TIMES), store='gTIMES', keep_all=True, "
            "tracking=False)\n"
            "pf.export('gTIMES', 'calls.csv')"
        ),
        "time steps, 50 to 500, with a load drawn for each": (
            "load = pf.Gumbel(mean=1, cov=0.2, size='t')\n"
            "variables = {'k': pf.LogNormal(mean=1, cov=0.1), 'q': load}\n"
            "check = 'response * q <= 3.2 - 0.01 * t / TIMES'\n"
            "pf.run(pf.Problem(variables, '1 / k', checks=check, time=range(1, 50 * TIMES + 1)), seed=1)"
        ),
        "study runs, 100 to 1,000": (
            "pf.study(pf.load('linear'), pf.ImpSMC(n=50), seeds=100 * TIMES, store='sTIMES', tracking=False)"
        ),
    }
    for label, code in jobs.items():
        (t1, m1), (t10, m10) = (alone(code.replace("TIMES", times)) for times in ("1", "10"))
        show(f"Ten times the {label}", f"{t10 / t1:.1f} times the time; {m1:.0f} to {m10:.0f} MiB")


PARTS = [
    monte_carlo,
    pair_sums,
    truss,
    adaptive,
    fields,
    random_field,
    outside_calls,
    tracking,
    report,
    start_up,
    growth,
]

if __name__ == "__main__":
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    print("| What | Measured |\n| --- | --- |")
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        os.chdir(folder)
        for part in PARTS:
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                part()
