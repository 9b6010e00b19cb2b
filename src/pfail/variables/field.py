"""A random field on some points, or a process in time."""

import copy
import functools
import hashlib
from collections.abc import Collection
from typing import Any, Self

import numpy as np

from pfail.common.errors import InputError, brief, one_of, real, whole
from pfail.common.types import Array, Inputs
from pfail.variables.distribution import Distribution
from pfail.variables.expansion import KERNELS, Expansion, expand
from pfail.variables.families import SciPy

MAX_POINTS, MAX_TERMS = 200_000, 200
_USUAL_TERMS = 30  # at most; each costs calls, and later ones add little to a structure's response
_HELD_VARIANCE = 0.999  # from which no further term is taken
_ALIASES = {"squared_exponential": "squared-exponential", "exp": "exponential"}


class MeshPoints(np.ndarray):
    """The coordinates of some nodes or elements, with their numbers. A part or a reordering of them has none."""

    kind = ""
    numbers: tuple[int, ...] = ()

    def __new__(cls, points: Array, kind: str, numbers: Collection[int]) -> Self:
        labelled = np.asarray(points).view(cls)
        labelled.kind, labelled.numbers = kind, tuple(numbers)
        return labelled

    def __reduce__(self) -> tuple[Any, ...]:
        return MeshPoints, (np.array(self), self.kind, self.numbers)


