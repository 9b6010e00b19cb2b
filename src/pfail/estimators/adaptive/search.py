"""Decides how much of each batch goes to searching for failure that the surrogate does not suspect."""

import math
from dataclasses import dataclass

import numpy as np

from pfail.common.types import Array
from pfail.estimators.adaptive import exploration
from pfail.estimators.adaptive.batch import Batch
from pfail.estimators.adaptive.calibration import Calibration
from pfail.estimators.adaptive.hindsight import Hindsight
from pfail.estimators.adaptive.history import History
from pfail.estimators.adaptive.leads import Leads, Modes
from pfail.estimators.adaptive.odd_calls import leads_among
from pfail.estimators.adaptive.tuning import Tuning
from pfail.models.focused import FocusedEmulator
from pfail.variables.mixture import Mixture, rounded

USUAL_PF = 1e-3  # sets the reach until the surrogate sees failure
_STEP_BACK = 0.98, 0.8  # of the reach, and at most of the way to where the solver failed
_REACH_TOLERANCE = 1.01  # so that a step back counts as within reach
_TRIED_AGAIN = 4  # of the points at which the solver failed in other runs
_SERIAL_ROOM = 3  # with one worker a small batch can grow instead, and leaves no worker idle


@dataclass(frozen=True)
class SearchPlan:
    u: Array
    """This batch's search points, in the response's columns."""
    due: int = 0
    unexplained_failures: int = 0


def failed_calls_that_matter(history: History) -> Array:
    """Those that are modelled as a failure mode: all if they count, or else all but far search points."""
    distance = exploration.reach(history.least_pf or USUAL_PF)
    near = np.linalg.norm(history.u, axis=1) <= _REACH_TOLERANCE * distance
    return history.solver_failed & (near | history.scored | history.counts_failed_calls)


def doubtful_points(history: History, emulator: FocusedEmulator) -> Array:
    """Where a first design must look, however many earlier calls there are."""
    dim, distance = emulator.state.solver_dim, exploration.reach(USUAL_PF)
    # The solver's failures may have been an outage.
    failures = history.earlier_failures_within(distance)[:_TRIED_AGAIN, :dim]
    unvaried = emulator.input_transforms.unvaried(emulator.earlier_points) if emulator.earlier_calls > 1 else []
    axes = rounded(distance * np.eye(dim)[unvaried])
    return np.vstack([failures, axes, -axes])


