"""Makes each call a job, or takes up the job that an earlier command left for it."""

import contextlib
import hashlib
import logging
import re
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pfail.common.errors import InputError, SolverError, StoreError, require, whole
from pfail.common.types import Inputs
from pfail.pipeline.slurm.folders import JOBS, JobFolder
from pfail.problem.resources import Resources
from pfail.problem.scope import Scope
from pfail.problem.solver import Solution, Solver

MAX_JOBS = 1024
_LOOKS = 0.2, 2.0  # seconds between two looks at a job's folder: at first, and at most
_LATE_ANSWER = 5.0  # seconds by which a network file system may show it after the job's end
_LONGEST_SILENCE = 600.0  # seconds for which a controller that has answered may be away
_SUBMISSIONS = 4  # of one call, where the cluster itself ends its jobs
_NOT_LAUNCHED = "launch failed requeued held"  # Slurm then keeps the job until someone releases it
_BY_THE_CLUSTER = ("PREEMPTED", "NODE_FAIL", "BOOT_FAIL", _NOT_LAUNCHED)
_FIXES = {"TIMEOUT": "Raise time in [cluster]", "OUT_OF_MEMORY": "Raise memory in [cluster]"}
_AWAY = re.compile("unable to contact|timed out|connect|temporarily|zero bytes|standby", re.I)
_NEVER_STARTS = re.compile("^Partition|PerJob|^Invalid|BadConstraints|ReqNodeNotAvail|[Hh]eld")
_AGAIN = "Finished calls are stored, and the same command goes on from them."


class Slurm:
    """For `workers`: each call is a job, and at most so many `jobs` are out at once.

    `resources` are as in a problem file's [cluster], and take the place of those there.
    """

    def __init__(self, jobs: int = 1, **resources: Any) -> None:
        self.jobs, self.resources = whole("The number of jobs", jobs, 1, MAX_JOBS), Resources.of(resources)


