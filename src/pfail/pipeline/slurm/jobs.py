"""The jobs that a store has out."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pfail.common.errors import PfailError, SolverError, require
from pfail.pipeline.slurm.folders import JobFolder
from pfail.store.tables import Store

FINISHED = "finished, and not yet collected"


def jobs_of(store: str | os.PathLike[str]) -> list[dict[str, str]]:
    """Each one's `job` and `state`, from one query."""
    folder = Path(store).expanduser().absolute()
    each, states, absent = [own for own in JobFolder.all_in(folder) if own.job], {}, "ended with no answer"
    if not all(own.has_answer for own in each):
        try:
            with _queue(folder) as queue:
                states = queue.states()
        except PfailError as error:
            absent = f"unknown: {str(error).rstrip('.')}"
    return [{"job": own.job, "state": FINISHED if own.has_answer else states.get(own.job, absent)} for own in each]


def cancel(store: str | os.PathLike[str] = "pfail-runs") -> int:
    """End the store's Slurm jobs that have not finished, and return how many. The answers of the others are kept."""
    with Store(store, create=False) as opened:
        out = [own.job for own in JobFolder.all_in(opened.folder) if own.job and not own.has_answer]
        if not out:
            return 0
        with _queue(opened.folder) as queue:
            from pfail.pipeline.slurm.queue import ENDED

            states = queue.states()
            out = [job for job in out if states.get(job, ENDED[0]) not in ENDED]
            if out:
                queue.end(out)
    return len(out)


@contextlib.contextmanager
def _queue(store: Path) -> Iterator[Any]:
    require("psij", "slurm", "Slurm needs PSI/J")
    from pfail.pipeline.slurm.queue import Queue, Refused

    try:
        yield Queue(store)
    except Refused as words:
        raise SolverError(f"Slurm said: {words}.") from None
