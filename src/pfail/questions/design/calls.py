"""Every call of an optimisation, in a form that each new fit can start from."""

import contextlib
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from pfail.common.errors import BudgetSpent, in_the_coarse_model
from pfail.common.types import Array, Arrays, Inputs
from pfail.identity.objects import fingerprint
from pfail.models.dataset import Related, earlier_calls_of
from pfail.problem.limit_state import Calls
from pfail.problem.outputs import Outputs
from pfail.problem.problem import Problem

T = TypeVar("T")
V = TypeVar("V")


class RecordedCalls:
    """Implements `Calls`. Its `dataset` has the calls before the latest `turn`."""

    def __init__(self, calls: Calls, whole: Problem) -> None:
        self._calls, self._whole, self.width = calls, whole, calls.width
        found = earlier_calls_of(calls, whole)
        self._held = replace(found, is_alike=np.zeros(len(found), dtype=bool), related=Related())  # of other designs
        self.inherited = len(self)
        """How many came from other runs."""
        self.coarse: RecordedCalls | None = None
        """A coarse model's, while that is solved wherever this one is."""
        self.turn()

    def __len__(self) -> int:
        return len(self._held)

    @property
    def tried(self) -> int:
        """With the calls that failed."""
        return len(self) + len(self._held.failed)

    def turn(self) -> None:
        """Begin a stage, whose journal entries hold for just these earlier calls."""
        self.dataset = self._held
        self.stage = fingerprint(self._held.x.tobytes(), self._held.failed.tobytes())[:12]

    def solve(self, inputs: Inputs, n: int, trial: bool | Array) -> tuple[Array, Outputs | None]:
        values, outputs = self._calls.solve(inputs, n, trial)
        self._held = self._held.with_calls(self._whole, inputs, values, outputs)
        if self.coarse:
            self.coarse._follow(inputs, n)
        return values, outputs

    def _follow(self, inputs: Inputs, n: int) -> None:
        """A coarse model may read constants of its own. The fine calls are paid for, even if no budget is left."""
        own = self._whole.response_values(np.zeros((n, self._whole.space.dim)))
        with in_the_coarse_model(), contextlib.suppress(BudgetSpent):
            self.solve({**own, **inputs}, n, trial=True)

    def remember(self, key: str, make: Callable[[], Arrays]) -> Arrays:
        return self._calls.remember(f"{self.stage} {key}", make)

    def recall(self, key: str) -> Arrays | None:
        return self._calls.recall(f"{self.stage} {key}")

    def reached(self, inputs: Inputs, n: int) -> Array:
        return self._calls.reached(inputs, n)

    def affordable(self, n: int) -> int:
        return self._calls.affordable(n)

    def charge(self, cost: float) -> None:
        self._calls.charge(cost)

    def map(self, function: Callable[[T], V], items: Iterable[T]) -> list[V]:
        return self._calls.map(function, items)

    @property
    def calls(self) -> int:
        return self._calls.calls

    @property
    def failed_calls(self) -> int:
        return self._calls.failed_calls

    @property
    def solver_seconds(self) -> float:
        return self._calls.solver_seconds
