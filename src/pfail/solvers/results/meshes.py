"""Any mesh file that meshio reads. Its places are numbered from 0, as ParaView does."""

from functools import partial
from pathlib import Path

import meshio
import numpy as np
from meshio._helpers import reader_map

from pfail.common.types import Array
from pfail.problem.mesh import DIMENSIONS, Cells
from pfail.solvers.external import CallFailed
from pfail.solvers.results.model import ELEMENT, NODE, Frame, Located, Mesh, Results, Values, held, in_space

_TENSORS = {6: [0, 1, 2, 3, 5, 4], 9: [0, 4, 8, 1, 2, 5]}  # VTK has yz before xz


def read(path: Path) -> Results:
    mesh = _opened(path)
    points = in_space(np.asarray(mesh.points, dtype=float))
    nodes, elements = Located(np.arange(float(len(points))), points), Located()
    fields = {name: held(Values({NODE: nodes.numbers}, _table(x))) for name, x in mesh.point_data.items()}
    if mesh.cell_data:
        centres = np.vstack([sum(points[corner] for corner in x.data.T) / x.data.shape[1] for x in mesh.cells])
        elements = Located(np.arange(float(len(centres))), centres)
    for name, blocks in mesh.cell_data.items():
        fields.setdefault(name, held(Values({ELEMENT: elements.numbers}, _table(np.concatenate(blocks)))))
    return Results(Mesh(nodes, elements, cells=partial(_cells, mesh)), [Frame(1, 0.0, fields)])


def _cells(mesh: meshio.Mesh) -> dict[str, Cells]:
    """Any of another kind are left out."""
    ends = np.cumsum([len(block) for block in mesh.cells])
    found = {}
    for kind in dict.fromkeys(block.type for block in mesh.cells if block.type in DIMENSIONS):
        own = [(block, end) for block, end in zip(mesh.cells, ends, strict=True) if block.type == kind]
        numbers = np.concatenate([np.arange(end - len(block), end, dtype=float) for block, end in own])
        found[kind] = Cells(numbers, np.vstack([block.data for block, _ in own]))
    return found


def _opened(path: Path) -> meshio.Mesh:
    """Not by meshio.read, which prints a reader's error and ends the process."""
    formats = meshio.extension_to_filetypes.get(path.suffix.lower())
    if not formats:
        raise CallFailed(f"{path.name} is of no kind that meshio reads. For a table of numbers, give columns", True)
    errors = []
    for name in formats:
        try:
            return reader_map[name](str(path))
        except ImportError as error:
            raise CallFailed(f"reading {path.name} needs {error.name}, so pip install it", fatal=True) from None
        except Exception as error:  # each format has its own
            errors.append(str(error) or type(error).__name__)
    raise ValueError(errors[-1])


def _table(values: Array) -> Array:
    table = np.asarray(values, dtype=float).reshape(len(values), -1)
    return in_space(table) if table.shape[1] == 2 else table[:, _TENSORS.get(table.shape[1], slice(None))]
