"""A portal frame with a rigid beam, whose columns yield at their ends, pushed sideways. Units are kN and m."""

import openseespy.opensees as ops

E = 210e6
Mp = 300.0
H = 150.0

HEIGHT, INERTIA, HARDENING = 4.0, 1e-4, 0.05

ops.wipe()
ops.model("basic", "-ndm", 2, "-ndf", 3)
ops.geomTransf("Linear", 1)
hinge = 60 * E * INERTIA / HEIGHT
ops.uniaxialMaterial("Steel01", 1, Mp, hinge, HARDENING)
for foot, x in {10: 0.0, 20: 6.0}.items():
    for tag, y in enumerate([0.0, 0.0, HEIGHT, HEIGHT], foot):
        ops.node(tag, x, y)
    ops.fix(foot, 1, 1, 1)
    ops.fix(foot + 1, 1, 1, 0)
    ops.fix(foot + 3, 0, 1, 1)
    ops.equalDOF(13, foot + 2, 1)
    ops.element("elasticBeamColumn", foot, foot + 1, foot + 2, 0.01, E, INERTIA, 1)
    ops.element("zeroLength", foot + 1, foot, foot + 1, "-mat", 1, "-dir", 3)
    ops.element("zeroLength", foot + 2, foot + 2, foot + 3, "-mat", 1, "-dir", 3)
ops.equalDOF(13, 23, 1)

ops.timeSeries("Linear", 1)
ops.pattern("Plain", 1, 1)
ops.load(13, H, 0.0, 0.0)
ops.recorder("Node", "-file", "sway.out", "-time", "-node", 13, "-dof", 1, "disp")
ops.constraints("Transformation")
ops.numberer("Plain")
ops.system("BandGeneral")
ops.test("NormDispIncr", 1e-10, 30)
ops.algorithm("Newton")
ops.integrator("LoadControl", 0.1)
ops.analysis("Static")
ops.analyze(10)
