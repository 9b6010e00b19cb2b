"""Paints a picture with Matplotlib. Its colours darken steadily, so that it prints in grey."""

import io
from typing import Any

import numpy as np

from pfail.common.types import Array
from pfail.pictures.picture import Picture
from pfail.pictures.scene import Scene, dimensions_of

SHADES, BLANK, INK = 64, "#e4e9f0", "#1a202c"
OBLIQUE = -0.6, 0.45
"""The turn about the upright axis and the tilt towards the viewer, in radians."""
_EDGES_UP_TO = 4000  # pieces; more would only darken the picture
_WIDTH = 7.0  # inches
_MARGIN = 0.075  # of the width, which leaves room for a mark
_MOST_DRAWN = 2000  # values along an axis
_MARK_OFFSET = 28  # points


def palette() -> Array:
    """From the mildest shade to the worst, as red, green and blue from 0 to 1."""
    import matplotlib

    return matplotlib.colormaps["YlOrRd"](np.linspace(0, 1, SHADES))[:, :3]


def colours() -> Array:
    """The palette, and after it the colour for no value."""
    from matplotlib.colors import to_rgb

    return np.vstack([palette(), to_rgb(BLANK)])


def shade_numbers(picture: Picture) -> Array:
    """For each piece, its place in the palette, or the one after that if it has no value."""
    return np.nan_to_num(np.round(picture.shades * (SHADES - 1)), nan=SHADES).astype(np.uint8)


def view_of(scene: Scene) -> tuple[Array, str]:
    """The directions to the right, upwards and to the viewer, in rows; and the same in words."""
    if scene.is_flat:
        towards = 2 - int(np.ptp(scene.points, axis=0)[::-1].argmin())
        right, up = (axis for axis in range(3) if axis != towards)
        return np.eye(3)[[right, up, towards]], f"{'xyz'[right]} runs to the right, and {'xyz'[up]} upwards"
    (cos, tilt_cos), (sin, tilt_sin) = np.cos(OBLIQUE), np.sin(OBLIQUE)
    rows = [[cos, -sin, 0], [sin * tilt_sin, cos * tilt_sin, tilt_cos], [-sin * tilt_cos, -cos * tilt_cos, tilt_sin]]
    return np.array(rows), "z runs upwards, x to the right and forwards, and y away"


def paint(picture: Picture, axes: Any) -> None:
    """With no text but the marks' numbers."""
    from matplotlib.collections import LineCollection, PolyCollection
    from matplotlib.patheffects import withStroke

    scene = picture.scene
    assert scene is not None
    view = view_of(scene)[0]
    corners, dimensions = (scene.points @ view.T)[scene.pieces], dimensions_of(scene.pieces)
    own_colours = colours()[shade_numbers(picture)]
    depths = np.nan_to_num(picture.shades, nan=-1) if scene.is_flat else corners[:, :, 2].mean(axis=1)
    dots, lines, faces = (
        own[np.argsort(depths[own], kind="stable")] for own in (np.flatnonzero(dimensions == k) for k in range(3))
    )
    normals = np.cross(corners[faces, 2] - corners[faces, 0], corners[faces, 3] - corners[faces, 1])
    lit = own_colours[faces] * (
        0.84 + 0.16 * np.abs(normals[:, 2:]) / (np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300)
    )
    edges = 0.72 * lit if len(faces) <= _EDGES_UP_TO else lit
    axes.add_collection(PolyCollection(list(corners[faces, :, :2]), facecolors=lit, edgecolors=edges, linewidths=0.4))
    ends = (scene.points @ view.T)[np.sort(scene.pieces[lines])[:, [0, 3]], :2]
    thickness = float(np.clip(60 / max(len(lines), 1) ** 0.5, 1, 6))
    for own, more in ((INK, 1.2), (own_colours[lines], 0)):
        axes.add_collection(LineCollection(list(ends), colors=own, linewidths=thickness + more, capstyle="round"))
    size = float(np.clip(40_000 / max(len(dots), 1), 4, 70))
    axes.scatter(
        *corners[dots, 0, :2].T,
        s=size,
        c=own_colours[dots],
        edgecolors=INK,
        linewidths=0.4 if size > 20 else 0,
        zorder=3,
    )
    axes.plot(*(picture.readings @ view.T)[:, :2].T, "X", color="white", markeredgecolor=INK, markersize=10, zorder=4)
    marked = np.array([mark.at for mark in picture.marks]).reshape(-1, 3) @ view[:2].T
    for number, at in enumerate(marked, 1):
        outwards = at - marked.mean(axis=0)
        angle = np.arctan2(*outwards[::-1]) if outwards.any() else number * np.pi / 4
        offset = _MARK_OFFSET * np.cos(angle), _MARK_OFFSET * np.sin(angle)
        ring = {"boxstyle": "circle,pad=0.25", "facecolor": "white", "edgecolor": INK}
        line = {
            "arrowstyle": "-|>",
            "color": INK,
            "shrinkB": 0,
            "path_effects": [withStroke(linewidth=3, foreground="white")],
        }
        options = {"textcoords": "offset points", "ha": "center", "va": "center", "size": 14, "zorder": 5}
        axes.annotate(str(number), at, offset, bbox=ring, arrowprops=line, **options)
    axes.autoscale_view()
    axes.margins(0.01)
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_axis_off()


