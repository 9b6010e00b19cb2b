"""Decides how much of each batch goes to searching for failure that the surrogate does not suspect."""

import math
from dataclasses import dataclass

import numpy as np

from pfail.core.mixture import Mixture, rounded
from pfail.core.types import Array
from pfail.pipeline.adaptive import search
from pfail.pipeline.adaptive.ledger import NOTHING, Ledger, Plan
from pfail.pipeline.adaptive.tally import MIN_SCORED

_COMMON = 0.05  # a Pf beside which no far region can matter


@dataclass(frozen=True)
class Errand:
    u: Array
    """This batch's search points, in the response's columns."""
    owed: int = 0
    loose_ends: int = 0


def deaths_that_matter(ledger: Ledger) -> Array:
    """Which failed calls are modelled as a failure mode: all if they count, or else all but far search points."""
    distance = search.reach(float(ledger.plans[-1].guess.min()) or 1e-3)
    near = np.linalg.norm(ledger.u, axis=1) <= 1.01 * distance
    return np.isnan(ledger.s[:, 0]) & (near | ledger.scored | ledger.counts_deaths)


class Scout:
    def __init__(self, dim: int, width: int, rng: np.random.Generator) -> None:
        self._dim, self._width, self._coverage = dim, width, search.Coverage(max(dim, 1), rng)

    def explored(self, ledger: Ledger, pf: float) -> float:
        """The share of imagined failure modes, near enough to matter, that some call would have run into."""
        if not self._dim:
            return 1.0
        self._coverage.update(ledger.u[:, : self._dim])
        return self._coverage.share(search.reach(pf))

    def errand(self, plan: Plan, ledger: Ledger, failed: Array, known: Mixture, rng: np.random.Generator) -> Errand:
        """`failed` marks the calls that truly failed, and `known` covers the regions that the surrogate knows of."""
        dim, size, n, pf = self._dim, len(plan.u), len(ledger), float(plan.guess.min())
        if not dim:
            return Errand(np.zeros((0, 0)))
        explored, distance, u = self.explored(ledger, pf), search.reach(pf), ledger.u[:, :dim]
        steps_back = self._steps_back(ledger, distance)
        if plan.guess.max() <= NOTHING:  # nothing to go by: look ever further out
            probes = self._coverage.probes(size, rng.uniform(2, min(3 + n / (8 + dim), 7.5)), rng)
            return Errand(np.vstack([steps_back, probes]), size)
        is_learnt = (plan.point_variance < (0.15 * plan.guess) ** 2).all() and ledger.scored.sum() >= MIN_SCORED
        owed = 0 if explored > 0.99 else self._probes_owed(ledger, bool(is_learnt))
        suspect = ((failed & ~ledger.foreseen) | ledger.surprises) & ~ledger.scored & (pf < _COMMON)
        centres = known.centres[known.shares > 0.02, :dim]
        leads = search.open_leads(u, suspect, ~ledger.scored, centres[(centres**2).sum(axis=1) > 1])
        loose_ends = 0
        if ledger.probes > 12 + 0.55 * n:  # the search must not crowd out the estimate
            likely = (u[leads] ** 2).sum(axis=1) < distance**2 + dim - 1
            leads, loose_ends = leads[:0], int((likely & failed[leads]).sum())
        room = self._room(ledger, size, 1.0 if is_learnt else 0.7 if len(leads) else 0.5)
        chosen = np.repeat(leads, 2)[:room]
        follow_ups = search.follow_up(u[chosen], failed[chosen], distance, rng)
        probes = self._coverage.probes(min(owed, room - len(chosen)), distance, rng)
        outstanding = (owed if owed > 0.03 * n else 0) + len(leads) + len(steps_back)
        return Errand(np.vstack([steps_back, follow_ups, probes]), outstanding, loose_ends)

    def _probes_owed(self, ledger: Ledger, is_learnt: bool) -> int:
        """A response that one smooth fit explains may stop early. One that surprised, or is slow to learn, may not."""
        n = len(ledger)
        is_rough = ledger.surprises.any() or n > 4 * self._dim + 25
        allowance = int(4 + (0.3 if is_rough else 0.07) * n)
        return max(allowance - ledger.probes, search.fewest_calls(self._dim) - n if is_learnt else 0, 0)

    def _room(self, ledger: Ledger, size: int, share: float) -> int:
        if len(ledger.plans) == 1:  # Pf must be roughly known first, since it sets how far out to look
            return 0
        return 3 if self._width == 1 and size < 3 else math.ceil(share * size)

    def _steps_back(self, ledger: Ledger, distance: float) -> Array:
        """For each far search point of the last batch at which the solver died, one where that would matter."""
        rows = np.isnan(ledger.s[:, 0]) & ~deaths_that_matter(ledger) & (ledger.batch == ledger.batch[-1])
        far = ledger.u[rows, : self._dim]
        return rounded(far * np.minimum(0.98 * distance / np.linalg.norm(far, axis=1, keepdims=True), 0.8))
