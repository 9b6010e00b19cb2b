"""An interval that stays true although the run stops as soon as it likes what it sees.

Half of the 2.5% on each side goes to Robbins's boundary (Ann. Math. Stat. 41, 1970), which holds for all looks at once.
The other half goes to the one look at which the CoV is reached, so a run never costs more than it would have.
"""

import math
from dataclasses import replace

from scipy.special import ndtr, ndtri

from pfail.core.estimator import TWO_SIDED, Estimate

_RISK = 0.025 / 2
_TYPICAL_COV = 0.25  # the boundary changes little round it
_MIXING = 2.0  # in units of 1 / CoV²; the boundary is then lowest near a CoV of 25%, where most runs decide


def allowing_for_looks(estimate: Estimate, cov: float | None) -> Estimate:
    """For a run that would otherwise go on to `cov`."""
    complete = estimate.complete
    if complete:
        estimate = replace(estimate, complete=lambda: allowing_for_looks(replace(complete(), complete=None), cov))
    if not (estimate.ci and estimate.cov):
        return estimate
    score = -ndtri(_RISK) if estimate.meets(cov) else _boundary(1 / estimate.cov**2)
    low, high = (_stretched(end, estimate.pf, score / TWO_SIDED) for end in estimate.ci)
    return replace(estimate, ci=(low, high))


def lies_to_one_side(estimate: Estimate, target_beta: float) -> bool:
    allowed = ndtr(-target_beta)
    return estimate.ready and estimate.ci is not None and not estimate.ci[0] <= allowed < estimate.ci[1]


def cov_for_a_verdict(pf: float, target_beta: float) -> float:
    """About the CoV at which an estimate that stays where it is gets one."""
    return abs(math.log(pf / max(float(ndtr(-target_beta)), 1e-300))) / _boundary(1 / _TYPICAL_COV**2)


def _boundary(information: float) -> float:
    growth = 1 + information / _MIXING
    return math.sqrt(2 * (1 + _MIXING / information) * math.log1p(math.sqrt(growth) / (2 * _RISK)))


def _stretched(end: float, pf: float, factor: float) -> float:
    return math.exp(min(math.log(pf) + factor * math.log(end / pf), 0.0)) if end > 0 else 0.0
