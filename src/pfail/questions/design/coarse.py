"""A coarse model's part in an optimisation: it is tried on a few calls, and then optimised first."""

from typing import Any

import numpy as np

from pfail.common.errors import in_the_coarse_model
from pfail.common.types import Array
from pfail.estimators.adaptive.coarse import SETTINGS, Trial
from pfail.estimators.adaptive.loop import in_batches
from pfail.estimators.adaptive.planner import in_rounds
from pfail.questions.design.emulator import DesignEmulator
from pfail.questions.design.search import Search

_JOINT = "a design cannot learn from one where a check mixes the outputs with time or with other random variables"


class CoarseHelp:
    def __init__(self, fine: DesignEmulator, coarse: DesignEmulator, cost: float | None) -> None:
        self._fine, self._coarse = fine, coarse
        self.trial = Trial(cost, fine.calls_made, coarse.calls_made)

    def begin(self, search: Search) -> None:
        """If the two models go together, the `search` moves to the coarse one's optimum."""
        fine, coarse, width = self._fine, self._coarse, self._fine.calls_made.width
        if fine.state_at(search.design).is_joint:  # S then reads variables that no stored call holds
            self.trial.why_dropped = _JOINT
            return
        designs, u = search.first_calls(SETTINGS.trial_calls, width)
        count = fine.calls_made.affordable(len(u))
        calls = designs[:count], u[:count], np.arange(count) > 0
        with in_the_coarse_model():  # a fault in its set-up shows before any fine call is paid for
            coarse.solve(*calls)
        fine.solve(*calls)
        self.trial.judge(fine.solved(search.design), coarse.solved(search.design))
        if self.trial.why_dropped:
            return
        own = Search(coarse, search.design)
        with in_the_coarse_model():
            for _ in in_batches(own, in_rounds(SETTINGS.narrowest_round, width)):
                if coarse.calls_made.calls >= self.trial.most_exploring_calls(search.size):
                    break
        search.design, search.has_begun = own.design, True
        fine.lean_on(coarse)

    def details(self, design: Array) -> dict[str, Any]:
        sign = self._fine.state_at(design).signs[0]
        return self.trial.details(self._fine.solved(design), self._coarse.solved(design), sign)
