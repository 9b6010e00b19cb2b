"""A fitted emulator: the surrogates of all modes, and of where the solver fails."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from pfail.common.types import Array, Arrays
from pfail.models import tails
from pfail.models.field.bands import WIDTH, Band
from pfail.models.field.fitted import FittedField
from pfail.models.input_transforms import PHYSICAL, InputTransforms, Points
from pfail.models.multi_fidelity import MultiFidelity
from pfail.models.predictor import Predictor
from pfail.problem.limit_state import LimitState


@dataclass(frozen=True)
class Posterior:
    """What the surrogates say at some points: one column for each mode, and a normal score of the solver failing."""

    predictors: list[Predictor]
    mean: Array
    std: Array
    solver_failure: Array | None = None

    def widened(self, factor: float) -> "Posterior":
        solver_failure = None if self.solver_failure is None else self.solver_failure / factor
        return replace(self, std=self.std * factor, solver_failure=solver_failure)

    def responses(self, mode: int) -> tuple[Array, Array]:
        """The likeliest, and one standard deviation above that."""
        response, mean = self.predictors[mode].response, self.mean[:, mode]
        return response(mean), response(mean + self.std[:, mode])

    def likeliest(self) -> Array:
        """The responses, with a column for each mode."""
        return np.column_stack([own.response(mean) for own, mean in zip(self.predictors, self.mean.T, strict=True)])

    def shifted(self, deviations: float) -> "Posterior":
        return replace(self, mean=self.mean + deviations * self.std)


@dataclass(frozen=True)
class Model:
    input_transforms: InputTransforms
    predictors: list[Predictor]
    calibration: Array
    solver_failure: Predictor | None
    field: FittedField | None = None
    """It predicts its own modes, whose predictors give only their transforms."""
    variables: Callable[[Array], Arrays] = lambda _: {}
    links: Mapping[int, MultiFidelity] = dataclasses.field(default_factory=dict)
    """For the modes that are predicted from the `coarse` model's surrogate."""
    coarse: "Model | None" = None

    def __call__(self, u: Array) -> Posterior:
        variables = self.variables(u) if self.field else {}
        return self.at(self.input_transforms.points(u), variables, self.coarse(u) if self.coarse else None)

    def at(self, points: Points, variables: Arrays, coarse: Posterior | None = None) -> Posterior:
        known = self.field.predict(points, variables) if self.field else {}
        if coarse:
            known |= {k: link.predict(points, *coarse.responses(k)) for k, link in self.links.items()}
        each = (known.get(k) or predictor.predict(points) for k, predictor in enumerate(self.predictors))
        means, stds = zip(*each, strict=True)
        failure = None
        if self.solver_failure:
            failure = tails.thinned(np.divide(*self.solver_failure.predict(points)), tails.OF_LABELS)
        return Posterior(self.predictors, np.array(means).T, np.array(stds).T * self.calibration, failure)

    def at_values(self, values: Arrays) -> Posterior:
        """Of all variables, by name."""
        return self.at(
            self.input_transforms.of_values(values), values, self.coarse.at_values(values) if self.coarse else None
        )

    def mean(self, u: Array) -> Array:
        """Of each mode's transformed response."""
        if self.field or self.coarse:
            return self(u).mean
        points = self.input_transforms.points(u)
        return np.column_stack([predictor.mean(points) for predictor in self.predictors])

    def response(self, u: Array) -> Array:
        each = zip(self.predictors, self.mean(u).T, strict=True)
        return np.clip(
            np.column_stack([predictor.output_transform.inverse(mean) for predictor, mean in each]), -1e38, 1e38
        )

    def over_time(self, u: Array, count: int, is_exact: bool = False) -> list[Band]:
        """Each check's demand at each of `count` times. `is_exact` leaves out the spread."""
        if self.coarse:
            return self._over_time_from(self.coarse, u, count, is_exact)
        if self.field is None:  # no call has been solved
            return [Band(*np.zeros((3, len(u), count)))] * len(self.predictors)
        std_factor = 0.0 if is_exact else float(self.calibration.max())
        points, variables = self.input_transforms.points(u), self.variables(u)
        sides = np.empty((len(self.field.output_transforms), 3, len(u), count))
        for rows in self.field.blocks(len(u)):
            own = {name: x[rows] for name, x in variables.items()}
            demands = self.field.arithmetic(self.field.learnt(points[rows]), own, std_factor)
            for whole, band in zip(sides, demands.values(), strict=True):
                whole[:, rows] = band
        return [Band(*whole) for whole in sides]

    def linked(self, links: Mapping[int, MultiFidelity], coarse: "Model") -> "Model":
        """With these modes predicted from a `coarse` model's surrogate."""
        if not links:
            return self
        predictors = [
            Predictor(self.input_transforms, PHYSICAL, links[k].output_transform, None) if k in links else own
            for k, own in enumerate(self.predictors)
        ]
        return replace(self, predictors=predictors, links=links, coarse=coarse)

    def _over_time_from(self, coarse: "Model", u: Array, count: int, is_exact: bool) -> list[Band]:
        """The coarse model's course in time, moved to the peak that is predicted for the fine one."""
        posterior, bands = self(u), []
        own = replace(self, coarse=None).over_time(u, count, is_exact)
        for mode, band in enumerate(coarse.over_time(u, count, is_exact=True)):
            peak, above = posterior.responses(mode)
            middle = band.middle + (peak - band.middle.max(axis=1))[:, None]
            reach = 0.0 if is_exact else WIDTH * (above - peak)[:, None]
            bands.append(Band(middle - reach, middle, middle + reach) if mode in self.links else own[mode])
        return bands

    def under(self, state: LimitState) -> "Model":
        """For points that the slightly different distributions of `state` draw."""
        coarse = self.coarse and self.coarse.under(state)
        return replace(
            self, input_transforms=self.input_transforms.under(state.space), variables=state.variables, coarse=coarse
        )

    @property
    def regressed(self) -> Array:
        """The modes that are not pass or fail."""
        return np.array([predictor.levels is None for predictor in self.predictors])
