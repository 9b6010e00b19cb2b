"""Keeps CalculiX from passing over the lowest buckling factor.

It reports the factors nearest to 1, so a true 0.2 can come back as the next mode's 2.1. Under lighter loads, all the
factors that matter lie above 1, where the nearest is the lowest. They then crowd together in its transform, so they
need a tighter tolerance.
"""

import re

from pfail.common.errors import InputError
from pfail.solvers.calculix import deck as decks
from pfail.solvers.calculix.deck import Card, Change
from pfail.solvers.calculix.steps import Step

LIGHTER = 0.01  # finds factors down to that; lighter still, large ones would lose digits
HEAVIER = 500.0  # for a second go at a unit load, whose factor can be of any size
SHARP_UP_TO = 1e5  # as printed; round-off is then under 0.05%
LARGEST_FACTOR = 1e6  # as printed; from here it passes 0.5%
_TOLERANCE = b"1e-10"
_LOADS = ("CLOAD", "DLOAD", "DSLOAD")
_FIELD = re.compile(rb"(?:\{\{[^{}]*\}\}|[^,])*")
_VALUE = re.compile(rb"\s*([-+]?)\s*(?:\{\{([^{}:]*)(?::[^{}]*)?\}\}|([0-9.][0-9.EeDd+-]*))\s*")


def scales(step: Step) -> tuple[float, ...]:
    """The factors on its loads, with one solution of the step for each."""
    values = [decks.numbers(row[2:3]) for card in step if card.keyword in _LOADS for row in card.rows()]
    is_unit = bool(values) and all(value in ([1], [-1]) for value in values)
    return (LIGHTER, HEAVIER) if is_unit else (LIGHTER,)


def scaled(name: str, every: list[Card], step: Step, scale: float) -> list[Change]:
    """The changes to the step. Displacements that were imposed before it are part of its load too."""
    changes = []
    for card in step:
        if card.keyword in (*_LOADS, "BOUNDARY"):
            changes.append((card.head_end, card.end, b"\n" + _scaled_rows(name, card, scale)))
        elif card.keyword == "BUCKLE":
            count, _, *rest = [*(field.encode("latin-1") for field in next(card.rows(), ["1"])), b""]
            row = b",".join([count, _TOLERANCE, *rest]).rstrip(b",")
            changes.append((card.head_end, card.end, b"\n" + row + b"\n" + _still_imposed(name, every, step, scale)))
    return changes


def _still_imposed(name: str, every: list[Card], step: Step, scale: float) -> bytes:
    boundaries = [card for card in every if card.keyword == "BOUNDARY" and card.start < step[-1].start]
    renewed = [place for place, card in enumerate(boundaries) if card.options.get("OP") == "NEW"]
    earlier = [card for card in boundaries[max(renewed, default=0) :] if card.start < step[0].start]
    moving = [place for place, card in enumerate(earlier) if _imposes(card)]
    if not moving:
        return b""
    return b"*BOUNDARY\n" + b"".join(_scaled_rows(name, card, scale, is_restated=True) for card in earlier[moving[0] :])


def _imposes(card: Card) -> bool:
    values = (row[3] for row in card.rows() if row[3:] and row[3] and row[1] != "11")
    return any(decks.numbers([value]) != [0] for value in values) or bool(card.options.keys() & {"FIXED", "SUBMODEL"})


def _scaled_rows(name: str, card: Card, scale: float, is_restated: bool = False) -> bytes:
    column = 3 if card.keyword == "BOUNDARY" else 2
    hidden = {"USER", "SUBMODEL", "FIXED", *(["AMPLITUDE"] if is_restated else [])}
    lines = []
    for line in card.deck[card.head_end : card.end].split(b"\n"):
        fields = [found[0] for found in _FIELD.finditer(line) if not found.start() or line[found.start() - 1] == 44]
        written = fields[column].strip() if fields[column:] else b""
        value = _VALUE.fullmatch(written)
        if card.options.keys() & hidden or (written and not value):
            raise InputError(
                f"In {name}, a *{card.keyword} card that acts in the buckling step has values that cannot be scaled, "
                "so CalculiX could pass over the lowest factor. Write each as a number or as one marker."
            )
        if value:
            sign, formula, number = value.groups()
            size = b"%.12e" % (decks.numbers([number.decode()])[0] * scale) if number else None
            fields[column] = sign + (size or b"{{(%s) * %r}}" % (formula, scale))
        if line.strip(b"* \t"):
            lines.append(b",".join(fields) + b"\n")
    return b"".join(lines)
