"""How closely the times must lie for a process in time not to pass a limit between them unseen."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from pfail.common.errors import InputError
from pfail.common.types import Array
from pfail.variables.expansion import KERNELS
from pfail.variables.field import Field
from pfail.variables.times import MAX_TIMES

_LEVEL, _SEEN = 4.0, 0.975  # a usual β, and the share of its crossings that the times must show
_STEPS = np.array([0.25, 0.2, 0.15, 0.125, 0.1, 0.08, 0.05, 0.04, 0.025, 0.02, 0.01])  # in correlation lengths
_AT_THE_TIMES = 'If it has a value at each of the times and no other, give its field points = "time"'


def finer_times(variables: Mapping[str, Any], times: Array, can_refine: bool) -> Array | None:
    """None if these serve. They are all among the finer ones."""
    processes = {
        name: distribution
        for name, distribution in variables.items()
        if isinstance(distribution, Field) and distribution.is_continuous
    }
    if not processes or len(times) < 2:
        return None
    name = min(processes, key=lambda name: _longest_step(name, processes[name]))
    longest, steps = _longest_step(name, processes[name]), np.diff(times)
    if steps.max() <= longest * (1 + 1e-9):
        return None
    counts = np.ceil(steps / longest).astype(int)
    if not can_refine or counts.sum() >= MAX_TIMES:
        fix = "Take such steps" if counts.sum() < MAX_TIMES else f"That is over {MAX_TIMES:,} times: use its maxima"
        raise InputError(
            f"The process '{name}' can pass a limit between times that are {steps.max():.3g} apart, and needs steps of "
            f"at most {longest:.2g}. {fix}. {_AT_THE_TIMES}."
        )
    spans = zip(times, times[1:], counts, strict=False)
    parts = (np.linspace(start, end, count, endpoint=False) for start, end, count in spans)
    return np.r_[np.concatenate(list(parts)), times[-1]]


def _longest_step(name: str, distribution: Field) -> float:
    """Where the chance of a crossing between two times is nearly that by Rice's formula."""
    if distribution.kernel == "exponential":
        raise InputError(
            f"The process '{name}' has the exponential kernel, whose paths are so rough that no step shows all their "
            f'peaks. Give it kernel = "gaussian" or "matern52". {_AT_THE_TIMES}.'
        )
    correlation, tiny = KERNELS[distribution.kernel], 1e-5
    slope = math.sqrt(2 * (1 - correlation(np.array(tiny)))) / tiny
    rho = correlation(_STEPS)
    seen = 2 * scipy.special.owens_t(_LEVEL, np.sqrt((1 - rho) / (1 + rho)))
    every = _STEPS * slope * math.exp(-(_LEVEL**2) / 2) / (2 * math.pi)
    return float(_STEPS[np.argmax(seen >= _SEEN * every)]) * distribution.length[0]
