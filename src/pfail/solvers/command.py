"""Any program as a solver."""

import contextlib
import copy
import os
import re
import shlex
import uuid
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from pfail.common.errors import InputError, Remark, as_path, brief, texts
from pfail.common.text import decode, read_bytes
from pfail.common.types import Arrays, Inputs
from pfail.identity.dependencies import NAMED, Footprint, Identity, digests, split
from pfail.identity.mentions import Mentions, is_script
from pfail.identity.objects import fingerprint
from pfail.identity.source import essence, local_sources
from pfail.identity.watch import watched
from pfail.problem.analysis import Outline
from pfail.problem.divergence import Divergence
from pfail.problem.outputs import UNNAMED
from pfail.problem.solver import Readout, Solution
from pfail.solvers.endings import UsualEnding, ends_unconverged, require_quiet_ending
from pfail.solvers.external import CallFailed, ExternalSolver, Reading, ending_in, last_words, printed_to
from pfail.solvers.folder_scripts import EXIT_STATUS, STARTED, STDERR, STDOUT
from pfail.solvers.outputs import Output, by_name, in_the_output, in_words, named_arrays, one_number
from pfail.solvers.results.files import ResultFiles
from pfail.solvers.results.gather import Gathered
from pfail.solvers.results.output import RuledOutput
from pfail.solvers.results.rules import Rule
from pfail.solvers.shared_output import Earlier, one_call_at_a_time
from pfail.solvers.sources import MAX_FILE_BYTES, inner_name, listed_paths, remember_imports
from pfail.solvers.template import Template

_SHELL_WORDS = ("|", "||", "&&", ";", "<", ">", ">>", "2>", "2>&1", "&")
_KEPT_BLANK = "\ue000"  # stands for a blank inside a marker while a command is split into words
PathLike = str | os.PathLike[str]


