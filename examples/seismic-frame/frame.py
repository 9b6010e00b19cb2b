"""A steel frame of two storeys, with hinges that yield and P-delta, under one record. Units are kN, m and t."""

import numpy as np
import openseespy.opensees as ops

G, STEP, HEIGHT, SPAN, INERTIA = 9.81, 0.02, 3.5, 6.0, 3e-4


def drifts(record, im, E, Mp, mass, damping, hardening):
    """Each storey's largest drift. `record` is a file's path, and `im` the spectral acceleration in g."""
    ops.wipe()
    ops.model("basic", "-ndm", 2, "-ndf", 3)
    ops.geomTransf("PDelta", 1)
    ops.uniaxialMaterial("Steel01", 1, Mp, 20 * E * INERTIA / HEIGHT, hardening / 10)
    ops.timeSeries("Constant", 1)
    ops.pattern("Plain", 1, 1)
    for side, x in ((100, 0.0), (200, SPAN)):
        for floor in range(3):  # a joint, and the end of the hinge that meets it
            ops.node(side + floor, x, floor * HEIGHT)
            ops.node(side + floor + 10, x, floor * HEIGHT)
            ops.equalDOF(side + floor, side + floor + 10, 1, 2)
            ops.element("zeroLength", side + floor + 10, side + floor, side + floor + 10, "-mat", 1, "-dir", 3)
        ops.fix(side + 10, 0, 0, 1)
        ops.fix(side, 1, 1, 0)
        for floor in (1, 2):
            ops.element("elasticBeamColumn", side + floor, side + floor - 1, side + floor, 0.02, E, INERTIA, 1)
            ops.mass(side + floor, mass / 2, 0.0, 0.0)
            ops.load(side + floor, 0.0, -1.5 * mass * G, 0.0)
    for floor in (1, 2):
        ops.element("elasticBeamColumn", floor, 110 + floor, 210 + floor, 0.02, E, INERTIA, 1)
    ops.rayleigh(2 * damping * 2 * np.pi / 0.5, 0.0, 0.0, 0.0)
    ops.timeSeries("Path", 2, "-dt", STEP, "-filePath", str(record), "-factor", im * G)
    ops.pattern("UniformExcitation", 2, 1, "-accel", 2)
    ops.constraints("Transformation")
    ops.numberer("RCM")
    ops.system("BandGeneral")
    ops.test("NormDispIncr", 1e-6, 50)
    ops.algorithm("NewtonLineSearch")
    ops.integrator("Newmark", 0.5, 0.25)
    ops.analysis("Transient")
    sways = []
    for _ in range(450):
        if ops.analyze(1, STEP) != 0:
            raise RuntimeError("the frame collapsed")
        sways.append([0.0, ops.nodeDisp(101, 1), ops.nodeDisp(102, 1)])
    return {"drift": np.abs(np.diff(sways, axis=1)).max(axis=0) / HEIGHT}
