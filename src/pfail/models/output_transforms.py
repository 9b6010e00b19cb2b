"""Transforms of a response, on one of which it is often near linear."""

import math
from dataclasses import astuple, dataclass
from typing import Self

import numpy as np

from pfail.common.types import Array

PLAIN, LOG, MIRRORED_LOG, ASINH = range(4)


@dataclass(frozen=True)
class OutputTransformSettings:
    first_calls: int = 16  # which are spread widely
    least_deviation: float = 0.1  # of theirs
    # Each is in units of the responses' median deviation.
    log_gaps: tuple[float, ...] = (0.1, 0.4, 1.5, 6.0)  # below the lowest response: from very skewed to almost plain
    mirrored_gaps: tuple[float, ...] = (1.5, 6.0)  # above the highest, for a response that saturates
    asinh_widths: tuple[float, ...] = (0.3, 2.0)  # round the threshold, for one that is wild on both sides


SETTINGS = OutputTransformSettings()


@dataclass(frozen=True)
class OutputTransform:
    """An increasing map from the response to the standardised value that the surrogate learns."""

    kind: int = PLAIN
    centre: float = 0.0
    unit: float = 1.0
    mean: float = 0.0
    std: float = 1.0

    def forward(self, s: Array) -> Array:
        t = (s - self.centre) / self.unit
        with np.errstate(divide="ignore"):
            if self.kind == LOG:
                t = np.log(np.maximum(t, 0))
            elif self.kind == MIRRORED_LOG:
                t = -np.log(np.maximum(-t, 0))
            elif self.kind == ASINH:
                t = np.arcsinh(t)
        return (t - self.mean) / self.std

    def inverse(self, y: Array) -> Array:
        t = self.mean + self.std * y
        if self.kind != PLAIN:
            t = np.clip(t, -200, 200)
            t = np.exp(t) if self.kind == LOG else -np.exp(-t) if self.kind == MIRRORED_LOG else np.sinh(t)
        return self.centre + self.unit * t

    def fitted(self, s: Array) -> Self | None:
        """Standardised on `s`, or None if it cannot take them all."""
        t = OutputTransform(self.kind, self.centre, self.unit).forward(s)
        if not (np.isfinite(t).all() and np.abs(t).max() < 1e100 and t.std() > 0):
            return None
        return type(self)(self.kind, self.centre, self.unit, float(t.mean()), float(t.std()))

    def log_jacobian(self, s: Array) -> float:
        """Σ log dy/ds, up to a term that all transforms with one `unit` of S share."""
        t = (s - self.centre) / self.unit
        slopes = np.ones_like(t) if self.kind == PLAIN else np.hypot(1, t) if self.kind == ASINH else np.abs(t)
        return float(-np.log(slopes).sum() - len(s) * math.log(self.std * self.unit))

    def as_array(self) -> Array:
        return np.array(astuple(self), dtype=float)

    @classmethod
    def from_array(cls, numbers: Array) -> Self:
        return cls(int(numbers[0]), *map(float, numbers[1:]))


def typical_deviation(s: Array) -> float:
    """A long run's calls crowd at the threshold. On the scale of that crowd, all else would pass for noise."""
    whole, first = (float(np.median(np.abs(own - np.median(own)))) for own in (s, s[: SETTINGS.first_calls]))
    return max(whole, SETTINGS.least_deviation * first)


def candidate_transforms(s: Array, threshold: float) -> list[OutputTransform]:
    """Transforms that can take every response seen and the failure threshold, so none rules failure out by itself.

    The `threshold` is NaN for an output that has none of its own.
    """
    low, high = np.fmin(s.min(), threshold), np.fmax(s.max(), threshold)
    unit = typical_deviation(s) or float(np.abs(s - np.median(s)).max())
    output_transforms = [OutputTransform(PLAIN, float(np.median(s)), unit)]
    if low > 0 or high < 0:
        output_transforms.append(OutputTransform(LOG if low > 0 else MIRRORED_LOG, 0.0, unit))
    if not math.isnan(threshold):
        output_transforms += [OutputTransform(LOG, low - gap * unit, unit) for gap in SETTINGS.log_gaps]
        output_transforms += [OutputTransform(MIRRORED_LOG, high + gap * unit, unit) for gap in SETTINGS.mirrored_gaps]
        output_transforms += [OutputTransform(ASINH, threshold, width * unit) for width in SETTINGS.asinh_widths]
    return [fitted for output_transform in output_transforms if (fitted := output_transform.fitted(s))]
