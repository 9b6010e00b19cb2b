"""A distribution fitted to test data."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pfail.common.errors import InputError, brief
from pfail.common.types import Array
from pfail.variables import families
from pfail.variables.distribution import Distribution
from pfail.variables.predictive import Predictive

MIN_VALUES, MIN_PREDICTIVE = 5, 3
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


def fit(data: Sequence[float] | Array, dist: str, predictive: bool = False, **options: Any) -> Distribution:
    """The maximum-likelihood member of the family `dist`. `options` are `size`, `maximum_of`, truncation and so on.

    With `predictive`, it is the distribution of the next value, which allows for how few the tests are.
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
    if not isinstance(predictive, bool | np.bool_):
        raise InputError(f"predictive must be true or false, not {brief(predictive)}.")
    least = MIN_PREDICTIVE if predictive else MIN_VALUES
    if values.size < least or not np.isfinite(values).all() or np.ptp(values) == 0:
        raise InputError(f"A fit needs at least {least} finite values that are not all equal. Check the data.")
    name, from_zero, as_ours = _FITS[family]
    if from_zero and values.min() <= 0:
        raise InputError(f"A {family.family} variable is positive, but the data hold {values.min():g}. Fit another.")
    unit = np.abs(values).mean()  # SciPy's optimisers work best near 1
    with np.errstate(all="ignore"):
        *shapes, loc, scale = getattr(stats, name).fit(values / unit, **({"floc": 0} if from_zero else {}))
    parameters: dict[str, Any] = {key: float(x) for key, x in as_ours(*shapes, loc * unit, scale * unit).items()}
    if predictive:
        return Predictive(family(**parameters), values, **options)
    distribution = family(**(parameters | options))
    distribution.fitted_to, distribution.tests = values.size, values
    return distribution


def as_predictive(distribution: Distribution) -> Distribution:
    """One value of a plain fit, with that fit's uncertainty."""
    assert distribution.tests is not None
    options = {key: value for key, value in distribution.parameters.items() if key not in distribution.natives}
    return fit(distribution.tests, distribution.family, predictive=True, **options)
