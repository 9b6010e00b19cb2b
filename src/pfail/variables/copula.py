"""Dependence other than Gaussian, as a map from independent standard normals to the variables' normal scores."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
from scipy import special

from pfail.common.errors import InputError, brief, one_of, real, texts
from pfail.common.expression import canonical
from pfail.common.types import Array
from pfail.variables.archimedean import Archimedean, Clayton, Frank, Gumbel

MAX_MEMBERS = 50
_FAR = 12.0  # in standard space
_ARCHIMEDEAN: dict[str, type[Archimedean]] = {"clayton": Clayton, "gumbel": Gumbel, "frank": Frank}
_ELLIPTICAL = ("student", "gaussian")
_ALIASES = {"t": "student", "student-t": "student", "studentt": "student", "normal": "gaussian", "gauss": "gaussian"}
_THETAS = {"clayton": (0, 200), "gumbel": (1 - 1e-12, 100), "frank": (-400, 400)}  # Kendall's tau of 0.99
_ROTATIONS = {0: (1.0, 1.0), 90: (-1.0, 1.0), 180: (-1.0, -1.0), 270: (1.0, -1.0)}


class Copula:
    """Joins the variables `names`, every pair alike. Give its parameter `theta`, or Kendall's `tau`.

    `family` is "clayton" (low values go together), "gumbel" (high ones do), "frank" (neither), "gaussian", or "student"
    (both do), which also needs its degrees of freedom `dof`. For the last two, `theta` is the correlation.

    A `rotation` of 180 degrees swaps the two tails. One of 90 turns the first of a pair round, and one of 270 the
    second, so that they oppose each other.
    """

    def __init__(
        self,
        family: str,
        names: Sequence[str],
        *,
        theta: float | None = None,
        tau: float | None = None,
        dof: float | None = None,
        rotation: int = 0,
    ) -> None:
        self.family = _ALIASES.get(str(family).lower(), str(family).lower())
        one_of("copula", self.family, (*_ARCHIMEDEAN, *_ELLIPTICAL))
        self.names = [canonical(name).strip() for name in texts("A copula's variables", names)]
        if (theta is None) == (tau is None):
            raise InputError(f"Give the {self.family} copula either theta or Kendall's tau.")
        if (dof is None) == (self.family == "student"):
            raise InputError("A Student copula, and no other, takes dof: its degrees of freedom, such as 4.")
        self.dof = None if dof is None else real("dof", dof, 0.5, 1e6)
        if rotation not in _ROTATIONS or (rotation and self.family not in ("clayton", "gumbel")):
            raise InputError("A Clayton or Gumbel copula can have a rotation of 90, 180 or 270. No other needs one.")
        self.rotation = int(rotation)
        if tau is not None:
            tau = abs(real("tau", tau)) if self.rotation % 180 else tau
            least = -0.99 if self.family in ("frank", *_ELLIPTICAL) else 0.0
            theta = self._from_tau(real(f"The {self.family} copula's tau", tau, least, 0.99))
        self.theta = real(f"The {self.family} copula's theta", theta, *_THETAS.get(self.family, (-1, 1)))

    def reversed(self) -> "Copula":
        """The same dependence, with the members in the opposite order."""
        copied = copy.copy(self)
        copied.rotation = -self.rotation % 360
        return copied

    def require_possible(self, count: int) -> None:
        if not 2 <= count <= MAX_MEMBERS:
            raise InputError(f"A copula joins 2 to {MAX_MEMBERS} variables, not {count:,}: {brief(self.names)}.")
        if count > 2 and self.rotation % 180:
            raise InputError(f"A copula that is rotated by {self.rotation} joins two variables, not {count}.")
        if count > 2 and self.theta <= (-1 / (count - 1) if self.family in _ELLIPTICAL else -1e-300):
            raise InputError(f"{count} variables cannot all oppose each other so. Weaken the copula, or join two.")

    def scores(self, u: Array) -> Array:
        """Each column depends on those before it alone (Rosenblatt 1952), so `u` may hold only the first few."""
        if u.shape[1] < 2 or (self.family, self.theta) in (("frank", 0), ("gumbel", 1)):
            return u
        if self.family in _ELLIPTICAL:
            return self._elliptical(u)
        signs = np.r_[1.0, np.full(u.shape[1] - 1, math.copysign(1, self.theta))] * self._turns(u.shape[1])
        with np.errstate(all="ignore"):
            return signs * _ARCHIMEDEAN[self.family](abs(self.theta)).scores(np.clip(signs * u, -37, 37))

    def from_scores(self, z: Array) -> Array:
        """The inverse of `scores`."""
        from scipy.optimize.elementwise import find_root

        def miss(own: Array, wanted: Array, *before: Array) -> Array:
            return self.scores(np.column_stack([*before, own]))[:, -1] - wanted

        u = z.copy()
        for j in range(1, z.shape[1]):
            found = find_root(miss, (-_FAR, _FAR), args=(z[:, j], *u.T[:j]), tolerances={"xatol": 1e-8})
            past_the_ends = np.where(found.f_bracket[0] > 0, -_FAR, _FAR)
            u[:, j] = np.where(found.success, found.x, past_the_ends)
        return u

    def redrawn(self, u: Array, fresh: Array, members: Array) -> Array:
        """`u` with the marked `members` drawn anew, given the others, from the standard normals `fresh`."""
        if self.rotation:
            plain, turns = Copula(self.family, self.names, theta=self.theta), self._turns(u.shape[1])
            return turns * plain.redrawn(turns * u, turns * fresh, members)
        order, kept = np.argsort(members, kind="stable"), np.count_nonzero(~members)
        z = self.scores(u)
        given = self.from_scores(z[:, order[:kept]])  # every pair is alike, so any members can come first
        z[:, order] = self.scores(np.hstack([given, fresh[:, members]]))
        return self.from_scores(z)

    def matrix(self, count: int) -> Array:
        """Of an elliptical copula's correlations."""
        return self.theta + (1 - self.theta) * np.eye(count)

    def stated(self) -> dict[str, Any]:
        stated = {"family": self.family, "names": self.names, "theta": self.theta, "dof": self.dof}
        return stated | ({"rotation": self.rotation} if self.rotation else {})

    def __repr__(self) -> str:
        dof = f", dof={self.dof}" if self.dof else ""
        rotation = f", rotation={self.rotation}" if self.rotation else ""
        return f"Copula({self.family!r}, {self.names}, theta={self.theta:.12g}{dof}{rotation})"

    def _turns(self, count: int) -> Array:
        """−1 for each member that is turned round."""
        return np.resize(_ROTATIONS[self.rotation], count)

    def _from_tau(self, tau: float) -> float:
        if self.family != "frank":
            own = {"clayton": 2 * tau / (1 - tau), "gumbel": 1 / (1 - tau)}
            return own.get(self.family, math.sin(math.pi * tau / 2))
        if abs(tau) < 1e-3:
            return 9 * tau

        def miss(theta: float) -> float:
            debye = scipy.integrate.quad(lambda t: 1 / special.exprel(t), 0, min(theta, 60))[0] / theta
            return float(1 - 4 / theta * (1 - debye) - abs(tau))

        return math.copysign(scipy.optimize.brentq(miss, 1e-3, 500), tau)

    def _elliptical(self, u: Array) -> Array:
        factor = np.linalg.cholesky(self.matrix(u.shape[1]))
        dof = self.dof
        if dof is None:
            return u @ factor.T
        y, squares = np.empty_like(u), np.full(len(u), dof)
        for j, own in enumerate(u.T):
            y[:, j] = np.sqrt(squares / (dof + j)) * _student_quantile(own, dof + j)
            squares = squares + y[:, j] ** 2
        x = y @ factor.T
        return np.column_stack(
            [u[:, 0], np.copysign(special.ndtri(special.stdtr(dof, -np.abs(x[:, 1:])) + 1e-300), x[:, 1:])]
        )


def _student_quantile(u: Array, dof: float) -> Array:
    """Through the beta function, from the side on which it keeps its digits."""
    is_near, size = np.abs(u) < 1, np.empty(len(u))
    inner = special.betaincinv(0.5, dof / 2, special.erf(np.abs(u[is_near]) / math.sqrt(2)))
    outer = np.maximum(special.betaincinv(dof / 2, 0.5, 2 * special.ndtr(-np.abs(u[~is_near]))), 1e-200)
    size[is_near], size[~is_near] = inner / (1 - inner), (1 - outer) / outer
    return np.copysign(np.sqrt(dof * size), u)
