"""How far each design is from each target, on the surrogate.

The margin's quantile at the allowed Pf is 0 where the target is just met. Unlike β it keeps
its slope however safe or unsafe a design is, and the samples that decide it lie at the same distance for all designs.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from pfail.common.types import Array
from pfail.estimators.adaptive.integrator import Integrator
from pfail.estimators.adaptive.weighted_target import Weighted, failure_of
from pfail.models.model import Model
from pfail.problem.limit_state import LimitState
from pfail.questions.design.problem import Goal
from pfail.variables.mixture import Density, rounded


@dataclass(frozen=True)
class QuantileSettings:
    samples: tuple[int, int] = (256, 1024)  # of a target in the search, with many targets and with few
    all_samples: int = 4096
    fine_factor: int = 8  # times as many for a design that is to be checked: its Pf to about 1%
    bulk: int = 256  # give each margin's scale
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
        integrator = Integrator(model.under(state), failure_of(state))
        if self.has_evidence:
            self._agreeing = _drawn([integrator.density(Weighted(state), rng)], SETTINGS.samples[1] * factor, rng)
        densities = [
            integrator.density(failure_of(goal.state_in(state)), rng, partial(self._log_is_under, goal, centre))
            for goal in goals
        ]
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
        return self._margins(self.goals, design, u, optimism)

    def _margins(self, goals: list[Goal], design: Array, u: Array, optimism: float) -> Array:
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
        blocks = zip(goals, g.reshape(*u.shape[:2], -1), strict=True)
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

    def _log_is_under(self, goal: Goal, design: Array, u: Array, log_weights: Array) -> Array:
        """Whether each point agrees with the evidence and lies under the quantile, as these points place that."""
        [g], [likelihoods] = self._margins([goal], design, u[None], 0.0), self._likelihoods(design, u[None])
        order = np.argsort(g, kind="stable")
        chances = np.cumsum((np.exp(log_weights) * likelihoods)[order]) / len(u)
        level = g[order[np.searchsorted(chances[:-1], ndtr(SETTINGS.rate_step - goal.beta))]]
        return (np.log(likelihoods + 1e-300) + log_ndtr((level - g) / SETTINGS.window))[:, None]


def true_margins(state: LimitState, goals: list[Goal], scales: Array, u: Array, s: Array) -> Array:
    """Of solved calls, as `MarginQuantiles.margins` predicts them. A failed call has NaN."""
    g = state.margin(state.capacity(u), s) / scales
    return np.where(np.isnan(s[:, 0]), np.nan, [_of_goal(state, goal, g) for goal in goals])


def _of_goal(state: LimitState, goal: Goal, g: Array) -> Array:
    return _softened(state.system(g) if goal.mode is None else g[:, goal.mode])


def _softened(g: Array) -> Array:
    return SETTINGS.softness * np.arcsinh(np.clip(np.nan_to_num(g, nan=-_FAR), -_FAR, _FAR) / SETTINGS.softness)


def _drawn(densities: list[Density], size: int, rng: np.random.Generator) -> tuple[Array, Array]:
    u = np.array([rounded(density.even_sample(size, rng)) for density in densities])
    return u, np.exp([density.log_weights(own) for density, own in zip(densities, u, strict=True)]) / size


def _window(offsets: Array) -> Array:
    """Each sorted sample's share of a normal window round the quantile. `offsets` are their upper ends from it."""
    shares = np.diff(ndtr(offsets / SETTINGS.window), prepend=0.0)
    shares[-1] += 1 - shares.sum()
    return shares
