"""Variables as plain data and back, with no code in it."""

from typing import Any

import numpy as np

from pfail.common.types import Array
from pfail.variables.constant_array import ConstantArray
from pfail.variables.discrete import Discrete
from pfail.variables.distribution import Distribution
from pfail.variables.families import SciPy, family_named
from pfail.variables.field import Field
from pfail.variables.posterior import Prior
from pfail.variables.predictive import Predictive
from pfail.variables.renewals import Renewed
from pfail.variables.times import Times

_SCORES = np.linspace(-8, 8, 641)  # between two of them a quantile is straight to about 1e-4


class _ByQuantiles(Distribution):
    """Known by its quantiles at fixed normal scores."""

    family, natives = "tabulated", ()

    def __init__(self, quantiles: list[float], size: int | None) -> None:
        self._quantiles = np.array(quantiles, dtype=float).reshape(_SCORES.shape)
        super().__init__(size=size)

    def _quantile(self, u: Array, *native: Any) -> Array:
        return np.interp(u, _SCORES, self._quantiles)

    def _score(self, x: Array, *native: Any) -> Array:
        return np.interp(x, self._quantiles, _SCORES, -np.inf, np.inf)


def as_data(distribution: Distribution | float) -> Any:
    if not isinstance(distribution, Distribution):
        return distribution
    if isinstance(distribution, Times):
        return {"times": distribution.values.tolist()}
    if isinstance(distribution, ConstantArray):
        return {"constants": distribution.values.tolist()}
    if isinstance(distribution, Renewed):
        return {"renewed": as_data(distribution.one), "rate": distribution.rate, "at": distribution.times.tolist()}
    if isinstance(distribution, Field):
        assert distribution.points is not None
        stated = {
            "points": distribution.points.tolist(),
            "length": distribution.length,
            "kernel": distribution.kernel,
            "terms": distribution.terms,
        }
        return {"marginal": as_data(distribution.marginal), **stated}
    if isinstance(distribution, Predictive) and distribution.is_block:
        return {
            "plain": as_data(distribution.plain),
            "tests": distribution.tests.tolist(),
            "prior": distribution.prior,
            "size": distribution.size,
            "parameters": distribution.parameters,
        }
    if isinstance(distribution, Discrete):
        return {
            "values": distribution.values.tolist(),
            "probabilities": distribution.probabilities.tolist(),
            "size": distribution.size,
            **distribution.parameters,
            **({"names_cases": True} if distribution.names_cases else {}),
        }
    if isinstance(distribution, SciPy) or type(distribution).__module__ != SciPy.__module__:
        return {"quantiles": distribution.from_standard(_SCORES).tolist(), "size": distribution.size}
    parameters = {key: x if isinstance(x, str) else float(x) for key, x in distribution.parameters.items()}
    return {"family": distribution.family, "parameters": parameters, "size": distribution.size}


def from_data(data: Any) -> Distribution | float:
    if not isinstance(data, dict):
        return float(data)
    if "times" in data:
        return Times(data["times"])
    if "constants" in data:
        return ConstantArray(data["constants"])
    if "renewed" in data:
        return Renewed(from_data(data["renewed"]), data["rate"]).over(np.array(data["at"]))
    if "marginal" in data:
        return Field(
            from_data(data["marginal"]), data["points"], data["length"], data["kernel"], data["terms"]
        ).reduced()
    if "plain" in data:
        plain = from_data(data["plain"])
        assert isinstance(plain, Distribution)
        prior = Prior(*data["prior"]) if data.get("prior") else None
        return Predictive(plain, np.array(data["tests"]), prior, size=data["size"], **data["parameters"])
    if "values" in data:
        discrete = Discrete(**{key: value for key, value in data.items() if key != "names_cases"})
        return discrete.as_cases() if "names_cases" in data else discrete
    if "quantiles" in data:
        return _ByQuantiles(data["quantiles"], data["size"])
    return family_named(data["family"])(size=data["size"], **data["parameters"])
