"""Live progress on a terminal, and the printing of results."""

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import Any

from pfail.pipeline import events
from pfail.pipeline.session import watching

UNFINISHED = 3


class _Progress:
    def __init__(self) -> None:
        self._title, self._calls, self._estimate, self._finished = "starting", 0, "", 0

    def __call__(self, event: events.Event) -> None:
        if isinstance(event, events.Started):
            self._title, self._calls, self._estimate = str(event.settings["method"]), 0, ""
        elif isinstance(event, events.Called):
            self._calls = event.calls
        elif isinstance(event, events.Stepped):
            pf, cov, self._calls = event.metrics["pf"], event.metrics["cov"], int(event.metrics["calls"] or 0)
            self._estimate = f"   Pf {pf:.3e}" + (f"   CoV {min(cov, 9.99):.1%}" if cov is not None else "")
        elif isinstance(event, events.Finished):
            self._finished += 1

    def __rich__(self) -> Any:
        from rich.text import Text

        return Text(
            f"{self._title}   calls {self._calls:,}{self._estimate}"
            + f"   runs done {self._finished}" * (self._finished > 1)
        )


@contextlib.contextmanager
def working() -> Iterator[None]:
    """Show progress if a person is watching. What a model prints goes to standard error, away from the result."""
    with contextlib.ExitStack() as stack:
        is_watched = sys.stdout.isatty() and sys.stderr.isatty()
        stack.enter_context(_stdout_to_stderr())
        if is_watched:
            from rich.console import Console
            from rich.live import Live
            from rich.spinner import Spinner
            from rich.table import Table

            progress, line = _Progress(), Table.grid(padding=(0, 1))
            line.add_row(Spinner("dots"), progress)
            stack.enter_context(Live(line, console=Console(stderr=True), transient=True, refresh_per_second=8))
            stack.enter_context(watching(progress))
        yield


@contextlib.contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def show(outcome: Any, as_json: bool, unfinished: bool = False) -> int:
    """Print a result, and give the exit status."""
    print(outcome.to_json() if as_json else outcome)
    return UNFINISHED if unfinished else 0
