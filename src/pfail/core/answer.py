"""The sentence with which a run's page opens."""

import math

from pfail.core.findings import Findings
from pfail.core.over_time import passing_text, targets_of, unit_of_time
from pfail.core.verdict import State, Verdict, barring, interval_of, is_mostly_unsolved
from pfail.problem.outputs import UNNAMED

_LONGEST_NAME = 60


def answer_of(result: Findings, verdict: Verdict, shares: dict[str, float | None]) -> str:
    """`shares` are the checks', with the governing one first. A run in doubt has no answer but that."""
    if barring(verdict.doubts) or not (interval_of(result) and math.isfinite(result.beta)):
        return ""
    curves, unit = result.details.get("over_time", {}), unit_of_time(result.analysis)
    until = f" up to t = {curves['t'][-1]:g}{unit}" if curves else ""
    passed = [
        f"the {kind} β {passing_text(curves, beta, kind, unit)}"
        for kind, beta in (targets_of(curves, verdict.target_beta) if curves else {}).items()
    ]
    if passed:
        parts = passed
    elif verdict.target_beta is None:
        parts = [f"the probability of failure{until} is {result.pf:.3g} (β = {result.beta:.2f})"]
    else:
        parts = [f"β is {result.beta:.2f} against {verdict.target_beta:g}"]
    governing = next(iter(shares))
    if is_mostly_unsolved(result):
        parts.append("most failures are calls in which the solver gave no answer")
    elif governing != UNNAMED and (len(shares) == 1 or shares[governing]):
        parts.append(f"the check '{governing[:_LONGEST_NAME]}' governs")
    text = ", and ".join(parts)
    return f"{text[0].upper()}{text[1:]}." if verdict.state is State.NO_TARGET else f"{verdict.headline[:-1]}: {text}."
