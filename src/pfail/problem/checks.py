"""Checks: inequalities over a solver's outputs and the variables, which hold while the structure is safe."""

import itertools
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pfail.common.errors import InputError, brief, located, printable, suggest
from pfail.common.expression import CONSTANTS
from pfail.common.formula import LARGEST, Formula
from pfail.common.types import Array, Arrays, Inputs
from pfail.identity.objects import fingerprint
from pfail.problem.axes import Axis, Pairing, meetings
from pfail.problem.outputs import LABELS, SHAPE, UNNAMED, Outputs, groups, instants_of, output_of, part_of
from pfail.problem.solver import Solution, Solver, count_points

_BRACKET_OR_SIGN = re.compile(r"[()\[\]]|<=|>=|=<|=>|[<>≤≥]|[=!]?=")
_AT_MOST, _AT_LEAST = ("<", "<=", "≤"), (">", ">=", "≥")
_ZERO = Formula([np.zeros((1, 1))])
_HAIR = 1e-200  # over a limit of 0, where the next double would vanish in a division


@dataclass(frozen=True)
class Check:
    """It holds while its `sides` rise from first to last."""

    name: str
    text: str
    sides: tuple[Formula, ...]
    is_strict: bool
    is_single: bool = False
    """Whether its first side must be one number."""
    loose: tuple[int, ...] = ()
    """In a strict chain, as 0 < n <= 6, the pairs of sides that may be equal all the same."""

    @property
    def excesses(self) -> list[Formula]:
        """Of each side over the next."""
        each = [Formula.of(np.subtract, *pair) for pair in itertools.pairwise(self.sides)]
        for pair in self.loose:
            each[pair] = Formula.of(np.subtract, each[pair], Formula([np.full((1, 1), _HAIR)]))
        return each

    @property
    def title(self) -> str:
        return (
            f"The evidence {brief(self.text)}"
            if re.fullmatch("given [0-9]+", self.name)
            else f"The check '{self.name}'"
        )

    @property
    def names(self) -> set[str]:
        return {name for side in self.sides for name in side.names}


@dataclass(frozen=True)
class Mode:
    """A check as the methods see it: it fails when its `demand` S reaches its `limit` R."""

    demand: Formula
    limit: Formula
    sign: float
    """By which S and R are multiplied to show them as the user wrote them; or as g and 0."""
    by_time: Formula | None = None
    """The array whose peak is S, in a problem with time."""

    @property
    def is_difference(self) -> bool:
        return self.limit is _ZERO


