"""Which pictures a run's maps give: each check's β, and its output at the design point."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pfail.common.types import Array
from pfail.core.maps import HIGHEST_BETA, Maps
from pfail.core.result import Result
from pfail.pictures.placing import Placing, picked
from pfail.pictures.scene import Scene
from pfail.problem.outputs import place_of, points_of

MARKS = 3
_RANGE = 3.0  # of β, over which the colour fades
_WORTH_A_MARK = 1.5  # in β, over the lowest
_APART = 0.12  # of the structure's size, between two marks


class Mark(NamedTuple):
    row: int
    place: str
    at: Array | None


@dataclass(frozen=True)
class Picture:
    """An array's `values`, which fade from the `worst` to the `mildest`. With no `scene`, they lie along an `axis`."""

    name: str
    values: Array
    worst: float
    mildest: float
    scene: Scene | None
    shades: Array
    """For each piece of the scene: 1 at the worst, 0 at the mildest, and NaN where there is no value."""
    axis: tuple[str, Array]
    marks: list[Mark] = field(default_factory=list)
    readings: Array = field(default_factory=lambda: np.zeros((0, 3)))


class Pictures:
    """`readings` are the points at which each random field was measured."""

    def __init__(self, maps: Maps, readings: dict[str, list[list[float]]]) -> None:
        self._maps, self._placing = maps, Placing(maps)
        self._readings = {name: np.array([[*x, 0, 0][:3] for x in own]) for name, own in readings.items()}

    def of_beta(self, check: str) -> Picture | None:
        own = self._maps.checks.get(check)
        if own is None or own.beta.min() >= HIGHEST_BETA:
            return None
        lowest = float(own.beta.min())
        readings = np.vstack([np.zeros((0, 3)), *self._readings.values()])
        return self._picture(own.output, own.beta, lowest, lowest + _RANGE, self._marks(own.output, own.beta), readings)

    def at_the_design_point(self, check: str, name: str) -> Picture | None:
        """An output is darkest where it is largest in size."""
        values = self._maps.at_design_points[check].fields.get(name) if check in self._maps.at_design_points else None
        if values is None or len(values) < 2 or not np.isfinite(values).all() or not np.ptp(values):
            return None
        mildest, worst = sorted([float(values.min()), float(values.max())], key=abs)
        return self._picture(name, values, worst, mildest, [], self._readings.get(name, np.zeros((0, 3))))

    def of_the_mesh(self, places: list[dict[str, object]]) -> Picture | None:
        """With these places marked, for a check that has no map."""
        marks = [Mark(-1, str(x["place"]), np.array(x["at"])) for x in places if "at" in x][:MARKS]
        if not (marks and self._maps.mesh):
            return None
        none = np.zeros(0)
        return Picture("", none, 0, 1, self._scene, np.full(len(self._scene.pieces), np.nan), ("", none), marks)

    @cached_property
    def _scene(self) -> Scene:
        with_values = np.zeros(len(self._placing.mesh.points), dtype=bool)
        for placed in self._placing.placed.values():
            with_values[placed.nodes[placed.nodes >= 0]] = True
        return Scene.of(self._placing.mesh, with_values)

    def _picture(
        self, name: str, values: Array, worst: float, mildest: float, marks: list[Mark], readings: Array
    ) -> Picture:
        placing, axis = self._placing, self._axis(name, len(values))
        if name not in placing.placed or (self._maps.mesh is None and axis[0] == "x") or axis[0] == "time":
            return Picture(name, values, worst, mildest, None, np.zeros(0), axis, marks, readings)
        shades = np.clip((values - mildest) / (worst - mildest), 0, 1)
        at_nodes, at_elements = (picked(shades, each(name, shades)) for each in (placing.at_nodes, placing.at_elements))
        return Picture(
            name,
            values,
            worst,
            mildest,
            self._scene,
            self._scene.severest(at_nodes, at_elements),
            axis,
            marks,
            readings,
        )

    def _axis(self, name: str, count: int) -> tuple[str, Array]:
        labels, points = self._maps.labels, points_of(self._maps.labels, name)
        times = labels.get(f"{name}.time")
        if times is not None and 1 < len(np.unique(times)) == count:
            return "time", times
        if points is not None and len(points) == count and not np.ptp(points[:, 1:], axis=0).any():
            return "x", points[:, 0]
        return f"index of {name}", np.arange(count)

    def _marks(self, name: str, beta: Array) -> list[Mark]:
        """The worst place, and then the worst of those that lie apart from it."""
        placed = self._placing.placed.get(name)
        points = np.nan_to_num(placed.points) if placed else np.arange(len(beta))[:, None]
        size = np.ptp(self._placing.mesh.points if placed else points, axis=0).max()
        left, marks = np.flatnonzero(beta < beta.min() + _WORTH_A_MARK), list[Mark]()
        while left.size and len(marks) < MARKS:
            worst = int(left[beta[left].argmin()])
            marks.append(Mark(worst, place_of(self._maps.labels, name, worst), points[worst] if placed else None))
            left = left[np.linalg.norm(points[left] - points[worst], axis=1) > _APART * size]
        return marks


def governing_map(result: Result) -> Picture | None:
    if result.maps is None:
        return None
    return Pictures(result.maps, (result.analysis or {}).get("readings", {})).of_beta(next(iter(result.checks)))
