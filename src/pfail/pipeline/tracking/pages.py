"""Addresses of MLflow's pages, and the saved view that gives its table of runs useful columns."""

import json
import urllib.parse

_OF_RUNS = "workflowType=machine_learning"  # without it, MLflow opens its pages about traces
_VIEW = "pfail"
VIEW_TAG = f"mlflow.sharedViewState.{_VIEW}"
_COLUMNS = (
    "tags.`value`",
    "tags.`verdict`",
    "metrics.`pf`",
    "metrics.`beta`",
    "metrics.`cov`",
    "metrics.`calls`",
    "tags.`doubts`",
)
ALL_EXPERIMENTS = f"/#/experiments?{_OF_RUNS}"


def view(expanded: str | None = None) -> str:
    """An experiment's tag. Newer versions of MLflow read the `state`, and older ones the same keys beside it."""
    state = {"selectedColumns": _COLUMNS, "runsExpanded": {expanded: True} if expanded else {}}
    return json.dumps({"name": "pfail", "createdAt": 0, "updatedAt": 0, "state": json.dumps(state)} | state)


def pf_against_calls(experiment: str, run: str) -> str:
    query = {
        "runs": [run],
        "metric": "pf",
        "experiments": [experiment],
        "plot_metric_keys": ["pf"],
    }
    stated = urllib.parse.urlencode({key: json.dumps(value, separators=(",", ":")) for key, value in query.items()})
    return f"/#/metric?{stated}&x_axis=step&show_point=true&{_OF_RUNS}"


def table_of_runs(experiment: str) -> str:
    return f"/#/experiments/{experiment}/runs?viewStateShareKey={_VIEW}&{_OF_RUNS}"


def of_run(experiment: str, run: str) -> str:
    return f"/#/experiments/{experiment}/runs/{run}?{_OF_RUNS}"
