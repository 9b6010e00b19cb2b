"""Every stored solver call as CSV."""

import contextlib
import csv
import math
import os
import sys
from collections.abc import Iterator
from typing import IO

from pfail.core.errors import InputError, as_path
from pfail.core.text import as_cell
from pfail.pipeline.store.tables import Store, doubles


@contextlib.contextmanager
def writing(path: str | os.PathLike[str] | None) -> Iterator[IO[str]]:
    """A text file for output, or standard output."""
    if path is None:
        yield sys.stdout
        return
    as_path("The output", path)
    try:
        os.makedirs(os.path.dirname(os.path.abspath(path)), exist_ok=True)
        with open(path, "w", encoding="utf-8", errors="backslashreplace", newline="") as file:
            yield file
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror}). Name another file.") from None


def export(
    store: str | os.PathLike[str], output: str | os.PathLike[str] | None = None, *, model: str | None = None
) -> int:
    """Write each point and its response, failed calls included, and return how many.

    `model` keeps one problem's name, or one value of the column "model".
    """
    model = None if model is None else str(model)
    with Store(store, create=False) as opened:
        models = [
            (number, key[:8], about)
            for number, key, about in opened.models()
            if not model or model == about["name"] or f"m{key}".startswith(model)
        ]
        if model and not models:
            raise InputError(f"The store has no model '{model}'. Export it all to see their names.")
        names = list(
            dict.fromkeys(
                (part, name) for part in ("columns", "outputs") for *_, about in models for name in about[part]
            )
        )
        count = 0
        with writing(output) as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(["problem", "model", *(as_cell(name) for _, name in names), "seconds", "failure"])
            for number, key, about in models:
                own = [(part, name) for part in ("columns", "outputs") for name in about[part]]
                for point, call in opened.calls(number):
                    values = dict(zip(own, doubles(point + call.y).tolist(), strict=True))
                    cells = [value if math.isfinite(value := values.get(name, math.nan)) else "" for name in names]
                    writer.writerow(
                        [as_cell(about["name"]), f"m{key}", *cells, f"{call.seconds:.6g}", as_cell(call.fault or "")]
                    )
                    count += 1
        return count
