"""The highest of the pieces. Each call gives one piece's value, and says that all the others lie below it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import erfcx, log_ndtr

from pfail.common.types import Array
from pfail.models.pieces.process import Design, Process
from pfail.models.surrogate import Fitted


@dataclass(frozen=True)
class PeakSettings:
    most_bounds: int = 80  # each slows every prediction, and the first few say most
    clearly_below: float = 2.2  # standard deviations, from which a bound tells nothing new
    width: float = 2.0  # standard deviations, at which a piece that is second, but less sure, can show


SETTINGS = PeakSettings()


class Bounds(NamedTuple):
    """That a piece lies below a call's value, put as a noisy value of that piece."""

    piece: Array
    row: Array
    value: Array
    noise: Array
    log_chance: float
    """Of all the bounds together, given the values."""


def log_chances(y: Array, mean: Array, std: Array) -> Array:
    """Shape (pieces, points): that this piece gave the value, and the others are below it."""
    z = (y - mean) / std
    below = log_ndtr(z)
    return below.sum(axis=0) - below - 0.5 * z * z - np.log(std)


def bounds(process: Process) -> Bounds:
    """Takes in the bound that is most in doubt, by matching moments, and then the next (Lawrence et al. 2003)."""
    size, count, amplitude = len(process.y), process.count, process.amplitude
    mean, variance = (part.ravel() for part in process.at_points())
    ceiling, is_open = np.tile(process.y, count), (np.arange(count)[:, None] != process.piece).ravel()
    explained = np.vstack([process.explained.reshape(-1, size).T, np.empty((SETTINGS.most_bounds, count * size))])
    found, log_chance = [], 0.0
    for known in range(size, size + SETTINGS.most_bounds + 1):
        scores = np.where(is_open, (ceiling - mean) / np.sqrt(variance) / amplitude, np.inf)
        worst = int(scores.argmin())
        z = scores[worst]
        if z > SETTINGS.clearly_below or known == len(explained):
            break
        (piece, row), std = divmod(worst, size), math.sqrt(variance[worst])
        on_one = process.design.covariance[row]
        covariance = np.tile(process.across(on_one), count)
        covariance[piece * size : (piece + 1) * size] = on_one
        covariance -= explained[:known, worst] @ explained[:known]
        log_chance += float(log_ndtr(z))
        shift = math.sqrt(2 / math.pi) / float(erfcx(-z / math.sqrt(2)))  # φ / Φ, which keeps its digits far out
        shrink = min(max(shift * (shift + z), 1e-6), 1 - 1e-6)
        found.append((piece, row, mean[worst] - amplitude * std * shift / shrink, std**2 * (1 / shrink - 1)))
        mean = mean - covariance * amplitude * shift / std
        explained[known] = covariance * math.sqrt(shrink) / std
        variance = np.maximum(variance - explained[known] ** 2, process.design.kernel.noise)
        is_open[worst] = False
    pieces, rows, values, noises = np.reshape(found, (-1, 4)).T
    log_chance += float(log_ndtr(scores[scores <= SETTINGS.clearly_below]).sum())
    return Bounds(pieces.astype(int), rows.astype(int), values, noises, log_chance)


class FittedPeak(Fitted):
    """With a `sign` of −1 the process is of the response's negative, which makes it the lowest of its pieces."""

    def __init__(self, process: Process, below: Bounds, sign: int) -> None:
        x, self._sign, self._amplitude = process.design.x, sign, process.amplitude
        self._process = Process(
            Design(process.design.kernel, np.vstack([x, x[below.row]])),
            np.r_[process.y, below.value],
            np.r_[process.piece, below.piece],
            np.r_[np.zeros(len(x)), below.noise],
        )

    def predict(self, x: Array) -> tuple[Array, Array]:
        mean, variance = self._process.predict(x)
        highest, reach = mean.max(axis=0), mean + SETTINGS.width * self._amplitude * np.sqrt(variance)
        return self._sign * highest, (reach.max(axis=0) - highest) / SETTINGS.width
