"""The points that a run needs next, for calls that are made by hand. It is a replay, up to the first missing call."""

import csv
import itertools
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from pfail.common.errors import InputError, as_path, brief, whole
from pfail.common.types import Inputs
from pfail.core.estimator import Estimator
from pfail.core.result import Result
from pfail.pipeline import events
from pfail.pipeline.executor import MAX_WORKERS
from pfail.pipeline.export import writing
from pfail.pipeline.methods import METHODS, as_method, method_class
from pfail.pipeline.request import PathLike, Request
from pfail.pipeline.run import checked_problem, execute
from pfail.pipeline.session import Session
from pfail.problem.keys import problem_key
from pfail.problem.problem import Problem
from pfail.questions.optimise import design_problem_of, optimise_in
from pfail.questions.optimum import Optimum
from pfail.questions.outcome import Outcome
from pfail.questions.tables import Table
from pfail.solvers.external import CallFailed, ExternalSolver
from pfail.store import owed
from pfail.store.model import StoredModel
from pfail.store.points import as_inputs

if TYPE_CHECKING:
    from pfail.questions.design.problem import DesignProblem

DEFAULT_COUNT = 8
POINTS_FILE = "points.csv"


@dataclass(frozen=True, kw_only=True)
class Ask(Outcome):
    """`points` each have an id and the response's variables. There are none once `result.stop` is not "waiting"."""

    kind: ClassVar[str] = "ask"
    points: list[dict[str, Any]]
    result: Result | Optimum
    output: str | None

    def table(self) -> Table:
        rows = [_flat(point) for point in self.points]
        return Table([(key, key, "" if key == "id" else ".6g") for key in next(iter(rows), ["id"])], rows)

    def remarks(self) -> list[str]:
        if not self.points:
            return ["No call is owed."]
        where = f" They are in {Path(self.output) / POINTS_FILE}." if self.output else ""
        return [f"Run {self.run_id} is waiting for these {len(self.points):,} calls.{where} Answer with pfail tell."]

    def __str__(self) -> str:
        return super().__str__() if self.points else f"{self.result}\n{self.remarks()[0]}"


def ask(
    problem: Problem,
    method: str | Estimator | None = None,
    *,
    count: int | None = None,
    output: PathLike | None = None,
    cov: float | None = None,
    budget: int | None = None,
    until: str | None = None,
    seed: int | None = None,
    store: PathLike = "pfail-runs",
    tracking: str | bool | None = None,
    fresh: bool = False,
    on_failure: str | None = None,
    optimise: Mapping[str, Any] | bool | None = None,
) -> Ask:
    """Up to `count` points that the run needs next. Asking again before they are told gives the same ones.

    What is left out is as it was when this model was last asked, or else as for `run`. `output` is a folder for
    points.csv, and for a folder of filled decks for each point. With `optimise`, the calls are those of `pf.optimise`:
    give its first five arguments by name, or True for the problem file's.
    """
    folder = None if output is None else as_path("output", output)
    if isinstance(budget, str):
        raise InputError(f"Calls made by hand cannot be timed, so give a number of calls, not {brief(budget)}.")
    given = {"count": count, "cov": cov, "budget": budget, "until": until, "seed": seed, "on_failure": on_failure}
    with Session(checked_problem(problem), 1, as_path("store", store), tracking, by_hand=True) as session:
        model = model_of(session, problem)
        before = owed.latest_request(model.store, model.number)
        if method is not None and _described(as_method(method)) != before.get("method"):
            before = {key: before[key] for key in ("count", "on_failure") if key in before}
        if optimise is not None and (asked := _asked_to_optimise(problem, optimise)) != before.get("optimise"):
            before = {key: before[key] for key in ("count", "on_failure") if key in before} | {
                "optimise": asked,
                "is_filed": optimise is True,
            }
        if fresh or seed is not None:
            before = before | {"seed": None, "learn_from": None, "drawn_for": None}
        stated = before | {key: value for key, value in given.items() if value is not None}
        result, points = replay(session, problem, stated, method, fresh)
        problem = modelled(problem, stated)
        inputs = {key: as_inputs(problem, point) for key, point in points.items()}
        handed = {key: problem.solver_inputs(x) for key, x in inputs.items()}
        listed = [
            {"id": key} | {name: x[0].tolist() for name, x in {**inputs[key], **handed[key]}.items()} for key in inputs
        ]
        if folder and listed:
            _write(folder, listed, handed, session.executor.model)
    result = replace(result, warnings=result.warnings + session.warnings)
    return Ask(
        name=problem.name,
        run_id=result.run_id,
        points=listed,
        result=result,
        output=str(folder) if folder and listed else None,
        warnings=result.warnings,
    )


def model_of(session: Session, problem: Problem) -> StoredModel:
    model = session.model_of(session.opened(problem))
    assert model is not None
    return model


