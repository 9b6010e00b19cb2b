"""Brings one MLflow run up to date with a message. It runs in the tracker's own process."""

import contextlib
import os
import tempfile
import time
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from filelock import FileLock
from mlflow import MlflowClient, set_tracking_uri
from mlflow.entities import Metric, Param, RunTag
from mlflow.exceptions import MlflowException

_KEY = "pfail.run"
_KIND = {"mlflow.experimentKind": "custom_model_development"}  # its pages then open on runs, not on traces
_SQLITE = "sqlite:///"


def send(message: dict[str, Any]) -> str:
    """An empty text if all went well, or else what went wrong."""
    try:
        uri = message["uri"]
        database = (
            Path(unquote(uri.removeprefix(_SQLITE).partition("?")[0])).absolute() if uri.startswith(_SQLITE) else None
        )
        if database:
            database.parent.mkdir(parents=True, exist_ok=True)
        # Two processes that create one database, experiment or run at once would fail or make twins.
        with FileLock(f"{database}.lock", timeout=60) if database else contextlib.nullcontext():
            if database and not database.exists():
                _create(database)
            client = _client(uri, database)
            run = _find_or_start(client, message, database)
        _update(client, run, message)
    except Exception as error:
        return f"{type(error).__name__}: {' '.join(str(error).split())[:160]}"
    return ""


def _client(uri: str, database: Path | None) -> Any:
    """Older versions take an artifact's server from the global address, and make a folder where they are opened."""
    if database is None:
        set_tracking_uri(uri)
        return MlflowClient(uri)
    place, mark, options = uri.removeprefix(_SQLITE).partition("?")
    uri = uri if os.path.isabs(place) else f"{_SQLITE}{Path.cwd().as_posix()}/{place}{mark}{options}"
    set_tracking_uri(uri)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return MlflowClient(uri)


def _create(database: Path) -> None:
    """Build the tables under another name, since a database left half built by a kill never opens again."""
    import sqlalchemy
    from mlflow.store.db import utils

    partial = database.with_name(database.name + ".partial")
    for stale in (partial, Path(f"{partial}-journal")):
        stale.unlink(missing_ok=True)
    engine = sqlalchemy.create_engine(sqlalchemy.URL.create("sqlite", database=str(partial)))
    sqlalchemy.event.listen(engine, "connect", lambda db, _: db.execute("PRAGMA synchronous = OFF"))
    try:
        utils._initialize_tables(engine)
    except (AttributeError, TypeError):  # a private function of MLflow's; its client can do the same, less safely
        return
    finally:
        engine.dispose()
    os.replace(partial, database)


def _experiment(client: Any, name: str, database: Path | None) -> str:
    name = name[:400]
    while (found := client.get_experiment_by_name(name)) and found.lifecycle_stage != "active":
        name += " (new)"  # a deleted experiment blocks its name
    if found:
        return found.experiment_id
    try:  # without a location, artifacts would go to the working directory
        return client.create_experiment(name, (database.parent / "artifacts").as_uri() if database else None, _KIND)
    except MlflowException:
        if found := client.get_experiment_by_name(name):
            return found.experiment_id
        raise


def _find(client: Any, experiment: str, key: str) -> Any:
    return next(iter(client.search_runs([experiment], f"tags.`{_KEY}` = '{key}'", max_results=1)), None)


_parents: dict[tuple[str, str], str] = {}


def _find_or_start(client: Any, message: dict[str, Any], database: Path | None) -> Any:
    outer = message["outer_run"]
    experiment = (
        client.get_run(outer).info.experiment_id if outer else _experiment(client, message["experiment"], database)
    )
    key, parent = message["key"], outer
    if message["parent"]:  # a repeat that two studies share is a child of each
        key = f"{message['parent']}.{key}"
        parent = _parents.get((message["uri"], message["parent"]))
        parent = (
            parent or _find_or_start(client, message | {"key": message["parent"], "parent": None}, database).info.run_id
        )
    key = f"{outer}.{key}" if outer else key
    tags = {_KEY: key} | ({"mlflow.parentRunId": parent} if parent else {})
    run = _find(client, experiment, key) or client.create_run(experiment, tags=tags, run_name=message.get("name", key))
    if not message["parent"]:
        _parents[message["uri"], message["key"]] = run.info.run_id
    return run


def _update(client: Any, run: Any, message: dict[str, Any]) -> None:
    """The step of a metric is the number of solver calls. Unknown and infinite values are left out."""
    run_id, now, logged = run.info.run_id, int(time.time() * 1000), dict(run.data.metrics)
    last, final = logged.get("calls", -1), message.get("metrics", {})
    rows = {int(row["calls"]): row for row in message.get("history", []) if row["calls"] > last}
    step = int(final.get("calls") or 0)
    changed = {
        name: value
        for name, value in final.items()
        if step > last or (step == last or not step) and logged.get(name) != value
    }
    rows[step] = rows.get(step, {}) | changed
    client.log_batch(
        run_id,
        [Metric(name, float(x), now, at) for at, row in rows.items() for name, x in row.items() if x is not None],
        [Param(name, str(x)[:6000]) for name, x in message.get("params", {}).items() if name not in run.data.params],
        [RunTag(name, str(x)[:5000]) for name, x in message.get("tags", {}).items()],
    )
    for name, text in message.get("artifacts", {}).items():
        client.log_text(run_id, text, name)
    if message["status"] == "RUNNING" and run.info.status != "RUNNING":
        client.update_run(run_id, status="RUNNING")
    elif message["status"] not in ("RUNNING", "") or (not message["status"] and not run.data.params and not logged):
        client.set_terminated(run_id, message["status"] or "FINISHED")
