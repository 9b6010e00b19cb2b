"""A run's maps as a file for ParaView."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pfail.common.errors import InputError
from pfail.common.own_files import replacing
from pfail.common.types import Array, Arrays
from pfail.core.maps import Maps
from pfail.pictures.placing import Placing, picked

_MARK = b"<!-- Made by pfail -->\n"


def write_vtu(maps: Maps, path: Path) -> list[str]:
    """It gives the names of the fields. A node or an element with several places has the values of the worst."""
    import meshio

    placing = Placing(maps)
    if not placing.placed:
        raise InputError(
            "No output of this run has coordinates, so there is no mesh to write. Read a field from the solver's "
            'results, as { mises = "all" }. pfail report plots an array along its axis.'
        )
    mesh, nodal, by_element = placing.mesh, Arrays(), Arrays()
    for name, severity, fields in _fields(maps):
        if name not in placing.placed:
            continue
        at_nodes, at_elements, ending = placing.at_nodes(name, severity), placing.at_elements(name, severity), ""
        if at_nodes.max() >= 0 and at_elements.max(initial=-1) >= 0:  # neither alone would show the worst
            at_nodes, ending = placing.at_nodes_or_their_elements(name, severity), "_of_elements"
        for data, places, own in ((nodal, at_nodes, ""), (by_element, at_elements, ending)):
            data |= {_plain(title + own): picked(x, places) for title, x in fields.items() if (places >= 0).any()}
    blocks = [(kind, own.nodes) for kind, own in mesh.cells.items()]
    alone = np.setdiff1d(np.arange(len(mesh.points)), np.concatenate([[], *(np.unique(x) for _, x in blocks)]))
    blocks += [("vertex", alone[:, None])] if len(alone) else []
    ends = np.cumsum([len(nodes) for _, nodes in blocks])[:-1]
    every = by_element | {"element": mesh.element_numbers}
    cell_data = {name: np.split(np.r_[x, np.full(len(alone), np.nan)], ends) for name, x in every.items()}
    if path.is_file() and _MARK not in path.read_bytes():
        raise InputError(f"{path} is there already, and pfail did not write it. Name another file, or delete it.")
    with replacing(path):
        meshio.Mesh(mesh.points, blocks, nodal | {"node": mesh.numbers}, cell_data).write(path, "vtu")
        with open(path, "ab") as file:
            file.write(_MARK)
    return list(nodal | by_element)


def _fields(maps: Maps) -> Iterator[tuple[str, Array, Arrays]]:
    """The array that they lie on, what makes a place the worst, and the fields by name."""
    for check, own in maps.checks.items():
        low, high = own.pf_ci.T
        fields = {"pf": own.pf, "beta": own.beta, "low_pf": low, "high_pf": high}
        yield own.output, -own.beta, {f"{kind}_{check}": values for kind, values in fields.items()}
    points = {"means": maps.at_means}
    for number, (check, snapshot) in enumerate(maps.at_design_points.items()):
        points[f"design_point_of_{check}" if number else "design_point"] = snapshot
    for point, snapshot in points.items():
        for name, values in snapshot.fields.items():
            yield name, np.abs(values), {f"{name}_at_{point}": values}


def _plain(name: str) -> str:
    """meshio writes a name into its XML as it is."""
    return re.sub(r"""[<>&"'\x00-\x1f]""", "_", name).encode("ascii", "xmlcharrefreplace").decode()
