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

    def __init__(self, law: Distribution, offset: float, factor: float) -> None:
        self._law, self._offset, self._factor = law, offset, factor
        super().__init__(size=law.size)

    def _combinations(self) -> list[set[str]]:
        return [set()]

    def _quantile(self, u: Array, *native: Any) -> Array:
        return self._offset + self._factor * self._law.from_standard(u)

    def _score(self, x: Array, *native: Any) -> Array:
        return self._law.to_standard((x - self._offset) / self._factor)


def stated_moments(law: Distribution) -> tuple[float, float] | None:
    """The mean and the standard deviation as a problem would state them, which is of one draw, and uncut."""
    if law.is_block or law.family == "discrete":
        return None
    if not (law.conditional or _is_only_stretched(law)):
        law = type(law)(size=law.size, **{key: x for key, x in law.parameters.items() if key not in _TRUNCATION})
    return law.moments if all(map(math.isfinite, law.moments)) else None


def with_moments(law: Distribution, mean: float, std: float) -> Distribution:
    """It keeps its family, shift and truncation, and a beta variable its ends."""
    if _is_only_stretched(law):
        factor = std / law.moments[1]
        return _Stretched(law, mean - factor * law.moments[0], factor)
    kept = {key: x for key, x in law.parameters.items() if key in (*law.kept, *_TRUNCATION, "shift")}
    return type(law)(size=law.size, mean=mean, std=std, **kept)


def _is_only_stretched(law: Distribution) -> bool:
    """Two moments do not define these."""
    return isinstance(law, Triangular | Exponential) or not law.natives
