"""How far each design is from each target, on the surrogate.

The margin's quantile at the allowed Pf is 0 where the target is just met. Unlike β it keeps
its slope however safe or unsafe a design is, and the samples that decide it lie at the same distance for all designs.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from pfail.common.types import Array
from pfail.estimators.adaptive import proposal
from pfail.estimators.adaptive.likeliest import likeliest
from pfail.estimators.adaptive.weighted_target import Weighted, failure_of
from pfail.models.model import Model
from pfail.problem.limit_state import LimitState
from pfail.questions.design.problem import Goal
from pfail.variables.mixture import Mixture, effective_size, fit_mixture, rounded


@dataclass(frozen=True)
class QuantileSettings:
    samples: tuple[int, int] = (256, 1024)  # of a target in the search, with many targets and with few
    all_samples: int = 4096
    fine_factor: int = 8  # times as many for a design that is to be checked: its Pf to about 1%
    bulk: int = 256  # give each margin's scale
    wide_share: float = 0.15  # of the samples, which bounds the weights and shows a mode that a step wakes
    elite: float = 0.1  # of the samples, to which the next density is fitted on the way out
    narrowest: float = 0.8  # of a density's part
    narrowest_given_evidence: float = 0.1  # which confines the points
    least_likelihood: float = 1e-3  # of the largest, for a sample to agree with the evidence
    rounds: int = 8  # of cross-entropy; each gains over 1 in β
    window: float = 0.1  # in β, over which the quantile is smoothed; that moves it by about 0.002
    rate_step: float = 0.25  # in β
    least_rate: float = 0.1  # for a margin that hardly scatters
    least_scale: float = 0.01  # of the two sides' size, for the same
    softness: float = 6.0  # scales, past which a margin is compressed, so that a far design is no cliff
    collapse_optimism: float = 0.4  # of that for a response; with more, a failed call would not count as one
    critical: int = 48  # points near the quantile, on which its slopes and its spread are taken


SETTINGS = QuantileSettings()
_FAR = 1e6


@dataclass(frozen=True)
class Reading:
    """At one design. Each array has a row for each target."""

    quantile: Array
    rate: Array
    """What the quantile loses for one more unit of β."""
    critical: Array
    """Points that stand for those near the quantile, of shape (targets, count, dim)."""

    @property
    def surplus(self) -> Array:
        """About how much β there is over the target."""
        return self.quantile / self.rate


class MarginQuantiles:
    """Its samples are drawn for the design `centre`, and serve the designs round that."""

    def __init__(
        self,
        state_at: Callable[[Array], LimitState],
        model: Model,
        goals: list[Goal],
        centre: Array,
        rng: np.random.Generator,
        is_fine: bool = False,
    ) -> None:
        self._state_at, self._model, self.goals, state = state_at, model, goals, state_at(centre)
        bulk = rng.standard_normal((SETTINGS.bulk, state.dim))
        self.scales = self._scales_at(state, bulk)
        mean, std = self._collapse(state, bulk) if model.solver_failure else np.ones((2, 1))
        self._collapse_scale = max(mean.std(), SETTINGS.least_rate * std.mean())
        size = int(np.clip(2 ** int(np.log2(SETTINGS.all_samples / len(goals))), *SETTINGS.samples))
        factor = SETTINGS.fine_factor if is_fine else 1
        self.has_evidence = state.problem.evidence is not None
        self._base = Mixture.wide(state.dim)
        """It bounds the weights."""
        if self.has_evidence:
            agreeing = proposal.adapt([Weighted(state)], model.under(state), None, bulk[:0], rng).mixture
            self._base = Mixture.blend((SETTINGS.wide_share, self._base), (1 - SETTINGS.wide_share, agreeing))
            self._agreeing = _drawn([self._base], SETTINGS.samples[1] * factor, rng)
        densities = [self._guided(state, *pair) for pair in zip(goals, self._adapted(centre, size, rng), strict=True)]
        self._u, self._weights = _drawn(densities, size * factor, rng)

    def at(self, design: Array, optimism: float = 0.0) -> Reading:
        """`optimism` is in standard deviations of the surrogate."""
        margins, rows = self.margins(design, self._u, optimism), []
        every_weight = self._weights * self._likelihoods(design, self._u)
        for goal, g, u, weights in zip(self.goals, margins, self._u, every_weight, strict=True):
            order = np.argsort(g, kind="stable")
            scores = ndtri(np.clip(np.cumsum(weights[order]), 1e-300, 1 - 1e-9))
            steps = (0, SETTINGS.rate_step, -SETTINGS.rate_step)
            shares, further, nearer = (_window(scores + goal.beta + step) for step in steps)
            rate = max((nearer - further) @ g[order] / (2 * SETTINGS.rate_step), SETTINGS.least_rate)
            picked = np.searchsorted(np.cumsum(shares), (np.arange(SETTINGS.critical) + 0.5) / SETTINGS.critical)
            rows.append((shares @ g[order], rate, u[order[np.minimum(picked, len(u) - 1)]]))
        return Reading(*map(np.array, zip(*rows, strict=True)))

    def stds(self, design: Array, reading: Reading) -> Array:
        """The surrogate's standard deviation at each critical point, in units of β."""
        middle, hopeful = (self.margins(design, reading.critical, optimism) for optimism in (0.0, 1.0))
        return (hopeful - middle) / reading.rate[:, None]

    def margins(self, design: Array, u: Array, optimism: float = 0.0) -> Array:
        """`u` has a block of points for each target, and the result a row."""
        state, flat = self._state_at(design), u.reshape(-1, u.shape[2])
        posterior, r = replace(self._model.under(state), solver_failure=None)(flat), state.capacity(flat)
        each = list(zip(posterior.predictors, posterior.mean.T, posterior.std.T, strict=True))
        with np.errstate(all="ignore"):
            g = state.margin(r, np.column_stack([own.response(mean) for own, mean, _ in each]))
            if optimism:
                moved = [own.response(mean - np.sign(optimism) * std) for own, mean, std in each]
                g = g + optimism * np.abs(state.margin(r, np.column_stack(moved)) - g)
            g = g / self.scales
            for k, (own, mean, std) in enumerate(each):
                if own.levels and own.fitted and state.problem.margin is None:  # only its latent value has a slope
                    g[:, k] = own.threshold(r[:, k]) - mean + optimism * std
        blocks = zip(self.goals, g.reshape(*u.shape[:2], -1), strict=True)
        rows = np.array([_of_goal(state, goal, block) for goal, block in blocks])
        if self._model.solver_failure:
            mean, std = self._collapse(state, flat)
            room = _softened((SETTINGS.collapse_optimism * optimism * std - mean) / self._collapse_scale)
            rows = np.minimum(rows, room.reshape(rows.shape))
        return rows

    def _collapse(self, state: LimitState, u: Array) -> tuple[Array, Array]:
        """A value that is positive where the solver fails, and its spread. Their ratio would have no slope far off."""
        assert self._model.solver_failure is not None
        return self._model.solver_failure.predict(self._model.input_transforms.under(state.space).points(u))

    def _scales_at(self, state: LimitState, u: Array) -> Array:
        s, r = self._model.under(state).response(u), state.capacity(u)
        low, high = np.quantile(np.clip(np.nan_to_num(state.margin(r, s)), -1e38, 1e38), ndtr([-1, 1]), axis=0)
        size = np.median(np.abs(s) + np.abs(np.clip(r, -1e38, 1e38)), axis=0)
        return np.where(high - low > 1e-9 * size, (high - low) / 2, SETTINGS.least_scale * size + 1e-300)

    def _likelihoods(self, design: Array, u: Array) -> Array:
        """Of the evidence at each point, over their mean. They turn the inputs' distribution into the updated one."""
        if not self.has_evidence:
            return np.ones(u.shape[:2])
        state = self._state_at(design)
        model, evidence = self._model.under(state), Weighted(state)

        def at(points: Array) -> Array:
            return np.exp(evidence.moments(points, model(points))[0])

        [points], [weights] = self._agreeing
        return at(u.reshape(-1, u.shape[2])).reshape(u.shape[:2]) / (weights @ at(points) + 1e-300)

    def _guided(self, state: LimitState, goal: Goal, fitted: Mixture) -> Mixture:
        """With a part for each year's failure, or in a measurement's slab, which samples alone could not place."""
        own = state if goal.mode is None else LimitState(state.problem.with_only(goal.mode), state.calls)
        guide = likeliest(failure_of(own), self._model.under(state))
        return Mixture.blend((1.0, fitted), (1.0, guide.mixture(proposal.SETTINGS.guide_power))) if guide else fitted

    def _adapted(self, design: Array, size: int, rng: np.random.Generator) -> list[Mixture]:
        """Cross-entropy steps towards the points under each quantile."""
        densities, arrivals = [self._base] * len(self.goals), np.zeros(len(self.goals))
        narrowest = SETTINGS.narrowest_given_evidence if self.has_evidence else SETTINGS.narrowest
        for _ in range(SETTINGS.rounds):
            u, weights = _drawn(densities, size, rng)
            likelihoods = self._likelihoods(design, u)
            weights = weights * likelihoods
            for k, (goal, g) in enumerate(zip(self.goals, self.margins(design, u), strict=True)):
                agreeing = np.flatnonzero(likelihoods[k] >= SETTINGS.least_likelihood * likelihoods[k].max())
                order = agreeing[np.argsort(g[agreeing], kind="stable")]
                least = max(int(SETTINGS.elite * len(order)), 1)
                under = int(np.searchsorted(np.cumsum(weights[k, order]), ndtr(SETTINGS.window - goal.beta)))
                arrivals[k] += under >= least and effective_size(weights[k, order[:under]]) > least / 2
                rows = order[: max(under, least)]
                flattened = weights[k, rows] ** (1.0 if under >= least else 0.5) + 1e-300
                fitted = fit_mixture(u[k, rows], flattened, rng, most=4, narrowest=narrowest)
                densities[k] = Mixture.blend((SETTINGS.wide_share, self._base), (1 - SETTINGS.wide_share, fitted))
            if arrivals.all():
                break
        return densities


