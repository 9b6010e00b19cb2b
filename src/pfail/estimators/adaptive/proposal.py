"""A proposal adapted on the surrogate alone, from which the pool of candidate points is drawn."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pfail.common.types import Array
from pfail.estimators.adaptive.exploration import padded, reach
from pfail.estimators.adaptive.history import History
from pfail.estimators.adaptive.likeliest import fan_of_ways, likeliest
from pfail.estimators.adaptive.targets import Target
from pfail.models.model import Model
from pfail.variables.fan import Fan
from pfail.variables.mixture import Blend, Density, Mixture, effective_size, fit_mixture, log_sum, normalised, rounded


@dataclass(frozen=True)
class ProposalSettings:
    wide_share: float = 0.2  # a defensive part, which bounds the weights
    fitted_share: float = 0.7
    anchor_share: float = 0.1  # for parts at observed failures, whose regions the fit may have lost
    guide_share: float = 0.65  # of the fitted part, for those at the likeliest points, where there are any
    guide_power: float = 0.75  # of their first-order probabilities
    fan_from: float = 6.0  # directions in which a field can fail; the fitted parts cover fewer
    fan_share: float = 0.85  # of the fitted part, for all fans together
    fan_samples: int = 400  # to which each is fitted
    latest_failures: int = 200  # among which the anchors are chosen
    failing_value: float = 0.1  # of P(failure | point), from which a call counts as an observed failure
    slide_anchors_above: int = 6  # variables; in more, a failure lies far from its region's likely part
    slope_step: float = 0.05  # in standard space
    rounds: int = 14  # of cross-entropy; enough to walk out to a Pf of 1e-15
    settled_rounds: int = 5  # at the target's full power, whose samples are pooled: a region in many parts needs many
    samples: tuple[int, int] = (1500, 10)  # a round, and more for each variable
    effective_samples: int = 60  # over the number of variables, that a fit needs
    cooling: float = 3.0  # by which the target's power falls until enough samples see it
    coolings: int = 36  # down to a power that flattens any target
    heavy_samples: int = 8  # in a region that is newly found, they must move the proposal and not flatten the target
    heaviest: float = 5.0  # times an even share, so that no one sample makes a component


SETTINGS = ProposalSettings()
Aim = Callable[[Array, Array], Array]
"""From points and their log weights, a column for each function that a density is to follow, as its logarithm."""


@dataclass(frozen=True)
class Adapted:
    """A mixture of a few parts, and a fan for each peak that can fail in many directions."""

    mixture: Mixture
    fans: tuple[tuple[float, Fan], ...] = ()

    @property
    def density(self) -> Density:
        rest = 1 - sum(share for share, _ in self.fans)
        return Blend((rest, self.mixture), *self.fans) if self.fans else self.mixture


def defensive(adapted: Adapted | None, anchors: Array) -> Density:
    fans = [(SETTINGS.fitted_share * share, fan) for share, fan in adapted.fans] if adapted else []
    in_fans = sum(share for share, _ in fans)
    parts = [(SETTINGS.wide_share, Mixture.wide(anchors.shape[1]))]
    parts += [(SETTINGS.fitted_share - in_fans, adapted.mixture)] if adapted else []
    parts += [(SETTINGS.anchor_share, Mixture.at(anchors))] if len(anchors) else []
    mixture = Mixture.blend(*parts)
    return Blend((sum(share for share, _ in parts), mixture), *fans) if fans else mixture


def adapt(
    targets: list[Target],
    model: Model,
    fitted: Mixture | None,
    anchors: Array,
    rng: np.random.Generator,
    aim: Aim | None = None,
) -> Adapted:
    """Cross-entropy steps towards φ(u) times each `aim`, in equal shares. That is each target's mean + spread."""
    dim = anchors.shape[1]
    scattering = max(target.scattering_dim for target in targets)
    size, needed = SETTINGS.samples[0] + SETTINGS.samples[1] * scattering, SETTINGS.effective_samples + scattering
    settled: list[tuple[Array, Array]] = []
    guides = [(1.0, found.mixture(SETTINGS.guide_power)) for target in targets if (found := likeliest(target, model))]

    fans = _first_fans(targets, model, dim)

    def guided(fitted: Mixture | None) -> Adapted | None:
        own = [(len(guides) * (1 / SETTINGS.guide_share - 1), fitted)] if fitted else []
        mixture = Mixture.blend(*own, *guides) if guides else fitted
        return Adapted(mixture or Mixture.wide(dim), fans) if mixture or fans else None

    for turn in range(SETTINGS.rounds):
        proposal = defensive(guided(fitted if turn or not guides else None), anchors)
        u = proposal.sample(size, rng)
        log_weights = proposal.log_weights(u)
        log_aims = aim(u, log_weights) if aim else _log_reaches(targets, model, u)
        weights, power = _tempered(log_weights, log_aims, needed)
        is_even = effective_size(weights) >= 2 * needed
        weights = np.minimum(weights, SETTINGS.heaviest / needed)
        if power == 1:
            settled.append((u, weights * effective_size(weights)))
            u, weights = map(np.concatenate, zip(*settled, strict=True))
        fitted = fit_mixture(u, weights, rng)
        fans = _refitted(fans, fitted, u, weights, rng)
        if power == 1 and (is_even or len(settled) >= SETTINGS.settled_rounds):
            break
    adapted = guided(fitted)
    assert adapted is not None
    return adapted


