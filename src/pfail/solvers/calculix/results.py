"""The numbers in CalculiX's .dat and .frd files."""

import collections
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pfail.common.types import Array
from pfail.solvers.calculix.deck import numbers
from pfail.solvers.external import CallFailed
from pfail.solvers.outputs import fortran_float

_TABLE_HEAD = re.compile(r"[ )]for set (\S+) and time +(\S+)")
_BUCKLING_HEAD, _FREQUENCY_HEAD = "B U C K L I N G   F A C T O R   O U T P U T", "E I G E N V A L U E   O U T P U T"
_FRD_TIME = slice(12, 24)
# Fields touch, and some builds write three exponent digits. A digit before a point starts the next field.
_FRD_NUMBER = re.compile(r"-?[0-9]\.[0-9]+E[-+][0-9]{2,3}(?!\.)")
_FRD_NODE = slice(3, 13)
_FRD_STEP = slice(48, 60)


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


def at_nodes(frd: Path, title: str, count: int) -> Iterator[tuple[int, float, Array]]:
    """For each block of that title: its step's number, its time, and rows of a node and `count` components."""
    step, time = 0, 0.0
    rows: list[list[float]] | None = None
    with open(frd, encoding="latin-1") as lines:
        for line in lines:
            if line.startswith("    1PSTEP"):
                step = int(line[_FRD_STEP])
            elif line.startswith("  100C"):
                time = numbers([line[_FRD_TIME].strip()])[0]
            elif line.startswith(f" -4  {title} "):
                rows = []
            elif rows is not None and line.startswith(" -1"):
                components = _FRD_NUMBER.findall(line, _FRD_NODE.stop)[:count]
                if len(components) != count:
                    raise CallFailed(f"the results at node {line[_FRD_NODE].strip()} are not {count} finite numbers")
                rows.append([float(line[_FRD_NODE]), *map(float, components)])
            elif rows is not None and line.startswith(" -3"):
                yield from [(step, time, np.array(rows))] if rows else []
                rows = None


def is_complete(frd: Path) -> bool:
    """CalculiX closes the file with this line only when the whole job has finished."""
    return frd.is_file() and frd.read_bytes().split()[-1:] == [b"9999"]


def element_nodes(frd: Path) -> dict[int, list[int]]:
    """The mesh as it was solved, in which beams and shells are solids with nodes of their own."""
    nodes: dict[int, list[int]] = {}
    with open(frd, encoding="latin-1") as lines:
        for line in lines:
            if line.startswith("    3C"):
                break
        for line in lines:
            if line.startswith(" -1"):
                own = nodes[int(line[_FRD_NODE])] = []
            elif line.startswith(" -2"):
                own += [int(line[start : start + 10]) for start in range(3, len(line.rstrip()), 10)]
            else:
                break
    return nodes


def principal(stresses: Array) -> Array:
    """Largest first, from xx, yy, zz, xy, xz and yz."""
    return np.linalg.eigvalsh(stresses[:, [[0, 3, 4], [3, 1, 5], [4, 5, 2]]])[:, ::-1]
