"""The estimator protocol, and the estimate that every method yields."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from scipy.special import stdtrit

from pfail.common.errors import InputError, whole
from pfail.common.types import Array
from pfail.core.forecast import Outlook
from pfail.problem.limit_state import LimitState
from pfail.problem.problem import Problem

TWO_SIDED = 1.96
"""Standard deviations on each side of a 95% interval."""


@dataclass(frozen=True, kw_only=True)
class Estimate:
    pf: float
    variance: float | None = None
    ci: tuple[float, float] | None = None
    ready: bool = False
    """Whether the variance rests on enough evidence for the run to stop on it."""
    stalled: bool = False
    causes: Array | None = None
    """Weights proportional to the probabilities of the columns of `LimitState.causes`."""
    modes: Array | None = None
    """For each mode, its own Pf and the ends of its interval, from a method that knows more than `causes`."""
    mode_variances: Array | None = None
    """The relative variance of each mode's part of Pf, where that is known."""
    beta: float | None = None
    """Given where it is known better than −Φ⁻¹(pf), which saturates."""
    warnings: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    further: list["Estimate"] = field(default_factory=list)
    """Of other quantities, which must reach the same CoV."""
    outlook: Outlook | None = None
    complete: Callable[[], "Estimate"] | None = None
    """Makes the same estimate with the details that are worth working out only for a run's last one."""

    @property
    def cov(self) -> float | None:
        return math.sqrt(self.variance) / self.pf if self.variance is not None and self.pf > 0 else None

    def meets(self, cov: float | None) -> bool:
        is_precise = cov is not None and self.ready and self.cov is not None and self.cov <= cov
        return is_precise and all(other.meets(cov) for other in self.further)


class Estimator(ABC):
    """Frozen settings. An estimator never sees the target or the budget, so they only cut its sequence short."""

    name: ClassVar[str]
    cap: ClassVar[int]
    """The budget when the user gives none and the size is not fixed."""

    needs_slopes: ClassVar[bool] = False
    """Whether it starts from design points, which steps in a variable hide, and of which each year has its own."""
    takes_evidence: ClassVar[bool] = False

    def prepared(self, problem: Problem) -> Problem:
        """The problem as this method is to see it. One that it cannot take is refused."""
        if problem.evidence and not self.takes_evidence:
            raise InputError(f"The method '{self.name}' cannot take evidence. Use 'adaptive' or 'mc'.")
        if self.needs_slopes and problem.times is not None:
            raise InputError(
                f"The method '{self.name}' cannot take time, since it would see few years. Use 'adaptive'."
            )
        if self.needs_slopes and (
            stepped := [name for name, distribution in problem.space.random.items() if distribution.has_steps]
        ):
            raise InputError(
                f"The method '{self.name}' follows slopes, and '{stepped[0]}' is discrete or sometimes absent. "
                "Use 'adaptive' or 'mc'."
            )
        return problem

    @abstractmethod
    def estimates(self, state: LimitState, rng: np.random.Generator) -> Iterator[Estimate]:
        """Yield an estimate after each batch of calls. Return when the size is reached, or after a stalled one."""

    @property
    def fixed_size(self) -> bool:
        return getattr(self, "n", None) is not None

    def settings(self) -> dict[str, Any]:
        return {setting.name: getattr(self, setting.name) for setting in dataclasses.fields(self)}  # type: ignore[arg-type]

    def _whole(self, name: str, least: int = 1, most: int = 10**12) -> None:
        """Check a count, and store 1e5 as 100000 so that both name the same run."""
        if getattr(self, name) is not None:
            object.__setattr__(self, name, whole(name, getattr(self, name), least, most))


def interval(pf: float, variance: float, dof: float = math.inf) -> tuple[float, float]:
    """A 95% interval, symmetric in log Pf as the error of a positive estimate roughly is."""
    if not pf > 0:
        return 0.0, 1.0
    reach = float(stdtrit(min(max(dof, 1.0), 1e6), 0.975)) * math.sqrt(math.log1p(min(variance / pf / pf, 1e12)))
    pf = min(pf, 1.0)
    return pf * math.exp(-reach), math.exp(min(math.log(pf) + reach, 0.0))


def error_bar(pf: float, variance: float, dof: float, n: int) -> tuple[float, tuple[float, float]]:
    """The variance and the interval. When all `n` samples fail they show no scatter, but prove no certainty."""
    if pf > 1 - 1e-9 and variance < 1e-12:
        return 1 / n**2, (1 - rule_of_three(n), 1.0)
    return variance, interval(pf, variance, dof)


def rule_of_three(n: int) -> float:
    """The 97.5% upper bound on a probability after `n` independent trials without the event."""
    return 1 - 0.025 ** (1 / max(n, 1))


ALL_FAIL_SAMPLES = 300
"""How many samples must all fail before a run may stop at Pf = 1."""
NO_FAILURE = "No failure was found, so the interval gives only an upper bound. "
