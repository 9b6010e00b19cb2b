"""Small cases that reliability tools get wrong, across every method that they touch."""

import math

import numpy as np
import pytest
from hard_problems import HARD, over_normal
from helpers import ALL_METHODS, SAMPLERS, U, assert_calibrated, assert_consistent, assert_near, normals
from scipy.special import ndtr

import pfail as pf
from pfail.pipeline.methods import as_method

WITH_IMPORTANCE = ("adaptive", "form", "sorm", "is", "impsmc", "line")
every_method = pytest.mark.parametrize("method", ALL_METHODS)
every_sampler = pytest.mark.parametrize("method", SAMPLERS)


@every_method
@pytest.mark.parametrize("limit_state", ["3 - U1", pf.vectorized(lambda **x: 3 - x["U1"])], ids=["named", "passed"])
def test_unused_inputs(method, limit_state):
    idle = {f"x{i}": (pf.LogNormal, pf.Gumbel)[i % 2](mean=10, cov=0.2) for i in range(6)}
    result = pf.run(pf.Problem({**idle, "U1": U}, limit_state=limit_state), method, seed=1)
    assert_near(result, 1.3499e-3)
    if method in WITH_IMPORTANCE:
        assert result.details["importance"] == pytest.approx(dict.fromkeys(idle, 0) | {"U1": 1}, abs=1e-4)


@every_method
@pytest.mark.parametrize("constant", [8, pf.Normal(mean=8, std=0)], ids=["number", "std-0"])
def test_a_constant(method, constant):
    result = pf.run(pf.Problem({"c": constant, "U": U}, limit_state="3 + (c - 8) - U"), method, seed=1)
    assert_near(result, 1.3499e-3)
    assert method not in WITH_IMPORTANCE or result.details["importance"]["c"] == 0


@pytest.mark.slow
@every_method
@pytest.mark.parametrize("separable", [True, False])
def test_rounded_output(method, separable):
    variables = {"R": pf.Normal(mean=10, std=1), "S": pf.Normal(mean=7, std=1)}
    if separable:
        problem = pf.Problem(variables, response=lambda R: -float(f"{R:.3g}"), capacity="-S")
    else:
        problem = pf.Problem(variables, limit_state=lambda R, S: float(f"{R:.3g}") - S)
    result = pf.run(problem, method, seed=1)
    assert result.stop in ("target", "done") and result.pf == pytest.approx(
        1.695e-2, rel=max(0.1, 4 * (result.cov or 0))
    )


@every_method
@pytest.mark.parametrize(("limit_state", "beta"), [("-2 - U", -2), ("U", 0)])
def test_the_mean_fails(method, limit_state, beta):
    result = pf.run(normals(limit_state), method, seed=1)
    assert_near(result, ndtr(-beta))
    assert result.beta == pytest.approx(beta, abs=1e-6 if result.cov is None else 0.6)


@every_method
def test_everything_fails(method):
    result = pf.run(normals("-1 - U^2"), method, seed=1)
    assert result.pf == pytest.approx(1, abs=1e-9) and result.beta < -5
    assert result.stop == ("stalled" if method in ("form", "sorm") else "target")


@every_method
def test_nothing_fails(method):
    result = pf.run(normals("1 + U^2"), method, seed=1)
    assert (result.stop, result.pf, result.cov) == ("stalled", 0, None) and result.warnings
    assert 0 == result.ci[0] < result.ci[1] <= (1 if method in ("form", "sorm") else 0.05)


@pytest.mark.parametrize("method", [pf.MonteCarlo(n=1000), pf.SMC(n=1000)])
def test_no_failure_seen(method):
    result = pf.run(normals("4 - U"), method, seed=1)
    assert result.pf == 0 and result.cov is None and result.ci == pytest.approx((0, 3.68e-3), rel=1e-2)
    assert result.to_dict()["beta"] is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "seeds"),
    [("mc", 25), ("is", 200), ("impsmc", 150), ("subset", 20), ("sis", 20), ("line", 20), ("adaptive", 25)],
)
def test_an_early_stop(method, seeds):
    judge = assert_calibrated if seeds >= 150 else assert_consistent
    judge([pf.run(normals("4 - U"), method, seed=seed) for seed in range(seeds)], 3.167e-5, bias=0.01)


@every_sampler
def test_each_target_is_met(method):
    problem = pf.load("convex")
    rough, fine = (pf.run(problem, method, cov=cov, seed=1) for cov in (0.2, 0.02))
    assert rough.cov <= 0.2 and fine.cov <= 0.02 and rough.calls <= fine.calls
    assert_near(fine, 4.207e-3)


@every_method
@pytest.mark.parametrize(
    ("law", "limit_state", "exact"),
    [(pf.Gumbel(location=10, scale=2), "24 - X", 9.115e-4), (pf.Gumbel(mean=-100, cov=0.2), "-20 - X", 3.316e-3)],
    ids=["convention", "negative-mean"],
)
def test_parameters_mean_what_they_say(method, law, limit_state, exact):
    assert_near(pf.run(pf.Problem({"X": law}, limit_state=limit_state), method, seed=1), exact)


