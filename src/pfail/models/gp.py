"""A Gaussian process with analytic gradients. scikit-learn's own is its test oracle, but too slow in 50 variables."""

import functools
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.linalg import blas, lapack
from scipy.optimize import minimize
from sklearn.base import BaseEstimator, RegressorMixin

from pfail.core.types import Array, Arrays


@dataclass(frozen=True)
class ProcessSettings:
    """Parameters are logs of the linear, quadratic, Matérn, radial, squares and noise variances, then the length."""

    constant: float = 10.0  # the variance of the offset, far over that of a standardised response
    start: tuple[float, ...] = (0.0, -5.0, -2.0, -7.0, -7.0, -10.0, 1.2)  # the priors' centres: mostly a plane
    prior_std: tuple[float, ...] = (3.0, 5.0, 5.0, 6.0, 6.0, 6.0, 1.0)  # wide, but for a length that few points miss
    # These only keep the kernel matrix within what doubles can factor.
    bounds: tuple[tuple[float, float], ...] = ((-20, 7), (-22, 5), (-18, 9), (-22, 5), (-22, 5), (-18, 1), (-3, 4.5))
    relevance_bounds: tuple[float, float] = (-7, 3)
    direction_bounds: tuple[float, float] = (-10, 10)
    relevance_std: float = 1.0  # inputs count alike until the points say otherwise
    rest_relevance: tuple[float, float] = (-2.0, 3.0)  # centre and spread, for what fitted directions leave over
    directed_start: tuple[float, float, float] = (0.0, -5.0, -1.0)  # Matérn, noise and that relevance: a rougher fit
    weakest_direction: float = 1e-3  # of the strongest, at the start; one at zero would have no gradient
    full_direction: float = 0.1  # of the longest, from which a direction is charged in full
    cost_of_a_parameter: float = 2.0  # nats of evidence that each number in a fitted direction must earn
    tolerances: tuple[float, float] = (1e-5, 1e-2)  # of the value and the gradient; closer changes no prediction
    block: int = 512  # rows, which stay in the processor's cache


SETTINGS = ProcessSettings()
CONSTANT, _START, _HEAD = SETTINGS.constant, np.array(SETTINGS.start), len(SETTINGS.start)


def cholesky(matrix: Array) -> Array:
    """The lower factor, with the least jitter that makes one possible."""
    for jitter in (0.0, *10.0 ** np.arange(-14, 1, 2)):
        factor, failed = lapack.dpotrf(matrix + np.diag(jitter * matrix.diagonal()) if jitter else matrix, lower=True)
        if not failed:
            return factor
    raise np.linalg.LinAlgError("The kernel matrix is not finite.")


def matern(gram: Array, left: Array, right: Array, length: float) -> tuple[Array, Array]:
    """Matérn 5/2 from inner products and squared norms, and its derivative by the squared distance."""
    r = gram * -2.0
    r += left[:, None]
    r += right
    np.maximum(r, 0, out=r)
    r *= 5 / length**2
    np.sqrt(r, out=r)
    decay = np.exp(-r)
    slope = (1 + r) * decay
    r *= r
    r *= decay
    r /= 3
    r += slope
    slope *= -5 / 6 / length**2
    return r, slope


