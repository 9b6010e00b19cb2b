"""A table of numbers with a row for each instant, as OpenSees's recorders write."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from pfail.common.errors import InputError, brief, one_of, suggest
from pfail.common.text import decode
from pfail.common.types import Array, Arrays
from pfail.problem.solver import Readout
from pfail.solvers.external import CallFailed
from pfail.solvers.results.reading import Instant

KEYS = ("columns", "time", "over")
_SEPARATOR = re.compile(r"\s*[,;\t]\s*")
_STARTS_WITH_A_NUMBER = re.compile(r"\s*[-+]?(\.?[0-9]|nan\b|inf\b)", re.I)
_EMPTY_CELL = re.compile(r"[,;] *[,;]")
_TIME_HEADING = re.compile(r"(t|time|step|inc(rement)?)\b", re.I)
_LIKE_THE_TIME = re.compile(r"time|zeit|temps|tiempo|step|increment|factor|lambda|lpf|^t_", re.I)
_BARE_EXPONENT = re.compile(r"(\.[0-9]+)([-+][0-9]{3})(?![0-9.])")  # Fortran drops the letter before three digits


class Layout(NamedTuple):
    """What the program that wrote a table has said of it."""

    has_time: bool
    labels: Arrays
    """For each column after the time, if they are known."""
    has_a_time_for_each: bool = False
    """As an envelope has, in the column before each value."""


@dataclass(frozen=True)
class TableRule:
    columns: tuple[int | str, ...]
    """Numbers from 1, or headings. With none, it reads all but the time."""
    has_time: bool | None
    over: str

    @classmethod
    def of(cls, stated: Mapping[str, Any]) -> Self:
        given, strays = stated["columns"], [key for key in stated if key not in KEYS]
        columns = () if given == "all" else tuple(given) if isinstance(given, list | tuple) else (given,)
        if not (columns or given == "all") or not all(type(x) is str or (type(x) is int and x > 0) for x in columns):
            raise InputError(f'columns must be "all", or numbers from 1 or headings, as [2, 3], not {brief(given)}.')
        if strays:
            raise InputError(f"An output with columns takes no {strays[0]}. Leave it out.")
        if not isinstance(stated.get("time", True), bool):
            raise InputError("time says whether a table's first column is the time. Write true or false.")
        one_of("over", stated.get("over", "end"), ("end", "time"))
        return cls(columns, stated.get("time"), stated.get("over", "each"))

    def readout(self, has_instants: bool) -> Readout:
        return Readout("value", "max(abs(value))", has_instants)

    def in_words(self) -> str:
        columns = f"Column {', '.join(map(str, self.columns))}" if self.columns else "All columns"
        return f"{columns}, in {'the last row' if self.over == 'end' else 'every row'}"

    def peak_in_words(self) -> str:
        return "; the largest in size"

    def instants(self, path: Path, layout: Layout | None) -> Iterator[Instant]:
        headings, table = read_table(path)
        table = table[:, 1::2] if layout and layout.has_a_time_for_each else table
        has_time = self._has_time(path.name, headings, table, layout)
        chosen = np.array([_column(path.name, x, headings, table.shape[1]) for x in self.columns], dtype=int)
        chosen = chosen if self.columns else np.arange(int(has_time), table.shape[1])
        if not len(chosen):
            raise CallFailed(f"{path.name} has only the time, so see that what it records exists", fatal=True)
        labels = {"column": chosen + 1.0}
        for name, numbers in layout.labels.items() if layout else ():
            if len(numbers) and (table.shape[1] - has_time) % len(numbers) == 0:
                each = np.repeat(numbers, (table.shape[1] - has_time) // len(numbers))
                labels[name] = np.r_[np.full(int(has_time), np.nan), each][chosen]
        times = table[:, 0] if has_time else np.arange(1.0, len(table) + 1)
        for row in range(len(table) - 1 if self.over == "end" else 0, len(table)):
            yield 1, float(times[row]), {"value": table[row, chosen]} | labels

    def _has_time(self, name: str, headings: list[str], table: Array, layout: Layout | None) -> bool:
        if self.has_time is not None or layout:
            return bool(layout and layout.has_time) if self.has_time is None else self.has_time
        if headings and _TIME_HEADING.match(headings[0]):
            return True
        if not self.columns and table.shape[1] > 1 and _may_be_the_time(table[:, 0], headings):
            raise CallFailed(
                f"the first column of {name} may be the time. Say which, by adding time = true or time = false to "
                "the output",
                fatal=True,
            )
        return False


def _may_be_the_time(first: Array, headings: list[str]) -> bool:
    steps = np.diff(first)
    rises = bool(first[-1] > 0 and (steps > 0).all())
    is_round = all(float(f"{x:.4g}") == x for x in first[:2])
    if not headings:
        return rises and is_round
    is_even = len(steps) > 1 and np.allclose(steps, steps[0], rtol=1e-6, atol=0)
    return rises and bool(_LIKE_THE_TIME.search(headings[0]) or (is_round and is_even))


def read_table(path: Path) -> tuple[list[str], Array]:
    """Its headings, if it has any, and its numbers."""
    if not path.is_file():
        raise CallFailed(f"it wrote no file {path.name}")
    each = (line.replace('"', "").rstrip(",; \t") for line in decode(path.read_bytes()).splitlines())
    lines = list(filter(None, each))
    first = next((k for k, line in enumerate(lines) if _STARTS_WITH_A_NUMBER.match(line)), None)
    if first is None:
        raise CallFailed(f"{path.name} has no row of numbers")
    rows = [line for line in lines[first:] if not line.lstrip().startswith("#")]
    if any(_EMPTY_CELL.search(row) for row in rows):
        raise CallFailed(f"{path.name} has an empty cell, so have a number written in each", fatal=True)
    if ";" in rows[0] or re.search(r"[0-9],[0-9]+[ \t]+[-+0-9]", rows[0]):  # the comma is then the decimal mark
        rows = [row.replace(",", ".") for row in rows]
    rows = [_BARE_EXPONENT.sub(r"\1e\2", row) for row in rows]
    try:
        table = np.loadtxt((row.translate(str.maketrans(",;Dd", "  ee")) for row in rows), ndmin=2)
    except ValueError as error:
        why = str(error).partition(";")[0]
        raise CallFailed(f"{path.name} is cut short, or is not a table of numbers ({why})", fatal=True) from None
    has_units = first > 1 and 1 < len(_SEPARATOR.split(lines[first - 2])) == table.shape[1]
    heading = lines[first - 1 - has_units].strip("# \t") if first else ""
    headings = _SEPARATOR.split(heading) if _SEPARATOR.search(heading) else heading.split()
    return headings if len(headings) == table.shape[1] else [], table


def _column(name: str, given: int | str, headings: list[str], count: int) -> int:
    if isinstance(given, int) and given <= count:
        return given - 1
    if given in headings:
        return headings.index(str(given))
    fix = suggest(str(given), headings).rstrip(".") if headings else f"It has {count}, with no headings"
    raise CallFailed(f"{name} has no column {brief(given)}. {fix}", fatal=True)
