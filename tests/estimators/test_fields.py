"""The default method on solvers that give whole fields."""

import numpy as np
import pytest
from helpers import U, assert_consistent, assert_near, stored_run
from scipy.special import ndtr

import pfail as pf
from pfail.models.field import records


def planes(slopes, offsets=0.0, **options):
    """Each place is a plane in standard normals, and fails at 3."""
    slopes = np.array(slopes, dtype=float)
    solve = pf.vectorized(lambda x: {"stress": x @ slopes.T + offsets})
    variables = {"x": pf.Normal(mean=0, std=1, size=slopes.shape[1])}
    return pf.Problem(variables, solve, **{"checks": "max(stress) <= 3"} | options)


@pytest.mark.slow
def test_a_mode_behind_a_gentler_slope_is_found_in_every_run():
    problem = planes(np.eye(6)[:2] * [[0.3], [4]], np.array([3 - 0.3 * 3.6, 3 - 4 * 3.3]))
    results = [pf.run(problem, seed=seed) for seed in range(12)]
    exact = 1 - ndtr(3.6) * ndtr(3.3)
    assert_consistent(results, exact)
    assert all(abs(result.pf / exact - 1) < 0.15 and result.calls < 40 for result in results)


@pytest.mark.slow
def test_the_places_have_their_shares():
    offsets = np.r_[0, -0.3, -2, np.full(47, -5)]
    places = pf.run(planes(np.tile(np.eye(5), (10, 1)), offsets), seed=1).details["places"]["check"]
    assert [(place["place"], place["index"]) for place in places] == [("stress[0]", 0), ("stress[1]", 1)]
    assert places[0]["share"] == pytest.approx(ndtr(-3) / (ndtr(-3) + ndtr(-3.3)), abs=0.05)


def test_the_safe_side_of_two_limits_has_no_place():
    result = pf.run(planes(np.eye(3), np.array([0, -1, -2]), checks="-9 <= stress <= 3"), seed=1)
    assert_near(result, 1 - ndtr(3) * ndtr(4) * ndtr(5))
    assert sum(place["share"] for place in result.details["places"]["check"]) == pytest.approx(1, abs=0.02)


def test_a_peak_that_wanders_over_many_places():
    angles = np.linspace(0, np.pi, 5000)
    result = pf.run(planes(np.column_stack([np.cos(angles), np.sin(angles)]), checks="abs(stress) <= 4"), seed=1)
    assert_near(result, np.exp(-8))
    assert result.calls < 40


def test_remeshing_falls_back_to_the_peak_and_says_so():
    def solve(a, b):
        return {"stress": (a + b) / 2**0.5 - np.arange(3 + (a > 0))}

    result = pf.run(pf.Problem({"a": U, "b": U}, solve, checks="max(stress) <= 3"), seed=1)
    assert_near(result, ndtr(-3))
    assert "peak of 'stress'" in result.warnings[0] and "remeshing" in result.warnings[0]


def test_a_field_past_the_limit_falls_back_to_the_peak_and_says_so(monkeypatch):
    monkeypatch.setattr(records, "MOST_NUMBERS", 1000)
    result = pf.run(planes(np.tile([1, 0], (100, 1)), -np.arange(100)), seed=1)
    assert_near(result, ndtr(-3))
    assert "peak of 'stress'" in result.warnings[0] and "passed" in result.warnings[0]


def test_many_modes_share_their_kernels():
    slopes = np.eye(4)[np.arange(40) % 4]
    solve = pf.vectorized(lambda x: {f"m{k}": x @ slope - k // 4 for k, slope in enumerate(slopes)})
    problem = pf.Problem({"x": pf.Normal(mean=0, std=1, size=4)}, solve, {f"m{k}": 3.5 for k in range(40)})
    assert_near(pf.run(problem, seed=1), 1 - ndtr(3.5) ** 4)


def test_a_run_that_goes_on_gives_the_unbroken_answer():
    problem = planes(np.eye(3), np.array([0, -0.2, -0.4]))
    assert stored_run(problem, budget=12).stop == "budget"
    resumed, unbroken = stored_run(problem), pf.run(problem, seed=1)
    assert_near(resumed, unbroken.pf)
    again = stored_run(problem)
    assert (again.pf, again.solver_runs, again.details["places"]) == (resumed.pf, 0, resumed.details["places"])


@pytest.mark.slow
def test_a_field_that_jumps_is_learnt_in_two_states():
    """A hanger breaks, and two thirds of Pf lie past that. Its two variables do nothing until then."""

    @pf.vectorized
    def solve(q, load, strength):
        return {"stress": np.outer(q + 4 * (load - strength > 3 * 2**0.5), np.linspace(0.8, 1, 10))}

    problem = pf.Problem({"q": U, "load": U, "strength": U}, solve, checks="stress <= 3.3")
    results = [pf.run(problem, cov=0.1, seed=seed, budget=150) for seed in range(4)]
    for result in results:
        assert_near(result, ndtr(3) * ndtr(-3.3) + ndtr(-3) * ndtr(0.7))
        assert result.stop == "target"
