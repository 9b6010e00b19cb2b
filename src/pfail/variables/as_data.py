"""Variables as plain data and back, with no code in it."""

from typing import Any

import numpy as np

from pfail.common.errors import InputError
from pfail.common.types import Array
from pfail.variables.discrete import Discrete
from pfail.variables.distribution import Distribution
from pfail.variables.families import SciPy, family_named

_SCORES = np.linspace(-8, 8, 641)  # between two of them a quantile is straight to about 1e-4


class _Tabulated(Distribution):
    """Known by its quantiles at fixed normal scores."""

    family, natives = "tabulated", ()

    def __init__(self, quantiles: list[float], size: int | None) -> None:
        self._quantiles = np.array(quantiles, dtype=float).reshape(_SCORES.shape)
        super().__init__(size=size)

    def _combinations(self) -> list[set[str]]:
        return [set()]

    def _quantile(self, u: Array, *native: Any) -> Array:
        return np.interp(u, _SCORES, self._quantiles)

    def _score(self, x: Array, *native: Any) -> Array:
        return np.interp(x, self._quantiles, _SCORES, -np.inf, np.inf)


def as_data(law: Distribution | float) -> Any:
    if not isinstance(law, Distribution):
        return law
    if law.is_block:
        raise InputError("A kept surrogate cannot take a field, or a predictive fit with a size. Use pfail run.")
    if isinstance(law, Discrete):
        return {
            "values": law.values.tolist(),
            "probabilities": law.probabilities.tolist(),
            "size": law.size,
            **law.parameters,
        }
    if isinstance(law, SciPy) or type(law).__module__ != SciPy.__module__:
        return {"quantiles": law.from_standard(_SCORES).tolist(), "size": law.size}
    parameters = {key: x if isinstance(x, str) else float(x) for key, x in law.parameters.items()}
    return {"family": law.family, "parameters": parameters, "size": law.size}


def from_data(data: Any) -> Distribution | float:
    if not isinstance(data, dict):
        return float(data)
    if "values" in data:
        return Discrete(**data)
    if "quantiles" in data:
        return _Tabulated(data["quantiles"], data["size"])
    return family_named(data["family"])(size=data["size"], **data["parameters"])
