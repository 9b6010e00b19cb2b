"""Runs that end at a verdict, or when the solver's time is up."""

import shlex
import subprocess
import time

import numpy as np
import pytest
from helpers import PFAIL, U
from scipy.special import ndtr

import pfail as pf
from pfail.common.durations import seconds_of
from pfail.core.estimator import Estimate, interval
from pfail.core.looks import allowing_for_looks, lies_to_one_side

NAP = 0.02


def plane(beta, target=None):
    return pf.Problem({"a": U, "b": U}, "0.6 * a + 0.8 * b", beta, target_beta=target)


def slow_problem():
    def napping(a, b):
        time.sleep(NAP)
        return a + 0.45 * np.sin(500 * b)  # too fine to learn, so that the run goes on

    return pf.Problem({"a": U, "b": U}, napping, 3.2)


def says_met(rng, allow):
    """A run that looks after each of 400 batches, until a CoV of 5%. Its true β is the target."""
    information = np.arange(1, 401)
    errors = np.cumsum(rng.standard_normal(400)) / information
    for count, error in list(zip(information, errors, strict=True))[3:]:
        pf_ = ndtr(-3) * np.exp(error)
        variance = pf_**2 * np.expm1(1 / count)
        estimate = allow(Estimate(pf=pf_, variance=variance, ci=interval(pf_, variance), ready=True), 0.05005)
        if lies_to_one_side(estimate, 3):
            return estimate.pf < ndtr(-3)
    return False


@pytest.mark.slow
def test_looking_after_every_batch_says_met_in_at_most_one_run_of_forty():
    rng = np.random.default_rng(0)
    assert np.mean([says_met(rng, lambda estimate, cov: estimate) for _ in range(200)]) > 0.08
    assert 0.005 < np.mean([says_met(rng, allowing_for_looks) for _ in range(1000)]) <= 0.025


@pytest.mark.parametrize(("target", "verdict"), [(2.5, "met"), (3.5, "not met")])
@pytest.mark.parametrize("method", ["mc", "is"])
def test_a_clear_verdict_takes_few_calls(method, target, verdict):
    whole, short = (pf.run(plane(3, target), method, seed=1, until=until) for until in (None, "verdict"))
    assert (short.verdict, short.stop) == (verdict, "target")
    assert short.calls < whole.calls / 3
    assert short.ci[0] < ndtr(-3) < short.ci[1]


@pytest.mark.parametrize("eager", [False, True])
def test_the_default_method_stops_at_a_verdict_too(eager):
    def solver(a, b):
        return a + 0.2 * np.sin(50 * b)

    problem = pf.Problem({"a": U, "b": U}, solver, 3.2, target_beta=2.6)
    result = pf.run(problem, seed=1, until="verdict", cov=0.01, eager=eager)
    assert (result.verdict, result.stop) == ("met", "target")
    assert result.calls < 60
    assert "until the verdict" in str(result)


@pytest.mark.slow
def test_with_no_verdict_it_costs_what_an_ordinary_run_does():
    whole, short = (pf.run(pf.load("damper"), seed=1, target_beta=2.58, until=until) for until in (None, "verdict"))
    on_the_target = pf.run(pf.load("damper"), seed=1, target_beta=whole.beta, until="verdict")
    assert (on_the_target.calls, on_the_target.pf) == (whole.calls, whole.pf)
    assert on_the_target.verdict == "cannot be confirmed"
    assert on_the_target.ci[0] < whole.ci[0] < whole.ci[1] < on_the_target.ci[1]
    assert short.calls <= whole.calls


def test_failed_calls_that_could_be_safe_give_no_verdict():
    problem = pf.Problem({"a": U}, pf.vectorized(lambda a: np.where(a > 2, np.nan, a)), 4, on_failure="bound")
    whole, short = (pf.run(problem, "mc", seed=1, target_beta=3, until=until) for until in (None, "verdict"))
    assert (short.verdict, short.calls) == ("cannot be confirmed", whole.calls)


