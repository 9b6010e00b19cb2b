"""Solvers that start processes or hold connections, of which each run gets a copy."""

import copy
from collections.abc import Collection, Mapping
from typing import Self

from pfail.common.errors import real
from pfail.identity.dependencies import FILE, is_listed
from pfail.problem.scope import Scope
from pfail.problem.solver import Solver


class ScopedSolver(Solver):
    in_process = False
    _is_of_a_run = False
    _ignored: Collection[str] = ()

    def __init__(self, timeout: float | None) -> None:
        self.timeout = None if timeout is None else real("timeout (in seconds)", timeout, 0, 1e9)
        self.scope = Scope()

    def for_run(self, scope: Scope) -> Self:
        copied = copy.copy(self)
        copied.scope, copied._is_of_a_run = scope, True
        copied.reload()
        return copied

    def ignoring(self, patterns: Collection[str]) -> Self:
        copied = copy.copy(self)
        copied._ignored = patterns
        return copied

    def _that_count(self, files: Mapping[str, bytes]) -> dict[str, bytes]:
        """In the order of their names. One that is ignored has no content."""
        return {name: b"" if is_listed(f"{FILE}:{name}", self._ignored) else files[name] for name in sorted(files)}

    def close(self) -> None:
        if not self._is_of_a_run:  # a run closes its own scope, and for good
            self.scope, closing = Scope(), self.scope
            closing.close()
