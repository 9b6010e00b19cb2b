"""A function in the user's Python file, with the sources that it needs."""

import hashlib
import os
import sys
import tempfile
import threading
import types
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from pfail.core.errors import InputError, brief, suggest
from pfail.core.fingerprint import local_sources
from pfail.core.functions import explain
from pfail.core.text import read_bytes
from pfail.solvers.processes import leave_to_reaper

MAX_FILE_BYTES = 2**30
_lock = threading.RLock()
_loaded: dict[str, types.ModuleType] = {}
_siblings: set[str] = set()


def inner_name(path: str) -> str:
    """Where a listed file goes in a call's folder: at its relative path if that stays inside, or else at the top."""
    relative = Path(path.replace("\\", "/"))
    return relative.name if relative.is_absolute() or ".." in relative.parts else relative.as_posix()


def listed_paths(paths: Iterable[Any] | str, folder: Path) -> dict[str, Path]:
    """Files by their name in a call's folder. A listed folder stands for all that is in it."""
    found: dict[str, Path] = {}
    for path in map(str, [paths] if isinstance(paths, str | Path) else paths):
        source, name = folder / path.replace("\\", "/"), inner_name(path)
        members = sorted(file for file in source.rglob("*") if file.is_file()) if path and source.is_dir() else [source]
        for member in members:
            inner = (Path(name) / member.relative_to(source)).as_posix()
            if found.setdefault(inner, member) != member:
                raise InputError(f"Two listed files would both be copied to {inner}. Rename one.")
    return found


class SourceFile:
    """`target` is "model.py:function". `files` are the data that the function reads."""

    def __init__(self, target: str, folder: Path, files: Iterable[Any] = ()) -> None:
        file, _, self.name = str(target).rpartition(":")
        if not file or not self.name.isidentifier():
            raise InputError(f'{brief(target)} must be a file and a function in it, as "model.py:deflection".')
        self.path = (folder / file).absolute()
        read_bytes(self.path)
        self.sources = local_sources(self.path)
        for path in listed_paths(files, folder).values():
            self.sources[Path(os.path.relpath(path, self.path.parent)).as_posix()] = read_bytes(path, MAX_FILE_BYTES)
        self._digest = hashlib.sha256(
            repr(sorted((name, hashlib.sha256(data).digest()) for name, data in self.sources.items())).encode()
        ).hexdigest()

    def identity(self) -> tuple[str, str, str]:
        return self._digest, self.path.name, self.name

    def function(self, folder: Path | None = None) -> Callable[..., Any]:
        key = f"{self._digest} {self.path}"
        with _lock:
            module = _loaded[key] = _loaded.get(key) or self._execute(folder or self.locate())
        if not callable(function := getattr(module, self.name, None)):
            own = [name for name, value in vars(module).items() if isinstance(value, types.FunctionType)]
            raise InputError(f"{self.path.name} has no function '{self.name}'. {suggest(self.name, own)}")
        return function

    def locate(self) -> Path:
        """The file's own folder; or a copy of its sources, on a machine that does not have them."""
        folder = self.path.parent
        if not all(
            (folder / name).is_file() and (folder / name).read_bytes() == data for name, data in self.sources.items()
        ):
            folder = Path(tempfile.mkdtemp(prefix="pfail-"))
            leave_to_reaper(str(folder))
            folder = folder.joinpath(*["up"] * max(Path(name).parts.count("..") for name in self.sources))
            folder.mkdir(parents=True, exist_ok=True)
            for name, data in self.sources.items():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).write_bytes(data)
        return folder

    def _execute(self, folder: Path) -> types.ModuleType:
        module = types.ModuleType(f"{self.path.stem}_{self._digest[:8]}")
        module.__file__ = str(folder / self.path.name)
        sys.modules[module.__name__] = module
        # Another version of a module beside it may have been imported, or compiled within the same second.
        for name in [name for name in sys.modules if name.partition(".")[0] in _siblings]:
            del sys.modules[name]
        _siblings.update(
            top for name in self.sources if (top := Path(name).parts[0].removesuffix(".py")) not in sys.modules
        )
        sys.path.insert(0, str(folder))
        wrote, sys.dont_write_bytecode = sys.dont_write_bytecode, True
        try:
            exec(compile(self.sources[self.path.name], module.__file__, "exec"), vars(module))
        except (Exception, SystemExit) as error:
            raise InputError(f"{self.path.name} could not be loaded: {explain(error)}. Correct it.") from None
        finally:
            sys.dont_write_bytecode = wrote
            sys.path.append(sys.path.pop(sys.path.index(str(folder))))
        return module
