"""Which charts a result, a plan, a study or a sweep gets, and what their captions say."""

from dataclasses import replace
from functools import partial
from typing import Any

from pfail.common.errors import InputError, brief
from pfail.core.over_time import KINDS, targets_of, unit_of_time
from pfail.core.result import Result
from pfail.core.summary import CheckSummary, Summary, summarise
from pfail.core.verdict import NOT_CONVERGED, interval_of
from pfail.experiments.charts import STYLE, Chart, contours, draw_charts
from pfail.experiments.plan import Plan
from pfail.experiments.study import Study
from pfail.pictures import painting
from pfail.pictures.picture import governing_map
from pfail.problem.analysis import Analysis, unit_of_check
from pfail.problem.outputs import UNNAMED
from pfail.questions.fragility.outcome import Fragility
from pfail.questions.optimum import Optimum
from pfail.questions.sensitivity import Sensitivity
from pfail.questions.sweep import Sweep
from pfail.questions.validation import Validation
from pfail.reports import drawing
from pfail.reports.fragility import charts_of_fragility

LEAST_EVIDENCE = 5
"""Predicted calls, under which a surrogate's error says little."""
_MOST_BARS, _MOST_POINTS, _MOST_STEPS = 10, 30, 400


def run_charts(result: Result, summary: Summary) -> list[Chart]:
    charts = _assessment(result, summary.verdict.target_beta) + _convergence(result, summary.verdict.target_beta)
    measured = [check for check in summary.checks if check.pf_text]
    if len(measured) > 1:
        caption = "Each check's Pf" + (", with its 95% interval" if any(check.ci for check in measured) else "") + "."
        if any(check.is_only_bounded for check in measured[:_MOST_BARS]):
            caption += " An arrow is an upper bound."
        caption += _of_more(len(summary.checks), "checks")
        charts.append(Chart("Checks", caption, partial(drawing.intervals, measured[:_MOST_BARS])))
    return charts + _variance_split(result.details) + _two_meshes(result.details)


def _assessment(result: Result, target_beta: float | None) -> list[Chart]:
    charts, prior = [], result.details.get("prior")
    if prior and prior["pf"] and result.pf > 0:
        rows = (("before", prior["pf"], prior["ci"]), ("after", result.pf, result.ci))
        draw = partial(
            drawing.intervals, [CheckSummary(name, pf, ci, None, [], {}) for name, pf, ci in rows], label="Pf"
        )
        charts.append(Chart("Before and after the evidence", "Each Pf with its 95% interval.", draw))
    curves = result.details.get("over_time")
    if curves and result.stop not in NOT_CONVERGED:
        targets, unit = targets_of(curves, target_beta), unit_of_time(result.analysis)
        for title, kind in reversed(list(zip(("Over time", "Year by year"), KINDS, strict=True))):
            draw = partial(drawing.over_time, curves, kind, targets.get(kind), unit)
            charts.insert(0, Chart(title, f"The {kind} β, with its 95% interval.", draw))
    return charts


def _of_fields(details: dict[str, Any], analysis: Analysis) -> list[Chart]:
    charts, values = [], details.get("design_point") or {}
    for name, points in analysis.get("fields", {}).items():
        if len(values.get(name) or ()) == len(points):
            caption = "The field at the likeliest point of failure, as far as the surrogate sees it."
            charts.append(
                Chart(f"Field {drawing.short(name)}", caption, partial(drawing.field, points, values[name], name))
            )
    return charts


def _two_meshes(details: dict[str, Any]) -> list[Chart]:
    pairs = details.get("coarse_pairs") or {"fine": [], "coarse": []}
    solved = [pair for pair in zip(pairs["fine"], pairs["coarse"], strict=True) if None not in pair]
    caption = "The response, or the first check's, where both models were solved. On the line they would agree."
    return [Chart("Coarse against fine", caption, partial(drawing.two_meshes, solved))] if solved else []


