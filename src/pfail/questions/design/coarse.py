"""A coarse model's part in an optimisation: it is optimised first, and then tied to the fine one."""

from dataclasses import dataclass

import numpy as np

from pfail.common.errors import in_the_coarse_model
from pfail.common.types import Array
from pfail.estimators.adaptive.coarse import SETTINGS as OF_A_RUN
from pfail.estimators.adaptive.coarse import charged_cost, details, why_dropped
from pfail.estimators.adaptive.loop import in_batches
from pfail.estimators.adaptive.planner import in_rounds
from pfail.models.focused import input_transforms_for
from pfail.models.input_transforms import InputTransforms
from pfail.models.model import Model
from pfail.models.multi_fidelity import MultiFidelity, Pairs
from pfail.questions.design.emulator import DesignEmulator
from pfail.questions.design.search import Search
from pfail.variables.mixture import rounded


@dataclass(frozen=True)
class CoarseSettings:
    exploring_cost: tuple[float, float] = (2.0, 0.1)  # in fine calls, and more for each variable
    compared: int = 16  # latest calls' points, at which a link must be surer than the fine calls alone


SETTINGS = CoarseSettings()


class CoarseHelp:
    def __init__(self, fine: DesignEmulator, coarse: DesignEmulator, cost: float | None) -> None:
        self._fine, self._coarse, self.cost, self.why_dropped = fine, coarse, cost, ""
        self._pairs: list[tuple[Array, Array, Array, Array]] = []
        """A design, a point, and the fine and the coarse response there."""

    def begin(self, search: Search) -> None:
        """Try both models on a few calls. If they go together, move the `search` to the coarse model's optimum."""
        fine, calls_made = self._fine, self._fine.calls_made
        designs, u = search.first_calls(OF_A_RUN.trial_calls, calls_made.width)
        u[1:, fine.state_at(designs[0]).solver_dim :] = _spare(u[1:], fine.state_at(designs[0]).solver_dim)
        count = calls_made.affordable(len(u))
        fine.on_solved = self._pair
        with in_the_coarse_model():  # a fault in its set-up shows before any fine call is paid for
            self._coarse.solve(designs[:1], u[:1], False)
        fine.solve(designs[:count], u[:count], np.arange(count) > 0)
        calls_made.turn()
        self.cost = cost = charged_cost(self.cost, self._coarse.calls_made, calls_made)
        input_transforms = input_transforms_for(fine.state_at(designs[0]).problem, calls_made.dataset)
        self.why_dropped = why_dropped(cost, self._as_pairs(input_transforms), input_transforms)
        if self.why_dropped:
            fine.on_solved = None
            return
        own, allowance = Search(self._coarse, search.design), np.dot(SETTINGS.exploring_cost, [1, search.size])
        with in_the_coarse_model():
            for _ in in_batches(own, in_rounds(OF_A_RUN.narrowest_round, calls_made.width)):
                if self._coarse.calls_made.calls >= min(allowance / cost, OF_A_RUN.most_calls / 2):
                    break
        search.design, search.has_begun, fine.coarse_fit = own.design, True, self._fit

    def details(self) -> dict[str, object]:
        sign = self._fine.state_at(self._pairs[0][0]).signs[0] if self._pairs else 1.0
        fine, coarse = (sign * np.array([pair[side][0] for pair in self._pairs]) for side in (2, 3))
        return details(self.cost, self.why_dropped, fine, coarse)

    def _pair(self, designs: Array, u: Array, s: Array) -> None:
        with in_the_coarse_model():
            coarse = self._coarse.solve(designs, u)
        pairs = zip(designs, u, s, coarse, strict=True)
        self._pairs += [pair for pair in pairs if not np.isnan(pair[2] + pair[3]).any()]

    def _as_pairs(self, input_transforms: InputTransforms) -> Pairs:
        each = (
            input_transforms.under(self._fine.state_at(design).space).points(u[None]) for design, u, *_ in self._pairs
        )
        points = sum(each, input_transforms.no_points())
        sides = np.reshape([pair[2:] for pair in self._pairs], (-1, 2, len(self._fine.whole.modes)))
        return Pairs(points, sides[:, 0], sides[:, 1])

    def _fit(self, design: Array, alone: Model) -> tuple[dict[int, MultiFidelity], Model]:
        """Only the links that are surer than the fine calls `alone`."""
        self._coarse.calls_made.turn()
        coarse = self._coarse.fit(design)[0]
        links = self._as_pairs(alone.input_transforms).helpful_links(alone.input_transforms)
        if len(self._fine.calls_made) <= self._fine.whole.space.response_dim + 2:  # too few to know their own error
            return links, coarse
        u = np.array([pair[1] for pair in self._pairs[-SETTINGS.compared :]])
        with_it, without = (_spreads(model, u) for model in (alone.linked(links, coarse), alone))
        return {k: link for k, link in links.items() if with_it[k] < without[k]}, coarse


def _spreads(model: Model, u: Array) -> dict[int, float]:
    posterior = model(u)
    return {k: float(np.median(np.abs(np.subtract(*posterior.responses(k))))) for k in range(len(model.predictors))}


def _spare(u: Array, solver_dim: int) -> Array:
    """Values of the variables that only the checks read, so that a link sees them act alike in both models."""
    return rounded(np.random.default_rng(0).standard_normal((len(u), u.shape[1] - solver_dim)))