@dataclass(frozen=True)
class _Kernel:
    """Constant + linear + quadratic + Matérn on z, the scaled and projected inputs, + two kernels on their squares."""

    variances: Array
    length: float
    relevance: Array
    directions: Array

    @classmethod
    def from_vector(cls, theta: Array, dim: int, rank: int) -> Self:
        count = 1 if rank else dim  # with fitted directions, all that is left shares one relevance
        relevance = np.exp(theta[_HEAD : _HEAD + count]) / math.sqrt(dim)
        directions = theta[_HEAD + count :].reshape(dim, rank)
        return cls(np.exp(theta[: _HEAD - 1]), math.exp(theta[_HEAD - 1]), relevance, directions)

    def project(self, x: Array) -> Array:
        return np.hstack([x * self.relevance, x @ self.directions])

    def squares(self, x: Array) -> Array:
        centred = (x * x - 1) / math.sqrt(x.shape[1])
        radial, each = np.sqrt(self.variances[3:5])
        return np.column_stack([radial * centred.sum(axis=1), each * centred])

    def between(self, a: Array, b: Array) -> Array:
        za, zb = self.project(a), self.project(b)
        gram = za @ zb.T
        total = matern(gram, (za * za).sum(axis=1), (zb * zb).sum(axis=1), self.length)[0]
        total *= self.variances[2]
        total += gram * (self.variances[0] + self.variances[1] * gram)
        total += self.squares(a) @ self.squares(b).T
        total += CONSTANT
        return total

    def diagonal(self, x: Array) -> Array:
        norms = (self.project(x) ** 2).sum(axis=1)
        linear, quadratic, rough = self.variances[:3]
        return CONSTANT + norms * (linear + quadratic * norms) + rough + (self.squares(x) ** 2).sum(axis=1)


def negative_log_posterior(theta: Array, x: Array, y: Array, rank: int) -> tuple[float, Array]:
    """Rasmussen and Williams (2006), Eq. 5.8 and 5.9, with normal priors on the parameters."""
    (n, dim), kernel = x.shape, _Kernel.from_vector(theta, x.shape[1], rank)
    linear, quadratic, rough, _, _, noise = kernel.variances
    z, squares = kernel.project(x), kernel.squares(x)
    gram = z @ z.T
    norms = gram.diagonal().copy()
    shape, slope = matern(gram, norms, norms, kernel.length)
    matrix = CONSTANT + gram * (linear + quadratic * gram) + rough * shape + squares @ squares.T
    matrix.flat[:: n + 1] += noise
    factor = cholesky(matrix)
    alpha = lapack.dpotrs(factor, y, lower=True)[0]
    value = 0.5 * y @ alpha + np.log(factor.diagonal()).sum()

    inverse = lapack.dpotri(factor, lower=True)[0]
    w = inverse + inverse.T - np.outer(alpha, alpha)
    w.flat[:: n + 1] -= inverse.diagonal()
    w *= 0.5
    w_gram, by_distance = w * gram, w * slope * rough
    by_distance_z = 4 * (by_distance.sum(axis=1)[:, None] * z - by_distance @ z)
    by_z = 2 * (linear * w + 2 * quadratic * w_gram) @ z + by_distance_z
    by_squares = ((w @ squares) * squares).sum(axis=0)
    head = [
        linear * w_gram.sum(),
        quadratic * np.vdot(w_gram, gram),
        rough * np.vdot(w, shape),
        by_squares[0],
        by_squares[1:].sum(),
        noise * w.trace(),
        -np.vdot(by_distance_z, z),
    ]
    by_relevance = (by_z[:, :dim] * z[:, :dim]).sum(axis=0)
    gradient = np.concatenate([head, [by_relevance.sum()] if rank else by_relevance, (x.T @ by_z[:, dim:]).ravel()])
    centre, spread = _prior(dim, rank)
    pull = (theta - centre) / spread
    return float(value + 0.5 * pull @ pull), gradient + pull / spread


