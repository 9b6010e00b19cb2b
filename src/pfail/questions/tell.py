"""Answers to calls that were made by hand."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtr

from pfail.common.errors import InputError, Remark, as_path, brief, printable
from pfail.common.types import Array
from pfail.core.estimator import Estimator
from pfail.core.result import Result
from pfail.files.answers import Answer, has_answers, read_answers
from pfail.pipeline.request import PathLike
from pfail.pipeline.run import checked_problem
from pfail.pipeline.session import Session
from pfail.problem.functions import as_responses
from pfail.problem.outputs import as_arrays, pack, unpack
from pfail.problem.problem import Problem
from pfail.questions.ask import POINTS_FILE, model_of, modelled, replay
from pfail.questions.optimum import Optimum
from pfail.solvers.external import CallFailed, ExternalSolver
from pfail.store import owed
from pfail.store.model import StoredModel
from pfail.store.points import as_inputs, stored_labels, stored_names
from pfail.store.tables import Call, Confirmation, as_bytes, doubles

_SAME = 1e-6  # relative; an answer told twice may have been through a spreadsheet in between
_FEWEST_DIGITS = 3  # significant ones, that a spreadsheet saves of a number
_AS_ASKED = 0.02  # of a variable's standard deviation; a rig cannot be set exactly
_SPREAD_SAMPLES = 200  # give that deviation well enough


def tell(
    problem: Problem,
    answers: PathLike | Mapping[str, Any],
    *,
    store: PathLike = "pfail-runs",
    tracking: str | bool | None = None,
    method: str | Estimator | None = None,
    correct: bool = False,
) -> Result | Optimum:
    """Store the answers to points from `ask`, and give the result so far. Its `stop` is "waiting" while calls are owed.

    Args:
        answers: a table with the columns id and response, or the outputs' names; the folder that `ask` wrote, or one
            point's folder, once solved; or the responses by id, with None for a call that failed.
        method: needed only if it is an object of your own, which the store cannot keep.
        correct: take these answers in place of different ones that were told before.
    """
    with Session(checked_problem(problem), 1, as_path("store", store), tracking, by_hand=True) as session:
        model = model_of(session, problem)
        own, told, asked = _read(session, problem, answers)
        corrected = _store(own, model_of(session, own), told, asked, correct)
        stated = owed.latest_request(model.store, model.number, [call.run for call in asked.values()] or None)
        if not stated:
            raise InputError(f"The store has asked nothing of {problem.name} as it is now. Start with pfail ask.")
        result, _ = replay(session, problem, stated, method)
        failed = [answer for answer in told if answer.failure]
    notes = []
    if failed and stated.get("on_failure", problem.on_failure) == "stop":
        notes.append(
            f"{len(failed):,} of these calls failed, such as {failed[0].id}: {failed[0].failure.rstrip('.')}. Where "
            "the run needs one it asks for it again, unless on_failure is 'fail', for a collapse, or 'bound'."
        )
    return replace(result, warnings=[*result.warnings, *map(Remark, corrected + notes), *session.warnings])


class _OfAnotherModel(InputError):
    pass


def _read(
    session: Session, problem: Problem, answers: PathLike | Mapping[str, Any]
) -> tuple[Problem, list[Answer], dict[str, owed.Asked]]:
    """The problem whose model the answers are of: that of an optimisation has the design variables as inputs too."""
    model = model_of(session, problem)
    requests = owed.requests(model.store, model.number)
    each = [next((own for own in requests if own.get("optimise")), {}), {}]
    errors = []
    for stated in each[:: 1 if requests and requests[0].get("optimise") else -1]:
        own = modelled(problem, stated)
        try:
            told = _from_values(own, answers) if isinstance(answers, Mapping) else _from_files(session, own, answers)
            return own, told, _matched(own, model_of(session, own), told)
        except _OfAnotherModel as error:
            errors.append(error)
    raise InputError(str(errors[0]))


def _from_values(problem: Problem, answers: Mapping[str, Any]) -> list[Answer]:
    told = []
    for key, value in answers.items():
        if problem.solver.gives_all and value is not None:
            told.append(_from_outputs(problem, str(key), value))
            continue
        if problem.checks and problem.solver.readouts() and value is not None:
            raise InputError("Checks on a deck need its whole results. Tell the solved folders.")
        try:
            given = [math.nan] * problem.width if value is None else value
            values = as_responses(given, problem.solver.outputs, None)[0]
        except (TypeError, KeyError, ValueError):
            wanted = f"a number for each of {', '.join(problem.solver.outputs)}" if problem.width > 1 else "a number"
            raise InputError(f"The answer to {brief(key)} is {brief(value)}. Give {wanted}, or None.") from None
        told.append(Answer(str(key), "The answers", values, "it was told as failed" if value is None else ""))
    return told


def _from_outputs(problem: Problem, key: str, given: Any) -> Answer:
    assert problem.checks is not None
    given = given if isinstance(given, Mapping) or problem.checks.fields[1:] else {problem.checks.fields[0]: given}
    try:
        outputs = {name: values[0] for name, values in as_arrays(given, None).items()}
    except TypeError as error:
        raise InputError(f"In the answer to {brief(key)}, {error}. Correct it, or give None.") from None
    problem.checks.require_outputs(outputs)
    return Answer(key, "The answers", np.zeros(problem.width), outputs=outputs)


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
        inputs = problem.solver_inputs(as_inputs(problem, asked[key].point))
        solver.require_intact(folder, inputs)
        try:
            reading = solver.read_solved(folder, inputs, session.notes)
        except CallFailed as failure:
            if failure.fatal:
                raise InputError(f"{folder} cannot be used: {failure}. Correct it and solve it again.") from None
            told.append(Answer(key, str(folder), np.full(problem.width, np.nan), printable(str(failure))))
        else:
            model.note_versions({reading.version} if reading and reading.version else set())
            model.keep_mesh(reading.mesh() if reading and not told else None)
            told += [Answer(key, str(folder), np.array(reading.values), outputs=reading.outputs)] if reading else []
            if reading is None:
                unsolved.append(key)
    waiting = [key for key in unsolved if key not in {answer.id for answer in told}]
    if waiting:
        session.notes.append(f"{len(waiting):,} folders have no finished result yet, such as {waiting[0]}.")
    return told


def _is_a_call(folder: Path) -> bool:
    return folder.is_dir() and bool(re.fullmatch(owed.ID_PATTERN, folder.absolute().name))


def _matched(problem: Problem, model: StoredModel, told: list[Answer]) -> dict[str, owed.Asked]:
    asked, labels = owed.find_asked(model.store, [answer.id for answer in told]), stored_labels(problem)
    spreads = _spreads(problem) if any(answer.variables for answer in told) else np.zeros(len(labels))
    for answer in told:
        if answer.id not in asked:
            raise InputError(
                f"{answer.place}: the store {model.store.folder} never asked for {brief(answer.id)}. "
                "Check the id, and name the store that asked with --store."
            )
        if asked[answer.id].model != model.number:
            raise _OfAnotherModel(
                f"{answer.place}: {answer.id} was asked of another model, or of this one before it changed. "
                "Tell it to the problem as it was then."
            )
        for label, value, spread in zip(labels, doubles(asked[answer.id].point).tolist(), spreads, strict=True):
            shown = answer.variables.get(label, value)
            if not (abs(shown - value) <= _AS_ASKED * spread or _is_rounded(shown, value, decimals=True)):
                raise InputError(
                    f"{answer.place}: {label} is {shown:.9g}, but {answer.id} was asked at {value:.9g}. Solve it "
                    "there; or if only the table is wrong, as after sorting one column, correct it."
                )
    return asked


def _spreads(problem: Problem) -> Array:
    u = np.random.default_rng(0).standard_normal((_SPREAD_SAMPLES, problem.space.response_dim))
    low, high = np.quantile(problem.space.matrix(problem.response_values(u), stored_names(problem)), ndtr([-1, 1]), 0)
    return (high - low) / 2


def _is_rounded(shown: float, value: float, decimals: bool = False) -> bool:
    """Whether `shown` is `value` to a few digits; or with `decimals`, to however few decimals it has."""
    if not (math.isfinite(shown) and math.isfinite(value)):
        return False
    number = Decimal(repr(float(shown))).normalize()
    last = int(number.as_tuple().exponent)
    significant = 10.0 ** min(last, number.adjusted() + 1 - _FEWEST_DIGITS) if shown != 0 else 0.0
    unit = max(significant, 10.0 ** min(last, 0)) if decimals else significant
    return abs(shown - value) <= unit / 2 + _SAME * abs(value)


def _difference(problem: Problem, earlier: Call, answer: Answer) -> tuple[str, str] | None:
    """What was told before and what is told now, if they disagree."""
    if not (problem.solver.gives_all and earlier.outputs):
        before = doubles(earlier.y)
        if all(map(_is_rounded, answer.values, before)):
            return None
        was, now = (", ".join(f"{value:.9g}" for value in values) for values in (before, answer.values))
        return was, now
    if answer.outputs is None:
        return "solved", "failed"
    for name, before in unpack(earlier.outputs).items():
        told = answer.outputs.get(name, before)
        if len(told) != len(before):
            return f"{len(before)} values of {name}", str(len(told))
        for i in np.flatnonzero(told != before):
            if not _is_rounded(told[i], before[i]):
                return f"{name}{f'[{i}]' if len(before) > 1 else ''} = {before[i]:.9g}", f"{told[i]:.9g}"
    return None


def _store(
    problem: Problem, model: StoredModel, told: list[Answer], asked: dict[str, owed.Asked], correct: bool
) -> list[str]:
    """All of them, or none if one contradicts an earlier answer. It gives a note of each that was corrected.

    A value may follow a failure, as after a rerun.
    """
    stored = dict(zip(asked, model.store.find(model.number, [call.point for call in asked.values()]), strict=True))
    new: dict[bytes, Call] = {}
    corrections: dict[bytes, Call] = {}
    notes = []
    for answer in told:
        flaw, outputs = problem.believable.flaw(answer.values, answer.outputs), answer.outputs
        call = Call(
            as_bytes(answer.values[None])[0],
            0.0,
            (flaw and answer.failure) or flaw or None,
            pack(outputs) if outputs else None,
        )
        earlier, point = stored[answer.id], asked[answer.id].point
        if earlier is None or earlier.fault:
            new[point] = stored[answer.id] = call
        elif difference := _difference(problem, earlier, answer):
            was, now = difference
            change = f"{answer.id} was told as {was} before, and now as {'failed' if answer.failure else now}"
            is_twice_here = point in new or point in corrections
            if is_twice_here or not correct:
                fix = "Remove the wrong one" if is_twice_here else "Remove it, or if the first was wrong, use --correct"
                raise InputError(f"{answer.place}: {change}. Nothing was stored. {fix}.")
            corrections[point] = stored[answer.id] = call
            notes.append(f"{change}, which replaces it.")
        elif outputs and outputs.keys() - (before := unpack(earlier.outputs) if earlier.outputs else {}).keys():
            corrections[point] = stored[answer.id] = earlier._replace(outputs=pack(outputs | before))
    model.store.add(model.number, list(new), list(new.values()), synced=True)
    model.store.correct(model.number, corrections)
    failures = {point: Confirmation(None) for point, call in (new | corrections).items() if call.fault}
    model.store.confirm(model.number, failures)
    return notes
