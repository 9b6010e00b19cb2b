"""Input decks with markers such as {{E}}, {{E:.6e}}, {{P[0]}} or {{2 * E}}."""

import codecs
import math
import re
from collections.abc import Collection
from dataclasses import dataclass

from pfail.core.errors import InputError, brief, suggest
from pfail.core.expression import Expression
from pfail.core.text import decode, wide_encoding
from pfail.core.types import Inputs

DEFAULT_FORMAT = ".12e"
# A minus sign that starts the field is taken in, or a negative value would be written with two.
_MARKER = re.compile(rb"(?:(?<![^\s,=(])(-))?\{\{([^{}\r\n]*)(\}\})?")
_FORMAT = re.compile(r"[<>]?[+ ]?#?[0-9]{0,2}(\.[0-9]{1,2})?[eEfFgG]|[<>]?[0-9]{0,2}d")


def plain_bytes(data: bytes) -> bytes:
    """Solvers choke on a byte-order mark and on UTF-16. Any other encoding passes through untouched."""
    return decode(data).encode() if wide_encoding(data) else data.removeprefix(codecs.BOM_UTF8)


@dataclass(frozen=True)
class Marker:
    expression: Expression
    format: str
    place: str


class Template:
    """With a `width`, no number is written longer than that."""

    def __init__(self, name: str, data: bytes, width: int | None = None) -> None:
        self.data, self._width = plain_bytes(data), width
        self._texts: list[bytes] = []
        self.markers: list[Marker] = []
        end, line = 0, 1
        for match in _MARKER.finditer(self.data):
            self._texts.append(self.data[end : match.start()])
            line += self._texts[-1].count(b"\n")
            self.markers.append(self._marker(match, f"{name}, line {line}"))
            end = match.end()
            if match[1] and ":" in decode(match[2]) and not width:  # a stated format may be lining up columns
                self._texts[-1] += b"-"
        self._texts.append(self.data[end:])

    def variables(self, known: Collection[str]) -> list[str]:
        names: list[str] = []
        for marker in self.markers:
            try:
                if not (found := marker.expression.variables(known)):
                    text = marker.expression.text
                    raise InputError(f"The marker {brief(text)} names no variable. {suggest(text, known)}")
            except InputError as error:
                raise InputError(f"{marker.place}: {error}") from None
            names += found
        return names

    def fill(self, inputs: Inputs) -> bytes:
        """The deck for the one point in `inputs`. A value that is not finite is a ValueError."""
        pieces = [self._texts[0]]
        for marker, text in zip(self.markers, self._texts[1:], strict=True):
            try:
                value = float(marker.expression(inputs)[0])
            except InputError as error:
                raise InputError(f"{marker.place}: {error}") from None
            if not math.isfinite(value):
                raise ValueError(f"the marker in {marker.place} is {value}")
            number = format(round(value) if marker.format.endswith("d") else value, marker.format)
            if self._width and len(number) > self._width:
                number = format(value, DEFAULT_FORMAT)
            pieces += [number.encode(), text]
        return b"".join(pieces)

    def _marker(self, match: re.Match[bytes], place: str) -> Marker:
        formula, colon, written = decode(match[2]).partition(":")
        if not match[3]:
            raise InputError(f"{place}: a marker is opened but not closed. Write it as {{{{E}}}}.")
        if colon and not _FORMAT.fullmatch(written.rstrip()):
            raise InputError(f"{place}: {brief(written)} is not a number format. Write it as {{{{E:.6e}}}}.")
        negated = match[1] and (not colon or self._width)
        try:
            expression = Expression(f"-({formula})" if negated else formula.strip())
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        return Marker(expression, written.rstrip() or DEFAULT_FORMAT, place)
