"""The one description of a result, which the terminal, the page and MLflow all show."""

import html
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import scipy

from pfail.common.text import first_of
from pfail.core import design_values
from pfail.core.answer import answer_of
from pfail.core.design_values import points_of
from pfail.core.findings import Findings
from pfail.core.over_time import KINDS, passing_text, targets_of, time_gained
from pfail.core.verdict import (
    NOT_CONVERGED,
    State,
    Verdict,
    has_estimate,
    interval_of,
    is_mostly_unsolved,
    judge,
    unsolved_share,
    why_unsettled,
)
from pfail.problem.analysis import Analysis
from pfail.problem.outputs import UNNAMED

STOPS = {
    "target": "reached the target CoV",
    "done": "done",
    "budget": "the budget ran out",
    "stalled": "stalled",
    "waiting": "waiting for calls",
    "unchecked": "not checked by the solver",
}
_LISTED_CHECKS, _LISTED_PLACES, _LISTED_POINTS = 12, 3, 8  # in a terminal, where all should fit on a screen
_CELL = "text-align:left;white-space:pre-wrap"
_LISTED_TIMES = 6
_METRICS = ("pf", "beta", "cov", "variance", "calls", "solver_runs", "failed_calls", "capacity_samples")
_OTHER_COSTS = ("earlier_calls", "coarse_calls", "cost")


class Figure(NamedTuple):
    label: str
    text: str
    meaning: str = ""


@dataclass(frozen=True)
class CheckSummary:
    """One check or failure mode. `share` is of the system's failures."""

    name: str
    pf: float | None
    ci: tuple[float, float] | None
    share: float | None
    places: list[dict[str, Any]]
    details: dict[str, Any]
    """Those of the design values, `surrogate_error` and `densities` that the method gives for it."""

    @property
    def is_only_bounded(self) -> bool:
        """Too few of its failures were seen to say more than the interval's upper end."""
        return bool(self.ci and not self.ci[0])

    @property
    def pf_text(self) -> str:
        if self.ci and self.is_only_bounded:
            return f"under {self.ci[1]:.2e}"
        return f"{self.pf:.2e}" if self.pf else ""

    @property
    def interval_text(self) -> str:
        return f"{self.ci[0]:.2e} to {self.ci[1]:.2e}" if self.ci else ""

    @property
    def beta_text(self) -> str:
        if self.ci and self.is_only_bounded:
            return f"over {beta_of(self.ci[1]):.2f}"
        return f"{beta_of(self.pf):.2f}" if self.pf else ""


