"""What each array runs over: nodes, elements or times. Arrays meet in a check only where those agree."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from pfail.common.errors import InputError
from pfail.common.expression import FUNCTIONS
from pfail.common.formula import Formula, Operation
from pfail.common.indexing import interp
from pfail.common.types import Array, Arrays
from pfail.problem.outputs import INSTANT_PARTS, LABELS, instants_of, output_of, part_of
from pfail.variables.field import Field
from pfail.variables.times import TIME, Times

_HISTORY = FUNCTIONS["history"][0]


class Axis(NamedTuple):
    length: int
    labels: Arrays
    """Such as each value's node. A plain array has none, and only its order to go by."""
    is_time: bool = False
    """Whether it runs over the problem's times."""


def axis_of(distribution: Any, times: Array | None) -> Axis:
    """Of a variable."""
    size, points = getattr(distribution, "size", None) or 1, getattr(distribution, "points", None)
    is_at_the_times = times is not None and points is not None and points.size == len(times)
    is_time = isinstance(distribution, Times) or getattr(distribution, "is_sized_by_time", False)
    if is_at_the_times and not is_time:
        is_time = np.allclose(np.ravel(points), times)  # type: ignore[arg-type]
    return Axis(size, distribution.labels if isinstance(distribution, Field) else {}, is_time)


def meetings(formula: Formula, is_over_time: bool) -> list[set[str]]:
    """Each set of names that it pairs value by value. `history(x)` stands for the times."""
    found: list[set[str]] = []

    def meet(operation: Operation, parts: list[set[str]]) -> set[str]:
        if operation.reshapes:
            found.extend(parts)
            return parts[0] if operation.function is interp else set()
        names = set().union(*parts)
        if not (operation.is_peak or operation.is_total or operation.function is _HISTORY):
            return names
        found.append(names)
        return {TIME} if operation.function is _HISTORY else set()

    last = formula.fold(lambda step: {step} if isinstance(step, str) else set(), meet)
    return [*found, last | {TIME} if is_over_time else last]


class Pairing:
    """`by_check` has the meetings under each check's title. `indexed` are the arrays whose order a check relies on."""

    def __init__(
        self,
        by_check: Mapping[str, list[set[str]]],
        indexed: Collection[str],
        axes: Mapping[str, Axis],
        reads_time: bool,
    ) -> None:
        self._by_check, self._axes, self._reads_time = by_check, axes, reads_time
        self._indexed = set(map(output_of, indexed))
        self._names = {name for each in by_check.values() for names in each for name in names} - axes.keys()

    def in_order(self, call: Arrays) -> Arrays:
        """One call's outputs. Those that meet another labelled array are sorted by their labels."""
        paired = set[str]()
        for _, axes in self._meetings(call):
            if all(axis.labels for axis in axes.values()):
                paired.update(name for name in axes if name not in self._axes)
        for output in paired - self._indexed:
            order = _order(_labels(call, output))
            own = (name for name in call if output_of(name) == output and part_of(name) not in INSTANT_PARTS)
            call = call | {name: call[name].reshape(-1, len(order))[:, order].ravel() for name in own}
        return call

    def require_agreement(self, call: Arrays) -> None:
        for title, axes in self._meetings(call):
            (first, one), *others = sorted(axes.items(), key=lambda item: (not item[1].is_time, not item[1].labels))
            for name, other in others:
                if one.length == other.length and (why := _disagreement(first, one, name, other)):
                    raise InputError(f"{title} {why}")

    def _meetings(self, call: Arrays) -> Iterator[tuple[str, dict[str, Axis]]]:
        """Those of two arrays or more."""
        known = {name: (name, axis) for name, axis in self._axes.items()}
        known |= {name: (output_of(name), self._of_output(call, name)) for name in self._names if name in call}
        for title, each in self._by_check.items():
            for names in each:
                axes = dict(known[name] for name in sorted(names) if name in known and known[name][1].length > 1)
                if len(axes) > 1:
                    yield title, axes

    def _of_output(self, call: Arrays, name: str) -> Axis:
        labels = _labels(call, output_of(name))
        varying = {part for part, numbers in labels.items() if (numbers != numbers[0]).any()}
        is_history = varying == {"time"} or (not labels and self._reads_time)
        is_history &= TIME in self._axes and self._axes[TIME].is_time
        return Axis(len(call[name]) // instants_of(call, name), labels, is_history)


def _labels(call: Arrays, output: str) -> Arrays:
    return {part: call[f"{output}.{part}"] for part in LABELS if f"{output}.{part}" in call}


def _order(labels: Arrays) -> Array:
    """By time first, and then by place."""
    return np.lexsort([labels[part] for part in sorted(labels, key=lambda part: part != "time")][::-1])


def _disagreement(first: str, one: Axis, second: str, other: Axis) -> str:
    if one.is_time and other.is_time:
        return ""
    if one.is_time:
        return (
            f"pairs the {other.length:,} values of '{second}' with the {one.length:,} times, and they may be places. "
            f"If they are, write max({second}), or min({second}). If they are a history, write history({second})."
        )
    if not one.labels:
        return ""
    if not other.labels:
        if (np.diff(_order(one.labels)) == 1).all():
            return ""
        return (
            f"pairs '{first}' with '{second}' by position, and the places of '{first}' are not in the order of their "
            "numbers. List its set in that order, or make the other a field on that set."
        )
    common = [part for part in one.labels if part in other.labels]
    if common and all(np.array_equal(one.labels[part], other.labels[part], equal_nan=True) for part in common):
        return ""
    return (
        f"pairs '{first}' with '{second}', which do not lie at the same places. Put both on one set, take max() of "
        f"each, or name single values, as {first}[0]. A set that a check takes an index of must be listed in order."
    )
