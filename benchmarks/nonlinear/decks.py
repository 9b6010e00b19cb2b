"""Trusses that CalculiX solves with plasticity, or with large displacements."""

import functools

import numpy as np
from structures.decks import against, calculix
from structures.structure import gumbel, lognormal, normal

from nonlinear.model import NotConverged, model


def truss_deck(nodes, groups, material, held, loads, step):
    """`groups` has the pairs of nodes of each set of bars, whose areas are the variable `A`."""
    lines, count = ["*NODE, NSET=NALL", *(f"{k}, {place}" for k, place in enumerate(nodes, 1))], 0
    for group, pairs in enumerate(groups):
        lines.append(f"*ELEMENT, TYPE=T3D2, ELSET=G{group}")
        lines += [f"{count + k}, {start}, {end}" for k, (start, end) in enumerate(pairs, 1)]
        count += len(pairs)
    lines += ["*MATERIAL, NAME=STEEL", "*ELASTIC", "{{E}}, 0.3", *material]
    for group in range(len(groups)):
        lines += [f"*SOLID SECTION, ELSET=G{group}, MATERIAL=STEEL", f"{{{{A[{group}]}}}}"]
    return "\n".join([*lines, "*BOUNDARY", "NALL, 3, 3", *held, *step, "*CLOAD", *loads, "*END STEP\n"])


@functools.cache
def ten_bars():
    nodes = [f"{x}, {y}, 0" for x in (0, 3, 6) for y in (0, 3)]
    groups = [(1, 3), (2, 4)], [(3, 5), (4, 6), (3, 4), (5, 6)], [(1, 4), (2, 3)], [(3, 6), (4, 5)]
    material = "*PLASTIC", "{{fy}}, 0", "2.4e6, 0.2"
    loads = "3, 2, -{{P[0]}}", "5, 2, -{{P[1]}}", "6, 1, {{H}}"
    deck = truss_deck(nodes, groups, material, ("1, 1, 2", "2, 1, 2"), loads, ("*STEP", "*STATIC", "1, 1"))
    return calculix("ten-bars", deck, displacement="NALL", component="y")


@functools.cache
def shallow_roof():
    nodes = "0, 0, 0", "3, {{z[0]}}, 0", "6, {{z[1]}}, 0", "9, 0, 0", "4.5, 0.62, 0"
    groups = [(1, 2), (3, 4)], [(2, 3), (2, 5), (3, 5)], [(1, 5), (4, 5)]
    loads = "2, 2, -{{P[0]}}", "3, 2, -{{P[1]}}", "5, 2, -{{P[2]}}"
    deck = truss_deck(nodes, groups, (), ("1, 1, 2", "4, 1, 2"), loads, ("*STEP, NLGEOM", "*STATIC", "1, 1, 0.05"))
    return calculix("shallow-roof", deck, displacement="NALL", component="y")


def peak(solver, **x):
    values = solver.solve({name: np.array([value]) for name, value in x.items()}).values[0]
    if np.isnan(values).any():
        raise NotConverged
    return values


BARS = {"E": lognormal(2.1e8, 0.04), "A": lognormal(2e-3, 0.05, 4), "fy": lognormal(3e5, 0.07)}


@model("ccx-ten-bars", variables=BARS | {"P": gumbel(190, 35, 2), "H": normal(0, 50)}, **against(ten_bars, "0.05"))
def plastic_truss(E, A, fy, P, H):
    return peak(ten_bars(), E=E, A=A, fy=fy, P=P, H=H)


ROOF = {"E": lognormal(2.1e8, 0.04), "A": lognormal(1e-3, 0.05, 3), "z": normal(0.2, 0.015, 2), "P": gumbel(25, 6, 3)}


@model("ccx-shallow-roof", variables=ROOF, is_unseen=True, **against(shallow_roof, "0.09"))
def roof(E, A, z, P):
    return peak(shallow_roof(), E=E, A=A, z=z, P=P)