class Command(ExternalSolver):
    """Runs `command`, with no shell, in a new folder that holds the filled `templates` and copies of `files`.

    Args:
        command: one line, or a list of arguments. It may hold markers. A file beside the problem that it names is
            copied too.
        output: {"file": ..., "pattern": ...}, with "json" or "python" in place of "pattern" if wanted; or several such
            rules by name. With no file it reads standard output. For checks, a JSON value or a function may give an
            array, or several by name, and "matches": "all" makes an array of all that a pattern finds.
            A rule may instead name a result file and a quantity in it, as {"file": "job.op2", "mises": "all"}; a mesh
            file and its "field"; or a table of numbers and its "columns".
        before, after: a further command, or a list of them, to run in the call's folder.
        success: text that every good run prints, or several.
        failure: text that no good run prints, or several.
        timeout: seconds after which the program and all that it started are ended.
        folder: what the paths are relative to.
    """

    result_file = ""
    """An adapter's own, which a rule reads unless it names another."""

    def __init__(
        self,
        command: str | Sequence[PathLike],
        *,
        output: Mapping[str, Any],
        templates: Sequence[PathLike] = (),
        files: Sequence[PathLike] = (),
        timeout: float | None = None,
        folder: PathLike = ".",
        success: str | Sequence[str] = (),
        failure: str | Sequence[str] = (),
        before: str | Sequence[str] = (),
        after: str | Sequence[str] = (),
    ) -> None:
        super().__init__(timeout)
        self.words, self.rules = _split(command), by_name(output, (*Output.KEYS, *RuledOutput.KEYS))
        self.before, self.after = ([*map(_split, texts(*each))] for each in (("before", before), ("after", after)))
        self._is_for_checks = False
        self.listed = texts("templates", templates), texts("files", files)
        self.home = Path(os.path.abspath(as_path("folder", folder)))
        self._success, self._failure = texts("success", success), texts("failure", failure)
        if "" in self._success + self._failure:
            raise InputError("success and failure cannot be empty. Give the text, or leave out the key.")
        self.outputs = tuple(name for name in self.rules if name)
        self.reload()
        self._loaded_readers()  # so that a bad one is refused at once
        self.close()

    def reload(self) -> None:
        self._token = uuid.uuid4().hex  # the same in every copy that is sent to a cluster
        self.readers = [self._reader(name, rule) for name, rule in self.rules.items()]
        marked, copied = (listed_paths(paths, self.home) for paths in self.listed)
        written = {inner_name(reader.file) for reader in self.readers if not reader.is_outside}
        if stale := written & copied.keys():
            raise InputError(f"{min(stale)} is both copied in and read as the output, so it could be stale. Unlist it.")
        self.templates = {name: Template(name, read_bytes(path, MAX_FILE_BYTES)) for name, path in marked.items()}
        self.files = {name: read_bytes(path, MAX_FILE_BYTES) for name, path in copied.items() if name not in marked}
        marked |= self._add_own_files(written)
        each = (*self.before, self.words, *self.after)
        lines = [[self._adopt(word, place == 0, written) for place, word in enumerate(line)] for line in each]
        self._lines = [[Template("the command", os.fsencode(word)) for word in line] for line in lines]
        for name in self.files.keys() & {word for line in (*self.before, *self.after) for word in line} - copied.keys():
            if not is_script(name) and re.search(rb"\{\{[^{}\n]+\}\}", self.files[name]):
                raise InputError(f"{name} has markers, and would be copied as it is. List it under templates.")
        homes = {name: self.home / name for name in self.files} | marked | copied
        self._executable = {name for name, path in homes.items() if os.access(path, os.X_OK)}
        if not any(template.has_a_variable for template in self.marked()):
            raise InputError(
                "No template marks a variable. List the deck under templates, and mark its numbers as {{E}}."
            )
        self.mentioned, self._paths = self._mentions(lines, homes), tuple(map(str, homes.values()))

    def giving_all(self) -> Self:
        copied = copy.copy(self)
        copied.gives_all, copied._is_for_checks = not self._is_all_ruled, True
        return copied

    def known_outputs(self) -> tuple[str, ...] | None:
        return self.outputs or (UNNAMED,) if self._is_all_ruled else None

    def readouts(self) -> dict[str, Readout]:
        ruled = self._ruled if self._is_all_ruled or self._is_for_checks else {}
        return {name: reader.readout() for name, reader in ruled.items()}

    def marked(self) -> list[Template]:
        return [*self.templates.values(), *(word for line in self._lines for word in line)]

    def validate(self, inputs: Inputs) -> None:
        for reader in self._ruled.values():
            reader.require_its_library()
        super().validate(inputs)

    def fingerprint(self) -> str:
        identity = self.model_identity()
        return fingerprint(identity.key, list(digests(self.mentioned).values()))

    def model_identity(self) -> Identity:
        decks = {name: template.parts() for name, template in sorted(self.templates.items())}
        files = {
            name: essence(name, data) if is_script(name) else data
            for name, data in self._that_count(self.files).items()
        }
        rules = (
            [reader.identity() for reader in self.readers],
            self._success,
            self._failure,
            *(["all"] if self.gives_all else []),
            *([self.before, self.after] if self.before or self.after else []),
        )
        known = digests(name for name in self.mentioned if split(name)[0] != NAMED)
        for loaded in filter(None, self._loaded_readers()):
            known |= loaded[1].read
        return Identity(fingerprint(self.words, decks, files, self.outputs, rules), known, str(self.home))

    def outline(self) -> Outline:
        scripts = (
            self.home / str(rule["python"]).rpartition(":")[0] for rule in self.rules.values() if "python" in rule
        )
        outputs = {name or UNNAMED: in_words(rule) for name, rule in self.rules.items()}
        outputs |= {name: reader.in_words(not self._is_for_checks) for name, reader in self._ruled.items()}
        steps = [*map(shlex.join, self.before), self._in_words(), *map(shlex.join, self.after)]
        return Outline("; then ".join(steps), (*self._paths, *map(str, scripts)), outputs)

    def cautions(self) -> list[str]:
        outside = [reader.file for reader in self.readers if reader.is_outside]
        if not outside or self.scope.workers == 1:
            return []
        fix = "Have the solver write in its working directory."
        return [Remark(f"Every call writes {outside[0]}, so they ran one at a time. {fix}")]

    @property
    def is_judged_by_its_ending(self) -> bool:
        """Whether the user has not said how to tell a good run."""
        return not (self._success or self._failure)

    def programs(self) -> list[str]:
        return [os.fsdecode(line[0].data) for line in self._lines]

    def starts(self, inputs: Inputs) -> list[list[str]]:
        return [[os.fsdecode(word.fill(inputs)) for word in line] for line in self._lines]

    def work(self, folder: Path, inputs: Inputs, solution: Solution) -> Reading:
        paths = [folder / reader.file for reader in self.readers]
        with one_call_at_a_time(folder / reader.file for reader in self.readers if reader.is_outside):
            earlier = {path: Earlier(path) for path in paths if path.exists()}
            ending = self._run(folder, inputs)
            with watched() if self.scope.watched else contextlib.nullcontext(Footprint()) as footprint:
                values = self.read(folder, ending, earlier)
        remember_imports(footprint)
        own = {*map(str, paths), str(folder)}
        outside = {name: x for name, x in footprint.read.items() if not split(name)[1].startswith(tuple(own))}
        solution.footprint |= Footprint(outside, counts=dict(self.scope.usual_counts))
        return values

    def _run(self, folder: Path, inputs: Inputs) -> str | None:
        commands, count = self.starts(inputs), len(self.before)
        self._run_steps(folder, commands[:count])
        ending = self._solve_in(folder, commands[count])
        self._run_steps(folder, [] if ending else commands[count + 1 :])
        return ending

    def _solve_in(self, folder: Path, command: list[str]) -> str | None:
        return self._start(folder, *command)

    def _run_steps(self, folder: Path, commands: list[list[str]]) -> None:
        for command in commands:
            if ending := self._start(folder, *command):
                raise CallFailed(f"its step {brief(shlex.join(command), 80)} {ending}{last_words(folder)}")

    def read(self, folder: Path, ending: str | None, earlier: Mapping[Path, Earlier] | None = None) -> Reading:
        try:
            return self._read(folder, ending, earlier or {})
        except CallFailed as failure:
            if not failure.fatal and ends_unconverged(printed_to(folder / STDOUT), printed_to(folder / STDERR)):
                failure.divergence = failure.divergence or Divergence()
            raise

    def _read(self, folder: Path, ending: str | None, earlier: Mapping[Path, Earlier]) -> Reading:
        if ending:
            raise CallFailed(f"it {ending}{last_words(folder)}")
        is_told = not self.is_judged_by_its_ending
        if is_told:
            self._require_success(folder, earlier)
        else:
            require_quiet_ending(printed_to(folder / STDOUT), printed_to(folder / STDERR))
        return self._gathered(folder, earlier)

    def _gathered(self, folder: Path, earlier: Mapping[Path, Earlier]) -> Reading:
        gathered, found, files = Gathered(self._is_for_checks), {}, self._opened(folder)
        each = zip(self.outputs or [UNNAMED], self.readers, self._loaded_readers(), strict=True)
        for place, (name, reader, loaded) in enumerate(each):
            before = earlier.get(folder / reader.file)
            if before and not before.is_rewritten():
                raise CallFailed(f"it wrote no file {reader.file}")
            if isinstance(reader, RuledOutput):
                reader.add_to(gathered, name, files)
                continue
            usual = self._usual_ending(place) if self.is_judged_by_its_ending else None
            found[name] = reader.read(folder, before, loaded and loaded[0], usual)
            gathered.peaks.append(0.0 if self.gives_all else one_number(found[name]))
        self._require_one_numbering(files.node_count())
        self.scope.imbalances += files.imbalances()
        if not self.gives_all:
            return Reading(gathered.peaks, None if found else gathered.outputs, files.version, files.shape)
        outputs = gathered.outputs or Arrays()
        for name, own in found.items():
            for key, array in named_arrays(own, name).items():
                if outputs.setdefault(name if key == UNNAMED else key, array) is not array:
                    raise CallFailed(f"two of its outputs are named {brief(key)}", fatal=True)
        return Reading([0.0] * len(self.readers), outputs, files.version, files.shape)

    def _require_one_numbering(self, nodes: int) -> None:
        is_numbered = any(isinstance(x.rule, Rule) and x.rule.names_numbers for x in self._ruled.values())
        key = fingerprint("nodes", self.words, self.before, [*self.templates]) if is_numbered else None
        if key and self.scope.usual_counts.setdefault(key, nodes) != nodes:
            raise CallFailed(
                "its mesh changes between calls, so a number is another place in each. Name a set in the output, or "
                "give points",
                fatal=True,
            )

    def _opened(self, folder: Path) -> ResultFiles:
        return ResultFiles(folder)

    def _reader(self, name: str, rule: Mapping[str, Any]) -> Output | RuledOutput:
        with in_the_output(name):
            return RuledOutput(rule, self.result_file) if rule.keys() & RuledOutput.KEYS else Output(rule, self.home)

    def _add_own_files(self, written: set[str]) -> dict[str, Path]:
        """An adapter adds its deck and what that names. It gives where each of them came from."""
        return {}

    def _in_words(self) -> str:
        return f"The command {shlex.join(self.words)}"

    @property
    def _ruled(self) -> dict[str, RuledOutput]:
        each = zip(self.outputs or [UNNAMED], self.readers, strict=True)
        return {name: reader for name, reader in each if isinstance(reader, RuledOutput)}

    @property
    def _is_all_ruled(self) -> bool:
        return len(self._ruled) == len(self.readers)

    def result_files(self) -> list[str]:
        return list(dict.fromkeys(reader.file for reader in self.readers if not reader.is_outside)) or [STDOUT]

    def read_solved(self, folder: Path, inputs: Inputs, notes: list[str]) -> Reading | None:
        outside = [reader.file for reader in self.readers if reader.is_outside]
        if outside:
            raise CallFailed(f"all calls write {outside[0]}, so tell their answers in a table", fatal=True)
        has_ended = (folder / EXIT_STATUS).exists()
        if (folder / STARTED).exists() and not has_ended:
            return None
        written = all(self._is_written(folder, reader, inputs) for reader in self.readers)
        if not (written or has_ended):
            return None
        if not written:
            raise CallFailed(f"it {ending_in(folder) or 'wrote no result'}{last_words(folder)}")
        try:
            return self.read(folder, ending_in(folder))
        except CallFailed as failure:
            if has_ended or failure.fatal or not self._success:
                raise
            return None

    def _usual_ending(self, place: int) -> UsualEnding:
        rule = fingerprint(
            self.words, self.readers[place].identity() if "pattern" in [*self.rules.values()][place] else ""
        )
        return self.scope.shared((self._token, place), lambda: UsualEnding(self.scope, rule))

    def _is_written(self, folder: Path, reader: Output | RuledOutput, inputs: Inputs) -> bool:
        path, name = folder / reader.file, inner_name(reader.file)
        if reader.reads_the_folder:
            return len([file for file in folder.rglob("*") if file.is_file()]) > len(self.files | self.templates) + 1
        return path.is_file() and not (
            name in self.templates and path.read_bytes() == self.templates[name].fill(inputs)
        )

    def _require_success(self, folder: Path, earlier: Mapping[Path, Earlier]) -> None:
        printed = ""
        for path in {folder / name for name in (STDOUT, STDERR, *(reader.file for reader in self.readers))}:
            if path.is_file() and (path not in earlier or earlier[path].is_rewritten()):
                printed += decode(earlier[path].new_part(path.read_bytes()) if path in earlier else path.read_bytes())
        for text in self._failure:
            if text in printed:
                raise CallFailed(f"it printed {brief(text)}, which marks a failure")
        for text in self._success:
            if text not in printed:
                raise CallFailed(f"it did not print {brief(text)}, which marks success")

    def _loaded_readers(self) -> list[tuple[Callable[[Path], Any], Footprint] | None]:
        return self.scope.shared(self._token, lambda: [reader.load() for reader in self.readers])

    def _adopt(self, word: str, is_program: bool, written: set[str]) -> str:
        """Bring along a file beside the problem that the command names. A compiled program stays where it is."""
        path, name = self.home / word, inner_name(word)
        inside = not os.path.isabs(word) and ".." not in Path(word).parts
        if not os.path.isfile(path) or (inside and name in {*written, *self.templates}):
            return word
        if not inside or (is_program and not is_script(path)):
            return word if os.path.isabs(word) else str(path)
        sources = local_sources(path) if path.suffix == ".py" else {path.name: read_bytes(path, MAX_FILE_BYTES)}
        found = {(Path(name).parent / inner).as_posix(): data for inner, data in sources.items()}
        self.files = {inner: data for inner, data in found.items() if inner not in self.templates} | self.files
        return word

    def _mentions(self, lines: list[list[str]], homes: dict[str, Path]) -> list[str]:
        mentions = Mentions()
        for words in lines:
            mentions.in_command(words)
        for name, data in (self.files | {name: deck.data for name, deck in self.templates.items()}).items():
            if name in homes and is_script(homes[name]):
                mentions.in_script(name, data)
            elif name in self.templates:
                mentions.in_deck(data)
        outputs = {os.path.normpath(reader.file) for reader in self.readers}
        return [name for name in mentions.names if split(name)[1] not in outputs]


def _split(command: Any) -> list[str]:
    if isinstance(command, str):
        try:
            whole = re.sub(r"\{\{[^{}]*\}\}", lambda marker: marker[0].replace(" ", _KEPT_BLANK), command)
            words = shlex.split(whole.replace("\\", "\\\\") if os.name == "nt" else whole)
            words = [word.replace(_KEPT_BLANK, " ") for word in words]
        except ValueError as error:
            raise InputError(f"The command {brief(command)} cannot be split ({error}). Check its quotes.") from None
        if shell := [word for word in words if word in _SHELL_WORDS]:
            raise InputError(
                f"The command uses '{shell[0]}', but it does not run in a shell. Put it in a script and name that."
            )
    else:
        words = [str(word) for word in command] if isinstance(command, list | tuple) else []
    if not words or not words[0] or any("\0" in word for word in words):
        raise InputError("The command is empty or not plain text. Give the program and its arguments.")
    return words
