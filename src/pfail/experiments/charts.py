"""What a chart is, and how charts are drawn and saved."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pfail.common.errors import one_of
from pfail.common.own_files import replacing
from pfail.estimators.pair_sums import variance

BLUE, ORANGE, GREY = "#1f5fa8", "#c8570d", "#6b7280"
STYLE: Any = {
    "text.parse_math": False,  # a user's $ is a dollar sign
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "font.size": 10,
    "svg.hashsalt": "pfail",
    "axes.formatter.useoffset": False,
}
# Inches. On a page a chart is at least 3 inches wide, a phone's included, so that its text is 8 pt or more.
_ON_A_PAGE = (3.4, 2.6)
_PAGE_STYLE: Any = STYLE | {"font.size": 9.5, "svg.fonttype": "none", "axes.formatter.limits": (-3, 4)}


@dataclass(frozen=True)
class Chart:
    title: str
    caption: str
    draw: Callable[[Any], None]
    key: tuple[str, ...] = ()
    """What its marks stand for, to be drawn where there is no caption."""


def _tick(value: float, _: object) -> str:
    if 1e3 <= value < 1e4:
        return f"{value:,.0f}"
    return f"{value:.3g}".replace("e+0", "e").replace("e-0", "e-")


def log_axis(axis: Any, most_ticks: int = 8) -> None:
    """Plain labels, since mathematical text is switched off."""
    from matplotlib import ticker

    getattr(axis.axes, f"set_{axis.axis_name}scale")("log")
    low, high = sorted(axis.get_view_interval())
    decades = np.log10(high / low)
    axis.set_major_locator(
        ticker.MaxNLocator(min(most_ticks, 5))
        if decades < 0.8
        else ticker.LogLocator(subs=(1, 2, 5) if 3.6 * decades < most_ticks else (1,), numticks=most_ticks + 1)
    )
    axis.set_major_formatter(ticker.FuncFormatter(_tick))
    axis.set_minor_formatter(ticker.NullFormatter())


def contours(pf: float, terms: tuple[float, float, float], axes: Any, mark: tuple[int, int] | None = None) -> None:
    most = (max(1e4, 10 * mark[0]), max(1e5, 10 * mark[1])) if mark else (1e4, 1e5)
    n, m = np.meshgrid(*(np.geomspace(3, top, 80) for top in most))
    lines = axes.contour(
        m, n, 100 * np.sqrt(variance(*terms, n, m)) / pf, [0.5, 1, 2, 5, 10, 20, 50], colors=BLUE, linewidths=1
    )
    if mark:
        axes.plot(mark[1], mark[0], "o", color=ORANGE)
    log_axis(axes.xaxis, 4)
    log_axis(axes.yaxis)
    axes.clabel(lines, fmt="%g%%")
    axes.set(xlabel="capacity samples M", ylabel="responses N")


def draw_charts(charts: list[Chart], figure: Any) -> Any:
    columns = min(max(len(charts), 1), 3)
    rows = max(-(-len(charts) // columns), 1)
    figure.set_size_inches(4.6 * columns, 3.4 * rows)
    for place, chart in enumerate(charts, 1):
        axes = figure.add_subplot(rows, columns, place)
        chart.draw(axes)
        axes.set_title(chart.title, pad=34 if axes.get_legend() else None)
        if chart.key:
            axes.text(1.02, 1, "\n".join(chart.key), transform=axes.transAxes, va="top", size="small")
    return figure


@contextlib.contextmanager
def _figure(style: Any) -> Iterator[Any]:
    """With no window, and none of the user's own settings."""
    import matplotlib.style
    from matplotlib.figure import Figure

    with matplotlib.style.context(["default", style]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script that the font lacks
        yield Figure(layout="constrained")


def render(charts: list[Chart], target: Any, form: str) -> None:
    """Write charts to a file or a buffer."""
    with _figure(STYLE) as figure:
        draw_charts(charts, figure).savefig(
            target, format=form, dpi=130, metadata={"Date": None} if form == "svg" else None
        )


def render_small(chart: Chart, target: Any) -> None:
    """One chart with no title, as SVG for a page."""
    with _figure(_PAGE_STYLE) as figure:
        figure.set_size_inches(*_ON_A_PAGE)
        chart.draw(figure.add_subplot())
        figure.savefig(target, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))


def image_format(path: str | Path) -> str:
    form = Path(path).suffix.lower().lstrip(".")
    one_of("picture format", form, ("png", "svg", "pdf"))
    return form


def save(charts: list[Chart], path: str | Path) -> None:
    with replacing(path):
        render(charts, path, image_format(path))
