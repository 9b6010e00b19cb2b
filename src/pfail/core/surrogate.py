"""The surrogate protocol."""

from typing import Any, Protocol, Self

from pfail.core.types import Array, Arrays


class Surrogate(Protocol):
    """A scikit-learn regressor that knows its own spread, and can be warm-started from plain arrays."""

    def fit(self, X: Array, y: Array) -> Self: ...

    def predict(self, X: Array, return_std: bool = False) -> Any:
        """The mean, or with `return_std` the mean and the standard deviation of a new observation."""

    def get_state(self) -> Arrays:
        """What the next fit starts from. A run's journal keeps it, so it holds no pickles."""

    def set_state(self, state: Arrays) -> Self: ...
