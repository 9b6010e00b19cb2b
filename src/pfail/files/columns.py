"""Named columns of numbers: test data, or a user's old solver runs."""

import itertools
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from pfail.common.errors import InputError, brief, located, suggest
from pfail.common.expression import canonical
from pfail.common.types import Array
from pfail.files.grid import Grid, read_grid
from pfail.files.numerals import Numerals, is_blank
from pfail.files.workbook import Cell
from pfail.problem.problem import Problem
from pfail.variables.space import name_in

_RESPONSE_HEADINGS = ("response", "limit_state", "s", "g")
_OUTPUT_HEADING = re.compile(r"([^\W\d][\w.]*)(?:\[([0-9]{1,9})\])?")
_NO_OUTPUTS = ("id", "status", "failure", "seconds", "problem", "model")
_FOR_TEXT = re.compile(r"|(notes?|comments?|remarks?|status|units?)\b.*", re.I)
_UNIT = re.compile(r"(1/|[^\W\d]|[%°])[^,;:]{0,15}")
_SPLIT = re.compile(r"[-+]?[0-9]+,[0-9]+(\.[0-9]*)?([eE][-+]?[0-9]+)?")
_SURELY_SPLIT = re.compile(r"[-+]?[1-9][0-9]{0,2},0[0-9]{2}\.[0-9]+")


def _bare(heading: str) -> str:
    """E (GPa) is the column E."""
    return canonical(heading).partition(" (")[0].partition(" [")[0]


def _plain_unit(unit: str) -> str:
    return re.sub(r"[\s^*·]", "", unicodedata.normalize("NFKC", unit))


def _with_units_in_headings(grid: Grid) -> Grid:
    """A row of units under the header, as GPa and [mm], goes into the headings."""
    cells = [str(cell).strip("()[] ") for cell in grid.rows[0][1]] if grid.rows else []
    is_unit = [is_blank(cell) or bool(_UNIT.fullmatch(cell)) for cell in cells]
    if not all(is_unit) or sum(not is_blank(cell) for cell in cells) < 2 or _bare(grid.header[0]).lower() == "id":
        return grid
    header = [
        heading if is_blank(unit) or not heading or _bare(heading) != heading else f"{heading} ({unit})"
        for heading, unit in zip(grid.header, cells, strict=True)
    ]
    return replace(grid, header=header, rows=grid.rows[1:])


