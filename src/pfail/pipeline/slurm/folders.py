"""One call's folder, which pfail and its job share. Each file there appears whole, or not at all."""

import contextlib
import os
import pickle
import shlex
import shutil
import sys
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

JOBS, HAS_SET_UP = "jobs", "PFAIL_HAS_SET_UP"
_CALL, _ANSWER, _SUBMITTED, _STARTED = "call.pickle", "answer.pickle", "submitted", "started"
_ASKED = "asked"


class JobFolder:
    def __init__(self, path: Path) -> None:
        self.path, self.script, self.log = path, path / "job.sh", path / "log.txt"

    @classmethod
    def all_in(cls, store: Path) -> list["JobFolder"]:
        return [cls(path.parent) for path in sorted(store.glob(f"{JOBS}/*/{_CALL}"))]

    def fill(self, call: Any, setup: Sequence[str], arguments: Sequence[str]) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        start = [sys.executable, "-m", "pfail.pipeline.slurm.job", str(self.path)]
        lines = [f"exec >> {shlex.quote(str(self.log))} 2>&1 || exit", "set -e", *setup]
        lines.append(f"{HAS_SET_UP}={'1' if setup else ''} exec {shlex.join(start)}")
        self._write(self.script.name, os.fsencode("\n".join(lines) + "\n"))
        self._write(_ASKED, ascii(arguments).encode())
        self._write(_CALL, pickle.dumps(call))

    def waits_for_other_than(self, arguments: Sequence[str]) -> bool:
        return bool(self.job) and not self._read(_STARTED) and self._read(_ASKED) != ascii(arguments)

    def call(self) -> Any:
        return pickle.loads((self.path / _CALL).read_bytes())

    @property
    def job(self) -> str:
        """The one that has started, or else the one that was last submitted."""
        return self._read(_STARTED) or self._read(_SUBMITTED)

    def note_submitted(self, job: str) -> None:
        self._write(_SUBMITTED, job.encode())

    def claim(self, job: str) -> bool:
        """Whether this job is the one to solve it. A second is sent if pfail dies before it has noted the first."""
        own = self._written_aside(job.encode())
        with contextlib.suppress(FileExistsError):
            os.link(own, self.path / _STARTED)
        own.unlink()
        return self._read(_STARTED) == job and not self.has_answer

    def forget_job(self) -> None:
        for name in (_ANSWER, _SUBMITTED, _STARTED):
            (self.path / name).unlink(missing_ok=True)

    @property
    def has_answer(self) -> bool:
        with contextlib.suppress(FileNotFoundError):
            return _ANSWER in os.listdir(self.path)  # a network file system remembers for long that a name was missing
        return False

    def answer(self) -> Any:
        return pickle.loads((self.path / _ANSWER).read_bytes())

    def give(self, answer: Any) -> None:
        self._write(_ANSWER, pickle.dumps(answer))

    def last_words(self) -> str:
        lines = self._read(self.log.name).strip().splitlines()
        return lines[-1][:300] if lines else ""

    def remove(self) -> None:
        """The answer goes last, so that a kill leaves no folder that looks like a lost job."""
        for name in (_CALL, _SUBMITTED, _STARTED):
            (self.path / name).unlink(missing_ok=True)
        shutil.rmtree(self.path, ignore_errors=True)

    def _read(self, name: str) -> str:
        with contextlib.suppress(FileNotFoundError):
            return (self.path / name).read_text("utf-8", "replace")
        return ""

    def _write(self, name: str, data: bytes) -> None:
        os.replace(self._written_aside(data), self.path / name)

    def _written_aside(self, data: bytes) -> Path:
        path = self.path / f".{uuid.uuid4().hex}"
        with open(path, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        return path
