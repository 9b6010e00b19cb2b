"""The user's own part of a page."""

import base64
import mimetypes
from pathlib import Path

from pfail.common.errors import InputError, located
from pfail.files.toml import read_toml
from pfail.problem.analysis import Analysis
from pfail.problem.cover import Cover, cover_of
from pfail.reports.blocks import Image, Section

MOST_BYTES = 4_000_000
"""Of all the user's pictures."""
_SHOWN_BY_BROWSERS = ("image/png", "image/jpeg", "image/gif", "image/svg+xml")


def current_cover(analysis: Analysis) -> Cover:
    """As the problem's file has it now, since notes and revisions are written after the run."""
    path = Path(next((file["path"] for file in analysis.get("files", [])), ""))
    if path.suffix.lower() != ".toml" or not path.is_file():
        return analysis.get("cover", Cover())
    stated = read_toml(path).get("report", {})
    with located(path):
        return cover_of(stated if isinstance(stated, dict) else {}, path.parent)


def labels_of(cover: Cover) -> list[tuple[str, str]]:
    each = ("Job", cover.get("job")), ("Revision", cover.get("revision")), ("Clause", cover.get("clause"))
    return [(label, text) for label, text in each if text]


def notes_and_pictures(cover: Cover) -> list[Section]:
    images, room = [], MOST_BYTES
    for name, caption in cover.get("pictures", {}).items():
        path, kind = Path(name), mimetypes.guess_type(name)[0]
        if kind not in _SHOWN_BY_BROWSERS:
            raise InputError(f"A report cannot show {path.name}. Save the picture as PNG, JPEG, GIF or SVG.")
        try:
            with open(path, "rb") as file:
                data = file.read(room + 1)
        except OSError as error:
            raise InputError(f"The picture {path} cannot be read ({error.strerror}). Correct its name.") from None
        room -= len(data)
        if room < 0:
            raise InputError(f"With {path.name} the pictures pass {MOST_BYTES / 1e6:g} MB. Save it smaller.")
        images.append(Image(f"data:{kind};base64,{base64.b64encode(data).decode()}", caption or path.name))
    blocks = [*cover.get("notes", []), *images]
    return [Section("The engineer's notes", blocks)] if blocks else []
