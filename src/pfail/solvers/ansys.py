"""Ansys Mechanical APDL as a solver."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from pfail.problem.divergence import Divergence
from pfail.solvers import parameters
from pfail.solvers.adapter import Adapter, bytes_of, in_one_line, text_of
from pfail.solvers.external import CallFailed
from pfail.solvers.parameters import Parametrised
from pfail.solvers.results import model
from pfail.solvers.results.files import ResultFiles, read_results
from pfail.solvers.results.model import Results
from pfail.solvers.template import plain_bytes

_DECK, _LOG = "job.dat", "job.out"
_FINISHED = "RUN COMPLETED"
_ERROR = re.compile(r"\*\*\* (?:ERROR|FATAL) \*\*\*.*\n((?:.*\S.*\n?){1,3})")
_DIVERGED = re.compile(r"not converged|unconverged|failed to converge", re.I)
_CONVERGED_SUBSTEP = re.compile(r"\*\*\* TIME = +([0-9.]+(?:E[-+][0-9]+)?)")
_SOLVE = re.compile(rb"(?:^|(?<=\$))(?=[ \t]*solv(?:e)?[ \t]*(?:[!$,]|$))", re.I | re.M)
_START = re.compile(rb"\A(?:[ \t]*/batc.*\n)?|^[ \t]*/clea.*\n", re.I | re.M)
_COMPRESSION = re.compile(rb"^[ \t]*/fcom\w*[ \t]*,[ \t]*rst.*\n", re.I | re.M)
_READS = re.compile(
    r"^[ \t]*(?:/inp\w*|cdre\w*[ \t]*,[^,\n]*|resu\w*|\*use|\*trea\w*[ \t]*,[^,\n]*)[ \t]*,([^,!\n]*),?([^,!\n]*)",
    re.I | re.M,
)
_REQUESTS = {model.REACTIONS: b"RSOL", model.STRESSES: b"STRS"}


class Ansys(Adapter):
    title, result_file = "Ansys", "file.rst"

    def usual_program(self) -> str:
        return "mapdl"

    def command_line(self, program: list[str]) -> list[str]:
        return [*program, "-b", "-j", "file", "-i", _DECK, "-o", _LOG]

    def add_deck(self, written: set[str]) -> dict[str, Path]:
        return {_DECK: self.deck_path} | self.add_named(self._add(_DECK, self.deck_path), written, self._add)

    def _add(self, name: str, path: Path) -> Iterable[str]:
        if path.suffix.lower() in (".db", ".cdb", ".txt", ".csv") and name != _DECK:
            self.files[name] = bytes_of(path)
            return ()
        data = self._with_requests(plain_bytes(bytes_of(path)).replace(b"\r\n", b"\n"))
        data = _START.sub(lambda line: line[0] + b"/FCOMP,RST,0\n", data) if name == _DECK else data
        self.templates[name] = Parametrised(path.name, data, parameters.APDL)
        return _named_by(os.fsdecode(data))

    def _with_requests(self, deck: bytes) -> bytes:
        """At every substep, and in a file that is not compressed, which its reader needs."""
        items = [b"NSOL", *sorted({_REQUESTS[rule.kind] for rule in self.asked if rule.kind in _REQUESTS})]
        return _SOLVE.sub(b"".join(b"OUTRES,%b,ALL\n" % item for item in items), _COMPRESSION.sub(b"", deck))

    def require_finished(self, folder: Path, ending: str | None) -> None:
        """It writes results even after it has diverged. A deck can divert what it prints, but not its errors."""
        log = text_of(folder / _LOG)
        errors = _ERROR.findall("\n".join([log, *map(text_of, sorted(folder.glob("*.err")))]))
        if gave_up := next(filter(_DIVERGED.search, errors), None):
            reached = float(["nan", *_CONVERGED_SUBSTEP.findall(log)][-1])
            raise CallFailed(f"Ansys said: {in_one_line(gave_up)}", divergence=Divergence(reached))
        if errors or (_FINISHED not in log and ending) or not (log and _results_in(folder)):
            self.stopped(folder, ending, errors[0] if errors else "", log)

    def _opened(self, folder: Path) -> ResultFiles:
        def read(path: Path) -> Results:
            found = _results_in(folder) if path.name == self.result_file else [path]
            if len(found) > 1 and path not in found:
                raise CallFailed(f'it wrote several results, so add one, as file = "{found[0].name}"', fatal=True)
            return read_results(path if path in found else found[0])

        return ResultFiles(folder, read)


def _results_in(folder: Path) -> list[Path]:
    """The deck may rename its job. A run on several processes also leaves the part of each, as file0.rst."""
    found = [path for path in sorted(folder.iterdir()) if path.suffix.lower() in (".rst", ".rth")]
    return [x for x in found if not any(re.fullmatch(rf"{re.escape(y.stem)}_?[0-9]+", x.stem) for y in found)]


def _named_by(deck: str) -> Iterator[str]:
    for stem, suffix in ([part.strip(" \t'") for part in parts] for parts in _READS.findall(deck)):
        yield from (stem, f"{stem}.{suffix}", f"{stem}.cdb", f"{stem}.db")
    yield from (f"{word}.mac" for word in re.findall(r"^[ \t]*([A-Za-z]\w*)[ \t]*(?:[,!]|$)", deck, re.M))
