"""Notes what Python code imports, opens and starts while it runs (PEP 578's audit events)."""

import contextlib
import fnmatch
import glob
import os
import re
import shlex
import sys
import threading
import time
import urllib.parse
from collections.abc import Iterator
from types import FrameType
from typing import Any

from pfail.identity.dependencies import CODE, FILE, LISTING, NAMED, VARIABLE, Footprint, current, signature, split
from pfail.identity.installed import describes_the_machine, is_installed
from pfail.identity.mentions import Mentions

FILE_CLOCK_TICK = 0.01  # seconds by which a file's time can lag the clock
_WRITES = os.O_WRONLY | os.O_RDWR
_SPELT_VARIABLE = re.compile(r"""["']([A-Z][A-Z0-9_]+)["']""")
_local = threading.local()
_of_the_process: list["_Watch"] = []
_set_by_models: set[str] = set()
_lock = threading.Lock()


@contextlib.contextmanager
def watched(all_threads: bool = False) -> Iterator[Footprint]:
    """The footprint is complete when the block ends."""
    _install()
    watch, outer = _Watch(), getattr(_local, "watch", None)
    _local.watch = watch
    _of_the_process.extend([watch] if all_threads else [])
    try:
        yield watch.footprint
    finally:
        _local.watch = outer
        if all_threads:
            _of_the_process.remove(watch)
        watch.settle()


class _Watch:
    def __init__(self) -> None:
        self.footprint = Footprint()
        self._start = time.time_ns() - int(FILE_CLOCK_TICK * 1e9)
        self._written: set[str] = set()
        self._signatures: dict[str, object] = {}
        self._copying: set[str] = set()
        self._has_children = False

    def settle(self) -> None:
        footprint = self.footprint
        for name in footprint.read:
            kind, path = split(name)
            is_as_it_was = name in self._signatures and self._signatures[name] == signature(path)
            if kind == LISTING:
                is_its_own = self._has_children or fnmatch.filter(self._written, path)
                footprint.wrote |= {name} if is_its_own and current(name) != footprint.read[name] else set()
            elif path in self._written and not is_as_it_was:
                footprint.wrote.add(name)
                footprint.rewrote.add(name)
            elif name in self._signatures and not is_as_it_was:
                footprint.changed.add(name)
        footprint.changed |= footprint.wrote
        footprint.read = {name: digest for name, digest in footprint.read.items() if name not in footprint.changed}

    def opened(self, path: Any, mode: Any = None, flags: int = 0) -> None:
        if isinstance(path, int) or is_installed(path := _absolute(path)) or "__pycache__" in path:
            return
        if flags & (os.O_TRUNC | os.O_CREAT):
            self._written.add(path)
        if not flags & os.O_WRONLY and not os.path.isdir(path) and _is_for_the_model():
            self._note(f"{CODE if path.endswith('.py') else FILE}:{path}")
        if flags & _WRITES:
            self._written.add(path)

    def executed(self, code: Any) -> None:
        if getattr(code, "co_name", "") != "<module>" or code.co_filename == getattr(_local, "snapshot", None):
            return
        path = _absolute(code.co_filename)
        if signature(path) and not is_installed(path):
            self._note(f"{CODE}:{path}")

    def imported(self, module: str, path: str | None, *_: object) -> None:
        if path:  # only a compiled extension comes with its file
            self.opened(path)

    def loaded(self, library: Any) -> None:
        if library and signature(library):
            self.opened(library)

    def connected(self, database: Any) -> None:
        name = os.fsdecode(database)
        self.loaded(urllib.parse.unquote(urllib.parse.urlsplit(name).path) if name.startswith("file:") else name)

    def linked(self, source: Any, link: Any, *_: object) -> None:
        path = os.path.normpath(os.path.join(os.path.dirname(_absolute(link)), os.fsdecode(source)))
        if signature(path) and not is_installed(path):
            self._note(f"{NAMED}:{path}")

    def moved(self, source: Any, target: Any, *_: object) -> None:
        self._written.add(_absolute(target))

    def listed(self, folder: Any) -> None:
        if not isinstance(folder, int) and _is_asked_by_the_user():
            self.globbed(os.path.join(glob.escape(_absolute(folder or ".")), "*"))

    def globbed(self, pattern: Any, *_: object) -> None:
        pattern = _absolute(pattern)
        if not is_installed(pattern) and _is_for_the_model():
            self._note(f"{LISTING}:{pattern}")

    def started(self, program: Any, words: Any, folder: Any = None, *_: object) -> None:
        mentions, self._has_children = Mentions(), True
        words = [words] if isinstance(words, str | bytes | os.PathLike) else words
        mentions.in_command(map(os.fsdecode, words), _absolute(folder or "."))
        for name in mentions.names:
            self._note(name)

    def copying(self, variables: list[str]) -> None:
        """A copy of the environment reads every variable once. It depends on those that the copier's file spells."""
        self._copying = set(variables)
        frame = _asker()
        if _is_installed_code(frame):
            return
        with open(frame.f_code.co_filename, encoding="utf-8", errors="replace") as source:
            spelt = set(_SPELT_VARIABLE.findall(source.read()))
        prefixes = tuple(word for word in spelt if word.endswith("_"))
        for variable in spelt | {variable for variable in variables if variable.startswith(prefixes)}:
            if not (describes_the_machine(variable) or variable in _set_by_models):
                self._note(f"{VARIABLE}:{variable}")

    def looked_up(self, variable: str) -> None:
        if variable in self._copying:
            self._copying.remove(variable)
        elif not (describes_the_machine(variable) or variable in _set_by_models) and _is_asked_by_the_user():
            self._note(f"{VARIABLE}:{variable}")

    def _note(self, name: str) -> None:
        kind, path = split(name)
        if name in self.footprint.read or name in self.footprint.changed:
            return
        if kind in (FILE, CODE, NAMED) and path in self._written:
            self.footprint.wrote.add(name)
        elif kind in (FILE, CODE, NAMED) and (marks := signature(path)) and self._start <= marks[0] <= time.time_ns():
            self.footprint.changed.add(name)
        else:
            self.footprint.read[name] = current(name)
            if kind in (FILE, NAMED):
                self._signatures[name] = signature(path)


