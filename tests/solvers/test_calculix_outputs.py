"""Each quantity that CalculiX gives to checks, against a closed form."""

import itertools

import numpy as np
import pytest
from ccx_decks import CORNERS, CUBE, EULER, INERTIA, LENGTH, POST, ROLLERS, SIDE, STEEL, E, read, step
from helpers import EXAMPLES, assert_near, write

import pfail as pf
from pfail.problem.outputs import place_of


def test_a_block_under_three_stresses():
    xx, yy, zz = 40e6, -80e6, 20e6
    loads = f"*CLOAD\nRIGHT, 1, {xx / 4}\nBACK, 2, {yy / 4}\nTOP, 3, {zz / 4}\n"
    found = read(
        CUBE + ROLLERS + step(loads),
        yy={"stress": "CUBE", "component": "yy", "at": "points"},
        nodal={"stress": "all", "component": "xx", "at": "nodes"},
        mises={"mises": "all"},
        **{f"p_{which}": {"principal": "all", "component": which} for which in ("max", "mid", "min")},
        moved={"displacement": "BACK", "component": "y"},
        corner={"displacement": 7},
        held={"reaction": "FRONT", "component": "y"},
    )
    strains = (1.3 * np.array([xx, yy, zz]) - 0.3 * (xx + yy + zz)) / E
    mises = np.sqrt(((xx - yy) ** 2 + (yy - zz) ** 2 + (zz - xx) ** 2) / 2)
    exact = {"yy": [yy] * 8, "nodal": [xx] * 8, "mises": [mises] * 8, "moved": [strains[1]] * 4, "held": [-yy]}
    exact |= {"p_max": [xx] * 8, "p_mid": [zz] * 8, "p_min": [yy] * 8, "corner": [np.linalg.norm(strains)]}
    for name, values in exact.items():
        assert found[name] == pytest.approx(values, rel=1e-4), name
    assert found["moved.node"].tolist() == [3, 4, 7, 8] and found["yy.point"].tolist() == list(range(1, 9))


@pytest.mark.parametrize("at", ["points", "nodes"])
def test_each_shear_has_its_own_name(at):
    shears = {"xy": 1e-4, "xz": 2e-4, "yz": -3e-4}
    moved = "".join(
        f"{4 * z + i + 1}, 1, 1, {shears['xy'] * y + shears['xz'] * z:.6g}\n"
        f"{4 * z + i + 1}, 2, 2, {shears['yz'] * z:.6g}\n"
        for z in (0, 1)
        for i, (_, y) in enumerate(CORNERS)
    )
    deck = CUBE + "*SOLID SECTION, ELSET=CUBE, MATERIAL=STEEL\n" + step(f"*BOUNDARY\n{moved}NALL, 3, 3\n")
    found = read(deck, **{name: {"stress": "all", "component": name, "at": at} for name in shears})
    for name, strain in shears.items():
        assert found[name] == pytest.approx([strain * E / 2.6] * 8, rel=1e-4)


def test_plastic_strain_in_each_step_and_over_time():
    hardening = "*PLASTIC\n200e6, 0\n400e6, 0.002\n"
    steps = step("*CLOAD\nTOP, 3, 25e6\n") + step("*CLOAD\nTOP, 3, 75e6\n", "*STATIC, DIRECT\n0.25, 1")
    found = read(
        CUBE + hardening + ROLLERS + steps,
        first={"plastic_strain": "all", "step": 1},
        last={"plastic_strain": "CUBE", "step": 2, "over": "end"},
        worst={"plastic_strain": "CUBE"},
        history={"reaction": "BASE", "component": "z", "over": "time", "step": 2},
    )
    assert not found["first"].any() and found["last"] == pytest.approx([0.001] * 16, rel=0.01)
    assert found["worst"].max() == found["last"].max()
    assert found["history"] == pytest.approx([-150e6, -200e6, -250e6, -300e6], rel=1e-4)
    assert found["history.time"].tolist() == [1.25, 1.5, 1.75, 2]


def test_temperatures_under_a_steady_flux():
    start = "*CONDUCTIVITY\n50\n*SOLID SECTION, ELSET=CUBE, MATERIAL=STEEL\n"
    start += "*INITIAL CONDITIONS, TYPE=TEMPERATURE\nNALL, 0\n"
    heat = step("*BOUNDARY\nBASE, 11, 11, -20\n*CFLUX\nTOP, 11, 1000\n", "*HEAT TRANSFER, STEADY STATE")
    assert read(CUBE + start + heat, T={"temperature": "NALL"})["T"] == pytest.approx([-20] * 4 + [60] * 4)


def test_a_beams_stress_is_at_its_surface():
    found = read(POST + step("*CLOAD\n41, 2, -1000\n"), mises={"mises": "all"}, xx={"stress": "all", "component": "xx"})
    exact = 1000 * LENGTH * SIDE / 2 / INERTIA
    assert [found["mises"].max(), found["xx"].max(), -found["xx"].min()] == pytest.approx([exact] * 3, rel=0.015)


