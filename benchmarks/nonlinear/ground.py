"""Piles, walls and footings on springs that yield or lift off."""

import numpy as np
import openseespy.opensees as ops
from structures.structure import gumbel, lognormal, normal

from nonlinear.model import model
from nonlinear.opensees import beam, begin, load, moments, push, spring

PILE = {"su": lognormal(40, 0.25, 4), "k": lognormal(2e4, 0.3, 4), "EI": lognormal(2e5, 0.08)}


@model("pile", "820", PILE | {"H": gumbel(200, 40), "M": normal(100, 40)})
def pile(su, k, EI, H, M):
    """The moments of a pile that is pushed sideways through four layers of clay."""
    begin(2, 3)
    depths = np.linspace(0, 12, 25)
    nodes, members = beam([(0, -z) for z in depths], 1e7, EI)
    ops.fix(nodes[-1], 0, 1, 0)
    for tag, z, layer in zip(nodes, depths, np.digitize(depths, [1.4, 2.9, 5.9]), strict=True):
        spring(tag, 1, "Steel01", 0.3 * min(3 + 1.5 * z, 9) * su[layer], 0.5 * k[layer], 0.01)
    load(nodes[0], H, 0, -M)
    push()
    return moments(members)


FOOTING = {"k": lognormal(3e4, 0.25, 4), "EI": lognormal(6e5, 0.1), "N": normal(700, 80, 2)}


@model("lifting-footing", "850", FOOTING | {"M": gumbel(900, 250), "wall": normal(30, 5)})
def lifting_footing(k, EI, N, M, wall):
    """The contact pressure under a footing of two columns, whose heel lifts off."""
    begin(2, 3)
    x = np.linspace(0, 8, 25)
    nodes, _ = beam([(each, 0) for each in x], 1e7, EI)
    ops.fix(nodes[0], 1, 0, 0)
    moduli = np.interp(x, np.linspace(0, 8, 4), k)
    contacts = [spring(tag, 2, "Elastic", 1e-6 * own, 0, own / 3) for tag, own in zip(nodes, moduli, strict=True)]
    for tag in nodes:
        load(tag, 0, -wall / 3, 0)
    for tag, force in zip((nodes[4], nodes[20]), N, strict=True):
        load(tag, 0, -force, -M)
    push(2)
    return np.array([3 * ops.eleForce(tag, 2) for tag in contacts])


WALL = {"phi": normal(32, 2, 3), "k": lognormal(4e3, 0.3, 2), "gamma": normal(18, 0.8), "EI": lognormal(6e4, 0.05)}


@model("sheet-pile", "280", WALL | {"q": gumbel(15, 5), "anchor": lognormal(130, 0.12)}, is_unseen=True)
def sheet_pile(phi, k, gamma, EI, q, anchor):
    """The moments of an anchored wall, 7 m high. The anchor and the ground before its toe both yield."""
    begin(2, 3)
    depths = np.linspace(0, 11, 23)
    nodes, members = beam([(0, -z) for z in depths], 1e7, EI)
    ops.fix(nodes[-1], 0, 1, 0)
    spring(nodes[2], 1, "Steel01", anchor, 2e4, 0.02)
    for tag, z, layer in zip(nodes, depths, np.digitize(depths, [3.4, 7.1]), strict=True):
        active = np.tan(np.radians(45 - phi[layer] / 2)) ** 2
        load(tag, 0.5 * active * (gamma * z + q), 0, 0)
        if z > 7:
            spring(tag, 1, "Steel01", 0.7 * gamma * (z - 7) / active, 0.5 * k[int(z > 9)] * (z - 6), 0.01)
    push()
    return moments(members)
