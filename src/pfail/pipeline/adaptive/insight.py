"""What the final surrogate says about how the structure fails. It costs no solver call."""

import numpy as np
from scipy.special import ndtr

from pfail.core.limit_state import LimitState
from pfail.core.mixture import normalised
from pfail.core.types import Array, Arrays
from pfail.pipeline.adaptive.ledger import Ledger
from pfail.pipeline.adaptive.planner import Model, Planner
from pfail.pipeline.adaptive.pool import adapt, guarded
from pfail.pipeline.adaptive.targets import Target

_STEP = 1e-2


def insight(planner: Planner, state: LimitState, ledger: Ledger, model: Model) -> Arrays:
    rng, target = np.random.default_rng([planner.seed, 4]), Target(state)
    hints = planner.hints(ledger, model, None, state.dim)
    proposal = guarded(adapt(lambda u: planner.log_interest([target], u, model), None, hints, rng), hints)
    u = proposal.sample(4096, rng)
    posterior = model(u)
    log_p = target.moments(u, posterior)[0]
    shares = normalised(proposal.log_weights(u) + log_p)
    solved = np.ones(len(u)) if posterior.dying is None else ndtr(-posterior.dying)
    p = np.maximum(np.exp(log_p), 1e-300)
    modes = np.minimum(ndtr(target.mode_scores(u, posterior)) * (solved / p)[:, None], 1)
    causes = np.r_[1.0, shares @ np.minimum((1 - solved) / p, 1), shares @ modes]

    surface = _Surface(state, model)
    typical = u[rng.choice(len(u), max(2, min(48, 4000 // state.dim)), p=shares)]
    slopes = [surface.slope(point)[1] for point in typical]
    importance = np.mean([list(state.space.importance(slope).values()) for slope in slopes], axis=0)
    failing = u[surface(u) <= 0]
    likeliest = failing[np.argsort((failing**2).sum(axis=1))[:3]]
    found = [
        *likeliest,
        *(point for start in (*likeliest, *typical[:3]) if (point := surface.nearest(start)) is not None),
    ]
    bulk = rng.standard_normal((min(4000, 2_000_000 // state.dim), state.dim))
    return {
        "causes": causes,
        "importance": importance / (importance.sum() or 1.0),
        "design_point": np.array(sorted(found, key=np.linalg.norm)[:1]),
        "response": surface.response(bulk)[:, 0].astype(np.float32),
        "capacity": state.capacity(bulk)[:, 0].astype(np.float32),
    }


class _Surface:
    """The limit state with the surrogate's mean in place of the solver."""

    def __init__(self, state: LimitState, model: Model) -> None:
        self._state, self._model = state, model
        self._scales = np.ones(state.modes)
        origin = np.zeros((1, state.dim))
        scales = np.abs(state.margin(state.capacity(origin), self.response(origin))[0])
        self._scales = np.where(np.isfinite(scales) & (scales > 0), scales, 1.0)

    def response(self, u: Array) -> Array:
        points = self._model.views.points(u)
        return np.clip(
            np.column_stack([belief.warp.inverse(belief.mean(points)) for belief in self._model.beliefs]), -1e38, 1e38
        )

    def __call__(self, u: Array) -> Array:
        margins = self._state.margin(self._state.capacity(u), self.response(u)) / self._scales
        return np.clip(np.nan_to_num(self._state.system(margins)), -1e100, 1e100)

    def slope(self, u: Array) -> tuple[float, Array]:
        g = self(np.vstack([u, u + _STEP * np.eye(len(u))]))
        return float(g[0]), (g[1:] - g[0]) / _STEP

    def nearest(self, u: Array) -> Array | None:
        """Damped Hasofer-Lind steps to the point of the surface that is closest to the origin."""
        for _ in range(25):
            g, slope = self.slope(u)
            if not slope @ slope > 0:
                return None
            step = slope * (slope @ u - g) / (slope @ slope) - u
            if np.linalg.norm(step) < 0.02:
                return u + step
            u = u + step * min(0.7, 3 / np.linalg.norm(step))
        return None
