"""What the OpenSeesPy models share."""

import os

import numpy as np
import openseespy.opensees as ops

from nonlinear.model import NotConverged

# Tried in turn on each step, as engineers do. The initial stiffness is slow, but carries a structure through a snap.
_ALGORITHMS = (("Newton",), 25), (("NewtonLineSearch",), 50), (("ModifiedNewton", "-initial"), 3000)


def begin(dimensions, freedoms):
    ops.wipe()
    ops.logFile(os.devnull, "-noEcho")
    ops.model("basic", "-ndm", dimensions, "-ndf", freedoms)
    ops.timeSeries("Linear", 1)
    ops.pattern("Plain", 1, 1)


def node(*place):
    tag = len(ops.getNodeTags()) + 1
    ops.node(tag, *map(float, place))
    return tag


def element(kind, *arguments):
    tag = len(ops.getEleTags()) + 1
    ops.element(kind, tag, *arguments)
    return tag


def load(tag, *forces):
    ops.load(tag, *map(float, forces))


def spring(tag, freedom, kind, *properties):
    """From a node of a plane frame to the ground."""
    ground = node(*ops.nodeCoord(tag))
    ops.fix(ground, 1, 1, 1)
    ops.uniaxialMaterial(kind, ground, *map(float, properties))
    return element("zeroLength", ground, tag, "-mat", ground, "-dir", freedom)


def beam(places, EA, EI, transformation="Linear"):
    """The nodes and the elements of an elastic beam in a plane."""
    ops.geomTransf(transformation, 1)
    nodes = [node(*place) for place in places]
    ends = zip(nodes, nodes[1:], strict=False)
    return nodes, [element("elasticBeamColumn", *pair, float(EA), 1.0, float(EI), 1) for pair in ends]


def moments(elements):
    return np.array([ops.eleForce(tag, 6) for tag in elements])


def push(steps=10):
    """Raise the loads to their whole size."""
    _prepare()
    ops.integrator("LoadControl", 1 / steps)
    ops.analysis("Static")
    for _ in range(steps):
        _step()


def push_to_collapse(steps=40, cuts=7):
    """With Newton's method alone. A step that fails is tried again in smaller ones."""
    _prepare()
    ops.integrator("LoadControl", 1 / steps)
    ops.analysis("Static")
    for _ in range(steps):
        ops.integrator("LoadControl", 1 / steps)
        if ops.analyze(1):
            ops.integrator("LoadControl", 1 / steps / cuts)
            if ops.analyze(cuts):
                raise NotConverged(f"at a load factor of {ops.getTime():g}")


def shake(accelerations, dt, nodes):
    """The displacements of these nodes, with a row for each time."""
    ops.timeSeries("Path", 2, "-dt", dt, "-values", *accelerations.tolist())
    ops.pattern("UniformExcitation", 2, 1, "-accel", 2)
    _prepare()
    ops.integrator("Newmark", 0.5, 0.25)
    ops.analysis("Transient")
    history = []
    for _ in accelerations:
        if ops.analyze(1, dt):
            raise NotConverged(f"at t = {ops.getTime():g}")
        history.append([ops.nodeDisp(tag, 1) for tag in nodes])
    return np.array(history)


def _prepare():
    ops.system("BandGeneral")
    ops.numberer("RCM")
    ops.constraints("Plain")
    ops.test("NormDispIncr", 1e-9, 25)
    ops.algorithm("Newton")


def _step():
    for algorithm, iterations in _ALGORITHMS:
        ops.test("NormDispIncr", 1e-9, iterations)
        ops.algorithm(*algorithm)
        if not ops.analyze(1):
            return
    raise NotConverged(f"at a load factor of {ops.getTime():g}")
