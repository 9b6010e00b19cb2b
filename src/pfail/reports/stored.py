"""Finds what to report in a store, and the other runs there that a reader must know of."""

import os
from dataclasses import dataclass, field, replace
from typing import Any

from pfail.common.errors import InputError
from pfail.core.result import Result
from pfail.core.verdict import State, judge
from pfail.experiments.plan import Plan
from pfail.experiments.study import Study
from pfail.pipeline.records import full_id, in_brief
from pfail.pipeline.status import runs_in
from pfail.problem.analysis import Analysis, hashed
from pfail.questions.experiment import Experiment
from pfail.questions.fragility.outcome import Fragility
from pfail.questions.optimum import Optimum
from pfail.questions.sensitivity import Sensitivity
from pfail.questions.solve import Solved, solved_for
from pfail.questions.sweep import Sweep
from pfail.questions.validation import Validation
from pfail.store.tables import Store

_KINDS: dict[str, type[Experiment]] = {
    kind.kind: kind for kind in (Fragility, Optimum, Plan, Sensitivity, Study, Sweep, Validation)
}
_WITH_NO_RESULT = {
    "failed": "failed",
    "interrupted": "was interrupted",
    "running": "is still running",
    "waiting": "is waiting for calls",
}
_OPENED_RUNS = 200  # the latest of the problem, whose records are read to compare them
_LISTED_CHANGES = 5
_MUCH_NARROWER = 0.5  # as a ratio of CoVs


@dataclass(frozen=True)
class Surroundings:
    notices: list[str] = field(default_factory=list)
    """What a reader must know before taking this for the answer."""
    others: list[dict[str, Any]] = field(default_factory=list)
    """The store's other runs of the problem, latest first, as `status` has them."""
    parent: str | None = None
    solved: list[Solved] = field(default_factory=list)


def stored_subject(store: Store, start: str | None) -> Result | Experiment:
    name = full_id(store, start) if start else None
    if found := store.record(name):
        return _subject_of(store, *found)
    run = next((run for run in runs_in(store) if name in (None, run["run_id"])), None)
    if run is None:
        raise InputError(f"The store {store.folder} has no finished run. Run one, or name another store.")
    state = _WITH_NO_RESULT.get(run["state"], "was interrupted")
    raise InputError(f"Run {run['run_id']} of {run['name']} {state}, so it has no result. Finish it, then report it.")


def with_stored_analysis(result: Result, store: Store) -> Result:
    found = store.record(result.run_id) if result.run_id and not result.analysis else None
    return replace(result, analysis=_subject_of(store, *found).analysis) if found else result


def surroundings(subject: Result | Experiment, store: Store | None, is_latest: bool = False) -> Surroundings:
    """With `is_latest`, nobody chose the subject, so a later run of any problem is worth a notice."""
    notices = _changed_files(subject.analysis or Analysis())
    if store is None or not subject.run_id:
        return Surroundings(notices)
    runs, record = list(runs_in(store)), store.record(subject.run_id)
    saved = record[2].get("saved", 0) if record else float("inf")
    later = [run for run in runs if run["state"] in _WITH_NO_RESULT and (run["updated"] or 0) > saved]
    later = [run for run in later if is_latest or run["name"] == subject.name]
    others = [run for run in runs if run["name"] == subject.name and not run["parent"]]
    others = [run for run in others if run["run_id"] != subject.run_id]
    better = _compare(subject, others[:_OPENED_RUNS], store)
    better += subject.better_in(store) if isinstance(subject, Experiment) else []
    notices = [*(_later(run, subject) for run in later[:1]), *better, *notices]
    solved = solved_for(subject, store) if isinstance(subject, Result) else []
    return Surroundings(notices, others, store.parent_of(subject.run_id), solved)


def _subject_of(store: Store, name: str, kind: str, record: dict[str, Any]) -> Result | Experiment:
    if kind != "run":
        return _KINDS[kind].from_dict(record)
    result = Result.from_dict(record["results"][0])
    if result.analysis:
        return result
    if "variables" in record["context"]:  # as earlier releases kept it
        context = record["context"]
        kept = {key: context[key] for key in ("settings", "limits", "variables", "variable_count", "correlations")}
        return replace(result, analysis=Analysis(software=context["software"], **kept))  # type: ignore[typeddict-item]
    parent = store.parent_of(name)
    study = store.record(parent) if parent else None
    return replace(result, analysis=study[2].get("analysis") if study else None)


def _later(run: dict[str, Any], subject: Result | Experiment) -> str:
    what = f"A later run of {run['name']}, {run['run_id']},"
    what = f"A later study or sweep of {run['name']}" if run["parent"] else what
    what = "A later attempt to take this run further" if run["run_id"] == subject.run_id else what
    shown = "shows the result from before that" if run["name"] == subject.name else "is about another problem"
    return f"{what} {_WITH_NO_RESULT[run['state']]}. This page {shown}."


def _compare(subject: Result | Experiment, others: list[dict[str, Any]], store: Store) -> list[str]:
    """Marks whether each run had the same inputs, and names one that is better or that disagrees."""
    inputs, same = (subject.analysis or {}).get("inputs"), []
    for run in others:
        found = store.record(run["run_id"]) if run["state"] not in _WITH_NO_RESULT else None
        found = found if found and found[1] == "run" else None
        theirs = found and (found[2]["results"][0].get("analysis") or {}).get("inputs")
        run["inputs"] = "unknown" if not (inputs and theirs) else "the same" if theirs == inputs else "other"
        same += [Result.from_dict(found[2]["results"][0])] if found and run["inputs"] == "the same" else []
    sound = [result for result in same if _is_sound(result)]
    if not (isinstance(subject, Result) and sound):
        return []
    best = min(sound, key=lambda result: result.cov or float("inf"))
    if not _is_sound(subject) or (best.cov or 1) < _MUCH_NARROWER * (subject.cov or 1):
        return [f"Run {best.run_id} of the same inputs has a better result: {in_brief(best.to_dict())}."]
    return [
        f"Run {result.run_id} of the same inputs has an interval that does not overlap this one: "
        f"{in_brief(result.to_dict())}. One of the two may have missed a way to fail."
        for result in sound
        if result.ci and subject.ci and (result.ci[0] > subject.ci[1] or result.ci[1] < subject.ci[0])
    ][:1]


def _is_sound(result: Result) -> bool:
    return judge(result, None).state is State.NO_TARGET


def _changed_files(analysis: Analysis) -> list[str]:
    """A file that is not there has not changed: the page may be made on another machine."""
    now = ((file, hashed(file["path"])) for file in analysis.get("files", []))
    names = [os.path.basename(file["path"]) for file, found in now if found and found["sha256"] != file["sha256"]]
    is_the_problem = len(names) == 1 and names[0].endswith(".toml")
    free = " If only its [report] has changed, run it again, which costs no call." if is_the_problem else ""
    listed = ", ".join(names[:_LISTED_CHANGES]) + (" and more" if len(names) > _LISTED_CHANGES else "")
    return [f"Changed since this was run: {listed}. This page is about the earlier contents.{free}"] if names else []
