"""An analysis that stops: it is not repeated, and what it reached is used."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest
from helpers import U, assert_consistent, assert_near, solved, stored_run, write
from scipy.special import ndtr

import pfail as pf
from pfail.core.summary import summarise

# Ten lognormal factors, of which five load and five resist. The frame collapses where their ratio passes 1.
NAMES = [f"x{k}" for k in range(10)]
SIGNS, SCATTER, BETA = np.repeat([1, -1], 5) * np.linspace(0.5, 1.5, 10), 0.05, 3.2


def collapsing(says_how_far):
    def frame(**x):
        ratio = np.exp(SCATTER * (SIGNS @ [x[name] for name in NAMES] - BETA * np.linalg.norm(SIGNS)))
        if ratio > 1:
            raise pf.Diverged(load_factor=np.floor(100 / ratio) / 100 if says_how_far else None)
        return 0.01 * ratio

    return pf.Problem(dict.fromkeys(NAMES, U), frame, 1.0, on_failure="fail")


def pushed(stops_at, check="max(abs(sway)) <= 3", **options):
    """Its sway passes 3 at a = 3."""

    def frame(a, b):
        history = np.linspace(0, a, 20) + 0 * b
        if a > stops_at:
            raise pf.Diverged(load_factor=stops_at / a, outputs={"sway": history[history <= stops_at]})
        return {"sway": history}

    variables = {"a": U, "b": U, "limit": pf.LogNormal(mean=3, cov=0.3)}
    return pf.Problem(variables, frame, checks=check, **options)


@pytest.mark.slow
def test_a_collapse_is_learnt_from_its_load_factors_and_no_call_is_repeated():
    results = [pf.run(collapsing(True), seed=seed) for seed in range(3)]
    assert_consistent(results, ndtr(-BETA))
    assert all(result.solver_runs == result.calls and result.failed_calls for result in results)
    assert np.median([result.calls for result in results]) <= 100
    assert pf.run(collapsing(False), seed=0, budget=100).stop == "budget"


@pytest.mark.slow
def test_a_call_that_gets_through_a_collapse_is_learnt_as_one_and_collapse_is_said_to_lead():
    def frame(**x):
        ratio = np.exp(SCATTER * (SIGNS @ [x[name] for name in NAMES] - BETA * np.linalg.norm(SIGNS)))
        if ratio > 1 and x["x9"] * 1e3 % 1 < 0.75:
            raise pf.Diverged(load_factor=np.floor(100 / ratio) / 100)
        return {"sway": 3.0 if ratio > 1 else 0.01 * ratio, "sag": x["x0"]}

    problem = pf.Problem(
        dict.fromkeys(NAMES, U), frame, checks={"sway": "sway <= 1", "sag": "sag <= 4"}, on_failure="fail"
    )
    results = [pf.run(problem, seed=seed) for seed in range(3)]
    assert_consistent(results, 1 - ndtr(BETA) * ndtr(4), bias=0.02)
    assert np.median([result.calls for result in results]) <= 130
    assert "the solver gave no answer" in summarise(results[0]).answer
    assert re.search(r"the system, at a distance of 3\.[12]", str(results[0]))


def test_a_model_is_the_same_whether_or_not_a_library_has_loaded_what_it_names():
    script = """import sys, scipy, pfail as pf
def frame(a):
    if a > 9:
        raise pf.Diverged(scipy.fftpack)
    return a
if sys.argv[1:]:
    pf.Diverged, scipy.fftpack
