"""Variables as plain data and back, with no code in it."""

from typing import Any

import numpy as np

from pfail.common.types import Array
from pfail.variables.discrete import Discrete
from pfail.variables.distribution import Distribution
from pfail.variables.families import SciPy, family_named
from pfail.variables.field import Field
from pfail.variables.predictive import Predictive
from pfail.variables.times import Times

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
    if isinstance(law, Times):
        return {"times": law.values.tolist()}
    if isinstance(law, Field):
        assert law.points is not None
        stated = {"points": law.points.tolist(), "length": law.length, "kernel": law.kernel, "terms": law.terms}
        return {"marginal": as_data(law.marginal), **stated}
    if isinstance(law, Predictive) and law.is_block:
        return {
            "plain": as_data(law.plain),
            "tests": law.tests.tolist(),
            "size": law.size,
            "parameters": law.parameters,
        }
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
    if "times" in data:
        return Times(data["times"])
    if "marginal" in data:
        return Field(
            from_data(data["marginal"]), data["points"], data["length"], data["kernel"], data["terms"]
        ).reduced()
    if "plain" in data:
        plain = from_data(data["plain"])
        assert isinstance(plain, Distribution)
        return Predictive(plain, np.array(data["tests"]), size=data["size"], **data["parameters"])
    if "values" in data:
        return Discrete(**data)
    if "quantiles" in data:
        return _Tabulated(data["quantiles"], data["size"])
    return family_named(data["family"])(size=data["size"], **data["parameters"])
