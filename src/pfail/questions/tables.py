"""Rows as aligned text, HTML and CSV."""

import csv
import html
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pfail.common.text import as_cell

PERCENT, SIGNED_PERCENT, SCIENTIFIC, COUNT, GENERAL = ".1%", "+.1%", ".3e", ",.0f", ".4g"
_WRITTEN_OUT = 1e7  # under this, 210000 reads better beside 60000 than 2.1e+05 does


def shown(value: Any, style: str = GENERAL) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, str):
        return value
    text = format(value, style)
    return f"{float(text):.0f}" if style.endswith("g") and "e+" in text and abs(value) < _WRITTEN_OUT else text


@dataclass(frozen=True)
class Table:
    """`columns` are (key in a row, heading, number format)."""

    columns: Sequence[tuple[str, str, str]]
    rows: Sequence[dict[str, Any]]
    only_in_csv: Sequence[str] = ()
    not_in_csv: Sequence[str] = ()

    @property
    def shown_columns(self) -> list[tuple[str, str, str]]:
        return [column for column in self.columns if column[0] not in self.only_in_csv]

    @property
    def headings(self) -> list[str]:
        return [heading for _, heading, _ in self.shown_columns]

    @property
    def cells(self) -> list[list[str]]:
        return [[shown(row.get(key), style) for key, _, style in self.shown_columns] for row in self.rows]

    @property
    def longest_row(self) -> int:
        """In characters, with every column at its widest and one between them."""
        return sum(1 + max(map(len, column)) for column in zip(self.headings, *self.cells, strict=True))

    def __str__(self) -> str:
        lines = [self.headings, *self.cells]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        sides = [str.rjust if style else str.ljust for _, _, style in self.shown_columns]
        return "\n".join(
            "  ".join(pad(cell, width) for pad, cell, width in zip(sides, line, widths, strict=True)).rstrip()
            for line in lines
        )

    def html(self) -> str:
        """Each cell carries its heading, for a screen that is too narrow for columns."""
        kinds = [(' class="number"' if style else "") for _, _, style in self.shown_columns]
        headings = [html.escape(heading) for heading in self.headings]
        head = "".join(f"<th{kind}>{heading}</th>" for kind, heading in zip(kinds, headings, strict=True))
        starts = [f'<td{kind} data-label="{heading}">' for kind, heading in zip(kinds, headings, strict=True)]
        body = "".join(
            f"<tr>{''.join(f'{start}{html.escape(cell)}</td>' for start, cell in zip(starts, cells, strict=True))}</tr>"
            for cells in self.cells
        )
        return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"

    def csv(self) -> str:
        buffer = io.StringIO()
        writer = csv.writer(buffer, lineterminator="\n")
        keys = [key for key, _, _ in self.columns if key not in self.not_in_csv]
        writer.writerow(map(as_cell, keys))
        writer.writerows([as_cell(row.get(key)) for key in keys] for row in self.rows)
        return buffer.getvalue()
