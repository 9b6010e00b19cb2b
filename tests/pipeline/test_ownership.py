"""A problem is frozen, and each run opens and closes a solver of its own."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import U, logged, logged_problem, stored_run, write
from scipy.special import ndtr

import pfail as pf


def test_repeats_that_end_do_not_kill_the_others_calls():
    problem = pf.load(logged_problem(0.1)).replace(on_failure="fail", retries=0, capacity=99)
    study = pf.study(
        problem, [pf.MonteCarlo(n=2), pf.MonteCarlo(n=5)], seeds=4, workers=3, store="runs", tracking=False
    )
    assert [row["pf"] for row in study.results] == [0, 0] and len(logged("start")) == len(logged("end"))


@pytest.mark.parametrize("kind", ["command", "file"])
def test_two_runs_of_one_problem_in_threads(kind):
    write("model.py", "import time\ndef f(x, y):\n    time.sleep(0.1)\n    return x")
    problem = pf.load(logged_problem(0.1)).replace(on_failure="fail", retries=0, capacity=99)
    problem = problem.replace(response=pf.PythonFile("model.py:f")) if kind == "file" else problem
    with ThreadPoolExecutor(3) as threads:
        results = list(threads.map(lambda n: pf.run(problem, pf.MonteCarlo(n=n), seed=n), (1, 4, 9)))
    assert [result.failed_calls for result in results] == [0, 0, 0]


def test_a_solver_of_the_users_own_is_closed_by_the_last_run_that_uses_it():
    class Connection(pf.Solver):
        inputs, closed = ("x",), 0

        def fingerprint(self):
            return ""

        def solve(self, inputs):
            if not nested:
                nested.append(None)
                nested.append(pf.run(problem, pf.MonteCarlo(n=1)))
            assert not self.closed
            return pf.Solution(inputs["x"][:, None])

        def close(self):
            self.closed += 1

    nested, solver = [], Connection()
    problem = pf.Problem({"x": U}, solver, 3)
    assert pf.run(problem, pf.MonteCarlo(n=3)).failed_calls == 0 and solver.closed == 1


def test_a_problem_keeps_its_own_copy_of_what_it_was_given():
    variables, capacity, pairs = {"a": U, "b": U}, {"first": 3, "second": 9}, [["a", "b", 0.0]]
    problem = pf.Problem(variables, {"first": "a", "second": "b"}, capacity, correlation=pairs)
    variables["a"], capacity["first"], pairs[0][2] = pf.Normal(mean=-2, std=1), 5, 0.9
    assert stored_run(problem, "form", on_failure="bound").pf == pytest.approx(ndtr(-3), rel=1e-4)


def test_a_problem_cannot_be_changed_but_can_be_copied():
    problem = pf.Problem({"a": U}, "a", 3)
    for change in ("problem.variables['a'] = 1", "problem.variables.update(b=1)", "problem.on_failure = 'fail'"):
        with pytest.raises(pf.InputError, match="replace"):
            exec(change)
    problem.name = "renamed"
    twin = problem.replace(variables=problem.variables | {"b": 1.0})
    assert (twin.name, list(twin.variables)) == ("renamed", ["a", "b"])
