"""What is known of a structure that stands: loads that it has survived, and measurements."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pfail.common.errors import InputError, brief, real, suggest
from pfail.common.expression import CONSTANTS, Expression
from pfail.common.formula import SMALLEST, Formula
from pfail.common.types import Array, Inputs
from pfail.problem.checks import Check, excess_of, parse_check
from pfail.variables.space import Space
from pfail.variables.times import TIME

MAX_ITEMS = 200
# The least error of a measurement, over its scatter and over its value. It is as good as none, and samples resolve it.
_LEAST_ERROR = 1e-4, 2e-6
_EXACT = 1e-12  # an error that only a reading of 0, of an output, is left with
_SCATTER_SAMPLES = 12


@dataclass(frozen=True)
class Measured:
    """`quantity` is a variable, an output or an expression in them. It read `value`, with a normal error of `std`.

    A `std` of 0 makes it exact.
    """

    quantity: str
    value: float
    std: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.quantity, str):
            raise InputError(
                f'Name what was measured, as pf.Measured("sag", 0.021, std=0.002), not {brief(self.quantity)}.'
            )
        Expression(self.quantity)  # so that a slip in it is reported where it was written
        real(f"The measured value of {brief(self.quantity)}", self.value)
        real(f"The std of the measurement of {brief(self.quantity)}, which is its error,", self.std, -1e-300)

    def __str__(self) -> str:
        return f"{self.quantity} measured as {self.value:.12g} with an error of {self.std:.12g}"


@dataclass(frozen=True)
class Survived:
    """No check has failed at any of the problem's times up to `until`."""

    until: float

    def __post_init__(self) -> None:
        real("The time survived", self.until)

    def __str__(self) -> str:
        return f"survived until t = {self.until:.12g}"


@dataclass(frozen=True)
class Item:
    """Its margin is positive where an inequality holds, and is a measurement's miss.

    That is the margin of a hidden `mode`, if a check must give it, or else the value of a `formula`.
    """

    text: str
    std: float | None
    formula: Formula | None = None
    mode: int | None = None


