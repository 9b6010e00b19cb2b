"""The estimate from all scored calls, and its variance in three parts."""

import math

import numpy as np

from pfail.common.types import Array
from pfail.core.estimator import Estimate, interval
from pfail.estimators.adaptive.batch import Batch
from pfail.estimators.adaptive.history import History
from pfail.estimators.adaptive.tuning import IntervalTuning
from pfail.variables.mixture import effective_size

_LEAST_UNIT = 1e-100  # terms are relative to Pf, which keeps the squares of tiny probabilities in range


def estimate(history: History, values: Array, now: Batch, j: int, tuning: IntervalTuning) -> Estimate:
    """The weighted average of surrogate_pf + gain · (value − m) over the scored calls of target `j`.

    Each term is unbiased. `now` is the plan made from all calls so far. It decides how much each older batch counts.
    """
    scored, latest = history.scored, float(now.surrogate_pf[j])
    if not scored.any():
        return Estimate(pf=min(latest, 1.0), ci=(0.0, 1.0))
    batch, batches, unit = history.batch[scored], [*history.batches, now], max(latest, _LEAST_UNIT)
    surrogate_pf = np.array([each.surrogate_pf[j] for each in batches]) / unit
    pool = np.array([each.pool_variance[j] for each in batches]) / unit**2
    claims = np.array([each.point_variance[j] for each in batches]) / unit**2
    point = _point_variances(claims, surrogate_pf, pool, tuning)
    corrections = history.gain[scored] * (values[scored] - history.expected[scored, j]) / unit

    weights = 1 / (point + pool * np.bincount(batch, minlength=len(batches)) + tuning.even_below**2)[batch]
    weights /= weights.sum()
    batch_weights, effective = np.bincount(batch, weights, len(batches)), effective_size(weights)
    uncorrected = float(batch_weights @ surrogate_pf)
    pf = uncorrected + float(weights @ corrections)

    pool_part = float(batch_weights**2 @ pool)
    deviations = weights * (surrogate_pf[batch] + corrections - pf)
    evidence = effective_size(deviations**2)
    seen = max(float(deviations @ deviations) * effective / max(effective - 1, 0.5) - pool_part, 0.0)
    claimed = float(weights**2 @ point[batch])
    surrogate_part = seen + max(claimed - seen, 0) * math.exp(-evidence / tuning.claim_fades_over)
    if tuning.counts_drift:
        drift = min(abs(surrogate_pf[-1] - uncorrected), abs(surrogate_pf[-1] - pf))
        surrogate_part += max(drift**2 - tuning.pool_noise * (pool_part + pool[-1]), 0)

    is_checked = len(batch) >= tuning.fewest_scored and effective >= tuning.fewest_effective
    ready = pf > 0 and is_checked and not now.searches_due and bool(values.any())
    if pf <= 0:  # early corrections are heavy-tailed
        pf, surrogate_part = surrogate_pf[-1], surrogate_part + (surrogate_pf[-1] - pf) ** 2
    parts = {"surrogate": surrogate_part, "pool": pool_part, "capacity": float(now.capacity_variance[j]) * pf**2}
    parts = {name: float(part) * unit**2 for name, part in parts.items()}
    pf, variance = min(float(pf) * unit, 1.0), sum(parts.values())
    return Estimate(
        pf=pf,
        variance=variance,
        ci=interval(pf, variance, tuning.base_dof + tuning.dof_per_call * max(evidence, math.sqrt(effective))),
        ready=ready,
        details={"variance_parts": parts, "scored_calls": len(batch), "search_calls": len(scored) - len(batch)},
    )


def _point_variances(claimed: Array, surrogate_pf: Array, pool: Array, tuning: IntervalTuning) -> Array:
    """An older surrogate knew less, so it is trusted no more than the later ones, and less if it is overturned.

    One that saw too little of Pf sent few calls to the rest, and each of those has a large gain.
    """
    overturned = (surrogate_pf - surrogate_pf[-1]) ** 2 - tuning.pool_noise * (pool + pool[-1])
    overturned /= np.clip(surrogate_pf, tuning.least_seen, 1) ** 2
    later = np.cumsum(claimed[::-1])[::-1] / np.arange(len(claimed), 0, -1)
    return np.maximum(np.maximum(claimed, later), claimed[-1]) + np.maximum(overturned, 0)