def true_margins(state: LimitState, goals: list[Goal], scales: Array, u: Array, s: Array) -> Array:
    """Of solved calls, as `MarginQuantiles.margins` predicts them. A failed call has NaN."""
    g = state.margin(state.capacity(u), s) / scales
    return np.where(np.isnan(s[:, 0]), np.nan, [_of_goal(state, goal, g) for goal in goals])


def _of_goal(state: LimitState, goal: Goal, g: Array) -> Array:
    return _softened(state.system(g) if goal.mode is None else g[:, goal.mode])


def _softened(g: Array) -> Array:
    return SETTINGS.softness * np.arcsinh(np.clip(np.nan_to_num(g, nan=-_FAR), -_FAR, _FAR) / SETTINGS.softness)


def _drawn(densities: list[Mixture], size: int, rng: np.random.Generator) -> tuple[Array, Array]:
    u = np.array([rounded(density.even_sample(size, rng)) for density in densities])
    return u, np.exp([density.log_weights(own) for density, own in zip(densities, u, strict=True)]) / size


def _window(offsets: Array) -> Array:
    """Each sorted sample's share of a normal window round the quantile. `offsets` are their upper ends from it."""
    shares = np.diff(ndtr(offsets / SETTINGS.window), prepend=0.0)
    shares[-1] += 1 - shares.sum()
    return shares
