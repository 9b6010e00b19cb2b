"""Gathers the calls that were paid for before a run began, for its emulator to start from."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from pfail.common.errors import InputError
from pfail.common.types import Array
from pfail.estimators.adaptive.exploration import design_size
from pfail.models.dataset import Dataset, Related, input_labels
from pfail.pipeline.session import Session
from pfail.problem.keys import MOST_CONSTANTS, solver_constants
from pfail.problem.outputs import Outputs, unpack
from pfail.problem.problem import Problem
from pfail.problem.reduction import reduced
from pfail.store.model import Relative, StoredModel
from pfail.store.tables import Call, Store, as_bytes, doubles
from pfail.variables.space import name_in

EARLIER_CALLS = "the earlier calls that it learnt from"
MOST_EARLIER = 2000
_MOST_BYTES = 400_000_000  # of whole outputs, which go into one entry of the journal
_AMPLE_DESIGNS = 2  # times the first design: with so many calls of its own, a model needs none at other constants
_ENOUGH = 300  # calls; those at constants that are further off add little but time
_RELATED = 0.5  # of a constant, past which it may be another kind of structure


def from_table(problem: Problem, path: Path, model: StoredModel | None, is_relied_on: bool) -> Dataset:
    """Calls that no new one will check are `relied_on`."""
    from pfail.files.old_runs import read_old_runs

    own = model.name if model else ""
    x, values, outputs, failed = read_old_runs(path, problem, input_labels(problem), is_relied_on, own)
    rows = np.flatnonzero(_usable(problem, values, outputs))[-MOST_EARLIER:].tolist()
    return Dataset(x[rows], values[rows], [outputs[row] for row in rows], x[failed], np.zeros(len(rows), dtype=bool))


def from_store(session: Session, problem: Problem, among: Sequence[str] = (), takes_all: bool = False) -> Dataset:
    """Those of the model, and of its relatives unless it has ample of its own or it `takes_all`.

    If any runs are named as `among`, only their calls are taken.
    """
    model = session.model_of(problem)
    if model is None:
        raise InputError("Learning from stored calls needs a store. Give one, or give a CSV file of old runs.")
    now = solver_constants(problem)
    sources = [(model.itself, _calls(model.store, model.itself, among, MOST_EARLIER))]
    count, constants = len(sources[0][1]), set[str]()
    if takes_all or count < _AMPLE_DESIGNS * design_size(reduced(problem).space.response_dim):
        for relative in sorted(session.relatives_of(problem), key=lambda other: _distance(other, now)):
            differing = constants | {name_in(label) for label, x in now.items() if relative.constants.get(label) != x}
            if count >= _ENOUGH or sum(name_in(label) in differing for label in now) > MOST_CONSTANTS:
                break
            calls = _calls(model.store, relative, among, _ENOUGH - count)
            if calls:
                sources.insert(0, (relative, calls))  # a fit keeps the last calls longest
                count, constants = count + len(calls), differing
    return _dataset(problem, sources, tuple(sorted(constants)))


def note_calls(run: str, model: StoredModel, points: Collection[bytes]) -> None:
    """So that a later run can learn from just these."""
    if points:
        x = doubles(b"".join(points)).reshape(len(points), -1)
        model.store.write_journal(run, f"calls of {model.name}", {"x": x})


def _calls(store: Store, model: Relative, among: Sequence[str], most: int) -> list[tuple[bytes, Call]]:
    size = max((len(call.outputs or b"") for _, call in store.calls(model.number, 3, whole=True)), default=0)
    most = min(most, max(_MOST_BYTES // (size or 1), 1))
    if not among:
        return list(store.calls(model.number, most, whole=True))
    noted = (store.read_journal(run, f"calls of {model.name}") for run in among)
    points = list(dict.fromkeys(point for own in noted if own for point in as_bytes(own["x"])))[-most:]
    return [(x, call) for x, call in zip(points, store.find(model.number, points), strict=True) if call]


def _distance(relative: Relative, now: dict[str, float]) -> float:
    """The largest relative change of a constant. What was a random variable has none."""
    then = {name: relative.constants.get(name, value) for name, value in now.items()}
    return max((abs(then[name] - x) / (abs(then[name]) + abs(x) or 1.0) for name, x in now.items()), default=0.0)


def _dataset(
    problem: Problem, sources: list[tuple[Relative, list[tuple[bytes, Call]]]], constants: tuple[str, ...]
) -> Dataset:
    labels, now = input_labels(problem, constants), solver_constants(problem)
    blocks = [model.points([point for point, _ in calls], labels) for model, calls in sources]
    columns = [k for k, label in enumerate(labels) if name_in(label) in constants]
    values_now = np.array([now[labels[k]] for k in columns])
    x, calls = np.vstack(blocks), [call for _, own in sources for _, call in own]
    values = doubles(b"".join(call.y for call in calls)).reshape(len(calls), problem.width)
    outputs = [unpack(call.outputs) if call.outputs and not call.fault else None for call in calls]
    has_failed = ~problem.believable(values, outputs if any(outputs) else None)
    rows = np.flatnonzero(_usable(problem, values, outputs)).tolist()
    # Any change of a constant can wake a way to fail, as when a gap closes. So only equal ones are alike.
    changes = x[:, columns] - values_now
    is_alike = (changes == 0).all(axis=1)
    is_near = (np.abs(changes) <= _RELATED * np.abs(values_now)).all(axis=1)
    related = changes[rows][(is_near & ~is_alike)[rows]]
    is_between = bool(len(related) and (related.min(axis=0) <= 0).all() and (related.max(axis=0) >= 0).all())
    solved = x[rows], values[rows], [outputs[row] for row in rows]
    return Dataset(*solved, x[has_failed & is_near], is_alike[rows], constants, Related(len(related), is_between))


def _usable(problem: Problem, values: Array, outputs: Outputs) -> Array:
    """Whether each call is believed, and has all that the checks read."""
    good = problem.believable(values, outputs if any(outputs) else None)
    if problem.checks and any(outputs):
        return good & [own is not None and own.keys() >= set(problem.checks.fields) for own in outputs]
    return good & (not (problem.checks and problem.solver.readouts()))
