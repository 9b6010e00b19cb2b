"""Brings one MLflow run up to date with a message. It runs in the tracker's own process.

A message has the run's `key`, `parent` and `status`, and where it goes. It may have a `name`, `params`, `tags`,
`history`, `metrics`, `artifacts` as text and `files` in base 64. Its `edition` says which result a page shows.
With `only_if_known` it starts no run, unless it has the content for one under `if_new`.
"""

import base64
import contextlib
import os
import shutil
import tempfile
import time
from pathlib import Path
from typing import Any

from filelock import FileLock
from mlflow import MlflowClient, set_tracking_uri
from mlflow.entities import Metric, Param, RunTag
from mlflow.exceptions import MlflowException

from pfail.pipeline.tracking import local, pages
from pfail.pipeline.tracking.local import KEY, SQLITE

_EXPERIMENT_TAGS = {"mlflow.experimentKind": "custom_model_development", pages.VIEW_TAG: pages.view()}
_AS_OF, _STEP, _PAGE_EDITION = "pfail.as_of", "pfail.step", "pfail.report"
_PAGE, _PAGE_VERDICT = "report.html", "report_verdict"
_LONGEST_NAME = 230  # of an experiment; MLflow's column has 256 characters, and a word may be added
_LONGEST_TURN = 1800  # seconds for which other pfail processes may keep the database to themselves


def send(message: dict[str, Any]) -> str:
    """An empty text if all went well, or else what went wrong. {"reach": uri} only tries an address."""
    if not message:
        return ""
    try:
        uri = message.get("reach") or message["uri"]
        if database := local.database_of(uri):
            database.parent.mkdir(parents=True, exist_ok=True)
        # Two processes that create one database, experiment or run at once would fail or make twins.
        with FileLock(f"{database}.lock", timeout=_LONGEST_TURN) if database else contextlib.nullcontext():
            if database and not database.exists():
                _create(database)
            if "reach" in message:
                _reach(uri, database, message["is_own"])
            else:
                _deliver(client_for(uri, database), message, database)
    except Exception as error:
        return _in_words(error)
    return ""


def _in_words(error: BaseException) -> str:
    """The first cause is the plainest, such as a refused connection."""
    causes = [error]
    while (cause := causes[-1].__cause__ or causes[-1].__context__) and cause not in causes:
        causes.append(cause)
    error = causes[-1] if isinstance(causes[-1], OSError) else error
    return f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"


def _reach(uri: str, database: Path | None, is_own: bool) -> None:
    if database:
        (local.follow_move if is_own else local.require_readable)(database)
    try:
        client_for(uri, database).search_experiments(max_results=1)
    except MlflowException as error:
        if error.error_code != "PERMISSION_DENIED":  # it may still let this user log
            raise


def _deliver(client: Any, message: dict[str, Any], database: Path | None) -> None:
    run = _find_run(client, message, database, starts=not message.get("only_if_known"))
    if run is None and message.get("if_new"):
        _deliver(client, message | {"artifacts": {}, "only_if_known": False} | message["if_new"], database)
        run = _find_run(client, message, database, starts=False)
    if run is None or (message.get("is_late") and message.get("as_of", 0) < _as_of(run, message)):
        return
    _update(client, run, message)


def _as_of(run: Any, message: dict[str, Any]) -> float:
    """When the run's latest state was sent. A problem's files hold whatever has happened since."""
    return 0.0 if "files" in message else float(run.data.tags.get(_AS_OF, 0))


def client_for(uri: str, database: Path | None) -> Any:
    """Older versions take an artifact's server from the global address, and make a folder where they are opened."""
    if database is None:
        set_tracking_uri(uri)
        return MlflowClient(uri)
    place, mark, options = uri.removeprefix(SQLITE).partition("?")
    uri = uri if os.path.isabs(place) else f"{SQLITE}{Path.cwd().as_posix()}/{place}{mark}{options}"
    set_tracking_uri(uri)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return MlflowClient(uri)


def _create(database: Path) -> None:
    """Build the tables under another name, since a database left half built by a kill never opens again."""
    partial = database.with_name(database.name + ".partial")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        built = Path(folder) / local.DATABASE
        client_for(local.database_uri(built.parent), built).search_experiments(max_results=1)
        shutil.copyfile(built, partial)
    os.replace(partial, database)


def _experiment(client: Any, name: str, database: Path | None) -> str:
    name = name[:_LONGEST_NAME]
    while (found := client.get_experiment_by_name(name)) and found.lifecycle_stage != "active":
        name += " (new)"  # a deleted experiment blocks its name
    if found:
        return found.experiment_id
    try:  # without a location, artifacts would go to the working directory
        return client.create_experiment(
            name, (database.parent / local.ARTIFACTS).as_uri() if database else None, _EXPERIMENT_TAGS
        )
    except MlflowException:
        if found := client.get_experiment_by_name(name):
            return found.experiment_id
        raise


def _find(client: Any, experiment: str, tag: str, key: str) -> Any:
    return next(iter(client.search_runs([experiment], f"tags.`{tag}` = '{key}'", max_results=1)), None)


