"""What a fit of one response is given, and what it hands on to the next."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pfail.common.types import Array, Arrays
from pfail.models.input_transforms import InputTransforms, Points
from pfail.models.output_transforms import OutputTransform, candidate_transforms
from pfail.models.surrogate import Observations
from pfail.variables.mixture import rounded


@dataclass(frozen=True)
class Training:
    """One response's solved points. `threshold` is a typical value at which it fails."""

    input_transforms: InputTransforms
    points: Points
    s: Array
    threshold: float
    seed: int
    transforms_outputs: bool = True
    _features: dict[int, Array] = field(default_factory=dict, init=False)

    @property
    def width(self) -> int:
        """How many features there are, on any scale."""
        return self.features(self.input_transforms.available[0]).shape[1]

    def only(self, rows: Array) -> Self:
        return replace(self, points=self.points[rows], s=self.s[rows])

    def features(self, input_transform: int) -> Array:
        if input_transform not in self._features:
            self._features[input_transform] = self.input_transforms.features(self.points, input_transform)
        return self._features[input_transform]

    def on(self, input_transform: int, output_transform: OutputTransform) -> Observations:
        return Observations(self.features(input_transform).copy(), rounded(output_transform.forward(self.s)), self.seed)

    def output_transforms(self) -> list[OutputTransform]:
        return candidate_transforms(self.s, self.threshold)[: None if self.transforms_outputs else 1]

    def likelihoods(self, whitener: Array, transforms: list[OutputTransform]) -> Array:
        """The log likelihood of S under each transform, Jacobian included, with the kernel's amplitude at its best."""
        transformed = np.column_stack([rounded(transform.forward(self.s)) for transform in transforms])
        misfit = ((whitener @ transformed) ** 2).mean(axis=0)
        jacobians = np.array([transform.log_jacobian(self.s) for transform in transforms])
        return -0.5 * len(self.s) * np.log(misfit) + np.log(whitener.diagonal()).sum() + jacobians


@dataclass(frozen=True)
class FitStart:
    input_transform: int
    output_transform: OutputTransform
    rank: int = 0
    saved: Arrays = field(default_factory=dict)
    chosen_at: int = 0
    """How many points there were when the scales were last chosen."""
