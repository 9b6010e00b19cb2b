"""What subset simulation and sequential importance sampling share: Markov chains, their error, and repeated runs."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pfail.common.errors import InputError
from pfail.common.types import Array
from pfail.core.estimator import NO_FAILURE, Estimate, error_bar, interval, rule_of_three
from pfail.problem.limit_state import LimitState
from pfail.variables.mixture import Mixture

DEFAULT_SIZE = 1000
MAX_NUMBERS = 10**8
_ACCEPTANCE = 0.44
_LAG = 2
Guides = list[tuple[Mixture, Array]]
"""Mixtures, each with a mask of the chains that it serves."""


@dataclass(frozen=True)
class Population:
    u: Array
    margins: Array
    g: Array

    @classmethod
    def at(cls, state: LimitState, u: Array) -> "Population":
        margins = state.margins(u)
        return cls(u, margins, state.level(margins))

    def __getitem__(self, rows: Array | slice) -> "Population":
        return Population(self.u[rows], self.margins[rows], self.g[rows])

    def moved_to(self, other: "Population", accepted: Array) -> "Population":
        rows = accepted[:, None]
        return Population(
            np.where(rows, other.u, self.u),
            np.where(rows, other.margins, self.margins),
            np.where(accepted, other.g, self.g),
        )


class Mover:
    """One Markov move of all chains at once, which keeps φ(u) times a likelihood.

    "conditional" draws each candidate correlated with its state by `rho`, or tunes that if it is None.
    "modified" is Au and Beck's Metropolis step, a component at a time. "metropolis" is the plain random walk.
    Given `guides`, every other candidate is drawn from the chain's own guide, so it can jump between regions.
    """

    def __init__(self, state: LimitState, sampler: str, rho: float | None, rng: np.random.Generator) -> None:
        self._state, self._sampler, self._tunes, self._rng = state, sampler, rho is None, rng
        self._step = math.sqrt(1 - (0.8 if rho is None else rho) ** 2)

    def run(
        self,
        seeds: Population,
        n: int,
        log_likelihood: Callable[[Array], Array],
        skipped: int,
        guides: Guides | None = None,
    ) -> tuple[Population, Array]:
        """`n` states, and each one's chain. The first `skipped` states of a chain, counting its seed, are left out."""
        count, current, kept = len(seeds.g), seeds, []
        for step in range(skipped + math.ceil(n / count)):
            current = current[: n - count * max(step - skipped, 0)]
            current = self._move(current, log_likelihood, guides if step % 2 else None) if step else current
            if step >= skipped:
                kept.append(current)
        states = Population(*(np.concatenate([getattr(part, name) for part in kept]) for name in ("u", "margins", "g")))
        return states, np.arange(n) % count

    def _move(self, current: Population, log_likelihood: Callable[[Array], Array], guides: Guides | None) -> Population:
        u, rng = current.u, self._rng
        prior: Array | float = 0.0
        if guides:
            candidate, prior = np.empty_like(u), np.empty(len(u))
            for guide, chains in guides:
                rows = np.flatnonzero(chains[: len(u)])
                candidate[rows] = guide.sample(len(rows), rng)
                prior[rows] = guide.log_weights(candidate[rows]) - guide.log_weights(u[rows])
        elif self._sampler in ("conditional", "guided"):
            candidate = math.sqrt(1 - self._step**2) * u + self._step * rng.standard_normal(u.shape)
        elif self._sampler == "modified":
            candidate = u + rng.uniform(-1, 1, u.shape)
            candidate = np.where(
                -rng.standard_exponential(u.shape) < 0.5 * (u * u - candidate * candidate), candidate, u
            )
        else:
            candidate = u + rng.standard_normal(u.shape)
            prior = 0.5 * (u * u - candidate * candidate).sum(axis=1)
        proposed = Population.at(self._state, candidate)
        accepted = -rng.standard_exponential(len(u)) < log_likelihood(proposed.g) - log_likelihood(current.g) + prior
        if self._tunes and not guides:
            gain = min(1.0, math.sqrt(len(u) / 200))
            self._step = min(
                max(self._step * math.exp(gain * (np.count_nonzero(accepted) / len(u) - _ACCEPTANCE)), 1e-3), 1.0
            )
        return current.moved_to(proposed, accepted)