class Columns:
    def __init__(self, path: Path, expected: list[str]) -> None:
        wanted = {name.casefold() for name in expected}

        def rate(cells: list[str]) -> int:
            return sum(bool({cell.casefold(), _bare(cell).casefold()} & wanted) for cell in cells)

        self._path, self._grid = path, read_grid(path, rate, f"the column {brief(expected[0])}")
        self._grid = _with_units_in_headings(self._grid)
        self.names = [_bare(heading) for heading in self._grid.header if heading]
        self._expected = set(expected)
        self._exactly: dict[str, list[int]] = {}
        for place, heading in enumerate(self._grid.header):
            for name in {heading, _bare(heading)}:
                self._exactly.setdefault(name, []).append(place)
        self._numerals = Numerals((cell for _, cells in self._grid.rows for cell in cells), self._grid.delimiter)

    def has(self, name: str) -> bool:
        return bool(self._places(name))

    def has_exactly(self, name: str) -> bool:
        return name in self.names

    @property
    def row_numbers(self) -> list[int]:
        return [row for row, _ in self._grid.rows]

    def keep(self, is_kept: Sequence[bool]) -> None:
        self._grid = replace(self._grid, rows=list(itertools.compress(self._grid.rows, is_kept)))

    def response_names(self, problem: Problem) -> list[str]:
        """The columns that hold the problem's responses, or none if they are not all there."""
        if all(map(self.has, problem.modes)) or len(problem.modes) > 1:
            return list(problem.modes) if all(map(self.has, problem.modes)) else []
        others = [name for name in self.names if name_in(name) not in problem.variables]
        named = [name for name in others if name.lower() in _RESPONSE_HEADINGS]
        return named if len(named) == 1 else []

    def output_names(self, problem: Problem) -> dict[str, list[str]]:
        """For each output of a problem with checks, its column, or its columns from stress[0] on. Empty if one lacks.

        Other columns of numbers are outputs too, so that a later check finds them.
        """
        assert problem.checks is not None
        found: dict[str, dict[int, str]] = {}
        for heading in self.names:
            match = _OUTPUT_HEADING.fullmatch(heading)
            if match and match[1] not in (
                *problem.variables,
                *problem.derived.texts,
            ):
                found.setdefault(match[1], {})[int(match[2] or 0)] = heading
        needed = problem.checks.fields
        for name, columns in found.items():
            if name in needed and (gaps := set(range(max(columns))) - columns.keys()):
                raise InputError(
                    f"{self._path} has {name}[{max(columns)}], but no {name}[{min(gaps)}]. Add that column."
                )
        others = [name for name in found if name.lower() not in _NO_OUTPUTS and self._holds_numbers(found[name])]
        names = dict.fromkeys([*needed, *others]) if found.keys() >= set(needed) else {}
        return {name: [heading for _, heading in sorted(found[name].items())] for name in names}

    def _holds_numbers(self, columns: dict[int, str]) -> bool:
        cells = [cell for heading in columns.values() for cell in self.cells(heading) if not is_blank(cell)]
        return len(columns) == max(columns) + 1 and any(map(self.is_number, cells))

    def cells(self, name: str) -> list[Cell]:
        places = self._places(name)
        if len(places) != 1:
            fix = "Keep one." if places else suggest(name, self.names)
            raise InputError(
                f"{self._path} has {len(places) or 'no'} column{'s' if places else ''} {brief(name)}. {fix}"
            )
        return [cells[places[0]] for _, cells in self._grid.rows]

    def require_unsplit(self, name: str) -> None:
        """An unquoted 1,049.7 falls into two cells, unseen if the next column has room."""
        place = self._places(name)[0]
        if self._grid.delimiter != "," or place + 1 == len(self._grid.header):
            return
        is_for_text = _FOR_TEXT.fullmatch(self._grid.header[place + 1])
        for row, cells in self._grid.rows:
            pair = f"{cells[place]},{cells[place + 1]}"
            if (_SPLIT if is_for_text else _SURELY_SPLIT).fullmatch(pair):
                raise InputError(
                    f"{self._path}, row {row}: {pair} is two cells, but could be one number. Write {name} with a "
                    "decimal point and no commas."
                )

    def require_units(self, units: Mapping[str, str], names: Sequence[str]) -> None:
        """A heading such as E (GPa) must not contradict the problem."""
        for name in names:
            heading, unit = self._grid.header[self._places(name)[0]], units.get(name_in(name))
            given = heading[len(_bare(heading)) :].strip(" ()[]") if len(heading) > len(name) else ""
            if unit and given and _plain_unit(given) != _plain_unit(unit):
                raise InputError(
                    f"{self._path} has {name} in {given}, and the problem has it in {unit}. Nothing is converted: "
                    "convert the column, or if the two are the same, spell them alike."
                )

    def is_number(self, cell: Cell) -> bool:
        try:
            return self._numerals.read(cell) is not None
        except InputError:
            return False

    def number(self, cell: Cell, fix: str = "Correct it, or remove the row.") -> float:
        value = self._numerals.read(cell)
        if value is None or math.isinf(value):
            raise InputError(f"{brief(cell)} is not a number. {fix}")
        return value

    def numbers(self, name: str, gaps: bool = False, skipped: Sequence[bool] = ()) -> Array:
        """With `gaps`, an empty cell is NaN. So is any in the `skipped` rows."""
        values, cells = [], self.cells(name)
        self.require_unsplit(name)
        for row, cell, is_skipped in itertools.zip_longest(self.row_numbers, cells, skipped):
            with located(f"{self._path}, row {row}, column {name}"):
                is_gap = (gaps and is_blank(cell)) or is_skipped
                values.append(math.nan if is_gap else self.number(cell))
        return np.array(values)

    def _places(self, name: str) -> list[int]:
        """Letter case may differ, unless that makes it another name's column."""
        return self._exactly.get(name) or [
            place
            for place, heading in enumerate(self._grid.header)
            if name.casefold() in (heading.casefold(), _bare(heading).casefold())
            and _bare(heading) not in self._expected
        ]
