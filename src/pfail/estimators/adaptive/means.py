"""The means of a user's own functions of the margins, estimated and verified as Pf is."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pfail.common.errors import InputError, Remark
from pfail.common.text import first_of
from pfail.common.types import Array, Arrays
from pfail.core.estimator import Estimate
from pfail.estimators.adaptive.question import Progress, Question, inner_answer, widened
from pfail.estimators.adaptive.targets import Target
from pfail.estimators.adaptive.weighted_target import Weighted
from pfail.models.model import Posterior
from pfail.problem.functions import explain
from pfail.problem.limit_state import LimitState

Function = Callable[[Arrays, Arrays], Any]
"""From the variables and each check's margin, both by name, a number from 0 to 1 for each point."""

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)  # they reach six standard deviations


class Integrand(Target):
    """It counts as 1 where the solver fails, as failure does."""

    def __init__(self, state: LimitState, name: str, function: Function) -> None:
        super().__init__(state)
        self._name, self._function = name, function

    def values(self, u: Array, s: Array) -> Array:
        is_solved = ~np.isnan(s[:, 0])
        values = np.ones(len(u))
        values[is_solved] = self._at(u[is_solved])(s[is_solved])
        return values

    def moments_if_solved(self, u: Array, posterior: Posterior) -> tuple[Array, Array]:
        """All modes are taken to err together. The calls correct that."""
        at, weights = self._at(u), _WEIGHTS / _WEIGHTS.sum()
        values = np.array([at(posterior.shifted(node).likeliest()) for node in _NODES])
        mean = weights @ values
        return np.log(np.maximum(mean, 1e-300)), np.log(np.maximum(weights @ (values - mean) ** 2, 1e-300))

    def _at(self, u: Array) -> Callable[[Array], Array]:
        """As a function of the responses at these points."""
        state = self.state
        variables, r = state.space.everything(u), state.capacity(u)

        def at(s: Array) -> Array:
            margins = dict(zip(state.problem.own_modes, state.margin(r, s).T, strict=False))
            try:
                with np.errstate(all="ignore"):
                    values = np.broadcast_to(np.asarray(self._function(variables, margins), dtype=float), len(u))
            except Exception as error:
                raise InputError(
                    f"The mean '{self._name}' needs a number for each point, but raised {explain(error)}. It is given "
                    f"the variables {first_of(list(variables), 8)} and the margins {first_of(list(margins), 8)}."
                ) from None
            outside = values[~((values >= 0) & (values <= 1))]
            if outside.size:
                raise InputError(
                    f"The mean '{self._name}' needs values from 0 to 1, and got {outside[0]:.4g}. Divide it by its "
                    "largest value, or bound it with np.clip."
                )
            return values

        return at


class WithMeans(Question):
    """Another question, and the means of some `functions` given the same evidence."""

    def __init__(self, question: Question, functions: Mapping[str, Function]) -> None:
        self._question, self._names, self.state = question, list(functions), question.state
        own: list[Target] = [Integrand(self.state, name, function) for name, function in functions.items()]
        for integrand in own:  # a mistake in one must show before any call is paid for
            u = np.zeros((2, self.state.dim))
            integrand.values(u, self.state.capacity(u) - np.array([[1.0], [-1.0]]))
        if self.state.problem.evidence:
            own = [Weighted(self.state, integrand) for integrand in own]
        self.targets, self.tolerances = question.targets + own, question.tolerances + [1.0] * len(own)

    def answer(self, estimates: list[Estimate], run: Progress, columns: slice) -> Estimate:
        first, means = inner_answer(self._question, estimates, run, columns)
        by_name = dict(zip(self._names, means, strict=True))
        complete = first.complete
        return replace(_with(first, by_name), complete=complete and (lambda: _with(complete(), by_name)))


def _with(estimate: Estimate, means: dict[str, Estimate]) -> Estimate:
    shown = {name: {"value": x.pf, "ci": widened(x).ci, "cov": x.cov} for name, x in means.items()}
    never_seen = [
        Remark(f"No call gave the function '{name}' a value over 0, so its mean has only an upper bound.")
        for name, mean in means.items()
        if not mean.pf
    ]
    return replace(
        estimate,
        further=[mean for mean in means.values() if not mean.stalled],
        details=estimate.details | {"means": shown},
        warnings=[*estimate.warnings, *never_seen],
    )
