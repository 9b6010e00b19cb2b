"""A question names the quantities to average, and makes its answer of their estimates."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from pfail.common.types import Arrays
from pfail.core.estimator import Estimate
from pfail.estimators import likelihood
from pfail.estimators.adaptive.batch import Batch
from pfail.estimators.adaptive.history import History
from pfail.estimators.adaptive.integrator import Integrator
from pfail.estimators.adaptive.targets import Target
from pfail.models.focused import FocusedEmulator
from pfail.problem.limit_state import LimitState

_UNREADY_FACTOR = 3.0  # the least width of an interval that no calls have verified
_POOLS, _FEWEST_SAMPLES = 5, 40  # the latest pools, and the effective samples that each needs


class Progress(Protocol):
    """What a question may know of the run that serves it."""

    history: History
    planned: Batch
    emulator: FocusedEmulator
    seed: int
    has_its_largest_pool: bool

    @property
    def has_looked_everywhere(self) -> bool:
        """Whether a search that has found nothing has reached its furthest."""

    def integrator(self) -> Integrator:
        """On the latest fit."""

    def explored(self, pf: float) -> float: ...

    def remember(self, name: str, make: Callable[[], Arrays]) -> Arrays:
        """What has been worked out from just these calls, made and journalled first if need be."""


class Question(ABC):
    state: LimitState
    targets: list[Target]
    """The first is the structure's failure."""
    tolerances: list[float]
    """By how much each target's CoV may exceed the answer's."""

    @abstractmethod
    def answer(self, estimates: list[Estimate], run: Progress, columns: slice) -> Estimate:
        """From an estimate for each of its targets, which are these `columns` of the run's."""


Extension = Callable[[Question], Question]
"""Makes a question that asks for more than Pf."""


def has_thin_pools(run: Progress, columns: slice) -> bool:
    """Whether a few samples carry most of one of these targets. Those that are missing then leave no trace in it."""
    latest = [*run.history.batches[1:], run.planned][-_POOLS:]
    return bool(np.median([batch.pool_errors[columns] for batch in latest], axis=0).max() > _FEWEST_SAMPLES**-0.5)


def widened(estimate: Estimate) -> Estimate:
    if estimate.ready or estimate.ci is None or estimate.pf >= 1:
        return estimate
    low, high = estimate.pf / _UNREADY_FACTOR, min(estimate.pf * _UNREADY_FACTOR, 1.0)
    return replace(estimate, ci=(min(estimate.ci[0], low), max(estimate.ci[1], high)))


def inner_answer(
    inner: Question, estimates: list[Estimate], run: Progress, columns: slice
) -> tuple[Estimate, list[Estimate]]:
    """For a question that extends the `inner` one: that one's answer, and the added estimates given any evidence."""
    count = len(inner.targets)
    first = inner.answer(estimates[:count], run, slice(columns.start, columns.start + count))
    added = estimates[count:]
    if inner.state.problem.evidence:
        prior, _, evidence = estimates[:count]
        added = [likelihood.updated(prior, estimate, evidence) for estimate in added]
    return first, added
