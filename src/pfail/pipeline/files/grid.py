"""A CSV or .xlsx file as rows of cells, whatever its delimiter and encoding."""

import csv
import io
import warnings
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from pfail.core.errors import InputError
from pfail.core.text import MAX_TEXT_BYTES, decode, read_bytes

Cell = str | float
MAX_ROWS = 200_000
_HEADER_SEARCH = 60
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200c\u200d\u200e\u200f\u2060\ufeff"))


@dataclass(frozen=True)
class Grid:
    """The header, and each later row that is not empty, with its row number."""

    header: list[str]
    rows: list[tuple[int, list[Cell]]]
    delimiter: str


def read_grid(path: Path, rate_header: Callable[[list[str]], int], wanted: str) -> Grid:
    """The header is the row that `rate_header` rates highest, over all delimiters or sheets. Titles may stand above."""
    data = read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or protected Excel file. Save it as .xlsx or CSV.")
    layouts = _sheets(path, data) if data.startswith(b"PK\x03\x04") else _splits(path, decode(data))
    rated = [
        (rate_header([str(cell) for cell in cells]), -order, -index)
        for order, (_, rows) in enumerate(layouts)
        for index, (_, cells) in enumerate(rows[:_HEADER_SEARCH])
    ]
    rating, order, index = max(rated, default=(0, 0, 0))
    if not rating:
        raise InputError(f"{path} has no header row with {wanted}. Add one.")
    delimiter, rows = layouts[-order]
    header, body = rows[-index][1], rows[1 - index :]
    if len(body) > MAX_ROWS:
        raise InputError(f"{path} has more than the limit of {MAX_ROWS:,} rows.")
    body = [(number, cells) for number, cells in body if cells != header and not str(cells[0]).startswith("#")]
    for number, cells in body:
        if delimiter and any(cell != "" for cell in cells[len(header) :]):
            raise InputError(
                f"{path}, row {number}: it has more cells than the header. Put quotes round a cell that holds "
                f"{delimiter!r}, such as a number with a decimal comma."
            )
    return Grid(
        [str(cell) for cell in header],
        [(n, [*cells, *[""] * len(header)][: len(header)]) for n, cells in body],
        delimiter,
    )


Layout = tuple[str, list[tuple[int, list[Cell]]]]


def _clean(text: str) -> str:
    text = " ".join(text.translate(_INVISIBLE).split())
    if text.startswith('="') and text.endswith('"'):  # how a spreadsheet is told to keep text as it is
        return text[2:-1]
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] == "'" else text.removeprefix("'")


def _splits(path: Path, text: str) -> list[Layout]:
    layouts: list[Layout] = []
    for delimiter in [mark for mark in ",;\t|" if mark in text] or [","]:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows: list[tuple[int, list[Cell]]] = [
                (reader.line_num, [_clean(cell) for cell in cells]) for cells in reader
            ]
        except csv.Error:
            continue
        layouts.append((delimiter, [(n, cells) for n, cells in rows if any(str(cell).strip("-:") for cell in cells)]))
    if not layouts:
        raise InputError(f"{path} is not a table, or a quote in it is never closed. Save it as CSV or .xlsx.")
    return layouts


def _sheets(path: Path, data: bytes) -> list[Layout]:
    import openpyxl

    try:
        if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()) > 4 * MAX_TEXT_BYTES:
            raise InputError(f"{path} unpacks to more than the limit of {4 * MAX_TEXT_BYTES // 2**20} MB.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            layouts: list[Layout] = []
            for sheet in (sheet for sheet in book.worksheets if sheet.sheet_state == "visible"):
                sheet.reset_dimensions()
                rows = (
                    (n, [_cell(cell.value, cell.number_format) for cell in row]) for n, row in enumerate(sheet.rows, 1)
                )
                layouts.append(("", [(n, cells) for n, cells in rows if any(cell != "" for cell in cells)]))
            return layouts
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{path} is not a readable .xlsx file ({type(error).__name__}). Save it again, or as CSV."
        ) from None


def _cell(value: object, number_format: str | None) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return (
            f"{value * 100:.14e}%" if "%" in (number_format or "") and '"%' not in str(number_format) else float(value)
        )
    return "" if value is None else _clean(str(value))
