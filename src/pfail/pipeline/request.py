"""What a user asks of one run."""

import math
import numbers
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pfail.common.durations import seconds_of
from pfail.common.errors import InputError, as_path, brief, one_of, real, whole
from pfail.core.estimator import Estimator
from pfail.estimators.adaptive.method import Adaptive

if TYPE_CHECKING:
    from pfail.estimators.adaptive.question import Extension
    from pfail.estimators.adaptive.run import AdaptiveRun

DEFAULT_COV = 0.05
MAX_MEANS = 50
PathLike = str | os.PathLike[str]


@dataclass
class Request:
    """What the user asked of one run, checked."""

    method: Estimator
    cov: float | None = None
    budget: int | str | None = None
    """Calls, or solver time."""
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
    extension: "Extension | None" = None
    question: str = ""
    """What else names the run, where it asks for more than the problem's Pf."""

    until: str | None = None
    target_beta: float | None = None
    """The one whose verdict ends the run."""
    has_maps: bool = False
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

    @property
    def most_calls(self) -> float:
        """A budget of time leaves the method its own cap."""
        if isinstance(self.budget, int):
            return self.budget
        return self.method.cap if getattr(self.method, "n", None) is None else math.inf

    @property
    def most_seconds(self) -> float:
        return seconds_of(self.budget) if isinstance(self.budget, str) else math.inf

    @property
    def limits(self) -> dict[str, Any]:
        """The arguments that say where the run ends."""
        return {"cov": self.cov, "budget": self.budget} | ({"until": self.until} if self.until else {})

    def aimed_at(self, problems_own: float | None) -> "Request":
        """With the problem's own target, if it has none."""
        target = problems_own if self.target_beta is None else self.target_beta
        if self.until and target is None:
            raise InputError("A run until the verdict needs a target. Give target_beta (--target-beta), as 3.8.")
        return replace(self, target_beta=target)

    def __post_init__(self) -> None:
        name = self.method.name
        for flag in ("fresh", "retry_failed", "keep_all", "eager"):
            value = getattr(self, flag)
            if np.ndim(value):
                raise InputError(f"{flag} must be True or False, not {brief(value)}.")
            setattr(self, flag, bool(value))
        self._check_limits()
        self._check_until()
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
        elif isinstance(self.budget, str):
            seconds_of(self.budget)
        elif self.budget is not None:
            self.budget = whole("budget", self.budget, 1, 10**15)
        elif getattr(method, "n", None) is None:
            self.budget = method.cap

    def _check_until(self) -> None:
        one_of("until", "cov" if self.until is None else self.until, ["verdict", "cov"])
        if self.until != "verdict":
            self.until = None
            return
        if self.method.fixed_size or self.is_unverified:
            why = "A budget of 0 makes no call" if self.is_unverified else f"'{self.method.name}' has a fixed size here"
            raise InputError(f"{why}, so it cannot stop at a verdict. Leave out until.")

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
