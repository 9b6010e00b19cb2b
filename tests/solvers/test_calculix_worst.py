"""With no `step`, `over` or `at`, an output is read wherever and whenever it is worst, as the deck was written."""

import csv

import numpy as np
import pytest
from ccx_decks import CUBE, EULER, INERTIA, LENGTH, POST, ROLLERS, SIDE, STEEL, E, block, peak, read, step
from helpers import assert_near, stored_run, write
from scipy.special import ndtr

import pfail as pf

MISES, WEIGHT = {"mises": "all"}, 7850 * 10
TIP_LOAD = "*CLOAD\n41, 2, -1000\n"


def pull(stress, options=""):
    return f"*CLOAD{options}\nTOP, 3, {stress / 4:.8g}\n"


def test_a_solid_in_bending_has_its_stress_at_the_surface():
    deck = block(8) + step("*CLOAD\nEND_TOP, 1, 500\nEND_BOTTOM, 1, -500\n")  # a moment of 1000 on a unit square
    assert peak(deck, MISES) == pytest.approx(6000, rel=1e-3)
    assert peak(deck, MISES | {"at": "points"}) == pytest.approx(6000 / 3**0.5, rel=1e-3)


def test_a_beams_peak_is_at_its_surface():
    assert peak(POST + step(TIP_LOAD), MISES) == pytest.approx(1000 * LENGTH * SIDE / 2 / INERTIA, rel=0.015)


def test_the_worst_step_counts_unless_one_is_named():
    deck = CUBE + ROLLERS + step(pull(9e6)) + step(pull(2e6))
    assert [peak(deck, MISES), peak(deck, MISES | {"step": 2})] == pytest.approx([9e6, 2e6], rel=1e-4)


def test_a_check_holds_in_every_step():
    steps = step("*CLOAD\nTOP, 3, {{P / 4}}\n") + step("*CLOAD\nTOP, 3, {{P / 40}}\n")
    solver = pf.CalculiX(write("two.inp", CUBE.replace("{{E}}", "2e11") + ROLLERS + steps), output={"s": MISES})
    assert_near(pf.run(pf.Problem({"P": pf.Normal(mean=100, std=10)}, solver, checks="s <= 130"), seed=1), ndtr(-3))


def test_a_load_that_peaks_within_a_step():
    amplitude = "*AMPLITUDE, NAME=HUMP\n0, 0, 0.37, 1, 1, 0.1\n"
    steps = step(pull(1e6, ", AMPLITUDE=HUMP"), "*STATIC\n0.5, 1")
    assert peak(CUBE + amplitude + ROLLERS + steps.replace("*STEP", "*STEP, NLGEOM"), MISES) == pytest.approx(
        1e6, rel=1e-3
    )
    assert peak(CUBE + amplitude + ROLLERS + steps, MISES | {"over": "end"}) == pytest.approx(1e5, rel=1e-3)
    with pytest.raises(pf.InputError, match='may peak before its end.*over = "end"'):
        peak(CUBE + amplitude + ROLLERS + steps, MISES)


@pytest.mark.parametrize(
    ("points", "delay"),
    [("0, 1, 0.3, 1, 1, 0.2", ""), ("0, 1, 1, 0", ""), ("0, 0, 0.1, 1, 0.2, 0", ", TIME DELAY=0.23")],
)
def test_a_load_that_starts_at_its_peak_or_is_delayed(points, delay):
    steps = step(pull(1e6, f", AMPLITUDE=A{delay}"), "*STATIC\n0.5, 1")
    deck = f"{CUBE}*AMPLITUDE, NAME=A\n{points}\n{ROLLERS}"
    assert peak(deck + steps.replace("*STEP", "*STEP, NLGEOM"), MISES) == pytest.approx(1e6, rel=2e-3)
    with pytest.raises(pf.InputError, match="Give that step NLGEOM"):
        peak(deck + steps, MISES)


def test_a_perturbation_is_not_taken_for_the_total():
    deck = CUBE + ROLLERS + step(pull(5e6)) + step(pull(2e6)).replace("*STEP", "*STEP, PERTURBATION")
    with pytest.raises(pf.InputError, match="Step 2 .* is a perturbation"):
        peak(deck, MISES)


