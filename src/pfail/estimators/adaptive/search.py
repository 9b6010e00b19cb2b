"""Decides how much of each batch goes to searching for failure that the surrogate does not suspect."""

import math
from dataclasses import dataclass

import numpy as np

from pfail.common.types import Array
from pfail.estimators.adaptive import calibration, control_variate, exploration
from pfail.estimators.adaptive.batch import Batch
from pfail.estimators.adaptive.hindsight import Hindsight
from pfail.estimators.adaptive.history import History
from pfail.models.emulator import Emulator
from pfail.variables.mixture import Mixture, rounded


@dataclass(frozen=True)
class SearchSettings:
    enough_explored: float = 0.99  # of the imagined modes; exploration points end there
    first_probes: int = 4
    probes_for_pieces: int = 14  # a response with two pieces often has a third, however well the two are learnt
    probes_for_idle_inputs: int = 14  # an input that changes nothing, as a strength, may act past some threshold
    probes_for_a_coarse_model: int = 7  # which has been explored, but may lack a mode that the fine one has
    smooth_share: float = 0.07  # of the calls, for exploration points while one smooth fit explains the response
    rough_share: float = 0.3  # the same once it has surprised, or is slow to learn
    slow_after: tuple[int, int] = (25, 4)  # calls, and more for each variable
    fewest_calls_per_variable: int = 4  # however soon a response is learnt: more variables hide more modes
    fewest_spare_calls: int = 25  # over the number of variables, where that is less
    tolerated_share: float = 0.03  # of the calls; so few exploration points still due do not hold up the end
    learnt_below: float = 0.15  # one correction's predicted error, over Pf
    follows_up: bool = True  # one far failure teaches a surrogate nothing of the region that it came from
    common_pf: float = 0.05  # beside it no far region can matter
    known_share: float = 0.02  # of the proposal, from which a component stands for a known region
    most_searches: tuple[int, float] = (12, 0.55)  # calls, and a share; the search must not crowd out the estimate
    batch_share: float = 0.5  # for the search while the surrogate still learns
    batch_share_with_leads: float = 0.7
    serial_room: int = 3  # with one worker a small batch can grow instead, and leaves no worker idle
    blind_growth: int = 8  # with the number of variables, the calls after which a blind search goes 1 further
    blind_start: float = 3.0  # a usual reliability index
    usual_pf: float = 1e-3  # sets the reach until the surrogate sees failure
    step_back: tuple[float, float] = (0.98, 0.8)  # of the reach, and at most of the way to where the solver failed
    tried_again: int = 4  # of the points at which the solver failed in other runs
    reach_tolerance: float = 1.01  # so that a step back counts as within reach


SETTINGS = SearchSettings()


@dataclass(frozen=True)
class SearchPlan:
    u: Array
    """This batch's search points, in the response's columns."""
    due: int = 0
    unexplained_failures: int = 0


def failed_calls_that_matter(history: History) -> Array:
    """Those that are modelled as a failure mode: all if they count, or else all but far search points."""
    distance = exploration.reach(history.least_pf or SETTINGS.usual_pf)
    near = np.linalg.norm(history.u, axis=1) <= SETTINGS.reach_tolerance * distance
    return history.solver_failed & (near | history.scored | history.counts_failed_calls)


def doubtful_points(history: History, emulator: Emulator) -> Array:
    """Where a first design must look, however many earlier calls there are."""
    dim, distance = emulator.state.solver_dim, exploration.reach(SETTINGS.usual_pf)
    # The solver's failures may have been an outage.
    failures = history.earlier_failures_within(distance)[: SETTINGS.tried_again, :dim]
    unvaried = emulator.input_transforms.unvaried(emulator.earlier_points) if emulator.earlier_calls > 1 else []
    axes = rounded(distance * np.eye(dim)[unvaried])
    return np.vstack([failures, axes, -axes])