class Field(Distribution):
    """An array with a value at each point, each of which has the distribution `marginal`.

    Args:
        points: one coordinate for each, or a row of up to three. If left out, it is a process over the problem's
            `time`. With "time", it has a value at each of those times and none between them.
        length: the correlation length of the values' normal scores, or one for each axis.
        kernel: that correlation at d lengths: "exponential" is exp(−d), "gaussian" exp(−d²),
            "squared-exponential" exp(−d²/2); or "matern32", "matern52".
        terms: how many leading terms the default method's surrogate sees. The solver always gets the whole field.
    """

    family, natives = "field", ()
    is_reduced = False
    """Whether only the leading terms have columns. The rest is then drawn with their values as its seed."""
    _anchors: tuple[int, ...] = ()
    _has_rest = True

    def __init__(
        self,
        marginal: Any = None,
        points: Any = None,
        length: Any = None,
        kernel: str = "exponential",
        terms: int | None = None,
    ) -> None:
        if not isinstance(marginal, Distribution) and not hasattr(marginal, "median"):
            raise InputError(
                f"A field's marginal is a distribution, as pf.Normal(mean=1, std=0.1), not {brief(marginal)}."
            )
        self._marginal = marginal if isinstance(marginal, Distribution) else SciPy(marginal)
        if self._marginal.size or self._marginal.is_sized_by_time or isinstance(marginal, Field):
            raise InputError("A field's marginal is the distribution at one point. Leave out its size.")
        if self._marginal.family == "predictive":
            raise InputError("A field cannot carry a fit's uncertainty. Multiply it by a variable for its mean.")
        self.kernel = _ALIASES.get(str(kernel).lower(), str(kernel).lower())
        one_of("kernel", self.kernel, KERNELS)
        self.terms = None if terms is None else whole("terms", terms, 1, MAX_TERMS)
        self.length = [real("A field's length", x, 0) for x in (length if np.ndim(length) == 1 else [length])]
        self.is_continuous = points is None
        """Whether it is a process, which also has values between the times."""
        points = None if isinstance(points, str) and points == "time" else points
        self.points = None if points is None else _checked(points, len(self.length))
        self.labels = {points.kind: np.array(points.numbers, float)} if getattr(points, "kind", "") else {}
        """The number of each point's node or element, under that word."""
        self.size, self.is_sized_by_time = None if self.points is None else len(self.points), points is None
        self.parameters = self._marginal.parameters | ({"length": self.length[0]} if len(self.length) == 1 else {})

    @property
    def is_block(self) -> bool:
        return True

    @property
    def marginal(self) -> Distribution:
        return self._marginal

    @property
    def leading(self) -> int:
        """How many of its first columns are the leading terms."""
        return self._expansion.leading.shape[1]

    @property
    def width(self) -> int:
        return self.leading + (0 if self.is_reduced else self._expansion.rest_width)

    @property
    def variance_error(self) -> float:
        """By which the variance of a mean over some of its points may be off, as a share of it."""
        return self._expansion.variance_error

    def reduced(self, anchors: Collection[int] = ()) -> Self:
        """The leading terms then also hold all of the field at the `anchors`, as a measurement there needs."""
        copied = copy.copy(self)
        copied.is_reduced, copied._anchors = True, tuple(sorted({point % (self.size or 1) for point in anchors}))
        return copied

    def without_rest(self) -> Self:
        copied = copy.copy(self)
        copied._has_rest = False
        return copied

    def over(self, times: Array) -> Self:
        return self._with(points=times)

    def from_standard(self, u: Array, parents: Inputs | None = None) -> Array:
        expansion, a = self._expansion, u[:, : self.leading]
        scores = a @ expansion.leading.T
        if expansion.rest_width and self._has_rest:
            rest = self._seeded(a) if self.is_reduced else u[:, self.leading :]
            scores += expansion.rest(rest) if rest.any() else 0.0
        return self._marginal.from_standard(scores)

    def at(self, u: Array, points: list[int]) -> Array:
        """Its values at a few points. If it is reduced, they must be anchors."""
        scores = u[:, : self.leading] @ self._expansion.leading[points].T
        if self.width > self.leading:
            scores += u[:, self.leading :] @ self._expansion.rest_at(points).T
        return self._marginal.from_standard(scores)

    def smoothed(self, a: Array) -> Array:
        """The field of just these leading terms."""
        return self._marginal.from_standard(a @ self._expansion.leading.T)

    def terms_of(self, x: Array) -> Array:
        return np.clip(self._marginal.to_standard(x), -40, 40) @ self._expansion.projector

    def replace(self, **changes: float) -> Self:
        length = changes.pop("length", self.length)
        return self._with(marginal=self._marginal.replace(**changes), length=length)

    def given(self, constants: Inputs) -> Self:
        return self._with(marginal=self._marginal.given(constants))

    def parents(self, known: Collection[str]) -> tuple[str, ...]:
        return self._marginal.parents(known)

    @property
    def conditional(self) -> bool:
        return self._marginal.conditional

    @property
    def has_steps(self) -> bool:
        return self._marginal.has_steps

    @functools.cached_property
    def constant(self) -> float | None:
        return self._marginal.constant

    @functools.cached_property
    def moments(self) -> tuple[float, float]:
        return self._marginal.moments

    @functools.cached_property
    def characteristic(self) -> tuple[float, float] | None:
        return self._marginal.characteristic

    def __repr__(self) -> str:
        digest = "" if self.points is None else hashlib.sha256(self.points.tobytes()).hexdigest()[:12]
        where = "time" if self.points is None else f"{self.size:,} points {digest}"
        length = ", ".join(f"{x:.12g}" for x in self.length)
        terms = f", terms={self.terms}" if self.terms else ""
        return f"Field({self._marginal!r}, on {where}, length={length}, {self.kernel}{terms})"

    @property
    def _expansion(self) -> Expansion:
        assert self.points is not None
        scaled = vars(self).get("_scaled") or vars(self).setdefault("_scaled", (self.points / self.length).tobytes())
        return _anchored(self._anchors, scaled, self.points.shape[1], self.kernel, self.terms)

    def _with(self, **changes: Any) -> Self:
        own = {"marginal": self._marginal, "points": self.points, "length": self.length}
        copied = type(self)(**own | changes, kernel=self.kernel, terms=self.terms)
        copied.labels, copied.is_continuous = self.labels, self.is_continuous
        copied.is_reduced = self.is_reduced
        copied._anchors = self._anchors
        copied.is_sized_by_time = self.is_sized_by_time
        return copied

    def _seeded(self, a: Array) -> Array:
        """Points that differ at all get independent rests, so a mean over them is that of the whole field."""
        rest = np.zeros((len(a), self._expansion.rest_width))
        for row in np.flatnonzero(a.any(axis=1)):
            rest[row] = np.random.default_rng(a[row].astype(np.float32).view(np.uint32)).standard_normal(rest.shape[1])
        return rest


@functools.lru_cache(8)
def _anchored(anchors: tuple[int, ...], *stated: Any) -> Expansion:
    return _expanded(*stated).anchored(list(anchors))


@functools.lru_cache(8)
def _expanded(points: bytes, axes: int, kernel: str, terms: int | None) -> Expansion:
    def count(shares: Array) -> int:
        return terms or min(int((np.cumsum(shares) < _HELD_VARIANCE).sum()) + 1, _USUAL_TERMS)

    scaled = np.frombuffer(points).reshape(-1, axes)
    return expand(scaled - scaled[0], kernel, count, terms or _USUAL_TERMS)


def _checked(points: Any, lengths: int) -> Array:
    try:
        array = np.array(points, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not 1 <= array.shape[1] <= 3 or not array.size or not np.isfinite(array).all():
        raise InputError(f"A field's points are a coordinate for each, or a row of up to three, not {brief(points)}.")
    if len(array) > MAX_POINTS:
        raise InputError(f"A field has {len(array):,} points; the limit is {MAX_POINTS:,}.")
    if lengths not in (1, array.shape[1]):
        raise InputError(f"A field has {lengths} lengths, and its points {array.shape[1]} axes. Give one, or one each.")
    return array