class Checks:
    """`defined` are the derived quantities and the outputs that a solver makes from parts."""

    def __init__(
        self, given: Any, variables: Collection[str], defined: Mapping[str, Formula], is_bare: bool = False
    ) -> None:
        if isinstance(given, str):
            given = {"check": given}
        if not isinstance(given, Mapping) or not given:
            raise InputError(f'checks maps names to inequalities, as {{"yield": "stress <= fy"}}, not {brief(given)}.')
        self.each = [parse_check(printable(str(name)), text, defined) for name, text in given.items()]
        if is_bare:  # the surrogate needs some output, so there is one that is always 0
            self.each = [
                replace(x, sides=(Formula.of(np.add, x.sides[0], Formula([UNNAMED])), *x.sides[1:])) for x in self.each
            ]
        self._variables, self._defined, self._is_bare = variables, defined, is_bare
        self.extend([], ())

    def extend(self, hidden: list[Check], read_elsewhere: Collection[str]) -> None:
        variables, defined = self._variables, self._defined
        self.each += hidden
        self.names = tuple(check.name for check in self.each)
        used = dict.fromkeys(name for check in self.each for side in check.sides for name in side.names)
        self._known = [*variables, *defined]
        self.variables = [name for name in variables if name in used]
        self.fields = [name for name in used if name not in variables and name not in CONSTANTS]
        """The stored arrays that they read."""
        self._taken = {*used, *read_elsewhere} - {*self.fields}
        self.modes: list[Mode] = []
        self._times = 0
        self.is_joint = False
        """Whether S reads random variables that the solver does not, so that there is no R apart from it."""

    def arrange(self, solved: set[str], unsolved: set[str], is_linked: bool, typical: Inputs) -> None:
        """Split each into S and R, if all can be. The random variables are those that the solver reads, or not."""
        splits = [self._split(check, solved, unsolved, typical) for check in self.each]
        mixed = (check.names & unsolved for check, split in zip(self.each, splits, strict=True) if not split)
        self.is_joint = is_linked or any(mixed)
        self.modes = [
            split if split and not self.is_joint else _as_difference(check)
            for check, split in zip(self.each, splits, strict=True)
        ]

    def arrange_over_time(self, count: int, own: int) -> None:
        """The first `own` checks hold at each of `count` times, or at all alike."""
        self.is_joint, self._times = True, count
        self.modes = [
            replace(_as_difference(x), by_time=excess_of(x) if k < own else None) for k, x in enumerate(self.each)
        ]

    def pair_by(self, axes: Mapping[str, Axis], reads_time: bool) -> None:
        """`axes` are the variables'. A solver that `reads_time` can be taken to give histories."""
        by_check = {
            check.title: meetings(mode.by_time or excess_of(check), mode.by_time is not None)
            for check, mode in zip(self.each, self.modes, strict=True)
        }
        self.pairing = Pairing(
            by_check, {name for mode in self.modes for name in mode.demand.indexed}, axes, reads_time
        )
        self.pairing.require_agreement({})

    def require_outputs(self, have: Collection[str]) -> None:
        shown = list(dict.fromkeys(output_of(name) for name in have))
        if not self.fields:
            raise InputError(f"No check reads an output of the solver. Its outputs are {', '.join(shown[:12])}.")
        if both := sorted(self._taken.intersection(shown)):
            raise InputError(f"'{both[0]}' is both an output and a variable or constant. Rename the output.")
        for check in self.each:
            missing = [name for name in self.fields if name in check.names and name not in have]
            if missing:
                near = suggest(missing[0], [*shown, *self._known])
                raise InputError(
                    f"{check.title} uses '{missing[0]}', which is neither a variable nor an output. "
                    + (near if near.startswith("Did") or self._is_bare else f"The outputs are {', '.join(shown[:12])}.")
                )

    def demands(self, outputs: Outputs, variables: Inputs) -> Array:
        """S of shape (n, modes). It is NaN for a call with no outputs, and wherever a check is undefined."""
        s = np.full((len(outputs), len(self.modes)), np.nan)
        if len(outputs) and any(part_of(name) in LABELS for name in next(filter(None, outputs), ())):
            outputs = [own and self.pairing.in_order(own) for own in outputs]
        for rows, fields in groups(outputs, self.fields):
            first = outputs[rows[0]] or {}
            if not fields or len(fields) < len(self.fields) or len(self._taken & set(first)):
                self.require_outputs(first)
            self._refuse_indexed_tables(first)
            values = {name: x[rows] for name, x in variables.items()} | fields
            for k, (check, mode) in enumerate(zip(self.each, self.modes, strict=True)):
                own, instants = _at_each_instant(check, values, first, len(rows))
                s[rows, k] = _evaluated(check, mode.demand, own)[:, 0].reshape(-1, instants).max(axis=1)
                if check.is_single or mode.by_time:
                    self._require_length(check, mode, {name: x[:1] for name, x in own.items()})
            self.pairing.require_agreement(first)
        return np.where(np.isfinite(s), s, np.nan)

    def has_places(self, outputs: Arrays) -> bool:
        """Whether a check reads all of some array among these outputs of one call."""
        whole = {name for mode in self.modes for name in set(mode.demand.names) - mode.demand.indexed}
        return any(len(values) > 1 for name, values in outputs.items() if name in whole)

    def limits(self, variables: Inputs) -> Array:
        """R of shape (n, modes). A check with an equals sign still holds at its limit."""
        r = np.empty((count_points(variables), len(self.modes)))
        for k, (check, mode) in enumerate(zip(self.each, self.modes, strict=True)):
            limit = _evaluated(check, mode.limit, variables)[:, 0]
            r[:, k] = limit if check.is_strict else np.nextafter(limit, np.inf) + _HAIR
        return r

    def _require_length(self, check: Check, mode: Mode, values: Inputs) -> None:
        if check.is_single and (count := _evaluated(check, check.sides[0], values).shape[1]) > 1:
            raise InputError(f"{brief(check.text)} is about {count:,} values. Name one, as x[0] or max(x).")
        if mode.by_time and (count := _evaluated(check, mode.by_time, values).shape[1]) not in (1, self._times):
            raise InputError(
                f"The check '{check.name}' has {count:,} values, and there are {self._times:,} times. Take max() of "
                "an array over places, or give a history at just those times."
            )

    def _refuse_indexed_tables(self, outputs: Arrays) -> None:
        for check, mode in zip(self.each, self.modes, strict=True):
            for name in mode.demand.indexed:
                shape = outputs.get(f"{name}.{SHAPE}")
                if shape is not None:
                    raise InputError(
                        f"The check '{check.name}' takes an index of '{name}', which has the shape "
                        f"{tuple(map(int, shape))}, so that could mean a row or one value. "
                        "Return that part as an output of its own."
                    )

    def _split(self, check: Check, solved: set[str], unsolved: set[str], typical: Inputs) -> Mode | None:
        if len(check.sides) > 2:
            return None
        for sign, (demand, limit) in ((1.0, check.sides), (-1.0, check.sides[::-1])):
            is_apart = unsolved.isdisjoint(demand.names) and solved.union(self.fields).isdisjoint(limit.names)
            if is_apart and set(demand.names) & set(self.fields) and _evaluated(check, limit, typical).shape[1] == 1:
                if sign < 0:
                    demand, limit = Formula.of(np.negative, demand), Formula.of(np.negative, limit)
                return Mode(Formula.of(LARGEST, demand), limit, sign)
        return None


