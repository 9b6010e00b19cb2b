"""What a chart is, and how charts are drawn and saved."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pfail.core.errors import InputError, one_of
from pfail.estimators.pair_sums import variance

BLUE, ORANGE, GREY = "#1f5fa8", "#c8570d", "#6b7280"
STYLE: Any = {
    "text.parse_math": False,  # a user's $ is a dollar sign
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "font.size": 10,
    "svg.hashsalt": "pfail",
}


@dataclass(frozen=True)
class Chart:
    title: str
    caption: str
    draw: Callable[[Any], None]


def log_axis(axis: Any) -> None:
    """Plain labels, since mathematical text is switched off."""
    from matplotlib import ticker

    getattr(axis.axes, f"set_{axis.axis_name}scale")("log")
    low, high = sorted(axis.get_view_interval())
    decades = np.log10(high / low)
    axis.set_major_locator(
        ticker.MaxNLocator(5)
        if decades < 0.8
        else ticker.LogLocator(subs=(1, 2, 5) if decades < 2.2 else (1,), numticks=8)
    )
    axis.set_major_formatter(
        ticker.FuncFormatter(lambda value, _: f"{value:,.0f}" if 1e3 <= value < 1e6 else f"{value:.3g}")
    )
    axis.set_minor_formatter(ticker.NullFormatter())


def contours(pf: float, terms: tuple[float, float, float], axes: Any, mark: tuple[int, int] | None = None) -> None:
    most = (max(1e4, 10 * mark[0]), max(1e5, 10 * mark[1])) if mark else (1e4, 1e5)
    n, m = np.meshgrid(*(np.geomspace(3, top, 80) for top in most))
    lines = axes.contour(
        m, n, 100 * np.sqrt(variance(*terms, n, m)) / pf, [0.5, 1, 2, 5, 10, 20, 50], colors=BLUE, linewidths=1
    )
    if mark:
        axes.plot(mark[1], mark[0], "o", color=ORANGE)
    log_axis(axes.xaxis)
    log_axis(axes.yaxis)
    axes.clabel(lines, fmt="%g%%", fontsize=8)
    axes.set(xlabel="capacity samples M", ylabel="responses N")


def draw_charts(charts: list[Chart], figure: Any) -> Any:
    columns = min(max(len(charts), 1), 3)
    rows = max(-(-len(charts) // columns), 1)
    figure.set_size_inches(4.6 * columns, 3.4 * rows)
    for place, chart in enumerate(charts, 1):
        chart.draw(figure.add_subplot(rows, columns, place, title=chart.title))
    return figure


def render(charts: list[Chart], target: Any, form: str) -> None:
    """Write charts to a file or a buffer, with no window and no global state."""
    import warnings

    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script that the font lacks
        figure = draw_charts(charts, Figure(layout="constrained"))
        figure.savefig(target, format=form, dpi=130, metadata={"Date": None} if form == "svg" else None)


def image_format(path: str | Path) -> str:
    one_of("picture format", form := Path(path).suffix.lower().lstrip("."), ("png", "svg", "pdf"))
    return form


def save(charts: list[Chart], path: str | Path) -> None:
    try:
        Path(path).absolute().parent.mkdir(parents=True, exist_ok=True)
        render(charts, path, image_format(path))
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror}). Name another file.") from None
