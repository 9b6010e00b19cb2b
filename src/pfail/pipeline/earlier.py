"""Calls that were paid for before a run began, for its surrogate to start from."""

from pathlib import Path
from typing import Any

import numpy as np

from pfail.core.errors import InputError, suggest
from pfail.core.outputs import Outputs, Stacked, pack, unpack
from pfail.core.problem import Problem
from pfail.core.types import Array, Arrays
from pfail.pipeline.store.model import StoredModel, stored_labels
from pfail.pipeline.store.tables import doubles

EARLIER_CALLS = "the earlier calls that it learnt from"
_MOST = 2000
_MOST_BYTES = 400_000_000  # of whole outputs, which go into one entry of the journal


def earlier_calls(problem: Problem, source: Any, model: StoredModel | None) -> Arrays:
    """Points, with columns in the order of the problem's variables; their responses; and their packed outputs.

    A store also gives the points that are `unsolved`.
    """
    space = problem.space
    labels = [label for name in problem.response_inputs if name in space.columns for label in space.labels_of(name)]
    x, values, outputs = (
        _from_store(problem, model, labels) if source == "store" else _from_table(problem, Path(source), labels)
    )
    good = problem.believable(values, outputs if any(outputs) else None)
    unsolved = {"unsolved": x[~good]} if source == "store" else {}
    if problem.checks and any(outputs):
        good &= [own is not None and own.keys() >= set(problem.checks.fields) for own in outputs]
    elif problem.checks and problem.solver.readouts():
        good[:] = False
    rows = np.flatnonzero(good)[-_MOST:]
    whole = {f"outputs{i}": np.frombuffer(pack(own), np.uint8) for i, row in enumerate(rows) if (own := outputs[row])}
    return {"x": x[rows], "values": values[rows], **unsolved, **whole}


def _from_store(problem: Problem, model: StoredModel | None, labels: list[str]) -> tuple[Array, Array, Outputs]:
    if model is None:
        raise InputError("Learning from stored calls needs a store. Give one, or give a CSV file of old runs.")
    size = max((len(call.outputs or b"") for _, call in model.store.calls(model.number, 3, whole=True)), default=0)
    most = min(_MOST, max(_MOST_BYTES // (size or 1), 1))
    stored, calls = stored_labels(problem), list(model.store.calls(model.number, most, whole=True))
    x = doubles(b"".join(point for point, _ in calls)).reshape(len(calls), len(stored))
    values = doubles(b"".join(call.y for _, call in calls)).reshape(len(calls), problem.width)
    outputs = [unpack(call.outputs) if call.outputs else None for _, call in calls]
    return x[:, [stored.index(label) for label in labels]], values, outputs


def _from_table(problem: Problem, path: Path, labels: list[str]) -> tuple[Array, Array, Outputs]:
    from pfail.files.columns import Columns

    table = Columns(path, labels)
    x = np.column_stack([table.numbers(label) for label in labels])
    if problem.checks:
        if not (columns := table.output_names(problem)):
            raise InputError(f"{path} needs a column for each of {', '.join(problem.checks.fields)}. Add them.")
        arrays = {
            name: np.column_stack([table.numbers(column, gaps=True, failures=True) for column in columns[name]])
            for name in problem.checks.fields
        }
        return x, np.zeros((len(x), problem.width)), Stacked(arrays, len(x))
    outputs = table.response_names(problem) if len(problem.modes) == 1 else list(problem.modes)
    if not outputs:
        outputs = spare = [name for name in table.names if name not in problem.variables and name not in labels]
        if len(outputs) != 1:
            raise InputError(
                f"{path} must have one column for the solver's result. Head it 'response'. "
                f"{suggest('response', spare) * bool(spare)}"
            )
    return x, np.column_stack([table.numbers(name, gaps=True, failures=True) for name in outputs]), [None] * len(x)
