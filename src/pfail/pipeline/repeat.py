"""A stored call made again, to see whether the model still gives the same answer."""

import numpy as np

from pfail.core.problem import Problem
from pfail.core.types import Array, Arrays
from pfail.pipeline.attempts import Attempts
from pfail.pipeline.cache import as_inputs
from pfail.pipeline.executor import Executor

_SAME = 1e-5  # relative; a threaded solver's last printed digit can vary


def repeat(problem: Problem, executor: Executor, point: bytes) -> tuple[Array, Arrays | None]:
    """The responses and the whole outputs at a stored point. A call that fails is a `SolverError`."""
    executor.place()
    attempts = Attempts(problem, executor, None)
    batch = attempts.batch(as_inputs(problem, point), np.ones(1, dtype=bool))
    attempts.solve(batch, np.arange(1), (), lambda count: None)
    return batch.answers.values[0], batch.answers.outputs[0] if batch.answers.outputs else None


def is_the_same(stored: Array, now: Array, spread: Array | float = 0.0) -> bool:
    """`spread` is that of the responses, by which a value near zero is judged."""
    return bool((np.abs(now - stored) <= _SAME * np.maximum(np.abs(stored), 0.01 * spread)).all())