class Search:
    """Where it `has_cases`, such as records, a surprise is their own scatter, and no sign of a hidden mode."""

    def __init__(self, dim: int, tuning: Tuning, rng: np.random.Generator, has_cases: bool = False) -> None:
        self._dim, self._tuning, self._has_cases = dim, tuning, has_cases
        self._coverage = exploration.Coverage(max(dim, 1), tuning.exploration, rng)

    @property
    def fewest_calls(self) -> int:
        tuning = self._tuning.search
        return min(tuning.fewest_calls_per_variable * self._dim - 2, self._dim + tuning.fewest_spare_calls)

    def explored(self, history: History, pf: float) -> float:
        """The share of imagined failure modes, near enough to matter, that some call would have met."""
        if not self._dim:
            return 1.0
        return self._coverage.share(
            self._coverage.extents(history.with_earlier()[0][:, : self._dim]), exploration.reach(pf)
        )

    def plan(
        self,
        batch: Batch,
        calibration: Calibration,
        failed: Array,
        known: Mixture,
        hindsight: Hindsight,
        width: int,
        rng: np.random.Generator,
    ) -> SearchPlan:
        """`failed` marks the calls that truly failed, and `known` covers the regions that the surrogate knows of."""
        if not self._dim:
            return SearchPlan(np.zeros((0, 0)))
        history, tuning = calibration.history, self._tuning.search
        pf, size = float(batch.surrogate_pf.min()), len(batch.u)
        u = np.vstack([history.earlier_u, history.u, history.pending_searches])[:, : self._dim]
        distance = exploration.reach(pf)
        # Solved calls vouch for the space that they span, unless the solver failed among them.
        vouching = u[:0] if len(history.earlier_failures_within(distance)) else u[: len(history.earlier_u)]
        extents = self._coverage.extents(np.vstack([vouching, u[len(history.earlier_u) :]]))
        owed = self._steps_back(history, distance)
        if not batch.sees_failure:
            blind = self._coverage.points(extents, size, self._blind_distance(history, rng), rng)
            return SearchPlan(np.vstack([owed, blind]), size)
        is_learnt, due = self._is_learnt(batch, history), 0
        is_explored = self._coverage.share(extents, distance) > tuning.enough_explored
        credit = self._coverage.worth(self._coverage.extents(vouching), distance, rng) if len(vouching) else 0
        if not is_explored:
            due = self._points_due(calibration, is_learnt, hindsight, len(vouching), credit)
        centres, is_rough = self._known_centres(known), not self._is_sure(batch)
        leads = leads_among(u, failed, centres, calibration, hindsight, is_rough, self._tuning.leads)
        followed, given_up = self._follow(leads, history, pf, rng)
        room = _room(history, size, 1.0 if is_learnt else tuning.batch_share, width)
        if hindsight.leans_on_a_coarse_model and len(history.batches) == 1:
            room = max(room, due)  # Pf is roughly known, and these points teach how the two models differ
        follow_ups = [self._follow_up(modes, distance, rng) for modes in followed for _ in range(2)][:room]
        stretch = tuning.stretch_when_sure if self._is_sure(batch) and not hindsight.has_a_field else 1.0
        new = self._coverage.points(extents, min(due, room - len(follow_ups)), distance, rng, stretch)
        if due <= tuning.tolerated_share * len(history):
            due = 0
        return SearchPlan(np.vstack([owed, *follow_ups, new]), due + len(followed) + len(owed), given_up)

    def _is_sure(self, batch: Batch) -> bool:
        return bool((batch.point_variance < (self._tuning.search.learnt_below * batch.surrogate_pf) ** 2).all())

    def _is_learnt(self, batch: Batch, history: History) -> bool:
        return self._is_sure(batch) and history.scored.sum() >= self._tuning.interval.fewest_scored

    def _blind_distance(self, history: History, rng: np.random.Generator) -> float:
        """With nothing to go by, the search looks ever further out."""
        nearest, furthest = exploration.SETTINGS.reach
        tuning = self._tuning.search
        outwards = tuning.blind_start + len(history) / (tuning.blind_growth + self._dim)
        return rng.uniform(nearest, min(outwards, furthest))

    def _known_centres(self, known: Mixture) -> Array:
        """A part of the proposal that lies at the origin is no failure region."""
        centres = known.centres[known.shares > self._tuning.search.known_share, : self._dim]
        return centres[(centres**2).sum(axis=1) > 1]

    def _follow(self, leads: Leads, history: History, pf: float, rng: np.random.Generator) -> tuple[list[Modes], int]:
        """The modes behind each lead that is followed up, and how many likely failures are given up on."""
        tuning, distance = self._tuning.search, exploration.reach(pf)
        if not (tuning.follows_up and pf < tuning.common_pf) or self._has_cases:
            return [], 0
        found = leads.open(distance, rng)
        most_searches = tuning.most_searches[0] + tuning.most_searches[1] * len(history)
        patience = 1 if leads.is_rough else tuning.patience_when_sure
        if history.searches <= patience * most_searches:
            return list(found.values()), 0
        is_likely = (leads.u**2).sum(axis=1) < distance**2 + self._dim - 1
        return [], int((is_likely & leads.is_unexplained)[list(found)].sum())

    def _follow_up(self, modes: Modes, distance: float, rng: np.random.Generator) -> Array:
        point = modes.follow_up(self._tuning.leads.failing_share, self._coverage.radius(distance), rng)
        return self._coverage.in_the_box(point, distance)

    def _points_due(
        self, calibration: Calibration, is_learnt: bool, hindsight: Hindsight, earlier: int, credit: int
    ) -> int:
        """So many `earlier` calls stand in for the shortest run at most, and for `credit` exploration points."""
        dim, history, tuning = self._dim, calibration.history, self._tuning.search
        least = tuning.points_for_idle_inputs if hindsight.has_idle_inputs else 0
        fewest, surprises = self.fewest_calls, calibration.underpredicted
        if hindsight.leans_on_a_coarse_model:  # its first exploration points are predicted from only a handful of calls
            least, fewest = max(least, tuning.points_for_a_coarse_model), 0
            surprises = surprises & (history.batch > 1)
        if history.related.calls and not history.related.is_between:
            least = max(least, tuning.points_for_new_constants)
        if self._has_cases:  # trying each of them is the search
            return max(tuning.first_points - history.searches - credit, 0)
        n = len(history) + min(earlier, fewest)
        is_rough = surprises.any() or n > tuning.slow_after[0] + tuning.slow_after[1] * dim
        if hindsight.has_pieces and is_learnt:  # pieces that each have their calls explain the roughness
            is_rough, least = hindsight.lone.any(), tuning.points_for_pieces
        allowance = int(tuning.first_points + (tuning.rough_share if is_rough else tuning.smooth_share) * n)
        allowance = max(allowance, least)
        replaced = fewest if history.related.is_between else math.ceil(tuning.related_share * fewest)
        related = min(history.related.calls, replaced)
        short = fewest - n - len(history.pending) - related if is_learnt else 0
        return max(allowance - history.searches - credit, short, 0)

    def _steps_back(self, history: History, distance: float) -> Array:
        """For each far search point at which the solver has just failed, one where that would matter."""
        rows = history.solver_failed & ~failed_calls_that_matter(history)
        far = history.u[history.latest :][rows[history.latest :], : self._dim]
        of_reach, at_most = _STEP_BACK
        return rounded(far * np.minimum(of_reach * distance / np.linalg.norm(far, axis=1, keepdims=True), at_most))


def _room(history: History, size: int, share: float, width: int) -> int:
    # Pf must be roughly known first, since it sets how far out to look.
    if len(history.batches) == history.design_batches:
        return 0
    return _SERIAL_ROOM if width == 1 and size < _SERIAL_ROOM else math.ceil(share * size)
