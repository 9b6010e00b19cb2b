"""A CSV or .xlsx file as rows of cells, whatever its delimiter and encoding."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from pfail.common.errors import InputError
from pfail.common.text import decode, read_bytes
from pfail.files.workbook import Cell, Rows, sheets

MAX_ROWS = 200_000
_HEADER_SEARCH = 60
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200c\u200d\u200e\u200f\u2060\ufeff"))


@dataclass(frozen=True)
class Grid:
    """The header, and each later row that is not empty, with its row number."""

    header: list[str]
    rows: list[tuple[int, list[Cell]]]
    delimiter: str
    other_sheets: list[str]
    """Those that have such a header too, and were not read."""


def read_grid(path: Path, rate_header: Callable[[list[str]], int], wanted: str, most_rows: int = MAX_ROWS) -> Grid:
    """The header is the row that `rate_header` rates highest, over all delimiters or sheets. Titles may stand above."""
    data = read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or protected Excel file. Save it as .xlsx or CSV.")
    is_workbook = data.startswith(b"PK\x03\x04")
    layouts = _sheets(path, data, most_rows) if is_workbook else _splits(path, decode(data), most_rows)
    rated = [
        (rate_header([str(cell) for cell in cells]), -order, -index, name)
        for order, (name, rows) in enumerate(layouts.items())
        for index, (_, cells) in enumerate(rows[:_HEADER_SEARCH])
    ]
    rating, _, index, chosen = max(rated, default=(0, 0, 0, ""))
    if not rating:
        raise InputError(f"{path} has no header row with {wanted}. Add one.")
    header, body = layouts[chosen][-index][1], layouts[chosen][1 - index :]
    if len(body) > most_rows:
        raise _too_many_rows(path, most_rows)
    is_numbered = header[0] == "#"  # its rows may then be #1, #2 and so on
    body = [(number, cells) for number, cells in body if cells != header and (is_numbered or not _is_comment(cells))]
    for number, cells in () if is_workbook else body:
        if any(cell != "" for cell in cells[len(header) :]):
            raise InputError(
                f"{path}, row {number}: it has more cells than the header. Put quotes round a cell that holds "
                f"{chosen!r}, such as a number with a decimal comma."
            )
    width = max([len(header), *(len(cells) for _, cells in body if is_workbook)])
    return Grid(
        [str(cell) for cell in _padded(header, width)],
        [(number, _padded(cells, width)) for number, cells in body],
        "" if is_workbook else chosen,
        list(dict.fromkeys(name for rating, *_, name in rated if is_workbook and rating and name != chosen)),
    )


def _padded(cells: list[Cell], width: int) -> list[Cell]:
    return [*cells, *[""] * (width - len(cells))][:width]


def _is_comment(cells: list[Cell]) -> bool:
    return str(cells[0]).startswith("#") and not is_error(cells[0])


def is_error(cell: Cell) -> bool:
    """Whether it is what a spreadsheet shows for a formula with no value, such as #N/A or #DIV/0!."""
    return isinstance(cell, str) and bool(re.fullmatch(r"#(N/A|NV|UNCALCULATED|[A-Z/0]+[!?])|#{3,}", cell, re.I))


def _too_many_rows(path: Path, most_rows: int) -> InputError:
    return InputError(f"{path} has more than the limit of {most_rows:,} rows.")


def _clean(text: str) -> str:
    text = " ".join(text.translate(_INVISIBLE).split())
    if text.startswith('="') and text.endswith('"'):  # how a spreadsheet is told to keep text as it is
        return text[2:-1]
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] == "'" else text.removeprefix("'")


def _splits(path: Path, text: str, most_rows: int) -> dict[str, Rows]:
    """The rows under each delimiter that the text holds."""
    layouts: dict[str, Rows] = {}
    for delimiter in [mark for mark in ",;\t|" if mark in text] or [","]:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        filled = ((reader.line_num, cells) for cells in reader if "".join(cells).strip("-: \t,;|"))
        try:
            rows = list(itertools.islice(filled, most_rows + _HEADER_SEARCH + 1))
        except csv.Error:
            continue
        if len(rows) > most_rows + _HEADER_SEARCH:
            raise _too_many_rows(path, most_rows)
        layouts[delimiter] = _cleaned(rows)
    if not layouts:
        raise InputError(f"{path} is not a table, or a quote in it is never closed. Save it as CSV or .xlsx.")
    return layouts


def _sheets(path: Path, data: bytes, most_rows: int) -> dict[str, Rows]:
    return {name: _cleaned(rows) for name, rows in sheets(path, data, most_rows, _HEADER_SEARCH).items()}


def _cleaned(rows: Sequence[tuple[int, Sequence[Cell]]]) -> Rows:
    cleaned = ((n, [_clean(cell) if isinstance(cell, str) else cell for cell in cells]) for n, cells in rows)
    return [(n, cells) for n, cells in cleaned if any(str(cell).strip("-:") for cell in cells)]
