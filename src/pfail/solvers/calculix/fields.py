"""Reads each quantity from a solved job: its values at every place, and its peak."""

import collections
import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from pfail.common.types import Array, Arrays
from pfail.problem.solver import Readout
from pfail.solvers.calculix import buckling, requests, results, supports
from pfail.solvers.calculix import deck as decks
from pfail.solvers.calculix import quantities as kinds
from pfail.solvers.calculix.quantities import Quantity
from pfail.solvers.calculix.steps import THERMAL_MODES, Step, procedure
from pfail.solvers.external import CallFailed

JOB, GAUGED_JOB = "job", "gauged"
_ABSURD = 100  # a displacement of so many times the model's size shows a mechanism
_SINGULAR = 1e6  # the same where no displacement is read, and a modulus may be a mere 1
_MISES = "sqrt(0.5 * ((xx - yy)^2 + (yy - zz)^2 + (zz - xx)^2) + 3 * (xy^2 + xz^2 + yz^2))"
_LENGTH = "sqrt(x^2 + y^2 + z^2)"
_IN_FRD = {kinds.NODAL_STRESSES: ("STRESS", [0, 1, 2, 3, 5, 4]), kinds.NODAL_STRAINS: ("PE", [0])}  # yz is before xz


def readout(quantity: Quantity, has_instants: bool = False) -> Readout:
    """Signed components are stored, since they are far smoother than what is made of them."""
    array = {"mises": _MISES, "magnitude": _LENGTH}.get(quantity.component, "value")
    if quantity.kind in kinds.OF_MODES:
        return Readout(array, "min(value)", has_instants)
    is_signed = array == "value" and quantity.kind not in (
        kinds.PLASTIC_STRAINS,
        kinds.NODAL_STRAINS,
        kinds.TEMPERATURES,
    )
    return Readout(array, f"max(abs({array}))" if is_signed else f"max({array})", has_instants)


def peak_in_words(quantity: Quantity) -> str:
    if quantity.kind in kinds.OF_MODES:
        return "; the lowest" if quantity.component == "all" else ""
    return "; the largest" + (" in size" if "abs" in readout(quantity).peak else "")


@dataclass(frozen=True)
class Mesh:
    flow_nodes: list[float]
    """CalculiX prints a network's mass flows and pressures under the heading of displacements."""
    is_expanded: bool
    """Beams and shells are solved as solids, whose nodes are not the deck's."""
    is_layered: bool
    """Then their elements are not the deck's either."""
    segments: int
    """By which a printed force is multiplied."""

    @classmethod
    def of(cls, every: list[decks.Card]) -> Self:
        blocks = [card for card in every if card.keyword == "ELEMENT" and card.options.get("TYPE") == "D"]
        return cls(
            [node for card in blocks for row in card.rows() for node in decks.numbers(row[1:]) if node > 0],
            decks.has_thin_elements(every),
            any(card.keyword == "SHELLSECTION" and "COMPOSITE" in card.options for card in every),
            supports.SEGMENTS if supports.is_axisymmetric(every) else 1,
        )


@dataclass(frozen=True)
class ModeTables:
    """Where a step's modes are printed."""

    first: int
    """How many tables of its kind come before."""
    count: float
    """Of the modes that the deck asks for."""
    scales: tuple[float, ...]
    """On the loads, for each of a buckling step's tables."""


def mode_tables(steps: list[Step], quantities: list[Quantity]) -> dict[int, ModeTables]:
    """By the step's number."""
    read, found = {quantity.step for quantity in quantities}, {}
    factors = frequencies = 0
    for number, step in enumerate(steps, 1):
        if procedure(step) == "BUCKLE":
            scales = buckling.scales(step) if number in read else (1.0,)
            found[number] = ModeTables(factors, kinds.modes_asked_for(step), scales)
            factors += len(scales)
        elif procedure(step) in ("FREQUENCY", "COMPLEXFREQUENCY", THERMAL_MODES):
            found[number] = ModeTables(frequencies, kinds.modes_asked_for(step), ())
            frequencies += 1
    return found


