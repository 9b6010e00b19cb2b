"""Lines of a deck that are written once for each node or element of a set, as a field needs."""

import re
from collections.abc import Callable

from pfail.common.errors import InputError

_LOOP = re.compile(
    rb"^[ \t]*\{\{ *for +(node|element) +in +([^{}\n]+?) *\}\}[ \t]*\n(.*?)^[ \t]*\{\{ *end *\}\}[ \t]*$\n?",
    re.M | re.S | re.I,
)
_OPENING_OR_END = re.compile(rb"\{\{ *(for +\w+ +in |end *\}\})", re.I)
_MARKER = re.compile(rb"\{\{[^{}\n]*\}\}")


def expanded(name: str, deck: bytes, members: Callable[[str, str], list[int]]) -> tuple[bytes, dict[str, set[int]]]:
    """In a loop, {{node}} is a member's number, and t[node] its value of t. It also gives the sizes that those need."""
    sizes: dict[str, set[int]] = {}

    def each(loop: re.Match[bytes]) -> bytes:
        kind, body = loop[1].lower(), loop[3]
        numbers = members(kind.decode(), loop[2].decode("latin-1"))
        index = re.compile(rb"([\w\x80-\xff]+) *\[ *%b *\]" % kind, re.I)
        for variable in index.findall(b"".join(_MARKER.findall(body))):
            sizes.setdefault(variable.decode(errors="replace"), set()).add(len(numbers))
        body = re.sub(rb"\{\{ *%b *\}\}" % kind, b"\0", body, flags=re.I)
        body = _MARKER.sub(lambda marker: index.sub(lambda found: found[1] + b"[\1]", marker[0]), body)
        return b"".join(body.replace(b"\0", b"%d" % x).replace(b"\1", b"%d" % k) for k, x in enumerate(numbers))

    text = _LOOP.sub(each, deck) if _OPENING_OR_END.search(deck) else deck
    if _OPENING_OR_END.search(text):
        raise InputError(
            f"{name} has a loop that is not whole. Write {{{{for node in SET}}}} or {{{{for element in SET}}}}, the "
            "lines, and {{end}}, each on lines of their own. Loops do not nest."
        )
    return text, sizes


def as_one_member(name: str, deck: bytes) -> bytes:
    """With as many lines as it has, for checking its markers."""

    def once(loop: re.Match[bytes]) -> bytes:
        return b"\n" + expanded(name, loop[0], lambda kind, members: [1])[0] + b"\n"

    return expanded(name, _LOOP.sub(once, deck), lambda kind, members: [1])[0] if _OPENING_OR_END.search(deck) else deck
