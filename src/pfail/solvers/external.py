"""What solvers that run a program share: a folder for each call, a time-out, and the files of a failed call."""

import copy
import functools
import os
import re
import shutil
import subprocess
import tempfile
from abc import abstractmethod
from collections.abc import Callable, Collection
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from pfail.common.errors import InputError, brief
from pfail.common.text import decode
from pfail.common.types import Array, Arrays, Inputs
from pfail.identity.dependencies import NAMED, Footprint, digests, split
from pfail.problem.divergence import Divergence
from pfail.problem.mesh import MeshShape
from pfail.problem.solver import Fault, Solution, believable, count_points
from pfail.solvers.folder_scripts import EXIT_STATUS, SIZES, STDERR, STDOUT, write_scripts
from pfail.solvers.processes import Child, leave_to_reaper
from pfail.solvers.reaper import kill_printing_into
from pfail.solvers.scoped import ScopedSolver
from pfail.solvers.template import Template
from pfail.variables.file_set import InputFile

_KEPT_FILE, _KEPT_TOTAL = 20 * 2**20, 100 * 2**20
_CANNOT_RUN = (126, 127, 9009)  # a shell's or cmd.exe's exit status for a program that is missing or not executable


class CallFailed(Exception):
    def __init__(
        self, message: str, fatal: bool = False, timed_out: bool = False, divergence: Divergence | None = None
    ) -> None:
        super().__init__(message)
        self.fatal, self.timed_out, self.divergence = fatal, timed_out, divergence


class Reading(NamedTuple):
    """One call's responses, and its whole outputs if it has any."""

    values: list[float]
    outputs: Arrays | None = None
    version: str = ""
    """The solver's name and version, as it gave them."""
    mesh: Callable[[], MeshShape | None] = lambda: None
    """To be asked for while the call's folder is still there."""


