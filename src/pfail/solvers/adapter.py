"""What the adapters share. Each starts its solver, adds the output requests, and says how an analysis ended."""

import contextlib
import os
import re
import shlex
import shutil
from abc import abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

from pfail.common.errors import InputError, as_path, texts
from pfail.common.text import read_bytes
from pfail.solvers.command import Command, PathLike
from pfail.solvers.external import CallFailed, Reading, last_words, printed_to
from pfail.solvers.folder_scripts import EXIT_STATUS, STDERR, STDOUT
from pfail.solvers.outputs import Output
from pfail.solvers.parameters import Parametrised
from pfail.solvers.results.output import RuledOutput
from pfail.solvers.results.rules import Rule
from pfail.solvers.shared_output import Earlier
from pfail.solvers.sources import MAX_FILE_BYTES, inner_name

_NO_LICENCE = re.compile(
    r"^.*(?:licen[cs]\w*\b.{0,60}\b(?:error|fail|denied|unavailable|not available|expired|down|exceeded|reached)"
    r"|\b(?:cannot|could not|unable|failed|insufficient|not enough|no)\b.{0,60}\b(?:licen[cs]e|authoriz)).*",
    re.I | re.M,
)
_MOST_NAMED = 10_000  # words of a deck that are tried as names of files


