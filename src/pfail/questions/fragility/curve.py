"""One fragility curve: moved to agree with the calls, with its band, its lognormal fit and its annual rate."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.optimize import least_squares
from scipy.special import ndtr

from pfail.common.types import Array, Arrays
from pfail.core.estimator import TWO_SIDED
from pfail.questions.fragility.intensity import Hazard
from pfail.questions.fragility.question import AREA
from pfail.questions.fragility.sampling import SCORES

_FINE = 2001  # points, for an integral
_CALLS_TO_HALVE = 9  # near an intensity, with which the curve's error there is half that of a single prediction
_LEAST_RISE = 0.01  # over the range, without which there is no median
_OF_THE_SPREAD = 0.4  # its relative error, times the share of its square that is the fit's own doubt
_OF_COLLAPSES, _CALLS_OF_THAT = 0.15, 100  # that error at least: a collapse does not say how far past the limit it lay
_FARTHEST_KNOWN = 1e-4  # no call says that a smaller Pf is not 0
_WHOLE_RISE, _NARROWEST = 0.5, 0.6  # from which the calls say something of the spread, and how far they may narrow it
_PAST = 3.0  # the stretch of x on each side of the range over which the curve is carried on


@dataclass(frozen=True)
class Curve:
    """Normal `scores` of Pf at each `x`. Its errors are at 95%."""

    x: Array
    scores: Array
    shape_error: Array
    """In scores, at each `x`."""
    place_error: float = 0.0
    """In `x`."""
    spread_error: float = 0.0
    """In the logarithm of its spread."""

    @classmethod
    def of(cls, sampled: Arrays, part: int, called: Array, verified: dict[str, Any], has_collapses: bool) -> Self:
        """`called` is each call's `x`. What is `verified` is the area with its interval, and the scatter."""
        x, scores = sampled["x"], sampled["scores"][part]
        steepness = np.maximum(np.abs(np.gradient(scores, x)), 1 / np.ptp(x))
        near = np.exp(-0.5 * ((x[:, None] - called) * steepness[:, None]) ** 2).sum(axis=1)
        of_one = (sampled["raised"][part] - sampled["lowered"][part]) / 2
        of_the_fit = of_one / np.sqrt(1 + 3 * near / _CALLS_TO_HALVE)
        own = cls(x, scores, TWO_SIDED * np.hypot(of_the_fit, sampled["errors"][part]))
        if not (verified[AREA][1] > 0 and abs(own.rise) > verified[AREA][0] / 10):  # too rare for the calls to tell
            return own
        doubt = _OF_THE_SPREAD * min(of_one[np.abs(scores).argmin()], 1) ** 2
        least = _OF_COLLAPSES * min(1, _CALLS_OF_THAT / len(called)) ** 0.5 if has_collapses else 0.0
        own = own._stretched(max(doubt, least), verified.get("scatter"))
        return replace(own, spread_error=max(own.spread_error, TWO_SIDED * least))._moved(*verified[AREA])

    def _stretched(self, doubt: float, verified: list[float] | None) -> Self:
        """To the spread that the fit and the calls give together. A rough fit's own doubt passes for scatter."""
        share = (self.fine - self.x[0]) / np.ptp(self.x)
        area, moment = np.mean(self.chances(self.fine) * np.array([1 + 0 * share, 1 - share]), axis=1)
        variance = 2 * moment - area**2
        if verified is None or self.rise < _WHOLE_RISE or variance <= 0:
            return replace(self, spread_error=TWO_SIDED * doubt)
        error = verified[1] / variance / 2
        trust = doubt**2 / (doubt**2 + error**2 + 1e-300)
        ratio = max(1 + trust * (verified[0] / variance - 1), _NARROWEST**2) ** 0.5
        scores = np.where(np.isin(self.scores, SCORES), self.scores, np.clip(self.scores / ratio, *SCORES))
        return replace(self, scores=scores, spread_error=TWO_SIDED * error * trust**0.5 / ratio**2)

    def _moved(self, area: float, low: float, high: float) -> Self:
        length = np.ptp(self.x)
        shift = (area - self.chances(self.fine).mean()) * length / self.rise
        scores = np.clip(self.scores + np.gradient(self.scores, self.x) * shift, *SCORES)
        return replace(self, scores=scores, place_error=float((high - low) / 2 * length / abs(self.rise)))

    @property
    def fine(self) -> Array:
        """The middles of even steps."""
        return self.x[0] + np.ptp(self.x) * (np.arange(_FINE) + 0.5) / _FINE

    @property
    def rise(self) -> float:
        return float(np.diff(ndtr(self.scores[[0, -1]]))[0])

    @property
    def band(self) -> Array:
        """In scores, with a row for each end."""
        reach = np.hypot(self.shape_error, np.gradient(self.scores, self.x) * self.place_error)
        reach = np.hypot(reach, self.scores * self.spread_error)
        return self.scores + np.outer([-1, 1], reach)

    def chances(self, x: Array, change: Array | float = 0.0) -> Array:
        return ndtr(np.interp(x, self.x, self.scores + change))

    def figures(self) -> dict[str, Any]:
        low, high = ndtr(self.band)
        low[ndtr(self.scores) < _FARTHEST_KNOWN], high[self.scores >= SCORES[1]] = 0.0, 1.0
        figures = {"pf": ndtr(self.scores), "ci": np.column_stack([low, high])}
        if self.rise < _LEAST_RISE:
            return figures
        middle, dispersion = self._fitted(0.0)
        tilt = self.shape_error * np.tanh((self.x - middle) / dispersion) / math.sqrt(2)  # the two halves err apart
        changes = tilt, np.gradient(self.scores, self.x) * self.place_error
        changes = changes if self.place_error else (tilt, self.shape_error)
        of_the_median, of_the_dispersion = np.hypot(*map(self._moved_by, changes))
        of_the_dispersion = max(of_the_dispersion, self.spread_error)
        lognormal = (self.x - middle) / dispersion
        is_off = (lognormal < self.band[0]) | (lognormal > self.band[1])
        return figures | {
            "median": math.exp(middle),
            "median_ci": np.exp(middle + np.array([-1, 1]) * min(of_the_median, 100)),
            "dispersion": dispersion,
            "dispersion_ci": dispersion * np.exp(np.array([-1, 1]) * min(of_the_dispersion, 100)),
            "misfit": np.abs(ndtr(lognormal) - figures["pf"])[is_off].max(initial=0),
        }

    def _moved_by(self, change: Array) -> Array:
        """The logarithms of the median and the dispersion, by such a change of the scores."""
        (up, wider), (down, narrower) = self._fitted(change), self._fitted(-change)
        return np.array([up - down, math.log(wider / narrower)]) / 2

    def _fitted(self, change: Array | float) -> tuple[float, float]:
        """The median's logarithm and the dispersion of the lognormal that has the same area and first moment."""
        x, chances = self.fine, self.chances(self.fine, change)
        weights = np.array([np.ones(len(x)), (x - x.mean()) / np.ptp(x)]) / max(
            min(chances.sum(), len(x) - chances.sum()), 1e-9
        )
        steep = np.abs(self.scores + change).argsort()[:5]
        slope, offset = np.polyfit(self.x[steep], (self.scores + change)[steep], 1)
        slope = max(slope, 1 / np.ptp(x))

        def misses(guess: Array) -> Array:
            return weights @ (ndtr((x - guess[0]) / np.exp(guess[1])) - chances)

        ends = [x[0] - 20, -10], [x[-1] + 20, 3]
        start = np.clip([-offset / slope, -math.log(slope)], *ends)
        middle, spread = least_squares(misses, start, bounds=ends, gtol=1e-14).x
        return float(middle), math.exp(spread)

    def rate(self, hazard: Hazard, within: Array) -> dict[str, Any]:
        """`within` is the verified rate from the range, with its interval. Outside that the curve is carried on."""
        first, last = self.x[[0, -1]]
        x = np.linspace(first - _PAST, last + _PAST, 2 * _FINE)
        events, is_below, is_above = -np.gradient(hazard.rate(x)), x < first, x > last
        chances, highest = ndtr(self._carried_on(x))
        if not within[1] > 0:  # too rare for the calls to tell
            inside = events * ~(is_below | is_above)
            within = np.array([ndtr(np.interp(x, self.x, own)) @ inside for own in (self.scores, *self.band)])
        top, each = float(hazard.rate(last)), chances * events
        above = top * np.average(chances[is_above], weights=events[is_above] + 1e-300)
        most_below = highest[is_below] @ events[is_below]
        rate, shares = within[0] + each[is_below].sum() + above, np.cumsum(each) / each.sum()
        is_in_the_table = (np.log(hazard.values[0]) <= x) & (x <= np.log(hazard.values[-1]))
        return {
            "annual_rate": rate,
            "annual_rate_ci": (within[1] + top * ndtr(self.band[0, -1]), within[2] + most_below + top),
            "contributing": np.exp([np.interp(0.1, shares, x), x[each.argmax()], np.interp(0.9, shares, x)]),
            "contributions": ndtr(self.scores) * hazard.density(self.x),
            "outside_the_range": (most_below + top * ndtr(-self.band[0, -1])) / rate,
            "outside_the_hazard": each[~is_in_the_table].sum() / each.sum(),
        }

    def _carried_on(self, x: Array) -> Array:
        """The scores, and the highest that they may be. A tail that no call has met is mostly the fit's own doubt."""
        first, last = self.x[[0, -1]]
        slope, start = np.ptp(self.scores) / np.ptp(self.x), self.scores[0]
        if self.rise >= _LEAST_RISE:
            middle, dispersion = self._fitted(0.0)
            slope, start = 1 / dispersion, np.clip((first - middle) / dispersion, self.band[0, 0], start)
        past = slope * (np.minimum(x - first, 0) + np.maximum(x - last, 0))
        scores = np.where(x < first, start, np.interp(x, self.x, self.scores))
        return np.array([scores, np.interp(x, self.x, self.band[1])]) + past
