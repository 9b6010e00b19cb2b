"""The families of distributions. Each quantile is taken from the nearer tail, so both tails keep their digits."""

import math
import re
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from scipy import special
from scipy.special import gammaln, log_ndtr, ndtr, ndtri_exp

from pfail.common.errors import InputError, brief, suggest
from pfail.common.types import Array
from pfail.variables.distribution import Distribution, score_from_tails

_GUMBEL_SCALE = math.sqrt(6) / math.pi


def _by_tail(u: Array, lower: Callable[[Array], Array], upper: Callable[[Array], Array]) -> Array:
    tail = ndtr(-np.abs(u))
    return np.where(u < 0, lower(tail), upper(tail))


def _inverse_shape(cov: Any, sign: float) -> Any:
    """1/shape of a Weibull (sign 1) or Fréchet (sign −1) variable with this CoV."""
    from scipy.optimize.elementwise import find_root

    def excess(log_step: Array, target: Array) -> Array:
        step = sign * np.exp(log_step)
        return gammaln(1 + 2 * step) - 2 * gammaln(1 + step) - target

    ends = -18.0, 4.0 if sign > 0 else math.log(0.5) - 1e-15
    target = np.clip(np.log1p(cov**2), *excess(np.array(ends), np.zeros(2)))
    return np.exp(find_root(excess, ends, args=(target,)).x)


class Normal(Distribution):
    """`mean` with `std` or `cov`."""

    family, natives, positive = "normal", ("mean", "std"), ("std",)

    def _choices(self) -> str:
        return f"Give one of: {self.ways}."

    def _from_moments(self, mean: Any, std: Any, *kept: Any) -> tuple[Any, ...]:
        return mean, std

    def _quantile(self, u: Array, *native: Any) -> Array:
        x = u * native[1]
        x += native[0]
        return x

    def _score(self, x: Array, *native: Any) -> Array:
        return (x - native[0]) / native[1]


class _Positive(Distribution):
    """A family that lives above zero, or above its shift."""

    def _cov(self, mean: Any, std: Any) -> Any:
        self._demand(mean > 0, "the mean must be above zero, or above the shift if there is one")
        return std / mean


class LogNormal(_Positive):
    """The variable's own `mean` with `std` or `cov`; or `log_mean` and `log_std`, those of its logarithm."""

    family, natives, positive = "lognormal", ("log_mean", "log_std"), ("log_std",)

    def _from_moments(self, mean: Any, std: Any, *kept: Any) -> tuple[Any, ...]:
        variance = np.log1p(self._cov(mean, std) ** 2)
        return np.log(mean) - variance / 2, np.sqrt(variance)

    def _quantile(self, u: Array, *native: Any) -> Array:
        return np.exp(native[0] + native[1] * u)

    def _score(self, x: Array, *native: Any) -> Array:
        return (np.log(np.maximum(x, 0)) - native[0]) / native[1]


class Gumbel(Distribution):
    """Type I largest values: `mean` with `std` or `cov`; or `location` and `scale`, which has the variable's unit."""

    family, natives, positive = "gumbel", ("location", "scale"), ("scale",)
    _side = 1.0

    def _from_moments(self, mean: Any, std: Any, *kept: Any) -> tuple[Any, ...]:
        return mean - self._side * np.euler_gamma * std * _GUMBEL_SCALE, std * _GUMBEL_SCALE

    def _quantile(self, u: Array, *native: Any) -> Array:
        return native[0] - self._side * native[1] * np.log(-log_ndtr(self._side * u))

    def _score(self, x: Array, *native: Any) -> Array:
        return self._side * ndtri_exp(-np.exp(-self._side * (x - native[0]) / native[1]))


class GumbelMin(Gumbel):
    """Type I smallest values, with the parameters of `Gumbel`."""

    family = "gumbel-min"
    _side = -1.0


class Weibull(_Positive):
    """Type III smallest values: `mean` with `std` or `cov`; or `shape` and `scale`."""

    family = "weibull"
    natives = positive = ("shape", "scale")
    _side = 1.0

    def _from_moments(self, mean: Any, std: Any, *kept: Any) -> tuple[Any, ...]:
        inverse = _inverse_shape(self._cov(mean, std), self._side)
        return 1 / inverse, mean / special.gamma(1 + self._side * inverse)

    def _quantile(self, u: Array, *native: Any) -> Array:
        return native[1] * (-log_ndtr(-self._side * u)) ** (self._side / native[0])

    def _score(self, x: Array, *native: Any) -> Array:
        return -self._side * ndtri_exp(-((np.maximum(x, 0) / native[1]) ** (self._side * native[0])))


