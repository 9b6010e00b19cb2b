"""Numbers as people type them. A separator that could mean two things is settled by the rest of the table."""

import re
from collections.abc import Iterable
from decimal import Decimal

from pfail.common.errors import InputError
from pfail.files.grid import is_error
from pfail.files.workbook import UNCALCULATED, Cell

_TYPOGRAPHY = str.maketrans("−–—‐‑⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺’％", "-----0123456789-+'%")
_NUMBER = re.compile(
    r"([-+]?) ?([0-9.,][0-9.,' _]*?) ?(?:[eEdD]([-+]?[0-9]{1,3})|[x×*·] ?10(?:\^|\*\*)\{?([-+]?[0-9]{1,3})\}?)? ?(%?)"
)
_EITHER = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_A_DATE = re.compile(r"[0-9]+(\.[0-9]+)+\.(?![0-9]{3}$)[0-9]*")  # or a version: its points group no thousands
_BLANKS = ("", "-", "--", "n/a", "na", "n.a.", "none", "null", "nan")


def _plain(cell: str) -> str:
    return re.sub(r"(?<=10)(?=[⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺])", "^", cell).translate(_TYPOGRAPHY)


def is_blank(cell: Cell) -> bool:
    return isinstance(cell, str) and _plain(cell).lower() in _BLANKS


def refuse_error(cell: Cell) -> None:
    if cell == UNCALCULATED:
        raise InputError(
            "It is a formula that was saved without its value. Open the workbook, calculate it and save it."
        )
    if is_error(cell):
        raise InputError(f"It shows the error {cell}. Correct the formula, or empty the cell.")


def _decimal_mark(match: re.Match[str]) -> str | None:
    """The mark that this number shows to be the decimal one; "?" if it could be either; None if it has no separator."""
    digits = match[2]
    marks = [mark for mark in digits if mark in ".,"]
    if not marks:
        return None
    if len(marks) > 1 and len(set(marks)) == 1:
        return "," if marks[0] == "." else "."
    return "?" if _EITHER.fullmatch(digits) and not (match[3] or match[4] or match[5]) else marks[-1]


class Numerals:
    def __init__(self, cells: Iterable[Cell], delimiter: str) -> None:
        matches = (_NUMBER.fullmatch(_plain(cell)) for cell in cells if isinstance(cell, str))
        numbers = (match for match in matches if match and not _A_DATE.fullmatch(match[2]))
        self._shown = set(map(_decimal_mark, numbers)) - {None, "?"}
        self._delimiter = delimiter

    def read(self, cell: Cell, in_percent: bool = False) -> float | None:
        """The cell's number, or None if it is not one. With `in_percent`, a bare 10 means 10%."""
        if not isinstance(cell, str):
            return float(Decimal(repr(cell)).scaleb(-2 if in_percent else 0))
        refuse_error(cell)
        match = _NUMBER.fullmatch(_plain(cell))
        if not match:
            return None
        sign, digits, exponent, power, percent = match.groups()
        mark = _decimal_mark(match) or "."
        whole, _, fraction = digits.partition(self._settle(cell, digits) if mark == "?" else mark)
        grouped = re.fullmatch(r"[0-9]*|[1-9][0-9]{0,2}([.,' _][0-9]{2,3})*[.,' _][0-9]{3}", whole)
        if not (grouped and re.fullmatch("[0-9]*", fraction) and whole + fraction):
            raise InputError(f"'{cell[:40]}' is not a well-formed number. Write it as 1234.5.")
        scale = int(exponent or power or 0) - (2 if percent or in_percent else 0)
        return float(f"{sign}{re.sub('[^0-9]', '', whole) or 0}.{fraction or 0}e{scale}")

    def _settle(self, cell: str, digits: str) -> str:
        if len(self._shown) == 1:
            return str(next(iter(self._shown)))
        if "." in digits and not self._shown and self._delimiter != ";":
            return "."
        plain = re.sub("[.,]", "", digits)
        raise InputError(
            f"'{cell}' could mean {plain} or {int(plain) / 1000:g}. Write it as {plain} or as {int(plain) / 1000:.4f}."
        )
