"""Gaussian mixture proposals in standard space, and their fit to weighted samples."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
import scipy
from scipy.special import ndtr, ndtri

from pfail.common.types import Array, Arrays


@dataclass(frozen=True)
class MixtureSettings:
    rank: int = 4  # axes of a component; a failure region is thin or long in only a few directions
    wide_steps: tuple[float, ...] = (0.0, 1.3, 3.0)  # of the standard deviation; the last reaches a Pf of 1e-15
    narrowing: float = 0.6  # the power of dim / 2 by which those steps shrink, since weights scatter more
    negligible_weight: float = 1e-4  # of the largest; such samples only slow the fit
    samples_per_component: int = 15  # effective ones, over the number of variables
    share_power: float = 0.75  # small modes get more than their share, so that they are not lost at the next fit
    project_above: int = 6  # variables; in more, distances are mostly noise
    standing_out: float = 1.2  # times the largest second moment that noise alone gives
    clusters_per_direction: int = 3  # less one: both ends of each direction, and what lies between
    lloyd_steps: int = 5  # clusters need only be rough
    fewest_for_a_shape: int = 10  # effective samples
    most_shaped: int = 500  # variables; an eigendecomposition in more is slow, and shows only noise
    shape_excess: float = 1.15  # over noise, from which a variance is believed
    inflation: float = 1.2  # a proposal that is too narrow costs more than one that is too wide
    widest: float = 3.0
    most_sobol: int = 64  # variables; in more, Sobol points gain nothing


SETTINGS = MixtureSettings()
_RANK = SETTINGS.rank


def log_sum(logs: Array, axis: int = -1) -> Array:
    """log Σ exp, several times faster than SciPy's general one."""
    top = np.maximum(logs.max(axis=axis, keepdims=True), -1e300)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(logs - top).sum(axis=axis)) + np.squeeze(top, axis)


def normalised(log_weights: Array) -> Array:
    weights = np.exp(np.maximum(log_weights, -1e300) - max(log_weights.max(), -1e300))
    return weights / weights.sum()


def effective_size(weights: Array) -> float:
    """Kish's effective number of samples."""
    top = float(np.abs(weights).max(initial=0))
    return float((weights / top).sum() ** 2 / ((weights / top) ** 2).sum()) if top > 0 else 0.0


def rounded(values: Array) -> Array:
    """Drop the last bits, so that round-off (from a change of units, say) cannot grow from step to step."""
    return np.asarray(values).astype(np.float32).astype(float)


class Density(ABC):
    """A density in standard space, from which importance samples are drawn."""

    @property
    @abstractmethod
    def dim(self) -> int: ...

    @abstractmethod
    def place(self, noise: Array, choice: Array) -> Array:
        """Turn standard normal `noise` into draws, with the uniform `choice` picking the component."""

    @abstractmethod
    def log_weights(self, u: Array) -> Array:
        """log φ(u) − log q(u)."""

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """Independent draws. A shorter batch is the start of a longer one from the same generator."""
        noise = rng.standard_normal((n, self.dim + 1))
        return self.place(noise[:, 1:], ndtr(noise[:, 0]))

    def even_sample(self, n: int, rng: np.random.Generator) -> Array:
        """Scrambled Sobol points, whose means scatter less. `n` is best a power of two."""
        if self.dim >= SETTINGS.most_sobol:
            return self.sample(n, rng)
        cube = (
            scipy.stats.qmc.Sobol(self.dim + 1, rng=rng).random(n) + 2.0**-31
        )  # half a cell, since a point can be exactly 0
        return self.place(ndtri(cube[:, 1:]), cube[:, 0])


class Blend(Density):
    """Densities of any kind, each with its share."""

    def __init__(self, *parts: tuple[float, Density]) -> None:
        shares = np.array([share for share, _ in parts])
        self._shares, self._parts = shares / shares.sum(), [part for _, part in parts]

    @property
    def dim(self) -> int:
        return self._parts[0].dim

    def place(self, noise: Array, choice: Array) -> Array:
        starts = np.cumsum(self._shares) - self._shares
        picked = np.searchsorted(starts, choice, "right") - 1
        u = np.empty(noise.shape)
        for j, part in enumerate(self._parts):
            rows = picked == j
            u[rows] = part.place(noise[rows], (choice[rows] - starts[j]) / self._shares[j])
        return u

    def log_weights(self, u: Array) -> Array:
        return -log_sum(np.log(self._shares) - np.column_stack([part.log_weights(u) for part in self._parts]))


