"""A proposal adapted on the surrogate alone, from which the pool of candidate points is drawn."""

from collections.abc import Callable

import numpy as np

from pfail.core.mixture import Mixture, effective_size, fit_mixture, log_sum, normalised
from pfail.core.types import Array

_TEMPERATURES = 3.0 ** -np.arange(36)
_MOST_ROUNDS = 14


def guarded(fitted: Mixture | None, hints: Array) -> Mixture:
    """The fitted proposal with a wide part, and a part at each hint of a failure region that it may have lost."""
    parts = [(0.2, Mixture.wide(hints.shape[1]))]
    parts += [(0.7, fitted)] if fitted else []
    parts += [(0.1, Mixture.at(hints))] if len(hints) else []
    return Mixture.blend(*parts)


def adapt(
    log_target: Callable[[Array], Array], fitted: Mixture | None, hints: Array, rng: np.random.Generator
) -> Mixture:
    """Cross-entropy steps towards φ(u) · target(u), with the target flattened until enough samples see it.

    `log_target` gives a column for each quantity to estimate, and each gets an equal share.
    """
    dim = hints.shape[1]
    size, needed = 1500 + 10 * dim, 60 + dim
    for _ in range(_MOST_ROUNDS):
        proposal = guarded(fitted, hints)
        u = proposal.sample(size, rng)
        log_weights, logs = proposal.log_weights(u), log_target(u)
        for power in _TEMPERATURES:
            each = log_weights[:, None] + power * logs
            weights = normalised(log_sum(each - log_sum(each, axis=0)))
            # A few heavy samples in a region that is newly found must move the proposal there, not flatten the target.
            if effective_size(np.minimum(weights, np.partition(weights, -8)[-8])) >= needed:
                break
        fitted = fit_mixture(u, np.minimum(weights, 5 / needed), rng)
        if power == 1 and effective_size(weights) >= 2 * needed:
            break
    assert fitted is not None
    return fitted
