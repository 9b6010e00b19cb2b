"""A run's progress: live on a terminal, or as lines of a log."""

import contextlib
import os
import stat
import sys
import threading
import time
from collections.abc import Iterator

from rich.console import Console
from rich.live import Live
from rich.spinner import Spinner
from rich.table import Table
from rich.text import Text

from pfail.core.forecast import still_needed
from pfail.pipeline import events
from pfail.pipeline.session import watching

# Seconds before a log's first line about progress. The wait doubles from there, so a week's run stays readable.
_FIRST_LINE_TO_A_FILE, _FIRST_LINE_TO_A_PIPE, _LONGEST_SILENCE = 2.0, 60.0, 600.0


class _Progress:
    def __init__(self) -> None:
        self._title, self._calls, self._estimate, self._finished = "starting", 0, "", 0
        self.run_id = ""

    def __call__(self, event: events.Event) -> None:
        if isinstance(event, events.Started):
            self.run_id = event.run_id
            self._title, self._calls, self._estimate = str(event.settings["method"]), 0, ""
        elif isinstance(event, events.Called):
            self._calls = event.calls
        elif isinstance(event, events.Stepped):
            pf, cov, self._calls = event.metrics["pf"], event.metrics["cov"], int(event.metrics["calls"] or 0)
            self._estimate = f"   Pf {pf:.3e}" + (f"   CoV {min(cov, 9.99):.1%}" if cov is not None else "")
            needs = still_needed(event.metrics)
            self._estimate += f"   needs {needs}" if needs else ""
        elif isinstance(event, events.Finished):
            self._finished += 1

    def __str__(self) -> str:
        done = f"   runs done {self._finished}" if self._finished > 1 else ""
        return f"{self._title}   calls {self._calls:,}{self._estimate}{done}"

    def __rich__(self) -> Text:
        return Text(f"{self}   {self.run_id}")


@contextlib.contextmanager
def live() -> Iterator[None]:
    progress, line = _Progress(), Table.grid(padding=(0, 1))
    line.add_row(Spinner("dots"), progress)
    with Live(line, console=Console(stderr=True), transient=True, refresh_per_second=8), watching(progress):
        yield


@contextlib.contextmanager
def logged() -> Iterator[None]:
    is_to_a_file = any(stat.S_ISREG(os.fstat(stream).st_mode) for stream in (1, 2))
    wait = _FIRST_LINE_TO_A_FILE if is_to_a_file else _FIRST_LINE_TO_A_PIPE
    progress, ended = _Progress(), threading.Event()

    def log(wait: float) -> None:
        while not ended.wait(wait):
            print(
                f"{time.strftime('%Y-%m-%d %H:%M:%S')}   run {progress.run_id}   {progress}",
                file=sys.stderr,
                flush=True,
            )
            wait = min(2 * wait, _LONGEST_SILENCE)

    threading.Thread(target=log, args=(wait,), daemon=True).start()
    try:
        with watching(progress):
            yield
    finally:
        ended.set()
