"""Named quantities, for markers, functions and checks."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from pfail.common.errors import InputError, brief, real, suggest
from pfail.common.expression import CONSTANTS, Expression, canonical
from pfail.common.formula import Formula
from pfail.common.types import Arrays, Inputs
from pfail.problem.solver import count_points


class Derived:
    """Each may use the variables and those above it. One that a check alone reads may use the `outputs` too."""

    def __init__(self, given: Any, variables: Collection[str], outputs: Mapping[str, Formula]) -> None:
        if not isinstance(given, Mapping | None):
            raise InputError(f'derived maps names to expressions, as {{"I": "b * h^3 / 12"}}, not {brief(given)}.')
        self._variables = dict.fromkeys(variables)
        self.texts: dict[str, str] = {}
        self.formulas: dict[str, Formula] = {}
        stated = {canonical(str(name)): text for name, text in (given or {}).items()}
        for name, text in stated.items():
            if not name.isidentifier():
                raise InputError(f"{brief(name)} cannot name a quantity. Use letters, digits and _, a letter first.")
            if name in variables or name in outputs:
                kind = "a variable" if name in variables else "an output"
                raise InputError(f"'{name}' is both {kind} and a derived quantity. Rename one.")
            self.texts[name] = text if isinstance(text, str) else repr(real(f"The derived quantity '{name}'", text))
            formula = Formula.parse(self.texts[name], {**outputs, **self.formulas})
            if late := [other for other in formula.names if other in stated]:
                raise InputError(f"The derived quantity '{name}' uses '{late[0]}', which must be listed before it.")
            self.formulas[name] = formula

    def __reduce__(self) -> tuple[Any, ...]:
        return Derived, (self.texts, list(self._variables), {})

    def variables_behind(self, names: Iterable[str]) -> set[str]:
        """The variables that a solver needs for these names."""
        found: set[str] = set()
        for name in names:
            for own in self.formulas[name].names if name in self.formulas else [name]:
                if own in self._variables:
                    found.add(own)
                elif own not in CONSTANTS:
                    raise InputError(
                        f"The derived quantity '{name}' uses '{own}', which is not a variable. "
                        f"{suggest(own, self._variables)}"
                    )
        return found

    def values(self, names: Iterable[str], variables: Inputs) -> Arrays:
        """Those of `names`, which are variables or derived."""
        return {name: self._value(name, variables) if name in self.formulas else variables[name] for name in names}

    def identity(self, names: Iterable[str]) -> dict[str, tuple[str, ...]]:
        """The definitions that these names rest on, however they are spaced."""
        needed, found = set(names), {}
        for name in reversed(self.texts):
            if name in needed:
                needed.update(own for own, _ in Expression(self.texts[name]).lookups())
                found[name] = Expression(self.texts[name]).steps()
        return dict(sorted(found.items()))

    def _value(self, name: str, variables: Inputs) -> Any:
        try:
            values = self.formulas[name](variables)
        except (ValueError, IndexError) as error:
            cause = str(error) if isinstance(error, IndexError) else "it combines variables of different sizes"
            raise InputError(f"In the derived quantity '{name}', {cause}. Correct it.") from None
        values = np.broadcast_to(values, (count_points(variables), values.shape[1]))
        return np.array(values[:, 0] if values.shape[1] == 1 else values)
