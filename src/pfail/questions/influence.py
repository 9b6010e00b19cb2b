"""What each variable does to failure, on a run's last surrogate.

The intervals have the error of the sampling, from its blocks, and that of the surrogate, from fits that each lack a
part of the calls (the jackknife).
"""

import contextlib
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from pfail.common.errors import BudgetSpent, InputError
from pfail.common.types import Array, Arrays
from pfail.estimators.adaptive import diagnostics
from pfail.estimators.adaptive.integrator import Integrator
from pfail.estimators.adaptive.likeliest import likeliest
from pfail.estimators.adaptive.loop import in_batches
from pfail.estimators.adaptive.run import AdaptiveRun
from pfail.estimators.adaptive.surface import Surface
from pfail.estimators.adaptive.weighted_target import Weighted, failure_of
from pfail.models.emulator import jackknife
from pfail.models.model import Model
from pfail.problem.limit_state import LimitState
from pfail.questions.indices import Indices, UpdatedIndices
from pfail.variables.distribution import Distribution
from pfail.variables.mixture import Blend, Density
from pfail.variables.moments import stated_moments, with_moments

MEASURES = ("alpha", "by_mean", "by_std", "first_order", "total")


@dataclass(frozen=True)
class InfluenceSettings:
    blocks: int = 12  # of samples, whose scatter gives the error of the sampling
    refit_blocks: int = 3  # on the same samples two fits differ by little noise, so a few blocks serve
    block: tuple[int, int] = (1024, 6144)  # samples; the most give a derivative that matters to about 3%
    work: int = 1_500_000  # samples of a block, times the variables and their columns
    steps: tuple[float, float] = (0.06, 0.04)  # of the mean and the standard deviation, in standard deviations
    halvings: int = 16  # of a step
    bend: float = 0.1  # of β's rise over a step, by which it may be curved; that leaves an error of about 1%
    bend_noise: float = 0.012  # in β; a smaller bend cannot be told from the noise of one block
    longest_rise: float = 0.6  # in β; the samples were drawn for the failures in the middle
    least_error: float = 0.007  # of the largest derivative, each per standard deviation
    mattering: float = 0.2  # of that, from which a derivative is worth more calls
    blurred: float = 0.1  # of such a derivative, by the refits, which mostly overstate its error
    most_calls: float = 1.5  # times the run's own
    alpha_error: float = 0.003  # what the search for the design point leaves


SETTINGS = InfluenceSettings()


def of_run(run: AdaptiveRun) -> Arrays:
    """For a finished run's first problem. It goes on with a few calls while the surrogate blurs a derivative."""
    found, enough = _remembered(run), int(SETTINGS.most_calls * len(run.history))
    if found["is_blurred"] and len(run.history) + len(run.planned.u) <= enough:
        with contextlib.suppress(BudgetSpent):
            for _ in in_batches(run):
                if len(run.history) + len(run.planned.u) > enough:
                    break
    found = _remembered(run)
    return {measure: found[measure] for measure in MEASURES}


def _remembered(run: AdaptiveRun) -> Arrays:
    def make() -> Arrays:
        return influences(run.integrator(run.surrogate()), run.refits(), np.random.default_rng(run.seed))

    return run.remember("sensitivity", make)


