"""A design point as the codes state it: signed α, design values, characteristic values and partial factors."""

import math
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pfail.common.types import Array
    from pfail.variables.space import Space

KEYS = ("design_point", "standard_point", "importance", "alpha", "partial_factors")
_LISTED_VARIABLES = 6  # in a terminal, besides those with a partial factor
_NO_PART = 0.005  # an α so small is a surrogate's error, and a partial factor would mislead
_MOST_LISTED = 16
_APART = 0.3  # in standard space


def describe(space: "Space", u: "Array", to_safety: "Array") -> dict[str, Any]:
    """`to_safety` is the limit state's gradient at the design point `u`, of any length."""
    length, point, alpha = float(to_safety @ to_safety) ** 0.5 or 1.0, space.point(u), space.alpha(to_safety, u)
    factors = {name: _partial_factor(space, name, point[name]) for name in alpha if abs(alpha[name]) > _NO_PART}
    return {
        "beta": float(-to_safety @ u) / length,
        "design_point": point,
        "standard_point": u,
        "importance": space.importance(to_safety, u),
        "alpha": alpha,
        "partial_factors": {name: own for name, own in factors.items() if own},
    }


def _partial_factor(space: "Space", name: str, value: Any) -> dict[str, Any] | None:
    """A low fractile is a resistance's, which the factor divides. Of several members, the furthest out counts."""
    stated = getattr(space.variables[name], "characteristic", None)
    if stated is None:
        return None
    characteristic, fractile = stated
    values = value if isinstance(value, list) else [value]
    design = min(values) if fractile < 0.5 else max(values)
    divides = (fractile < 0.5) == (characteristic > 0) and fractile != 0.5
    above, below = (characteristic, design) if divides else (design, characteristic)
    factor = above / below if above * below > 0 else None
    return {"characteristic": characteristic, "fractile": fractile, "factor": factor, "divides": divides}


def points_of(details: dict[str, Any]) -> list[dict[str, Any]]:
    """Those of a result or of one of its checks, nearest first."""
    return details.get("design_points") or ([details] if details.get("design_point") else [])


def only_of_the_system(details: dict[str, Any]) -> list[dict[str, Any]]:
    """Its design points that are no single check's, as the corner of a parallel system is."""
    if "by_check" not in details:
        return []
    of_checks = [point for own in details["by_check"].values() for point in own.get("design_points", ())]
    return [point for point in details.get("design_points", ()) if not any(_are_one(point, x) for x in of_checks)]


def _are_one(a: dict[str, Any], b: dict[str, Any]) -> bool:
    gaps = (a["beta"] * (alpha or 0) - b["beta"] * (b["alpha"][name] or 0) for name, alpha in a["alpha"].items())
    return math.hypot(*gaps) < _APART


def factor_text(own: dict[str, Any] | None) -> str:
    return f"{'÷' if own['divides'] else '×'} {own['factor']:.3f}" if own and own["factor"] else ""


def lines(point: dict[str, Any]) -> list[str]:
    """For a terminal: a heading, and a line for each variable that matters most or has a partial factor."""
    alpha, factors = point.get("alpha", {}), point.get("partial_factors", {})
    ranked = sorted(alpha, key=lambda name: -abs(alpha[name] or 0))
    names = [name for k, name in enumerate(ranked) if k < _LISTED_VARIABLES or name in factors][:_MOST_LISTED]
    rows = [["", "alpha", "design", *(["characteristic", "factor"] if factors else [])]]
    for name in names:
        own = factors.get(name)
        partial = [f"{own['characteristic']:.4g}" if own else "", factor_text(own)] if factors else []
        rows.append([name, f"{round(alpha[name] or 0, 2) + 0.0:+.2f}", _shown(point["design_point"][name]), *partial])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    texts = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows]
    more = len(ranked) - len(names)
    return texts + ([f"and {more:,} more, in the report"] if more > 0 else []) if names else []


def _shown(value: Any) -> str:
    values = [x for x in (value if isinstance(value, list) else [value]) if x is not None] or [float("nan")]
    return f"{values[0]:.4g}" if len(values) == 1 else f"{min(values):.4g} to {max(values):.4g}"


def distinct(points: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The nearest of each group that differ only in which time or member of a variable fails."""
    kept: list[dict[str, Any]] = []
    for point in points:
        if "alpha" not in point or not any(_point_one_way(point, other) for other in kept):
            kept.append(point)
    return kept


def _point_one_way(a: dict[str, Any], b: dict[str, Any]) -> bool:
    return math.hypot(*((alpha or 0) - (b["alpha"][name] or 0) for name, alpha in a["alpha"].items())) < _APART / 2
