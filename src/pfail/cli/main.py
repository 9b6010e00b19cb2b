"""The entry point: every error becomes one line and an exit status."""

import atexit
import contextlib
import gc
import os
import signal
import sys
from typing import Any, NoReturn

from pfail.common.errors import PfailError, SolverError
from pfail.common.own_files import mark_as_own


class _Interrupted(BaseException):
    """Ctrl-C, SIGTERM or a closed terminal. Unlike KeyboardInterrupt, the command-line library lets it pass."""


def _interrupt(number: int, _: Any) -> NoReturn:
    raise _Interrupted(number)


def _fail(message: str, status: int) -> NoReturn:
    print(f"pfail: {' '.join(message.splitlines())}", file=sys.stderr)
    sys.exit(status)


def main(arguments: list[str] | None = None) -> NoReturn:
    atexit.register(gc.freeze)  # Python's last search for garbage takes half a second with scikit-learn loaded
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _interrupt)
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as under nohup
        signal.signal(signal.SIGHUP, _interrupt)
    try:
        from pfail.cli.commands import app

        status = app(arguments, prog_name="pfail", standalone_mode=False)
        sys.stdout.flush()
        mark_as_own(1)
    except _Interrupted as interruption:
        _fail("Interrupted. Finished calls are stored, and the same command resumes.", 128 + interruption.args[0])
    except PfailError as error:
        _fail(str(error), 1 if isinstance(error, SolverError) else 2)
    except BrokenPipeError:  # the reader, such as head, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(0)
    except MemoryError:
        _fail("The machine ran out of memory. Ask for fewer samples.", 2)
    except Exception as error:
        if not hasattr(error, "format_message"):  # a usage error has it, whichever Click this Typer uses
            raise
        usage = error.format_message()
        _fail(f"{usage}{'' if usage.endswith(('.', '?', ')')) else '.'} See pfail --help.", 2)
    sys.exit(status or 0)
