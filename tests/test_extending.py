"""A user's own surrogate plugs in, and a new method, surrogate or solver is one new file."""

import importlib
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_consistent, assert_near, normals, stored_run, write
from scipy.special import ndtr
from sklearn.linear_model import BayesianRidge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pfail as pf
from pfail.models import regressor

PROBLEM = normals("3 - a - 0 * b", "a", "b")


class Plane(pf.Fitted):
    def __init__(self, slopes, fits):
        self.slopes, self.fits = slopes, fits

    def predict(self, x):
        return self.slopes[0] + x @ self.slopes[1:], 0.02

    def save(self):
        return {"fits": self.fits}


class LeastSquares(pf.Surrogate):
    def fit(self, observations, previous):
        print(fits := int(previous.get("fits", 0)) + 1)
        return Plane(
            np.linalg.lstsq(np.c_[np.ones(len(observations.x)), observations.x], observations.y, None)[0], fits
        )


def test_what_a_fit_saves_reaches_the_next_even_after_a_stop(capsys):
    method = pf.Adaptive(surrogate=LeastSquares())
    stored_run(PROBLEM, method, budget=10)
    assert_near(stored_run(PROBLEM, method), ndtr(-3))
    fits = list(map(int, capsys.readouterr().out.split()))
    assert len(fits) > 3 and fits == list(range(1, len(fits) + 1))


@pytest.mark.parametrize("surrogate", [BayesianRidge(), make_pipeline(StandardScaler(), BayesianRidge())], ids=str)
def test_a_regressor_with_its_own_spread_is_used_as_it_is(surrogate, monkeypatch):
    monkeypatch.setattr(regressor, "CrossValidated", None)
    assert_near(pf.run(PROBLEM, pf.Adaptive(surrogate=surrogate), seed=1), ndtr(-3))


@pytest.mark.slow
def test_a_surrogate_that_claims_no_spread_is_not_believed(monkeypatch):
    monkeypatch.setattr(Plane, "predict", lambda self, x: (self.slopes[0] + x @ self.slopes[1:], 0.0))
    problem = normals("5 - a - b - 0.15 * a^2 - 0.3 * sin(3 * b)", "a", "b")
    method = pf.Adaptive(surrogate=LeastSquares())
    assert_consistent([pf.run(problem, method, cov=0.1, seed=seed) for seed in range(12)], 1.792e-3, bias=0.03)


@pytest.mark.parametrize(
    ("owner", "name", "fault", "words"),
    [
        (LeastSquares, "fit", lambda *_: None, "not a pf.Fitted"),
        (LeastSquares, "fit", lambda *_: 1 / 0, "ZeroDivisionError"),
        (Plane, "predict", lambda self, x: x[:, 0], "a mean and a standard deviation"),
        (Plane, "predict", lambda self, x: (x[:, 0], np.nan), "not finite"),
        (Plane, "save", lambda self: {"me": self}, "arrays of numbers"),
    ],
)
def test_a_faulty_surrogate_gets_one_message(owner, name, fault, words, monkeypatch):
    monkeypatch.setattr(owner, name, fault)
    with pytest.raises(pf.InputError, match=words):
        pf.run(PROBLEM, pf.Adaptive(surrogate=LeastSquares()), seed=1)


@pytest.fixture
def add_file(monkeypatch):
    def add(package, text):
        home = importlib.import_module(f"pfail.{package}")
        write("added/novel.py", f"import numpy as np\nimport pfail as pf\n{text}")
        monkeypatch.setattr(home, "__path__", [*home.__path__, str(Path("added").absolute())])

    yield add
    for name in [name for name in sys.modules if name.endswith(".novel")]:
        del sys.modules[name]


def test_a_new_method_is_one_file(add_file):
    add_file("estimators", "class Novel(pf.FORM):\n    name = 'novel'")
    assert pf.run(PROBLEM, "novel").beta == pytest.approx(3)


def test_a_new_surrogate_is_one_file(add_file):
    add_file("models", "import test_extending\nclass Novel(test_extending.LeastSquares):\n    name = 'novel'")
    assert_near(pf.run(PROBLEM, pf.Adaptive(surrogate="novel"), seed=1), ndtr(-3))


SPRING = """
class Spring(pf.Solver):
    file_key, inputs = "spring", ("x",)
    def __init__(self, k, count=1): self.k = k * count
    def fingerprint(self): return str(self.k)
    def solve(self, inputs): return pf.Solution(inputs["x"][:, None] / self.k)
"""


def test_a_new_solver_is_one_file(add_file):
    add_file("solvers", SPRING)
    text = 'capacity = 0.5\n[variables]\nx = { dist = "normal", mean = 0, std = 1 }\n[response]\nspring = 2\ncount = 3'
    assert pf.run(pf.load(write("p.toml", text)), "form").beta == pytest.approx(3)
    with pytest.raises(pf.InputError, match="does not suit spring.*cuont"):
        pf.load(write("p.toml", text.replace("count", "cuont")))


PLUG_INS = """
import pfail as pf
from test_extending import LeastSquares

class Novel(pf.FORM):
    name = "novel"

class Halving(pf.Command):
    def __init__(self, marker):
        super().__init__(f"awk 'BEGIN {{ print {marker} / 2 }}'", output={"pattern": r"(\\S+)"})
"""
ENTRY_POINTS = """
[pfail.methods]
novel = plug_ins:Novel
broken = absent_package:Novel
misfit = plug_ins:Halving
[pfail.surrogates]
plane = plug_ins:LeastSquares
[pfail.solvers]
halving = plug_ins:Halving
"""


@pytest.fixture
def installed(monkeypatch):
    write("site/plug_ins.py", PLUG_INS)
    write("site/plug_ins-1.0.dist-info/METADATA", "Metadata-Version: 2.1\nName: plug-ins\nVersion: 1.0\n")
    write("site/plug_ins-1.0.dist-info/entry_points.txt", ENTRY_POINTS)
    monkeypatch.syspath_prepend("site")


def test_another_package_adds_a_method_a_surrogate_and_a_solver(installed):
    text = 'capacity = 1.5\n[variables]\nx = { dist = "normal", mean = 0, std = 1 }\n[response]\nhalving = "{{x}}"'
    problem = pf.load(write("p.toml", text))
    assert pf.run(problem, "novel").beta == pytest.approx(3, rel=1e-3)
    assert_near(pf.run(problem, pf.Adaptive(surrogate="plane"), seed=1), ndtr(-3))


@pytest.mark.parametrize(("name", "words"), [("broken", "cannot be loaded"), ("misfit", "no subclass of pf.Estimator")])
def test_a_faulty_plug_in_gets_one_message_and_harms_no_other(installed, name, words):
    with pytest.raises(pf.InputError, match=f"'{name}'.*{words}"):
        pf.run(PROBLEM, name)
    assert pf.run(PROBLEM, "form").beta == pytest.approx(3)
