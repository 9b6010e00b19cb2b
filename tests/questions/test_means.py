"""The means of a user's own functions, and the typed parts of a result."""

from pathlib import Path

import numpy as np
import pytest
from helpers import U, stored_run
from scipy.special import ndtr
from scipy.stats import norm

import pfail as pf


def load(a, b):
    return {"sway": 0.6 * a + 0.8 * b, "uplift": -a}


PROBLEM = pf.Problem({"a": U, "b": U}, load, checks={"sway": "sway <= 3", "uplift": "uplift <= 3.3"})


def excess(variables, margins):
    return np.clip(-margins["sway"] / 5, 0, 1)


def assert_holds(figure, exact, width=0.25):
    assert isinstance(figure, pf.Verified)
    low, high = figure.ci
    assert high - low < width * exact and abs(figure.value - exact) <= high - low


def test_each_mean_is_verified_against_its_exact_value():
    result = pf.run(PROBLEM, seed=1, means={"excess": excess, "near": lambda x, margins: margins["uplift"] < 0.8})
    assert_holds(result.means["excess"], (norm.pdf(3) - 3 * ndtr(-3)) / 5)
    assert_holds(result.means["near"], ndtr(-2.5))


def test_a_mean_is_given_the_evidence():
    measured = PROBLEM.replace(given=[pf.Measured("a", 1.0, std=1.0)])  # so a has the mean 0.5 and the variance 0.5
    result = pf.run(measured, seed=1, means={"near": lambda x, margins: margins["sway"] < 0.5})
    assert_holds(result.means["near"], ndtr(-2.2 / 0.82**0.5))
    assert_holds(result.prior, ndtr(-3) + ndtr(-3.3), width=0.5)  # it is estimated to twice the CoV


def test_another_function_is_another_run_and_a_saved_result_keeps_its_parts():
    first = stored_run(PROBLEM, means={"own": excess})
    second = stored_run(PROBLEM, means={"own": lambda x, margins: margins["sway"] < 0.5})
    assert second.means["own"].value > 10 * first.means["own"].value
    first.save("result.json")
    again = pf.Result.read("result.json")
    assert (again.means, again.checks) == (first.means, first.checks)


@pytest.mark.parametrize(
    ("means", "words"),
    [
        ({"own": lambda x, margins: margins["swey"]}, "'own'.*KeyError.*sway"),
        ({"own": lambda x, margins: 7.0}, "'own' needs values from 0 to 1, and got 7"),
        ({"own": 3}, "means"),
        ([excess], "means"),
    ],
)
def test_a_faulty_function_gets_one_message_before_any_call(means, words):
    calls = []
    problem = PROBLEM.replace(response=lambda a, b: calls.append(a) or load(a, b))
    with pytest.raises(pf.InputError, match=words):
        pf.run(problem, means=means)
    assert not calls


def test_a_mean_that_holds_a_run_up_is_named():
    result = pf.run(PROBLEM, seed=1, budget=30, means={"never": lambda x, margins: 0 * margins["sway"]})
    assert "'never'" in str(result) and "before the error could be trusted" in str(result)


def test_only_the_adaptive_method_takes_means():
    with pytest.raises(pf.InputError, match="adaptive"):
        pf.run(PROBLEM, "mc", means={"excess": excess})


@pytest.mark.slow
def test_a_figures_type_says_whether_calls_have_verified_it():
    sampled, learnt, first_order = (pf.run(PROBLEM, name, seed=1).checks for name in ("mc", "adaptive", "form"))
    assert list(learnt) == ["sway", "uplift"]
    assert_holds(sampled["sway"].pf, ndtr(-3))
    assert isinstance(learnt["sway"].pf, pf.Unverified) and learnt["sway"].pf.value == pytest.approx(ndtr(-3), rel=0.1)
    assert not isinstance(first_order["sway"].pf, pf.Verified)
    assert learnt["sway"].design_points[0].values == pytest.approx({"a": 1.8, "b": 2.4}, abs=0.05)


def test_a_function_that_reads_a_changed_file_is_estimated_again():
    def is_over(variables, margins):
        return variables["x"] > float(Path("limit.txt").read_text())

    problem = pf.Problem({"x": pf.Normal(mean=0, std=1)}, "x", 2)
    for limit in (0, 1):
        Path("limit.txt").write_text(str(limit))
        result = pf.run(problem, means={"over": is_over}, seed=1, store="runs", tracking=False)
        assert result.details["means"]["over"]["value"] == pytest.approx(ndtr(-limit), rel=0.15)
