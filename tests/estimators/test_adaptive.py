import sys

import numpy as np
import pytest
from hard_problems import HARD
from helpers import U, assert_consistent, assert_near, normals, write
from scipy.special import ndtr
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression

import pfail as pf
from pfail.experiments.catalogue import CATALOGUE, FOUR_BRANCHES


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "seeds", "calls"),
    [
        ("plate-hrvf", 20, 20),
        ("plate-lrvf", 10, 24),
        ("crack-1", 10, 20),
        ("convex", 10, 24),
        ("damper", 20, 40),
        ("four-branch", 20, 45),
        ("truss", 10, 100),
    ],
)
def test_few_calls_and_a_true_interval(name, seeds, calls):
    results = [pf.run(pf.load(name), seed=seed) for seed in range(500, 500 + seeds)]
    assert_consistent(results, CATALOGUE[name].reference, bias=0.01)
    assert np.median([result.calls for result in results]) <= calls
    assert np.sqrt(np.mean([(result.pf / CATALOGUE[name].reference - 1) ** 2 for result in results])) < 0.07
    assert all(result.stop == "target" for result in results) and sum(bool(result.warnings) for result in results) <= 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "one-in-a-billion",
        "hidden-2",
        "hidden-behind",
        "two-modes-10",
        "thin-slab",
        "cliff",
        "pass-or-fail-5",
        "collapse-1",
        "collapse-4",
        "plateau",
        "three-digits",
        "noisy",
        "heavy-tails",
        "capacity-of-twenty",
    ],
)
def test_hard_problems(name):
    result = pf.run(HARD[name].problem, cov=0.07, seed=500)
    assert_near(result, HARD[name].exact)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hidden-10", "hidden-cliff"])
def test_a_mode_that_only_a_far_call_shows_is_followed_inwards(name):
    results = [pf.run(HARD[name].problem, seed=seed) for seed in range(500, 506)]
    assert_consistent(results, HARD[name].exact, bias=0.01)


def strut(P, Q, E, A, k, e0, T):
    """It bows only close to its buckling load."""
    ratio = (0.3 * Q / 50 + 0.7 * T) / (1.85 * E * k**0.8)
    bow = 0.02 * e0 * ratio / np.maximum(1 - ratio, 0.02) + 400 * np.logaddexp(0, (ratio - 1) * 60) / 60
    return {"sag": (P + 0.5 * Q) / (E * A) / 10, "bow": bow}


@pytest.mark.slow
def test_a_run_does_not_stop_on_a_fit_that_has_just_missed():
    scatter = {"E": 0.06, "A": 0.05, "k": 0.2, "e0": 0.25, "T": 0.15}
    variables = {"P": pf.Gumbel(mean=100, cov=0.2), "Q": pf.LogNormal(mean=50, cov=0.2)}
    variables |= {name: pf.LogNormal(mean=1, cov=cov) for name, cov in scatter.items()}
    problem = pf.Problem(variables, strut, checks={"sag": "sag <= 25", "bow": "bow <= 25"})
    assert_consistent([pf.run(problem, seed=seed) for seed in (6, 11)], 1.118e-3, bias=0.01)  # from 2e7 samples


class Biased(LinearRegression):
    def predict(self, X):
        return super().predict(X) - 0.4


@pytest.mark.slow
@pytest.mark.parametrize(
    "surrogate", [DummyRegressor(), DummyRegressor(strategy="constant", constant=-3), Biased()], ids=repr
)
def test_a_wrong_surrogate_only_costs_more(surrogate):
    problem, exact = pf.Problem({"a": U, "b": U, "r": U}, "a + b", "2 + r"), ndtr(-2 / 3**0.5)
    results = [pf.run(problem, pf.Adaptive(surrogate=surrogate), cov=0.12, seed=seed) for seed in range(25)]
    assert_consistent(results, exact)
    assert np.median([result.calls for result in results]) > pf.run(problem, cov=0.12, seed=0).calls


@pytest.mark.slow
def test_the_neural_surrogate():
    result = pf.run(pf.load("plate-hrvf"), pf.Adaptive(surrogate="nn"), seed=1)
    assert_near(result, 6.235e-3)
    assert result.calls <= 50


def test_without_pytorch_the_message_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(pf.InputError, match=r"pip install \"\.\[nn\]\""):
        pf.Adaptive(surrogate="nn")


