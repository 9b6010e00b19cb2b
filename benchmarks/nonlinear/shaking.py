"""Buildings and a pier under one synthetic record. Each gives its whole history."""

import numpy as np
import openseespy.opensees as ops
from scipy import signal
from structures.structure import lognormal

from nonlinear.model import model
from nonlinear.opensees import begin, element, node, shake

DT, STEPS = 0.025, 320


def record(seed):
    """Noise through a Kanai-Tajimi filter and an envelope, with a peak of 1."""
    t, frequency, damping = DT * np.arange(STEPS), 12.0, 0.5
    ground = [2 * damping * frequency, frequency**2], [1, 2 * damping * frequency, frequency**2]
    filtered = signal.lsim(ground, np.random.default_rng(seed).standard_normal(STEPS), t)[1]
    motion = filtered * t**2 * np.exp(-t / 1.2)
    return motion / np.abs(motion).max()


RECORDS = record(1), record(2)


def chain(masses, materials, zeta, frequency, accelerations):
    """The history of each spring's deformation. The damping is `zeta` at that circular frequency."""
    begin(1, 1)
    nodes = [node(0) for _ in range(len(masses) + 1)]
    ops.fix(nodes[0], 1)
    for tag, (mass, (kind, *properties)) in enumerate(zip(masses, materials, strict=True), 1):
        ops.mass(nodes[tag], mass)
        ops.uniaxialMaterial(kind, tag, *properties)
        element("zeroLength", nodes[tag - 1], nodes[tag], "-mat", tag, "-dir", 1, "-doRayleigh", 1)
    ops.rayleigh(zeta * frequency, 0, zeta / frequency, 0)
    return np.diff(shake(accelerations, DT, nodes), axis=1).ravel()


TAPER = 1.0, 0.95, 0.85, 0.7, 0.5
BUILDING = {"k": lognormal(1.6e5, 0.1, 5), "m": lognormal(200, 0.06), "zeta": lognormal(0.04, 0.25)}
BUILDING |= {"pga": lognormal(2.5, 0.2)}


@model("elastic-building", "0.034", BUILDING)
def elastic_building(k, m, zeta, pga):
    materials = [("Elastic", taper * own) for taper, own in zip(TAPER, k, strict=True)]
    return chain([m] * 5, materials, zeta, 8.0, pga * RECORDS[0])


@model("yielding-building", "0.07", BUILDING | {"fy": lognormal(2200, 0.1, 5)})
def yielding_building(k, m, zeta, pga, fy):
    materials = [("Steel01", taper * fy[i], taper * k[i], 0.05) for i, taper in enumerate(TAPER)]
    return chain([m] * 5, materials, zeta, 8.0, pga * RECORDS[0])


PIER = {"deck": lognormal(800, 0.05), "cap": lognormal(120, 0.08), "pier": lognormal(1.2e5, 0.15)}
PIER |= {"bearing": lognormal(7e4, 0.15), "lead": lognormal(450, 0.12), "ratio": lognormal(0.1, 0.12)}


@model("isolated-pier", "0.1", PIER | {"zeta": lognormal(0.02, 0.3), "pga": lognormal(3, 0.2)}, is_unseen=True)
def isolated_pier(deck, cap, pier, bearing, lead, ratio, zeta, pga):
    materials = ("Elastic", pier), ("Steel01", lead, bearing, ratio)
    return chain([cap, deck], materials, zeta, 6.0, pga * RECORDS[1])