def test_a_stored_run_goes_on_from_its_verdict_and_is_not_replaced_by_one(tmp_path):
    def run(**options):
        return pf.run(plane(3, 2.5), "is", seed=1, store=tmp_path, tracking=False, **options)

    short, whole, again = run(until="verdict"), run(), run(until="verdict")
    assert whole.solver_runs == whole.calls - short.calls
    assert (again.calls, again.solver_runs, again.ci) == (short.calls, 0, short.ci)
    assert short.run_id == whole.run_id != again.run_id
    assert "until='verdict'" in short.analysis["command"]
    assert run(until="verdict", target_beta=2.9).calls > short.calls


def test_a_sweep_stops_each_value_at_its_verdict():
    whole, short = (
        pf.sweep(plane(3, 3), {"capacity": [2.4, 3.6]}, method="is", seed=1, until=until) for until in (None, "verdict")
    )
    assert [row["verdict"] for row in short.table().rows] == ["not met", "met"]
    assert short.calls < whole.calls / 3


def test_a_design_is_checked_only_until_it_is_confirmed():
    problem = pf.Problem({"a": U, "b": U, "t": 1.0}, "(a + 0.02 * sin(500 * b)) / t", 1)
    options = {"minimise": "t", "choices": {"t": [2.5, 3.12, 4]}, "beta": 3, "seed": 1, "cov": 0.01}
    whole, short = (pf.optimise(problem, **options, until=until) for until in (None, "verdict"))
    assert short.design == whole.design == {"t": 3.12}
    assert short.stop == "target"
    assert short.calls < whole.calls


def test_calls_by_hand_end_at_the_verdict(tmp_path):
    problem = pf.Problem({"a": U}, lambda a: a, 3)
    with pytest.raises(pf.InputError, match="needs a target"):
        pf.ask(problem, until="verdict", store=tmp_path, tracking=False)
    with pytest.raises(pf.InputError, match="cannot be timed"):
        pf.ask(problem, budget="8h", store=tmp_path, tracking=False)
    asked = pf.ask(problem.replace(target_beta=2), until="verdict", store=tmp_path, tracking=False)
    assert asked.result.details["until"] == "verdict"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"until": "verdict"}, "needs a target"),
        ({"until": "verdit", "target_beta": 3}, "Did you mean 'verdict'"),
        ({"until": "verdict", "target_beta": 3, "method": "form"}, "fixed size"),
        ({"until": "verdict", "target_beta": 3, "budget": 0}, "makes no call"),
        *(({"budget": text}, "time in one unit") for text in ("8m", "1,5h", "1h30min", "0h", "-2h", "h", "1e999s")),
    ],
)
def test_what_cannot_end_a_run_is_refused(options, message):
    with pytest.raises(pf.InputError, match=message):
        pf.run(plane(3), **options)


def test_times_are_read_as_people_write_them():
    assert [seconds_of(text) for text in ("8h", "1.5 hours", "90min", " 2 Days", "45s")] == [
        28800,
        5400,
        5400,
        172800,
        45,
    ]


@pytest.mark.parametrize("options", [{}, {"workers": 2, "eager": True}, {"method": "is"}])
def test_a_budget_of_time_ends_a_run(options):
    result = pf.run(slow_problem(), seed=1, budget="0.7s", **options)
    assert result.stop == "budget"
    assert 2 <= result.calls <= 0.7 / NAP + 3
    assert result.solver_seconds * (result.calls + 1) / result.calls > 0.7
    assert "budget of 0.7 s of solver time ran out" in str(result)


def test_a_first_design_does_not_pass_the_time():
    result = pf.run(slow_problem(), seed=1, budget="0.07s")
    assert 1 <= result.calls <= 3


def test_stored_calls_count_towards_the_time(tmp_path):
    def run(budget):
        return pf.run(slow_problem(), seed=1, budget=budget, store=tmp_path, tracking=False)

    first, again, further = run("0.4s"), run("0.4s"), run("1s")
    assert (again.calls, again.solver_runs) == (first.calls, 0)
    assert further.calls > first.calls
    assert further.solver_runs <= further.calls - first.calls + 2


def test_the_command_takes_both(tmp_path):
    words = shlex.split("run plate-hrvf --until verdict --target-beta 2 --budget 8h --tracking off --seed 1")
    done = subprocess.run([*PFAIL, *words], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "met (target beta 2)" in done.stdout
