"""The one place that counts solver calls: the cache, the budget, the journal and failed calls."""

import hashlib
import math
import re
import tempfile
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from pfail.core.errors import BudgetSpent, SolverError
from pfail.core.problem import Problem
from pfail.core.solver import Fault, Solution, believable, describe_point
from pfail.core.types import Array, Arrays, Inputs
from pfail.pipeline.dispatch import Dispatcher, in_threads
from pfail.pipeline.store import Call, Store, doubles

T = TypeVar("T")
V = TypeVar("V")
KEPT_POINTS = 10_000
_KEPT_NUMBERS = 5_000_000
_LISTED_FAILURES = 50


def stored_names(problem: Problem) -> list[str]:
    """The variables of a stored point. They are sorted, so that reordering a problem's variables costs nothing."""
    return sorted(name for name in problem.response_inputs if name in problem.space.columns)


def register_model(store: Store, problem: Problem, fingerprint: str) -> int:
    columns = [label for name in stored_names(problem) for label in problem.space.labels_of(name)]
    outputs = ["limit_state"] if problem.is_limit_state and len(problem.modes) == 1 else list(problem.modes)
    return store.model(fingerprint, {"name": problem.name, "columns": columns, "outputs": outputs})


def _as_bytes(rows: Array) -> list[bytes]:
    if not rows.shape[1]:
        return [b""] * len(rows)
    return np.ascontiguousarray(rows, dtype="<f8").view(f"V{8 * rows.shape[1]}").ravel().tolist()


