"""What the curves of β over time say of a target."""

from collections.abc import Iterable
from typing import Any

from pfail.problem.analysis import Analysis

KINDS = ("cumulative", "annual")


def with_targets(curves: dict[str, Any], cumulative: float | None, annual: float | None) -> dict[str, Any]:
    """Each curve has a target of its own, since a code's β for one year is not its β for a life."""
    targets = dict(zip(KINDS, (cumulative, annual), strict=True))
    passed = {kind: None if beta is None else passing(curves, kind, beta) for kind, beta in targets.items()}
    return curves | {"target_passed": passed if any(passed.values()) else None, "annual_target_beta": annual}


def targets_of(curves: dict[str, Any], target_beta: float | None) -> dict[str, float]:
    """By kind, for those that have one."""
    targets = zip(KINDS, (target_beta, curves.get("annual_target_beta")), strict=True)
    return {kind: beta for kind, beta in targets if beta is not None}


def passing(curves: dict[str, Any], kind: str, target_beta: float) -> dict[str, Any]:
    """The first time at which β is under the target, and the ends of that time's interval. None is never."""

    def first(betas: Iterable[Any], chances: Iterable[float]) -> float | None:
        under = (beta < target_beta if beta is not None else pf > 0.5 for beta, pf in zip(betas, chances, strict=True))
        return next((t for t, is_under in zip(curves["t"], under, strict=True) if is_under), None)

    (low, high), (least, most) = (zip(*curves[f"{kind}{part}"], strict=True) for part in ("_ci", "_pf_ci"))
    return {"t": first(curves[kind], curves[f"{kind}_pf"]), "ci": [first(low, most), first(high, least)]}


def passing_text(curves: dict[str, Any], target_beta: float, kind: str, unit: str = "") -> str:
    passed, end = passing(curves, kind, target_beta), curves["t"][-1]
    (earliest, latest), when = passed["ci"], passed["t"]
    if earliest is None:
        return f"stays over {target_beta:g} to t = {end:g}{unit}"
    if when is None:
        return f"stays over {target_beta:g} to t = {end:g}{unit}, though it may fall under from t = {earliest:g}"
    last = f"after {end:g}" if latest is None else f"{latest:g}"
    interval = f" ({earliest:g} to {last})" if earliest != latest else ""
    return f"falls under {target_beta:g} at t = {when:g}{unit}{interval}"


def unit_of_time(analysis: Analysis | None) -> str:
    """To follow a number."""
    unit = (analysis or {}).get("units", {}).get("t")
    return f" {unit[:20]}" if unit else ""


def time_gained(curves: dict[str, Any], target_beta: float | None, analysis: Analysis) -> list[str]:
    """A sentence for each target that is passed before or after the evidence."""
    sentences = []
    for kind, beta in targets_of(curves, target_beta).items() if "prior" in curves else ():
        before, after = (passing(own, kind, beta)["t"] for own in (curves["prior"], curves))
        if before is None and after is None:
            continue
        gain = (curves["t"][-1] if after is None else after) - (curves["t"][-1] if before is None else before)
        change = f"{'gains' if gain >= 0 else 'costs'} {'at least ' if None in (before, after) else ''}{abs(gain):g}"
        without = passing_text(curves["prior"], beta, kind)
        sentences.append(
            f"The evidence {change}{unit_of_time(analysis) or ' in t'}: without it, the {kind} β {without}."
        )
    return sentences
