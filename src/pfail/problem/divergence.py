"""An analysis that stopped before its end, and what it hands back."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from pfail.common.types import Arrays
from pfail.problem.outputs import as_arrays

_MARK = "analysis.reached"  # among a failed call's stored outputs


class Diverged(Exception):
    """Raise it from a model whose analysis does not converge. The call is then not repeated.

    Args:
        load_factor: the last at which it was in equilibrium. pfail learns from this how far a collapse is.
        outputs: histories by name, as far as they got. If one has already failed a check, the call is a failure.
    """

    def __init__(
        self,
        message: str = "the analysis did not converge",
        load_factor: float | None = None,
        outputs: Any = None,
        **misspelt: Any,
    ) -> None:
        super().__init__(message)
        self.load_factor, self.outputs = load_factor, outputs
        # To raise here would pass for a collapse.
        self.is_mistaken = bool(misspelt) or not isinstance(message, str)


class Divergence(NamedTuple):
    reached: float = math.nan
    """The load factor or the time, if that is known."""
    outputs: Mapping[str, Any] = {}
    """Flat arrays by name, up to there."""

    @classmethod
    def of(cls, error: Diverged) -> Self:
        """A `TypeError` or a `ValueError` says that it holds something other than numbers."""
        if error.is_mistaken:
            raise TypeError("name its arguments, as Diverged(load_factor=0.9, outputs={...})")
        reached = math.nan if error.load_factor is None else float(error.load_factor)
        arrays = {} if error.outputs is None else as_arrays(error.outputs, None)
        return cls(reached, {name: values[0] for name, values in arrays.items()})

    def stored(self) -> Arrays:
        return {**self.outputs, _MARK: np.array([self.reached])}

    @classmethod
    def from_stored(cls, outputs: Arrays | None) -> Self | None:
        if not outputs or _MARK not in outputs:
            return None
        return cls(float(outputs[_MARK][0]), {name: values for name, values in outputs.items() if name != _MARK})
