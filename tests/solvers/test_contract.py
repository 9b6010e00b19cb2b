"""One contract for every solver. Each gives 2 · x · P[1], and fails where x is negative."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from helpers import U, free_port, is_listening, wait_for, write

import pfail as pf
from pfail.problem.functions import as_solver

SERVER = """
import functools, sys, time, aiohttp.web, umbridge
class Model(umbridge.Model):
    def get_input_sizes(self, config): return [1, 2]
    def get_output_sizes(self, config): return [1]
    def supports_evaluate(self): return True
    def __call__(self, parameters, config):
        (x,), P = parameters
        assert x >= 0
        time.sleep(config.get("sleep", 0))
        time.sleep(config.get("hang", 0) * (x == 7))
        return [[config.get("factor", 2) * x * P[1]]]
class Blind(Model):
    def supports_evaluate(self): return False
aiohttp.web.run_app = functools.partial(aiohttp.web.run_app, host="127.0.0.1")
umbridge.serve_models([Model("forward"), Blind("blind")], int(sys.argv[1]))
"""
BAR = """*NODE, NSET=NALL
1, 0, 0, 0
2, 1000, 0, 0
*ELEMENT, TYPE=T3D2, ELSET=BAR
1, 1, 2
*MATERIAL, NAME=M
*ELASTIC
{{1000 / (FACTOR * x)}}, 0
*SOLID SECTION, ELSET=BAR, MATERIAL=M
1
*BOUNDARY
1, 1, 3
2, 2, 3
*STEP
*STATIC
*CLOAD
2, 1, {{P[1]}}
*END STEP
"""
POINTS = {"x": np.array([1.5, -1.0, 0.25]), "P": np.array([[9, 2.0], [9, 2.0], [9, 8.0]])}
VARIABLES = {"x": pf.LogNormal(mean=1, cov=0.1), "idle": U, "P": pf.LogNormal(mean=1, cov=0.1, size=2)}


@pytest.fixture(scope="module")
def url():
    port = free_port()
    server = subprocess.Popen(
        [sys.executable, "-c", SERVER, str(port)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    wait_for(lambda: is_listening(port))
    yield f"http://127.0.0.1:{port}"
    server.kill()
    server.wait()


@pytest.fixture(params=["expression", "function", "file", "command", "calculix", "umbridge"])
def make(request):
    def solver(factor=2):
        source = f"def model(x, P):\n    assert x >= 0\n    return {factor} * x * P[1]\n"
        if request.param == "expression":
            return as_solver("", f"{factor} * sqrt(x)^2 * P[1]")
        if request.param == "function":
            exec(source, names := {})
            return as_solver("", names["model"])
        if request.param == "file":
            return pf.PythonFile(f"{write('a folder/model.py', source)}:model")
        if request.param == "command":
            write("a folder/my deck.py", source + "print('S =', model({{x}}, [0, {{P[1]}}]))")
            return pf.Command(
                [sys.executable, "-S", "my deck.py"],
                templates=["my deck.py"],
                output={"pattern": r"S = (\S+)"},
                folder="a folder",
            )
        if request.param == "calculix":
            return pf.CalculiX(
                write("a folder/my bar.inp", BAR.replace("FACTOR", str(factor))), output={"displacement": 2}
            )
        return pf.UMBridge(request.getfixturevalue("url"), inputs=["x", "P"], config={"factor": factor})

    return solver


def test_values_and_a_failure_that_spoils_only_its_own_point(make):
    solution = make().solve(POINTS)
    assert solution.values.shape == (3, 1) and np.isnan(solution.values[1, 0]) and set(solution.faults) <= {1}
    assert solution.values[[0, 2], 0] == pytest.approx([6, 4])


def test_it_names_its_variables(make):
    assert set(make().reads(VARIABLES)) == {"x", "P"}
    with pytest.raises(pf.InputError, match="'x'"):
        make().reads({"P": U})


def test_the_fingerprint_follows_the_model(make):
    assert make().fingerprint() == make().fingerprint() != make(3).fingerprint()


def test_it_can_be_sent_to_a_worker_and_used_after_closing(make):
    import cloudpickle

    solver = pickle.loads(cloudpickle.dumps(make()))
    solver.close()
    assert solver.solve(POINTS).values[0, 0] == pytest.approx(6)


def test_a_run_through_the_cache(make):
    first, again = (
        pf.run(pf.Problem(VARIABLES, make(), 3), "form", budget=budget, store="runs", tracking=False, workers=2)
        for budget in (500, 501)
    )
    assert first.beta == pytest.approx((np.log(1.5) + np.log(1.01)) / (2 * np.log(1.01)) ** 0.5, abs=1e-3)
    assert first.solver_runs > 1 and again.solver_runs == isinstance(make(), pf.UMBridge)  # a server's model is unseen


def test_umbridge_mistakes_and_time_outs(url):
    for options, words in (
        ({"inputs": ["x"]}, "takes 3 numbers"),
        ({"inputs": ["x", "P"], "model": "forwrd"}, "'forward'"),
    ):
        with pytest.raises(pf.InputError, match=words):
            pf.UMBridge(url, **options).solve(POINTS)
    slow = pf.UMBridge(url, inputs=["x", "P"], config={"sleep": 2}, timeout=1)
    assert "time-out" in slow.solve({name: x[:1] for name, x in POINTS.items()}).faults[0].message


def test_a_feature_that_the_server_lacks_is_no_collapse(url):
    with pytest.raises(pf.SolverError, match="UnsupportedFeature"):
        pf.run(pf.Problem(VARIABLES, pf.UMBridge(url, inputs=["x", "P"], model="blind"), 3, on_failure="fail"))


def test_the_wait_in_a_servers_queue_does_not_count(url):
    pf.UMBridge(url, inputs=["x", "P"]).solve(POINTS)  # until it is through with another test's calls
    solver = pf.UMBridge(url, inputs=["x", "P"], config={"sleep": 0.3}, timeout=1.2)
    result = pf.run(pf.Problem(VARIABLES, solver, 9, on_failure="fail", retries=0), pf.MonteCarlo(n=8), workers=8)
    assert (result.pf, result.failed_calls) == (0, 0)


def test_a_call_that_was_given_up_does_not_time_out_the_next(url):
    solver = pf.UMBridge(url, inputs=["x", "P"], config={"hang": 2}, timeout=0.7)
    solution = solver.solve({"x": np.array([7.0, 1.0]), "P": np.ones((2, 2))})
    assert list(solution.faults) == [0] and solution.faults[0].timed_out and solution.values[1, 0] == 2


def test_a_server_that_is_away_is_never_a_collapse():
    problem = pf.Problem(
        VARIABLES, pf.UMBridge(f"http://127.0.0.1:{free_port()}", inputs=["x", "P"]), 3, on_failure="fail"
    )
    with pytest.raises(pf.SolverError, match="cannot be reached"):
        pf.run(problem)


def test_a_reply_that_is_too_short_is_not_copied_to_every_output(url, monkeypatch):
    solver = pf.UMBridge(url, inputs=["x", "P"], outputs=["a", "b"])
    monkeypatch.setattr(solver, "_ask_sizes", lambda *_: [1, 2])  # as if the server had declared two
    assert "gave 1 numbers" in solver.solve(POINTS).faults[0].message


def test_a_missing_program_may_have_a_quote_in_its_name():
    deck = write("bar.tcl", "set E {{x}}\n")
    solver = pf.OpenSees(deck, output={"file": "u.out", "columns": "all"}, executable="/o'neil/OpenSees")
    assert solver.programs() == ["/o'neil/OpenSees"]
