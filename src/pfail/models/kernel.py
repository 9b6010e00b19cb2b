"""The Gaussian process's kernel, and the fit of its parameters with analytic gradients."""

import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize
from scipy.special import expit

from pfail.common.types import Array
from pfail.models.labels import CASE_MARK


@dataclass(frozen=True)
class KernelSettings:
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
    noisy_start: float = -3.0
    weakest_direction: float = 1e-3  # of the strongest, at the start; one at zero would have no gradient
    full_direction: float = 0.1  # of the longest, from which a direction is charged in full
    cost_of_a_parameter: float = 2.0  # nats of evidence that each number in a fitted direction must earn
    tolerances: tuple[float, float] = (1e-5, 1e-2)  # of the value and the gradient; closer changes no prediction
    likeness_std: float = 1.5  # of the logit of the correlation between two pieces: from unrelated to nearly alike
    likeness_bounds: tuple[float, float] = (-6, 8)


SETTINGS = KernelSettings()
CONSTANT, _START, _HEAD = SETTINGS.constant, np.array(SETTINGS.start), len(SETTINGS.start)


def cholesky(matrix: Array) -> Array:
    """The lower factor, with the least jitter that makes one possible."""
    for jitter in (0.0, *10.0 ** np.arange(-14, 1, 2)):
        factor, failed = lapack.dpotrf(matrix + np.diag(jitter * matrix.diagonal()) if jitter else matrix, lower=True)
        if not failed:
            return factor
    raise np.linalg.LinAlgError("The kernel matrix is not finite.")


def left_out_misses(whitener: Array, whitened: Array) -> Array:
    """Each value less what the others predict, from `whitener` @ values (Rasmussen and Williams 2006, Eq. 5.12)."""
    return ((whitener.T @ whitened).T / (whitener**2).sum(axis=0)).T


def matern(gram: Array, left: Array, right: Array, length: float) -> tuple[Array, Array]:
    """Matérn 5/2 from inner products and squared norms, and its derivative by the squared distance."""
    r = gram * -2.0
    r += left[:, None]
    r += right
    np.abs(r, out=r)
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
class Kernel:
    """Constant + linear + quadratic + Matérn on z, the scaled and projected inputs, + two kernels on their squares."""

    variances: Array
    length: float
    relevance: Array
    directions: Array
    likeness: float
    """The correlation between two pieces of a response. Its logit is the last parameter, if there are pieces."""

    @classmethod
    def from_vector(cls, theta: Array, dim: int, rank: int) -> Self:
        count = 1 if rank else dim  # with fitted directions, all that is left shares one relevance
        relevance = np.exp(theta[_HEAD : _HEAD + count]) / math.sqrt(dim)
        end = _HEAD + count + dim * rank
        directions, likeness = theta[_HEAD + count : end].reshape(dim, rank), expit(theta[end:]).prod()
        return cls(np.exp(theta[: _HEAD - 1]), math.exp(theta[_HEAD - 1]), relevance, directions, float(likeness))

    @property
    def noise(self) -> float:
        return float(self.variances[5])

    def project(self, x: Array) -> Array:
        return np.hstack([x * self.relevance, x @ self.directions])

    def squares(self, x: Array) -> Array:
        centred = (x * x - 1) / math.sqrt(x.shape[1])
        radial, each = np.sqrt(self.variances[3:5])
        return np.column_stack([radial * centred.sum(axis=1), each * centred])


