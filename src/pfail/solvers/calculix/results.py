"""The numbers in CalculiX's .dat and .frd files."""

import collections
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pfail.core.types import Array
from pfail.solvers.external import CallFailed
from pfail.solvers.outputs import fortran_float

_TABLE_HEAD = re.compile(r" for set (\S+) and time")
# Fields touch, and some builds write three exponent digits. A digit before a point starts the next field.
_FRD_NUMBER = re.compile(r"-?[0-9]\.[0-9]+E[-+][0-9]{2,3}(?!\.)")
_FRD_NODE = slice(3, 13)
_FRD_STEP = slice(48, 60)


def tables(dat: Path, name: str, columns: int, only_last: bool) -> Iterator[Array]:
    """Each table of the set `name`, in the order of time, with its first so many columns."""
    for rows in collections.deque(_tables(dat, name), maxlen=1) if only_last else _tables(dat, name):
        yield np.array([[fortran_float(field) for field in row.split()[:columns]] for row in rows])


def _tables(dat: Path, name: str) -> Iterator[list[str]]:
    rows: list[str] | None = None
    with open(dat, encoding="latin-1") as lines:
        for line in lines:
            if rows is not None and line[:10].strip().isdecimal():
                rows.append(line)
            elif line.strip():
                yield from [rows] if rows else []
                head = _TABLE_HEAD.search(line)
                rows = [] if head and head[1] == name else None
    yield from [rows] if rows else []


def nodal_stresses(frd: Path) -> Iterator[tuple[int, Array]]:
    """The number of each stress block's step, and its rows: the node, then six components."""
    step = 0
    rows: list[list[float]] | None = None
    with open(frd, encoding="latin-1") as lines:
        for line in lines:
            if line.startswith("    1PSTEP"):
                step = int(line[_FRD_STEP])
            elif line.startswith(" -4  STRESS "):
                rows = []
            elif rows is not None and line.startswith(" -1"):
                if len(components := _FRD_NUMBER.findall(line, _FRD_NODE.stop)) != 6:
                    raise CallFailed(f"the stresses of node {line[_FRD_NODE].strip()} are not six finite numbers")
                rows.append([float(line[_FRD_NODE]), *map(float, components)])
            elif rows is not None and line.startswith(" -3"):
                yield from [(step, np.array(rows))] if rows else []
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


def mises(stresses: Array) -> Array:
    normal, shear = stresses[:, :3], stresses[:, 3:]
    with np.errstate(over="ignore", invalid="ignore"):
        return np.sqrt(0.5 * ((normal - np.roll(normal, 1, axis=1)) ** 2).sum(axis=1) + 3 * (shear**2).sum(axis=1))
