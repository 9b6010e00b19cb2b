"""Notices an OpenSeesPy analysis that stopped early. It raises nothing, and leaves the last good state to be read."""

import contextlib
import functools
import importlib
import sys
import types
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from pfail.identity import bytecode
from pfail.identity.installed import is_library

MODULE = "openseespy.opensees"


@dataclass
class Analyses:
    """A script may try again after a failed step, so only its last `analyze` counts."""

    status: int = 0
    reached: float | None = None
    """The load factor or the time at which that left the model."""

    @property
    def has_diverged(self) -> bool:
        return bool(self.status)

    def in_words(self) -> str:
        return (
            f"its last analyze() returned {self.status} at a load factor or time of {self.reached:g}, so OpenSees did "
            "not converge. If the analysis is meant to end so, call analyze(0) after it"
        )


@contextlib.contextmanager
def watched_analyses(function: Callable[..., Any]) -> Iterator[Analyses]:
    analyses = Analyses()
    if MODULE not in sys.modules:
        yield analyses
        return
    opensees = sys.modules[MODULE]
    analyze = opensees.analyze

    def noted(*arguments: Any) -> Any:
        analyses.status = analyze(*arguments)
        analyses.reached = opensees.getTime() if analyses.status else None
        return analyses.status

    homes = _modules_with(analyze, len(sys.modules), id(list(sys.modules.values())[-1]))
    homes = homes + [vars(opensees), getattr(function, "__globals__", {})]
    places = [(home, name) for home in homes for name, value in list(home.items()) if value is analyze]
    for home, name in places:
        home[name] = noted
    try:
        yield analyses
    finally:
        for home, name in places:
            home[name] = analyze


@functools.lru_cache(maxsize=1)
def _modules_with(analyze: Any, *imported: int) -> list[dict[str, Any]]:
    """The search takes longer than a small analysis, so it is made again only when more has been `imported`."""
    homes = (vars(module) for name, module in list(sys.modules.items()) if module and not is_library(name))
    return [home for home in homes if any(value is analyze for value in list(home.values()))]


def load_if_imported_by(function: Callable[..., Any]) -> None:
    """So that an import inside the function finds it watched."""
    code = getattr(function, "__code__", None)
    if isinstance(code, types.CodeType) and any(name.startswith("openseespy") for name in bytecode.read(code).imports):
        with contextlib.suppress(ImportError):
            importlib.import_module(MODULE)
