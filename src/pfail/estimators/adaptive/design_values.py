"""For each mode of a system: its design point, its densities and the evidence for its surrogate."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pfail.core.limit_state import LimitState
from pfail.core.types import Array, Arrays
from pfail.estimators.adaptive.evidence import holdout
from pfail.estimators.adaptive.history import History
from pfail.estimators.adaptive.surface import Surface


@dataclass(frozen=True)
class DesignValueSettings:
    evaluations: int = 4000  # of the surrogate in each step, which bounds the modes in many variables
    least_modes: int = 6
    charted_modes: int = 6  # the likeliest, which keep their densities and their predicted points


SETTINGS = DesignValueSettings()


def of_modes(state: LimitState, surface: Surface, found: Arrays, response: Array, capacity: Array) -> Arrays:
    """`found` is from `breakdown.of_modes`. `response` and `capacity` are plain samples of every mode."""
    order = np.argsort(-found["mode_pf"][0], kind="stable")
    modes = order[: max(SETTINGS.evaluations // (state.dim + 1), SETTINGS.least_modes)]
    points = surface.nearest(found["mode_start"][modes], modes)
    lost = np.isnan(points[:, 0])
    points[lost] = surface.nearest(np.zeros((lost.sum(), state.dim)), modes[lost])
    modes, points = modes[is_found := ~np.isnan(points[:, 0])], points[is_found]
    charted = order[: SETTINGS.charted_modes]
    return {
        "design_modes": modes,
        "design_points": points,
        "design_slopes": surface.slopes(points, modes)[1] if modes.size else points,
        "charted_modes": charted,
        "charted_response": response[:, charted].astype(np.float32),
        "charted_capacity": capacity[:, charted].astype(np.float32),
    }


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
    for mode, u, slope in zip(found["design_modes"], found["design_points"], found["design_slopes"], strict=True):
        each[mode] |= {"design_point": state.space.point(u), "importance": state.space.importance(slope)}
    return dict(zip(state.problem.modes, each, strict=True))
