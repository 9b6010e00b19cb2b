"""Subset simulation (Au and Beck 2001)."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pfail.common.errors import one_of, real
from pfail.common.types import Array
from pfail.core.estimator import Estimate, Estimator
from pfail.estimators.chains import Genealogy, Mover, Pass, Population, deepest, repeated
from pfail.problem.limit_state import LimitState


@dataclass(frozen=True, kw_only=True)
class Subset(Estimator):
    """Pf as a product of conditional probabilities near `p0`, from `n` samples a level.

    The `sampler` is "conditional", tuned as it goes unless `rho` is given, or "modified" Metropolis.
    Without `n`, independent passes are averaged until the target is met.
    """

    name: ClassVar[str] = "subset"
    cap: ClassVar[int] = 10_000_000
    n: int | None = None
    p0: float = 0.1
    sampler: str = "conditional"
    rho: float | None = None

    def __post_init__(self) -> None:
        self._whole("n", 4)
        real("p0", self.p0, 0, 0.9)
        one_of("sampler", self.sampler, ("conditional", "modified"))
        real("rho", 0.5 if self.rho is None else self.rho, 0, 1)

    def estimates(self, state: LimitState, rng: np.random.Generator) -> Iterator[Estimate]:
        return repeated(state, self.n, functools.partial(self._pass, state, rng))

    def _pass(self, state: LimitState, rng: np.random.Generator, n: int) -> Iterator[Pass]:
        mover, family = Mover(state, self.sampler, self.rho, rng), Genealogy([], [np.arange(n)], [np.arange(n)])
        samples = Population.at(state, rng.standard_normal((n, state.dim)))
        wanted = min(max(round(self.p0 * n), 2), n - 1)
        probability, stuck = 1.0, 0
        levels: list[dict[str, Any]] = []
        while stuck < max(5, 2000 // n) and probability > deepest(n):
            threshold = _threshold(samples.g, wanted)
            inside = samples.g <= threshold
            family.weights.append(inside.astype(float))
            probability *= inside.mean()
            stuck += bool(inside.all())
            levels.append({"threshold": threshold, "probability": probability})
            if threshold == 0:
                yield Pass(
                    probability, family.relative_variance(), levels, state.causes(samples.margins[inside]).mean(axis=0)
                )
                return
            yield Pass(probability, len(levels) * 50 / n, levels[: 1 if probability == 1 else None])
            seeds = rng.permutation(np.flatnonzero(inside))
            family.seeds.append(seeds)
            log_likelihood = functools.partial(_within, threshold)
            samples, chains = mover.run(samples[seeds], n, log_likelihood, skipped=int(inside.all()))
            family.chains.append(chains)


def _within(threshold: float, g: Array) -> Array:
    return np.where(g <= threshold, 0.0, -np.inf)


def _threshold(g: Array, wanted: int) -> float:
    """Just under the first sample left out. Counting what then lies inside stays right when values tie."""
    first_out = float(np.partition(g, wanted)[wanted])
    return max(float(np.nextafter(first_out, -np.inf)) if g.min() < first_out else first_out, 0.0)