def test_a_reaction_in_a_modal_step_does_not_hang_on_the_other_outputs():
    deck = block(8) + step("", "*FREQUENCY, STORAGE=YES\n4")
    deck += step("*CLOAD\nEND_TOP, 3, 5e5\n", "*MODAL DYNAMIC\n2e-3, 0.06")
    held = {"reaction": "ROOT", "component": "z"}
    alone, beside = read(deck, held=held)["held"], read(deck, held=held, stress=MISES)["held"]
    assert alone == pytest.approx(beside) and 1e6 < -alone.min() < 4e6


def test_a_sudden_load_doubles_the_displacement():
    period = 2 * np.pi * (7850 / 3 / E) ** 0.5
    moving = step(pull(1e6), f"*DYNAMIC, DIRECT, ALPHA=0\n{period / 80:.6g}, {period:.6g}")
    deck = CUBE.replace("0.3\n", "0\n") + ROLLERS + moving
    assert peak(deck, {"displacement": "TOP", "component": "z"}) == pytest.approx(2e6 / E, rel=0.01)


def test_a_reaction_holds_the_supports_own_weight_and_loads():
    deck = CUBE + ROLLERS + step("*DLOAD\nCUBE, GRAV, 10, 0, 0, -1\n*CLOAD\n1, 3, -500\n7, 3, -300\n")
    found = read(deck, held={"reaction": "BASE", "component": "z"}, moved={"displacement": "TOP", "component": "z"})
    assert found["held"] == pytest.approx([WEIGHT + 800], rel=1e-5)
    assert found["moved"] == pytest.approx(read(deck, moved={"displacement": "TOP", "component": "z"})["moved"])


def test_a_clamped_beams_reaction_is_its_load():
    deck = POST + step(TIP_LOAD + "*DLOAD\nPOST, GRAV, 10, 0, -1, 0\n")
    whole = 1000 + WEIGHT * LENGTH * SIDE**2
    found = read(deck, held={"reaction": 1, "component": "y"}, stress=MISES)
    assert found["held"] == pytest.approx([whole], rel=1e-4)
    assert found["stress"].tolist() == read(deck, stress=MISES)["stress"].tolist()


def test_an_axisymmetric_reaction_is_that_of_the_whole_ring():
    ring = "*NODE\n1, 1, 0\n2, 2, 0\n3, 2, 1\n4, 1, 1\n*ELEMENT, TYPE=CAX4, ELSET=RING\n1, 1, 2, 3, 4\n"
    ring += f"*NSET, NSET=BASE\n1, 2\n{STEEL}*SOLID SECTION, ELSET=RING, MATERIAL=STEEL\n*BOUNDARY\nBASE, 2, 2\n"
    found = read(ring + step("*DLOAD\nRING, P3, 1000\n"), held={"reaction": "BASE", "component": "y"})
    assert found["held"] == pytest.approx([1000 * np.pi * 3], rel=1e-3)


def test_a_name_has_its_sign_in_an_export_and_in_what_is_learnt_from_it():
    deck = write("down.inp", CUBE + ROLLERS + step(pull(-2e8)))
    solver = pf.CalculiX(deck, output={"w": {"displacement": 7, "component": "z"}})
    problem = pf.Problem({"E": pf.LogNormal(mean=E, cov=0.1)}, solver, checks="w >= -0.0013")
    stored_run(problem)
    pf.export("runs", "calls.csv")
    with open("calls.csv", encoding="utf-8-sig") as file:
        row = next(csv.DictReader(file))
    assert float(row["w"]) == pytest.approx(-2e8 / float(row["E"]), rel=1e-4) == -float(row["peak(w)"])
    assert pf.learn(problem, data="calls.csv", tracking=False).predict(E=E)["w"] == pytest.approx([-1e-3], rel=0.01)


@pytest.mark.parametrize("load", [1, 50, EULER / 3, 4 * EULER])
@pytest.mark.parametrize("modes", [1, 3])
def test_a_buckling_load_does_not_depend_on_the_steps_load(load, modes):
    def buckling_load(load, modes):
        return load * peak(POST + step(f"*CLOAD\n41, 1, {-load:.8g}\n", f"*BUCKLE\n{modes}"), {"buckling": 1})

    assert buckling_load(load, modes) == pytest.approx(buckling_load(EULER, 6), rel=1e-3)
    assert buckling_load(load, modes) == pytest.approx(EULER, rel=0.01)


