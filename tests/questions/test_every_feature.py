"""Every question works with every feature, against exact values, and gives the same parts."""

import numpy as np
import pytest
from features import FEATURES, B
from helpers import assert_near

import pfail as pf

STORE = {"store": "runs", "tracking": False}
PARTS = ("design_point", "design_points", "alpha", "importance", "densities", "explored", "checks")


def assert_whole(result, feature, b=B):
    assert result.stop == "target", result
    assert_near(result, feature.pf(b))
    assert result.details.keys() >= {*PARTS, *feature.parts}
    assert isinstance(result.checks["limit"].pf, pf.Verified)
    assert result.checks["limit"].design_points[0].alpha["a"] < -0.4


def run(feature):
    assert_whole(pf.run(feature.problem, feature.method, seed=1), feature)


def sweep(feature):
    swept = pf.sweep(feature.problem, {"b": [B, B + 0.3]}, method=feature.method, seed=1)
    for b, result in zip(swept.vary["b"], swept.results, strict=True):
        assert_whole(result, feature, b)
    assert swept.results[1].details["earlier_calls"] == swept.results[0].calls


def sensitivity(feature):
    found = pf.sensitivity(feature.problem, method=feature.method, seed=1)
    assert_whole(found.result, feature)
    low, high = found.intervals["by_mean"]["a"]
    is_noisy = feature.problem.evidence and low < feature.slope < high  # few samples may agree with the evidence
    assert found.by_mean["a"] == pytest.approx(feature.slope, rel=0.2 if is_noisy else 0.08)
    assert 0 < found.first_order["a"] < 0.5 < found.total["a"] <= 1
    assert found.alpha["a"] == pytest.approx(found.result.details["alpha"]["a"], abs=0.05)


def optimise(feature):
    target = feature.beta(B + 0.5)
    found = pf.optimise(feature.problem, "b", {"b": (2.5, 6)}, beta=target, method=feature.method, seed=1)
    assert found.stop == "target", found
    assert 0 < feature.beta(found.design["b"]) - target < 0.09
    result = found.results["system"]
    assert_near(result, feature.pf(found.design["b"]))
    assert result.details.keys() >= {*PARTS, *feature.parts}


def learn_and_predict(feature):
    pf.run(feature.problem, feature.method, seed=1, **STORE)
    pf.learn(feature.problem, surrogate=feature.surrogate, **STORE).save("kept.npz")
    kept = pf.load_surrogate("kept.npz", feature.surrogate)
    point = {"a": 0.7, "b": B, "c": np.full(feature.problem.variables["c"].size or (), 1.5)}
    true = feature.solve(point)
    predicted = kept.predict(point)["response"][0]
    assert predicted == pytest.approx(true["response"] if isinstance(true, dict) else true, abs=0.05)
    assert 0.3 < kept.sobol()["response"]["first_order"]["a"] < 0.9


def a_budget_of_0(feature):
    pf.run(feature.problem, feature.method, seed=1, **STORE)
    result = pf.run(feature.problem.varied({"r.mean": 1.2}), feature.method, budget=0, **STORE)
    assert (result.stop, result.solver_runs) == ("unchecked", 0)
    assert result.details.keys() >= {*PARTS, *feature.parts}
    assert isinstance(result.checks["limit"].pf, pf.Unverified)
    same = pf.run(feature.problem, feature.method, budget=0, **STORE)
    assert result.pf < same.pf == pytest.approx(feature.pf(B), rel=0.1)


def ask_and_tell(feature):
    while (asked := pf.ask(feature.problem, feature.method, seed=1, **STORE)).points:
        answers = {point["id"]: feature.solve(point) for point in asked.points}
        pf.tell(feature.problem, answers, method=feature.method, **STORE)
    assert_whole(asked.result, feature)


def eager(feature):
    assert_whole(pf.run(feature.problem, feature.method, seed=1, workers=2, eager=True), feature)


QUESTIONS = [run, sweep, sensitivity, optimise, learn_and_predict, a_budget_of_0, ask_and_tell, eager]


@pytest.mark.slow
@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("question", QUESTIONS)
def test_a_question_with_a_feature(question, feature):
    question(FEATURES[feature])