def test_a_shells_stress_is_at_its_surface():
    nodes = {(i, j): 3 * i + j + 1 for i in range(21) for j in range(3)}
    ring = ((0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1))
    deck = (
        "*NODE\n"
        + "".join(f"{number}, {i / 20}, {j / 20}, 0\n" for (i, j), number in nodes.items())
        + "*ELEMENT, TYPE=S8R, ELSET=STRIP\n"
        + "".join(f"{k + 1}, " + ", ".join(str(nodes[2 * k + i, j]) for i, j in ring) + "\n" for k in range(10))
        + STEEL.replace("0.3", "0")
        + "*SHELL SECTION, ELSET=STRIP, MATERIAL=STEEL\n0.01\n*BOUNDARY\n1, 1, 6\n2, 1, 6\n3, 1, 6\n"
    )
    found = read(deck + step("*DLOAD\nSTRIP, P, 1000\n"), peak={"principal": "STRIP"})
    assert found["peak"].max() == pytest.approx(3 * 1000 / 0.01**2, rel=0.01)


@pytest.mark.parametrize("factor", [0.05, 0.8, 5, 300])
def test_eulers_load_however_heavy_the_step(factor):
    deck = POST + step(f"*CLOAD\n41, 1, {-EULER / factor:.8g}\n", "*BUCKLE\n4")
    found = read(deck, first={"buckling": 1}, each={"buckling": "all"})
    assert found["first"] == pytest.approx([factor], rel=0.01)
    assert found["each"] == pytest.approx(factor * np.array([1, 1, 9, 9]), rel=0.015)


def test_frequencies_are_in_cycles_and_leave_a_static_step_readable():
    deck = POST + step("*CLOAD\n41, 2, -1000\n") + step("", "*FREQUENCY\n4")
    found = read(deck, f1={"frequency": 1}, f3={"frequency": 3}, tip={"displacement": 41, "component": "y"})
    unit = np.sqrt(E * INERTIA / (7850 * SIDE**2)) / (2 * np.pi * LENGTH**2)
    assert [found["f1"][0], found["f3"][0]] == pytest.approx([1.8751**2 * unit, 4.6941**2 * unit], rel=0.01)
    assert found["tip"] == pytest.approx([-1000 * LENGTH**3 / (3 * E * INERTIA)], rel=0.01)


@pytest.mark.slow
def test_a_released_file_learns_the_whole_field_and_names_its_places():
    variables = {
        **dict.fromkeys(("E1", "E2"), pf.LogNormal(mean=210e9, cov=0.1)),
        "A1": pf.LogNormal(mean=2e-3, cov=0.1),
        "A2": pf.LogNormal(mean=1e-3, cov=0.1),
        "P": pf.Gumbel(mean=5e4, std=7.5e3, size=6),
        "R": pf.LogNormal(mean=361e6, cov=0.05),
    }
    problem = pf.Problem(variables, pf.CalculiX(EXAMPLES / "truss/truss.inp", output={"mises": "all"}), "R")
    result = pf.run(problem, seed=1)
    assert_near(result, 5.037e-4)  # by statics, in benchmarks/structures
    places = result.details["places"]["response"]
    assert result.calls < 80 and places[0]["place"].startswith("element") and len(places) > 1


def test_a_beams_place_names_the_decks_element():
    found = read(POST + step("*CLOAD\n41, 2, -1000\n"), s={"mises": "all"})
    assert place_of(found, "s.xx", found["s"].argmax()).startswith(("element 1, frd node ", "element 2, frd node "))
    assert set(found["s.element"]) == set(range(1, 21)) and found["s"][found["s.element"] == 20].max() < 2e6


def test_a_bad_rule_names_its_output():
    with pytest.raises(pf.InputError, match="The output 'tip': deck.inp has no node 99"):
        read(POST + step(""), s={"mises": "all"}, tip={"displacement": 99})


def test_outputs_that_swap_their_steps_are_another_model():
    corners = itertools.product((0, 1), ((0, 0), (1, 0), (1, 1), (0, 1)))
    nodes = "".join(f"{k},{x},{y},{z}\n" for k, (z, (x, y)) in enumerate(corners, 1))
    steps = "".join(f"*STEP\n*STATIC\n*CLOAD\n2,1,{force}\n*END STEP\n" for force in (1, 5, 7))
    write(
        "cube.inp",
        f"*NODE\n{nodes}*ELEMENT,TYPE=C3D8,ELSET=E\n1,1,2,3,4,5,6,7,8\n*MATERIAL,NAME=M\n*ELASTIC\n{{{{E}}}},.3\n"
        f"*SOLID SECTION,ELSET=E,MATERIAL=M\n*BOUNDARY\n1,1,3\n4,1,3\n5,1,3\n8,1,3\n{steps}",
    )
    each = list(itertools.product((1, 2, 3), repeat=3))
    outputs = ({name: {"mises": "all", "step": step} for name, step in zip("abc", own, strict=True)} for own in each)
    assert len({pf.CalculiX("cube.inp", output=output).fingerprint() for output in outputs}) == len(each)
