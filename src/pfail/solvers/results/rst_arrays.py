"""A script that writes what an Ansys result file holds as plain arrays: python rst_arrays.py FILE.rst ARRAYS.npz"""

import os
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

_FIRST_NODE = 10  # in an element's record
_SHELLS = {181: 4, 281: 4, 208: 2, 209: 2}  # their corners, each of which has values on two or three faces
_LINKS, _BEAMS = (180,), (188, 189, 288, 289)


def arrays_of(path: str) -> Iterator[tuple[str, Any]]:
    from ansys.mapdl.reader import read_binary

    result = read_binary(path, parse_vtk=True)
    header, mesh = result._resultheader, result.mesh
    yield from {"analysis": header["kan"], "version": header["verstring"], "times": result.time_values}.items()
    yield "steps", np.reshape(header["ls_table"], (-1, 3))[:, :2]
    yield "nodes", np.column_stack([mesh.nnum, mesh.nodes])
    yield "elements", np.column_stack([result.grid.cell_data["ansys_elem_num"], result.grid.cell_centers().points])
    yield from _cells(result.grid)
    yield from ((f"node {name}", members) for name, members in mesh.node_components.items())
    yield from ((f"element {name}", members) for name, members in mesh.element_components.items())
    for number in range(result.nsets) if header["kan"] in (0, 4) else ():
        yield from ((f"{number} {kind}", table) for kind, table in _fields(result, number))


def _cells(grid: Any) -> Iterator[tuple[str, Any]]:
    """By VTK's number for their kind: each element's number, and those of its nodes."""
    for kind in np.unique(grid.celltypes):
        rows = np.flatnonzero(grid.celltypes == kind)
        first = grid.offset[rows]
        nodes = grid.cell_connectivity[first[:, None] + np.arange(grid.offset[rows[0] + 1] - first[0])]
        numbers = grid.cell_data["ansys_elem_num"][rows], grid.point_data["ansys_node_num"][nodes]
        yield f"cells {kind}", np.column_stack(numbers)


def _fields(result: Any, number: int) -> Iterator[tuple[str, Any]]:
    (nodes, solution), freedoms = result.nodal_solution(number), result.result_dof(number)
    moves = [freedoms.index(name) for name in ("UX", "UY", "UZ") if name in freedoms]
    if "TEMP" in freedoms:
        yield "temperatures", np.column_stack([nodes, solution[:, freedoms.index("TEMP")]])
    if not moves:
        return
    yield "displacements", np.column_stack([nodes, solution[:, moves], np.zeros((len(nodes), 3 - len(moves)))])
    if result.available_results["RF"]:
        forces, held, freedom = result.nodal_reaction_forces(number)
        is_turned = np.abs(result.mesh.node_angles[np.isin(result.mesh.nnum, held)]).any()
        supports, rows = np.unique(held, return_inverse=True)
        table = np.zeros((len(supports), max(len(freedoms), 3)))
        np.add.at(table, (rows, freedom - 1), forces)
        if not is_turned:  # they would be in the nodes' own axes
            yield "reactions", np.column_stack([supports, table[:, moves], np.zeros((len(table), 3 - len(moves)))])
    if result.available_results["ENS"] and not np.isin(result.mesh.ekey[:, 1], _BEAMS).any():
        yield "stresses", _stresses(result, number)


def _stresses(result: Any, number: int) -> Any:
    """Each element's own at its corners, on every face. The reader's nodal stresses have a shell's first face alone."""
    mesh, rows = result.mesh, []
    kinds = dict(zip(mesh.enum.tolist(), mesh.etype.tolist(), strict=True))
    nodes_of = dict(zip(mesh.enum.tolist(), mesh.elem, strict=True))
    elements, records, _ = result.element_solution_data(number, "ENS")
    for element, record in zip(elements.tolist(), records, strict=True):
        if record is None:  # as for contact
            continue
        is_axial = kinds[element] in _LINKS and len(record) < 6
        tensors = np.pad(record[:, None], ((0, 0), (0, 5))) if is_axial else record.reshape(-1, 6)
        corners = nodes_of[element][_FIRST_NODE:][: _SHELLS.get(kinds[element], len(tensors))]
        places = np.full(len(tensors), element), np.resize(corners, len(tensors))
        rows.append(np.column_stack([*places, tensors[:, [0, 1, 2, 3, 5, 4]]]))
    return np.vstack(rows)


if __name__ == "__main__":
    found = dict(arrays_of(sys.argv[1]))
    np.savez(f"{sys.argv[2]}.part.npz", **found)
    os.replace(f"{sys.argv[2]}.part.npz", sys.argv[2])
