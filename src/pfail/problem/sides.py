"""The ways to state failure, as a solver, a capacity and cut sets."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from pfail.common.errors import InputError, brief, one_of
from pfail.common.formula import Formula
from pfail.problem.derived import Derived
from pfail.problem.functions import as_solver
from pfail.problem.solver import Solver


def require_one_form(response: Any, capacity: Any, limit_state: Any, margin: Any, checks: Any) -> None:
    if checks is not None:
        if not (capacity is None and limit_state is None and margin is None):
            raise InputError("Give checks with a response, and with no capacity, margin or limit_state.")
        if response is None:
            raise InputError('Checks need a response, or time. With no solver, give a limit_state, as "R - Q".')
    elif limit_state is not None and (response is not None or capacity is not None or margin is not None):
        raise InputError("Give either limit_state, or response with capacity, but not both.")
    elif limit_state is None and (response is None or capacity is None):
        raise InputError("Give a response and a capacity or checks, or a limit_state that is at most 0 at failure.")


def formulas_of(solver: Solver) -> tuple[dict[str, Formula], dict[str, Formula]]:
    """Over the stored arrays: each output that the solver keeps in parts, and its peak."""

    def over_parts(name: str, text: str) -> Formula:
        return Formula.parse(text, {}).renamed(lambda part: name if part == "value" else f"{name}.{part}")

    readouts = solver.readouts().items()
    arrays = {name: over_parts(name, readout.array) for name, readout in readouts}
    return arrays, {name: over_parts(name, readout.peak) for name, readout in readouts}


def by_mode(given: Any) -> Any:
    return {f"mode{i + 1}": part for i, part in enumerate(given)} if isinstance(given, list | tuple) else given


def as_sides(response: Any, capacity: Any, system: Any) -> tuple[Solver, Solver]:
    response, capacity = by_mode(response), by_mode(capacity)
    wanted = [str(name) for name in capacity] if isinstance(capacity, Mapping) else []
    solver = as_solver("The response", response, wanted)
    if wanted and not solver.outputs and hasattr(solver, "returning"):
        solver = solver.returning(wanted)
    if not wanted:
        if system is not None and not solver.outputs:
            raise InputError("A system needs several modes. Give the capacities, or the limit states, by name.")
        return solver, as_solver("The capacity", 0.0 if capacity is None else capacity)
    if sorted(wanted) != sorted(solver.outputs):
        have = ", ".join(solver.outputs) or "a single one with no name"
        raise InputError(f"The capacities are for {', '.join(wanted)}, but the responses are {have}. Match the names.")
    return solver, as_solver("The capacity", {name: capacity[name] for name in solver.outputs})


def as_cut_sets(system: Any, modes: Sequence[str]) -> list[list[int]]:
    if system is None or isinstance(system, str):
        one_of("system", system or "series", ("series", "parallel"))
        return [list(range(len(modes)))] if system == "parallel" else [[i] for i in range(len(modes))]
    if not (isinstance(system, list | tuple) and system and all(isinstance(s, list | tuple) and s for s in system)):
        raise InputError(
            f'system must be "series", "parallel" or cut sets such as [["a", "b"], ["c"]], not {brief(system)}.'
        )
    for name in (name for cut in system for name in cut):
        one_of("mode", name, modes)
    return [[modes.index(name) for name in cut] for cut in system]


def split_names(
    solver: Solver, capacity: Solver, variables: Collection[str], derived: Derived, also_solved: Collection[str]
) -> tuple[list[str], list[str]]:
    """The variables and derived quantities that each side is handed."""
    names = dict.fromkeys([*variables, *derived.texts])
    of_the_solver, of_the_capacity = {*solver.reads(names), *also_solved}, set(capacity.reads(names))

    def handed(side: Solver, own: set[str], other: set[str]) -> list[str]:
        rest = set(variables) - derived.variables_behind(other) if side.takes_rest else set()
        return [name for name in names if name in own or name in rest]

    return handed(solver, of_the_solver, of_the_capacity), handed(capacity, of_the_capacity, of_the_solver)
