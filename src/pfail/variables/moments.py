"""A distribution with another mean or standard deviation, and all else as it was."""

import math
from typing import Any

from pfail.common.types import Array
from pfail.variables.distribution import OF_DRAWS, Distribution
from pfail.variables.families import Exponential, Triangular

_TRUNCATION = ("truncate_lower", "truncate_upper", *OF_DRAWS)


class _Stretched(Distribution):
    """`offset` + `factor` times another variable."""

    family, natives = "stretched", ()

    def __init__(self, distribution: Distribution, offset: float, factor: float) -> None:
        self._distribution, self._offset, self._factor = distribution, offset, factor
        super().__init__(size=distribution.size)

    def _quantile(self, u: Array, *native: Any) -> Array:
        return self._offset + self._factor * self._distribution.from_standard(u)

    def _score(self, x: Array, *native: Any) -> Array:
        return self._distribution.to_standard((x - self._offset) / self._factor)


def stated_moments(distribution: Distribution) -> tuple[float, float] | None:
    """The mean and the standard deviation as a problem would state them, which is of one draw, and uncut."""
    if distribution.is_block or distribution.family == "discrete":
        return None
    if not (distribution.conditional or _is_only_stretched(distribution)):
        distribution = type(distribution)(
            size=distribution.size, **{key: x for key, x in distribution.parameters.items() if key not in _TRUNCATION}
        )
    return distribution.moments if all(map(math.isfinite, distribution.moments)) else None


def with_moments(distribution: Distribution, mean: float, std: float) -> Distribution:
    """It keeps its family, shift and truncation, and a beta variable its ends."""
    if _is_only_stretched(distribution):
        factor = std / distribution.moments[1]
        return _Stretched(distribution, mean - factor * distribution.moments[0], factor)
    kept = {key: x for key, x in distribution.parameters.items() if key in (*distribution.kept, *_TRUNCATION, "shift")}
    return type(distribution)(size=distribution.size, mean=mean, std=std, **kept)


def _is_only_stretched(distribution: Distribution) -> bool:
    """Two moments do not define these."""
    return isinstance(distribution, Triangular | Exponential) or not distribution.natives