class Frechet(Weibull):
    """Type II largest values: `mean` with `std` or `cov`; or `shape` and `scale`."""

    family = "frechet"
    _side = -1.0

    def _finite_moments(self, *native: Any) -> int:
        return int(native[0] > 1) + int(native[0] > 2)


class Gamma(_Positive):
    """`mean` with `std` or `cov`; or `shape` and `scale`."""

    family = "gamma"
    natives = positive = ("shape", "scale")

    def _from_moments(self, mean: Any, std: Any, *kept: Any) -> tuple[Any, ...]:
        return self._cov(mean, std) ** -2, std**2 / mean

    def _quantile(self, u: Array, *native: Any) -> Array:
        shape, scale = native
        return scale * _by_tail(u, lambda p: special.gammaincinv(shape, p), lambda p: special.gammainccinv(shape, p))

    def _score(self, x: Array, *native: Any) -> Array:
        t = np.maximum(x, 0) / native[1]
        return score_from_tails(special.gammainc(native[0], t), special.gammaincc(native[0], t))


class Exponential(_Positive):
    """`mean` or `rate`; or `mean` with `std` or `cov`, which starts it at mean − std."""

    family = "exponential"
    natives = positive = ("rate",)
    ways = "mean; mean with std or cov; characteristic with fractile"

    def _combinations(self) -> list[set[str]]:
        return [{"rate"}, {"mean"}, {"mean", "std"}, {"mean", "cov"}, {"characteristic", "fractile"}]

    def _resolve(self, values: dict[str, Any]) -> tuple[Any, Any, Any]:
        if "std" in values or "cov" in values:
            start = values["mean"] - (values["std"] if "std" in values else values["cov"] * abs(values["mean"]))
            self._demand(np.isclose(values.get("shift", start), start), "the shift must be mean − std, so leave it out")
            values = values | {"shift": start}
        return super()._resolve(values)

    def _from_moments(self, mean: Any, std: Any, *kept: Any) -> tuple[Any, ...]:
        return (self._cov(mean, 1.0),)

    def _quantile(self, u: Array, *native: Any) -> Array:
        return -log_ndtr(-u) / native[0]

    def _score(self, x: Array, *native: Any) -> Array:
        return -ndtri_exp(-np.maximum(x, 0) * native[0])


class _Bounded(Distribution):
    """A family whose first two native parameters are the ends of its support."""

    def _check(self, *native: Any) -> None:
        self._demand(native[0] < native[1], "lower must be below upper")

    @staticmethod
    def _shares(x: Array, lower: Any, upper: Any) -> tuple[Array, Array]:
        return np.clip((x - lower) / (upper - lower), 0, 1), np.clip((upper - x) / (upper - lower), 0, 1)


class Uniform(_Bounded):
    """`lower` and `upper`; or `mean` with `std` or `cov`."""

    family, natives = "uniform", ("lower", "upper")

    def _from_moments(self, mean: Any, std: Any, *kept: Any) -> tuple[Any, ...]:
        return mean - math.sqrt(3) * std, mean + math.sqrt(3) * std

    def _quantile(self, u: Array, *native: Any) -> Array:
        lower, upper = native
        return _by_tail(u, lambda p: lower + (upper - lower) * p, lambda p: upper - (upper - lower) * p)

    def _score(self, x: Array, *native: Any) -> Array:
        return score_from_tails(*self._shares(x, *native))


