"""Reading text files as people really save them."""

import math
import re
from pathlib import Path

from charset_normalizer import from_bytes

from pfail.common.errors import InputError, as_path

MAX_TEXT_BYTES = 64 * 2**20
_ENCODINGS = ["utf_32", "utf_16", "utf_8", "cp1252", "latin_1"]


def read_bytes(path: Path, limit: int = MAX_TEXT_BYTES) -> bytes:
    as_path("A file's name", path)
    try:
        if not path.is_file():
            raise InputError(f"There is no file {path}. Check the path; in a problem file it is relative to that file.")
        if path.stat().st_size > limit:
            raise InputError(f"{path} is larger than the limit of {limit // 2**20:,} MB.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check the path and its permissions.") from None


def encoding_of(data: bytes) -> str:
    """The first of those that users' tools write which can read it. The library's own guess misreads short files."""
    readable = from_bytes(data, threshold=math.inf, cp_isolation=_ENCODINGS, preemptive_behaviour=False)
    return min((match.encoding for match in readable), key=_ENCODINGS.index)


def decode(data: bytes) -> str:
    """Lines end in a line feed."""
    text = data.decode(encoding_of(data)).lstrip("\ufeff").rstrip("\x1a")
    return re.sub(r"\r{1,2}\n|\r", "\n", text)


def first_of(names: list[str], most: int, separator: str = ", ") -> str:
    return separator.join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def as_cell(value: object) -> object:
    """A CSV cell that a spreadsheet will not run as a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ")[:1] in tuple("=+-@\t\r\n") else value