@dataclass(frozen=True)
class Mixture(Density):
    """Component j has standard deviation `stretches[j]` along its few `axes[j]`, and `scales[j]` across them.

    Full covariances could not be estimated in hundreds of dimensions, and would not be needed.
    """

    shares: Array  # (J,)
    centres: Array  # (J, d)
    scales: Array  # (J,)
    axes: Array  # (J, d, r), orthonormal or zero
    stretches: Array  # (J, r)

    @classmethod
    def at(cls, centres: Array, shares: Array | None = None, scales: Array | float = 1.0) -> "Mixture":
        count, dim = centres.shape
        scales, rank = np.broadcast_to(scales, (count,)).astype(float), min(dim, _RANK)
        shares = np.ones(count) if shares is None else shares
        return cls(
            shares / shares.sum(), centres, scales, np.zeros((count, dim, rank)), np.repeat(scales[:, None], rank, 1)
        )

    @classmethod
    def wide(cls, dim: int) -> "Mixture":
        """The inputs' own density, which bounds every weight, and wider ones as far as the dimension allows."""
        return cls.at(
            np.zeros((3, dim)), scales=1 + np.array(SETTINGS.wide_steps) / max(dim / 2, 1) ** SETTINGS.narrowing
        )

    @classmethod
    def blend(cls, *parts: tuple[float, "Mixture"]) -> "Mixture":
        shares = np.concatenate([share * part.shares for share, part in parts])
        each = [part._of_rank(max(other.axes.shape[2] for _, other in parts)) for _, part in parts]
        rest = (np.concatenate([getattr(part, name) for part in each]) for name in list(cls.__annotations__)[1:])
        return cls(shares / shares.sum(), *rest)

    def _of_rank(self, rank: int) -> "Mixture":
        more = rank - self.axes.shape[2]
        if not more:
            return self
        stretches = np.hstack([self.stretches, np.repeat(self.scales[:, None], more, 1)])
        return replace(self, axes=np.pad(self.axes, ((0, 0), (0, 0), (0, more))), stretches=stretches)

    def arrays(self, prefix: str) -> Arrays:
        return {prefix + name: value for name, value in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: Arrays, prefix: str) -> "Mixture":
        return cls(*(arrays[prefix + name] for name in cls.__annotations__))

    @property
    def dim(self) -> int:
        return self.centres.shape[1]

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        if len(self.shares) == 1:
            return self.place(rng.standard_normal((n, self.dim)), np.zeros(n))
        return super().sample(n, rng)

    def place(self, noise: Array, choice: Array) -> Array:
        picked = np.minimum(np.searchsorted(np.cumsum(self.shares), choice), len(self.shares) - 1)
        u = noise * self.scales[picked, None] + self.centres[picked]
        for j in np.flatnonzero(self.axes.any(axis=(1, 2))):
            rows = np.flatnonzero(picked == j)
            u[rows] += (noise[rows] @ self.axes[j] * (self.stretches[j] - self.scales[j])) @ self.axes[j].T
        return u

    def log_weights(self, u: Array) -> Array:
        count, dim, rank = self.axes.shape
        length = np.einsum("nd,nd->n", u, u)
        squares = length - 2 * self.centres @ u.T + (self.centres**2).sum(axis=1)[:, None]
        distance = squares / self.scales[:, None] ** 2
        shaped = np.flatnonzero(self.axes.any(axis=(1, 2)))
        if shaped.size:
            axes = self.axes[shaped].transpose(0, 2, 1)
            along = (axes.reshape(-1, dim) @ u.T).reshape(len(shaped), rank, -1) - axes @ self.centres[shaped, :, None]
            extra = self.stretches[shaped] ** -2.0 - self.scales[shaped, None] ** -2.0
            distance[shaped] += np.einsum("jr,jrn->jn", extra, along * along)
        log_volume = (dim - rank) * np.log(self.scales) + np.log(self.stretches).sum(axis=1)
        return -0.5 * length - log_sum((np.log(self.shares) - log_volume)[:, None] - 0.5 * distance, axis=0)


