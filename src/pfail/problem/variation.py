"""New values for a constant, a parameter or a capacity, as a sweep names them."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from pfail.common.errors import InputError, suggest
from pfail.problem.functions import as_solver
from pfail.problem.sides import by_mode
from pfail.variables.distribution import Distribution


def varied_variable(variables: Mapping[str, Distribution | float], path: str, value: float) -> Distribution | float:
    """`path` is a constant's name, or "variable.parameter"."""
    name, _, parameter = path.partition(".")
    if name not in variables:
        raise InputError(f"'{name}' is not a variable, so it cannot vary. {suggest(name, variables)}")
    distribution = variables[name]
    if not isinstance(distribution, Distribution):
        if parameter:
            raise InputError(f"'{name}' is a constant with no '{parameter}'. Vary it as {name}=...")
        return value
    if not parameter:
        raise InputError(
            f"Say which parameter of '{name}' varies, as {name}.{next(iter(distribution.parameters), 'shift')}."
        )
    return distribution.replace(**{parameter: value})


def varied_capacity(stated: Any, modes: Sequence[str], names: Collection[str], mode: str, value: float) -> Any:
    """`names` are those of the variables and the derived quantities."""
    stated = by_mode(stated)
    each = dict(stated) if isinstance(stated, Mapping) else dict.fromkeys(modes, stated)
    if len(modes) > 1 and mode not in each:
        raise InputError(f"Say which mode's capacity varies, as capacity.{modes[0]}.")
    random = as_solver("The capacity", each[mode if len(modes) > 1 else modes[0]]).reads(names)
    if random:
        raise InputError(f"That capacity is no plain number. Vary what it depends on instead: {', '.join(random[:8])}.")
    return each | {mode: value} if len(modes) > 1 else value
