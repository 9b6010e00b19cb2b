"""Drives the adaptive method with no rounds: a call starts as soon as a worker is free.

While calls are out, the finished ones are the quick ones, and so no fair sample. An estimate from them only decides
whether to start more. The run ends with every call that it has started.
"""

import math
import time
from collections.abc import Callable, Generator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pfail.common.errors import BudgetSpent
from pfail.common.types import Array
from pfail.core.estimator import Estimate
from pfail.estimators.adaptive.batch import Batch, CallId
from pfail.pipeline.evaluator import Evaluator
from pfail.problem.outputs import Outputs

if TYPE_CHECKING:
    from pfail.estimators.adaptive.run import AdaptiveRun

_SMALLEST_BATCH = 2  # leaves the search a share of each
_DESIGN_QUEUE = 0.5  # times the workers: points that keep them busy until there is something to fit
_DESIGN_SHARE = 0.5  # of the first design, which must be back before the first fit
_LEAD = 1.5  # times the calls that finish during one plan, which are queued ahead of it


def eager_estimates(
    run: "AdaptiveRun", evaluator: Evaluator, is_over: Callable[[list[Estimate]], bool]
) -> Generator[list[Estimate], None, None]:
    """Only an estimate with no call out is ready or stalled."""
    run.make_trial_calls()
    workers = evaluator.workers
    threads = ThreadPoolExecutor(workers)
    stream = _Stream(run, evaluator, threads)
    try:
        stream.begin()
        is_draining = False
        while True:
            stream.collect(stream.out - 1 if is_draining else workers + stream.lead - 1)
            batch = stream.plan(max(workers + stream.lead - stream.out, _SMALLEST_BATCH))
            estimates = run.answers()
            is_draining = is_over(estimates) or not stream.room
            if not is_draining:
                stream.start(batch)
            yield [replace(each, ready=False, stalled=False) for each in estimates] if stream.out else estimates
            if not stream.out:
                raise BudgetSpent
    except Exception:
        threads.shutdown(cancel_futures=True)  # the calls in flight finish, and are stored
        raise
    finally:
        threads.shutdown(wait=False, cancel_futures=True)


class _Stream:
    """The calls that are out. Each batch is journalled before it starts, so a killed run takes up the same calls."""

    def __init__(self, run: "AdaptiveRun", evaluator: Evaluator, threads: ThreadPoolExecutor) -> None:
        self._run, self._state, self._evaluator, self._threads = run, run.state, evaluator, threads
        self._workers = evaluator.workers
        self._out: dict[CallId, Future[tuple[Array, Outputs | None]]] = {}
        self._by_point: dict[bytes, Future[tuple[Array, Outputs | None]]] = {}
        self._points = {point.tobytes() for point in run.history.u[:, : run.state.solver_dim]}
        self._began, self._step = time.monotonic(), np.zeros(3, dtype=int)
        self.lead = 0

    @property
    def out(self) -> int:
        return len(self._out)

    @property
    def room(self) -> int:
        return max(int(self._evaluator.own_budget - len(self._points)), 0)

    def begin(self) -> None:
        history = self._run.history
        while self.room and (started := self._state.calls.recall(_marker(len(history.batches)))):
            self._step = started["step"]
            self.start(self._run.plan(step=_name(self._step)))
        if not self.out:
            self.start(self.plan(self._workers + math.ceil(_DESIGN_QUEUE * self._workers)))
        self.collect(self.out - math.ceil(_DESIGN_SHARE * min(len(history.batches[0].u), self.out)))

    def plan(self, width: int) -> Batch:
        history, began = self._run.history, time.monotonic()
        self._step = np.array([len(history.batches), len(history), self.out])
        batch = self._run.plan(width, _name(self._step))
        now = time.monotonic()
        self.lead = min(round(_LEAD * len(history) * (now - began) / (now - self._began)), self._workers)
        return batch

    def start(self, batch: Batch) -> None:
        self._state.calls.remember(_marker(len(self._run.history.batches)), lambda: {"step": self._step})
        for call in self._run.issue(batch, lambda count: min(count, self.room)):
            row = slice(call.row, call.row + 1)
            self._points.add(batch.u[row, : self._state.solver_dim].tobytes())
            if self._evaluator.calls:
                self._evaluator.promised = len(self._points)
            point = batch.u[row, : self._state.response_dim].tobytes()
            if point not in self._by_point:
                self._by_point[point] = self._threads.submit(self._state.solve, batch.u[row], batch.only_searches[row])
            self._out[call] = self._by_point[point]

    def collect(self, most_out: int) -> None:
        """Tell the run of every finished call, and wait until no more than `most_out` are left."""
        while True:
            for call in [call for call, future in self._out.items() if future.done()]:
                self._run.tell([call], *self._out.pop(call).result())
            self._by_point = {point: future for point, future in self._by_point.items() if not future.done()}
            if self.out <= max(most_out, 0):
                return
            wait(self._out.values(), return_when=FIRST_COMPLETED)


def _marker(batch: int) -> str:
    return f"eager batch {batch}"


def _name(step: Array) -> str:
    return " eager {} after {} with {} out".format(*step)
