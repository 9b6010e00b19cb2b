"""Small CalculiX decks with closed forms, and ways to read them."""

import numpy as np
from helpers import solved, write

import pfail as pf
from pfail.common.formula import Formula

STEEL = "*MATERIAL, NAME=STEEL\n*ELASTIC\n{{E}}, 0.3\n*DENSITY\n7850\n"
CORNERS = ((0, 0), (1, 0), (1, 1), (0, 1))
CUBE = (
    "*NODE, NSET=NALL\n"
    + "".join(f"{4 * z + i + 1}, {x}, {y}, {z}\n" for z in (0, 1) for i, (x, y) in enumerate(CORNERS))
    + "*ELEMENT, TYPE=C3D8, ELSET=CUBE\n1, 1, 2, 3, 4, 5, 6, 7, 8\n"
    + "".join(
        f"*NSET, NSET={name}\n{nodes}\n"
        for name, nodes in {
            "BASE": "1,2,3,4",
            "TOP": "5,6,7,8",
            "LEFT": "1,4,5,8",
            "RIGHT": "2,3,6,7",
            "FRONT": "1,2,5,6",
            "BACK": "3,4,7,8",
        }.items()
    )
    + STEEL
)
ROLLERS = "*SOLID SECTION, ELSET=CUBE, MATERIAL=STEEL\n*BOUNDARY\nBASE, 3, 3\nLEFT, 1, 1\nFRONT, 2, 2\n"
E, LENGTH, SIDE = 200e9, 4.0, 0.1
INERTIA = SIDE**4 / 12
POST = (
    "*NODE, NSET=NALL\n"
    + "".join(f"{i + 1}, {LENGTH * i / 40}, 0, 0\n" for i in range(41))
    + "*ELEMENT, TYPE=B32R, ELSET=POST\n"
    + "".join(f"{i + 1}, {2 * i + 1}, {2 * i + 2}, {2 * i + 3}\n" for i in range(20))
    + f"{STEEL}*BEAM SECTION, ELSET=POST, MATERIAL=STEEL, SECTION=RECT\n{SIDE}, {SIDE}\n0, 0, 1\n*BOUNDARY\n1, 1, 6\n"
)
EULER = np.pi**2 * E * INERTIA / (2 * LENGTH) ** 2


def step(cards, procedure="*STATIC"):
    return f"*STEP\n{procedure}\n{cards}*END STEP\n"


def read(deck, **rules):
    """Each output as a check sees it, and the stored arrays."""
    solver = pf.CalculiX(write("deck.inp", deck), output=rules)
    problem = pf.Problem({"E": pf.Normal(mean=E, cov=0.01)}, solver, checks={name: f"{name} <= 1" for name in rules})
    solution = problem.solver.solve({"E": np.array([E])})
    assert not solution.faults, solution.faults
    stored = solution.outputs[0]
    values = {name: x[None] for name, x in stored.items()}
    seen = {}
    for name, readout in problem.solver.readouts().items():
        parts = {key.partition(".")[2] or "value": x for key, x in values.items() if key.partition(".")[0] == name}
        seen[name] = Formula.parse(readout.array, {})(parts)[0]
    return stored | seen


def peak(deck, rule):
    """What a capacity sees."""
    value, fault = solved(pf.CalculiX(write("deck.inp", deck), output=rule), E=E)
    assert fault is None, fault.message
    return value


def block(length):
    """A cantilever of unit cubes that can bend, one deep, with no Poisson's ratio."""
    nodes = "".join(f"{4 * x + i + 1}, {x}, {y}, {z}\n" for x in range(length + 1) for i, (y, z) in enumerate(CORNERS))
    cubes = "".join(f"{x + 1}, {', '.join(str(4 * x + i) for i in range(1, 9))}\n" for x in range(length))
    end = 4 * length
    return (
        f"*NODE, NSET=NALL\n{nodes}*ELEMENT, TYPE=C3D8I, ELSET=BLOCK\n{cubes}*NSET, NSET=ROOT\n1, 2, 3, 4\n"
        f"*NSET, NSET=END_BOTTOM\n{end + 1}, {end + 2}\n*NSET, NSET=END_TOP\n{end + 3}, {end + 4}\n"
        f"{STEEL.replace('0.3', '0')}*SOLID SECTION, ELSET=BLOCK, MATERIAL=STEEL\n*BOUNDARY\nROOT, 1, 3\n"
    )
