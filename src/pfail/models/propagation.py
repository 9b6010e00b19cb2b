"""Expectation propagation (Rasmussen and Williams 2006, section 3.6) with damped parallel updates."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.special import log_ndtr

from pfail.common.types import Array
from pfail.models.kernel import cholesky

LABEL_NOISE = 1e-5  # labels are exact, and this only keeps the updates finite
_FIRST_PRECISION = 1e-3  # of each site: next to no knowledge
_SWEEPS = 20  # damped by half, they settle to about a millionth


class Sites(NamedTuple):
    """What each point says of the latent function, put as a noisy value of it."""

    values: Array
    precisions: Array

    @classmethod
    def blank(cls, count: int) -> "Sites":
        return cls(np.zeros(count), np.full(count, _FIRST_PRECISION))


class Propagated(NamedTuple):
    log_chance: float
    """Of the labels, each as the other points predict it."""
    weights: Array
    """Of the mean."""
    whitener: Array
    """Of the variance."""
    sites: Sites


def propagate(kernel: Array, signs: Array, start: Sites, is_known: Array | bool = False) -> Propagated:
    """`signs` are those of the latent function. Where its value `is_known`, the site stays as it is at the `start`."""
    precision, shift = start.precisions, start.values * start.precisions
    step = np.where(is_known, 0.0, 0.5)
    for _ in range(_SWEEPS):
        root = np.sqrt(precision)
        matrix = np.outer(root, root)
        matrix *= kernel
        matrix.flat[:: len(signs) + 1] += 1
        whitener = lapack.dtrtri(cholesky(matrix), lower=True, overwrite_c=True)[0] * root
        sites = Sites(shift / precision, precision)
        weights, diagonal = whitener.T @ (whitener @ sites.values), np.einsum("ij,ij->j", whitener, whitener)
        mean, variance = sites.values - weights / diagonal, np.maximum(1 / diagonal - 1 / precision, 1e-9)
        spread = np.sqrt(variance + LABEL_NOISE)
        z = signs * mean / spread
        ratio = np.exp(-0.5 * z**2 - log_ndtr(z)) / math.sqrt(2 * math.pi)
        shrink = np.clip(variance / spread**2 * ratio * (z + ratio), 0, 1 - 1e-6)
        tilted_mean, tilted_variance = mean + signs * variance / spread * ratio, variance * (1 - shrink)
        precision = np.maximum(precision + step * (shrink / tilted_variance - precision), 1e-6)
        shift = shift + step * (tilted_mean / tilted_variance - mean / variance - shift)
    return Propagated(float(log_ndtr(z).sum()), weights, whitener, sites)
