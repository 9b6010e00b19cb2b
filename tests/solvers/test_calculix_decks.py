"""Decks whose own cards would change what is read. Each value is a closed form, from the real ccx."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, assert_near, solved, write
from scipy.special import ndtr

import pfail as pf

STEEL = "*MATERIAL, NAME=STEEL\n*ELASTIC\n210000, 0.\n*DENSITY\n7.85e-9\n*CONDUCTIVITY\n50.\n"
CORNERS = [(0, 0, 0), (10, 0, 0), (10, 10, 0), (0, 10, 0), (0, 0, 10), (10, 0, 10), (10, 10, 10), (0, 10, 10)]
CUBE = (
    "*NODE, NSET=NALL\n"
    + "".join(f"{i}, {x}, {y}, {z}\n" for i, (x, y, z) in enumerate(CORNERS, 1))
    + "*ELEMENT, TYPE=C3D8, ELSET=BLOCK\n1, 1, 2, 3, 4, 5, 6, 7, 8\n*NSET, NSET=BACK\n1, 4, 5, 8\n"
    + f"*NSET, NSET=TIP\n2, 3, 6, 7\n{STEEL}*SOLID SECTION, ELSET=BLOCK, MATERIAL=STEEL\n*BOUNDARY\nBACK, 1, 3\n"
)
PULL = "*STEP\n*STATIC\n*DLOAD\nBLOCK, P4, -{{P}}\n*END STEP\n"
"""A stress of P, which stretches the cube by P / 21,000."""
BEAM = (
    "*NODE, NSET=NALL\n"
    + "".join(f"{i + 1}, {50 * i}, 0, 0\n" for i in range(5))
    + "*ELEMENT, TYPE=B32R, ELSET=BAR\n1, 1, 2, 3\n2, 3, 4, 5\n*ELSET, ELSET=OUTER\n2\n"
    + f"{STEEL}*BEAM SECTION, ELSET=BAR, MATERIAL=STEEL, SECTION=RECT\n10, 10\n0, 1, 0\n*BOUNDARY\n1, 1, 6\n"
)
BEND = "*STEP\n*STATIC\n*CLOAD\n5, 3, {{P}}\n%s*END STEP\n"
"""A surface stress of 1.2 P at the root."""
STRETCH, PEAK, SURFACE = {"displacement": "TIP", "component": "x"}, {"mises": "all"}, {"mises": "all", "at": "nodes"}
INSIDE = PEAK | {"at": "points"}


def read(deck, output, P=100.0, **options):
    value, fault = solved(pf.CalculiX(write("job.inp", deck), output=output, **options), P=P)
    assert fault is None, fault.message
    return value


def ccx(name, deck):
    write(f"{name}.inp", deck.replace("{{P}}", "100."))
    subprocess.run(["ccx", "-i", name], check=True, capture_output=True)


@pytest.mark.parametrize(
    "own",
    [
        "*NODE FILE, OUTPUT=2D\nU\n",
        "*EL FILE, SECTION FORCES, OUTPUT=2D\nS\n",
        "*OUTPUT, FIELD\n*ELEMENT OUTPUT, OUTPUT=2D, POSITION=NODES\nS\n",
        "*EL FILE, NSET=NALL, FREQUENCY=0\nS\n",
    ],
)
def test_the_decks_own_requests_do_not_hide_bending(own):
    assert read(BEAM + BEND % own, SURFACE) == pytest.approx(120, rel=1e-3)
    assert read(BEAM + BEND % own + BEND % "", SURFACE) == pytest.approx(120, rel=1e-3)


def test_the_probability_of_a_beam_whose_deck_asks_for_2d_output():
    variables = {"P": pf.LogNormal(mean=100, cov=0.2), "fy": pf.LogNormal(mean=220, cov=0.1)}
    solver = pf.CalculiX(write("job.inp", BEAM + BEND % "*NODE FILE, OUTPUT=2D\nU\n"), output=SURFACE)
    exact = ndtr(-(np.log(220 / 120) + np.log(1.04 / 1.01) / 2) / np.log(1.04 * 1.01) ** 0.5)
    assert_near(pf.run(pf.Problem(variables, solver, "fy"), seed=1), exact)


def test_stresses_at_the_nodes_of_a_set():
    assert read(BEAM + BEND % "", {"mises": "outer", "at": "nodes"}) == pytest.approx(60, rel=1e-3)


@pytest.mark.parametrize("axes", ["TYPE=R\n0.6, 0.8, 0, -0.8, 0.6, 0", "TYPE=C\n-5, -5, 0, -5, -5, 1"])
def test_a_component_is_global_under_a_transform(axes):
    assert read(f"{CUBE}*TRANSFORM, NSET=TIP, {axes}\n{PULL}", STRETCH) == pytest.approx(100 / 21000, rel=1e-6)


LATER = {
    "buckle": "*STEP\n*BUCKLE\n2\n*CLOAD\nTIP, 1, -1.\n*END STEP\n",
    "frequency": "*STEP, PERTURBATION\n*FREQUENCY\n2\n*NODE PRINT, NSET=TIP\nU\n*END STEP\n",
    "heat": "*STEP\n*HEAT TRANSFER, STEADY STATE\n*BOUNDARY\nBACK, 11, 11, 20.\n*END STEP\n",
}


@pytest.mark.parametrize("kind", LATER)
def test_a_step_that_loads_nothing_is_not_read(kind):
    assert read(CUBE + PULL + LATER[kind], INSIDE) == pytest.approx(100)
    assert read(CUBE + PULL + LATER[kind], PEAK) == pytest.approx(100, rel=1e-4)
    with pytest.raises(pf.InputError, match="Step 2.*step = 1"):
        read(CUBE + PULL + LATER[kind], PEAK | {"step": 2})


def test_a_step_is_found_by_its_number_though_times_repeat():
    deck = CUBE + PULL + LATER["frequency"] + PULL.replace("*STATIC", "*STATIC, TIME RESET").replace("{{P", "{{2 * P")
    rules = {
        f"{name}{step}": rule | {"step": step} for name, rule in (("u", STRETCH), ("s", SURFACE)) for step in (1, 3)
    }
    solution = pf.CalculiX(write("job.inp", deck), output=rules).solve({"P": np.array([21.0])})
    assert solution.values[0] == pytest.approx([1e-3, 2e-3, 21, 42], rel=1e-4)


SUDDEN = "*DLOAD\nBLOCK, P4, -{{P}}\n*END STEP\n"
SHAKEN = {
    "implicit": "*STEP, INC=999\n*DYNAMIC, DIRECT, ALPHA=0\n5e-8, 6e-6\n" + SUDDEN,
    "after a static step": "*STEP, NLGEOM\n*STATIC\n*END STEP\n*STEP, INC=999\n*DYNAMIC, DIRECT, ALPHA=0\n5e-8, 6e-6\n"
    + SUDDEN,
    "explicit": "*STEP, INC=9999\n*DYNAMIC, EXPLICIT, ALPHA=0\n5e-8, 6e-5, , 5e-8\n" + SUDDEN,
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", SHAKEN)
def test_a_sudden_load_gives_twice_the_static_peak(kind):
    peak, last = (read(CUBE + SHAKEN[kind], STRETCH | {"over": over}) for over in ("time", "end"))
    assert peak == pytest.approx(200 / 21000, rel=0.02) and last < peak
    assert read(CUBE + SHAKEN[kind], STRETCH) == peak


def test_a_static_peak_at_a_time_point_between_increments():
    deck = (
        CUBE
        + "*AMPLITUDE, NAME=A\n0, 0, 0.37, 1, 1, 0\n*TIME POINTS, NAME=T\n0.37, 1\n*STEP, NLGEOM\n*STATIC\n0.25, 1\n"
    )
    deck += "*NODE FILE, TIME POINTS=T\nU\n" + SUDDEN.replace("DLOAD", "DLOAD, AMPLITUDE=A")
    assert read(deck, STRETCH | {"over": "time"}) == pytest.approx(100 / 21000, rel=0.01)
    assert read(deck, STRETCH) == pytest.approx(100 / 21000, rel=0.01)


def test_a_sudden_load_by_the_first_mode_of_a_rod():
    nodes = [f"{4 * i + j + 1}, {y}, {z}, {10 * i}" for i in range(11) for j, (y, z, _) in enumerate(CORNERS[:4])]
    cubes = [", ".join(map(str, [i + 1, *range(4 * i + 1, 4 * i + 9)])) for i in range(10)]
    rod = "\n".join(["*NODE, NSET=NALL", *nodes, "*ELEMENT, TYPE=C3D8, ELSET=ROD", *cubes, STEEL])
    rod += "*SOLID SECTION, ELSET=ROD, MATERIAL=STEEL\n*BOUNDARY\nNALL, 1, 2\n1, 3\n2, 3\n3, 3\n4, 3\n"
    rod += "*STEP\n*FREQUENCY, STORAGE=YES\n1\n*END STEP\n"
    rod += "*STEP\n*MODAL DYNAMIC\n1e-6, 6e-5\n*DLOAD\n10, P2, -{{P}}\n*END STEP\n"
    static = 100 * 100 / 210000
    assert read(rod, {"displacement": 44, "over": "time"}) == pytest.approx(2 * 8 / np.pi**2 * static, rel=0.02)


def test_a_build_that_writes_three_exponent_digits():
    write("wide", "#!/bin/sh\nccx \"$@\" && sed -E -i '/^ -1/ s/ ?([0-9]\\.[0-9]{5}E[-+])/\\10/g' job.frd").chmod(0o755)
    assert read(BEAM + BEND % "", SURFACE, executable="wide") == pytest.approx(120, rel=1e-3)


def test_harmless_words_pass_and_others_can_be_allowed():
    named = "*PREPRINT, ECHO=NO\n" + CUBE + PULL.replace("*STEP", "*STEP, NAME=Pull")
    assert read(named, INSIDE) == pytest.approx(100)
    unknown = named.replace("*STATIC", "*STATIC, STABILIZE=2e-4")
    fault = solved(pf.CalculiX(write("job.inp", unknown), output=PEAK), P=1)[1]
    assert fault.fatal and 'allow = ["STABILIZE"]' in fault.message
    assert read(unknown, INSIDE, allow=["stabilize"]) == pytest.approx(100)


def test_a_restart():
    ccx("first", CUBE + PULL.replace("*STATIC", "*STATIC\n*RESTART, WRITE"))
    shutil.copy("first.rout", "state.rin")
    deck = "*RESTART, READ\n" + PULL
    assert read(deck, STRETCH, 42, files=["state.rin"]) == pytest.approx(2e-3, rel=1e-6)
    Path("state.rin").rename("job.rin")
    assert read(deck, {"mises": "BLOCK"}, 42) == pytest.approx(42, rel=1e-4)


def test_a_submodel_follows_its_global_model():
    deck = (
        CUBE + "*SUBMODEL, TYPE=NODE, INPUT=whole.frd\nTIP\n"
        "*STEP\n*STATIC\n*BOUNDARY, SUBMODEL, STEP=1\nTIP, 1, 3\n*END STEP\n"
    )
    prints = set()
    for load in ("100.", "50."):
        ccx("whole", CUBE + PULL.replace("{{P}}", load).replace("*END", "*NODE FILE\nU\n*END"))
        assert read(deck.replace("210000", "{{2100 * P}}"), PEAK) == pytest.approx(float(load), rel=1e-4)
        prints.add(pf.CalculiX("job.inp", output=PEAK).fingerprint())
    assert len(prints) == 2


@pytest.mark.parametrize(
    ("deck", "output", "words"),
    [
        (CUBE + PULL, {"displacement": 9}, "no node 9"),
        (CUBE + PULL, PEAK | {"step": 2}, "from 1 to 1"),
        (CUBE + PULL.replace("*STEP", "*STEP, NLGEOM=OFF"), PEAK, "as on"),
        (CUBE + PULL.replace("*END", "*REFINE MESH, LIMIT=1\nS\n*END"), PEAK, "REFINE MESH"),
        (CUBE + PULL + "*STEP\n*STEADY STATE DYNAMICS\n1, 9\n*END STEP", PEAK, "complex amplitudes.*step = 1"),
        (CUBE.replace("210000", "{{P}}") + LATER["frequency"], PEAK, "mode shapes"),
        (BEAM.replace("B32R", "U1") + BEND % "", PEAK, "section forces"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_what_cannot_be_read_is_refused_before_any_run(deck, output, words):
    with pytest.raises(pf.InputError, match=words):
        pf.CalculiX(write("job.inp", deck), output=output)


def test_a_solver_that_is_not_in_the_build_is_no_collapse():
    solver = pf.CalculiX(write("job.inp", CUBE + PULL.replace("*STATIC", "*STATIC, SOLVER=TAUCS")), output=PEAK)
    with pytest.raises(pf.SolverError, match="TAUCS library is not linked"):
        pf.run(pf.Problem({"P": pf.Normal(mean=100, std=9)}, solver, 150, on_failure="fail"))


def test_init_follows_includes():
    write("parts/step.inp", PULL)
    problem = pf.load(pf.init("p.toml", write("main.inp", CUBE + "*INCLUDE, INPUT=parts/step.inp\n")))
    assert problem.response_inputs == ["P"] and isinstance(problem.solver, pf.CalculiX)


def test_the_benchmark_over_a_folder_of_decks():
    for name, deck in {
        "a": CUBE + PULL + LATER["buckle"],
        "b": BEAM + BEND % "",
        "c": CUBE + LATER["frequency"],
    }.items():
        write(f"decks/{name}.inp", deck.replace("{{P}}", "100."))
    table = subprocess.check_output([sys.executable, ROOT / "benchmarks/decks.py", "decks", "--jobs", "1"], text=True)
    assert table.count("| 2 | 1 | 0 | 0 |") == 7 and table.count("| 1 | 0 | 0 | 0 |") == 2
