"""A coarse model's part in an optimisation: it is optimised first, and then tied to the fine one."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pfail.common.errors import in_the_coarse_model
from pfail.common.types import Array
from pfail.estimators.adaptive.coarse import SETTINGS as OF_A_RUN
from pfail.estimators.adaptive.coarse import TOO_DEAR, USELESS, measured_cost
from pfail.estimators.adaptive.model import Fitter, Model
from pfail.models.link import Link, fit_link, gain_of
from pfail.models.predictor import Predictor
from pfail.models.scales import PHYSICAL
from pfail.questions.design.search import Search
from pfail.questions.design.workshop import Workshop
from pfail.variables.mixture import rounded


@dataclass(frozen=True)
class CoarseSettings:
    exploring_cost: tuple[float, float] = (2.0, 0.1)  # in fine calls, and more for each variable
    narrowest_round: int = 4  # cheap calls need not wait for a fit after every two
    compared: int = 16  # latest calls' points, at which a link must be surer than the fine calls alone


SETTINGS = CoarseSettings()


class CoarseHelp:
    def __init__(self, fine: Workshop, coarse: Workshop, cost: float | None) -> None:
        self._fine, self._coarse, self.cost, self.why_dropped = fine, coarse, cost, ""
        self._pairs: list[tuple[Array, Array, Array, Array]] = []
        """A design, a point, and the fine and the coarse response there."""

    def begin(self, search: Search) -> None:
        """Try both models on a few calls. If they go together, move the `search` to the coarse model's optimum."""
        fine, ledger = self._fine, self._fine.ledger
        designs, u = search.first_calls(OF_A_RUN.trial_calls, ledger.width)
        u[1:, fine.state_at(designs[0]).solver_dim :] = _spare(u[1:], fine.state_at(designs[0]).solver_dim)
        count = ledger.affordable(len(u))
        fine.on_solved = self._pair
        with in_the_coarse_model():  # a fault in its set-up shows before any fine call is paid for
            self._coarse.solve(designs[:1], u[:1], False)
        fine.solve(designs[:count], u[:count], np.arange(count) > 0)
        ledger.turn()
        timed = self.cost or ledger.remember("coarse cost", lambda: measured_cost(self._coarse.ledger, ledger))["cost"]
        self._coarse.ledger.charge(cost := float(timed))
        self.cost = cost
        self.why_dropped = TOO_DEAR if cost > OF_A_RUN.dearest else "" if self._helps(designs[0]) else USELESS
        if self.why_dropped:
            fine.on_solved = None
            return
        own, allowance = Search(self._coarse, search.design), np.dot(SETTINGS.exploring_cost, [1, search.size])
        with in_the_coarse_model():
            own.begin()
            for _ in own.rounds(ledger.width * -(-SETTINGS.narrowest_round // ledger.width)):
                if self._coarse.ledger.calls >= min(allowance / cost, OF_A_RUN.most_calls / 2):
                    break
        search.design, fine.helper = own.design, self._linked

    def details(self) -> dict[str, object]:
        sign = self._fine.state_at(self._pairs[0][0]).signs[0] if self._pairs else 1.0
        pairs = self._pairs[: OF_A_RUN.charted_pairs]
        shown = {"fine": [sign * pair[2][0] for pair in pairs], "coarse": [sign * pair[3][0] for pair in pairs]}
        return {"coarse_cost": self.cost, "coarse_dropped": self.why_dropped, "coarse_pairs": shown}

    def _pair(self, designs: Array, u: Array, s: Array) -> None:
        with in_the_coarse_model():
            coarse = self._coarse.solve(designs, u)
        self._pairs += [
            pair for pair in zip(designs, u, s, coarse, strict=True) if not np.isnan(pair[2] + pair[3]).any()
        ]

    def _helps(self, design: Array) -> bool:
        return bool(self._links(Fitter([self._fine.state_at(design)], self._fine.chooser, self._fine.seed)))

    def _links(self, fitter: Fitter) -> dict[int, Link]:
        """For the modes in which the coarse model tells something of the fine one."""
        if not self._pairs:
            return {}
        views = fitter.views
        each = [views.under(self._fine.state_at(design).problem).points(u[None]) for design, u, *_ in self._pairs]
        points, (fine, coarse) = sum(each[1:], each[0]), np.array([pair[2:] for pair in self._pairs]).swapaxes(0, 1)
        links = {k: fit_link(views, points, fine[:, k], coarse[:, k]) for k in range(fine.shape[1])}
        return {
            k: link for k, link in links.items() if link and gain_of(link, points, fine[:, k]) > OF_A_RUN.least_gain
        }

    def _linked(self, design: Array, fitter: Fitter, alone: Model) -> Callable[[Model], Model]:
        self._coarse.ledger.turn()
        coarse, links = self._coarse.fit(design)[0], self._links(fitter)

        def improve(model: Model) -> Model:
            predictors = [
                Predictor(model.views, PHYSICAL, links[k].warp, None) if k in links else own
                for k, own in enumerate(model.predictors)
            ]
            return replace(model, predictors=predictors, links=links, coarse=coarse) if links else model

        u = np.array([pair[1] for pair in self._pairs[-SETTINGS.compared :]])
        with_it, without = (_spreads(model, u) for model in (improve(alone), alone))
        is_few = len(self._fine.ledger) <= self._fine.whole.space.response_dim + 2  # too few to know their own error
        links = {k: link for k, link in links.items() if is_few or with_it[k] < without[k]}
        return improve


def _spreads(model: Model, u: Array) -> dict[int, float]:
    posterior = model(u)
    return {k: float(np.median(np.abs(np.subtract(*posterior.responses(k))))) for k in range(len(model.predictors))}


def _spare(u: Array, solver_dim: int) -> Array:
    """Values of the variables that only the checks read, so that a link sees them act alike in both models."""
    return rounded(np.random.default_rng(0).standard_normal((len(u), u.shape[1] - solver_dim)))
