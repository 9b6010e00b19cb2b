"""Arithmetic expressions, compiled to a stack program. No text ever reaches `eval`."""

import functools
import importlib
import math
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pfail.common.errors import InputError, brief, suggest
from pfail.common.indexing import Element, Slice, interp, pick, side_by_side
from pfail.common.types import Array, Inputs

MAX_LENGTH = 1_000_000
MAX_DEPTH = 200


def _special(name: str) -> Callable[[Array], Array]:
    """SciPy is loaded only when it is needed, since it takes half of a worker's start."""
    return lambda x: getattr(importlib.import_module("scipy.special"), name)(x)


def _across(pairwise: np.ufunc) -> Callable[..., Array]:
    """Reduce over several arguments, or over the members of a single sized one."""

    def reduce(*args: Array) -> Array:
        return functools.reduce(pairwise, args) if args[1:] else pairwise.reduce(args[0], axis=1, keepdims=True)

    return reduce


def _truth(test: Callable[..., Array]) -> Callable[..., Array]:
    """A comparison as 0 or 1. NaN stays NaN: it would otherwise pass for "false"."""
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))


def _where(test: Array, yes: Array, no: Array) -> Array:
    return np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no))


def _history(values: Array) -> Array:
    """It only says that an array has a value for each of the problem's times."""
    return values


