"""The warnings and remarks that the course of a run gives its result."""

import math
from collections.abc import Iterator
from typing import Any

from scipy.special import ndtr

from pfail.common.durations import spoken
from pfail.common.errors import Remark
from pfail.core.estimator import Estimate
from pfail.core.forecast import still_needed
from pfail.core.verdict import NEGLIGIBLE_SHARE
from pfail.pipeline.evaluator import Evaluator
from pfail.problem.problem import Problem
from pfail.variables.tabulated import Tabulated

_TAIL_THAT_MATTERS = 0.05  # of Pf

_MOSTLY = 0.25  # of Pf, from which failed calls change what the evidence says
_ALL_AT_ONCE = 0.999  # of Pf, at the first time

NO_WEIGHT = "little or no weight"


def of_time(problem: Problem, details: dict[str, Any], method: str, stop: str, pf: float) -> Iterator[str]:
    if problem.times is not None and method != "adaptive" and stop in ("target", "done") and pf > 0:
        yield Remark("This is Pf over all the times. The method 'adaptive' gives it for each.")
    curve = details.get("over_time", {}).get("cumulative_pf", ())
    if len(curve) > 1 and curve[0] >= _ALL_AT_ONCE * curve[-1]:
        yield Remark('Pf does not grow after the first time. If a load is drawn anew each time, give it size = "t".')


def of_the_coarse_model(details: dict[str, Any]) -> Iterator[str]:
    why = details.get("coarse_dropped")
    if why:
        yield Remark(f"The coarse model was dropped, since {why}. The answer holds, but it saved few calls or none.")


def of_failed_calls(problem: Problem, evaluator: Evaluator, share: float, bounds: tuple[float, float]) -> Iterator[str]:
    """They give that `share` of Pf."""
    if not evaluator.failed_calls:
        return
    first = evaluator.failures[0]
    if evaluator.unsettled_calls and share > NEGLIGIBLE_SHARE:
        yield "The budget left no room to try the last failed calls again, so they may have met an outage. Raise it."
    if evaluator.failed_calls == evaluator.calls:
        yield f"Every solver call failed, so this says nothing of the structure. Fix this first: {first['cause']}"
    elif evaluator.failures_are_decided:
        yield Remark(
            f"{evaluator.decided_calls:,} analyses stopped early, after a check had failed, so they count as failures."
        )
    elif share <= NEGLIGIBLE_SHARE:
        yield Remark(
            f"{evaluator.failed_calls:,} of {evaluator.calls:,} solver calls failed, at points that the estimate gives "
            f"{NO_WEIGHT}, such as {first['point']}: {first['cause']}. "
            "If the solver can also fail at likelier points, Pf may be too low: check with the method 'mc' or 'subset'."
        )
    elif problem.on_failure != "fail":
        yield Remark(
            f"{evaluator.failed_calls:,} solver calls failed, so Pf lies between {bounds[0]:.3g} (if they are safe) "
            f"and {bounds[1]:.3g} (if they are failures, as pf counts them). Fix the model there to narrow it."
        )
    evidence = problem.evidence
    if evidence and share > _MOSTLY and any(map(evidence.reads_the_solver, evidence.items)):
        yield (
            f"Failed calls give {share:.0%} of Pf. They are taken to agree with the evidence on the solver's outputs, "
            "so Pf may be far too high. Fix the model there, or give evidence on the variables that rules them out."
        )


def of_the_stop(estimate: Estimate, stop: str, evaluator: Evaluator, last_step: dict[str, Any]) -> Iterator[str]:
    needs = still_needed(last_step)
    forecast = f" The target needs {needs}." if needs else ""
    if stop == "waiting" and not math.isnan(estimate.pf):
        yield f"Calls are still owed, so this is not the answer yet.{forecast} Get them with pfail ask."
    if stop == "budget":
        wanted = [estimate, *estimate.further]
        is_trusted = all(each.ready and each.cov for each in wanted)
        reached = (
            f"at a CoV of {max(each.cov or 0 for each in wanted):.1%}"
            if is_trusted
            else "before the error could be trusted"
        )
        budget = (
            f"{spoken(evaluator.seconds)} of solver time"
            if evaluator.is_held_by_time
            else f"{evaluator.budget:,.0f} calls"
        )
        yield f"The budget of {budget} ran out {reached}.{forecast} Raise the budget to go on."


def of_tables(problem: Problem, pf: float) -> list[str]:
    """For each tabulated variable whose tail past its last row can matter."""
    remarks: list[str] = []
    for name, distribution in problem.space.random.items():
        table = distribution.marginal
        if isinstance(table, Tabulated) and table.exceedance[-1] > 0:
            past = float(ndtr(-table.to_standard(table.values[-1]))) * (distribution.size or 1)
            text = (
                f"'{name}' passes its table's last row, {table.values[-1]:g}, with a probability of "
                f"{min(past, 1):.2g}, "
                "so Pf may rest on values past it. There its tail goes on as between the last two rows."
            )
            remarks += [Remark(text)] if past > _TAIL_THAT_MATTERS * pf > 0 else []
    return remarks