@functools.cache
def _prior(dim: int, rank: int) -> tuple[Array, Array]:
    if not rank:
        return np.r_[_START, np.zeros(dim)], np.r_[SETTINGS.prior_std, np.full(dim, SETTINGS.relevance_std)]
    centre, spread = SETTINGS.rest_relevance
    return np.r_[_START, centre, np.zeros(dim * rank)], np.r_[
        SETTINGS.prior_std, spread, np.full(dim * rank, dim**-0.5)
    ]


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
        y = (y - self.offset_) / self.scale_
        start = self.theta_ if self.warm_start and hasattr(self, "theta_") else self._cold_start(x, y)
        bounds = [*SETTINGS.bounds, *[SETTINGS.relevance_bounds] * (1 if self.rank else dim)]
        bounds += [SETTINGS.direction_bounds] * (dim * self.rank)
        self.theta_: Array = start
        if self.max_iter:
            ftol, gtol = SETTINGS.tolerances
            options = {"maxiter": self.max_iter, "maxfun": self.max_iter * 3 // 2, "ftol": ftol, "gtol": gtol}
            self.theta_ = minimize(
                negative_log_posterior, start, (x, y, self.rank), "L-BFGS-B", True, bounds=bounds, options=options
            ).x
        self.kernel_, self.x_ = _Kernel.from_vector(self.theta_, dim, self.rank), x
        factor = cholesky(self.kernel_.between(x, x) + self.kernel_.variances[5] * np.eye(len(x)))
        self.alpha_ = lapack.dpotrs(factor, y, lower=True)[0]
        self.whitener_ = np.asfortranarray(lapack.dtrtri(factor, lower=True)[0])
        self.log_evidence_ = self._evidence(y, factor)
        return self

    def predict(self, X: Array, return_std: bool = False) -> Any:
        x = np.asarray(X, dtype=float)
        mean, explained = np.empty(len(x)), np.empty(len(x))
        for start in range(0, len(x), SETTINGS.block):
            rows = slice(start, start + SETTINGS.block)
            cross = self.kernel_.between(x[rows], self.x_)
            mean[rows] = cross @ self.alpha_
            if return_std:
                whitened = blas.dtrmm(1.0, self.whitener_, cross.T, lower=True, overwrite_b=True)
                explained[rows] = np.einsum("ij,ij->j", whitened, whitened)
        mean = self.offset_ + self.scale_ * mean
        if not return_std:
            return mean
        return mean, self.scale_ * np.sqrt(
            np.maximum(self.kernel_.diagonal(x) - explained, 0) + self.kernel_.variances[5]
        )

    def whitened(self, x: Array) -> tuple[Array, Array]:
        """(rows, variance). For any responses y at the fitted points, the mean is rows @ `whitener_` @ y."""
        rows = blas.dtrmm(1.0, self.whitener_, self.kernel_.between(x, self.x_).T, lower=True, overwrite_b=True).T
        explained = np.einsum("ij,ij->i", rows, rows)
        return rows, np.maximum(self.kernel_.diagonal(x) - explained, 0) + self.kernel_.variances[5]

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
        strengths = np.maximum(strengths[-rank:] / max(strengths[-1], 1e-300), SETTINGS.weakest_direction)
        rough, noise, rest = SETTINGS.directed_start
        head = np.r_[_START[:2], rough, _START[3:5], noise, _START[6], rest]
        return {"theta": np.r_[head, (directions[:, -rank:] * strengths**0.25).ravel()]}

    def _cold_start(self, x: Array, y: Array) -> Array:
        if not self.rank:
            return _prior(x.shape[1], 0)[0].copy()
        return GaussianProcess(max_iter=self.max_iter).fit(x, y).projected_start(self.rank)["theta"]

    def parameter_cost(self) -> float:
        """In nats of evidence."""
        centre, spread = _prior(self.n_features_in_, self.rank)
        cost = 0.5 * (((self.theta_ - centre) / spread) ** 2).sum()
        if self.rank:
            sizes = np.linalg.svd(self.kernel_.directions, compute_uv=False)
            used = np.minimum(sizes / (SETTINGS.full_direction * sizes[0] + 1e-300), 1).sum()
            cost += SETTINGS.cost_of_a_parameter * self.n_features_in_ * used
        return float(cost)

    def _evidence(self, y: Array, factor: Array) -> float:
        fit = -0.5 * y @ self.alpha_ - np.log(factor.diagonal()).sum() - len(y) * math.log(self.scale_)
        return float(fit) - self.parameter_cost()
