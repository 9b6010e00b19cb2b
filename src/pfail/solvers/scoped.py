"""Solvers that start processes or hold connections, of which each run gets a copy."""

import copy
from typing import Self

from pfail.core.errors import real
from pfail.core.scope import Scope
from pfail.core.solver import Solver


class ScopedSolver(Solver):
    in_process = False
    _is_of_a_run = False

    def __init__(self, timeout: float | None) -> None:
        self.timeout = None if timeout is None else real("timeout (in seconds)", timeout, 0, 1e9)
        self.scope = Scope()

    def for_run(self, scope: Scope) -> Self:
        twin = copy.copy(self)
        twin.scope, twin._is_of_a_run = scope, True
        twin.reload()
        return twin

    def close(self) -> None:
        if not self._is_of_a_run:  # a run closes its own scope, and for good
            self.scope, closing = Scope(), self.scope
            closing.close()
