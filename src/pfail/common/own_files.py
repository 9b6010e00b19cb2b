"""Tells the files that pfail has written from the user's, by a mark in their time of change. An edit removes it."""

import contextlib
import os
import stat
from collections.abc import Iterator

from pfail.common.errors import InputError

_SECOND = 10**9
_MARK = 1_859_000  # nanoseconds past the second
_OF_INPUTS = (".toml", ".inp", ".py", ".xlsx", ".db")


def mark_as_own(file: str | os.PathLike[str] | int) -> None:
    with contextlib.suppress(OSError, TypeError):  # an unmarked file costs at most one repeated call
        found = os.stat(file)
        if stat.S_ISREG(found.st_mode):
            os.utime(file, ns=(found.st_atime_ns, found.st_mtime_ns // _SECOND * _SECOND + _MARK))


def is_own(found: os.stat_result) -> bool:
    """Also one that this process is printing to."""
    if found.st_mtime_ns % _SECOND == _MARK:
        return True
    with contextlib.suppress(OSError):
        return any(os.path.samestat(found, os.fstat(stream)) for stream in (1, 2))
    return False


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[None]:
    """Round the writing of a file that the user has named. A slip of the hand must not replace an input."""
    if os.path.isfile(path) and os.path.splitext(path)[1].lower() in _OF_INPUTS:
        raise looks_like_an_input(path)
    try:
        os.makedirs(os.path.dirname(os.path.abspath(path)), exist_ok=True)
        yield
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror}). Name another file.") from None
    mark_as_own(path)


def looks_like_an_input(path: str | os.PathLike[str]) -> InputError:
    return InputError(f"{path} is there already, and looks like an input. Name another file, or delete it.")
