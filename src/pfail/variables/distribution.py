"""What all distributions share: ways to state them, truncation, a shift, and the map to standard space."""

import copy
import math
from collections.abc import Collection
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from pfail.common.errors import InputError, real, suggest, whole
from pfail.common.expression import Expression
from pfail.common.types import Array, Inputs
from pfail.variables.file_set import FileSet

MAX_VARIABLES = 100_000
_FAR_TAIL = 30.0  # as a normal score
OF_DRAWS = ("maximum_of", "present")
_MODIFIERS = ("shift", "truncate_lower", "truncate_upper", *OF_DRAWS)
_MOMENTS = ("mean", "std", "cov", "characteristic")
_AMBIGUOUS = ("alpha", "beta", "α", "β", "a", "b", "k", "lambda", "λ", "mu", "sigma", "μ", "σ", "theta", "zeta")


def _log_mass(low: Any, high: Any) -> Array:
    """log(Φ(high) − Φ(low)), from the tail in which it does not cancel, however far out that is."""
    near, far = np.where(low > 0, -low, high), np.where(low > 0, -high, low)
    gap = np.where(near > far, log_ndtr(far) - log_ndtr(near), 0.0)
    return log_ndtr(near) + np.log(-np.expm1(gap))


def _score_from_log_tails(below: Array, above: Array) -> Array:
    return np.where(below < above, 1.0, -1.0) * ndtri_exp(np.minimum(np.minimum(below, above), 0.0))


def score_from_tails(below: Any, above: Any) -> Array:
    """The normal score of a point, from the smaller of its two tail probabilities."""
    return np.where(below < above, 1.0, -1.0) * ndtri(np.clip(np.minimum(below, above), 0.0, 1.0))


def _written(value: object) -> str:
    """Short where that loses nothing: 2.1e+11, not 210000000000.0."""
    return f"{value:g}" if isinstance(value, float) and float(f"{value:g}") == value else repr(value)


def _with_mean(values: dict[str, Any]) -> dict[str, Any]:
    return values | {"mean": values["nominal"] * values["bias"]} if "nominal" in values else values


