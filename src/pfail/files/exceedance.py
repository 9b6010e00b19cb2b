"""A table of values and how often each is exceeded: a hazard curve, or the statistics of a load."""

import re
from pathlib import Path

import numpy as np

from pfail.common.errors import InputError, brief, located
from pfail.common.types import Array
from pfail.files.grid import read_grid
from pfail.files.numerals import Numerals, is_blank
from pfail.files.workbook import Cell
from pfail.variables.tabulated import falling_table

_A_NUMBER = re.compile(r"[-+−]?[\d.,]+([eE][-+−]?\d+)?%?")
_OF_EXCEEDANCE = re.compile(r"exceed|rate|prob|freq|lambda|λ|\b(aep|maf|mafe|afe|poe)\b", re.I)
_IN_YEARS = re.compile(
    r"([0-9.][0-9.,'^*e×x⁰-⁹¹²³]*(?: [0-9]{3})*|hundred|thousand|million)[ -]?(y|yrs?|years?)\b", re.I
)
_OF_A_PERIOD = re.compile(r"return|recurrence|\b(ari|rp)\b", re.I)


def read_exceedance(path: Path, as_annual_rates: bool = False) -> tuple[Array, Array]:
    """The values rise. Headings tell the two columns apart, and else the values come first."""
    grid = read_grid(path, _as_a_header, "two columns, such as value and exceedance")
    places = [k for k in range(len(grid.header)) if any(not is_blank(cells[k]) for _, cells in grid.rows)]
    headings = {k: grid.header[k].replace("_", " ") for k in places}
    tails = [k for k in places if _OF_EXCEEDANCE.search(headings[k])]
    periods = [k for k in places if k not in tails and _OF_A_PERIOD.search(headings[k])]
    others = [k for k in places if k not in (*tails, *periods)]
    if len(places) == 2 and len(others) != 1:
        others, tails, periods = places[:1], places[1:], []
    if len(others) != 1 or len(tails) > 1 or not (tails or periods):
        raise InputError(
            f"{path} has the columns {', '.join(headings.values())}. Keep two: the values, and how often each "
            f"is exceeded."
        )
    numerals, columns = Numerals((cell for _, cells in grid.rows for cell in cells), grid.delimiter), []
    for place in (others[0], (tails or periods)[0]):
        columns.append([_number(numerals, cells[place], f"{path}, row {row}") for row, cells in grid.rows])
    values, tail = np.array(columns)
    if not tails:
        tail = 1 / np.where(tail == 0, np.nan, tail)
    elif "%" in headings[tails[0]] and not any("%" in str(cells[tails[0]]) for _, cells in grid.rows):
        tail = tail / 100
    with located(path):
        values, tail = falling_table(values, tail, [row for row, _ in grid.rows])
        return _annual(values, tail, headings[tails[0]]) if as_annual_rates and tails else (values, tail)


def _annual(values: Array, tail: Array, heading: str) -> tuple[Array, Array]:
    """Seismic hazard is often a probability in 50 years. A certainty says nothing of the rate."""
    years = _IN_YEARS.search(heading)
    if not years and re.search(r"\bpoes?\b", heading, re.I) and not re.search("annual|year", heading, re.I):
        raise InputError(f"{brief(heading)} may be for any span. Head it 'PoE in 50 years', or 'annual rate'.")
    if not years:
        return values, tail
    span = Numerals([], ",").read(years[1])
    if not span:
        raise InputError(f"The span in {brief(heading)} is unclear. Write it as a plain number, as '10000 years'.")
    if re.search("rate|freq", heading, re.I):
        return values, tail / span
    if tail.max() > 1:
        raise InputError(f"{tail.max():g} is no probability. If these are percentages, put % in the heading.")
    return values[tail < 1], -np.log1p(-tail[tail < 1]) / span


def _as_a_header(cells: list[str]) -> int:
    """A row of words, and best one that names the exceedance."""
    words = [cell for cell in cells if cell.strip()]
    if len(words) < 2 or any(_A_NUMBER.fullmatch(word.strip()) for word in words) or re.match(r"[\d.]", words[0]):
        return 0
    return 1 + any(_OF_EXCEEDANCE.search(word) or _OF_A_PERIOD.search(word) for word in words)


def _number(numerals: Numerals, cell: Cell, place: str) -> float:
    with located(place):
        number = numerals.read(cell)
    if number is None:
        raise InputError(f"{place}: {brief(cell)} is not a number. Correct it, or take the row out.")
    return number
