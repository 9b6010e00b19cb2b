"""Fits a surrogate to one response, on the scales that explain it best."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from pfail.core.mixture import rounded
from pfail.core.surrogate import Surrogate
from pfail.core.types import Array, Arrays
from pfail.models.classifier import Classifier
from pfail.models.gp import CONSTANT, GaussianProcess, cholesky, matern
from pfail.models.neural import NeuralEnsemble
from pfail.models.regressor import CrossValidated
from pfail.pipeline.adaptive.scales import PHYSICAL, SCORES, Points, Views, Warp, candidate_warps

_RANK = 3
_RECHOOSE_AFTER = 1.3  # growth of the training set


@dataclass(frozen=True)
class Belief:
    """A normal posterior of the warped response. If the response has two `levels`, its sign picks between them."""

    views: Views
    view: int
    warp: Warp
    model: Any
    levels: tuple[float, float] | None = None
    cap: float = np.inf

    def predict(self, points: Points) -> tuple[Array, Array]:
        if self.model is None:
            return np.zeros(len(points.x)), np.ones(len(points.x))
        mean, std = self.model.predict(self.views.features(points, self.view), return_std=True)
        return mean, np.maximum(std, 1e-7)

    def mean(self, points: Points) -> Array:
        return (
            np.zeros(len(points.x))
            if self.model is None
            else self.model.predict(self.views.features(points, self.view))
        )

    def threshold(self, r: Array) -> Array:
        """The warped value from which the response reaches `r`."""
        if self.levels is None:
            return self.warp.forward(r)
        return np.where(r <= self.levels[0], -np.inf, np.where(r <= self.levels[1], 0.0, np.inf))


@dataclass(frozen=True)
class _Fit:
    view: int
    warp: Warp
    model: Any
    evidence: float = 0.0


def training_rows(count: int, dim: int) -> Array:
    """All points up to the size at which a GP stops paying; past it the newest, and an even share of the rest."""
    cap = max(450, dim + 300)
    if count <= cap:
        return np.arange(count)
    newest = count - cap // 2
    return np.r_[np.linspace(0, newest - 1, cap - cap // 2).astype(int), np.arange(newest, count)]


def classify(
    views: Views, points: Points, labels: Array, levels: tuple[float, float], threshold: float = 0.5
) -> Belief:
    view = SCORES if SCORES in views.available else PHYSICAL
    rows = training_rows(len(labels), points.x.shape[1])
    model = Classifier().fit(views.features(points[rows], view), labels[rows])
    return Belief(views, view, Warp(centre=threshold, unit=levels[1] - levels[0]), model, levels)


class Learner:
    """`memory` holds the scales chosen and the surrogate's state, from one fit to the next."""

    def __init__(self, surrogate: Any, views: Views, threshold: float) -> None:
        self.surrogate, self.views, self.threshold = surrogate, views, threshold

    def fit(self, points: Points, s: Array, memory: Arrays, seed: int) -> tuple[Belief, Arrays]:
        """A response capped at the threshold, as a damage index is, says there only that it got at least that far."""
        capped = np.isclose(s, self.threshold, rtol=1e-12, atol=0)
        if not capped.any() or (s[~capped] > self.threshold).any() or len(np.unique(s[~capped])) < 4:
            return self._fit(points, s, memory, seed)
        belief, kept = self._fit(points[~capped], s[~capped], memory, seed)
        short = capped & (belief.warp.inverse(belief.mean(points)) < self.threshold)
        if short.any():
            rows, beyond = ~capped | short, self.threshold + 0.02 * s[~capped].std()
            belief, kept = self._fit(points[rows], np.where(capped, beyond, s)[rows], kept, seed)
        return replace(belief, cap=self.threshold), kept

    def _fit(self, points: Points, s: Array, memory: Arrays, seed: int) -> tuple[Belief, Arrays]:
        count, rows = len(s), training_rows(len(s), points.x.shape[1])
        points, s, levels = points[rows], s[rows], np.unique(s[rows])
        if len(levels) < 2:
            level = float(levels[0]) if len(levels) else -np.inf
            return Belief(self.views, PHYSICAL, Warp(centre=level, unit=1e-300), None, (level, level)), {}
        if len(levels) == 2:
            return classify(self.views, points, s == levels[1], (levels[0], levels[1]), self.threshold), {}
        warp = Warp.from_array(memory["warp"]).fitted(s) if memory else None
        view, rank, chosen_at = (int(number) for number in memory.get("choice", (0, 0, 0)))
        state = {key[6:]: value for key, value in memory.items() if key.startswith("state.")}
        rechoose = warp is None or count >= _RECHOOSE_AFTER * chosen_at or count < 24
        if self.surrogate == "gp":
            best = (
                None if warp is None else self._fit_gp(points, s, view, warp, rank, state, 25 if len(s) < 200 else 12)
            )
            best = self._choose_gp(points, s, best) if rechoose or best is None else best
        else:
            best = self._fit_other(points, s, None if rechoose or warp is None else (view, warp), state, seed)
        choice = np.array([best.view, getattr(best.model, "rank", 0), count if rechoose else chosen_at])
        remembered = {f"state.{key}": value for key, value in best.model.get_state().items()}
        return Belief(self.views, best.view, best.warp, best.model), remembered | {
            "warp": best.warp.as_array(),
            "choice": choice,
        }

    def _fit_gp(self, points: Points, s: Array, view: int, warp: Warp, rank: int, state: Arrays, steps: int) -> _Fit:
        model = GaussianProcess(rank=rank, max_iter=steps)
        (model.set_state(state) if state else model).fit(self.views.features(points, view), rounded(warp.forward(s)))
        return _Fit(view, warp, model, model.log_evidence_ + warp.log_jacobian(s))

    def _choose_gp(self, points: Points, s: Array, current: _Fit | None) -> _Fit:
        """Compare the current model with the most promising other scales, then with fitted directions."""
        fits = [current] if current else []
        ranked = self._screen(points, s)
        fits += [self._fit_gp(points, s, view, warp, 0, {}, 40) for view, warp in ranked[: 2 if len(s) < 150 else 1]]
        if current and current.model.rank:
            warps = candidate_warps(s, self.threshold)
            scores = _profile_likelihood(current.model.whitener_, warps, s)
            state = current.model.get_state()
            fits.append(
                self._fit_gp(points, s, current.view, warps[int(scores.argmax())], current.model.rank, state, 40)
            )
        best, dim = max(fits, key=lambda fit: fit.evidence), points.x.shape[1]
        if dim > 1 and len(s) >= 1.5 * dim + 15:
            start = best.model.projected_start(min(_RANK, dim))
            fits.append(self._fit_gp(points, s, best.view, best.warp, min(_RANK, dim), start, 100))
        return max(fits, key=lambda fit: fit.evidence)

    def _fit_other(self, points: Points, s: Array, scales: tuple[int, Warp] | None, state: Arrays, seed: int) -> _Fit:
        view, warp = scales or self._screen(points, s)[0]
        model: Surrogate
        if isinstance(self.surrogate, str):
            model = NeuralEnsemble(random_state=seed)
        else:
            model = CrossValidated(self.surrogate, random_state=seed)
        if state:
            model.set_state(state)
        return _Fit(view, warp, model.fit(self.views.features(points, view), rounded(warp.forward(s))))

    def _screen(self, points: Points, s: Array) -> list[tuple[int, Warp]]:
        """Every pair of scales, best first, by its likelihood under a few fixed kernels."""
        warps, scored = candidate_warps(s, self.threshold), []
        for view in self.views.available:
            x = self.views.features(points, view)
            gram = x @ x.T / x.shape[1]
            curved = matern(gram, gram.diagonal(), gram.diagonal(), 3.0)[0] + 0.02 * gram**2 + 1e-4 * np.eye(len(x))
            scores = [
                _profile_likelihood(
                    solve_triangular(cholesky(CONSTANT + gram + share * curved), np.eye(len(x)), lower=True), warps, s
                )
                for share in (1e-5, 1e-3, 1e-1, 10.0)
            ]
            scored += [(score, view, warp) for score, warp in zip(np.max(scores, axis=0), warps, strict=True)]
        return [(view, warp) for _, view, warp in sorted(scored, key=lambda item: -item[0])]


def _profile_likelihood(whitener: Array, warps: list[Warp], s: Array) -> Array:
    """The log likelihood of S under each warp, Jacobian included, with the kernel's amplitude at its best."""
    misfit = ((whitener @ np.column_stack([rounded(warp.forward(s)) for warp in warps])) ** 2).mean(axis=0)
    jacobians = np.array([warp.log_jacobian(s) for warp in warps])
    return -0.5 * len(s) * np.log(misfit) + np.log(whitener.diagonal()).sum() + jacobians
