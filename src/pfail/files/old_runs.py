"""A table of a user's old solver runs."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pfail.common.errors import InputError, suggest
from pfail.common.text import first_of
from pfail.common.types import Array
from pfail.files.answers import state_of
from pfail.files.columns import Columns
from pfail.problem.outputs import Outputs, Stacked, peak_name, response_heading
from pfail.problem.problem import Problem
from pfail.variables.distribution import Distribution

_EXPORTED_MODEL = re.compile(r"m[0-9a-f]{8}")
_ROUNDING = 1e-4  # of a constant that a table shows with a few digits


class OldRuns(NamedTuple):
    """A run with no answer has NaN. It has `failed` if the table says so."""

    x: Array
    values: Array
    outputs: Outputs
    failed: Array


def read_old_runs(path: Path, problem: Problem, labels: list[str], is_relied_on: bool, model: str = "") -> OldRuns:
    """Where no new call will check them, they are `relied_on`, and a doubtful unit, status or model is refused.

    `model` is the store's name for the problem's own.
    """
    table = Columns(path, labels)
    _keep_one_model(table, f"m{model[:8]}", path, is_relied_on)
    x = np.column_stack([table.numbers(label) for label in labels])
    arrays = _output_columns(table, problem, path) if problem.checks else {}
    columns = [column for own in arrays.values() for column in own] or _response_columns(table, problem, labels, path)
    if is_relied_on:
        table.require_units(problem.units, [*labels, *columns])
        _require_constants(table, problem, path)
    states = _states(table, columns, path, is_relied_on)
    failed, skipped = np.array([bool(state) for state in states], dtype=bool), [state != "" for state in states]

    def numbers(names: list[str]) -> Array:
        return np.column_stack([table.numbers(name, gaps=True, skipped=skipped) for name in names])

    if not arrays:
        return OldRuns(x, _as_peaks(problem, numbers(columns)), [None] * len(x), failed)
    outputs = Stacked({name: numbers(own) for name, own in arrays.items()}, len(x))
    return OldRuns(x, np.zeros((len(x), problem.width)), outputs, failed)


def _as_peaks(problem: Problem, values: Array) -> Array:
    """A table may give a deck's component with its sign, and a capacity sees its size."""
    readouts = problem.solver.readouts()
    return np.where([name in readouts and "abs" in readouts[name].peak for name in problem.modes], abs(values), values)


def _keep_one_model(table: Columns, own: str, path: Path, is_relied_on: bool) -> None:
    """An export has the calls of every model in its store, such as both meshes."""
    cells = [str(cell) for cell in table.cells("model")] if table.has_exactly("model") else []
    models = [name for name in dict.fromkeys(cells) if _EXPORTED_MODEL.fullmatch(name)]
    if own in models:
        table.keep([cell == own or cell not in models for cell in cells])
    elif len(models) > 1 and is_relied_on:
        raise InputError(
            f"{path} has the calls of {len(models)} models ({first_of(models, 4, ', ')}), and which is this one "
            "cannot be told. Keep the rows of one, as pfail export --model does."
        )


def _require_constants(table: Columns, problem: Problem, path: Path) -> None:
    for name in filter(table.has_exactly, problem.response_inputs):
        distribution = problem.variables.get(name)
        value = distribution.constant if isinstance(distribution, Distribution) else distribution
        if value is None or getattr(distribution, "size", None):
            continue
        table.require_units(problem.units, [name])
        for row, own in zip(table.row_numbers, table.numbers(name, gaps=True), strict=True):
            if abs(own - value) > _ROUNDING * abs(value):
                raise InputError(
                    f"{path}, row {row}: {name} is {own:g}, and the problem has the constant {value:g}, so that run "
                    f"is of another structure. Remove such rows, or change {name} in the problem."
                )


def _states(table: Columns, columns: list[str], path: Path, is_relied_on: bool) -> list[str | None]:
    cells, states = [table.cells(name) for name in columns], list[str | None]()
    marks = {name: table.cells(name) for name in ("status", "failure") if table.has(name) and name not in columns}
    for i, row in enumerate(table.row_numbers):
        try:
            states.append(state_of([own[i] for own in cells], {name: str(own[i]) for name, own in marks.items()}))
        except InputError as error:
            if is_relied_on:
                raise InputError(f"{path}, row {row}: {error}") from None
            states.append("")
    return states


def _output_columns(table: Columns, problem: Problem, path: Path) -> dict[str, list[str]]:
    assert problem.checks is not None
    columns = table.output_names(problem)
    if not columns:
        raise InputError(f"{path} needs a column for each of {', '.join(problem.checks.fields)}. Add them.")
    is_exported = table.has_exactly("model") and table.has_exactly("seconds")
    for name, readout in problem.solver.readouts().items() if is_exported else ():
        if name in problem.checks.fields and "abs" in readout.peak and not table.has_exactly(peak_name(name)):
            raise InputError(f"{path} has the size of '{name}' without its sign. Export the store again.")
    return {name: columns[name] for name in problem.checks.fields}


def _response_columns(table: Columns, problem: Problem, labels: list[str], path: Path) -> list[str]:
    peaks = [peak_name(name) for name in problem.modes]
    if all(map(table.has_exactly, peaks)):
        return peaks
    if set(problem.modes) & set(labels):
        return [response_heading(name, labels) for name in problem.modes]
    columns = table.response_names(problem) if len(problem.modes) == 1 else list(problem.modes)
    if columns:
        return columns
    spare = [name for name in table.names if name not in problem.variables and name not in labels]
    if len(spare) != 1:
        raise InputError(
            f"{path} must have one column for the solver's result. Head it 'response'. "
            f"{suggest('response', spare) if spare else ''}"
        )
    return spare
