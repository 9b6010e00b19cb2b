"""Reliability over time: a problem's checks for it, and what its curves say of a target."""

from collections.abc import Mapping
from typing import Any

from pfail.core.errors import InputError
from pfail.core.functions import ExpressionSolver
from pfail.core.outputs import UNNAMED
from pfail.core.solver import Solver

KINDS = ("cumulative", "annual")


def as_checks(response: Any, capacity: Any, limit_state: Any, margin: Any) -> tuple[Any, dict[str, str]]:
    """A response and checks that mean the same, since only a check can hold at each of many times."""
    if limit_state is not None:
        each = _by_name(limit_state, "g")
        if all(texts := {name: _text(part) for name, part in each.items()}.values()):
            return None, {name: f"{text} > 0" for name, text in zip(each, texts, strict=True)}
        return limit_state, {name: f"{name if each is limit_state else _output(limit_state)} > 0" for name in each}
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


def with_target(curves: dict[str, Any], target_beta: float | None) -> dict[str, Any]:
    """With the first time at which each β is under the target, and the ends of that time's interval. None is never."""

    def first(betas: list[Any], chances: list[float]) -> float | None:
        under = (beta < target_beta if beta is not None else pf > 0.5 for beta, pf in zip(betas, chances, strict=True))
        return next((t for t, is_under in zip(curves["t"], under, strict=True) if is_under), None)

    passed = {}
    for kind in KINDS if target_beta is not None else ():
        (low, high), (least, most) = (zip(*curves[f"{kind}{part}"], strict=True) for part in ("_ci", "_pf_ci"))
        passed[kind] = {
            "t": first(curves[kind], curves[f"{kind}_pf"]),
            "ci": [first([*low], [*most]), first([*high], [*least])],
        }
    return curves | {"target_passed": passed or None}


def passing_text(curves: dict[str, Any], target_beta: float, kind: str) -> str:
    passed, end = with_target(curves, target_beta)["target_passed"][kind], curves["t"][-1]
    (earliest, latest), when = passed["ci"], passed["t"]
    if earliest is None:
        return f"stays over {target_beta:g} to t = {end:g}"
    if when is None:
        return f"stays over {target_beta:g} to t = {end:g}, though it may fall under from t = {earliest:g}"
    interval = f" ({earliest:g} to {f'after {end:g}' if latest is None else f'{latest:g}'})" * (earliest != latest)
    return f"falls under {target_beta:g} at t = {when:g}{interval}"
