"""One ordinary analysis at the means or at a design point, for a check by hand."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from pfail.common.errors import InputError, SolverError, as_path, one_of
from pfail.common.formula import Formula
from pfail.common.types import Arrays
from pfail.core.maps import Snapshot
from pfail.core.result import Result
from pfail.core.summary import summarise
from pfail.pipeline.analysis import rules_of
from pfail.pipeline.cluster import is_cluster
from pfail.pipeline.evaluator import Evaluator
from pfail.pipeline.export import writing
from pfail.pipeline.records import latest_run_of, with_stored_maps
from pfail.pipeline.request import PathLike
from pfail.pipeline.run import checked_problem
from pfail.pipeline.session import Session
from pfail.problem.analysis import Analysis, unit_of_check
from pfail.problem.functions import named_values
from pfail.problem.limit_state import LimitState
from pfail.problem.means import at_means
from pfail.problem.outputs import place_of
from pfail.problem.problem import Problem
from pfail.questions.outcome import Outcome
from pfail.questions.tables import SIGNED_PERCENT, Table
from pfail.solvers.by_hand import ByHand
from pfail.store.tables import Store

MEANS, DESIGN_POINT = "means", "design-point"
_JOURNAL_KEY, _POINT_FILE = "solved", "point.csv"


@dataclass(frozen=True, kw_only=True)
class Solved(Outcome):
    """Each of `rows` has a `quantity`, its value from the `solver` and from the `surrogate`, and a check's `limit`."""

    kind: ClassVar[str] = "solve"
    at: str
    folder: str
    rows: list[dict[str, Any]]
    run_calls: int = 0
    """Those that the run had when its surrogate was asked."""

    def table(self) -> Table:
        columns = [("quantity", "Quantity", ""), ("unit", "Unit", ""), ("solver", "Solver", ".5g")]
        columns += [
            ("surrogate", "Surrogate", ".5g"),
            ("miss", "Difference", SIGNED_PERCENT),
            ("limit", "Limit", ".5g"),
        ]
        return Table([x for x in columns if any(row.get(x[0]) is not None for row in self.rows)], self.rows)

    def opening(self) -> list[str]:
        return [f"One analysis at {self.at}. Its files are in {self.folder}."]


def solve(
    problem: Problem,
    at: str = DESIGN_POINT,
    output: PathLike = "pfail-solved",
    *,
    check: str | None = None,
    workers: Any = 1,
    store: PathLike | None = "pfail-runs",
) -> Solved:
    """Call the solver once, and keep its whole folder. The run's report then sets the result beside the surrogate's.

    Args:
        at: "means", or "design-point" for that of the problem's latest run in the `store`.
        output: a new or empty folder.
        check: the one whose design point it is; the governing one if not given.
        workers: `pf.Slurm()` makes the call a job. The nodes must then see the `output`.
    """
    if is_cluster(workers) and workers != "slurm":
        raise InputError("A Dask worker cannot leave a call's files here. Solve on this machine, or on Slurm.")
    at = str(at).strip().lower().replace("_", "-").replace(" ", "-")
    one_of("point to solve at", at, (DESIGN_POINT, MEANS))
    if check is not None and at == MEANS:
        raise InputError("The means are the same for every check. Leave out the check.")
    folder = _empty_folder(output)
    problem = checked_problem(problem, "stop").replace(retries=0)  # another try would take the place of its files
    with Session(problem, workers, store, False) as session:
        problem = session.opened(problem)
        if isinstance(problem.solver, ByHand):
            raise InputError("pfail cannot start this solver. The report has the design values, to solve by hand.")
        model = session.model_of(problem)
        run = latest_run_of(problem, model) if model else None
        run = run and with_stored_maps(run, session.store)
        title, expected = _at_the_means(problem, run) if at == MEANS else _at_the_design_point(problem, run, check)
        _write_point(folder / _POINT_FILE, problem, expected.variables)
        session.executor.scope.keeps_folders_in = folder
        session.executor.place()
        evaluator = Evaluator(problem, session.executor, model=model, solves_again=True)
        rows = _compared(LimitState(problem, evaluator), evaluator, expected, folder)
        labels = {"name": problem.name, "run_id": run.run_id if run else "", "run_calls": run.calls if run else 0}
        solved = Solved(at=title, folder=str(folder), rows=rows, solver_runs=evaluator.solver_runs, **labels)  # type: ignore[arg-type]
        if run and session.store:
            kept = [own for own in solved_for(run, session.store) if own.at != title] + [solved]
            text = json.dumps([own.to_dict() for own in kept])
            session.store.write_journal(run.run_id, _JOURNAL_KEY, {"json": np.array(text)})
    return solved


