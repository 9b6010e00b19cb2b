"""Histograms of S and R for a result's details."""

from typing import Any

import numpy as np

from pfail.common.types import Array


def densities(s: Array, r: Array, is_limit_state: bool, bins: int = 60) -> dict[str, Any] | None:
    """Both on the same bins. A constant capacity is given as `threshold`, and a limit state as g against 0."""
    s, r = (np.asarray(x[np.isfinite(x)], dtype=float) for x in (-s if is_limit_state else s, r))
    if not (s.size and r.size):
        return None
    ends = np.quantile(s, [0.001, 0.999]), np.quantile(r, [0.001, 0.999])
    edges = np.linspace(np.min(ends), np.max(ends), bins + 1)
    if not (np.diff(edges) > 0).all():
        return None
    shape = {
        name: np.histogram(x, edges)[0] / len(x) / np.diff(edges) for name, x in (("response", s), ("capacity", r))
    }
    if np.ptp(r) == 0:
        return {"edges": edges, "response": shape["response"], "threshold": float(r[0]), "limit_state": is_limit_state}
    return {"edges": edges, **shape, "limit_state": is_limit_state}
