import math

import numpy as np
import pytest

import pfail as pf
from pfail.experiments.catalogue import PLATE, WARREN


def test_the_warren_truss_at_its_means():
    loads = np.zeros((13, 2))
    loads[7:, 1] = -5e4
    assert WARREN.displacements(210e9 * np.repeat([2e-3, 1e-3], [11, 12]), loads)[3, 1] == pytest.approx(
        -0.0778361162489
    )


def test_a_batch_of_an_indeterminate_truss_against_its_closed_form():
    truss = pf.Truss([(-1, 1), (0, 1), (1, 1), (0, 0)], [(0, 3), (1, 3), (2, 3)], {0: "xy", 1: "xy", 2: "xy"})
    sides, middle = np.linspace(1, 5, 50_000), 2.0
    stiffness, loads = np.column_stack([sides, np.full_like(sides, middle), sides]), [(0, 0)] * 3 + [(0, -1)]
    sag = 1 / (middle + sides / math.sqrt(2))
    assert np.allclose(truss.displacements(stiffness, loads)[:, 3, 1], -sag)
    assert np.allclose(truss.forces(stiffness, loads)[:, 1], middle * sag)
    assert np.isnan(truss.displacements([1, -1, 1], loads)).all()


def test_a_tripod():
    feet = [(math.cos(angle), math.sin(angle), 0) for angle in (0, 2 * math.pi / 3, 4 * math.pi / 3)]
    tripod = pf.Truss([*feet, (0, 0, 1)], [(0, 3), (1, 3), (2, 3)], dict.fromkeys(range(3), "xyz"))
    assert tripod.forces(np.ones(3), [(0, 0, 0)] * 3 + [(0, 0, -3)]) == pytest.approx([-math.sqrt(2)] * 3)


def test_a_mechanism_is_named():
    with pytest.raises(pf.InputError, match="mechanism: node [23] can move along x"):
        pf.Truss([(0, 0), (1, 0), (1, 1), (0, 1)], [(0, 1), (1, 2), (2, 3), (3, 0)], {0: "xy", 1: "y"})


def test_the_plate_at_its_means():
    assert PLATE.deflection(150e9, 9e9, 4.6e9, 0.34, 0.075, 1.3e5) == pytest.approx(5.3422e-3, rel=1e-5)


@pytest.mark.parametrize("angles", [[0], [17, -60, 45], [0, 90]])
def test_any_lay_up_of_an_isotropic_material_is_one_plate(angles):
    rigidity = 70e9 * 0.006**3 / (12 * 0.91)
    sag = pf.Laminate(angles, 0.006 / len(angles)).deflection(70e9, 70e9, 70e9 / 2.6, 0.3, 2.0)
    assert sag == pytest.approx(2.0**4 / (4 * math.pi**4 * rigidity))


def test_an_unsymmetric_cross_ply_is_softened_by_its_coupling():
    """With no Poisson effect, D11 falls by B11² / A11."""
    e1, e2, g, h = 100.0, 10.0, 5.0, 2.0
    bending = (e1 + e2) * h**3 / 24 - ((e1 - e2) * h**2 / 8) ** 2 / ((e1 + e2) * h / 2)
    assert pf.Laminate([0, 90], 1.0).deflection(e1, e2, g, 0.0, math.pi) == pytest.approx(
        1 / (2 * bending + 4 * g * h**3 / 12)
    )
