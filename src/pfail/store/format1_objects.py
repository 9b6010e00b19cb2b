"""The digest that format 1 took of Python objects. It must not change, or the calls stored under it are lost."""

import ast
import dis
import functools
import hashlib
import io
import logging
import os
import re
import sys
import sysconfig
import types
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

_LIBRARY_ROOTS = tuple(sysconfig.get_paths()[key] for key in ("stdlib", "platstdlib", "purelib", "platlib"))
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, type(...), np.generic, np.dtype)


def fingerprint(*things: object) -> str:
    digest = hashlib.sha256()
    try:
        for piece in _Walk().pieces(things):
            digest.update(piece if isinstance(piece, bytes) else piece.encode("utf-8", "backslashreplace"))
            digest.update(b"\0")
    except Exception:  # an object that cannot be looked into might have changed
        return uuid.uuid4().hex
    return digest.hexdigest()[:32]


def local_sources(file: Path) -> dict[str, bytes]:
    """A Python file and the modules beside it that it imports, however indirectly, by relative path."""
    sources: dict[str, bytes] = {}
    root, queue = file.parent, [file]
    for path in queue:
        name = path.relative_to(root).as_posix()
        if name in sources:
            continue
        sources[name] = path.read_bytes()
        for module in _imported(sources[name]):
            queue += [found for found in [root / f"{module}.py"] if found.is_file()]
            queue += sorted((root / module).rglob("*.py"))
    return sources


def _imported(source: bytes) -> Iterator[str]:
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):
        return
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module.partition(".")[0]


def _is_library(module: str | None) -> bool:
    """Installed code is known by its name. Only the user's own is read."""
    if module in (None, "__main__") or module not in sys.modules:
        return False
    file = getattr(sys.modules[module], "__file__", None)
    if file is None:
        return module.partition(".")[0] in sys.stdlib_module_names
    return module.partition(".")[0] == "pfail" or "site-packages" in file or file.startswith(_LIBRARY_ROOTS)


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


class _Walk:
    def __init__(self) -> None:
        self._seen: dict[int, tuple[int, object]] = {}  # holding the object keeps its id from being reused

    def pieces(self, thing: Any) -> Iterator[str | bytes]:
        if isinstance(thing, _PLAIN):
            yield repr(thing)
        elif type(thing) in (tuple, frozenset):  # whether equal ones are shared is an accident
            yield from self._contents(thing)
        elif id(thing) in self._seen:
            yield f"again {self._seen[id(thing)][0]}"
        else:
            self._seen.setdefault(id(thing), (len(self._seen), thing))
            yield from self._contents(thing)

    def _contents(self, thing: Any) -> Iterator[str | bytes]:
        yield type(thing).__name__
        if type(thing) in (list, tuple):
            yield str(len(thing))
            for item in thing:
                yield from self.pieces(item)
        elif type(thing) is dict:
            yield from self.pieces(tuple(thing.items()))
        elif isinstance(thing, set | frozenset):
            yield from sorted(fingerprint(item) for item in thing)
        elif type(thing) is np.ndarray and thing.dtype != object:
            yield from (str(thing.shape), str(thing.dtype), thing.tobytes())
        elif isinstance(thing, types.FunctionType):
            yield from self._function(thing)
        elif isinstance(thing, types.CodeType):
            yield from self.pieces((thing.co_code, thing.co_consts, thing.co_names, thing.co_varnames))
        elif isinstance(thing, types.ModuleType):
            yield from self._module(thing)
        elif isinstance(thing, type):
            yield from self._class(thing)
        else:
            yield from self.pieces(self._state(thing))

    def _state(self, thing: Any) -> object:
        if isinstance(thing, types.MethodType):
            return thing.__func__, thing.__self__
        if isinstance(thing, staticmethod | classmethod | functools._lru_cache_wrapper):
            return thing.__wrapped__
        if isinstance(thing, property):
            return thing.fget
        if isinstance(thing, functools.cached_property):
            return thing.func
        if isinstance(thing, np.ufunc):
            return thing.__name__
        if isinstance(thing, logging.Logger | types.MemberDescriptorType) or type(thing).__module__ == "_thread":
            return None  # loggers and locks hold nothing that an answer could depend on
        if thing is os.environ or (isinstance(thing, io.IOBase) and (thing.closed or not thing.readable())):
            return None  # a log file; and of the environment, the entries that a function names count
        if type(thing).__module__.startswith("scipy.stats") and hasattr(thing, "rvs"):
            return _without_random_state(thing)
        reduced = thing.__reduce_ex__(4)
        if isinstance(reduced, str):
            return getattr(thing, "__module__", None), reduced
        return tuple(list(part) if isinstance(part, Iterator) else part for part in reduced)

    def _function(self, function: types.FunctionType) -> Iterator[str | bytes]:
        yield from self.pieces((function.__defaults__, function.__kwdefaults__))
        if _is_library(function.__globals__.get("__name__")):
            yield f"{_as_it_was_named(function.__module__)}.{function.__qualname__}"
            reads: list[object] = []
        else:
            codes = list(_codes(function.__code__))
            steps = [step for code in codes for step in dis.get_instructions(code)]
            names = dict.fromkeys(step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
            reads = [function.__code__, vars(function), *(function.__globals__.get(name) for name in names)]
            if any({"environ", "getenv"} & set(code.co_names) for code in codes):
                reads += [os.environ.get(text) for code in codes for text in code.co_consts if isinstance(text, str)]
            reads += [_source_of(step.argval) for step in steps if step.opname == "IMPORT_NAME"]
        yield from self.pieces((*reads, *(cell.cell_contents for cell in function.__closure__ or ())))

    def _module(self, module: types.ModuleType) -> Iterator[str | bytes]:
        """Any value in a module of the user's own could be reached, so all count."""
        yield module.__name__
        if not _is_library(module.__name__):
            yield from self.pieces({name: value for name, value in vars(module).items() if not name.startswith("__")})

    def _class(self, cls: type) -> Iterator[str | bytes]:
        yield cls.__qualname__
        if not _is_library(cls.__module__):
            own = {
                name: value
                for name, value in vars(cls).items()
                if name != "_abc_impl" and (not name.startswith("__") or isinstance(value, types.FunctionType))
            }
            yield from self.pieces((cls.__bases__, own))


def _as_it_was_named(module: str) -> str:
    return re.sub(r"^pfail\.(variables|problem|common)\.", "pfail.core.", str(module))


def _source_of(module: str) -> dict[str, bytes] | None:
    """The user's module that a function imports as it runs."""
    import importlib.machinery

    spec = importlib.machinery.PathFinder.find_spec(module.partition(".")[0])
    origin = spec.origin if spec else None
    if origin is None or not origin.endswith(".py") or "site-packages" in origin or origin.startswith(_LIBRARY_ROOTS):
        return None
    if Path(origin).name == "__init__.py":
        home = Path(origin).parent
        return {path.relative_to(home).as_posix(): path.read_bytes() for path in sorted(home.rglob("*.py"))}
    return local_sources(Path(origin))


def _without_random_state(law: Any) -> object:
    """A SciPy distribution holds the global random state, which moves without changing the distribution."""
    return type(law), {name: value for name, value in vars(law).items() if "random" not in name and "seed" not in name}
