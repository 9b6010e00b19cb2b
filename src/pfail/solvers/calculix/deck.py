"""A CalculiX deck as cards and steps."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pfail.common.errors import InputError
from pfail.common.text import read_bytes
from pfail.solvers.loops import as_one_member
from pfail.solvers.sources import MAX_FILE_BYTES
from pfail.solvers.template import Template, plain_bytes

FIELD_WIDTH = 20  # CalculiX cuts a longer number without a word, exponent and all
_DEEPEST_INCLUDE = 10
_FROM_A_STAR = re.compile(rb"\*[^\n]*")  # starting with a literal, it skips quickly over a large mesh
_FILE_OPTIONS = ("INPUT", "FILE")
Change = tuple[int, int, bytes]
"""A span of a deck, and what takes its place."""


def read_deck(
    path: Path, root: Path | None = None, depth: int = 0, read: list[Path] | None = None, is_whole: bool = True
) -> bytes:
    """The deck with its includes in place. Comments are emptied: editing one must not cost the stored calls.

    `read` takes the path of each file. Unless it `is_whole`, the includes are left for later: a step may write them.
    """
    if read is not None:
        read.append(path)
    if depth > _DEEPEST_INCLUDE:
        raise InputError(
            f"{path} includes itself, or its includes nest more than {_DEEPEST_INCLUDE} deep. "
            "Correct the *INCLUDE cards."
        )
    root, text = root or path.parent, plain_bytes(read_bytes(path, MAX_FILE_BYTES))
    if b"\r" in text:
        text = text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    text = replaced(text, [(start, end, b"**") for start, end in _starred(text) if _is_comment(text[start:end])])
    Template(path.name, as_one_member(path.name, text))  # so that a bad marker is reported at its line in its own file
    includes = [card for card in cards(text) if card.keyword == "INCLUDE" and card.options.get("INPUT")]
    includes = includes if is_whole else []
    return replaced(
        text,
        [
            (
                card.start,
                card.head_end,
                read_deck(root / card.options["INPUT"], root, depth + 1, read).rstrip(),
            )
            for card in includes
        ],
    )


def replaced(text: bytes, changes: list[Change]) -> bytes:
    """`text` with each span, in order, swapped for new bytes."""
    if not changes:
        return text
    view, pieces, kept_from = memoryview(text), list[bytes | memoryview](), 0
    for start, end, new in changes:
        pieces += [view[kept_from:start], new]
        kept_from = end
    return b"".join([*pieces, view[kept_from:]])


@dataclass(frozen=True)
class Card:
    """A keyword line and its data. CalculiX ignores blanks and letter case, except in the names of files."""

    keyword: str
    options: dict[str, str]
    deck: bytes
    start: int
    head_end: int
    end: int

    def holds(self, text: bytes) -> bool:
        return self.deck.find(text, self.head_end, self.end) >= 0

    def rows(self) -> Iterator[list[str]]:
        for line in re.compile(rb"[^\n]+").finditer(self.deck, self.head_end, self.end):
            if line[0].strip() and not line[0].startswith(b"**"):
                yield [field.strip() for field in line[0].decode("latin-1").split(",")]

    def files(self) -> list[str]:
        return [self.options[key] for key in _FILE_OPTIONS if self.options.get(key)]


def cards(deck: bytes) -> list[Card]:
    heads = [(start, end) for start, end in _starred(deck) if not _is_comment(deck[start:end])]
    found = []
    for (start, head_end), end in zip(heads, [*(later for later, _ in heads[1:]), len(deck)], strict=False):
        keyword, *written = deck[start:head_end].decode("utf-8", "surrogateescape").split(",")
        options = {}
        for key, _, value in (option.partition("=") for option in written):
            is_a_file = _squeezed(key) in _FILE_OPTIONS
            options[_squeezed(key)] = value.strip().strip('"').replace("\\", "/") if is_a_file else _squeezed(value)
        found.append(Card(_squeezed(keyword)[1:], options, deck, start, head_end, end))
    return found


def steps(name: str, every: list[Card]) -> list[list[Card]]:
    """The cards of each step, from *STEP to *END STEP."""
    starts, ends = ([i for i, card in enumerate(every) if card.keyword == keyword] for keyword in ("STEP", "ENDSTEP"))
    if not starts or len(starts) != len(ends) or any(start > end for start, end in zip(starts, ends, strict=True)):
        raise InputError(f"{name} has {len(starts)} *STEP and {len(ends)} *END STEP cards. Give it a complete step.")
    return [every[start : end + 1] for start, end in zip(starts, ends, strict=True)]


def numbers(fields: list[str]) -> list[float]:
    """NaN stands for a field that is empty or marked."""
    found = []
    for field in fields:
        try:
            found.append(float(field.upper().replace("D", "E")))
        except ValueError:
            found.append(math.nan)
    return found


def is_smaller_than(deck: bytes, length: float) -> bool:
    """Whether the nodes have an extent, and it is under `length`. The first few usually settle it."""
    low, high = [math.inf] * 3, [-math.inf] * 3
    for row in (row for card in cards(deck) if card.keyword == "NODE" for row in card.rows()):
        for axis, x in enumerate(numbers([*row, "", "", ""][1:4])):
            place = 0.0 if math.isnan(x) else x
            low[axis], high[axis] = min(low[axis], place), max(high[axis], place)
            if high[axis] - low[axis] >= length:
                return False
    return any(top > bottom for bottom, top in zip(low, high, strict=True))


def has_node(every: list[Card], number: int) -> bool:
    row = re.compile(rb"\n[ \t]*0*%d[ \t]*[,\n]" % number)
    return any(row.search(card.deck, card.head_end, card.end) for card in every if card.keyword == "NODE")


def element_types(every: list[Card], sets: set[str] | None = None) -> set[str]:
    """Those of all elements; or those that may be in `sets`, which is exact where *ELEMENT cards name the sets."""
    blocks = [card for card in every if card.keyword == "ELEMENT"]
    listed = {card.options.get("ELSET") for card in every if card.keyword == "ELSET"}
    if sets is not None and not sets & listed:
        blocks = [card for card in blocks if card.options.get("ELSET") in sets]
    return {card.options.get("TYPE", "") for card in blocks}


def has_beams_or_shells(every: list[Card]) -> bool:
    return any(re.match(r"[BS][0-9]", kind) for kind in element_types(every))


def has_thin_elements(every: list[Card]) -> bool:
    """Beams, shells, trusses or membranes. Their stresses at nodes are right only where they are expanded to solids."""
    return any(re.match(r"[BSTM][0-9]", kind) for kind in element_types(every))


def has_negative_modulus(deck: bytes) -> bool:
    """CalculiX solves with a negative engineering constant and gives a plausible answer."""
    for card in cards(deck):
        if card.keyword == "ELASTIC" and card.options.get("TYPE") == "ENGINEERINGCONSTANTS":
            rows = [numbers(row) for row in card.rows()]
            moduli = [x for row in rows[::2] for x in row[:3] + row[6:8]] + [row[0] for row in rows[1::2]]
            if any(modulus <= 0 for modulus in moduli):
                return True
    return False


def _starred(text: bytes) -> Iterator[tuple[int, int]]:
    """The spans of the lines that start with a star."""
    for match in _FROM_A_STAR.finditer(text):
        start = text.rfind(b"\n", 0, match.start()) + 1
        if not text[start : match.start()].strip():
            yield start, match.end()


def _is_comment(line: bytes) -> bool:
    return b"".join(line.split())[:2] in (b"**", b"*")


def _squeezed(text: str) -> str:
    return "".join(text.upper().split())
