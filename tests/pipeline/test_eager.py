"""Calls that start as workers come free."""

import signal
import subprocess
import threading
import time

import numpy as np
import pytest
from helpers import PFAIL, U, assert_consistent, assert_near, cli_json, logged, logged_problem, stored_run, wait_for
from scipy.special import ndtr, ndtri
from sklearn.linear_model import LinearRegression

import pfail as pf


class SlowToFail(pf.Solver):
    """S = a, with a ripple that no surrogate learns. Its calls near failure are the slow ones."""

    inputs, in_process = ("a", "b"), False

    def __init__(self, seconds=0.15, breaks=lambda count: False):
        self.seconds, self.breaks, self.started, self.finished = seconds, breaks, [], []

    def fingerprint(self):
        return "slow to fail"

    def solve(self, inputs):
        self.started.append(s := inputs["a"][0] + 0.4 * np.sin(50 * inputs["b"][0]))
        if self.breaks(len(self.started)):
            return pf.Solution.failed(pf.Fault("it broke"))
        time.sleep(self.seconds if s >= 2 else 0.001)
        self.finished.append(s)
        return pf.Solution(np.array([[s]]))


EXACT = ndtr(0.4 * np.sin(np.linspace(0, 2 * np.pi, 1000, endpoint=False)) - 2).mean()


def problem(solver, **options):
    return pf.Problem({"a": U, "b": U}, solver, 2, **options)


@pytest.mark.slow
def test_slow_failures_do_not_bias_it():
    results, method = [], pf.Adaptive(surrogate=LinearRegression())
    for seed in range(30):
        results.append(pf.run(problem(solver := SlowToFail()), method, cov=0.15, seed=seed, workers=8, eager=True))
        assert len(solver.started) == len(solver.finished) == results[-1].calls
        assert results[-1].details["scored_calls"] + results[-1].details["search_calls"] >= results[-1].calls
    assert_consistent(results, EXACT)


@pytest.mark.slow
def test_calls_go_on_while_one_hangs():
    release = threading.Event()

    def breaks(count):
        if count == 40:
            release.set()
        return count == 14 and not release.wait(60)

    result = pf.run(problem(SlowToFail(0.001, breaks)), cov=0.05, seed=1, workers=4, eager=True)
    assert release.is_set() and not result.failed_calls and "repeated_calls" not in result.details
    assert_near(result, EXACT)


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 4])
@pytest.mark.parametrize("budget", [1, 5, 21])
def test_the_budget_holds_and_can_be_raised(budget, workers):
    solver = SlowToFail(0.01)
    cut = stored_run(problem(solver), budget=budget, workers=workers, eager=True)
    assert (cut.stop, cut.calls, len(solver.started)) == ("budget", budget, budget)
    more = stored_run(problem(solver), cov=0.2, workers=workers, eager=True)
    assert more.stop == "target" and more.calls == len(solver.started) == budget + more.solver_runs


@pytest.mark.slow
def test_an_outage_stops_it_and_loses_no_call():
    solver = SlowToFail(0.05, lambda count: count > 20)
    with pytest.raises(pf.SolverError):
        stored_run(problem(solver, on_failure="fail"), cov=0.1, workers=4, eager=True)
    paid, solver.breaks = set(solver.finished), lambda count: False
    again = stored_run(problem(solver, on_failure="fail"), cov=0.1, workers=4, eager=True)
    assert not again.failed_calls and again.solver_runs == again.calls - len(paid)


@pytest.mark.slow
def test_a_killed_run_uses_every_finished_call():
    command = ["run", logged_problem(0.1), "--workers", "3", "--eager", "--tracking", "off"]
    process = subprocess.Popen([*PFAIL, *command])
    wait_for(lambda: len(logged("end")) > 12)
    process.send_signal(signal.SIGKILL)
    process.wait()
    result = cli_json(*command)
    assert result["resumed"] and result["stop"] == "target" and len(logged("start")) <= result["calls"] + 3


def test_on_a_cluster():
    from distributed import Client

    with Client(
        processes=False, n_workers=1, threads_per_worker=4, host="127.0.0.1", protocol="tcp://", dashboard_address=None
    ) as client:
        assert_near(pf.run(pf.load("convex"), seed=1, workers=client, eager=True), 4.207e-3)


@pytest.mark.parametrize("method", ["form", "adaptive"])
def test_it_says_where_it_has_no_effect(method):
    assert "eager had no effect" in pf.run(pf.load("convex"), method, seed=1, eager=True).warnings[-1]


class Curved(pf.Solver):
    """In ten variables, so that a coarse model pays."""

    inputs, in_process = ("x",), False

    def __init__(self):
        self.calls = 0

    def fingerprint(self):
        return "curved"

    def solve(self, inputs):
        self.calls += 1
        time.sleep(0.1 * abs(inputs["x"][0, 0]))
        return pf.Solution(curved(inputs["x"])[:, None])


@pf.vectorized
def curved(x):
    return x[:, 1:].sum(axis=1) / 3 + 0.2 * x[:, 0] ** 2


def with_a_coarse_model(solver, coarse):
    return pf.Problem({"x": pf.Normal(mean=0, std=1, size=10)}, solver, 3.5, coarse=coarse, coarse_cost=0.02)


CURVED_PF = ndtr(0.2 * ndtri((np.arange(10**6) + 0.5) / 10**6) ** 2 - 3.5).mean()


@pytest.mark.parametrize(
    ("coarse", "is_kept"),
    [(pf.vectorized(lambda x: 0.9 * curved(x)), True), (pf.vectorized(lambda x: np.sin(40 * x[:, 3])), False)],
    ids=["helpful", "useless"],
)
def test_with_a_coarse_model_each_call_meets_its_own_pair(coarse, is_kept):
    result = pf.run(with_a_coarse_model(solver := Curved(), coarse), seed=1, workers=4, eager=True)
    assert_near(result, CURVED_PF)
    assert not result.warnings or not is_kept
    assert bool(result.details["coarse_dropped"]) != is_kept and solver.calls == result.calls
    if is_kept:
        pairs = result.details["coarse_pairs"]
        assert pairs["coarse"] == pytest.approx(0.9 * np.array(pairs["fine"])) and len(pairs["fine"]) >= result.calls


def test_with_a_coarse_model_the_budget_holds_and_can_be_raised():
    stated = with_a_coarse_model(solver := Curved(), pf.vectorized(lambda x: 0.9 * curved(x)))
    cut = stored_run(stated, budget=15, workers=4, eager=True)
    assert cut.stop == "budget" and 13 < cut.details["cost"] <= 15
    assert_near(more := stored_run(stated, workers=4, eager=True), CURVED_PF)
    assert solver.calls == more.calls