_HANDLERS = {
    "open": _Watch.opened,
    "sqlite3.connect": _Watch.connected,
    "exec": _Watch.executed,
    "import": _Watch.imported,
    "ctypes.dlopen": _Watch.loaded,
    "os.rename": _Watch.moved,
    "os.mkdir": lambda watch, path, *_: watch.moved(None, path),
    "os.symlink": _Watch.linked,
    "os.link": _Watch.linked,
    "os.listdir": _Watch.listed,
    "os.scandir": _Watch.listed,
    "glob.glob": _Watch.globbed,
    "pathlib.Path.glob": lambda watch, folder, pattern: watch.globbed(f"{glob.escape(str(folder))}/{pattern}"),
    "pathlib.Path.rglob": lambda watch, folder, pattern: watch.globbed(f"{glob.escape(str(folder))}/**/{pattern}"),
    "subprocess.Popen": _Watch.started,
    "os.system": lambda watch, line: watch.started(None, shlex.split(os.fsdecode(line))),
    "pfail.environment.iter": _Watch.copying,
    "pfail.environment.get": _Watch.looked_up,
    "os.putenv": lambda watch, variable, value: _set_by_models.add(os.fsdecode(variable)),
}


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in _HANDLERS or getattr(_local, "is_inside", False):
        return
    watch = getattr(_local, "watch", None) or next(iter(_of_the_process), None)
    if watch:
        _local.is_inside = True
        try:
            _HANDLERS[event](watch, *arguments)  # type: ignore[operator]
        except (OSError, ValueError, TypeError):  # the call that is being watched will report its own bad argument
            pass
        finally:
            _local.is_inside = False


@contextlib.contextmanager
def from_snapshot(path: str) -> Iterator[None]:
    """The code that is executed under this name does not come from the file as it is now."""
    _local.snapshot = path
    try:
        yield
    finally:
        _local.snapshot = None


class _Environment(os._Environ):  # type: ignore[type-arg]
    """Reading a variable raises no audit event of its own."""

    def __getitem__(self, variable: str) -> str:
        _audit("pfail.environment.get", (variable,))
        return super().__getitem__(variable)

    def __iter__(self) -> Iterator[str]:
        variables = list(super().__iter__())
        _audit("pfail.environment.iter", (variables,))
        return iter(variables)


def _install() -> None:
    with _lock:
        if type(os.environ) is os._Environ:
            os.environ.__class__ = _Environment
            sys.addaudithook(_audit)


def _absolute(path: Any) -> str:
    return os.path.abspath(os.fsdecode(path))


def _is_asked_by_the_user() -> bool:
    """Whether the user's own code is asking, and not a library for its own ends."""
    return not _is_installed_code(_asker())


def _asker() -> FrameType:
    wrappers = ("os", "collections.abc", "_collections_abc", "pathlib", "pathlib._local", __name__)
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__") in wrappers:
        frame = frame.f_back
    return frame


def _is_for_the_model() -> bool:
    """False while a library is being imported and reads its settings, or a traceback fetches its lines."""
    frame: FrameType | None = sys._getframe()
    while frame and _is_installed_code(frame):
        module = frame.f_globals.get("__name__")
        if module in ("linecache", "tempfile") or frame.f_code.co_name == "<module>":
            return False
        if str(module).startswith("pfail.") and module != __name__:
            break
        frame = frame.f_back
    return True


def _is_installed_code(frame: FrameType) -> bool:
    return frame.f_code.co_filename.startswith("<frozen") or is_installed(frame.f_code.co_filename)