class Search:
    def __init__(self, dim: int, explored: Array, rng: np.random.Generator) -> None:
        """`explored` are points of a run on almost the same structure, which count as earlier calls do."""
        self._dim, self._explored, self._coverage = dim, explored, exploration.Coverage(max(dim, 1), rng)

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
        history: History,
        failed: Array,
        known: Mixture,
        hindsight: Hindsight,
        width: int,
        rng: np.random.Generator,
    ) -> SearchPlan:
        """`failed` marks the calls that truly failed, and `known` covers the regions that the surrogate knows of."""
        if not self._dim:
            return SearchPlan(np.zeros((0, 0)))
        pf, size = float(batch.surrogate_pf.min()), len(batch.u)
        u = np.vstack([history.earlier_u, history.u, history.pending_searches])[:, : self._dim]
        distance = exploration.reach(pf)
        # Solved calls vouch for the space that they span, unless the solver failed among them.
        vouching = self._explored
        if not len(history.earlier_failures_within(distance)):
            vouching = np.vstack([history.earlier_u[:, : self._dim], vouching])
        extents = self._coverage.extents(np.vstack([vouching, u[len(history.earlier_u) :]]))
        steps_back = self._steps_back(history, distance)
        if not batch.sees_failure:
            blind = self._coverage.points(extents, size, self._blind_distance(history, rng), rng)
            return SearchPlan(np.vstack([steps_back, blind]), size)
        is_learnt = _is_learnt(batch, history)
        is_explored = self._coverage.share(extents, distance) > SETTINGS.enough_explored
        credit = self._coverage.worth(self._coverage.extents(vouching), distance, rng) if len(vouching) else 0
        due = 0 if is_explored else self._probes_due(history, is_learnt, hindsight, len(vouching), credit)
        leads, unexplained = self._leads(u, history, failed, known, hindsight, pf), 0
        if history.searches > SETTINGS.most_searches[0] + SETTINGS.most_searches[1] * len(history):
            likely = (u[leads] ** 2).sum(axis=1) < distance**2 + self._dim - 1
            leads, unexplained = leads[:0], int((likely & failed[leads]).sum())
        share = 1.0 if is_learnt else SETTINGS.batch_share_with_leads if len(leads) else SETTINGS.batch_share
        room = _room(history, size, share, width)
        if (
            hindsight.leans_on_a_coarse_model
        ):  # Pf is roughly known, and the exploration points teach how the two models differ
            room = max(room, (due if len(history.batches) == 1 else 0))
        chosen = np.repeat(leads, 2)[:room]
        follow_ups = exploration.follow_up(u[chosen], failed[chosen], distance, rng)
        new = self._coverage.points(extents, min(due, room - len(chosen)), distance, rng)
        due = (due if due > SETTINGS.tolerated_share * len(history) else 0) + len(leads) + len(steps_back)
        return SearchPlan(np.vstack([steps_back, follow_ups, new]), due, unexplained)

    def _blind_distance(self, history: History, rng: np.random.Generator) -> float:
        """With nothing to go by, the search looks ever further out."""
        nearest, furthest = exploration.SETTINGS.reach
        return rng.uniform(
            nearest, min(SETTINGS.blind_start + len(history) / (SETTINGS.blind_growth + self._dim), furthest)
        )

    def _leads(
        self, u: Array, history: History, failed: Array, known: Mixture, hindsight: Hindsight, pf: float
    ) -> Array:
        """Far out, a call lies in several known regions at once. One on a lone piece is from none of them."""
        own = calibration.well_predicted(history), calibration.underpredicted(history), history.scored
        well_predicted, underpredicted, scored = np.pad(own, ((0, 0), (len(history.earlier_u), 0)))
        well_predicted[: len(history.earlier_u)] = history.is_of_other_constants  # there it need not fail
        suspect = (failed & ~well_predicted) | underpredicted
        centres, pending = known.centres[known.shares > SETTINGS.known_share, : self._dim], len(u) - len(failed)
        centres, has_only_labels = centres[(centres**2).sum(axis=1) > 1], len(np.unique(history.with_earlier()[1])) <= 2
        suspect &= ~scored & ~exploration.in_regions(u[: len(failed)], centres, has_only_labels)
        suspect = (suspect & ~hindsight.explained) | (failed & hindsight.lone)
        suspect &= pf < SETTINGS.common_pf and SETTINGS.follows_up
        searching = np.pad(~scored, (0, pending), constant_values=True)
        return exploration.unexplained_failures(u, np.pad(suspect, (0, pending)), searching)

    def _probes_due(self, history: History, is_learnt: bool, hindsight: Hindsight, earlier: int, credit: int) -> int:
        """So many `earlier` calls stand in for the shortest run at most, and for `credit` exploration points."""
        dim, least = self._dim, (SETTINGS.probes_for_idle_inputs if hindsight.has_idle_inputs else 0)
        fewest = min(SETTINGS.fewest_calls_per_variable * dim - 2, dim + SETTINGS.fewest_spare_calls)
        surprises = calibration.underpredicted(history)
        if hindsight.leans_on_a_coarse_model:  # its first exploration points are predicted from only a handful of calls
            least, fewest = max(least, SETTINGS.probes_for_a_coarse_model), 0
            surprises &= history.batch > 1
        n = len(history) + min(earlier, fewest)
        is_rough = surprises.any() or n > SETTINGS.slow_after[0] + SETTINGS.slow_after[1] * dim
        if hindsight.has_pieces and is_learnt:  # pieces that each have their calls explain the roughness
            is_rough, least = hindsight.lone.any(), SETTINGS.probes_for_pieces
        allowance = int(SETTINGS.first_probes + (SETTINGS.rough_share if is_rough else SETTINGS.smooth_share) * n)
        allowance = max(allowance, least)
        short = fewest - n - len(history.pending) - history.related_calls if is_learnt else 0
        return max(allowance - history.searches - credit, short, 0)

    def _steps_back(self, history: History, distance: float) -> Array:
        """For each far search point at which the solver has just failed, one where that would matter."""
        rows = history.solver_failed & ~failed_calls_that_matter(history)
        far = history.u[history.latest :][rows[history.latest :], : self._dim]
        of_reach, at_most = SETTINGS.step_back
        return rounded(far * np.minimum(of_reach * distance / np.linalg.norm(far, axis=1, keepdims=True), at_most))


def _is_learnt(batch: Batch, history: History) -> bool:
    is_sure = (batch.point_variance < (SETTINGS.learnt_below * batch.surrogate_pf) ** 2).all()
    return bool(is_sure and history.scored.sum() >= control_variate.SETTINGS.fewest_scored)


def _room(history: History, size: int, share: float, width: int) -> int:
    if len(history.batches) == 1:  # Pf must be roughly known first, since it sets how far out to look
        return 0
    return SETTINGS.serial_room if width == 1 and size < SETTINGS.serial_room else math.ceil(share * size)
