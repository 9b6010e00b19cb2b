"""Plain Monte Carlo with evidence: each sample counts by how well it agrees with that."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pfail.core.estimator import NO_FAILURE, Estimate, interval, rule_of_three
from pfail.estimators import likelihood
from pfail.estimators.batches import next_batch
from pfail.problem.limit_state import LimitState

_FIRST, _PATIENCE = 1000, 1_000_000  # samples
_FEWEST = 20  # effective ones, from which a variance is trusted


def estimates(state: LimitState, rng: np.random.Generator, n: int | None) -> Iterator[Estimate]:
    assert state.problem.evidence is not None
    done, sums, squares, causes = 0, np.zeros(3), np.zeros(3), np.zeros(2 + state.modes)
    while size := next_batch(state, done, n, _FIRST):
        u = rng.standard_normal((size, state.dim))
        s = state.response(u)
        own, weights = state.causes(state.checked_margin(state.capacity(u), s)), likelihood.likelihoods(state, u, s)
        terms = np.array([own[:, 0], own[:, 0] * weights, weights])
        done = done + size
        sums = sums + terms.sum(1)
        squares = squares + (terms**2).sum(1)
        causes = causes + weights @ own
        parts = [_mean(*each, done, n is None and done >= _PATIENCE) for each in zip(sums, squares, strict=True)]
        estimate = replace(likelihood.updated(*parts), causes=causes)
        if 0 < parts[2].pf < likelihood.UNLIKELY and not any(item.std for item in state.problem.evidence.items):
            estimate.warnings.append(likelihood.UNLIKELY_WARNING.format(f"its chance is {parts[2].pf:.1g}"))
        if estimate.pf > 0 and sums[1] ** 2 < _FEWEST * squares[1]:
            estimate.warnings.append(
                "Few failures agree with the evidence, so the interval is unsure. Take more samples."
            )
        yield estimate
        if estimate.stalled:
            return


def _mean(total: float, squares: float, n: int, has_waited: bool) -> Estimate:
    if not squares > 0:
        warning = NO_FAILURE + "Take more samples, or use the method 'adaptive'."
        return Estimate(pf=0.0, ci=(0.0, rule_of_three(n)), stalled=has_waited, warnings=[warning])
    mean, effective = total / n, total**2 / squares
    variance = max(squares / n - mean**2, 0.0) / n
    return Estimate(
        pf=mean, variance=variance, ci=interval(mean, variance, math.ceil(effective)), ready=effective >= _FEWEST
    )
