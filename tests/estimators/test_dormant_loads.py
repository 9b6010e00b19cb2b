"""Loads that act in some years only. They have no slope at the origin, so nothing there points to their failures."""

import numpy as np
import pytest
from helpers import U, assert_consistent, assert_near
from scipy.special import ndtr, ndtri

import pfail as pf
from pfail.estimators.adaptive.likeliest import _Rows

YEARS = 30
CAPACITY = pf.Normal(mean=4, std=0.2)
R = 4 + 0.2 * ndtri((np.arange(20_000) + 0.5) / 20_000)


def absent(mean, present):
    return pf.Normal(mean=mean, std=1, size="t", present=present)


def in_any_year(yearly):
    return 1 - ((1 - yearly) ** YEARS).mean()


def problem_of(load, check):
    return pf.Problem({"q": load, "r": CAPACITY}, checks={"c": check}, time=range(1, YEARS + 1))


CASES = {
    "renewed": (pf.Renewed(U, 0.3), "q <= r", 1 - (ndtr(R) * np.exp(-0.3 * YEARS * ndtr(-R))).mean()),
    "absent": (absent(0, 0.1), "q <= r", in_any_year(0.1 * ndtr(-R))),
    "lifting": (absent(0, 0.1), "-q <= r", in_any_year(0.1 * ndtr(-R))),
    "rare": (absent(3, 1e-4), "q <= r", in_any_year(1e-4 * ndtr(3 - R))),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_year_counts(name):
    load, check, exact = CASES[name]
    assert_consistent([pf.run(problem_of(load, check), seed=seed) for seed in range(5)], exact)


@pytest.mark.slow
def test_with_a_solver():
    load, _, exact = CASES["renewed"]
    problem = problem_of(load, "q <= r").replace(response={"strength": "1 * r"}, checks={"c": "q <= strength"})
    assert_near(pf.run(problem, seed=1), exact)


@pytest.mark.slow
def test_samples_that_miss_most_years_give_no_confident_answer(monkeypatch):
    monkeypatch.setattr(_Rows, "_dormant", np.zeros(0, dtype=int))
    load, check, exact = CASES["absent"]
    result = pf.run(problem_of(load, check).replace(target_beta=3), seed=1, cov=0.1)
    assert result.stop == "stalled" and "more ways than the samples cover" in result.warnings[0]
    assert result.verdict == "cannot be confirmed"
