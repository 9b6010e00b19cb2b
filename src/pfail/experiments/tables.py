"""Rows as aligned text, HTML and CSV."""

import csv
import html
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pfail.core.text import as_cell

PERCENT, SIGNED_PERCENT, SCIENTIFIC, COUNT, GENERAL = ".1%", "+.1%", ".3e", ",.0f", ".4g"


def shown(value: Any, style: str = GENERAL) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    return value if isinstance(value, str) else format(value, style)


@dataclass(frozen=True)
class Table:
    """`columns` are (key in a row, heading, number format)."""

    columns: Sequence[tuple[str, str, str]]
    rows: Sequence[dict[str, Any]]

    @property
    def headings(self) -> list[str]:
        return [heading for _, heading, _ in self.columns]

    @property
    def cells(self) -> list[list[str]]:
        return [[shown(row.get(key), style) for key, _, style in self.columns] for row in self.rows]

    def __str__(self) -> str:
        lines = [self.headings, *self.cells]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        sides = [str.rjust if style else str.ljust for _, _, style in self.columns]
        return "\n".join(
            "  ".join(pad(cell, width) for pad, cell, width in zip(sides, line, widths, strict=True)).rstrip()
            for line in lines
        )

    def html(self) -> str:
        def line(tag: str, cells: list[str]) -> str:
            kinds = (' class="number"' * bool(style) for _, _, style in self.columns)
            return (
                "<tr>"
                + "".join(f"<{tag}{kind}>{html.escape(cell)}</{tag}>" for kind, cell in zip(kinds, cells, strict=True))
                + "</tr>"
            )

        body = "".join(line("td", cells) for cells in self.cells)
        return f"<table><thead>{line('th', self.headings)}</thead><tbody>{body}</tbody></table>"

    def csv(self) -> str:
        writer = csv.writer(buffer := io.StringIO(), lineterminator="\n")
        writer.writerow(as_cell(key) for key, _, _ in self.columns)
        writer.writerows([as_cell(row.get(key)) for key, _, _ in self.columns] for row in self.rows)
        return buffer.getvalue()
