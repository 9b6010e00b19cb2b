"""Against the real MYSTRAN, and closed forms."""

import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import EXAMPLES, write
from hypothesis import given
from hypothesis import strategies as st

import pfail as pf
from pfail.solvers.numerals import as_read, written

E, P = 2.0517e11, 1234.5
POINT = {"E": np.array([E]), "P": np.array([P])}
VARIABLES = {"E": pf.LogNormal(mean=2e11, cov=0.05), "P": pf.LogNormal(mean=1e3, cov=0.2)}
MATERIAL = "MAT1,1,{{E}},,.3,7800."
BEAM = (
    "SOL 101\nCEND\nSPC = 1\nDISP = NONE\nSUBCASE 1\nLOAD = 1\nSUBCASE 5\nLOAD = 2\nBEGIN BULK\n"
    + "".join(f"GRID,{100 + k},,{k / 4},0.,0.\n" for k in range(9))
    + "".join(f"CBAR,{50 + k},1,{100 + k},{101 + k},0.,1.,0.\n" for k in range(8))
    + f"PBAR,1,1,.01,8.-6,8.-6,1.-5\n,.05,0.,-.05,0.\n{MATERIAL}\nSPC1,1,123456,100\n"
    + "FORCE,1,108,,{{P}},0.,-1.,0.\nFORCE,2,108,,{{2 * P}},0.,1.,0.\nENDDATA\n"
)
SAG, TIP = P * 8 / (3 * E * 8e-6), {"displacement": 108, "component": "y", "step": 1}


def solved(deck=BEAM, output=TIP, point=POINT, **options):
    return pf.Nastran(write("my beam.bdf", deck), output=output, executable="mystran", **options).solve(point)


def test_each_subcase_is_read_with_its_sign_and_the_worst_is_the_peak():
    outputs = {"u": {"displacement": 108, "component": "y"}, "s": {"mises": "all"}, "r": {"reaction": 100}}
    solution = solved(output=outputs)
    assert solution.values[0] == pytest.approx([2 * SAG, 2 * P * 2 * 0.05 / 8e-6, 2 * P], rel=1e-5)
    [own] = solution.outputs
    assert own["u"] == pytest.approx([-SAG, 2 * SAG], rel=1e-5)
    assert own["u.step"].tolist() == [1, 5] and own["u.node"] == [108] and own["u.at_x"] == [2]
    assert own["s.element"][np.abs(own["s.xx"][: len(own["s.element"])]).argmax()] == 50


@pytest.mark.parametrize(
    "entry",
    [
        "MAT1    1       {{E}}           .3      7800.",
        "MAT1           1   {{E}}              .3   7800.",
        "MAT1\t1\t{{E}}\t\t.3\t7800.",
        "MAT1    1       {{E * 1.000}}   .3      7800.",
        "MAT1    1       {{E * 1.000}}        .3      7800.",
        "MAT1    1       {{E:8.2e}}        .3      7800.",
        "MAT1    1       {{E}}   {{E/2.6}}",
        "MAT1*   1               {{E}}                           .3\n*       7800.",
        "mat1, 1, {{E}}, , 0.3 $ {{not a marker",
        "INCLUDE 'parts/\n  steel.inc'",
    ],
)
def test_a_marker_fills_the_field_in_which_it_starts(entry):
    write("parts/steel.inc", "MAT1    1       {{E}}           .3\r\n")
    twist = BEAM.replace("FORCE,2,108,,{{2 * P}},0.,1.,0.", "MOMENT,2,108,,1.,0.,0.,1.")
    assert solved(twist.replace(MATERIAL, entry)).values[0, 0] == pytest.approx(SAG, rel=3e-4)


@pytest.mark.parametrize(
    "entry", ["MAT1    1       {{E}}          0.3", "MAT1    1     {{E}}", "MAT1    1       {{E}} .3"]
)
def test_a_line_whose_fields_are_in_doubt_is_refused(entry):
    with pytest.raises(pf.InputError, match=r"my beam.bdf, line 29: it is not clear in which fields"):
        solved(BEAM.replace(MATERIAL, entry))


@given(st.floats(1e-30, 1e30), st.sampled_from([1, -1]), st.sampled_from([8, 16]))
def test_a_number_fits_its_field_with_a_point(size, sign, width):
    text = written(sign * size, f"{width}n", "")
    assert len(text) == width and "." in text and "e" not in text
    assert as_read(sign * size, f"{width}n") == pytest.approx(sign * size, rel=5 * 10.0 ** (5 - width))


def test_displacements_are_in_the_basic_system():
    turned = BEAM.replace("GRID,108,,2.0,0.,0.", "CORD2R,4,,0.,0.,0.,0.,0.,1.\n,0.,1.,0.\nGRID,108,4,0.,-2.,0.,4")
    [own] = solved(turned).outputs
    assert own["response"] == pytest.approx([-SAG], rel=1e-5) and own["response.at_x"] == pytest.approx([2])


