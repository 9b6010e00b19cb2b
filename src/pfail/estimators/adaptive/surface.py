"""The limit state with the surrogate's mean in place of the solver, and its design points."""

from dataclasses import dataclass, replace

import numpy as np

from pfail.common.types import Array
from pfail.models.model import Model
from pfail.problem.limit_state import LimitState
from pfail.variables.discrete import Discrete


@dataclass(frozen=True)
class SurfaceSettings:
    difference: float = 1e-2  # in standard space; well above the features' rounding
    steps: int = 25
    damping: float = 0.7  # full Hasofer-Lind steps oscillate on a curved surface
    longest_step: float = 3.0
    converged: float = 0.02
    inside: float = 0.002  # by which a point stays within its discrete value's stretch of standard space


SETTINGS = SurfaceSettings()


class Surface:
    def __init__(self, state: LimitState, model: Model) -> None:
        state = state.smoothed
        self._state, self._model = state, replace(model, variables=state.variables)
        space = state.space
        discrete = {
            name: distribution for name, distribution in space.random.items() if isinstance(distribution, Discrete)
        }
        self._discrete = [
            (space.columns[name], distribution)
            for name, distribution in discrete.items()
            if not space.is_dependent(name)
        ]
        self.is_smooth = np.ones(state.dim, dtype=bool)
        for columns, _ in self._discrete:
            self.is_smooth[columns] = False
        origin = np.zeros((1, state.dim))
        scales = np.abs(state.margin(state.capacity(origin), self.response(origin))[0])
        self._scales = np.where(np.isfinite(scales) & (scales > 0), scales, 1.0)

    def response(self, u: Array) -> Array:
        return self._model.response(u)

    def margins(self, u: Array) -> Array:
        return self._state.margin(self._state.capacity(u), self.response(u)) / self._scales

    def __call__(self, u: Array, modes: Array | None = None) -> Array:
        """The system's, or that of one mode for each point."""
        margins = self.margins(u)
        g = self._state.system(margins) if modes is None else margins[np.arange(len(u)), modes]
        return np.clip(np.nan_to_num(g), -1e100, 1e100)

    def slopes(self, u: Array, modes: Array | None = None) -> tuple[Array, Array]:
        """g and its gradient at each point. A discrete variable has none, and counts as far as its value lies out."""
        g, slopes = self._smooth_slopes(u, modes)
        if self._discrete:
            smooth = u * self.is_smooth
            along = (slopes * smooth).sum(axis=1) / np.maximum((smooth**2).sum(axis=1), 1e-12)
            slopes = np.where(self.is_smooth, slopes, along[:, None] * self.drawn_in(u))
        return g, slopes

    def drawn_in(self, u: Array) -> Array:
        """With each discrete variable as near to the origin as keeps its value."""
        u = u.copy()
        for columns, distribution in self._discrete:
            u[:, columns] = distribution.nearest_alike(u[:, columns], SETTINGS.inside)
        return u

    def _smooth_slopes(self, u: Array, modes: Array | None) -> tuple[Array, Array]:
        count, dim = u.shape
        shifted = u[:, None] + SETTINGS.difference * np.eye(dim + 1, dim, -1)
        g = self(shifted.reshape(-1, dim), None if modes is None else modes.repeat(dim + 1)).reshape(count, dim + 1)
        return g[:, 0], (g[:, 1:] - g[:, :1]) * self.is_smooth / SETTINGS.difference

    def nearest(self, starts: Array, modes: Array | None = None) -> Array:
        """Damped Hasofer-Lind steps from each start to a point that is closest to the origin. NaN where they fail."""
        u, found, going = self.drawn_in(starts.astype(float)), np.full(starts.shape, np.nan), np.arange(len(starts))
        for _ in range(SETTINGS.steps):
            if not going.size:
                break
            g, slope = self._smooth_slopes(u[going], None if modes is None else modes[going])
            with np.errstate(all="ignore"):
                step = slope * (((slope * u[going]).sum(axis=1) - g) / (slope**2).sum(axis=1))[:, None] - u[going]
                step *= self.is_smooth
                length = np.linalg.norm(step, axis=1)
                has_arrived = length < SETTINGS.converged
                found[going[has_arrived]] = (u[going] + step)[has_arrived]
                u[going] += step * np.minimum(SETTINGS.damping, SETTINGS.longest_step / length)[:, None]
            going = going[np.isfinite(length) & ~has_arrived]
        return found
