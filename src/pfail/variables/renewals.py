"""A load that keeps its value until it is renewed, at Poisson times."""

import copy
from typing import Any, Self

import numpy as np
from scipy.special import exprel, log_ndtr, ndtr, ndtri_exp

from pfail.common.errors import InputError, real
from pfail.common.types import Array, Inputs
from pfail.variables.distribution import Distribution

_LATEST_START = 1000  # past which the times are more likely years of the calendar


class Renewed(Distribution):
    """A new, independent value of `load` comes `rate` times in a unit of the problem's time, on average.

    At each time it is the largest value that has acted since the time before, or since 0.
    """

    family, natives = "renewed", ()
    times: Array

    def __init__(self, load: Any, rate: float) -> None:
        if not isinstance(load, Distribution) or load.size or load.is_block or load.conditional:
            raise InputError("A load that is renewed needs a plain distribution, with no size and no expression in it.")
        if load.family == "predictive":
            raise InputError(
                "A predictive fit cannot be renewed, since all its values share their unknown parameters. "
                'Give it size = "t" and maximum_of, or leave out predictive.'
            )
        self.one, self.rate = load, real("The renewal rate", rate, 0)
        super().__init__(size="t")

    @property
    def is_block(self) -> bool:
        return True

    @property
    def width(self) -> int:
        """Each step's largest new value, the value at the start, and each step's last one."""
        return 2 * (self.size or 1)

    @property
    def marginal(self) -> Distribution:
        return self.one

    def over(self, times: Array) -> Self:
        if not 0 <= times[0] <= max(np.ptp(times), _LATEST_START):
            raise InputError(f"A load is renewed from t = 0 on, and time starts at {times[0]:g}. Count it from 0.")
        copied = copy.copy(self)
        copied.size, copied.times = len(times), times
        return copied

    def from_standard(self, u: Array, parents: Inputs | None = None) -> Array:
        if np.ndim(u) < 2:
            return self.one.from_standard(u)
        count, expected = len(self.times), np.maximum(self.rate * np.diff(self.times, prepend=0), 1e-300)
        # Values over x come at 1 − F(x) times the rate of all, so the largest has 1 − F = −ln(uniform) / expected.
        log_tails = np.log(np.maximum(-log_ndtr(u[:, :count]), 1e-300) / expected)
        is_renewed = log_tails < 0
        largest = np.where(is_renewed, -ndtri_exp(np.minimum(log_tails, -1e-12)), -np.inf)
        # Given that, the last is the largest itself with the chance E[1 / renewals], and else any value under it.
        is_another = 1 - exprel(-expected[:-1] * ndtr(largest[:, :-1]))
        share = log_ndtr(u[:, count + 1 :]) - np.log(np.maximum(is_another, 1e-300))
        last = np.where(share < 0, ndtri_exp(log_ndtr(largest[:, :-1]) + np.minimum(share, 0)), largest[:, :-1])
        latest = np.maximum.accumulate(np.pad(is_renewed[:, :-1], ((0, 0), (1, 0))) * np.arange(count), axis=1)
        carried = np.take_along_axis(np.column_stack([u[:, count], last]), latest, axis=1)
        return self.one.from_standard(np.maximum(carried, largest))

    def replace(self, **changes: float) -> Self:
        copied = copy.copy(self)
        copied.rate = real("The renewal rate", changes.pop("renewal_rate", self.rate), 0)
        copied.one = self.one.replace(**changes)
        return copied

    def __repr__(self) -> str:
        return f"Renewed({self.one!r}, rate={self.rate:.12g})"