class Triangular(_Bounded):
    """`lower`, `mode` and `upper`; or `mean` with `std` or `cov` for a symmetric one."""

    family, natives = "triangular", ("lower", "upper", "mode")

    def _from_moments(self, mean: Any, std: Any, *kept: Any) -> tuple[Any, ...]:
        return mean - math.sqrt(6) * std, mean + math.sqrt(6) * std, mean

    def _check(self, *native: Any) -> None:
        super()._check(*native)
        self._demand((native[0] <= native[2]) & (native[2] <= native[1]), "mode must lie between lower and upper")

    def _quantile(self, u: Array, *native: Any) -> Array:
        lower, upper, mode = native
        rising = lower + np.sqrt(ndtr(u) * (upper - lower) * (mode - lower))
        falling = upper - np.sqrt(ndtr(-u) * (upper - lower) * (upper - mode))
        return np.where(ndtr(u) * (upper - lower) <= mode - lower, np.minimum(rising, mode), falling)

    def _score(self, x: Array, *native: Any) -> Array:
        lower, upper, mode = native
        left, right = self._shares(x, lower, upper)
        rising = np.nan_to_num(left**2 * (upper - lower) / (mode - lower))
        falling = np.nan_to_num(right**2 * (upper - lower) / (upper - mode))
        on_left = (x < mode) | (x <= lower)
        return np.where(on_left, special.ndtri(np.minimum(rising, 1)), -special.ndtri(np.minimum(falling, 1)))


class Beta(_Bounded):
    """On `lower` to `upper` (0 to 1 unless given): `mean` with `std` or `cov`; or `shape_lower` and `shape_upper`.

    The density is proportional to (x − lower)^(shape_lower − 1) (upper − x)^(shape_upper − 1).
    """

    family, natives = "beta", ("lower", "upper", "shape_lower", "shape_upper")
    positive, kept = ("shape_lower", "shape_upper"), ("lower", "upper")
    ways = "lower, upper and mean with std or cov; lower, upper and characteristic with fractile and cov"

    def __init__(self, *positional: object, size: int | str | None = None, **parameters: float | str | None) -> None:
        super().__init__(*positional, size=size, **{"lower": 0.0, "upper": 1.0, **parameters})

    def _combinations(self) -> list[set[str]]:
        return [*super()._combinations(), {"characteristic", "fractile", "cov", *self.kept}]

    def _mean_from_characteristic(self, values: dict[str, Any]) -> Any:
        """Fixed ends break the proportion between quantile and mean, so search for the mean."""
        self._demand(not self.conditional, "a characteristic value needs plain numbers, so give the mean")
        lower, upper, cov = values["lower"], values["upper"], values["cov"]

        def miss(mean: Any) -> Any:
            native = self._from_moments(mean, cov * np.abs(mean), lower, upper)
            return self._quantile(special.ndtri(values["fractile"]), *native) - values["characteristic"]

        means = np.linspace(lower, upper, 2001)[1:-1]
        means = means[(cov * means) ** 2 < (means - lower) * (upper - means)]
        misses = miss(means)
        crossings = np.flatnonzero(misses[:-1] * misses[1:] <= 0)
        self._demand(crossings.size > 0, "no mean has that characteristic value, so give the mean")
        return scipy.optimize.brentq(miss, means[crossings[0]], means[crossings[0] + 1], xtol=1e-15 * (upper - lower))

    def _from_moments(self, mean: Any, std: Any, *kept: Any) -> tuple[Any, ...]:
        lower, upper = kept
        total = (mean - lower) * (upper - mean) / std**2 - 1
        self._demand(total > 0, "the mean must lie between lower and upper, with std² < (mean − lower)(upper − mean)")
        return lower, upper, total * (mean - lower) / (upper - lower), total * (upper - mean) / (upper - lower)

    def _quantile(self, u: Array, *native: Any) -> Array:
        lower, upper, a, b = native
        return _by_tail(
            u,
            lambda p: lower + (upper - lower) * np.nan_to_num(special.betaincinv(a, b, p)),
            lambda p: upper - (upper - lower) * np.nan_to_num(special.betaincinv(b, a, p)),
        )

    def _score(self, x: Array, *native: Any) -> Array:
        lower, upper, a, b = native
        left, right = self._shares(x, lower, upper)
        return score_from_tails(special.betainc(a, b, left), special.betainc(b, a, right))