def plot_along(picture: Picture, label: str, axes: Any) -> None:
    """For an array with no mesh. A long one is shown by the worst of each stretch."""
    title, x = picture.axis
    sign = np.sign(picture.worst - picture.mildest)
    stretches = np.array_split(np.argsort(x, kind="stable"), min(len(x), _MOST_DRAWN))
    drawn = [own[(sign * picture.values[own]).argmax()] for own in stretches]
    axes.plot(x[drawn], picture.values[drawn], ".-" if len(x) < 50 else "-", color="#1f5fa8")
    for number, mark in enumerate(picture.marks, 1):
        at = x[mark.row], picture.values[mark.row]
        axes.plot(*at, "o", color=INK, markersize=4)
        axes.annotate(str(number), at, (0, -13), textcoords="offset points", ha="center")
    if picture.marks:
        axes.set_ylim(picture.worst - 0.6, min(picture.values.max(), picture.mildest + 1) + 0.2)
    for reading in picture.readings if title == "x" else ():
        axes.axvline(reading[0], color=INK, linestyle=":", linewidth=1)
    axes.locator_params(nbins=5)
    axes.locator_params(axis="x", integer=title.startswith("index"))
    axes.set(xlabel=title[:36], ylabel=label)


def with_its_key(picture: Picture, label: str, axes: Any) -> None:
    """For a figure with no page round it."""
    from matplotlib import cm, colors

    if picture.scene is None:
        plot_along(picture, label, axes)
        return
    paint(picture, axes)
    if picture.values.size:
        shades = palette() if picture.worst > picture.mildest else palette()[::-1]
        scale = cm.ScalarMappable(
            colors.Normalize(min(picture.worst, picture.mildest), max(picture.worst, picture.mildest)),
            colors.ListedColormap(shades),
        )
        axes.figure.colorbar(scale, ax=axes, label=label, shrink=0.8)


def as_png(picture: Picture, label: str | None = None) -> bytes:
    """With a key if it has a `label`."""
    import matplotlib.style
    from matplotlib.figure import Figure

    ratio = 0.6
    if picture.scene:
        width, height = np.ptp(picture.scene.points @ view_of(picture.scene)[0][:2].T, axis=0) + 1e-300
        ratio = float(np.clip(0.85 * height / width + 2 * _MARGIN, 0.3, 0.7))
    with matplotlib.style.context(["default", {"text.parse_math": False}]):
        figure, buffer = Figure((_WIDTH, ratio * _WIDTH)), io.BytesIO()
        axes = (
            figure.add_subplot()
            if label
            else figure.add_axes((_MARGIN, _MARGIN / ratio, 1 - 2 * _MARGIN, 1 - 2 * _MARGIN / ratio))
        )
        if label:
            with_its_key(picture, label, axes)
        else:
            paint(picture, axes)
        figure.savefig(
            buffer, format="png", dpi=160, bbox_inches="tight" if label else None, metadata={"Software": None}
        )
    return buffer.getvalue()
