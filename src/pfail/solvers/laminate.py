"""A laminated plate by classical lamination theory."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pfail.common.errors import InputError
from pfail.common.types import Array


class Laminate:
    """Plies of one material, at `angles` in degrees from bottom to top. `thickness` is of one ply, or of each."""

    def __init__(self, angles: Sequence[float], thickness: float | Sequence[float]) -> None:
        theta, plies = np.radians(np.asarray(angles, dtype=float)), np.asarray(thickness, dtype=float)
        if theta.ndim != 1 or not theta.size or plies.shape not in ((), theta.shape) or not (plies > 0).all():
            raise InputError("A laminate needs a list of ply angles, and one positive thickness or one for each ply.")
        faces = np.r_[0, np.cumsum(np.broadcast_to(plies, theta.shape))]
        faces -= faces[-1] / 2
        c, s = np.cos(theta), np.sin(theta)
        # Strains along the fibres from the plate's, with engineering shear strain.
        turn = np.array([[c * c, s * s, c * s], [s * s, c * c, -c * s], [-2 * c * s, 2 * c * s, c * c - s * s]])
        parts = np.zeros((4, 3, 3))  # where Q11, Q22, Q12 and Q66 stand in a ply's stiffness
        parts[0, 0, 0] = parts[1, 1, 1] = parts[2, 0, 1] = parts[2, 1, 0] = parts[3, 2, 2] = 1
        each = np.einsum("aip,qab,bjp->pqij", turn, parts, turn)
        a, b, d = (np.tensordot(np.diff(faces**power) / power, each, 1) for power in (1, 2, 3))
        self._abd = np.block([[a, b], [b, d]])
        self._coupled = bool(np.abs(b).max() > 1e-12 * faces[-1] ** 2)
        self._navier = _navier(d).tolist()

    def stiffness(self, E1: Any, E2: Any, G12: Any, nu12: Any) -> Array:
        """The 6 × 6 ABD matrix, for each point if the constants are arrays."""
        return np.tensordot(np.stack(np.broadcast_arrays(*_plane_stress(E1, E2, G12, nu12)), axis=-1), self._abd, 1)

    def deflection(self, E1: Any, E2: Any, G12: Any, nu12: Any, side: Any, pressure: Any = 1.0) -> Any:
        """At the middle of a simply supported square plate, under a sine pressure of that amplitude.

        It is Navier's solution, which leaves out bend-twist coupling. An unsymmetric lay-up takes the reduced
        bending stiffness D − B A⁻¹ B.
        """
        if self._coupled:
            abd = self.stiffness(E1, E2, G12, nu12)
            a, b, d = abd[..., :3, :3], abd[..., :3, 3:], abd[..., 3:, 3:]
            bending = _navier(d - b @ np.linalg.solve(a, b))
        else:
            q11, q22, q12, q66 = _plane_stress(E1, E2, G12, nu12)
            bending = self._navier[0] * q11 + self._navier[1] * q22 + self._navier[2] * q12 + self._navier[3] * q66
        area = side * side
        return pressure * area * area / (math.pi**4 * bending)


def _navier(d: Array) -> Array:
    return d[..., 0, 0] + 2 * (d[..., 0, 1] + 2 * d[..., 2, 2]) + d[..., 1, 1]


def _plane_stress(E1: Any, E2: Any, G12: Any, nu12: Any) -> tuple[Any, Any, Any, Any]:
    divisor = 1 - nu12 * nu12 * E2 / E1
    q22 = E2 / divisor
    return E1 / divisor, q22, nu12 * q22, G12
