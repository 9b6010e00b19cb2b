"""Nastran's .op2 file, as MSC Nastran, NX Nastran and MYSTRAN write it with PARAM,POST,-1."""

import struct
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from pfail.common.types import Array
from pfail.solvers.external import CallFailed
from pfail.solvers.results import model
from pfail.solvers.results.coordinate_systems import Grids, System
from pfail.solvers.results.model import Frame, Mesh, Results, Values
from pfail.solvers.results.op2_stresses import stresses

_SHAPES = "mode shapes"
# By the start of a table's name, and the code of what a pair of its records holds.
_KINDS = {
    ("OUG", 1): model.DISPLACEMENTS,
    ("BOUG", 1): model.DISPLACEMENTS,
    ("OUG", 7): _SHAPES,
    ("BOPH", 7): _SHAPES,
    ("OPG", 2): model.LOADS,
    ("OQG", 3): model.REACTIONS,
    ("OES1", 5): model.STRESSES,
}
_PRELOADED, _BUCKLED = 7, 8
_OF_MODES, _IN_TIME, _AT_REST = {2: model.FREQUENCIES, _BUCKLED: model.BUCKLING}, (6, 10), (1, _PRELOADED)
_GRID, _SYSTEMS = 4501, {2101: "R", 2001: "C", 2201: "S"}
_Pair = tuple[str, Array, Array]
"""A table's name, a record that says what follows, and that data. Both are words of four bytes."""


def read(path: Path, grids: Grids | None = None, mesh: Mesh | None = None) -> Results:
    """The `grids` and the `mesh` of the deck take the place of the file's own, which it may lack."""
    tables = list(_tables(path.read_bytes()))
    grids = grids or _grids([record for name, records in tables if name.startswith("GEOM1") for record in records])
    pairs: dict[tuple[int, float], dict[str, list[_Pair]]] = defaultdict(lambda: defaultdict(list))
    modes: dict[tuple[str, int], dict[int, float]] = defaultdict(dict)
    with_shapes = {int(head[3]) for kind, (_, head, _) in _results(tables) if kind == _SHAPES}
    for kind, (name, head, data) in _results(tables):
        analysis, step, reals = int(head[0]) // 10, int(head[3]), head.view("<f4").tolist()
        if analysis == _PRELOADED and step in with_shapes:  # as MYSTRAN marks its buckling modes
            analysis = _BUCKLED
        if analysis in _OF_MODES:
            value = reals[5] if _OF_MODES[analysis] == model.BUCKLING else max(reals[5], 0) ** 0.5 / (2 * np.pi)
            modes[_OF_MODES[analysis], step][int(head[4])] = value
        elif head[1] >= 1000 or analysis not in (*_AT_REST, *_IN_TIME):
            raise CallFailed(f"{path.name} has complex results or ones in SORT2. Ask for real ones in SORT1", True)
        else:
            pairs[step, reals[4] if analysis in _IN_TIME else 0.0][kind].append((name, head, data))
    frames = [
        Frame(*instant, {kind: partial(_values, kind, own, grids) for kind, own in pairs[instant].items()})
        for instant in sorted(pairs)
    ]
    return Results(mesh or Mesh(grids.nodes), frames, {key: list(own.values()) for key, own in modes.items()})


def _blocks(data: bytes) -> Iterator[memoryview]:
    """Fortran's records, each between two copies of its length."""
    view, at = memoryview(data), 0
    if data[:4] != struct.pack("<i", 4):
        raise ValueError("pfail reads words of 32 bits in little-endian order")
    while at < len(data):
        [size] = struct.unpack_from("<i", data, at)
        if size < 0 or struct.unpack_from("<i", data, at + 4 + size) != (size,):
            raise ValueError("a record is broken")
        yield view[at + 4 : at + 4 + size]
        at += size + 8


def _tables(data: bytes) -> Iterator[tuple[str, list[Array]]]:
    """Each one's name and its records. A key over 0 announces data, one under 0 ends a record, and 0 a table."""
    blocks, records, pieces, keys = _blocks(data), list[bytes](), list[memoryview](), [0, 0]
    for block in blocks:
        keys = [keys[1], *struct.unpack("<i", block)]
        if keys[1] > 0:
            piece = next(blocks, memoryview(b""))
            is_a_mark = keys[0] < -1 and keys[1] == 1  # of the kind of record that follows
            pieces += [] if is_a_mark else [piece]
        elif keys[1] < 0:
            records, pieces = [*records, b"".join(pieces)], []
        elif records:
            yield records[0][:8].decode("latin-1").strip(), [np.frombuffer(x, "<i4") for x in records[3:]]
            records = []
    if keys != [0, 0]:
        raise ValueError("it lacks the mark of its end")


def _results(tables: list[tuple[str, list[Array]]]) -> Iterator[tuple[str, _Pair]]:
    for name, records in tables:
        for (start, code), kind in _KINDS.items():
            pairs = zip(records[::2], records[1::2], strict=False) if name.startswith(start) else ()
            yield from ((kind, (name, head, data)) for head, data in pairs if head[1] % 1000 == code)


def _values(kind: str, pairs: list[_Pair], grids: Grids) -> Values:
    if kind == model.STRESSES:
        found = [stresses(int(head[2]), data.reshape(-1, head[9])) for _, head, data in pairs]
        if not any(found):
            raise CallFailed("none of its elements has stresses", fatal=True)
        return Values.joined(filter(None, found))
    name, head, data = pairs[-1]
    rows = data.reshape(-1, head[9])
    rows = rows[rows[:, 1] != 2]  # a scalar point has no place
    vectors = model.at_nodes(rows[:, 0] // 10, rows.view("<f4")[:, 2:5].astype(float))
    return vectors if name.startswith("B") else grids.in_global_axes(vectors)


def _grids(records: list[Array]) -> Grids:
    table, systems = np.zeros((0, 6)), {}
    for record in records:
        if record[0] == _GRID:
            rows = record[3:].reshape(-1, 8)
            table = np.column_stack([rows[:, :2], rows.view("<f4")[:, 2:5], rows[:, 5]])
        elif int(record[0]) in _SYSTEMS:
            for row in record[3:].reshape(-1, 13):
                points = row.view("<f4")[4:].astype(float).reshape(3, 3)
                systems[int(row[0])] = System(_SYSTEMS[int(record[0])], int(row[3]), points)
    return Grids(table, systems)
