"""What a fit of one response is given, and what it hands on to the next."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pfail.common.types import Array, Arrays
from pfail.models.scales import Points, Views
from pfail.models.surrogate import Observations
from pfail.models.warps import Warp, candidate_warps
from pfail.variables.mixture import rounded


@dataclass(frozen=True)
class TrainingSettings:
    warps: bool = True  # many responses are near linear in their logarithm


SETTINGS = TrainingSettings()


@dataclass(frozen=True)
class Training:
    """One response's solved points. `threshold` is a typical value at which it fails."""

    views: Views
    points: Points
    s: Array
    threshold: float
    seed: int
    _features: dict[int, Array] = field(default_factory=dict, init=False)

    def only(self, rows: Array) -> Self:
        return replace(self, points=self.points[rows], s=self.s[rows])

    def features(self, view: int) -> Array:
        if view not in self._features:
            self._features[view] = self.views.features(self.points, view)
        return self._features[view]

    def on(self, view: int, warp: Warp) -> Observations:
        return Observations(self.features(view).copy(), rounded(warp.forward(self.s)), self.seed)

    def warps(self) -> list[Warp]:
        return candidate_warps(self.s, self.threshold)[: None if SETTINGS.warps else 1]

    def likelihoods(self, whitener: Array, warps: list[Warp]) -> Array:
        """The log likelihood of S under each warp, Jacobian included, with the kernel's amplitude at its best."""
        misfit = ((whitener @ np.column_stack([rounded(warp.forward(self.s)) for warp in warps])) ** 2).mean(axis=0)
        jacobians = np.array([warp.log_jacobian(self.s) for warp in warps])
        return -0.5 * len(self.s) * np.log(misfit) + np.log(whitener.diagonal()).sum() + jacobians


@dataclass(frozen=True)
class WarmStart:
    view: int
    warp: Warp
    rank: int = 0
    saved: Arrays = field(default_factory=dict)
    chosen_at: int = 0
    """How many points there were when the scales were last chosen."""
