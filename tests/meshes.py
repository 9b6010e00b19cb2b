"""Small structures of each kind of element, for the pictures."""

import itertools

from helpers import write

import pfail as pf

_STEEL = "*MATERIAL, NAME=STEEL\n*ELASTIC\n210e9, 0.3"
_NODES = [f"{k + 1}, {k / 20}, 0, 0" for k in range(21)]
BEAM = "\n".join(
    [
        "*NODE, NSET=ALL",
        *_NODES,
        "*ELEMENT, TYPE=B32R, ELSET=BODY",
        *(f"{k + 1}, {2 * k + 1}, {2 * k + 2}, {2 * k + 3}" for k in range(10)),
        _STEEL,
        "*BEAM SECTION, ELSET=BODY, MATERIAL=STEEL, SECTION=RECT\n0.02, 0.02\n0, 0, 1",
        "*BOUNDARY\n1, 1, 6\n*STEP\n*STATIC\n*CLOAD\n21, 2, {{P}}\n*END STEP\n",
    ]
)


def _node(i, j, k):
    return 1 + 9 * i + 3 * j + k


def _brick(i, j, k):
    corners = [_node(i + a, j + b, k + c) for c in (0, 1) for a, b in ((0, 0), (1, 0), (1, 1), (0, 1))]
    return ", ".join(map(str, [corners[0], *corners]))


SOLID = "\n".join(
    [
        "*NODE, NSET=ALL",
        *(
            f"{_node(i, j, k)}, {i / 10}, {j / 10}, {k / 10}"
            for i, j, k in itertools.product(range(11), *[range(3)] * 2)
        ),
        "*ELEMENT, TYPE=C3D8I, ELSET=BODY",
        *itertools.starmap(_brick, itertools.product(range(10), range(2), range(2))),
        "*NSET, NSET=ROOT, GENERATE\n1, 9",
        _STEEL,
        "*SOLID SECTION, ELSET=BODY, MATERIAL=STEEL",
        "*BOUNDARY\nROOT, 1, 3\n*STEP\n*STATIC\n*CLOAD\n95, 3, {{P}}\n*END STEP\n",
    ]
)
FRAME = """
import openseespy.opensees as ops
H = 100.0
V = 200.0
ops.model("basic", "-ndm", 2, "-ndf", 3)
for tag, (x, y) in enumerate([(0, 0), (0, 4), (6, 4), (6, 0)], 1):
    ops.node(tag, float(x), float(y))
ops.fix(1, 1, 1, 1)
ops.fix(4, 1, 1, 1)
ops.geomTransf("Linear", 1)
for tag in (1, 2, 3):
    ops.element("elasticBeamColumn", tag, tag, tag + 1, 0.01, 210e6, 1e-4, 1)
ops.timeSeries("Linear", 1)
ops.pattern("Plain", 1, 1)
ops.load(2, H, 0.0, 0.0)
ops.load(3, 0.0, -V, 0.0)
ops.recorder("Element", "-file", "force.out", "-ele", 1, 2, 3, "-dof", 2, "globalForce")
ops.system("BandGeneral")
ops.numberer("Plain")
ops.constraints("Plain")
ops.integrator("LoadControl", 1.0)
ops.algorithm("Linear")
ops.analysis("Static")
ops.analyze(1)
"""


def cantilever(deck):
    write("cantilever.inp", deck)
    if deck is BEAM:
        output, checks = {"w": {"displacement": "ALL", "component": "y"}}, {"sag": "max(abs(w)) <= 0.0175"}
    else:
        output, checks = {"stress": {"mises": "BODY"}}, {"yield": "max(stress) <= 1e5"}
    return pf.Problem({"P": pf.Normal(mean=100, std=15)}, pf.CalculiX("cantilever.inp", output=output), checks=checks)
