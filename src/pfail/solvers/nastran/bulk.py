"""The mesh in a deck's bulk data. Not every Nastran writes it into its results."""

import math
from collections.abc import Iterator

import numpy as np

from pfail.solvers.external import CallFailed
from pfail.solvers.nastran.deck import BULK, LARGE, LAST_COLUMN, SMALL
from pfail.solvers.outputs import fortran_float
from pfail.solvers.results.coordinate_systems import Grids, System
from pfail.solvers.results.model import Mesh

# Among an element's fields, those of its corners.
_CORNERS = {"CONROD": slice(1, 3)} | {
    name: slice(2, 2 + count)
    for count, names in {
        2: "CROD CTUBE CBAR CBEAM",
        3: "CTRIA3 CTRIA6 CTRIAR",
        4: "CQUAD4 CQUAD8 CQUADR CSHEAR CTETRA",
        5: "CPYRAM",
        6: "CPENTA",
        8: "CHEXA",
    }.items()
    for name in names.split()
}
_SOLIDS = ("CTETRA", "CPYRAM", "CPENTA", "CHEXA")


def mesh_of(deck: str) -> tuple[Grids | None, Mesh | None]:
    """Of a filled deck. It is None if entries are replicated."""
    rows, systems, corners, usual = [], {}, {}, [0.0, 0.0]
    solids: dict[int, int] = {}
    for name, fields in _entries(deck):
        if name.startswith("=") or any(field.startswith(("=", "*")) for field in fields):
            return None, None
        if name == "GRID":
            rows.append(_numbers(fields, 6))
        elif name == "GRDSET":
            usual = np.nan_to_num(_numbers(fields, 6))[[1, 5]].tolist()
        elif name in ("CORD2R", "CORD2C", "CORD2S"):
            number, within, *points = np.nan_to_num(_numbers(fields, 11))
            systems[int(number)] = System(name[-1], int(within), np.reshape(points, (3, 3)))
        elif name in _CORNERS:
            corners[int(fields[0])] = [int(field) for field in fields[_CORNERS[name]] if field]
            solids |= {int(fields[0]): 3} if name in _SOLIDS else {}
        elif name == "MAT1" and _numbers(fields, 2)[1] < 0:  # it would be solved, and look plausible
            raise CallFailed("a modulus in the deck is negative, so truncate that variable or make it lognormal")
    table = np.reshape(rows, (-1, 6))
    grids = Grids(np.where(np.isnan(table), [0, usual[0], 0, 0, 0, usual[1]], table), systems)
    return grids, Mesh.of(grids.nodes, corners, dimensions=solids)


def bars_with_no_recovery_point(deck: str) -> list[str]:
    """Their properties. They have no bending stress."""
    each = ((name, fields) for name, fields in _entries(deck) if name in ("PBAR", "PBEAM"))
    return [f"{name} {fields[0]}" for name, fields in each if not any(field.strip("0.+-") for field in fields[8:16])]


def _numbers(fields: list[str], count: int) -> list[float]:
    return [fortran_float(field) if field else math.nan for field in [*fields, *[""] * count][:count]]


def _entries(deck: str) -> Iterator[tuple[str, list[str]]]:
    """Each one's name and its fields, with those of the lines that continue it."""
    bulk, name, fields = BULK.search(deck), "", list[str]()
    for line in deck[bulk.end() if bulk else 0 :].upper().expandtabs(SMALL).splitlines():
        head, *own = line.split(",") if "," in line else [line[:SMALL]]
        width = LARGE if "*" in head else SMALL
        count = (LAST_COLUMN - SMALL) // width
        own = own or [line[start : start + width] for start in range(SMALL, LAST_COLUMN, width)]
        if head.strip()[:1] not in ("", "+", "*"):
            yield name, fields
            name, fields = head.strip(" *"), []
        fields += [field.strip() for field in [*own, *[""] * count][:count]]
        if name == "ENDDATA":
            return
    yield name, fields
