"""Calls of one model, as its solver saw them. Any question can start from them."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from pfail.common.types import Array, Arrays, Inputs
from pfail.problem.functions import named_values
from pfail.problem.keys import solver_constants
from pfail.problem.limit_state import Calls
from pfail.problem.outputs import Outputs, pack, unpack
from pfail.problem.problem import Problem
from pfail.variables.space import name_in

_USUAL_COV = 0.1  # a constant's change is seen on the scale of an ordinary variable's scatter


class Related(NamedTuple):
    """The calls that are at other values of the constants, but of recognisably this structure."""

    calls: int = 0
    is_between: bool = False
    """Whether they lie on both sides of each constant."""


@dataclass(frozen=True)
class Dataset:
    """A point has a column for each value of the solver's random inputs and `constants`, in the inputs' order."""

    x: Array
    """The points that were solved."""
    values: Array
    outputs: list[Arrays | None]
    failed: Array
    """The points at which the solver failed."""
    is_alike: Array
    """For each solved call, whether it is of this very structure, so that where it lies need not be explored again."""
    constants: tuple[str, ...] = ()
    """Those that some call had another value of."""
    related: Related = Related()

    def __len__(self) -> int:
        return len(self.x)

    @classmethod
    def empty(cls, problem: Problem) -> Self:
        none = np.zeros((0, len(input_labels(problem))))
        return cls(none, np.zeros((0, problem.width)), [], none, np.zeros(0, dtype=bool))

    def with_calls(self, problem: Problem, inputs: Inputs, values: Array, outputs: Outputs | None) -> Self:
        """`values` are NaN where the solver failed."""
        names = input_names(problem, self.constants)
        x = np.column_stack([np.zeros((len(values), 0)), *(inputs[name] for name in names)])
        is_solved = ~np.isnan(values[:, 0])
        rows = np.flatnonzero(is_solved).tolist()
        return replace(
            self,
            x=np.vstack([self.x, x[rows]]),
            values=np.vstack([self.values, values[rows]]),
            outputs=[*self.outputs, *(outputs[row] if outputs else None for row in rows)],
            failed=np.vstack([self.failed, x[~is_solved]]),
            is_alike=np.pad(self.is_alike, (0, len(rows))),
        )

    def with_constants(self, problem: Problem, constants: tuple[str, ...]) -> Self:
        """With columns for these too, at the problem's values."""
        now, labels = solver_constants(problem), input_labels(problem, constants)
        new = [label for label in labels if name_in(label) in constants and name_in(label) not in self.constants]
        places, values = [labels.index(label) - k for k, label in enumerate(new)], [now[label] for label in new]
        x, failed = (np.insert(points, np.array(places, dtype=int), values, axis=1) for points in (self.x, self.failed))
        return replace(self, x=x, failed=failed, constants=constants)

    def named_outputs(self, problem: Problem) -> Outputs:
        """Each call's whole outputs; or its responses by name, if the solver gives no others."""
        return named_values(problem.solver, self.values, self.outputs if any(self.outputs) else None)

    def ranges(self, problem: Problem) -> dict[str, tuple[float, float]]:
        """For each of the `constants`, the ends that give it a scale."""
        labels, ranges = input_labels(problem, self.constants), {}
        now = problem.response_values(np.zeros((1, problem.space.dim)))
        for name in self.constants:
            centres, columns = now[name].ravel(), [labels.index(label) for label in problem.space.labels_of(name)]
            reach = 2 * _USUAL_COV * np.abs(centres)
            values = np.vstack([centres - reach, centres + reach, self.x[:, columns]])
            ranges[name] = float(values.min()), float(values.max())
        return ranges

    def to_arrays(self) -> Arrays:
        """For a run's journal."""
        packed = {f"outputs{row}": np.frombuffer(pack(own), np.uint8) for row, own in enumerate(self.outputs) if own}
        arrays = {"x": self.x, "values": self.values, "unsolved": self.failed, "is_of_the_model": self.is_alike}
        arrays |= {"related": np.array(self.related.calls), "is_between": np.array(self.related.is_between)}
        return arrays | {"constants": np.array(self.constants, dtype=str)} | packed

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        x = arrays["x"]
        packed = (arrays.get(f"outputs{row}") for row in range(len(x)))
        outputs = [None if own is None else unpack(own.tobytes()) for own in packed]
        is_alike = np.broadcast_to(arrays.get("is_of_the_model", False), len(x))
        constants = tuple(map(str, arrays.get("constants", ())))
        related = Related(int(arrays.get("related", 0)), bool(arrays.get("is_between", False)))
        return cls(x, arrays["values"], outputs, arrays.get("unsolved", x[:0]), is_alike, constants, related)


def input_names(problem: Problem, constants: Collection[str] = ()) -> list[str]:
    whole = problem.learnt_over or problem
    return [name for name in whole.response_inputs if name in whole.space.columns or name in constants]


def input_labels(problem: Problem, constants: Collection[str] = ()) -> list[str]:
    """A name for each column of a dataset's points."""
    return [label for name in input_names(problem, constants) for label in problem.space.labels_of(name)]


def earlier_calls_of(calls: Calls, problem: Problem) -> Dataset:
    """Those that a run was given to start from."""
    arrays = calls.recall("earlier")
    return Dataset.from_arrays(arrays) if arrays else Dataset.empty(problem)
