"""What a command shows while it works, and when it is done."""

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import Any

UNFINISHED = 3


@contextlib.contextmanager
def working(logs: bool = True) -> Iterator[None]:
    """Show progress if a person is watching, or else log it. What a model prints goes to standard error."""
    from pfail.cli import progress

    shown: contextlib.AbstractContextManager[None] = contextlib.nullcontext()
    if sys.stdout.isatty() and sys.stderr.isatty():
        shown = progress.live()
    elif logs:
        shown = progress.logged()
    with _stdout_to_stderr(), shown:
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


def show(outcome: Any, as_json: bool, unfinished: bool = False, csv: str | None = None) -> int:
    """Print a result, write its table if that is wanted, and give the exit status."""
    print(outcome.to_json() if as_json else outcome)
    if csv:
        outcome.to_csv(csv)
    return UNFINISHED if unfinished else 0
