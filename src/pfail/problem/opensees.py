"""Notices an OpenSeesPy analysis that stopped early. It raises nothing, and leaves the last good state to be read."""

import contextlib
import importlib
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any

from pfail.identity import bytecode
from pfail.identity.installed import is_library

MODULE = "openseespy.opensees"
_statuses: list[int] = []
"""OpenSees holds one model in a process, so there is one list."""


class Diverged(Exception):
    pass


@contextlib.contextmanager
def last_analysis_checked(function: Callable[..., Any]) -> Iterator[None]:
    """A script may try again after a failed step, so only its last `analyze` counts."""
    if MODULE not in sys.modules:
        yield
        return
    analyze = sys.modules[MODULE].analyze

    def noted(*arguments: Any) -> Any:
        status = analyze(*arguments)
        _statuses.append(status)
        return status

    homes = [vars(module) for name, module in list(sys.modules.items()) if module and not is_library(name)]
    homes += [vars(sys.modules[MODULE]), getattr(function, "__globals__", {})]
    places = [(home, name) for home in homes for name, value in list(home.items()) if value is analyze]
    _statuses.clear()
    for home, name in places:
        home[name] = noted
    try:
        yield
    finally:
        for home, name in places:
            home[name] = analyze
    if _statuses and _statuses[-1]:
        raise Diverged(
            f"its last analyze() returned {_statuses[-1]}, so OpenSees did not converge. If the analysis is meant to "
            "end so, call analyze(0) after it"
        )


def load_if_imported_by(function: Callable[..., Any]) -> None:
    """So that an import inside the function finds it watched."""
    code = getattr(function, "__code__", None)
    if isinstance(code, types.CodeType) and any(name.startswith("openseespy") for name in bytecode.read(code).imports):
        with contextlib.suppress(ImportError):
            importlib.import_module(MODULE)
