"""Keeps passwords, tokens and ignored files out of all that pfail stores, shows or sends."""

import contextlib
import os
import re
from collections.abc import Collection, Iterable
from pathlib import Path

from pfail.identity.dependencies import FILE, VARIABLE, is_listed

HIDDEN = "[hidden]"
_WORDS = r"password|passwd|passphrase|token|secret|api[_-]?key"
_IN_AN_ADDRESS = re.compile(r"(?<=://)[^/\s\"']*@")
_GIVEN = re.compile(
    rf"""((?:{_WORDS})["']?\s*[=:]\s*\\?["']|(?:{_WORDS})=|--[\w-]*(?:{_WORDS})(?:\s+|["'],\s*["']))"""
    r"""(?!\[hidden\]|\{\{)[^\s"'&\\]+""",
    re.I,
)
_SHORTEST, _LONGEST = 6, 20_000  # characters of a secret; a shorter text would be found in ordinary words and numbers


def without_secrets(text: str) -> str:
    """Without what shows itself to be one: a user and password in an address, or a value after a word like token."""
    return _GIVEN.sub(rf"\1{HIDDEN}", _IN_AN_ADDRESS.sub("", text))


class Secrets:
    """Also those that are known by their value: what `ignored` names among the variables and these files."""

    def __init__(self, ignored: Collection[str], files: Iterable[str] = ()) -> None:
        self._ignored = ignored
        values = [
            value
            for name, value in os.environ.copy().items()
            if is_listed(f"{VARIABLE}:{name}", ignored) or re.search(_WORDS, name, re.I)
        ]
        for path in filter(self.is_ignored, files):
            with contextlib.suppress(OSError), open(path, encoding="latin-1") as file:
                values += file.read(_LONGEST).splitlines()
        texts = {value.strip() for value in values if len(value.strip()) >= _SHORTEST and not os.path.exists(value)}
        self._values = sorted(texts, key=len, reverse=True)

    def is_ignored(self, path: str | Path) -> bool:
        return is_listed(f"{FILE}:{path}", self._ignored)

    def hidden_in(self, text: str) -> str:
        for value in self._values:
            text = text.replace(value, HIDDEN)
        return without_secrets(text)

    def hidden_in_file(self, data: bytes) -> bytes:
        return self.hidden_in(data.decode("latin-1")).encode("latin-1")
