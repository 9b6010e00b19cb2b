"""What pfail needs to know of a CalculiX deck, and the print requests that it adds."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pfail.core.errors import InputError
from pfail.core.text import read_bytes
from pfail.solvers.sources import MAX_FILE_BYTES
from pfail.solvers.template import Template, plain_bytes

FIELD_WIDTH = 20  # CalculiX cuts a longer number without a word, exponent and all
_INCLUDE = re.compile(rb"^[ \t]*\*[ \t]*INCLUDE[ \t]*,[ \t]*INPUT[ \t]*=[ \t]*\"?([^\r\n\"]*)\"?[ \t]*$", re.I | re.M)
_COMMENT = re.compile(rb"^[ \t]*\*\*.*$", re.M)
_KEYWORD = re.compile(rb"^[ \t]*\*([^*\n].*)$", re.M)


def read_deck(path: Path, root: Path | None = None, depth: int = 0) -> bytes:
    """The deck with its includes in place. Comments are emptied: editing one must not cost the stored calls."""
    if depth > 10:
        raise InputError(f"{path} includes itself, or its includes nest more than 10 deep. Correct the *INCLUDE cards.")
    root = root or path.parent
    text = _COMMENT.sub(b"**", re.sub(rb"\r+\n?", b"\n", plain_bytes(read_bytes(path, MAX_FILE_BYTES))))
    Template(path.name, text)  # so that a bad marker is reported at its line in its own file
    return _INCLUDE.sub(
        lambda card: read_deck(root / card[1].decode("utf-8", "replace").strip(), root, depth + 1).rstrip(), text
    )


@dataclass(frozen=True)
class Card:
    keyword: str
    options: dict[str, str]
    start: int
    body: bytes

    def rows(self) -> list[list[str]]:
        lines = self.body.decode("latin-1").splitlines()
        return [
            [field.strip() for field in line.split(",")] for line in lines if line.strip() and not line.startswith("**")
        ]


def cards(deck: bytes) -> Iterator[Card]:
    """CalculiX ignores blanks and letter case in keywords."""
    heads = list(_KEYWORD.finditer(deck))
    for head, end in zip(heads, [*(later.start() for later in heads[1:]), len(deck)], strict=False):
        keyword, *options = "".join(head[1].decode("latin-1").upper().split()).split(",")
        yield Card(
            keyword, dict(option.partition("=")[::2] for option in options), head.start(), deck[head.end() : end]
        )


def numbers(fields: list[str]) -> list[float]:
    """NaN stands for a field that is empty or marked."""
    found = []
    for field in fields:
        try:
            found.append(float(field.upper().replace("D", "E")))
        except ValueError:
            found.append(math.nan)
    return found


def model_size(deck: bytes) -> float:
    """The largest extent of the nodes; infinite if markers set any of them."""
    nodes = [card for card in cards(deck) if card.keyword == "NODE"]
    if not nodes or any(b"{{" in card.body for card in nodes):
        return math.inf
    places = [
        [0.0 if math.isnan(x) else x for x in numbers([*row, "", "", ""][1:4])] for card in nodes for row in card.rows()
    ]
    return max((max(axis) - min(axis) for axis in zip(*places, strict=True)), default=0) or math.inf


def has_negative_modulus(deck: bytes) -> bool:
    """CalculiX solves with a negative engineering constant and gives a plausible answer."""
    for card in cards(deck):
        if card.keyword == "ELASTIC" and card.options.get("TYPE") == "ENGINEERINGCONSTANTS":
            rows = [numbers(row) for row in card.rows()]
            moduli = [x for row in rows[::2] for x in row[:3] + row[6:8]] + [row[0] for row in rows[1::2]]
            if any(modulus <= 0 for modulus in moduli):
                return True
    return False


def with_requests(name: str, deck: bytes, definitions: str, requests: str) -> bytes:
    """Put `definitions` before the first step, and `requests` at the end of the last."""
    every = list(cards(deck))
    starts, ends = ([card.start for card in every if card.keyword == keyword] for keyword in ("STEP", "ENDSTEP"))
    if not starts or len(starts) != len(ends):
        raise InputError(f"{name} has {len(starts)} *STEP and {len(ends)} *END STEP cards. Give it a complete step.")
    return (
        deck[: starts[0]]
        + definitions.encode()
        + deck[starts[0] : ends[-1]]
        + requests.encode()
        + deck[ends[-1] :].rstrip()
        + b"\n"
    )
