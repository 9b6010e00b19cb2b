"""OpenSees as a solver."""

import os
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from pfail.common.errors import InputError
from pfail.common.types import Inputs
from pfail.problem.divergence import Divergence
from pfail.solvers import parameters
from pfail.solvers.adapter import Adapter, bytes_of, in_one_line
from pfail.solvers.external import CallFailed, printed_to
from pfail.solvers.folder_scripts import STDERR
from pfail.solvers.opensees import journal
from pfail.solvers.opensees.journal import RESPONSES, Journal
from pfail.solvers.parameters import Parametrised
from pfail.solvers.results import model
from pfail.solvers.results.files import ResultFiles, read_results
from pfail.solvers.results.model import Results

_OWN_PYTHON = "python"
_WORD = re.compile(r""""([^"\n]{1,200})"|'([^'\n]{1,200})'|([\w./\\-]+\.\w+)""")
_WRITES = re.compile(r"""^.*(\brecorder\b|\bopen\b.*["' ][wa]b?["'\] ]|\bsave(txt|fig)\b|\blogFile\b).*|#.*""", re.M)
_OF_THE_SET_UP = re.compile(
    r"ImportError|ModuleNotFound|NameError|SyntaxError|FileNotFound|AttributeError|TypeError|invalid command name"
    r"|no such (variable|file)|wrong # args"
)
_UNREAD = re.compile(r".*(could not|couldn't|cannot|failed to) open (the )?file.*", re.I)


class OpenSees(Adapter):
    title, result_file = "OpenSees", journal.FILE

    @property
    def _runner(self) -> str:
        return "pfail-run.py" if self.deck_path.suffix.lower() == ".py" else "pfail-run.tcl"

    def usual_program(self) -> str:
        return _OWN_PYTHON if self._runner.endswith(".py") else "OpenSees"

    def command_line(self, program: list[str]) -> list[str]:
        return [*program, self._runner]

    def starts(self, inputs: Inputs) -> list[list[str]]:
        commands = super().starts(inputs)
        if self._runner.endswith(".py"):
            program, *rest = commands[len(self.before)]
            own = sys.executable if program == _OWN_PYTHON else program
            commands[len(self.before)] = [own, *rest, self.deck_path.name, *self._recorded()]
        return commands

    def environment(self) -> dict[str, str]:
        return super().environment() | {"MPLBACKEND": "Agg"}  # or a script's plot would wait for its window to close

    def add_deck(self, written: set[str]) -> dict[str, Path]:
        for rule in self.asked:
            if rule.kind not in (*RESPONSES, model.FREQUENCIES):
                raise InputError(
                    f"OpenSees has no {rule.kind} for every element. Record what you need, and read that table, as "
                    '{ file = "stress.out", columns = "all" }.'
                )
        bytes_of(self.deck_path)
        self._runner_text = Path(__file__).with_name(self._runner.removeprefix("pfail-")).read_bytes()
        return self.add_named([self.deck_path.name], written, self._add)

    def _add(self, name: str, path: Path) -> Iterable[str]:
        is_python = path.suffix.lower() == ".py"
        if not (is_python or path.suffix.lower() == ".tcl" or path == self.deck_path):
            self.files[name] = bytes_of(path)
            return ()
        self.templates[name] = Parametrised(name, bytes_of(path), parameters.PYTHON if is_python else parameters.TCL)
        return _named_by(path, self.templates[name].data)

    def _write(self, folder: Path, inputs: Inputs) -> None:
        """The runner is no part of the model, so that a new release of it costs no stored call."""
        super()._write(folder, inputs)
        name = re.sub(r"\W", lambda letter: f"\\u{ord(letter[0]):04x}", self.deck_path.name, flags=re.A)
        responses, nodes = self._recorded()
        head = f"namespace eval ::pfail {{variable script {name} responses {{{responses}}} nodes {{{nodes}}}}}\n"
        (folder / self._runner).write_bytes(
            (head if self._runner.endswith(".tcl") else "").encode() + self._runner_text
        )

    def require_finished(self, folder: Path, ending: str | None) -> None:
        notes, complaints = Journal(folder).notes, (folder / STDERR)
        said = "".join(words[0] for words in notes["error"][-1:])
        unread = _UNREAD.search(complaints.read_text("latin-1") if complaints.is_file() else "")
        if unread or _OF_THE_SET_UP.search(said):  # with no record to read, it would shake the model by nothing
            fix = ". List that file under files" if unread or "such file" in said else ""
            raise CallFailed(f"OpenSees said: {in_one_line(unread[0] if unread else said)}{fix}", fatal=True)
        for status, reached in [*notes["status"], *notes["end"]][-1:]:
            if int(status):
                raise CallFailed(
                    f"its last analyze returned {status} at a load factor or time of {float(reached):g}, so OpenSees "
                    "did not converge. If the analysis is meant to end so, call analyze with 0 steps after it",
                    divergence=Divergence(float(reached)),
                )
        if said or not notes["end"]:
            warnings = re.findall(r"WARNING.*", printed_to(complaints))
            self.stopped(folder, ending, said and " ".join([*warnings[-1:], said]))

    def _opened(self, folder: Path) -> ResultFiles:
        noted = Journal(folder)

        def read(path: Path) -> Results:
            return noted.results() if path.name == self.result_file else read_results(path)

        files = ResultFiles(folder, read, noted.version)
        files.layouts, files.mesh = noted.layouts(), noted.mesh
        return files

    def _recorded(self) -> tuple[str, str]:
        """The responses that pfail records itself, and at which nodes. With none, it is at all."""
        rules = [rule for rule in self.asked if rule.kind in RESPONSES]
        listed = [x for rule in rules for x in (rule.place if isinstance(rule.place, list | tuple) else [rule.place])]
        nodes = sorted({int(x) for x in listed}) if all(str(x).isdecimal() for x in listed) else []
        return " ".join(sorted({RESPONSES[rule.kind] for rule in rules})), " ".join(map(str, nodes))

    def _in_words(self) -> str:
        return f"OpenSees on the script {self.deck_path.name}"


def _named_by(path: Path, script: bytes) -> Iterator[str]:
    """The words that may be files which it reads."""
    yield from ("".join(groups) for groups in _WORD.findall(_WRITES.sub("", os.fsdecode(script))))
    for module in re.findall(rb"^\s*(?:from|import)\s+([\w.]+)", script, re.M) if path.suffix.lower() == ".py" else ():
        parts = module.decode().split(".")
        yield from (f"{'/'.join(parts[: k + 1])}{end}" for k in range(len(parts)) for end in (".py", "/__init__.py"))
