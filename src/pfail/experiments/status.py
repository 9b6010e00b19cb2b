"""The runs of a store, finished or not."""

import datetime
import os
from dataclasses import dataclass
from typing import Any, ClassVar

from pfail.pipeline.status import runs_of
from pfail.questions.outcome import Outcome
from pfail.questions.tables import SCIENTIFIC, Table


@dataclass(frozen=True, kw_only=True)
class Status(Outcome):
    """Each of `runs` has run_id, name, method, seed, state, calls, pf, cov, stop, and the Unix time it was updated."""

    kind: ClassVar[str] = "status"
    runs: list[dict[str, Any]]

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
        return Table(columns, [run | {"when": _when(run["updated"])} for run in self.runs])

    def remarks(self) -> list[str]:
        return (
            ["Only a finished run has reached its target."]
            if any(run["state"] != "finished" for run in self.runs)
            else []
        )


def status(store: str | os.PathLike[str] = "pfail-runs") -> Status:
    """The store's runs, latest first. A state is running, waiting, interrupted, failed, unfinished or finished."""
    return Status(name=str(store), runs=runs_of(store))


def _when(updated: float | None) -> str:
    return "" if updated is None else f"{datetime.datetime.fromtimestamp(updated):%Y-%m-%d %H:%M}"
