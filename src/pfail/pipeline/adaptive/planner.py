"""Chooses each batch of solver calls: fit the surrogate, draw a pool on it, draw the batch from the pool."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pfail.core.limit_state import LimitState
from pfail.core.mixture import Mixture, normalised, rounded
from pfail.core.types import Array, Arrays
from pfail.pipeline.adaptive import search
from pfail.pipeline.adaptive.learner import Belief, Learner, classify
from pfail.pipeline.adaptive.ledger import NOTHING, Ledger, Plan
from pfail.pipeline.adaptive.pool import adapt, guarded
from pfail.pipeline.adaptive.scales import Points, Views
from pfail.pipeline.adaptive.scout import Scout, deaths_that_matter
from pfail.pipeline.adaptive.targets import Posterior, SmoothTarget, Target, target_for

_POOL = 4096
# Shares of the calls that go where: the surrogate is unsure; it would be if it were overconfident; it claims failure;
# the inputs themselves fall, which keeps every point possible.
_SHARES = (0.73, 0.15, 0.10, 0.02)
_OVERCONFIDENCE = 2.5
_GROSS = 5.0  # how many times its own spread a surrogate misses by, when it misses wildly


@dataclass(frozen=True)
class Model:
    """The fitted surrogates of all modes, with their calibration."""

    views: Views
    beliefs: list[Belief]
    scale: Array
    death: Belief | None

    def __call__(self, u: Array) -> Posterior:
        points = self.views.points(u)
        mean, std = (
            np.column_stack(part) for part in zip(*(belief.predict(points) for belief in self.beliefs), strict=True)
        )
        dying = None if self.death is None else np.divide(*self.death.predict(points))
        return Posterior(self.beliefs, mean, std * self.scale, dying)


def part_of(memory: Arrays, prefix: str) -> Arrays:
    return {key.removeprefix(prefix): value for key, value in memory.items() if key.startswith(prefix)}


class Planner:
    """Several `states` that share one response, as in a sweep, are served by the same calls."""

    def __init__(self, states: list[LimitState], surrogate: Any, seed: int) -> None:
        self.state, self.seed = states[0], seed
        self.views = Views(self.state.problem)
        self.targets = [target_for(state, seed) for state in states]
        self.dim = max(target.dim for target in self.targets)
        thresholds = np.median([state.capacity(np.zeros((1, state.dim)))[0] for state in states], axis=0)
        self._learners = [Learner(surrogate, self.views, float(np.nan_to_num(threshold))) for threshold in thresholds]
        self.scout = Scout(self.state.response_dim, self.state.calls.width, np.random.default_rng([seed, 1]))
        earlier = self.state.calls.recall("earlier")
        self._earlier: tuple[Points, Array] | None = None
        if earlier and len(earlier["x"]):
            sign = -1 if self.state.problem.is_limit_state else 1
            self._earlier = self.views.from_physical(earlier["x"]), sign * earlier["values"]

    def first(self) -> Plan:
        dim, width = self.state.response_dim, self.state.calls.width
        count = max(search.design_size(dim) - (len(self._earlier[1]) if self._earlier else 0), 1)
        u = search.first_design(width * math.ceil(count / width), dim, np.random.default_rng([self.seed, 2]))
        return Plan.unscored(self._padded(u), len(self.targets), self.state.modes)

    def fit(self, ledger: Ledger, memory: Arrays) -> tuple[Model, Arrays]:
        points, alive = self.views.points(ledger.u), ~np.isnan(ledger.s[:, 0])
        known, s = points[alive], ledger.s[alive]
        if self._earlier:
            known, s = self._earlier[0] + known, np.vstack([self._earlier[1], s])
        beliefs = []
        remembered: Arrays = {}
        for k, learner in enumerate(self._learners):
            belief, kept = learner.fit(known, s[:, k], part_of(memory, f"mode{k}."), self.seed % 2**31)
            beliefs.append(belief)
            remembered |= {f"mode{k}.{key}": value for key, value in kept.items()}
        death = classify(self.views, points, ~alive, (0.0, 1.0)) if deaths_that_matter(ledger).any() else None
        scale = np.where([belief.levels is None for belief in beliefs], ledger.scale(), 1.0)
        return Model(self.views, beliefs, scale, death), remembered

    def plan(self, ledger: Ledger, memory: Arrays, needs: Array, passed: int) -> tuple[Plan, Arrays, Model]:
        """`needs` weighs the targets by how uncertain they are. `passed` counts the chances to stop not taken."""
        rng = np.random.default_rng([self.seed, 3, len(ledger.plans)])
        model, remembered = self.fit(ledger, memory)
        fitted = Mixture.from_arrays(memory, "proposal.") if "proposal.shares" in memory else None
        hints = self.hints(ledger, model, fitted, self.dim)
        fitted = adapt(lambda u: self.log_interest(self.targets, u, model), fitted, hints, rng)
        width = self.state.calls.width
        size = width * math.ceil(max(2, round(0.05 * len(ledger))) / width)
        proposal = guarded(fitted, hints)
        u = rounded(proposal.sample(self._pool_size(ledger, size, passed), rng))
        # In two variables the calls soon fill the space. In more, another wild miss can lie anywhere between them.
        wild = ledger.wild_share * float(np.clip((self.state.response_dim - 2) / 2, 0, 1))
        plan = self._draw(u, proposal.log_weights(u), model, size, needs, wild, rng)
        plan = self._with_probes(plan, ledger, model, fitted, rng)
        return plan, remembered | (fitted.arrays("proposal.") if plan.guess.max() > NOTHING else {}), model

    @staticmethod
    def log_interest(targets: list[Target], u: Array, model: Model) -> Array:
        posterior = model(u)
        return np.column_stack([np.logaddexp(*target.moments(u, posterior)) for target in targets])

    def hints(self, ledger: Ledger, model: Model, fitted: Mixture | None, dim: int) -> Array:
        """Where calls have truly failed and the proposal is thinnest, moved in as far as the surrogate's slope says."""
        u = self._padded(ledger.u[self.targets[0].values(ledger.u, ledger.s) > 0.1][-200:, :dim], dim)
        if fitted is not None and len(u):
            u = u[np.argsort(-fitted.log_weights(u))]
        u = u[:8].copy()
        own = self.state.response_dim
        for point in u[:, :own] if own > 6 and len(model.beliefs) == 1 else []:
            values = model.beliefs[0].mean(self.views.points(np.vstack([point, point + 0.05 * np.eye(own)])))
            slope = values[1:] - values[0]
            point[:] = slope * (slope @ point) / (slope @ slope + 1e-300)
        limit = search.reach(float(ledger.plans[-1].guess.min()))
        return rounded(u * np.minimum(1, limit / (np.linalg.norm(u, axis=1, keepdims=True) + 1e-300)))

    def _draw(
        self, u: Array, log_w: Array, model: Model, size: int, needs: Array, wild: float, rng: np.random.Generator
    ) -> Plan:
        posterior, count, w = model(u), len(u), np.exp(log_w)
        m, spread = np.exp(np.stack([target.moments(u, posterior) for target in self.targets], axis=2))
        cautious = posterior.widened(_OVERCONFIDENCE)
        doubt = np.exp(np.column_stack([target.moments(u, cautious)[1] for target in self.targets]))
        if wild:  # a surrogate that has been far off may be so again, at the rate seen
            gross = posterior.widened(_GROSS)
            spread = np.hypot(
                spread, wild**0.5 * np.exp(np.column_stack([target.moments(u, gross)[1] for target in self.targets]))
            )
        # The weights average to 1, so they serve as a control variate. That keeps a Pf near 1 exact.
        terms, excess = w[:, None] * m, w - 1
        slope = np.where(
            terms.mean(axis=0) > 0.1, (excess - excess.mean()) @ terms / (count * excess.var() + 1e-300), 0
        )
        terms = terms - excess[:, None] * slope
        guess = np.maximum(terms.mean(axis=0), 0)
        emphasis = np.sqrt(needs) / np.maximum(guess, NOTHING)
        pulls = [w * np.linalg.norm(part * emphasis, axis=1) for part in (spread, doubt, m)] + [w]
        q = sum(share * (pull + 1e-300) / (pull + 1e-300).sum() for share, pull in zip(_SHARES, pulls, strict=True))
        assert isinstance(q, np.ndarray)
        rows = np.minimum(np.searchsorted(np.cumsum(q), rng.random(size)), count - 1)
        capacity = [self._capacity_error(target, posterior, w * m[:, j]) for j, target in enumerate(self.targets)]
        return replace(
            Plan.unscored(u[rows], len(self.targets), self.state.modes),
            gain=w[rows] / (count * q[rows]),
            expected=m[rows],
            guess=guess,
            point_variance=((w[:, None] * spread) ** 2 / (q[:, None] + 1e-300)).sum(axis=0) / count**2,
            pool_variance=terms.var(axis=0) / count,
            capacity_variance=np.array([variance for variance, _ in capacity]),
            capacity_level=np.array([level for _, level in capacity]),
            pool_size=np.array(count),
        )

    @staticmethod
    def _capacity_error(target: Target, posterior: Posterior, contributions: Array) -> tuple[float, int]:
        """The capacity's relative variance, after adding samples until it is a small part of what the pool allows."""
        if not isinstance(target, SmoothTarget):
            return 0.0, 0
        belief, curve = posterior.beliefs[0], target.curve
        s = belief.warp.inverse(posterior.mean[:, 0] + posterior.std[:, 0])
        s = s if belief.levels is None else np.where(posterior.mean[:, 0] > 0, belief.levels[1], belief.levels[0])
        shares = normalised(np.log(contributions + 1e-300))
        while True:
            variance = curve.relative_variance(s, shares)
            if variance < 0.2 / len(s) or curve.level >= curve.max_level or contributions.mean() < 1e-16:
                return variance, curve.level
            curve.grow_to(curve.level + 1)

    def _pool_size(self, ledger: Ledger, size: int, passed: int) -> int:
        """The pool grows while it, and not the surrogate, is what keeps a run going."""
        last = ledger.plans[-1]
        limiting = passed > 0 and (last.pool_variance * len(last.u) > 0.5 * last.point_variance).any()
        wanted = max(int(last.pool_size) * (2 if limiting else 1), _POOL + 20 * self.dim, 4 * size)
        return min(wanted, max(2 * _POOL, min(2**19, 8_000_000 // self.dim)))

    def _with_probes(self, plan: Plan, ledger: Ledger, model: Model, fitted: Mixture, rng: np.random.Generator) -> Plan:
        """Give part of the batch to the search, and note what the surrogate predicts for all of it."""
        failed = self.targets[0].values(ledger.u, np.nan_to_num(ledger.s, nan=-np.inf)) > 0.5
        errand = self.scout.errand(plan, ledger, failed, fitted, rng)
        extra, kept = self._padded(errand.u), max(len(plan.u) - len(errand.u), 0)
        u = np.vstack([plan.u[:kept], extra])
        posterior = model(u)
        regressed = np.array([belief.levels is None for belief in model.beliefs])
        return replace(
            plan,
            u=u,
            gain=np.r_[plan.gain[:kept], np.zeros(len(extra))],
            expected=np.vstack([plan.expected[:kept], np.zeros((len(extra), len(self.targets)))]),
            mean=np.where(regressed, posterior.mean, np.nan),
            std=posterior.std / model.scale,
            scale=model.scale,
            warps=np.array([belief.warp.as_array() for belief in model.beliefs]),
            caps=np.array([belief.cap for belief in model.beliefs]),
            owed=np.array(errand.owed),
            loose_ends=np.array(errand.loose_ends),
        )

    def _padded(self, u: Array, dim: int | None = None) -> Array:
        return np.pad(u, ((0, 0), (0, (dim or self.dim) - u.shape[1])))