class SciPy(Distribution):
    """Any continuous SciPy distribution, with `size`, `shift` or truncation if wanted."""

    family, natives = "SciPy", ()

    def __init__(self, frozen: Any, *, size: int | str | None = None, **modifiers: float | str | None) -> None:
        if hasattr(frozen, "dist") and hasattr(frozen, "pmf"):
            raise InputError("This needs a continuous distribution. Give a discrete one as it is, or as pf.Discrete.")
        classic = hasattr(frozen, "dist") and hasattr(frozen, "pdf")
        if not classic and not (hasattr(frozen, "iccdf") and "Discrete" not in str(type(frozen).__mro__)):
            raise InputError(
                f"{brief(frozen)} is not a number or a distribution. "
                "Give pf.Normal(mean=, std=), a frozen SciPy one such as scipy.stats.t(5), or a number."
            )
        self.frozen = frozen
        self._names = ("ppf", "isf", "cdf", "sf") if classic else ("icdf", "iccdf", "cdf", "ccdf")
        median = frozen.median()
        if np.ndim(median) or not np.isfinite(median):
            raise InputError(f"{self._label()} has invalid parameters. Give one valid number for each.")
        super().__init__(size=size, **modifiers)

    def _label(self) -> str:
        if not hasattr(self.frozen, "dist"):
            return repr(self.frozen)
        given = [*map(str, self.frozen.args), *(f"{key}={value}" for key, value in self.frozen.kwds.items())]
        return f"scipy.stats.{self.frozen.dist.name}({', '.join(given)})"

    def _stated(self) -> str:
        return self._label()

    def _choices(self) -> str:
        return "Its parameters belong to the SciPy distribution itself."

    def _quantile(self, u: Array, *native: Any) -> Array:
        u = np.asarray(u, dtype=float)
        x, low = np.empty_like(u), u < 0
        # Each tail is called on its own points: many SciPy quantiles are slow root searches.
        x[low] = getattr(self.frozen, self._names[0])(ndtr(u[low]))
        x[~low] = getattr(self.frozen, self._names[1])(ndtr(-np.minimum(u[~low], self._reach)))
        return x

    @cached_property
    def _reach(self) -> float:
        """Families with no upper-tail quantile of their own turn infinite just past 8 standard deviations."""
        with np.errstate(all="ignore"):
            return 37.0 if np.isfinite(getattr(self.frozen, self._names[1])(1e-20)) else 8.2

    def _score(self, x: Array, *native: Any) -> Array:
        return score_from_tails(getattr(self.frozen, self._names[2])(x), getattr(self.frozen, self._names[3])(x))

    @cached_property
    def moments(self) -> tuple[float, float]:
        return super().moments if self.parameters else self._own_moments()

    def _own_moments(self) -> tuple[float, float]:
        spread = self.frozen.std if hasattr(self.frozen, "std") else self.frozen.standard_deviation
        return float(self.frozen.mean()), float(spread())

    def _finite_moments(self, *native: Any) -> int:
        return int(np.isfinite(self._own_moments()).sum())


_SPELLINGS: dict[type[Distribution], str] = {
    Normal: "normal n norm gauss gaussian",
    LogNormal: "lognormal ln logn lognorm loggaussian lg",
    Gumbel: "gumbel gumbelmax gumbellargest gumbelr ev1 evi ev1max evimax ev1largest type1largest typeilargest "
    "type1max typeimax type1 typei extremevalue1 extremevaluei extremevaluetype1 extremevaluetypei "
    "extremetype1 extremetypei largestextremevalue gumbeltypei gumbeltype1",
    GumbelMin: "gumbelmin gumbelsmallest gumbell ev1min evimin ev1smallest type1smallest typeismallest type1min "
    "typeimin smallestextremevalue",
    Weibull: "weibull weibullmin ev3 eviii type3smallest typeiiismallest",
    Frechet: "frechet fréchet ev2 evii type2largest typeiilargest",
    Gamma: "gamma",
    Beta: "beta",
    Exponential: "exponential exp expon shiftedexponential",
    Uniform: "uniform u unif rectangular",
    Triangular: "triangular triangle tri triang",
}
_BY_SPELLING = {word: family for family, words in _SPELLINGS.items() for word in words.split()}


def family_named(name: object) -> type[Distribution]:
    """The family that a table or a problem file means by `name`, in any letter case or punctuation."""
    word = re.sub(r"[\W_]+", "", str(name).casefold()).removesuffix("distribution")
    word = word.replace("maximum", "max").replace("minimum", "min").replace("maxima", "max").replace("minima", "min")
    plain = re.sub(r"^(extremevalue|extreme|ev)(?=type)|values?$", "", word)
    family = _BY_SPELLING.get(word) or _BY_SPELLING.get(plain)
    if family is None:
        raise InputError(f"Unknown distribution {brief(name)}. {suggest(word, (known.family for known in _SPELLINGS))}")
    return family
