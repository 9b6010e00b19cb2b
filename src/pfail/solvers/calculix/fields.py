"""Reads each quantity from a solved job: its values at every place, and its peak."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from pfail.core.solver import Readout
from pfail.core.types import Array, Arrays
from pfail.solvers.calculix import buckling, requests, results
from pfail.solvers.calculix import deck as decks
from pfail.solvers.calculix import quantities as kinds
from pfail.solvers.calculix.quantities import Quantity
from pfail.solvers.external import CallFailed

JOB = "job"
_ABSURD = 100  # a displacement of so many times the model's size shows a mechanism
_MISES = "sqrt(0.5 * ((xx - yy)^2 + (yy - zz)^2 + (zz - xx)^2) + 3 * (xy^2 + xz^2 + yz^2))"
_LENGTH = "sqrt(x^2 + y^2 + z^2)"
_FROM_FRD = [0, 1, 2, 3, 5, 4]  # it has yz before xz


def readout(quantity: Quantity) -> Readout:
    """Signed components are stored, since they are far smoother than what is made of them."""
    array = {"mises": _MISES, "magnitude": _LENGTH}.get(quantity.component, "value")
    if quantity.kind in kinds.OF_MODES:
        return Readout(array, "min(value)")
    is_signed = array == "value" and quantity.kind not in (kinds.PLASTIC_STRAINS, kinds.TEMPERATURES)
    return Readout(array, f"max(abs({array}))" if is_signed else f"max({array})")


def peak_in_words(quantity: Quantity) -> str:
    if quantity.kind in kinds.OF_MODES:
        return "; the lowest" * (quantity.component == "all")
    return "; the largest" + " in size" * ("abs" in readout(quantity).peak)


@dataclass(frozen=True)
class Mesh:
    flow_nodes: list[float]
    """CalculiX prints a network's mass flows and pressures under the heading of displacements."""
    is_expanded: bool
    """Beams and shells are solved as solids, whose nodes are not the deck's."""
    is_layered: bool
    """Then their elements are not the deck's either."""

    @classmethod
    def of(cls, every: list[decks.Card]) -> Self:
        blocks = [card for card in every if card.keyword == "ELEMENT" and card.options.get("TYPE") == "D"]
        return cls(
            [node for card in blocks for row in card.rows() for node in decks.numbers(row[1:]) if node > 0],
            decks.has_thin_elements(every),
            any(card.keyword == "SHELLSECTION" and "COMPOSITE" in card.options for card in every),
        )


