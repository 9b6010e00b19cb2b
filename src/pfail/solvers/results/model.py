"""One model of results, which each reader fills."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from pfail.common.types import Array, Arrays
from pfail.problem.mesh import Cells, MeshShape, rows_among
from pfail.solvers.results.cells import cells_of

AXES, TENSOR = ("x", "y", "z"), ("xx", "yy", "zz", "xy", "xz", "yz")
DISPLACEMENTS, REACTIONS, TEMPERATURES = OF_NODES = "displacements", "reactions", "temperatures"
STRESSES, PLASTIC_STRAINS = OF_ELEMENTS = "stresses", "plastic strains"
BUCKLING, FREQUENCIES = OF_MODES = "buckling factors", "frequencies"
LOADS = "loads"
NODE, ELEMENT = "node", "element"


class Values(NamedTuple):
    """A field at one instant. `table` has a row for each place, with components in the order of `AXES` or `TENSOR`."""

    labels: Arrays
    """Such as each row's "node" and "element". A label is NaN where it does not apply."""
    table: Array

    def at(self, rows: Array) -> "Values":
        return Values({name: numbers[rows] for name, numbers in self.labels.items()}, self.table[rows])

    @classmethod
    def joined(cls, each: Iterable[Self]) -> "Values":
        each = list(each)
        names = dict.fromkeys(name for own in each for name in own.labels)
        blanks = [np.full(len(own.table), np.nan) for own in each]
        pairs = list(zip(each, blanks, strict=True))
        labels = {name: np.concatenate([own.labels.get(name, blank) for own, blank in pairs]) for name in names}
        return Values(labels, np.concatenate([own.table for own in each]))


class Located(NamedTuple):
    """Nodes, or the centres of elements."""

    numbers: Array = np.zeros(0)
    points: Array = np.zeros((0, 3))

    def rows_of(self, numbers: Array) -> Array:
        """It is −1 for a number that is not there."""
        return rows_among(self.numbers, numbers)

    def points_of(self, numbers: Array) -> Array:
        return np.vstack([self.points, np.full(3, np.nan)])[self.rows_of(numbers)]


@dataclass(frozen=True)
class Mesh:
    nodes: Located = Located()
    elements: Located = Located()
    sets: Mapping[tuple[str, str], Array] = field(default_factory=dict)
    """By `NODE` or `ELEMENT`, and by name in capitals."""
    has_own_numbers: bool = True
    """Whether the numbers are those of the user's deck."""
    cells: Callable[[], dict[str, Cells]] = dict
    """They are worked out only for a picture."""

    @classmethod
    def of(
        cls,
        nodes: Located,
        corners: Mapping[int, list[int]],
        sets: Mapping[tuple[str, str], Array] | None = None,
        dimensions: Mapping[int, int] | None = None,
    ) -> Self:
        """`corners` has each element's nodes, and `dimensions` tells a solid from a shell or a beam."""
        corners = {element: own for element, own in corners.items() if own}
        counts = np.array([len(own) for own in corners.values()], dtype=int)
        points = nodes.points_of(np.array([node for own in corners.values() for node in own], dtype=float))
        centres = np.add.reduceat(points, np.cumsum(counts) - counts) / counts[:, None] if corners else points
        cells = partial(cells_of, nodes.numbers, corners, dimensions or {})
        return cls(nodes, Located(np.array(list(corners), dtype=float), centres), sets or {}, cells=cells)

    def shape(self) -> MeshShape | None:
        is_known = len(self.nodes.points) and np.isfinite(self.nodes.points).all()
        return MeshShape(*self.nodes, self.cells()) if is_known else None

    def points_of(self, labels: Arrays) -> Array | None:
        """Of each place: its node's, or else its element's centre. None if no place has one."""
        each = ((NODE, self.nodes), (ELEMENT, self.elements))
        found = [own.points_of(labels[kind]) for kind, own in each if kind in labels]
        if not found:
            return None
        points = np.where(np.isnan(found[0]), found[-1], found[0])
        return None if np.isnan(points).all() else points

    @property
    def size(self) -> float:
        return float(np.ptp(self.nodes.points, axis=0).max()) if len(self.nodes.points) else 0.0


class Frame(NamedTuple):
    """One instant of one step. A field is read only when it is asked for."""

    step: int
    time: float
    fields: Mapping[str, Callable[[], Values]]


@dataclass(frozen=True)
class Results:
    mesh: Mesh
    frames: list[Frame]
    """Of the steps that load the structure, in order. Mode shapes are not among them."""
    modes: Mapping[tuple[str, int], list[float]] = field(default_factory=dict)
    """By `BUCKLING` or `FREQUENCIES`, and by step."""
    version: str = ""

    def imbalance(self) -> float | None:
        """What the loads and the reactions leave over at the last instant, as a share of the loads' sizes."""
        fields = self.frames[-1].fields if self.frames else {}
        if LOADS not in fields or REACTIONS not in fields:
            return None
        loads, reactions = (fields[name]().table for name in (LOADS, REACTIONS))
        size = np.linalg.norm(loads, axis=1).sum()
        return float(np.linalg.norm(loads.sum(axis=0) + reactions.sum(axis=0)) / size) if size else None


def in_space(points: Array) -> Array:
    """With three columns."""
    return np.pad(points[:, :3], ((0, 0), (0, max(3 - points.shape[1], 0))))


def at_nodes(numbers: Array, table: Array) -> Values:
    return Values({NODE: numbers.astype(float)}, table)


def held(values: Values) -> Callable[[], Values]:
    return lambda: values
