"""What a page is made of. All text in these is plain, and the template escapes it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from pfail.experiments.charts import Chart
from pfail.questions.tables import Table

_LONGEST_CELL = 400  # characters


@dataclass(frozen=True)
class Code:
    text: str


@dataclass(frozen=True)
class Note:
    """Small print that explains the terms above it."""

    text: str


@dataclass(frozen=True)
class Facts:
    """Each row is a label, a text, and what it means."""

    rows: list[tuple[str, str, str]]


@dataclass(frozen=True)
class Charts:
    each: list[Chart]


@dataclass(frozen=True)
class Image:
    source: str
    caption: str


@dataclass(frozen=True)
class Drawing:
    """The structure in colour."""

    title: str
    image: Image
    ticks: list[str]
    """Of its key, from the worst shade to the mildest."""
    turned: dict[str, str] = field(default_factory=dict)
    """What the page's script needs to turn it, unless it is flat."""


@dataclass(frozen=True)
class Section:
    title: str
    blocks: list[Any] = field(default_factory=list)
    """Sentences, tables, further sections, or any of the above."""


def facts(rows: Iterable[Sequence[Any]]) -> Facts:
    """Rows with no text are left out."""
    return Facts([(row[0], str(row[1]), row[2] if len(row) > 2 else "") for row in rows if row[1] not in (None, "")])


def listing(
    columns: Sequence[tuple[str, str, str]], rows: Sequence[dict[str, Any]], longest: int = _LONGEST_CELL
) -> Table:
    """With no column that is empty throughout, and with long text cut where that shows."""
    filled = [column for column in columns if any(row.get(column[0]) not in (None, "") for row in rows)]
    return Table(filled, [{key: shortened(row.get(key), longest) for key, _, _ in filled} for row in rows])


def shortened(value: Any, longest: int) -> Any:
    is_long = isinstance(value, str) and len(value) > longest
    return f"{value[:longest]}… ({len(value) - longest:,} more characters)" if is_long else value


def left_out(shown: int, count: int, what: str, where: str) -> list[Note]:
    return [Note(f"{count - shown:,} more {what} are not listed. {where}")] if count > shown else []