def check_charts(check: CheckSummary, result: Result, analysis: Analysis) -> list[Chart]:
    details, charts = check.details, []
    unit = unit_of_check(analysis, check.name)
    unit = f" ({drawing.short(unit, 12)})" if unit else ""
    if shapes := details.get("densities"):
        source = "the surrogate, which is most accurate near failure" if result.method == "adaptive" else "the samples"
        label = ("margin" if shapes["limit_state"] else "value") if check.name == UNNAMED else check.name
        margin = " The margin is what is left before the check fails." if shapes["limit_state"] else ""
        draw = partial(drawing.densities, shapes, label + unit)
        charts.append(Chart("Response and capacity", f"Densities from {source}.{margin}", draw))
    if importance := details.get("importance"):
        largest = sorted(((name, share) for name, share in importance.items() if share), key=lambda item: -item[1])
        caption = "Each variable's share of the way to failure." + _of_more(len(largest), "variables")
        draw = partial(drawing.shares, dict(largest[:_MOST_BARS]), "importance, %")
        if largest:
            charts.append(Chart("Importance", caption, draw))
    charts += _of_fields(details, analysis)
    errors = details.get("surrogate_error")
    if errors and "true" in errors and errors["points"] >= LEAST_EVIDENCE:
        caption = f"{errors['points']} predictions, each made before its call. On the line they would be exact."
        charts.append(Chart("Surrogate against solver", caption, partial(drawing.holdout, errors, unit)))
    return charts


def _of_more(count: int, what: str) -> str:
    return f" Only the first {_MOST_BARS} of {count:,} {what} are drawn." if count > _MOST_BARS else ""


