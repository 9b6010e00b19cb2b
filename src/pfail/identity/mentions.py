"""What a program may depend on, judged from its arguments and scripts, since it cannot be watched as it runs."""

import os
import re
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

from pfail.identity.dependencies import CODE, NAMED, PROGRAM, VARIABLE, signature
from pfail.identity.installed import describes_the_machine, is_installed, is_installed_program
from pfail.identity.source import imported, module_files

SCRIPTS = (".py", ".sh", ".bash", ".awk", ".m", ".jl", ".r", ".pl", ".tcl", ".js", ".rb", ".bat", ".cmd", ".ps1")
_LARGEST_SCRIPT = 2**20
_MOST = 500  # dependencies of one program; each is looked at before and after every call
_MOST_FOLDERS = 8  # that one script names, in each of which its other words are looked for
_WRITTEN_TO = re.compile(r"""(?:>\s*|\btee\s+(?:-a\s+)?)(?:"[^"\n]*"|'[^'\n]*'|\S+)""")
_QUOTED = re.compile(r""""([^"\n]{1,400})"|'([^'\n]{1,400})'""")
_WORD = re.compile(r"[\w~/.][\w@%+~/.-]*")
_ABSOLUTE = re.compile(rb"/(?<![\w/]/)[\w.][^\s,;\"']*")
_SHELL_VARIABLE = re.compile(r"\$\{?([A-Za-z_]\w*)")
_READS_VARIABLES = re.compile(r"environ|getenv|\benv\b", re.I)


def is_script(path: str | os.PathLike[str]) -> bool:
    if os.fspath(path).lower().endswith(SCRIPTS):
        return True
    try:
        with open(path, "rb") as file:
            return file.read(2) == b"#!"
    except OSError:
        return False


class Mentions:
    """Gathers the names of dependencies, and follows each script that it meets."""

    def __init__(self) -> None:
        self.names: dict[str, None] = {}

    def in_command(self, words: Iterable[str], folder: str | None = None) -> None:
        """`folder` is the one that it runs in, if that holds the user's own files."""
        for place, word in enumerate(words):
            self._path(word, folder, is_program=place == 0)
            self._in_text(word, folder)

    def in_script(self, name: str, source: bytes, folder: str | None = None) -> None:
        """`folder` is the script's own, unless it is copied away from there."""
        if len(source) > _LARGEST_SCRIPT:
            return
        text = os.fsdecode(source)
        self._in_text(text, folder)
        if name.endswith(".py"):
            searched = [folder, *os.environ.copy().get("PYTHONPATH", "").split(os.pathsep), *_candidates(text)]
            homes = [Path(home) for home in searched if home and os.path.isabs(home) and os.path.isdir(home)]
            for module in imported(source):
                for file in (file for home in homes for file in module_files(home, module)):
                    self._path(str(file), None)

    def in_deck(self, deck: bytes) -> None:
        for path in list(dict.fromkeys(_ABSOLUTE.findall(deck)))[:_MOST]:
            self._path(os.fsdecode(path), None)

    def _in_text(self, text: str, folder: str | None) -> None:
        text = _WRITTEN_TO.sub(" ", re.sub(r"(?m)^\s*#.*", "", text))
        variables = _SHELL_VARIABLE.findall(text)
        if _READS_VARIABLES.search(text):
            variables += re.findall(r"""["'{.]([A-Za-z_]\w*)(?=["'}]|(?<=[A-Z0-9])\b)""", text)
        for variable in variables:
            if not describes_the_machine(variable):
                self.names[f"{VARIABLE}:{variable}"] = None
        candidates = _candidates(text) | _candidates(os.path.expandvars(text))
        # As in `cd /data; solve k.txt`, or `DATA=/data; solve $DATA/k.txt`.
        named = [word for word in candidates if word.count("/") > 1 and os.path.isabs(word) and os.path.isdir(word)]
        for home in named[:_MOST_FOLDERS]:
            for candidate in candidates:
                self._path(re.sub(r"^[A-Z_0-9]*/", "", candidate), home)
        for candidate in candidates:
            self._path(os.path.expanduser(candidate), folder, is_program=True)
            if folder and candidate.startswith("/"):  # as in "$(dirname "$0")/table.txt"
                self._path(candidate.lstrip("/"), folder)

    def _path(self, word: str, folder: str | None, is_program: bool = False) -> None:
        if len(self.names) > _MOST or not word or "\0" in word:
            return
        if is_program and os.path.basename(word) == word and (found := shutil.which(word, path=_own_programs())):
            self._add(f"{PROGRAM}:{word}", found)
        if os.path.isabs(word) or folder:
            path = os.path.normpath(os.path.join(folder or "", word))
            # An empty file is a flag or a lock.
            marks = signature(path)
            if marks and marks[2] and not is_installed_program(path) and not path.endswith(".log"):
                self._add(f"{CODE if is_script(path) else NAMED}:{path}", path)

    def _add(self, name: str, path: str) -> None:
        if name in self.names or is_installed_program(path):
            return
        self.names[name] = None
        if is_script(path) and os.access(path, os.R_OK):
            self.in_script(path, Path(path).read_bytes(), os.path.dirname(path))


def _candidates(text: str) -> dict[str, None]:
    def found() -> Iterator[str]:
        yield from (double or single for double, single in _QUOTED.findall(text))
        yield from _WORD.findall(text)

    return dict.fromkeys(found())


def _own_programs() -> str:
    """The PATH without the system's folders."""
    return os.pathsep.join(
        folder for folder in os.get_exec_path() if os.path.isabs(folder) and not is_installed(os.path.join(folder, ""))
    )
