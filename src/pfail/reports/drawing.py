"""Each kind of chart. It draws on axes that it is given, and sets no size of text."""

from typing import Any

import numpy as np
from scipy.special import ndtr

from pfail.common.errors import printable
from pfail.core.over_time import passing
from pfail.core.summary import CheckSummary
from pfail.core.verdict import NOT_CONVERGED, interval_of
from pfail.experiments.charts import BLUE, GREY, ORANGE, log_axis
from pfail.questions.sweep import Sweep

_LONGEST_LABEL, _LONGEST_AXIS_LABEL = 16, 36  # characters
_VIEW = 10  # times the last estimate, either way; the first steps can be off by much more


def short(text: str, longest: int = _LONGEST_LABEL) -> str:
    """Cut in the middle, since names that are alike tend to differ at the end."""
    text = "".join(letter if letter.isprintable() else " " for letter in printable(text))
    return text if len(text) <= longest else f"{text[: longest // 2]}…{text[-(longest - 1 - longest // 2) :]}"


def legend(axes: Any) -> None:
    """Above the axes, where it cannot be taken for data."""
    axes.legend(
        loc="lower center", bbox_to_anchor=(0.45, 1), ncols=2, borderaxespad=0.2, handlelength=1.2, columnspacing=1
    )


def _target_line(axes: Any, target_beta: float | None) -> None:
    low, high = axes.get_ylim()
    if target_beta is not None and low / _VIEW < (allowed := ndtr(-target_beta)) < high * _VIEW:
        axes.axhline(allowed, color=ORANGE, linestyle="--", linewidth=1, label=f"β = {target_beta:g}")
        axes.set_ylim(min(low, allowed / 1.2), max(high, allowed * 1.2))


def convergence(history: list[dict[str, Any]], target_beta: float | None, axes: Any) -> None:
    calls, pf, low, high = (
        np.array([row[key] for row in history], float) for key in ("calls", "pf", "ci_low", "ci_high")
    )
    axes.plot(calls, pf, ".-", color=BLUE, label="estimate")
    if np.isfinite(high).any():
        axes.fill_between(calls, low, high, color=BLUE, alpha=0.18, linewidth=0, label="95% interval")
        axes.vlines(calls[-1], low[-1], high[-1], color=BLUE)
    bottom = np.fmin(max(np.nanmin(np.fmin(pf, low)), pf[-1] / _VIEW), low[-1] or np.nan)
    top = np.fmax(min(np.nanmax(np.fmax(pf, high)), pf[-1] * _VIEW), high[-1])
    axes.set_ylim(bottom / 1.2, top * 1.2)
    _target_line(axes, target_beta)
    log_axis(axes.yaxis)
    axes.locator_params(axis="x", nbins=4, integer=True)
    axes.set(xlabel="solver calls", ylabel="Pf")
    legend(axes)


def densities(shapes: dict[str, Any], label: str, axes: Any) -> None:
    edges, is_margin = np.array(shapes["edges"]), shapes["limit_state"]
    axes.stairs(
        shapes["response"], edges, color=BLUE, fill=True, alpha=0.4, label="margin" if is_margin else "response"
    )
    if "threshold" in shapes:
        axes.axvline(shapes["threshold"], color=ORANGE, label="failure at 0" if is_margin else "capacity")
    else:
        axes.stairs(shapes["capacity"], edges, color=ORANGE, linewidth=1.5, label="capacity")
    axes.set(xlabel=short(label, _LONGEST_AXIS_LABEL), ylabel="probability density", yticks=[])
    axes.locator_params(axis="x", nbins=4)
    legend(axes)


def shares(largest: dict[str, float], label: str, axes: Any) -> None:
    bars = axes.barh(range(len(largest)), [100 * share for share in largest.values()], color=BLUE, height=0.6)
    axes.set_yticks(range(len(largest)), [short(name) for name in largest])
    axes.bar_label(bars, fmt="%.0f%%", padding=3)
    axes.margins(x=0.25)
    axes.invert_yaxis()
    axes.set(xlabel=label)


