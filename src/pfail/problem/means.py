"""The point at which every variable has its mean."""

import numpy as np

from pfail.common.types import Arrays
from pfail.variables.space import Space

_NUMBERS = 1_000_000  # of a sample, for a variable that is conditional on another


def at_means(space: Space) -> Arrays:
    """A discrete variable has its median, since its mean may be none of its values. So has one with no mean."""
    values = space.everything(np.zeros((1, space.dim)))
    for name, distribution in space.random.items():
        if name not in values or distribution.marginal.family == "discrete":
            continue
        if distribution.conditional:
            u = np.random.default_rng(0).standard_normal((max(_NUMBERS // space.dim, 100), space.dim))
            values[name] = space.some(u, [name])[name].mean(axis=0, keepdims=True)
        elif np.isfinite(mean := distribution.moments[0]):
            values[name] = np.full(values[name].shape, mean)
    return values