class Job:
    def __init__(self, stem: Path, quantities: list[Quantity], mesh: Mesh, tables: dict[int, ModeTables]) -> None:
        self._quantities, self._mesh, self._mode_tables = quantities, mesh, tables
        self._inp, self._dat, self._frd = (stem.with_suffix(suffix) for suffix in (".inp", ".dat", ".frd"))

    def instants(self, place: int) -> Iterator[tuple[float, Arrays]]:
        """For each instant that is read: its time, and the parts of that quantity with the labels of its places."""
        quantity = self._quantities[place]
        if quantity.kind in kinds.OF_MODES:
            yield 0.0, self._modes(quantity)
            return
        for time, table in self._tables(quantity, requests.set_for(quantity, place)):
            if quantity.kind == kinds.DISPLACEMENTS:
                self._require_a_structure(table)
            parts = _parts(quantity, table)
            if quantity.kind in kinds.AT_SURFACE and self._mesh.is_expanded:
                parts |= self._in_the_decks_terms(parts.pop("node"))
            yield time, parts

    def _tables(self, quantity: Quantity, name: str) -> Iterable[tuple[float, Array]]:
        only_last = quantity.over == "end"
        if quantity.kind in kinds.AT_SURFACE:
            return collections.deque(self._at_nodes(quantity, name), 1) if only_last else self._at_nodes(quantity, name)
        if quantity.gauged:
            force = -self._mesh.segments * supports.STIFFNESS / supports.LEVER
            return ((time, force * table[:, 1:]) for time, table in results.tables(self._dat, name, 4, only_last))
        if quantity.kind == kinds.REACTIONS:
            return ((time, self._mesh.segments * table) for time, table in results.totals(self._dat, name, only_last))
        columns = {kinds.DISPLACEMENTS: 4, kinds.STRESSES: 8, kinds.PLASTIC_STRAINS: 3, kinds.TEMPERATURES: 2}
        return results.tables(self._dat, name, columns[quantity.kind], only_last)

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
        tables = self._mode_tables[quantity.step]
        if quantity.kind == kinds.BUCKLING:
            by_mode = dict(enumerate(self._factors(tables), 1))
        else:
            by_mode = results.modes(self._dat, False, tables.first)
        asked = [mode for mode in by_mode if not mode > tables.count]
        wanted = asked if quantity.component == "all" else [int(quantity.component)]
        if not wanted or wanted[0] not in by_mode:
            raise CallFailed(
                f"CalculiX found {len(by_mode)} {quantity.kind} in step {quantity.step}, so ask it for more, and for "
                "no range"
            )
        values = {"value": np.array([by_mode[mode] for mode in wanted])}
        return values | {"mode": np.array(wanted, float)} if quantity.component == "all" else values

    def _factors(self, tables: ModeTables) -> list[float]:
        """The positive ones, lowest first. A negative one is for the loads reversed."""
        for table, scale in enumerate(tables.scales, tables.first):
            printed = sorted(value for value in results.modes(self._dat, True, table).values() if value > 0)
            if not printed or printed[0] <= buckling.SHARP_UP_TO or scale == tables.scales[-1]:
                break
        if printed and printed[0] > buckling.LARGEST_FACTOR:
            raise CallFailed(
                "its lowest buckling factor is too large for CalculiX to find well, so put loads of a realistic size "
                "in that step, and see that they compress the structure",
                fatal=True,
            )
        return [value * scale for value in printed]

    def _require_a_structure(self, table: Array) -> None:
        if np.isin(table[:, 0], self._mesh.flow_nodes).any():
            raise CallFailed("the set has nodes of a flow network, which have no displacement", fatal=True)
        self._require_moves_under(_ABSURD, table)

    def require_no_mechanism(self) -> None:
        if self._frd.is_file() and not self._mesh.flow_nodes:
            for _, _, table in results.at_nodes(self._frd, "DISP", len(kinds.AXES)):
                self._require_moves_under(_SINGULAR, table)

    def _require_moves_under(self, sizes: float, table: Array) -> None:
        largest = float(np.abs(table[:, 1:]).max())
        if decks.is_smaller_than(self._inp.read_bytes(), largest / sizes):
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
        title, columns = _IN_FRD[quantity.kind]
        # A restarted job goes on counting its steps, so they are told by their order among those with such blocks.
        wanted = sorted({q.step for q in self._quantities if q.kind == quantity.kind}).index(quantity.step)
        seen: dict[int, int] = {}
        for step, time, table in results.at_nodes(self._frd, title, len(columns)):
            if seen.setdefault(step, len(seen)) == wanted:
                rows = table if nodes is None else table[np.isin(table[:, 0], nodes)]
                yield time, np.column_stack([rows[:, 0], rows[:, 1:][:, columns]])


def _parts(quantity: Quantity, table: Array) -> Arrays:
    at_points = quantity.kind in kinds.AT_POINTS
    names = () if quantity.kind == kinds.REACTIONS else ("element", "point") if at_points else ("node",)
    labels, values = dict(zip(names, table.T, strict=False)), table[:, len(names) :]
    components = kinds.TENSOR if values.shape[1] == len(kinds.TENSOR) else kinds.AXES
    if quantity.component in ("mises", "magnitude"):
        return dict(zip(components, values.T, strict=True)) | labels
    if quantity.component in kinds.PRINCIPAL:
        return {"value": results.principal(values)[:, kinds.PRINCIPAL.index(quantity.component)]} | labels
    return {"value": values[:, components.index(quantity.component) if quantity.component else 0]} | labels
