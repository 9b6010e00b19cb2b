"""What the files say of each variable for the report alone: its unit, its source and what it is."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pfail.common.errors import InputError, brief
from pfail.common.expression import canonical
from pfail.files.headings import key_of, unit_in, word
from pfail.files.numerals import is_blank
from pfail.files.workbook import Cell

_IN_A_FILE = {"unit": "units", "units": "units", "source": "sources", "description": "descriptions"}
_HEADINGS = {
    "units": re.compile("units?|dimensions?"),
    "sources": re.compile("sources?|references?|refs?"),
    "descriptions": re.compile("descriptions?|desc|definition|meaning|quantity|property|label"),
}


@dataclass
class Labels:
    texts: dict[str, dict[str, str]] = field(default_factory=lambda: {kind: {} for kind in _HEADINGS})
    """As the arguments of a `Problem`."""
    paths: list[Path] = field(default_factory=list)
    """The tables that were read."""

    def taken_from(self, name: str, stated: Any) -> Any:
        """Note the labels in a table of the problem file, and give the rest of it."""
        if not isinstance(stated, dict):
            return stated
        for key in stated.keys() & _IN_A_FILE.keys():
            if not isinstance(stated[key], str):
                raise InputError(f"Its {key} must be text in quotes, not {brief(stated[key])}.")
            self.texts[_IN_A_FILE[key]][canonical(name)] = stated[key]
        return {key: value for key, value in stated.items() if key not in _IN_A_FILE}

    def note_row(self, name: str, cells: list[Cell], columns: "LabelColumns") -> None:
        if columns.unit:
            self.texts["units"][name] = columns.unit
        for kind, place in columns.places.items():
            cell = cells[place]
            if not is_blank(cell):
                self.texts[kind][name] = f"{cell:g}" if isinstance(cell, float) else str(cell)

    def joined(self, kind: str, stated: dict[str, Any]) -> dict[str, Any]:
        """With those that the problem file lists in a table of their own."""
        for name, text in stated.items():
            if self.texts[kind].get(canonical(name), text) != text:
                own = self.texts[kind][canonical(name)]
                raise InputError(f"[{kind}] gives {brief(text)} for '{name}', which has {brief(own)} too. Keep one.")
        return self.texts[kind] | stated


class LabelColumns:
    """Where a variables table has its labels. `names` is the column of the variables' names."""

    def __init__(self, header: list[str], names: int) -> None:
        self.places: dict[str, int] = {}
        for kind, pattern in _HEADINGS.items():
            found = [place for place, heading in enumerate(header) if pattern.fullmatch(word(heading))]
            if kind == "descriptions":  # beside a column of symbols, "Variable" describes them
                found += [place for place, heading in enumerate(header) if key_of(heading) == "name" and place != names]
            self.places |= {kind: found[0]} if found else {}
        self.unit = next(filter(None, map(unit_in, header)), "")
        """One that a heading such as "Mean [MPa]" gives for all rows."""
