"""A number as a marker writes it."""

import math
import re

_WIDTH = re.compile(r"[<>]?[+ ]?#?0?([0-9]+)")
_FEWEST_DIGITS = 3  # significant ones, to which a number may be cut to fit its field


class DoesNotFit(ValueError):
    pass


def written(value: float, form: str, sign: str) -> str:
    """`sign` stands before the marker. A stated width is a field of the deck, which the number must not overrun."""
    number = _fitted(value, form, _width(form)) if is_too_wide(value, form) else _formatted(value, form)
    if not sign:
        return number
    digits = number.lstrip()
    is_negative = (sign == "-") != digits.startswith("-")
    signed = ("-" if is_negative else "+" if sign == "+" else "") + digits.lstrip("+-")
    return signed.rjust(len(number) + 1) if _width(form) else signed  # the sign had a column of its own


def as_read(value: float, form: str) -> float:
    """What is left of it once it is written."""
    return float(re.sub(r"(?<=[0-9.])(?=[-+])", "e", _formatted(value, form)))


def is_too_wide(value: float, form: str) -> bool:
    return 0 < _width(form) < len(_formatted(value, form))


def _formatted(value: float, form: str) -> str:
    if form.endswith("n"):
        return _for_nastran(value, _width(form))
    return format(round(value) if form.endswith("d") else value, form)


def _for_nastran(value: float, width: int) -> str:
    """As many digits as fit. It has a point, and its exponent has no letter, as in 2.0513+11."""
    if not math.isfinite(value):
        return str(value)
    texts = {}
    for digits in range(width):
        mantissa, _, exponent = format(value, f"#.{digits}e").partition("e")
        plain = format(value, f"#.{digits}f")
        texts[re.sub(r"^(-?)0(?=\.[0-9])", r"\1", plain)] = float(plain)
        texts[f"{mantissa}{int(exponent):+d}"] = float(f"{mantissa}e{exponent}")
    fitting = [text for text in texts if len(text) <= width] or [format(value, "#.0e")]
    return min(fitting, key=lambda text: (abs(texts.get(text, 0) - value), len(text))).ljust(width)


def _width(form: str) -> int:
    stated = _WIDTH.match(form)
    return int(stated[1]) if stated else 0


def _fitted(value: float, form: str, width: int) -> str:
    """The text of that width that is nearest to the value. It keeps a point, which Nastran needs in a real."""
    texts = []
    for digits in range(0 if form.endswith("d") else width):
        mantissa, _, exponent = format(value, f"#.{digits}e").partition("e")
        if digits + 1 >= _FEWEST_DIGITS:
            texts.append(f"{mantissa}e{int(exponent)}")
        if abs(value) * 10**digits >= 10 ** (_FEWEST_DIGITS - 1):
            texts.append(format(value, f"#.{digits}f"))
    fitting = [text for text in texts if len(text) <= width]
    if not fitting:
        raise DoesNotFit(f"{value:.6g} does not fit the width of its format {form}")
    return min(fitting, key=lambda text: (abs(float(text) - value), "e" in text)).rjust(width)
