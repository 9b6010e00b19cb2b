"""CalculiX's .frd file."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pfail.common.types import Array
from pfail.problem.mesh import Cells
from pfail.solvers.external import CallFailed
from pfail.solvers.results import model
from pfail.solvers.results.cells import cells_of
from pfail.solvers.results.model import Frame, Located, Mesh, Results, Values

# By a block's title: its kind, and its columns in the model's order. Its forces hold the loads, so are no reactions.
FIELDS = {
    "DISP": (model.DISPLACEMENTS, [0, 1, 2]),
    "STRESS": (model.STRESSES, [0, 1, 2, 3, 5, 4]),
    "PE": (model.PLASTIC_STRAINS, [0]),
    "NDTEMP": (model.TEMPERATURES, [0]),
}
_OF_MODES = {2: model.FREQUENCIES, 4: model.BUCKLING}
_HEAD = re.compile(
    rb"\n    1PSTEP.{38}(.{12}).*\n(?:    1P.*\n)*  100C.{6}(.{12}).{32}(..).*\n -4  (\S+).*\n(?: -5.*\n)*"
)
_NODES = re.compile(rb"\n    2C.*\n")
_NUMBER = re.compile(rb"-?[0-9]\.[0-9]+E[-+][0-9]{2,3}(?!\.)")  # fields touch, and some builds write E+000
_ORDERS = {4: [*range(12), *range(16, 20), *range(12, 16)], 12: [0, 2, 1]}  # by kind, to that of a deck
_NODE, _WIDTH = slice(3, 13), 12


class Block(NamedTuple):
    step: int
    time: float
    kind_of_step: int
    title: str
    rows: memoryview

    def values(self) -> Values:
        columns = FIELDS[self.title][1]
        table = _numbers(bytes(self.rows), len(columns))
        return model.at_nodes(table[:, 0], table[:, 1:][:, columns])


def read(path: Path) -> Results:
    data = path.read_bytes()
    if not is_complete(path):
        raise ValueError("it lacks the last line, 9999")
    frames: dict[tuple[int, float], Frame] = {}
    modes: dict[tuple[str, int], list[float]] = {}
    for block in blocks(data):
        if block.kind_of_step in _OF_MODES and block.title == "DISP":
            modes.setdefault((_OF_MODES[block.kind_of_step], block.step), []).append(block.time)
        elif block.kind_of_step not in _OF_MODES and block.title in FIELDS:
            fields = frames[block.step, block.time].fields if (block.step, block.time) in frames else {}
            frames[block.step, block.time] = Frame(
                block.step, block.time, {**fields, FIELDS[block.title][0]: block.values}
            )
    version = re.search(rb"1UVERSION +Version ([0-9.]+)", data[:2000])
    located = nodes(data)
    mesh = Mesh(located, cells=partial(_cells, located, data))
    return Results(mesh, list(frames.values()), modes, f"CalculiX {version[1].decode()}" if version else "")


def _cells(located: Located, data: bytes) -> dict[str, Cells]:
    start = data.find(b"\n    3C")
    kinds = {
        int(x): int(kind) for x, kind in re.findall(rb"\n -1(.{10})(.{5})", data[start : data.find(b"\n -3", start)])
    }
    ordered = {x: [own[k] for k in _ORDERS.get(kinds[x], range(len(own)))] for x, own in element_nodes(data).items()}
    return cells_of(
        located.numbers, ordered, {x: 3 if kind < 7 else 2 if kind < 11 else 1 for x, kind in kinds.items()}
    )


def blocks(data: bytes) -> Iterator[Block]:
    for head in _HEAD.finditer(data):
        rows = memoryview(data)[head.end() : data.find(b"\n -3", head.end() - 1) + 1]
        if len(rows):
            yield Block(int(head[1]), float(head[2]), int(head[3]), head[4].decode("latin-1"), rows)


def nodes(data: bytes) -> Located:
    head = _NODES.search(data)
    rows = data[head.end() : data.find(b"\n -3", head.end() - 1) + 1] if head else b""
    table = _numbers(rows, 3) if rows else np.zeros((0, 4))
    return Located(table[:, 0], table[:, 1:])


def element_nodes(data: bytes) -> dict[int, list[int]]:
    """The mesh as it was solved, in which beams and shells are solids with nodes of their own."""
    start, found = data.find(b"\n    3C"), dict[int, list[int]]()
    for line in data[start : data.find(b"\n -3", start)].splitlines() if start >= 0 else ():
        if line.startswith(b" -1"):
            own = found[int(line[_NODE])] = []
        elif line.startswith(b" -2"):
            own += [int(line[column : column + 10]) for column in range(3, len(line.rstrip()), 10)]
    return found


def is_complete(path: Path) -> bool:
    """CalculiX closes the file with this line only when the whole job has finished."""
    return path.is_file() and path.read_bytes()[-100:].split()[-1:] == [b"9999"]


def _numbers(rows: bytes, count: int) -> Array:
    """Each row's node, and its first `count` components."""
    length = rows.index(b"\n") + 1
    if len(rows[: length - 1].rstrip()) % _WIDTH == _NODE.stop % _WIDTH and len(rows) % length == 0:
        formats, offsets = ["S10", (f"S{_WIDTH}", count)], [_NODE.start, _NODE.stop]
        fields = np.frombuffer(
            rows, np.dtype({"names": ["n", "x"], "formats": formats, "offsets": offsets, "itemsize": length})
        )
        table = np.column_stack([fields["n"].astype(float), fields["x"].astype(float)])
    else:
        each = ((line[_NODE], _NUMBER.findall(line, _NODE.stop)[:count]) for line in rows.splitlines())
        table = np.array([[node, *own, *[b"nan"] * (count - len(own))] for node, own in each]).astype(float)
    if not np.isfinite(table).all():
        node = table[np.isfinite(table).all(axis=1).argmin(), 0]
        raise CallFailed(f"the results at node {node:.0f} are not {count} finite numbers")
    return table
