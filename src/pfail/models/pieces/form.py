"""One way to part the calls into pieces, and how likely it makes their responses."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pfail.common.types import Array
from pfail.models.classifier import Classifier
from pfail.models.kernel import Kernel, parameter_cost, tuned
from pfail.models.output_transforms import OutputTransform
from pfail.models.pieces import jump, peak
from pfail.models.pieces.process import Design, Process
from pfail.models.surrogate import Fitted
from pfail.models.training import Training

LOWEST, JUMP, HIGHEST = -1, 0, 1
"""The rules by which pieces make a response."""


@dataclass(frozen=True)
class FormSettings:
    cost_of_a_piece: float = 2.0  # nats, for the many partings that were tried
    cost_of_a_border: float = 2.0  # nats for each variable, which a score on left-out labels does not count
    sweeps: int = 6  # in which calls move to their likeliest piece; later ones mostly move them back
    steps: int = 12  # of the optimiser, before and after those sweeps
    few_calls: int = 3  # on a piece, which leave open where else it is the highest
    close_miss: float = 0.08  # of the responses' spread, under which a piece's other calls account for one
    fewest_past_a_jump: int = 3  # calls; fewer are as likely to be outliers


SETTINGS = FormSettings()


@dataclass(frozen=True)
class FittedPieces(Fitted):
    """Calls are given by their responses, since a fit need not have all of a run's calls."""

    posterior: Fitted
    has_a_jump: bool
    lone: Array
    """The calls on pieces that few calls have met."""
    explained: Array
    """The calls that the other calls on their piece predict well."""

    def predict(self, x: Array) -> tuple[Array, Array]:
        return self.posterior.predict(x)


@dataclass(frozen=True)
class Form:
    training: Training
    input_transform: int
    output_transform: OutputTransform
    rule: int
    rank: int
    theta: Array
    piece: Array
    """For each call. The numbers need not be consecutive."""

    @functools.cached_property
    def process(self) -> Process:
        return self._process(self.piece)

    @functools.cached_property
    def design(self) -> Design:
        x = self.training.features(self.input_transform)
        return Design(Kernel.from_vector(self.theta, x.shape[1], self.rank), x)

    @functools.cached_property
    def y(self) -> Array:
        return (self.rule or 1) * self.training.on(self.input_transform, self.output_transform).y

    @functools.cached_property
    def evidence_at_most(self) -> float:
        """Without what is dear to find: the chance that the rule picks these pieces."""
        dim, process = self.design.x.shape[1], self.process
        if process.count == 1 or (self.rule == JUMP and process.sizes.min() < SETTINGS.fewest_past_a_jump):
            return -math.inf
        cost = parameter_cost(self.theta, dim, self.rank) + SETTINGS.cost_of_a_piece * (process.count - 1)
        cost += SETTINGS.cost_of_a_border * dim if self.rule == JUMP else 0.0
        return process.log_likelihood + self.output_transform.log_jacobian(self.training.s) - cost

    @property
    def evidence(self) -> float:
        if self.process.count == 1:
            return -math.inf
        return self.evidence_at_most + (self._border.log_chance if self.rule == JUMP else self._bounds.log_chance)

    def log_chances(self, y: Array, mean: Array, std: Array) -> Array:
        return (jump if self.rule == JUMP else peak).log_chances(y, mean, std)

    def sorted(self) -> Self:
        """With each call on the piece that the other calls say it is from."""
        process = self.process
        for _ in range(SETTINGS.sweeps):
            chances = self.log_chances(self.y, *process.left_out())
            gains = chances.max(axis=0) - chances[process.piece, np.arange(len(self.y))]
            count = np.count_nonzero(gains > 0)
            if not count:
                break
            # Only half of them move at once, since each is judged as if the others stayed.
            moving, piece = np.argsort(-gains, kind="stable")[: (count + 1) // 2], process.piece.copy()
            piece[moving] = chances.argmax(axis=0)[moving]
            process = self._process(piece)
        form = replace(self, piece=process.piece)
        vars(form).update(design=self.design, process=process)
        return form

    def fitted_further(self) -> Self:
        """With the kernel and the parting each fitted to the other."""
        first = self._tuned()
        form = first.sorted()
        return form if form.process is first.process else form._tuned().sorted()

    def fitted(self) -> FittedPieces:
        process, s = self.process, self.training.s
        posterior: Fitted
        if self.rule == JUMP:
            posterior = jump.FittedJump(
                process, self._border, float(self.output_transform.forward(np.array(self.training.threshold)))
            )
        else:
            posterior = peak.FittedPeak(process, self._bounds, self.rule)
        sizes = process.sizes[process.piece]
        # Neighbours predict each other long before they fix their piece's slopes.
        is_explained = (np.abs(process.misses) < SETTINGS.close_miss) & (sizes > self.design.x.shape[1])
        return FittedPieces(posterior, self.rule == JUMP, s[sizes <= SETTINGS.few_calls], s[is_explained])

    @functools.cached_property
    def _bounds(self) -> peak.Bounds:
        return peak.bounds(self.process)

    @functools.cached_property
    def _border(self) -> Classifier:
        return Classifier().fit(self.design.x, self.process.piece == 1)

    def _process(self, piece: Array) -> Process:
        return Process(self.design, self.y, np.unique(piece, return_inverse=True)[1])

    def _tuned(self) -> Self:
        apart = self.piece[:, None] != self.piece
        return replace(self, theta=tuned(self.theta, self.design.x, self.y, self.rank, SETTINGS.steps, apart))
