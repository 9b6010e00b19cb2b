"""A number fits its field or is refused, and an analysis that stopped early is never taken for a finished one."""

from pathlib import Path

import numpy as np
import pytest
from helpers import U, assert_near, solved, stored_run, write
from scipy.special import ndtr

import pfail as pf
from pfail.solvers.template import Template

SPRING = """
import openseespy.opensees as ops

def stretch(P):
    ops.wipe()
    ops.model("basic", "-ndm", 1, "-ndf", 1)
    ops.node(1, 0.0), ops.node(2, 0.0), ops.fix(1, 1)
    ops.uniaxialMaterial("ElasticPP", 1, 1.0, 10.0)
    ops.element("zeroLength", 1, 1, 2, "-mat", 1, "-dir", 1)
    ops.timeSeries("Linear", 1), ops.pattern("Plain", 1, 1), ops.load(2, float(P))
    ops.system("BandGeneral"), ops.numberer("Plain"), ops.constraints("Plain")
    ops.test("NormUnbalance", 1e-9, 5), ops.algorithm("Newton")
    ops.integrator("LoadControl", FIRST), ops.analysis("Static")
    if ops.analyze(1):
        ops.integrator("LoadControl", 0.1)
        ops.analyze(10)
    return ops.nodeDisp(2, 1)
"""


def command(script, pattern=r"U = (\S+)", **options):
    write("solve.sh", script)
    return pf.Command("sh solve.sh {{x}}", output={"pattern": pattern}, **options)


@pytest.mark.parametrize("value", [123456.789, -98765.4321, 8.1e11, -3.3e-7 * 1e15])
def test_a_number_is_cut_to_its_field(value):
    filled = Template("deck", b"{{x:8.2f}}{{x:8.2f}}").fill({"x": np.array([value])}).decode()
    assert len(filled) == 16 and float(filled[:8]) == float(filled[8:]) == pytest.approx(value, rel=5e-3)


def test_a_number_that_cannot_fit_is_never_sent():
    write("deck", "{{x:3d}}")
    write("solve.sh", "echo U = $(cat deck)")
    solver = pf.Command("sh solve.sh", templates=["deck"], output={"pattern": r"U = (\S+)"})
    with pytest.raises(pf.PfailError, match="does not fit"):
        pf.run(pf.Problem({"x": pf.Normal(mean=5000, std=10)}, solver, 5030), on_failure="fail")


@pytest.mark.parametrize(("printed", "value"), [("1.25-3", 1.25e-3), ("-4.5+2", -450), ("7.5-103", 7.5e-103)])
def test_an_exponent_with_no_letter(printed, value):
    assert solved(command(f"echo 'U = {printed}'"), x=0)[0] == pytest.approx(value)
    taken, fault = solved(command(f"echo 'U = {printed}'", r"U = (-?[0-9.]+)"), x=0)
    assert fault or taken == pytest.approx(value)


def test_a_program_that_stops_early_with_status_0():
    steps = 'awk -v x="$1" \'BEGIN { for (k = 1; k <= 10 && k * x < 20; k++) print "U =", k * x / 10 }\''
    problem = pf.Problem({"x": U}, command(steps), 2.5, on_failure="fail")
    assert_near(pf.run(problem, seed=1), ndtr(-2))


def test_a_last_word_of_failure_on_standard_error():
    value, fault = solved(command("echo 'U = 1'; echo 'analysis failed at time 0.4' >&2"), x=0)
    assert np.isnan(value) and "analysis failed" in fault.message


@pytest.mark.parametrize(
    "printed",
    [
        "WARNING: no convergence, the last converged state follows\nU = 1",
        "U = 1\nEquilibrium not achieved\nRun finished",
        "U = 1\nMinimum increment size reached\nCPU time 1 s",
    ],
)
def test_a_report_of_failure_near_the_end(printed):
    assert "success" in solved(command(f"echo '{printed}'"), x=0)[1].message


def test_a_step_that_was_tried_again_is_no_failure():
    assert solved(command("echo 'did not converge, halving the step'; echo 'U = 1'"), x=0) == (1, None)


def test_fewer_values_and_a_strange_line_before_the_usual_farewell():
    script = (
        """awk -v x="$1" 'BEGIN { print "U = 0"; if (x < 2) print "U =", x; else print "code 17"; print "finished" }'"""
    )
    assert_near(pf.run(pf.Problem({"x": U}, command(script), 2.5, on_failure="fail"), seed=1), ndtr(-2))


def test_a_format_that_would_blur_the_scatter_is_refused():
    def problem(marker):
        solver = pf.Command(f"echo U = {marker}", output={"pattern": r"U = (\S+)"})
        return pf.Problem({"x": pf.Normal(mean=0.3, std=0.01)}, solver, 1)

    assert problem("{{x:.4f}}") and problem("{{round(100*x)/100:.2f}}")
    with pytest.raises(pf.InputError, match="too coarse"):
        problem("{{x:.2f}}")


def test_only_the_last_analyze_of_opensees_counts():
    retried = pf.PythonFile(f"{write('spring.py', SPRING.replace('FIRST', '50.0'))}:stretch")
    assert solved(retried, P=4) == (pytest.approx(4), None)
    assert "did not converge" in solved(retried, P=12)[1].message


def test_the_log_of_a_failed_call_holds_its_own_text_alone():
    write("model.py", "def f(x):\n    print('solving', flush=True)\n    assert x < 1\n    return x")
    problem = pf.Problem({"x": U}, pf.PythonFile("model.py:f"), 3, on_failure="fail")
    stored_run(problem, pf.MonteCarlo(n=30))
    logs = [path.read_bytes() for path in Path("runs").glob("failed/*/output.log")]
    assert logs and all(log.startswith(b"solving\n") and log.count(b"solving") == 1 for log in logs)
