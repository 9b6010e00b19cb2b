"""The whole force on a support.

CalculiX prints the elements' forces on a node. That leaves out the loads on the node itself, such as its share of the
weight, and is wrong where a beam or a shell is clamped. So such a support is held through a gauge: a node on springs,
which a long lever makes rigid. Each held freedom gets the equation

    support = ground + LEVER · gauge,

and the deck's *BOUNDARY rows move to the ground node. The gauge then shifts by LEVER · force / STIFFNESS.
"""

import re
from collections.abc import Iterator

from pfail.common.errors import InputError
from pfail.solvers.calculix import deck as decks
from pfail.solvers.calculix.deck import Card, Change
from pfail.solvers.calculix.sets import Sets
from pfail.solvers.calculix.steps import COUPLED

LEVER, STIFFNESS = 1e-6, 1e12  # so the support gives way by 1e-24 of the force
SEGMENTS = 180  # CalculiX solves an axisymmetric model as one segment of 2 degrees
_DIRECTIONS = (1, 2, 3)


def is_axisymmetric(every: list[Card]) -> bool:
    return any(kind.startswith("CAX") for kind in decks.element_types(every))


class Supports:
    def __init__(self, name: str, every: list[Card]) -> None:
        self._name, self._every, self._sets = name, every, Sets(name, every[0].deck)

    def needs_a_gauge(self, nodes: list[int]) -> bool:
        """A set that nothing holds is no support. Its force is the load on it, which CalculiX does print."""
        if not self._held(nodes):
            return False
        elements = self._sets.elements_at(nodes)
        is_thin = any(re.match(r"[BS][0-9]", kind) for kind in elements.values())
        if not (is_thin or self._nodes_in("CLOAD").intersection(nodes) or self._carry_a_load(set(elements))):
            return False
        turned = {node for card in self._cards("TRANSFORM") for node in self._nodes_of(card.options.get("NSET", ""))}
        is_stepwise = any("EXPLICIT" in card.options or card.keyword == "MODALDYNAMIC" for card in self._every)
        is_driven = any("SUBMODEL" in card.options for card in self._cards("BOUNDARY"))
        is_layered = any("COMPOSITE" in card.options for card in self._cards("SHELLSECTION"))
        if turned.intersection(nodes) or is_stepwise or is_driven or is_layered:
            raise InputError(
                f"CalculiX leaves the loads on a support's own nodes out of its reaction, and {self._name} has local "
                "axes, a submodel, layers, or an explicit or modal step, in which pfail cannot add them. Put a stiff "
                "solid with no load of its own under the support, and read the reaction at its far side."
            )
        return True

    def _carry_a_load(self, elements: set[int]) -> bool:
        """A distributed load names an element, a set of them, or a surface."""
        labels = {row[0] for card in (*self._cards("DLOAD"), *self._cards("DSLOAD")) for row in card.rows()}
        surfaces = [card for card in self._cards("SURFACE") if card.options.get("NAME") in labels]
        labels -= {card.options["NAME"] for card in surfaces}
        labels |= {row[0] for card in surfaces for row in card.rows()}
        try:
            loaded = {k for x in labels for k in self._sets.named_by("element", x)}
        except InputError:  # as for a surface of nodes
            return True
        return not elements.isdisjoint(loaded)

    def with_gauges(self, gauges: dict[str, list[int]]) -> tuple[str, list[Change]]:
        """For supports' nodes by the set name of their gauge: the cards to add, and the changed *BOUNDARY cards."""
        held = self._held(sorted({node for nodes in gauges.values() for node in nodes}))
        first_node, element = (max(self._sets.members(kind, "")) + 1 for kind in ("node", "element"))
        grounds = {node: first_node + k for k, node in enumerate(held)}
        numbers = {name: first_node + len(grounds) + k for k, name in enumerate(gauges)}
        text = "*NODE\n" + "".join(f"{node}, 0, 0, 0\n" for node in (*grounds.values(), *numbers.values()))
        for name, gauge in numbers.items():
            text += f"*NSET, NSET={name}\n{gauge}\n"
            if any(card.keyword in COUPLED for card in self._every):  # nothing else would set its temperature
                text += f"*BOUNDARY\n{gauge}, 11, 11\n"
            for k in _DIRECTIONS:
                text += f"*ELEMENT, TYPE=SPRING1, ELSET={name}K{k}\n{element}, {gauge}\n"
                text += f"*SPRING, ELSET={name}K{k}\n{k}\n{STIFFNESS:.1e}\n"
                element += 1
        members = {name: set(nodes) for name, nodes in gauges.items()}
        for node, directions in held.items():
            levers = [(gauge, -LEVER) for name, gauge in numbers.items() if node in members[name]]
            terms = [(node, 1.0), (grounds[node], -1.0), *levers]
            for k in sorted(directions):
                text += f"*EQUATION\n{len(terms)}\n" + "".join(f"{own}, {k}, {size:.1e}\n" for own, size in terms)
        return text, [change for card in self._cards("BOUNDARY") for change in self._moved(card, grounds)]

    def _moved(self, card: Card, grounds: dict[int, int]) -> Iterator[Change]:
        lines, is_changed = [], False
        for row in card.rows():
            nodes, freedoms = self._nodes_of(row[0]), _freedoms(row)
            if grounds.keys().isdisjoint(nodes) or set(freedoms).isdisjoint(_DIRECTIONS):
                lines.append(",".join(row))
                continue
            is_changed = True
            for node in nodes:
                for k in freedoms:
                    own = grounds.get(node, node) if k in _DIRECTIONS else node
                    lines.append(",".join([str(own), str(k), str(k), *row[3:]]))
        if is_changed:
            yield card.head_end, card.end, ("\n" + "\n".join(lines) + "\n").encode("latin-1")

    def _held(self, nodes: list[int]) -> dict[int, set[int]]:
        """The directions in which each is held in some step."""
        wanted, held = set(nodes), dict[int, set[int]]()
        for row in (row for card in self._cards("BOUNDARY") for row in card.rows()):
            if directions := set(_freedoms(row)).intersection(_DIRECTIONS):
                for node in sorted(wanted.intersection(self._nodes_of(row[0]))):
                    held.setdefault(node, set()).update(directions)
        return held

    def _cards(self, keyword: str) -> list[Card]:
        return [card for card in self._every if card.keyword == keyword]

    def _nodes_in(self, keyword: str) -> set[int]:
        return {node for card in self._cards(keyword) for row in card.rows() for node in self._nodes_of(row[0])}

    def _nodes_of(self, label: str) -> list[int]:
        return self._sets.named_by("node", label)


def _freedoms(row: list[str]) -> range:
    first, last = [*row[1:3], "", ""][:2]
    if not first.isdecimal():
        return range(0)
    return range(int(first), int(last if last.isdecimal() else first) + 1)
