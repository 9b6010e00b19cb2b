"""Structures that CalculiX solves. Each has an exact twin, from superposition or scaling, for its reference."""

import functools
import tempfile
from pathlib import Path

import numpy as np

import pfail as pf
from structures.formulas import BAR_FORCES, LOWEST
from structures.structure import gumbel, lognormal, normal, structure

TRUSS = Path(__file__).parents[2] / "examples/truss/truss.inp"
STEEL = "*MATERIAL, NAME=STEEL\n*ELASTIC\n210e9, 0.3\n*DENSITY\n7850\n"
_FOLDER = tempfile.TemporaryDirectory()


def calculix(name, text, **output):
    (path := Path(_FOLDER.name) / f"{name}.inp").write_text(text)
    return pf.CalculiX(path, output=output)


def beams(members, divisions):
    """Quadratic beams along each (set, start, end), and the nodes' numbers by their coordinates."""
    nodes, elements = {}, []
    for count, (name, start, end) in enumerate(members):
        places = np.linspace(start, end, 2 * divisions + 1).round(9)
        along = [nodes.setdefault(tuple(place.tolist()), len(nodes) + 1) for place in places]
        elements.append(f"*ELEMENT, TYPE=B32R, ELSET={name}")
        elements += [
            ", ".join(map(str, [count * divisions + i + 1, *along[2 * i : 2 * i + 3]])) for i in range(divisions)
        ]
    lines = ["*NODE, NSET=NALL", *(f"{number}, {x}, {y}, {z}" for (x, y, z), number in nodes.items()), *elements, ""]
    return "\n".join(lines), nodes


@functools.cache
def under_unit_loads(solver, count, size):
    """Each stored array, with a row for each of the loads `F`."""
    whole = solver().giving_all()
    each = [whole.solve({"F": size * row[None]}).outputs[0] for row in np.eye(count)]
    return {name.partition(".")[2]: np.array([own[name] for own in each]) / size for name in each[0]}


def mises(unit, F):
    xx, yy, zz, xy, xz, yz = (F @ unit[part] for part in ("xx", "yy", "zz", "xy", "xz", "yz"))
    return np.sqrt(((xx - yy) ** 2 + (yy - zz) ** 2 + (zz - xx) ** 2) / 2 + 3 * (xy**2 + xz**2 + yz**2))


def against(solver, limit):
    return {"limit": limit, "deck": lambda: {"response": solver(), "capacity": limit}}


BARS = {
    "E1": lognormal(210e9, 0.1),
    "E2": lognormal(210e9, 0.1),
    "A1": lognormal(2e-3, 0.1),
    "A2": lognormal(1e-3, 0.1),
}


@structure(
    "ccx-truss",
    variables=BARS | {"P": gumbel(5e4, 7.5e3, 6), "R": lognormal(1, 0.05)},
    **against(lambda: pf.CalculiX(TRUSS, output={"mises": "all"}), "361e6 * R"),
)
def truss(E1, E2, A1, A2, P):
    return P @ BAR_FORCES / np.repeat(np.column_stack([A1, A2]), [11, 12], axis=1)


def frame_deck():
    """Two storeys, with loads in the plane and out of it."""
    posts = [("POSTS", (x, y, 0), (x, y + 3, 0)) for x in (0, 6) for y in (0, 3)]
    mesh, node = beams([*posts, *(("GIRDERS", (0, y, 0), (6, y, 0)) for y in (3, 6))], 4)
    sections = "".join(
        f"*BEAM SECTION, ELSET={name}, MATERIAL=STEEL, SECTION=RECT\n{sizes}\n0, 0, 1\n"
        for name, sizes in (("POSTS", "0.12, 0.12"), ("GIRDERS", "0.08, 0.14"))
    )
    loaded = [((3, 3, 0), 2), ((3, 6, 0), 2), ((0, 3, 0), 1), ((0, 6, 0), 1), ((6, 6, 0), 3), ((1.5, 3, 0), 2)]
    loads = "".join(f"{node[place]}, {axis}, {{{{F[{i}]}}}}\n" for i, (place, axis) in enumerate(loaded))
    held = f"*BOUNDARY\n{node[0, 0, 0]}, 1, 6\n{node[6, 0, 0]}, 1, 6\n"
    text = f"{mesh}{STEEL}{sections}{held}*STEP\n*STATIC\n*CLOAD\n{loads}*END STEP\n"
    return calculix("frame", text, mises="all", at="nodes")


