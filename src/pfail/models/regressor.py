"""Regressors in scikit-learn's style as surrogates."""

import inspect
import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import PredefinedSplit

from pfail.common.types import Array, Arrays
from pfail.models.surrogate import Fitted, Observations, Surrogate

_LEAST_NOISE = 1e-6  # of the response's spread; an exact fit must still leave a spread to calibrate


@dataclass(frozen=True)
class FittedRegressor(Fitted):
    regressor: Any

    def predict(self, x: Array) -> tuple[Array, Array]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Predicted variances smaller than 0")
            return self.regressor.predict(x, return_std=True)

    def mean(self, x: Array) -> Array:
        return self.regressor.predict(x)

    def save(self) -> Arrays:
        return self.regressor.get_state() if hasattr(self.regressor, "get_state") else {}


@dataclass(frozen=True)
class Regressor(Surrogate):
    """One with its own spread is used as it is. Any other gets a spread from cross-validation."""

    regressor: Any

    def fit(self, observations: Observations, previous: Arrays) -> Fitted:
        model = _seeded_copy(self.regressor, observations.seed)
        if not has_own_spread(model):
            model = CrossValidated(model, random_state=observations.seed)
        elif previous and hasattr(model, "set_state"):
            model.set_state(previous)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # a poor fit shows in the interval instead
            model.fit(observations.x, observations.y)
        return FittedRegressor(model)


class CrossValidated(RegressorMixin, BaseEstimator):
    """Gives a regressor a spread: its cross-validation error, joined with how much the folds' models disagree."""

    def __init__(self, regressor: Any, folds: int = 5, random_state: int = 0) -> None:
        self.regressor, self.folds, self.random_state = regressor, folds, random_state

    def fit(self, X: Array, y: Array) -> Self:
        x, y = np.asarray(X, dtype=float), np.asarray(y, dtype=float)
        self.n_features_in_ = x.shape[1]
        # A point keeps its fold as others are added, and each fold has early points and late ones.
        splits = list(PredefinedSplit(np.arange(len(x)) % self.folds).split())
        self.whole_ = self._fitted(x, y)
        self.parts_ = [self._fitted(x[train], y[train]) for train, _ in splits]
        errors = [
            np.ravel(part.predict(x[test])) - y[test] for part, (_, test) in zip(self.parts_, splits, strict=True)
        ]
        self.noise_ = float(np.sqrt(np.mean(np.concatenate(errors) ** 2))) + _LEAST_NOISE * (y.std() or 1.0)
        return self

    def predict(self, X: Array, return_std: bool = False) -> Any:
        mean = np.ravel(self.whole_.predict(X))
        if not return_std:
            return mean
        return mean, np.hypot(np.std([np.ravel(part.predict(X)) for part in self.parts_], axis=0), self.noise_)

    def _fitted(self, x: Array, y: Array) -> Any:
        model = _seeded_copy(self.regressor, self.random_state)
        model.fit(x, y)
        return model


def has_own_spread(regressor: Any) -> bool:
    last = regressor.steps[-1][1] if isinstance(getattr(regressor, "steps", None), list) else regressor
    return "return_std" in inspect.signature(last.predict).parameters


def _seeded_copy(regressor: Any, seed: int) -> Any:
    model = clone(regressor, safe=False)
    if hasattr(model, "get_params") and hasattr(model, "set_params"):
        unseeded = [key for key, value in model.get_params().items() if key.endswith("random_state") and value is None]
        model.set_params(**dict.fromkeys(unseeded, seed))
    return model
