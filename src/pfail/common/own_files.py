"""Tells the files that pfail has written from the user's, by a mark in their time of change. An edit removes it."""

import contextlib
import os
import stat

_SECOND = 10**9
_MARK = 1_859_000  # nanoseconds past the second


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
