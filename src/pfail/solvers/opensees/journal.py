"""What run.tcl and run.py note of a script as it runs."""

import itertools
import os
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pfail.common.types import Array, Arrays
from pfail.problem.outputs import COORDINATES
from pfail.solvers.external import CallFailed
from pfail.solvers.results import model
from pfail.solvers.results.model import ELEMENT, NODE, Frame, Located, Mesh, Results
from pfail.solvers.results.tables import Layout, read_table

FILE = "pfail-journal.txt"
RESPONSES = {model.DISPLACEMENTS: "disp", model.REACTIONS: "reaction"}
_MEMBERS = {"-node": NODE, "-jNode": NODE, "-ele": ELEMENT, "-nodeRange": NODE, "-eleRange": ELEMENT}


class Journal:
    def __init__(self, folder: Path) -> None:
        self._folder, self.notes = folder, defaultdict[str, list[list[str]]](list)
        for line in (folder / FILE).read_text("utf-8", "replace").splitlines() if (folder / FILE).is_file() else ():
            kind, *words = line.split("\t")
            self.notes[kind].append(words)
        points = {float(tag): [*map(float, place), 0.0, 0.0][:3] for tag, *place in self.notes[NODE]}
        corners = {int(tag): [int(node) for node in nodes] for tag, *nodes in self.notes[ELEMENT]}
        self.mesh = Mesh.of(Located(np.array(list(points)), np.reshape(list(points.values()), (-1, 3))), corners)

    @property
    def version(self) -> str:
        return "".join(f"OpenSees {words[0]}" for words in self.notes["version"][:1])

    def layouts(self) -> dict[str, Layout]:
        """Of the recorders' tables, by file."""
        found = {}
        for kind, *words in self.notes["recorder"]:
            if "-file" not in words:
                continue
            labels = _members(words)
            points = self.mesh.points_of(labels)
            labels |= {} if points is None else dict(zip(COORDINATES, points.T, strict=True))
            is_timed, is_an_envelope = "-time" in words, kind.startswith("Envelope")
            layout = Layout(is_timed and not is_an_envelope, labels, is_timed and is_an_envelope)
            found[os.path.normpath(words[words.index("-file") + 1])] = layout
        return found

    def results(self) -> Results:
        """Each model that the script builds anew is a step. So is each call of eigen, for the frequencies."""
        if self.notes["restaged"]:
            raise CallFailed('it adds or removes nodes as it goes, so name the nodes in place of "all"', fatal=True)
        layouts, frames = self.layouts(), list[Frame]()
        for step in itertools.count(1):
            files = {kind: name for kind, own in RESPONSES.items() if (name := f"pfail-{own}-{step}.out") in layouts}
            if not files:
                break
            frames += self._frames(step, files, layouts[min(files.values())].labels[NODE])
        each = (np.sqrt(np.maximum(np.array(values, float), 0)) / (2 * np.pi) for values in self.notes["eigen"])
        return Results(self.mesh, frames, {(model.FREQUENCIES, k): x.tolist() for k, x in enumerate(each, 1)})

    def _frames(self, step: int, files: dict[str, str], nodes: Array) -> Iterator[Frame]:
        missing = np.setdiff1d(nodes, self.mesh.nodes.numbers)
        if len(missing):
            raise CallFailed(f"its model has no node {missing[0]:.0f} when it is first analysed", fatal=True)
        tables = {kind: read_table(self._folder / name)[1] for kind, name in files.items()}
        for row, time in enumerate(next(iter(tables.values()))[:, 0].tolist()):
            vectors = {kind: model.in_space(table[row, 1:].reshape(len(nodes), -1)) for kind, table in tables.items()}
            yield Frame(step, time, {kind: model.held(model.at_nodes(nodes, x)) for kind, x in vectors.items()})


def _members(words: list[str]) -> Arrays:
    """The nodes or the elements that a recorder lists."""
    for option in _MEMBERS.keys() & set(words):
        tags = [float(tag) for tag in itertools.takewhile(str.isdecimal, words[words.index(option) + 1 :])]
        return {_MEMBERS[option]: np.arange(tags[0], tags[1] + 1) if option.endswith("Range") else np.array(tags)}
    return {}
