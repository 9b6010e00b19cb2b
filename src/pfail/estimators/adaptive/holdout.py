"""How well the surrogate predicted calls before they were made."""

from typing import Any

import numpy as np

from pfail.estimators.adaptive.history import History
from pfail.problem.limit_state import LimitState

_MOST, _LEAST = 300, 8  # points: as many as a chart can show, and as few as still give an RMS to about a quarter


def holdout(state: LimitState, history: History, mode: int) -> dict[str, Any] | None:
    """Over the later half of the scored calls. A point that was drawn twice counts once."""
    rows = np.flatnonzero(history.scored & np.isfinite(history.predicted[:, mode] - history.s[:, mode]))
    rows = rows[np.sort(np.unique(history.u[rows, : state.solver_dim], axis=0, return_index=True)[1])]
    rows = rows[-int(np.clip(len(rows) - len(rows) // 2, _LEAST, _MOST)) :]
    if not rows.size:
        return None
    sign = state.signs[mode]
    true, predicted = sign * history.s[rows, mode], np.clip(sign * history.predicted[rows, mode], -1e100, 1e100)
    rms = float(np.sqrt(np.mean((true - predicted) ** 2)))
    return {"rms": rms, "points": len(rows), "true": true, "predicted": predicted}
