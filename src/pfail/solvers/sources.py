"""A function in the user's Python file, with the sources that it needs."""

import ast
import hashlib
import os
import sys
import tempfile
import threading
import types
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, Self

from pfail.common.errors import InputError, as_path, brief, suggest
from pfail.common.text import decode, read_bytes
from pfail.common.types import Inputs
from pfail.identity.dependencies import CODE, FILE, Digests, Footprint, Identity, digest_of, split
from pfail.identity.installed import is_installed
from pfail.identity.objects import fingerprint
from pfail.identity.source import essence, local_sources
from pfail.identity.watch import from_snapshot, watched
from pfail.problem.analysis import Outline, quotable
from pfail.problem.functions import FunctionSolver, explain
from pfail.problem.scope import Scope
from pfail.problem.solver import Solution
from pfail.solvers.processes import leave_to_reaper

MAX_FILE_BYTES = 2**30
_LITTER = ("__pycache__", ".DS_Store", "Thumbs.db", ".git", ".ipynb_checkpoints")
_lock = threading.RLock()
_imported: set[str] = set()
"""The files that users' source files have imported into this process."""


def inner_name(path: str) -> str:
    """Where a listed file goes in a call's folder: at its relative path if that stays inside, or else at the top."""
    relative = Path(path.replace("\\", "/"))
    return relative.name if relative.is_absolute() or ".." in relative.parts else relative.as_posix()


def listed_paths(paths: Iterable[str], folder: Path) -> dict[str, Path]:
    """Files by their name in a call's folder. A listed folder stands for all that is in it, through links too."""
    found: dict[str, Path] = {}
    for path in paths:
        source, name = folder / as_path("A listed file", path.replace("\\", "/")), inner_name(path)
        for member in _members(source, ()) if path and os.path.isdir(source) else [source]:
            inner = (Path(name) / member.relative_to(source)).as_posix()
            if found.setdefault(inner, member) != member:
                raise InputError(f"Two listed files would both be copied to {inner}. Rename one.")
    return found


def _members(folder: Path, above: tuple[Path, ...]) -> Iterator[Path]:
    if folder.resolve() in above:  # a link back up
        return
    try:
        entries = sorted(entry for entry in folder.iterdir() if entry.name not in _LITTER)
    except OSError as error:
        raise InputError(f"{folder} cannot be read ({error.strerror}). Check its permissions.") from None
    for entry in entries:
        if entry.is_dir():
            yield from _members(entry, (*above, folder.resolve()))
        elif entry.is_file():
            yield entry


