"""The sections on evidence and on time."""

from typing import Any

from pfail.core.result import Result
from pfail.core.summary import Summary
from pfail.questions.tables import SCIENTIFIC
from pfail.reports.blocks import Note, Section, listing

_MOST_TIMES = 120


def evidence(summary: Summary) -> list[Section]:
    rows = [{"text": text} for text in summary.analysis.get("given", [])]
    note = (
        "Every figure is given this evidence, unless it is said to be from before it. An inequality is known to have "
        "held. A measurement's error is normal, and independent of the others; it must include that of the model."
    )
    return [Section("Evidence", [listing([("text", "Given", "")], rows), Note(note)])] if rows else []


def over_time(result: Result) -> list[Section]:
    curves = result.details.get("over_time")
    if not curves:
        return []
    count, rows = len(curves["t"]), list[dict[str, Any]]()
    for k in reversed(range(count - 1, -1, -(1 + (count - 1) // _MOST_TIMES))):
        if curves["cumulative_pf_ci"][k][1]:
            betas = {kind: _beta(curves[kind][k], *curves[f"{kind}_ci"][k]) for kind in ("cumulative", "annual")}
            rows.append({"t": curves["t"][k], "pf": curves["cumulative_pf"][k] or None} | betas)
    columns = [("t", "t", "g"), ("pf", "Pf until then", SCIENTIFIC)]
    columns += [("cumulative", "Cumulative β", "s"), ("annual", "Annual β", "s")]
    note = (
        "Cumulative is for failure at any time up to t. Annual is for failure in the last unit of time before t, given "
        "that the structure stood until then. In brackets are 95% intervals. The last cumulative figure is checked by "
        "solver calls; the others are in proportion to it as the surrogate says, with its doubt."
    )
    if count > _MOST_TIMES:
        note += f" Only {len(rows)} of the {count:,} times are listed."
    return [Section("Over time", [listing(columns, rows), Note(note)])]


def _beta(beta: float | None, low: float | None, high: float | None) -> str:
    if beta is None or low is None or high is None:
        return "" if low is None else f"over {low:.2f}"
    return f"{beta:.2f} ({low:.2f} to {high:.2f})"
