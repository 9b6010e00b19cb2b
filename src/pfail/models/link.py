"""A fine model's response as the coarse model's, and a difference that is learnt from calls of both."""

import math
from dataclasses import dataclass

import numpy as np

from pfail.core.mixture import rounded
from pfail.core.types import Array
from pfail.models.gp import GaussianProcess
from pfail.models.scales import LOG, MIRRORED_LOG, PLAIN, Warp


@dataclass(frozen=True)
class LinkSettings:
    steps: int = 40  # of the optimiser
    least_difference: float = 0.01  # of the response's spread; a few calls cannot show that two models agree better
    far_out: float = 1e3  # where a value that a logarithm cannot take is put


SETTINGS = LinkSettings()


@dataclass(frozen=True)
class Link:
    """Both responses are on the scale of `warp`. `gain` is the evidence, in nats, that the coarse one helps."""

    warp: Warp
    gp: GaussianProcess
    slope: float
    gain: float

    def predict(self, x: Array, coarse: Array, coarse_above: Array) -> tuple[Array, Array]:
        """The warped mean and spread, from the coarse response and its value one standard deviation higher."""
        level = _warped(self.warp, coarse)
        mean, std = self.gp.predict(_with_level(x, level), return_std=True)
        doubt = np.hypot(self.slope * (_warped(self.warp, coarse_above) - level), SETTINGS.least_difference)
        return self.slope * level + mean, np.hypot(std, doubt)


def fit_link(x: Array, fine: Array, coarse: Array) -> Link | None:
    """`x` are the features of the points at which both were solved. None if either has been constant."""
    if not (len(fine) > 2 and np.ptp(fine) > 0 and np.ptp(coarse) > 0):
        return None
    both = np.r_[fine, coarse]
    kinds = [PLAIN, *[LOG] * bool(both.min() > 0), *[MIRRORED_LOG] * bool(both.max() < 0)]
    warps = [warp for kind in kinds if (warp := Warp(kind, 0.0, float(np.ptp(fine))).fitted(fine))]
    alone, linked = -np.inf, []
    for warp in warps:
        y, level, jacobian = rounded(warp.forward(fine)), _warped(warp, coarse), warp.log_jacobian(fine)
        slope = float(np.polyfit(level - level.mean(), y, 1)[0])
        gp = GaussianProcess(max_iter=SETTINGS.steps).fit(_with_level(x, level), y - slope * level)
        # The slope and the offset each take up one call's worth of what a small difference seems to show.
        linked.append((gp.log_evidence_ + jacobian + 2 * math.log(gp.scale_), warp, gp, slope))
        alone = max(alone, GaussianProcess(max_iter=SETTINGS.steps).fit(x, y).log_evidence_ + jacobian)
    if not linked:
        return None
    evidence, warp, gp, slope = max(linked, key=lambda fit: fit[0])
    return Link(warp, gp, slope, evidence - alone)


def _warped(warp: Warp, s: Array) -> Array:
    return rounded(np.clip(warp.forward(s), -SETTINGS.far_out, SETTINGS.far_out))


def _with_level(x: Array, level: Array) -> Array:
    """The coarse response weighs as much as all the inputs together."""
    return np.column_stack([x, math.sqrt(x.shape[1]) * level])
