"""Plans each batch on a fitted emulator: adapt a proposal, draw a pool, draw the calls, add the search's."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pfail.common.types import Array
from pfail.estimators.adaptive import acquisition, exploration, proposal, search
from pfail.estimators.adaptive.batch import Batch
from pfail.estimators.adaptive.calibration import Calibration
from pfail.estimators.adaptive.cases import with_untried_cases
from pfail.estimators.adaptive.hindsight import hindsight_of
from pfail.estimators.adaptive.history import History
from pfail.estimators.adaptive.search import Search, SearchPlan
from pfail.estimators.adaptive.targets import Target
from pfail.estimators.adaptive.tuning import Tuning
from pfail.models import learner
from pfail.models.focused import FocusedEmulator
from pfail.models.model import Model
from pfail.variables.mixture import Mixture, rounded


@dataclass(frozen=True)
class PlannerSettings:
    smallest_batch: int = 2  # one call seldom changes the fit enough to pay for another
    # Of the calls so far, so that the number of fits grows as their logarithm. Early fits are cheap, and teach most.
    batch_shares: tuple[float, float] = (0.033, 0.065)
    batch_share_sizes: tuple[int, int] = (80, 200)  # the calls at which those shares hold
    pool: int = 4096  # gives the surrogate's Pf to about 2%
    pool_per_variable: int = 20  # the weights scatter more in more variables
    pool_per_call: int = 4  # so that a large batch seldom draws a point twice
    fanned_pool: float = 2.5  # times larger with a fan, if the pool's error leads; few batches are then scored
    largest_pool: int = 2**19
    pool_numbers: int = 8_000_000  # points times variables; bounds the memory
    pool_work: tuple[float, float] = (1.2e8, 3e5)  # points times their cost, and more for each call: a few seconds
    pool_work_share: float = 0.3  # of what is left, for one batch
    dearer_points: float = 3.0  # times, for a surrogate in pieces or of a field
    column_cost: float = 0.1  # of a fitted call, for each place of a field that is predicted
    point_overhead: int = 30  # the cost of drawing and weighing a point, in fitted calls
    limiting_share: float = 0.5  # of a batch's variance, from which the pool is worth doubling


SETTINGS = PlannerSettings()
_SEARCH, _DESIGN, _PLANS = 1, 2, 3  # streams of random numbers


class Plan(NamedTuple):
    batch: Batch
    proposal: Mixture | None
    """For the next plan to start from."""
    more_points: Callable[[int], Array]
    """Draws so many further points, as the batch's scored ones were drawn."""


