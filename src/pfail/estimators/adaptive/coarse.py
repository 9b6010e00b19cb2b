"""A run with a coarse model, which is tried on a few calls, explored, and then learnt along with the fine one.

It only shapes the surrogate. The estimate is scored on the fine model's calls, as in any run.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pfail.common.errors import in_the_coarse_model
from pfail.common.types import Array, Arrays
from pfail.estimators.adaptive.batch import Batch, CallId
from pfail.estimators.adaptive.exploration import padded
from pfail.estimators.adaptive.loop import in_batches
from pfail.estimators.adaptive.planner import Plan, in_rounds
from pfail.estimators.adaptive.question import Question
from pfail.estimators.adaptive.run import AdaptiveRun
from pfail.models.focused import FocusedEmulator, WarmStart
from pfail.models.input_transforms import InputTransforms
from pfail.models.model import Model
from pfail.models.multi_fidelity import Pairs
from pfail.models.threads import one_thread
from pfail.problem.limit_state import Calls
from pfail.problem.outputs import Outputs
from pfail.variables.mixture import rounded


@dataclass(frozen=True)
class CoarseSettings:
    trial_calls: int = 6  # of both models, on which the coarse one is judged
    dearest: float = 0.25  # as a share of a fine call; from there the pairs cost about what they save
    cheapest: float = 1e-4
    exploring_cost: tuple[float, float] = (3.0, 0.08)  # in fine calls, and more for each variable
    exploring_cov: float = 0.05
    round_share: float = 0.12  # of the cost of a round's fine calls, for coarse ones near them
    limiting_share: float = 0.6  # of the surrogate's spread, that must be the coarse one's for them to pay
    most_in_a_round: int = 30
    most_calls: int = 400  # more teach its surrogate little, and only pairs are then added
    narrowest_round: int = 4  # cheap calls need not wait for a fit after every two
    fading: float = 0.85  # by which each call makes the misses before it count less
    slight_misses: float = 0.05  # of the responses' scatter; so little worse, it still saves the search's calls
    charted_pairs: int = 200


SETTINGS = CoarseSettings()
TOO_DEAR = f"a call of it costs over {SETTINGS.dearest:.0%} of a fine one"
USELESS = "it told too little of the fine model in the first calls"


class CoarseRun(AdaptiveRun):
    """Of the coarse model alone, in the fine one's standard space."""

    _most_calls = 0.0

    @property
    def wants_calls(self) -> bool:
        return len(self.history) + len(self.planned.u) <= self._most_calls

    def solve(self, batch: Batch) -> None:
        """It may fail anywhere but at the median point, where that shows a fault in its set-up."""
        with in_the_coarse_model():
            answers = self.state.solve(batch.u, trial=np.asarray(batch.u.any(axis=1)))
        self.tell(self.history.issue(batch, len(batch.u)), *answers)

    def observe(self, u: Array) -> Array:
        """S at points that it has not planned. They are not scored."""
        batch = self.planner.unscored(padded(u[:, : self.planner.dim], self.planner.dim))
        if self.history.batches:
            batch = replace(batch, surrogate_pf=self.history.batches[-1].surrogate_pf)
        self.solve(batch)
        return self.history.s[len(self.history) - len(u) :]

    def explore(self, design: Array, cost: float) -> None:
        self.observe(design)
        allowance = SETTINGS.exploring_cost[0] + SETTINGS.exploring_cost[1] * self.state.solver_dim
        self._most_calls = min(allowance / cost, SETTINGS.most_calls / 2)
        for _ in in_batches(self, in_rounds(SETTINGS.narrowest_round, self.state.calls.width)):
            if all(each.meets(SETTINGS.exploring_cov) or each.stalled for each in self.estimates()):
                break


