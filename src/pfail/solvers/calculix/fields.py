"""Reads each quantity from a solved job, at every place and instant."""

import collections
import functools
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from pfail.common.types import Array, Arrays
from pfail.problem.mesh import MeshShape
from pfail.solvers.calculix import buckling, increments, requests, results, supports
from pfail.solvers.calculix import deck as decks
from pfail.solvers.calculix import quantities as kinds
from pfail.solvers.calculix.quantities import Quantity
from pfail.solvers.calculix.sets import Sets
from pfail.solvers.calculix.steps import THERMAL_MODES, Step, procedure
from pfail.solvers.external import CallFailed
from pfail.solvers.results import frd, model
from pfail.solvers.results.model import Values
from pfail.solvers.results.reading import ABSURD, Instant, parts_of
from pfail.solvers.results.rules import Rule

JOB, GAUGED_JOB = "job", "gauged"
_SINGULAR = 1e6  # the same where no displacement is read, and a modulus may be a mere 1
_IN_FRD = {kinds.NODAL_STRESSES: "STRESS", kinds.NODAL_STRAINS: "PE"}
_IN_WORDS = {kinds.NODAL_STRESSES: "stresses at the nodes", kinds.NODAL_STRAINS: model.PLASTIC_STRAINS}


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

    def instants(self, name: str, rule: Rule, places: range) -> Iterator[Instant]:
        """Of the output whose quantities have these `places` in the job's list."""
        for step, grouped in itertools.groupby(places, lambda place: self._quantities[place].step):
            own, count = list(grouped), 0
            quantity = self._quantities[own[0]]
            if quantity.kind in model.OF_MODES:
                yield step, 0.0, self._modes(quantity)
                continue
            for each in zip(*map(self._fields, own), strict=False):
                count += 1
                values = Values.joined(values for _, values in each)
                yield step, each[0][0], parts_of(rule, values, self._points_of(values.labels))
            _require_every_instant(name, quantity, count)

    def shape(self) -> MeshShape | None:
        return Sets(self._inp.name, self._inp.read_bytes()).mesh(has_elements=True).shape()

    def _fields(self, place: int) -> Iterator[tuple[float, Values]]:
        quantity = self._quantities[place]
        names: tuple[str, ...] = ("element", "point") if quantity.kind in kinds.AT_POINTS else ("node",)
        names = () if quantity.kind == model.REACTIONS else names
        for time, table in self._tables(quantity, requests.set_for(quantity, place)):
            if quantity.kind == model.DISPLACEMENTS:
                self._require_a_structure(table)
            labels = dict(zip(names, table.T, strict=False))
            if quantity.kind in kinds.AT_SURFACE and self._mesh.is_expanded:
                labels = self._in_the_decks_terms(labels["node"])
            yield time, Values(labels, table[:, len(names) :])

    def _points_of(self, labels: Arrays) -> Array | None:
        points = self._stated_mesh.points_of(labels)
        if "frd_node" not in labels:
            return points
        solved = frd.nodes(self._frd_data).points_of(labels["frd_node"])
        return solved if points is None else np.where(np.isnan(solved), points, solved)

    @functools.cached_property
    def _stated_mesh(self) -> model.Mesh:
        has_elements = any(quantity.kind in kinds.AT_POINTS for quantity in self._quantities)
        return Sets(self._inp.name, self._inp.read_bytes()).mesh(has_elements)

    @functools.cached_property
    def _frd_data(self) -> bytes:
        return self._frd.read_bytes()

    def _tables(self, quantity: Quantity, name: str) -> Iterable[tuple[float, Array]]:
        only_last = quantity.over == "end"
        if quantity.kind in kinds.AT_SURFACE:
            return collections.deque(self._at_nodes(quantity, name), 1) if only_last else self._at_nodes(quantity, name)
        if quantity.gauged:
            force = -self._mesh.segments * supports.STIFFNESS / supports.LEVER
            return ((time, force * table[:, 1:]) for time, table in results.tables(self._dat, name, 4, only_last))
        if quantity.kind == model.REACTIONS:
            return ((time, self._mesh.segments * table) for time, table in results.totals(self._dat, name, only_last))
        columns = {model.DISPLACEMENTS: 4, model.STRESSES: 8, model.PLASTIC_STRAINS: 3, model.TEMPERATURES: 2}
        return results.tables(self._dat, name, columns[quantity.kind], only_last)

    def _in_the_decks_terms(self, nodes: Array) -> Arrays:
        if self._mesh.is_layered:
            return {"frd_node": nodes}
        return {"element": np.array([self._owners.get(node, 0) for node in nodes.tolist()], float), "frd_node": nodes}

    @functools.cached_property
    def _solved_mesh(self) -> dict[int, list[int]]:
        return frd.element_nodes(self._frd_data)

    @functools.cached_property
    def _owners(self) -> dict[float, int]:
        """For each solved node, one element that has it."""
        return {node: element for element, own in self._solved_mesh.items() for node in own}

    def _modes(self, quantity: Quantity) -> Arrays:
        tables = self._mode_tables[quantity.step]
        if quantity.kind == model.BUCKLING:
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
        self._require_moves_under(ABSURD, table[:, 1:])

    def require_no_mechanism(self) -> None:
        if self._frd.is_file() and not self._mesh.flow_nodes:
            for block in frd.blocks(self._frd_data):
                if block.title == "DISP":
                    self._require_moves_under(_SINGULAR, block.values().table)

    def _require_moves_under(self, sizes: float, table: Array) -> None:
        largest = float(np.abs(table).max())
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
        # A restarted job goes on counting its steps, so they are told by their order among those with such blocks.
        wanted = sorted({q.step for q in self._quantities if q.kind == quantity.kind}).index(quantity.step)
        seen: dict[int, int] = {}
        for block in frd.blocks(self._frd_data):
            if block.title == _IN_FRD[quantity.kind] and seen.setdefault(block.step, len(seen)) == wanted:
                values = block.values()
                table = np.column_stack([values.labels["node"], values.table])
                yield block.time, table if nodes is None else table[np.isin(table[:, 0], nodes)]


def _require_every_instant(name: str, quantity: Quantity, count: int) -> None:
    if not count:
        what = _IN_WORDS.get(quantity.kind, quantity.kind)
        why = ", which it does only for a material with *PLASTIC" if what == model.PLASTIC_STRAINS else ""
        raise CallFailed(f"CalculiX gave no {what} for '{name}' in step {quantity.step}{why}", fatal=True)
    if count == 1 < len(quantity.times):
        raise CallFailed(
            f"CalculiX solved step {quantity.step} only at its end. Give that step NLGEOM, {increments.ADVICE}",
            fatal=True,
        )
