"""The solvers that pfail knows, by the key that names their deck in a problem file."""

from typing import Any

from pfail.solvers.abaqus import Abaqus
from pfail.solvers.ansys import Ansys
from pfail.solvers.calculix.solver import CalculiX
from pfail.solvers.nastran.solver import Nastran
from pfail.solvers.opensees.solver import OpenSees

ADAPTERS: dict[str, Any] = {
    "calculix": CalculiX,
    "nastran": Nastran,
    "opensees": OpenSees,
    "abaqus": Abaqus,
    "ansys": Ansys,
}
