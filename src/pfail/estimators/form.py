"""The first-order reliability method."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.special import ndtr, ndtri

from pfail.common.errors import BudgetSpent, InputError
from pfail.common.types import Array
from pfail.core.estimator import Estimate, Estimator
from pfail.estimators.design_point import DEFAULT_STARTS, DesignPoint, Search, describe_points
from pfail.problem.limit_state import LimitState

_MOST_POINTS = 12  # Pf counts only the nearest, so the others serve only to say how far off it is


@dataclass(frozen=True, kw_only=True)
class FORM(Estimator):
    """Pf = Φ(−β), from the limit state's tangent plane at the design point. It has no error bar.

    `starts` points are tried, the median first. Only those that hint at another failure region cost a search.
    """

    name: ClassVar[str] = "form"
    needs_slopes: ClassVar[bool] = True
    cap: ClassVar[int] = 1_000_000
    starts: int = DEFAULT_STARTS

    def __post_init__(self) -> None:
        self._whole("starts", most=1000)

    @property
    def fixed_size(self) -> bool:
        return True

    def estimates(self, state: LimitState, rng: np.random.Generator) -> Iterator[Estimate]:
        if any(len(cut) > 1 for cut in state.problem.cut_sets):
            raise InputError(
                f"{self.name.upper()} cannot take modes in parallel. Use the method 'adaptive' or 'subset'."
            )
        search = Search(state, most=_MOST_POINTS)
        try:
            points = search.run(self.starts)
            estimate = self._from_points(search, points) if points else _unconverged(search)
        except BudgetSpent:
            yield replace(_unconverged(search), stalled=False)
            raise
        yield estimate

    def _beta(self, search: Search, point: DesignPoint, estimate: Estimate) -> float:
        """One region's reliability index. A higher order adds its findings to `estimate`."""
        return point.beta

    def _from_points(self, search: Search, points: list[DesignPoint]) -> Estimate:
        state, nearest = search.state, points[0]
        notes = Estimate(pf=math.nan, details=describe_points(state, points), warnings=search.doubts())
        betas = np.array([self._beta(search, point, notes) for point in points])
        beyond = nearest.u + nearest.alpha * 1.5 / max(nearest.beta, 1)
        if search.g(beyond[None], nearest.mode)[0] > 0:
            notes.warnings.append(
                "The structure is safe again just past the design point, so this Pf may be far too high. "
                "Use the method 'adaptive'."
            )
        if search.has_other_ground:
            notes.warnings.append(
                "The structure also fails far from the design point, where the search found no other, so this Pf may "
                "be too low. Use the method 'adaptive'."
            )
        if state.has_places:
            notes.warnings.append(
                f"{self.name.upper()} follows only the place that governs at a design point. If others can fail too, "
                "this Pf is too low. Use the method 'adaptive'."
            )
        normals = np.array([point.alpha for point in points])
        shares = _union_shares(normals, betas)
        if state.modes > 1:
            causes, modes = np.zeros(2 + state.modes), np.array([_mode_at(state, point) for point in points])
            causes[0] = shares.sum()
            for mode in np.unique(modes):  # each has the whole of its overlap with the others
                causes[2 + mode] = _union_shares(normals[modes == mode], betas[modes == mode]).sum()
            return replace(notes, pf=min(float(causes[0]), 1.0), causes=causes)
        if shares.sum() > 1.05 * ndtr(-betas[0]):
            notes.warnings.append(
                f"There are {len(points)} design points, and Pf counts only the nearest; together they give about "
                f"{shares.sum():.3g}. Use the method 'adaptive' or 'is'."
            )
        return replace(notes, pf=float(ndtr(-betas[0])), beta=float(betas[0]))


def _mode_at(state: LimitState, point: DesignPoint) -> int:
    if point.mode is not None:
        return point.mode
    return int(np.argmin(np.abs(state.margins(point.u[None], True)[0] / state.mode_scales)))


def _union_shares(normals: Array, betas: Array) -> Array:
    """Each half-space's part of their union: its probability, with overlaps split evenly (Owen et al. 2019)."""
    shares = ndtr(-betas)
    if len(betas) == 1:
        return shares
    rng, cosines = np.random.default_rng(0), normals @ normals.T
    across = rng.multivariate_normal(np.zeros(len(betas)), cosines, 20_000, check_valid="ignore")
    for j in np.flatnonzero(shares):
        depth = -ndtri(shares[j] * (np.arange(len(across)) + 0.5) / len(across))
        along = across + np.outer(depth - across[:, j], cosines[j])
        shares[j] *= np.mean(1 / np.maximum((along >= betas).sum(axis=1), 1))
    return shares


def _unconverged(search: Search) -> Estimate:
    if search.origin_fails and not search.has_seen_safety:
        pf, seen = 1.0, "every point tried fails"
    elif search.nearest_failure is None:
        pf, seen = 0.0, "no point tried fails"
    else:
        pf = float(ndtr(-search.latest.beta)) if search.latest else math.nan
        seen = "this Pf is only its last guess"
    warning = f"The search for the design point did not converge, and {seen}. Use the method 'adaptive' or 'subset'."
    return Estimate(pf=pf, ci=(0.0, 1.0), stalled=True, warnings=[warning])
