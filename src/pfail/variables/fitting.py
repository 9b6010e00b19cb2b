"""A distribution fitted to test data."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy

from pfail.common.errors import InputError, brief, real
from pfail.common.types import Array
from pfail.variables import families
from pfail.variables.distribution import Distribution
from pfail.variables.posterior import Prior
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


def fit(
    data: Sequence[float] | Array,
    dist: str,
    predictive: bool | None = None,
    *,
    cov: float | None = None,
    prior: Mapping[str, float] | None = None,
    **options: Any,
) -> Distribution:
    """The maximum-likelihood member of the family `dist`. `options` are `size`, `maximum_of`, truncation and so on.

    With `predictive`, it is the distribution of the next value, which allows for how few the tests are.

    A normal or lognormal fit can have a known `cov`, as in EN 1990 Annex D. Or it can have a `prior`, as
    {"mean": 38, "cov": 0.12, "tests": 3, "dof": 10}: a mean that is worth so many tests, and a scatter with so many
    degrees of freedom. Either makes it predictive, and one test is then enough.
    """
    family = families.family_named(dist)
    if family not in _FITS:
        known = ", ".join(fitted.family for fitted in _FITS)
        raise InputError(f"Data cannot place the ends of a {family.family} variable. Fit one of: {known}.")
    try:
        values = np.asarray(data, dtype=float).ravel()
    except (TypeError, ValueError):
        raise InputError("The test data must be a list of numbers.") from None
    if options.get("shift") is not None:
        raise InputError("A variable that is fitted to data cannot also have 'shift'. Remove one.")
    if not isinstance(predictive, bool | np.bool_ | None):
        raise InputError(f"predictive must be true or false, not {brief(predictive)}.")
    if cov is not None or prior is not None:
        if predictive is not None and not predictive:
            raise InputError("A fit with a known cov or a prior is always predictive. Leave out predictive.")
        return _with_knowledge(family, values, cov, prior, options)
    least = MIN_PREDICTIVE if predictive else MIN_VALUES
    if values.size < least or not np.isfinite(values).all() or np.ptp(values) == 0:
        raise InputError(f"A fit needs at least {least} finite values that are not all equal. Check the data.")
    name, from_zero, as_ours = _FITS[family]
    if from_zero and values.min() <= 0:
        raise InputError(f"A {family.family} variable is positive, but the data hold {values.min():g}. Fit another.")
    unit = np.abs(values).mean()  # SciPy's optimisers work best near 1
    with np.errstate(all="ignore"):
        *shapes, loc, scale = getattr(scipy.stats, name).fit(values / unit, **({"floc": 0} if from_zero else {}))
    parameters: dict[str, Any] = {key: float(x) for key, x in as_ours(*shapes, loc * unit, scale * unit).items()}
    if predictive:
        return Predictive(family(**parameters), values, **options)
    distribution = family(**(parameters | options))
    distribution.fitted_to, distribution.tests = values.size, values
    return distribution


def _with_knowledge(
    family: type[Distribution], values: Array, cov: Any, stated: Any, options: dict[str, Any]
) -> Distribution:
    is_of_logs = family is families.LogNormal
    if not (is_of_logs or family is families.Normal) or (cov is not None and stated is not None):
        raise InputError("A normal or lognormal fit takes a known cov or else a prior, and no other fit takes either.")
    if not (values.size and np.isfinite(values).all() and values.mean() > 0) or (is_of_logs and values.min() <= 0):
        raise InputError("A fit with a known cov or a prior needs at least one test, and positive values.")
    stated = {"mean": float(values.mean()), "cov": cov, "tests": 0} if stated is None else stated
    if not isinstance(stated, Mapping) or not {"mean", "cov", "tests"} <= stated.keys() <= {
        "mean",
        "cov",
        "tests",
        "dof",
    }:
        raise InputError(
            f"A prior has a mean, a cov, the tests that its mean is worth, and perhaps dof: not {brief(stated)}."
        )
    mean, cov = real("The prior's mean", stated["mean"], 0), real("cov (0.1 means 10%)", stated["cov"], 0, 3)
    tests = real("The tests that a prior is worth", stated["tests"], -1e-300, 1e9)
    dof = real("The prior's dof", stated["dof"], 1, 1e9) if "dof" in stated else math.inf
    std = math.sqrt(math.log1p(cov**2)) if is_of_logs else cov * mean
    prior = Prior(math.log(mean) - std**2 / 2 if is_of_logs else mean, tests, std, dof)
    known = prior.updated(np.log(values) if is_of_logs else values)
    plain = family(**dict(zip(family.natives, (float(known.mean), known.std), strict=True)))  # type: ignore[arg-type]
    return Predictive(plain, values, prior, **options)


def as_predictive(distribution: Distribution) -> Distribution:
    """One value of a plain fit, with that fit's uncertainty."""
    assert distribution.tests is not None
    options: dict[str, Any] = {
        key: value for key, value in distribution.parameters.items() if key not in distribution.natives
    }
    return fit(distribution.tests, distribution.family, predictive=True, **options)
