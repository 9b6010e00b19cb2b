"""Scripts as they stand, in the real OpenSees and OpenSeesPy."""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import EXAMPLES, write

import pfail as pf

TCL = """
set k 100.0; set P 1.0  ;# set P 2.0
set pairs {{1 0.0} {7 2.5}}
model basic -ndm 1 -ndf 1
foreach pair $pairs { node {*}$pair -mass 4.0 }
fix 1 1
source parts/spring.tcl
timeSeries Path 1 -dt 1.0 -filePath shape.txt -factor $P
pattern Plain 1 1 { load 7 1.0 }
recorder Node -file out/u.out -time -node 7 -dof 1 disp
recorder EnvelopeElement -file out/force.out -time -ele 3 axialForce
eigen -fullGenLapack 1
constraints Plain; numberer Plain; system BandGeneral; test NormUnbalance 1e-9 10; algorithm Newton
integrator LoadControl 0.5
analysis Static
analyze 4
"""
PYTHON = """
from openseespy.opensees import *
from parts.spring import add_spring
k = 100.0; P = 1.0  # P = 2.0
model("basic", "-ndm", 1, "-ndf", 1)
for tag, x in {1: 0.0, 7: 2.5}.items():
    node(tag, x, "-mass", 4.0)
fix(1, 1)
add_spring(k)
timeSeries("Path", 1, "-dt", 1.0, "-filePath", "shape.txt", "-factor", P)
pattern("Plain", 1, 1)
load(7, 1.0)
recorder("Node", "-file", "out/u.out", "-time", "-node", 7, "-dof", 1, "disp")
recorder("EnvelopeElement", "-file", "out/force.out", "-time", "-ele", 3, "axialForce")
eigen("-fullGenLapack", 1)
test("NormUnbalance", 1e-9, 10)
algorithm("Newton")
integrator("LoadControl", 0.5)
analysis("Static")
analyze(4)
"""
SWAY = {"file": "out/u.out", "columns": "all"}


@pytest.fixture(params=["tcl", "py"])
def solved(request):
    write("model/shape.txt", "0 -1 0.5 0.5\n")
    write("model/out/u.out", "1 99\n")
    write("model/parts/spring.tcl", "uniaxialMaterial ElasticPP 1 $k [expr {{{R}} / $k}]\nelement Truss 3 1 7 2.5 1\n")
    write(
        "model/parts/spring.py",
        "import openseespy.opensees as ops\ndef add_spring(k):\n"
        "    ops.uniaxialMaterial('ElasticPP', 1, k, {{R}} / k)\n    ops.element('Truss', 3, 1, 7, 2.5, 1)\n",
    )

    def solve(output, load=1.2345678912, change=lambda text: text):
        script = write(f"model/my bar.{request.param}", change({"tcl": TCL, "py": PYTHON}[request.param]))
        inputs = {"k": np.array([300.0]), "P": np.array([load]), "R": np.array([4.0])}
        return pf.OpenSees(script, output=output).solve(inputs)

    return solve


def test_tables_and_rules_read_the_worst_instant(solved):
    load, envelope = 1.2345678912, {"file": "out/force.out", "columns": "all"}
    rules = {"u": {"displacement": "all", "component": "x"}, "r": {"reaction": 1}, "f": {"frequency": 1}}
    solution = solved({"table": SWAY, "last": SWAY | {"over": "end"}, "force": envelope} | rules)
    exact = [load / 300, load / 600, load, load / 300, load, math.sqrt(300 / 4) / (2 * math.pi)]
    assert solution.values[0] == pytest.approx(exact, rel=1e-5)
    [own] = solution.outputs
    assert own["table"] == pytest.approx(np.array([-0.5, -1, -0.25, 0.5]) * load / 300, rel=1e-10)
    assert (own["table.node"], own["table.at_x"], own["force.element"], own["force.at_x"]) == (7, 2.5, 3, 1.25)
    assert solution.footprint.versions.pop().startswith("OpenSees 3.")


def test_a_last_analyze_that_failed_is_a_divergence(solved):
    [fault] = solved(SWAY, load=15).faults.values()
    assert fault.divergence.reached == 0.5 and not fault.fatal


@pytest.mark.parametrize(("old", "new"), [("shape.txt", "gone.txt"), ("analysis", "analysys")])
def test_a_missing_record_or_a_misspelt_command_is_never_a_collapse(solved, old, new):
    [fault] = solved(SWAY, change=lambda text: text.replace(old, new)).faults.values()
    assert fault.fatal and new in fault.message


def test_a_parameter_that_the_script_works_out_is_not_replaced_in_silence():
    solver = pf.OpenSees(write("a.tcl", "set b 2.0\nset A [expr $b * $b]\n"), output=SWAY)
    assert solver.reads(["b", "fy"]) == ("b",)
    with pytest.raises(pf.InputError, match="works out its own 'A'"):
        solver.reads(["b", "A"])


def test_a_parameter_that_two_files_set_needs_a_marker():
    write("b.tcl", "set P 2.0\n")
    with pytest.raises(pf.InputError, match="Both a.tcl and b.tcl set 'P'"):
        pf.OpenSees(write("a.tcl", "set P 1.0\nsource b.tcl\n"), output=SWAY).reads(["P"])
    solver = pf.OpenSees(write("a.tcl", "set P {{P}}\nsource b.tcl\n"), output=SWAY)
    assert solver.templates["b.tcl"].fill({"P": np.array([7.0])}) == b"set P 2.0\n"


def test_a_divergence_is_one_whatever_the_exit_status(solved):
    def exiting(text):
        return text + ("exit(1)" if "import" in text else "exit 1")

    assert solved(SWAY, load=15, change=exiting).faults[0].divergence.reached == 0.5


def test_a_script_with_old_line_ends_gets_its_parameters():
    Path("a.tcl").write_bytes(b"set E 1.0\rset P 2\r")
    assert pf.OpenSees("a.tcl", output=SWAY).reads(["E", "P"]) == ("E", "P")


def test_init_takes_up_a_scripts_parameters():
    problem = pf.load(pf.init("problem.toml", write("a.tcl", "set E 2.1e5\nset steps 10\nset q -3.5\n")))
    assert {name: x.moments[0] for name, x in problem.variables.items()} == pytest.approx(
        {"E": 2.1e5, "q": -3.5, "limit": 1}
    )


@pytest.mark.slow
def test_the_example_gives_the_closed_forms_answer():
    shutil.copytree(EXAMPLES / "opensees-frame", "frame")
    result = pf.run(pf.load("frame/problem.toml"), seed=1, tracking=False)
    assert result.pf == pytest.approx(7.62e-4, rel=0.12)
