"""The one way to the solver, and the one place that counts its calls against the budget."""

import math
import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from pfail.common.errors import BudgetSpent, CallsOwed, NothingSolved
from pfail.common.types import Array, Arrays, Inputs
from pfail.pipeline.attempts import Attempts, Batch
from pfail.pipeline.cache import Seen, StoredCalls
from pfail.pipeline.earlier import MOST_EARLIER
from pfail.pipeline.executor import Executor
from pfail.pipeline.journal import Journal
from pfail.problem.outputs import Outputs, size_of
from pfail.problem.problem import Problem
from pfail.problem.solver import describe_point
from pfail.store.model import StoredModel
from pfail.store.points import as_points
from pfail.store.tables import as_bytes

T = TypeVar("T")
V = TypeVar("V")
KEPT_POINTS = 10_000
_KEPT_NUMBERS = 5_000_000
_KEPT_OUTPUTS = 50_000_000  # numbers
_FEWEST_KEPT = 500  # points, however large their outputs
_LISTED_FAILURES = 50


class Evaluator:
    """Implements `Calls` for one run."""

    def __init__(
        self,
        problem: Problem,
        executor: Executor,
        *,
        model: StoredModel | None = None,
        run: str = "",
        width: int = 1,
        budget: float = math.inf,
        seconds: float = math.inf,
        keep_all: bool = False,
        retry_failed: bool = False,
        solves_again: bool = False,
        repeats: int = 0,
        on_call: Callable[[int], None] = lambda calls: None,
    ) -> None:
        """The budget is in calls and in solver `seconds`. `repeats` are starts of the solver before the run began.

        One that `solves_again` stores its calls, and takes none from the store.
        """
        self._solves_again = solves_again
        self.coarse: Evaluator | None = None
        """That of a coarse model, which shares this one's budget."""
        self._fine: Evaluator | None = None
        self._cost = 0.0
        self.problem, self.width, self.budget, self.seconds = problem, width, budget, seconds
        self.promised = 0
        """Calls that have been queued, which go ahead however the time runs."""
        self._executor, self._on_call = executor, on_call
        self._seen = Seen(problem.width, executor.is_cheap, needs_outputs=problem.checks is not None)
        self._stored = StoredCalls(model, problem, retry_failed) if model else None
        self._attempts = Attempts(problem, executor, self._stored)
        self._attempts.starts = self._attempts.repeats = repeats
        self._attempts.budget = budget
        self._journal = Journal(model.store if model else None, run)
        capped = executor.is_cheap and not keep_all
        self._kept = min(KEPT_POINTS, _KEPT_NUMBERS // max(problem.space.response_dim, 1)) if capped else math.inf
        self.calls = self.failed_calls = self.unsettled_calls = 0
        self._decided: set[bytes] = set()
        self.decided_calls = 0
        """Failed calls in which a check had failed before the analysis stopped."""
        self.points: deque[bytes] = deque(maxlen=MOST_EARLIER)
        """The latest that went through the store, in order."""
        self.solver_seconds = 0.0
        self.failures: list[dict[str, Any]] = []
        self._lock = threading.Lock()

    @property
    def solver_runs(self) -> int:
        return self._attempts.starts

    @property
    def repeated_calls(self) -> int:
        return self._attempts.repeats

    @property
    def workers(self) -> int:
        return self._executor.threads

    def share_budget(self, coarse: "Evaluator", cost: float | None) -> None:
        self.coarse, coarse._fine, coarse._cost = coarse, self, cost or 0.0

    def charge(self, cost: float) -> None:
        self._cost = cost

    @property
    def room(self) -> float:
        """How many more of its calls the budget allows."""
        if self._fine:
            return self._fine.room / self._cost if self._cost else math.inf
        return self.own_budget - self._spent

    @property
    def own_budget(self) -> float:
        """In calls: what a coarse model's have left of the budget."""
        by_count = self.budget - (self.coarse._spent * self.coarse._cost if self.coarse else 0)
        return min(by_count, max(self._calls_in_time, self.promised))

    @property
    def seconds_a_call(self) -> float:
        """0 until one has been timed."""
        return self.solver_seconds / (self.calls + self.repeated_calls) if self.calls else 0.0

    @property
    def is_held_by_time(self) -> bool:
        return self._calls_in_time < self.budget

    @property
    def _calls_in_time(self) -> float:
        own = self.seconds - (self.coarse.solver_seconds if self.coarse else 0)
        return own / self.seconds_a_call if self.seconds_a_call else math.inf

    @property
    def _spent(self) -> int:
        return max(self.calls, self.solver_runs)

    def affordable(self, n: int) -> int:
        if self.room < 1:
            raise BudgetSpent
        return int(min(n, self.room))

    def map(self, function: Callable[[T], V], items: Iterable[T]) -> list[V]:
        if self._executor.threads == 1 or self.calls < self._kept:
            return [function(item) for item in items]
        pool = ThreadPoolExecutor(self._executor.threads)  # joblib's polling would show in steps this short
        try:
            return list(pool.map(function, items))
        finally:
            pool.shutdown(cancel_futures=True)

    def recall(self, key: str) -> Arrays | None:
        return self._journal.recall(key)

    def remember(self, key: str, make: Callable[[], Arrays]) -> Arrays:
        return self._journal.remember(key, make)

    def solve(self, inputs: Inputs, n: int, trial: bool | Array) -> tuple[Array, Outputs | None]:
        if not n:
            return np.empty((0, self.problem.width)), None
        trial = np.broadcast_to(trial, n)
        is_kept = n <= self._kept - self.calls
        if not is_kept and n > self.room:
            raise BudgetSpent
        cut = self._first_part(n)
        if cut == n:
            needed = ~trial if self.problem.on_failure == "stop" else np.zeros(n, dtype=bool)
            return self._through_cache(inputs, needed) if is_kept else self._count_only(inputs, needed)
        head = self.solve({name: x[:cut] for name, x in inputs.items()}, cut, trial[:cut])
        parts = head, self.solve({name: x[cut:] for name, x in inputs.items()}, n - cut, trial[cut:])
        whole = [own for values, outputs in parts for own in outputs or [None] * len(values)]
        return np.vstack([values for values, _ in parts]), whole if any(whole) else None

    def reached(self, inputs: Inputs, n: int) -> Array:
        keys = self._seen.keys(as_points(self.problem, inputs, n))
        return np.array([self._seen.reached.get(key, math.nan) for key in keys])

    @property
    def failures_are_decided(self) -> bool:
        """Whether the failed calls that count towards Pf are known to be failures of the structure."""
        if self.problem.on_failure == "stop":  # any others were search points, which the run could do without
            return self.decided_calls > 0
        return 0 < self.decided_calls == self.failed_calls

    def _first_part(self, n: int) -> int:
        """Of a batch: as far as calls are kept, and as far as the time is known to reach."""
        ends = [n, self._kept - self.calls]
        if self.is_held_by_time:
            ends.append(self.room)
        elif self.seconds < math.inf and not self.calls and not self._executor.solver.vectorized:
            ends.append(self.workers)
        return int(min(end for end in ends if end >= 1))

    def _count_only(self, inputs: Inputs, needed: Array) -> tuple[Array, Outputs | None]:
        """The far end of a long run of a cheap model, which storing would slow many times over."""
        batch = self._attempts.batch(inputs, needed, is_stored=False)
        self._attempts.solve(batch, np.arange(len(needed)), (), lambda count: None)
        self._count(batch)
        return batch.answers.values, batch.answers.outputs

    def _through_cache(self, inputs: Inputs, needed: Array) -> tuple[Array, Outputs | None]:
        x = as_points(self.problem, inputs, len(needed))
        keys = self._seen.keys(x)
        with self._lock:
            self._seen.make_room()
            rows = self._seen.new_rows(keys)
        if len(rows) > max(self.room, 0):
            raise BudgetSpent
        if len(rows):
            batch = self._attempts.batch({name: values[rows] for name, values in inputs.items()}, needed[rows])
            self._fill(batch, x[rows])
            self._decided |= {keys[rows[row]] for row in batch.decided}
        with self._lock:
            if len(rows):
                self._seen.add([keys[row] for row in rows.tolist()], batch.answers)
            if len(rows) == len(keys):
                values, outputs = batch.answers.values.copy(), batch.answers.outputs
            else:
                values, outputs = self._seen.values(keys), self._seen.outputs(keys)
        for row in np.flatnonzero(np.isnan(values[:, 0]) & needed).tolist() if self._seen.causes else ():
            if keys[row] not in self._decided:
                raise self._attempts.stop(inputs, row, self._seen.causes[keys[row]])
        if outputs and self._kept < math.inf:
            self._kept = min(self._kept, max(_KEPT_OUTPUTS // (size_of(outputs[0]) or 1), _FEWEST_KEPT))
        return values, outputs

    def _fill(self, batch: Batch, x: Array) -> None:
        """From the store, or else from the solver."""
        missing, doomed = list(range(len(x))), set[int]()
        if self._stored and not self._solves_again:
            batch.answers, missing, doomed = self._stored.look_up(x, batch.needed)
            solved = np.flatnonzero(~np.isnan(batch.answers.values[:, 0]))
            if solved.size:
                self._attempts.note_solved(batch.inputs, int(solved[0]), batch.answers.outputs)
        if self._executor.is_by_hand:  # a failure that was told stands, unless the run cannot do without that call
            for row in [row for row in missing if row in doomed and not batch.needed[row]]:
                batch.answers.causes[row] = "it was told as failed"
            missing = [row for row in missing if row not in batch.answers.causes]
            if missing:
                self._executor.owed = as_bytes(x[missing])
                self.calls += len(x) - len(missing)
                raise CallsOwed
        done = self.calls + len(x) - len(missing)

        def on_done(count: int) -> None:
            nonlocal done
            done = done + count
            self._on_call(done)

        self._attempts.solve(batch, np.array(missing, dtype=int), doomed, on_done)
        self.points += as_bytes(x[-MOST_EARLIER:]) if self._stored else []
        self._count(batch)

    def _count(self, batch: Batch) -> None:
        batch.decided = self._attempts.decided(batch, np.array(list(batch.answers.divergences), dtype=int))
        with self._lock:
            self.calls += len(batch.needed)
            self.unsettled_calls += len(batch.answers.causes) if batch.is_unsettled else 0
            self.solver_seconds += batch.answers.seconds
            self.failed_calls += len(batch.answers.causes)
            self.decided_calls += len(batch.decided)
            for row in sorted(batch.answers.causes)[: _LISTED_FAILURES - len(self.failures)]:
                self.failures.append({"point": describe_point(batch.inputs, row), "cause": batch.answers.causes[row]})
        if batch.is_unsolvable:
            raise NothingSolved