_UNARY = "sqrt cbrt exp expm1 log log10 log2 log1p sin cos tan sinh cosh tanh abs sign floor ceil radians degrees"
_INVERSE = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
# name: (function, number of arguments or None for any)
FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    **{name: (getattr(np, name), 1) for name in _UNARY.split()},
    **{prefix + name: (getattr(np, "arc" + name), 1) for name in _INVERSE for prefix in ("a", "arc")},
    "ln": (np.log, 1),
    "round": (np.round, 1),
    "erf": (_special("erf"), 1),
    "erfc": (_special("erfc"), 1),
    "gamma": (_special("gamma"), 1),
    "atan2": (np.arctan2, 2),
    "pow": (np.power, 2),
    "where": (_where, 3),
    "if": (_where, 3),
    "hypot": (_across(np.hypot), None),
    "min": (_across(np.minimum), None),
    "max": (_across(np.maximum), None),
    "sum": (_across(np.add), None),
    "prod": (_across(np.multiply), None),
    "mean": (lambda x: x.mean(axis=1, keepdims=True), 1),
    "history": (_history, 1),
    "interp": (interp, 3),
}
CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
_BINARY: dict[str, tuple[int, Callable[..., Any]]] = {
    "<": (1, _truth(np.less)),
    "<=": (1, _truth(np.less_equal)),
    ">": (1, _truth(np.greater)),
    ">=": (1, _truth(np.greater_equal)),
    "==": (1, _truth(np.equal)),
    "!=": (1, _truth(np.not_equal)),
    "+": (2, np.add),
    "-": (2, np.subtract),
    "*": (3, np.multiply),
    "/": (3, np.divide),
    "%": (3, np.mod),
    "^": (5, np.power),
}
_COMPARISON, _NEGATION, _POWER = 1, 4, 5
_TYPOGRAPHY = {"−": "-", "–": "-", "×": "*", "·": "*", "÷": "/", "≤": "<=", "≥": ">=", "²": "^2", "³": "^3", "**": "^"}
_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<call>[^\W\d]\w*)\s*\(
      | (?P<name>[^\W\d]\w*)(?:\s*\[\s*(?P<index>-?[0-9]{1,9})\s*\])?
      | \[(?P<slice>(?:\s*(?:-?[0-9]{1,9}\s*)?:){1,2}\s*(?:-?[0-9]{1,9}\s*)?)\]
      | (?P<sign><=|>=|==|!=|\S)""",
    re.VERBOSE,
)
_PERCENTAGE = re.compile(r"(?<![\w.])([0-9]++\.?[0-9]*+|\.[0-9]++)\s*+%\s*+(?![\w.(\[])")


def canonical(name: str) -> str:
    """One spelling for look-alike names such as the micro sign and Greek mu, as in Python itself."""
    return unicodedata.normalize("NFKC", name)


@dataclass
class _Pending:
    """An operator or an open bracket on the parser's stack. Brackets have precedence 0."""

    precedence: int
    function: Callable[..., Any] | None = None
    arity: int = 1
    name: str = ""
    closer: str = ")"


class Expression:
    """A checked formula over named variables, evaluated on whole arrays."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(f"An expression has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
        self.text = text
        self._program: list[Any] = []
        self._compile()
        self._symbols = tuple(dict.fromkeys(name for name, _ in self.lookups()))

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Expression, (self.text,)

    def variables(self, known: Collection[str]) -> tuple[str, ...]:
        """The variables among `known` that it reads. Any other name is an error."""
        for name in self._symbols:
            if name not in known and name not in CONSTANTS:
                raise self._error(f"'{name}' is not a variable", suggest(name, known))
        return tuple(name for name in self._symbols if name in known)

    def __call__(self, inputs: Inputs) -> Array:
        values = self.values(inputs)
        if values.shape[1] != 1:
            raise self._error(f"it gives {values.shape[1]} values", "Use an index, as P[0], or sum(P) or max(P).")
        return values[:, 0]

    def values(self, inputs: Inputs) -> Array:
        """With a column for each, if it gives an array."""
        stack: list[Array] = []
        with np.errstate(all="ignore"):
            for step in self._program:
                if isinstance(step, np.ndarray):
                    stack.append(step)
                elif isinstance(step[0], str):
                    stack.append(self._read(inputs, *step))
                else:
                    function, arity = step
                    try:
                        stack[-arity:] = [function(*stack[-arity:])]
                    except ValueError:
                        raise self._error("it combines variables of different sizes", "Index them, as P[0].") from None
                    except IndexError as error:
                        raise self._error(str(error), "Correct it.") from None
        return stack[0]

    @property
    def program(self) -> list[Any]:
        """In postfix order: constant arrays, (variable, index) and (function, number of arguments)."""
        return self._program

    def steps(self) -> tuple[str, ...]:
        """Its tokens, the same however it is spaced and its numbers are written."""
        return tuple(
            repr(float(token["number"])) if token["number"] else "".join(token[0].split()) for token in self._tokens()
        )

    def lookups(self) -> Iterator[tuple[str, int | None]]:
        """Each name that it reads, with its index if it has one."""
        return (step for step in self._program if isinstance(step, tuple) and isinstance(step[0], str))

    def _read(self, inputs: Inputs, name: str, index: int | None) -> Array:
        values = inputs[name] if name in inputs else np.array([CONSTANTS[name]])
        values = values.astype(float) if values.dtype.hasobject else values  # a file stands for its number
        values = values[:, None] if values.ndim == 1 else values
        if index is None:
            return values
        if not -values.shape[1] <= index < values.shape[1]:
            raise self._error(f"{name}[{index}] does not exist", f"Its indices run from 0 to {values.shape[1] - 1}.")
        return values[:, index, None]

    def _error(self, cause: str, fix: str) -> InputError:
        return InputError(f"In the expression {brief(self.text)}, {cause}. {fix}")

    def _tokens(self) -> Iterator[re.Match[str]]:
        text = self.text
        for typed, plain in _TYPOGRAPHY.items():
            text = text.replace(typed, plain)
        return _TOKEN.finditer(text)

    def _compile(self) -> None:
        """Dijkstra's shunting yard, which needs no recursion however long the formula is."""
        if percentage := _PERCENTAGE.search(self.text):
            share = float(percentage[1]) / 100
            raise self._error("% gives the remainder of a division", f"Write {percentage[1]}% as {share:g}.")
        pending: list[_Pending] = []
        wants_value = True
        for token in self._tokens():
            wants_value = self._value(token, pending) if wants_value else self._operator(token, pending)
            if len(pending) > 4 * MAX_DEPTH or (token[0][-1] in "([" and self._depth(pending) > MAX_DEPTH):
                raise self._error(f"the nesting is deeper than the limit of {MAX_DEPTH}", "Simplify it.")
        if wants_value:
            raise self._error("a value is missing at the end", "Complete the formula.")
        self._unwind(pending, 1)
        if pending:
            raise self._error("a bracket is never closed", "Add the missing ')' or ']'.")

    @staticmethod
    def _depth(pending: list[_Pending]) -> int:
        return sum(item.precedence == 0 for item in pending)

    def _unexpected(self, token: re.Match[str], fix: str) -> InputError:
        return self._error(f"{brief(token[0])} is out of place at character {token.start() + 1}", fix)

    def _value(self, token: re.Match[str], pending: list[_Pending]) -> bool:
        """Take a token where a value is due. Return whether one is still due."""
        if token["number"]:
            self._constant(np.array([[float(token["number"])]]))
            return False
        if token["name"]:
            self._program.append((canonical(token["name"]), int(token["index"]) if token["index"] else None))
            return False
        if token["call"]:
            name = token["call"].lower()
            if name not in FUNCTIONS:
                raise self._error(f"{brief(token['call'])} is not a function", suggest(name, FUNCTIONS))
            pending.append(_Pending(0, FUNCTIONS[name][0], name=name))
        elif token[0] == "(":
            pending.append(_Pending(0))
        elif token[0] == "[":
            pending.append(_Pending(0, side_by_side, name="[", closer="]"))
        elif token[0] == "-":
            pending.append(_Pending(_NEGATION, np.negative))
        elif token[0] != "+":
            raise self._unexpected(token, "Put a number, a variable or a function there.")
        return True

    def _operator(self, token: re.Match[str], pending: list[_Pending]) -> bool:
        """Take a token that follows a value. Return whether a value is due next."""
        sign = token["sign"]
        if sign in _BINARY:
            precedence, function = _BINARY[sign]
            self._unwind(pending, precedence + 1 if precedence in (_POWER, _COMPARISON) else precedence)
            if pending and precedence == pending[-1].precedence == _COMPARISON:
                raise self._unexpected(token, "Write a < x < b as (a < x) * (x < b).")
            pending.append(_Pending(precedence, function, 2))
            return True
        if token["slice"]:
            self._apply(_Pending(0, self._slice(token)))
            return False
        if sign == "[":
            pending.append(_Pending(0, pick, 2, closer="]"))
            return True
        self._unwind(pending, 1)
        if sign == "," and pending and pending[-1].name:
            pending[-1].arity += 1
            return True
        if pending and sign == pending[-1].closer:
            self._close(pending.pop())
            return False
        raise self._unexpected(token, "Only arithmetic is allowed, with * between factors and a point for decimals.")

    def _slice(self, token: re.Match[str]) -> Slice:
        part = Slice(*(int(end) if end.strip() else None for end in token["slice"].split(":")))
        if part.step == 0:
            raise self._unexpected(token, "A slice's step cannot be 0.")
        return part

    def _close(self, bracket: _Pending) -> None:
        arity = FUNCTIONS[bracket.name][1] if bracket.name in FUNCTIONS else None
        if arity not in (None, bracket.arity):
            raise self._error(f"{bracket.name}() has {bracket.arity} arguments", f"Give it {arity}.")
        if bracket.function:
            self._apply(bracket)
        if bracket.function is pick:  # which marks it as one number from an array
            self._apply(_Pending(0, Element(0)))

    def _unwind(self, pending: list[_Pending], precedence: int) -> None:
        while pending and pending[-1].precedence >= precedence:
            self._apply(pending.pop())

    def _apply(self, operator: _Pending) -> None:
        assert operator.function is not None
        arguments = self._program[-operator.arity :]
        if all(isinstance(argument, np.ndarray) for argument in arguments):
            del self._program[-operator.arity :]
            try:
                with np.errstate(all="ignore"):
                    value = operator.function(*arguments)
            except (IndexError, ValueError) as error:
                cause = str(error) if isinstance(error, IndexError) else "it combines lists of different lengths"
                raise self._error(cause, "Correct it.") from None
            self._constant(value)
        else:
            self._program.append((operator.function, operator.arity))

    def _constant(self, value: Array) -> None:
        if not np.isfinite(value).all():
            raise self._error("a constant part is too large or undefined", "Keep numbers real and below 1e308.")
        self._program.append(value)
