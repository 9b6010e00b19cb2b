"""The default method's design points, where the limit is not one smooth surface."""

import numpy as np
import pytest
from helpers import U, assert_near
from scipy.special import ndtr

import pfail as pf

XYZ = {"x": U, "y": U, "z": U}


@pf.vectorized
def each(x, y, z):
    return {"a": x, "b": y, "c": z}


def collapsing(x, y, z):
    if y > 2.8:
        raise RuntimeError("no convergence")
    return x


PARALLEL = pf.Problem(XYZ, each, checks={"a": "a <= 2", "b": "b <= 1.5", "c": "c <= 1"}, system="parallel")
CASES = {
    "a jump": (pf.Problem(XYZ, "x + 0.3 * z + 2.5 * (y > 2.4)", 3.6), (1.009, 2.4, 0.303)),
    "a collapse": (pf.Problem(XYZ, collapsing, 3.3, on_failure="fail"), (0, 2.8, 0)),
    "a corner in one check": (pf.Problem(XYZ, each, checks="min(a - 2, b - 1.5, c - 1) <= 0"), (2, 1.5, 1)),
    "a parallel system": (PARALLEL, (2, 1.5, 1)),
    "two checks that fail at the median": (
        pf.Problem(XYZ, each, checks={"a": "a <= -1", "b": "b <= -0.5"}),
        (-1, -0.5, 0),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_run_and_a_sensitivity_give_the_nearest(name):
    problem, exact = CASES[name]
    found = pf.sensitivity(problem, seed=1)
    assert list(found.result.details["design_point"].values()) == pytest.approx(exact, abs=0.15)
    assert np.abs(list(found.alpha.values())) == pytest.approx(np.abs(exact) / np.linalg.norm(exact), abs=0.06)


def test_the_corner_of_a_parallel_system_is_shown(tmp_path):
    result = pf.run(PARALLEL, seed=1)
    assert "the system, at a distance of 2.69" in str(result)
    pf.report(result, tmp_path / "report.html")
    assert "The system's design point" in (tmp_path / "report.html").read_text().replace("&#39;", "'")


def test_a_variable_that_plays_no_part_is_at_its_median():
    assert pf.run(pf.Problem(XYZ, each, checks="a <= 3"), seed=1).details["design_point"]["y"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", [5, 10, 11])
def test_one_far_call_past_a_jump_is_followed_up(seed):
    response = "x[0] + 0.3 * x[1] + 4 * ((x[2] + x[3] - x[4] + x[5]) / 2 > 3.1)"
    result = pf.run(pf.Problem({"x": pf.Normal(mean=0, std=1, size=6)}, response, 3.4), seed=seed, cov=0.1)
    assert_near(result, ndtr(3.1) * ndtr(-3.4 / 1.09**0.5) + ndtr(-3.1) * ndtr(0.6 / 1.09**0.5))


def test_the_likeliest_failure_after_years_of_survival_lies_on_the_limit():
    variables = {"s": pf.Gumbel(mean=180, cov=0.13), "rate": pf.LogNormal(mean=0.002, cov=0.5, upper=0.008)}
    given = [pf.Survived(30), pf.Measured("30 * rate", 0.06, std=0.01)]
    problem = pf.Problem(variables, checks={"c": "s <= 355 * (1 - rate * t)"}, time=range(10, 101, 10), given=given)
    point = pf.run(problem, seed=1, cov=0.2).details["design_point"]
    assert point["s"] == pytest.approx(355 * (1 - 100 * point["rate"]), rel=0.02)