def influences(integrator: Integrator, refits: list[Model], rng: np.random.Generator) -> Arrays:
    """For each of the `MEASURES`, its values and their half-widths, with a column for each random variable."""
    state, model = integrator.failure.state, integrator.model
    study, density = _Study(state), integrator.density(failure_of(state), rng)
    if state.problem.evidence:
        density = Blend((1.0, density), (1.0, integrator.density(Weighted(state), rng)))
    size = int(np.clip(SETTINGS.work // (len(study.names) * (state.dim + 30)), *SETTINGS.block))
    study.choose_steps(model, density, SETTINGS.block[1], rng)
    seeds = rng.integers(2**63, size=SETTINGS.blocks)
    blocks = np.array([study.sampled(model, density, size, seed) for seed in seeds])
    shared = seeds[: SETTINGS.refit_blocks]
    again = np.array([np.mean([study.sampled(each, density, size, seed) for seed in shared], 0) for each in refits])
    of_the_fit = jackknife(again, blocks[: len(shared)].mean(axis=0))
    variance = blocks.var(axis=0, ddof=1) / len(blocks) + of_the_fit
    variance[:2] += study.slope_errors(blocks.mean(axis=0)[:2]) ** 2
    alpha, alpha_variance = study.alpha(model, refits, _failures(integrator, density, rng))
    values, variance = np.vstack([alpha, blocks.mean(axis=0)]), np.vstack([alpha_variance, variance])
    halves = stdtrit(2 * len(refits), 0.975) * np.sqrt(variance)
    found = {name: np.array(pair) for name, *pair in zip(MEASURES, values, halves, strict=True)}
    return found | {"is_blurred": np.array(study.is_blurred(values[1:3], np.sqrt(of_the_fit[:2])))}


def _failures(integrator: Integrator, density: Density, rng: np.random.Generator) -> Array:
    sample = integrator.draw(density, SETTINGS.block[1], rng)
    return sample.resampled(integrator.failure, diagnostics.SETTINGS.failures, rng)


class _Step(NamedTuple):
    """The problem with a moment a little lower and higher. `error` is about what the `way` between them leaves."""

    down: LimitState
    up: LimitState
    way: float
    spread: float
    error: float


class _Study:
    def __init__(self, state: LimitState) -> None:
        self._state, space = state, state.space
        self.names = list(space.columns)
        self._steps: dict[str, list[_Step | None]] = {}

    def sampled(self, model: Model, density: Density, size: int, seed: int) -> Array:
        """A row for each measure after α, from one block of samples."""
        rng, state = np.random.default_rng(seed), self._state
        u = density.sample(size, rng)
        weights = np.exp(density.log_weights(u)) / size
        measure = (UpdatedIndices if state.problem.evidence else Indices)(state, model, u, weights, rng)
        even = density.even_sample(2 ** round(math.log2(size)), rng)  # the indices need independent samples
        even_weights = np.exp(density.log_weights(even)) / len(even)
        slopes = [[_slope(model, step, even, even_weights) for step in self._steps[name]] for name in self.names]
        return np.column_stack([slopes, [measure.of(name) for name in self.names]]).T

    def alpha(self, model: Model, refits: list[Model], u: Array) -> tuple[Array, Array]:
        """At the nearest design point, which is found from the failures `u`; and its variance."""
        if self._state.problem.evidence:
            found = self._alphas_given_evidence([model, *refits])
        else:
            found = self._alphas(model, refits, u)
        if not found:
            return np.full(len(self.names), np.nan), np.zeros(len(self.names))
        whole, *refitted = (np.array(list(alpha.values())) for alpha in found)
        return whole, jackknife(np.array(refitted), whole) + SETTINGS.alpha_error**2

    def _alphas(self, model: Model, refits: list[Model], u: Array) -> list[dict[str, float]]:
        surface = Surface(self._state, model)
        points = surface.design_points(u)[:1]
        for fit in refits if len(points) else ():
            own = Surface(self._state, fit).design_points(u)
            gaps = np.linalg.norm(own - points[0], axis=1)
            points = np.vstack([points, own[gaps.argmin()] if len(own) else points[0]])
        return list(map(self._state.space.alpha, surface.to_safety(points), points))

    def _alphas_given_evidence(self, models: list[Model]) -> list[dict[str, float]]:
        """At the likeliest failure that agrees with it, as a run gives them."""
        alphas = []
        for found in filter(None, (likeliest(failure_of(self._state), model) for model in models)):
            part = found.costs.argmin()
            alphas.append(self._state.space.alpha(-found.to_failure[part], found.parts.centres[part]))
        return alphas

    def choose_steps(self, model: Model, density: Density, size: int, rng: np.random.Generator) -> None:
        u = density.sample(size, rng)
        weights = np.exp(density.log_weights(u)) / size
        middle = _beta(self._state, model, u, weights)
        for name in self.names:
            self._steps[name] = [self._step(name, moment, model, u, weights, middle) for moment in range(2)]

    def slope_errors(self, slopes: Array) -> Array:
        """What the steps' length leaves, and what a surrogate sees in a variable that does nothing."""
        return np.hypot(self._of_steps("error"), SETTINGS.least_error * self._largest(slopes))

    def is_blurred(self, slopes: Array, errors: Array) -> bool:
        matters = np.abs(slopes) > SETTINGS.mattering * self._largest(slopes)
        return bool((matters & (errors > SETTINGS.blurred * np.abs(slopes))).any())

    def _largest(self, slopes: Array) -> Array:
        """The largest slope per standard deviation, in the unit of each."""
        spreads = self._of_steps("spread")
        return np.nan_to_num(np.abs(slopes) * spreads).max(axis=1, keepdims=True) / spreads

    def _of_steps(self, field: str) -> Array:
        return np.array([[getattr(step, field, np.nan) for step in self._steps[name]] for name in self.names]).T

    def _step(self, name: str, moment: int, model: Model, u: Array, weights: Array, middle: float) -> _Step | None:
        """The longest over which β is about straight. Near the end of a bounded variable that is very short."""
        problem, distribution = self._state.problem, self._state.space.variables[name]
        assert isinstance(distribution, Distribution)
        moments = stated_moments(distribution)
        if moments is None:
            return None
        for length in SETTINGS.steps[moment] * moments[1] / 2.0 ** np.arange(SETTINGS.halvings):
            try:
                distributions = [
                    with_moments(distribution, *(moments + side * length * np.eye(2)[moment])) for side in (-1, 1)
                ]
                down, up = (
                    LimitState(problem.with_distribution(name, each), self._state.calls) for each in distributions
                )
            except InputError:  # the family, or a correlation, has no room for so long a step
                continue
            below, above = (_beta(state, model.under(state), u, weights) for state in (down, up))
            rise, bend = abs(above - below), abs(above + below - 2 * middle)
            if bend <= max(SETTINGS.bend * rise, SETTINGS.bend_noise) and rise < SETTINGS.longest_rise:
                return _Step(down, up, 2 * length, moments[1], bend**2 / max(rise, bend, 1e-300) / (2 * length))
        return None


def _beta(state: LimitState, model: Model, u: Array, weights: Array) -> float:
    posterior = model(u)
    pf = weights @ np.exp(failure_of(state).moments(u, posterior)[0])
    if state.problem.evidence:
        pf /= weights @ np.exp(Weighted(state).moments(u, posterior)[0]) + 1e-300
    return float(-ndtri(np.clip(pf, 1e-300, 1 - 1e-12)))


def _slope(model: Model, step: _Step | None, u: Array, weights: Array) -> float:
    """Of β, by moving the same samples. That holds where the ends of a distribution move too, as a score would not."""
    if step is None:
        return np.nan
    below, above = (_beta(state, model.under(state), u, weights) for state in (step.down, step.up))
    return (above - below) / step.way
