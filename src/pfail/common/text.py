"""Reading text files as people really save them."""

import codecs
from pathlib import Path

from pfail.common.errors import InputError, as_path

MAX_TEXT_BYTES = 64 * 2**20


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


def wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, told by the byte-order mark or by the zero bytes of plain letters."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    head = data[:200]
    for encoding, highs in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if highs.count(0) > 0.6 * len(highs) > 0:
            return encoding
    return None


def decode(data: bytes) -> str:
    """UTF-8 or UTF-16, with or without a mark, or else Windows-1252. Lines end in a line feed."""
    try:
        text = data.decode(wide_encoding(data) or "utf-8")
    except UnicodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
    return text.lstrip("\ufeff").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def first_of(names: list[str], most: int, separator: str = ", ") -> str:
    return separator.join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def as_cell(value: object) -> object:
    """A CSV cell that a spreadsheet will not run as a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ")[:1] in tuple("=+-@\t\r\n") else value