class Limits(Solver):
    """The checks' R, in a problem's place for its capacity."""

    vectorized = True

    def __init__(self, checks: Checks, inputs: Collection[str]) -> None:
        self._checks, self.inputs, self.outputs = checks, tuple(inputs), checks.names

    def solve(self, inputs: Inputs) -> Solution:
        return Solution(self._checks.limits(inputs))

    def fingerprint(self) -> str:
        return fingerprint([(check.name, "".join(check.text.split())) for check in self._checks.each])


def parse_check(name: str, text: Any, defined: Mapping[str, Formula]) -> Check:
    if not isinstance(text, str):
        raise InputError(f"The check '{name}' must be text such as \"max(stress) <= fy\", not {brief(text)}.")
    depth, signs = 0, []
    for token in _BRACKET_OR_SIGN.finditer(text):
        depth += {"(": 1, ")": -1, "[": 1, "]": -1}.get(token[0], 0)
        signs += [token] if not depth and token[0] not in "()[]" else []
    written = [sign[0] for sign in signs]
    if re.search(r"\b(and|or)\b|[&|]", text):
        raise InputError(f"The check '{name}' joins several conditions. Make each a check, and join them with system.")
    if not written or not (set(written) <= set(_AT_MOST) or set(written) <= set(_AT_LEAST)):
        raise InputError(
            f"The check '{name}' is {brief(text)}. Write it with <= or >=, so that it holds while the structure is "
            'safe, as "max(stress) <= fy".'
        )
    edges = [0, *(end for sign in signs for end in sign.span()), len(text)]
    with located(f"The check '{name}'"):
        sides = [
            Formula.parse(text[start:end].strip(), defined) for start, end in zip(edges[::2], edges[1::2], strict=True)
        ]
    if written[0] in _AT_LEAST:
        sides, written = sides[::-1], written[::-1]
    loose = tuple(pair for pair, sign in enumerate(written) if sign not in ("<", ">"))
    is_strict = len(loose) < len(written)
    return Check(name, text, tuple(sides), is_strict, loose=loose if is_strict else ())


def _at_each_instant(check: Check, values: Arrays, call: Arrays, calls: int) -> tuple[Arrays, int]:
    """With a row for each instant of each call, and how many instants there are. All calls are laid out like `call`."""
    counts = {name: instants_of(call, name) for name in sorted(check.names) if name in call}
    several = {count: output_of(name) for name, count in counts.items() if count > 1}
    if not several:
        return values, 1
    (instants, output), *others = several.items()
    if others:
        raise InputError(
            f"{check.title} joins '{output}' and '{others[0][1]}', which are read at different instants. "
            "Give both outputs the same step and over."
        )
    if check.is_single:
        raise InputError(
            f"{brief(check.text)} needs one value, and '{output}' is read at {instants:,} instants. Say when it was "
            'measured: add step and over = "end" to that output.'
        )
    rows = {name: x for name, x in values.items() if name in check.names}
    spread = {name: x.reshape(calls * instants, -1) for name, x in rows.items() if counts.get(name, 1) > 1}
    return {name: np.repeat(x, instants, axis=0) for name, x in rows.items() if name not in spread} | spread, instants


def _as_difference(check: Check) -> Mode:
    excesses = [Formula.of(LARGEST, excess) for excess in check.excesses]
    return Mode(Formula.of(LARGEST, *excesses) if excesses[1:] else excesses[0], _ZERO, -1.0)


def excess_of(check: Check) -> Formula:
    excesses = check.excesses
    return Formula.of(LARGEST, *excesses) if excesses[1:] else excesses[0]


def _evaluated(check: Check, formula: Formula, values: Mapping[str, Array] | Arrays) -> Array:
    try:
        return formula(values)
    except IndexError as error:
        fix = "Indices start at 0." if str(error).startswith("[") else "Correct it."
        raise InputError(f"In the check '{check.name}', {error}. {fix}") from None
    except ValueError:
        arrays = {output_of(name): values[name] for name in formula.names if name in values}
        lengths = ", ".join(f"{name} has {x.shape[1]:,}" for name, x in arrays.items() if x.ndim > 1 and x.shape[1] > 1)
        raise InputError(
            f"The check '{check.name}' combines arrays of different lengths ({lengths}). Take max() of each, or index."
        ) from None