@dataclass(frozen=True, kw_only=True)
class Summary:
    kind: str
    name: str
    run_id: str
    verdict: Verdict
    findings: list[str]
    """The answer in sentences."""
    warnings: list[str]
    analysis: Analysis
    metrics: dict[str, float | None]
    answer: str = ""
    """The reader's question, answered in one sentence."""
    figures: list[Figure] = field(default_factory=list)
    checks: list[CheckSummary] = field(default_factory=list)
    """Likeliest first."""
    system_points: list[dict[str, Any]] = field(default_factory=list)
    """The design points that are no single check's."""
    unsolved_share: float = 0.0
    has_settled: bool = False
    """Whether the run went far enough for its design values to mean something."""

    @property
    def first_sentence(self) -> str:
        return self.answer or self.verdict.headline

    @property
    def further_sentences(self) -> list[str]:
        """The verdict comes among them, unless the first has it."""
        verdict = self.verdict
        headline = "" if self.first_sentence.startswith(verdict.headline.rstrip(".")) else verdict.headline
        return [text for text in (*self.findings, headline, verdict.reason) if text and text != self.answer]

    def opening(self) -> list[tuple[str, str]]:
        """The lines that go before any figure. An ordinary run with no target has none."""
        verdict = self.verdict
        target = "" if verdict.target_beta is None else f" (target beta {verdict.target_beta:g})"
        lines = [("Verdict", f"{verdict.state}{target}")] if verdict.state is not State.NO_TARGET else []
        return lines + [(doubt.label, doubt.text) for doubt in verdict.doubts]

    def rows(self) -> list[tuple[str, str]]:
        """The figures, with the checks and their places before the lines that name the run."""
        rows = [(figure.label, figure.text) for figure in self.figures]
        at = next((k for k, (label, _) in enumerate(rows) if label == "Run"), len(rows))
        return [*rows[:at], *self._check_rows(), *self._place_rows(), *self.design_rows(), *rows[at:]]

    def text(self) -> str:
        lines = [f"  {label:<17}{text}" for label, text in (*self.opening(), *self.rows())]
        return "\n".join([self.name, *lines, *(f"Warning: {warning}" for warning in self.warnings)])

    def html(self) -> str:
        rows = [*self.opening(), *self.rows(), *(("Warning", warning) for warning in self.warnings)]
        cells = "".join(
            f'<tr><th style="text-align:left">{label}</th><td style="{_CELL}">{html.escape(text)}</td></tr>'
            for label, text in rows
        )
        return f"<table><caption><b>{html.escape(self.name)}</b></caption>{cells}</table>"

    def _check_rows(self) -> list[tuple[str, str]]:
        rows = []
        for check in self.checks[:_LISTED_CHECKS] if len(self.checks) > 1 else ():
            interval = f" ({check.interval_text})" if check.ci and not check.is_only_bounded else ""
            share = "" if check.share is None else f"in {check.share:.0%} of failures"
            parts = ", ".join(filter(None, [check.pf_text + interval, share]))
            rows.append(("Check", f"{check.name}: {parts or 'unknown'}"))
        if rows and self.unsolved_share:
            rows.append(("No answer", f"in {self.unsolved_share:.0%} of failures, where any check may fail"))
        more = len(self.checks) - _LISTED_CHECKS
        return rows + ([("Check", f"{more:,} more, with smaller shares, are in the report")] if more > 0 else [])

    def design_rows(self) -> list[tuple[str, str]]:
        rows: list[tuple[str, str]] = []
        for point in self.system_points:
            title = f"the system, at a distance of {point['beta']:.2f}"
            rows += [("Design point", title), *(("", line) for line in design_values.lines(point))]
        each = ((check, design_values.distinct(points_of(check.details))) for check in self.checks)
        points = [(check, point) for check, own in each for point in own if "alpha" in point]
        for check, point in points[:_LISTED_POINTS] if self.has_settled else ():
            title = (f"{check.name}, " if len(self.checks) > 1 else "") + f"at a distance of {point['beta']:.2f}"
            if check.is_only_bounded:
                title += ", which is extrapolated"
            rows += [("Design point", title), *(("", line) for line in design_values.lines(point))]
        more = len(points) - _LISTED_POINTS
        return rows + ([("Design point", f"{more:,} more are in the report")] if more > 0 and bool(rows) else [])

    def _place_rows(self) -> list[tuple[str, str]]:
        rows = []
        for check in self.checks[:_LISTED_CHECKS]:
            texts = [f"{place['place']} ({place['share']:.0%})" for place in check.places[:_LISTED_PLACES]]
            if len(check.places) > _LISTED_PLACES:
                texts.append(f"{len(check.places) - _LISTED_PLACES} more")
            if texts:
                rows.append(("Fails at", (f"{check.name}: " if len(self.checks) > 1 else "") + "; ".join(texts)))
        return rows


def beta_of(pf: float) -> float:
    return float(-scipy.special.ndtri(pf)) + 0.0


def summarise(result: Findings, target_beta: float | None = None) -> Summary:
    """`target_beta` takes the place of the problem's own."""
    analysis = result.analysis or Analysis()
    target_beta = analysis.get("target_beta") if target_beta is None else target_beta
    low, high = interval_of(result) or (None, None)
    metrics = {name: getattr(result, name) for name in (*_METRICS, "solver_seconds")}
    verdict, checks = judge(result, target_beta), _checks(result, analysis)
    return Summary(
        kind="run",
        name=result.name,
        run_id=result.run_id,
        verdict=verdict,
        answer=answer_of(result, verdict, {check.name: check.share for check in checks}),
        findings=_findings(result) + time_gained(result.details.get("over_time", {}), target_beta, analysis),
        warnings=result.warnings,
        analysis=analysis,
        metrics=metrics
        | {"ci_low": low, "ci_high": high}
        | {name: result.details[name] for name in _OTHER_COSTS if name in result.details}
        | {f"mean/{number}": x["value"] for number, x in enumerate(result.details.get("means", {}).values(), 1)}
        | ({"prior_pf": result.details["prior"]["pf"]} if "prior" in result.details else {})
        | ({} if has_estimate(result) else {"pf": None, "beta": None}),
        figures=_figures(result, target_beta),
        checks=checks,
        system_points=_system_points(result, analysis),
        unsolved_share=unsolved_share(result),
        has_settled=_has_converged(result) and not is_mostly_unsolved(result),
    )


def _has_converged(result: Findings) -> bool:
    return result.stop not in NOT_CONVERGED and result.pf > 0


