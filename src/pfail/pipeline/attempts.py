"""Makes solver calls, and tells a point at which the solver fails from an outage.

A failed call is taken for a fact only if the solver is then seen to work elsewhere, and the call fails again.
A solver that says that it diverged has shown that it works.
"""

import contextlib
import functools
import hashlib
import itertools
import math
import re
import shutil
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pfail.common.errors import BudgetSpent, SolverError, printable
from pfail.common.types import Array, Inputs
from pfail.pipeline.cache import Answers, StoredCalls
from pfail.pipeline.executor import Executor, in_threads
from pfail.problem.decided import has_already_failed
from pfail.problem.divergence import Divergence
from pfail.problem.functions import is_formula
from pfail.problem.outputs import Outputs
from pfail.problem.problem import Problem
from pfail.problem.secrets import Secrets
from pfail.problem.solver import Fault, Solution, describe_point, files_of
from pfail.store.points import as_points

_FIRST_STREAK = 8  # failures in a row, besides those in flight, after which an outage is looked for at once
_TRIAL_SCORES = (0.0, -2.0, 2.0)  # where a solver that has never given a value is tried
_CONTROLS = 1000  # of the latest solved points, among which a control call's is chosen
_OF_THE_SET_UP = re.compile(
    r"\b(cannot|can't|could not|unable to|failed to|no)\b[\w ]{0,30}\blicen[cs]e"
    r"|licen[cs]e[\w ]{0,20}\b(error|expired|denied|unavailable|not available|down|in use)\b"
    r"|no space left on device|disk quota exceeded|connection refused",
    re.I,
)


@dataclass
class Batch:
    """Points that are being solved. The run cannot do without those that are `needed`."""

    inputs: Inputs
    needed: Array
    answers: Answers
    is_stored: bool
    timed_out: set[int] = field(default_factory=set)
    seconds: dict[int, float] = field(default_factory=dict)
    """What each failed row has cost so far."""
    decided: list[int] = field(default_factory=list)
    """Once it is over, the rows at which a check had failed before the analysis stopped."""
    is_unsolvable: bool = False
    """No call has ever finished in time."""
    is_unsettled: bool = False
    """The budget left no room to tell its failed calls from an outage."""

    def at(self, rows: Array) -> Inputs:
        return self.inputs if len(rows) == len(self.needed) else {name: x[rows] for name, x in self.inputs.items()}


def _with_divergences(outputs: Outputs | None, diverged: dict[int, Divergence], count: int) -> Outputs | None:
    """As they are stored: with what each diverged call had reached."""
    stored = {row: divergence.stored() for row, divergence in diverged.items()}
    if not stored:
        return outputs
    return [stored.get(row, own) for row, own in enumerate(outputs or [None] * count)]


