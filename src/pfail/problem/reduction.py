"""A problem as the emulator sees it."""

from pfail.common.errors import InputError
from pfail.problem.problem import Problem
from pfail.variables.discrete import Discrete
from pfail.variables.field import Field

_CHEAP_POINTS = 5000


def reduced(problem: Problem) -> Problem:
    """Each field that the solver reads has columns only for its leading terms. The solver still gets all of it.

    Rare values of a discrete variable are moved to the tails.
    """
    copied = problem
    for name, distribution in problem.space.random.items():
        if isinstance(distribution, Discrete) and not problem.space.is_dependent(name):
            copied = copied.with_distribution(name, distribution.with_rare_values_outermost())
    for name in problem.space.response_names:
        stated = problem.variables[name]
        if isinstance(stated, Field) and not stated.is_reduced:
            copied = copied.with_distribution(name, _reduced_field(problem, name, stated))
    return copied.with_coarse(reduced(problem.coarse)) if copied is not problem and problem.coarse else copied


def _reduced_field(problem: Problem, name: str, field: Field) -> Field:
    in_checks = [side for check in (problem.checks.each if problem.checks else ()) for side in check.sides]
    in_evidence = [item.formula for item in (problem.evidence.items if problem.evidence else ()) if item.formula]
    read_whole = [*in_checks, *(formula.with_elements_named([name]) for formula in in_evidence)]
    if (field.size or 0) > _CHEAP_POINTS and any(name in formula.names for formula in read_whole):
        raise InputError(
            f"The field '{name}' has over {_CHEAP_POINTS:,} points, too many for a check to read at every "
            "sample. Let the solver return what the check needs of it."
        )
    return field.reduced([k for formula in (*in_checks, *in_evidence) for k in formula.elements_of(name)])