def fit_mixture(u: Array, weights: Array, rng: np.random.Generator, most: int = 12, narrowest: float = 0.5) -> Mixture:
    """A mixture that covers the weighted samples, with as many components as their number supports."""
    keep = np.flatnonzero(weights > SETTINGS.negligible_weight * weights.max())
    u, weights = u[keep], weights[keep] / weights[keep].sum()
    dim = u.shape[1]
    count = int(np.clip(effective_size(weights) / (SETTINGS.samples_per_component + dim), 1, most))
    labels = _clusters(u, weights, count, rng)
    parts = [
        (weights[labels == j].sum(), _component(u[labels == j], weights[labels == j], narrowest))
        for j in np.unique(labels)
    ]
    fitted = Mixture.blend(*((share**SETTINGS.share_power, part) for share, part in parts))
    shares = rounded(fitted.shares)
    return Mixture(
        shares / shares.sum(), rounded(fitted.centres), fitted.scales, fitted.axes, rounded(fitted.stretches)
    )


def _clusters(u: Array, weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Weighted k-means, in the few directions along which the samples stand out from the inputs' own density.

    scikit-learn's takes twice as long, and its import adds a second to a run that needs nothing else from it.
    """
    if count == 1:
        return np.zeros(len(u), dtype=int)
    if u.shape[1] > SETTINGS.project_above:
        moments, directions = np.linalg.eigh((u * weights[:, None]).T @ u)
        noise = (1 + np.sqrt(u.shape[1] / effective_size(weights))) ** 2
        standing = max(int((moments > SETTINGS.standing_out * noise).sum()), 1)
        u, count = u @ directions[:, -standing:], min(count, SETTINGS.clusters_per_direction * standing - 1)
    centres, nearest = [], np.ones(len(u))
    for draw in rng.random(count):
        chance = np.cumsum(weights * nearest)
        centres.append(u[min(np.searchsorted(chance, draw * chance[-1]), len(u) - 1)])
        gap = ((u - centres[-1]) ** 2).sum(axis=1)
        nearest = gap if len(centres) == 1 else np.minimum(nearest, gap)
    means = np.array(centres)
    for _ in range(SETTINGS.lloyd_steps):
        labels = ((means**2).sum(axis=1) - 2 * u @ means.T).argmin(axis=1)
        member = (labels == np.arange(len(means))[:, None]) * weights
        member = member[member.sum(axis=1) > 0]
        means = member @ u / member.sum(axis=1, keepdims=True)
    return labels


def _component(u: Array, weights: Array, narrowest: float) -> Mixture:
    """A Gaussian that departs from the unit one only where the samples show more than their own noise."""
    weights = weights / weights.sum()
    dim, size = u.shape[1], effective_size(weights)
    centre = weights @ u
    if dim > _RANK:  # James-Stein: most of a short mean is noise
        centre = centre * max(0.0, 1 - (dim - 2) / size / max(centre @ centre, 1e-12)) ** 0.5
    part = Mixture.at(centre[None])
    if size < SETTINGS.fewest_for_a_shape or dim > SETTINGS.most_shaped:
        return part
    offsets = u - centre
    variances, directions = np.linalg.eigh((offsets * weights[:, None]).T @ offsets)
    noise = np.sqrt(dim / size)
    excess = np.maximum(variances / (1 + noise) ** 2, max(1 - noise, 0) ** 2 / np.maximum(variances, 1e-9))
    chosen = np.argsort(-excess)[:_RANK]
    chosen = chosen[excess[chosen] > SETTINGS.shape_excess]
    axes = directions[:, chosen] * np.sign(directions[:, chosen].sum(axis=0))
    part.axes[0, :, : len(chosen)] = np.linalg.qr(rounded(axes))[0]
    stretches = SETTINGS.inflation * np.sqrt(np.maximum(variances[chosen], 0))
    part.stretches[0, : len(chosen)] = np.clip(stretches, narrowest, SETTINGS.widest)
    return part
