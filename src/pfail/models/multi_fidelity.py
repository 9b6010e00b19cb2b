"""A fine model's response as the coarse model's, and a difference that is learnt from calls of both."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pfail.common.types import Array
from pfail.models.gp import GaussianProcess
from pfail.models.input_transforms import InputTransforms, Points
from pfail.models.output_transforms import LOG, MIRRORED_LOG, PLAIN, OutputTransform
from pfail.variables.mixture import rounded


@dataclass(frozen=True)
class MultiFidelitySettings:
    steps: int = 40  # of the optimiser
    least_difference: float = 0.003  # of the response's spread; a few calls cannot show that two models agree better
    close_miss: float = 0.2  # of that spread; a mode that only the fine model has misses by more
    far_out: float = 1e3  # where a value that a logarithm cannot take is put
    least_gain: float = 2.0  # nats of evidence; an unrelated model seldom shows as much
    own_parameters: int = 2  # the slope and the offset, which each use up one call's evidence


SETTINGS = MultiFidelitySettings()


@dataclass(frozen=True)
class MultiFidelity:
    """Both responses are on the scale of `output_transform`."""

    input_transforms: InputTransforms
    input_transform: int
    output_transform: OutputTransform
    slope: float
    difference: GaussianProcess
    evidence: float
    explained: Array
    """The fine responses that the other pairs predict well."""

    def predict(self, points: Points, coarse: Array, above: Array) -> tuple[Array, Array]:
        """The transformed mean and spread, from the coarse response and its value one standard deviation `above`."""
        level = _transformed(self.output_transform, coarse)
        mean, std = self.difference.predict(
            _with_level(self.input_transforms.features(points, self.input_transform), level), return_std=True
        )
        return self.slope * level + mean, np.hypot(
            np.hypot(std, SETTINGS.least_difference), self.inherited_std(coarse, above)
        )

    def inherited_std(self, coarse: Array, above: Array) -> Array:
        """The part of that spread that more coarse calls would remove."""
        return np.abs(
            self.slope * (_transformed(self.output_transform, above) - _transformed(self.output_transform, coarse))
        )


def fit_multi_fidelity(
    input_transforms: InputTransforms, points: Points, fine: Array, coarse: Array
) -> MultiFidelity | None:
    """From the points at which both were solved, on the likeliest scales. None if either has been constant."""
    if not (len(fine) > SETTINGS.own_parameters and np.ptp(fine) > 0 and np.ptp(coarse) > 0):
        return None
    links = []
    for output_transform in _output_transforms(fine, coarse):
        y, level = rounded(output_transform.forward(fine)), _transformed(output_transform, coarse)
        slope = float(y @ (level - level.mean()) / (len(y) * level.var() + 1e-300))
        for input_transform in input_transforms.plainest:
            x = _with_level(input_transforms.features(points, input_transform), level)
            gp = GaussianProcess(max_iter=SETTINGS.steps).fit(x, y - slope * level)
            evidence = gp.log_evidence_ + output_transform.log_jacobian(fine)
            evidence += SETTINGS.own_parameters * math.log(gp.scale_)
            misses = gp.scale_ * gp.misses
            links.append(
                MultiFidelity(
                    input_transforms,
                    input_transform,
                    output_transform,
                    slope,
                    gp,
                    evidence,
                    fine[np.abs(misses) < SETTINGS.close_miss],
                )
            )
    return max(links, key=lambda link: link.evidence, default=None)


def gain_of(link: MultiFidelity, points: Points, fine: Array) -> float:
    """The evidence for the link, in nats, over a fit that knows nothing of the coarse model."""
    x, y = link.input_transforms.features(points, link.input_transform), rounded(link.output_transform.forward(fine))
    alone = GaussianProcess(max_iter=SETTINGS.steps).fit(x, y).log_evidence_ + link.output_transform.log_jacobian(fine)
    return link.evidence - alone


def _output_transforms(fine: Array, coarse: Array) -> list[OutputTransform]:
    """Two meshes differ by an amount, or by a factor."""
    both = np.r_[fine, coarse]
    kinds = [PLAIN, *([LOG] if both.min() > 0 else []), *([MIRRORED_LOG] if both.max() < 0 else [])]
    return [
        output_transform
        for kind in kinds
        if (output_transform := OutputTransform(kind, 0.0, float(np.ptp(fine))).fitted(fine))
    ]


def _transformed(output_transform: OutputTransform, s: Array) -> Array:
    return rounded(np.clip(output_transform.forward(s), -SETTINGS.far_out, SETTINGS.far_out))


def _with_level(x: Array, level: Array) -> Array:
    """The coarse response weighs as much as all the inputs together."""
    return np.column_stack([x, math.sqrt(x.shape[1]) * level])


class Pairs(NamedTuple):
    """Calls of both models at the same points."""

    points: Points
    fine: Array
    coarse: Array

    def links(self, input_transforms: InputTransforms, modes: Iterable[int]) -> dict[int, MultiFidelity]:
        links = {
            k: fit_multi_fidelity(input_transforms, self.points, self.fine[:, k], self.coarse[:, k]) for k in modes
        }
        return {k: link for k, link in links.items() if link}

    def shows_a_gain(self, input_transforms: InputTransforms) -> bool:
        """Whether the coarse model tells something of the fine one, in any mode."""
        links = self.links(input_transforms, range(self.fine.shape[1])).items()
        return any(gain_of(link, self.points, self.fine[:, k]) > SETTINGS.least_gain for k, link in links)
