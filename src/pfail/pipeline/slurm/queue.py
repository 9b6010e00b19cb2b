"""Slurm's queue, through PSI/J. One query at a time serves all jobs."""

import logging
import shlex
import shutil
import subprocess
import time
from collections.abc import Collection
from pathlib import Path

import psij
from psij.executors.batch.slurm import SlurmExecutorConfig, SlurmJobExecutor

from pfail.common.errors import InputError
from pfail.pipeline.slurm.folders import JOBS, JobFolder

POLL = 5  # seconds between two queries
ENDED = "BOOT_FAIL CANCELLED COMPLETED DEADLINE FAILED NODE_FAIL OUT_OF_MEMORY PREEMPTED TIMEOUT".split()  # noqa: SIM905


class Refused(Exception):
    """With Slurm's own words."""


class Queue(SlurmJobExecutor):
    """A job's status has Slurm's state as its message. PSI/J's own reading fails on a reason that it does not know."""

    _NAME_ = "slurm"

    def __init__(self, store: Path, arguments: Collection[str] = ()) -> None:
        if not shutil.which("sbatch"):
            raise InputError("sbatch is not on the PATH. Run pfail on a node from which Slurm takes jobs.")
        logging.getLogger("psij").setLevel(logging.ERROR)  # it logs each missed query with a traceback
        scripts = store / JOBS if shlex.quote(str(store)) == str(store) else None  # PSI/J cannot take any other
        config = SlurmExecutorConfig(None, scripts, queue_polling_interval=POLL, queue_polling_error_threshold=10**9)
        super().__init__(config=config)
        self.silence: tuple[float, str] | None = None
        """Since when Slurm has given no answer, and what it said."""
        self.reasons: dict[str, str] = {}
        """Why each job waits."""
        self._arguments = arguments

    def get_submit_command(self, job: psij.Job, submit_file_path: Path) -> list[str]:
        """PSI/J's script cannot hold a flag with no value."""
        program, script = super().get_submit_command(job, submit_file_path)
        return [program, *self._arguments, script]

    def get_status_command(self, native_ids: Collection[str]) -> list[str]:
        return ["squeue", "--me", "--noheader", "--all", "--states=all", "--format=%i %T %r"]

    def parse_status_output(self, exit_code: int, out: str) -> dict[str, psij.JobStatus]:
        if exit_code:
            self.silence = self.silence or (time.monotonic(), _in_one_line(out))
            raise Refused(_in_one_line(out))
        self.silence, statuses = None, {}
        for job, state, *reason in (line.split() for line in out.splitlines() if " " in line):
            own = psij.JobState.COMPLETED if state in ENDED else psij.JobState.ACTIVE
            statuses[job], self.reasons[job] = psij.JobStatus(own, message=state), " ".join(reason)
        return statuses

    def states(self) -> dict[str, str]:
        """Now, by job, and for one that waits with the reason."""
        done = subprocess.run(self.get_status_command(()), capture_output=True, text=True)
        statuses = self.parse_status_output(done.returncode, done.stderr if done.returncode else done.stdout)
        return {
            job: f"{own.message} ({self.reasons[job]})" if own.message == "PENDING" else str(own.message)
            for job, own in statuses.items()
        }

    def submitted(self, folder: JobFolder) -> psij.Job:
        attributes = psij.JobAttributes()
        attributes.duration = None  # type: ignore[assignment]  # or PSI/J would set a limit of ten minutes
        spec = psij.JobSpec("bash", [str(folder.script)], name="pfail", attributes=attributes)
        try:
            job = psij.Job(spec)
            self.submit(job)
        except psij.SubmitException as error:
            raise Refused(_in_one_line(str(error))) from None
        return job

    def attached(self, number: str) -> psij.Job:
        job = psij.Job()
        self.attach(job, number)
        return job

    def end(self, numbers: Collection[str]) -> None:
        done = subprocess.run([*self.get_cancel_command("")[:-1], *numbers], capture_output=True, text=True)
        if done.returncode:
            raise Refused(_in_one_line(done.stderr))


def _in_one_line(text: str) -> str:
    return "; ".join(dict.fromkeys(text.strip().splitlines()))[:400]