class Planner:
    """All `targets` are served by the same calls."""

    def __init__(self, targets: list[Target], emulator: FocusedEmulator, tuning: Tuning, seed: int) -> None:
        self.targets, self._emulator, self._state, self._seed = targets, emulator, emulator.state, seed
        self._tuning = tuning
        self.dim = max(target.dim for target in targets)
        self._has_cases = emulator.input_transforms.has_cases
        self.search = Search(self._state.solver_dim, tuning, np.random.default_rng([seed, _SEARCH]), self._has_cases)
        # With the random numbers that drew them, the earlier calls would not be independent of this run's.
        self._streams = [_PLANS, *filter(None, [emulator.earlier_calls])]

    def design(self, history: History, width: int) -> Array:
        """The first calls. Earlier ones take their place, unless the solver failed among them."""
        dim, rng = self._state.solver_dim, np.random.default_rng([self._seed, _DESIGN])
        count = max(exploration.design_size(dim), self._state.space.calls_to_try_each_state + 1)
        if not len(history.earlier_failures_within(exploration.reach(search.USUAL_PF))):
            count = max(count - self._emulator.earlier_calls, 1)
        doubtful = search.doubtful_points(history, self._emulator)
        count = in_rounds(count + len(doubtful), width) - len(doubtful)
        widths = (self._tuning.design_width_of_cases,) * 2 if self._has_cases else self._tuning.design_widths
        u = exploration.first_design(count, dim, widths, rng)
        return exploration.padded(np.vstack([self._state.space.spread_out(u), doubtful]), self.dim)

    def plan(
        self, history: History, model: Model, start: Mixture | None, width: int, needs: Array, has_run_on: bool
    ) -> Plan:
        """`needs` weighs the targets. `has_run_on` says that a chance to stop was not taken."""
        rng = np.random.default_rng([self._seed, *self._streams, len(history.batches)])
        anchors = proposal.anchors(history, self.targets[0], model, start, self.dim, self._tuning.anchors)
        adapted = proposal.adapt(self.targets, model, start, anchors, rng)
        density = proposal.defensive(adapted, anchors)

        size = self._batch_size(history, width)
        u = rounded(density.sample(self._pool_size(history, model, size, has_run_on, bool(adapted.fans)), rng))
        pool = acquisition.Pool(u, np.exp(density.log_weights(u)), model(u), self._collapse_share(model))

        called, s = history.with_earlier()
        is_shortened = history.related.calls > 0 and not history.related.is_between
        hindsight = hindsight_of(model, called, s, self._state.solver_dim, is_shortened, self._tuning.search)
        calibration = Calibration(history, self._tuning.calibration)
        draws = self._tuning.draws
        if calibration.confirmations_due(history.batches[-1].surrogate_pf[0]):
            draws = replace(draws, failing_share=draws.failing_share_once_misled)

        def draw(count: int) -> Batch:
            return acquisition.draw(pool, self.targets, count, needs, draws, rng)

        batch = draw(size)
        failed = self.targets[0].values(called, np.nan_to_num(s, nan=-np.inf)) > 0.5
        searches = self.search.plan(batch, calibration, failed, adapted.mixture, hindsight, width, rng)
        searches = with_untried_cases(searches, self._state.space, called, batch.u)
        batch = _with_predictions(self._with_search(batch, searches), model)
        return Plan(batch, adapted.mixture if batch.sees_failure else None, lambda count: draw(count).u)

    def unscored(self, u: Array) -> Batch:
        return Batch.unscored(u, len(self.targets), self._state.modes)

    def _collapse_share(self, model: Model) -> float:
        """A call that diverges tells its load at collapse, where one that finishes tells only that it held."""
        emulator, tuning = self._emulator, self._tuning.draws
        known = np.count_nonzero(emulator.reached > 0)
        snapped = emulator.far_past_the_limit(slice(None)).any(axis=1).sum()  # they were as sure to diverge
        is_wanted = known > 0 and known + snapped < tuning.collapses_per_variable * self._state.solver_dim
        return tuning.collapse_share if model.solver_failure and is_wanted else 0.0

    def _batch_size(self, history: History, width: int) -> int:
        share = np.interp(len(history), SETTINGS.batch_share_sizes, SETTINGS.batch_shares)
        size = max(SETTINGS.smallest_batch, int(share * len(history)))
        lacking = self._tuning.interval.fewest_scored - int(history.scored.sum())
        return in_rounds(min(size, lacking) if lacking > 0 else size, width)

    def _pool_size(self, history: History, model: Model, size: int, has_run_on: bool, has_fans: bool) -> int:
        """The pool grows while it, and not the surrogate, is what keeps a run going, as far as time allows."""
        last = history.batches[-1]
        is_limiting = (last.pool_variance * len(last.u) > SETTINGS.limiting_share * last.point_variance).any()
        scattering = max(target.scattering_dim for target in self.targets)
        least = max(SETTINGS.pool + SETTINGS.pool_per_variable * scattering, SETTINGS.pool_per_call * size)
        least = int(SETTINGS.fanned_pool * least) if has_fans and is_limiting else least
        most = max(2 * SETTINGS.pool, min(SETTINGS.largest_pool, SETTINGS.pool_numbers // self.dim))
        wanted = min(last.pool_size * (2 if has_run_on and is_limiting else 1), _affordable_pool(history, model))
        return min(max(wanted, least), most)

    def _with_search(self, batch: Batch, searches: SearchPlan) -> Batch:
        count, kept = len(searches.u), max(len(batch.u) - len(searches.u), 0)
        return replace(
            batch,
            u=np.vstack([batch.u[:kept], exploration.padded(searches.u, self.dim)]),
            gain=np.r_[batch.gain[:kept], np.zeros(count)],
            expected=np.vstack([batch.expected[:kept], np.zeros((count, len(self.targets)))]),
            searches_due=searches.due,
            unexplained_failures=searches.unexplained_failures,
        )


def _affordable_pool(history: History, model: Model) -> int:
    """A point's prediction takes a time in proportion to the calls that were fitted, and some more."""
    fitted = np.cumsum([len(batch.u) for batch in history.batches])
    costs = np.minimum(fitted, learner.SETTINGS.most_points) + SETTINGS.point_overhead
    if model.field or model.coarse or any(predictor.pieces for predictor in model.predictors):
        costs = SETTINGS.dearer_points * costs
    costs = costs + SETTINGS.column_cost * (model.field.width if model.field else 0)
    spent = costs[:-1] @ [batch.pool_size for batch in history.batches[1:]]
    allowed = SETTINGS.pool_work[0] + SETTINGS.pool_work[1] * fitted[-1]
    return int(SETTINGS.pool_work_share * (allowed - spent) / costs[-1])


def _with_predictions(batch: Batch, model: Model) -> Batch:
    posterior = model(batch.u)
    return replace(
        batch,
        mean=np.where(model.regressed, posterior.mean, np.nan),
        std=posterior.std / model.calibration,
        calibration=model.calibration,
        output_transforms=np.array([predictor.output_transform.as_array() for predictor in model.predictors]),
        caps=np.array([predictor.cap for predictor in model.predictors]),
    )


def in_rounds(count: int, width: int) -> int:
    return width * math.ceil(count / width)
