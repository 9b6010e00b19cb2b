"""Input decks with markers such as {{E}}, {{E:.6e}}, {{P[0]}} or {{2 * E}}."""

import codecs
import math
import os
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Self

import numpy as np

from pfail.common.errors import InputError, brief, located, suggest
from pfail.common.expression import Expression, canonical
from pfail.common.text import decode, encoding_of
from pfail.common.types import Inputs
from pfail.solvers.numerals import DoesNotFit, as_read, is_too_wide, written
from pfail.variables.file_set import InputFile

DEFAULT_FORMAT = ".12e"
_MOST_ROUNDING, _ROUND_OFF = 0.05, 1e-12  # of a median; and a median that stands for 0
_MARKER = re.compile(rb"\{\{([^{}\r\n]*)(\}\})?")
_ENDS_A_VALUE = re.compile(rb"[\w.)\]}+-]")
_MOST_BLUR = 0.07  # of a value's scatter; it adds 0.5% to its variance
_FORMAT = re.compile(r"[<>]?[+ ]?#?[0-9]{0,2}(\.[0-9]{1,2})?[eEfFgG]|[<>]?[0-9]{0,2}d|[0-9]{1,2}n")


def plain_bytes(data: bytes) -> bytes:
    """Solvers choke on a byte-order mark and on UTF-16. Any other encoding passes through untouched."""
    is_wide = encoding_of(data) in ("utf_16", "utf_32")
    return decode(data).encode() if is_wide else data.removeprefix(codecs.BOM_UTF8)


@dataclass(frozen=True)
class Marker:
    expression: Expression
    format: str
    place: str
    sign: str = ""
    """A sign that stands before it and starts the field. A negative value must not be written with two."""


class Template:
    """With a `width`, no number is written longer than that."""

    pattern = _MARKER

    def __init__(self, name: str, data: bytes, width: int | None = None) -> None:
        self.data, self._width = plain_bytes(data), width
        self._texts: list[bytes] = []
        self.markers: list[Marker] = []
        end, line = 0, 1
        for match in self.pattern.finditer(self.data):
            start = match.start()
            sign = self.data[max(start - 1, end) : start]
            if sign not in (b"-", b"+") or (start > 1 and _ENDS_A_VALUE.match(self.data, start - 2)):
                sign = b""
            self._texts.append(self.data[end : start - len(sign)])
            line += self._texts[-1].count(b"\n")
            self.markers.append(_marker(match, f"{name}, line {line}", sign.decode()))
            end = match.end()
        self._texts.append(self.data[end:])

    @classmethod
    def of(cls, markers: list[Marker]) -> Self:
        """The markers of a large deck without its text, for checking them."""
        bare = cls("", b"")
        bare.markers, bare._texts = markers, [b"\n"] * (len(markers) + 1)
        return bare

    @property
    def has_a_variable(self) -> bool:
        return bool(self.markers)

    def parts(self) -> tuple[list[bytes], list[object]]:
        """The texts between the markers, and what each marker writes."""
        return self._texts, [(marker.sign, marker.expression.steps(), marker.format) for marker in self.markers]

    def variables(self, known: Collection[str]) -> list[str]:
        names: list[str] = []
        for marker in self.markers:
            with located(marker.place):
                found = marker.expression.variables(known)
                if not found:
                    text = marker.expression.text
                    raise InputError(f"The marker {brief(text)} names no variable. {suggest(text, known)}")
            names += found
        return names

    def fill(self, inputs: Inputs) -> bytes:
        """The deck for the one point in `inputs`. A value that is not finite is a ValueError."""
        pieces = [self._texts[0]]
        for marker, text in zip(self.markers, self._texts[1:], strict=True):
            if file := _file_of(marker, inputs):
                pieces += [os.fsencode(marker.sign + file.name), text]
                continue
            with located(marker.place):
                value = float(marker.expression(inputs)[0])
            if not math.isfinite(value):
                raise ValueError(f"the marker in {marker.place} is {-value if marker.sign == '-' else value}")
            try:
                number = written(value, marker.format, marker.sign)
            except DoesNotFit as error:
                raise InputError(f"{marker.place}: {error}. Widen the field, or change the unit.") from None
            if self._width and len(number) > self._width:
                number = written(value, DEFAULT_FORMAT, marker.sign)
            pieces += [number.encode(), text]
        return b"".join(pieces)

    def require_digits(self, inputs: Inputs) -> None:
        """Refuse a format that leaves next to nothing of these typical values."""
        for marker in self.markers:
            value = float(marker.expression(inputs)[0])
            kept = float(written(value, marker.format, "")) if marker.format[-1] in "fF" else value
            if abs(kept - value) > _MOST_ROUNDING * abs(value) and abs(value) > _ROUND_OFF:
                raise InputError(
                    f"{marker.place}: the format {marker.format} writes {value:.6g} as {kept:g}. Give it more decimals."
                )

    def require_scatter(self, sample: Callable[[], Inputs]) -> None:
        """Refuse a format whose rounding would shift Pf. One with no decimals is meant to round."""
        for marker in self.markers:
            if marker.format == DEFAULT_FORMAT or marker.format.lower().endswith(("d", ".0f")):
                continue
            values = marker.expression(sample())
            lost = np.array([as_read(value, marker.format) for value in values]) - values
            if np.isfinite(values).all() and np.ptp(values) > 0 and lost.std() > _MOST_BLUR * values.std():
                raise InputError(
                    f"{marker.place}: the format {marker.format} is too coarse for a value that scatters by "
                    f"{values.std():.2g}. Give it more digits, or write round() in the marker if the steps are meant."
                )

    def overruns(self, inputs: Inputs) -> bool:
        """Whether a number in its own format is longer than the stated width."""
        return any(is_too_wide(float(marker.expression(inputs)[0]), marker.format) for marker in self.markers)


def _file_of(marker: Marker, inputs: Inputs) -> InputFile | None:
    """With a format, or in a formula, a file stands for its number."""
    name = canonical(marker.expression.text)
    value = inputs[name][0] if name in inputs else None
    return value if isinstance(value, InputFile) and marker.format == DEFAULT_FORMAT else None


def _marker(match: re.Match[bytes], place: str, sign: str) -> Marker:
    formula, colon, form = decode(match[1]).rpartition(":")
    if not colon or "]" in form:  # a slice's own
        formula, colon, form = formula + colon + form, "", ""
    if not match[2]:
        raise InputError(f"{place}: a marker is opened but not closed. Write it as {{{{E}}}}.")
    if colon and not _FORMAT.fullmatch(form.rstrip()):
        raise InputError(f"{place}: {brief(form)} is not a number format. Write it as {{{{E:.6e}}}}.")
    with located(place):
        expression = Expression(formula.strip())
    return Marker(expression, form.rstrip() or DEFAULT_FORMAT, place, sign)
