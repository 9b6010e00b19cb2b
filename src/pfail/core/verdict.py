"""What a result shows about a target. The verdict is never stronger than the evidence."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

import scipy

from pfail.common.errors import Remark
from pfail.core.findings import Findings
from pfail.core.over_time import passing, passing_text

NOT_CONVERGED = {
    "budget": "The budget ran out first.",
    "stalled": "The method stalled.",
    "waiting": "Solver calls are still owed.",
    "unchecked": "Pf is the word of a surrogate of earlier calls. No solver call has checked it.",
}
NEGLIGIBLE_SHARE = 0.01  # of Pf
_SAYS_NOTHING = (0.0, 1.0)


class State(StrEnum):
    MET = "met"
    NOT_MET = "not met"
    UNCONFIRMED = "cannot be confirmed"
    NO_TARGET = "no target"
    MIXED = "mixed"
    """Over the values of a sweep."""

    @property
    def predicate(self) -> str:
        return str(self) if self is State.UNCONFIRMED else f"is {self}"


class Doubt(NamedTuple):
    label: str
    text: str
    bars_a_verdict: bool = True


@dataclass(frozen=True)
class Verdict:
    """The `headline` and the `doubts` go before any figure, and the `reason` after."""

    state: State
    headline: str
    doubts: list[Doubt] = field(default_factory=list)
    reason: str = ""
    target_beta: float | None = None


def barring(doubts: list[Doubt]) -> list[Doubt]:
    return [doubt for doubt in doubts if doubt.bars_a_verdict]


def has_estimate(result: Findings) -> bool:
    """A search that found nothing gives 0 or 1 with an interval from 0 to 1."""
    return result.pf >= 0 and not (result.pf in _SAYS_NOTHING and result.ci == _SAYS_NOTHING)


def interval_of(result: Findings) -> tuple[float, float] | None:
    return None if result.ci == _SAYS_NOTHING else result.ci


def unsolved_share(result: Findings) -> float:
    """Of the failures, the part in which the solver gave no answer; 0 if that is negligible."""
    share = 1 - result.bounds[0] / result.bounds[1] if result.bounds[1] > 0 else 0.0
    return share if share > NEGLIGIBLE_SHARE else 0.0


def is_mostly_unsolved(result: Findings) -> bool:
    return unsolved_share(result) >= 0.5


def why_unsettled(result: Findings) -> str:
    """For a stop that is `NOT_CONVERGED`."""
    return "no solver call has checked it" if result.stop == "unchecked" else "the run did not converge"


def doubts_of(result: Findings) -> list[Doubt]:
    doubts = []
    if result.stop in NOT_CONVERGED:
        doubts.append(
            Doubt("Not checked" if result.stop == "unchecked" else "Not converged", NOT_CONVERGED[result.stop])
        )
    if not has_estimate(result):
        doubts.append(Doubt("No estimate", "The run ended before it had one."))
    elif not interval_of(result):
        why = "The run ended before it had one." if result.ci else "This method's error is unknown, and can be large."
        doubts.append(Doubt("No error bar", why))
    if result.failed_calls:
        text = f"The solver gave no answer in {result.failed_calls:,} of {result.calls:,} calls."
        doubts.append(Doubt("Failed calls", f"{text} The estimate counts such points as failures.", False))
    has_warned = any(not isinstance(warning, Remark) for warning in result.warnings)
    if has_warned and not barring(doubts):
        doubts.append(Doubt("Open warning", "A warning below puts the figures in doubt."))
    return doubts


def annual_shortfall(result: Findings) -> str:
    """Empty, unless the annual β may fall under a target of its own. No call has verified that curve."""
    curves = result.details.get("over_time") or {}
    target = curves.get("annual_target_beta")
    if target is None or passing(curves, "annual", target)["ci"][0] is None:
        return ""
    return f"the annual β {passing_text(curves, target, 'annual')}"


def judge(result: Findings, target_beta: float | None) -> Verdict:
    doubts = doubts_of(result)
    if target_beta is None:
        return without_a_target(doubts)
    allowed = float(scipy.special.ndtr(-target_beta))
    asked = f"The target β = {target_beta:g} allows a Pf of at most {allowed:.3g}."
    if barring(doubts) or not result.ci:
        side = "under" if result.pf <= allowed else "over"
        leaning = f" The figure so far is {side} that, which proves nothing yet." if result.pf > 0 else ""
        state, reason = State.UNCONFIRMED, asked + (leaning if has_estimate(result) else "")
    elif result.ci[1] <= allowed:
        shortfall = annual_shortfall(result)
        state = State.UNCONFIRMED if shortfall else State.MET
        reason = f"{asked} The whole interval lies under that{f', but {shortfall}' if shortfall else ''}."
    elif result.ci[0] > allowed:
        state, reason = State.NOT_MET, f"{asked} The whole interval lies over that."
    else:
        are_collapses = (result.analysis or {}).get("on_failure") == "fail"
        is_from_failed_calls = not are_collapses and result.bounds[0] <= allowed < result.bounds[1]
        fix = "Fix the failed calls" if is_from_failed_calls else "Run on with a smaller cov"
        state, reason = State.UNCONFIRMED, f"{asked} That lies within the interval. {fix} to decide."
    return Verdict(state, f"The target {state.predicate}.", doubts, reason, target_beta)


def without_a_target(doubts: list[Doubt]) -> Verdict:
    if barring(doubts):
        return Verdict(State.UNCONFIRMED, "This result cannot be confirmed.", doubts)
    return Verdict(State.NO_TARGET, "Finished, with no target to judge it by.", doubts)
