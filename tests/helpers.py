"""What many tests share."""

import json
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from scipy.stats import binom, chi2

import pfail as pf

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
PFAIL = [sys.executable, "-m", "pfail"]
U = pf.Normal(mean=0, std=1)
SAMPLERS = ["adaptive", "mc", "is", "smc", "impsmc", "subset", "line", "sis"]
ALL_METHODS = [*SAMPLERS, "form", "sorm"]


def normals(limit_state, *names, **options):
    return pf.Problem(dict.fromkeys(names or ["U"], U), limit_state=limit_state, **options)


def assert_near(result, exact, rel=0.02):
    """Within 4 of its own standard errors; a method with no error bar, within `rel`."""
    assert result.stop in ("target", "done"), result
    allowed = rel * exact if result.cov is None else max(4 * result.cov * result.pf, 1e-3 * exact)
    assert abs(result.pf - exact) <= allowed, result


def standard_scores(results, exact):
    """Each run's error in log Pf, in the standard errors that its 95% interval claims on that side."""
    pf_, low, high = np.log(np.maximum([(result.pf, *result.ci) for result in results], 1e-300)).T
    error = pf_ - np.log(exact)
    return 1.96 * error / np.where(error > 0, pf_ - low, high - pf_)


def assert_unbiased(results, exact, bias=0.0):
    ratios = np.array([result.pf for result in results]) / exact
    scatter = ratios.std(ddof=1)
    if len(results) <= 3:  # so few lie close together by chance once in 14 times
        scatter = max(scatter, min(result.cov for result in results))
    assert abs(ratios.mean() - 1) <= bias + 3.5 * scatter / len(ratios) ** 0.5 + 0.002, ratios.mean()


def assert_consistent(results, exact, bias=0.0):
    """For a few runs, which can show a gross error but not an interval's coverage. tests/calibration shows that."""
    assert_unbiased(results, exact, bias)
    scores = standard_scores(results, exact)
    assert (np.abs(scores) > 1.96).sum() <= binom.ppf(0.99, len(scores), 0.05), scores
    assert scores @ scores <= chi2.ppf(0.999, len(scores)), scores


def assert_calibrated(results, exact, bias=0.0):
    """An interval that covers 85% fails this 9 times in 10."""
    assert len(results) >= 150, "too few runs to tell"
    assert_unbiased(results, exact, bias)
    misses = sum(not result.ci[0] <= exact <= result.ci[1] for result in results)
    assert misses < binom.ppf(0.1, len(results), 0.15), f"{misses} of {len(results)}"


def cli(*arguments, **options):
    return subprocess.run([*PFAIL, *map(str, arguments)], capture_output=True, text=True, timeout=300, **options)


def cli_json(*arguments, status=0, **options):
    done = cli(*arguments, "--json", **options)
    assert done.returncode == status, done.stderr
    return json.loads(done.stdout)


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return Path(name)


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def is_gone(pid):
    import psutil

    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def mlflow_runs(store, experiment):
    from mlflow import MlflowClient

    client = MlflowClient(store if "://" in str(store) else f"sqlite:///{Path(store).absolute()}/mlflow.db")
    return client, client.search_runs([client.get_experiment_by_name(experiment).experiment_id])


def solved(solver, **point):
    """One call of a solver: its first response, and its fault if it has one."""
    solution = solver.solve({name: np.array([value], dtype=float) for name, value in point.items()})
    return solution.values[0, 0], solution.faults.get(0)


def stored_run(problem, method="adaptive", **options):
    return pf.run(problem, method, **{"seed": 1, "store": "runs", "tracking": False} | options)


def logged_problem(seconds=0.0, extra=""):
    """A problem whose outside solver notes each call's start and end in calls.log."""
    log = Path("calls.log").absolute()
    write("deck.txt", "{{x}} {{y}}\n")
    write(
        "solver.sh",
        f'read x y < deck.txt\necho "start $x $y" >> "{log}"\n{extra}\nsleep {seconds}\n'
        f'awk "BEGIN {{ printf \\"S = %.12e\\", $x + 0.1 * ($y)^2 }}"\necho "end $x $y" >> "{log}"\n',
    )
    return write(
        "problem.toml",
        '[variables]\nx = { dist = "normal", mean = 0, std = 1 }\ny = { dist = "gumbel", mean = 0, std = 1 }\n'
        'r = { dist = "normal", mean = 3.5, std = 0.3 }\n[response]\ncommand = "sh solver.sh"\n'
        'templates = ["deck.txt"]\noutput = { pattern = \'S = (\\S+)\' }\n[capacity]\nexpression = "r"\n',
    )


def logged(word):
    lines = Path("calls.log").read_text().splitlines() if Path("calls.log").exists() else []
    return [line.partition(" ")[2] for line in lines if line.startswith(word)]