@pytest.mark.parametrize("capacity", ["r", "3.6"])
def test_units_never_matter(capacity):
    variables = {"a": pf.Gumbel(mean=1, cov=0.2), "b": pf.LogNormal(mean=1, cov=0.1), "r": pf.Normal(mean=3.6, std=0.3)}
    pa, gpa = (
        pf.run(pf.Problem(variables, f"{unit} * (a^2 / b + sin(b))", f"{unit} * {capacity}"), seed=3)
        for unit in (1e9, 1)
    )
    assert pa.calls == gpa.calls and pa.pf == pytest.approx(gpa.pf, rel=1e-6)


def test_the_result_explains_itself():
    result = pf.run(pf.Problem({"a": U, "b": U, "r": U}, "2 * a + b", "9 + 2 * r"), seed=1)
    details = result.details
    assert sum(details["variance_parts"].values()) == pytest.approx(result.variance)
    assert (
        list(details["variance_parts"]) == ["surrogate", "pool", "capacity"]
        and result.capacity_samples > 1000 * result.calls
    )
    assert details["importance"] == pytest.approx({"a": 4 / 9, "b": 1 / 9, "r": 4 / 9}, abs=0.01)
    assert details["design_point"] == pytest.approx({"a": 2, "b": 1, "r": -2}, abs=0.05)
    assert details["surrogate_error"]["rms"] < 0.01


def test_modes_stated_apart_are_learnt_apart():
    result = pf.run(pf.load("four-branch").replace(limit_state=list(FOUR_BRANCHES)), seed=1)
    assert_near(result, 2.223e-3)
    assert result.calls <= 40
    assert [mode["share"] for mode in result.details["modes"].values()] == pytest.approx(
        [0.395, 0.395, 0.105, 0.105], abs=0.04
    )


def test_a_response_with_no_random_variable():
    assert_near(pf.run(pf.Problem({"s": 1.0, "r": U}, "s", "4 + r"), seed=1), ndtr(-3))


def test_a_solver_that_dies_only_where_nothing_matters():
    result = pf.run(normals("2 - U1 + 0 * sqrt(4.2 - hypot(U1, U2))", "U1", "U2"), seed=1)
    assert_near(result, ndtr(-2))


@pytest.mark.slow
def test_a_tight_target_grows_the_pool_and_not_the_calls():
    result = pf.run(pf.load("convex"), cov=0.003, seed=1)
    assert_near(result, 4.207e-3)
    assert result.calls < 80


def test_it_learns_from_the_stores_earlier_calls():
    problem = pf.load("truss-10")
    first = pf.run(problem, seed=1, store="runs", tracking=False)
    again = pf.run(problem, seed=2, store="runs", tracking=False, learn_from="store")
    assert_near(again, 1.519e-3)
    assert again.solver_runs < first.calls


@pytest.mark.slow
def test_wrong_old_runs_do_not_bias_it():
    x = np.random.default_rng(0).normal(0, 2, (40, 2)).tolist()
    write(
        "old.csv", "job;U1;U2;g\n" + "".join(f"{i};{a};{b};{3.3 - a}\n".replace(".", ",") for i, (a, b) in enumerate(x))
    )
    results = [
        pf.run(normals("3 - U1 + 0.02 * U2", "U1", "U2"), cov=0.1, seed=seed, learn_from="old.csv")
        for seed in range(12)
    ]
    assert_consistent(results, ndtr(-3), bias=0.03)


@pytest.mark.slow
def test_a_response_capped_at_the_threshold():
    results = [pf.run(normals("max(0, 3.5 - a - b)", "a", "b"), seed=seed) for seed in range(20)]
    assert_consistent(results, ndtr(-3.5 / 2**0.5))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limit_state", "capacity", "exact"),
    [
        ("a", "4 + r", ndtr(-4 / 2**0.5)),  # the pool's error leads
        ("a + 0.3 * sin(40 * b)", "4 + r", None),  # the surrogate's
    ],
)
def test_the_own_cov_is_the_real_scatter_and_the_interval_is_no_wider_than_it_needs(limit_state, capacity, exact):
    problem = pf.Problem({"a": U, "b": U, "r": U}, limit_state, capacity)
    exact = exact or ndtr((0.3 * np.sin(np.linspace(0, 2 * np.pi, 1000, endpoint=False)) - 4) / 2**0.5).mean()
    results = [pf.run(problem, cov=0.1, seed=seed) for seed in range(40)]
    scatter = np.sqrt(np.mean([(result.pf / exact - 1) ** 2 for result in results]))
    assert 0.7 < np.sqrt(np.mean([result.cov**2 for result in results])) / scatter < 1.6
    assert 1.5 < np.median([np.log(result.ci[1] / result.ci[0]) / 2 for result in results]) / scatter < 3.6
    assert_consistent(results, exact)
