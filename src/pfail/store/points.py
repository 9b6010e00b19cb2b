"""A call's point, as the store keeps it."""

import numpy as np

from pfail.common.types import Array, Arrays, Inputs
from pfail.problem.problem import Problem
from pfail.store.tables import doubles


def stored_names(problem: Problem) -> list[str]:
    """The variables of a stored point. They are sorted, so that reordering a problem's variables costs nothing."""
    return sorted(name for name in problem.response_inputs if name in problem.space.columns)


def stored_labels(problem: Problem) -> list[str]:
    return [label for name in stored_names(problem) for label in problem.space.labels_of(name)]


def as_points(problem: Problem, inputs: Inputs, n: int) -> Array:
    """The points as they are stored. −0 becomes 0."""
    names = stored_names(problem)
    return problem.space.matrix(inputs, names) + 0.0 if names else np.empty((n, 0))


def as_inputs(problem: Problem, point: bytes) -> Arrays:
    inputs, values, start = problem.response_values(np.zeros((1, problem.space.dim))), doubles(point), 0
    for name in stored_names(problem):
        inputs[name] = values[start : start + inputs[name].size].reshape(inputs[name].shape).copy()
        start += inputs[name].size
    return inputs