@pytest.mark.parametrize("method", ["form", "sorm"])
@pytest.mark.parametrize("limit_state", ["sqrt(X) - 1", lambda X: math.sqrt(X) - 1], ids=["nan", "raises"])
def test_undefined_at_a_trial_point(method, limit_state):
    result = pf.run(pf.Problem({"X": pf.Normal(mean=10, std=3)}, limit_state=limit_state), method)
    assert result.beta == pytest.approx(3, abs=1e-3) and result.failed_calls > 0


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "n"), [(pf.Subset, 10), (pf.Subset, 20), (pf.Subset, 25), (pf.SIS, 20), (pf.SIS, 25)])
def test_tiny_levels(kind, n):
    covs = np.array([pf.run(normals("3 - U"), kind(n=n), seed=seed).cov for seed in range(100)], dtype=float)
    assert (np.isfinite(covs) & (covs > 0)).all()


@every_method
def test_no_state_leaks_between_runs(method):
    value = as_method(method)
    for limit_state in ("3 - U1", "3 + U2"):
        assert_near(pf.run(normals(limit_state, "U1", "U2"), value, seed=1), 1.3499e-3)


@every_method
def test_no_call_goes_round_the_cache(method):
    made = []
    problem = normals(lambda U1, U2: made.append(1) or 3 - U1 - U2, "U1", "U2")
    cov = None if method in ("form", "sorm") else 0.2
    first = pf.run(problem, method, cov=cov, store="runs", tracking=False)
    assert_near(first, 1.695e-2)
    assert len(made) == first.calls == first.solver_runs
    # Another budget makes it go through every call again, and not merely read the stored result.
    second = pf.run(problem, method, cov=cov, budget=10**6 + 1, store="runs", tracking=False)
    assert (len(made), second.solver_runs, second.calls, second.pf) == (first.calls, 0, first.calls, first.pf)


def yearly_maxima(years):
    variables = {"w": pf.Normal(mean=90, std=20, size=years), "M": pf.Normal(mean=600, std=60)}
    exact = over_normal(lambda t: 1 - ndtr(((600 + 60 * t) / 3.125 - 90) / 20) ** years)
    return pf.Problem(variables, "3.125 * max(w)", "M"), exact


@pytest.mark.parametrize("years", [2, 3, 10])
def test_form_gives_the_sum_of_many_design_points_and_samplers_use_them_all(years):
    problem, exact = yearly_maxima(years)
    [warning] = pf.run(problem, "form").warnings
    assert float(warning.partition("about ")[2].partition(". ")[0]) == pytest.approx(exact, rel=0.02)
    for method in ("is", "line"):
        assert_near(pf.run(problem, method, seed=1), exact)


@pytest.mark.parametrize("method", ["form", "sorm"])
@pytest.mark.parametrize("name", ["two-modes-10", "two-modes-40", "largest-of-five-frechet", "forty years"])
def test_form_is_not_sure_of_one_design_point_among_many(name, method):
    problem = HARD[name].problem if name in HARD else yearly_maxima(40)[0]
    assert any("design points" in warning for warning in pf.run(problem, method).warnings)


@every_sampler
def test_runs_that_die_near_failure(method):
    problem = normals("3 - U + 0 * sqrt(2.5 - U)")
    with pytest.raises(pf.SolverError, match="failed at U="):
        pf.run(problem, method, seed=1)
    bounded = pf.run(problem, method, seed=1, on_failure="bound")
    assert_near(bounded, 6.21e-3)
    assert bounded.bounds[0] < 3e-4 and bounded.bounds[1] == bounded.pf and bounded.failed_calls and bounded.warnings
    assert bounded.ci[0] < 1.35e-3
    assert_near(pf.run(problem, method, seed=1, on_failure="fail"), 6.21e-3)


@pytest.mark.parametrize("method", ["adaptive", "mc", "is", "subset", "line", "sis", "form", "sorm"])
@pytest.mark.parametrize("order", [("X1", "X2"), ("X2", "X1")])
def test_which_correlation(method, order):
    variables = dict.fromkeys(order, pf.LogNormal(mean=1, cov=0.5))
    problem = pf.Problem(variables, limit_state="3 - X1 / X2", correlation=[(*order, 0.6)])
    assert_near(pf.run(problem, method, cov=None if method in ("form", "sorm") else 0.03, seed=1), 3.570e-3, rel=2e-3)


@every_method
@pytest.mark.parametrize("budget", [1, 7, 25, 120])
def test_the_budget_is_never_passed(method, budget):
    result = pf.run(pf.load("truss"), method, cov=None if method in ("form", "sorm") else 0.01, budget=budget, seed=1)
    assert result.calls <= budget and result.stop == "budget" and result.warnings
    assert pf.Result.from_dict(result.to_dict()).to_json() == result.to_json()
