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


ALONG = np.linspace(0, 1, 41)
LOADS = {"q": pf.Normal(mean=10, std=1), "p": pf.Normal(mean=5, std=1)}


def moments(q, p):
    """They pass 0 between the two ends."""
    return q * ALONG - p * (1 - ALONG)


@pytest.mark.parametrize(
    ("power", "check", "exact"), [(1, "room >= 1", ndtr(-3)), (3, "room >= 1", ndtr(-3)), (1, "room >= R", ndtr(-2.4))]
)
def test_wild_places_that_never_govern_do_not_hide_the_failure(power, check, exact):
    """As in a field of safety factors, or of fatigue lives."""
    limit = {"R": pf.Discrete(values=[13 / 12.4, 13 / 12.4 + 1e-9])} if "R" in check else {}
    problem = pf.Problem(LOADS | limit, lambda q, p: {"room": (13 / np.abs(moments(q, p))) ** power}, checks=check)
    result = pf.run(problem, seed=1, budget=80)
    assert result.stop == "target"
    assert_near(result, exact)


@pytest.mark.parametrize("offset", [5.4e6, 1e8])
def test_an_output_that_changes_only_in_its_late_digits_is_learnt(offset):
    problem = pf.Problem(LOADS, lambda q, p: {"y": offset + moments(q, p) / 100}, checks="y[40] - y[0] <= 0.193")
    result = pf.run(problem, seed=1, budget=40)
    assert result.stop == "target"
    assert_near(result, ndtr(-4.3 / 2**0.5))


def remeshed(q, p):
    along = np.linspace(0, 1, 30 + int(q * 3) % 7)
    return {"s": q * along + p * (1 - along), "u": p * np.array([0.5, 0.3, 1, 0.6]), "u.instant": np.array([1.0, 2.0])}


def test_an_output_whose_mesh_changes_can_stand_beside_one_with_instants():
    result = pf.run(pf.Problem(LOADS, remeshed, checks={"c": "s <= 13", "d": "u <= 8"}), seed=1)
    assert_near(result, 1 - ndtr(3) ** 2)


def test_a_total_that_needs_every_place_of_a_changing_mesh_is_refused():
    problem = pf.Problem(LOADS | {"Z": pf.Normal(mean=1, std=0.01)}, remeshed, checks="mean(s * Z) <= 9.7")
    with pytest.raises(pf.InputError, match="need all of 's' to be learnt, but its length changes"):
        pf.run(problem, seed=1)


@pytest.mark.parametrize(
    ("check", "is_mapped"), [("-8.2 <= s <= 13", True), ("max(s) >= 7", False), ("max(s) - min(s) <= 19.3", False)]
)
def test_only_a_check_that_each_place_must_hold_has_a_map(check, is_mapped):
    result = pf.run(pf.Problem(LOADS, lambda q, p: {"s": moments(q, p)}, checks={"c": check}), seed=1)
    assert ("c" in result.maps.checks) == is_mapped


def test_a_check_that_a_low_response_fails_has_a_lower_end():
    problem = pf.Problem(LOADS, {"a": lambda q: q, "b": lambda p: p}, {"a": 7, "b": 2}, margin="S - R")
    for check in pf.run(problem, seed=1).details["checks"].values():
        assert check["ci"] == pytest.approx([ndtr(-3)] * 2, rel=0.2)