print(pf.run(pf.Problem({"a": pf.Normal(mean=0, std=1)}, frame, 1), "form", store="runs", tracking=False).solver_runs)
"""
    command = [sys.executable, write("frame.py", script)]
    first, second = (int(subprocess.check_output(command + more)) for more in ([], ["loaded"]))
    assert first > 1 and second == 0


def test_a_stored_divergence_gives_the_same_run_again_for_no_call():
    first, again = (stored_run(collapsing(True), budget=40, keep_all=keeps) for keeps in (False, True))
    assert first.failed_calls
    assert (again.pf, again.ci, again.solver_runs) == (first.pf, first.ci, 0)


@pytest.mark.parametrize("policy", ["stop", "bound"])
def test_a_check_that_had_failed_before_the_analysis_stopped_is_decided(policy):
    result = stored_run(pushed(3.4, on_failure=policy), cov=0.02)
    assert_near(result, 2 * ndtr(-3))
    assert result.failed_calls
    assert result.bounds == (result.pf, result.pf)
    assert "after a check had failed" in str(result)
    assert stored_run(pushed(3.4, on_failure=policy), cov=0.02, keep_all=True).solver_runs == 0


@pytest.mark.parametrize(
    ("stops_at", "check"),
    [
        (2.5, "max(abs(sway)) <= 3"),
        (3.4, "max(abs(sway)) <= limit"),
        (2.5, "max(sway) >= a - 0.001"),
        (2.5, "abs(sway[-1] - a) <= 0.001"),
        (2.5, "mean(sway) <= 1"),
    ],
    ids=["not failed yet", "only at some capacities", "more load mends it", "the last value", "a mean"],
)
def test_any_other_divergence_still_stops_the_run(stops_at, check):
    with pytest.raises(pf.SolverError, match="did not converge"):
        pf.run(pushed(stops_at, check), "mc", seed=1)


def test_the_state_at_which_an_analysis_stopped_says_nothing_of_its_residual():
    def loaded_and_unloaded(a):
        if a > 2:
            raise pf.Diverged(load_factor=2 / a, outputs={"residual": [0, 5, 9]})
        return {"residual": [0, a / 2, a]}

    problem = pf.Problem({"a": U}, loaded_and_unloaded, checks="max(residual) <= 3", on_failure="bound")
    result = pf.run(problem, pf.MonteCarlo(n=2000), seed=1)
    assert result.ci[0] <= ndtr(-3) <= result.ci[1]


def test_a_divergence_that_stopped_a_run_is_not_paid_for_again():
    with pytest.raises(pf.SolverError):
        stored_run(pushed(1.5), pf.MonteCarlo(n=50))
    [stopped] = pf.status("runs").runs
    result = stored_run(pushed(1.5, on_failure="fail"), pf.MonteCarlo(n=50))
    assert result.solver_runs == 50 - stopped["calls"] - 1


def test_a_model_that_diverges_everywhere_is_wrongly_set_up():
    def frame(a):
        raise pf.Diverged(load_factor=0.1)

    with pytest.raises(pf.SolverError, match="no value anywhere"):
        pf.run(pf.Problem({"a": U}, frame, 1.0, on_failure="fail"), seed=1)


@pytest.mark.parametrize("arguments", [{"load_factor": "half"}, {"loadfactor": 0.5}, {"message": 0.5}])
def test_a_mistake_in_what_is_handed_back_is_a_fault_of_the_set_up(arguments):
    def frame(a):
        raise pf.Diverged(**arguments)

    with pytest.raises(pf.SolverError, match="what it reached cannot be read"):
        pf.run(pf.Problem({"a": U}, frame, 1.0, on_failure="fail"), seed=1)


def test_calculix_hands_back_the_load_that_a_plastic_bar_carried():
    deck = """*NODE, NSET=NALL\n1, 0, 0, 0\n2, 1, 0, 0\n*ELEMENT, TYPE=T3D2, ELSET=BAR\n1, 1, 2
*MATERIAL, NAME=S\n*ELASTIC\n200000, 0.3\n*PLASTIC\n300, 0\n*SOLID SECTION, ELSET=BAR, MATERIAL=S\n0.01
*BOUNDARY\n1, 1, 3\n2, 2, 3\n*STEP\n*STATIC\n0.1, 1, 0.001, 0.1\n*CLOAD\n2, 1, {{P}}\n*END STEP\n"""
    _, fault = solved(pf.CalculiX(write("bar.inp", deck), output={"displacement": 2}), P=4.0)
    assert 0.7 <= fault.divergence.reached <= 0.75


@pytest.mark.parametrize(("said", "has_diverged"), [("Step 4 did not converge", True), ("Segmentation fault", False)])
def test_a_command_has_diverged_only_if_it_says_so(said, has_diverged):
    write("solver.sh", f"echo {said}; exit 1\n")
    _, fault = solved(pf.Command("sh solver.sh {{a}}", output={"pattern": r"S = (\S+)"}), a=1.0)
    assert (fault.divergence is not None) == has_diverged


def test_opensees_hands_back_its_load_factor_and_its_last_good_state():
    """In a process of its own, since OpenSeesPy cannot be unloaded."""
    script = """
import json, numpy as np, openseespy.opensees as ops, pfail as pf

def bar(P):
    ops.wipe(); ops.model("basic", "-ndm", 1, "-ndf", 1); ops.node(1, 0.0); ops.node(2, 1.0); ops.fix(1, 1)
    ops.uniaxialMaterial("ElasticPP", 1, 100.0, 0.0305); ops.element("Truss", 1, 1, 2, 1.0, 1)
    ops.timeSeries("Linear", 1); ops.pattern("Plain", 1, 1); ops.load(2, P)
    ops.system("FullGeneral"); ops.numberer("Plain"); ops.constraints("Plain"); ops.algorithm("Newton")
    ops.test("NormDispIncr", 1e-9, 9); ops.integrator("LoadControl", 0.05); ops.analysis("Static"); ops.analyze(20)
    return {"u": ops.nodeDisp(2, 1)}

solver = pf.Problem({"P": pf.Normal(mean=1, std=1)}, bar, checks="u <= 1").solver
found = solver.solve({"P": np.array([4.0])}).faults[0].divergence
print(json.dumps([found.reached, found.outputs["u"][0]]))
"""
    printed = subprocess.run([sys.executable, write("bar.py", script)], capture_output=True, check=True).stdout
    assert json.loads(printed) == pytest.approx([0.75, 0.03])
