"""A list of fixed numbers under a name, such as the ranges of a spectrum."""

from functools import cached_property
from typing import Any

import numpy as np

from pfail.common.errors import InputError, brief
from pfail.common.types import Array, Inputs
from pfail.identity.objects import fingerprint
from pfail.variables.distribution import Distribution

MAX_VALUES = 10_000
_SHOWN = 30


class ConstantArray(Distribution):
    """It is no random variable, but it stands among them, so that all that reads one can read it."""

    family, natives = "constant array", ()

    def __init__(self, given: Any) -> None:
        self.values = numbers_in(given, MAX_VALUES)
        if not len(self.values):
            raise InputError(f"A constant array must be 1 to {MAX_VALUES:,} numbers, not {brief(given)}.")
        super().__init__(size=len(self.values))

    @cached_property
    def constant(self) -> float | None:
        return float(self.values[-1])

    def from_standard(self, u: Array, parents: Inputs | None = None) -> Array:
        return np.broadcast_to(self.values, u.shape) if np.ndim(u) == 2 else np.full(np.shape(u), np.nan)

    def replace(self, **changes: float) -> Any:
        raise InputError("A constant array cannot vary. Multiply it by a constant, and vary that.")

    def __repr__(self) -> str:
        if len(self.values) <= _SHOWN:
            return f"[{', '.join(f'{x:.12g}' for x in self.values)}]"
        ends = f"from {self.values.min():.6g} to {self.values.max():.6g}"
        return f"{len(self.values):,} constants {ends}, {fingerprint(self.values.tolist())[:12]}"


def numbers_in(given: Any, most: int) -> Array:
    """It is empty unless `given` is a list of at most so many finite numbers."""
    try:
        is_plain = len(given) <= most and not any(isinstance(x, str | bool) for x in given)
        values = np.array(given if is_plain else [], dtype=float)
    except (TypeError, ValueError):
        return np.zeros(0)
    return values if values.ndim == 1 and np.isfinite(values).all() else np.zeros(0)
