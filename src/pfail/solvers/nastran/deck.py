"""A Nastran deck as it is run: in one piece, with its markers fitted to their fields, and with pfail's requests."""

import os
import re
from collections.abc import Collection
from pathlib import Path

from pfail.common.errors import InputError
from pfail.solvers.adapter import bytes_of
from pfail.solvers.results import model
from pfail.solvers.template import Template, plain_bytes

_DEEPEST_INCLUDE = 10
_INCLUDE = re.compile(r"""^[ \t]*INCLUDE[ \t]+(?:'([^']*)'|"([^"]*)"|([^\s$]+)).*""", re.I | re.M)
BULK = re.compile(r"^[ \t]*BEGIN[ \t]+BULK.*\n", re.I | re.M)
_CASE_CONTROL = re.compile(r"^[ \t]*CEND\b.*\n", re.I | re.M)
_MARKER = re.compile(r"((?<![\w.}])[-+])?\{\{([^{}:]*)(?::[<>]?([0-9]*)([^{}]*))?\}\}")
_OWN_REQUESTS = re.compile(r"^[ \t]*(DISP|VECT|STRE|ELST|SPCF|OLOA)\w*[ \t]*(\(.*\))?[ \t]*=.*\n", re.I | re.M)
_POST = re.compile(r"^[ \t]*PARAM(?:[ \t,]+POST\b.*\n|\*[ \t,]+POST\b.*\n(?:\*.*\n)?)", re.I | re.M)
SMALL, LARGE, LAST_COLUMN = 8, 16, 72


def read_deck(path: Path, is_whole: bool, read: list[Path], depth: int = 0, is_bulk: bool = False) -> str:
    """With no comments, so that editing one costs no stored call. If it `is_whole`, its includes are in place."""
    if depth > _DEEPEST_INCLUDE:
        raise InputError(f"{path} includes itself, or its includes nest too deep. Correct the INCLUDE lines.")
    read.append(path)
    text = re.sub(r"\r+\n?", "\n", plain_bytes(bytes_of(path)).decode("latin-1")) + "\n"
    text = re.sub(r"\$.*", "", text)
    Template(path.name, text.encode("latin-1"))  # so that a bad marker is reported at its own line
    bulk = BULK.search(text)
    start = 0 if is_bulk else bulk.end() if bulk else len(text)
    lines = enumerate(text[start:].split("\n"), text.count("\n", 0, start) + 1)
    text = text[:start] + "\n".join(_fitted(x, f"{path.name}, line {k}") if "{{" in x else x for k, x in lines)

    def included(line: re.Match[str]) -> str:
        homes, name = (read[0].parent, path.parent), _name_in(line)
        found = next((home / name for home in homes if (home / name).is_file()), path.parent / name)
        return read_deck(found, is_whole, read, depth + 1, line.start() >= start)

    return re.sub(r"\n\s*\n", "\n", _INCLUDE.sub(included, text) if is_whole else text)


def includes(deck: str) -> list[str]:
    return [*map(_name_in, _INCLUDE.finditer(deck))]


def _name_in(include: re.Match[str]) -> str:
    """It may go on over several lines."""
    name = "".join(map(str.strip, "".join(include.groups("")).split("\n"))).replace("\\", "/")
    return os.fsdecode(name.encode("latin-1"))


def with_requests(name: str, deck: str, kinds: Collection[str]) -> str:
    """Loads and reactions are always asked for, since they show whether the model is in equilibrium."""
    case, bulk = _CASE_CONTROL.search(deck), BULK.search(deck)
    if not (case and bulk and case.end() <= bulk.start()):
        raise InputError(f"{name} lacks CEND or BEGIN BULK. Name the whole deck, not a file that it includes.")
    requests = ["DISPLACEMENT", "SPCFORCES", "OLOAD"]
    lines = [f"{request}(PLOT,SORT1,REAL) = ALL\n" for request in requests]
    lines += ["STRESS(PLOT,SORT1,REAL,CORNER) = ALL\n"] if model.STRESSES in kinds else []
    control = _POST.sub("", _OWN_REQUESTS.sub("", deck[case.end() : bulk.start()]))
    return "".join([deck[: case.end()], *lines, control, bulk[0], "PARAM,POST,-1\n", _POST.sub("", deck[bulk.end() :])])


