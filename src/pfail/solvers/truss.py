"""Direct-stiffness analysis of any pin-jointed truss, a batch of points at once."""

from collections.abc import Mapping, Sequence

import numpy as np

from pfail.common.errors import InputError
from pfail.common.types import Array

_AXES = "xyz"
_BLOCK_NUMBERS = 200_000


class Truss:
    """A linear elastic truss in two or three dimensions. Nodes are numbered from 0.

    Args:
        nodes: coordinates, in shape (nodes, 2) or (nodes, 3).
        bars: the two nodes of each bar.
        supports: the held directions by node, as {0: "xy", 6: "y"}.
    """

    def __init__(
        self,
        nodes: Sequence[Sequence[float]] | Array,
        bars: Sequence[Sequence[int]] | Array,
        supports: Mapping[int, str],
    ) -> None:
        self.nodes, self.bars = np.asarray(nodes, dtype=float), np.asarray(bars)
        if self.nodes.ndim != 2 or self.nodes.shape[1] not in (2, 3) or not np.isfinite(self.nodes).all():
            raise InputError("A truss's nodes must each have 2 or 3 finite coordinates.")
        count, dim = self.nodes.shape
        if self.bars.ndim != 2 or self.bars.shape[1] != 2 or not np.isin(self.bars, range(count)).all():
            raise InputError(f"Each bar must join two nodes, numbered from 0 to {count - 1}.")
        self.bars = self.bars.astype(int)
        spans = self.nodes[self.bars[:, 1]] - self.nodes[self.bars[:, 0]]
        self.lengths = np.linalg.norm(spans, axis=1)
        if not self.lengths.all():
            raise InputError(f"Bar {self.lengths.argmin()} has no length. Join two different places.")
        self._free = np.ones((count, dim), dtype=bool)
        for node, held in supports.items():
            if node not in range(count) or not set(held) <= set(_AXES[:dim]):
                raise InputError(
                    f"The support {node}: {held!r} must be a node's number and letters of '{_AXES[:dim]}'."
                )
            self._free[node, [_AXES.index(axis) for axis in held]] = False
        stretch = np.zeros((len(self.bars), count, dim))
        for end, sign in enumerate((-1, 1)):
            stretch[np.arange(len(self.bars)), self.bars[:, end]] = sign * spans / self.lengths[:, None]
        self._stretch = stretch[:, self._free]  # each bar's elongation for a unit of each free displacement
        self._refuse_mechanism()

    def displacements(self, stiffness: Array, loads: Array) -> Array:
        """Node displacements, in the shape of `loads`: (n, nodes, dim), or (nodes, dim) for one truss.

        `stiffness` is E·A of each bar, in shape (n, bars) or (bars,). A truss with one that is not positive gets NaN.
        """
        stiffness, loads = np.asarray(stiffness, dtype=float), np.asarray(loads, dtype=float)
        if stiffness.shape[-1:] != self.lengths.shape or loads.shape[-2:] != self.nodes.shape:
            raise InputError(f"Give E·A for {len(self.bars)} bars, and loads that end in the shape {self.nodes.shape}.")
        batch = np.broadcast_shapes(stiffness.shape[:-1], loads.shape[:-2])
        springs = np.broadcast_to(stiffness / self.lengths, (*batch, len(self.bars))).reshape(-1, len(self.bars))
        forces = np.broadcast_to(loads[..., self._free], (*batch, self._stretch.shape[1])).reshape(len(springs), -1)
        sound = springs.min(axis=1) > 0
        moved = np.zeros((len(springs), *self.nodes.shape))
        moved[:, self._free] = self._solve(np.where(sound[:, None], springs, 1.0), forces)
        moved[~sound] = np.nan
        return moved.reshape(*batch, *self.nodes.shape)

    def forces(self, stiffness: Array, loads: Array) -> Array:
        """The axial force in each bar, positive in tension."""
        return self.displacements(stiffness, loads)[..., self._free] @ self._stretch.T * stiffness / self.lengths

    def _solve(self, springs: Array, forces: Array) -> Array:
        """K u = f with K = Bᵀ diag(springs) B."""
        bars, freedoms = self._stretch.shape
        if bars == freedoms:  # statically determinate: B is square, so one inverse serves every K
            inverse = np.linalg.inv(self._stretch)
            return (forces @ inverse / springs) @ inverse.T
        moved, block = np.empty_like(forces), max(_BLOCK_NUMBERS // (bars * freedoms), 1)
        for start in range(0, len(springs), block):
            rows = slice(start, start + block)
            matrices = (self._stretch.T * springs[rows, None, :]) @ self._stretch
            moved[rows] = np.linalg.solve(matrices, forces[rows, :, None])[..., 0]
        return moved

    def _refuse_mechanism(self) -> None:
        values, shapes = np.linalg.eigh(self._stretch.T @ self._stretch)
        if len(values) and values[0] < 1e-13 * max(values[-1], 1):
            motion = np.zeros(self.nodes.shape)
            motion[self._free] = np.abs(shapes[:, 0])
            node, axis = np.unravel_index(motion.argmax(), motion.shape)
            raise InputError(
                f"The truss is a mechanism: node {node} can move along {_AXES[axis]} without stretching any bar. "
                "Add a bar or a support."
            )
