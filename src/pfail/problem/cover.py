"""What a user adds to a report: the job, the code's clause, and notes and pictures of their own."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypedDict

from pfail.common.errors import InputError, as_path, brief, one_of, texts

_LABELS = ("job", "revision", "clause")


class Cover(TypedDict, total=False):
    job: str
    revision: str
    clause: str
    notes: list[str]
    pictures: dict[str, str]
    """Captions by path."""


def cover_of(stated: Mapping[str, Any], folder: Path) -> Cover:
    """With only what is stated. Pictures are found from the `folder`."""
    cover: dict[str, Any] = {}
    for key, value in stated.items():
        one_of("key of the report", key, Cover.__annotations__)
        if value is None:
            continue
        if key in _LABELS:
            cover[key] = _label(key, value)
        else:
            cover[key] = list(texts(key, value)) if key == "notes" else _pictures(value, folder)
    return Cover(**cover)  # type: ignore[typeddict-item]


def _label(key: str, value: Any) -> str:
    if not isinstance(value, str | int):
        raise InputError(f"The report's {key} is text, not {brief(value)}. Put it in quotes.")
    return str(value)


def _pictures(stated: Any, folder: Path) -> dict[str, str]:
    stated = [stated] if isinstance(stated, str | os.PathLike) else stated
    if not isinstance(stated, Mapping | list | tuple):
        raise InputError('pictures is a list of files, or captions by file, as { "mesh.png" = "The mesh" }.')
    pairs = stated.items() if isinstance(stated, Mapping) else ((path, "") for path in stated)
    pictures = {}
    for path, caption in pairs:
        if not isinstance(caption, str):
            raise InputError(f'A caption is text. Put a file\'s name in quotes, as {{ "{path}.png" = "The mesh" }}.')
        pictures[os.path.abspath(folder / str(as_path("A picture", path)).replace("\\", "/"))] = caption
    return pictures
