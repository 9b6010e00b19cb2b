"""What a user asks of one run."""

import numbers
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from pfail.common.errors import InputError, as_path, brief, real, whole
from pfail.core.estimator import Estimate, Estimator
from pfail.estimators.adaptive.method import Adaptive

if TYPE_CHECKING:
    from pfail.estimators.adaptive.run import AdaptiveRun

DEFAULT_COV = 0.05
MAX_MEANS = 50
PathLike = str | os.PathLike[str]


@dataclass
class Request:
    """What the user asked of one run, checked."""

    method: Estimator
    cov: float | None = None
    budget: int | None = None
    seed: int | None = None
    fresh: bool = False
    retry_failed: bool = False
    learn_from: PathLike | None = None
    keep_all: bool = False
    eager: bool = False
    means: Mapping[str, Any] = field(default_factory=dict)
    """Functions whose means are wanted beside Pf."""
    on_start: Callable[["AdaptiveRun"], None] | None = None
    """For a caller that needs the run's surrogate. A stored run is then replayed, and not just read."""
    question: str = ""
    """What else names the run, where it asks for more than the problem's Pf."""

    among: tuple[str, ...] = ()
    """The runs to whose calls learning from the store is held, if any."""

    @property
    def is_unverified(self) -> bool:
        """Whether Pf is to come from earlier calls alone."""
        return isinstance(self.budget, numbers.Real) and self.budget == 0 and self.budget is not False

    @property
    def may_learn_from_the_store(self) -> bool:
        """With a seed, or a fresh one, the answer must not depend on what the store holds."""
        return isinstance(self.method, Adaptive) and self.seed is None and not self.fresh and self.learn_from is None

    def is_met_by(self, estimates: list[Estimate]) -> bool:
        """Whether no further call is wanted."""
        return all(estimate.meets(self.cov) or estimate.stalled for estimate in estimates)

    def __post_init__(self) -> None:
        name = self.method.name
        for flag in ("fresh", "retry_failed", "keep_all", "eager"):
            value = getattr(self, flag)
            if np.ndim(value):
                raise InputError(f"{flag} must be True or False, not {brief(value)}.")
            setattr(self, flag, bool(value))
        self._check_limits()
        self._check_means()
        if self.seed is not None:
            self.seed = whole("seed", self.seed, 0, 2**128)
            if self.fresh:
                raise InputError("fresh draws a new seed, so it cannot go with a given seed. Leave out one.")
        if self.learn_from is not None:
            as_path("learn_from", self.learn_from)
        if self.learn_from is not None and not isinstance(self.method, Adaptive):
            raise InputError(f"Only the adaptive method learns from earlier calls, not '{name}'. Leave out learn_from.")

    def _check_limits(self) -> None:
        method = self.method
        if method.fixed_size and self.cov is not None:
            fix = "Leave out cov or n." if hasattr(method, "n") else "Leave out cov, or use a sampling method."
            raise InputError(f"The method '{method.name}' has a fixed size here, so it cannot aim at a cov too. {fix}")
        if not method.fixed_size:
            self.cov = DEFAULT_COV if self.cov is None else real("cov (0.05 means 5%)", self.cov, 0, 1)
        if self.is_unverified:
            self._learn_only()
        elif self.budget is not None:
            self.budget = whole("budget", self.budget, 1, 10**15)
        elif getattr(method, "n", None) is None:
            self.budget = method.cap

    def _check_means(self) -> None:
        if not isinstance(self.means, Mapping) or not all(map(callable, self.means.values())):
            raise InputError(f'means maps names to functions, as {{"loss": loss}}, not {brief(self.means)}.')
        if len(self.means) > MAX_MEANS:
            raise InputError(f"A run takes at most {MAX_MEANS} means, not {len(self.means):,}. Split them over runs.")
        if self.means and not isinstance(self.method, Adaptive):
            raise InputError(f"Only the adaptive method gives means, not '{self.method.name}'. Leave out the method.")

    def _learn_only(self) -> None:
        if not isinstance(self.method, Adaptive):
            raise InputError(f"Only the adaptive method can do with a budget of 0, not '{self.method.name}'. Raise it.")
        self.budget, self.eager, self.learn_from = 0, False, "store" if self.learn_from is None else self.learn_from