def test_a_displacement_that_was_imposed_earlier_is_part_of_the_buckling_load():
    shortening = EULER * LENGTH / (E * SIDE**2) / 2
    imposed = f"*BOUNDARY\n41, 1, 1, {-shortening:.8g}\n"
    in_the_step = peak(POST + step(imposed, "*BUCKLE\n3"), {"buckling": 1})
    assert peak(POST + imposed + step("", "*BUCKLE\n3"), {"buckling": 1}) == pytest.approx(in_the_step, rel=1e-4)


def test_the_lowest_factor_of_several_buckling_steps():
    steps = (step(f"*CLOAD, OP=NEW\n41, 1, {-EULER / factor:.8g}\n", "*BUCKLE\n2") for factor in (2, 7))
    assert peak(POST + "".join(steps), {"buckling": 1}) == pytest.approx(2, rel=0.01)


def test_a_range_of_frequencies_hides_no_mode():
    first = peak(POST + step("", "*FREQUENCY\n4"), {"frequency": 1})
    assert peak(POST + step("", f"*FREQUENCY\n4, {2 * first:.4f}"), {"frequency": 1}) == pytest.approx(first)


def test_far_past_buckling_there_is_no_first_frequency():
    loaded = step(f"*CLOAD\n41, 1, {-7 * EULER:.8g}\n")
    modes = step("", "*FREQUENCY\n1").replace("*STEP", "*STEP, PERTURBATION")
    solver = pf.CalculiX(write("post.inp", POST + loaded + modes), output={"frequency": 1})
    solution = solver.solve({"E": np.array([E])})
    assert solution.faults or solution.values[0, 0] == 0


def test_a_set_whose_name_is_a_number():
    deck = CUBE + "*NSET, NSET=1\n7\n" + ROLLERS + step(pull(2e8))
    assert peak(deck, {"displacement": "1", "component": "z"}) == pytest.approx(1e-3, rel=1e-4)


def test_a_card_that_calculix_would_drop_stops_the_run():
    deck = CUBE + "*NODE\n9, 0, 0, 2\n*RIGID BODY, NSET=ROOF, REF NODE=9\n" + ROLLERS + step(pull(1e6))
    fault = pf.CalculiX(write("rigid.inp", deck), output=MISES).solve({"E": np.array([E])}).faults[0]
    assert fault.fatal and "leave out part of the deck" in fault.message


def test_a_mechanism_gives_no_stress():
    loose = CUBE + ROLLERS.replace("BASE, 3, 3\n", "") + step(pull(1e6))
    assert (
        "mechanism"
        in pf.CalculiX(write("loose.inp", loose), output=MISES).solve({"E": np.array([E])}).faults[0].message
    )


def test_what_calculix_would_misread_is_refused():
    thrown = POST + "*INITIAL CONDITIONS, TYPE=VELOCITY\n41, 2, 1.\n" + step("", "*DYNAMIC\n1e-3, 1e-2")
    with pytest.raises(pf.InputError, match="node 41 has an initial velocity"):
        peak(thrown, {"displacement": 41})
    with pytest.raises(pf.InputError, match="No step .* gives temperatures"):
        peak(CUBE + ROLLERS + step("", "*HEAT TRANSFER, FREQUENCY\n2"), {"temperature": "NALL"})


def test_a_field_and_an_output_meet_by_their_nodes():
    tilt = "*BOUNDARY\n5, 3, 3, 0\n6, 3, 3, 0\n7, 3, 3, 0\n8, 3, 3, {{lift}}\n"
    deck = CUBE.replace("{{E}}", "2e11") + "*NSET, NSET=MIXED\n8, 5, 6\n" + ROLLERS + step(tilt)
    solver = pf.CalculiX(write("tilt.inp", deck), output={"w": {"displacement": "MIXED", "component": "z"}})
    gap = pf.Field(pf.Normal(mean=0.05, std=0.003), points=solver.nodes("MIXED"), length=0.01)
    variables = {"lift": pf.Normal(mean=0.03, std=0.001), "gap": gap}
    problem = pf.Problem(variables, solver, checks="w <= gap", given=[pf.Measured("gap[2]", 0.04, std=0.003)])
    assert_near(pf.run(problem, seed=1), ndtr(-0.015 / (0.003**2 / 2 + 0.001**2) ** 0.5))
    elsewhere = pf.Field(pf.Normal(mean=0.05, std=0.003), points=solver.nodes("BASE")[:3] + 0, length=0.01)
    with pytest.raises(pf.InputError, match="not in the order of their numbers"):
        pf.run(pf.Problem(variables | {"gap": elsewhere}, solver, checks="w <= gap"), seed=1)
