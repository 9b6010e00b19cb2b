"""The estimate from all scored calls, and its variance in three parts."""

import math

import numpy as np

from pfail.core.estimator import Estimate, interval
from pfail.core.mixture import effective_size
from pfail.core.types import Array
from pfail.pipeline.adaptive.ledger import Ledger, Plan

MIN_SCORED = 6
_MIN_EFFECTIVE = 3.5
_EVEN_BELOW = 0.06  # relative error under which one call is not trusted above another


def tally(ledger: Ledger, values: Array, now: Plan, j: int) -> Estimate:
    """Average guess + gain · (value − m) over the scored calls of target `j`. Each term is unbiased.

    `now` is the plan made from all calls so far. It only decides how much each older batch still counts.
    """
    scored, guess_now = ledger.scored, float(now.guess[j])
    if not scored.any():
        return Estimate(pf=min(guess_now, 1.0), ci=(0.0, 1.0))
    batch = ledger.batch[scored]
    plans = [*ledger.plans, now]
    unit = max(guess_now, 1e-100)  # relative terms keep squares of tiny probabilities in range
    guess = np.array([plan.guess[j] for plan in plans]) / unit
    point = np.array([plan.point_variance[j] for plan in plans]) / unit**2
    pool = np.array([plan.pool_variance[j] for plan in plans]) / unit**2
    expected = np.concatenate(ledger.expected)[scored, j]
    corrections = ledger.gain[scored] * (values[scored] - expected) / unit

    # An older surrogate knew less, so it is trusted no more than a later one, and less still if it has been overturned.
    predicted = np.maximum.accumulate(point[::-1])[::-1]
    predicted += np.maximum((guess - guess[-1]) ** 2 - 2 * (pool + pool[-1]), 0)
    sizes = np.bincount(batch, minlength=len(plans))
    weights = 1 / (predicted + pool * sizes + _EVEN_BELOW**2)[batch]
    weights /= weights.sum()
    batch_weights = np.bincount(batch, weights, len(plans))
    mean_guess = float(batch_weights @ guess)
    pf = mean_guess + float(weights @ corrections)

    pool_part = float(batch_weights**2 @ pool)
    terms = weights * (guess[batch] + corrections - pf)
    effective = effective_size(weights)
    seen = max(float(terms @ terms) * effective / max(effective - 1, 0.5) - pool_part, 0.0)
    claimed = float(weights**2 @ predicted[batch])
    # The scatter seen takes over from the surrogate's claim only when many calls, not a few, make it up.
    evidence = effective_size(terms**2)
    surrogate_part = seen + max(claimed - seen, 0) * math.exp(-evidence / 12)
    # What the last calls taught the surrogate, and no correction has confirmed yet.
    drift = min(abs(guess[-1] - mean_guess), abs(guess[-1] - pf))
    surrogate_part += max(drift**2 - 2 * (pool_part + pool[-1]), 0)

    ready = pf > 0 and len(batch) >= MIN_SCORED and effective >= _MIN_EFFECTIVE and not now.owed and bool(values.any())
    if pf <= 0:  # early corrections are heavy-tailed
        pf, surrogate_part = guess[-1], surrogate_part + (guess[-1] - pf) ** 2
    parts = {"surrogate": surrogate_part, "pool": pool_part, "capacity": float(now.capacity_variance[j]) * pf**2}
    parts = {name: float(part) * unit**2 for name, part in parts.items()}
    pf, variance = min(float(pf) * unit, 1.0), sum(parts.values())
    return Estimate(
        pf=pf,
        variance=variance,
        ci=interval(pf, variance, 4 + 2 * max(evidence, math.sqrt(effective))),
        ready=ready,
        details={"variance_parts": parts, "scored_calls": len(batch), "search_calls": len(scored) - len(batch)},
    )