def _convergence(result: Result, target_beta: float | None) -> list[Chart]:
    steps = result.details.get("history", [])
    steps = [row for row in steps[:-1] if row["pf"] and (row["cov"] is not None or not row["ci_high"])]
    if not (steps and result.pf > 0):
        return []
    low, high = interval_of(result) or (None, None)
    last = {"calls": result.details["history"][-1]["calls"], "pf": result.pf, "ci_low": low, "ci_high": high}
    caption = "The estimate as calls were made. Early steps may lie off the chart, and their intervals are provisional."
    shown = [*steps[:: 1 + len(steps) // _MOST_STEPS], last]
    return [Chart("Convergence", caption, partial(drawing.convergence, shown, target_beta))]


def _variance_split(details: dict[str, Any]) -> list[Chart]:
    parts = details.get("variance_parts") or {}
    caption = (
        "What the interval's width comes from: the surrogate's misses, the pool of samples on it, or the capacity."
    )
    if "phi2" in details:
        n, m = details["n"], details["m"]
        parts = {"responses": details["phi2"] / n, "capacities": details["xi12"] * (n - 1) / (n * m)}
        parts["both"] = details["phi1"] / (n * m)
        caption = "What the interval's width comes from: too few responses, too few capacity samples, or both."
    if not sum(parts.values()) > 0:
        return []
    shares = {name: part / sum(parts.values()) for name, part in parts.items()}
    return [Chart("Variance split", caption, partial(drawing.shares, shares, "share of the variance, %"))]


def _of_result(result: Result) -> list[Chart]:
    """For a figure with no page round it, so a title names its check."""
    summary = summarise(result)
    whole, own = run_charts(result, summary), list[Chart]()
    if result.stop not in NOT_CONVERGED:
        first = summary.checks[0]
        own = check_charts(first, result, summary.analysis)
        own = (
            [replace(chart, title=f"{chart.title}: {drawing.short(first.name)}") for chart in own]
            if len(summary.checks) > 1
            else own
        )
    picture = governing_map(result)
    own += [Chart("Where it fails", "", partial(painting.with_its_key, picture, "β"))] if picture else []
    return [*whole[:1], *own, *whole[1:]]


def _of_study(study: Study) -> list[Chart]:
    measured = [row for row in study.results if row["rms_error"] and row["cost"]]
    rows = dict(enumerate(measured[:_MOST_POINTS], 1))
    caption = "Lower and further left is better. " + "; ".join(f"{k}: {row['label']}" for k, row in rows.items()) + "."
    if any(row["unfinished"] for row in rows.values()):
        caption += " A hollow point has runs that did not converge."
    if len(rows) < len(study.results):
        caption += f" {len(study.results) - len(rows):,} of the table's rows are not drawn."
    draw = partial(drawing.error_against_cost, rows, "RMS error, %" if study.reference else "scatter, %")
    key = tuple(f"{k}: {drawing.short(row['label'], 28)}" for k, row in rows.items())
    return [Chart("Error against cost", caption, draw, key)] if rows else []


def _of_sweep(sweep: Sweep, target_beta: float | None) -> list[Chart]:
    path, *others = sweep.vary
    caption = "Pf with its 95% interval." if sweep.has_intervals else "An approximate Pf, whose error is unknown."
    if sweep.solution_for(target_beta):
        caption += " The value that was solved for is where the two lines cross."
    if any(result.stop in NOT_CONVERGED for result in sweep.results):
        caption += " A hollow point did not converge."
    if others:
        caption += f" {', '.join(others)} moved along with it."
    if missing := sum(not result.pf > 0 for result in sweep.results):
        caption += f" At {missing} values no failure was found, and they are not drawn."
    draw = partial(drawing.fragility, sweep, f"{path} ({sweep.unit})" if sweep.unit else path, target_beta)
    return [Chart("Fragility curve", caption, draw)] if missing < len(sweep.results) else []


def _of_sensitivity(found: Sensitivity) -> list[Chart]:
    more, charts = _of_more(len(found.ranked), "variables"), []
    for gains, title in zip(found.gains.values(), ("10% less scatter", "10% more mean"), strict=True):
        draw = partial(drawing.bars, dict(list(gains.items())[:_MOST_BARS]), "gain in β")
        charts += [Chart(title, f"What β gains, with its 95% interval.{more}", draw)] if gains else []
    for measure, title, label, caption in (
        ("alpha", "Alpha", "α", "A larger value is safer on the right, and worse on the left."),
        ("total", "Total Sobol' index", "total index", "The share of the doubt about failure that involves each."),
    ):
        names = [name for name in found.ranked[:_MOST_BARS] if found.intervals[measure][name]]
        bars = {name: (getattr(found, measure)[name], *(found.intervals[measure][name] or ())) for name in names}
        if bars:
            charts.append(Chart(title, f"{caption} Lines are 95% intervals.{more}", partial(drawing.bars, bars, label)))
    return [*charts, *_convergence(found.result, found.target_beta)]


def _of_validation(validation: Validation) -> list[Chart]:
    charts: list[Chart] = []
    for row in validation.outputs[:_MOST_BARS]:
        caption = "Each call as a fit without it predicts it. On the line they would be exact."
        if row["size"] > 1:
            caption += " This is the element that varies most."
        caption += _of_more(len(validation.outputs), "outputs") if not charts else ""
        charts.append(Chart(drawing.short(row["output"], 28), caption, partial(drawing.holdout, row, "")))
    return charts


def _of_optimum(found: Optimum) -> list[Chart]:
    steps, charts = found.path[:: 1 + len(found.path) // _MOST_STEPS], list[Chart]()
    caption = "The objective of each design on the way. Filled points are of a design that was being checked."
    if steps:
        charts.append(Chart("Path of designs", caption, partial(drawing.path, steps)))
    ranked = sorted(found.targets.items(), key=lambda item: (item[1]["beta_low"] or 0) - item[1]["target"])
    measured = {name: own for name, own in ranked[:_MOST_BARS] if own["beta_low"] is not None}
    caption = "Each β over its target, with its 95% interval. An arrow is a lower bound."
    caption += _of_more(len(ranked), "targets")
    if measured:
        charts.append(Chart("Targets", caption, partial(drawing.surpluses, measured)))
    return charts + _two_meshes(found.details)


def charts_of(subject: Any, target_beta: float | None = None) -> list[Chart]:
    if isinstance(subject, Result):
        return _of_result(subject)
    if isinstance(subject, Plan):
        draw = partial(contours, subject.pf, (subject.phi1, subject.phi2, subject.xi12), mark=(subject.n, subject.m))
        return [Chart("CoV contours", "The CoV for any N and M. The dot is the cheapest choice for the target.", draw)]
    if isinstance(subject, Fragility):
        return charts_of_fragility(subject)
    if isinstance(subject, Optimum):
        return _of_optimum(subject)
    if isinstance(subject, Sensitivity):
        return _of_sensitivity(subject)
    validation = getattr(subject, "validation", subject)
    if isinstance(validation, Validation):
        return _of_validation(validation)
    if isinstance(subject, Study):
        return _of_study(subject)
    if isinstance(subject, Sweep):
        return _of_sweep(subject, subject.target_beta if target_beta is None else target_beta)
    raise InputError(f"Give the result of a run, a plan, a study or a sweep, not {brief(subject)}.")


def plot(subject: Result | Fragility | Optimum | Plan | Sensitivity | Study | Sweep) -> Any:
    """A Matplotlib figure with the charts that `subject` has data for; of a system's checks, the likeliest one's."""
    from matplotlib import pyplot

    charts = charts_of(subject)
    with pyplot.rc_context(STYLE):
        return draw_charts(charts, pyplot.figure(layout="constrained"))