_parents: dict[tuple[str, str, str], str] = {}


def _find_run(client: Any, message: dict[str, Any], database: Path | None, starts: bool = True) -> Any:
    outer = message["outer_run"]
    experiment = client.get_run(outer).info.experiment_id if outer else message.get("experiment_id")
    experiment = experiment or _experiment(client, message["experiment"], database)
    key, parent = message["key"], outer
    if message["parent"]:  # a repeat that two studies share is a child of each
        key, of_parent = f"{message['parent']}.{key}", {"key": message["parent"], "parent": None}
        parent = _parents.get((message["uri"], experiment, message["parent"]))
        parent = parent or _find_run(client, message | of_parent, database).info.run_id
    key = f"{outer}.{key}" if outer else key
    run = _find(client, experiment, KEY, key)
    if not starts:
        return run or _find(client, experiment, "pfail.id", message["key"])
    tags = {KEY: key} | ({"mlflow.parentRunId": parent} if parent else {})
    start = _milliseconds(message.get("as_of" if message["parent"] else "since"))
    run = run or client.create_run(experiment, start, tags=tags, run_name=_name(message))
    if not message["parent"]:
        _parents[message["uri"], experiment, message["key"]] = run.info.run_id
    return run


def _milliseconds(moment: float | None) -> int | None:
    """A run's times are those of the work, and not of a delivery that may come days later."""
    return None if moment is None else int(moment * 1000)


def _name(message: dict[str, Any]) -> str:
    """In an experiment that is not named after the problem, a run is."""
    name, problem = message.get("name", message["key"]), message.get("problem")
    return (f"{problem[:80]}: {name}" if problem and not message["parent"] else name)[:250]


def _update(client: Any, run: Any, message: dict[str, Any]) -> None:
    run_id, status, tags = run.info.run_id, message["status"], dict(message.get("tags", {}))
    edition = message.get("edition")
    if status and edition and run.data.tags.get(_PAGE_EDITION, edition) != edition:
        _withdraw_page(client, run)
    for name, text in message.get("artifacts", {}).items():
        client.log_text(run_id, text, name)
    _log_files(client, run_id, message.get("files", {}))
    metrics, step = _new_metrics(run, message)
    if status:
        tags |= {_AS_OF: message.get("as_of", 0), _STEP: step}
        tags |= {"mlflow.runName": _name(message)} if "name" in message and run.info.run_name == message["key"] else {}
    elif edition:
        tags[_PAGE_EDITION] = edition
    known = run.data.tags
    tags = {name: "" if value is None else str(value)[:5000] for name, value in tags.items()}
    client.log_batch(
        run_id,
        metrics,
        [Param(name, str(x)[:6000]) for name, x in message.get("params", {}).items() if name not in run.data.params],
        [RunTag(name, text) for name, text in tags.items() if known.get(name, "") != text],
    )
    if status == "RUNNING" and run.info.status != "RUNNING":
        client.update_run(run_id, status="RUNNING")
    elif status not in ("RUNNING", ""):
        client.set_terminated(run_id, status, _milliseconds(message.get("as_of")))


def _new_metrics(run: Any, message: dict[str, Any]) -> tuple[list[Any], int]:
    """The step is the number of solver calls. Final values go at the highest, which MLflow's tables show.

    Unknown and infinite values are left out, or are NaN where an earlier value would stand in for them.
    """
    logged, final, now = dict(run.data.metrics), message.get("metrics", {}), int(time.time() * 1000)
    last = int(float(run.data.tags.get(_STEP, logged.get("calls", -1))))
    rows = {int(row["calls"]): row for row in message.get("history", []) if row["calls"] > last}
    step = max(int(final.get("calls") or 0), last, *rows, 0 if final else -1)
    if final.get("solver_runs") == 0 and step == last and "solver_runs" in logged:  # read again, it still cost that
        final = final | {"solver_runs": logged["solver_runs"]}
    seen = {*logged, *(name for row in rows.values() for name, value in row.items() if value is not None)}
    changed = {name: value for name, value in final.items() if step > last or logged.get(name) != value}
    rows[step] = rows.get(step, {}) | {
        name: float("nan") if x is None and name in seen else x for name, x in changed.items()
    }
    metrics = [Metric(name, float(x), now, at) for at, row in rows.items() for name, x in row.items() if x is not None]
    return metrics, step


def _log_files(client: Any, run_id: str, files: dict[str, str]) -> None:
    with tempfile.TemporaryDirectory() if files else contextlib.nullcontext("") as folder:
        for name, encoded in files.items():
            path = Path(folder) / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(base64.b64decode(encoded))
        if files:
            client.log_artifacts(run_id, folder)


def _withdraw_page(client: Any, run: Any) -> None:
    """It shows a result that the run no longer has."""
    client.log_text(run.info.run_id, "<p>The run has changed. Make its page again with pfail report.</p>", _PAGE)
    for tag in run.data.tags.keys() & {_PAGE_EDITION, _PAGE_VERDICT}:
        client.delete_tag(run.info.run_id, tag)
