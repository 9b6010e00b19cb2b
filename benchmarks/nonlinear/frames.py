"""Frames, columns, trusses and masts under static loads."""

import contextlib

import numpy as np
import openseespy.opensees as ops
from structures.structure import gumbel, lognormal, normal

from nonlinear.model import NotConverged, model
from nonlinear.opensees import beam, begin, element, load, moments, node, push, push_to_collapse

STOREY, BAY = 3.5, 6.0


def storey_drifts(nodes):
    return np.diff([0.0, *(ops.nodeDisp(tag, 1) for tag in nodes)]) / STOREY


def hinged_frame(Mc, Mb, E, H, V, hardening):
    """Two storeys, whose members yield in bending. It gives the nodes of the windward column."""
    begin(2, 3)
    ops.geomTransf("PDelta", 1)
    ops.uniaxialMaterial("Elastic", 9, 1e-2 * E)
    for tag, strength in enumerate([*Mc, *Mb], 1):
        ops.uniaxialMaterial("Steel01", tag, strength, 2e-4 * E, hardening)
        ops.section("Aggregator", tag, 9, "P", tag, "Mz")
        ops.beamIntegration("Lobatto", tag, tag, 4)
    levels = [[node(x, STOREY * level) for x in (0, BAY)] for level in range(3)]
    for tag in levels[0]:
        ops.fix(tag, 1, 1, 1)
    for storey, (below, above) in enumerate(zip(levels, levels[1:], strict=False)):
        middle = node(BAY / 2, STOREY * (storey + 1))
        for foot, head in zip(below, above, strict=True):
            element("forceBeamColumn", foot, head, 1, 1 + storey)
            element("forceBeamColumn", head, middle, 1, 3 + storey)
            load(head, H[storey] / 2, -4 * V[storey], 0)
        load(middle, 0, -V[storey], 0)
    return [level[0] for level in levels[1:]]


FRAME = {
    "Mc": lognormal(260, 0.08, 2),
    "Mb": lognormal(240, 0.08, 2),
    "E": lognormal(2.1e8, 0.04),
    "V": normal(120, 18, 2),
}


@model("yielding-frame", "0.011", FRAME | {"H": gumbel(72, 15, 2)})
def yielding_frame(Mc, Mb, E, H, V):
    nodes = hinged_frame(Mc, Mb, E, H, V, hardening=0.05)
    push()
    return storey_drifts(nodes)


def load_over_collapse_load(**x):
    with contextlib.suppress(NotConverged):
        if np.abs(collapsing_frame(**x)).max() > 0.1:
            return 1.01
        ops.wipeAnalysis()
        push_to_collapse()
    return 1 / (ops.getTime() + 1e-6)


@model("collapsing-frame", "0.1", FRAME | {"H": gumbel(60, 14, 2)}, ratio=load_over_collapse_load)
def collapsing_frame(Mc, Mb, E, H, V):
    """With next to no hardening, the analysis stops converging once a mechanism has formed."""
    nodes = hinged_frame(Mc, Mb, E, H, V, hardening=1e-3)
    push_to_collapse()
    return storey_drifts(nodes)


COLUMN = {"fy": lognormal(3e5, 0.07), "E": lognormal(2.1e8, 0.04), "b": normal(0.2, 0.003), "tf": normal(0.015, 6e-4)}
COLUMN |= {"tw": normal(0.009, 4e-4), "N": gumbel(620, 70), "H": gumbel(15, 3), "e": normal(0, 0.008)}


