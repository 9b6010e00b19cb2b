"""Expressions as programs that can be joined and taken apart, and whose value may be an array."""

import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pfail.common.errors import InputError, brief
from pfail.common.expression import CONSTANTS, FUNCTIONS, MAX_LENGTH, Expression
from pfail.common.indexing import Element, Slice, interp, pick, side_by_side
from pfail.common.types import Array, Inputs

T = TypeVar("T")
LARGEST, SMALLEST = FUNCTIONS["max"][0], FUNCTIONS["min"][0]
_TOTALS = [FUNCTIONS[name][0] for name in ("sum", "mean", "prod", "hypot")]


class Operation(NamedTuple):
    function: Callable[..., Any]
    arity: int

    @property
    def is_peak(self) -> bool:
        """Whether it picks an array's largest or smallest value."""
        return self.arity == 1 and self.function in (LARGEST, SMALLEST)

    @property
    def is_total(self) -> bool:
        """Whether it makes one number of an array in any other way."""
        return self.arity == 1 and (self.function in _TOTALS or isinstance(self.function, Element))

    @property
    def reshapes(self) -> bool:
        """Whether its arguments and its value do not meet place by place."""
        return isinstance(self.function, Slice) or self.function in (interp, pick, side_by_side)


Step = Array | str | Operation


class Formula:
    """Its steps are in postfix order: constants, names and operations."""

    def __init__(self, steps: Sequence[Step]) -> None:
        self.steps = tuple(steps)

    @classmethod
    def parse(cls, text: str, defined: Mapping[str, "Formula"]) -> "Formula":
        """A name among `defined` stands for its formula."""
        steps: list[Step] = []
        for step in Expression(text).program:
            if isinstance(step, np.ndarray):
                steps.append(step)
            elif isinstance(step[0], str):
                steps += defined[step[0]].steps if step[0] in defined else [step[0]]
                steps += [] if step[1] is None else [Operation(Element(step[1]), 1)]
            else:
                steps.append(Operation(*step))
            if len(steps) > MAX_LENGTH:
                raise InputError(f"Written out, {brief(text)} has over {MAX_LENGTH:,} steps. Simplify it.")
        return cls(steps)

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: "Formula") -> "Formula":
        return cls([*(step for argument in arguments for step in argument.steps), Operation(function, len(arguments))])

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(step for step in self.steps if isinstance(step, str)))

    @cached_property
    def indexed(self) -> set[str]:
        """The names behind the arrays of which it takes an element."""
        found: set[str] = set()

        def behind(operation: Operation, parts: list[set[str]]) -> set[str]:
            found.update(parts[0] if isinstance(operation.function, Element | Slice) else ())
            return _unreduced(operation, parts)

        self.fold(_named, behind)
        return found

    def elements_of(self, name: str) -> list[int]:
        """The indices at which it reads that array."""
        after = (then for step, then in itertools.pairwise(self.steps) if isinstance(step, str) and step == name)
        return [x.function.index for x in after if isinstance(x, Operation) and isinstance(x.function, Element)]

    def with_elements_named(self, names: Collection[str]) -> "Formula":
        """It reads x[3] of these arrays as one name, so that no more of them need be worked out."""
        steps: list[Step] = []
        for step in self.steps:
            is_element = isinstance(step, Operation) and isinstance(step.function, Element)
            if is_element and isinstance(steps[-1], str) and steps[-1] in names:
                steps[-1] = f"{steps[-1]}[{step.function.index}]"  # type: ignore[union-attr]
            else:
                steps.append(step)
        return Formula(steps)

    def renamed(self, new_name: Callable[[str], str]) -> "Formula":
        return Formula([new_name(step) if isinstance(step, str) else step for step in self.steps])

    def __call__(self, values: Inputs) -> Array:
        """Of shape (n, length), or (1, length) if it reads nothing."""
        return self.fold(lambda step: read(values, step), lambda operation, parts: operation.function(*parts))

    def fold(self, leaf: Callable[[Array | str], T], apply: Callable[[Operation, list[T]], T]) -> T:
        """Run it on values of any kind."""
        stack: list[T] = []
        with np.errstate(all="ignore"):
            for step in self.steps:
                if isinstance(step, Operation):
                    stack[-step.arity :] = [apply(step, stack[-step.arity :])]
                else:
                    stack.append(leaf(step))
        return stack[0]

    def key(self) -> tuple[object, ...]:
        """Equal for equal formulas within one process."""
        return tuple(tuple(step.flat) if isinstance(step, np.ndarray) else step for step in self.steps)


def _named(step: Array | str) -> set[str]:
    return {step} if isinstance(step, str) else set()


def _unreduced(operation: Operation, parts: list[set[str]]) -> set[str]:
    return set() if operation.is_peak or operation.is_total else set().union(*parts)


def read(values: Inputs, step: Array | str) -> Array:
    if not isinstance(step, str):
        return step
    found = values[step] if step in values else np.array([CONSTANTS[step]])
    return found[:, None] if found.ndim == 1 else found
