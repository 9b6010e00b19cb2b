"""One small problem for each feature, with its exact Pf at any value of the constant b that its solver reads.

Each fails where a + c - b passes the limit r, with c standing for whatever the feature adds.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from helpers import U
from scipy.special import ndtr, ndtri

import pfail as pf

B = 3.5
VARIABLES = {"b": B, "a": U, "c": U, "r": pf.Normal(mean=1, std=0.5)}
Z = np.linspace(-8, 8, 1601)
W = np.exp(-(Z**2) / 2) / np.exp(-(Z**2) / 2).sum()
R = 1 + 0.5 * Z
POINTS = np.linspace(0, 1, 12)


@dataclass(frozen=True)
class Feature:
    problem: pf.Problem
    solver: Callable
    pf: Callable[[float], float]
    surrogate: object = "gp"
    parts: tuple[str, ...] = ()
    """Those of a result that only this feature gives."""
    shifted: Callable[[float], float] | None = None
    """Pf by the mean of a, where that does not act as a smaller b does."""

    @property
    def method(self):
        return pf.Adaptive(surrogate=self.surrogate)

    def beta(self, b=B):
        return -ndtri(self.pf(b))

    @property
    def slope(self):
        """Of β, by the mean of a."""
        shifted = self.shifted or (lambda mean: self.pf(B - mean))
        return (ndtri(shifted(-0.01)) - ndtri(shifted(0.01))) / 0.02

    def solve(self, point):
        names = inspect.signature(self.solver).parameters
        return self.solver(**{name: np.asarray(point[name]) for name in names})


def plain(a, c, b):
    return a + c - b


def coarse(a, c, b):
    return 0.9 * (a + c - b)


def proof_loaded(a, c, b):
    return {"response": a + c - b, "proof": c - b + 4.5}


def averaged(a, c, b):
    return a + c.mean() - b


def on_both_sides(a, c, b):
    return a + c * np.array([1.0, 0.5, -1.0]) - b


def plain_pf(b, variance_of_c=1.0):
    return ndtr(-(1 + b) / np.sqrt(1.25 + variance_of_c))


def measured_pf(b):
    above = np.where(R > 0.8, W, 0)
    return above @ ndtr((0.4 - b - R) / 1.2**0.5) / above.sum()


def proof_loaded_pf(b, mean_of_a=0.0):
    reserve = 4.5 - b + np.linspace(0.0025, 10, 2000)  # r - c, which the proof load has shown to be at least that
    density = np.exp(-((reserve - 1) ** 2) / 2.5)
    return density @ ndtr(mean_of_a - b - reserve) / density.sum()


def life_pf(b):
    return W @ (1 - ndtr((1 + b - 1.5 * Z) / 0.4) ** 8)


def clayton_pf(b, theta=2.0):
    u, v = ndtr(Z)[::4, None], np.maximum(ndtr(b + R[::4] - Z[::4, None]), 1e-12)
    given_a = u ** (-theta - 1) * (u**-theta + v**-theta - 1) ** (-1 / theta - 1)
    return 16 * W[::4] @ (1 - given_a) @ W[::4]


def discrete_pf(b):
    return np.dot([0.5, 0.4, 0.1], ndtr((np.array([-1, 0, 1.5]) - 1 - b) / 1.25**0.5))


class Plane(pf.Fitted):
    def __init__(self, slopes):
        self.slopes = slopes

    def predict(self, x):
        return self.slopes[0] + x @ self.slopes[1:], np.full(len(x), 0.02)


class LeastSquares(pf.Surrogate):
    def fit(self, observations, previous):
        terms = np.column_stack([np.ones(len(observations.x)), observations.x])
        return Plane(np.linalg.lstsq(terms, observations.y, rcond=None)[0])


def feature(exact, solver=plain, variables=None, surrogate="gp", parts=(), shifted=None, **options):
    options = {"checks": {"limit": "response <= r"}} | options
    return Feature(
        pf.Problem(VARIABLES | (variables or {}), solver, **options), solver, exact, surrogate, parts, shifted
    )


FEATURES = {
    "evidence": feature(measured_pf, given=[pf.Measured("c", 0.5, std=0.5), "r > 0.805"], parts=("prior",)),
    "a proof load": feature(
        proof_loaded_pf,
        proof_loaded,
        given=["proof <= r"],
        parts=("prior",),
        shifted=lambda mean: proof_loaded_pf(B, mean),
    ),
    "time": feature(
        life_pf,
        variables={"q": pf.Normal(mean=0, std=0.4, size="t")},
        checks={"limit": "response + q <= r"},
        time=range(1, 9),
        parts=("over_time",),
    ),
    "a copula": feature(clayton_pf, copulas=[pf.Copula("clayton", ["a", "c"], theta=2)]),
    "a discrete variable": feature(discrete_pf, variables={"c": pf.Discrete([-1, 0, 1.5], [0.5, 0.4, 0.1])}),
    "a random field": feature(
        lambda b: plain_pf(b, np.exp(-(np.subtract.outer(POINTS, POINTS) ** 2) / 0.64).mean()),
        averaged,
        {"c": pf.Field(U, points=POINTS, length=0.8, kernel="gaussian")},
    ),
    "arrays": feature(lambda b: W @ ndtr((np.abs(Z) - 1 - b) / 1.25**0.5), on_both_sides, parts=("places",)),
    "a coarse model": feature(plain_pf, coarse=coarse, coarse_cost=0.02),
    "a coarse model and time": feature(
        life_pf,
        variables={"q": pf.Normal(mean=0, std=0.4, size="t")},
        checks={"limit": "response + q <= r"},
        time=range(1, 9),
        coarse=coarse,
        coarse_cost=0.02,
        parts=("over_time",),
    ),
    "the network": feature(plain_pf, surrogate="nn"),
    "a surrogate of one's own": feature(plain_pf, surrogate=LeastSquares()),
}
