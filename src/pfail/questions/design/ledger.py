"""Every call of an optimisation, in a form that each new fit can start from."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from pfail.common.types import Array, Arrays, Inputs
from pfail.identity.objects import fingerprint
from pfail.problem.limit_state import Calls
from pfail.problem.outputs import Outputs, pack
from pfail.problem.problem import Problem

T = TypeVar("T")
V = TypeVar("V")


class Ledger:
    """Implements `Calls`. To a method that starts on it, the calls before the latest `turn` are earlier ones."""

    def __init__(self, calls: Calls, whole: Problem) -> None:
        self._calls, self._whole, self.width = calls, whole, calls.width
        none = whole.space.matrix(whole.response_values(np.zeros((0, whole.space.dim))), whole.response_inputs)
        blank = {"x": none, "values": np.zeros((0, whole.width)), "unsolved": none}
        self._held = blank | (calls.recall("earlier") or {}) | {"is_of_the_model": np.array(False)}
        self.inherited = len(self)
        """How many came from other runs."""
        self.turn()

    def __len__(self) -> int:
        return len(self._held["x"])

    @property
    def tried(self) -> int:
        """With the calls that failed."""
        return len(self) + len(self._held["unsolved"])

    def turn(self) -> None:
        """Begin a stage, whose journal entries hold for just these earlier calls."""
        self._earlier = dict(self._held)
        self.stage = fingerprint(self._held["x"].tobytes(), self._held["unsolved"].tobytes())[:12]

    def solve(self, inputs: Inputs, n: int, trial: bool | Array) -> tuple[Array, Outputs | None]:
        values, outputs = self._calls.solve(inputs, n, trial)
        held, x = self._held, self._whole.space.matrix(inputs, self._whole.response_inputs).reshape(n, -1)
        rows = np.flatnonzero(is_solved := ~np.isnan(values[:, 0]))
        for number, row in enumerate(rows.tolist(), len(self)):
            if outputs and (own := outputs[row]):
                held[f"outputs{number}"] = np.frombuffer(pack(own), np.uint8)
        held["x"], held["values"] = np.vstack([held["x"], x[rows]]), np.vstack([held["values"], values[rows]])
        held["unsolved"] = np.vstack([held["unsolved"], x[~is_solved]])
        return values, outputs

    def evaluate(self, inputs: Inputs, n: int, trial: bool | Array) -> Array:
        return self.solve(inputs, n, trial)[0]

    def remember(self, key: str, make: Callable[[], Arrays]) -> Arrays:
        return self._calls.remember(f"{self.stage} {key}", make)

    def recall(self, key: str) -> Arrays | None:
        return self._earlier if key == "earlier" else self._calls.recall(f"{self.stage} {key}")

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
