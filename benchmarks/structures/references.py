"""Works out each structure's Pf by importance sampling, with no part of pfail but its distributions.

cd benchmarks && python -m structures.references
"""

import json
import sys

import numpy as np
from scipy.special import logsumexp

from structures import decks, formulas  # noqa: F401
from structures.structure import REFERENCES, STRUCTURES, Structure

PILOT, SAMPLES, BLOCK, REGIONS = 100_000, 1_000_000, 10_000, 24
MORE_SAMPLES = {"bundle": 40, "snap-through": 40}  # times; the floor's benchmark gets close to their references


def usages(structure: Structure, u: np.ndarray) -> np.ndarray:
    """Each place's demand over the limit."""
    problem = structure.with_peak()
    limit = problem.capacity.solve(problem.capacity_values(u)).values
    return structure.usage(structure.solve(**problem.response_values(u))) / limit


def reference(structure: Structure, rng: np.random.Generator) -> dict[str, float]:
    """The proposal has a unit normal at the mean of the worst 1% for each governing place, and one at the origin."""
    dim = structure.with_peak().space.dim
    u = rng.standard_normal((PILOT, dim))
    usage = np.vstack([usages(structure, block) for block in np.split(u, PILOT // BLOCK)])
    worst = np.argsort(usage.max(axis=1))[-PILOT // 100 :]
    region = usage[worst].argmax(axis=1) * min(REGIONS, usage.shape[1]) // usage.shape[1]
    groups = [u[worst[region == k]] for k in np.unique(region)]
    centres = np.array([np.zeros(dim), *(1.15 * group.mean(axis=0) for group in groups)])
    shares = np.array([0.15 * len(worst), *map(len, groups)]) / (1.15 * len(worst))
    terms = []
    for _ in range(MORE_SAMPLES.get(structure.name, 1) * SAMPLES // BLOCK):
        u = centres[rng.choice(len(centres), BLOCK, p=shares)] + rng.standard_normal((BLOCK, dim))
        weights = np.exp(-logsumexp(u @ centres.T - (centres**2).sum(axis=1) / 2, b=shares, axis=1))
        terms.append(np.mean(weights * (usages(structure, u).max(axis=1) >= 1)))
    pf = float(np.mean(terms))
    return {"pf": float(f"{pf:.4g}"), "cov": round(float(np.std(terms) / len(terms) ** 0.5 / pf), 4)}


if __name__ == "__main__":
    found = json.loads(REFERENCES.read_text()) if sys.argv[1:] else {}
    for name in sys.argv[1:] or STRUCTURES:
        found[name] = reference(STRUCTURES[name], np.random.default_rng(0))
        print(name, found[name], flush=True)
    REFERENCES.write_text(json.dumps(found, indent=1) + "\n")
