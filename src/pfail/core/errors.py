"""The errors that users see, and the checks that raise the commonest ones."""

import difflib
import importlib
import math
import numbers
from collections.abc import Iterable
from types import ModuleType
from typing import Any


class PfailError(Exception):
    """Any error whose message is written for the user."""


class InputError(PfailError, ValueError):
    """The problem, a setting or a file is wrong."""


class StoreError(InputError):
    """The store cannot be read or written."""


class SolverError(PfailError, RuntimeError):
    """The solver gave no value at a point that the run needs."""


class BudgetSpent(Exception):
    """The next batch does not fit the budget. It ends a run and never reaches the user."""


def brief(value: object, width: int = 60) -> str:
    """A one-line repr that cannot flood a message."""
    try:
        text = " ".join(repr(value).split())
    except ValueError:  # Python refuses to print integers of thousands of digits
        text = "a huge number"
    return text if len(text) <= width else text[: width - 3] + "..."


def suggest(word: object, choices: Iterable[str]) -> str:
    """The sentence that ends a message about an unknown name."""
    names = list(choices)
    by_lower = {name.lower(): name for name in names}
    nearest = difflib.get_close_matches(str(word).lower()[:80], by_lower, n=1, cutoff=0.6)
    if nearest:
        return f"Did you mean '{by_lower[nearest[0]]}'?"
    if not names:
        return "There is none to choose from."
    return f"Choose from: {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}."


def one_of(name: str, value: object, choices: Iterable[str]) -> None:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {name} {brief(value)}. {suggest(value, choices)}")


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def real(name: str, value: Any, above: float = -math.inf, below: float = math.inf) -> float:
    """`value` as a finite float strictly between the limits."""
    number = float(value) if _is_number(value) and abs(value) < 1e308 else math.nan
    if not above < number < below:
        limits = [f" above {above:g}"] * math.isfinite(above) + [f" below {below:g}"] * math.isfinite(below)
        raise InputError(f"{name} must be a finite number{' and'.join(limits)}, not {brief(value)}.")
    return number


def whole(name: str, value: Any, least: int = 1, most: int = 10**12) -> int:
    """`value` as an int within the limits. 1e5 counts as whole."""
    if not (_is_number(value) and least <= value <= most and value == int(value)):
        raise InputError(f"{name} must be a whole number from {least:,} to {most:,}, not {brief(value)}.")
    return int(value)


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose}, which is not installed. Install the '{extra}' extra (pfail[{extra}]): "
            f'run pip install ".[{extra}]" in the pfail folder.'
        ) from error