def _system_points(result: Findings, analysis: Analysis) -> list[dict[str, Any]]:
    """Where collapse leads, no check's design point is shown, and the system's is that of the collapse."""
    if not _has_converged(result):
        return []
    if is_mostly_unsolved(result):
        return result.details.get("design_points", []) if analysis.get("on_failure") == "fail" else []
    return design_values.only_of_the_system(result.details)


def _findings(result: Findings) -> list[str]:
    if not has_estimate(result):
        return []
    interval = interval_of(result)
    if not result.pf:
        return [
            "No failure was found."
            + (f" The probability of failure is under about {interval[1]:.3g}." if interval else "")
        ]
    figures = f"{result.pf:.3g}, or a reliability index β of {result.beta:.2f}"
    if result.stop in NOT_CONVERGED:
        kind = "unchecked" if result.stop == "unchecked" else "unfinished"
        return [f"The {kind} estimate of the probability of failure is {figures}. It may be far off."]
    if not interval:
        return [f"The approximate probability of failure is {figures}."]
    if "prior" in result.details:
        figures += ", given the evidence"
    if curves := result.details.get("over_time"):
        survived = result.details.get("survived")
        figures += (
            f", {'over all times' if survived is None else f'from after t = {survived:g}'} to t = {curves['t'][-1]:g}"
        )
    odds = float(f"{1 / result.pf:.2g}")
    return [
        f"The probability of failure is {figures}. That is about 1 in {odds:{',.0f' if 10 <= odds < 1e12 else '.2g'}}.",
        f"With 95% confidence it lies between {interval[0]:.3g} and {interval[1]:.3g} "
        f"(β from {beta_of(interval[1]):.2f} to {beta_of(interval[0]):.2f}).",
        *_gain_from_evidence(result),
    ]


def _gain_from_evidence(result: Findings) -> list[str]:
    prior = result.details.get("prior")
    if not (prior and 0 < (prior["pf"] or 0) < 1):
        return []
    before = beta_of(prior["pf"])
    change = "raises" if result.beta > before else "lowers"
    return [f"The evidence {change} β by {abs(result.beta - before):.2f}, from {before:.2f}."]


def _figures(result: Findings, target_beta: float | None) -> list[Figure]:
    is_known, interval = has_estimate(result), interval_of(result)
    text = "unknown" if not is_known else f"{result.pf:.3e}" if result.pf else "no failure found"
    figures = [Figure("Pf", text, "The probability of failure.")]
    if interval:
        meaning = "Made so that it holds the true Pf of this model in 19 runs of 20."
        if result.stop in NOT_CONVERGED:
            meaning = f"Provisional, since {why_unsettled(result)}."
        figures.append(Figure("95% interval", f"{interval[0]:.3e} to {interval[1]:.3e}", meaning))
    else:
        figures.append(Figure("95% interval", "none yet" if result.ci else "none: an approximation"))
    if result.cov is not None:
        text = f"{result.cov:.1%}" if result.cov >= 1e-3 else f"{result.cov:.1e}"
        figures.append(Figure("CoV", text, "Coefficient of variation: the standard error of Pf, as a share of it."))
    if is_known and math.isfinite(result.beta):
        meaning = (
            "The reliability index β: a standard normal variable passes it with the probability Pf. Higher is safer."
        )
        figures.append(Figure("beta", f"{result.beta:.3f}", meaning))
    figures += [*_means(result), *_assessment(result, target_beta)]
    resumed = ", resumed from the store" if result.resumed else ""
    meaning = "The method, the seed of its random numbers, and why it stopped."
    run = Figure("Run", f"{result.method}, seed {result.seed}, {_why_it_stopped(result)}{resumed}", meaning)
    named = [Figure("Id", result.run_id, "Names the run in the store and in MLflow.")] if result.run_id else []
    return [*figures, *_costs(result), run, *named]


def _why_it_stopped(result: Findings) -> str:
    is_sequential = result.stop == "target" and "until" in result.details
    return "ran until the verdict or the target CoV" if is_sequential else STOPS[result.stop]


def _means(result: Findings) -> Iterator[Figure]:
    for name, mean in result.details.get("means", {}).items():
        interval = " ({:.3e} to {:.3e})".format(*mean["ci"]) if mean["ci"] else ""
        text = "unknown" if mean["value"] is None else f"{mean['value']:.3e}{interval}"
        yield Figure("Mean", f"{name}: {text}", "Of a function of your own, with its 95% interval.")