class Adapter(Command):
    """Runs a deck whose markers, or whose own parameters, stand for the variables.

    Args:
        output: what to read, such as {"displacement": 13, "component": "z"} or {"mises": "all"}; or several such rules
            by name. docs/solvers.md lists them.
        executable: the program, if it is not the usual one, with any further options of its own.
        before, after, templates, files, timeout, folder: as for a `Command`.
        allow: entries of the deck that the solver may ignore.
    """

    title: str

    def __init__(
        self,
        deck: PathLike,
        *,
        output: Mapping[str, Any],
        executable: str | None = None,
        before: str | Sequence[str] = (),
        after: str | Sequence[str] = (),
        templates: Sequence[PathLike] = (),
        files: Sequence[PathLike] = (),
        allow: Sequence[str] = (),
        timeout: float | None = None,
        folder: PathLike = ".",
    ) -> None:
        home = Path(os.path.abspath(as_path("folder", folder)))
        self.deck_path = home / as_path("The deck", deck)
        self.allowed = {"".join(word.upper().split()) for word in texts("allow", allow)}
        program = os.fspath(as_path("executable", self.usual_program() if executable is None else executable))
        is_one_word = os.name == "nt" or (home / program).is_file() or shutil.which(program)
        words = [program]
        with contextlib.suppress(ValueError):  # a lone quote is part of a name
            words = words if is_one_word else shlex.split(program)
        super().__init__(
            self.command_line(words),
            output=output,
            templates=templates,
            files=files,
            timeout=timeout,
            folder=folder,
            before=before,
            after=after,
        )

    @abstractmethod
    def usual_program(self) -> str: ...

    @abstractmethod
    def command_line(self, program: list[str]) -> list[str]: ...

    @abstractmethod
    def add_deck(self, written: set[str]) -> dict[str, Path]:
        """To its templates and files, but none that is `written` by the solver. It gives the paths that it read."""

    @abstractmethod
    def require_finished(self, folder: Path, ending: str | None) -> None:
        """Or raise `CallFailed`, with a divergence if the solver gave up on equilibrium."""

    @property
    def is_judged_by_its_ending(self) -> bool:
        return False

    @property
    def asked(self) -> list[Rule]:
        """The rules that read the solver's own result file."""
        each = (reader for reader in self._ruled.values() if reader.file == self.result_file)
        return [reader.rule for reader in each if isinstance(reader.rule, Rule)]

    def reads(self, variables: Collection[str]) -> tuple[str, ...]:
        decks = {name: deck for name, deck in self.templates.items() if isinstance(deck, Parametrised)}
        for variable in variables:
            setting = [name for name, deck in decks.items() if deck.sets(variable)]
            if len(setting) > 1:
                raise InputError(
                    f"Both {setting[0]} and {setting[1]} set '{variable}', which is also a variable. Rename the one "
                    "that is not random."
                )
        return super().reads(variables)

    def _beside_the_deck(self, names: Iterable[str], written: set[str]) -> dict[str, Path]:
        """Those of these words that are files beside the deck, and are not yet sent with the call."""
        tried = list(dict.fromkeys(name.replace("\\", "/") for name in names))[:_MOST_NAMED]
        inside = (name for name in tried if not os.path.isabs(name) and ".." not in Path(name).parts)
        found = {inner_name(name): self.deck_path.parent / name for name in inside}
        known = {*written, *self.templates, *self.files}
        return {name: path for name, path in found.items() if name not in known and os.path.isfile(path)}

    def add_named(
        self, names: Iterable[str], written: set[str], add: Callable[[str, Path], Iterable[str]]
    ) -> dict[str, Path]:
        """Send these files too. `add` does that for one, and gives the names in it."""
        paths, waiting = {}, self._beside_the_deck(names, written)
        while waiting:
            name, paths[name] = waiting.popitem()
            waiting |= self._beside_the_deck(add(name, paths[name]), {*written, *paths})
        return paths

    def stopped(self, folder: Path, ending: str | None, said: str, log: str = "") -> NoReturn:
        """For an analysis that neither finished nor diverged. With no licence, that says nothing of the point."""
        printed = "\n".join([printed_to(folder / STDOUT), printed_to(folder / STDERR), log[-4000:]])
        if refusal := _NO_LICENCE.search(printed):
            raise CallFailed(f"{self.title} has no licence, saying: {in_one_line(refusal[0])}", fatal=True)
        if said:
            raise CallFailed(f"{self.title} said: {in_one_line(said)}")
        raise CallFailed(f"{self.title} {ending or 'stopped'} before it finished the job{last_words(folder)}")

    def _add_own_files(self, written: set[str]) -> dict[str, Path]:
        paths = self.add_deck(written)
        decks = [deck for deck in self.templates.values() if isinstance(deck, Parametrised)]
        marked = {name for deck in decks for name in deck.marked}
        for deck in decks:
            deck.marked = marked
        if not any(template.has_a_variable for template in self.templates.values()) and not self.before:
            raise InputError(
                f"{self.deck_path.name} marks no variable. Put markers such as {{{{E}}}} in place of the random "
                "numbers."
            )
        return paths

    def _adopt(self, word: str, is_program: bool, written: set[str]) -> str:
        """A log from a run by hand must not go with the call."""
        return word if word in self.words[1:] else super()._adopt(word, is_program, written)

    def _solve_in(self, folder: Path, command: list[str]) -> str | None:
        name = self.deck_path.name
        if self.before and name not in self.templates | self.files and (folder / name).exists():
            raise CallFailed(f"a step writes {name} itself, so have it write a file that the deck includes", fatal=True)
        return super()._solve_in(folder, command)

    def _read(self, folder: Path, ending: str | None, earlier: Mapping[Path, Earlier]) -> Reading:
        self.require_finished(folder, ending)
        return self._gathered(folder, earlier)

    def _is_written(self, folder: Path, reader: Output | RuledOutput, inputs: Any) -> bool:
        """Its own log tells, once pfail's command has ended or the result has come back."""
        return (folder / EXIT_STATUS).exists() or any(
            path.name.lower() == Path(reader.file).name.lower() for path in folder.rglob("*")
        )

    def _in_words(self) -> str:
        return f"{self.title} on the deck {self.deck_path.name}"


def in_one_line(text: str) -> str:
    return " ".join(text.split())[:240]


def text_of(*paths: Path) -> str:
    """Of the first that exists."""
    return next((path.read_text("latin-1") for path in paths if path.is_file()), "")


def bytes_of(path: Path) -> bytes:
    return read_bytes(path, MAX_FILE_BYTES)
