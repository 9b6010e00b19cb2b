"""The digests under which calls and runs are stored. What the first three cover must not change."""

from collections.abc import Collection

import numpy as np

from pfail.common.types import Arrays
from pfail.identity.dependencies import Identity
from pfail.identity.objects import fingerprint
from pfail.problem.problem import Problem
from pfail.problem.solver import parts_of
from pfail.variables.families import SciPy
from pfail.variables.space import name_in
from pfail.variables.times import Times

MOST_CONSTANTS = 30  # that differ between calls, or in one array; each is one more input to learn


def model_identity(problem: Problem) -> Identity:
    """What a stored response depends on besides its point. Distributions and the capacity are not in it."""
    identity = problem.solver.model_identity()
    return Identity(model_key(problem, identity.key), identity.known, identity.folder)


def model_key(problem: Problem, solver_key: str, left_open: Collection[str] = ()) -> str:
    """The constants that are `left_open` count as variables do: by their names alone."""
    space = problem.space
    layout = [
        (name, space.labels_of(name)[-1] if name in space.columns or name in left_open else values.tolist())
        for name, values in sorted(_at_the_medians(problem).items())
    ]
    extras: list[object] = []
    if any(part.is_known_by_name for part in parts_of(problem.solver)):
        extras.append(problem.name)
    extras += filter(None, [problem.derived.identity(problem.solver_reads)])
    extras += [(name, files.digests) for name, files in sorted(problem.file_sets.items())]
    return fingerprint(solver_key, layout, problem.version, *extras)


def problem_key(problem: Problem, model: str) -> str:
    """What a run's sequence of points depends on, given the model's key."""
    variables = problem.variables.items()
    distributions = [
        (name, repr(distribution), distribution.frozen if isinstance(distribution, SciPy) else None)
        for name, distribution in variables
    ]
    stated = (problem.stated_margin, problem.correlations)
    rules = (problem.is_limit_state, problem.cut_sets, problem.response_bounds)
    copulas = problem.dependence[-1]
    further = [copulas and repr(copulas), problem.evidence and problem.evidence.stated]
    extras = filter(None, [problem.derived.identity(problem.derived.texts), problem.believable.by_output, *further])
    return fingerprint(model, distributions, problem.capacity.fingerprint(), stated, rules, *extras)


def family_key(problem: Problem) -> str:
    """The same for models that differ only in their constants, or in which inputs are constant."""
    return model_key(problem, problem.solver.model_identity().key, set(map(name_in, solver_constants(problem))))


def solver_constants(problem: Problem) -> dict[str, float]:
    """By label, as w or A[2], the numbers that the solver is given in every call and that can be learnt over."""
    space, constants = problem.space, dict[str, float]()
    for name, x in _at_the_medians(problem).items():
        if name not in space.columns and x.size <= MOST_CONSTANTS and not isinstance(space.variables[name], Times):
            constants |= zip(space.labels_of(name), x.ravel().tolist(), strict=True)
    return constants


def _at_the_medians(problem: Problem) -> Arrays:
    return problem.response_values(np.zeros((1, problem.space.dim)))