def test_a_fixed_point_keeps_the_bending_of_a_bar():
    output = {"mises": "all", "step": 1, "points": [[0.1, 0, 0]]}
    assert solved(output=output).values[0, 0] == pytest.approx(P * 2 * 0.05 / 8e-6, rel=1e-5)


def test_stresses_are_not_read_from_a_bar_that_shows_no_bending():
    [fault] = solved(BEAM.replace(",.05,0.,-.05,0.\n", ""), {"mises": "all"}).faults.values()
    assert fault.fatal and "PBAR 1 has no stress recovery points" in fault.message


def test_init_makes_a_low_buckling_factor_the_failure():
    problem = pf.load(pf.init("problem.toml", EXAMPLES / "nastran-column/column.bdf"))
    assert [check.text for check in problem.checks.each] == ["response >= limit"]


def test_a_frequency_is_in_cycles():
    modes = BEAM.replace("SOL 101", "SOL 103").replace("SUBCASE 1\nLOAD = 1\nSUBCASE 5\nLOAD = 2", "METHOD = 7")
    exact = 1.8751**2 / (2 * math.pi * 4) * math.sqrt(E * 8e-6 / 78)
    modes = modes.replace("ENDDATA", "EIGRL,7,,,3\nENDDATA")
    assert solved(modes, {"frequency": 1}).values[0, 0] == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize(
    ("old", "new", "said", "is_fatal"),
    [
        ("ENDDATA", "FROCE,1,104,,9.,0.,1.,0.\nENDDATA", "does not know 'FROCE'", True),
        ("LOAD = 1", "LAOD = 1", "does not know 'LAOD'", True),
        ("ENDDATA", "GRID,9,,3.,0.,0.\nCONROD,9,108,9,1,.1\nFORCE,1,9,,50.,0.,1.,0.\nENDDATA", "AUTOSPC holds", True),
        ("{{E}}", "{{-E}}", "negative|Nastran said", False),
        ("SPC1,1,", "SPC1,3,", "NO SPC ENTRY", False),
    ],
)
def test_a_deck_that_would_give_a_wrong_number_gives_none(old, new, said, is_fatal):
    [fault] = solved(BEAM.replace(old, new)).faults.values()
    assert any(word in fault.message for word in said.split("|")) and fault.fatal == is_fatal


def test_a_step_may_write_an_include_over_one_that_is_left_from_a_run_by_hand():
    write("steel.inc", "MAT1,1,1.,,.3\n")
    write("steel.sh", 'printf "MAT1,1,%s,,.3\\n" "$1" > steel.inc\n')
    solution = solved(BEAM.replace(MATERIAL, "INCLUDE 'steel.inc'"), before="sh steel.sh {{E:.4e}}")
    assert solution.values[0, 0] == pytest.approx(SAG, rel=1e-5)


@pytest.mark.parametrize("spoil", ["truncate -s -60 job.OP2", "cp job.F06 job.OP2", "truncate -s 0 job.OP2"])
def test_a_spoilt_result_is_never_a_collapse(spoil):
    [fault] = solved(after=spoil).faults.values()
    assert fault.fatal and "job.op2 is cut short" in fault.message


def test_check_shows_equilibrium_and_the_version():
    def checked(deck):
        solver = pf.Nastran(write("beam.bdf", deck), output=TIP, executable="mystran")
        return str(pf.check(pf.Problem(VARIABLES, solver, 1.0)))

    assert "It is in equilibrium" in checked(BEAM) and "MYSTRAN 1" in checked(BEAM)
    assert "unbalanced" in checked(
        BEAM.replace("ENDDATA", "GRID,8,,2.,0.,0.\nCELAS1,99,9,108,2,8,1\nSPC1,1,123456,8\nPELAS,9,1.+6\nENDDATA")
    )


def test_the_example_gives_eulers_answer_and_names_its_solver():
    shutil.copytree(EXAMPLES / "nastran-column", "column")
    first, again = (pf.run(pf.load("column/problem.toml"), seed=1, store="runs", tracking=False) for _ in range(2))
    assert first.pf == pytest.approx(8.047e-4, rel=0.06) and again.solver_runs <= 1
    assert json.loads(again.to_json())["analysis"]["solver_versions"][0].startswith("MYSTRAN 1")
    pf.report(store="runs", output="page.html", tracking=False)
    assert "MYSTRAN 1" in Path("page.html").read_text()


def test_init_knows_a_deck():
    problem = pf.load(pf.init("problem.toml", write("beam.dat", BEAM)))
    assert isinstance(problem.solver, pf.Nastran) and set(problem.variables) == {"E", "P", "limit"}
