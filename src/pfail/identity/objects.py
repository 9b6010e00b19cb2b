"""A digest of Python objects: their code, and every value that the code can see. When in doubt, it never matches."""

import builtins
import contextlib
import ctypes
import datetime
import functools
import gc
import hashlib
import io
import linecache
import logging
import os
import re
import sys
import time
import types
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pfail.identity import bytecode
from pfail.identity.dependencies import CODE, FILE, VALUE, VARIABLE, Digests, current, digest_of
from pfail.identity.installed import describes_the_machine, is_installed, is_library

Pieces = Iterator[str | bytes]
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, type(...), np.generic, np.dtype)
_OF_THE_INTERPRETER = ("_abc_impl", "__annotate__", "__annotate_func__")  # in a class
_SEES_ALL_GLOBALS = {"globals", "eval", "exec"}
_SEES_ANY_MODULE = {"import_module", "__import__", "modules"}
_NOTEBOOK_HISTORY = re.compile(r"_+|_i*[0-9]*|_[dio]h|In|Out|exit|quit|get_ipython")
_CLOCK_CALL = r"\s*=\s*[\w.]*\b(perf_counter|monotonic|process_time|time|now)(_ns)?\(\)\s*(#.*)?"


def fingerprint(*things: object) -> str:
    return Survey(things, labels_values=False).key


