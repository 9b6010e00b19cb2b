"""Named columns of numbers: test data, or a user's old solver runs."""

import math
from pathlib import Path

import numpy as np

from pfail.core.errors import InputError, brief, suggest
from pfail.core.expression import canonical
from pfail.core.types import Array
from pfail.pipeline.files.grid import read_grid
from pfail.pipeline.files.numerals import Numerals, is_blank


def _bare(heading: str) -> str:
    """E (GPa) is the column E."""
    return canonical(heading).partition(" (")[0].partition(" [")[0]


class Columns:
    def __init__(self, path: Path, expected: list[str]) -> None:
        wanted = {name.casefold() for name in expected}

        def rate(cells: list[str]) -> int:
            return sum(bool({cell.casefold(), _bare(cell).casefold()} & wanted) for cell in cells)

        self._path, self._grid = path, read_grid(path, rate, f"the column {brief(expected[0])}")
        self.names = [_bare(heading) for heading in self._grid.header if heading]
        self._numerals = Numerals((cell for _, cells in self._grid.rows for cell in cells), self._grid.delimiter)

    def has(self, name: str) -> bool:
        return bool(self._places(name))

    def numbers(self, name: str, gaps: bool = False, failures: bool = False) -> Array:
        """With `gaps`, an empty cell is NaN. With `failures`, so is #N/A, as for a run that gave no value."""
        if len(places := self._places(name)) != 1:
            fix = "Keep one." if places else suggest(name, self.names)
            raise InputError(f"{self._path} has {len(places) or 'no'} column{'s' * bool(places)} {brief(name)}. {fix}")
        values = []
        for row, cells in self._grid.rows:
            try:
                cell = cells[places[0]]
                is_gap = (gaps and is_blank(cell)) or (failures and str(cell).upper() == "#N/A")
                value = math.nan if is_gap else self._numerals.read(cell)
                if value is None or math.isinf(value):
                    raise InputError(f"{brief(cell)} is not a number. Correct it, or remove the row.")
            except InputError as error:
                raise InputError(f"{self._path}, row {row}, column {name}: {error}") from None
            values.append(value)
        return np.array(values)

    def _places(self, name: str) -> list[int]:
        header = self._grid.header
        exact = [i for i, heading in enumerate(header) if name in (heading, _bare(heading))]
        return exact or [
            i for i, heading in enumerate(header) if name.casefold() in (heading.casefold(), _bare(heading).casefold())
        ]
