"""Works out each model's Pf by importance sampling in two phases, with no part of pfail but its distributions.

cd benchmarks && python -m nonlinear.references [NAME ...]

A network sorts a million samples. The solver is then called at a random part of them, mostly near the limit, and each
call corrects the network's answer by one over its chance of being drawn. So the estimate is unbiased for any network.
"""

import json
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed
from scipy.special import logsumexp
from sklearn.cluster import KMeans
from sklearn.neural_network import MLPRegressor

from nonlinear.catalogue import MODELS
from nonlinear.model import REFERENCES, Model

SAMPLES, REGIONS, WIDE = 1_000_000, 8, 1.5
CALLS = {"script": (1500, 2500, 8000), "deck": (500, 700, 2000)}  # a wide pilot, one near failure, and the estimate
Network = Callable[[np.ndarray], np.ndarray]


class Proposal(NamedTuple):
    """Unit normals."""

    centres: np.ndarray
    shares: np.ndarray

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        u = self.centres[rng.choice(len(self.centres), count, p=self.shares)]
        return u + rng.standard_normal(u.shape)

    def weights(self, u: np.ndarray) -> np.ndarray:
        return np.exp(-logsumexp(u @ self.centres.T - (self.centres**2).sum(axis=1) / 2, b=self.shares, axis=1))


def scores(model: Model, u: np.ndarray) -> np.ndarray:
    """Positive at failure, and bounded, so that a collapse does not spoil the fit."""
    return np.tanh(np.log(model.peaks(u)))


def fitted(u: np.ndarray, y: np.ndarray) -> Network:
    network = MLPRegressor(
        hidden_layer_sizes=(64, 64), learning_rate_init=3e-3, max_iter=120, tol=0, alpha=1e-3, random_state=0
    )
    with warnings.catch_warnings(action="ignore"):
        network.fit(u, y / y.std())
    return lambda u: y.std() * np.concatenate([network.predict(block) for block in np.array_split(u, 50)])


def proposal_for(network: Network, dim: int, rng: np.random.Generator) -> Proposal:
    """At the groups of the worst 0.2% of plain samples, and at the origin."""
    u = rng.standard_normal((SAMPLES // 2, dim))
    groups = KMeans(REGIONS, n_init=2, random_state=0).fit(u[np.argsort(network(u))[-len(u) // 500 :]])
    shares = np.bincount(groups.labels_) / len(groups.labels_)
    return Proposal(np.vstack([np.zeros(dim), groups.cluster_centers_]), np.r_[0.1, 0.9 * shares])


def reference(name: str) -> dict[str, float]:
    from nonlinear.catalogue import MODELS

    model, rng = MODELS[name], np.random.default_rng(0)
    dim, (wide, near, last) = model.with_peak().space.dim, CALLS["deck" if model.deck else "script"]
    u = WIDE * rng.standard_normal((wide, dim))
    y = scores(model, u)
    more = proposal_for(fitted(u, y), dim, rng).sample(near, rng)
    u, y = np.vstack([u, more]), np.r_[y, scores(model, more)]
    network = fitted(u, y)
    band = 2 * np.quantile(np.abs(network(u) - y)[np.abs(y) < 0.2], 0.8)

    proposal = proposal_for(network, dim, rng)
    u = proposal.sample(SAMPLES, rng)
    weights, predicted = proposal.weights(u), network(u)
    near_the_limit = weights / (1 + (predicted / band) ** 4)
    chances = np.minimum(last * (0.85 * near_the_limit / near_the_limit.sum() + 0.15 / SAMPLES), 1)
    called = rng.random(SAMPLES) < chances
    terms = (predicted >= 0).astype(float)
    terms[called] += ((scores(model, u[called]) >= 0) - terms[called]) / chances[called]
    pf = float(np.mean(weights * terms))
    return {"pf": float(f"{pf:.4g}"), "cov": round(float(np.std(weights * terms) / SAMPLES**0.5 / pf), 4)}


if __name__ == "__main__":
    names, found = sys.argv[1:] or list(MODELS), json.loads(REFERENCES.read_text()) if sys.argv[1:] else {}
    for name, own in zip(names, Parallel(2, return_as="generator")(map(delayed(reference), names)), strict=True):
        found[name] = own
        print(name, own, flush=True)
        REFERENCES.write_text(json.dumps(found, indent=1) + "\n")
