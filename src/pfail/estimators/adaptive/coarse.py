"""A coarse model's part in a run: it is tried on a few calls, explored, and then learnt along with the fine one.

It only shapes the surrogate. The estimate is scored on the fine model's calls, as in any run.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pfail.common.errors import in_the_coarse_model
from pfail.common.types import Array, Arrays
from pfail.estimators.adaptive.earlier import Earlier
from pfail.estimators.adaptive.history import History
from pfail.estimators.adaptive.model import Model
from pfail.models.link import Link, fit_link, gain_of
from pfail.models.predictor import Predictor
from pfail.models.scales import PHYSICAL, Points, Views
from pfail.problem.limit_state import Calls, LimitState
from pfail.problem.outputs import Outputs

if TYPE_CHECKING:
    from pfail.estimators.adaptive.run import AdaptiveRun


@dataclass(frozen=True)
class CoarseSettings:
    trial_calls: int = 6  # of both models, on which the coarse one is judged
    least_gain: float = 2.0  # nats of evidence on those calls; an unrelated model seldom shows as much
    dearest: float = 0.25  # as a share of a fine call; from there the pairs cost about what they save
    cheapest: float = 1e-4
    exploring_cost: tuple[float, float] = (3.0, 0.08)  # in fine calls, and more for each variable
    exploring_cov: float = 0.05
    round_share: float = 0.12  # of the cost of a round's fine calls, for coarse ones near them
    limiting_share: float = 0.6  # of the surrogate's spread, that must be the coarse one's for them to pay
    most_in_a_round: int = 30
    most_calls: int = 400  # more teach its surrogate little, and only pairs are then added
    narrowest_round: int = 4  # cheap calls need not wait for a fit after every two
    memory: float = 0.85  # by which each call makes the misses before it count less
    slight_misses: float = 0.05  # of the responses' scatter; so little worse, it still saves the search's calls
    charted_pairs: int = 200


SETTINGS = CoarseSettings()
TOO_DEAR = f"a call of it costs over {SETTINGS.dearest:.0%} of a fine one"
USELESS = "it told too little of the fine model in the first calls"


class _Pairs(NamedTuple):
    points: Points
    fine: Array
    coarse: Array


class CoarseModel:
    """`run` is of the coarse model alone, in the fine one's standard space."""

    def __init__(self, fine: LimitState, earlier: Earlier, state: LimitState, run: "AdaptiveRun") -> None:
        self._fine, self._state, self._run, self._views = fine, state, run, Views(fine.problem)
        self._earlier, fitter = earlier, run.planner.fitter
        self._paired = earlier.responses_of(fitter.earlier, self._views, fitter.views)
        """Its responses at the points of the fine calls, in their order, the earlier ones first."""
        self.cost, self.why_dropped = fine.problem.coarse_cost, ""
        self.is_explored = False

    @property
    def is_in_use(self) -> bool:
        return self.is_explored and not self.why_dropped

    def can_be_judged(self, design: int) -> bool:
        """Earlier calls shorten the first `design`, and may have been made without a coarse model."""
        return not len(self._earlier) or design + (~np.isnan(self._paired[:, 0])).sum() >= SETTINGS.trial_calls

    def solve(self, paired: Array, memory: Arrays) -> None:
        """At the points of the next fine calls, and at those that the plan has added for it."""
        if "dropped" in memory:
            self.why_dropped = "the fine model's own calls soon predicted it better"
        if not self.why_dropped:
            u = np.vstack([paired, memory.get("u", paired[:0])])
            s, outputs = self._solve(u)
            self._run.observe(u, s, outputs)
            self._paired = np.vstack([self._paired, s[: len(paired)]])

    def judge(self, history: History, design: Array) -> None:
        """After the first fine calls: drop it, or else solve it on the whole `design` and explore it."""
        coarse, fine = self._state.calls, self._fine.calls
        self.cost = self.cost or float(fine.remember("coarse cost", lambda: measured_cost(coarse, fine))["cost"])
        self._state.calls.charge(self.cost)
        if self.cost > SETTINGS.dearest:
            self.why_dropped = TOO_DEAR
        elif not self._helps(history):
            self.why_dropped = USELESS
        else:
            self._explore(design)

    def linked(self, model: Model, history: History, memory: Arrays, rows: Array) -> Model:
        """The `model` with the coarse one behind each mode that it has predicted better, fitted to these `rows`.

        They count the earlier calls first.
        """
        misses = memory.get("misses", np.zeros((2, self._state.modes)))
        pairs = self._pairs(history, rows)
        slight = SETTINGS.slight_misses * pairs.fine.std(axis=0) if len(pairs.fine) else 0.0
        links = self._links(pairs, (misses[0] <= misses[1] + slight) & model.regressed)
        if not links:
            return model
        predictors = [
            Predictor(self._views, PHYSICAL, links[k].warp, None) if k in links else own
            for k, own in enumerate(model.predictors)
        ]
        return replace(model, predictors=predictors, links=links, coarse=self._run.surrogate(), alone=model)

    def reviewed(self, history: History, memory: Arrays) -> Arrays:
        """The memory, with how far the latest calls were from the predictions with the coarse model and without."""
        if "predicted" not in memory:
            return memory
        s, misses = history.s[history.batch == history.batch[-1]], memory["misses"]
        for true, predicted in zip(s, memory["predicted"], strict=False):
            misses = SETTINGS.memory * misses + np.nan_to_num(np.abs(predicted - true))
        return {"misses": misses}

    def planned(self, model: Model, u: Array, candidates: Array, memory: Arrays) -> Arrays:
        """What the next plan must know of a batch at `u`. The coarse model is also solved at some `candidates`."""
        if model.alone is None or model.coarse is None:
            return {"dropped": np.array(True)}
        count = min(round(SETTINGS.round_share * len(u) / (self.cost or 1)), SETTINGS.most_in_a_round)
        count = max(min(count, SETTINGS.most_calls - len(self._run.history)), 0)
        coarse, whole = model.coarse(candidates), model(candidates).std / model.calibration
        shares = (np.median(link.doubt(*coarse.responses(k)) / whole[:, k]) for k, link in model.links.items())
        count *= bool(max(shares) > SETTINGS.limiting_share)
        predicted = np.stack([model.response(u), model.alone.response(u)], axis=1)
        return {"misses": np.zeros(predicted.shape[1:])} | memory | {"u": candidates[:count], "predicted": predicted}

    def details(self, history: History) -> dict[str, Any]:
        sign, fine = self._fine.signs[0], np.r_[self._earlier.s[:, 0], history.s[:, 0]]
        rows = slice(min(len(self._paired), len(fine), SETTINGS.charted_pairs))
        pairs = {"fine": sign * fine[rows], "coarse": sign * self._paired[rows, 0]}
        return {"coarse_cost": self.cost, "coarse_dropped": self.why_dropped, "coarse_pairs": pairs}

    def _solve(self, u: Array) -> tuple[Array, Outputs | None]:
        """It may fail anywhere but at the median point, where that shows a fault in its set-up."""
        with in_the_coarse_model():
            return self._state.solve(u, trial=np.asarray(u.any(axis=1)))

    def _explore(self, design: Array) -> None:
        run, state = self._run, self._state
        run.observe(design, *self._solve(design))
        allowance = SETTINGS.exploring_cost[0] + SETTINGS.exploring_cost[1] * state.solver_dim
        width = state.calls.width * -(-SETTINGS.narrowest_round // state.calls.width)
        batch = run.plan(width)
        while len(run.history) + len(batch.u) <= min(allowance / (self.cost or 1), SETTINGS.most_calls / 2):
            run.tell(run.issue(batch, len(batch.u)), *self._solve(batch.u))
            batch = run.plan(width)
            if all(each.meets(SETTINGS.exploring_cov) or each.stalled for each in run.of_targets()):
                break
        self.is_explored = True

    def _helps(self, history: History) -> bool:
        pairs = self._pairs(history, np.arange(len(self._earlier) + len(history)))
        links = self._links(pairs, np.ones(self._state.modes))
        return any(gain_of(link, pairs.points, pairs.fine[:, k]) > SETTINGS.least_gain for k, link in links.items())

    def _pairs(self, history: History, rows: Array) -> _Pairs:
        """Of those `rows` at which both models gave an answer."""
        points, fine = self._earlier.points + self._views.points(history.u), np.vstack([self._earlier.s, history.s])
        rows = rows[~np.isnan(fine[rows, 0] + self._paired[rows, 0])]
        return _Pairs(points[rows], fine[rows], self._paired[rows])

    def _links(self, pairs: _Pairs, wanted: Array) -> dict[int, Link]:
        points, fine, coarse = pairs
        links = {k: fit_link(self._views, points, fine[:, k], coarse[:, k]) for k in np.flatnonzero(wanted).tolist()}
        return {k: link for k, link in links.items() if link}


def measured_cost(coarse: Calls, fine: Calls) -> Arrays:
    """To a power of two, so that the noise of timing seldom changes a run."""
    cheap, dear = (calls.solver_seconds / calls.calls for calls in (coarse, fine))
    return {"cost": np.array(2.0 ** np.round(np.log2(max(cheap / (dear + 1e-9), SETTINGS.cheapest))))}
