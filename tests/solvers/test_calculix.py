"""With the real ccx. Most of these traps give a wrong number and exit status 0."""

import re

import numpy as np
import pytest
from helpers import EXAMPLES, assert_near, write

import pfail as pf

TRUSS = (EXAMPLES / "truss/truss.inp").read_text()
HOLE = (EXAMPLES / "plate-with-hole/plate.inp").read_text()
MEANS = {"E1": 210e9, "E2": 210e9, "A1": 2e-3, "A2": 1e-3, "P": [5e4] * 6}
SAG = {"displacement": "MID", "component": "y"}
EXACT = 0.0778361162


def solve(deck, output=SAG, point=MEANS, **changes):
    return pf.CalculiX(write("deck.inp", deck), output=output).solve(
        {name: np.array([x]) for name, x in (point | changes).items()}
    )


@pytest.mark.parametrize(
    "deck",
    [
        TRUSS,
        TRUSS.replace("{{E1}}", "{{E1:.15e}}").replace("{{P[0]}}", "{{P[0]:.14e}}"),
        ("\ufeff** Träger {{not a marker\n" + TRUSS).replace("\n", "\r\n"),
        ("** Träger\n" + TRUSS.lower().replace("{{e", "{{E").replace("{{a", "{{A").replace("{{p", "{{P")).encode(
            "cp1252"
        ),
        TRUSS.encode("utf-16"),
    ],
    ids=["plain", "too-many-digits", "windows", "lower-case", "utf-16"],
)
def test_the_truss_to_seven_digits(deck):
    assert solve(deck).values[0, 0] == pytest.approx(EXACT, rel=1e-7)


def test_a_node_a_negative_load_an_include_and_a_three_digit_exponent():
    head, tail = TRUSS.split("*BOUNDARY")
    write("parts/head.inp", head)
    solution = solve(
        "*INCLUDE, INPUT=parts/head.inp\n*BOUNDARY" + tail, {"displacement": 4, "component": "y"}, P=[-5e-100] * 6
    )
    assert solution.values[0, 0] == pytest.approx(EXACT * 1e-104, rel=1e-6)


def test_a_nonlinear_step_is_read_at_its_full_load():
    deck = TRUSS.replace("*STEP\n*STATIC", "*STEP, NLGEOM\n*STATIC\n0.1, 1.")
    assert solve(deck).values[0, 0] == pytest.approx(7.806155e-2, rel=1e-5)


@pytest.mark.parametrize(
    ("deck", "changes", "words"),
    [
        (TRUSS.replace("*CLOAD", "*CLAOD"), {}, "CLAOD"),
        (TRUSS.replace("*STEP", "*STEP, NLGOEM"), {}, "NLGOEM"),
        (TRUSS.replace("7, 2, 2\n", ""), {}, "mechanism"),
        (TRUSS.replace("*STEP\n*STATIC", "*STEP, NLGEOM, INC=2\n*STATIC\n0.1, 1., 1e-5, 0.1"), {}, "ERROR"),
        (TRUSS, {"E1": -1.0}, "ERROR"),
        (TRUSS, {"A1": -1e-3}, "CalculiX"),
        (TRUSS, {"P": [np.nan] * 6}, "is nan"),
        (TRUSS, {"P": [np.inf] * 6}, "is -inf"),
    ],
    ids=["keyword", "option", "mechanism", "unfinished", "modulus", "area", "nan", "inf"],
)
def test_a_bad_run_gives_no_number(deck, changes, words):
    solution = solve(deck, **changes)
    assert np.isnan(solution.values[0, 0]) and words in solution.faults[0].message
    assert solution.faults[0].fatal == (words in ("CLAOD", "NLGOEM"))


def test_a_collapse_is_a_fault_though_it_leaves_results():
    deck = HOLE.replace("*SOLID", "*PLASTIC\n235.e6, 0.\n*SOLID").replace("*STATIC", "*STATIC\n0.3, 1., 0.1")
    solution = solve(deck, {"mises": "all", "at": "points"}, {"tension": 300e6, "nu": 0.3})
    assert np.isnan(solution.values[0, 0]) and b"stresses" in solution.faults[0].files["job.dat"]


