"""Spans of time as people write them, such as 8h."""

import re

from pfail.common.errors import InputError, brief

_SECONDS = {"d": 86400, "h": 3600, "min": 60, "s": 1}
_SPELLINGS = {"d": "d|days?", "h": "h|hrs?|hours?", "min": "mins?|minutes?", "s": "s|secs?|seconds?"}
_NUMBER = r"\d{1,9}(?:\.\d+)?|\.\d+"


def seconds_of(budget: str) -> float:
    for unit, spellings in _SPELLINGS.items():
        found = re.fullmatch(rf"({_NUMBER}) *(?:{spellings})", budget.strip(), re.IGNORECASE | re.ASCII)
        if found and float(found[1]) > 0:
            return float(found[1]) * _SECONDS[unit]
    raise InputError(
        f"budget must be a number of calls, or a time in one unit as 45s, 90min, 1.5h or 2d, not {brief(budget)}."
    )


def spoken(seconds: float) -> str:
    """In the largest unit of which there are two or more."""
    unit = next((unit for unit, size in _SECONDS.items() if seconds >= 2 * size), "s")
    return f"{seconds / _SECONDS[unit]:.3g} {unit}"
