"""A cheap, broad record of what lies round a model. Following its code can never find all that it depends on."""

import contextlib
import hashlib
import os
import re
import sys
from collections import deque
from collections.abc import Collection, Iterable, Iterator

from pfail.common.own_files import is_own
from pfail.identity import dependencies as deps
from pfail.identity.installed import is_installed

PROGRAMS, PACKAGES, ENVIRONMENT, FILES = "programs", "packages", "environment", "files"
IN_WORDS = {
    PROGRAMS: "an installed program",
    PACKAGES: "an installed Python package",
    ENVIRONMENT: "an environment variable",
    FILES: "a file in the model's folders",
}
Surroundings = dict[str, str]
"""A digest of each part."""

_MOST_FILES = 5000  # nearest first
_LARGEST_HASHED = 2**18  # bytes; a larger file is known by its size and its time of change
_LIBRARIES = "/etc/ld.so.cache"
_SET_ANEW = re.compile(
    r"_|(OLD)?PWD|SHLVL|COLUMNS|LINES|(COLOR)?TERM\w*|DISPLAY|WINDOWID|TMP(DIR)?|HOSTNAME|STY|PS[1-4]|GPG_TTY"
    r"|MAKEFLAGS|MAKELEVEL|MFLAGS|INVOCATION_ID|JOURNAL_STREAM|\w+_NUM_THREADS"
    r"|(SSH|XDG|DBUS|TMUX|VSCODE|ITERM|GNOME|WT|JPY|SLURM|SLURMD|PBS|LSB|DASK|MLFLOW|PYTEST|KMP)(_\w*)?"
)
_NOT_A_MODELS = re.compile(
    r".*\.(log|out|err|html|pdf|png|svg|jpe?g|md|ipynb|pyc|sw[op]|bak|lock|partial)|.*~|~\$.*|\.(~lock|nfs|#).*"
    r"|\.\w*history|\.DS_Store|Thumbs\.db|mlflow\.db.*",
    re.I,
)
_FOLLOWED_BY_NAME = (".py", ".toml")  # a model's own are followed more closely, and the others are not its concern
_OTHER_FOLDERS = ("__pycache__", "node_modules", "mlruns")
_OF_A_STORE = re.compile(r"store\.db.*|reserve|running|failed|artifacts")
_MARKS_ANOTHER_FOLDER = ("store.db", "pyvenv.cfg", "conda-meta", "pfail-command.sh")


def of_the_machine(programs: Iterable[str]) -> Surroundings:
    """`programs` are those that the model starts, which need not lie on the PATH."""
    on_the_path = (entry.path for folder in os.get_exec_path() if os.path.isabs(folder) for entry in _entries(folder))
    paths = [path for path in (*on_the_path, *programs) if os.access(path, os.X_OK)]
    homes = [folder for folder in sys.path if os.path.isabs(folder) and is_installed(os.path.join(folder, ""))]
    packages = (entry.path for home in homes for entry in _entries(home) if entry.name.endswith("-info"))
    return {
        PROGRAMS: _digest(_stamped([*filter(os.path.isfile, paths), _LIBRARIES])),
        PACKAGES: _digest([sys.version, *_stamped(set(packages))]),
    }


def of_the_model(folders: Iterable[str], followed: Collection[str], ignored: Collection[str]) -> Surroundings:
    """The content of the files that are `followed` is known already, and only their names count here."""
    settings = (
        (name, value)
        for name, value in os.environ.copy().items()
        if not (_SET_ANEW.fullmatch(name) or deps.is_listed(f"{deps.VARIABLE}:{name}", ignored))
    )
    files = []
    for home, entry in _files(folders, ignored):
        with contextlib.suppress(OSError, ValueError):  # Windows takes a name such as con.bat for a device
            found, name = entry.stat(), os.path.relpath(entry.path, home)
            if entry.path in followed or entry.name.endswith(_FOLLOWED_BY_NAME) or is_own(found):
                continue
            is_small = found.st_size <= _LARGEST_HASHED
            files.append((name, deps.current(f"{deps.FILE}:{entry.path}") if is_small else _stamp(found)))
    return {ENVIRONMENT: _digest(settings), FILES: _digest(files)}


def _files(folders: Iterable[str], ignored: Collection[str]) -> Iterator[tuple[str, os.DirEntry[str]]]:
    waiting, seen, count = deque((home, home) for home in folders), set[str](), 0
    while waiting and count < _MOST_FILES:
        home, folder = waiting.popleft()
        entries = [] if folder in seen else _entries(folder)
        seen.add(folder)
        if folder != home and any(entry.name in _MARKS_ANOTHER_FOLDER for entry in entries):
            continue
        if any(entry.name == "store.db" for entry in entries):
            entries = [entry for entry in entries if not _OF_A_STORE.fullmatch(entry.name)]
        for entry in entries[: _MOST_FILES - count]:
            count += 1
            if _NOT_A_MODELS.fullmatch(entry.name) or deps.is_listed_from(home, f"{deps.FILE}:{entry.path}", ignored):
                continue
            if entry.is_file():
                yield home, entry
            elif entry.is_dir(follow_symlinks=False) and entry.name[0] != "." and entry.name not in _OTHER_FOLDERS:
                waiting.append((home, entry.path))


def _entries(folder: str) -> list[os.DirEntry[str]]:
    try:
        with os.scandir(folder) as entries:
            return sorted(entries, key=lambda entry: entry.name)
    except OSError:
        return []


def _stamped(paths: Iterable[str]) -> Iterator[tuple[str, str]]:
    for path in paths:
        with contextlib.suppress(OSError):
            yield path, _stamp(os.stat(path))


def _stamp(found: os.stat_result) -> str:
    return f"{found.st_size} {found.st_mtime_ns}"


def _digest(items: Iterable[object]) -> str:
    return hashlib.sha256(ascii(sorted(set(map(ascii, items)))).encode()).hexdigest()[:16]
