"""Sorts the calls into safe ones, odd ones, and failures that no known region accounts for."""

import numpy as np

from pfail.common.types import Array
from pfail.estimators.adaptive.calibration import Calibration
from pfail.estimators.adaptive.hindsight import Hindsight
from pfail.estimators.adaptive.leads import Leads, in_regions
from pfail.estimators.adaptive.tuning import LeadTuning


def leads_among(
    u: Array,
    failed: Array,
    centres: Array,
    calibration: Calibration,
    hindsight: Hindsight,
    is_rough: bool,
    tuning: LeadTuning,
) -> Leads:
    """`u` has the earlier calls, the run's own, and then those being solved, for which `failed` has no row.

    The `centres` are those of the emulator's failure regions.
    """
    history, finished = calibration.history, u[: len(failed)]
    has_only_labels = len(np.unique(history.with_earlier()[1])) <= 2
    share = tuning.explained_by_labels if has_only_labels else tuning.explained

    def with_earlier(own: Array) -> Array:
        return np.pad(own, (len(history.earlier_u), 0))

    def with_pending(mask: Array) -> Array:
        return np.pad(mask, (0, len(u) - len(finished)))

    is_scored = with_earlier(history.scored)
    is_foreseen = with_earlier(calibration.well_predicted) | is_scored | hindsight.explained
    is_odd = with_earlier(calibration.underpredicted) & ~hindsight.explained
    is_odd |= hindsight.stray & ~is_scored
    is_odd |= hindsight.lone  # far out, a call lies in several known regions at once; this is from none of them

    is_unexplained = failed & ~is_foreseen & ~in_regions(finished, centres, share)
    # A region that rests on odd calls alone is a guess, and accounts for none of them.
    witnesses = finished[failed & ~is_odd & (is_scored | hindsight.explained)]
    witnessed = centres[[in_regions(witnesses, centre[None], tuning.explained).any() for centre in centres]]
    is_unexplained |= failed & is_odd & ~in_regions(finished, witnessed, share)

    return Leads(
        u,
        is_safe=with_pending(~failed & ~is_odd & ~with_earlier(history.solver_failed)),
        is_unexplained=with_pending(is_unexplained),
        is_odd=with_pending(is_odd & ~is_unexplained),
        is_search=~with_pending(is_scored),
        centres=witnessed,
        is_rough=is_rough,
        tuning=tuning,
    )
