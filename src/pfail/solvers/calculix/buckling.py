"""Keeps CalculiX from passing over the lowest buckling factor.

It reports the factors nearest to 1, so a true 0.2 can come back as the next mode's 2.1. Under lighter loads, all the
factors that matter lie above 1, where the nearest is the lowest.
"""

import re

from pfail.solvers.calculix import deck as decks
from pfail.solvers.calculix.deck import Card

LIGHTER = 20  # finds factors down to 0.05; lighter still, large ones would lose digits
LARGEST_FACTOR = 1e6  # as printed; from here round-off reaches a few per cent
_LOADS = ("CLOAD", "DLOAD", "DSLOAD")
_LOAD_LINE = re.compile(
    rb"([^,\n]*,[^,\n]*,)[ \t]*([-+]?)[ \t]*(?:\{\{([^{}:]*)(?::[^{}]*)?\}\}|([0-9.][0-9.EeDd+-]*))[ \t]*((?:,.*)?)"
)


def lightened(step: list[Card]) -> list[tuple[int, int, bytes]] | None:
    """The changes to the step's loads. There are none for a unit load, and it is None if they cannot be scaled."""
    imposed = (row[3:4] for card in step if card.keyword == "BOUNDARY" for row in card.rows())
    if any(card.keyword == "TEMPERATURE" for card in step) or any(
        x not in ([], [""]) and decks.numbers(x) != [0] for x in imposed
    ):
        return None
    changes, is_unit = [], True
    for card in (card for card in step if card.keyword in _LOADS):
        lines = [line for line in card.deck[card.head_end : card.end].split(b"\n") if line.strip(b"* \t")]
        found = [match for line in lines if (match := _LOAD_LINE.fullmatch(line))]
        if len(found) < len(lines):
            return None
        is_unit &= all(match[4] and decks.numbers([match[4].decode()]) == [1] for match in found)
        changes.append((card.head_end, card.end, b"\n" + b"".join(map(_lighter, found))))
    return [] if is_unit else changes


def _lighter(match: re.Match[bytes]) -> bytes:
    head, sign, formula, number, rest = match.groups()
    value = (
        b"{{(%s) / %d}}" % (formula, LIGHTER) if formula else b"%.12e" % (decks.numbers([number.decode()])[0] / LIGHTER)
    )
    return head + sign + value + rest + b"\n"
