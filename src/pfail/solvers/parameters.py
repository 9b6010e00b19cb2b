"""A deck's own parameters. One that has the name of a variable takes that variable's value, with no marker."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import NamedTuple

from pfail.common.errors import InputError
from pfail.common.types import Inputs
from pfail.solvers.template import Template, plain_bytes

_NUMBER = re.compile(rb"[-+]?(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?")
_WHOLE_MARKER = re.compile(rb"\{\{([^{}\r\n]*)(\}\})")


class Syntax(NamedTuple):
    assignment: re.Pattern[bytes]
    """With a `name` and a `value`."""
    comment: bytes
    within: re.Pattern[bytes] = re.compile(rb".+", re.S)
    ignores_case: bool = False
    has_braces: bool = False
    """Whether two opening braces are the language's own, unless two closing ones follow."""

    def assignments(self, deck: bytes) -> Iterator[re.Match[bytes]]:
        for part in self.within.finditer(deck):
            for match in self.assignment.finditer(deck, *part.span()):
                start = match.start("name")
                if self.comment not in deck[deck.rfind(b"\n", 0, start) + 1 : start]:
                    yield match


_NAME = rb"(?P<name>[A-Za-z]\w*)[ \t]*"
_AS_IN_PYTHON = _NAME + rb"(?::[ \t]*\w+[ \t]*)?=(?!=)[ \t]*(?P<value>[^#;\r\n]*[^#;\s])"
_SET = rb"(?:^|;)[ \t]*set[ \t]+" + _NAME + rb"[ \t](?P<value>[^;\r\n]*[^;\s])"
_APDL = rb"(?:^|\$)[ \t]*(\*set[ \t]*,[ \t]*)?" + _NAME + rb"(?(1),|=)[ \t]*(?P<value>[^!$\r\n]*[^!$,\s])"
_PARAMETER_CARD = rb"^\*parameter[ \t]*\r?\n(?:(?:\*\*|(?!\*)).*\n)*"
ABAQUS = Syntax(re.compile(rb"^[ \t]*" + _AS_IN_PYTHON, re.M), b"#", re.compile(_PARAMETER_CARD, re.M | re.I))
TCL = Syntax(re.compile(_SET, re.M), b"#", has_braces=True)
PYTHON = Syntax(re.compile(rb"(?:^|;[ \t]*)" + _AS_IN_PYTHON, re.M), b"#", has_braces=True)
APDL = Syntax(re.compile(_APDL, re.M | re.I), b"!", ignores_case=True)


class Parametrised(Template):
    def __init__(self, name: str, data: bytes, syntax: Syntax, width: int | None = None) -> None:
        self.pattern = _WHOLE_MARKER if syntax.has_braces else self.pattern
        super().__init__(name, re.sub(rb"\r+\n?", b"\n", plain_bytes(data)), width)
        self._name, self._syntax = name, syntax
        self.marked = {name for marker in self.markers for name, _ in marker.expression.lookups()}
        """The variables that have a marker, here or in another file of the model. They are put nowhere else."""
        self._stated: dict[str, list[bytes]] = defaultdict(list)
        for match in syntax.assignments(self.data):
            self._stated[self._key(match["name"].decode())].append(match["value"])
        self._plain = {key for key, (first, *more) in self._stated.items() if not more and _NUMBER.fullmatch(first)}

    @property
    def has_a_variable(self) -> bool:
        return bool(self.markers or self._plain)

    def numbers(self) -> dict[str, str]:
        """The parameters that are set once, to a plain number."""
        each = ((match["name"].decode(), match["value"]) for match in self._syntax.assignments(self.data))
        return {name: value.decode() for name, value in each if self._key(name) in self._plain}

    def sets(self, name: str) -> bool:
        """Whether that variable would take the place of a parameter."""
        return self._key(name) in self._stated and name not in self.marked

    def variables(self, known: Collection[str]) -> list[str]:
        marked = super().variables(known)
        taken = [name for name in known if self.sets(name)]
        for name in taken:
            if self._key(name) not in self._plain:
                raise InputError(
                    f"{self._name} works out its own '{name}', or sets it more than once, and that is also a variable. "
                    f"Put {{{{{name}}}}} where the variable belongs, or rename it."
                )
            if sum(self._key(other) == self._key(name) for other in taken) > 1:
                raise InputError(f"{self._name} cannot tell '{name}' from a variable in other capitals. Rename one.")
        return marked + taken

    def fill(self, inputs: Inputs) -> bytes:
        deck, pieces, end = super().fill(inputs), [], 0
        values = {
            self._key(name): x for name, x in inputs.items() if self.sets(name) and self._key(name) in self._plain
        }
        for match in self._syntax.assignments(deck) if values else ():
            value = values.get(self._key(match["name"].decode()))
            if value is not None:
                if value.size > 1:
                    raise InputError(f"{self._name} has one {match['name'].decode()}, and that variable has several.")
                pieces += [deck[end : match.start("value")], _written(float(value.item()), match["value"])]
                end = match.end("value")
        return b"".join([*pieces, deck[end:]])

    def _key(self, name: str) -> str:
        return name.upper() if self._syntax.ignores_case else name


def _written(value: float, stated: bytes) -> bytes:
    """A count stays a whole number."""
    return b"%d" % value if value.is_integer() and stated.lstrip(b"+-").isdigit() else b"%.12e" % value