class SlurmCalls:
    """`model` names all but the point that an answer depends on.

    Unless it `sends_jobs`, it takes only the calls for which an earlier command has sent one.
    """

    def __init__(self, store: Path | None, resources: Resources, model: str, scope: Scope, sends_jobs: bool) -> None:
        if store is None:
            raise InputError("Jobs leave their answers in a store. Give one, on a file system that the nodes share.")
        require("psij", "slurm", "Slurm needs PSI/J")
        from pfail.pipeline.slurm.queue import Queue

        self._queue = Queue(store, resources.arguments)
        self._store, self._resources, self._model = store, resources, model
        self._scope, self._sends_jobs = scope, sends_jobs
        self._told: set[str] = set()
        self._closed, self._has_answered = threading.Event(), False
        self._turns: dict[str, threading.Lock] = {}

    @contextlib.contextmanager
    def solving(self, solver: Solver, inputs: Inputs, modes: int) -> Iterator[tuple[Solution, float]]:
        """The answer stays in its folder until the block has stored it."""
        folder = self._folder(inputs)
        with self._turns.setdefault(folder.path.name, threading.Lock()):
            try:
                answer = self._answer(folder, (solver, inputs, modes))
            except OSError as error:
                raise StoreError(f"{folder.path} cannot be used ({error.strerror}). Make room there.") from None
            try:
                yield answer
            except SolverError:
                if not self._closed.is_set():  # it was no answer, and must not stand once its cause is mended
                    folder.remove()
                raise
            folder.remove()

    def takes(self, inputs: Inputs) -> bool:
        return self._sends_jobs or bool(self._folder(inputs).job)

    def close(self) -> None:
        if self._closed.is_set():
            return
        self._closed.set()
        left = [folder for folder in JobFolder.all_in(self._store) if folder.job]
        out = sum(not folder.has_answer and folder.path.name in self._turns for folder in left)
        if out:
            logging.getLogger("pfail").warning(
                f"{out:,} Slurm job{' goes' if out == 1 else 's go'} on without pfail, and the same command collects "
                f"their answers. To end them: pfail cancel --store {self._store}"
            )
        if not left:  # PSI/J leaves a few files for each job
            for path in (self._store / JOBS).glob("slurm/[0-9]*.*"):
                with contextlib.suppress(OSError):
                    path.unlink()

    def _folder(self, inputs: Inputs) -> JobFolder:
        point = [(name, np.asarray(values, dtype=float).tobytes()) for name, values in sorted(inputs.items())]
        call = self._model, self._resources.setup, point, *filter(None, [self._scope.keeps_folders_in])
        name = hashlib.sha256(repr(call).encode()).hexdigest()[:24]
        return JobFolder(self._store / JOBS / name)

    def _answer(self, folder: JobFolder, call: Any) -> tuple[Solution, float]:
        submissions = 0
        if folder.waits_for_other_than(self._resources.arguments):
            self._cancel(folder.job)  # it is then taken for a job that has ended, and is sent again
        while True:
            number = folder.job
            job = self._queue.attached(number) if number else None
            if not (job or folder.has_answer):
                folder.fill(call, self._resources.setup, self._resources.arguments)
                job, submissions = self._submitted(folder), submissions + 1
            state = self._wait(folder, job) if job else ""
            if folder.has_answer and (state in ("", "COMPLETED") or not folder.answer()[0].faults):
                return folder.answer()
            if job and folder.job != job.native_id:  # its twin has taken the call
                continue
            folder.forget_job()
            is_of_the_past = not submissions  # the user has run the command again since
            if not (is_of_the_past or (state in _BY_THE_CLUSTER and submissions < _SUBMISSIONS)):
                raise self._outage(folder, job.native_id if job else "", state)

    def _submitted(self, folder: JobFolder) -> Any:
        from pfail.pipeline.slurm.queue import Refused

        since = time.monotonic()
        while not self._closed.is_set():
            try:
                job = self._queue.submitted(folder)
            except Refused as words:
                if not (self._has_answered and _AWAY.search(str(words))) or time.monotonic() - since > _LONGEST_SILENCE:
                    fix = "" if _AWAY.search(str(words)) else " Mend [cluster], if that is the cause."
                    raise SolverError(f"Slurm took no job, saying: {words}.{fix} {_AGAIN}") from None
                self._closed.wait(_LOOKS[1])
            else:
                self._has_answered = True
                folder.note_submitted(str(job.native_id))
                return job
        raise SolverError("The run was ended.")

    def _wait(self, folder: JobFolder, job: Any) -> str:
        """Slurm's state of the job, if it is known. A failed call counts only once its job has ended well."""
        pause, ended, has_failed = _LOOKS[0], None, False
        while True:
            if not has_failed and folder.has_answer:
                has_failed = bool(folder.answer()[0].faults)
                if not has_failed:
                    return ""
            if job.status.final:
                ended = ended or time.monotonic()
                if has_failed or time.monotonic() - ended > _LATE_ANSWER:
                    return job.status.message or ""
            self._require_slurm()
            reason = self._queue.reasons.get(job.native_id, "")
            if reason != _NOT_LAUNCHED:
                self._tell_if_stuck(reason)
            elif self._cancel(job.native_id):
                return reason
            if self._closed.wait(pause):
                raise SolverError("The run was ended.")
            pause = min(1.05 * pause, _LOOKS[1])

    def _cancel(self, number: str) -> bool:
        """Returns whether Slurm has taken the order."""
        from pfail.pipeline.slurm.queue import Refused

        try:
            self._queue.end([number])
        except Refused:
            return False
        return True

    def _tell_if_stuck(self, reason: str) -> None:
        if _NEVER_STARTS.search(reason) and reason not in self._told:
            self._told.add(reason)
            logging.getLogger("pfail").warning(
                f"Slurm holds a job for the reason {reason}, and may never start it. If [cluster] asks too much, "
                "press Ctrl-C, mend it, and give the same command. If it is held, scontrol release starts it."
            )

    def _require_slurm(self) -> None:
        silence = self._queue.silence
        if silence and time.monotonic() - silence[0] > _LONGEST_SILENCE:
            raise SolverError(f"Slurm does not answer, saying: {silence[1]}. Its jobs may go on. {_AGAIN}")

    def _outage(self, folder: JobFolder, number: str | None, state: str) -> SolverError:
        ending = f"ended as {state}" if state not in ("", "COMPLETED") else "ended"
        said = f" Its log ends: {folder.last_words().rstrip('.')}." if folder.last_words() else ""
        fix = _FIXES.get(state, f"See {folder.log}")
        return SolverError(
            f"Slurm's job {number} {ending} with no answer, which says nothing of the structure.{said} {fix}. {_AGAIN}"
        )
