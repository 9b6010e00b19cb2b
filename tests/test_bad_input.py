"""Whatever is passed gets a message or an answer, and never a traceback."""

import contextlib
import inspect
import warnings

import numpy as np
import pytest
from helpers import ROOT, U, assert_near, cli, normals, write
from scipy import stats

import pfail as pf

ODD = [
    None,
    5,
    -1.5,
    True,
    "",
    "a\0b",
    "x" * 5000,
    "\udcff",
    b"x",
    [],
    [None],
    {"a": None},
    np.ones(3),
    np.ones((2, 2)),
    len,
]
MODEL = "def f(U):\n    return 3 - U"
CALLS = {
    "Problem": lambda: (pf.Problem, {"variables": {"U": U}, "response": "U", "capacity": 3}),
    "run": lambda: (pf.run, {"problem": normals("3 - U"), "budget": 3, "tracking": False}),
    "check": lambda: (pf.check, {"problem": normals("3 - U")}),
    "sensitivity": lambda: (pf.sensitivity, {"problem": normals("3 - U"), "budget": 3, "tracking": False}),
    "learn": lambda: (pf.learn, {"problem": normals("3 - U"), "store": "runs", "tracking": False}),
    "load_surrogate": lambda: (pf.load_surrogate, {"path": ROOT / "tests/fixtures/format-2/kept.npz"}),
    "load": lambda: (pf.load, {}),
    "init": lambda: (pf.init, {}),
    "export": lambda: (pf.export, {"store": "runs", "output": "calls.csv"}),
    "report": lambda: (pf.report, {"store": "runs", "tracking": False}),
    "Command": lambda: (pf.Command, {"command": "echo {{U}}", "output": {"pattern": "(.+)"}}),
    "CalculiX": lambda: (pf.CalculiX, {"deck": "job.inp", "output": {"displacement": 1}}),
    "Abaqus": lambda: (pf.Abaqus, {"deck": "job.inp", "output": {"displacement": 1}}),
    "PythonFile": lambda: (pf.PythonFile, {"target": "model.py:f"}),
    "UMBridge": lambda: (pf.UMBridge, {"url": "http://127.0.0.1:1", "inputs": ["U"]}),
}


@pytest.mark.parametrize("name", CALLS)
def test_any_value_for_any_argument(name):
    write("model.py", MODEL)
    write("job.inp", "*NODE\n1, {{U}}\n*STEP\n*STATIC\n*END STEP")
    pf.run(normals("3 - U"), "form", store="runs", tracking=False)
    function, good = CALLS[name]()
    tracebacks = []
    for key in inspect.signature(function).parameters.keys() - {"tracking"}:
        for value in ODD:
            try:
                with contextlib.suppress(pf.PfailError):
                    function(**good | {key: value})
            except Exception as error:
                tracebacks.append(f"{key}={value!r:.20}: {error!r:.80}")
    assert not tracebacks, "\n".join(tracebacks)


@pytest.mark.parametrize(
    "arguments",
    [
        "run LONG.toml",
        "run linear --store LONG",
        "run linear --learn-from LONG",
        "init LONG",
        "init --deck LONG",
        "export --store LONG",
    ],
)
def test_a_very_long_name(arguments):
    done = cli(*arguments.replace("LONG", "x" * 5000).split())
    assert (done.returncode, done.stderr.count("\n")) == (2, 1) and "too long" in done.stderr and len(done.stderr) < 200


def test_bounds_can_be_an_array():
    assert pf.run(normals("3 - U", response_bounds=np.array([-9, 9])), "form").beta == pytest.approx(3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "law",
    [pf.Weibull(shape=0.1, scale=1), pf.Frechet(shape=0.1, scale=1), pf.LogNormal(log_mean=0, log_std=9)],
    ids=repr,
)
def test_a_very_wide_distribution_leaks_no_warning(law):
    problem = pf.Problem({"x": law, "r": U}, "x", f"{law.from_standard(np.array(2.0))} * exp(r)")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pf.check(problem)
        for method in ("adaptive", "mc", "form", "is", "impsmc", "line", "subset"):
            pf.report(
                pf.run(
                    problem, method, seed=1, budget=40 if method == "adaptive" else 3000, store="runs", tracking=False
                ),
                store="runs",
                tracking=False,
            )


def test_the_choices_of_a_parameter_are_listed_once():
    with pytest.raises(pf.InputError, match="Choose from") as refusal:
        pf.Normal(mean=1, wobble=2)
    assert str(refusal.value).count("mean") == 1


@pytest.mark.parametrize(("mean", "exact"), [(45, 1.557e-3), (-42, 1.0)])
def test_a_cut_far_in_the_tail(mean, exact):
    law, oracle = pf.Normal(mean=mean, std=1, lower=1, upper=2), stats.truncnorm(1 - mean, 2 - mean, mean)
    u = np.linspace(-5, 5, 11)
    assert law.from_standard(u) == pytest.approx(oracle.ppf(stats.norm.cdf(u)), rel=1e-7)
    assert law.to_standard(law.from_standard(u)) == pytest.approx(u, abs=1e-4)
    assert oracle.cdf(1.85) == pytest.approx(exact, rel=1e-3)
    assert_near(pf.run(pf.Problem({"X": law}, limit_state="X - 1.85"), "mc", seed=1), exact)