class Distribution:
    """A random variable, or `size` independent copies of one. With `size="t"` there is one for each time.

    `maximum_of` makes it the largest of so many independent draws, and `present` is the chance that a draw is not zero.

    A parameter may be an expression of earlier variables, which makes this one conditional on them.
    A family defines its native parameters, its quantile at a normal score, and the inverse of that.
    """

    family: ClassVar[str]
    natives: ClassVar[tuple[str, ...]]
    positive: ClassVar[tuple[str, ...]] = ()
    """The native parameters that must be above zero."""
    kept: ClassVar[tuple[str, ...]] = ()
    """The native parameters that are given beside the moments too."""
    fitted_to = 0
    """How many test values its parameters come from, if it was fitted."""
    tests: Array | None = None
    """Those values."""
    is_sized_by_time = False
    files: FileSet | None = None
    """Those that its values are the numbers of."""
    names_cases = False
    """Whether its values only name cases, so that neighbours need not act alike."""
    ways: ClassVar[str] = "mean with std or cov; characteristic with fractile and cov; nominal with bias and cov"

    def __init__(self, *positional: object, size: int | str | None = None, **parameters: float | str | None) -> None:
        if positional:
            raise InputError(f"Name the parameters of a {self.family} variable. {self._choices()}")
        self.is_sized_by_time |= isinstance(size, str) and size == "t"
        self.size = None if size is None or str(size) == "t" else whole("size", size, most=MAX_VARIABLES)
        self.parameters = {self._key(key): value for key, value in parameters.items() if value is not None}
        if len(self.parameters) < sum(value is not None for value in parameters.values()):
            raise InputError(f"Two of {', '.join(parameters)} are the same parameter. Keep one.")
        self._formulas = {key: Expression(value) for key, value in self.parameters.items() if isinstance(value, str)}
        self._numbers = {key: real(key, value) for key, value in self.parameters.items() if key not in self._formulas}
        self._check_combination()
        self._check_draws()
        self._fixed = None if self._formulas else self._resolve(_with_mean(self._numbers))

    # What a family defines.

    def _from_moments(self, mean: Any, std: Any, *kept: Any) -> tuple[Any, ...]:
        raise InputError(f"A {self.family} variable cannot be given by its moments. {self._choices()}")

    def _quantile(self, u: Array, *native: Any) -> Array:
        raise NotImplementedError

    def _score(self, x: Array, *native: Any) -> Array:
        raise NotImplementedError

    def _check(self, *native: Any) -> None:
        """Refuse native parameters that contradict each other."""

    def _finite_moments(self, *native: Any) -> int:
        """How many of the mean and the variance exist."""
        return 2

    # Its block of the map from standard space.

    @property
    def width(self) -> int:
        """Its columns there."""
        return self.size or 1

    @property
    def is_block(self) -> bool:
        """Whether its values do not each have a column of their own."""
        return False

    @property
    def marginal(self) -> "Distribution":
        """That of one value, for a block."""
        return self

    @property
    def has_steps(self) -> bool:
        return self._numbers.get("present", 1) < 1

    @property
    def states(self) -> Array:
        """The normal scores of values that a first design must each try."""
        return np.zeros(0)

    def over(self, times: Array) -> Self:
        copied = copy.copy(self)
        copied.size = len(times)
        return copied

    def from_standard(self, u: Array, parents: Inputs | None = None) -> Array:
        """The value with the same probability below it as the standard normal `u`."""
        if self.constant is not None:
            return np.full(np.shape(u), self.constant)
        u = u if self._draws == 1 else ndtri_exp(log_ndtr(u) / self._draws)
        present = self._numbers.get("present", 1)
        if present == 1:
            return self._from_score(u, parents)
        zero = self._to_score(np.zeros(np.shape(u)), parents)
        is_below, is_above = (log_ndtr(side * u) - math.log(present) < log_ndtr(side * zero) for side in (1, -1))
        own = np.minimum(np.where(is_below, log_ndtr(u), log_ndtr(-u)) - math.log(present), -1e-300)
        return np.where(is_below | is_above, self._from_score(np.where(is_below, 1, -1) * ndtri_exp(own), parents), 0.0)

    def to_standard(self, x: Array, parents: Inputs | None = None) -> Array:
        """The inverse of `from_standard`. It is infinite outside the support, and takes the middle of a step."""
        z = self._to_score(x, parents)
        present = self._numbers.get("present", 1)
        if present < 1:
            absent = (1 - present) * (1 + np.sign(x)) / 2
            z = score_from_tails(present * ndtr(z) + absent, present * ndtr(-z) + (1 - present - absent))
        return z if self._draws == 1 else ndtri_exp(self._draws * log_ndtr(z))

    def spread_out(self, u: Array) -> Array:
        """For a first design: a load that is mostly absent is there where `u` is positive, and each state is tried."""
        states = self.states
        count = len(states)
        if count and len(u) > count:
            return np.vstack([u[:1], states[u[1:].argsort(axis=0).argsort(axis=0) * count // (len(u) - 1)]])
        absent = (1 - self._numbers.get("present", 1)) ** self._draws
        return np.where(u > 0, -ndtri((1 - absent) * ndtr(1 - u)), u) if absent > 0.5 else u

    @property
    def _draws(self) -> float:
        return self._numbers.get("maximum_of", 1.0)

    def _of_one_draw(self, score: Array) -> Array:
        return self._from_score(score, None)

    def _from_score(self, u: Array, parents: Inputs | None) -> Array:
        native, shift, limits = self._fixed or self._given(parents, np.ndim(u))
        with np.errstate(all="ignore"):
            if limits is not None:
                low, high = limits
                mass = _log_mass(low, high)
                below = np.logaddexp(log_ndtr(low), log_ndtr(u) + mass)
                above = np.logaddexp(log_ndtr(-high), log_ndtr(-u) + mass)
                u = np.clip(_score_from_log_tails(below, above), low, high)
            x = self._quantile(u, *native)
        return x if shift is None else x + shift

    def _to_score(self, x: Array, parents: Inputs | None) -> Array:
        native, shift, limits = self._fixed or self._given(parents, np.ndim(x))
        with np.errstate(all="ignore"):
            z = self._score(np.asarray(x if shift is None else x - shift, dtype=float), *native)
            if limits is None:
                return z
            low, high = limits
            z, mass = np.clip(z, low, high), _log_mass(low, high)
            return _score_from_log_tails(_log_mass(low, z) - mass, _log_mass(z, high) - mass)

    @property
    def conditional(self) -> bool:
        return bool(self._formulas)

    def parents(self, known: Collection[str]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for formula in self._formulas.values() for name in formula.variables(known)))

    @cached_property
    def constant(self) -> float | None:
        """Its value if it has no spread."""
        return None if self.conditional else self._degenerate(_with_mean(self._numbers))

    @cached_property
    def moments(self) -> tuple[float, float]:
        """The mean and standard deviation as it is sampled, truncation included."""
        if self.constant is not None:
            return self.constant, 0.0
        if self._fixed is None:
            return math.nan, math.nan
        u = np.linspace(-26, 26, 5201)
        weight, x = np.exp(-0.5 * u**2), self.from_standard(u)
        weight, x = weight[np.isfinite(x)] / weight.sum(), x[np.isfinite(x)]
        finite = 2 if "truncate_upper" in self.parameters else self._finite_moments(*self._fixed[0])
        with np.errstate(all="ignore"):
            mean = float(weight @ x)
            std = float(np.linalg.norm(np.sqrt(weight) * (x - mean)))
        return mean if finite > 0 else math.inf, std if finite > 1 else math.inf

    @cached_property
    def characteristic(self) -> tuple[float, float] | None:
        """The value of one draw at its stated `fractile`, and that fractile."""
        if self.conditional or (fractile := self._numbers.get("fractile")) is None:
            return None
        own = self.constant if self.constant is not None else float(self._of_one_draw(ndtri(fractile)))
        return self._numbers.get("characteristic", own), fractile

    def given(self, constants: Inputs) -> Self:
        """With each expression as a number. The `constants` are all that they read."""
        return self.replace(**{key: float(formula(constants)[0]) for key, formula in self._formulas.items()})

    def replace(self, **changes: float) -> Self:
        """A copy with some parameters changed and the rest as they were written."""
        kept = dict(self.parameters)
        for new, old in (("std", "cov"), ("cov", "std")):
            if new in changes:
                kept.pop(old, None)
        copied = copy.copy(self)
        for cached in ("constant", "moments", "characteristic", *(("fitted_to", "tests") if self.natives else ())):
            vars(copied).pop(cached, None)
        Distribution.__init__(copied, size=self.size, **(kept | changes))
        return copied

    def __repr__(self) -> str:
        size = {"size": "t"} if self.is_sized_by_time else {"size": self.size} if self.size else {}
        shown = {**self.parameters, **self._numbers} | size
        parts = [self._stated(), *(f"{key}={_written(value)}" for key, value in shown.items())]
        return f"{type(self).__name__}({', '.join(filter(None, parts))})"

    def _stated(self) -> str:
        """What defines one that has no native parameters."""
        return ""

    # From the parameters as written to native ones.

    def _choices(self) -> str:
        return f"Give one of: {self.ways}; {' and '.join(self.natives)}."

    def _key(self, key: str) -> str:
        key = {"sd": "std"}.get(key, key)
        if key in ("lower", "upper") and key not in self.natives:
            return f"truncate_{key}"
        known = (*self.natives, *_MOMENTS, "fractile", "nominal", "bias", *_MODIFIERS)
        if key in known:
            return key
        if key.lower() in _AMBIGUOUS:
            raise InputError(f"Tools disagree on what '{key}' means for a {self.family} variable. {self._choices()}")
        raise InputError(f"A {self.family} variable has no parameter '{key}'. {suggest(key, (*known, 'size'))}")

    def _combinations(self) -> list[set[str]]:
        if not self.natives:
            return [set()]
        by_moments = [{"mean", "std"}, {"mean", "cov"}] + (
            [{"characteristic", "fractile", "cov"}] if not self.kept else []
        )
        return [set(self.natives), *(way | set(self.kept) for way in by_moments)]

    def _check_combination(self) -> None:
        given = [key for key in self.parameters if key not in _MODIFIERS]
        if "bias" in given and "nominal" in given and "mean" not in given:
            given = ["mean", *(key for key in given if key not in ("nominal", "bias"))]
        # Beside any other way to state it, a fractile only marks its characteristic value.
        if set(given) - (set() if "characteristic" in given else {"fractile"}) not in self._combinations():
            stated = " with ".join(given) or "no parameter"
            raise InputError(f"A {self.family} variable is not defined by {stated}. {self._choices()}")
        if "characteristic" in given and "shift" in self.parameters:
            raise InputError("A characteristic value cannot go with a shift. Give the mean with std or cov.")

    def _check_draws(self) -> None:
        if stated := [key for key in OF_DRAWS if key in self._formulas]:
            raise InputError(f"{stated[0]} must be a number, not the text {self.parameters[stated[0]]!r}.")
        real("maximum_of", self._numbers.get("maximum_of", 1), 0, 1e12)
        real("bias", self._numbers.get("bias", 1), 0)
        if not 0 < self._numbers.get("present", 1) <= 1:
            raise InputError(f"present is a probability above 0, as 0.02 for 2%, not {self._numbers['present']:g}.")
        if self._numbers.get("present", 1) < 1 and self._degenerate(_with_mean(self._numbers)) is not None:
            raise InputError("A fixed value that is sometimes absent is a discrete variable. State it as one.")

    def _degenerate(self, values: dict[str, Any]) -> float | None:
        if values.get("std") == 0 or values.get("cov") == 0:
            return values.get("mean", values.get("characteristic"))
        return None

    def _given(self, parents: Inputs | None, ndim: int) -> tuple[Any, Any, Any]:
        shape = (-1,) + (1,) * (ndim - 1)
        values = {key: formula(parents or {}).reshape(shape) for key, formula in self._formulas.items()}
        return self._resolve(_with_mean(self._numbers | values))

    def _resolve(self, values: dict[str, Any]) -> tuple[Any, Any, Any]:
        """(native parameters, shift, the normal scores of the truncation limits)."""
        if not self._formulas and self._degenerate(values) is not None:
            return (), None, None
        shift, fractile = values.get("shift"), values.get("fractile", 0.5)
        self._demand((fractile > 0) & (fractile < 1), "fractile must lie between 0 and 1, as 0.05 for 5%")
        with np.errstate(all="ignore"):
            native = self._native({key: np.asarray(value, dtype=float)[()] for key, value in values.items()})
            for key, value in zip(self.natives, native, strict=True):
                self._demand(np.isfinite(value), f"its parameters give no finite {key}")
                self._demand(key not in self.positive or value > 0, f"{key} must be above zero")
            self._check(*native)
            if "truncate_lower" not in values and "truncate_upper" not in values:
                return native, shift, None
            low, high = (
                self._score(np.asarray(values[key] - (0.0 if shift is None else shift)), *native)
                if key in values
                else endless
                for key, endless in (("truncate_lower", -np.inf), ("truncate_upper", np.inf))
            )
            self._demand(_log_mass(low, high) > -np.inf, "the truncation leaves no probability, so widen its limits")
            # Few families can place a quantile whose tail probability underflows.
            inner = np.clip(0.0, low, high)
            is_placed = np.isclose(self._score(self._quantile(inner, *native), *native), inner, rtol=1e-6)
            self._demand((np.abs(inner) < _FAR_TAIL) | is_placed, "the truncation is too far out, so widen its limits")
        return native, shift, (low, high)

    def _native(self, values: dict[str, Any]) -> tuple[Any, ...]:
        if not any(key in values for key in _MOMENTS):
            return tuple(values[key] for key in self.natives)
        mean = values["mean"] if "mean" in values else self._mean_from_characteristic(values)
        if "cov" in values:
            self._demand(values["cov"] > 0, "cov cannot be negative")
            self._demand(mean != 0, "a cov needs a mean other than zero, so give std")
            std = values["cov"] * np.abs(mean)
        else:
            std = values.get("std")
            self._demand(std is None or std > 0, "std cannot be negative")
        return self._from_moments(mean - values.get("shift", 0.0), std, *(values[key] for key in self.kept))

    def _mean_from_characteristic(self, values: dict[str, Any]) -> Any:
        """At a fixed CoV every quantile is proportional to the mean."""
        fractile, sign = values["fractile"], np.sign(values["characteristic"])
        self._demand(values.get("cov", 1.0) > 0, "cov cannot be negative")
        at_unit_mean = self._quantile(ndtri(fractile), *self._from_moments(sign, values.get("cov")))
        self._demand(at_unit_mean * sign > 0, "no mean has that characteristic value, so give the mean or a lower cov")
        return sign * values["characteristic"] / at_unit_mean

    def _demand(self, holds: Any, rule: str) -> None:
        if not np.all(holds):
            where = " at some values of the variables that it depends on" if self.conditional else ""
            raise InputError(f"In {self!r}{where}, {rule}.")
