"""Every stored solver call as CSV or with its whole arrays for NumPy; or a run's maps for ParaView."""

import contextlib
import csv
import math
import os
import re
import sys
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from pfail.common.errors import InputError, as_path
from pfail.common.own_files import looks_like_an_input, replacing
from pfail.common.text import as_cell, decode
from pfail.files.headings import key_of
from pfail.pipeline.records import top_runs, with_stored_maps
from pfail.problem.divergence import Divergence
from pfail.problem.outputs import PLACE_PARTS, instants_of, part_of, peak_name, response_heading, unpack
from pfail.store.tables import Call, Store, doubles

_LONGEST_IN_COLUMNS = 200  # values of an array; a spreadsheet has only so many columns
_OF_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")
_OF_MESHES = (".vtk", ".vtp", ".pvd", ".xdmf", ".frd", ".msh", ".stl")


@contextlib.contextmanager
def writing(path: str | os.PathLike[str] | None) -> Iterator[IO[str]]:
    """A text file for output, or standard output."""
    if path is None:
        with contextlib.suppress(AttributeError):  # Windows would write to a pipe in its own code page
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")  # type: ignore[union-attr]
        yield sys.stdout
        return
    if _has_variables(as_path("The output", path)):
        raise looks_like_an_input(path)
    if Path(path).suffix.lower() in _OF_WORKBOOKS:
        raise InputError(
            f"pfail writes text, not a workbook. Name {Path(path).with_suffix('.csv')}, which Excel opens."
        )
    is_for_excel = os.name == "nt" and Path(path).suffix.lower() == ".csv"  # which needs the mark to read UTF-8
    encoding = "utf-8-sig" if is_for_excel else "utf-8"
    with replacing(path), open(path, "w", encoding=encoding, errors="backslashreplace", newline="") as file:
        yield file


def _has_variables(path: Path) -> bool:
    if path.is_file() and path.suffix.lower() == ".csv":
        with contextlib.suppress(OSError), open(path, "rb") as file:
            return {"name", "dist"} <= {key_of(cell) for cell in re.split('[,;\t"]', decode(file.readline(4096)))}
    return False


def _is_a_kept_surrogate(path: str | os.PathLike[str]) -> bool:
    with contextlib.suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return "pfail_surrogate.npy" in archive.namelist()
    return False


def export(
    store: str | os.PathLike[str], output: str | os.PathLike[str] | None = None, *, model: str | None = None
) -> int:
    """Write each point and its response, failed calls included, and return how many.

    An `output` that ends in .npz gets every array whole. One that ends in .vtu gets the latest run's mesh with its
    maps, and the count is then of its fields.
    `model` keeps one problem's name, or one value of the column "model".
    """
    model = None if model is None else str(model)
    with Store(store, create=False) as opened:
        models = [
            (number, key[:8], about)
            for number, key, about in opened.models()
            if not model or model == about["name"] or f"m{key}".startswith(model)
        ]
        if model and not models:
            raise InputError(f"The store has no model '{model}'. Export it all to see their names.")
        if output is not None and as_path("The output", output).suffix.lower() == ".npz":
            return _as_arrays(opened, models, output)
        if output is not None and Path(output).suffix.lower() == ".vtu":
            return _as_a_mesh(opened, {about["name"] for *_, about in models} if model else None, Path(output))
        if output is not None and Path(output).suffix.lower() in _OF_MESHES:
            raise InputError(f"pfail writes a mesh as .vtu, not as {Path(output).name}. Change the ending.")
        names = {("columns", name): None for *_, about in models for name in about["columns"]}
        for number, _, about in models:
            for point, call in opened.calls(number, whole=True):
                names |= dict.fromkeys(_cells(about, point, call))
        count = 0
        with writing(output) as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(["problem", "model", *(as_cell(name) for _, name in names), "seconds", "failure"])
            for number, key, about in models:
                for point, call in opened.calls(number, whole=True):
                    values = _cells(about, point, call)
                    cells = [value if math.isfinite(value := values.get(name, math.nan)) else "" for name in names]
                    writer.writerow(
                        [as_cell(about["name"]), f"m{key}", *cells, f"{call.seconds:.6g}", as_cell(call.fault or "")]
                    )
                    count += 1
        return count


def _as_a_mesh(store: Store, names: set[str] | None, path: Path) -> int:
    from pfail.pictures.vtu import write_vtu

    run = next((run for run in top_runs(store) if names is None or run.name in names), None)
    if run is None:
        raise InputError(f"The store {store.folder} has no finished run to map. Make one with pfail run.")
    maps = with_stored_maps(run, store).maps
    if maps is None:
        raise InputError(
            f"The latest run, {run.run_id} of {run.name}, has no maps. They come with a run of the default method "
            "that converges. Run that with this store, which repeats no call."
        )
    return len(write_vtu(maps, path))


def _numbers(about: dict[str, Any], point: bytes, call: Call) -> dict[tuple[str, str], float]:
    """Its inputs and responses. An output's own name is kept for the array that checks see, with its signs."""
    responses = [peak_name(name) if call.outputs else name for name in about["outputs"] if not call.fault]
    responses = [response_heading(name, about["columns"]) for name in responses]
    own = [*(("columns", name) for name in about["columns"]), *(("outputs", name) for name in responses)]
    return dict(zip(own, doubles(point + call.y).tolist(), strict=False))


def _cells(about: dict[str, Any], point: bytes, call: Call) -> dict[tuple[str, str], float]:
    arrays, cells = unpack(call.outputs) if call.outputs else {}, _numbers(about, point, call)
    if Divergence.from_stored(arrays):  # in a table, what it had got to would pass for an answer
        return cells
    for name, values in arrays.items():
        if about["outputs"] and part_of(name) in PLACE_PARTS:
            continue
        if len(values) > _LONGEST_IN_COLUMNS or instants_of(arrays, name) > 1:
            cells["outputs", f"min({name})"] = float(values.min())
            cells["outputs", f"max({name})"] = float(values.max())
        else:
            cells |= {
                ("outputs", name + (f"[{i}]" if len(values) > 1 else "")): x for i, x in enumerate(values.tolist())
            }
    return cells


def _as_arrays(store: Store, models: list[tuple[int, str, dict[str, Any]]], path: str | os.PathLike[str]) -> int:
    """One entry for each variable and output of each call, as "m1a2b3c4d/0/stress". Lengths may differ by call."""
    if _is_a_kept_surrogate(path):
        raise looks_like_an_input(path)
    count = 0
    with replacing(path), zipfile.ZipFile(path, "w") as archive:
        for number, key, about in models:
            for place, (point, call) in enumerate(store.calls(number, whole=True)):
                whole = unpack(call.outputs) if call.outputs else {}
                arrays = {name: np.array(x) for (_, name), x in _numbers(about, point, call).items()}
                arrays |= whole | {"failure": np.array(call.fault or "")}
                for name, values in arrays.items():
                    with archive.open(f"m{key}/{place}/{name.replace('/', '_')}.npy", "w") as entry:
                        np.save(entry, values)
                count += 1
    return count
