"""Finished results in a store, and what keeps a worse one from hiding a better one."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from pfail.common.errors import InputError, Remark, brief
from pfail.core.maps import Maps
from pfail.core.result import Result
from pfail.pipeline.request import Request
from pfail.problem.keys import problem_key
from pfail.problem.mesh import MeshShape
from pfail.problem.problem import Problem
from pfail.store.model import StoredModel
from pfail.store.tables import Store

_LISTED_IDS = 5
_MAPS = "maps"


def full_id(store: Store, start: str) -> str:
    """Of the one run, plan, study or sweep whose id has this start. It need not have finished."""
    start = start.strip().lower()
    found = store.ids_that_start(start, _LISTED_IDS + 1)
    if not found:
        raise InputError(f"The store {store.folder} has no run {brief(start)}. pfail status lists its runs.")
    if len(found) > 1:
        listed = ", ".join(found[:_LISTED_IDS]) + (" and more" if len(found) > _LISTED_IDS else "")
        raise InputError(f"{brief(start)} is the start of several ids: {listed}. Give more of it.")
    return found[0]


def with_new_maps(result: Result, mesh: MeshShape | None, model: StoredModel | None) -> Result:
    """On the mesh of this run's calls, or else of stored ones. They take the place of the run's earlier maps."""
    maps = result.maps and replace(result.maps, mesh=mesh or (model.mesh if model else None))
    if model and (maps or model.store.read_journal(result.run_id, _MAPS)):
        model.store.write_journal(result.run_id, _MAPS, maps.to_arrays() if maps else {})
    return replace(result, maps=maps)


def with_stored_maps(result: Result, store: Store | None) -> Result:
    """Unless it has its own, or the store's run has since gone further."""
    found = store.record(result.run_id) if store and result.run_id and not result.maps else None
    if not (store and found and found[1] == "run" and found[2]["results"][0]["pf"] == result.pf):
        return result
    arrays = store.read_journal(result.run_id, _MAPS)
    return replace(result, maps=Maps.from_arrays(arrays)) if arrays else result


def top_runs(store: Store) -> Iterator[Result]:
    """Latest first, and none that is part of a study or a sweep."""
    for (name,) in store.database.rows(
        "SELECT id FROM records WHERE kind = 'run' AND parent IS NULL ORDER BY rowid DESC"
    ):
        if found := store.record(name):
            yield Result.from_dict(found[2]["results"][0])


def latest_run_of(problem: Problem, model: StoredModel) -> Result | None:
    inputs = problem_key(problem, model.name)
    return next((run for run in top_runs(model.store) if (run.analysis or {}).get("inputs") == inputs), None)


def in_brief(result: dict[str, Any]) -> str:
    cov = "" if result["cov"] is None else f" at a CoV of {result['cov']:.1%}"
    return f"Pf {result['pf'] or 0:.3e}{cov} after {result['calls']:,} calls"


def goes_less_far(request: Request, store: Store, name: str) -> str:
    """A note if the request stops short of the stored result of the same run."""
    found = store.record(name)
    if found is None:
        return ""
    stored, limits = found[2]["results"], found[2]["context"]["limits"]
    asked = limits["cov"]
    is_cut = request.most_calls < stored[0]["calls"] or request.most_seconds < stored[0]["solver_seconds"]
    is_cut |= bool(request.until) and "until" not in limits and stored[0]["stop"] == "target"
    covs = [result["cov"] for result in stored]
    is_looser = request.cov and asked and request.cov > asked and None not in covs and max(covs) <= request.cov
    note = f"The store keeps run {name}, which was asked to go further: {in_brief(stored[0])}."
    return note if is_cut or is_looser else ""


def with_earlier_noted(result: Result, store: Store | None, on_failure: str) -> Result:
    """A run that is taken up again may end with less of an answer than it had, or read its failed calls otherwise."""
    if store is None or (found := store.record(result.run_id)) is None:
        return result
    earlier, limits, notes = found[2]["results"][0], found[2]["context"]["limits"], []
    if result.stop in ("budget", "stalled") and earlier["stop"] == "target":
        again = "A run until the verdict" if "until" in limits else f"A cov of {limits['cov']:g}"
        notes.append(f"This run had reached its earlier target: {in_brief(earlier)}. {again} gives that result again.")
    if earlier["failed_calls"] and limits.get("on_failure", on_failure) != on_failure:
        interval = " and an interval of {:.3e} to {:.3e}".format(*earlier["ci"]) if earlier["ci"] else ""
        notes.append(
            f"This replaces the run's result with on_failure '{limits['on_failure']}': {in_brief(earlier)}{interval}. "
            "That setting gives it again."
        )
    return replace(result, warnings=[*result.warnings, *map(Remark, notes)])