@dataclass
class Genealogy:
    """Each level's weights, and the sample of the level before from which each of its own descends."""

    weights: list[Array] = field(default_factory=list)
    chains: list[Array] = field(default_factory=list)
    seeds: list[Array] = field(default_factory=list)

    def relative_variance(self) -> float:
        """Of the product of the levels' mean weights, with correlation within chains and between nearby levels.

        Grouping a level's weights by their ancestor chain some levels back gives the variance of the product over
        those levels (Chan and Lai 2013). Going back only a fixed lag (Olsson and Douc 2019) keeps enough ancestors.
        """
        last, total = len(self.weights) - 1, 0.0
        for start in range(last + 1):
            end = min(start + _LAG, last)
            total += self._between(start, end) - (self._between(start + 1, end) if start < end else 0.0)
        independent = sum(weights.var() / weights.mean() ** 2 / len(weights) for weights in self.weights)
        return max(total, independent)

    def _between(self, start: int, end: int) -> float:
        shares = self.weights[end] / self.weights[end].sum()
        for level in range(end, start, -1):
            # An ancestor counts for its own weight, and for what its chains did beyond their due.
            surplus, before = np.bincount(self.chains[level], shares - 1 / len(shares)), self.weights[level - 1]
            shares = before / before.sum() + np.bincount(self.seeds[level], surplus, len(before))
        chains = self.chains[start]
        shares, expected = np.bincount(chains, shares), np.bincount(chains) / len(chains)
        return float(((shares - expected) ** 2).sum() / max(1 - shares @ shares, 0.2))


@dataclass(frozen=True)
class Pass:
    """One run from the inputs' own density down to failure; or, with no `causes`, the way so far."""

    pf: float
    relative_variance: float
    levels: list[dict[str, Any]]
    causes: Array | None = None


def repeated(state: LimitState, n: int | None, one_pass: Callable[[int], Iterator[Pass]]) -> Iterator[Estimate]:
    """One pass of `n` samples a level, or independent passes without end, averaged by their sizes."""
    if (n or DEFAULT_SIZE) * state.dim > MAX_NUMBERS:
        raise InputError(f"n × variables is limited to {MAX_NUMBERS:.0e}, since a level is held in memory. Lower n.")
    sizes: list[int] = []
    passes: list[Pass] = []
    while not (passes and n):
        size = n or min(max(DEFAULT_SIZE, sum(sizes) // 8), max(DEFAULT_SIZE, 2_000_000 // state.dim))
        for latest in one_pass(size):
            if latest.causes is None and not passes:
                yield _so_far(latest, size, stalled=False)
        if latest.causes is None and not passes:
            yield _so_far(latest, size, stalled=True)
            return
        sizes.append(size)
        passes.append(latest)
        yield _pooled(np.array(sizes), passes)


def _so_far(latest: Pass, size: int, stalled: bool) -> Estimate:
    """The probability of the last level reached bounds Pf."""
    high = max(interval(latest.pf, latest.pf**2 * latest.relative_variance)[1], 1e-300)
    advice = "Check the model, or use the method 'adaptive'." if stalled else "The levels had not reached it yet."
    high *= rule_of_three(size) if stalled and len(latest.levels) < 2 else 1
    return Estimate(
        pf=0.0, ci=(0.0, high), stalled=stalled, warnings=[NO_FAILURE + advice], details={"levels": latest.levels}
    )


def _pooled(sizes: Array, passes: list[Pass]) -> Estimate:
    shares, count = sizes / sizes.sum(), len(passes)
    values = np.array([each.pf if each.causes is not None else 0.0 for each in passes])
    pf = float(shares @ values)
    relative = float(shares**2 @ [each.relative_variance for each in passes])
    if count > 4:  # by now the scatter of the passes is evidence too
        relative = max(relative, float(shares**2 @ (values / pf - 1) ** 2) * count / (count - 1))
    variance, ci = error_bar(pf, relative * pf**2, 30 * count, int(sizes.sum()))
    return Estimate(
        pf=min(pf, 1.0),
        variance=variance,
        ci=ci,
        ready=True,
        causes=sum(
            share * each.pf * each.causes for share, each in zip(shares, passes, strict=True) if each.causes is not None
        ),  # type: ignore[arg-type]
        warnings=(
            ["With so few samples a level, the estimate is biased and its CoV rough. Raise n to 500 or more."]
            if sizes[0] < 100
            else []
        ),
        details={"levels": passes[0].levels, "passes": count},
    )


def deepest(n: int) -> float:
    """The probability at which a pass gives up. Tiny levels stray far below the truth before they find failure."""
    return 1e-20 if n >= 100 else 1e-150
