"""An ensemble of small neural networks in PyTorch."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin

from pfail.common.errors import require
from pfail.common.types import Array, Arrays
from pfail.models.regressor import Regressor
from pfail.models.surrogate import Fitted, Observations, Surrogate

_LAYERS = ("w1", "b1", "w2", "b2", "w3")


@dataclass(frozen=True)
class NetworkSettings:
    cold_start: int = 3  # times the steps of a fit that starts from the last one
    learning_rates: tuple[float, float] = (0.02, 2e-4)  # first and last, along half a cosine
    weight_decay: float = 0.02  # over the number of points, as a prior would be
    ridge: float = 1e-2  # keeps the trend defined with fewer points than inputs
    fold_error: float = 0.5  # of the held-out error; the ensemble's mean is better than one member
    least_noise: float = 1e-4  # about what single precision leaves
    ramp_bend: float = 0.5  # rounds the activation's corner over about one unit
    first_layer: float = 0.7  # the spread of its sums at the start, which keeps them round that corner
    bias_spreads: tuple[float, float] = (1.0, 0.5)  # put the corners among the data
    last_layer: float = 0.1  # so that a member starts as its linear trend


SETTINGS = NetworkSettings()


def import_torch() -> Any:
    return require("torch", "nn", "The 'nn' surrogate needs PyTorch")


class NeuralNetworks(Surrogate):
    name = "nn"

    def __init__(self) -> None:
        import_torch()

    def fit(self, observations: Observations, previous: Arrays) -> Fitted:
        return Regressor(NeuralEnsemble(random_state=observations.seed)).fit(observations, previous)


class NeuralEnsemble(RegressorMixin, BaseEstimator):
    """Each member is a linear trend plus a two-layer network, trained without its own fold of the data.

    The spread joins the members' disagreement with their error on those folds.
    """

    def __init__(
        self, members: int = 5, width: int = 32, steps: int = 150, random_state: int = 0, warm_start: bool = False
    ) -> None:
        self.members, self.width, self.steps = members, width, steps
        self.random_state, self.warm_start = random_state, warm_start

    def fit(self, X: Array, y: Array) -> Self:
        torch = import_torch()
        x, y = np.asarray(X, dtype=float), np.asarray(y, dtype=float)
        self.n_features_in_, self.offset_, self.scale_ = x.shape[1], y.mean(), y.std() or 1.0
        y = (y - self.offset_) / self.scale_
        warm = self.warm_start and hasattr(self, "weights_")
        start = self.weights_ if warm else self._random_weights()
        weights = {name: torch.tensor(start[name], dtype=torch.float32, requires_grad=True) for name in _LAYERS}
        seen = (np.arange(len(x)) % self.members != np.arange(self.members)[:, None]) | (len(x) < 2)
        trends = np.stack([self._ridge(x, y, rows) for rows in seen])
        # The trend is solved for exactly at each step, so the network only has to learn what is not linear.
        residual_maps = (np.eye(len(x)) - _with_ones(x) @ trends) * seen[:, :, None]
        maps, inputs, target = (torch.tensor(a, dtype=torch.float32) for a in (residual_maps, x, y))
        steps = self.steps * (1 if warm else SETTINGS.cold_start)
        optimiser, (first, last) = torch.optim.Adam(weights.values()), SETTINGS.learning_rates
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        try:
            for step in range(steps):
                optimiser.param_groups[0]["lr"] = last + first * (1 + math.cos(math.pi * step / steps)) / 2
                optimiser.zero_grad()
                misfit = (maps @ (target - self._network(torch, weights, inputs))[..., None]).square().mean(dim=(1, 2))
                size = sum(weights[name].square().sum(dim=(1, 2)) for name in ("w1", "w2", "w3"))
                ((misfit + 1e-6).sqrt() + SETTINGS.weight_decay / len(x) * size).sum().backward()
                optimiser.step()
        finally:
            torch.set_num_threads(threads)
        self.weights_: Arrays = {name: value.detach().numpy() for name, value in weights.items()}
        self.trend_ = np.einsum("mdn,mn->md", trends, y - self._network(np, self.weights_, x))
        errors = np.abs(self._members(x) - y)[~seen]
        self.noise_ = SETTINGS.fold_error * float(np.median(errors)) + SETTINGS.least_noise if errors.size else 1.0
        return self

    def predict(self, X: Array, return_std: bool = False) -> Any:
        each = self._members(np.asarray(X, dtype=float))
        mean = self.offset_ + self.scale_ * each.mean(axis=0)
        return (mean, self.scale_ * np.hypot(each.std(axis=0), self.noise_)) if return_std else mean

    def get_state(self) -> Arrays:
        return dict(self.weights_)

    def set_state(self, state: Arrays) -> Self:
        self.weights_, self.warm_start = dict(state), True
        return self

    def _members(self, x: Array) -> Array:
        return self._network(np, self.weights_, x) + self.trend_ @ _with_ones(x).T

    @staticmethod
    def _network(library: Any, weights: Any, x: Any) -> Any:
        """Written once for NumPy and PyTorch. The activation is a smooth ramp, so it extrapolates as a line."""
        hidden = x @ weights["w1"] + weights["b1"]
        hidden = (hidden + library.sqrt(hidden * hidden + SETTINGS.ramp_bend)) / 2 @ weights["w2"] + weights["b2"]
        return ((hidden + library.sqrt(hidden * hidden + SETTINGS.ramp_bend)) / 2 @ weights["w3"])[..., 0]

    @staticmethod
    def _ridge(x: Array, y: Array, rows: Array) -> Array:
        """The matrix that maps the responses at `rows` to the trend's coefficients."""
        design = _with_ones(x) * rows[:, None]
        return np.linalg.solve(design.T @ design + SETTINGS.ridge * np.eye(design.shape[1]), design.T)

    def _random_weights(self) -> Arrays:
        rng, dim, width = np.random.default_rng(self.random_state), self.n_features_in_, self.width
        shapes = ((dim, width), (1, width), (width, width), (1, width), (width, 1))
        inner, outer = SETTINGS.bias_spreads
        spreads = (SETTINGS.first_layer / math.sqrt(dim), inner, width**-0.5, outer, SETTINGS.last_layer / width**0.5)
        return {
            name: rng.normal(0, spread, (self.members, *shape)).astype(np.float32)
            for name, shape, spread in zip(_LAYERS, shapes, spreads, strict=True)
        }


def _with_ones(x: Array) -> Array:
    return np.column_stack([np.ones(len(x)), x])
