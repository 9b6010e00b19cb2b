"""The stream of events that progress bars and tracking listen to."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pfail.core.result import Result
from pfail.problem.analysis import Analysis


@dataclass(frozen=True)
class Started:
    run_id: str
    settings: dict[str, Any]
    """What identifies the run."""
    limits: dict[str, Any]
    """What may change when it is resumed."""
    resumed: bool
    analysis: Analysis | None = None
    """A run that is part of a study or a sweep has none."""
    learn_from: str | os.PathLike[str] | None = None
    """As it was given, or as the store decided it."""


@dataclass(frozen=True)
class Called:
    calls: int


@dataclass(frozen=True)
class Stepped:
    metrics: dict[str, float | None]


@dataclass(frozen=True)
class Finished:
    results: list[Result]


@dataclass(frozen=True)
class Aborted:
    error: BaseException


Event = Started | Called | Stepped | Finished | Aborted
Listener = Callable[[Event], None]
