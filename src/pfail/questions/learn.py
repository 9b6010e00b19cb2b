"""Makes a surrogate to keep from calls that are paid for: a store's, or a table of old runs."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pfail.common.errors import InputError, Remark, as_path, one_of, texts
from pfail.common.formula import Formula
from pfail.common.types import Array, Arrays
from pfail.estimators.adaptive.method import Adaptive
from pfail.identity.objects import fingerprint
from pfail.models.dataset import Dataset
from pfail.models.learner import training_rows
from pfail.pipeline.earlier import from_store, from_table
from pfail.pipeline.recipe import recipe
from pfail.pipeline.request import PathLike
from pfail.pipeline.run import checked_problem
from pfail.pipeline.session import Session
from pfail.problem.outputs import PLACE_PARTS, UNNAMED, by_instant, part_of
from pfail.problem.problem import Problem
from pfail.problem.reduction import reduced
from pfail.questions.experiment import Publisher
from pfail.questions.kept import MAX_NUMBERS, KeptSurrogate, about_inputs
from pfail.questions.queries import Answers, Questions

FEWEST_CALLS = 8
MAX_INPUTS = 1000


def learn(
    problem: Problem,
    *,
    store: PathLike | None = None,
    data: PathLike | None = None,
    outputs: Sequence[str] | str = (),
    surrogate: Any = "gp",
    tracking: str | bool | None = None,
) -> KeptSurrogate:
    """A surrogate of the solver's outputs. It makes no solver call.

    Args:
        store: a folder whose calls of this model are learnt from.
        data: a table of old runs, with a column for each of the solver's variables and each output.
        outputs: the ones to learn; all by default.
        surrogate: as for `pf.Adaptive`.
    """
    return learn_and_answer(problem, store, data, outputs, tracking, Questions(), surrogate)[0]


def learn_and_answer(
    problem: Problem,
    store: PathLike | None,
    data: PathLike | None,
    outputs: Sequence[str] | str,
    tracking: str | bool | None,
    questions: Questions,
    surrogate: Any,
) -> tuple[KeptSurrogate, Answers]:
    """The answers go into the surrogate's record and its page."""
    problem, chosen = checked_problem(problem), texts("outputs", outputs)
    if store is None and data is None:
        raise InputError("learn needs calls to learn from. Give a store, or a table of old runs as data.")
    Adaptive(surrogate=surrogate)  # it checks the choice
    count = reduced(problem).space.response_dim
    if not 0 < count <= MAX_INPUTS:
        raise InputError(f"A surrogate needs a solver of 1 to {MAX_INPUTS:,} random variables, not {count:,}.")
    with Session(problem, 1, store, tracking, may_call=False) as session, Publisher(session, problem) as publisher:
        opened = session.opened(problem)
        found = [] if store is None else [from_store(session, opened, takes_all=True)]
        if data is not None:
            found.append(from_table(opened, as_path("data", data), session.model_of(opened), is_relied_on=True))
        found = [part.with_constants(opened, found[0].constants) for part in found]
        about = about_inputs(problem, found[0]) | {"surrogate": surrogate if isinstance(surrogate, str) else "gp"}
        x, each = np.vstack([part.x for part in found]), [own for part in found for own in _outputs(opened, part)]
        rows = training_rows(x)
        if len(rows) < FEWEST_CALLS:
            raise InputError(
                f"A surrogate needs at least {FEWEST_CALLS} solved calls of the model as it is now, and there are "
                f"{len(rows)}. Run the problem first, or give a table of old runs as data."
            )
        x, (values, notes) = x[rows], _stacked([each[row] for row in rows], chosen)
        unsolved = np.vstack([part.failed for part in found])
        digest = hashlib.sha256(b"".join(part.tobytes() for part in (x, unsolved, *values.values()))).hexdigest()
        options = {"data": data, "outputs": list(chosen) or None, "surrogate": None if surrogate == "gp" else surrogate}
        flags = options | {"": questions.points, "quantile": questions.quantile or None, "sobol": questions.sobol}
        command = recipe("predict", problem, options, flags) if problem.source else recipe("learn", problem, options)
        name = fingerprint("surrogate", about, surrogate, list(values), digest, repr(questions))[:16]
        publisher.start(name, "surrogate", command, {"calls": len(x)})
        kept = KeptSurrogate(about, x, values, unsolved, surrogate)
        if len(x) < len(each):
            notes.append(f"It learnt from {len(x):,} of {len(each):,} calls, since more teach it little.")
        answers = questions.put_to(kept)
        validation = replace(
            kept.validation,
            run_id=name,
            warnings=[*kept.validation.warnings, *session.cautions(opened), *map(Remark, notes)],
            answers={title: vars(table) for title, table in answers.tables().items()},
            notes=answers.prediction.remarks() if answers.prediction else [],
        )
        validation = publisher.finish(validation)
    kept.validation = replace(validation, warnings=validation.warnings + session.warnings)
    return kept, replace(answers, validation=kept.validation)


def _outputs(problem: Problem, calls: Dataset) -> list[Arrays]:
    """For each call, what checks would see; or else its responses."""
    if not problem.checks:
        names = ["limit_state"] if problem.is_limit_state and problem.modes == (UNNAMED,) else problem.modes
        return [dict(zip(names, row[:, None], strict=True)) for row in calls.values]
    made = []
    for whole_call in calls.named_outputs(problem):
        call = whole_call or {}
        arrays = {name: by_instant(call, name) for name in call if part_of(name) not in PLACE_PARTS}
        formulas = problem.output_formulas or {name: Formula([name]) for name in arrays}
        seen = {name: each(arrays) for name, each in formulas.items() if arrays.keys() >= set(each.names)}
        made.append({name: _worst(name, problem, each) for name, each in seen.items()})
    return made


def _worst(name: str, problem: Problem, by_instants: Array) -> Array:
    """Each place's value at the instant at which it is largest in size; or a factor's or a frequency's lowest."""
    readout = problem.solver.readouts().get(name)
    if readout and readout.peak.startswith("min"):
        return by_instants.min(axis=0)
    return by_instants[np.abs(by_instants).argmax(axis=0), np.arange(by_instants.shape[1])]


def _stacked(calls: list[Arrays], chosen: Sequence[str]) -> tuple[dict[str, Array], list[str]]:
    """The outputs that every call has, with a row for each; and notes on what was left out."""
    names = [name for name in calls[0] if all(name in call for call in calls)]
    for name in chosen:
        one_of("output", name, names)
    stacked, notes = {}, []
    for name in chosen or names:
        rows = [call[name] for call in calls]
        if not all(np.isfinite(row).all() for row in rows):
            notes.append(f"'{name}' was not learnt, since some calls have no number for it.")
        elif len(set(map(len, rows))) > 1:
            stacked[f"max({name})"] = np.array([[row.max()] for row in rows])
            notes.append(f"Only the peak of '{name}' was learnt, since its length changes between calls.")
        else:
            stacked[name] = np.array(rows)
    if not stacked:
        raise InputError("No output has a number in every call. Name another, or remove the calls that lack one.")
    size = sum(values.shape[1] for values in stacked.values())
    if size > MAX_NUMBERS:
        raise InputError(
            f"The outputs have {size:,} values; a kept surrogate takes {MAX_NUMBERS:,}. Name fewer of "
            f"{', '.join(names[:12])} as outputs."
        )
    return stacked, notes
