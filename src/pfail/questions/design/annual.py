"""Turns a target for the annual β into one for the system's β over the whole life, which is what calls verify."""

from scipy.special import ndtr, ndtri

from pfail.common.types import Array
from pfail.core.estimator import Estimate
from pfail.variables.times import first_step

_ROOM = 0.9  # of the Pf that would just do, since the next design's years differ a little


def least_beta(times: Array, annual_beta: float) -> float:
    """That of a life in which every year just meets the annual target."""
    years = times[-1] - times[0] + first_step(times)
    return float(-ndtri(min(years * ndtr(-annual_beta), 0.5)))


def raised_beta(times: Array, annual_beta: float, checked: Estimate) -> float | None:
    """The one to aim at next, or None if the `checked` design meets the annual target in every year."""
    assert checked.ci is not None
    allowed, high = ndtr(-annual_beta), checked.ci[1]
    if "over_time" in checked.details:
        worst = checked.details["over_time"]["annual_pf_ci"][:, 1].max()
        return None if worst <= allowed else float(-ndtri(_ROOM * high * allowed / worst))
    # Its Pf is only bounded, and may all fall in one year. A target near that bound gets the years measured.
    enough = allowed * min(first_step(times), 1)
    return None if high <= enough else float(-ndtri(max(_ROOM * high, enough)))
