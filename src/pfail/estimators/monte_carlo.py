"""Plain Monte Carlo."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy.special import betaincinv

from pfail.common.errors import Remark
from pfail.common.types import Array
from pfail.core.estimator import ALL_FAIL_SAMPLES, NO_FAILURE, Estimate, Estimator
from pfail.estimators import weighted
from pfail.problem.limit_state import LimitState

_KEPT = 100_000  # responses kept for quantiles and the histogram
_QUANTILES = (0.001, 0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99, 0.999)


def binomial_interval(failures: int, n: int) -> tuple[float, float]:
    """Clopper and Pearson's exact 95% interval."""
    low = betaincinv(failures, n - failures + 1, 0.025) if failures else 0.0
    return float(low), float(betaincinv(failures + 1, n - failures, 0.975)) if failures < n else 1.0


_EXACT_BOUND = Remark(NO_FAILURE + "Take more samples, or use the method 'adaptive' or 'subset'.")


@dataclass(frozen=True, kw_only=True)
class MonteCarlo(Estimator):
    """`n` samples of the inputs as they are, or as many as the target needs."""

    name: ClassVar[str] = "mc"
    cap: ClassVar[int] = 100_000_000
    takes_evidence: ClassVar[bool] = True
    n: int | None = None

    def __post_init__(self) -> None:
        self._whole("n")

    @staticmethod
    def required_n(pf: float, cov: float) -> int:
        """The samples that estimate `pf` to the coefficient of variation `cov`."""
        return math.ceil((1 - pf) / (pf * cov**2))

    def estimates(self, state: LimitState, rng: np.random.Generator) -> Iterator[Estimate]:
        if state.problem.evidence:
            yield from weighted.estimates(state, rng, self.n)
            return
        stream, total = _Stream(state, int(rng.integers(2**63))), _Total(state)
        # With no failure in a hundredth of the budget, the rest of it could not give a useful estimate either.
        patience = math.inf if self.n else max(1_000_000, state.calls.affordable(10**15) // 100)
        while total.n != self.n:
            size = max(100, total.n // 20) if self.n is None else max(1000, 3 * total.n)
            size = stream.aligned(total.n, state.calls.width * math.ceil(size / state.calls.width))
            size = state.calls.affordable(size if self.n is None else min(size, self.n - total.n))
            for part in state.calls.map(stream.solve, stream.spans(total.n, total.n + size)):
                total.add(*part)
            estimate = total.estimate()
            if estimate.pf == 0 and total.n >= patience:
                yield replace(estimate, stalled=True, complete=None)
                return
            yield estimate


class _Stream:
    """One fixed sequence of samples, in blocks with seeds of their own so that any worker can draw any block."""

    def __init__(self, state: LimitState, seed: int) -> None:
        self._state, self._seed = state, seed
        self._size = 2 ** int(np.clip(math.log2(300_000 / max(state.response_dim, state.dim / 8)), 7, 15))
        self._block = functools.lru_cache(1)(self._draw)
        # Freeing one large array makes glibc keep freed memory. Threads would otherwise fault every block in anew.
        np.empty(3_000_000)

    def aligned(self, start: int, size: int) -> int:
        """Large batches end with a block, and hold enough of them to share among the workers."""
        if size < self._size:
            return size
        return (min(size, 512 * self._size) + start) // self._size * self._size - start

    def spans(self, start: int, stop: int) -> list[tuple[int, int]]:
        edges = [start, *range((start // self._size + 1) * self._size, stop, self._size), stop]
        return list(zip(edges[:-1], edges[1:], strict=True))

    def solve(self, span: tuple[int, int]) -> tuple[int, Array, Array, tuple[Array, Array] | None]:
        """(samples, counts of causes, the response's count, mean and squared deviations, S and R if kept)."""
        state, (index, offset), n = self._state, divmod(span[0], self._size), span[1] - span[0]
        u = (self._draw if n == self._size else self._block)(index)[offset : offset + n]
        s, r = state.response(u), state.capacity(u)
        margins = state.checked_margin(r, s)
        causes = state.causes(margins[state.fails(margins)]).sum(axis=0)
        solved = s[~np.isnan(s[:, 0]), 0] if causes[1] else s[:, 0]
        mean = solved.mean() if solved.size else 0.0
        with np.errstate(over="ignore"):
            deviations = solved - mean
            moments = np.array([solved.size, mean, np.einsum("i,i", deviations, deviations)])
        return n, causes, moments, (solved, r[:, 0]) if span[0] < _KEPT else None

    def _draw(self, index: int) -> Array:
        """A variable at a time, response first: columns are contiguous, and a new capacity keeps the same calls."""
        rng = np.random.Generator(np.random.SFC64([self._seed, index]))
        return rng.standard_normal((self._state.dim, self._size)).T


class _Total:
    def __init__(self, state: LimitState) -> None:
        self._state, self.n = state, 0
        self._causes = np.zeros(2 + state.modes, dtype=int)
        self._solved, self._mean, self._squares = 0.0, 0.0, 0.0
        self._kept: list[tuple[Array, Array]] = []

    def add(self, n: int, causes: Array, moments: Array, kept: tuple[Array, Array] | None) -> None:
        self.n, self._causes = self.n + n, self._causes + causes
        self._kept += [kept] if kept else []
        count, mean, squares = moments.tolist()
        share, shift = count / max(self._solved + count, 1), mean - self._mean
        self._squares += squares + shift * shift * self._solved * share  # Chan's update, which does not cancel
        self._solved, self._mean = self._solved + count, self._mean + shift * share
        self._state.capacity_samples = self.n if self._state.space.capacity_names else 0

    def estimate(self) -> Estimate:
        failures, n = int(self._causes[0]), self.n
        pf = failures / n
        estimate = Estimate(
            pf=pf,
            variance=pf * max(1 - pf, 1 / n) / n if failures else None,
            ci=binomial_interval(failures, n),
            ready=failures >= 10 and (failures < n or n >= ALL_FAIL_SAMPLES),
            causes=self._causes,
            warnings=[] if failures else [_EXACT_BOUND],
            details={"n": n, "failures_seen": failures},
        )
        return replace(estimate, complete=lambda: replace(estimate, details=estimate.details | self._describe(pf)))

    def _describe(self, pf: float) -> dict[str, Any]:
        s, r = (np.concatenate(part) for part in zip(*self._kept, strict=True))
        details: dict[str, Any] = {
            "required_n": {f"{cov:g}": MonteCarlo.required_n(pf, cov) for cov in (0.1, 0.05, 0.02, 0.01) if pf}
        }
        if s.size:
            sign = self._state.signs[0]
            ordered = np.sort(sign * s)
            quantiles = ordered[np.round(np.array(_QUANTILES) * (s.size - 1)).astype(int)]
            edges = np.linspace(ordered[0], ordered[-1], 51)
            details["response"] = {
                "mean": sign * self._mean,
                "std": math.sqrt(self._squares / max(self._solved - 1, 1)),
                "quantiles": dict(zip(map(str, _QUANTILES), quantiles, strict=True)),
                "histogram": {"edges": edges, "counts": np.diff(np.r_[np.searchsorted(ordered, edges[:-1]), s.size])},
            }
            details["densities"] = self._state.densities(s[:20_000], r[:20_000])
        return details