def bars(figures: dict[str, tuple[float, ...]], label: str, axes: Any) -> None:
    """Each is a value and the ends of its interval."""
    values, low, high = np.array(list(figures.values())).T
    colours = [BLUE if value >= 0 else ORANGE for value in values]
    axes.barh(range(len(values)), values, xerr=[values - low, high - values], color=colours, height=0.6)
    axes.set_yticks(range(len(values)), [short(name) for name in figures])
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.locator_params(axis="x", nbins=4)
    axes.invert_yaxis()
    axes.set(xlabel=label)


def intervals(checks: list[CheckSummary], axes: Any, label: str = "Pf of the check") -> None:
    for row, check in enumerate(checks):
        if check.ci and check.is_only_bounded:
            axes.plot(check.ci[1], row, "<", color=GREY)
        else:
            axes.plot(check.ci or [], [row] * len(check.ci or []), "-|", color=BLUE)
            axes.plot(check.pf, row, "o", color=BLUE, markersize=4)
    axes.set_yticks(range(len(checks)), [short(check.name) for check in checks])
    axes.set(xlabel=label, ylim=(len(checks) - 0.5, -0.5))
    log_axis(axes.xaxis, 3)


def holdout(errors: dict[str, Any], unit: str, axes: Any) -> None:
    axes.plot(errors["true"], errors["predicted"], "o", color=BLUE, markersize=4, alpha=0.7)
    axes.axline((errors["true"][0],) * 2, slope=1, color=GREY, linewidth=1)
    axes.locator_params(nbins=4)
    axes.set(xlabel=f"solver{unit}", ylabel=f"surrogate{unit}")


def two_meshes(pairs: list[tuple[float, float]], axes: Any) -> None:
    holdout(dict(zip(("true", "predicted"), zip(*pairs, strict=True), strict=True)), "", axes)
    axes.set(xlabel="fine model", ylabel="coarse model")


def error_against_cost(rows: dict[int, dict[str, Any]], label: str, axes: Any) -> None:
    """The rows are by their numbers in the caption."""
    for number, row in rows.items():
        point = row["cost"], 100 * row["rms_error"]
        axes.plot(*point, "o", color=BLUE, markerfacecolor="white" if row["unfinished"] else BLUE)
        axes.annotate(str(number), point, xytext=(5, 3), textcoords="offset points")
    axes.set(xscale="log", yscale="log", xlabel="cost of one run, in solver calls", ylabel=label)
    axes.margins(0.15)
    log_axis(axes.xaxis, 4)
    log_axis(axes.yaxis)


def fragility(sweep: Sweep, label: str, target_beta: float | None, axes: Any) -> None:
    found = [
        (x, result) for x, result in zip(next(iter(sweep.vary.values())), sweep.results, strict=True) if result.pf > 0
    ]
    points = [
        (x, result.pf, *(interval_of(result) or (result.pf,) * 2), result.stop in NOT_CONVERGED) for x, result in found
    ]
    x, pf, low, high, is_open = np.array(sorted(points)).T
    axes.errorbar(
        x, pf, np.abs([pf - low, high - pf]) if sweep.has_intervals else None, fmt=".-", color=BLUE, capsize=3
    )
    axes.plot(x[is_open > 0], pf[is_open > 0], "o", color=BLUE, markerfacecolor="white", zorder=3)
    if solved := sweep.solution_for(target_beta):
        axes.plot(solved["value"], ndtr(-solved["beta"]), "o", color=ORANGE, markersize=5)
        axes.axvline(
            solved["value"], color=ORANGE, linestyle=":", linewidth=1.2, label=f"solved: {solved['value']:.4g}"
        )
        if solved["ci"]:
            axes.axvspan(*solved["ci"], color=ORANGE, alpha=0.15, linewidth=0)
    axes.set_yscale("log")
    _target_line(axes, target_beta)
    log_axis(axes.yaxis)
    axes.locator_params(axis="x", nbins=4)
    axes.set(xlabel=short(label, _LONGEST_AXIS_LABEL), ylabel="Pf")
    if axes.get_legend_handles_labels()[0]:
        legend(axes)


