"""The structure on a page: where it fails, and its state at the design point."""

import base64
import json
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from pfail.common.types import Array
from pfail.core.maps import HIGHEST_BETA, Maps
from pfail.core.summary import CheckSummary
from pfail.experiments.charts import Chart
from pfail.pictures import painting
from pfail.pictures.picture import Picture, Pictures
from pfail.pictures.scene import Scene
from pfail.problem.analysis import Analysis
from pfail.problem.outputs import UNNAMED, as_coordinates
from pfail.reports.blocks import Charts, Drawing, Image, Note, Section, listing, shortened
from pfail.reports.drawing import short

MOST_CHECKS = 10
"""With their pictures, which keeps a page under 10 MB."""
_MOST_FIELDS = 3  # random ones
_TICKS = 4


class Atlas:
    """The pictures of one run."""

    def __init__(self, maps: Maps | None, analysis: Analysis) -> None:
        self._maps, self._analysis = maps, analysis
        self._pictures = maps and Pictures(maps, analysis.get("readings", {}))
        self.scene: dict[str, str] = {}
        """For the page's script, once a picture can be turned."""
        self.random_fields: set[str] = set()
        """Those that have been drawn."""

    def where_it_fails(self, check: CheckSummary) -> list[Section]:
        blocks = self.of_beta(check)
        meaning = (
            "A place's β is what the check would have if it were made there alone. Places fail together, so their "
            "Pf do not add up to the check's. The map is the surrogate's, and its intervals allow for that."
        )
        if self._analysis.get("given"):
            meaning += " It is given the evidence."
        if any(row["name"] == "t" and row["mean"] is None for row in self._analysis.get("variables", [])):
            meaning += " It is for failure at any of the times."
        has_values = bool(self._maps and check.name in self._maps.checks)
        return [Section("Where it fails", [*blocks, *([Note(meaning)] if has_values else [])])] if blocks else []

    def of_beta(self, check: CheckSummary) -> list[Any]:
        if not (self._pictures and self._maps):
            return []
        name = "" if check.name == UNNAMED else f" for {shortened(check.name, 60)}"
        picture = self._pictures.of_beta(check.name)
        if picture:
            caption = (
                "Darker is nearer to failure. The numbers mark the worst place of each region, or its element's centre."
            )
            return [self._drawn(picture, f"β{name}, place by place", caption, "β"), self._worst_places(check, picture)]
        picture = None if check.name in self._maps.checks else self._pictures.of_the_mesh(check.places)
        if picture:
            caption = "; ".join(f"{k}: {mark.place}" for k, mark in enumerate(picture.marks, 1)) + "."
            return [self._drawn(picture, f"The places that fail{name}", caption, "")]
        return []

    def at_the_design_point(self, check: CheckSummary, is_governing: bool) -> list[Any]:
        """Its output; and for the governing check the random fields too."""
        if not (self._pictures and self._maps and check.name in self._maps.at_design_points):
            return []
        snapshot, mapped = self._maps.at_design_points[check.name], self._maps.checks.get(check.name)
        random = [name for name in snapshot.fields if name in snapshot.variables][: _MOST_FIELDS if is_governing else 0]
        outputs = [mapped.output] if mapped else [place["output"] for place in check.places[:1]]
        blocks = []
        for name in dict.fromkeys([*outputs, *random]):
            if picture := self._pictures.at_the_design_point(check.name, name):
                unit = self._analysis.get("units", {}).get(name)
                label = short(name, 40) + (f" ({short(unit)})" if unit else "")
                caption = "The random field, as far as it matters." if name in random else "As the surrogate gives it."
                blocks.append(self._drawn(picture, f"{label} at the design point", caption, label))
                self.random_fields |= {name}
        return blocks

    def _drawn(self, picture: Picture, title: str, caption: str, label: str) -> Drawing | Charts:
        if len(picture.readings):
            caption += f" {'Crosses' if picture.scene else 'Dotted lines'} mark the readings."
        if picture.scene is None:
            return Charts(
                [
                    Chart(
                        title,
                        caption.removeprefix("Darker is nearer to failure. "),
                        partial(painting.plot_along, picture, label),
                    )
                ]
            )
        caption += f" {painting.view_of(picture.scene)[1]}."
        if np.isnan(picture.shades).any() and picture.values.size:
            caption += " Parts in pale blue have no value."
        if picture.scene.merged is not None:
            caption += " The mesh is finer than the picture, which shows the worst of each patch."
        ticks = [
            format(x, ".2f" if label == "β" else ".4g") for x in np.linspace(picture.worst, picture.mildest, _TICKS)
        ]
        ticks[-1] += " or more" if label == "β" else ""
        image = Image(f"data:image/png;base64,{_encoded(painting.as_png(picture))}", caption)
        turned = {} if picture.scene.is_flat else self._to_turn(picture, picture.scene)
        return Drawing(title, image, ticks if picture.values.size else [], turned)

    def _to_turn(self, picture: Picture, scene: Scene) -> dict[str, str]:
        centre = (scene.points.min(axis=0) + scene.points.max(axis=0)) / 2
        radius = np.linalg.norm(scene.points - centre, axis=1).max()

        def scaled(points: Array) -> Array:
            return (points.reshape(-1, 3) - centre) / radius

        self.scene = self.scene or {
            "points": _encoded(np.round(32767 * scaled(scene.points)).astype("<i2").tobytes()),
            "pieces": _encoded(scene.pieces.astype("<u4").tobytes()),
            "colours": json.dumps(np.round(255 * painting.colours()).tolist()),
            "view": json.dumps(painting.OBLIQUE),
        }
        return {
            "shades": _encoded(painting.shade_numbers(picture).tobytes()),
            "marks": json.dumps(scaled(np.array([mark.at for mark in picture.marks])).round(4).tolist()),
            "readings": json.dumps(scaled(picture.readings).round(4).tolist()),
        }

    def _worst_places(self, check: CheckSummary, picture: Picture) -> Any:
        assert self._maps is not None
        own, rows = self._maps.checks[check.name], []
        for number, mark in enumerate(picture.marks, 1):
            highest, lowest = np.minimum(-ndtri(own.pf_ci[mark.row].astype(float)), HIGHEST_BETA)
            rows.append(
                {
                    "mark": str(number),
                    "place": mark.place,
                    "at": None if mark.at is None else as_coordinates(mark.at),
                    "beta": f"{own.beta[mark.row]:.2f}",
                    "interval": f"{lowest:.2f} to {highest:.2f}" if highest < HIGHEST_BETA else f"over {lowest:.2f}",
                    "pf": f"{own.pf[mark.row]:.2e}",
                }
            )
        columns = [("mark", "Mark", ""), ("place", "Place", ""), ("at", "x, y, z", "s"), ("beta", "β", "s")]
        return listing([*columns, ("interval", "95% interval", "s"), ("pf", "Pf", "s")], rows)


def key_colours() -> str:
    """For a CSS gradient, from the worst to the mildest."""
    return ", ".join("rgb({:.0f} {:.0f} {:.0f})".format(*255 * colour) for colour in painting.palette()[::-7])


def _encoded(data: bytes) -> str:
    return base64.b64encode(data).decode()