def _log_reaches(targets: list[Target], model: Model, u: Array) -> Array:
    posterior = model(u)
    return np.column_stack([np.logaddexp(*target.moments(u, posterior)) for target in targets])


def _first_fans(targets: list[Target], model: Model, dim: int) -> tuple[tuple[float, Fan], ...]:
    fans = model.field.fans if model.field else []
    fans = [fan for fan in fans if fan.planes.effective_directions(fan.level) > SETTINGS.fan_from]
    fans += filter(None, [fan_of_ways(targets[0], model)])
    return tuple((SETTINGS.fan_share / len(fans), replace(fan, shift=np.zeros(dim))) for fan in fans)


def _refitted(
    fans: tuple[tuple[float, Fan], ...], mixture: Mixture, u: Array, weights: Array, rng: np.random.Generator
) -> tuple[tuple[float, Fan], ...]:
    """One step of expectation and maximisation. Each fan takes the samples that it explains best."""
    if not fans:
        return fans
    u = u[rng.choice(len(u), SETTINGS.fan_samples, p=weights / weights.sum())]
    rivals = [*(fan for _, fan in fans), mixture]
    owner = np.argmin([each.log_weights(u) for each in rivals], axis=0)
    counts = np.bincount(owner, minlength=len(rivals))[:-1]
    shares = SETTINGS.fan_share * (counts + 0.05 * len(u) / len(fans)) / (1.05 * len(u))
    refitted = [fan.fitted_to(u[owner == k]) if counts[k] > 10 else fan for k, (_, fan) in enumerate(fans)]
    return tuple(zip(shares.tolist(), refitted, strict=True))


def anchors(history: History, target: Target, model: Model, fitted: Mixture | None, dim: int, most: int) -> Array:
    """Where calls have truly failed and the proposal is thinnest, moved in as far as the surrogate's slope says."""
    u, s = history.with_earlier()
    u = padded(u[target.values(u, s) > SETTINGS.failing_value][-SETTINGS.latest_failures :, :dim], dim)
    if fitted is not None and len(u):
        u = u[np.argsort(-fitted.log_weights(u))]
    u, own = u[:most].copy(), target.state.response_dim
    for point in u[:, :own] if own > SETTINGS.slide_anchors_above and len(model.predictors) == 1 else []:
        around = np.vstack([point, point + SETTINGS.slope_step * np.eye(own)])
        values = model.mean(around)[:, 0]
        slope = values[1:] - values[0]
        point[:] = slope * (slope @ point) / (slope @ slope + 1e-300)
    limit = reach(history.least_pf)
    return rounded(u * np.minimum(1, limit / (np.linalg.norm(u, axis=1, keepdims=True) + 1e-300)))


def _tempered(log_weights: Array, log_targets: Array, needed: int) -> tuple[Array, float]:
    """The weights under the highest power of the targets that `needed` samples see, and that power."""
    for power in SETTINGS.cooling ** -np.arange(SETTINGS.coolings):
        each = log_weights[:, None] + power * log_targets
        weights = normalised(log_sum(each - log_sum(each, axis=0)))
        ceiling = np.partition(weights, -SETTINGS.heavy_samples)[-SETTINGS.heavy_samples]
        if effective_size(np.minimum(weights, ceiling)) >= needed:
            break
    return weights, power