@structure(
    "ccx-frame", variables={"F": normal(3e3, 4e3, 6), "R": lognormal(1, 0.05)}, **against(frame_deck, "227e6 * R")
)
def frame(F):
    return mises(under_unit_loads(frame_deck, 6, 1e4), F)


def mast_deck():
    """A cantilever of eight bricks that is hit four times."""
    corners = ((0, 0), (0.1, 0), (0.1, 0.1), (0, 0.1))
    nodes = "".join(f"{4 * k + i + 1}, {x}, {y}, {k / 2}\n" for k in range(9) for i, (x, y) in enumerate(corners))
    bricks = "".join(", ".join(map(str, [k + 1, *range(4 * k + 1, 4 * k + 9)])) + "\n" for k in range(8))
    mesh = f"*NODE, NSET=NALL\n{nodes}*ELEMENT, TYPE=C3D8I, ELSET=MAST\n{bricks}*NSET, NSET=FOOT\n1, 2, 3, 4\n"
    pulses = "".join(
        f"*AMPLITUDE, NAME=HIT{i}\n0, 0, {0.01 + 0.07 * i:.2f}, 0, {0.04 + 0.07 * i:.2f}, 1, {0.07 + 0.07 * i:.2f}, 0\n"
        for i in range(4)
    )
    loads = "".join(f"*CLOAD, AMPLITUDE=HIT{i}\n{33 - 8 * i}, 1, {{{{F[{i}]}}}}\n" for i in range(4))
    section = "*SOLID SECTION, ELSET=MAST, MATERIAL=STEEL\n*BOUNDARY\nFOOT, 1, 3\n"
    modes = "*STEP\n*FREQUENCY, STORAGE=YES\n6\n*END STEP\n"
    step = f"*STEP, INC=1000\n*MODAL DYNAMIC\n0.01, 0.5\n{loads}*END STEP\n"
    return calculix("mast", f"{mesh}{STEEL}{section}{pulses}{modes}{step}", displacement=33, component="x", over="time")


@structure("ccx-mast", variables={"F": gumbel(0, 1e3, 4)}, is_unseen=True, **against(mast_deck, "0.057"))
def mast(F):
    return F @ under_unit_loads(mast_deck, 4, 1e3)[""]


def struts_deck():
    """Three struts of different lengths, whose buckling modes change places."""
    lengths = (3, 3.1, 3.2)
    mesh, node = beams([(f"S{i}", (i, 0, 0), (i, length, 0)) for i, length in enumerate(lengths)], 4)
    parts = "".join(
        f"*MATERIAL, NAME=M{i}\n*ELASTIC\n{{{{E[{i}]}}}}, 0.3\n"
        f"*BEAM SECTION, ELSET=S{i}, MATERIAL=M{i}, SECTION=RECT\n0.2, 0.1\n0, 0, 1\n*BOUNDARY\n{node[i, 0, 0]}, 1, 6\n"
        for i in range(3)
    )
    loads = "".join(f"{node[i, length, 0]}, 2, -{{{{P[{i}]}}}}\n" for i, length in enumerate(lengths))
    return calculix("struts", f"{mesh}{parts}*STEP\n*BUCKLE\n3, 1e-6\n*CLOAD\n{loads}*END STEP\n", buckling=1)


# Each strut's buckling load over its modulus, as ccx 2.20 finds it when that strut alone is heavily loaded.
STRUT_LOADS = np.array([4.69627e-6, 4.39834e-6, 4.12788e-6])


@structure(
    "ccx-struts",
    "0.868",
    {"E": lognormal(210e9, 0.08, 3), "P": gumbel(4e5, 6e4, 3)},
    is_unseen=True,
    deck=lambda: {"response": struts_deck(), "checks": "1 / response <= 0.868"},
    **LOWEST,
)
def struts(E, P):
    return STRUT_LOADS * E / P
