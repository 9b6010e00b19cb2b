"""A problem with time, stated by a limit state or a capacity, as checks."""

from collections.abc import Mapping
from typing import Any

from pfail.common.errors import InputError
from pfail.problem.functions import ExpressionSolver
from pfail.problem.outputs import UNNAMED
from pfail.problem.solver import Solver


def as_checks(response: Any, capacity: Any, limit_state: Any, margin: Any) -> tuple[Any, dict[str, str]]:
    """A response and checks that mean the same, since only a check can hold at each of many times."""
    if limit_state is not None:
        each = _by_name(limit_state, "g")
        texts = {name: _text(part) for name, part in each.items()}.values()
        if all(texts):
            return None, {name: f"{text} > 0" for name, text in zip(each, texts, strict=True)}
        return limit_state, {name: f"{name if each is limit_state else _output(limit_state)} > 0" for name in each}
    if isinstance(response, Mapping) and not isinstance(capacity, Mapping):
        capacity = dict.fromkeys(response, capacity)
    limits = {name: _text(part) for name, part in _by_name(capacity, _output(response)).items()}
    if margin is not None or not all(limits.values()):
        raise InputError('With time, state the capacity in a check, as "stress <= fy * (1 - 0.01 * t)".')
    return response, {name: f"{name} < ({text})" for name, text in limits.items()}


def _by_name(given: Any, name: str) -> Mapping[str, Any]:
    return given if isinstance(given, Mapping) else {name: given}


def _output(solver: Any) -> str:
    return solver.outputs[0] if isinstance(solver, Solver) and len(solver.outputs) == 1 else UNNAMED


def _text(given: Any) -> str:
    if isinstance(given, ExpressionSolver):
        return given.expression.text
    return str(given) if isinstance(given, str | int | float) else ""
