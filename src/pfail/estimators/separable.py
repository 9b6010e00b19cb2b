"""Separable Monte Carlo, plain (SMC) and with importance sampling (ImpSMC): every response meets every capacity."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from pfail.common.errors import InputError, one_of, real
from pfail.common.types import Array
from pfail.core.estimator import ALL_FAIL_SAMPLES, NO_FAILURE, Estimate, Estimator, error_bar, rule_of_three
from pfail.estimators.average import POOR_WEIGHTS
from pfail.estimators.batches import next_batch, rows_that_fit
from pfail.estimators.design_point import DEFAULT_STARTS
from pfail.estimators.pair_sums import BlockPairs, PairSums, SortedPairs, variance
from pfail.estimators.planning import MAX_BLOCK_PAIRS, MAX_CAPACITIES, cheapest_ratio, pairs_in_blocks
from pfail.estimators.proposals import Centres, Proposal, Standard, at_design_points
from pfail.problem.limit_state import LimitState
from pfail.variables.mixture import Mixture, effective_size, fit_mixture, normalised

_DEFAULT_RATIO = 100.0
_FIRST, _ENOUGH = 30, 160


@dataclass(frozen=True, kw_only=True)
class SMC(Estimator):
    """`n` responses against `m` capacities.

    In place of `m`, give `ratio` (M/N, 100 by default), or `cost_ratio` (how many capacity samples one response costs)
    to have the cheapest ratio chosen as the run goes.
    """

    name: ClassVar[str] = "smc"
    cap: ClassVar[int] = 20_000_000
    _patience: ClassVar[int] = 200_000
    n: int | None = None
    m: int | None = None
    ratio: float | None = None
    cost_ratio: float | None = None

    def __post_init__(self) -> None:
        self._whole("n", 2, MAX_CAPACITIES)
        self._whole("m", 2, MAX_CAPACITIES)
        if sum(given is not None for given in (self.m, self.ratio, self.cost_ratio)) > 1:
            raise InputError("Give only one of m, ratio and cost_ratio.")
        for name in ("ratio", "cost_ratio"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, real(name, getattr(self, name), 0))
        if self.n and self.ratio and self.n * self.ratio > MAX_CAPACITIES:
            raise InputError(
                f"n × ratio is {self.n * self.ratio:,.0f} capacity samples; the limit is {MAX_CAPACITIES:,}."
            )

    def estimates(self, state: LimitState, rng: np.random.Generator) -> Iterator[Estimate]:
        state.require_separable(type(self).__name__)
        is_sorted = not pairs_in_blocks(state.problem)
        if not is_sorted and self.n and self.n * self._capacities(state, self.n, None, is_sorted) > MAX_BLOCK_PAIRS:
            raise InputError(
                f"With a margin or a system, n × m is limited to {MAX_BLOCK_PAIRS:.0e}. Lower one of them."
            )
        own_rng, response_rng, capacity_rng = rng.spawn(3)
        centres, responses, capacities = self._proposals(state, own_rng)
        for estimate in self._sample(state, centres, (responses, capacities), (response_rng, capacity_rng)):
            yield replace(estimate, ready=False) if centres.overlook_failed_calls(state) else estimate
            if self.n is None and centres.overlook_failed_calls(state):
                centres, responses, capacities = _split(state, centres.with_the_median(), "standard", 1.0)
                yield from self._sample(state, centres, (responses, capacities), (response_rng, capacity_rng))
                return

    def _sample(
        self,
        state: LimitState,
        centres: Centres,
        proposals: tuple[Proposal, Proposal],
        rngs: tuple[np.random.Generator, np.random.Generator],
    ) -> Iterator[Estimate]:
        (responses, capacities), (response_rng, capacity_rng) = proposals, rngs
        is_sorted = not pairs_in_blocks(state.problem)
        pairs = SortedPairs() if is_sorted else BlockPairs(state.modes, state.checked_margin, state.fails, state.causes)
        n, m, terms = 0, 0, None
        while size := next_batch(state, n, self.n, _FIRST):
            s, ws = _responses(state, responses, size, response_rng)
            n += size
            for _ in range(2 if self.cost_ratio else 1):  # the second pass knows what the first one's terms ask for
                more = max(self._capacities(state, n if self.cost_ratio else self.n or n, terms, is_sorted) - m, 0)
                pairs.add(s, ws, *_capacities(state, capacities, more, capacity_rng))
                m, s, ws, sums = m + more, s[:0], ws[:0], pairs.sums()
                terms = sums.terms() if n > 1 else None
            state.capacity_samples = m if state.dim > state.response_dim else 0
            notes = replace(centres, warnings=centres.warnings_for(state))
            estimate = self._estimate(sums, pairs.causes(sums), notes, not is_sorted and n * m > MAX_BLOCK_PAIRS)
            yield estimate
            if estimate.stalled:
                return

    def _proposals(self, state: LimitState, rng: np.random.Generator) -> tuple[Centres, Proposal, Proposal]:
        return _split(state, Centres(np.zeros((1, state.dim)), np.ones(1)), "standard", 1.0)

    def _capacities(self, state: LimitState, n: int, terms: tuple[float, float, float] | None, is_sorted: bool) -> int:
        if state.dim == state.response_dim:
            return 2  # a constant capacity: two copies of it make every formula exact
        if self.m:
            return self.m
        ratio = self.ratio or (cheapest_ratio(*terms, self.cost_ratio) if self.cost_ratio and terms else _DEFAULT_RATIO)
        most = MAX_CAPACITIES if self.ratio or self.cost_ratio else max(n, 2_000_000 if is_sorted else 20_000)
        return int(min(max(round(ratio * n), 2), most))

    def _estimate(self, sums: PairSums, causes: Array, centres: Centres, too_many: bool) -> Estimate:
        n, m, pf, open_ended = sums.n, sums.m, min(sums.pf, 1.0), self.n is None
        details: dict[str, Any] = {"n": n, "m": m, **centres.details}
        if not pf or n < 2:
            warnings = [NO_FAILURE + "Take more samples, or use the method 'adaptive'."] if not pf else []
            stalled = open_ended and (n >= self._patience or too_many)
            return Estimate(
                pf=pf,
                ci=(0.0, 1.0 if pf else rule_of_three(min(n, m) if m > 2 else n)),
                stalled=stalled,
                warnings=warnings,
                details=details,
            )
        phi1, phi2, xi12 = sums.terms()
        total, effective = float(variance(phi1, phi2, xi12, n, m)), effective_size(sums.rows)
        if xi12 > 0:  # few failing capacities are as weak a base as few failing responses
            effective = min(effective, m * pf**2 / (xi12 + pf**2))
        # Widely scattered terms are skewed, and a few show too little scatter exactly when their mean is low.
        least = _FIRST if phi2 < 0.135 * pf**2 else _ENOUGH
        poor = effective < min(10, 0.3 * n)
        has_all_capacities = m == (self.m or MAX_CAPACITIES)
        starved = open_ended and n >= 1000 and (too_many or (has_all_capacities and xi12 / m > 0.98 * total > 0))
        total, ci = error_bar(pf, total, max(effective - 1, 2), n)
        return Estimate(
            pf=pf,
            variance=total,
            ci=ci,
            ready=n >= least and effective >= 15 and (pf < 1 or n >= ALL_FAIL_SAMPLES),
            stalled=starved,
            causes=causes,
            warnings=centres.warnings
            + ([POOR_WEIGHTS.format(effective, n)] if poor else [])
            + (
                [f"More responses cannot help with {m:,} capacities. Change m, or use the method 'adaptive'."]
                if starved
                else []
            ),
            details=details | {"phi1": phi1, "phi2": phi2, "xi12": xi12, "term_errors": _term_errors(sums)},
        )


@dataclass(frozen=True, kw_only=True)
class ImpSMC(SMC):
    """SMC with both sides sampled near failure.

    The `proposal` is normal about the design points, in "standard" or "physical" space; or it is "adaptive", learnt
    from its own samples with no design point. `spread` and `starts` are as for importance sampling.
    """

    name: ClassVar[str] = "impsmc"
    needs_slopes: ClassVar[bool] = True
    cap: ClassVar[int] = 1_000_000
    _patience: ClassVar[int] = 3000
    proposal: str = "standard"
    spread: float = 1.0
    starts: int = DEFAULT_STARTS

    def __post_init__(self) -> None:
        super().__post_init__()
        self._whole("starts", most=1000)
        one_of("proposal", self.proposal, ("standard", "physical", "adaptive"))
        real("spread", self.spread, 0.7, 100)

    def _proposals(self, state: LimitState, rng: np.random.Generator) -> tuple[Centres, Proposal, Proposal]:
        if self.proposal == "adaptive":
            return _adapted(state, rng)
        return _split(state, at_design_points(state, self.starts), self.proposal, self.spread)


def _split(state: LimitState, centres: Centres, kind: str, spread: float) -> tuple[Centres, Proposal, Proposal]:
    own = state.response_dim
    return (
        centres,
        centres.proposal(state, kind, spread, slice(own)),
        centres.proposal(state, kind, spread, slice(own, None)),
    )


def _responses(state: LimitState, proposal: Proposal, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
    u, log_weights = proposal.draw(n, rng)
    s, possible = np.zeros((n, state.modes)), log_weights > -np.inf
    s[possible] = state.response(u[possible])
    s[~possible] = s[possible][0] if possible.any() else 0  # any value serves at weight 0
    return s, np.exp(log_weights)


def _capacities(state: LimitState, proposal: Proposal, m: int, rng: np.random.Generator) -> tuple[Array, Array]:
    r, weights, block = np.empty((m, state.modes)), np.empty(m), min(rows_that_fit(state.dim), 16384)
    for start in range(0, m, block):
        u, log_weights = proposal.draw(min(block, m - start), rng)
        r[start : start + block], weights[start : start + block] = state.capacity_alone(u), np.exp(log_weights)
    return r, weights


def _term_errors(sums: PairSums) -> dict[str, float]:
    """Relative standard errors from the scatter among the responses, which are the scarce side."""
    rows = sums.rows / sums.rows.mean()
    spread, deviations = rows.std() / math.sqrt(sums.n), (rows - 1) ** 2
    phi2 = deviations.std() / math.sqrt(sums.n) / deviations.mean() if deviations.any() else 0.0
    return {
        "phi1": float((rows**2).std() / (rows**2).mean() / math.sqrt(sums.n)),
        "phi2": float(phi2),
        "xi12": float(2 * spread),
    }


def _adapted(state: LimitState, rng: np.random.Generator) -> tuple[Centres, Proposal, Proposal]:
    """Cross-entropy steps on the pairs: each side moves to its samples that take part in the lowest margins."""
    dims = state.response_dim, state.dim - state.response_dim
    sizes, rounds, arrived = (min(150 + 10 * dims[0], 4000), 1000 if dims[1] else 1), 0, 0
    mixtures = [Mixture.at(np.zeros((1, dim))) for dim in dims]
    while arrived < 2 and rounds < 25:
        (us, log_ws), (ur, log_wr) = (
            Standard(mixture).draw(size, rng) for mixture, size in zip(mixtures, sizes, strict=True)
        )
        margins = state.checked_margin(state.capacity_alone(ur)[None], state.response(us)[:, None])
        levels = state.level(margins.reshape(-1, state.modes)).reshape(sizes)
        threshold = max(np.quantile(levels, 0.2, method="lower"), 0.0)
        elite = (levels < threshold) | (levels <= 0)
        rounds, arrived = rounds + 1, arrived + (threshold == 0)
        if not elite.any():
            continue
        ws, wr = normalised(log_ws), normalised(log_wr)
        for side, (u, weights) in enumerate(((us, ws * (elite @ wr)), (ur, wr * (ws @ elite)))):
            if dims[side] and weights.any():
                fitted = fit_mixture(u, weights**0.8, rng, most=6, narrowest=1.0)
                mixtures[side] = Mixture.blend((0.9, fitted), (0.1, Mixture.wide(dims[side])))
    notes = Centres(np.zeros((1, state.dim)), np.ones(1), {"adaptation_rounds": rounds})
    return notes, Standard(mixtures[0]), Standard(mixtures[1])
