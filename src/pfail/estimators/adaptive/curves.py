"""Cumulative and annual reliability at each time, on the final surrogate and scaled to the run's checked estimate."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from pfail.common.types import Array, Arrays
from pfail.core.estimator import TWO_SIDED, Estimate
from pfail.core.over_time import KINDS
from pfail.estimators.adaptive.likeliest import likeliest
from pfail.estimators.adaptive.targets import Target
from pfail.estimators.adaptive.weighted_target import Weighted, failure_of
from pfail.models.model import Model
from pfail.problem.limit_state import LimitState
from pfail.variables.mixture import Blend, Density
from pfail.variables.times import first_step


@dataclass(frozen=True)
class CurveSettings:
    samples: tuple[int, int] = (32768, 131072)  # the most give each of 50 years to about 4%
    work: int = 12_000_000  # samples, times the times and the variables
    numbers_at_once: int = 1_000_000
    power: float = 0.15  # of each year's probability, for its share of the samples: nearly even
    guided_share: float = 0.7
    fewest: float = 10.0  # effective samples, under which a probability has only an upper end


SETTINGS = CurveSettings()
_PREFIX = {False: "first_", True: "prior_first_"}


def sampled(
    state: LimitState, model: Model, density: Density, rng: np.random.Generator, is_prior: bool = False
) -> Arrays:
    """By time of first failure: the mean weight with the surrogate lowered, as it is and raised; its variance."""
    times, has_evidence = state.problem.times, state.problem.evidence is not None and not is_prior
    if times is None:
        return {}
    if guide := likeliest(Target(state) if is_prior else failure_of(state), model):
        density = Blend((1 - SETTINGS.guided_share, density), (SETTINGS.guided_share, guide.mixture(SETTINGS.power)))
    size = max(SETTINGS.numbers_at_once // (len(times) + state.dim), 64)
    blocks = -(-int(np.clip(SETTINGS.work // (len(times) + state.dim), *SETTINGS.samples)) // size)
    sums, squares = np.zeros((3, len(times) + 1)), np.zeros(len(times) + 1)
    for _ in range(blocks):
        u = density.sample(size, rng)
        log_weights = density.log_weights(u)
        if has_evidence:
            log_weights += Weighted(state).moments(u, model(u))[0]
        weights, firsts = np.exp(log_weights) / (blocks * size), _first_failures(state, model, u, len(times))
        sums += [np.bincount(first, weights, len(times) + 1) for first in firsts]
        squares += np.bincount(firsts[1], weights**2, len(times) + 1)
    return {f"{_PREFIX[is_prior]}failures": sums[:, :-1], f"{_PREFIX[is_prior]}failure_squares": squares[:-1]}


def _first_failures(state: LimitState, model: Model, u: Array, count: int) -> Array:
    """The index of the time, or `count` for never, with a row for each side of the surrogate's band."""
    limits, firsts = state.capacity(u[:1])[0], []
    for mode, band in enumerate(model.over_time(u, count)):
        fails = ~(np.array(band) < limits[mode])
        firsts.append(np.where(fails.any(axis=2), fails.argmax(axis=2), count))
    first = np.min([np.max([firsts[k] for k in cut], axis=0) for cut in state.problem.cut_sets], axis=0)
    if model.solver_failure:
        first[:, model.solver_failure.mean(model.input_transforms.points(u)) > 0] = 0
    return first


def over_time(state: LimitState, estimate: Estimate, found: Arrays, is_prior: bool = False) -> dict[str, Any]:
    """For the result's details. It is empty if there is nothing to scale."""
    times, evidence = state.problem.times, None if is_prior else state.problem.evidence
    if times is None or f"{_PREFIX[is_prior]}failures" not in found:
        return {}
    sums, squares = found[f"{_PREFIX[is_prior]}failures"].copy(), found[f"{_PREFIX[is_prior]}failure_squares"]
    is_past = times <= (evidence.survived if evidence and evidence.survived is not None else -np.inf)
    sums[:, is_past] = 0
    if not (estimate.ci and estimate.ci[0] > 0 and (total := sums[1].sum()) > 0):
        return {}
    running = np.cumsum(np.pad(np.vstack([sums / total, squares * ~is_past / total**2]), ((0, 0), (1, 0))), 1)
    now, checked = np.arange(1, len(times) + 1), np.log(np.array(estimate.ci) / estimate.pf)
    year_ago = np.searchsorted(times, times - 1 + 1e-9, "right")
    year_ago[~is_past] = np.maximum(year_ago[~is_past], is_past.sum())  # the time that was survived had no failures
    spans = np.where(year_ago > 0, times - times[year_ago - 1], times - times[0] + first_step(times))
    cumulative = estimate.pf * _with_ends(running[:, now], checked, running[3, -1])
    within = estimate.pf * _with_ends(running[:, now] - running[:, year_ago], checked, running[3, -1])
    cumulative[:, -1] = estimate.pf, *estimate.ci
    standing = np.maximum(1 - np.pad(np.minimum(cumulative, 1), ((0, 0), (1, 0)))[:, year_ago], 1e-300)
    with np.errstate(divide="ignore"):
        annual = -np.expm1(np.log1p(-np.minimum(within / standing, 1)) / spans)
    curves: dict[str, Any] = {"t": times}
    for kind, chances in zip(KINDS, (cumulative, annual), strict=True):
        pf, low, high = np.minimum(chances, 1) * ~is_past
        curves |= {
            kind: -ndtri(pf),
            f"{kind}_ci": -ndtri([high, low]).T,
            f"{kind}_pf": pf,
            f"{kind}_pf_ci": np.array([low, high]).T,
        }
    is_stated = np.isin(times, np.asarray(state.problem.stated_times))
    curves = {name: values[is_stated] for name, values in curves.items()}
    return {"over_time": curves} | ({"survived": times[is_past][-1]} if is_past.any() else {})


def _with_ends(parts: Array, checked: Array, whole_variance: float) -> Array:
    """A share of Pf and the ends of its interval, from that share lowered, as it is, raised, and its variance."""
    lowered, share, raised, variance = np.maximum(parts, 0)
    with np.errstate(all="ignore"):
        relative = variance / share**2
        sampling = TWO_SIDED * np.sqrt(np.maximum(relative * (1 - 2 * share) + whole_variance, 0))
        of_the_fit = np.abs(np.log(np.maximum([lowered, raised], share / 1e3) / share)).max(axis=0) * (1 - share)
        width = np.sqrt(checked[:, None] ** 2 + sampling**2 + of_the_fit**2)
        low, high = share * np.exp(np.sign(checked)[:, None] * width)
    is_seen = relative < 1 / SETTINGS.fewest
    # Too few samples show a rarer year. It is then no likelier than the rarest that they do show.
    ceiling = np.maximum(np.fmax(raised, np.nan_to_num(high)), high[is_seen].min(initial=1.0))
    return np.array([share, np.where(is_seen, low, 0), np.where(is_seen, high, ceiling)])
