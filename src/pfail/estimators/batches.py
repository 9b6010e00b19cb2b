"""How samplers size their batches."""

import math

from pfail.problem.limit_state import LimitState

_NUMBERS = 500_000


def rows_that_fit(dim: int) -> int:
    """The most points to hold at once, which keeps memory flat."""
    return max(_NUMBERS // max(dim, 1), 16)


def next_batch(state: LimitState, done: int, n: int | None, first: int, growth: float = 0.05) -> int:
    """0 once a fixed size `n` is reached. Towards a target, batches are small, so little is overshot."""
    if n is not None and done >= n:
        return 0
    size = max(first - done, math.ceil(growth * done), 1) if n is None else max(1000, done)
    size = state.calls.width * math.ceil(min(size, rows_that_fit(state.dim)) / state.calls.width)
    return state.calls.affordable(size if n is None else min(size, n - done))