@pytest.mark.parametrize(
    ("deck", "output", "words"),
    [
        (TRUSS, {"displacement": "MIDD"}, "Did you mean 'MID'"),
        (TRUSS.replace("*END STEP", ""), SAG, "END STEP"),
        ("*INCLUDE, INPUT=nowhere.inp\n" + TRUSS, SAG, "no file"),
        ("", {"mises": "all"}, "marks no variable"),
    ],
    ids=["set", "end-step", "include", "empty"],
)
def test_a_bad_deck_is_refused_before_any_run(deck, output, words):
    with pytest.raises(pf.InputError, match=words):
        pf.CalculiX(write("deck.inp", deck), output=output)


def test_peak_von_mises_stress_at_points_and_at_nodes():
    rules = {"points": {"mises": "EALL", "at": "points"}, "nodes": {"mises": "all"}}
    assert solve(HOLE, rules, {"tension": 100e6, "nu": 0.3}).values[0] == pytest.approx(
        [3.075576e8, 3.13030e8], rel=1e-5
    )


def test_the_shell_is_softer_than_the_closed_form_and_a_negative_ply_is_caught():
    deck, output = (EXAMPLES / "laminate/laminate.inp").read_text(), {"displacement": "MID", "component": "z"}
    point = {"E1": 150e9, "E2": 9e9, "G12": 4.6e9, "nu12": 0.34, "L": 0.075}
    assert 1.3e5 * solve(deck, output, point).values[0, 0] / 5.3422e-3 == pytest.approx(1.034, abs=5e-4)
    assert re.search("not positive", solve(deck, output, point, E2=-9e9).faults[0].message)


def test_the_truss_example_agrees_with_the_built_in_solver():
    outside, inside = pf.load(EXAMPLES / "truss/problem.toml"), pf.load("truss-10")
    points = inside.response_values(np.random.default_rng(0).standard_normal((5, 10)))
    assert outside.solver.solve(points).values == pytest.approx(inside.solver.solve(points).values, rel=5e-7)
    assert_near(pf.run(outside, seed=1), 1.519e-3)
    assert pf.run(outside, "form").beta == pytest.approx(3.172, abs=2e-3)


@pytest.mark.slow
def test_the_laminate_example():
    softer = pf.load("plate-hrvf").replace(capacity="w_all / max(q0, 1e-9) / 1.034")
    result = pf.run(pf.load(EXAMPLES / "laminate/problem.toml"), seed=1, workers=2)
    assert (
        result.pf == pytest.approx(pf.run(softer, "impsmc", cov=0.005, seed=1).pf, rel=0.06)
        and result.ci[0] > 1.5 * 6.235e-3
    )


def test_the_plate_with_a_hole_example():
    problem = pf.load(EXAMPLES / "plate-with-hole/problem.toml")
    by_hand = pf.run(problem.replace(response="3.13030 * tension"), "impsmc", cov=0.005, seed=1)
    assert pf.run(problem, seed=1).pf == pytest.approx(by_hand.pf, rel=0.06)


@pytest.mark.slow
def test_the_example_with_a_deflection_limit_and_a_stress_limit():
    from pfail.experiments.catalogue import WARREN

    @pf.vectorized
    def both(E1, E2, A1, A2, P):
        areas, loads = np.repeat(np.column_stack([A1, A2]), [11, 12], axis=1), np.zeros((len(P), 13, 2))
        stiffness, loads[:, 7:, 1] = areas * np.repeat(np.column_stack([E1, E2]), [11, 12], axis=1), -P
        return -WARREN.displacements(stiffness, loads)[:, 3, 1], np.abs(WARREN.forces(stiffness, loads) / areas).max(
            axis=1
        )

    problem = pf.load(EXAMPLES / "truss/system.toml")
    result, plain = pf.run(problem, seed=1), pf.run(problem.replace(response=both), "mc", cov=0.01, seed=1)
    assert_near(result, plain.pf)
    assert result.details["modes"]["stress"]["share"] == pytest.approx(
        plain.details["modes"]["stress"]["share"], abs=0.06
    )


def test_the_scikit_fem_example():
    problem = pf.load(EXAMPLES / "bracket/problem.toml")
    beam = problem.replace(response="4 * load * length^3 / (E * 0.01 * height^3) * (1 + 0.71 * (height / length)^2)")
    assert pf.run(problem, seed=1).pf == pytest.approx(pf.run(beam, "is", cov=0.005, seed=1).pf, rel=0.1)
