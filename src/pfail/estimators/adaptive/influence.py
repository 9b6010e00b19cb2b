"""What each variable does to failure, on a run's last surrogate. It costs no solver call.

The intervals have the error of the sampling, from its blocks, and that of the surrogate, from fits that each lack a
part of the calls (the jackknife).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from pfail.core.errors import InputError
from pfail.core.limit_state import LimitState
from pfail.core.mixture import Mixture, normalised
from pfail.core.types import Array, Arrays
from pfail.core.variables.distribution import Distribution
from pfail.core.variables.moments import stated_moments, with_moments
from pfail.estimators.adaptive import proposal
from pfail.estimators.adaptive.history import History
from pfail.estimators.adaptive.model import Model
from pfail.estimators.adaptive.surface import Surface
from pfail.estimators.adaptive.targets import Target

MEASURES = ("alpha", "by_mean", "by_std", "first_order", "total")


@dataclass(frozen=True)
class InfluenceSettings:
    blocks: int = 12  # of samples, whose scatter gives the error of the sampling
    refit_blocks: int = 3  # on the same samples two fits differ by little noise, so a few blocks serve
    block: tuple[int, int] = (1024, 6144)  # samples; the most give a derivative that matters to about 3%
    work: int = 1_500_000  # samples of a block, times the variables and their columns
    steps: tuple[float, float] = (0.06, 0.04)  # of the mean and the standard deviation, in standard deviations
    bin_width: float = 0.025  # of a normal score; P(failure | score) changes by under a tenth across it
    starts: int = 4  # for the design point
    alpha_error: float = 0.003  # what the tolerance of that search leaves


SETTINGS = InfluenceSettings()


def influences(first: Target, history: History, model: Model, refits: list[Model], rng: np.random.Generator) -> Arrays:
    """For each of the `MEASURES`, its values and their half-widths, with a column for each random variable."""
    study = _Study(state := first.state)
    anchors = proposal.anchors(history, first, model, None, state.dim)
    density = proposal.defensive(proposal.adapt([Target(state)], model, None, anchors, rng), anchors)
    size = int(np.clip(SETTINGS.work // (len(study.names) * (state.dim + 30)), *SETTINGS.block))
    seeds = rng.integers(2**63, size=SETTINGS.blocks)
    blocks = np.array([study.sampled(model, density, size, seed) for seed in seeds])
    shared = seeds[: SETTINGS.refit_blocks]
    again = np.array([np.mean([study.sampled(each, density, size, seed) for seed in shared], 0) for each in refits])
    variance = blocks.var(axis=0, ddof=1) / len(blocks) + _jackknife(again, blocks[: len(shared)].mean(axis=0))
    alpha, alpha_variance = study.alpha(model, refits, density.sample(SETTINGS.block[1], rng))
    values, variance = np.vstack([alpha, blocks.mean(axis=0)]), np.vstack([alpha_variance, variance])
    halves = stdtrit(2 * len(refits), 0.975) * np.sqrt(variance)
    return {name: np.array(pair) for name, *pair in zip(MEASURES, values, halves, strict=True)}


def _jackknife(refitted: Array, whole: Array) -> Array:
    """About the whole fit, so that what all refits lose alike counts too."""
    count = len(refitted)
    return (count - 1) * refitted.var(axis=0) + (refitted.mean(axis=0) - whole) ** 2


class _Study:
    def __init__(self, state: LimitState) -> None:
        self._state, space = state, state.space
        self.names = list(space.columns)
        self._from_scores = space.from_scores(np.eye(state.dim))
        self._changed = {name: self._nudged(name) for name in self.names}

    def sampled(self, model: Model, density: Mixture, size: int, seed: int) -> Array:
        """A row for each measure after α, from one block of samples."""
        rng, state = np.random.default_rng(seed), self._state
        weights = np.exp(density.log_weights(u := density.sample(size, rng))) / size
        failing = weights * _chance(state, model, u)
        pf = float(np.clip(failing.sum(), 1e-300, 1 - 1e-12))
        failures = u[rng.choice(size, size, p=normalised(np.log(failing + 1e-300)))]
        surely = _chance(state, model, failures).mean() + 1e-300  # the surrogate's doubt is no effect of a variable
        fresh, scores, rows = rng.standard_normal(u.shape), state.space.scores(u), []
        for name in self.names:
            own = state.space.columns[name]
            if own.stop - own.start == 1:
                given = _by_bins(scores[:, own.start], failing)
            else:
                given = float(weights @ _chance(state, model, state.space.given(u, failures, name)))
            kept = _chance(state, model, state.space.redrawn(failures, fresh, name)).mean() / surely
            slopes = [_slope(model, changed, u, weights) for changed in self._changed[name]]
            rows.append([*slopes, (given - pf) / (1 - pf), (1 - kept) / (1 - pf)])
        return np.array(rows).T

    def alpha(self, model: Model, refits: list[Model], u: Array) -> tuple[Array, Array]:
        """At the nearest design point, which the search starts for from `u`; and its variance."""
        surface = Surface(self._state, model)
        failing = u[surface(u) <= 0]
        reached = surface.nearest(failing[np.argsort((failing**2).sum(axis=1))[: SETTINGS.starts]])
        if not len(reached := reached[~np.isnan(reached[:, 0])]):
            return np.full(len(self.names), np.nan), np.zeros(len(self.names))
        point = reached[[np.linalg.norm(reached, axis=1).argmin()]]
        alphas = []
        for each in (Surface(self._state, fit) for fit in (model, *refits)):
            own = each.nearest(point)
            alphas.append(self._signed_shares(each.slopes(point if np.isnan(own).any() else own)[1][0]))
        return alphas[0], _jackknife(np.array(alphas[1:]), alphas[0]) + SETTINGS.alpha_error**2

    def _signed_shares(self, gradient: Array) -> Array:
        """By the variables' own scores, so that their order does not matter. A sized variable has one."""
        by_score = gradient @ self._from_scores
        by_score /= np.linalg.norm(by_score) or 1.0
        parts = (by_score[self._state.space.columns[name]] for name in self.names)
        return np.array([np.copysign(np.linalg.norm(part), part.sum()) for part in parts])

    def _nudged(self, name: str) -> list[tuple[LimitState, LimitState, float] | None]:
        """For the mean and the standard deviation: the problem a step down, a step up, and the way between them."""
        problem, law = self._state.problem, self._state.problem.variables[name]
        assert isinstance(law, Distribution)
        if (moments := stated_moments(law)) is None:
            return [None, None]
        found: list[tuple[LimitState, LimitState, float] | None] = []
        for step in np.diag(SETTINGS.steps) * moments[1]:
            try:
                laws = [with_moments(law, *(moments + side * step)) for side in (-1, 1)]
                down, up = (LimitState(problem.with_law(name, each), self._state.calls) for each in laws)
                found.append((down, up, 2 * float(step.sum())))
            except InputError:  # the family, or a correlation, has no room for the step
                found.append(None)
        return found


def _chance(state: LimitState, model: Model, u: Array) -> Array:
    return np.exp(Target(state).moments(u, model(u))[0])


def _slope(model: Model, changed: tuple[LimitState, LimitState, float] | None, u: Array, weights: Array) -> float:
    """Of β, by moving the same samples. That holds where the ends of a distribution move too, as a score would not."""
    if changed is None:
        return np.nan
    *states, way = changed
    pf = [weights @ _chance(state, model.under(state), u) for state in states]
    down, up = ndtri(np.clip(pf, 1e-300, 1 - 1e-12))
    return float((down - up) / way)


def _by_bins(scores: Array, failing: Array) -> float:
    """The mean of P(failure | score) over failures. A sample is not paired with itself, which would bias it."""
    bins, rows = np.unique(np.floor(scores / SETTINGS.bin_width), return_inverse=True)
    inner = np.minimum(np.abs(bins), np.abs(bins + 1)) * SETTINGS.bin_width
    masses = np.maximum(ndtr(-inner) - ndtr(-inner - SETTINGS.bin_width), 1e-300)
    pairs = np.bincount(rows, failing) ** 2 - np.bincount(rows, failing**2)
    return float((pairs / masses).sum() / (failing.sum() + 1e-300))