class TwoModelRun(AdaptiveRun):
    def __init__(self, questions: Sequence[Question], emulator: FocusedEmulator, seed: int, coarse: CoarseRun) -> None:
        super().__init__(questions, emulator, coarse.tuning, seed)
        self._coarse, self._cost = coarse, self.state.problem.coarse_cost
        self._paired = _earlier_pairs(emulator, coarse.emulator)
        """The coarse model's S for each of the emulator's rows."""
        self._why_dropped, self._is_in_use = "", False
        self._coarse_s: dict[CallId, Array] = {}
        self._predicted: dict[CallId, Array] = {}
        """For each call that is out, S as predicted with the coarse model and without."""
        self._misses: list[Array] = []
        """Of those predictions, since the latest plan."""

    @property
    def can_be_judged(self) -> bool:
        """Earlier calls shorten the first design, and may have been made without a coarse model."""
        pairs = len(self.planner.design(self.history, 1)) + (~np.isnan(self._paired[:, 0])).sum()
        return not self.emulator.earlier_calls or pairs >= SETTINGS.trial_calls

    def plan(self, width: int | None = None, step: str | None = None) -> Batch:
        batch = super().plan(width, step)
        self._misses = []
        return batch

    def issue(self, batch: Batch, affordable: Callable[[int], int]) -> list[CallId]:
        """The coarse model is first solved at the same points, and at those that the plan has added for it."""
        handed_on, s = self.warm_start.coarse, self._paired[:0]
        if "dropped" in handed_on:
            self._why_dropped, self._is_in_use = "the fine model's own calls soon predicted it better", False
        if not self._why_dropped:
            paired = batch.u[: affordable(len(batch.u))]
            s = self._coarse.observe(np.vstack([paired, handed_on.get("u", paired[:0])]))
        elif len(self.history.batches) == 1 and not batch.pool_size:  # the rest of the first design
            self.history.design_batches = 2
        calls = super().issue(batch, affordable)
        self._coarse_s |= zip(calls, s, strict=False)
        self._predicted |= zip(calls, handed_on.get("predicted", ()), strict=False)
        return calls

    def tell(self, calls: Sequence[CallId], s: Array, outputs: Outputs | None = None) -> None:
        super().tell(calls, s, outputs)
        unpaired = np.full(self.state.modes, np.nan)
        self._paired = np.vstack([self._paired, *(self._coarse_s.pop(call, unpaired) for call in calls)])
        for call, true in zip(calls, s, strict=True):
            if call in self._predicted:
                self._misses.append(np.nan_to_num(np.abs(self._predicted.pop(call) - true)))
        if len(self.history.batches) == 1:
            self.state.calls.affordable(1)
            self._judge()

    def make_trial_calls(self) -> None:
        self.solve(self.plan())

    def other_calls(self) -> dict[str, Any]:
        pairs, sign = self._pairs(), self.state.signs[0]
        charted = sign * pairs.fine[:, 0], sign * pairs.coarse[:, 0]
        return super().other_calls() | details(self._cost, self._why_dropped, *charted)

    def _judge(self) -> None:
        """After the first fine calls: drop it, or else solve it on the whole design and explore it."""
        self._cost = charged_cost(self._cost, self._coarse.state.calls, self.state.calls)
        with one_thread():
            self._why_dropped = why_dropped(self._cost, self._pairs(), self.emulator.input_transforms)
        self._is_in_use = not self._why_dropped
        if self._is_in_use:
            self._coarse.explore(self.planner.design(self.history, self.state.calls.width), self._cost)

    def _next_batch(self, width: int) -> tuple[Batch, WarmStart]:
        """The first design has only a few points, unless the coarse model proves useless on them."""
        done = len(self.history.batches)
        if done == 0 or (done == 1 and self._why_dropped):
            design = self.planner.design(self.history, width)
            count = min(in_rounds(SETTINGS.trial_calls, width), len(design))
            trials = np.linspace(0, len(design) - 1, count).round().astype(int)
            u = np.delete(design, trials, axis=0) if done else design[trials]
            if len(u):
                return self.planner.unscored(u), self.warm_start
        if not self._is_in_use:
            return super()._next_batch(width)
        plan, model, warm_start = self._plan_from(replace(self.warm_start, coarse=self._reviewed()), width)
        return plan.batch, replace(warm_start, coarse=self._handed_on(plan, model, warm_start.coarse))

    def _fit(self, warm_start: WarmStart, rows: Array | None = None) -> tuple[Model, WarmStart]:
        """With the coarse model behind each mode that it has predicted better."""
        model, warm_start = super()._fit(warm_start, rows)
        if not self._is_in_use:
            return model, warm_start
        with_it, without = warm_start.coarse.get("misses", np.zeros((2, self.state.modes)))
        pairs = self._pairs(rows)
        slight = SETTINGS.slight_misses * pairs.fine.std(axis=0) if len(pairs.fine) else 0.0
        modes = np.flatnonzero((with_it <= without + slight) & model.regressed).tolist()
        links = pairs.links(model.input_transforms, modes)
        return model.linked(links, self._coarse.surrogate()) if links else model, warm_start

    def _reviewed(self) -> Arrays:
        """How far the latest calls were from the predictions with the coarse model and without."""
        if "misses" not in self.warm_start.coarse:
            return self.warm_start.coarse
        misses = self.warm_start.coarse["misses"]
        for latest in self._misses:
            misses = SETTINGS.fading * misses + latest
        return {"misses": misses}

    def _handed_on(self, plan: Plan, model: Model, reviewed: Arrays) -> Arrays:
        """What the next plan must know of this one, and where else the coarse model is to be solved."""
        if model.alone is None or model.coarse is None:
            return {"dropped": np.array(True)}
        u, candidates = plan.batch.u, plan.more_points(SETTINGS.most_in_a_round)
        count = min(round(SETTINGS.round_share * len(u) / (self._cost or 1)), SETTINGS.most_in_a_round)
        count = max(min(count, SETTINGS.most_calls - len(self._coarse.history)), 0)
        coarse, whole = model.coarse(candidates), model(candidates).std / model.calibration
        shares = (np.median(link.inherited_std(*coarse.responses(k)) / whole[:, k]) for k, link in model.links.items())
        if max(shares) <= SETTINGS.limiting_share:
            count = 0
        predicted = np.stack([model.response(u), model.alone.response(u)], axis=1)
        return {"misses": np.zeros(predicted.shape[1:])} | reviewed | {"u": candidates[:count], "predicted": predicted}

    def _pairs(self, rows: Array | None = None) -> Pairs:
        """Of the emulator's `rows`, those at which both models gave an answer."""
        points, fine = self.emulator.points, self.emulator.s
        rows = np.arange(len(fine)) if rows is None else rows
        rows = rows[~np.isnan(fine[rows, 0] + self._paired[rows, 0])]
        return Pairs(points[rows], fine[rows], self._paired[rows])


