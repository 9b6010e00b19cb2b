"""Plans each batch: fit the surrogate, adapt a proposal on it, draw a pool, draw the calls, add the search's."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pfail.common.types import Array
from pfail.estimators.adaptive import acquisition, calibration, probes, proposal
from pfail.estimators.adaptive.batch import Batch
from pfail.estimators.adaptive.checkpoint import Memory
from pfail.estimators.adaptive.coarse import SETTINGS as COARSE
from pfail.estimators.adaptive.history import History
from pfail.estimators.adaptive.model import Fitter, Model
from pfail.estimators.adaptive.search import Search, SearchPlan
from pfail.estimators.adaptive.targets import Target, target_for
from pfail.estimators.adaptive.weighted_target import Weighted
from pfail.models import learner
from pfail.models.choice import Chooser
from pfail.problem.limit_state import LimitState
from pfail.variables.mixture import rounded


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
    outliers_from: tuple[int, int] = (2, 4)  # variables; in two, the calls soon fill the space and leave none room


SETTINGS = PlannerSettings()
_CALLS_PER_STATE = 2  # of a discrete variable, in the first design: one alone would pass for an outlier
_SEARCH, _DESIGN, _PLANS = 1, 2, 3  # streams of random numbers


class Planner:
    """Several `states` that share one response, as in a sweep, are served by the same calls."""

    def __init__(self, states: list[LimitState], chooser: Chooser, seed: int) -> None:
        self._state, self._seed = states[0], seed
        self.targets = [target_for(state, seed) for state in states]
        if self._state.problem.evidence:  # failure, failure with the evidence, and the evidence
            self.targets = [Target(self._state), Weighted(self._state, True), Weighted(self._state, False)]
        self.dim = max(target.dim for target in self.targets)
        self.fitter = Fitter(states, chooser, seed)
        self.search = Search(self._state.solver_dim, self.fitter.earlier, np.random.default_rng([seed, _SEARCH]))
        # With the random numbers that drew them, the earlier calls would not be independent of this run's.
        self._streams = [_PLANS, *filter(None, [len(self.fitter.earlier)])]

    def first(self, width: int) -> Batch:
        """With a coarse model to be judged, only a few points of the design."""
        u = self.design(width)
        return self._unscored(u[self._trial_rows(len(u), width)] if self.fitter.coarse else u)

    def rest_of_design(self, history: History, width: int) -> Batch | None:
        """It is due after all, once a coarse model has proved useless."""
        if not (self.fitter.coarse and self.fitter.coarse.why_dropped and len(history.batches) == 1):
            return None
        u = self.design(width)
        return self._unscored(rest) if len(rest := np.delete(u, self._trial_rows(len(u), width), axis=0)) else None

    def design(self, width: int) -> Array:
        dim, rng = self._state.solver_dim, np.random.default_rng([self._seed, _DESIGN])
        again = self.search.unsolved_before()  # where the solver fails is learnt anew, since it may have been an outage
        size = max(probes.design_size(dim), _CALLS_PER_STATE * self._state.space.most_states + 1)
        count = max(size - (0 if len(again) else len(self.fitter.earlier)), 1)
        u = probes.first_design(_in_rounds(count + len(again), width) - len(again), dim, rng)
        return probes.padded(np.vstack([self._state.space.spread_out(u), again]), self.dim)

    def plan(
        self, history: History, memory: Memory, width: int, needs: Array, has_run_on: bool
    ) -> tuple[Batch, Memory, Model]:
        """`needs` weighs the targets. `has_run_on` says that a chance to stop was not taken."""
        rng = np.random.default_rng([self._seed, *self._streams, len(history.batches)])
        coarse = self.fitter.coarse if self.fitter.coarse and self.fitter.coarse.is_in_use else None
        memory = replace(memory, coarse=coarse.reviewed(history, memory.coarse)) if coarse else memory
        model, memory = self.fitter.fit(history, memory)
        anchors = proposal.anchors(history, self.targets[0], model, memory.proposal, self.dim)
        adapted = proposal.adapt(self.targets, model, memory.proposal, anchors, rng)
        share = np.interp(len(history), SETTINGS.batch_share_sizes, SETTINGS.batch_shares)
        size = _in_rounds(max(SETTINGS.smallest_batch, int(share * len(history))), width)
        fitted, density = adapted.mixture, proposal.defensive(adapted, anchors)
        u = rounded(density.sample(self._pool_size(history, model, size, has_run_on, bool(adapted.fans)), rng))
        pool = acquisition.Pool(u, np.exp(density.log_weights(u)), model(u))
        called, s = history.with_earlier()
        hindsight = model.hindsight(called, s, self._state.solver_dim)
        outlier_rate = self._outlier_rate(history) * (not hindsight.has_pieces)  # they explain the misses behind them
        batch = acquisition.draw(pool, self.targets, size, needs, outlier_rate, rng)
        failed = self.targets[0].values(called, np.nan_to_num(s, nan=-np.inf)) > 0.5
        batch = self._with_search(batch, self.search.plan(batch, history, failed, fitted, hindsight, width, rng))
        if coarse:
            near = acquisition.draw(pool, self.targets, COARSE.most_in_a_round, needs, outlier_rate, rng).u
            memory = replace(memory, coarse=coarse.planned(model, batch.u, near, memory.coarse))
        return _with_predictions(batch, model), replace(memory, proposal=fitted if batch.sees_failure else None), model

    def _unscored(self, u: Array) -> Batch:
        return Batch.unscored(u, len(self.targets), self._state.modes)

    def _trial_rows(self, count: int, width: int) -> Array:
        return np.linspace(0, count - 1, min(_in_rounds(COARSE.trial_calls, width), count)).round().astype(int)

    def _pool_size(self, history: History, model: Model, size: int, has_run_on: bool, has_fans: bool) -> int:
        """The pool grows while it, and not the surrogate, is what keeps a run going, as far as time allows."""
        last = history.batches[-1]
        is_limiting = (last.pool_variance * len(last.u) > SETTINGS.limiting_share * last.point_variance).any()
        least = max(SETTINGS.pool + SETTINGS.pool_per_variable * self.dim, SETTINGS.pool_per_call * size)
        least = int(SETTINGS.fanned_pool * least) if has_fans and is_limiting else least
        most = max(2 * SETTINGS.pool, min(SETTINGS.largest_pool, SETTINGS.pool_numbers // self.dim))
        wanted = min(last.pool_size * (2 if has_run_on and is_limiting else 1), _affordable_pool(history, model))
        return min(max(wanted, least), most)

    def _outlier_rate(self, history: History) -> float:
        share = float(np.interp(self._state.solver_dim, SETTINGS.outliers_from, (0, 1)))
        return calibration.outlier_rate(history) * share

    def _with_search(self, batch: Batch, search: SearchPlan) -> Batch:
        count, kept = len(search.u), max(len(batch.u) - len(search.u), 0)
        return replace(
            batch,
            u=np.vstack([batch.u[:kept], probes.padded(search.u, self.dim)]),
            gain=np.r_[batch.gain[:kept], np.zeros(count)],
            expected=np.vstack([batch.expected[:kept], np.zeros((count, len(self.targets)))]),
            searches_due=search.due,
            unexplained_failures=search.unexplained_failures,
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
        warps=np.array([predictor.warp.as_array() for predictor in model.predictors]),
        caps=np.array([predictor.cap for predictor in model.predictors]),
    )


def _in_rounds(count: int, width: int) -> int:
    return width * math.ceil(count / width)
