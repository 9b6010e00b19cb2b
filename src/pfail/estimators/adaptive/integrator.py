"""Importance sampling on a fitted emulator. It costs no call, and no call verifies what it gives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pfail.common.types import Array
from pfail.estimators.adaptive import proposal
from pfail.estimators.adaptive.targets import Target
from pfail.models.model import Model, Posterior
from pfail.variables.mixture import Density, normalised


class Sample(NamedTuple):
    u: Array
    log_weights: Array
    """Of the inputs' density over the one that drew the points."""
    posterior: Posterior
    density: Density

    def shares(self, target: Target) -> Array:
        """Each point's part in the target's mean."""
        return normalised(self.log_weights + target.moments(self.u, self.posterior)[0])

    def resampled(self, target: Target, count: int, rng: np.random.Generator) -> Array:
        """Points of equal weight, each as likely as its part in the target's mean."""
        return self.u[rng.choice(len(self.u), count, p=self.shares(target))]


@dataclass(frozen=True)
class Integrator:
    model: Model
    failure: Target
    anchors: Callable[[int], Array] | None = None
    """Gives, with so many columns, points at which calls have failed. They show it where to look."""

    def density(self, target: Target, rng: np.random.Generator, aim: proposal.Aim | None = None) -> Density:
        anchors = self.anchors(target.dim) if self.anchors else np.zeros((0, target.dim))
        return proposal.defensive(proposal.adapt([target], self.model, None, anchors, rng, aim), anchors)

    def sample(self, target: Target, size: int, rng: np.random.Generator) -> Sample:
        return self.draw(self.density(target, rng), size, rng)

    def draw(self, density: Density, size: int, rng: np.random.Generator) -> Sample:
        u = density.sample(size, rng)
        return Sample(u, density.log_weights(u), self.model(u), density)
