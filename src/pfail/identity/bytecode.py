"""What a function's compiled code does and reads, whatever its layout, docstring and local names."""

import dis
import functools
import types
from collections.abc import Iterator
from dataclasses import dataclass

_PADDING = ("NOP", "EXTENDED_ARG", "RESUME", "CACHE")
_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD")


@dataclass(frozen=True)
class Reading:
    """Of a function and of those nested in it."""

    steps: tuple[object, ...]
    globals: tuple[tuple[str, ...], ...]
    """Each global that it loads, followed by the attributes that it takes from it at once."""
    cells: tuple[tuple[str, ...], ...]
    imports: tuple[str, ...]
    names: frozenset[str]
    texts: tuple[str, ...]


def read(code: types.CodeType) -> Reading:
    return _read(code, repr(code.co_consts))  # code objects that differ only as 1 and 1.0 do can compare equal


@functools.lru_cache(1024)
def _read(code: types.CodeType, _: str) -> Reading:
    codes = list(_nested(code))
    steps = [step for each in codes for step in _instructions(each)]
    constants = [step.argval for step in steps if step.opcode in dis.hasconst]
    flat = [part for constant in constants for part in (constant if isinstance(constant, tuple) else [constant])]
    return Reading(
        steps=_steps(code),
        globals=_chains(steps, ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")),
        cells=_chains(steps, ("LOAD_DEREF", "LOAD_CLASSDEREF", "LOAD_FROM_DICT_OR_DEREF")),
        imports=tuple(dict.fromkeys(step.argval for step in steps if step.opname == "IMPORT_NAME")),
        names=frozenset(name for each in codes for name in each.co_names),
        texts=tuple(dict.fromkeys(part for part in flat if isinstance(part, str))),
    )


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


def _instructions(code: types.CodeType) -> list[dis.Instruction]:
    return [step for step in dis.get_instructions(code) if step.opname not in _PADDING]


def _steps(code: types.CodeType) -> tuple[object, ...]:
    instructions = _instructions(code)
    offsets = [step.offset for step in instructions]

    def place(offset: int) -> int:
        return sum(earlier < offset for earlier in offsets)

    def argument(step: dis.Instruction) -> object:
        if step.opcode in dis.hasconst:
            value = code.co_consts[step.arg or 0]
            return _steps(value) if isinstance(value, types.CodeType) else value
        if step.opcode in dis.hasjrel:
            return place(step.argval)
        return step.argrepr if step.opcode in dis.hasname else step.arg

    count = code.co_argcount + code.co_kwonlyargcount
    handlers = dis.Bytecode(code).exception_entries  # type: ignore[attr-defined]
    return (
        code.co_varnames if {"locals", "vars", "eval", "exec"} & set(code.co_names) else code.co_varnames[:count],
        tuple((step.opname, argument(step)) for step in instructions),
        tuple((place(entry.start), place(entry.end), place(entry.target)) for entry in handlers),
    )


def _chains(steps: list[dis.Instruction], loads: tuple[str, ...]) -> tuple[tuple[str, ...], ...]:
    chains: list[list[str]] = []
    is_open = False
    for step in steps:
        if step.opname in loads:
            chains.append([step.argval])
        elif is_open and step.opname in _ATTRIBUTES:
            chains[-1].append(step.argval)
        is_open = step.opname in loads or (is_open and step.opname in _ATTRIBUTES)
    return tuple(dict.fromkeys(map(tuple, chains)))