def solved_for(run: Result, store: Store) -> list[Solved]:
    """Those that were made since the run last went further."""
    kept = store.read_journal(run.run_id, _JOURNAL_KEY)
    each = map(Solved.from_dict, json.loads(str(kept["json"])) if kept else [])
    return [own for own in each if own.run_calls == run.calls]


def _empty_folder(output: PathLike) -> Path:
    folder = as_path("The output", output).absolute()
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{output} is there already, and its files might be lost. Name a new or empty folder.")
    return folder


def _at_the_means(problem: Problem, run: Result | None) -> tuple[str, Snapshot]:
    return "the means", run.maps.at_means if run and run.maps else _unpredicted(problem, at_means(problem.space))


def _at_the_design_point(problem: Problem, run: Result | None, name: str | None) -> tuple[str, Snapshot]:
    if run is None:
        raise InputError(
            f"The store has no run of {problem.name} as it is now, so it has no design point. Run it first."
        )
    summary = summarise(run)
    checks = {check.name: check for check in summary.checks}
    name = next(iter(checks)) if name is None else name
    one_of("check", name, checks)
    point = checks[name].details.get("standard_point")
    if not (point and summary.has_settled):
        raise InputError(f"Run {run.run_id} has no design point for '{name}'. Let the default method finish a run.")
    title = "the design point" + (f" of {name}" if len(checks) > 1 else "")
    if run.maps and name in run.maps.at_design_points:
        return title, run.maps.at_design_points[name]
    return title, _unpredicted(problem, problem.space.everything(np.array([point])))


def _unpredicted(problem: Problem, variables: Arrays) -> Snapshot:
    return Snapshot(variables, np.full(len(problem.own_modes), np.nan), {})


def _write_point(path: Path, problem: Problem, variables: Arrays) -> None:
    rows = [
        {"variable": f"{name}[{index}]" if values.ndim > 1 else name, "value": value, "unit": problem.units.get(name)}
        for name, values in variables.items()
        for index, value in enumerate(values.ravel().tolist())
    ]
    with writing(path) as file:
        file.write(Table([(key, key, "") for key in ("variable", "value", "unit")], rows).csv())


def _compared(state: LimitState, evaluator: Evaluator, expected: Snapshot, folder: Path) -> list[dict[str, Any]]:
    problem, variables = state.problem, expected.variables
    s, outputs = evaluator.solve({name: variables[name] for name in problem.response_inputs}, 1, trial=False)
    if evaluator.failures:
        raise SolverError(f"The call failed: {evaluator.failures[0]['cause'].rstrip('.')}. Its files are in {folder}.")
    if problem.checks:
        s = np.multiply(state.signs, problem.checks.demands(named_values(problem.solver, s, outputs), variables))
    limits = np.multiply(state.signs, problem.capacity_at(variables))[0]
    labels = Analysis(units=problem.units, checks=rules_of(problem))
    rows = [
        _row(_title(problem, k), unit_of_check(labels, name) or None, s[0, k], expected.demands[k])
        | {"limit": _plain_limit(limits[k])}
        for k, name in enumerate(problem.own_modes)
    ]
    arrays = dict(outputs[0] or {}) if outputs else {}
    for name, predicted in expected.fields.items():
        formula = problem.output_formulas.get(name, Formula([name]))
        if len(predicted) > 1 and arrays.keys() >= set(formula.names):
            values = formula({part: arrays[part][None] for part in formula.names})[0]
            if len(values) == len(predicted):
                peak = int(np.abs(values).argmax())
                quantity = f"{name}, at its peak: {place_of(arrays, name, peak)}"
                rows.append(_row(quantity, problem.units.get(name), values[peak], predicted[peak]))
    return rows


def _row(quantity: str, unit: str | None, solved: float, predicted: float) -> dict[str, Any]:
    row = {"quantity": quantity, "unit": unit, "solver": float(solved)}
    if np.isnan(predicted):
        return row
    return row | {"surrogate": float(predicted), "miss": float(predicted / solved - 1) if solved else None}


def _plain_limit(limit: float) -> float:
    """A check with an equals sign has its limit a hair further out."""
    return round(float(limit), 100) + 0.0


def _title(problem: Problem, mode: int) -> str:
    name = problem.own_modes[mode]
    if not (problem.checks and problem.checks.modes[mode].is_difference):
        return name
    return f"{name}, its least margin" + ("" if problem.times is None else " over time")
