"""Each mode's own Pf, and the places where it fails, from the final surrogate. It costs no solver call."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr

from pfail.common.types import Array, Arrays
from pfail.core.estimator import TWO_SIDED, Estimate
from pfail.estimators.adaptive import exploration, proposal
from pfail.estimators.adaptive.history import History
from pfail.estimators.adaptive.targets import Target
from pfail.models.field.learner import FieldLearner
from pfail.models.model import Model, Posterior
from pfail.problem.limit_state import LimitState
from pfail.problem.outputs import as_coordinates
from pfail.variables.mixture import Blend, Density


@dataclass(frozen=True)
class BreakdownSettings:
    blocks: int = 4  # of samples, which bound the memory
    block: int = 8192  # together they give each of a few modes to about 2%
    shift: float = 1.5  # standard deviations by which a whole surrogate may be off; its errors partly cancel
    reached_share: float = 0.25  # of a mode's failures, whose demand some call must have reached
    place_samples: int = 2000  # give a place's share to about 1%
    least_share: float = 0.01  # of a mode's failures, for a place to be listed
    most_modes: int = 24  # whose places are listed, likeliest first


SETTINGS = BreakdownSettings()


class _EachMode(Target):
    """A column for each mode, so that one proposal is adapted to them all."""

    def moments(self, u: Array, posterior: Posterior) -> tuple[Array, Array]:
        scores = self.mode_scores(u, posterior)
        return log_ndtr(scores), 0.5 * (log_ndtr(scores) + log_ndtr(-scores))


def of_modes(state: LimitState, history: History, model: Model, system: Density, rng: np.random.Generator) -> Arrays:
    """On the surrogate: each mode's Pf, also with the surrogate lowered and raised, and the system's."""
    target, nowhere = Target(state), np.zeros((0, state.dim))
    density = Blend((1.0, system), (1.0, proposal.adapt([_EachMode(state)], model, None, nowhere, rng).density))
    s = history.with_earlier()[1]
    extremes = np.fmin.reduce(s, initial=np.nan), np.fmax.reduce(s, initial=np.nan)  # either can be the one that fails
    shifts = SETTINGS.shift * np.array([0, -1, 1])
    own, whole, squares, reached = np.zeros((3, state.modes)), np.zeros(3), np.zeros(state.modes), np.zeros(state.modes)
    starts, likeliest = np.zeros((state.modes, state.dim)), np.full(state.modes, -np.inf)
    for _ in range(SETTINGS.blocks):
        u = density.sample(SETTINGS.block, rng)
        posterior = model(u)
        w, scores = np.exp(density.log_weights(u)), target.mode_scores(u, posterior)
        own += [w @ ndtr(scores + shift) for shift in shifts]
        whole += [w @ np.exp(target.moments(u, posterior.shifted(shift))[0]) for shift in shifts]
        likelihood = log_ndtr(scores) - 0.5 * (u**2).sum(axis=1, keepdims=True)
        is_likelier = likelihood.max(axis=0) > likeliest
        starts[is_likelier] = u[likelihood.argmax(axis=0)[is_likelier]]
        likeliest = np.fmax(likeliest, likelihood.max(axis=0))
        terms = w[:, None] * ndtr(scores)
        squares += (terms**2).sum(axis=0)
        r = state.capacity(u)
        is_reached = np.any([state.margin(r, extreme[None]) <= 0 for extreme in extremes], axis=0)
        reached += terms.sum(axis=0, where=is_reached)
    count, total = SETTINGS.blocks * SETTINGS.block, np.maximum(own[0], 1e-150)
    return {
        "mode_pf": own / count,
        "mode_start": starts,
        "system_pf": whole / count,
        "mode_variance": np.maximum(squares / total**2 - 1 / count, 0),
        "mode_reached": reached / total >= SETTINGS.reached_share,
    }


def mode_estimates(state: LimitState, estimate: Estimate, found: Arrays) -> Array | None:
    """A row of Pf and its interval for each mode. One that fails the system alone takes its share of the estimate."""
    if "mode_pf" not in found or estimate.ci is None or not found["system_pf"][0] > 0:
        return None
    own, system = np.maximum(found["mode_pf"], 1e-300), np.maximum(found["system_pf"], 1e-300)
    alone = np.isin(np.arange(state.modes), state.problem.series_modes)
    share = np.minimum(own[0] / system[0], 1) * alone
    pf = np.where(alone, share * estimate.pf, own[0])
    of_the_fit = np.hypot(np.log(own[1:] / own[0]), np.log(system[1:] / system[0])[:, None] * alone)
    sampling = TWO_SIDED * np.sqrt(found["mode_variance"] + found["mode_variance"].min() * alone)
    checked = np.log(np.maximum(estimate.ci, 1e-300) / estimate.pf)[:, None] * alone
    down, up = np.hypot(checked, (1 - share) * np.hypot(of_the_fit, sampling))
    low, high = pf * np.exp(-down), np.exp(np.minimum(np.log(pf + 1e-300) + up, 0))
    # Past the calls it is unverified. The search vouches only for what is not negligible.
    unseen = ~found["mode_reached"]
    ceiling = np.where(alone, estimate.ci[1], 1.0)
    high = np.where(unseen, np.maximum(high, exploration.SETTINGS.negligible * ceiling), high)
    return np.column_stack([np.where(pf > 1e-250, pf, 0), np.where(unseen, 0, low), np.minimum(high, ceiling)])


def of_places(
    model: Model, learner: FieldLearner, u: Array, shares: Array, modes: Array, rng: np.random.Generator
) -> Arrays:
    """The points `u` fail in these `shares`, and `modes` says how likely each mode is to take part at each."""
    if model.field is None and not learner.is_remeshed:
        return {}
    rows = rng.choice(len(u), SETTINGS.place_samples, p=shares)
    u, modes, numbers, names = u[rows], modes[rows], [], []
    points, taking_part = model.input_transforms.points(u), modes.mean(axis=0)
    learnt, variables = model.field and model.field.learnt(points), model.variables(u)
    for mode in np.argsort(-taking_part, kind="stable")[: SETTINGS.most_modes].tolist():
        if taking_part[mode] < SETTINGS.least_share:
            break
        for worst, share in learner.remeshed_places(mode, points.x, modes[:, mode]):
            if share >= SETTINGS.least_share:
                numbers.append((mode, -1, share, *worst.at))
                names.append((worst.output, f"about {as_coordinates(worst.at)}"))
        if not (model.field and learnt and mode in model.field.output_transforms):
            continue
        for output, places in model.field.arithmetic.governing(mode, learnt, variables):
            totals = np.bincount(places[places >= 0], modes[places >= 0, mode], 1) / modes[:, mode].sum()
            for index in np.flatnonzero(totals >= SETTINGS.least_share).tolist():
                numbers.append((mode, index, totals[index], *learner.point(output, index)))
                names.append((output.partition(".")[0], learner.place(output, index)))
    return {"place_numbers": np.array(numbers), "place_names": np.array(names)} if names else {}


def places(state: LimitState, found: Arrays) -> dict[str, list[dict[str, Any]]]:
    """For the result: by mode, its places with the largest share first."""
    listed: dict[str, list[dict[str, Any]]] = {}
    rows = zip(found.get("place_numbers", ()), found.get("place_names", ()), strict=True)
    for (mode, index, share, *at), (output, place) in sorted(rows, key=lambda row: (row[0][0], -row[0][2])):
        entry = {"output": str(output), "index": int(index), "place": str(place), "share": float(share)}
        entry |= {"at": [float(x) for x in at]} if at and np.isfinite(at).all() else {}
        listed.setdefault(state.problem.modes[int(mode)], []).append(entry)
    return listed
