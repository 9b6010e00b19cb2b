"""pfail's readers beside other libraries, on files that the real solvers wrote; and its time on a million nodes.

python benchmarks/result_files.py FOLDER   # with .op2, .fil and .rst files in it or below it
"""

import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import meshio
import numpy as np

from pfail.solvers.results import model
from pfail.solvers.results.files import ResultFiles, read_results
from pfail.solvers.results.gather import Gathered
from pfail.solvers.results.output import RuledOutput

Pairs = Iterator[tuple[str, np.ndarray, np.ndarray]]


def last(path: Path, kind: str) -> model.Values:
    return read_results(path).frames[-1].fields[kind]()


def by_pybaqus(path: Path) -> Pairs:
    import pybaqus

    theirs, ours = pybaqus.open_fil(str(path)), last(path, model.DISPLACEMENTS)
    moves = [theirs.nodal_output[1][1][name] for name in ("U1", "U2")]
    yield "displacements", ours.table[:, :2], np.array([[x[int(node)] for x in moves] for node in ours.labels["node"]])
    parts = [np.concatenate([*map(np.ravel, theirs.elem_output[1][1][name].values())]) for name in ("S1", "S2")]
    yield "stresses", last(path, model.STRESSES).table[:, :2], np.column_stack(parts)


def by_ansys(path: Path) -> Pairs:
    from ansys.mapdl.reader import read_binary

    theirs, results = read_binary(str(path)), read_results(path)
    if results.modes:
        yield "frequencies", np.array(*results.modes.values()), theirs.time_values
        return
    yield "displacements", last(path, model.DISPLACEMENTS).table, theirs.nodal_displacement(theirs.nsets - 1)[1][:, :3]
    forces, _, freedoms = theirs.nodal_reaction_forces(theirs.nsets - 1)
    totals = np.array([forces[freedoms == k].sum() for k in (1, 2, 3)])
    yield "reactions", last(path, model.REACTIONS).table.sum(axis=0), totals


def by_pyyeti(path: Path) -> Pairs:
    """It gives each table's records, in the nodes' own axes. So lengths are compared."""
    from pyyeti.nastran.op2 import OP2

    results = read_results(path)
    with OP2(str(path)) as file:
        name = next(name for name in file.dbdct if name.startswith(("OUG", "BOUG", "BOPH")))
        file.set_position(name)
        file.rdop2nt()
        records = list(iter(lambda: file.rdop2record("bytes") or None, None))
    heads = [np.frombuffer(record, "<f4") for record in records if len(record) == 146 * 4]
    for (kind, _), values in results.modes.items() if not results.frames else ():
        stated = np.array([head[5] for head in heads])
        yield kind, np.array(values), stated if kind == model.BUCKLING else np.sqrt(stated) / (2 * np.pi)
    if results.frames:
        rows = np.frombuffer(records[-1], "<f4").reshape(-1, 8)[:, 2:5]
        ours = last(path, model.DISPLACEMENTS).table
        yield "displacements", np.linalg.norm(ours, axis=1), np.linalg.norm(rows, axis=1)


def timed(path: str) -> None:
    """In a process of its own, for its memory."""
    start = time.perf_counter()
    rule = RuledOutput({"file": Path(path).name, "field": "u", "component": "magnitude"})
    rule.add_to(Gathered(is_for_checks=True), "u", ResultFiles(Path(path).parent))
    ours, memory = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    start = time.perf_counter()
    meshio.read(path)
    theirs = time.perf_counter() - start
    print(f"\nA .vtu of a million nodes takes {ours:.2f} s and {memory:.0f} MiB. meshio alone takes {theirs:.2f} s.")


def main(folder: str) -> None:
    peers = {".fil": ("pybaqus", by_pybaqus), ".op2": ("pyyeti", by_pyyeti), ".rst": ("ansys-mapdl-reader", by_ansys)}
    print("| File | Beside | What | Values | Largest difference, over the largest value |\n" + "| --- " * 5 + "|")
    for path in sorted(Path(folder).rglob("*")):
        name, pairs = peers.get(path.suffix, ("", lambda path: ()))
        for what, ours, theirs in pairs(path):
            difference = np.abs(ours - theirs).max() / (np.abs(theirs).max() or 1)
            print(f"| {path.name} | {name} | {what} | {ours.size} | {difference:.0e} |", flush=True)
    with tempfile.TemporaryDirectory() as own:
        rng, cells = np.random.default_rng(0), [("hexahedron", np.arange(10**6).reshape(-1, 8))]
        meshio.Mesh(rng.random((10**6, 3)), cells, {"u": rng.random((10**6, 3))}).write(f"{own}/large.vtu")
        subprocess.run([sys.executable, __file__, f"{own}/large.vtu"], check=True)


if __name__ == "__main__":
    (timed if sys.argv[1].endswith(".vtu") else main)(sys.argv[1])
