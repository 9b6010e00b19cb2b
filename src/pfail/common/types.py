"""Names for the array types that the package passes around."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Inputs: TypeAlias = Mapping[str, Array]
"""Physical values by variable name, each of shape (n,) or (n, size)."""
Arrays: TypeAlias = dict[str, Array]
