"""The numbers in CalculiX's .dat file."""

import collections
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pfail.common.types import Array
from pfail.solvers.outputs import fortran_float

_TABLE_HEAD = re.compile(r"[ )]for set (\S+) and time +(\S+)")
_BUCKLING_HEAD, _FREQUENCY_HEAD = "B U C K L I N G   F A C T O R   O U T P U T", "E I G E N V A L U E   O U T P U T"


def tables(dat: Path, name: str, columns: int, only_last: bool) -> Iterator[tuple[float, Array]]:
    """The time of each table of the set `name`, and its first so many columns."""
    for time, rows in collections.deque(_tables(dat, name), maxlen=1) if only_last else _tables(dat, name):
        yield time, np.array([[fortran_float(field) for field in row.split()[:columns]] for row in rows])


def _tables(dat: Path, name: str) -> Iterator[tuple[float, list[str]]]:
    rows: list[str] | None = None
    time = 0.0
    with open(dat, encoding="latin-1") as lines:
        for line in lines:
            if rows is not None and line[:10].strip().isdecimal():
                rows.append(line)
            elif line.strip():
                yield from [(time, rows)] if rows else []
                head = _TABLE_HEAD.search(line)
                rows, time = ([], fortran_float(head[2])) if head and head[1] == name else (None, time)
    yield from [(time, rows)] if rows else []


def totals(dat: Path, name: str, only_last: bool) -> Iterator[tuple[float, Array]]:
    """The same for a set's total force, whose one row has no node."""
    found = []
    with open(dat, encoding="latin-1") as lines:
        filled = filter(str.strip, lines)
        for line in filled:
            head = _TABLE_HEAD.search(line)
            if head and head[1] == name:
                found.append((fortran_float(head[2]), np.array([[*map(fortran_float, next(filled).split()[:3])]])))
    return iter(found[-1:] if only_last else found)


def modes(dat: Path, is_buckling: bool, table: int) -> dict[int, float]:
    """By mode: the buckling factors, or the frequencies in cycles, of that one among the tables of its kind."""
    found = dat.read_text("latin-1").split(_BUCKLING_HEAD if is_buckling else _FREQUENCY_HEAD)[1:]
    values: dict[int, float] = {}
    for fields in (line.split() for line in found[table].splitlines()) if table < len(found) else ():
        if fields and fields[0].isdecimal():
            values[int(fields[0])] = fortran_float(fields[1 if is_buckling else 3])
        elif fields and values:
            break
    return values
