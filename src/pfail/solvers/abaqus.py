"""Abaqus/Standard as a solver."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from pfail.common.errors import InputError
from pfail.common.types import Array
from pfail.problem.divergence import Divergence
from pfail.problem.mesh import Cells
from pfail.solvers import parameters
from pfail.solvers.adapter import Adapter, bytes_of, in_one_line, text_of
from pfail.solvers.calculix import deck as decks
from pfail.solvers.calculix.sets import Sets
from pfail.solvers.external import CallFailed
from pfail.solvers.parameters import Parametrised
from pfail.solvers.results import model
from pfail.solvers.results.files import ResultFiles, read_results
from pfail.solvers.results.model import ELEMENT, NODE, Located, Mesh, Results, Values

_DECK = "job.inp"
_FINISHED = "THE ANALYSIS HAS COMPLETED SUCCESSFULLY"
_ERROR = re.compile(r"\*\*\*ERROR.*(?:\n {6,}\S.*){0,3}")
_DIVERGED = re.compile(r"TOO MANY ATTEMPTS MADE|TIME INCREMENT REQUIRED IS LESS THAN THE MINIMUM")
_CONVERGED_INCREMENT = re.compile(r"^(?: +[0-9]+){6} +([0-9.]+(?:[eE][-+][0-9]+)?) ", re.M)
_OF_NODES = {model.DISPLACEMENTS: "U", model.REACTIONS: "RF", model.TEMPERATURES: "NT"}
_OF_NODES |= dict.fromkeys(model.OF_MODES, "U")  # a step's eigenvalues come with any request
_OF_ELEMENTS = {model.STRESSES: "S", model.PLASTIC_STRAINS: "PEEQ"}


class Abaqus(Adapter):
    title, result_file = "Abaqus", "job.fil"

    def usual_program(self) -> str:
        return "abaqus"

    def command_line(self, program: list[str]) -> list[str]:
        return [*program, "job=job", f"input={_DECK}", "interactive"]

    def add_deck(self, written: set[str]) -> dict[str, Path]:
        name, paths = self.deck_path.name, list[Path]()
        deck = decks.read_deck(self.deck_path, read=paths, is_whole=not self.before)
        every = decks.cards(deck)
        if any(card.keyword == "DYNAMIC" and "EXPLICIT" in card.options for card in every):
            raise InputError(f"{name} is for Abaqus/Explicit, which writes no such results. Run it as a command.")
        changes = [(x.start, x.end, b"") for x in every if x.keyword in ("NODEFILE", "ELFILE", "FILEFORMAT")]
        for number, step in enumerate(decks.steps(name, every)):
            requests = ("" if number else "*FILE FORMAT, ASCII\n") + self._requests()
            changes.append((step[-1].start, step[-1].start, requests.encode()))
        deck = decks.replaced(deck, sorted(changes, key=lambda change: change[:2])).rstrip() + b"\n"
        self.templates[_DECK] = Parametrised(name, deck, parameters.ABAQUS, decks.FIELD_WIDTH)
        named = self.add_named((file for card in every for file in card.files()), written, self._add)
        return {_DECK: self.deck_path} | {str(path): path for path in paths[1:]} | named

    def _add(self, name: str, path: Path) -> Iterable[str]:
        self.templates[name] = Parametrised(name, bytes_of(path), parameters.ABAQUS, decks.FIELD_WIDTH)
        return (file for card in decks.cards(self.templates[name].data) for file in card.files())

    def _requests(self) -> str:
        """An element's values are read at its nodes, where its surface is, and at its points."""
        kinds = [rule.kind for rule in self.asked]
        nodal, own = (", ".join(sorted({keys[x] for x in kinds if x in keys})) for keys in (_OF_NODES, _OF_ELEMENTS))
        text = f"*NODE FILE\n{nodal}\n" if nodal else ""
        return text + (f"*EL FILE\n{own}\n*EL FILE, POSITION=NODES\n{own}\n" if own else "")

    def require_finished(self, folder: Path, ending: str | None) -> None:
        status, messages = text_of(folder / "job.sta"), text_of(folder / "job.msg")
        if _FINISHED in status and not ending:
            return
        if "TOO MANY INCREMENTS NEEDED" in messages:
            raise CallFailed("Abaqus ran out of increments, so raise INC on that *STEP", fatal=True)
        if gave_up := _DIVERGED.search(messages):
            reached = float([math.nan, *_CONVERGED_INCREMENT.findall(status)][-1])
            raise CallFailed(f"Abaqus said: {in_one_line(gave_up[0])}", divergence=Divergence(reached))
        error = _ERROR.search(text_of(folder / "job.dat") + messages)
        self.stopped(folder, ending, error[0] if error else "", text_of(folder / "job.log"))

    def _opened(self, folder: Path) -> ResultFiles:
        def read(path: Path) -> Results:
            results = read_results(path)
            return (
                in_the_decks_numbers(results, decks.read_deck(folder / _DECK))
                if path.name == self.result_file
                else results
            )

        return ResultFiles(folder, read)


def in_the_decks_numbers(results: Results, deck: bytes) -> Results:
    """Abaqus numbers an assembly anew. With one instance, the order and the distances show which is which."""
    instances = sum(card.keyword == "INSTANCE" for card in decks.cards(deck))
    if not instances:
        return results
    stated, solved = Sets(_DECK, deck).mesh(has_elements=True), results.mesh
    pairs = {NODE: (solved.nodes, stated.nodes), ELEMENT: (solved.elements, stated.elements)}
    numbers = {kind: _matched(*pair) for kind, pair in pairs.items()}
    if instances > 1 or not all(map(len, numbers.values())):
        return replace(results, mesh=replace(solved, has_own_numbers=False))

    def own(kind: str, given: Array) -> Array:
        return np.append(numbers[kind], np.nan)[pairs[kind][0].rows_of(given)] if kind in pairs else given

    def renumbered(read: Callable[[], Values]) -> Values:
        values = read()
        return Values({kind: own(kind, given) for kind, given in values.labels.items()}, values.table)

    nodes, elements = (Located(numbers[kind], pairs[kind][0].points) for kind in pairs)

    def cells() -> dict[str, Cells]:
        return {kind: Cells(own(ELEMENT, numbers), rows) for kind, (numbers, rows) in solved.cells().items()}

    mesh = Mesh(nodes, elements, {key: own(key[0], members) for key, members in solved.sets.items()}, cells=cells)
    frames = [x._replace(fields={k: partial(renumbered, f) for k, f in x.fields.items()}) for x in results.frames]
    return replace(results, mesh=mesh, frames=frames)


def _matched(solved: Located, stated: Located) -> Array:
    """The deck's number for each of the solved ones, or none if they do not correspond."""
    for order in (np.argsort(stated.numbers), np.arange(len(stated.numbers))):
        first, second = (np.linalg.norm(x - x[:1], axis=1) for x in (solved.points, stated.points[order]))
        if len(first) == len(second) and np.allclose(first, second, atol=1e-5 * first.max(initial=0)):
            return stated.numbers[order]
    return np.zeros(0)