class Evaluator:
    """Implements `Calls` for one run."""

    def __init__(
        self,
        problem: Problem,
        dispatcher: Dispatcher,
        *,
        store: Store | None = None,
        model: int = 0,
        run: str = "",
        width: int = 1,
        budget: float = math.inf,
        keep_all: bool = False,
        retry_failed: bool = False,
        on_call: Callable[[int], None] | None = None,
    ) -> None:
        self.problem, self.width, self.budget = problem, width, budget
        self._dispatcher, self._store, self._model, self._run = dispatcher, store, model, run
        self._retry_failed, self._on_call = retry_failed, on_call
        self._names, self._modes = stored_names(problem), len(problem.modes)
        capped = dispatcher.cheap and not keep_all
        self._kept = min(KEPT_POINTS, _KEPT_NUMBERS // max(problem.space.response_dim, 1)) if capped else math.inf
        self.calls = self.solver_runs = self.failed_calls = self._batches = 0
        self.solver_seconds = 0.0
        self.failures: list[dict[str, Any]] = []
        self._seen: dict[bytes, int] = {}
        self._values = np.empty((256, self._modes))
        self._faults: dict[int, str] = {}
        self._journal: dict[str, Arrays] = {}
        self._lock = threading.Lock()

    def affordable(self, n: int) -> int:
        if self.calls >= self.budget:
            raise BudgetSpent
        return int(min(n, self.budget - self.calls))

    def map(self, function: Callable[[T], V], items: Iterable[T]) -> list[V]:
        if self._dispatcher.threads == 1 or self.calls < self._kept:
            return [function(item) for item in items]
        pool = ThreadPoolExecutor(self._dispatcher.threads)  # joblib's polling would show in steps this short
        try:
            return list(pool.map(function, items))
        finally:
            pool.shutdown(cancel_futures=True)

    def recall(self, key: str) -> Arrays | None:
        return self._store.read_journal(self._run, key) if self._store else self._journal.get(key)

    def remember(self, key: str, make: Callable[[], Arrays], drop: str = "") -> Arrays:
        if (known := self.recall(key)) is not None:
            return known
        made = make()
        if self._store is None:
            self._journal.pop(drop, None)
            return self._journal.setdefault(key, made)
        return made if self._store.write_journal(self._run, key, made, drop=drop) else self.recall(key) or made

    def evaluate(self, inputs: Inputs, n: int, trial: bool | Array) -> Array:
        if not n:
            return np.empty((0, self._modes))
        room = self._kept - self.calls
        if room <= 0:
            return self._count_only(inputs, n, trial)
        if n <= room:
            return self._through_cache(inputs, n, trial)
        if self.calls + n > self.budget:
            raise BudgetSpent
        cut, trials = int(room), np.broadcast_to(trial, n)
        head = self._through_cache({name: x[:cut] for name, x in inputs.items()}, cut, trials[:cut])
        return np.vstack([head, self._count_only({name: x[cut:] for name, x in inputs.items()}, n - cut, trials[cut:])])

    def _count_only(self, inputs: Inputs, n: int, trial: bool | Array) -> Array:
        """The far end of a long run of a cheap model, which storing would slow many times over."""
        if self.calls + n > self.budget:
            raise BudgetSpent
        solution, seconds = self._dispatcher.solve(inputs)
        values = np.broadcast_to(solution.values, (n, self._modes))
        good = believable(values, self.problem.response_bounds)
        with self._lock:
            self.calls, self.solver_runs = self.calls + n, self.solver_runs + n
            self.solver_seconds += seconds
            if good.all():
                return values
            bad = np.flatnonzero(~good)
            self.failed_calls += len(bad)
            for row in bad[: _LISTED_FAILURES - len(self.failures)].tolist():
                self._list_failure(inputs, row, self._describe(solution, row))
        if self.problem.on_failure == "stop" and (needed := np.flatnonzero(~good & ~np.asarray(trial))).size:
            raise self._stop(inputs, int(needed[0]), self._describe(solution, int(needed[0])))
        return np.where(good[:, None], values, np.nan)

    def _through_cache(self, inputs: Inputs, n: int, trial: bool | Array) -> Array:
        x = self.problem.space.matrix(inputs, self._names) + 0.0 if self._names else np.empty((n, 0))  # −0 becomes 0
        if self._store and self._run and not self._dispatcher.cheap:
            x, inputs = self._as_journalled(x, inputs)
        points = _as_bytes(x)
        keys = (
            points
            if self._dispatcher.cheap or x.shape[1] <= 8
            else [hashlib.blake2b(p, digest_size=24).digest() for p in points]
        )
        first = len(self._seen)
        fresh = dict(zip(keys, range(first, first + n), strict=True))
        if len(fresh) == n and self._seen.keys().isdisjoint(fresh):
            rows = np.arange(n)
        else:
            by_key = {key: row for row, key in reversed(list(enumerate(keys))) if key not in self._seen}
            rows = np.array(sorted(by_key.values()), dtype=int)
            fresh = {keys[row]: first + i for i, row in enumerate(rows)}
        if self.calls + len(rows) > self.budget:
            raise BudgetSpent
        if first + len(rows) > len(self._values):
            self._values = np.vstack([self._values[:first], np.empty((first + len(rows), self._modes))])
        stops = np.broadcast_to(self.problem.on_failure == "stop" and ~np.asarray(trial), n)
        self._fill(inputs, points, rows, first, stops)
        self._seen.update(fresh)
        self.calls += len(rows)
        slots = first + rows if len(rows) == n else np.array([self._seen[key] for key in keys])
        values = self._values[slots]
        if self._faults and (needed := np.flatnonzero(np.isnan(values[:, 0]) & stops)).size:
            raise self._stop(inputs, int(needed[0]), self._faults[int(slots[needed[0]])])
        return values

    def _fill(self, inputs: Inputs, points: list[bytes], rows: Array, first: int, stops: Array) -> None:
        """Put the responses at `rows` into the slots from `first`: from the store, or else from the solver."""
        missing = np.arange(len(rows))
        if self._store:
            found = self._store.find(self._model, [points[row] for row in rows])
            missing = np.array(
                [i for i, call in enumerate(found) if not self._reuse(call, inputs, rows[i], first + i, stops)],
                dtype=int,
            )
        if not missing.size:
            return
        errors: list[Exception] = []
        done = self.calls + len(rows) - len(missing)

        def solve(chunk: Array) -> None:
            """After an error no call starts, but those in flight finish and are stored."""
            nonlocal done
            try:
                if not errors and not self._dispatcher.closing.is_set():
                    self._solve_and_store(inputs, points, rows[chunk], first + chunk, stops)
                    done += len(chunk)
                    if self._on_call:
                        self._on_call(done)
            except Exception as error:
                errors.append(error)

        threads = self._dispatcher.threads
        pieces = min(threads, len(missing)) if self._dispatcher.solver.vectorized else len(missing)
        in_threads(
            solve,
            [missing]
            if pieces == 1
            else missing[:, None]
            if pieces == len(missing)
            else np.array_split(missing, pieces),
            threads,
        )
        if errors:
            raise errors[0]

    def _reuse(self, call: Call | None, inputs: Inputs, row: int, slot: int, stops: Array) -> bool:
        if call is None:
            return False
        values, bounds = doubles(call.y), self.problem.response_bounds
        if (call.fault or bounds is not None) and not believable(values[None], bounds)[0]:
            # A failure that would only stop the run again is tried anew: the licence may be back.
            if not np.isfinite(values).all() and (self._retry_failed or stops[row] or self._has_more_time(call)):
                return False
            self._note_failure(inputs, row, slot, call.fault or self._describe(Solution(values[None]), 0))
        else:
            self._values[slot] = values
        self.solver_seconds += call.seconds
        return True

    def _has_more_time(self, call: Call) -> bool:
        """Whether the call passed a time-out that has been raised since."""
        passed = re.match(r"it passed the time-out of (\S+) s", call.fault or "")
        return bool(passed and (getattr(self.problem.solver, "timeout", None) or math.inf) > 1.001 * float(passed[1]))

    def _solve_and_store(self, inputs: Inputs, points: list[bytes], rows: Array, slots: Array, stops: Array) -> None:
        if self._store:
            self._store.require_room()
        solution, seconds = self._dispatcher.solve({name: x[rows] for name, x in inputs.items()})
        values = np.array(np.broadcast_to(solution.values, (len(rows), self._modes)))
        bad = np.flatnonzero(~believable(values, self.problem.response_bounds)).tolist()
        if bad and self._dispatcher.closing.is_set():
            return  # the run's own end killed it, which says nothing about the point
        faults = {i: self._describe(solution, i, points[rows[i]]) for i in bad}
        for i in bad:
            if i in solution.faults and solution.faults[i].fatal:
                raise SolverError(f"The solver could not use the model: {faults[i]}. Correct it and run again.")
        if self._store:
            calls = [Call(y, seconds / len(rows), faults.get(i)) for i, y in enumerate(_as_bytes(values))]
            self._store.add(self._model, [points[row] for row in rows], calls)
        with self._lock:
            self._values[slots] = values
            self.solver_runs += len(rows)
            self.solver_seconds += seconds
            for i, fault in faults.items():
                self._note_failure(inputs, rows[i], slots[i], fault)
        for i, fault in faults.items():
            if stops[rows[i]]:
                raise self._stop(inputs, rows[i], fault)

    def _as_journalled(self, x: Array, inputs: Inputs) -> tuple[Array, Inputs]:
        """Another CPU or library version gives a resumed run's points other last bits. Go back to the paid ones."""
        assert self._store is not None
        key, self._batches = f"points{self._batches}", self._batches + 1
        entry = self._store.read_journal(self._run, key)
        before = entry["x"][: len(x)] if entry else x[:0]
        now = x[: len(before)]
        same = (np.abs(now - before) <= 1e-9 * np.abs(x).max(axis=0, initial=0)).all(axis=1)
        if (now[same] != before[same]).any():
            now[same] = before[same]
            inputs, start = dict(inputs), 0
            for name in self._names:
                block = x[:, start : (start := start + math.prod(inputs[name].shape[1:]))]
                inputs[name] = block.reshape(inputs[name].shape)
        if same.sum() < len(x):
            self._store.write_journal(self._run, key, {"x": x}, replace=True)
        return x, inputs

    def _describe(self, solution: Solution, row: int, point: bytes = b"") -> str:
        values, fault = solution.values[min(row, len(solution.values) - 1)], solution.faults.get(row)
        shown = ", ".join(f"{value:.6g}" for value in values)
        outside = ", which is outside the response's bounds" * bool(np.isfinite(values).all())
        message = (fault.message if fault else "") or f"it returned {shown}{outside}"
        return message + (self._keep_files(fault, point) if fault and fault.files else "")

    def _keep_files(self, fault: Fault, point: bytes) -> str:
        name = hashlib.blake2b(point + str(self._model).encode(), digest_size=6).hexdigest()
        try:
            folder = (
                self._store.folder / "failed" / name if self._store else Path(tempfile.mkdtemp(prefix="pfail-failed-"))
            )
            for relative, content in fault.files.items():
                (folder / relative).parent.mkdir(parents=True, exist_ok=True)
                (folder / relative).write_bytes(content)
        except OSError as error:
            return f" (its files could not be kept: {error.strerror})"
        return f" (its deck and log are in {folder})"

    def _note_failure(self, inputs: Inputs, row: int, slot: int, fault: str) -> None:
        self._values[slot], self._faults[int(slot)] = np.nan, fault
        self.failed_calls += 1
        if len(self.failures) < _LISTED_FAILURES:
            self._list_failure(inputs, row, fault)

    def _list_failure(self, inputs: Inputs, row: int, fault: str) -> None:
        self.failures.append({"point": describe_point(inputs, row), "cause": fault})

    def _stop(self, inputs: Inputs, row: int, fault: str) -> SolverError:
        kept = "Finished calls are stored: fix the cause and run again" if self._store else "Fix the cause"
        choice = (
            ", or set on_failure (--on-failure) to 'fail' if this means collapse, or to 'bound' to get Pf both ways"
        )
        has_worked = self.calls + self.solver_runs > self.failed_calls  # if not, it is the set-up that is wrong
        return SolverError(
            f"The solver failed at {describe_point(inputs, row)}: {fault.rstrip('.')}. {kept}{choice * has_worked}."
        )
