"""Calls that were paid for before a run began, for its surrogate to start from."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pfail.common.errors import InputError
from pfail.common.types import Array, Arrays
from pfail.problem.outputs import Outputs, pack, unpack
from pfail.problem.problem import Problem
from pfail.store.model import StoredModel
from pfail.store.points import stored_labels
from pfail.store.tables import as_bytes, doubles

EARLIER_CALLS = "the earlier calls that it learnt from"
MOST_EARLIER = 2000
_MOST_BYTES = 400_000_000  # of whole outputs, which go into one entry of the journal


def earlier_calls(
    problem: Problem, source: Any, model: StoredModel | None, is_relied_on: bool = False, among: Sequence[str] = ()
) -> Arrays:
    """Points, with columns in the order of the problem's variables; their responses; and their packed outputs.

    `unsolved` are the points at which the solver failed. Calls that no new one will check are `relied_on`. Of a
    store's calls, only those of the runs `among` are taken, if any are named.
    """
    space = problem.space
    labels = [label for name in problem.response_inputs if name in space.columns for label in space.labels_of(name)]
    if source == "store":
        (x, values, outputs), failed = _from_store(problem, model, labels, among), None
    else:
        from pfail.files.old_runs import read_old_runs

        own = model.name if model else ""
        x, values, outputs, failed = read_old_runs(Path(source), problem, labels, is_relied_on, own)
    good = problem.believable(values, outputs if any(outputs) else None)
    about = {"unsolved": x[~good if failed is None else failed], "is_of_the_model": np.array(source == "store")}
    if problem.checks and any(outputs):
        good &= [own is not None and own.keys() >= set(problem.checks.fields) for own in outputs]
    elif problem.checks and problem.solver.readouts():
        good[:] = False
    rows = np.flatnonzero(good)[-MOST_EARLIER:]
    whole = {f"outputs{i}": np.frombuffer(pack(own), np.uint8) for i, row in enumerate(rows) if (own := outputs[row])}
    return {"x": x[rows], "values": values[rows], **about, **whole}


def note_calls(run: str, model: StoredModel, points: Collection[bytes]) -> None:
    """So that a later run can learn from just these."""
    if points:
        x = doubles(b"".join(points)).reshape(len(points), -1)
        model.store.write_journal(run, _noted_as(model), {"x": x})


def _noted_as(model: StoredModel) -> str:
    return f"calls of {model.name}"


def _from_store(
    problem: Problem, model: StoredModel | None, labels: list[str], among: Sequence[str]
) -> tuple[Array, Array, Outputs]:
    if model is None:
        raise InputError("Learning from stored calls needs a store. Give one, or give a CSV file of old runs.")
    size = max((len(call.outputs or b"") for _, call in model.store.calls(model.number, 3, whole=True)), default=0)
    most = min(MOST_EARLIER, max(_MOST_BYTES // (size or 1), 1))
    stored = stored_labels(problem)
    if among:
        noted = (model.store.read_journal(run, _noted_as(model)) for run in among)
        points = list(dict.fromkeys(point for own in noted if own for point in as_bytes(own["x"])))[-most:]
        calls = [(x, call) for x, call in zip(points, model.store.find(model.number, points), strict=True) if call]
    else:
        calls = list(model.store.calls(model.number, most, whole=True))
    x = doubles(b"".join(point for point, _ in calls)).reshape(len(calls), len(stored))
    values = doubles(b"".join(call.y for _, call in calls)).reshape(len(calls), problem.width)
    outputs = [unpack(call.outputs) if call.outputs else None for _, call in calls]
    return x[:, [stored.index(label) for label in labels]], values, outputs