class Survey:
    """One walk over all that an object can reach."""

    def __init__(self, thing: object, labels_values: bool = True) -> None:
        self.dependencies: Digests = {}
        """With `labels_values`, plain globals stand here and not in the key, so that a change can be named."""
        self.attributes: dict[tuple[Any, str], Any] = {}
        """The values that it reached in modules and classes. A pickle refers to these by name, and loses them."""
        self.obstacle: str | None = None
        self._labels_values, self._labelled = labels_values, set[tuple[int, str]]()
        self._seen: dict[int, tuple[int, object]] = {}  # holding the object keeps its id from being reused
        digest = hashlib.sha256()
        try:
            for piece in self._pieces(thing):
                digest.update(piece if isinstance(piece, bytes) else piece.encode("utf-8", "backslashreplace"))
                digest.update(b"\0")
            digest.update(b"" if labels_values else "".join(self.dependencies.values()).encode())
            self.key = digest.hexdigest()[:32]
        except Exception as error:  # an object that cannot be looked into might have changed
            self.key, self.obstacle = uuid.uuid4().hex, str(error)

    def _pieces(self, thing: Any) -> Pieces:
        if isinstance(thing, _PLAIN):
            yield "a clock reading" if _is_the_time(thing) else repr(thing)
        elif type(thing) in (tuple, frozenset):  # whether equal ones are shared is an accident
            yield from self._contents(thing)
        elif id(thing) in self._seen:
            yield f"again {self._seen[id(thing)][0]}"
        else:
            self._seen[id(thing)] = (len(self._seen), thing)
            yield from self._contents(thing)

    def _contents(self, thing: Any) -> Pieces:
        yield type(thing).__name__
        if type(thing) in (list, tuple):
            yield str(len(thing))
            for item in thing:
                yield from self._pieces(item)
        elif type(thing) is dict:
            yield from self._pieces(tuple(thing.items()))
        elif isinstance(thing, set | frozenset):
            yield from sorted(fingerprint(item) for item in thing)
        elif type(thing) is np.ndarray and thing.dtype != object:
            yield from (str(thing.shape), str(thing.dtype), thing.tobytes())
        elif isinstance(thing, types.FunctionType):
            yield from self._function(thing)
        elif isinstance(thing, types.CodeType):
            yield from self._pieces(bytecode.read(thing).steps)
        elif isinstance(thing, types.ModuleType):
            yield from self._module(thing)
        elif isinstance(thing, type):
            yield from self._class(thing)
        else:
            self._compiled(thing)
            yield from self._pieces(_state(thing))

    def _function(self, function: types.FunctionType) -> Pieces:
        yield from self._pieces((function.__defaults__, function.__kwdefaults__))
        cells = dict(zip(function.__code__.co_freevars, _filled(function.__closure__ or ()), strict=True))
        if is_library(function.__globals__.get("__name__")):
            # Only the package is named, so that moving a module within it changes nothing.
            yield f"{str(function.__module__).partition('.')[0]}.{function.__qualname__}"
            yield from self._pieces(tuple(cells.values()))
            return
        code, names = bytecode.read(function.__code__), function.__globals__
        yield from self._pieces((code.steps, {k: v for k, v in vars(function).items() if k != "__doc__"}))
        for name, *path in code.globals:
            yield from self._named(names if name in names else vars(builtins), name, path)
        for name, *path in (chain for chain in code.cells if chain[0] in cells):
            yield from self._followed(cells[name], path)
        if _SEES_ALL_GLOBALS & {chain[0] for chain in code.globals}:
            yield from self._namespace(names)
        if {"environ", "getenv"} & code.names:
            for text in (text for text in code.texts if text.isidentifier() and not describes_the_machine(text)):
                self._depends(VARIABLE, text)
        for module in (*code.imports, *(code.texts if _SEES_ANY_MODULE & code.names else ())):
            if module in sys.modules and not is_library(module):  # any other is seen when it is imported
                yield from self._pieces(sys.modules[module])
        if _SEES_ANY_MODULE & code.names:
            self._loaded_modules()

    def _named(self, names: dict[str, Any], name: str, path: list[str]) -> Pieces:
        """A global, of which the code takes the attributes `path`."""
        value, home = names.get(name), sys.modules.get(names.get("__name__", ""))
        if home is not None and vars(home) is names and name in names:
            self.attributes[home, name] = value
        if isinstance(value, int | float | datetime.datetime) and _is_set_by_a_clock(names, name):
            return
        if not (self._labels_values and isinstance(value, _PLAIN)):
            yield from self._followed(value, path)
        elif (id(names), name) not in self._labelled and not _is_the_time(value):
            self._labelled.add((id(names), name))
            label = f"{VALUE}:{name}"
            while label in self.dependencies:
                label += "'"
            self.dependencies[label] = digest_of(repr(value).encode("utf-8", "backslashreplace"))

    def _followed(self, value: Any, path: list[str]) -> Pieces:
        """Of a module, only the attribute that the code takes counts."""
        if isinstance(value, types.ModuleType) and path and is_library(value.__name__):
            with contextlib.suppress(Exception):  # a library may load it on first use, which must not change the key
                getattr(value, path[0])
        if not (isinstance(value, types.ModuleType) and path and path[0] in vars(value)):
            yield from self._pieces(value)
        elif not is_library(value.__name__):
            yield from self._named(vars(value), path[0], path[1:])
        else:
            yield value.__name__
            member, is_standard = vars(value)[path[0]], value.__name__.partition(".")[0] in sys.stdlib_module_names
            if isinstance(member, types.ModuleType):
                yield from self._followed(member, path[1:])
            elif not (is_standard or path[0].startswith("__")) and _can_be_a_setting(member):
                yield from self._named(vars(value), path[0], [])

    def _module(self, module: types.ModuleType) -> Pieces:
        yield module.__name__
        if not is_library(module.__name__):
            self._compiled(module)
            yield from self._namespace(vars(module))

    def _namespace(self, names: dict[str, Any]) -> Pieces:
        for name, value in sorted(names.items()):
            is_an_outcome = type(value).__module__.startswith("pfail.") and hasattr(value, "name")
            if not (name.startswith(("__", "@")) or _NOTEBOOK_HISTORY.fullmatch(name) or is_an_outcome):
                yield name
                yield from self._named(names, name, [])

    def _class(self, cls: type) -> Pieces:
        yield cls.__qualname__
        if not is_library(cls.__module__):
            own = {
                name: value
                for name, value in sorted(vars(cls).items())
                if name not in _OF_THE_INTERPRETER and (not name.startswith("__") or _is_method(value))
            }
            self.attributes |= {(cls, name): value for name, value in own.items()}
            yield from self._pieces((cls.__bases__, own))

    def _compiled(self, thing: Any) -> None:
        """An extension module or a shared library of the user's own is known by its file."""
        if isinstance(thing, ctypes.CDLL):
            path = str(thing._name)
        else:
            name = getattr(thing, "__module__", None) if isinstance(thing, types.BuiltinFunctionType) else None
            home = thing if isinstance(thing, types.ModuleType) else sys.modules.get(name or "")
            path = getattr(home, "__file__", None) or ""
        if os.path.isfile(path) and not path.endswith(".py") and not is_installed(os.path.abspath(path)):
            self._depends(FILE, os.path.abspath(path))

    def _loaded_modules(self) -> None:
        """Code that imports by a computed name may be handed any module that is loaded, with no file being read."""
        for name, module in list(sys.modules.items()):
            file = getattr(module, "__dict__", {}).get("__file__")
            if file and name != "__main__" and not is_installed(file) and os.path.isfile(file):
                self._depends(CODE, os.path.abspath(file))

    def _depends(self, kind: str, target: str) -> None:
        self.dependencies[f"{kind}:{target}"] = current(f"{kind}:{target}")