class SourceFile:
    """`target` is "model.py:function". `files` are the data that the function reads."""

    def __init__(self, target: str, folder: Path, files: Iterable[str] = ()) -> None:
        file, _, self.name = str(target).rpartition(":")
        if not file or not self.name.isidentifier():
            raise InputError(f'{brief(target)} must be a file and a function in it, as "model.py:deflection".')
        self.path = Path(os.path.abspath(folder / file))
        read_bytes(self.path)
        self.sources = local_sources(self.path)
        self.data_files = {
            os.path.abspath(path): Path(os.path.relpath(path, self.path.parent)).as_posix()
            for path in listed_paths(files, folder).values()
            if os.path.abspath(path) != str(self.path) and path.suffix != ".py"
        }
        for path in listed_paths(files, folder).values():
            self.sources[Path(os.path.relpath(path, self.path.parent)).as_posix()] = read_bytes(path, MAX_FILE_BYTES)

    def identity(self, that_count: Callable[[dict[str, bytes]], dict[str, bytes]] = dict) -> object:
        own = essence(self.path.name, self.sources[self.path.name], self.name)
        others = {name: data for name, data in sorted(that_count(self.sources).items()) if name != self.path.name}
        return (
            own,
            self.name,
            {name: essence(name, data) if name.endswith(".py") else data for name, data in others.items()},
        )

    def outline(self) -> Outline:
        text = decode(self.sources[self.path.name])
        try:
            own = [node for node in ast.parse(text).body if getattr(node, "name", "") == self.name]
        except (SyntaxError, ValueError):
            own = []
        code = quotable(ast.get_source_segment(text, own[-1]) or "") if own else ""
        files = tuple(str(self.path.parent / name) for name in self.sources)
        return Outline(f"The Python function {self.name} in {self.path.name}", files, code=code)

    def listed(self) -> Digests:
        return {f"{FILE}:{path}": digest_of(self.sources[name]) for path, name in self.data_files.items()}

    def load(self, folder: Path | None = None) -> tuple[Callable[..., Any], Footprint]:
        """The function from a new execution of the file, and what that execution depended on."""
        with _lock:
            _forget_imports()
            with watched() as footprint:
                module = self._execute(folder or self.locate())
            remember_imports(footprint)
        function = getattr(module, self.name, None)
        if not callable(function):
            own = [name for name, value in vars(module).items() if isinstance(value, types.FunctionType)]
            raise InputError(f"{self.path.name} has no function '{self.name}'. {suggest(self.name, own)}")
        return function, footprint

    def locate(self) -> Path:
        """The file's own folder; or a copy of its sources, on a machine that does not have them."""
        folder = self.path.parent
        if not all(self._is_in_place(name) for name in self.sources):
            folder = Path(tempfile.mkdtemp(prefix="pfail-"))
            leave_to_reaper(str(folder))
            folder = folder.joinpath(*["up"] * max(Path(name).parts.count("..") for name in self.sources))
            folder.mkdir(parents=True, exist_ok=True)
            for name, data in self.sources.items():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).write_bytes(data)
        return folder

    def _is_in_place(self, name: str) -> bool:
        path = self.path.parent / name
        if not path.is_file() or name == self.path.name:  # that one is run as it was read, whatever it holds now
            return path.is_file()
        now, then = path.read_bytes(), self.sources[name]
        return now == then or (name.endswith(".py") and essence(name, now) == essence(name, then))

    def _execute(self, folder: Path) -> types.ModuleType:
        source = self.sources[self.path.name]
        module = types.ModuleType(f"{self.path.stem}_{hashlib.sha256(source).hexdigest()[:8]}")
        module.__file__ = str(folder / self.path.name)
        sys.modules[module.__name__] = module
        sys.path.insert(0, str(folder))
        sys.path_importer_cache.pop(str(folder), None)
        wrote, sys.dont_write_bytecode = sys.dont_write_bytecode, True
        try:
            with from_snapshot(module.__file__):
                exec(compile(source, module.__file__, "exec"), vars(module))
        except (Exception, SystemExit) as error:
            raise InputError(f"{self.path.name} could not be loaded: {explain(error)}. Correct it.") from None
        finally:
            sys.dont_write_bytecode = wrote
            _keep_on_the_path(str(folder))
        return module


def _keep_on_the_path(folder: str) -> None:
    """For imports inside functions: behind installed software, but ahead of the folders of models loaded before."""
    others = [entry for entry in sys.path if entry != folder]
    installed = [place for place, entry in enumerate(others) if is_installed(os.path.join(entry, ""))]
    place = max(installed, default=-1) + 1
    sys.path[:] = [*others[:place], folder, *others[place:]]


def remember_imports(footprint: Footprint) -> None:
    with _lock:
        _imported.update(path for kind, path in map(split, [*footprint.read, *footprint.changed]) if kind == CODE)


def _forget_imports() -> None:
    """They may have been edited since, or belong to another model that has a module of the same name."""
    for name, module in list(sys.modules.items()) if _imported else ():
        file = getattr(module, "__dict__", {}).get("__file__")
        if file and os.path.abspath(file) in _imported:
            del sys.modules[name]
    _imported.clear()


class FileFunction(FunctionSolver):
    """A function from a file that runs in this process, as a capacity must, being called millions of times."""

    def __init__(self, target: str, folder: Path, files: Iterable[str] = ()) -> None:
        self._stated = target, folder, tuple(files)
        self._source = SourceFile(*self._stated)
        function, self._loading = self._source.load()
        super().__init__(function)
        self._is_watched = True

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._stated

    def for_run(self, scope: Scope) -> Self:
        return type(self)(*self._stated)

    def solve(self, inputs: Inputs) -> Solution:
        solution = super().solve(inputs)
        remember_imports(solution.footprint)
        return solution

    def outline(self) -> Outline:
        return self._source.outline()

    def fingerprint(self) -> str:
        return fingerprint(self._source.identity(), sorted(self._loading.read.values()))

    def model_identity(self) -> Identity:
        return Identity(self.fingerprint())
