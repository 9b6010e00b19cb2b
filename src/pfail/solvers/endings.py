"""Whether the last match of a pattern is the end of a program's work, or only the last step that went well."""

import re
import threading
from collections.abc import Iterator

from pfail.core.errors import brief
from pfail.solvers.external import CallFailed

_NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?"
_NO_NUMBER = re.compile(r"\s*[-+]?(\*{2}|#{2}|\?{2}|nan|inf|1\.#)", re.I)
_TROUBLE = re.compile(
    r"diverge(d|s|nce\s*(detected|$))|diverging"
    r"|(\bno|\bnot|n't|failed to|unable to|\bnon)[- ]?converg|singular\b(?! val)"
    r"|\*\s*error|^\W*error\b(?!\s*(norm|estimat|[:=]?\s*[-+.0-9]))|\bfatal\b|\babort|overflow"
    r"|\b(analysis|solution|solver?|job|step|increment|iteration|run|simulation|convergence)\b[\w ]{0,12}\bfailed\b",
    re.I,
)
_ALL_CLEAR = re.compile(
    r"\b(0|no|zero)\s+(\w+\s+)?(error|fail|fatal|overflow|diverg)|[:=]\s*(0|no|none|false)\s*$|\bignored\b", re.I
)
_OVERFLOW = re.compile(r"\*{2,}|#{2,}|[-+]?\b(nan|inf(inity)?)\b", re.I)
_WIDER_FIELD = 8  # characters by which an overflowed row may pass a good one; a longer row is a rule or a banner
_SETTLE_IT = 'If that is a good run, name the text that marks one, as success = "..."'


def require_last_value(text: str, last: re.Match[str], pattern: str) -> None:
    """Refuse a match that is followed by its own row or label with no number, as when a field overflows."""
    row = text[text.rfind("\n", 0, last.end() - 1) + 1 :].partition("\n")[0].strip()
    for line in _lines_after(text, last):
        as_numbers, overflows = _OVERFLOW.subn(" 0 ", line)
        if overflows and _shape(as_numbers) == _shape(row) and len(line) <= len(row) + _WIDER_FIELD:
            raise CallFailed(f"its last value is no number, in {brief(line, 100)}")
    if (label := _label(pattern)) is None:
        return
    lead = _shape(text[text.rfind("\n", 0, last.start()) + 1 : last.start()])
    for later in label.finditer(text, last.end()):
        before = text[text.rfind("\n", 0, later.start()) + 1 : later.start()]
        rest = text[later.end() :].partition("\n")[0]
        is_the_same_line = later[0].rstrip().endswith(("=", ":")) and _shape(before) == lead
        if _NO_NUMBER.match(rest) or (is_the_same_line and not re.match(rf"\s*{_NUMBER}", rest)):
            raise CallFailed(f"its last value is no number, in {brief((before + later[0] + rest).strip(), 100)}")


def require_no_trouble(text: str, last: re.Match[str]) -> None:
    """Refuse a match that is followed by a report of failure, or by a further step with no value."""
    lead = text[text.rfind("\n", 0, last.start()) + 1 : last.start()].strip()
    step = re.match(r"\W*[^\W\d][^0-9]*[0-9]+", lead)
    for line in _lines_after(text, last):
        further = re.match(r"\W*[^\W\d][^0-9]*[0-9]+", line)
        is_a_further_step = step and further and _shape(further[0]) == _shape(step[0]) and further[0] != step[0]
        if is_a_further_step or (_TROUBLE.search(line) and not _ALL_CLEAR.search(line)):
            raise CallFailed(f"after its last value it said {brief(line, 100)}. {_SETTLE_IT}")


class UsualEnding:
    """What this run's good calls printed. One with fewer values than they had, and a new message, broke off."""

    def __init__(self) -> None:
        self._counts: set[int] = set()
        self._lines: set[str] = set()
        self._lock = threading.Lock()

    def require(self, count: int, text: str, last: re.Match[str], complaints: str) -> None:
        lines = {_shape(line): line for line in (*_lines_after(text, last), *_filled(complaints))}
        with self._lock:
            new = [line for shape, line in lines.items() if shape not in self._lines]
            if new and len(self._counts) == 1 and count < min(self._counts):
                raise CallFailed(
                    f"it gave {count} of the usual {min(self._counts)} values, and then said {brief(new[0], 100)}. "
                    f"{_SETTLE_IT}"
                )
            self._counts.add(count)
            self._lines.update(lines)


def _label(pattern: str) -> re.Pattern[str] | None:
    """The part of the pattern before its group, if that spells a word."""
    for token in re.finditer(r"\\.|\[\^?\]?(?:\\.|[^\]])*\]|\((?!\?)|\(\?P<", pattern):
        if token[0][0] == "(":
            head = pattern[: token.start()]
            try:
                return re.compile(head, re.MULTILINE) if re.search(r"(?<!\\)[^\W\d]", head) else None
            except re.error:  # the group stands inside another
                return None
    return None


def _lines_after(text: str, last: re.Match[str]) -> Iterator[str]:
    return _filled(text[last.end() - 1 :].partition("\n")[2])


def _filled(text: str) -> Iterator[str]:
    return (line.strip() for line in text.splitlines() if line.strip())


def _shape(line: str) -> str:
    return "".join(re.sub(_NUMBER, "0", line).split())
