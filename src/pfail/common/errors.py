"""The errors that users see, and the checks that raise the commonest ones."""

import contextlib
import difflib
import importlib
import math
import numbers
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

_LONGEST_PATH, _LONGEST_NAME = 4000, 255  # bytes, on the usual file systems


class Remark(str):
    """A warning that casts no doubt on a result's figures. Any other bars a verdict."""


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


class CallsOwed(Exception):
    """The run needs calls that are made by hand. It ends a replay and never reaches the user."""


class NothingSolved(Exception):
    """No call has finished within its time-out. It ends a run and never reaches the user."""


@contextlib.contextmanager
def located(place: object, kind: type[PfailError] = InputError) -> Iterator[None]:
    """An error of that `kind` says first where it arose."""
    try:
        yield
    except kind as error:
        raise type(error)(f"{place}: {error}" if place else str(error)) from None


def in_the_coarse_model() -> contextlib.AbstractContextManager[None]:
    """Its errors say so, or the user would look for them in the fine one."""
    return located("In the coarse model", PfailError)


def printable(text: str) -> str:
    """Bytes of a file name that are not UTF-8 come as lone surrogates, which no file or database takes."""
    return text.encode("utf-8", "backslashreplace").decode().replace("\0", "\\0")


def brief(value: object, width: int = 60) -> str:
    """A one-line repr that cannot flood a message."""
    try:
        text = " ".join(repr(value).split())
    except ValueError:  # Python refuses to print integers of thousands of digits
        text = "a huge number"
    return text if len(text) <= width else text[: width - 3] + "..."


def suggest(word: object, choices: Iterable[str]) -> str:
    """The sentence that ends a message about an unknown name."""
    names = list(dict.fromkeys(choices))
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
        limits = ([f" above {above:g}"] if math.isfinite(above) else []) + (
            [f" below {below:g}"] if math.isfinite(below) else []
        )
        raise InputError(f"{name} must be a finite number{' and'.join(limits)}, not {brief(value)}.")
    return number


def whole(name: str, value: Any, least: int = 1, most: int = 10**12) -> int:
    """`value` as an int within the limits. 1e5 counts as whole."""
    if not (_is_number(value) and least <= value <= most and value == int(value)):
        raise InputError(f"{name} must be a whole number from {least:,} to {most:,}, not {brief(value)}.")
    return int(value)


def as_path(name: str, value: Any) -> Path:
    """`value` as a path that the system can take."""
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be a path, not {brief(value)}.")
    try:
        written = os.fsencode(value)
    except UnicodeError:
        written = b"\0"
    if b"\0" in written:
        raise InputError(f"{name} has a character that no path can hold, in {brief(str(value))}. Remove it.")
    if len(written) > _LONGEST_PATH or max(map(len, written.split(os.fsencode(os.sep)))) > _LONGEST_NAME:
        raise InputError(f"{name} is too long for a path: {brief(str(value))}. Shorten it.")
    return Path(value)


def texts(name: str, value: Any) -> tuple[str, ...]:
    """A list of names or paths, which may be given as a single one or as None."""
    items = [] if value is None else [value] if isinstance(value, str | os.PathLike) else value
    items = list(items) if isinstance(items, Iterable) and not isinstance(items, bytes | dict) else [None]
    if not all(isinstance(item, str | os.PathLike) for item in items):
        raise InputError(f'{name} must be a list of text, as ["a", "b"], not {brief(value)}.')
    return tuple(map(str, items))


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose}, which is not installed. Install the '{extra}' extra (pfail[{extra}]): "
            f'run pip install ".[{extra}]" in the pfail folder.'
        ) from error