class Attempts:
    def __init__(self, problem: Problem, executor: Executor, stored: StoredCalls | None) -> None:
        self._problem, self._executor, self._stored = problem, executor, stored
        self._is_formula = is_formula(problem.solver)
        self.repeats = 0
        """Calls that were made again: retries, and control calls at points that had been solved."""
        self.starts, self.budget = 0, math.inf
        """Every call that was made or is under way, repeats included; and how many there may be."""
        self._solved: deque[Inputs] = deque(maxlen=_CONTROLS)
        self._lengths: dict[str, int] = {}
        """Of a finished call's outputs."""
        self._clock, self._last_failure, self._last_success = itertools.count(1), 0, 0
        self._streak, self._longest_streak = 0, _FIRST_STREAK + executor.threads
        self._lock, self._kept_files = threading.Lock(), ""

    def batch(self, inputs: Inputs, needed: Array, is_stored: bool = True) -> Batch:
        answers = Answers(np.full((len(needed), self._problem.width), np.nan))
        return Batch(inputs, needed, answers, is_stored and self._stored is not None)

    def solve(self, batch: Batch, rows: Array, doomed: Collection[int], on_done: Callable[[int], None]) -> None:
        """Fill in the answers at `rows`. Those that are `doomed` have been shown to fail before."""

        def first_try(chunk: Array) -> None:
            self._try(batch, chunk)
            with contextlib.suppress(BudgetSpent):
                for _ in range(0 if self._is_formula else self._problem.retries):
                    again = self._in_doubt(batch, self._failed(batch, chunk, only_needed=True))
                    if again.size:
                        self._try(batch, again, is_repeat=True)
            lost = self._failed(batch, chunk, only_needed=True)
            if lost.size:
                raise self.stop(batch.inputs, int(lost[0]), batch.answers.causes[lost[0]])
            on_done(len(chunk))
            if self._is_a_long_streak():
                with contextlib.suppress(BudgetSpent):
                    self._require_solver(batch, int(chunk[0]))

        with self._lock:
            self.starts += len(rows)
        self._spread(first_try, rows, self._executor.threads)
        failed = self._failed(batch, rows)
        if failed.size:
            try:
                self._settle(batch, self._in_doubt(batch, np.setdiff1d(failed, list(doomed))))
            except BudgetSpent:
                batch.is_unsettled = True
            self._require_no_word_of_an_outage(batch, self._failed(batch, rows))
        is_settled = not (batch.is_unsolvable or batch.is_unsettled)
        if self._stored and batch.is_stored and is_settled and (failed := self._failed(batch, rows)).size:
            x = as_points(self._problem, batch.at(failed), len(failed))
            self._stored.confirm(x, [row in batch.timed_out for row in failed])

    def note_solved(self, inputs: Inputs, row: int, outputs: Outputs | None) -> None:
        if outputs and not self._lengths:
            self._lengths = {name: len(values) for name, values in (outputs[row] or {}).items()}
        self._solved.append({name: x[row : row + 1].copy() for name, x in inputs.items()})

    def decided(self, batch: Batch, rows: Array) -> list[int]:
        """Those at which a check had failed before the analysis stopped."""
        divergences = batch.answers.divergences
        return [
            row
            for row in rows.tolist()
            if row in divergences
            and has_already_failed(self._problem, batch.at(np.array([row])), divergences[row].outputs, self._lengths)
        ]

    def stop(self, inputs: Inputs, row: int, cause: str) -> SolverError:
        choice = (
            ", or set on_failure (--on-failure) to 'fail' if this means collapse, or to 'bound' to get Pf both ways"
        )
        has_worked = bool(self._solved)  # if not, it is the set-up that is wrong
        place = describe_point(inputs, row)
        return SolverError(
            f"The solver failed at {place}: {cause.rstrip('.')}. {self._fix()}{choice if has_worked else ''}."
        )

    def _settle(self, batch: Batch, failed: Array) -> None:
        if not failed.size or (self._is_formula and self._solved):
            return
        self._require_solver(batch, int(failed[0]))
        threads, tries = self._executor.threads, 0 if batch.is_unsolvable or self._is_formula else self._problem.retries
        while failed.size and tries:
            # Calls may have timed out by crowding each other, which one alone would show.
            alone = failed[:1] if threads > 1 and failed[0] in batch.timed_out else failed[:0]
            self._retry(batch, alone, 1)
            threads = threads if self._failed(batch, alone).size == alone.size else 1
            self._retry(batch, failed[alone.size :], threads)
            before, failed = failed, self._failed(batch, failed)
            if threads > 1 and failed.size < before.size:  # as when there are fewer licences than workers
                threads = 1
            else:
                tries -= 1
        if failed.size:  # the retries may have met another outage
            self._require_solver(batch, int(failed[0]))

    def _require_no_word_of_an_outage(self, batch: Batch, failed: Array) -> None:
        """A model may need its licence only in some region, where no control call can be made."""
        for row in failed.tolist():
            if _OF_THE_SET_UP.search(batch.answers.causes[row]):
                raise self._outage(batch, row, batch.answers.causes[row], "That names no trouble with the model")

    def _retry(self, batch: Batch, rows: Array, threads: int) -> None:
        self._spread(lambda chunk: self._try(batch, chunk, is_repeat=True), rows, threads)

    def _require_solver(self, batch: Batch, row: int) -> None:
        """Stop unless some call that began after the last failure gives a value."""
        if self._last_success > self._last_failure or batch.is_unsolvable:
            return
        known, dim = self._nearest_solved(batch.at(np.array([row]))), self._problem.space.dim
        trials = [self._problem.response_values(np.full((1, dim), score)) for score in _TRIAL_SCORES]
        for inputs in [known] * 2 if known else trials:
            control = self.batch(inputs, np.zeros(1, dtype=bool), is_stored=False)
            self._try(control, np.arange(1), is_repeat=True)
            with self._lock:
                batch.answers.seconds += control.answers.seconds
            if not control.answers.causes:
                return
        if not known and control.timed_out:
            batch.is_unsolvable = True
            return
        evidence = "It now fails at a point that it has solved before" if known else "It has given no value anywhere"
        raise self._outage(batch, row, batch.answers.causes.get(row, control.answers.causes[0]), evidence)

    def _nearest_solved(self, inputs: Inputs) -> Inputs | None:
        """It is the likeliest to take the same path through the solver as the call that failed."""
        with self._lock:
            solved = list(self._solved)
        if not solved:
            return None
        x = np.vstack([as_points(self._problem, point, 1) for point in (inputs, *solved)])
        spread = x.std(axis=0)
        return solved[int(np.linalg.norm((x[1:] - x[0]) / np.where(spread > 0, spread, 1), axis=1).argmin())]

    def _outage(self, batch: Batch, row: int, cause: str, evidence: str) -> SolverError:
        return SolverError(
            f"The solver failed at {describe_point(batch.inputs, row)}: {cause.rstrip('.')}. {evidence}, so this is a "
            f"fault of the set-up and says nothing of the structure. {self._fix()}."
        )

    def _try(self, batch: Batch, rows: Array, is_repeat: bool = False) -> None:
        if self._stored:
            self._stored.model.store.database.require_room()
        if is_repeat:
            self._count_repeats(len(rows))
        started = next(self._clock)
        with self._executor.solving(self._problem.solver_inputs(batch.at(rows))) as (solution, seconds):
            self._take(batch, rows, solution, seconds, started, is_repeat)

    def _take(
        self, batch: Batch, rows: Array, solution: Solution, seconds: float, started: int, is_repeat: bool
    ) -> None:
        inputs = batch.at(rows)
        values = np.broadcast_to(solution.values, (len(rows), self._problem.width))
        outputs, believable = solution.outputs, self._problem.believable
        good = believable(values, outputs)
        bad = [] if good.all() else np.flatnonzero(~good).tolist()
        if bad and self._executor.scope.is_closed:  # the run's own end killed it, which says nothing about the point
            raise SolverError("The run was ended.")
        faults = {i: solution.faults.get(i, Fault("")) for i in bad}
        flaws = {i: faults[i].message or believable.flaw(values[i], outputs[i] if outputs else None) for i in bad}
        causes = {i: self._cause(fault, printable(flaws[i]), inputs, i) for i, fault in faults.items()}
        if fatal := [i for i in bad if faults[i].fatal]:
            raise SolverError(f"The solver could not use the model: {causes[fatal[0]]}. Correct it and run again.")
        diverged = {i: x.divergence for i, x in faults.items() if x.divergence and not _OF_THE_SET_UP.search(causes[i])}
        each = np.full(len(rows), seconds / len(rows))
        if is_repeat:
            each += [batch.seconds.get(row, 0.0) for row in rows.tolist()]
        if self._stored and batch.is_stored:
            x = as_points(self._problem, inputs, len(rows))
            kept = _with_divergences(outputs, diverged, len(rows))
            self._stored.add(x, Answers(values, causes, outputs=kept), each, solution.footprint)
            self._stored.model.keep_mesh(solution.mesh)
        with self._lock:
            batch.answers.values[rows if len(rows) < len(batch.needed) else slice(None)] = values
            batch.answers.seconds += seconds
            batch.answers.put_outputs(rows, outputs)
            if is_repeat:
                self._forget_failures(batch, rows, causes.keys())
            for i in bad:
                row = int(rows[i])
                batch.answers.values[row], batch.answers.causes[row], batch.seconds[row] = np.nan, causes[i], each[i]
                batch.timed_out |= {row} if faults[i].timed_out else set()
            batch.answers.divergences |= {int(rows[i]): divergence for i, divergence in diverged.items()}
            self.repeats += len(rows) if is_repeat else 0
            self._note_outcome(started, len(self._in_doubt(batch, rows[bad])), len(rows))
            if len(bad) < len(rows):
                self.note_solved(inputs, int(good.argmax()), outputs)

    def _forget_failures(self, batch: Batch, rows: Array, failed_again: Collection[int]) -> None:
        inputs = batch.at(rows)
        for i, row in enumerate(rows.tolist()):
            batch.timed_out.discard(row)
            batch.answers.divergences.pop(row, None)
            if batch.answers.causes.pop(row, None) and i not in failed_again:
                self._drop_files(inputs, i)

    def _count_repeats(self, count: int) -> None:
        with self._lock:
            if self.starts + count > self.budget:
                raise BudgetSpent
            self.starts += count

    def _note_outcome(self, started: int, failures: int, calls: int) -> None:
        if failures:
            self._last_failure, self._streak = next(self._clock), self._streak + 1 if failures == calls else 0
        else:
            self._last_success, self._streak = max(self._last_success, started), 0

    def _is_a_long_streak(self) -> bool:
        with self._lock:
            is_long = self._streak >= self._longest_streak
            self._longest_streak *= 2 if is_long else 1
            return is_long

    def _spread(self, work: Callable[[Array], None], rows: Array, threads: int) -> None:
        """After an error no call starts, but those in flight finish and are stored."""
        errors: list[Exception] = []

        def guarded(chunk: Array) -> None:
            try:
                if not errors:
                    work(chunk)
            except Exception as error:
                errors.append(error)

        if len(rows):
            is_split = not self._executor.is_cheap
            chunks: Sequence[Array] = np.array_split(rows, min(threads, len(rows)) if is_split else 1)
            in_threads(guarded, chunks if self._executor.solver.vectorized else rows[:, None], threads)
        if errors:
            raise errors[0]

    def _failed(self, batch: Batch, rows: Array, only_needed: bool = False) -> Array:
        failed = rows[np.isnan(batch.answers.values[rows, 0])] if batch.answers.causes else rows[:0]
        if only_needed:
            return np.setdiff1d(failed[batch.needed[failed]], self.decided(batch, failed))
        return failed

    def _in_doubt(self, batch: Batch, failed: Array) -> Array:
        """Those that may have met an outage. A model that diverges at every point so far may be wrongly set up."""
        return np.setdiff1d(failed, list(batch.answers.divergences)) if self._solved else failed

    def _fix(self) -> str:
        return "Finished calls are stored: fix the cause and run again" if self._stored else "Fix the cause"

    @functools.cached_property
    def _secrets(self) -> Secrets:
        ignored = self._problem.ignore
        return Secrets(ignored, [*files_of(self._problem.solver), *ignored])

    def _cause(self, fault: Fault, message: str, inputs: Inputs, row: int) -> str:
        message = self._secrets.hidden_in(message)
        if not fault.files:
            return message
        try:
            folder = self._folder_for(inputs, row)
            for relative, content in fault.files.items():
                if not self._secrets.is_ignored(relative):
                    (folder / relative).parent.mkdir(parents=True, exist_ok=True)
                    (folder / relative).write_bytes(self._secrets.hidden_in_file(content))
        except OSError as error:
            return f"{message} (its files could not be kept: {error.strerror})"
        return printable(f"{message} (its deck and log are in {folder})")

    def _drop_files(self, inputs: Inputs, row: int) -> None:
        if self._stored or self._kept_files:
            with contextlib.suppress(OSError):
                shutil.rmtree(self._folder_for(inputs, row))

    def _folder_for(self, inputs: Inputs, row: int) -> Path:
        point = b"".join(x[row].tobytes() for x in inputs.values())
        name = hashlib.blake2b(point + (self._stored.model.name if self._stored else "").encode(), digest_size=6)
        if self._stored:
            return self._stored.model.store.folder / "failed" / name.hexdigest()
        self._kept_files = self._kept_files or tempfile.mkdtemp(prefix="pfail-failed-")
        return Path(self._kept_files) / name.hexdigest()
