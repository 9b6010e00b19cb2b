"""What the curves of β over time say of a target."""

from typing import Any

KINDS = ("cumulative", "annual")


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
