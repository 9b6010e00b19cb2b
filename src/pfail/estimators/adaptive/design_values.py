"""For each mode: its design points; and in a system also its densities and the evidence for its surrogate."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from pfail.common.types import Array, Arrays
from pfail.core.design_values import KEYS, describe
from pfail.estimators.adaptive.history import History
from pfail.estimators.adaptive.holdout import holdout
from pfail.estimators.adaptive.surface import Surface
from pfail.problem.limit_state import LimitState


@dataclass(frozen=True)
class DesignValueSettings:
    evaluations: int = 4000  # of the surrogate in each step, which bounds the modes in many variables
    least_modes: int = 6
    charted_modes: int = 6  # the likeliest, which keep their densities and their predicted points
    furthest: float = 8.0  # past it, a check's design point is only where the surrogate goes astray
    furthest_of_all: float = 40.0
    apart: float = 0.8  # in standard space, from which two design points are not the same
    aligned: float = 0.9  # the least cosine between a design point and the slope there
    slack: float = 0.05  # in standard space
    least_share: float = 0.05  # of the nearest one's first-order Pf


SETTINGS = DesignValueSettings()


def of_modes(state: LimitState, surface: Surface, found: Arrays, response: Array, capacity: Array) -> Arrays:
    """`found` is from `breakdown.of_modes`. `response` and `capacity` are plain samples of every mode."""
    order = np.argsort(-found["mode_pf"][0], kind="stable")
    modes = order[: max(SETTINGS.evaluations // (state.dim + 1), SETTINGS.least_modes)]
    points = surface.settled(found["mode_start"][modes], modes)
    lost = np.isnan(points[:, 0])
    points[lost] = surface.settled(np.zeros((lost.sum(), state.dim)), modes[lost])
    is_found = ~np.isnan(points[:, 0])
    modes, points = modes[is_found], points[is_found]
    charted = order[: SETTINGS.charted_modes]
    return {
        "design_modes": modes,
        "design_points": points,
        "design_slopes": surface.slopes(points, modes) if modes.size else points,
        "charted_modes": charted,
        "charted_response": response[:, charted].astype(np.float32),
        "charted_capacity": capacity[:, charted].astype(np.float32),
    }


def of_the_system(state: LimitState, surface: Surface, failures: Array) -> Arrays:
    """Its design points. Each is a mode's too, if that mode fails the system there by itself."""
    points = surface.design_points(failures)
    if not len(points):
        return {"design_point": points}
    margins = np.nan_to_num(surface.margins(points))
    modes, to_safety = margins.argmin(axis=1), surface.to_safety(points)
    is_on_a_limit = np.abs(margins).min(axis=1) < SETTINGS.slack  # another mode may have failed there already
    modes = np.where(is_on_a_limit, np.abs(margins).argmin(axis=1), modes)
    is_a_modes = np.ones(len(points), dtype=bool)
    if state.modes > 1:
        is_a_modes = np.isin(modes, state.problem.series_modes) & (margins.min(axis=1) < SETTINGS.slack)
        is_a_modes &= not surface.origin_fails
    found = {"design_point": points[:1], "system_points": points, "system_slopes": to_safety}
    further = {"further_modes": modes, "further_points": points, "further_slopes": to_safety}
    return found | {name: values[is_a_modes] for name, values in further.items()}


def nearest_of_the_system(state: LimitState, found: Arrays) -> dict[str, Any]:
    if "system_points" not in found:
        return {}
    point = describe(state.space, found["system_points"][0], found["system_slopes"][0])
    return {"alpha": point["alpha"], "partial_factors": point["partial_factors"], "design_points": [point]}


def described(state: LimitState, found: Arrays, mode: int) -> dict[str, Any]:
    """The mode's nearest design point, and all that matter as `design_points`."""
    candidates = [
        describe(state.space, u, slope) | {"u": u}
        for kind in ("design", "further")
        if f"{kind}_modes" in found
        for own, u, slope in zip(*(found[f"{kind}_{part}"] for part in ("modes", "points", "slopes")), strict=True)
        if own == mode
        and np.linalg.norm(u) < max(SETTINGS.furthest, (SETTINGS.furthest_of_all if state.modes == 1 else 0.0))
    ]
    # Across a jump, a slope says nothing of the way to the point.
    candidates = [x for x in candidates if abs(x["beta"]) >= SETTINGS.aligned * np.linalg.norm(x["u"]) - SETTINGS.slack]
    kept: list[dict[str, Any]] = []
    for point in sorted(candidates, key=lambda point: abs(point["beta"])):
        is_new = all(np.linalg.norm(point["u"] - other["u"]) > SETTINGS.apart for other in kept)
        if not kept or (is_new and ndtr(-abs(point["beta"])) > SETTINGS.least_share * ndtr(-abs(kept[0]["beta"]))):
            kept.append(point)
    points = [{key: point[key] for key in ("beta", *KEYS)} for point in kept]
    return {**{key: points[0][key] for key in KEYS}, "design_points": points} if points else {}


def by_check(state: LimitState, history: History, found: Arrays) -> dict[str, dict[str, Any]]:
    charted = found["charted_modes"].tolist()
    each: list[dict[str, Any]] = []
    for mode in range(state.modes):
        error = holdout(state, history, mode)
        if error and mode not in charted:
            error = {key: error[key] for key in ("rms", "points")}
        each.append({"surrogate_error": error and error | {"scatter": float(found["scatter"][mode])}})
    for mode, s, r in zip(charted, found["charted_response"].T, found["charted_capacity"].T, strict=True):
        each[mode]["densities"] = state.densities(s, r, mode)
    for mode in found["design_modes"].tolist():
        each[mode] |= described(state, found, mode)
    return dict(zip(state.problem.modes, each, strict=True))
