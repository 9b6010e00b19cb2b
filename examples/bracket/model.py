"""A cantilever bracket in plane stress, solved with scikit-fem."""

import numpy as np
from skfem import Basis, ElementQuad2, ElementVector, LinearForm, MeshQuad, condense, solve
from skfem.models.elasticity import linear_elasticity

THICKNESS, POISSON = 0.01, 0.3


def tip_deflection(E: float, length: float, height: float, load: float) -> float:
    mesh = MeshQuad.init_tensor(np.linspace(0, length, 21), np.linspace(0, height, 5))
    basis = Basis(mesh, ElementVector(ElementQuad2()))
    stiffness = linear_elasticity(E * POISSON / (1 - POISSON**2), E / (2 + 2 * POISSON)).assemble(basis)
    tip = basis.boundary(lambda x: np.isclose(x[0], length))
    forces = LinearForm(lambda v, _: -load / (height * THICKNESS) * v[1]).assemble(tip)
    moves = solve(*condense(stiffness, forces, D=basis.get_dofs(lambda x: np.isclose(x[0], 0))))
    return -moves[basis.nodal_dofs[1]].min()
