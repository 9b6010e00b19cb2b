"""A passing fault is never taken for a fact about the structure."""

import itertools
import threading
import time
import zlib
from pathlib import Path

import numpy as np
import pytest
from helpers import ALL_METHODS, U, assert_near, logged, logged_problem, normals, stored_run, write
from scipy.special import ndtr

import pfail as pf

SMALL = {
    "adaptive": pf.Adaptive(),
    "mc": pf.MonteCarlo(n=16),
    "is": pf.ImportanceSampling(n=8),
    "smc": pf.SMC(n=12, m=50),
    "impsmc": pf.ImpSMC(n=8, m=50),
    "subset": pf.Subset(n=10, p0=0.3),
    "line": pf.LineSampling(n=4),
    "sis": pf.SIS(n=20),
    "form": pf.FORM(),
    "sorm": pf.SORM(),
}


class Licensed(pf.Solver):
    """It has no licence for the invocations in `away`, counted from 0."""

    inputs, in_process = ("a", "b"), False

    def __init__(self, away=range(0), dies=lambda a, b: False):
        self.away, self.dies, self.count, self.solved = away, dies, itertools.count(), []

    def fingerprint(self):
        return "licensed"

    def solve(self, inputs):
        a, b = inputs["a"][0], inputs["b"][0]
        if next(self.count) in self.away or self.dies(a, b):
            return pf.Solution.failed(pf.Fault("it ended with status 1"))
        self.solved.append((a, b))
        return pf.Solution(np.array([[a + 0.1 * b * b]]))


def problem(solver, policy="stop", **options):
    return pf.Problem({"a": U, "b": U, "r": U}, solver, "1.2 + 0.3 * r", on_failure=policy, **options)


def answer(result):
    return result.pf, result.cov, result.calls, result.failed_calls, result.warnings


def test_the_table_has_every_method():
    assert set(SMALL) == set(ALL_METHODS)


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 4])
@pytest.mark.parametrize("method", SMALL)
def test_an_outage_at_every_call_in_turn(method, workers):
    options = {"method": SMALL[method], "workers": workers, "cov": 0.2 if method == "adaptive" else None}
    unbroken = stored_run(problem(Licensed()), store=None, **options)
    for start in range(unbroken.calls):
        # Each start has the default policy and a lasting outage, and one of the other cases in rotation.
        other = [("fail", 10**9), ("bound", 2), ("stop", 1), ("fail", 3), ("bound", 10**9)][start % 5]
        for policy, length in (("stop", 10**9), other):
            solver, store = Licensed(range(start, start + length)), f"{start}-{policy}-{length}"
            try:
                assert answer(stored_run(problem(solver, policy), store=store, **options)) == answer(unbroken)
            except pf.SolverError:
                paid, solver.away = set(solver.solved), range(0)
                again = stored_run(problem(solver, policy), store=store, **options)
                assert answer(again) == answer(unbroken), (start, policy, length)
                assert again.solver_runs <= unbroken.calls - len(paid) + 1  # a control call may have been the first


@pytest.mark.parametrize(("method", "reach"), [("adaptive", 4.0), ("form", 2.5)])
def test_a_trial_point_that_failed_for_a_while_is_tried_again(method, reach):
    flawed = stored_run(problem(Licensed(dies=lambda a, b: np.hypot(a, b) > reach)), method)
    assert flawed.failed_calls and "solver calls failed" in flawed.warnings[-1]
    assert answer(stored_run(problem(Licensed()), method)) == answer(
        stored_run(problem(Licensed()), method, store=None)
    )


@pytest.mark.parametrize("policy", ["fail", "bound"])
def test_a_solver_that_never_works_is_no_collapse(policy):
    with pytest.raises(pf.SolverError, match="no value anywhere.*fault of the set-up"):
        pf.run(problem(Licensed(range(10**9)), policy))


def test_a_retry_that_meets_a_second_outage():
    solver, method = Licensed({*range(9, 14), *range(40, 99)}), pf.MonteCarlo(n=40)
    with pytest.raises(pf.SolverError, match="fault of the set-up"):
        stored_run(problem(solver, "fail"), method)
    assert answer(stored_run(problem(Licensed(), "fail"), method)) == answer(
        stored_run(problem(Licensed()), method, store=None)
    )


def test_a_licence_that_only_part_of_the_space_needs():
    script = "awk 'BEGIN { exit !({{U:.3f}} < 0.5) }' || { echo cannot connect to license server; exit 1; }; echo S=1"
    solver = pf.Command(["sh", "-c", script], output={"pattern": r"S=(\S+)"})
    with pytest.raises(pf.SolverError, match="license server.*fault of the set-up"):
        pf.run(normals(solver, on_failure="fail"), pf.MonteCarlo(n=10), seed=1)