def path(steps: list[dict[str, Any]], axes: Any) -> None:
    calls, objective, is_checked = np.array(
        [[step[key] for key in ("calls", "objective", "is_checked")] for step in steps]
    ).T
    axes.plot(calls, objective, "o-", color=BLUE, markerfacecolor="white", markersize=4, linewidth=1)
    axes.plot(calls[is_checked > 0], objective[is_checked > 0], "o", color=BLUE, markersize=4)
    axes.locator_params(axis="x", nbins=4, integer=True)
    axes.locator_params(axis="y", nbins=5)
    axes.set(xlabel="solver calls", ylabel="objective")


def surpluses(targets: dict[str, dict[str, Any]], axes: Any) -> None:
    for row, own in enumerate(targets.values()):
        if own["beta_high"] is None:
            axes.plot(own["beta_low"] - own["target"], row, ">", color=GREY)
        else:
            axes.plot(np.subtract([own["beta_low"], own["beta_high"]], own["target"]), [row] * 2, "-|", color=BLUE)
            axes.plot(own["beta"] - own["target"], row, "o", color=BLUE, markersize=4)
    axes.axvline(0, color=ORANGE, linestyle="--", linewidth=1)
    axes.set_yticks(range(len(targets)), [short(name) for name in targets])
    axes.locator_params(axis="x", nbins=4)
    axes.set(xlabel="β less its target", ylim=(len(targets) - 0.5, -0.5))


def over_time(curves: dict[str, Any], kind: str, target_beta: float | None, unit: str, axes: Any) -> None:
    each = [(curves, BLUE, "-", "given the evidence" if "prior" in curves else None)]
    each += [(curves["prior"], GREY, "-.", "before it")] if "prior" in curves else []
    for own, colour, style, label in each:
        low, high = np.array(own[f"{kind}_ci"], dtype=float).T
        betas = np.where(np.isnan(high), np.nan, np.array(own[kind], dtype=float))
        axes.plot(own["t"], betas, style, color=colour, label=label)
        axes.fill_between(own["t"], low, high, color=colour, alpha=0.2, linewidth=0)
    if target_beta is not None:
        axes.axhline(target_beta, color=ORANGE, linestyle="--", linewidth=1, label=f"target {target_beta:g}")
        when = passing(curves, kind, target_beta)["t"]
        if when is not None:
            axes.axvline(when, color=ORANGE, linestyle=":", linewidth=1.2, label=f"passed at {when:g}")
            axes.plot(when, target_beta, "o", color=ORANGE, markersize=5)
    axes.locator_params(nbins=5)
    axes.set(xlabel=f"t ({unit.strip()})" if unit else "t", ylabel=f"{kind} β")
    if axes.get_legend_handles_labels()[0]:
        legend(axes)


def field(points: list[list[float]], values: list[float], name: str, axes: Any) -> None:
    """Seen along the axis over which it extends least."""
    places = np.array(points)
    first, *others = sorted(np.argsort(-np.ptp(places, axis=0))[: max((np.ptp(places, axis=0) > 0).sum(), 1)][:2])
    if others:
        dots = axes.scatter(
            places[:, first], places[:, others[0]], c=values, s=min(6000 / len(values), 60), rasterized=True
        )
        axes.figure.colorbar(dots, label=short(name))
        axes.set(xlabel="xyz"[first], ylabel="xyz"[others[0]])
    else:
        order = np.argsort(places[:, first])
        axes.plot(places[order, first], np.array(values)[order], color=BLUE)
        axes.set(xlabel="place or time", ylabel=short(name))
    axes.locator_params(nbins=4)


def pair(label: str, scores: Any, names: list[str], axes: Any) -> None:
    axes.plot(*scores, ".", color=BLUE, markersize=2, alpha=0.6)
    axes.set(xlabel=f"{label} of {short(names[0])}", ylabel=f"{label} of {short(names[1])}")
