"""The cells of an .xlsx file, as its user sees them."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pfail.common.errors import InputError
from pfail.common.text import MAX_TEXT_BYTES

Cell = str | float
Rows = list[tuple[int, list[Cell]]]
UNCALCULATED = "#UNCALCULATED"
"""Stands for a formula that was saved without its value."""
_MOST_UNPACKED = 4 * MAX_TEXT_BYTES
_MERGED = re.compile(rb'mergeCell ref="([A-Z]+[0-9]+:[A-Z]+[0-9]+)"')
_FORMULA = re.compile(rb"<(\w+:)?f[ >]")
_ROW_END, _VALUE = re.compile(rb"</(?:\w+:)?row>"), re.compile(rb"</(?:\w+:)?(?:v|is)>")
_LITERAL = re.compile(r'"[^"]*"|\\.')


def sheets(path: Path, data: bytes, most_rows: int, titles: int) -> dict[str, Rows]:
    """Each visible sheet's rows that are not empty, with their numbers. So many `titles` may stand above a table."""
    import openpyxl

    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(member.file_size for member in archive.infolist()) > _MOST_UNPACKED:
            raise InputError(f"{path} unpacks to more than the limit of {_MOST_UNPACKED // 2**20} MB.")
        for name in (name for name in archive.namelist() if "worksheets/" in name):
            if sum(bool(_VALUE.search(row)) for row in _ROW_END.split(archive.read(name))) > most_rows + titles:
                raise InputError(f"{path} has more than the limit of {most_rows:,} rows.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
            values, written = (openpyxl.load_workbook(io.BytesIO(data), True, data_only=x) for x in (True, False))
            return {
                sheet.title: _rows(sheet, written[sheet.title], archive.read(sheet._worksheet_path))
                for sheet in values.worksheets
                if sheet.sheet_state == "visible"
            }
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{path} is not a readable .xlsx file ({type(error).__name__}). Save it again, or as CSV."
        ) from None


def _rows(sheet: Any, as_written: Any, xml: bytes) -> Rows:
    sheet.reset_dimensions()
    rows = [[_shown(cell) for cell in row] for row in sheet.rows]
    if _FORMULA.search(xml):
        for row, column in _uncalculated(sheet, as_written):
            rows[row][column] = UNCALCULATED
    for span in _MERGED.findall(xml):
        _fill_down(rows, span.decode())
    return [(number, cells) for number, cells in enumerate(rows, 1) if any(cell != "" for cell in cells)]


def _shown(cell: Any) -> Cell:
    value, form = cell.value, cell.number_format or ""
    if not isinstance(value, int | float) or isinstance(value, bool):
        return "" if value is None else str(value)
    if "%" not in form:
        return float(value)
    # A bare % in a format multiplies by 100. One in quotes is only a label after the number.
    return f"{value * (100 if '%' in _LITERAL.sub('', form) else 1):.14e}%"


def _uncalculated(sheet: Any, as_written: Any) -> Iterator[tuple[int, int]]:
    as_written.reset_dimensions()
    for row, (cells, formulas) in enumerate(zip(sheet.rows, as_written.rows, strict=True)):
        for column, (cell, formula) in enumerate(zip(cells, formulas, strict=True)):
            # A formula that gave an empty text is saved as a text.
            if formula.data_type == "f" and cell.value is None and cell.data_type not in ("s", "str"):
                yield row, column


def _fill_down(rows: list[list[Cell]], span: str) -> None:
    """A cell that is merged over several rows holds for each of them."""
    from openpyxl.utils import range_boundaries

    left, top, _, bottom = range_boundaries(span)
    if top <= len(rows) and left <= len(rows[top - 1]):
        for cells in (cells for cells in rows[top:bottom] if any(cell != "" for cell in cells)):
            cells += [""] * (left - len(cells))
            cells[left - 1] = rows[top - 1][left - 1]
