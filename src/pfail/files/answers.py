"""A table of answers to calls that were made by hand."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pfail.common.errors import InputError, brief, located
from pfail.common.types import Array, Arrays
from pfail.files.columns import Columns
from pfail.files.numerals import is_blank
from pfail.files.workbook import Cell
from pfail.problem.problem import Problem

_FAILED = re.compile(r"fail(ed|ure)?|error|crash(ed)?|diverged|collapsed?|no convergence|time[ -]?out|nan|#n/a", re.I)
_NOT_BACK = re.compile(r"pending|running|queued|waiting|to ?do|tbd|\?", re.I)
_ALL_WELL = re.compile(r"ok(ay)?|done|good|solved|finished|completed?|converged|success(ful)?", re.I)
_NO_FAILURE = re.compile(r"no|false|0(\.0)?", re.I)
_WRITE_FAILED = "Correct it; or for a call that failed, write 'failed'."


@dataclass(frozen=True)
class Answer:
    id: str
    place: str
    values: Array
    failure: str = ""
    variables: dict[str, float] = field(default_factory=dict)
    """Those that its row repeats."""
    outputs: Arrays | None = None


def has_answers(path: Path, problem: Problem) -> bool:
    table = Columns(path, ["id"])
    return bool(table.output_names(problem) if problem.checks else table.response_names(problem))


def read_answers(path: Path, problem: Problem) -> list[Answer]:
    """A row with an empty response has not come back yet."""
    if problem.checks and problem.solver.readouts():
        raise InputError(f"Checks on a deck need its whole results, which {path} cannot hold. Tell the solved folders.")
    wanted = problem.checks.fields if problem.checks else problem.modes
    table = Columns(path, ["id", "response", *wanted])
    arrays = table.output_names(problem) if problem.checks else {}
    if problem.checks:
        outputs = [x for name in arrays if name in wanted for x in arrays[name]]
    else:
        outputs = table.response_names(problem)
    if not outputs:
        hint = f", and an array as {wanted[0]}[0], {wanted[0]}[1] and so on" if problem.checks else ""
        raise InputError(
            f"{path} needs a column for the solver's result. Head it {' and '.join(map(repr, wanted))}{hint}."
        )
    labels = [
        label
        for name in problem.response_inputs
        if name in problem.space.columns
        for label in problem.space.labels_of(name)
    ]
    cells = {name: table.cells(name) for name in ["id", *outputs, *filter(table.has_exactly, labels)]}
    cells |= {name: table.cells(name) for columns in arrays.values() for name in columns}
    marks = {name: table.cells(name) for name in ("status", "failure") if table.has(name)}
    for name in outputs:
        table.require_unsplit(name)
    answers = []
    for i, row in enumerate(table.row_numbers):
        place, responses = f"{path}, row {row}", [cells[name][i] for name in outputs]
        with located(place):
            state = state_of(responses, {name: str(column[i]) for name, column in marks.items()})
            if state is None or (is_blank(cells["id"][i]) and not any(map(table.is_number, responses))):
                continue
            if is_blank(cells["id"][i]):
                raise InputError("it has a response and no id. Give its id; or if it is a total, remove the row.")
            whole = None
            if arrays:
                row_cells = {name: [cells[column][i] for column in columns] for name, columns in arrays.items()}
                whole = None if state else _outputs(table, row_cells, wanted)
                values = np.full(problem.width, math.nan if state else 0.0)
            else:
                values = np.array([math.nan if state else table.number(cell, _WRITE_FAILED) for cell in responses])
            shown = {
                name: table.number(cells[name][i]) for name in labels if name in cells and not is_blank(cells[name][i])
            }
        answers.append(Answer(str(cells["id"][i]).lower(), place, values, state, shown, whole))
    return answers


def _outputs(table: Columns, cells: dict[str, list[Cell]], needed: Sequence[str]) -> Arrays:
    return {
        name: np.array([table.number(cell, _WRITE_FAILED) for cell in own])
        for name, own in cells.items()
        if name in needed or all(map(table.is_number, own))
    }


def state_of(responses: list[Cell], marks: dict[str, str]) -> str | None:
    """Why the call failed; an empty text if it has its values; or None if it is not back."""
    status, failure = marks.get("status", ""), marks.get("failure", "")
    said = [str(cell) for cell in (*responses, status)]
    if not (is_blank(failure) or _NO_FAILURE.fullmatch(failure)):
        return f"it was told as failed ({brief(failure)})"
    if failed := [text for text in said if _FAILED.fullmatch(text)]:
        return f"it was told as {brief(failed[0])}"
    if any(map(_NOT_BACK.fullmatch, said)) or all(map(is_blank, responses)):
        return None
    if not (is_blank(status) or _ALL_WELL.fullmatch(status)):
        raise InputError(f"the status {brief(status)} could mean a good call or a bad one. Write 'ok' or 'failed'.")
    return ""