def _asked_to_optimise(problem: Problem, given: Any) -> dict[str, Any] | None:
    if not isinstance(given, Mapping | bool):
        raise InputError(f"optimise is True, False, or the arguments of pf.optimise by name, not {brief(given)}.")
    return None if given is False else design_problem_of(problem, {} if given is True else given).stated()


def _design_problem(problem: Problem, stated: dict[str, Any]) -> "DesignProblem":
    """What came from the problem's file is read from there again, so that an edit counts."""
    return design_problem_of(problem, {} if stated["is_filed"] else stated["optimise"])


def modelled(problem: Problem, stated: dict[str, Any]) -> Problem:
    """The problem under whose model the request's calls are stored."""
    return _design_problem(problem, stated).family.whole if stated.get("optimise") else problem


def replay(
    session: Session, problem: Problem, stated: dict[str, Any], method: str | Estimator | None, fresh: bool = False
) -> tuple[Result | Optimum, dict[str, bytes]]:
    """The result so far, and the points that are owed next by their ids. The request is kept for the next trip."""
    estimator, model = _method(method, stated.get("method")), model_of(session, problem)
    count = session.executor.width = whole("count", stated.get("count", DEFAULT_COUNT), 1, MAX_WORKERS)
    inputs, drawn_for = problem_key(problem, model.name), stated.get("drawn_for")
    seed, learn_from = (stated.get(key) if drawn_for in (None, inputs) else None for key in ("seed", "learn_from"))
    request = Request(estimator, stated.get("cov"), stated.get("budget"), seed, fresh, learn_from=learn_from)
    request = replace(request, until=stated.get("until"))
    heard: list[events.Event] = []
    result: Result | Optimum
    with session.following(heard.append):
        problem = checked_problem(problem, stated.get("on_failure"))
        if stated.get("optimise"):
            result = optimise_in(session, _design_problem(problem, stated), request)
        else:
            [result] = execute(session, [problem], request)
    learn_from = next(event.learn_from for event in heard if isinstance(event, events.Started))
    kept = {"count": count, "seed": result.seed, "method": _described(estimator), "learn_from": learn_from}
    # A seed that the user did not choose is dropped once the problem changes, so that the next run can learn.
    kept["drawn_for"] = inputs if seed is None or drawn_for else None
    limits = {key: getattr(request, key) for key in ("cov", "budget") if key in stated}
    owed.save_request(model.store, result.run_id, model.number, stated | limits | kept)
    model = model_of(session, modelled(problem, stated))
    points = {owed.call_id(model.name, point): point for point in session.executor.owed[:count]}
    owed.note_asked(model.store, {key: owed.Asked(model.number, x, result.run_id) for key, x in points.items()})
    return result, points


def _described(method: Estimator) -> dict[str, Any]:
    """`settings` is None for a method that cannot be made again from text."""
    is_built_in = method.name in METHODS and type(method) is method_class(method.name)
    try:
        return {"name": method.name, "settings": json.loads(json.dumps(method.settings())) if is_built_in else None}
    except TypeError:
        return {"name": method.name, "settings": None}


def _method(given: str | Estimator | None, before: dict[str, Any] | None) -> Estimator:
    if given is not None or before is None:
        return as_method("adaptive" if given is None else given)
    if before["settings"] is None:
        raise InputError(f"This run's method '{before['name']}' is or holds an object of your own. Pass it as method=.")
    return as_method(before["name"], before["settings"])


def _flat(point: dict[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in point.items():
        flat |= {f"{name}[{i}]": x for i, x in enumerate(value)} if isinstance(value, list) else {name: value}
    return flat


def _write(folder: Path, points: list[dict[str, Any]], inputs: dict[str, Inputs], solver: object) -> None:
    """Nothing that may hold an answer is overwritten."""
    rows, table = [_flat(point) for point in points], folder / POINTS_FILE
    _keep_if_edited(table, ",".join(rows[0]))
    with writing(table) as file:
        csv.writer(file, lineterminator="\n").writerows([rows[0].keys(), *(row.values() for row in rows)])
    for key, point in inputs.items():
        if isinstance(solver, ExternalSolver) and not (folder / key).exists():
            try:
                partial = folder / f"{key}.partial"
                solver.prepare(partial, point)
                partial.rename(folder / key)
            except CallFailed as failure:
                raise InputError(f"The deck of {key} cannot be filled: {failure}. Tell it as a failure.") from None
            except OSError as error:
                raise InputError(f"{folder / key} cannot be written ({error.strerror}). Name another folder.") from None


def _keep_if_edited(table: Path, header: str) -> None:
    """A user may have typed answers into the last trip's table, and not told them yet."""
    if not table.is_file():
        return
    lines = table.read_bytes().splitlines()
    if lines[:1] != [header.encode()] or len({line.count(b",") for line in lines}) > 1:
        names = (table.with_name(f"{table.stem}-{number}.csv") for number in itertools.count(1))
        table.rename(next(name for name in names if not name.exists()))
