"""What was analysed, and how. It travels with a result, as plain data."""

import functools
import hashlib
import inspect
import os
import re
import textwrap
from dataclasses import dataclass, field
from typing import Any, NotRequired, TypedDict

from pfail.identity.dependencies import signature
from pfail.identity.installed import is_installed
from pfail.problem.cover import Cover

_MOST_LINES, _MOST_CHARACTERS = 40, 4000  # of a function that is quoted whole; a longer one is known by its file
_WORTH_A_CACHE = 2**20  # bytes


class Variable(TypedDict):
    name: str
    stated: str
    mean: float | None
    std: float | None
    fractiles: list[float | None]
    used_by: str
    tests: NotRequired[list[float]]


class File(TypedDict):
    path: str
    size: int
    sha256: str
    is_stated: bool
    """Whether the problem names it. If not, the model was only seen to read it."""


class Part(TypedDict):
    """A solver or a capacity."""

    role: str
    text: str
    code: str
    outputs: dict[str, str]


class Analysis(TypedDict, total=False):
    """A run that was stored without one has only some of these."""

    about: str
    date: str
    folder: str
    command: str
    rests_on: str
    """What else decides the figures, so that the command may not give the very same."""
    software: str
    solver_versions: list[str]
    settings: dict[str, Any]
    limits: dict[str, Any]
    target_beta: float | None
    inputs: str
    """A digest that is the same for all runs of one problem and model."""
    variables: list[Variable]
    variable_count: int
    correlations: list[tuple[str, str, float, str]]
    correlation_count: int
    copulas: list[dict[str, Any]]
    fields: dict[str, list[list[float]]]
    """The points of those that are small enough to draw."""
    readings: dict[str, list[list[float]]]
    """The points at which the evidence reads each random field."""
    cover: Cover
    given: list[str]
    derived: dict[str, str]
    parts: list[Part]
    checks: dict[str, str]
    """By name, what holds while the structure is safe."""
    system: str
    on_failure: str
    units: dict[str, str]
    sources: dict[str, str]
    descriptions: dict[str, str]
    files: list[File]
    file_count: int
    is_as_filed: bool
    """False if the problem was changed in Python after its file was read."""


def unit_of_check(analysis: Analysis, name: str) -> str:
    """Its own, or else the one that all terms of its rule share."""
    units, rule = analysis.get("units", {}), analysis.get("checks", {}).get(name, "")
    shared = {units[word] for word in re.findall(r"\w+", rule) if word in units}
    is_plain = len(shared) == 1 and not re.search(r"[*/^]|sqrt|exp|log", rule)
    return units.get(name) or (shared.pop() if is_plain else "")


@dataclass(frozen=True)
class Outline:
    """What a solver says of itself."""

    text: str
    files: tuple[str, ...] = ()
    outputs: dict[str, str] = field(default_factory=dict)
    code: str = ""


def outline_of_code(text: str, code: Any) -> Outline:
    """For a function or a class. One from installed software has no file of the user's."""
    try:
        path, source = inspect.getsourcefile(code), textwrap.dedent(inspect.getsource(code))
    except (TypeError, OSError, SyntaxError, ValueError):
        return Outline(text)
    is_own = path and os.path.isfile(path) and not is_installed(os.path.abspath(path))
    return Outline(text, (os.path.abspath(path),) if path and is_own else (), code=quotable(source))


def quotable(source: str) -> str:
    return source.strip() if source.count("\n") <= _MOST_LINES and len(source) <= _MOST_CHARACTERS else ""


def hashed(path: str | os.PathLike[str], is_stated: bool = True) -> File | None:
    """As the file is now, or None if it cannot be read."""
    path = os.path.abspath(path)
    marks = signature(path)
    if marks is None:
        return None
    try:
        digest = (_cached_sha256 if marks[2] > _WORTH_A_CACHE else _sha256)(path, marks)
    except OSError:
        return None
    return {"path": path, "size": marks[2], "sha256": digest, "is_stated": is_stated}


def _sha256(path: str, marks: tuple[int, ...]) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


_cached_sha256 = functools.lru_cache(256)(_sha256)
