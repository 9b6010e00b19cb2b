"""What the final surrogate says about how the structure fails. It costs no solver call."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from pfail.common.types import Array, Arrays
from pfail.estimators.adaptive import breakdown, curves, design_values
from pfail.estimators.adaptive.history import History
from pfail.estimators.adaptive.holdout import holdout
from pfail.estimators.adaptive.integrator import Integrator
from pfail.estimators.adaptive.surface import Surface
from pfail.estimators.adaptive.targets import Target
from pfail.models.field.learner import FieldLearner
from pfail.problem.limit_state import LimitState
from pfail.variables.mixture import normalised


@dataclass(frozen=True)
class DiagnosticSettings:
    """None of these changes Pf. Each trades time for the accuracy of a detail."""

    samples: int = 4096  # give each mode's share to about 2%
    slopes: int = 48  # failure points at which the importance is averaged
    slope_evaluations: int = 4000  # bounds that number in many variables
    failures: int = 256  # from which the design points are found
    bulk: int = 4000  # samples for the densities of S and R
    bulk_numbers: int = 2_000_000  # bounds their memory


SETTINGS = DiagnosticSettings()
_STREAM = 4  # of random numbers


def details(state: LimitState, history: History, found: Arrays) -> dict[str, Any]:
    """For the result, from what `diagnose` has `found`."""
    error = holdout(state, history, 0)
    details = {
        "importance": dict(zip(state.space.variables, found["importance"].tolist(), strict=True)),
        "design_point": state.space.point(found["design_point"][0]) if len(found["design_point"]) else None,
        "densities": state.densities(found["response"], found["capacity"]),
        "surrogate_error": error and error | ({"scatter": float(found["scatter"][0])} if "scatter" in found else {}),
    }
    if places := breakdown.places(state, found):
        details["places"] = places
    if state.modes == 1:  # the importance stays the mean over all failures
        details |= design_values.described(state, found, 0) | {"importance": details["importance"]}
    elif "design_modes" in found:
        details["by_check"] = design_values.by_check(state, history, found)
        details |= design_values.nearest_of_the_system(state, found)
    return details


def diagnose(state: LimitState, integrator: Integrator, history: History, field: FieldLearner, seed: int) -> Arrays:
    rng, target, model = np.random.default_rng([seed, _STREAM]), Target(state), integrator.model
    u, log_weights, posterior, density = integrator.sample(target, SETTINGS.samples, rng)
    log_p = target.moments(u, posterior)[0]
    shares = normalised(log_weights + log_p)
    solved = np.ones(len(u)) if posterior.solver_failure is None else ndtr(-posterior.solver_failure)
    p = np.maximum(np.exp(log_p), 1e-300)
    modes = np.minimum(ndtr(target.mode_scores(u, posterior)) * (solved / p)[:, None], 1)
    causes = np.r_[1.0, shares @ np.minimum((1 - solved) / p, 1), shares @ modes]

    surface = Surface(state, model)
    typical = u[rng.choice(len(u), max(2, min(SETTINGS.slopes, SETTINGS.slope_evaluations // state.dim)), p=shares)]
    each = map(state.space.importance, surface.slopes(typical), typical)
    importance = np.mean([list(shares.values()) for shares in each], axis=0)
    bulk = rng.standard_normal((min(SETTINGS.bulk, SETTINGS.bulk_numbers // state.dim), state.dim))
    response, capacity = surface.response(bulk), state.capacity(bulk)
    found = {
        "causes": causes,
        "importance": importance / (importance.sum() or 1.0),
        "response": response[:, 0].astype(np.float32),
        "capacity": capacity[:, 0].astype(np.float32),
        "scatter": _scatter(response, capacity),
        **breakdown.of_places(model, field, u, shares, modes, rng),
    }
    found |= design_values.of_the_system(state, surface, u[rng.choice(len(u), SETTINGS.failures, p=shares)])
    if state.modes > 1:
        found |= breakdown.of_modes(state, history, model, density, rng)
        found |= design_values.of_modes(state, surface, found, response, capacity)
    return found | curves.sampled(state, model, density, rng)


def _scatter(response: Array, capacity: Array) -> Array:
    """Of S and R together, for each mode. From fractiles, which a surrogate's wild tails do not move."""
    low, high = np.quantile(np.clip([response, capacity], -1e38, 1e38), ndtr([-1, 1]), axis=1)
    return np.hypot(*(high - low) / 2)
