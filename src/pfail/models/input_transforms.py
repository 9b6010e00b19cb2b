"""Transforms of the inputs, on one of which a response is often near linear."""

import copy
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from pfail.common.text import first_of
from pfail.common.types import Array, Arrays
from pfail.models.labels import CASE_MARK, FEWEST_LABELS, LabelEffects, label_effects
from pfail.problem.family import spanning
from pfail.variables.distribution import Distribution
from pfail.variables.field import Field
from pfail.variables.mixture import rounded
from pfail.variables.space import Space

PHYSICAL, SCORES, LOGS, RECIPROCALS, ORDERED, POOLED, LABELLED = range(7)


@dataclass(frozen=True)
class ScaleSettings:
    samples: int = 2000  # give each input's centre and spread to a few per cent
    least_cov: float = 0.002  # under which an input's logarithm is a line anyway
    log_floor: float = 0.05  # of the median; a normal variable can pass zero, so below it the logarithm is a line
    floor_decay: float = 6.0  # lowers that floor for a wide variable, which goes there often
    furthest_score: float = 9.0  # for an old run's input that these distributions all but rule out
    compared_scores: tuple[float, ...] = (-1.0, 0.0, 2.0)  # at which two inputs agree if they share a distribution
    far_scores: tuple[float, float] = (-4.0, 4.0)
    fewest_alike: int = 3  # inputs; two in order are only a kink
    ordered_misfit: float = 0.6  # of the plain one's; order that helps less hides which input goes with which
    range_margin: float = 0.1  # of a variable's range over the calls, by which a point may lie past it
    unspanned_share: float = 0.4  # of a distribution; a small design of random points seldom leaves out as much


SETTINGS = ScaleSettings()


@dataclass(frozen=True)
class Points:
    """The response's random inputs, as physical values and as normal scores."""

    x: Array
    z: Array

    def __getitem__(self, rows: Array | slice) -> "Points":
        return Points(self.x[rows], self.z[rows])

    def __add__(self, other: "Points") -> "Points":
        return Points(np.vstack([self.x, other.x]), np.vstack([self.z, other.z]))


def is_between_two(x: Array, known: Array) -> Array:
    """Whether each value is new, in a column with just two `known` ones. They do not show its curvature."""
    low, high = known.min(axis=0), known.max(axis=0)
    has_two = ((known == low) | (known == high)).all(axis=0)
    return np.asarray(has_two & (x > low) & (x < high))


def is_past(x: Array, known: Array) -> Array:
    """Whether each value lies well outside the range of its column in `known`."""
    low, high = known.min(axis=0), known.max(axis=0)
    return np.abs(x - (low + high) / 2) > (0.5 + SETTINGS.range_margin) * (high - low)


