"""What a run has planned and learnt so far. It is rebuilt from the journal with no refitting."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pfail.core.identity.objects import fingerprint
from pfail.core.mixture import rounded
from pfail.core.types import Array, Arrays
from pfail.pipeline.adaptive.scales import Warp

NOTHING = 1e-30  # a probability below which the surrogate is taken to see no failure at all
_WILD_UNTIL = 500  # calls; by then wild misses show in the scatter itself, and a jump would cause them for ever
_SURPRISE = 4.0  # standard deviations
_LARGE_MISS = 0.25  # of the responses' own spread


@dataclass(frozen=True)
class Plan:
    """One batch, with all that is needed to score it. Arrays have n points, J targets and k modes."""

    u: Array  # (n, dim)
    gain: Array  # (n,): w / (K q), or 0 for a point that only searches
    expected: Array  # (n, J): the surrogate's m at each point
    guess: Array  # (J,): the surrogate's own Pf, mean(w m) over the pool
    point_variance: Array  # (J,): the predicted variance of one correction
    pool_variance: Array  # (J,)
    capacity_variance: Array  # (J,), relative
    capacity_level: Array  # (J,)
    mean: Array  # (n, k): the prediction, warped; NaN where there is none
    std: Array  # (n, k), before calibration
    scale: Array  # (k,): the calibration in force
    warps: Array  # (k, 5)
    caps: Array  # (k,): the value at which a response is cut off
    pool_size: Array  # ()
    owed: Array  # (): probes still due before the run may stop
    loose_ends: Array  # (): failures that the surrogate cannot account for, and the search has given up on

    @classmethod
    def unscored(cls, u: Array, targets: int, modes: int) -> Self:
        n, per_target = len(u), np.zeros(targets)
        return cls(
            u=u,
            gain=np.zeros(n),
            expected=np.zeros((n, targets)),
            guess=per_target,
            point_variance=per_target,
            pool_variance=per_target,
            capacity_variance=per_target,
            capacity_level=per_target,
            mean=np.full((n, modes), np.nan),
            std=np.ones((n, modes)),
            scale=np.ones(modes),
            warps=np.tile(Warp().as_array(), (modes, 1)),
            caps=np.full(modes, np.inf),
            pool_size=np.array(0),
            owed=np.array(1),
            loose_ends=np.array(0),
        )

    def arrays(self) -> Arrays:
        return dict(vars(self))


class Ledger:
    def __init__(self, dim: int, modes: int, counts_deaths: bool) -> None:
        self.counts_deaths = counts_deaths
        """Whether a failed call counts as a failure of the structure, and does not stop the run."""
        self.plans: list[Plan] = []
        self.u, self.s = np.zeros((0, dim)), np.zeros((0, modes))
        self.batch, self.gain = np.zeros(0, dtype=int), np.zeros(0)
        self.expected: list[Array] = []
        """For each batch, the surrogate's m at the points that were solved."""
        self.predicted = np.zeros((0, modes))
        """S as predicted before each call."""
        self.miss = np.zeros((0, modes))
        """True minus predicted, in the warped and standardised response."""
        self._errors = np.zeros((0, modes))

    def __len__(self) -> int:
        return len(self.u)

    def add(self, plan: Plan, s: Array) -> None:
        """`s` may cover only the start of the batch, if the budget cut it short."""
        n, warps = len(s), [Warp.from_array(numbers) for numbers in plan.warps]
        with np.errstate(over="ignore", invalid="ignore"):
            warped = np.column_stack([warp.forward(s[:, k]) for k, warp in enumerate(warps)])
            predicted = np.column_stack([warp.inverse(plan.mean[:n, k]) for k, warp in enumerate(warps)])
        miss = rounded(np.clip(warped, -1e3, 1e3)) - plan.mean[:n]
        miss[np.isclose(s, plan.caps, rtol=1e-12, atol=0) & (miss < 0)] = 0
        predicted = np.minimum(predicted, plan.caps)
        # One wild miss is in the next fit already. Only misses that keep coming should widen it without limit.
        errors = np.minimum(np.abs(miss) / plan.std[:n], _SURPRISE * plan.scale)
        self.batch = np.r_[self.batch, np.full(n, len(self.plans))]
        self.plans.append(plan)
        self.expected.append(plan.expected[:n])
        self.gain = np.r_[self.gain, plan.gain[:n]]
        self.u, self.s = np.vstack([self.u, plan.u[:n]]), np.vstack([self.s, s])
        self.predicted, self.miss = np.vstack([self.predicted, predicted]), np.vstack([self.miss, miss])
        self._errors = np.vstack([self._errors, errors])

    @property
    def course(self) -> str:
        """Names what can differ between two goes at one run: batches that a budget cut, and calls that failed."""
        cuts = [(step, len(m)) for step, m in enumerate(self.expected) if len(m) < len(self.plans[step].u)]
        failed = np.flatnonzero(np.isnan(self.s[:, 0])).tolist()
        return f" {fingerprint(cuts, failed, self.counts_deaths and bool(failed))}" if cuts or failed else ""

    @property
    def scored(self) -> Array:
        return self.gain > 0

    @property
    def probes(self) -> int:
        return int((~self.scored & (self.batch > 0)).sum())

    @property
    def surprises(self) -> Array:
        """The search points that lay much nearer to failure than one smooth fit of the others said."""
        miss, errors = np.nan_to_num(self.miss), self._wildness
        wild = ((miss > _LARGE_MISS) & (errors > 0.6)) | ((miss > _LARGE_MISS / 5) & (errors >= 1))
        return wild.any(axis=1) & ~self.scored

    @property
    def wild_share(self) -> float:
        """The share of the later half of the calls that missed by much, and by far more than the surrogate allowed."""
        if len(self) > _WILD_UNTIL:
            return 0.0
        wild = (self._wildness >= 0.75) & (np.abs(self.miss) > _LARGE_MISS / 2)
        wild[: 2 * self.u.shape[1]] = False  # with so few points, no fit could have been right
        return float(wild[len(self) // 2 :].any(axis=1).mean())

    @property
    def foreseen(self) -> Array:
        """The points whose responses were predicted closely."""
        return np.asarray((np.abs(self.miss) < _LARGE_MISS / 3).all(axis=1))

    @property
    def _wildness(self) -> Array:
        """Each error over the most that the calibration takes in, so at most 1."""
        return np.nan_to_num(self._errors) / (_SURPRISE * np.array([plan.scale for plan in self.plans])[self.batch])

    def scale(self) -> Array:
        """For each mode, how many times larger than the surrogate claimed its recent errors on new points were."""
        errors = self._errors[self.scored]
        memory = max(6.0, 0.15 * len(errors))
        weights = np.exp(-np.arange(len(errors))[::-1] / memory)[:, None] * ~np.isnan(errors)
        pooled = ((weights * np.nan_to_num(errors) ** 2).sum(axis=0) + 2.0) / (weights.sum(axis=0) + 2.0)
        return rounded(np.sqrt(np.clip(pooled, 0.4, 1e12)))
