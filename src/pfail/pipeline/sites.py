"""Where a call runs, if not on this machine."""

from contextlib import AbstractContextManager
from typing import Protocol

from pfail.common.types import Inputs
from pfail.problem.solver import Solution, Solver


class Site(Protocol):
    def takes(self, inputs: Inputs) -> bool: ...

    def solving(self, solver: Solver, inputs: Inputs, modes: int) -> AbstractContextManager[tuple[Solution, float]]:
        """The answer and its seconds, for a block that stores them."""

    def close(self) -> None: ...
