"""What `ui` and `sync` ask of a store's own MLflow database. It runs in a process of its own, as the sender does."""

import contextlib
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pfail.pipeline.tracking import local, pages
from pfail.pipeline.tracking.sender import client_for


def answer(request: tuple[str, Path, tuple[Any, ...]]) -> Any:
    """What the query of that name gives; or a text that says what went wrong."""
    name, folder, arguments = request
    try:
        local.require_readable(folder / local.DATABASE)
        client = client_for(local.database_uri(folder), folder / local.DATABASE)
        return _running(client) if name == "running" else _to_open(client, *arguments)
    except Exception as error:
        return str(error)[:200]


def _to_open(client: Any, run_id: str | None, takes_latest: bool) -> tuple[str, str, bool] | None:
    """(its experiment, MLflow's id for it, whether it has Pf by calls). The experiment's view is set to show it."""
    named = (_runs(client, f"tags.`{tag}` = '{run_id}'") for tag in (local.KEY, "pfail.id") if run_id)
    run = next(itertools.chain.from_iterable(named), None)
    if run is None and takes_latest:
        every = _runs(client, f"tags.`{local.KEY}` LIKE '%'")
        run = next((each for each in every if "mlflow.parentRunId" not in each.data.tags), None)
    if run is None:
        return None
    experiment, own = run.info.experiment_id, run.info.run_id
    with contextlib.suppress(Exception):  # a store that cannot be written keeps the view that it has
        client.set_experiment_tag(experiment, pages.VIEW_TAG, pages.view(own))
    return experiment, own, len({metric.step for metric in client.get_metric_history(own, "pf")}) > 1


def _running(client: Any) -> dict[str, str]:
    """The experiment's name, by the key of each run that MLflow takes to be running."""
    runs = _runs(client, f"attributes.status = 'RUNNING' AND tags.`{local.KEY}` LIKE '%'")
    return {run.data.tags[local.KEY]: client.get_experiment(run.info.experiment_id).name for run in runs}


def _runs(client: Any, condition: str) -> Iterator[Any]:
    """Latest first."""
    experiments, token = [experiment.experiment_id for experiment in client.search_experiments()], None
    while experiments:
        page = client.search_runs(experiments, condition, page_token=token)
        yield from page
        token = page.token
        if not token:
            return