def charged_cost(stated: float | None, coarse: Calls, fine: Calls) -> float:
    """Of a coarse call, in fine ones. If it is not `stated`, it is timed. The budget counts it from now on."""

    def timed() -> Arrays:
        """To a power of two, so that the noise of timing seldom changes a run."""
        cheap, dear = (calls.solver_seconds / calls.calls for calls in (coarse, fine))
        return {"cost": np.array(2.0 ** np.round(np.log2(max(cheap / (dear + 1e-9), SETTINGS.cheapest))))}

    cost = stated or float(fine.remember("coarse cost", timed)["cost"])
    coarse.charge(cost)
    return cost


def why_dropped(cost: float, pairs: Pairs, input_transforms: InputTransforms) -> str:
    """An empty text if the coarse model is worth keeping."""
    if cost > SETTINGS.dearest:
        return TOO_DEAR
    return "" if pairs.helpful_links(input_transforms) else USELESS


def details(cost: float | None, why: str, fine: Array, coarse: Array) -> dict[str, Any]:
    """For a result. `fine` and `coarse` are the first mode's responses at the same points."""
    pairs = {"fine": fine[: SETTINGS.charted_pairs], "coarse": coarse[: SETTINGS.charted_pairs]}
    return {"coarse_cost": cost, "coarse_dropped": why, "coarse_pairs": pairs}


def _earlier_pairs(fine: FocusedEmulator, coarse: FocusedEmulator) -> Array:
    """The coarse model's S at the fine one's earlier points. It is NaN where it has no call."""
    found = np.full(fine.s.shape, np.nan)
    if fine.input_transforms.names == coarse.input_transforms.names:
        rows = {point.tobytes(): row for row, point in enumerate(rounded(coarse.earlier_points.x))}
        for row, point in enumerate(rounded(fine.earlier_points.x)):
            if point.tobytes() in rows:
                found[row] = coarse.s[rows[point.tobytes()]]
    return found
