"""Calls that were paid for before a run began, for its surrogate to start from."""

from pathlib import Path
from typing import Any

import numpy as np

from pfail.core.errors import InputError, suggest
from pfail.core.problem import Problem
from pfail.core.solver import believable
from pfail.core.types import Array, Arrays
from pfail.pipeline.store.model import StoredModel, stored_labels
from pfail.pipeline.store.tables import doubles

_MOST = 2000


def earlier_calls(problem: Problem, source: Any, model: StoredModel | None) -> Arrays:
    """Points, with columns in the order of the problem's variables, and their responses."""
    space = problem.space
    labels = [label for name in problem.response_inputs if name in space.columns for label in space.labels_of(name)]
    x, values = _from_store(problem, model, labels) if source == "store" else _from_table(problem, Path(source), labels)
    good = believable(values, problem.response_bounds)
    return {"x": x[good][-_MOST:], "values": values[good][-_MOST:]}


def _from_store(problem: Problem, model: StoredModel | None, labels: list[str]) -> tuple[Array, Array]:
    if model is None:
        raise InputError("learn_from='store' needs a store. Give one, or give a CSV file of old runs.")
    stored, calls = stored_labels(problem), list(model.store.calls(model.number, _MOST))
    x = doubles(b"".join(point for point, _ in calls)).reshape(len(calls), len(stored))
    values = doubles(b"".join(call.y for _, call in calls)).reshape(len(calls), len(problem.modes))
    return x[:, [stored.index(label) for label in labels]], values


def _from_table(problem: Problem, path: Path, labels: list[str]) -> tuple[Array, Array]:
    from pfail.files.columns import Columns

    table = Columns(path, labels)
    outputs = table.response_names(problem) if len(problem.modes) == 1 else list(problem.modes)
    if not outputs:
        outputs = spare = [name for name in table.names if name not in problem.variables and name not in labels]
        if len(outputs) != 1:
            raise InputError(
                f"{path} must have one column for the solver's result. Head it 'response'. "
                f"{suggest('response', spare) * bool(spare)}"
            )
    x = np.column_stack([table.numbers(label) for label in labels])
    return x, np.column_stack([table.numbers(name, gaps=True, failures=True) for name in outputs])
