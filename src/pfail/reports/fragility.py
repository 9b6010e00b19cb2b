"""The charts of a fragility analysis."""

from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr

from pfail.experiments.charts import BLUE, GREY, ORANGE, Chart, log_axis
from pfail.questions.fragility.outcome import Fragility
from pfail.reports.drawing import legend, short

_STYLES = [(colour, line) for line in ("-", "--", "-.", ":") for colour in (BLUE, ORANGE, GREY)]


def charts_of_fragility(found: Fragility) -> list[Chart]:
    if not found.values:
        return []
    label = short(found.over) + (f" ({short(found.unit.strip())})" if found.unit else "")
    caption = "Pf with its 95% band. A thin dotted line is the fitted lognormal."
    charts = [
        Chart("Fragility curve", caption, partial(_curves, found, label, False)),
        Chart("Its lower tail", "The same, on a logarithmic scale.", partial(_curves, found, label, True)),
    ]
    if found.hazard:
        caption = "Pf times the rate of events, with each curve scaled to the same area."
        charts.append(Chart("What adds to the rate", caption, partial(_contributions, found, label)))
        caption = "The annual rate at which each intensity is exceeded. The range that was analysed is shaded."
        charts.append(Chart("Hazard", caption, partial(_hazard, found, label)))
    return charts


def _curves(found: Fragility, label: str, is_logarithmic: bool, axes: Any) -> None:
    x = np.array(found.values)
    for (name, own), (colour, line) in zip(found.checks.items(), _STYLES, strict=False):
        axes.plot(x, own["pf"], line, color=colour, label=short(name))
        axes.fill_between(x, *np.transpose(own["ci"]), color=colour, alpha=0.18, linewidth=0)
        if own.get("median"):
            axes.plot(x, ndtr(np.log(x / own["median"]) / own["dispersion"]), ":", color="black", linewidth=0.8)
    axes.set(xlabel=label, ylabel="Pf", ylim=(min(1e-4, found.pf[-1] / 100), 1) if is_logarithmic else (0, 1))
    if is_logarithmic:
        log_axis(axes.xaxis, 4)
        log_axis(axes.yaxis)
    if len(found.checks) > 1:
        legend(axes)


def _contributions(found: Fragility, label: str, axes: Any) -> None:
    for (name, own), (colour, line) in zip(found.checks.items(), _STYLES, strict=False):
        axes.plot(
            found.values, np.divide(own["contributions"], own["annual_rate"]), line, color=colour, label=short(name)
        )
    log_axis(axes.xaxis, 4)
    axes.set(xlabel=label, ylabel="share of the rate", yticks=[], ylim=(0, None))
    if len(found.checks) > 1:
        legend(axes)


def _hazard(found: Fragility, label: str, axes: Any) -> None:
    axes.plot(*(found.hazard or ()), ".-", color=BLUE, markersize=3)
    axes.axvspan(found.values[0], found.values[-1], color=GREY, alpha=0.12, linewidth=0)
    axes.set(xscale="log", yscale="log", xlabel=label, ylabel="exceeded a year")
    log_axis(axes.xaxis, 4)
    log_axis(axes.yaxis)
