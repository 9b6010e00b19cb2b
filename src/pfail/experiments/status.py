"""The runs of a store, finished or not."""

import datetime
import os
from dataclasses import dataclass, field
from typing import Any, ClassVar

from pfail.common.text import first_of
from pfail.core.forecast import still_needed
from pfail.pipeline.slurm.jobs import jobs_of
from pfail.pipeline.status import runs_of
from pfail.questions.outcome import Outcome
from pfail.questions.tables import SCIENTIFIC, Table


@dataclass(frozen=True, kw_only=True)
class Status(Outcome):
    """Each of `runs` has run_id, name, method, seed, state, calls, pf, cov, stop, calls_to_go, seconds_to_go,
    and the Unix time at which it was updated.
    """

    kind: ClassVar[str] = "status"
    runs: list[dict[str, Any]]
    jobs: list[dict[str, str]] = field(default_factory=list)
    """The `job` and the `state` of each call that is out on Slurm."""

    def table(self) -> Table:
        columns = [
            ("run_id", "Run", ""),
            ("name", "Problem", ""),
            ("method", "Method", ""),
            ("state", "State", ""),
            ("calls", "Calls", ",d"),
            ("pf", "Pf", SCIENTIFIC),
            ("cov", "CoV", ".1%"),
            ("when", "Updated", ""),
        ]
        return Table(columns, [run | {"when": _when(run["updated"]), "pf": run["pf"] or None} for run in self.runs])

    def remarks(self) -> list[str]:
        unfinished = [run for run in self.runs if run["state"] != "finished"]
        forecasts = [f"Run {run['run_id']} needs {still_needed(run)}." for run in unfinished if still_needed(run)]
        by_state: dict[str, list[str]] = {}
        for job in self.jobs:
            by_state.setdefault(job["state"], []).append(job["job"])
        queue = [f"Slurm jobs, {len(own):,} {state}: {first_of(own, 8)}." for state, own in sorted(by_state.items())]
        return [*queue, *forecasts, *(["Only a finished run has reached its target."] if unfinished else [])]


def status(store: str | os.PathLike[str] = "pfail-runs") -> Status:
    """The store's runs, latest first. A state is running, waiting, interrupted, failed, unfinished or finished."""
    return Status(name=str(store), runs=runs_of(store), jobs=jobs_of(store))


def _when(updated: float | None) -> str:
    return "" if updated is None else f"{datetime.datetime.fromtimestamp(updated):%Y-%m-%d %H:%M}"
