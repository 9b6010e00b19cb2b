"""A Gaussian process. scikit-learn's own is its test oracle, but too slow in 50 variables."""

import math
from typing import Any, Self

import numpy as np
from scipy.linalg import blas, lapack
from sklearn.base import BaseEstimator, RegressorMixin

from pfail.common.types import Array, Arrays
from pfail.models.covariance import Covariance, Terms
from pfail.models.kernel import Kernel, cholesky, directed_start, matern, parameter_cost, plain_start, tuned


class GaussianProcess(RegressorMixin, BaseEstimator):
    """A Gaussian process for inputs of about unit spread.

    With `rank` 0 each input has its own shrunken relevance. With a higher one, that many directions are fitted, for a
    response that varies along a few combinations of many inputs.
    """

    def __init__(self, rank: int = 0, max_iter: int = 60, warm_start: bool = False) -> None:
        self.rank, self.max_iter, self.warm_start = rank, max_iter, warm_start

    def fit(self, X: Array, y: Array) -> Self:
        x, y = np.asarray(X, dtype=float), np.asarray(y, dtype=float)
        dim = self.n_features_in_ = x.shape[1]
        self.offset_, self.scale_ = y.mean(), y.std() or 1.0
        y = self.y_ = (y - self.offset_) / self.scale_
        start = self.theta_ if self.warm_start and hasattr(self, "theta_") else self._cold_start(x, y)
        self.theta_: Array = tuned(start, x, y, self.rank, self.max_iter)
        self.kernel_, self.x_ = Kernel.from_vector(self.theta_, dim, self.rank), x
        self.covariance_ = Covariance(self.kernel_, x)
        factor = cholesky(self.covariance_.whole(x) + self.kernel_.noise * np.eye(len(x)))
        self.alpha_ = lapack.dpotrs(factor, y, lower=True)[0]
        self.whitener_ = np.asfortranarray(lapack.dtrtri(factor, lower=True)[0])
        self.log_evidence_ = self._evidence(y, factor)
        return self

    def predict(self, X: Array, return_std: bool = False) -> Any:
        terms = Terms(np.asarray(X, dtype=float))
        if return_std:
            mean, variance = self.posterior(terms, (self.y_ @ self.whitener_.T)[:, None])
            return self.offset_ + self.scale_ * mean[:, 0], self.scale_ * np.sqrt(variance)
        mean = np.empty(len(terms.x))
        for rows, cross in self.covariance_.blocks(terms):
            mean[rows] = cross @ self.alpha_
        return self.offset_ + self.scale_ * mean

    def posterior(self, terms: Terms, whitened: Array) -> tuple[Array, Array]:
        """The means and the variance for any columns y of responses at the fitted points, given `whitener_` @ y."""
        means, explained = np.empty((len(terms.x), whitened.shape[1]), whitened.dtype), np.empty(len(terms.x))
        for rows, cross in self.covariance_.blocks(terms):
            cross = blas.dtrmm(1.0, self.whitener_, cross.T, lower=True, overwrite_b=True).T
            np.matmul(cross.astype(whitened.dtype, copy=False), whitened, out=means[rows])
            explained[rows] = np.einsum("ij,ij->i", cross, cross)
        return means, np.maximum(self.covariance_.prior(terms) - explained, 0) + self.kernel_.noise

    @property
    def misses(self) -> Array:
        """Of each response as the others predict it, over their spread."""
        return self.alpha_ / (self.whitener_**2).sum(axis=0)

    def get_state(self) -> Arrays:
        return {"theta": self.theta_}

    def set_state(self, state: Arrays) -> Self:
        self.theta_, self.warm_start = state["theta"], True
        return self

    def projected_start(self, rank: int) -> Arrays:
        """A state for a model of that rank: the directions along which this one's mean varies most."""
        kernel, x = self.kernel_, self.x_
        z = kernel.project(x)
        gram = z @ z.T
        slope = matern(gram, gram.diagonal(), gram.diagonal(), kernel.length)[1] * kernel.variances[2] * self.alpha_
        by_z = 2 * (slope.sum(axis=1)[:, None] * z - slope @ z)
        by_z += ((kernel.variances[0] + 2 * kernel.variances[1] * gram) * self.alpha_) @ z
        slopes = by_z[:, : x.shape[1]] * kernel.relevance + by_z[:, x.shape[1] :] @ kernel.directions.T
        strengths, directions = np.linalg.eigh(slopes.T @ slopes)
        return {"theta": directed_start(directions[:, -rank:], strengths[-rank:])}

    def _cold_start(self, x: Array, y: Array) -> Array:
        if not self.rank:
            return plain_start(x.shape[1])
        return GaussianProcess(max_iter=self.max_iter).fit(x, y).projected_start(self.rank)["theta"]

    def parameter_cost(self) -> float:
        """In nats of evidence."""
        return parameter_cost(self.theta_, self.n_features_in_, self.rank)

    def _evidence(self, y: Array, factor: Array) -> float:
        fit = -0.5 * y @ self.alpha_ - np.log(factor.diagonal()).sum() - len(y) * math.log(self.scale_)
        return float(fit) - self.parameter_cost()