@model("fibre-column", "0.0015", COLUMN | {"lean": normal(0, 0.002)})
def fibre_column(fy, E, b, tf, tw, N, H, e, lean):
    """The strains at the edges of a steel cantilever, which reach their limit just as it starts to yield."""
    begin(2, 3)
    ops.geomTransf("Corotational", 1)
    ops.uniaxialMaterial("Steel01", 1, fy, E, 0.05)
    ops.section("Fiber", 1)
    for bottom, top, width, fibres in ((-0.1, tf - 0.1, b, 2), (tf - 0.1, 0.1 - tf, tw, 8), (0.1 - tf, 0.1, b, 2)):
        ops.patch("rect", 1, fibres, 1, bottom, -width / 2, top, width / 2)
    ops.beamIntegration("Lobatto", 1, 1, 3)
    nodes = [node(lean * y, y) for y in np.linspace(0, 3, 5)]
    ops.fix(nodes[0], 1, 1, 1)
    members = [element("dispBeamColumn", *pair, 1, 1) for pair in zip(nodes, nodes[1:], strict=False)]
    load(nodes[-1], H, -N, -N * e)
    push()
    sections = np.array([ops.eleResponse(tag, "section", str(k), "deformation") for tag in members for k in (1, 2, 3)])
    return (sections @ [[1, 1], [-0.1, 0.1]]).ravel()


DOME = {"E": lognormal(2.1e8, 0.04), "A": lognormal(1e-3, 0.05, 3), "rise": normal(0.2, 0.005)}


@model("dome", "0.042", DOME | {"P": gumbel(32, 5), "Q": gumbel(20, 5, 6)})
def dome(E, A, rise, P, Q):
    """A shallow star dome of 24 bars. Not far past the limit, its crown snaps through."""
    begin(3, 3)
    ops.uniaxialMaterial("Elastic", 1, E)
    angles = np.arange(6) * np.pi / 3
    crown = node(0, 0, 0.6216 + rise)
    ring = [node(2.5 * np.cos(x), 2.5 * np.sin(x), 0.6216) for x in angles]
    feet = [node(5 * np.cos(x), 5 * np.sin(x), 0) for x in angles + np.pi / 6]
    for k in range(6):
        ops.fix(feet[k], 1, 1, 1)
        for other, area in ((crown, A[0]), (ring[k - 1], A[1]), (feet[k], A[2]), (feet[k - 1], A[2])):
            element("corotTruss", ring[k], other, area, 1)
        load(ring[k], 0, 0, -Q[k])
    load(crown, 0, 0, -P)
    push()
    return np.array([ops.nodeDisp(tag, 3) for tag in (crown, *ring)])


MAST = {"q": gumbel(1.0, 0.25), "top": gumbel(4, 1), "angle": normal(0.3, 0.5), "EI": lognormal(1.5e5, 0.05)}


@model("guyed-mast", "185", MAST | {"EA": lognormal(3e4, 0.06, 2), "pretension": normal(25, 4, 2), "W": normal(60, 6)})
def guyed_mast(q, top, angle, EI, EA, pretension, W):
    """Its bending moments, under a wind that slackens the leeward guys."""
    begin(3, 6)
    ops.geomTransf("PDelta", 1, 1, 0, 0)
    nodes = [node(0, 0, z) for z in np.linspace(0, 60, 11)]
    ops.fix(nodes[0], 1, 1, 1, 0, 0, 1)
    pairs = zip(nodes, nodes[1:], strict=False)
    members = [element("elasticBeamColumn", *pair, 2e6, 1.0, 1.0, EI, EI, EI, 1) for pair in pairs]
    anchors = [node(35 * np.cos(x), 35 * np.sin(x), 0) for x in np.arange(3) * 2 * np.pi / 3]
    for anchor in anchors:
        ops.fix(anchor, *[1] * 6)
    for level, held in enumerate((nodes[5], nodes[9])):
        ops.uniaxialMaterial("Elastic", 1 + level, EA[level], 0.0, 1e-4 * EA[level])
        ops.uniaxialMaterial("InitStrainMaterial", 3 + level, 1 + level, pretension[level] / EA[level])
        for anchor in anchors:
            element("corotTruss", anchor, held, 1.0, 3 + level)
    for k, tag in enumerate(nodes[1:], 1):
        force = 6 * q * (k / 10) ** 0.3 + (top if k == 10 else 0)
        load(tag, force * np.cos(angle), force * np.sin(angle), -W / 10, 0, 0, 0)
    push(5)
    return np.array([np.hypot(*ops.eleForce(tag)[9:11]) for tag in members])


