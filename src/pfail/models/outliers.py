"""Calls that say that the structure fails, and little more. They would only bend a fit, and widen its spread.

`s` has a row for each call and a column for each mode, and is NaN where the solver failed.
"""

import numpy as np

from pfail.common.types import Array
from pfail.models.output_transforms import SETTINGS as OF_OUTPUTS

_FAR = 4.0  # times the usual way from a typical response


def far_past_the_limit(s: Array, thresholds: Array) -> Array:
    """By call and mode. The usual way is that to the limit."""
    solved = s[~np.isnan(s[:, 0])]
    if not len(solved):
        return np.zeros(s.shape, dtype=bool)
    low, middle, high = np.quantile(solved[: OF_OUTPUTS.first_calls], [0.25, 0.5, 0.75], axis=0)
    way = np.maximum(thresholds - middle, high - low)
    return np.asarray((s > thresholds + _FAR * way) & (middle < thresholds))


def runaways(s: Array, thresholds: Array) -> Array:
    """The rows of calls that finished, though they were collapsing. The usual way is that of the calls that held."""
    holds = (s < thresholds).all(axis=1)
    if not holds.any():
        return np.zeros(0, dtype=int)
    middle, high = np.quantile(s[holds], [0.5, 0.9], axis=0)
    has_run_away = (s > middle + _FAR * (high - middle)) & (high > middle)
    return np.flatnonzero(has_run_away.any(axis=1))