class Job:
    def __init__(self, folder: Path, quantities: list[Quantity], mesh: Mesh) -> None:
        self._quantities, self._mesh = quantities, mesh
        self._inp, self._dat, self._frd = (folder / f"{JOB}.{suffix}" for suffix in ("inp", "dat", "frd"))

    def instants(self, place: int) -> Iterator[Arrays]:
        """The parts of that quantity and the labels of its places, for each instant that is read."""
        quantity = self._quantities[place]
        name, only_last = requests.set_for(quantity, place), not quantity.over_time
        if quantity.kind in kinds.OF_MODES:
            yield self._modes(quantity)
            return
        if quantity.kind == kinds.NODAL_STRESSES:
            tables = self._at_nodes(quantity, name)
            tables = iter(list(tables)[-1:]) if only_last else tables
        elif quantity.kind == kinds.REACTIONS:
            tables = results.totals(self._dat, name, only_last)
        else:
            columns = {kinds.DISPLACEMENTS: 4, kinds.STRESSES: 8, kinds.PLASTIC_STRAINS: 3, kinds.TEMPERATURES: 2}
            tables = results.tables(self._dat, name, columns[quantity.kind], only_last)
        for time, table in tables:
            if quantity.kind == kinds.DISPLACEMENTS:
                self._require_a_structure(table)
            parts = _parts(quantity, table)
            if quantity.kind == kinds.NODAL_STRESSES and self._mesh.is_expanded:
                parts |= self._in_the_decks_terms(parts.pop("node"))
            yield parts | ({} if only_last else {"time": np.full(len(table), time)})

    def _in_the_decks_terms(self, nodes: Array) -> Arrays:
        if self._mesh.is_layered:
            return {"frd_node": nodes}
        return {"element": np.array([self._owners.get(node, 0) for node in nodes.tolist()], float), "frd_node": nodes}

    @functools.cached_property
    def _solved_mesh(self) -> dict[int, list[int]]:
        return results.element_nodes(self._frd)

    @functools.cached_property
    def _owners(self) -> dict[float, int]:
        """For each solved node, one element that has it."""
        return {node: element for element, own in self._solved_mesh.items() for node in own}

    def _modes(self, quantity: Quantity) -> Arrays:
        is_buckling = quantity.kind == kinds.BUCKLING
        values = results.modes(self._dat, is_buckling, quantity.table)
        if is_buckling:
            values = np.sort(values[values > 0])  # a negative factor is for the loads reversed
            if quantity.is_lightened and len(values) and values[0] > buckling.LARGEST_FACTOR:
                raise CallFailed(
                    f"a buckling factor of {values[0] / buckling.LIGHTER:.3g} is too large for CalculiX to find well, "
                    "so put loads of a realistic size in that step"
                )
            values = values / (buckling.LIGHTER if quantity.is_lightened else 1)
        wanted = len(values) if quantity.component == "all" else int(quantity.component)
        if not 0 < wanted <= len(values):
            raise CallFailed(
                f"CalculiX found {len(values)} {quantity.kind} in step {quantity.step}, so ask it for more"
            )
        if quantity.component == "all":
            return {"value": values, "mode": np.arange(1.0, wanted + 1)}
        return {"value": values[wanted - 1 : wanted]}

    def _require_a_structure(self, table: Array) -> None:
        if np.isin(table[:, 0], self._mesh.flow_nodes).any():
            raise CallFailed("the set has nodes of a flow network, which have no displacement", fatal=True)
        largest = float(np.abs(table[:, 1:]).max())
        if decks.is_smaller_than(self._inp.read_bytes(), largest / _ABSURD):
            raise CallFailed(
                f"a displacement of {largest:.3g} dwarfs the model, which must be a mechanism: check its supports"
            )

    def _at_nodes(self, quantity: Quantity, name: str) -> Iterator[tuple[float, Array]]:
        nodes = None
        if quantity.sets:
            listed = results.tables(self._dat, name, 1, only_last=True)
            elements = {int(number) for _, table in listed for number in table[:, 0]}
            mesh = self._solved_mesh
            if not elements or not elements <= mesh.keys():
                raise CallFailed(
                    'CalculiX gives the nodes of that set under other numbers, as for layers, so write mises = "all"',
                    fatal=True,
                )
            nodes = [node for element in elements for node in mesh[element]]
        # A restarted job goes on counting its steps, so they are told by their order among those with stresses.
        wanted = sorted({q.step for q in self._quantities if q.kind == kinds.NODAL_STRESSES}).index(quantity.step)
        seen: dict[int, int] = {}
        for step, time, table in results.nodal_stresses(self._frd):
            if seen.setdefault(step, len(seen)) == wanted:
                rows = table if nodes is None else table[np.isin(table[:, 0], nodes)]
                yield time, np.column_stack([rows[:, 0], rows[:, 1:][:, _FROM_FRD]])


def _parts(quantity: Quantity, table: Array) -> Arrays:
    at_points = quantity.kind in (kinds.STRESSES, kinds.PLASTIC_STRAINS)
    names = () if quantity.kind == kinds.REACTIONS else ("element", "point") if at_points else ("node",)
    labels, values = dict(zip(names, table.T, strict=False)), table[:, len(names) :]
    components = kinds.TENSOR if values.shape[1] == len(kinds.TENSOR) else kinds.AXES
    if quantity.component in ("mises", "magnitude"):
        return dict(zip(components, values.T, strict=True)) | labels
    if quantity.component in kinds.PRINCIPAL:
        return {"value": results.principal(values)[:, kinds.PRINCIPAL.index(quantity.component)]} | labels
    return {"value": values[:, components.index(quantity.component) if quantity.component else 0]} | labels
