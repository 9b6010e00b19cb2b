"""Ansys's .rst file, by ansys-mapdl-reader. That can crash on a damaged file, so it gets a process of its own."""

import importlib.util
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from pfail.common.errors import InputError
from pfail.common.types import Array, Arrays
from pfail.problem.divergence import Divergence
from pfail.problem.mesh import Cells
from pfail.solvers.external import CallFailed
from pfail.solvers.results import model
from pfail.solvers.results.cells import cells_of
from pfail.solvers.results.model import ELEMENT, NODE, Frame, Located, Mesh, Results, Values

_OF_MODES = {1: model.BUCKLING, 2: model.FREQUENCIES}
_LOADING = (0, 4)  # static and transient analyses
_DIMENSIONS = (
    {3: 1, 21: 1} | dict.fromkeys((5, 9, 22, 23), 2) | dict.fromkeys((10, 12, 13, 14, 24, 25, 26, 27), 3)
)  # VTK
_UNCONVERGED = 999_999  # the substep under which Ansys writes a solution that has diverged


def require_reader() -> None:
    if not (importlib.util.find_spec("ansys") and importlib.util.find_spec("ansys.mapdl.reader")):
        raise InputError('Reading an .rst file needs the extra ansys. Install it: pip install "pfail[ansys]"')


def read(path: Path) -> Results:
    require_reader()
    with tempfile.TemporaryDirectory(prefix="pfail-") as folder:
        script, arrays = Path(__file__).with_name("rst_arrays.py"), Path(folder) / "arrays.npz"
        done = subprocess.run([sys.executable, "-P", script, path, arrays], capture_output=True, errors="replace")
        if not arrays.is_file():
            raise ValueError(done.stderr.strip().rpartition("\n")[2] or "its reader crashed")
        with np.load(arrays) as archive:
            return _results(dict(archive))


def _results(arrays: Arrays) -> Results:
    analysis, times, (steps, substeps) = int(arrays["analysis"]), arrays["times"], arrays["steps"].T
    if (substeps == _UNCONVERGED).any():
        reached = max(times[substeps != _UNCONVERGED].tolist(), default=np.nan)
        raise CallFailed("its last solution did not converge", divergence=Divergence(reached))
    if analysis not in (*_OF_MODES, *_LOADING):
        raise CallFailed("its analysis is not static, transient, modal or for buckling", fatal=True)
    named = (name.split(" ", 1) for name in arrays if name.startswith((f"{NODE} ", f"{ELEMENT} ")))
    sets = {(kind, name.upper()): arrays[f"{kind} {name}"] for kind, name in named}
    nodes, elements = (Located(arrays[key][:, 0], arrays[key][:, 1:]) for key in ("nodes", "elements"))
    mesh, version = Mesh(nodes, elements, sets, cells=partial(_cells, nodes, arrays)), f"Ansys {arrays['version']}"
    if analysis in _OF_MODES:
        return Results(mesh, [], {(_OF_MODES[analysis], int(steps[0])): times.tolist()}, version)
    frames = []
    for number, (step, time) in enumerate(zip(steps.tolist(), times.tolist(), strict=True)):
        own = {name.partition(" ")[2]: x for name, x in arrays.items() if name.startswith(f"{number} ")}
        frames.append(Frame(step, time, {kind: model.held(_values(kind, table)) for kind, table in own.items()}))
    return Results(mesh, frames, version=version)


def _cells(nodes: Located, arrays: Arrays) -> dict[str, Cells]:
    corners, dimensions = dict[int, list[int]](), dict[int, int]()
    for kind, dimension in _DIMENSIONS.items():
        for element, *own in arrays[f"cells {kind}"].tolist() if f"cells {kind}" in arrays else ():
            corners[element], dimensions[element] = own[:2] if dimension == 1 else own, dimension
    return cells_of(nodes.numbers, corners, dimensions)


def _values(kind: str, table: Array) -> Values:
    if kind in model.OF_ELEMENTS:
        return Values({ELEMENT: table[:, 0], NODE: table[:, 1]}, table[:, 2:])
    return model.at_nodes(table[:, 0], table[:, 1:])
