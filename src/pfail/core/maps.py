"""What the emulator says of every place of a structure. It is too large for a result's file, so a store keeps it."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import ndtr

from pfail.common.types import Array, Arrays
from pfail.problem.mesh import MeshShape

HIGHEST_BETA = 10.0
"""A place that is safer still, or that nothing moves, is given this."""


@dataclass(frozen=True)
class CheckMap:
    """For each place of `output`: the β that the check would have if it were made there alone."""

    output: str
    beta: Array
    pf_ci: Array
    """With a row for each place, at 95%."""

    @property
    def pf(self) -> Array:
        return ndtr(-self.beta.astype(float))


@dataclass(frozen=True)
class Snapshot:
    """The structure at one point."""

    variables: Arrays
    demands: Array
    """For each check, the side that reads the solver, as the user wrote it; or else its margin."""
    fields: Arrays
    """By output, and by random field."""


@dataclass(frozen=True)
class Maps:
    checks: dict[str, CheckMap]
    at_means: Snapshot
    at_design_points: dict[str, Snapshot]
    """By check, with the governing one first. It alone has every field."""
    labels: Arrays
    """The arrays that say where each field's places lie, as a call's outputs have them."""
    mesh: MeshShape | None = None

    def to_arrays(self) -> Arrays:
        tree = {
            "checks": {name: vars(own) for name, own in self.checks.items()},
            "at_means": vars(self.at_means),
            "at_design_points": {name: vars(own) for name, own in self.at_design_points.items()},
            "labels": self.labels,
            "mesh": self.mesh and self.mesh.to_arrays(),
        }
        return flattened(tree)

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        tree = unflattened(arrays)
        return cls(
            {name: CheckMap(**own) for name, own in tree["checks"].items()},
            Snapshot(**tree["at_means"]),
            {name: Snapshot(**own) for name, own in tree["at_design_points"].items()},
            tree["labels"],
            tree["mesh"] and MeshShape.from_arrays(tree["mesh"]),
        )


def flattened(tree: dict[str, Any]) -> Arrays:
    """The arrays by number, and the rest as JSON. No name of the user's becomes that of a file in an archive."""
    arrays: Arrays = {}

    def numbered(array: Array) -> list[str]:
        arrays[str(len(arrays))] = array
        return [str(len(arrays) - 1)]

    outline = json.dumps(tree, default=numbered)
    return arrays | {"outline": np.array(outline)}


def unflattened(arrays: Arrays) -> dict[str, Any]:
    def filled(pairs: list[tuple[str, Any]]) -> Iterator[tuple[str, Any]]:
        return ((key, arrays[value[0]] if isinstance(value, list) else value) for key, value in pairs)

    return json.loads(str(arrays["outline"]), object_pairs_hook=lambda pairs: dict(filled(pairs)))
