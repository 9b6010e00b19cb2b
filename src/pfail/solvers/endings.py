"""Whether the last match of a pattern is the end of a program's work, or only the last step that went well."""

import re
import threading
from collections.abc import Iterator

from pfail.common.errors import brief
from pfail.problem.scope import Scope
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
_UNCONVERGED = re.compile(
    r"diverged\b|(\bno|\bnot|n't|failed to|unable to|\bnon)[- ]?converg|\banaly[sz]e failed"
    r"|\bno equilibrium|equilibrium (was |is )?not|too many (attempts|cutbacks|iterations)"
    r"|minimum (time )?(increment|step)[\w ]{0,12}reached"
    r"|(increment|step)[\w ]{0,12}(too small|(less|smaller) than the min)",
    re.I,
)
_TRIES_AGAIN = re.compile(r"\b(re)?try|again|cut(ting)? ?back|reduc|halv|bisect|switch", re.I)
_CONVERGED = re.compile(r"\bconverged\b|\bsucce(ss|eded)", re.I)
_GIVEN_UP = re.compile(
    r"^\W*(the )?(analysis|solution|solver|job|run|simulation) (has )?(failed|aborted|diverged)", re.I
)
_FINISHED = re.compile(r"\b(converged|complete(d)?|finished|succe(ss|eded)\w*|normal(ly)?)\b", re.I)
_LAST_LINES = 3  # of standard output; a report of trouble further up was followed by more work
_STEADY = 4, 0.6  # calls, and their share that gave the most values, from which fewer are not a solver's habit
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
    label = _label(pattern)
    if label is None:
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
        if is_a_further_step or _is_trouble(line) or (_TROUBLE.search(line) and not _ALL_CLEAR.search(line)):
            raise CallFailed(f"after its last value it said {brief(line, 100)}. {_SETTLE_IT}")


def require_quiet_ending(printed: str, complaints: str) -> None:
    """Refuse a call whose last word on its analysis is of failure. A warning may have been followed by a new try."""
    last = list(_filled(printed))[-_LAST_LINES:]
    for lines in (last, list(_filled(complaints))):
        said = [line for line in lines if (_is_trouble(line) or _CONVERGED.search(line))]
        if not said or not _is_trouble(said[-1]):
            continue
        if _GIVEN_UP.search(said[-1]):
            raise CallFailed(f"it said {brief(said[-1], 100)}. {_SETTLE_IT}")
        if lines is last and said[-1] is last[-1]:
            raise CallFailed(f"it ended by saying {brief(said[-1], 100)}. {_SETTLE_IT}")
        went_on = _TRIES_AGAIN.search(said[-1]) if lines is last else last and _FINISHED.search(last[-1])
        if not went_on:
            raise CallFailed(
                f"it said {brief(said[-1], 100)}, and whether it went on to converge cannot be told. Have it print a "
                'text after a finished analysis, and name that, as success = "..."',
                fatal=True,
            )


def ends_unconverged(printed: str, complaints: str) -> bool:
    """Whether a call that has failed says in its last lines that it gave up on equilibrium."""
    last = [line for text in (printed, complaints) for line in list(_filled(text))[-_LAST_LINES:]]
    return any(_UNCONVERGED.search(x) and not (_ALL_CLEAR.search(x) or _TRIES_AGAIN.search(x)) for x in last)


def _is_trouble(line: str) -> bool:
    return bool((_UNCONVERGED.search(line) or _GIVEN_UP.search(line)) and not _ALL_CLEAR.search(line))


class UsualEnding:
    """What a model's good calls print. One with fewer values than they have broke off, unless it shows otherwise."""

    def __init__(self, scope: Scope, rule: str) -> None:
        self._scope, self._rule = scope, rule
        self._closed_counts: list[int] = []
        self._lines: set[str] = set()
        self._end: set[tuple[int, str]] | None = None
        self._lock = threading.Lock()

    def require(self, text: str, matches: list[re.Match[str]], complaints: str) -> None:
        closing = list(_lines_after(text, matches[-1]))
        with self._lock:
            lines = {_shape(line): line for line in (*closing, *_filled(complaints))}
            news = [line for shape, line in lines.items() if shape not in self._lines]
            reached = _progress(text, matches)
            self._end = reached if self._end is None else self._end
            has_other_news = self._lines and not all(map(_FINISHED.search, news))
            if not ((any(map(_FINISHED.search, closing)) and not has_other_news) or reached & self._end):
                self._require_usual_count(len(matches), bool(closing), news)
            self._scope.usual_counts.setdefault(self._rule, len(matches))
            self._lines.update(lines)

    def _require_usual_count(self, count: int, has_closing_words: bool, news: list[str]) -> None:
        usual = self._scope.usual_counts.setdefault(self._rule, count)
        if count < usual and (news or not has_closing_words) and len(set(self._closed_counts)) < 2:
            said = f", and then said {brief(news[0], 100)}" if news else ""
            raise CallFailed(f"it gave {count} of the usual {usual} values{said}. {_SETTLE_IT}")
        if has_closing_words:
            self._closed_counts.append(count)
        counts = self._closed_counts or [usual, count]
        fewest_calls, share = _STEADY
        is_steady = len(counts) >= fewest_calls and counts.count(max(counts)) >= share * len(counts)
        if min(counts) < max(counts) and (is_steady or not has_closing_words):
            raise CallFailed(
                f"some calls give {min(counts)} values and others {max(counts)}, so an analysis that stops early "
                'cannot be told from a finished one. Name a text that only a finished one prints, as success = "..."',
                fatal=True,
            )


def _progress(text: str, matches: list[re.Match[str]]) -> set[tuple[int, str]]:
    """The times or load factors that the last match's line has got to, each with its place in the line."""

    def numbers_before(match: re.Match[str]) -> set[tuple[int, str]]:
        lead = text[text.rfind("\n", 0, match.end() - 1) + 1 : match.start(match.re.groups)]
        return {(place, number) for place, number in enumerate(re.findall(_NUMBER, lead)) if "." in number}

    return numbers_before(matches[-1]) - (numbers_before(matches[-2]) if matches[1:] else set())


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