BRACES = {"fy": lognormal(2.8e5, 0.07, 3), "buckling": lognormal(8e4, 0.15, 3), "slip": lognormal(2e-4, 0.3)}


@model("braced-bay", "0.007", BRACES | {"H": gumbel(80, 18, 3)})
def braced_bay(fy, buckling, slip, H):
    """Three storeys of crossed braces, which slip in their bolts, buckle and yield."""
    begin(2, 2)
    E, levels = 2.1e8, [[node(x, STOREY * level) for x in (0, BAY)] for level in range(4)]
    ops.uniaxialMaterial("Elastic", 9, E)
    for tag in levels[0]:
        ops.fix(tag, 1, 1)
    for storey, (below, above) in enumerate(zip(levels, levels[1:], strict=False)):
        up, down, tight = fy[storey], buckling[storey], 0.2 * E * slip
        strains = [-1.0, -slip - down / E, -slip, slip, slip + up / E, 1.0]
        stresses = [-down - 0.005 * E, -down - tight, -tight, tight, up + tight, up + 0.04 * E]
        ops.uniaxialMaterial("ElasticMultiLinear", 1 + storey, 0.0, "-strain", *strains, "-stress", *stresses)
        for side in (0, 1):
            element("Truss", below[side], above[side], 8e-3, 9)
            element("Truss", below[side], above[1 - side], (1.2e-3, 9e-4, 6e-4)[storey], 1 + storey)
        element("Truss", *above, 8e-3, 9)
        load(above[0], H[storey], 0)
    push()
    return storey_drifts([level[0] for level in levels[1:]])


ARCH = {"EI": lognormal(2.2e4, 0.08), "EA": lognormal(1.5e6, 0.05), "rise": normal(3, 0.04), "bow": normal(0, 0.02)}


@model("arch", "330", ARCH | {"g": normal(14, 1), "snow": gumbel(5, 1.6, 4)}, is_unseen=True)
def arch(EI, EA, rise, bow, g, snow):
    """The moments of a pinned arch, which drifted snow brings near to buckling sideways."""
    begin(2, 3)
    x = np.linspace(0, 1, 17)
    heights = 4 * rise * x * (1 - x) + bow * np.sin(2 * np.pi * x)
    nodes, members = beam(np.column_stack([28 * x, heights]), EA, EI, "Corotational")
    for tag in (nodes[0], nodes[-1]):
        ops.fix(tag, 1, 1, 0)
    for tag, own in zip(nodes, np.interp(x, np.linspace(0, 1, 4), snow), strict=True):
        load(tag, 0, -(g + own) * 28 / 16, 0)
    push(5)
    return moments(members)


GIRDER = {"fy": lognormal(3e5, 0.07, 3), "A": lognormal(1, 0.04, 3), "E": lognormal(2.1e8, 0.04)}


@model("yielding-truss", "0.013", GIRDER | {"P": gumbel(135, 25, 5)}, is_unseen=True)
def yielding_truss(fy, A, E, P):
    """The strains of a girder with crossed diagonals, in which one bar after another yields."""
    begin(2, 2)
    bottom, top = ([node(3 * k, y) for k in range(7)] for y in (0, 2.5))
    ops.fix(bottom[0], 1, 1)
    ops.fix(bottom[-1], 0, 1)
    chords = [pair for line in (bottom, top) for pair in zip(line, line[1:], strict=False)]
    diagonals = [*zip(bottom, top[1:], strict=False), *zip(top, bottom[1:], strict=False)]
    members = []
    for group, (pairs, area) in enumerate(
        [(chords, 2.8e-3), (diagonals, 1.1e-3), (zip(bottom, top, strict=True), 8e-4)]
    ):
        ops.uniaxialMaterial("Steel01", 1 + group, fy[group], E, 0.03)
        members += [element("Truss", *pair, area * A[group], 1 + group) for pair in pairs]
    for tag, force in zip(bottom[1:-1], P, strict=True):
        load(tag, 0, -force)
    push()
    return np.array([ops.eleResponse(tag, "material", "strain")[0] for tag in members])