_WRAPPERS: dict[type, Callable[[Any], object]] = {
    types.MethodType: lambda method: (method.__func__, method.__self__),
    staticmethod: lambda method: method.__wrapped__,
    classmethod: lambda method: method.__wrapped__,
    functools._lru_cache_wrapper: lambda cached: (cached.__wrapped__, _cached_values(cached)),
    property: lambda attribute: attribute.fget,
    functools.cached_property: lambda attribute: attribute.func,
    np.vectorize: lambda function: (function.pyfunc, function.otypes, function.signature, function.excluded),
}
"""What decides the behaviour of each kind of wrapper round a function."""


def _state(thing: Any) -> object:
    for kind, parts in _WRAPPERS.items():
        if isinstance(thing, kind):
            return parts(thing)
    if isinstance(thing, np.ufunc):  # np.frompyfunc shows its function to the garbage collector alone
        wrapped = gc.get_referents(thing) if thing.__name__.endswith("(vectorized)") else []
        return thing.__name__, [part for part in wrapped if callable(part)]
    if isinstance(thing, logging.Logger | types.MemberDescriptorType | ctypes.CDLL):
        return None
    if type(thing).__module__ == "_thread" or (isinstance(thing, datetime.datetime) and _is_the_time(thing)):
        return None
    if thing is os.environ or (isinstance(thing, io.IOBase) and (thing.closed or not thing.readable())):
        return None  # a log file; and of the environment, the entries that a function names count
    if type(thing).__module__.startswith("scipy.stats") and hasattr(thing, "rvs"):
        # It holds the global random state, which moves without changing the distribution.
        return type(thing), {k: v for k, v in vars(thing).items() if "random" not in k and "seed" not in k}
    if type(thing).__module__.startswith("numba.") and hasattr(thing, "py_func"):
        return thing.py_func
    reduced = thing.__reduce_ex__(4)
    if isinstance(reduced, str):
        return getattr(thing, "__module__", None), reduced
    return tuple(list(part) if isinstance(part, Iterator) else part for part in reduced)


def _cached_values(cached: Any) -> list[object]:
    """What an `lru_cache` holds, which may have been read from a file before anything was watched."""
    if is_library(getattr(cached, "__module__", None)) or not cached.cache_info().currsize:
        return []
    parts = [part for part in gc.get_referents(cached) if part is not vars(cached) and type(part) is not object]
    links = [part for part in parts if type(part) is dict and "lru_list" in str(type(next(iter(part.values()), 0)))]
    return [part for part in parts if not isinstance(part, type) and not any(part is table for table in links)]


def _filled(cells: tuple[types.CellType, ...]) -> Iterator[object]:
    for cell in cells:
        try:
            yield cell.cell_contents
        except ValueError:  # not assigned yet
            yield None


def _is_method(value: object) -> bool:
    return isinstance(value, types.FunctionType | staticmethod | classmethod | functools.partialmethod)


def _can_be_a_setting(value: object) -> bool:
    """Whether a library's attribute is something that the user may have set."""
    if isinstance(value, types.FunctionType):
        return not is_library(value.__globals__.get("__name__"))
    return isinstance(value, _PLAIN) or type(value) in (list, tuple, dict, np.ndarray)


@functools.cache
def _process_start() -> float:
    import psutil

    return psutil.Process().create_time() - 1


def _is_the_time(value: object) -> bool:
    """Whether it is a reading of the clock taken by this process, as for a log line."""
    if isinstance(value, datetime.datetime):
        with contextlib.suppress(OverflowError, OSError, ValueError):
            value = value.timestamp()
    if type(value) is not float or not 1e9 < value <= time.time() or len(repr(value).partition(".")[2]) < 4:
        return False
    return value >= _process_start()


def _is_set_by_a_clock(names: dict[str, Any], name: str) -> bool:
    """Whether a global's one assignment, in its module's source, reads a timer."""
    lines = linecache.getlines(str(names.get("__file__")))
    assignments = [line for line in lines if line.lstrip().startswith(name) and re.match(rf"\s*{name}\s*=", line)]
    return len(assignments) == 1 and bool(re.fullmatch(name + _CLOCK_CALL, assignments[0].rstrip()))