def test_a_time_out_that_no_call_meets_is_no_collapse():
    solver = pf.Command(["sh", "-c", "sleep 5", "{{U}}"], output={"pattern": "(.)"}, timeout=0.05)
    result = pf.run(normals(solver, on_failure="fail"), pf.MonteCarlo(n=2))
    assert np.isnan(result.pf) and result.stop == "stalled" and "Every solver call failed" in result.warnings[0]


@pytest.mark.parametrize("mistake", ["__import__('no_such_module')", "misspelt_name"])
def test_a_mistake_in_a_rare_branch_is_no_collapse(mistake):
    write("model.py", f"def g(U):\n    return 3 - U if U < 1 else {mistake}")
    with pytest.raises(pf.SolverError, match="could not use the model"):
        pf.run(normals(pf.PythonFile("model.py:g"), on_failure="fail"), pf.MonteCarlo(n=40), seed=1)


def test_fewer_licences_than_workers():
    seats = threading.Semaphore(2)

    class Seated(Licensed):
        def solve(self, inputs):
            if not seats.acquire(blocking=False):
                return pf.Solution.failed(pf.Fault("all licences are in use"))
            time.sleep(0.01)
            seats.release()
            return super().solve(inputs)

    crowded, alone = (pf.run(problem(Seated(), "fail"), pf.MonteCarlo(n=12), seed=1, workers=n) for n in (6, 1))
    assert answer(crowded) == answer(alone) and crowded.details["repeated_calls"] > 0


def test_a_real_collapse_counts_and_is_paid_for_once():
    solver = Licensed(dies=lambda a, b: a > 1)
    first = stored_run(problem(solver, "fail"), pf.MonteCarlo(n=60))
    invoked = next(solver.count)
    assert first.failed_calls > 0 and invoked == first.calls + first.details["repeated_calls"]
    assert stored_run(problem(solver, "fail"), pf.MonteCarlo(n=60)).pf == first.pf and next(solver.count) == invoked + 1


def test_a_real_program_whose_licence_goes_away():
    away = Path("away").absolute()
    extra = f'[ -e "{away}" ] && [ $(grep -c end "{Path("calls.log").absolute()}") -ge 10 ] && exit 1'
    loaded = pf.load(logged_problem(extra=extra)).replace(on_failure="fail")
    write(away, "")
    with pytest.raises(pf.SolverError, match="solved before"):
        stored_run(loaded)
    away.unlink()
    resumed = stored_run(loaded)
    assert len(logged("end")) == resumed.calls + 1  # since a file has gone from its folder
    assert answer(resumed) == answer(stored_run(loaded, store=None))


def test_a_system_of_solvers_pays_for_a_time_out_once():
    script = "awk 'BEGIN { exit !({{U:.3f}} > 0.8) }' && sleep 5; echo S=1"

    def system(timeout):
        slow = pf.Command(["sh", "-c", script], output={"pattern": r"S=(\S+)"}, timeout=timeout)
        return normals({"slow": slow, "quick": "3 - U"}, on_failure="bound", retries=0)

    first, again, longer = (stored_run(system(timeout), pf.MonteCarlo(n=10)) for timeout in (0.5, 0.5, 0.6))
    assert first.failed_calls == longer.solver_runs > 0 == again.solver_runs


@pf.vectorized
def dies_anywhere(a, b):
    scattered = np.array([zlib.crc32(np.float32(x).tobytes()) % 20 == 7 for x in a + 2 * b])
    return np.where(scattered, np.nan, 3 - (a + b) / 2**0.5)


@pytest.mark.parametrize("method", ["mc", "is", "impsmc", "line", "subset"])
def test_the_bounds_hold_when_one_point_in_twenty_dies(method):
    result = pf.run(normals(dies_anywhere, "a", "b", on_failure="bound"), method, seed=1, cov=0.1)
    assert_near(result, 0.05 + 0.95 * ndtr(-3))
    assert result.bounds[0] < 4e-3 and "Pf lies between" in result.warnings[-1]


def test_a_fixed_size_says_that_it_cannot_see_them():
    result = pf.run(normals(dies_anywhere, "a", "b", on_failure="bound"), pf.ImportanceSampling(n=500), seed=1)
    assert any("fails on the safe side" in warning for warning in result.warnings)


def test_a_failed_call_that_the_estimate_ignores_is_reported():
    result = pf.run(normals("3 - a + 0 * sqrt(b + 2)", "a", "b"), "form")
    assert result.beta == pytest.approx(3) and "little or no weight" in result.warnings[0]