class InputTransforms:
    """Physical values, normal scores or logarithms of the inputs, each scaled to about unit spread.

    The scales are those of `space`, in which a constant that differs between calls is a variable.
    """

    def __init__(self, space: Space, inputs: Sequence[str]) -> None:
        self._space = self._drawn_by = space
        self.names = [name for name in inputs if name in space.columns]
        self._fields = {
            name: distribution for name in self.names if isinstance(distribution := self._distribution(name), Field)
        }
        self._has_blocks = any(self._distribution(name).is_block for name in self.names)
        spans = [np.arange(space.dim)[space.columns[name]][: self._count(name)] for name in self.names]
        self._columns = np.concatenate(spans) if spans else np.zeros(0, dtype=int)
        self._variable = np.repeat(np.arange(len(spans) or 1), [len(span) for span in spans] or 1)
        conditional = [self._distribution(name).conditional for name in self.names]
        self._conditional = np.repeat(conditional, [len(span) for span in spans]).astype(bool)
        sample = self.points(np.random.default_rng(0).standard_normal((SETTINGS.samples, space.response_dim)))
        low, self._centre, high = np.quantile(sample.x, [0.16, 0.5, 0.84], axis=0)
        ends = self.points(
            np.outer(SETTINGS.far_scores, np.ones(space.response_dim))
        ).x  # for a load that is mostly absent
        self._spread = np.where(
            high > low, (high - low) / 2, np.where(np.ptp(ends, axis=0) > 0, np.ptp(ends, axis=0) / 4, 1.0)
        )
        self._positive = (sample.x > 0).all(axis=0) & (self._spread > SETTINGS.least_cov * self._centre)
        self._resisting = np.zeros_like(self._positive)
        quantiles = self.points(np.outer(SETTINGS.compared_scores, np.ones(space.response_dim))).x
        distributions = np.unique(quantiles, axis=1, return_inverse=True)[1].ravel()
        shared = np.flatnonzero(np.bincount(distributions) >= SETTINGS.fewest_alike)
        groups = (np.flatnonzero(distributions == kind) for kind in shared)
        is_a_term = np.isin(self._variable, [k for k, name in enumerate(self.names) if name in self._fields])
        self._alike_inputs = [
            (x, np.sort(sample.z[:, x], axis=1).mean(axis=0)) for x in groups if not is_a_term[x].any()
        ]
        """The columns that share a distribution, and their mean scores in order of size."""
        long_enough = (k for k, span in enumerate(spans) if len(span) >= SETTINGS.fewest_alike)
        arrays = (k for k in long_enough if self.names[k] not in self._fields)
        self._arrays = [np.flatnonzero(self._variable == k) for k in arrays]
        each = [self._distribution(name) for name in self.names]
        self._cases = {
            int(np.flatnonzero(self._variable == k)[0]): own.from_standard(own.states)
            for k, own in enumerate(each)
            if own.names_cases
        }
        """By column, the values that each get a feature of their own."""
        has_labels = [len(own.states) >= FEWEST_LABELS and not own.names_cases for own in each]
        self._labelled = np.flatnonzero(np.repeat(has_labels, [len(span) for span in spans])).tolist()
        self._effects: dict[int, LabelEffects] = {}
        self.available: list[int] = []
        for input_transform in (PHYSICAL, SCORES, LOGS):
            if not any(
                self._alike(self.features(sample, input_transform), self.features(sample, kept))
                for kept in self.available
            ):
                self.available.append(input_transform)
        if self._cases:  # their scatter hides which suits best, and far calls would decide it
            self.available = self.plainest[:1]

    @classmethod
    def spanning(cls, space: Space, inputs: Sequence[str], ranges: Mapping[str, Sequence[float]]) -> Self:
        """With some of the constants as inputs too, on the scales of these `ranges`."""
        sizes = {name: getattr(space.variables[name], "size", None) for name in ranges}
        spans = {name: spanning(low, high, sizes[name]) for name, (low, high) in ranges.items()}
        wider = Space(space.variables | spans, inputs, ()) if spans else space
        return cls(wider, inputs).under(space)

    def facing(self, points: Points, s: Array) -> Self:
        """With the transforms that only a response can suggest.

        One has the reciprocals of the inputs that lower it, as sizes and moduli lower a deflection. One also expects
        an array's elements to act alike. The last has alike inputs in order of size, for a response to which it is all
        one which of them is the weakest.
        """
        if self._cases:
            return self
        input_transforms, ranks = copy.copy(self), scipy.stats.rankdata(s)
        slopes, misfit = _plane(self.features(points, LOGS), ranks)
        # An array goes as a whole, since a weak element's own slope is mostly noise.
        input_transforms._resisting = self._positive & (np.bincount(self._variable, slopes)[self._variable] < 0)
        input_transforms.available = [*self.available, *([RECIPROCALS] if input_transforms._resisting.any() else [])]
        if self._arrays:
            input_transforms.available.append(POOLED)
        if self._alike_inputs and _plane(self.features(points, ORDERED), ranks)[1] < SETTINGS.ordered_misfit * misfit:
            input_transforms.available.append(ORDERED)
        return input_transforms

    def with_label_effects(self, points: Points, s: Array) -> tuple[Self, Array]:
        """With a transform that puts each label at its effect, and the calls of the labels that stand out most."""
        input_transforms, features = copy.copy(self), self.features(points, LOGS)
        input_transforms._effects = {k: label_effects(points.x[:, k], k, features, s) for k in self._labelled}
        sizes = sum((np.abs(own.of(points.x[:, k])) for k, own in input_transforms._effects.items()), np.zeros(len(s)))
        if sizes.any():
            input_transforms.available = [*self.available, LABELLED]
        return input_transforms, np.argsort(-sizes, kind="stable")[: min(np.count_nonzero(sizes), FEWEST_LABELS)]

    @property
    def has_cases(self) -> bool:
        return bool(self._cases)

    @property
    def median(self) -> Points:
        """With each constant at today's value."""
        return self.points(np.zeros((1, self._drawn_by.dim)))

    def no_points(self) -> Points:
        return self.points(np.zeros((0, self._drawn_by.dim)))

    def points(self, u: Array) -> Points:
        if not self.names:
            return Points(np.zeros((len(u), 1)), np.zeros((len(u), 1)))
        space = self._drawn_by
        u = u[:, : space.response_dim]
        if self._has_blocks:
            return self._of_blocks(u)
        x = self._space.matrix(space.some(u, self.names), self.names)
        if space is self._space:
            return Points(x, space.scores(u)[:, self._columns])
        points = self.from_physical(x)
        if space.columns != self._space.columns:
            return points
        has_a_score = np.abs(points.z) < SETTINGS.furthest_score  # past the end of a bounded variable there is none
        return Points(x, np.where(has_a_score, points.z, space.scores(u)[:, self._columns]))

    def _of_blocks(self, u: Array) -> Points:
        """A field is seen as its leading terms, so no point needs the whole of it."""
        space = self._drawn_by
        values = space.some(u, [name for name in self.names if name not in self._fields])
        values |= {
            name: u[:, space.columns[name]][:, : distribution.leading] for name, distribution in self._fields.items()
        }
        return self._with_scores(np.column_stack([values[name] for name in self.names]))

    def under(self, space: Space) -> Self:
        """On the same scales, with points that are drawn in another `space`."""
        input_transforms = copy.copy(self)
        input_transforms._drawn_by = space
        return input_transforms

    def of_values(self, values: Arrays) -> Points:
        """From each variable's own."""
        if not self.names:
            return self.points(np.zeros((len(next(iter(values.values()))), 0)))
        return self.from_physical(np.column_stack([values[name] for name in self.names]))

    def from_physical(self, x: Array) -> Points:
        """`x` has a column for each value that the solver is given."""
        if not self.names:
            return self.points(x)
        if self._fields:
            blocks = np.split(x, np.cumsum([self._distribution(name).size or 1 for name in self.names])[:-1], axis=1)
            each = zip(self.names, blocks, strict=True)
            x = np.hstack([self._fields[name].terms_of(own) if name in self._fields else own for name, own in each])
        return self._with_scores(x)

    def _with_scores(self, x: Array) -> Points:
        z, start = x.copy(), 0
        for name in self.names:
            distribution, own = self._distribution(name), slice(start, start + self._count(name))
            start = own.stop
            if name not in self._fields:
                z[:, own] = 0 if distribution.conditional else distribution.to_standard(x[:, own])
        z[:, start:] = 0
        return Points(x, np.clip(z, -SETTINGS.furthest_score, SETTINGS.furthest_score))

    @property
    def has_inverse(self) -> bool:
        """Whether physical values alone tell a point's place in standard space."""
        distributions = [
            distribution
            for name, distribution in self._drawn_by.random.items()
            if name in self._drawn_by.response_names
        ]
        has_none = any(
            distribution.conditional or (distribution.is_block and not isinstance(distribution, Field))
            for distribution in distributions
        )
        return bool(distributions) and not has_none

    def standard(self, points: Points) -> Array:
        """In the space in which points are drawn."""
        space, z = self._drawn_by, np.zeros((len(points.x), self._drawn_by.dim))
        for name, x in self.by_name(points.x).items():
            if name in space.columns:
                scores = x if name in self._fields else space.random[name].to_standard(x)
                z[:, space.columns[name]][:, : x.shape[1]] = scores
        z = np.clip(z, -SETTINGS.furthest_score, SETTINGS.furthest_score)
        return rounded(space.from_scores(z)[:, : space.response_dim])

    def unvaried(self, points: Points) -> list[int]:
        """In that space, the columns of the single variables that are the same at all these points."""
        columns, each = self._drawn_by.columns, self.by_name(points.x).items()
        return [columns[name].start for name, x in each if name in columns and x.shape[1] == 1 and not np.ptp(x)]

    def unspanned(self, points: Points) -> dict[str, float]:
        """For each variable, the share of its distribution that lies outside these points; an array has its worst."""
        u = np.random.default_rng(0).standard_normal((SETTINGS.samples, self._drawn_by.response_dim))
        shares = is_past(self.points(u).x, points.x).mean(axis=0)
        return {name: float(shares[self._variable == k].max()) for k, name in enumerate(self.names)}

    def span_warnings(self, points: Points, figures: str) -> list[str]:
        """For `figures` that rest on the calls at `points` alone."""
        shares = {name: share for name, share in self.unspanned(points).items() if share > SETTINGS.unspanned_share}
        thin = [self.names[k] for k in np.unique(self._variable[is_between_two(self.median.x, points.x)[0]])]
        warnings = []
        if shares:
            listed = first_of([f"{share:.0%} of {name}'s" for name, share in shares.items()], 4, ", ")
            warnings.append(
                f"The calls do not span the distributions: {listed} lies outside them. So {figures} may be far off. "
                "Check the units, or add runs there."
            )
        if thin:
            warnings.append(
                f"The calls have only two values of {first_of(thin, 4)}, which do not show what happens between them. "
                f"So {figures} may be off. Add a run at a third."
            )
        return warnings

    def by_name(self, x: Array) -> Arrays:
        """Each input's columns of `x`."""
        blocks = np.split(x, np.cumsum([self._count(name) for name in self.names])[:-1], axis=1)
        return dict(zip(self.names, blocks, strict=False))

    def named(self, points: Points, wanted: Collection[str]) -> Arrays:
        values = {name: x for name, x in self.by_name(points.x).items() if name in wanted}
        values |= {
            name: distribution.smoothed(values[name]) for name, distribution in self._fields.items() if name in wanted
        }
        return {name: x if self._distribution(name).size else x[:, 0] for name, x in values.items()}

    @property
    def for_labels(self) -> int:
        """The transform on which a classifier learns a border."""
        return SCORES if SCORES in self.available else PHYSICAL

    @property
    def plainest(self) -> list[int]:
        """The transforms on which a response that little is known of is likeliest to be near linear."""
        return [LOGS if LOGS in self.available else PHYSICAL, *([POOLED] if self._arrays else [])]

    def features(self, points: Points, input_transform: int) -> Array:
        """A column for each input, and then one for each case."""
        features = self._of_inputs(points, input_transform)
        if not self._cases:
            return features
        features[:, list(self._cases)] = 0
        cases = (CASE_MARK * (points.x[:, k, None] == values) for k, values in self._cases.items())
        return np.hstack([features, *cases])

    def _of_inputs(self, points: Points, input_transform: int) -> Array:
        if input_transform == POOLED:
            features = self._of_inputs(points, RECIPROCALS)
            for own in self._arrays:  # half of each slope's prior variance is then common to its array
                common = (math.sqrt(1 + len(own)) - 1) * features[:, own].mean(axis=1, keepdims=True)
                features[:, own] = (features[:, own] + common) / math.sqrt(2)
            return rounded(features)
        if input_transform == LABELLED:
            features = self._of_inputs(points, LOGS)
            for k, effects in self._effects.items():
                features[:, k] = effects.slope * features[:, k] + effects.of(points.x[:, k])
            return rounded(features)
        if input_transform == ORDERED:
            features = self._of_inputs(points, LOGS)
            for own, means in self._alike_inputs:
                features[:, own] = np.sort(features[:, own], axis=1) - means
            return rounded(features)
        features = (points.x - self._centre) / self._spread
        if input_transform == SCORES and self.names:
            features = np.where(self._conditional, features, points.z)
        elif input_transform in (LOGS, RECIPROCALS):
            own = self._positive if input_transform == LOGS else self._resisting
            ratio, relative = points.x[:, own] / self._centre[own], self._spread[own] / self._centre[own]
            floor = SETTINGS.log_floor * np.exp(np.maximum(-SETTINGS.floor_decay * relative**2 / (1 + relative), -200))
            logs = np.log(np.maximum(ratio, floor)) + (np.minimum(ratio, floor) / floor - 1)
            features[:, own] = (logs if input_transform == LOGS else -np.expm1(np.minimum(-logs, 50))) / np.arcsinh(
                relative
            )
        return rounded(np.clip(features, -1e3, 1e3))

    def _count(self, name: str) -> int:
        return self._fields[name].leading if name in self._fields else self._distribution(name).size or 1

    def _distribution(self, name: str) -> Distribution:
        distribution = self._space.variables[name]
        assert isinstance(distribution, Distribution)
        return distribution

    @staticmethod
    def _alike(a: Array, b: Array) -> bool:
        a, b = a - a.mean(axis=0), b - b.mean(axis=0)
        return bool(((a * b).sum(axis=0) >= (1 - 1e-7) * np.sqrt((a * a).sum(axis=0) * (b * b).sum(axis=0))).all())


def _plane(x: Array, y: Array) -> tuple[Array, float]:
    """The slopes of a ridge regression, and its sum of squares."""
    x, y = x - x.mean(axis=0), y - y.mean()
    residuals = np.linalg.solve(x @ x.T + np.eye(len(x)), y)
    return x.T @ residuals, float(residuals @ residuals)
