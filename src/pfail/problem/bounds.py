"""Which answers of a solver are believed: finite ones, within the bounds that the user has stated."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pfail.common.errors import InputError, brief, one_of, real
from pfail.common.formula import Formula
from pfail.common.types import Array, Arrays
from pfail.problem.checks import Checks
from pfail.problem.outputs import Outputs, groups
from pfail.problem.solver import believable

_OUTSIDE = ", which is outside the response's bounds"


class Believable:
    """With checks, only the outputs that they read are judged, and the `stated` bounds are by output."""

    def __init__(self, bounds: Array | None, checks: Checks | None, arrays: Mapping[str, Formula], stated: Any) -> None:
        self._bounds, self._fields = bounds, checks.fields if checks else []
        names = list(dict.fromkeys(field.partition(".")[0] for field in self._fields))
        self._outputs = {name: arrays.get(name) or Formula([name]) for name in names}
        self.by_output: dict[str, list[float]] = {}
        if checks and (limits := response_bounds(stated, names)) is not None:
            self.by_output = dict(zip(names, limits.T.tolist(), strict=True))
        self.is_any_number = bounds is None and checks is None

    def __call__(self, values: Array, outputs: Outputs | None) -> Array:
        good = believable(values, self._bounds)
        if outputs is None and self.by_output:
            raise InputError("With checks, bounds need a solver that gives its outputs by name. Remove them.")
        for rows, fields in groups(outputs, self._fields) if outputs and self._fields else ():
            for name in self._outputs:
                good[rows] &= self._within(name, fields).all(axis=1)
        return good

    def flaw(self, values: Array, outputs: Arrays | None) -> str:
        """Why one call is not believed, or an empty text."""
        if not believable(values[None], self._bounds)[0]:
            return no_value(values)
        fields = {name: x[None] for name, x in (outputs or {}).items()}
        for name, formula in self._outputs.items():
            within = self._within(name, fields)[0]
            if not within.all():
                value, index = formula(fields)[0, within.argmin()], (f"[{within.argmin()}]" if len(within) > 1 else "")
                return f"it returned {name}{index} = {value:.6g}{_OUTSIDE if np.isfinite(value) else ''}"
        return ""

    def _within(self, name: str, fields: Arrays) -> Array:
        if not fields.keys() >= set(self._outputs[name].names):  # the checks say what is missing
            return np.ones((1, 1), dtype=bool)
        values = self._outputs[name](fields)
        low, high = self.by_output.get(name, (None, None))
        return np.isfinite(values) if low is None else np.isfinite(values) & (values >= low) & (values <= high)


def no_value(values: Array) -> str:
    listed = ", ".join(f"{value:.6g}" for value in values)
    return f"it returned {listed}{_OUTSIDE if np.isfinite(values).all() else ''}"


def response_bounds(bounds: Any, modes: Sequence[str]) -> Array | None:
    """The lowest and highest believable value of each response, in shape (2, k)."""
    if bounds is None:
        return None
    limits = np.tile([[-np.inf], [np.inf]], len(modes))
    for mode, pair in (bounds if isinstance(bounds, Mapping) else dict.fromkeys(modes, bounds)).items():
        one_of("mode", mode, modes)
        pair = pair.tolist() if isinstance(pair, np.ndarray) else pair
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise InputError(f"The response's bounds are a lowest and a highest value, as [0, 1], not {brief(pair)}.")
        column = limits[:, modes.index(mode)]
        column[:] = [
            end if x is None or (np.isscalar(x) and x == end) else real("A bound", x)
            for x, end in zip(pair, column, strict=True)
        ]
        if column[0] >= column[1]:
            raise InputError(f"The response's bounds {brief(pair)} must have the lower value first.")
    return limits
