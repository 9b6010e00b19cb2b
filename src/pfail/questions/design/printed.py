"""The design that is checked is the one that is printed, and it keeps the cheap constraints to the last digit."""

import math

import numpy as np

from pfail.common.types import Array
from pfail.questions.design.problem import DesignProblem

DIGITS = 6
_MOST_STEPS = 200


def as_printed(design_problem: DesignProblem, design: Array) -> Array:
    ranges = design_problem.variables.ranges

    def moved(values: list[float]) -> Array:
        return np.r_[[each.share(value) for each, value in zip(ranges, values, strict=True)], design[len(ranges) :]]

    def excess(values: list[float]) -> float:
        return float(np.maximum(-design_problem.rooms(moved(values)), 0).sum())

    values = [_rounded(each.value(share)) for each, share in zip(ranges, design, strict=False)]
    for _ in range(_MOST_STEPS):
        if not (values and excess(values)):
            break
        best = min((_stepped(values, k, way) for k in range(len(values)) for way in (-1, 1)), key=excess)
        if excess(best) >= excess(values):
            break
        values = best
    return moved(values)


def _rounded(value: float) -> float:
    return float(f"{value:.{DIGITS}g}")


def _stepped(values: list[float], k: int, way: int) -> list[float]:
    """With one value moved by its last digit."""
    step = 10.0 ** (math.floor(math.log10(abs(values[k]) or 1.0)) + 1 - DIGITS)
    return [*values[:k], _rounded(values[k] + way * step), *values[k + 1 :]]
