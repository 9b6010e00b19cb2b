"""Abaqus's results file in ASCII. The keys of its records are those of the manual's "Results file output format"."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pfail.common.types import Array
from pfail.solvers.external import CallFailed
from pfail.solvers.results import model
from pfail.solvers.results.cells import dimension_of
from pfail.solvers.results.model import ELEMENT, NODE, Frame, Located, Mesh, Results, Values

_HEADER, _STRESS, _PLASTIC_STRAIN, _MODE, _INCREMENT, _END = 1, 11, 73, 1980, 2000, 2001
_ELEMENT, _MORE_NODES, _NODE, _RELEASE, _LABEL = 1900, 1990, 1901, 1921, 1940
_OF_NODES = {101: model.DISPLACEMENTS, 104: model.REACTIONS, 201: model.TEMPERATURES}
_SETS, _MORE_MEMBERS = {1931: NODE, 1933: ELEMENT}, (1932, 1934)
_OF_MODES = {41: model.FREQUENCIES, 42: model.BUCKLING}
_AT_A_NODE, _AVERAGED = 2, 4  # where an element's values lie, if not at a point of integration
_WIDTHS = {"D": 22, "E": 15, "A": 8}


def read(path: Path) -> Results:
    text = re.sub(r"[\r\n]", "", path.read_text("latin-1"))
    if not text.startswith("*I"):
        raise CallFailed(f"{path.name} is not in ASCII. Add *FILE FORMAT, ASCII to the first step", fatal=True)
    if not text.rstrip().endswith(f"{_END}"):
        raise ValueError("it does not end with an increment")
    parsed = _Parsed()
    for key, words in _records(text):
        parsed.take(key, words)
    return parsed.results()


def _records(text: str) -> Iterator[tuple[int, list[Any]]]:
    at = text.find("*")
    while at >= 0:
        words: list[Any] = []
        at += 1
        while not words or len(words) < words[0]:
            kind, at = text[at], at + 1
            if kind == "I":
                width, at = int(text[at : at + 2]), at + 2
            else:
                width = _WIDTHS[kind]
            word, at = text[at : at + width], at + width
            words.append(int(word) if kind == "I" else word if kind == "A" else _real(word))
        yield words[1], words[2:]
        at = text.find("*", at)


def _real(word: str) -> float:
    """An exponent of three digits has no letter."""
    return float(word.replace("D", "E") if "D" in word or "E" in word else f"{word[:-4]}E{word[-4:]}")


@dataclass
class _Parsed:
    nodes: list[list[float]] = field(default_factory=list)
    corners: dict[int, list[int]] = field(default_factory=dict)
    dimensions: dict[int, int] = field(default_factory=dict)
    sets: dict[tuple[str, str], list[int]] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    increments: list[tuple[list[Any], dict[str, list[list[float]]]]] = field(default_factory=list)
    modes: dict[tuple[str, int], list[float]] = field(default_factory=dict)
    version: str = ""
    is_plane: bool = True
    """A plane frame's third value at a node is its rotation."""
    _header: list[Any] = field(default_factory=list)
    _open: list[int] = field(default_factory=list)
    """The element's nodes or the set's members that a further record adds to."""

    def take(self, key: int, words: list[Any]) -> None:
        if key == _INCREMENT:
            self.increments.append((words, defaultdict(list)))
        elif self.increments and key in (_HEADER, _STRESS, _PLASTIC_STRAIN, _MODE, *_OF_NODES):
            self._take_a_result(key, words)
        elif key == _NODE:
            self.nodes.append([*words, 0.0, 0.0][:4])
            self.is_plane &= len(words) < 4
        elif key == _ELEMENT:
            self._open = self.corners[words[0]] = words[2:]
            self.dimensions[words[0]] = dimension_of(words[1])
        elif key in _SETS:
            self._open = self.sets[_SETS[key], words[0].strip()] = words[1:]
        elif key in (_MORE_NODES, *_MORE_MEMBERS):
            self._open += words
        elif key == _LABEL:
            self.labels[str(words[0])] = "".join(words[1:]).strip()
        elif key == _RELEASE:
            self.version = f"Abaqus {words[0].strip()}"

    def _take_a_result(self, key: int, words: list[Any]) -> None:
        start, rows = self.increments[-1]
        if key == _HEADER:
            self._header = words
        elif key == _MODE and start[4] in _OF_MODES:
            kind = _OF_MODES[start[4]]
            value = words[1] if kind == model.BUCKLING else max(words[1], 0) ** 0.5 / (2 * np.pi)
            self.modes.setdefault((kind, start[5]), []).append(value)
        elif key in _OF_NODES:
            rows[_OF_NODES[key]].append(words)
        elif key == _STRESS:
            direct = self._header[5]
            tensor = [*words[:direct], 0, 0, 0][:3] + [*words[direct:], 0, 0, 0][:3]
            rows[model.STRESSES].append([*self._place(), *tensor])
        elif key == _PLASTIC_STRAIN:
            rows[model.PLASTIC_STRAINS].append([*self._place(), words[0]])

    def _place(self) -> tuple[float, float, float]:
        """Its element, its node and its point of integration."""
        first, second, _, location = self._header[:4]
        if location == _AVERAGED:
            return np.nan, first, np.nan
        return (first, second, np.nan) if location == _AT_A_NODE else (first, np.nan, second)

    def results(self) -> Results:
        nodes = np.array(self.nodes, dtype=float).reshape(-1, 4)
        sets = {}
        for (kind, label), members in self.sets.items():
            name = self.labels.get(label, label).upper()
            sets[kind, name] = sets[kind, name.removeprefix("ASSEMBLY_")] = np.array(members, dtype=float)
        frames = [
            Frame(start[5], start[0], {kind: partial(_values, kind, own, self.is_plane) for kind, own in rows.items()})
            for start, rows in self.increments
            if start[4] not in _OF_MODES
        ]
        return Results(
            Mesh.of(Located(nodes[:, 0], nodes[:, 1:]), self.corners, sets, self.dimensions),
            frames,
            self.modes,
            self.version,
        )


def _values(kind: str, rows: list[list[float]], is_plane: bool) -> Values:
    if kind in model.OF_ELEMENTS:
        table: Array = np.array(rows, dtype=float)
        labels = zip((ELEMENT, NODE, "point"), table.T, strict=False)
        return Values({name: x for name, x in labels if not np.isnan(x).all()}, table[:, 3:])
    table = np.array([[*row, 0.0, 0.0][:4] for row in rows], dtype=float)
    if kind == model.TEMPERATURES:
        return model.at_nodes(table[:, 0], table[:, 1:2])
    return model.at_nodes(table[:, 0], model.in_space(table[:, 1:3]) if is_plane else table[:, 1:])