class ExternalSolver(ScopedSolver):
    """It carries its files with it, so a cluster's workers need no shared file system."""

    def __init__(self, timeout: float | None) -> None:
        super().__init__(timeout)
        self.mentioned: list[str] = []
        """The dependencies that stay where they are, and so could change while it runs."""
        self.templates: dict[str, Template] = {}
        self.files: dict[str, bytes] = {}
        self._executable: set[str] = set()
        self._bounds: Array | None = None

    @abstractmethod
    def starts(self, inputs: Inputs) -> list[list[str]]:
        """The commands of one call, in their order."""

    @abstractmethod
    def read(self, folder: Path, ending: str | None) -> Reading:
        """The responses, or `CallFailed`. `ending` says how the program ended, unless that was with status 0."""

    def marked(self) -> list[Template]:
        return list(self.templates.values())

    def reads(self, variables: Collection[str]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for template in self.marked() for name in template.variables(variables)))

    def validate(self, inputs: Inputs) -> None:
        for template in self.marked():
            try:
                template.fill(inputs)
                template.require_digits(inputs)
            except InputError:
                raise
            except ValueError as error:
                raise InputError(f"At the variables' medians, {error}. Correct the marker.") from None

    def validate_scatter(self, sample: Callable[[], Inputs]) -> None:
        drawn_once = functools.cache(sample)
        for template in self.marked():
            template.require_scatter(drawn_once)

    def with_bounds(self, bounds: Array) -> Self:
        copied = copy.copy(self)
        copied._bounds = bounds
        return copied

    def solve(self, inputs: Inputs) -> Solution:
        solution = Solution(np.full((count_points(inputs), len(self.outputs) or 1), np.nan))
        before = digests(self.mentioned if self.scope.watched else ())
        solution.outputs = [None] * len(solution.values)
        for row in range(len(solution.values)):
            fault = self._call({name: x[row : row + 1] for name, x in inputs.items()}, row, solution)
            if fault:
                solution.faults[row] = fault
        solution.outputs = solution.outputs if any(solution.outputs) else None
        changed = {name for name, digest in digests(before).items() if digest != before[name]}
        steady = {name: digest for name, digest in before.items() if name not in changed}
        solution.footprint |= Footprint(steady, changed, {name for name in changed if split(name)[0] == NAMED})
        return solution

    def prepare(self, folder: Path, inputs: Inputs) -> None:
        """Fill a folder for a call that is made by hand, with the command to run there."""
        folder.mkdir(parents=True, exist_ok=True)
        self._write(folder, inputs)
        write_scripts(folder, self.starts(inputs), self._executable, self.result_files())

    def result_files(self) -> list[str]:
        return [STDOUT]

    def content_of(self, deck: bytes) -> list[bytes]:
        """What of it can change a result."""
        return deck.split()

    def require_intact(self, folder: Path, inputs: Inputs) -> None:
        """Refuse a folder from `prepare` whose decks are not the ones written, or whose results were cut in copying."""
        results = set(map(os.path.normpath, self.result_files()))
        for name, template in self.templates.items():
            is_back = (folder / name).is_file() and os.path.normpath(name) not in results
            if is_back and self.content_of((folder / name).read_bytes()) != self.content_of(template.fill(inputs)):
                raise InputError(
                    f"{folder / name} is not the deck that was written for {folder.absolute().name}, so the result "
                    "there may be another point's or model's. Delete the folder, ask again and solve it. "
                    "If the solver itself rewrote the deck, delete only that file."
                )
        for lines, size, name in re.findall(r"^ *([0-9]+) +([0-9]+) (.+?)\r?$", printed_to(folder / SIZES), re.M):
            if os.path.normpath(name) in results and _is_cut(folder / name, int(lines), int(size)):
                raise InputError(f"{folder / name} is shorter than when the solver ended, or missing. Copy it again.")

    def read_solved(self, folder: Path, inputs: Inputs, notes: list[str]) -> Reading | None:
        """The responses in a folder from `prepare`, or None if it has no finished result. `notes` takes warnings."""
        return self.read(folder, ending_in(folder)) if (folder / EXIT_STATUS).exists() else None

    def environment(self) -> dict[str, str]:
        return self.scope.thread_limits()

    def work(self, folder: Path, inputs: Inputs, solution: Solution) -> Reading:
        """Run the program in the filled folder, and read the responses."""
        return self.read(folder, self._run(folder, inputs))

    def _call(self, inputs: Inputs, row: int, solution: Solution) -> Fault | None:
        folder = None
        try:
            folder = Path(tempfile.mkdtemp(prefix="pfail-"))
            leave_to_reaper(str(folder))
            self._write(folder, inputs)
            solution.values[row], solution.outputs[row], version, mesh = self.work(folder, inputs, solution)
            if self.scope.mesh is None:
                solution.mesh = self.scope.mesh = mesh()
            solution.footprint.versions |= {version} - {""}
            self.scope.solver_versions |= solution.footprint.versions
            return None if believable(solution.values[row, None], self._bounds)[0] else Fault("", _collect(folder))
        except CallFailed as failure:
            assert folder is not None
            return Fault(str(failure), _collect(folder), failure.fatal, failure.timed_out, failure.divergence)
        except OSError as error:
            raise InputError(
                f"A solver call could not use its folder in {tempfile.gettempdir()} ({error.strerror}). "
                "Free some space there, or set TMPDIR to another folder."
            ) from None
        except BaseException:
            if folder:
                kill_printing_into(str(folder))
            raise
        finally:
            if folder and self.scope.keeps_folders_in:
                shutil.copymode(self.scope.keeps_folders_in, folder)  # or the copy would be private, as this is
                shutil.copytree(folder, self.scope.keeps_folders_in, dirs_exist_ok=True)
            if folder:
                shutil.rmtree(folder, ignore_errors=True)
                leave_to_reaper(str(folder), left=False)

    def _write(self, folder: Path, inputs: Inputs) -> None:
        try:
            filled = {name: template.fill(inputs) for name, template in self.templates.items()}
        except ValueError as error:
            raise CallFailed(str(error)) from None
        chosen = {own.name: own.content for x in inputs.values() if isinstance(own := x.flat[0], InputFile)}
        for name, content in (self.files | filled | chosen).items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
            if name in self._executable:
                (folder / name).chmod(0o755)

    def _run(self, folder: Path, inputs: Inputs) -> str | None:
        """How the first command that went wrong ended."""
        for log in (STDOUT, STDERR):
            (folder / log).write_bytes(b"")
        return next(filter(None, (self._start(folder, *command) for command in self.starts(inputs))), None)

    def _start(self, folder: Path, program: str, *rest: str) -> str | None:
        if os.path.normpath(program) in map(os.path.normpath, self._executable):
            program = str(folder / program)
        settings = self.environment()
        with open(folder / STDOUT, "ab") as out, open(folder / STDERR, "ab") as err:
            try:
                child = Child(
                    [shutil.which(program) or program, *rest],
                    cwd=folder,
                    stdin=subprocess.DEVNULL,
                    stdout=out,
                    stderr=err,
                    env=os.environ | settings if settings else None,
                )
            except OSError as error:
                raise InputError(
                    f"The solver '{Path(program).name}' could not be started ({error.strerror}). "
                    "Install it, or give its full path."
                ) from None
        try:
            with self.scope.owning(child, child.kill):
                code = child.within(self.timeout, child.process.wait)
        finally:
            child.end()
        if child.timed_out:
            raise CallFailed(f"it passed the time-out of {self.timeout:g} s", timed_out=True)
        if code in _CANNOT_RUN:
            raise CallFailed(f"it {child.ending()}{last_words(folder)}", fatal=True)
        return child.ending() if code else None


def printed_to(path: Path) -> str:
    """The end of a log, which a call that was made by hand may not have."""
    return decode(path.read_bytes()[-2000:]) if path.is_file() else ""


def last_words(folder: Path) -> str:
    said = (printed_to(folder / STDERR).strip() or printed_to(folder / STDOUT).strip()).splitlines()
    return f", saying {brief(said[-1], 160)}" if said else ""


def ending_in(folder: Path) -> str | None:
    """How a call that was made by hand ended, if that was noted and was not with status 0."""
    code = printed_to(folder / EXIT_STATUS).strip()
    if code in map(str, _CANNOT_RUN):
        raise CallFailed(f"its program could not be started{last_words(folder)}", fatal=True)
    return None if code in ("", "0") else f"ended with exit status {code[:9]}"


def _is_cut(path: Path, lines: int, size: int) -> bool:
    """A transfer may have taken a carriage return off each line."""
    data = path.read_bytes() if path.is_file() else b""
    return data.count(b"\n") < lines or (len(data) < size and len(data) != size - lines)


def _collect(folder: Path) -> dict[str, bytes]:
    """The call's files, smallest first, and only the end of a huge one."""
    files, total = {}, 0
    for path in sorted((path for path in folder.rglob("*") if path.is_file()), key=lambda path: path.stat().st_size):
        with open(path, "rb") as file:
            file.seek(max(path.stat().st_size - _KEPT_FILE, 0))
            files[path.relative_to(folder).as_posix()] = content = file.read()
        total = total + len(content)
        if total > _KEPT_TOTAL:
            break
    return files
