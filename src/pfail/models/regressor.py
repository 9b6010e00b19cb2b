"""Any scikit-learn regressor as a surrogate."""

import warnings
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.exceptions import ConvergenceWarning

from pfail.core.errors import InputError
from pfail.core.functions import explain
from pfail.core.types import Array, Arrays


class CrossValidated(RegressorMixin, BaseEstimator):
    """Gives a regressor a spread: its cross-validation error, joined with how much the folds' models disagree."""

    def __init__(self, regressor: Any, folds: int = 5, random_state: int = 0) -> None:
        self.regressor, self.folds, self.random_state = regressor, folds, random_state

    def fit(self, X: Array, y: Array) -> Self:
        x, y = np.asarray(X, dtype=float), np.asarray(y, dtype=float)
        self.n_features_in_ = x.shape[1]
        fold = np.arange(len(x)) % self.folds
        self.whole_ = self._fitted(x, y)
        self.parts_ = [self._fitted(x[fold != k], y[fold != k]) for k in np.unique(fold)]
        errors = np.concatenate(
            [np.ravel(part.predict(x[fold == k])) - y[fold == k] for k, part in enumerate(self.parts_)]
        )
        self.noise_ = float(np.sqrt(np.mean(errors**2))) + 1e-6 * (y.std() or 1.0)
        return self

    def predict(self, X: Array, return_std: bool = False) -> Any:
        mean = np.ravel(self.whole_.predict(X))
        if not return_std:
            return mean
        return mean, np.hypot(np.std([np.ravel(part.predict(X)) for part in self.parts_], axis=0), self.noise_)

    def get_state(self) -> Arrays:
        return {}

    def set_state(self, state: Arrays) -> Self:
        return self

    def _fitted(self, x: Array, y: Array) -> Any:
        model = clone(self.regressor, safe=False)
        if hasattr(model, "get_params"):
            unseeded = [
                key for key, value in model.get_params().items() if key.endswith("random_state") and value is None
            ]
            model.set_params(**dict.fromkeys(unseeded, self.random_state))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)  # a poor fit shows in the interval instead
                model.fit(x, y)
        except Exception as error:
            raise InputError(
                f"The surrogate {type(model).__name__} could not be fitted to {len(x)} points: {explain(error)}. "
                "Change its settings, or use 'gp'."
            ) from error
        return model
