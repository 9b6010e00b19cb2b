"""A verdict is never stronger than the evidence."""

from dataclasses import replace

import pytest
from helpers import U, normals
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

import pfail as pf
from pfail.common.errors import Remark
from pfail.core.verdict import judge

SOUND = pf.run(normals("3 - U"), pf.ImportanceSampling(n=2000), seed=1)


@pytest.mark.parametrize(
    ("target", "verdict"), [(None, "no target"), (2.9, "met"), (3.0, "cannot be confirmed"), (3.1, "not met")]
)
def test_the_whole_interval_decides(target, verdict):
    result = pf.run(normals("3 - U"), pf.ImportanceSampling(n=2000), seed=1, target_beta=target)
    assert result.verdict == result.to_dict()["verdict"] == verdict
    assert (f"Verdict          {verdict}" in str(result)) == (target is not None)


@given(
    st.sampled_from(["target", "done", "budget", "stalled", "waiting"]),
    st.sampled_from([SOUND.ci, None, (0.0, 1.0)]),
    st.sampled_from([[], [Remark("harmless")], ["a second mode"]]),
    st.floats(0, 6),
)
def test_only_a_finished_run_with_an_interval_and_no_warning_decides(stop, ci, warnings, target):
    state = judge(replace(SOUND, stop=stop, ci=ci, warnings=warnings), target).state
    is_sound = stop in ("target", "done") and ci == SOUND.ci and warnings != ["a second mode"]
    assert (state == "met") == (is_sound and SOUND.ci[1] <= ndtr(-target))
    assert (state == "not met") == (is_sound and SOUND.ci[0] > ndtr(-target))


def test_a_saved_result_keeps_its_verdict():
    for warning, verdict in ((Remark("harmless"), "met"), ("a second mode", "cannot be confirmed")):
        replace(SOUND, warnings=[warning], analysis=SOUND.analysis | {"target_beta": 2}).save("result.json")
        assert pf.Result.read("result.json").verdict == verdict


def test_form_confirms_nothing():
    result = pf.run(pf.load("truss"), "form", target_beta=3)  # the true β is 2.88
    assert result.beta > 3 and result.verdict == "cannot be confirmed"
    assert str(result).index("No error bar") < str(result).index("Pf")


def test_failed_calls_come_first_and_can_decide_nothing():
    def fragile(U):
        if U > 2:
            raise RuntimeError("no convergence")
        return 3.5 - U

    problem = pf.Problem({"U": U}, limit_state=fragile, on_failure="bound", target_beta=3)
    result = pf.run(problem, pf.MonteCarlo(n=4000), seed=1)
    assert result.beta < 2.2 and result.verdict == "cannot be confirmed"
    assert str(result).index("Failed calls") < str(result).index("Pf")
    assert pf.run(problem, pf.MonteCarlo(n=4000), seed=1, on_failure="fail").verdict == "not met"
