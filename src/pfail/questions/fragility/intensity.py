"""The range of an intensity, and the hazard over it. `x` is always the intensity's logarithm."""

import math
import os
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import ndtr

from pfail.common.errors import InputError, as_path, brief, real
from pfail.common.types import Array
from pfail.files.exceedance import read_exceedance
from pfail.variables.families import LogNormal
from pfail.variables.tabulated import along, falling_table

_REACH = 2.5  # standard deviations to each end, so that the first calls lie mostly in the middle
_FOR_ZERO = 0.01  # of the upper end
_WIDEST = 1e6


@dataclass(frozen=True)
class Intensity:
    name: str
    low: float
    high: float

    @classmethod
    def of(cls, name: str, between: Any) -> Self:
        if not isinstance(between, list | tuple | np.ndarray) or len(between) != 2:
            raise InputError(f"between is the least and the largest {name}, as (0.2, 3), not {brief(between)}.")
        low, high = (real("An end of between", end) for end in between)
        low = low or _FOR_ZERO * high
        if not 0 < low < high <= _WIDEST * low:
            raise InputError(
                f"between must rise from 0 or more, by at most {_WIDEST:,.0f} times, not {brief(between)}. A lognormal "
                "curve needs a positive intensity, so measure a level from a lower datum."
            )
        return cls(name, low, high)

    @property
    def ends(self) -> Array:
        return np.log([self.low, self.high])

    @property
    def length(self) -> float:
        return math.log(self.high / self.low)

    def as_a_variable(self) -> LogNormal:
        """It only spreads the calls. Each figure weighs it out again."""
        std = self.length / (2 * _REACH)
        return LogNormal(log_mean=float(self.ends.mean()), log_std=std, lower=self.low, upper=self.high)

    def density(self, x: Array) -> Array:
        """Of that variable."""
        std = self.length / (2 * _REACH)
        scores = (x - self.ends.mean()) / std
        return np.exp(-(scores**2) / 2) / (math.sqrt(2 * math.pi) * std * (1 - 2 * ndtr(-_REACH)))


@dataclass(frozen=True)
class Hazard:
    """Annual `rates` at which the `values` are exceeded. It is straight in logarithms, and goes on so past its ends."""

    values: Array
    rates: Array

    @classmethod
    def of(cls, given: Any) -> Self:
        if isinstance(given, str | os.PathLike):
            values, rates = read_exceedance(as_path("hazard", given), as_annual_rates=True)
        elif isinstance(given, list | tuple) and len(given) == 2:
            values, rates = falling_table(*given)
        else:
            raise InputError(f"hazard is a table's file, or (values, annual rates), not {brief(given)}.")
        has_logs = (values > 0) & (rates > 0)
        if len(np.unique(rates[has_logs])) < 2:
            raise InputError("A hazard curve needs two positive values with different positive rates. Add rows.")
        return cls(values[has_logs], rates[has_logs])

    def require_overlap(self, intensity: Intensity) -> None:
        if self.values[0] >= intensity.high or self.values[-1] <= intensity.low or self.within(intensity) <= 0:
            raise InputError(
                f"The hazard's values run from {self.values[0]:g} to {self.values[-1]:g}, and say nothing of "
                f"{intensity.name} from {intensity.low:g} to {intensity.high:g}. Give both in the same unit."
            )

    def rate(self, x: Array) -> Array:
        return np.exp(along(x, np.log(self.values), np.log(self.rates)))

    def density(self, x: Array) -> Array:
        """Events a year, for a unit of `x`."""
        knots = np.log(self.values)
        slopes = -np.diff(np.log(self.rates)) / np.diff(knots)
        return self.rate(x) * slopes[np.searchsorted(knots[1:-1], x)]

    def within(self, intensity: Intensity) -> float:
        """Events a year in that range."""
        return float(-np.diff(self.rate(intensity.ends))[0])
