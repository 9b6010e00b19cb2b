"""Proposals for importance sampling, over all of standard space or over one side's columns."""

from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
from scipy.special import ndtr

from pfail.common.errors import InputError
from pfail.common.types import Array
from pfail.estimators.design_point import Search, describe_points
from pfail.problem.limit_state import LimitState
from pfail.variables.distribution import Distribution
from pfail.variables.mixture import Mixture, log_sum

_WELL_SHORT = 1.0  # standard deviations


class Proposal(Protocol):
    def draw(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Points in standard space and the logs of their weights, which are −∞ outside the inputs' support."""


@dataclass(frozen=True)
class Standard:
    mixture: Mixture

    def draw(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        mixture = self.mixture
        if len(mixture.shares) > 1 or mixture.scales[0] != 1 or mixture.axes.any():
            u = mixture.sample(n, rng)
            return u, mixture.log_weights(u)
        centre, u = mixture.centres[0], rng.standard_normal((n, mixture.centres.shape[1]))
        u += centre
        return u, 0.5 * centre @ centre - np.einsum("nd,d->n", u, centre)


class Physical:
    """Chaudhuri and Haftka's: normal in physical space, about the design point, with each variable's own CoV."""

    def __init__(self, state: LimitState, centres: Array, shares: Array, columns: slice, spread: float) -> None:
        distributions = [state.space.variables[name] for name in state.space.columns]
        is_linked = state.problem.correlations or state.space.copulas
        if is_linked or any(
            distribution.conditional or distribution.is_block for distribution in state.space.random.values()
        ):
            raise InputError("The physical proposal needs independent variables. Use the proposal 'standard'.")
        every = [
            distribution
            for distribution in distributions
            if isinstance(distribution, Distribution)
            for _ in range(distribution.size or 1)
        ]
        self._laws, self._shares = every[columns], shares
        self._centres, self._stds = np.empty((2, len(centres), len(self._laws)))
        for i, distribution in enumerate(self._laws):
            (mean, std), x = distribution.moments, distribution.from_standard(centres[:, columns][:, i])
            if not np.isfinite(std):
                raise InputError(
                    f"{distribution!r} has no CoV for the physical proposal to copy. Use the proposal 'standard'."
                )
            # A CoV means nothing for a variable that is near zero, and a narrow proposal has weights without bound.
            self._centres[:, i] = x
            self._stds[:, i] = spread * std * (np.maximum(x / mean, 0.8) if abs(mean) > 2 * std else 1)

    def draw(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        noise = rng.standard_normal((n, len(self._laws) + 1))
        picked = np.minimum(np.searchsorted(np.cumsum(self._shares), ndtr(noise[:, 0])), len(self._shares) - 1)
        x = self._centres[picked] + self._stds[picked] * noise[:, 1:]
        each = -0.5 * (((x[:, None] - self._centres) / self._stds) ** 2).sum(axis=2) - np.log(self._stds).sum(axis=1)
        u, log_weights = np.empty_like(x), -log_sum(each + np.log(self._shares))
        with np.errstate(all="ignore"):
            for i, distribution in enumerate(self._laws):  # the density is φ(u) / (dx/du)
                u[:, i] = distribution.to_standard(x[:, i])
                above, below = (distribution.from_standard(u[:, i] + step) for step in (1e-4, -1e-4))
                stretch = (above - below) / 2e-4
                log_weights += -0.5 * u[:, i] ** 2 - np.log(stretch)
        inside = np.isfinite(log_weights)
        return np.where(inside[:, None], u, 0.0), np.where(inside, log_weights, -np.inf)


@dataclass(frozen=True)
class Centres:
    """Where to sample, with what a result should say about it."""

    u: Array
    shares: Array
    details: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    widening: float = 1.0

    def overlook_failed_calls(self, state: LimitState) -> bool:
        """Whether the solver fails well short of every centre, where samples about them seldom go."""
        if not state.counts_failed_calls:
            return False
        centres = self.u[:, : state.response_dim]
        distances = np.linalg.norm(centres, axis=1)
        return bool((state.failed_points @ centres.T < distances * (distances - _WELL_SHORT)).all(axis=1).any())

    def warnings_for(self, state: LimitState) -> list[str]:
        overlooked = (
            "The solver also fails on the safe side, where few of these samples go, so Pf with failed calls as "
            "failures may be far higher. Leave out n, or use the method 'mc' or 'subset'."
        )
        return self.warnings + ([overlooked] if self.overlook_failed_calls(state) else [])

    def with_the_median(self) -> "Centres":
        """Half the samples go where the inputs themselves fall, to count failed calls there."""
        u = np.vstack([self.u, np.zeros(self.u.shape[1])])
        return replace(self, u=u, shares=np.r_[self.shares, 1.0] / 2)

    def proposal(self, state: LimitState, kind: str, spread: float, columns: slice = slice(None)) -> Proposal:
        if kind == "physical":
            return Physical(state, self.u, self.shares, columns, spread * self.widening)
        return Standard(Mixture.at(self.u[:, columns], self.shares, spread * self.widening))


def at_design_points(state: LimitState, starts: int) -> Centres:
    """The design points; or, where there is none to be had, the best that the search has seen."""
    search, origin = Search(state, slack=2), np.zeros((1, state.dim))
    if search.origin_fails:  # failure is no rare event, so the inputs' own density serves
        return Centres(origin, np.ones(1))
    if points := search.run(starts):
        shares = np.sqrt(ndtr(-np.array([point.beta for point in points]))) + 1e-300
        return Centres(
            np.array([point.u for point in points]),
            shares / shares.sum(),
            describe_points(state, points),
            search.doubts(),
        )
    warning = (
        "No design point was found, so the samples may miss part of the failure region. "
        "Check with the method 'adaptive'."
    )
    guess = search.latest.u if search.latest and search.nearest_failure is None else search.nearest_failure
    centres = origin if guess is None else np.vstack([origin, guess])
    return Centres(centres, np.full(len(centres), 1 / len(centres)), {}, [warning], 1 + 1 / state.dim**0.6)
