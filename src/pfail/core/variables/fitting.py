"""A distribution fitted to test data."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pfail.core.errors import InputError
from pfail.core.types import Array
from pfail.core.variables import families
from pfail.core.variables.distribution import Distribution

MIN_VALUES = 5
# family: (its name in SciPy, whether it starts at zero, SciPy's fitted parameters as ours)
_FITS: dict[type[Distribution], tuple[str, bool, Callable[..., dict[str, float]]]] = {
    families.Normal: ("norm", False, lambda loc, scale: {"mean": loc, "std": scale}),
    families.LogNormal: ("lognorm", True, lambda s, _, scale: {"log_mean": np.log(scale), "log_std": s}),
    families.Gumbel: ("gumbel_r", False, lambda loc, scale: {"location": loc, "scale": scale}),
    families.GumbelMin: ("gumbel_l", False, lambda loc, scale: {"location": loc, "scale": scale}),
    families.Weibull: ("weibull_min", True, lambda shape, _, scale: {"shape": shape, "scale": scale}),
    families.Frechet: ("invweibull", True, lambda shape, _, scale: {"shape": shape, "scale": scale}),
    families.Gamma: ("gamma", True, lambda shape, _, scale: {"shape": shape, "scale": scale}),
    families.Exponential: ("expon", True, lambda _, scale: {"rate": 1 / scale}),
}


def fit(data: Sequence[float] | Array, dist: str, **options: Any) -> Distribution:
    """The maximum-likelihood member of the family `dist`. `options` are `size` and truncation limits.

    The error bar of a run does not include the uncertainty of the fitted parameters.
    """
    from scipy import stats

    family = families.family_named(dist)
    if family not in _FITS:
        known = ", ".join(fitted.family for fitted in _FITS)
        raise InputError(f"Data cannot place the ends of a {family.family} variable. Fit one of: {known}.")
    try:
        values = np.asarray(data, dtype=float).ravel()
    except (TypeError, ValueError):
        raise InputError("The test data must be a list of numbers.") from None
    if values.size < MIN_VALUES or not np.isfinite(values).all() or np.ptp(values) == 0:
        raise InputError(f"A fit needs at least {MIN_VALUES} finite values that are not all equal. Check the data.")
    name, from_zero, as_ours = _FITS[family]
    if from_zero and values.min() <= 0:
        raise InputError(f"A {family.family} variable is positive, but the data hold {values.min():g}. Fit another.")
    unit = np.abs(values).mean()  # SciPy's optimisers work best near 1
    with np.errstate(all="ignore"):
        *shapes, loc, scale = getattr(stats, name).fit(values / unit, **({"floc": 0} if from_zero else {}))
    parameters: dict[str, Any] = {key: float(x) for key, x in as_ours(*shapes, loc * unit, scale * unit).items()}
    law = family(**(parameters | options))
    law.fitted_to = values.size
    return law
