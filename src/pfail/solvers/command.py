"""Any program as a solver."""

import os
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pfail.core.errors import InputError, brief
from pfail.core.fingerprint import fingerprint, local_sources
from pfail.core.text import decode, read_bytes
from pfail.core.types import Inputs
from pfail.solvers.external import STDERR, CallFailed, ExternalSolver
from pfail.solvers.outputs import Output, by_name
from pfail.solvers.sources import MAX_FILE_BYTES, inner_name, listed_paths
from pfail.solvers.template import Template

_SHELL_WORDS = ("|", "||", "&&", ";", "<", ">", ">>", "2>", "2>&1", "&")
_SCRIPTS = (".py", ".sh", ".bash", ".m", ".jl", ".r", ".pl", ".tcl", ".js", ".rb", ".bat", ".cmd", ".ps1")
PathLike = str | os.PathLike[str]


class Command(ExternalSolver):
    """Runs `command`, with no shell, in a new folder that holds the filled `templates` and copies of `files`.

    Args:
        command: one line, or a list of arguments. It may hold markers. A file beside the problem that it names is
            copied too.
        output: {"file": ..., "pattern": ...}, with "json" or "python" in place of "pattern" if wanted; or several such
            rules by name. With no file it reads standard output.
        timeout: seconds after which the program and all that it started are ended.
        folder: what the paths are relative to.
    """

    def __init__(
        self,
        command: str | Sequence[PathLike],
        *,
        output: Mapping[str, Any],
        templates: Sequence[PathLike] = (),
        files: Sequence[PathLike] = (),
        timeout: float | None = None,
        folder: PathLike = ".",
    ) -> None:
        super().__init__(timeout)
        self._words, self._rules = _split(command), by_name(output, Output.KEYS)
        self._listed, self._folder = (templates, files), Path(folder).absolute()
        self.outputs = tuple(name for name in self._rules if name)
        self.reload()

    def reload(self) -> None:
        self._readers = [Output(rule, self._folder) for rule in self._rules.values()]
        marked, copied = (listed_paths(paths, self._folder) for paths in self._listed)
        written = {inner_name(reader.file) for reader in self._readers}
        if stale := written & copied.keys():
            raise InputError(f"{min(stale)} is both copied in and read as the output, so it could be stale. Unlist it.")
        self.templates = {name: Template(name, read_bytes(path, MAX_FILE_BYTES)) for name, path in marked.items()}
        self.files = {name: read_bytes(path, MAX_FILE_BYTES) for name, path in copied.items() if name not in marked}
        self._scripts: list[object] = []
        words = [self._adopt(word, place == 0, written) for place, word in enumerate(self._words)]
        self._arguments = [Template("the command", word.encode()) for word in words]
        homes = {name: self._folder / name for name in self.files} | marked | copied
        self._executable = {name for name, path in homes.items() if os.access(path, os.X_OK)}
        if not any(template.markers for template in self.marked()):
            raise InputError(
                "No template marks a variable. List the deck under templates, and mark its numbers as {{E}}."
            )

    def marked(self) -> list[Template]:
        return [*self.templates.values(), *self._arguments]

    def fingerprint(self) -> str:
        decks = {name: template.data for name, template in self.templates.items()}
        return fingerprint(
            self._words, decks, self.files, self._scripts, self.outputs, [reader.identity() for reader in self._readers]
        )

    def arguments(self, inputs: Inputs) -> list[str]:
        return [argument.fill(inputs).decode() for argument in self._arguments]

    def read(self, folder: Path, ending: str | None) -> list[float]:
        if ending:
            said = decode((folder / STDERR).read_bytes()[-2000:]).strip().splitlines()
            raise CallFailed(f"it {ending}" + (f", saying {brief(said[-1], 160)}" if said else ""))
        return [reader.read(folder) for reader in self._readers]

    def _adopt(self, word: str, is_program: bool, written: set[str]) -> str:
        """Bring along a file that the command names, and have a script that stays where it is fingerprinted."""
        path, name = self._folder / word, inner_name(word)
        inside = not os.path.isabs(word) and ".." not in Path(word).parts
        if not os.path.isfile(path) or (inside and name in {*written, *self.templates}):
            return word
        if inside and not (is_program and path.suffix.lower() not in _SCRIPTS and not _is_script(path)):
            sources = local_sources(path) if path.suffix == ".py" else {path.name: read_bytes(path, MAX_FILE_BYTES)}
            found = {(Path(name).parent / inner).as_posix(): data for inner, data in sources.items()}
            self.files = {inner: data for inner, data in found.items() if inner not in self.templates} | self.files
            return word
        # A file at an absolute path may well be a log that each call adds to, so there only scripts count.
        if path.suffix.lower() in _SCRIPTS or not os.path.isabs(word) or (is_program and _is_script(path)):
            self._scripts.append(local_sources(path) if path.suffix == ".py" else read_bytes(path, MAX_FILE_BYTES))
        return word if os.path.isabs(word) else str(path)


def _is_script(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(2) == b"#!"


def _split(command: Any) -> list[str]:
    if isinstance(command, str):
        try:
            words = shlex.split(command.replace("\\", "\\\\") if os.name == "nt" else command)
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
