"""A surrogate of one output, a number or an array, whose spread is scaled to its errors on held-out calls."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from pfail.common.types import Array
from pfail.models.emulator import Emulator
from pfail.models.field.bands import WIDTH, Band
from pfail.models.input_transforms import Points


@dataclass(frozen=True)
class CalibrationSettings:
    folds: int = 5
    folds_of_few_calls: int = 10  # a fit that lacks a fifth of them is much worse than the whole
    few_calls: int = 60
    level: float = 0.95
    rivals: int = 3  # the fewest whose median passes over one poor fit; each adds to a prediction's time
    gap_factor: float = 2.0  # from a typical gap to a 95% bound
    least_factor: float = 1.0  # a run's calls crowd near failure, so small misses there vouch little for the rest
    largest_factor: float = 100.0  # a fit of pass or fail claims no spread at all, which no factor can widen
    rounding: float = 1e-7  # of an output's size, as its features are rounded


SETTINGS = CalibrationSettings()


@dataclass(frozen=True)
class Calibrated:
    """Its bands are 95% intervals."""

    fit: Callable[[Points], Band]
    factor: float
    held_out: Band
    """Each call as a fit without it predicts it."""
    rivals: list[Callable[[Points], Band]]
    """Some of those fits. Where they differ from the whole one, it may have the wrong form, which it cannot know."""
    typical_miss: Array
    """Of each value, on held-out calls. A fit is surest between its calls, where no held-out call has tested it."""

    def __call__(self, points: Points) -> Band:
        low, middle, high = _scaled(self.fit(points), self.factor)
        to_rivals = np.median([np.abs(rival(points).middle - middle) for rival in self.rivals], axis=0)
        gap = SETTINGS.gap_factor * np.maximum(to_rivals, self.typical_miss)
        return Band(middle - np.hypot(middle - low, gap), middle, middle + np.hypot(high - middle, gap))


def calibrate(emulator: Emulator, values: Array, is_one_of_many: bool) -> Calibrated:
    """`values` has a row for each of the emulator's solved calls, which come first."""
    solved, sides = np.arange(len(values)), np.empty((3, *values.shape))
    rivals: list[Callable[[Points], Band]] = []
    for rows in emulator.folds(SETTINGS.folds if len(values) > SETTINGS.few_calls else SETTINGS.folds_of_few_calls):
        fit, left_out = emulator.fit_output(values, rows, is_one_of_many), np.setdiff1d(solved, rows)
        sides[:, left_out] = fit(emulator.points[left_out])
        rivals = [*rivals, fit][-SETTINGS.rivals :]
    held_out = Band(*sides)
    factor = _factor(held_out, values)
    typical_miss = np.median(np.abs(values - held_out.middle), axis=0)
    whole = emulator.fit_output(values, solved, is_one_of_many)
    return Calibrated(whole, factor, _scaled(held_out, factor), rivals, typical_miss)


def _factor(band: Band, values: Array) -> float:
    """From the tail of the misses, or from their mean square where a few calls show too light a tail."""
    varies = np.ptp(values, axis=0) > 0
    if not varies.any():
        return 1.0
    misses = values - band.middle
    reach = np.where(misses > 0, band.high - band.middle, band.middle - band.low)
    shares = (np.abs(misses) / (reach + SETTINGS.rounding * np.abs(values).max(axis=0) + 1e-300))[:, varies]
    shares = np.minimum(shares, SETTINGS.largest_factor)
    tail = np.quantile(shares, SETTINGS.level, method="weibull")
    typical = stdtrit(len(values), 0.5 + SETTINGS.level / 2) * np.sqrt(np.mean(shares**2))
    return float(max(tail, min(typical, WIDTH * tail), SETTINGS.least_factor))


def _scaled(band: Band, factor: float) -> Band:
    low, middle, high = band
    least = SETTINGS.rounding * np.abs(middle)
    return Band(middle - factor * (middle - low) - least, middle, middle + factor * (high - middle) + least)
