"""A variable that takes a few values."""

import copy
import os
from functools import cached_property
from typing import Any, Self

import numpy as np

from pfail.common.errors import InputError, brief
from pfail.common.types import Array
from pfail.identity.objects import fingerprint
from pfail.variables.distribution import Distribution, score_from_tails
from pfail.variables.file_set import FileSet

MAX_VALUES = 100_000
_ROUNDED = 0.005  # by which probabilities such as 0.333 may miss a sum of 1
_NEGLIGIBLE_TAIL = 1e-40
_SHOWN = 12
_WORTH_TRYING = 1e-7  # the least probability of a value in a first design
# With more values than these, it is a quantity whose neighbouring values act alike: a count, or a list of measurements.
_MOST_COUNTS, _MOST_MEASURES = 16, 200
_MOST_LABELS = 1000  # whole numbers, which take the default budget to try


class Discrete(Distribution):
    """`values` with their `probabilities`, which are equal if not given.

    In place of values it can have `files`, as "motions/*.AT2" from the `folder`. A call is then given one of them.
    """

    family, natives = "discrete", ()

    def __init__(
        self,
        values: Any = None,
        probabilities: Any = None,
        *,
        files: Any = None,
        folder: str | os.PathLike[str] = ".",
        size: int | None = None,
        **modifiers: Any,
    ) -> None:
        if files is not None:
            if values is not None or size is not None or modifiers:
                raise InputError("A variable with files takes only their probabilities. Leave out the rest.")
            self.files, self.names_cases = FileSet(files, folder), True
            values = range(len(self.files.each))
        x = _numbers("values", values)
        p = np.full(len(x), 1 / len(x)) if probabilities is None else _numbers("probabilities", probabilities)
        if len(p) != len(x):
            raise InputError(f"There are {len(x):,} values and {len(p):,} probabilities. Give one for each.")
        if p.min() < 0 or abs(p.sum() - 1) > _ROUNDED:
            raise InputError(f"The probabilities add to {p.sum():.4g}. They must add to 1, and none be negative.")
        self.values, places = np.unique(x[p > 0], return_inverse=True)
        self.probabilities = np.bincount(places, p[p > 0]) / p.sum()
        self._order = np.arange(len(self.values))
        """Of the values along the normal score."""
        may_be_labels = (self.values == self.values.round()).all()
        self._most_tried = _MOST_LABELS if may_be_labels else _MOST_MEASURES
        strays = [key for key in modifiers if key.startswith("truncate") or key in ("lower", "upper")]
        if strays:
            raise InputError(f"A discrete variable takes no {strays[0]}. Leave out the values that cannot occur.")
        super().__init__(size=size, **modifiers)

    @classmethod
    def of_scipy(cls, frozen: Any, **modifiers: Any) -> Self:
        """From a frozen discrete distribution, as far out as it has any probability."""
        (low, high), middle = frozen.support(), frozen.median()
        if np.ndim(middle) or not np.isfinite(middle):
            raise InputError(f"scipy.stats.{frozen.dist.name} has invalid parameters. Give one valid number for each.")
        values = np.arange(max(low, middle - MAX_VALUES // 2), min(high + 1, middle + MAX_VALUES // 2))
        values = frozen.dist.xk if hasattr(frozen.dist, "xk") else values
        chances = frozen.pmf(values)
        if chances.sum() < 1 - 1e-9:
            raise InputError(f"scipy.stats.{frozen.dist.name} has over {MAX_VALUES:,} values. Use a continuous one.")
        distribution = cls(values[chances > _NEGLIGIBLE_TAIL], chances[chances > _NEGLIGIBLE_TAIL], **modifiers)
        if not hasattr(frozen.dist, "xk"):
            distribution._most_tried = _MOST_COUNTS
        return distribution

    @property
    def has_steps(self) -> bool:
        return True

    @property
    def states(self) -> Array:
        """The values may be labels, of which the others say nothing."""
        scores = np.sort(self._middles()[self.probabilities > _WORTH_TRYING])
        return (
            scores
            if len(scores) <= self._most_tried and self._draws == 1 and "present" not in self._numbers
            else scores[:0]
        )

    def as_cases(self) -> Self:
        copied = copy.copy(self)
        copied.names_cases = True
        return copied

    def with_rare_values_outermost(self) -> Self:
        """Between two common values a rare one is a thin slab of standard space, which no proposal finds."""
        likeliest, rising = self.probabilities.argmax(), np.argsort(self.probabilities, kind="stable")
        order = np.r_[rising[rising < likeliest], likeliest, rising[rising > likeliest][::-1]]
        if not len(self.states) or (self.probabilities[order] == self.probabilities).all():
            return self
        copied = copy.copy(self)
        copied._order = order
        return copied

    def nearest_alike(self, u: Array, inside: float) -> Array:
        """The scores nearest to 0 that give the same values, kept that far from the next value's."""
        if self._draws != 1 or "present" in self._numbers:
            return u
        below, above = self._tails()
        edges = np.r_[-np.inf, score_from_tails(below[:-1], above[1:]), np.inf]
        stretch = np.searchsorted(edges[1:-1], u)
        low, high = edges[stretch], edges[stretch + 1]
        margin = np.minimum(inside, (high - low) / 2)
        return np.clip(0.0, low + margin, high - margin)

    @cached_property
    def moments(self) -> tuple[float, float]:
        if self.parameters:
            return super().moments
        mean = float(self.probabilities @ self.values)
        return mean, float(self.probabilities @ (self.values - mean) ** 2) ** 0.5

    def _stated(self) -> str:
        stated = f"values={self.values.tolist()}, probabilities={[float(f'{p:.12g}') for p in self.probabilities]}"
        if self.files:
            names = [file.name for file in self.files.each]
            ends = f"in the order {', '.join(names[:3] + ['...'] + names[-1:] if len(names) > 4 else names)}"
            stated = f"{len(self.files.each)} files {ends}, {fingerprint(stated, self.files.digests)[:12]}"
        elif len(self.values) > _SHOWN:
            ends = f"from {self.values[0]:g} to {self.values[-1]:g}"
            stated = f"{len(self.values):,} values {ends}, {fingerprint(stated)[:12]}"
        return stated

    def _choices(self) -> str:
        return "Give values with probabilities."

    def _quantile(self, u: Array, *native: Any) -> Array:
        below, above = self._tails()
        return self.values[self._order[np.searchsorted(score_from_tails(below[:-1], above[1:]), u)]]

    def _score(self, x: Array, *native: Any) -> Array:
        return self._middles()[np.minimum(np.searchsorted(self.values, x), len(self.values) - 1)]

    def _tails(self) -> tuple[Array, Array]:
        """In their order, the probability up to each value and from it on."""
        chances = self.probabilities[self._order]
        return np.cumsum(chances), np.cumsum(chances[::-1])[::-1]

    def _middles(self) -> Array:
        """For each value, the score of the middle of its own probability."""
        scores = score_from_tails(*(tail - self.probabilities[self._order] / 2 for tail in self._tails()))
        return scores[np.argsort(self._order)]


def _numbers(name: str, given: Any) -> Array:
    try:
        numbers = np.array(given, dtype=float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if numbers.ndim != 1 or not 0 < len(numbers) <= MAX_VALUES or not np.isfinite(numbers).all():
        raise InputError(f"A discrete variable's {name} must be 1 to {MAX_VALUES:,} numbers, not {brief(given)}.")
    return numbers
