"""CalculiX between other steps, such as a mesher. What is read is planned once those have made the deck whole."""

import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from pfail.common.errors import InputError
from pfail.common.types import Inputs
from pfail.solvers.adapter import Adapter, bytes_of
from pfail.solvers.calculix import deck as decks
from pfail.solvers.calculix.sets import Sets
from pfail.solvers.calculix.solver import CalculiX
from pfail.solvers.external import CallFailed, Reading
from pfail.solvers.outputs import Output
from pfail.solvers.results.output import RuledOutput
from pfail.solvers.shared_output import Earlier
from pfail.solvers.template import Template

_WHOLE = "pfail-whole.inp"
_OF_GMSH = ("LINE", "SURFACE", "VOLUME")


class _Filled(CalculiX):
    needs_markers = False


class Staged(Adapter):
    title, result_file = "CalculiX", "job.dat"

    def usual_program(self) -> str:
        return "ccx"

    def command_line(self, program: list[str]) -> list[str]:
        return [program[0]]

    def add_deck(self, written: set[str]) -> dict[str, Path]:
        """A deck that does not exist is one that a step writes."""
        if len(self.asked) < len(self.readers):
            raise InputError("CalculiX's outputs name no file. To read one that a step writes, run ccx as a command.")
        if self.before and not self.deck_path.exists():
            return {}
        bytes_of(self.deck_path)
        return self.add_named([self.deck_path.name], written, self._add)

    def _add(self, name: str, path: Path) -> Iterable[str]:
        """Each file keeps its name, so that one which is left from a run by hand is written over."""
        self.templates[name] = Template(name, decks.read_deck(path, is_whole=False), decks.FIELD_WIDTH)
        return (file for card in decks.cards(self.templates[name].data) for file in card.files())

    def prepare(self, folder: Path, inputs: Inputs) -> None:
        raise InputError(
            "A deck with steps before or after it cannot be handed out, since pfail adds its requests between them. "
            "Use pfail run, or make the steps and ccx one command."
        )

    def require_finished(self, folder: Path, ending: str | None) -> None:
        """The planned deck's own reader does that."""

    def _reader(self, name: str, rule: Mapping[str, Any]) -> Output | RuledOutput:
        return super()._reader(name, {key: value for key, value in rule.items() if key != "at"})

    def _solve_in(self, folder: Path, command: list[str]) -> str | None:
        source = folder / self.deck_path.name
        try:
            (folder / _WHOLE).write_bytes(without_boundary_elements(decks.read_deck(source)))
            planned = self._planned(folder)
        except InputError as error:
            said = str(error).replace(_WHOLE, self.deck_path.name).replace(f"{folder}/", "").rstrip(".")
            raise CallFailed(f"after its steps, {said}", fatal=True) from None
        planned._write(folder, {})
        return next(filter(None, (self._start(folder, *command, *rest) for _, *rest in planned.starts({}))), None)

    def _read(self, folder: Path, ending: str | None, earlier: Mapping[Path, Earlier]) -> Reading:
        reading = self._planned(folder).read(folder, ending)
        self._require_one_numbering(len(Sets(_WHOLE, bytes_of(folder / _WHOLE)).members("node", "all")))
        return reading

    def _planned(self, folder: Path) -> CalculiX:
        output = self.rules if self.outputs else self.rules[""]
        planned = _Filled(_WHOLE, output=output, folder=folder, allow=sorted(self.allowed))
        return planned.giving_all() if self._is_for_checks else planned


def without_boundary_elements(deck: bytes) -> bytes:
    """gmsh writes the edges and faces of a named group as elements. With no section, CalculiX would stop at them."""
    every = decks.cards(deck)
    with_sections = {card.options.get("ELSET") for card in every if card.keyword.endswith("SECTION")}
    sets = [card for card in every if card.keyword == "ELSET"]
    kept = {x for card in sets if card.options.get("ELSET") in with_sections for x in _members(card)}
    blocks = [
        card
        for card in every
        if card.keyword == "ELEMENT"
        and re.fullmatch(rf"({'|'.join(_OF_GMSH)})[0-9]+", card.options.get("ELSET", ""))
        and card.options["ELSET"] not in with_sections
        and next(card.rows(), [""])[0] not in kept
    ]
    dropped = {row[0] for card in blocks for row in card.rows()}
    emptied = [card for card in sets if dropped and dropped.issuperset(_members(card))]
    return decks.replaced(deck, sorted((card.start, card.end, b"") for card in (*blocks, *emptied)))


def _members(card: decks.Card) -> Iterator[str]:
    return (field for row in card.rows() for field in row if field)
