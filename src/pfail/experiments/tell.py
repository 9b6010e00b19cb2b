"""Answers to calls that were made by hand."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pfail.core.errors import InputError, as_path, brief, printable
from pfail.core.estimator import Estimator
from pfail.core.functions import as_responses
from pfail.core.problem import Problem
from pfail.core.result import Result
from pfail.core.solver import believable
from pfail.experiments.ask import POINTS_FILE, model_of, replay
from pfail.files.answers import Answer, has_answers, read_answers
from pfail.pipeline.cache import as_inputs, no_value
from pfail.pipeline.request import PathLike
from pfail.pipeline.run import checked_problem
from pfail.pipeline.session import Session
from pfail.pipeline.store import owed
from pfail.pipeline.store.model import StoredModel, stored_labels
from pfail.pipeline.store.tables import Call, Confirmation, as_bytes, doubles
from pfail.solvers.external import CallFailed, ExternalSolver

_SAME = 1e-6  # relative; an answer told twice may have been through a spreadsheet in between
_AS_ASKED = 0.01  # relative; a spreadsheet saves as few as three digits of a variable


def tell(
    problem: Problem,
    answers: PathLike | Mapping[str, Any],
    *,
    store: PathLike = "pfail-runs",
    tracking: str | bool | None = None,
    method: str | Estimator | None = None,
) -> Result:
    """Store the answers to points from `ask`, and give the result so far. Its `stop` is "waiting" while calls are owed.

    Args:
        answers: a table with the columns id and response, or the outputs' names; the folder that `ask` wrote, or one
            point's folder, once solved; or the responses by id, with None for a call that failed.
        method: needed only if it is an object of your own, which the store cannot keep.
    """
    with Session(checked_problem(problem), 1, as_path("store", store), tracking, by_hand=True) as session:
        model = model_of(session, problem)
        told = (
            _from_values(problem, answers) if isinstance(answers, Mapping) else _from_files(session, problem, answers)
        )
        asked = _matched(problem, model, told)
        _store(problem, model, told, asked)
        stated = owed.latest_request(model.store, model.number, [call.run for call in asked.values()] or None)
        if not stated:
            raise InputError(f"The store has asked nothing of {problem.name} as it is now. Start with pfail ask.")
        result, _ = replay(session, problem, stated, method)
        failed = [answer for answer in told if answer.failure]
    notes = [
        f"{len(failed):,} of these calls failed, such as {answer.id}: {answer.failure.rstrip('.')}. Where the run "
        "needs one it asks for it again, unless on_failure is 'fail', for a collapse, or 'bound'."
        for answer in failed[: stated.get("on_failure", problem.on_failure) == "stop"]
    ]
    return replace(result, warnings=result.warnings + notes + session.warnings)


def _from_values(problem: Problem, answers: Mapping[str, Any]) -> list[Answer]:
    told = []
    for key, value in answers.items():
        try:
            given = [math.nan] * len(problem.modes) if value is None else value
            values = as_responses(given, problem.solver.outputs, None)[0]
        except (TypeError, KeyError, ValueError):
            wanted = f"a number for each of {', '.join(problem.modes)}" if len(problem.modes) > 1 else "a number"
            raise InputError(f"The answer to {brief(key)} is {brief(value)}. Give {wanted}, or None.") from None
        told.append(Answer(str(key), "The answers", values, "it was told as failed" if value is None else ""))
    return told


def _from_files(session: Session, problem: Problem, answers: PathLike) -> list[Answer]:
    path, solver = as_path("answers", answers), session.executor.model
    if not path.is_dir():
        return read_answers(path, problem)
    folders = [path] if _is_a_call(path) else sorted(filter(_is_a_call, path.iterdir()))
    table = path / POINTS_FILE
    told = read_answers(table, problem) if table.is_file() and has_answers(table, problem) else []
    if not isinstance(solver, ExternalSolver) or not folders:
        if not told:
            raise InputError(f"{path} has no answers. Add a column 'response' to its {POINTS_FILE}, or name a table.")
        return told
    model = model_of(session, problem)
    keys = [folder.absolute().name for folder in folders]
    asked = _matched(problem, model, [Answer(key, str(path), np.zeros(0)) for key in keys])
    unsolved = []
    for key, folder in zip(keys, folders, strict=True):
        try:
            values = solver.read_solved(folder, as_inputs(problem, asked[key].point), session.notes)
        except CallFailed as failure:
            if failure.fatal:
                raise InputError(f"{folder} cannot be used: {failure}. Correct it and solve it again.") from None
            told.append(Answer(key, str(folder), np.full(len(problem.modes), np.nan), printable(str(failure))))
        else:
            told += [] if values is None else [Answer(key, str(folder), np.array(values))]
            unsolved += [key] * (values is None)
    if waiting := [key for key in unsolved if key not in {answer.id for answer in told}]:
        session.notes.append(f"{len(waiting):,} folders have no finished result yet, such as {waiting[0]}.")
    return told


def _is_a_call(folder: Path) -> bool:
    return folder.is_dir() and bool(re.fullmatch(owed.ID_PATTERN, folder.absolute().name))


def _matched(problem: Problem, model: StoredModel, told: list[Answer]) -> dict[str, owed.Asked]:
    asked, labels = owed.find_asked(model.store, [answer.id for answer in told]), stored_labels(problem)
    for answer in told:
        if answer.id not in asked:
            raise InputError(
                f"{answer.place}: the store {model.store.folder} never asked for {brief(answer.id)}. "
                "Check the id, and name the store that asked with --store."
            )
        if asked[answer.id].model != model.number:
            raise InputError(
                f"{answer.place}: {answer.id} was asked of another model, or of this one before it changed. "
                "Tell it to the problem as it was then."
            )
        for label, value in zip(labels, doubles(asked[answer.id].point).tolist(), strict=True):
            shown, last_digit = answer.variables.get(label, (value, 0.0))
            if abs(shown - value) > max(_AS_ASKED * abs(value), last_digit):
                raise InputError(
                    f"{answer.place}: {label} is {shown:g}, but {answer.id} was asked at {value:g}. Solve it there; or "
                    "if only the table is wrong, as after sorting one column, correct it."
                )
    return asked


def _store(problem: Problem, model: StoredModel, told: list[Answer], asked: dict[str, owed.Asked]) -> None:
    """All of them, or none if one contradicts an earlier answer. A value may follow a failure, as after a rerun."""
    stored = dict(zip(asked, model.store.find(model.number, [call.point for call in asked.values()]), strict=True))
    new: dict[bytes, Call] = {}
    for answer in told:
        is_good = believable(answer.values[None], problem.response_bounds)[0]
        call = Call(
            as_bytes(answer.values[None])[0], 0.0, None if is_good else answer.failure or no_value(answer.values)
        )
        earlier = stored[answer.id]
        if earlier is None or earlier.fault:
            new[asked[answer.id].point] = stored[answer.id] = call
        elif not np.allclose(answer.values, before := doubles(earlier.y), _SAME, 0):
            was, now = (", ".join(f"{value:.9g}" for value in values) for values in (before, answer.values))
            raise InputError(
                f"{answer.place}: {answer.id} was told as {was} before, and now as {answer.failure or now}. Nothing "
                "was stored. Remove the one that is wrong; if that is the first, give the problem a new version."
            )
    model.store.add(model.number, list(new), list(new.values()), synced=True)
    model.store.confirm(model.number, {point: Confirmation(None) for point, call in new.items() if call.fault})
