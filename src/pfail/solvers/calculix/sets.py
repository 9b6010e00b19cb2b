"""A deck's sets of nodes and elements, and where their members lie."""

import re
from collections.abc import Collection, Iterator
from functools import cached_property

import numpy as np

from pfail.common.errors import InputError, brief, suggest
from pfail.solvers.calculix.deck import Card, cards, numbers
from pfail.solvers.results.cells import dimension_of
from pfail.solvers.results.model import Located, Mesh
from pfail.variables.field import MeshPoints

KINDS = {"node": "NSET", "element": "ELSET"}


class Sets:
    """Members are in the order of their numbers. "all" is every one."""

    def __init__(self, deck_name: str, deck: bytes) -> None:
        self._name, self._cards = deck_name, cards(deck)

    @cached_property
    def _by_kind(self) -> dict[str, dict[str, set[int]]]:
        """By title, of which the empty one has every member."""
        by_kind: dict[str, dict[str, set[int]]] = {kind: {} for kind in KINDS}
        for card in self._cards:
            for kind, key in KINDS.items():
                found = by_kind[kind]
                if card.keyword == kind.upper():
                    own = {int(row[0]) for row in _records(card) if row[0].isdecimal()}
                    for title in ("", card.options.get(key, "")):
                        found.setdefault(title, set()).update(own)
                elif card.keyword == key and card.options.get(key):
                    found.setdefault(card.options[key], set()).update(_listed(card, found))
        return by_kind

    def members(self, kind: str, name: str) -> list[int]:
        found = self._by_kind[kind]
        title = "".join(str(name).upper().split())
        members = found.get(title) or (title == "ALL" and found.get(""))
        if not members:
            raise InputError(
                f"{self._name} has no {kind} set {brief(name)}. {suggest(title, [*filter(None, found), 'all'])}"
            )
        return sorted(members)

    def named_by(self, kind: str, label: str) -> list[int]:
        """In a card's row, where a number is one member and anything else a set."""
        return [int(label)] if label.isdecimal() else self.members(kind, label)

    def points(self, kind: str, name: str) -> MeshPoints:
        """Of the nodes, or of the elements' centres."""
        nodes, elements = ({int(row[0]): row[1:] for row in self._rows(keyword)} for keyword in ("NODE", "ELEMENT"))
        members = self.members(kind, name)
        try:
            corners = [[k] if kind == "node" else [int(x) for x in elements[k] if x] for k in members]
            points = np.array([np.mean([_place(nodes[k]) for k in own], axis=0) for own in corners])
        except (KeyError, ValueError):
            raise InputError(
                f"The set {brief(name)} of {self._name} has a member that is not defined. Correct it."
            ) from None
        if not np.isfinite(points).all():
            raise InputError(
                f"The nodes of {brief(name)} have markers, so a field has no fixed place. Give its points."
            )
        return MeshPoints(points, kind, members)

    def mesh(self, has_elements: bool) -> Mesh:
        """Of a deck whose markers are filled. A node that is stated twice has its last place."""
        nodes = {int(row[0]): _place(row[1:]) for row in self._rows("NODE")}
        corners, dimensions = dict[int, list[int]](), dict[int, int]()
        for card in (card for card in self._cards if has_elements and card.keyword == "ELEMENT"):
            rows = (row for row in _records(card) if row[0].isdecimal())
            own = {int(row[0]): [int(x) for x in row[1:] if x.isdecimal() and int(x)] for row in rows}
            corners |= own
            dimensions |= dict.fromkeys(own, dimension_of(card.options.get("TYPE", "")))
        located = Located(np.array(list(nodes), float), np.reshape(list(nodes.values()), (-1, 3)))
        return Mesh.of(located, corners, dimensions=dimensions)

    def expanded_nodes(self) -> set[int]:
        """Those of beams, trusses, shells and plane elements, which CalculiX replaces by a solid's."""
        blocks = (card for card in self._cards if card.keyword == "ELEMENT")
        flat = (card for card in blocks if re.match(r"[BST][0-9]|CP[SE]|CAX", card.options.get("TYPE", "")))
        return {int(node) for card in flat for row in _records(card) for node in row[1:] if node.isdecimal()}

    def elements_at(self, nodes: Collection[int]) -> dict[int, str]:
        """Each element that has one of these nodes, and its type."""
        wanted, blocks = set(map(str, nodes)), (card for card in self._cards if card.keyword == "ELEMENT")
        return {
            int(row[0]): card.options.get("TYPE", "")
            for card in blocks
            for row in _records(card)
            if row[0].isdecimal() and not wanted.isdisjoint(field.lstrip("0") for field in row[1:])
        }

    def _rows(self, keyword: str) -> Iterator[list[str]]:
        return (row for card in self._cards if card.keyword == keyword for row in _records(card) if row[0].isdecimal())


def _place(fields: list[str]) -> list[float]:
    return numbers([field or "0" for field in [*fields, "", "", ""][:3]])


def _records(card: Card) -> Iterator[list[str]]:
    """An element goes on in the next line until it has the nodes that its type, such as C3D20, names."""
    kind = card.options.get("TYPE", "")
    wanted, record = next((count for count in (20, 15) if f"D{count}" in kind), 0), list[str]()
    for row in card.rows():
        record += [field for field in row if field] if wanted else row
        if len(record) > wanted:
            yield record
            record = []


def _listed(card: Card, known: dict[str, set[int]]) -> Iterator[int]:
    for row in card.rows():
        fields = [field for field in row if field]
        if "GENERATE" in card.options and len(fields) > 1 and all(map(str.isdecimal, fields)):
            first, last, *step = map(int, fields)
            yield from range(first, last + 1, (step or [1])[0] or 1)
        else:
            yield from (
                k
                for field in fields
                for k in ([int(field)] if field.isdecimal() else list(known.get(field.upper(), ())))
            )
