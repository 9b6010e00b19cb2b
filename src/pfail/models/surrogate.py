"""The surrogate protocol."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from pfail.common.types import Array, Arrays


@dataclass(frozen=True)
class Observations:
    """The solved points of one response, on scales that pfail has chosen."""

    x: Array
    """Shape (n, d), each column of about unit spread."""
    y: Array
    """Shape (n,), with mean 0 and standard deviation 1."""
    seed: int = 0
    """For any randomness in the fit, so that a run's seed fixes its answer."""


class Fitted(ABC):
    """What a surrogate has learnt."""

    @abstractmethod
    def predict(self, x: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation of a new observation at each row of `x`."""

    def mean(self, x: Array) -> Array:
        return self.predict(x)[0]

    def save(self) -> Arrays:
        """What the next fit starts from, as arrays by name. A run's checkpoint keeps it."""
        return {}


class Surrogate(ABC):
    """A way to learn a response, for `pf.Adaptive(surrogate=...)`. A poor one costs calls, and biases nothing."""

    @abstractmethod
    def fit(self, observations: Observations, previous: Arrays) -> Fitted:
        """`previous` is what the last fit saved, and is empty at first. The surrogate itself must not change."""
