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
from pfail.models.coarse import Solved, paired
from pfail.models.focused import FocusedEmulator, WarmStart
from pfail.models.model import Model
from pfail.models.threads import one_thread
from pfail.problem.limit_state import Calls
from pfail.problem.outputs import Outputs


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
    charted_pairs: int = 200


SETTINGS = CoarseSettings()
TOO_DEAR = f"a call of it costs over {SETTINGS.dearest:.0%} of a fine one"
USELESS = "it told too little of the fine model in the first calls"
OVERTAKEN = "the fine model's own calls soon gave a better fit"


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

    def observe(self, u: Array) -> None:
        """Solve it at points that it has not planned. They are not scored."""
        batch = self.planner.unscored(padded(u[:, : self.planner.dim], self.planner.dim))
        if self.history.batches:
            batch = replace(batch, surrogate_pf=self.history.batches[-1].surrogate_pf)
        self.solve(batch)

    def explore(self, most_calls: float) -> None:
        self._most_calls = most_calls
        for _ in in_batches(self, in_rounds(SETTINGS.narrowest_round, self.state.calls.width)):
            if all(each.meets(SETTINGS.exploring_cov) or each.stalled for each in self.estimates()):
                break


class Trial:
    """Whether a coarse model is worth keeping, and at what `cost`, in fine calls. One that is not stated is timed."""

    def __init__(self, cost: float | None, fine: Calls, coarse: Calls) -> None:
        self.cost, self._fine, self._coarse = cost, fine, coarse
        self.why_dropped = ""

    def judge(self, fine: Solved, coarse: Solved) -> None:
        """On the first calls of both. The budget counts the coarse ones from now on."""
        self.cost = self.cost or float(self._fine.remember("coarse cost", self._timed)["cost"])
        self._coarse.charge(self.cost)
        if self.cost > SETTINGS.dearest:
            self.why_dropped = TOO_DEAR
            return
        with one_thread():
            self.why_dropped = "" if paired(fine, coarse).shows_a_gain(fine.input_transforms) else USELESS

    def most_exploring_calls(self, dim: int) -> float:
        """Of the coarse model alone, in so many variables."""
        least, each = SETTINGS.exploring_cost
        return min((least + each * dim) / (self.cost or 1), SETTINGS.most_calls / 2)

    def details(self, fine: Solved, coarse: Solved, sign: float) -> dict[str, Any]:
        """For a result. Its chart has the first mode's responses, times their `sign`."""
        pairs, most = paired(fine, coarse), SETTINGS.charted_pairs
        charted = {"fine": sign * pairs.fine[:most, 0], "coarse": sign * pairs.coarse[:most, 0]}
        return {"coarse_cost": self.cost, "coarse_dropped": self.why_dropped, "coarse_pairs": charted}

    def _timed(self) -> Arrays:
        """To a power of two, so that the noise of timing seldom changes a run."""
        cheap, dear = (calls.solver_seconds / calls.calls for calls in (self._coarse, self._fine))
        return {"cost": np.array(2.0 ** np.round(np.log2(max(cheap / (dear + 1e-9), SETTINGS.cheapest))))}


class TwoModelRun(AdaptiveRun):
    def __init__(self, questions: Sequence[Question], emulator: FocusedEmulator, seed: int, coarse: CoarseRun) -> None:
        super().__init__(questions, emulator, coarse.tuning, seed)
        self._coarse = coarse
        self._trial = Trial(self.state.problem.coarse_cost, self.state.calls, coarse.state.calls)

    @property
    def can_be_judged(self) -> bool:
        """Earlier calls shorten the first design, and may have been made without a coarse model."""
        pairs = len(self.planner.design(self.history, 1)) + len(paired(*self._solved()).fine)
        return not self.emulator.earlier_calls or pairs >= SETTINGS.trial_calls

    def issue(self, batch: Batch, affordable: Callable[[int], int]) -> list[CallId]:
        """The coarse model is first solved at the same points, and at those that the plan has added for it."""
        added = self.warm_start.for_the_coarse_model
        if self.emulator.coarse and added is None:
            self._trial.why_dropped, self.emulator.coarse = OVERTAKEN, None
        if not self._trial.why_dropped:
            same = batch.u[: affordable(len(batch.u))]
            self._coarse.observe(same if added is None else np.vstack([same, added]))
        elif len(self.history.batches) == 1 and not batch.pool_size:  # the rest of the first design
            self.history.design_batches = 2
        return super().issue(batch, affordable)

    def tell(self, calls: Sequence[CallId], s: Array, outputs: Outputs | None = None) -> None:
        super().tell(calls, s, outputs)
        if len(self.history.batches) == 1:
            self.state.calls.affordable(1)
            self._judge()

    def make_trial_calls(self) -> None:
        self.solve(self.plan())

    def other_calls(self) -> dict[str, Any]:
        return super().other_calls() | self._trial.details(*self._solved(), self.state.signs[0])

    def _solved(self) -> tuple[Solved, Solved]:
        return self.emulator.solved(), self._coarse.emulator.solved()

    def _judge(self) -> None:
        """After the first fine calls: drop it, or else solve it on the whole design and explore it."""
        coarse, trial = self._coarse, self._trial
        trial.judge(*self._solved())
        if trial.why_dropped:
            return
        coarse.observe(self.planner.design(self.history, self.state.calls.width))
        coarse.explore(trial.most_exploring_calls(self.state.solver_dim))
        self.emulator.coarse = lambda: (coarse.emulator.solved(), coarse.surrogate())

    def _next_batch(self, width: int) -> tuple[Batch, WarmStart]:
        """The first design has only a few points, unless the coarse model proves useless on them."""
        done = len(self.history.batches)
        if done == 0 or (done == 1 and self._trial.why_dropped):
            design = self.planner.design(self.history, width)
            count = min(in_rounds(SETTINGS.trial_calls, width), len(design))
            trials = np.linspace(0, len(design) - 1, count).round().astype(int)
            u = np.delete(design, trials, axis=0) if done else design[trials]
            if len(u):
                return self.planner.unscored(u), self.warm_start
        plan, model, warm_start = self._plan_from(self.warm_start, width)
        return plan.batch, replace(warm_start, for_the_coarse_model=self._added_points(plan, model))

    def _added_points(self, plan: Plan, model: Model) -> Array | None:
        """For the coarse model alone, while it is its own surrogate that leaves the fine one's unsure."""
        if model.coarse is None:
            return None
        candidates = plan.more_points(SETTINGS.most_in_a_round)
        coarse, whole = model.coarse(candidates), model(candidates).std / model.calibration
        shares = (np.median(link.inherited_std(*coarse.responses(k)) / whole[:, k]) for k, link in model.links.items())
        if max(shares) <= SETTINGS.limiting_share:
            return candidates[:0]
        wanted = round(SETTINGS.round_share * len(plan.batch.u) / (self._trial.cost or 1))
        left = max(SETTINGS.most_calls - len(self._coarse.history), 0)
        return candidates[: min(wanted, left)]
