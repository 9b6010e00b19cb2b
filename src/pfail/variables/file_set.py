"""The files among which a variable chooses, as among ground-motion records."""

import glob
import hashlib
import os
import re
from pathlib import Path
from typing import Any, Self

import numpy as np

from pfail.common.errors import InputError, brief, texts
from pfail.common.types import Array

MAX_FILES, MAX_BYTES = 200, 1_000_000_000
_NOT_IN_A_NAME = re.compile(r"""["'$`{}\[\]%;\\\x00-\x1f]""")  # a deck or a script could read these as code


class InputFile(str):
    """Its path, with its content for a call that runs elsewhere. In a formula it is its number."""

    number: int
    content: bytes

    @classmethod
    def read(cls, path: str, number: int) -> Self:
        file = cls(path)
        try:
            file.number, file.content = number, Path(path).read_bytes()
        except OSError as error:
            raise InputError(f"{path} cannot be read ({error.strerror}). Correct the files.") from None
        return file

    @property
    def name(self) -> str:
        return os.path.basename(self)

    def __float__(self) -> float:
        return float(self.number)


class FileSet:
    """The files that match `patterns`, numbered from 0: pattern by pattern, and within each by name."""

    def __init__(self, patterns: Any, folder: str | os.PathLike[str]) -> None:
        paths = list(dict.fromkeys(path for each in texts("files", patterns) for path in _matches(each, folder)))
        if not 2 <= len(paths) <= MAX_FILES:
            raise InputError(f"A variable takes 2 to {MAX_FILES} files, and {brief(patterns)} gives {len(paths):,}.")
        if sum(map(os.path.getsize, paths)) > MAX_BYTES:
            raise InputError(f"The files {brief(patterns)} pass the limit of {MAX_BYTES / 1e9:g} GB. Take fewer.")
        self.each = [InputFile.read(path, number) for number, path in enumerate(paths)]
        for file in self.each:
            if _NOT_IN_A_NAME.search(file.name) or file.name.startswith("-"):
                raise InputError(f"A script could misread the name {brief(file.name)}. Use letters, digits, - and _.")
        self.digests = [(file.name, hashlib.sha256(file.content).hexdigest()) for file in self.each]

    def at(self, numbers: Array) -> Array:
        files = np.empty(len(self.each), dtype=object)
        files[:] = self.each
        return files[numbers.astype(int)]


def _matches(pattern: str, folder: str | os.PathLike[str]) -> list[str]:
    pattern = pattern.replace("\\", "/")
    names = [pattern] if Path(folder, pattern).is_file() else glob.glob(pattern, root_dir=folder, recursive=True)
    paths = [
        os.path.abspath(Path(folder, name)) for name in sorted(names, key=_naturally) if Path(folder, name).is_file()
    ]
    if not paths:
        raise InputError(f"No file matches {brief(pattern)} in {os.path.abspath(folder)}. Mind capitals in the ending.")
    return paths


def _naturally(name: str) -> str:
    """So that RSN2 comes before RSN10."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), name.replace("\\", "/"))