def _fitted(line: str, place: str) -> str:
    """Each marker gets the format that fills its field."""
    if "," not in _MARKER.sub("", line):
        return _in_fixed_fields(line.expandtabs(SMALL), place)
    if run_on := re.search(r"\{\{[^{}]*\}\}[^\s,]+", line):
        raise InputError(f"{place}: {run_on[0]} is more than a marker. Put any factor inside it, as {{{{E * 1e9}}}}.")
    room = (LAST_COLUMN - len(_MARKER.sub("", line))) // max(len(_MARKER.findall(line)), 1)
    return _MARKER.sub(lambda found: _as_wide_as(found, min(max(room, SMALL), LARGE)), line)


def _as_wide_as(marker: re.Match[str], width: int) -> str:
    sign, formula, _, form = marker.groups("")
    formula = f"-({formula})" if sign == "-" else formula
    return f"{{{{{formula}:{width}{'d' if form.strip().endswith('d') else 'n'}}}}}"


def _in_fixed_fields(line: str, place: str) -> str:
    """A marker stands for the field in which it starts. A long one may cover blank fields, or push the rest on."""
    width, fitted = LARGE if "*" in _MARKER.sub("", line[:SMALL]) else SMALL, []
    while marker := _MARKER.search(line):
        start = marker.start() - (marker.start() - SMALL) % width
        end = start + width
        if line[start : marker.start()].strip() or start < SMALL:
            raise _ambiguous(place, marker[0], width)
        rest = line[marker.end() :]
        as_seen, pushed = " " * max(marker.end() - end, 0) + rest, rest
        if marker.end() <= end and not marker[3]:
            as_seen = pushed = line[end:] if not line[marker.end() : end].strip() else "\0"
        elif marker[3]:  # a stated width is what the marker takes up
            as_seen = pushed = (" " * (marker.start() + int(marker[3])) + rest)[end:]
        line = line[:start] + "#" * width + _the_one_meant(as_seen, pushed, width, place, marker[0])
        fitted.append(_as_wide_as(marker, width))
    return re.sub("#" * width, lambda _: fitted.pop(0), line)


def _the_one_meant(as_seen: str, pushed: str, width: int, place: str, marker: str) -> str:
    if not as_seen.strip() or as_seen == pushed and _fit(as_seen, width):
        return as_seen
    first, second = _fit(as_seen, width), _fit(pushed, width)
    if first == second:
        raise _ambiguous(place, marker, width)
    return as_seen if first > second else pushed


def _fit(rest: str, width: int) -> int:
    """2 if its numbers start or end with a field, 1 if they at least lie within one, and else 0."""
    words = list(re.finditer(r"\S+", rest.partition("{{")[0].rstrip("+-")))
    at = rest.find("{{")
    spans = [word.span() for word in words] + ([(at, at + 1)] if at >= 0 else [])
    spans[-1:] = [(at - 1, at)] if at > 0 and rest[at - 1] in "+-" else spans[-1:]
    is_flush = [start % width == 0 or (end % width == 0 and end - start > 1) for start, end in spans]
    is_within = [start // width == (end - 1) // width for start, end in spans]
    if "\0" in rest or not all(flush or within for flush, within in zip(is_flush, is_within, strict=True)):
        return 0
    return 2 if all(is_flush) else 1


def _ambiguous(place: str, marker: str, width: int) -> InputError:
    return InputError(
        f"{place}: it is not clear in which fields {marker} and the numbers beside it stand. Pad the marker to its "
        f"field of {width} columns, or write that entry with commas."
    )
