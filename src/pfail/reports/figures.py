"""The charts of results, plans, studies and sweeps. Each draws on axes that it is given."""

from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr

from pfail.core.errors import InputError, brief
from pfail.core.result import Result
from pfail.experiments.charts import BLUE, GREY, ORANGE, STYLE, Chart, contours, draw_charts, log_axis
from pfail.experiments.plan import Plan
from pfail.experiments.study import Study
from pfail.experiments.sweep import Sweep


def _short(text: str) -> str:
    return text if len(text) <= 28 else text[:27] + "…"


def _column(rows: list[dict[str, Any]], key: str) -> Any:
    return np.array([row[key] for row in rows], dtype=float)


def _convergence(history: list[dict[str, Any]], axes: Any) -> None:
    calls, pf, low, high = (_column(history, key) for key in ("calls", "pf", "ci_low", "ci_high"))
    axes.fill_between(calls, low, high, color=BLUE, alpha=0.18, linewidth=0, label="95% interval")
    axes.plot(calls, pf, ".-", color=BLUE, label="estimate")
    axes.set_ylim(
        max(0.7 * np.nanmin(np.fmin(pf, low)), pf[-1] / 10), min(1.4 * np.nanmax(np.fmax(pf, high)), pf[-1] * 10)
    )
    log_axis(axes.yaxis)
    axes.set(xlabel="solver calls", ylabel="Pf")
    axes.legend()


def _densities(shapes: dict[str, Any], axes: Any) -> None:
    edges, s = np.array(shapes["edges"]), np.array(shapes["response"])
    axes.stairs(
        s, edges, color=BLUE, fill=True, alpha=0.35, label="limit state g" if shapes["limit_state"] else "response S"
    )
    if "threshold" in shapes:
        axes.axvline(shapes["threshold"], color=ORANGE, label="failure at 0" if shapes["limit_state"] else "capacity R")
    else:
        axes.stairs(shapes["capacity"], edges, color=ORANGE, fill=True, alpha=0.35, label="capacity R")
        axes.stairs(np.minimum(s, shapes["capacity"]), edges, color="black", fill=True, label="overlap")
    axes.set(ylabel="density", yticks=[])
    axes.locator_params(axis="x", nbins=5)
    axes.legend()


def _shares(shares: dict[str, float], label: str, axes: Any) -> None:
    largest = sorted(shares.items(), key=lambda item: -item[1])[:12][::-1]
    bars = axes.barh(range(len(largest)), [100 * share for _, share in largest], color=BLUE, height=0.6)
    axes.set_yticks(range(len(largest)), [_short(name) for name, _ in largest])
    axes.bar_label(bars, fmt="%.0f%%", padding=3)
    axes.margins(x=0.12)
    axes.set(xlabel=label)


def _holdout(errors: dict[str, Any], axes: Any) -> None:
    axes.plot(errors["true"], errors["predicted"], "o", color=BLUE, markersize=4, alpha=0.7)
    axes.axline((errors["true"][0],) * 2, slope=1, color=GREY, linewidth=1)
    axes.locator_params(nbins=5)
    axes.set(xlabel="solver", ylabel="surrogate, before the call")


def _error_against_cost(study: Study, axes: Any) -> None:
    for i, row in enumerate(row for row in study.results if row["rms_error"]):
        axes.plot(row["cost"], 100 * row["rms_error"], "osD^v<>P"[i % 8], label=_short(row["label"]))
    log_axis(axes.xaxis)
    log_axis(axes.yaxis)
    axes.set(xlabel="cost, in solver calls", ylabel="RMS error, %" if study.reference else "scatter, %")
    axes.legend(fontsize=8)


def _fragility(sweep: Sweep, axes: Any) -> None:
    path, values = next(iter(sweep.vary.items()))
    x, pf, low, high = np.array(
        sorted((x, r.pf, *(r.ci or (r.pf, r.pf))) for x, r in zip(values, sweep.results, strict=True) if r.pf > 0)
    ).T
    axes.errorbar(x, pf, np.abs([pf - low, high - pf]), fmt=".-", color=BLUE, capsize=3)
    if sweep.solution:
        axes.plot(
            sweep.solution["value"],
            ndtr(-sweep.solution["beta"]),
            "o",
            color=ORANGE,
            label=f"β = {sweep.solution['beta']:g}",
        )
        axes.legend()
    log_axis(axes.yaxis)
    axes.locator_params(axis="x", nbins=5)
    axes.set(xlabel=_short(path), ylabel="Pf")


def _result_charts(result: Result) -> list[Chart]:
    details, charts = result.details, []
    if (
        len(
            history := [
                row
                for row in details.get("history", [])
                if row["pf"] and (row["cov"] is not None or not row["ci_high"])
            ]
        )
        > 1
    ):
        charts.append(
            Chart("Convergence", "The estimate and its interval as calls were made.", partial(_convergence, history))
        )
    if shapes := details.get("densities"):
        source = "the surrogate, which is most accurate near failure" if result.method == "adaptive" else "the samples"
        charts.append(Chart("Response and capacity", f"Densities from {source}.", partial(_densities, shapes)))
    if importance := details.get("importance"):
        charts.append(
            Chart(
                "Importance", "Each variable's share of the way to failure.", partial(_shares, importance, "share, %")
            )
        )
    if modes := details.get("modes"):
        shares = {name: mode["share"] for name, mode in modes.items()}
        charts.append(
            Chart(
                "Failure modes",
                "The share of failures in which each mode takes part.",
                partial(_shares, shares, "share, %"),
            )
        )
    if errors := details.get("surrogate_error"):
        caption = (
            f"Predictions made before each call. Their RMS error is {errors['rms']:.3g}, "
            "and the estimate corrects for it."
        )
        charts.append(Chart("Surrogate against solver", caption, partial(_holdout, errors)))
    parts = details.get("variance_parts")
    if "phi2" in details:
        n, m = details["n"], details["m"]
        parts = {
            "responses": details["phi2"] / n,
            "capacities": details["xi12"] * (n - 1) / (n * m),
            "both": details["phi1"] / (n * m),
        }
    if parts and sum(parts.values()) > 0:
        shares = {name: part / sum(parts.values()) for name, part in parts.items()}
        charts.append(
            Chart(
                "Variance split",
                "Where the remaining uncertainty comes from.",
                partial(_shares, shares, "share of the variance, %"),
            )
        )
    return charts


def charts_of(subject: Any) -> list[Chart]:
    if isinstance(subject, Result):
        return _result_charts(subject)
    if isinstance(subject, Plan):
        draw = partial(contours, subject.pf, (subject.phi1, subject.phi2, subject.xi12), mark=(subject.n, subject.m))
        return [Chart("CoV contours", "The CoV for any N and M. The dot is the cheapest choice for the target.", draw)]
    if isinstance(subject, Study):
        chart = Chart("Error against cost", "Lower and further left is better.", partial(_error_against_cost, subject))
        return [chart] * any(row["rms_error"] for row in subject.results)
    if isinstance(subject, Sweep):
        return [Chart("Fragility curve", "Pf with its 95% interval.", partial(_fragility, subject))] * any(
            result.pf > 0 for result in subject.results
        )
    raise InputError(f"Give the result of a run, a plan, a study or a sweep, not {brief(subject)}.")


def plot(subject: Result | Plan | Study | Sweep) -> Any:
    """A Matplotlib figure with every chart that `subject` has data for."""
    from matplotlib import pyplot

    charts = charts_of(subject)
    with pyplot.rc_context(STYLE):
        return draw_charts(charts, pyplot.figure(layout="constrained"))
