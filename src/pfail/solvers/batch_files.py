"""Starts a Windows batch file so that its arguments stay text. cmd.exe would read &, | and % in them as its own."""

import os
import re
from collections.abc import Sequence

from pfail.common.errors import InputError, brief

_PLAIN = re.compile(r"[\w.+:/\\-]+")


def is_a_batch_file(program: str) -> bool:
    return os.name == "nt" and program.lower().endswith((".bat", ".cmd"))


def through_cmd(command: Sequence[str]) -> tuple[str, dict[str, str]]:
    """The command line, and the variables that it needs. cmd.exe does not look again into what a variable gives."""
    words, variables = [], {}
    for number, word in enumerate(command):
        if re.search(r'["\r\n%]', word):
            raise InputError(
                f"A batch file would misread {brief(word)}: it can take no quote, line break or %. "
                "Put that text in a file."
            )
        if _PLAIN.fullmatch(word) or not word:
            words.append(word or '""')
        elif word.endswith("\\"):
            raise InputError(f"A program behind a batch file would misread {brief(word)}. Leave its last \\ off.")
        else:
            variables[f"PFAIL_WORD_{number}"] = word
            words.append(f'"%PFAIL_WORD_{number}%"')
    return f'"{os.environ.get("COMSPEC", "cmd.exe")}" /d /v:off /s /c "{" ".join(words)}"', variables
