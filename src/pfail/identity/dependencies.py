"""Things outside a model that its answers depend on. Each has a name, as "kind:target", and a digest."""

import contextlib
import fnmatch
import glob
import hashlib
import os
import shutil
import stat
import time
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Self

from pfail.identity.source import essence

FILE = "file"
"""Data that a call was seen to read."""
CODE = "code"
"""A module or a script. Its comments do not count."""
NAMED = "named"
"""A file that a program's arguments or scripts name. It may as well be a log as an input."""
PROGRAM = "program"
"""A program of the user's own on the PATH."""
LISTING = "listing"
"""The names that match a pattern."""
VARIABLE = "environment"
VALUE = "value"
"""A global number or text in a function's module."""
PATHS = (FILE, CODE, NAMED, LISTING)
MISSING = "missing"
Digests = dict[str, str]

_SETTLED = 2 * 10**9  # ns; a file changed more lately could change again within one tick of a coarse file clock
_LARGEST_SOURCE = 2**22
_cache: dict[tuple[str, str], tuple[tuple[int, ...], str]] = {}


@dataclass
class Footprint:
    """What a call depended on, with each digest as it was then."""

    read: Digests = field(default_factory=dict)
    changed: set[str] = field(default_factory=set)
    """What it read, but was written while it ran: its own output, or else an input that someone edited."""
    wrote: set[str] = field(default_factory=set)
    """The part of `changed` that it was seen to write itself."""
    rewrote: set[str] = field(default_factory=set)
    """The part of `wrote` that it had read first."""
    counts: dict[str, int] = field(default_factory=dict)
    """How many values each of a command's rules found, where that is all that shows a finished analysis."""
    versions: set[str] = field(default_factory=set)
    """Of the solvers that it started."""

    def __or__(self, other: "Footprint") -> Self:
        return type(self)(**{name: own | getattr(other, name) for name, own in vars(self).items()})


@dataclass(frozen=True)
class Identity:
    """What is known of a model before it is called."""

    key: str
    """A digest of its code and of all that travels with it."""
    known: Digests = field(default_factory=dict)
    """Its dependencies so far, as this process holds them."""
    folder: str = field(default_factory=os.getcwd)
    """Where it lives, so that its files are still found after a move."""


def split(name: str) -> tuple[str, str]:
    kind, _, target = name.partition(":")
    return kind, target


def current(name: str) -> str:
    kind, target = split(name)
    if kind == VARIABLE:
        value = os.environ.copy().get(target)  # a copy is not watched
        return MISSING if value is None else digest_of(os.fsencode(value))
    if kind == LISTING:
        return digest_of(os.fsencode("\0".join(sorted(map(os.path.basename, glob.glob(target, recursive=True))))))
    if kind == PROGRAM:
        kind, target = CODE, shutil.which(target) or ""
    return MISSING if kind == VALUE else _of_file(kind, target)


def digests(names: Iterable[str]) -> Digests:
    return {name: current(name) for name in names}


def digest_of(data: bytes) -> str:
    return f"{len(data)} {hashlib.sha256(data).hexdigest()[:32]}"


NO_FILES = digest_of(b"")
"""The digest of a pattern that nothing matches."""


def agrees(name: str, stored: str, now: str) -> bool:
    """A model whose program or named file is not on this machine has not changed. It just cannot run here."""
    return stored == now or (now == MISSING and split(name)[0] in (NAMED, PROGRAM))


def has_only_grown(name: str, before: str) -> bool:
    try:
        with open(split(name)[1], "rb") as file:
            return digest_of(file.read(int(before.split()[0]))) == before
    except (OSError, ValueError):
        return False


def is_listed(name: str, patterns: Iterable[str]) -> bool:
    """Whether a pattern matches the whole target, its end, or a folder above it."""
    target = split(name)[1].replace(os.sep, "/")
    forms = [form.format(pattern.strip("$/")) for pattern in patterns for form in ("{}", "*/{}", "*/{}/*")]
    return any(fnmatch.fnmatch(target, form) for form in forms)


def is_listed_from(home: str, name: str, patterns: Collection[str]) -> bool:
    """A word such as "scratch" does not mean a folder that holds the model's `home`, and with it every file."""
    kind, target = split(name)
    if kind not in PATHS or is_listed(name, filter(os.path.isabs, patterns)):
        return is_listed(name, patterns)
    with contextlib.suppress(ValueError):  # on another drive
        target = os.path.relpath(target, home or os.curdir)
    return is_listed(f"{kind}:{target}", patterns)


def described(name: str) -> str:
    kind, target = split(name)
    words = {VARIABLE: "the environment variable ", VALUE: "the value of ", LISTING: "the list of files "}
    return words.get(kind, "") + target


def signature(path: str | os.PathLike[str]) -> tuple[int, ...] | None:
    """What changes whenever a file is written. None if there is no such file."""
    try:
        found = os.stat(path)
    except (OSError, ValueError):
        return None
    return (found.st_ctime_ns, found.st_mtime_ns, found.st_size, found.st_ino) if stat.S_ISREG(found.st_mode) else None


def _of_file(kind: str, path: str) -> str:
    marks = signature(path)
    if marks is None:
        return MISSING
    known = _cache.get((kind, path))
    if known and known[0] == marks:
        return known[1]
    try:
        with open(path, "rb") as file:
            if kind == CODE and marks[2] < _LARGEST_SOURCE:
                digest = digest_of(essence(path, file.read()))
            else:
                digest = f"{marks[2]} {hashlib.file_digest(file, 'sha256').hexdigest()[:32]}"
    except OSError:
        return MISSING
    if time.time_ns() - max(marks[:2]) > _SETTLED:
        _cache[kind, path] = marks, digest
    return digest