class Evidence:
    """`checks` are the problem's own, or None; then `responses` are the names that stand for the solver's results."""

    def __init__(
        self,
        given: Any,
        variables: Collection[str],
        defined: Mapping[str, Formula],
        checks: Sequence[Check] | None,
        responses: Sequence[str],
        times: Array | None,
    ) -> None:
        given = [given] if isinstance(given, str | Measured | Survived) else given
        if not isinstance(given, list | tuple) or len(given) > MAX_ITEMS:
            raise InputError(f'given is a list of at most {MAX_ITEMS}, as ["R >= 900"], not {brief(given)}.')
        self._variables, self._own, self._responses = variables, checks, responses
        self.stated, self.items, self.hidden = [*map(str, given)], list[Item](), list[Check]()
        """`hidden` are the further checks that it needs. They are in no cut set."""
        self._measured = [each for each in given if isinstance(each, Measured)]
        self.survived = max((each.until for each in given if isinstance(each, Survived)), default=None)
        for each in given:
            if isinstance(each, Survived):
                self._add_survival(each, times)
            elif isinstance(each, Measured):
                sides = Formula.parse(each.quantity, defined), Formula([np.array([[float(each.value)]])])
                self._add(Check(str(each), str(each), sides, True, is_single=True), each.std or _EXACT)
            elif isinstance(each, str):
                self._add(_inequality(each, defined), None)
            else:
                raise InputError(f"Evidence is an inequality, a pf.Measured or a pf.Survived, not {brief(each)}.")
        names = dict.fromkeys(name for item in self.items if item.formula for name in item.formula.names)
        self.names, self.variables = list(names), [name for name in names if name in variables]
        """Those that its formulas read."""

    def reads_the_solver(self, item: Item) -> bool:
        return item.formula is None or any(name not in (*self._variables, *CONSTANTS) for name in item.formula.names)

    def error_of(self, name: str) -> float:
        """The least error with which just this variable was measured."""
        return min((each.std or 0.0 for each in self._measured if each.quantity.strip() == name), default=np.inf)

    def validate(self, typical: Inputs, random: Collection[str]) -> None:
        """Of the items that read only variables."""
        for item in self.items:
            if item.formula and not self.reads_the_solver(item):
                try:
                    count = item.formula(typical).shape[1]
                except (ValueError, IndexError) as error:
                    cause = error if isinstance(error, IndexError) else "it combines variables of different sizes"
                    raise InputError(f"In the evidence {brief(item.text)}, {cause}. Correct it.") from None
                if count > 1:
                    raise InputError(f"{brief(item.text)} is about {count:,} values. Name one, as x[0] or mean(x).")
                if not any(name in random for name in item.formula.names):
                    clashes = [name for name in item.formula.names if name in CONSTANTS and name not in self._variables]
                    fix = f" '{clashes[0]}' is a constant; rename any output of that name." if clashes else ""
                    raise InputError(
                        f"The evidence {brief(item.text)} has no random variable, so it says nothing.{fix}"
                    )

    def blur(self, space: Space) -> None:
        """Give each measurement at least the least error."""
        if not self._measured:
            return
        sampled = space.some(np.random.default_rng(0).standard_normal((_SCATTER_SAMPLES, space.dim)), self.variables)
        values = iter(each.value for each in self._measured)
        for k, item in enumerate(self.items):
            if item.std:
                scatter = np.nanstd(item.formula(sampled)) if item.formula and not self.reads_the_solver(item) else 0.0
                least = max(_LEAST_ERROR[0] * np.nan_to_num(scatter), _LEAST_ERROR[1] * abs(next(values)))
                self.items[k] = replace(item, std=max(item.std, float(least)))

    def _add(self, check: Check, std: float | None) -> None:
        outputs = [name for name in sorted(check.names) if name not in self._variables and name not in CONSTANTS]
        if outputs and self._own is not None:
            self.items.append(Item(check.text, std, mode=len(self._own) + len(self.hidden)))
            self.hidden.append(replace(check, name=f"given {len(self.items)}"))
            return
        if strays := [name for name in outputs if name not in self._responses]:
            near = suggest(strays[0], [*self._variables, *self._responses])
            fix = near if near.startswith("Did") else "For other outputs of the solver, state checks, not a capacity."
            raise InputError(f"The evidence {brief(check.text)} uses '{strays[0]}', which is not a variable. {fix}")
        rooms = [Formula.of(np.negative, excess) for excess in check.excesses]
        if std is None:
            rooms = [Formula.of(SMALLEST, room) for room in rooms]
            rooms = [Formula.of(SMALLEST, *rooms)] if rooms[1:] else rooms
            rooms = rooms if check.is_strict else [Formula.of(_up, rooms[0])]
        self.items.append(Item(check.text, std, rooms[0]))

    def _add_survival(self, survived: Survived, times: Array | None) -> None:
        if times is None or self._own is None:
            raise InputError(
                'Survived needs the problem\'s time. Give it that, or state the past load, as "R >= Q_past".'
            )
        if not times[0] <= survived.until < times[-1]:
            raise InputError(f"The time survived must be from {times[0]:g} to before {times[-1]:g}, where time ends.")
        now, until = Formula([TIME]), Formula([np.array([[survived.until + 1e-12 * abs(survived.until)]])])
        is_past = Formula.of(np.less_equal, now, until)
        safe, zero = Formula([np.full((1, 1), -1e30)]), Formula([np.zeros((1, 1))])
        for check in self._own:
            sides = Formula.of(np.where, is_past, excess_of(check), safe), zero
            self._add(Check("", str(survived), sides, check.is_strict), None)


def _up(room: Array) -> Array:
    """An inequality with an equals sign holds at its limit."""
    return np.where(room == 0, 1e-200, room)


def _inequality(text: str, defined: Mapping[str, Formula]) -> Check:
    try:
        return parse_check(text, text, defined)
    except InputError as error:
        if "Write it with <=" not in str(error):
            raise InputError(str(error).replace("The check", "The evidence", 1)) from None
    raise InputError(
        f'The evidence {brief(text)} must be an inequality that held, as "R >= 900". '
        "A value is a measurement, with its error."
    )