def negative_log_posterior(
    theta: Array, x: Array, y: Array, rank: int, apart: Array | None = None, more_noise: Array | float = 0.0
) -> tuple[float, Array]:
    """Rasmussen and Williams (2006), Eq. 5.8 and 5.9, with normal priors on the parameters.

    `apart` marks the pairs of points that lie on different pieces. Each piece has its own constant. A point can
    have `more_noise` than the kernel's.
    """
    (n, dim), kernel = x.shape, Kernel.from_vector(theta, x.shape[1], rank)
    linear, quadratic, rough, _, _, noise = kernel.variances
    z, squares = kernel.project(x), kernel.squares(x)
    gram = z @ z.T
    norms = gram.diagonal().copy()
    shape, slope = matern(gram, norms, norms, kernel.length)
    matrix = CONSTANT + gram * (linear + quadratic * gram) + rough * shape + squares @ squares.T
    if apart is not None:
        across = (matrix - CONSTANT) * kernel.likeness
        matrix = np.where(apart, across, matrix)
    matrix.flat[:: n + 1] += noise + more_noise
    factor = cholesky(matrix)
    alpha = lapack.dpotrs(factor, y, lower=True)[0]
    value = 0.5 * y @ alpha + np.log(factor.diagonal()).sum()

    inverse = lapack.dpotri(factor, lower=True)[0]
    w = inverse + inverse.T - np.outer(alpha, alpha)
    w.flat[:: n + 1] -= inverse.diagonal()
    w *= 0.5
    by_likeness = []
    if apart is not None:
        by_likeness = [np.vdot(w * apart, across) * (1 - kernel.likeness)]
        w *= 1 - (1 - kernel.likeness) * apart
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
    by_directions = (x.T @ by_z[:, dim:]).ravel()
    gradient = np.concatenate([head, [by_relevance.sum()] if rank else by_relevance, by_directions, by_likeness])
    centre, spread = (part[: len(theta)] for part in _prior(dim, rank))
    pull = (theta - centre) / spread
    return float(value + 0.5 * pull @ pull), gradient + pull / spread


def tuned(
    theta: Array, x: Array, y: Array, rank: int, steps: int, apart: Array | None = None, more_noise: Array | float = 0.0
) -> Array:
    """The parameters after some steps towards the likeliest."""
    if not steps:
        return theta
    dim, (ftol, gtol) = x.shape[1], SETTINGS.tolerances
    bounds = [*SETTINGS.bounds, *[SETTINGS.relevance_bounds] * (1 if rank else dim)]
    for column in () if rank else np.flatnonzero(marks_a_case(x)):  # a call or two cannot tell a case's own relevance
        bounds[_HEAD + column] = (0, 0)
    bounds += [SETTINGS.direction_bounds] * (dim * rank) + ([SETTINGS.likeness_bounds] if apart is not None else [])
    options = {"maxiter": steps, "maxfun": steps * 3 // 2, "ftol": ftol, "gtol": gtol}
    return minimize(
        negative_log_posterior, theta, (x, y, rank, apart, more_noise), "L-BFGS-B", True, bounds=bounds, options=options
    ).x


def marks_a_case(x: Array) -> Array:
    """For each feature."""
    return np.asarray(((x == 0) | (x == CASE_MARK)).all(axis=0) & x.any(axis=0))


def parameter_cost(theta: Array, dim: int, rank: int) -> float:
    """In nats of evidence."""
    centre, spread = (part[: len(theta)] for part in _prior(dim, rank))
    cost = 0.5 * (((theta - centre) / spread) ** 2).sum()
    if rank:
        sizes = np.linalg.svd(Kernel.from_vector(theta, dim, rank).directions, compute_uv=False)
        used = np.minimum(sizes / (SETTINGS.full_direction * sizes[0] + 1e-300), 1).sum()
        cost += SETTINGS.cost_of_a_parameter * dim * used
    return float(cost)


def plain_start(dim: int) -> Array:
    return np.r_[_START, np.zeros(dim)]


def noisy_start(dim: int) -> Array:
    """From next to no noise, no slope leads to more."""
    theta = plain_start(dim)
    theta[5] = SETTINGS.noisy_start
    return theta


def directed_start(directions: Array, strengths: Array) -> Array:
    """`strengths` are the mean squared slopes along the `directions`, the largest last."""
    strengths = np.maximum(strengths / max(strengths[-1], 1e-300), SETTINGS.weakest_direction)
    rough, noise, rest = SETTINGS.directed_start
    return np.r_[_START[:2], rough, _START[3:5], noise, _START[6], rest, (directions * strengths**0.25).ravel()]


@functools.cache
def _prior(dim: int, rank: int) -> tuple[Array, Array]:
    """Centres and spreads. The last is the likeness, which only a response in pieces has."""
    if not rank:
        spreads = np.full(dim, SETTINGS.relevance_std)
        return np.r_[plain_start(dim), 0], np.r_[SETTINGS.prior_std, spreads, SETTINGS.likeness_std]
    (centre, spread), spreads = SETTINGS.rest_relevance, np.full(dim * rank, dim**-0.5)
    centres = np.r_[_START, centre, np.zeros(dim * rank), 0]
    return centres, np.r_[SETTINGS.prior_std, spread, spreads, SETTINGS.likeness_std]
