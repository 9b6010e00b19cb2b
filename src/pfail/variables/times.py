"""The times at which a structure is checked, as the array `t`."""

from typing import Any

import numpy as np

from pfail.common.errors import InputError, brief
from pfail.common.types import Array
from pfail.identity.objects import fingerprint
from pfail.variables.constant_array import ConstantArray, numbers_in

TIME = "t"
MAX_TIMES = 2001


class Times(ConstantArray):
    family = "time"

    def __init__(self, given: Any) -> None:
        values = numbers_in(given, MAX_TIMES)
        if not len(values):
            raise InputError(f"time must be 1 to {MAX_TIMES:,} numbers, as range(1, 51), not {brief(given)}.")
        if (np.diff(values) <= 0).any():
            raise InputError("The times must rise. Sort them, and give each once.")
        super().__init__(values)

    def replace(self, **changes: float) -> Any:
        raise InputError("The times cannot vary in a sweep, since one run gives them all.")

    def __repr__(self) -> str:
        is_even = len(self.values) < 3 or np.ptp(np.diff(self.values)) < 1e-9 * np.ptp(self.values)
        digest = "" if is_even else f", {fingerprint(self.values.tolist())[:12]}"
        return f"{len(self.values):,} times from {self.values[0]:.12g} to {self.values[-1]:.12g}{digest}"


def with_time(variables: dict[str, Any], time: Any) -> dict[str, Any]:
    """With `t` first, and with a value at each time for the variables that ask for that."""
    variables = {name: distribution for name, distribution in variables.items() if not isinstance(distribution, Times)}
    timed = [name for name, distribution in variables.items() if getattr(distribution, "is_sized_by_time", False)]
    if time is None:
        if timed:
            raise InputError(
                f"Variable '{timed[0]}' runs over time, and the problem has none. Give it time, or points."
            )
        return variables
    if TIME in variables:
        raise InputError(f"With time, '{TIME}' is the array of times. Give the variable '{TIME}' another name.")
    times = Times(time)
    return {TIME: times} | variables | {name: variables[name].over(times.values) for name in timed}


def first_step(times: Array) -> float:
    """The time that the first of them stands for."""
    return float(times[1] - times[0]) if len(times) > 1 else 1.0
