"""Two pieces, with a classifier for the border at which the response jumps from one to the other."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from pfail.common.types import Array
from pfail.models.classifier import Classifier
from pfail.models.pieces.process import Process
from pfail.models.surrogate import Fitted

_FAR = 3.5  # standard deviations from the threshold, past which doubt about the side no longer changes a chance
_WIDEST = 10.0  # times the jump; at even odds the spread that gives them has no bound


def log_chances(y: Array, mean: Array, std: Array) -> Array:
    """Shape (pieces, points): that this piece gave the value."""
    return -0.5 * ((y - mean) / std) ** 2 - np.log(std)


@dataclass(frozen=True)
class FittedJump(Fitted):
    process: Process
    border: Classifier
    threshold: float

    def predict(self, x: Array) -> tuple[Array, Array]:
        means, variances = self.process.predict(x)
        stds, side = self.process.amplitude * np.sqrt(variances), self.border.side(x)
        return across_the_border(means, stds, side, self.threshold)


def across_the_border(means: Array, stds: Array, side: Array, threshold: float) -> tuple[Array, Array]:
    """One normal for a mixture of two, with the same chance of passing the `threshold`. Φ(`side`) is the second's."""
    sides, jump = np.array([-side, side]), np.abs(means[1] - means[0])
    shares = ndtr(sides)
    mixed = np.sqrt((shares * stds**2).sum(axis=0) + shares.prod(axis=0) * jump**2)
    if not np.isfinite(threshold):
        return np.where(side > 0, means[1], means[0]), mixed
    scores = (means - threshold) / stds
    above, below = (log_ndtr(sides) + log_ndtr(sign * scores) for sign in (1, -1))
    log_above, log_below = np.logaddexp(*above), np.logaddexp(*below)
    # The mean is that of the piece that does most for the likelier outcome.
    likelier = np.where(log_above > log_below, above, below).argmax(axis=0)
    mean, own = (np.where(likelier, part[1], part[0]) for part in (means, stds))
    gap, score = np.abs(mean - threshold), -ndtri_exp(np.minimum(log_above, log_below))
    matched = np.minimum(gap / np.maximum(score, 1e-9), _WIDEST * (jump + own))
    return mean, np.max([own, matched, np.minimum(mixed, gap / _FAR)], axis=0)