def _assessment(result: Findings, target_beta: float | None) -> list[Figure]:
    figures = []
    prior = result.details.get("prior")
    if prior and prior["pf"]:
        interval = " ({:.3e} to {:.3e})".format(*prior["ci"]) if prior["ci"] else ""
        text = f"Pf {prior['pf']:.3e}{interval}, beta {beta_of(prior['pf']):.3f}"
        figures.append(Figure("Before evidence", text, "From the same calls, with its own 95% interval."))
    curves = result.details.get("over_time")
    if curves and result.stop not in NOT_CONVERGED:
        steps = [k for k, (_, high) in enumerate(curves["cumulative_pf_ci"]) if high]
        steps = list(
            dict.fromkeys(steps[round(k * (len(steps) - 1) / (_LISTED_TIMES - 1))] for k in range(_LISTED_TIMES))
        )
        for kind in KINDS:
            betas = ((curves["t"][k], curves[kind][k], curves[f"{kind}_ci"][k]) for k in steps)
            texts = [f"{t:g}: {f'{beta:.2f}' if high else f'over {low:.1f}'}" for t, beta, (low, high) in betas if low]
            figures.append(Figure(f"{kind.capitalize()} beta", "at t = " + ", ".join(texts)))
            target = targets_of(curves, target_beta).get(kind)
            if target is not None:
                figures.append(Figure("", passing_text(curves, target, kind)))
    return figures


def _costs(result: Findings) -> list[Figure]:
    repeated = result.details.get("repeated_calls", 0)
    made = result.solver_runs - repeated
    parts = [f"{made:,} run, {result.calls - made:,} from the store"] if made < result.calls else []
    parts += [f"{repeated:,} more repeated"] if repeated else []
    split = f" ({', '.join(parts)})" if parts else ""
    meaning = "Analyses of the structure, each with other values of the variables, and the time that they took."
    figures = [Figure("Solver calls", f"{result.calls:,}{split}, {result.solver_seconds:.3g} s", meaning)]
    if coarse := result.details.get("coarse_calls"):
        meaning = "Of a cheaper model, which only taught the surrogate. The answer is that of the fine model."
        figures.append(
            Figure("Coarse calls", f"{coarse:,}; in all, the cost of {result.details['cost']:.1f} fine calls", meaning)
        )
    if earlier := result.details.get("earlier_calls"):
        meaning = "Paid for before this run. They taught the surrogate, and only this run's own calls can check it."
        started = f"started from {earlier:,}, which are not counted above"
        if constants := result.details.get("earlier_constants"):
            started += f", with other values of {first_of(constants, 3)} among them"
        figures.append(Figure("Earlier calls", started, meaning))
    if repeated := result.details.get("repeated_calls"):
        figures.append(Figure("Repeated calls", f"{repeated:,} more, to tell failed calls from an outage"))
    if aside := result.details.get("not_reused"):
        figures.append(Figure("Not reused", f"{aside['calls']:,} stored calls, since {aside['changed']} has changed"))
    if result.failed_calls:
        spread = f"Pf is {result.bounds[0]:.3e} if they are safe, {result.bounds[1]:.3e} if not"
        figures.append(Figure("Failed calls", f"{result.failed_calls:,}: {spread}", "Calls that gave no value."))
    if result.capacity_samples:
        meaning = "Samples of the variables that need no solver call, such as strengths and limits."
        figures.append(Figure("Capacity samples", f"{result.capacity_samples:,}", meaning))
    return figures


def _checks(result: Findings, analysis: Analysis) -> list[CheckSummary]:
    details, places = result.details, result.details.get("places", {})
    found = details.get("checks") or details.get("modes") or dict.fromkeys(analysis.get("checks") or [UNNAMED], {})
    if len(found) == 1:
        pf = result.pf if has_estimate(result) else None
        return [
            CheckSummary(next(iter(found)), pf, interval_of(result), None, next(iter(places.values()), []), details)
        ]
    checks = []
    own = details.get("by_check") or _by_mode(details.get("design_points", []))
    for name, check in found.items():
        ci = check.get("ci") and interval_of(result) and (check["ci"][0], check["ci"][1])
        pf = check.get("pf") if "checks" in details and has_estimate(result) else None
        share = check.get("share") if result.pf > 0 else None
        checks.append(CheckSummary(name, pf, ci, share, places.get(name, []), own.get(name, {})))
    return sorted(checks, key=lambda check: (-(check.share or 0), -(check.pf or 0)))


def _by_mode(points: list[dict[str, Any]]) -> dict[str | None, dict[str, Any]]:
    grouped: dict[str | None, list[dict[str, Any]]] = {}
    for point in points:
        grouped.setdefault(point.get("mode"), []).append(point)
    return {mode: own[0] | {"design_points": own} for mode, own in grouped.items()}
