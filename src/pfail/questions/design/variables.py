"""Design variables: ranges and lists of choices, and a design as a point among them."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pfail.common.errors import InputError, brief, real, suggest
from pfail.common.expression import canonical
from pfail.common.types import Array
from pfail.problem.problem import Problem
from pfail.variables.distribution import Distribution

MAX_VARIABLES, MAX_OPTIONS = 20, 500


@dataclass(frozen=True)
class Range:
    """Its coordinate runs from 0 to 1, in even ratios if it is positive, as sizes act."""

    name: str
    low: float
    high: float

    def value(self, share: float) -> float:
        if not 0 < share < 1:
            return self.low if share <= 0 else self.high
        if self.low > 0:
            exact = self.low * (self.high / self.low) ** share
        else:
            exact = self.low + share * (self.high - self.low)
        return float(f"{exact:.13g}")  # so that a round value comes back from its share

    def share(self, value: float) -> float:
        if not self.low < value < self.high:
            return float(value >= self.high)
        if self.low > 0:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)


@dataclass(frozen=True)
class Choice:
    """Its coordinate is the number of an option. Each option sets one constant, or as a section does, several."""

    name: str
    labels: list[str | float]
    options: list[dict[str, float]]


class Variables:
    """A design has the coordinates of the ranges first, and then those of the choices."""

    def __init__(self, problem: Problem, bounds: Any, choices: Any) -> None:
        self._problem, self.ranges, self.choices = problem, list[Range](), list[Choice]()
        for name, given in _named("bounds", bounds, '{"b": (5, 15)}').items():
            if _is_a_list(given) and len(given := list(given)) > 2:
                self.choices.append(self._choice(name, given))
            else:
                self.ranges.append(self._range(name, given))
        self.choices += [self._choice(*item) for item in _named("choices", choices, '{"t": [6, 8, 10]}').items()]
        self.size = len(self.ranges) + len(self.choices)
        if not 0 < self.size <= MAX_VARIABLES:
            fix = "Let alike members share one." if self.size else 'Give bounds, as {"b": (5, 15)}, or choices.'
            raise InputError(f"There may be 1 to {MAX_VARIABLES} design variables, not {self.size:,}. {fix}")
        paths = [*(each.name for each in self.ranges), *(path for each in self.choices for path in each.options[0])]
        if twice := [path for path in paths if paths.count(path) > 1]:
            raise InputError(f"'{twice[0]}' is set by two design variables. Keep one.")

    @property
    def spans(self) -> dict[str, tuple[float, float]]:
        """The least and the largest value of all that a design sets."""
        spans = {each.name: (each.low, each.high) for each in self.ranges}
        for choice in self.choices:
            columns = {path: [option[path] for option in choice.options] for path in choice.options[0]}
            spans |= {path: (min(values), max(values)) for path, values in columns.items()}
        return spans

    def values(self, design: Array) -> dict[str, float]:
        values = {each.name: each.value(share) for each, share in zip(self.ranges, design.tolist(), strict=False)}
        for choice, number in zip(self.choices, design[len(self.ranges) :], strict=True):
            values |= choice.options[int(number)]
        return values

    def shown(self, design: Array) -> dict[str, Any]:
        """With each choice's label too."""
        numbers = design[len(self.ranges) :].astype(int)
        labels = {choice.name: choice.labels[number] for choice, number in zip(self.choices, numbers, strict=True)}
        return labels | self.values(design)

    def stated(self) -> Array:
        """The nearest to the problem's own values."""
        shares = [each.share(self._stated(each.name)) for each in self.ranges]
        for choice in self.choices:
            own, table = [*map(self._stated, choice.options[0])], np.array([[*x.values()] for x in choice.options])
            shares.append(int((np.abs(table - own) / (np.ptp(table, axis=0) + 1e-300)).sum(axis=1).argmin()))
        return np.array(shares, dtype=float)

    def placed(self, shares: Array) -> Array:
        """The design at these shares of every range and list."""
        counts, first = np.array([len(choice.options) for choice in self.choices]), len(self.ranges)
        return np.r_[shares[:first], np.minimum(np.floor(shares[first:] * counts), counts - 1)]

    def _stated(self, path: str) -> float:
        name, _, parameter = path.partition(".")
        distribution: Any = self._problem.space.variables[name]
        return float(distribution.parameters[parameter] if parameter else distribution)

    def _range(self, name: str, given: Any) -> Range:
        if not (_is_a_list(given) and len(given) == 2):
            raise InputError(f"The bounds of '{name}' must be its least and its largest value, not {brief(given)}.")
        low, high = (real(f"A bound of '{name}'", end) for end in given)
        if not low < high:
            raise InputError(f"The bounds of '{name}' are {low:g} and {high:g}. Give the lower one first, and a range.")
        return Range(self._path(name), low, high)

    def _choice(self, name: str, given: Any) -> Choice:
        rows: Mapping[Any, Any]
        if isinstance(given, Mapping):
            rows = {str(label): row if isinstance(row, Mapping) else {name: row} for label, row in given.items()}
        elif _is_a_list(given):
            rows = {x: {name: x} for x in sorted(real(f"A choice of '{name}'", x) for x in given)}
        else:
            raise InputError(
                f"The choices of '{name}' must be a list of numbers, or a catalogue such as "
                f'{{"IPE 200": {{"A": 2850, "I": 19.4e6}}, ...}}, not {brief(given)}.'
            )
        if not 2 <= len(rows) <= MAX_OPTIONS:
            raise InputError(f"'{name}' needs 2 to {MAX_OPTIONS} different choices, not {len(rows):,}.")
        keys = list(next(iter(rows.values())))
        odd = [label for label, row in rows.items() if row.keys() != set(keys) or not row]
        if odd:
            raise InputError(f"The choice {brief(odd[0])} of '{name}' must set what the first does: {', '.join(keys)}.")
        paths = {key: self._path(key) for key in keys}
        if name in self._problem.variables and name not in paths.values():
            raise InputError(f"'{name}' is both a variable and the name of a catalogue. Rename the catalogue.")
        options = [
            {paths[key]: real(f"{key} of the choice {brief(label)}", row[key]) for key in keys}
            for label, row in rows.items()
        ]
        return Choice(name, list(rows), options)

    def _path(self, written: str) -> str:
        path, variables = canonical(str(written)).strip(), self._problem.variables
        name, _, parameter = path.partition(".")
        if name in self._problem.derived.texts:
            raise InputError(f"'{name}' is derived, so it cannot be a design variable. Vary a constant that it uses.")
        if name not in variables:
            near = suggest(name, variables)
            fix = near if near.startswith("Did") else f"Add it to the problem's variables, as {name} = 1.0."
            raise InputError(f"The design variable {brief(name)} is not in the problem. {fix}")
        distribution = variables[name]
        if not isinstance(distribution, Distribution):
            if parameter:
                raise InputError(f"'{name}' is a constant with no '{parameter}'. Name it as {name}.")
        elif not isinstance(distribution.parameters.get(parameter), int | float):
            numbers = [f"{name}.{key}" for key, value in distribution.parameters.items() if not isinstance(value, str)]
            raise InputError(
                f"'{name}' is random, so only a number that states it can be a design variable. "
                + (f"Name {' or '.join(numbers)}." if numbers else "Name a constant that it uses.")
            )
        return path


def _is_a_list(given: Any) -> bool:
    return isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping)


def _named(what: str, given: Any, example: str) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{what} maps design variables to their values, as {example}, not {brief(given)}.")
    return {canonical(str(name)).strip(): own for name, own in (given or {}).items()}
