"""The value of a swept parameter that gives a target β."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtri

from pfail.core.result import Result
from pfail.core.verdict import barring, doubts_of, interval_of

Known = list[tuple[float, Result]]
_MOST_REFINEMENTS = 8
_NEAR = 0.03  # in β; the rest of the way is taken along the slope
_APART = 0.15  # in β; much more than a run's error, so that two values give a slope
_FURTHEST = 4  # times the span of the values, for one step


def solve(path: str, known: Known, run_at: Callable[[float], Result | None], target: float) -> dict[str, Any] | None:
    """Secant steps on β, each checked by a run, and halving where one would leave a bracket."""
    for _ in range(_MOST_REFINEMENTS):
        usable = [(x, result) for x, result in known if math.isfinite(result.beta)]
        if not usable:
            return None
        value, nearest = min(usable, key=lambda pair: abs(pair[1].beta - target))
        slope, bracket = _slope(usable, value, nearest.beta), _bracket(usable, target, value)
        span = max(x for x, _ in known) - min(x for x, _ in known) or 0.1 * abs(value) or 1.0
        step = float(np.clip((target - nearest.beta) / slope, -_FURTHEST * span, _FURTHEST * span)) if slope else span
        if slope and abs(target - nearest.beta) < _NEAR:
            ci = interval_of(nearest)
            ends = ci and sorted(value + (target + float(ndtri(end))) / slope for end in ci)
            ends = ends if ends and np.isfinite(ends).all() else None
            doubts = [doubt.label for doubt in barring(doubts_of(nearest))]
            return {"parameter": path, "beta": target, "value": value + step, "ci": ends, "doubts": doubts}
        value = sum(bracket) / 2 if bracket and not bracket[0] < value + step < bracket[1] else value + step
        result = run_at(value)
        if result is None:
            return None
        known = [*known, (value, result)]
    return None


def why_unsolved(listed: list[Result], target: float) -> str:
    betas = [result.beta for result in listed if math.isfinite(result.beta)]
    if betas and min(betas) < target < max(betas):
        fix = "It may jump there. List values closer to where it passes the target."
    else:
        fix = "List values on both sides of it." if betas else "No listed value has an estimate to start from."
    return f"No value was found that gives beta = {target:g}. {fix}"


def _slope(usable: Known, value: float, beta: float) -> float:
    """From the nearest value on each side that is well apart in β, since β bends where another check governs."""
    rises = sorted(((x - value, result.beta - beta) for x, result in usable if x != value), key=lambda to: abs(to[0]))
    apart = [(dx, rise / dx) for dx, rise in rises if abs(rise) > _APART]
    if not apart:
        return rises[-1][1] / rises[-1][0] if rises else 0.0
    dx, secant = apart[0]
    for other_dx, other in apart:
        if dx * other_dx < 0 < secant * other:
            return (secant * other_dx - other * dx) / (other_dx - dx)  # that of the parabola through the three
    return secant


def _bracket(usable: Known, target: float, value: float) -> tuple[float, float] | None:
    """Of the neighbours between which β passes the target, those nearest to `value`."""
    misses = sorted((x, result.beta - target) for x, result in usable)
    pairs = [(a, b) for (a, left), (b, right) in itertools.pairwise(misses) if left * right < 0 and a < b]
    return min(pairs, key=lambda pair: min(abs(x - value) for x in pair), default=None)
