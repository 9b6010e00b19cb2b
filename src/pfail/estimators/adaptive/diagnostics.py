"""What the final surrogate says about how the structure fails. It costs no solver call."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from pfail.core.limit_state import LimitState
from pfail.core.mixture import normalised
from pfail.core.types import Array, Arrays
from pfail.estimators.adaptive import breakdown, proposal
from pfail.estimators.adaptive.history import History
from pfail.estimators.adaptive.model import Model
from pfail.estimators.adaptive.targets import Target
from pfail.models.field.learner import FieldLearner


@dataclass(frozen=True)
class DiagnosticSettings:
    """None of these changes Pf. Each trades time for the accuracy of a detail."""

    samples: int = 4096  # give each mode's share to about 2%
    slopes: int = 48  # failure points at which the importance is averaged
    slope_evaluations: int = 4000  # bounds that number in many variables
    starts: int = 3  # of each kind, for the design point
    bulk: int = 4000  # samples for the densities of S and R
    bulk_numbers: int = 2_000_000  # bounds their memory
    holdout: int = 300  # points, as many as a chart can show
    difference: float = 1e-2  # in standard space; well above the features' rounding
    steps: int = 25
    damping: float = 0.7  # full Hasofer-Lind steps oscillate on a curved surface
    longest_step: float = 3.0
    converged: float = 0.02


SETTINGS = DiagnosticSettings()
_STREAM = 4  # of random numbers


def details(state: LimitState, history: History, found: Arrays) -> dict[str, Any]:
    """For the result, from what `diagnose` has `found`."""
    return {
        "importance": dict(zip(state.space.variables, found["importance"].tolist(), strict=True)),
        "design_point": state.space.point(found["design_point"][0]) if len(found["design_point"]) else None,
        "densities": state.densities(found["response"], found["capacity"]),
        "surrogate_error": _holdout(state, history),
    } | ({"places": places} if (places := breakdown.places(state, found)) else {})


def diagnose(
    state: LimitState, history: History, first: Target, model: Model, field: FieldLearner, seed: int
) -> Arrays:
    """`first` is the run's first target, by which its calls count as failures."""
    rng, target = np.random.default_rng([seed, _STREAM]), Target(state)
    anchors = proposal.anchors(history, first, model, None, state.dim)
    density = proposal.defensive(proposal.adapt([target], model, None, anchors, rng), anchors)
    u = density.sample(SETTINGS.samples, rng)
    posterior = model(u)
    log_p = target.moments(u, posterior)[0]
    shares = normalised(density.log_weights(u) + log_p)
    solved = np.ones(len(u)) if posterior.solver_failure is None else ndtr(-posterior.solver_failure)
    p = np.maximum(np.exp(log_p), 1e-300)
    modes = np.minimum(ndtr(target.mode_scores(u, posterior)) * (solved / p)[:, None], 1)
    causes = np.r_[1.0, shares @ np.minimum((1 - solved) / p, 1), shares @ modes]

    surface = _Surface(state, model)
    typical = u[rng.choice(len(u), max(2, min(SETTINGS.slopes, SETTINGS.slope_evaluations // state.dim)), p=shares)]
    slopes = [surface.slope(point)[1] for point in typical]
    importance = np.mean([list(state.space.importance(slope).values()) for slope in slopes], axis=0)
    failing = u[surface(u) <= 0]
    likeliest = failing[np.argsort((failing**2).sum(axis=1))[: SETTINGS.starts]]
    reached = (surface.nearest(start) for start in (*likeliest, *typical[: SETTINGS.starts]))
    found = [*likeliest, *(point for point in reached if point is not None)]
    bulk = rng.standard_normal((min(SETTINGS.bulk, SETTINGS.bulk_numbers // state.dim), state.dim))
    return {
        "causes": causes,
        "importance": importance / (importance.sum() or 1.0),
        "design_point": np.array(sorted(found, key=np.linalg.norm)[:1]),
        "response": surface.response(bulk)[:, 0].astype(np.float32),
        "capacity": state.capacity(bulk)[:, 0].astype(np.float32),
        **breakdown.of_places(model, field, u, shares, modes, rng),
        **(breakdown.of_modes(state, history, model, density, rng) if state.problem.checks and state.modes > 1 else {}),
    }


def _holdout(state: LimitState, history: History) -> dict[str, Any] | None:
    """The first mode's predictions, each made before its call, over the later half of the scored calls."""
    rows = np.flatnonzero(history.scored & np.isfinite(history.predicted[:, 0] - history.s[:, 0]))
    rows = rows[len(rows) // 2 :][-SETTINGS.holdout :]
    if not rows.size:
        return None
    sign = state.signs[0]
    true, predicted = sign * history.s[rows, 0], np.clip(sign * history.predicted[rows, 0], -1e100, 1e100)
    rms = float(np.sqrt(np.mean((true - predicted) ** 2)))
    return {"rms": rms, "points": len(rows), "true": true, "predicted": predicted}


class _Surface:
    """The limit state with the surrogate's mean in place of the solver."""

    def __init__(self, state: LimitState, model: Model) -> None:
        self._state, self._model = state, model
        self._scales = np.ones(state.modes)
        origin = np.zeros((1, state.dim))
        scales = np.abs(state.margin(state.capacity(origin), self.response(origin))[0])
        self._scales = np.where(np.isfinite(scales) & (scales > 0), scales, 1.0)

    def response(self, u: Array) -> Array:
        each = zip(self._model.predictors, self._model.mean(u).T, strict=True)
        return np.clip(np.column_stack([predictor.warp.inverse(mean) for predictor, mean in each]), -1e38, 1e38)

    def __call__(self, u: Array) -> Array:
        margins = self._state.margin(self._state.capacity(u), self.response(u)) / self._scales
        return np.clip(np.nan_to_num(self._state.system(margins)), -1e100, 1e100)

    def slope(self, u: Array) -> tuple[float, Array]:
        g = self(np.vstack([u, u + SETTINGS.difference * np.eye(len(u))]))
        return float(g[0]), (g[1:] - g[0]) / SETTINGS.difference

    def nearest(self, u: Array) -> Array | None:
        """Damped Hasofer-Lind steps to the point of the surface that is closest to the origin."""
        for _ in range(SETTINGS.steps):
            g, slope = self.slope(u)
            if not slope @ slope > 0:
                return None
            step = slope * (slope @ u - g) / (slope @ slope) - u
            if np.linalg.norm(step) < SETTINGS.converged:
                return u + step
            u = u + step * min(SETTINGS.damping, SETTINGS.longest_step / np.linalg.norm(step))
        return None
