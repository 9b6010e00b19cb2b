"""The points that a kept surrogate is asked about, and its answers."""

import json
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pfail.common.errors import InputError, as_path, brief, suggest
from pfail.common.expression import canonical
from pfail.common.text import first_of
from pfail.common.types import Array, Arrays
from pfail.core.estimator import TWO_SIDED
from pfail.core.result import plain
from pfail.files.columns import Columns
from pfail.models.field.bands import Band
from pfail.pipeline.export import writing
from pfail.questions.tables import Table
from pfail.variables.space import Space

_SHOWN_POINTS = 40


class Bounded(dict[str, Any]):
    """A value for each output. `low` and `high` have the ends of their 95% intervals."""

    def __init__(self, bands: Mapping[str, Band]) -> None:
        super().__init__({name: band.middle for name, band in bands.items()})
        self.low = {name: band.low for name, band in bands.items()}
        self.high = {name: band.high for name, band in bands.items()}


class Prediction(Bounded):
    """Each output has a row for each point. `outside` marks the points that lie outside what was learnt."""

    def __init__(self, points: Arrays, bands: Mapping[str, Band], outside: Array) -> None:
        super().__init__({name: band.each(lambda x: x if x.shape[1] > 1 else x[:, 0]) for name, band in bands.items()})
        self.points, self.outside, self.mean = points, outside, dict(self)
        self.std = {name: (self.high[name] - self.low[name]) / (2 * TWO_SIDED) for name in self}

    def to_dict(self) -> dict[str, Any]:
        return plain({key: getattr(self, key) for key in ("points", "mean", "std", "low", "high", "outside")})

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), allow_nan=False)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        columns: dict[str, Any] = dict(self.points)
        for name, values in self.items():
            for k in range(values.shape[1]) if values.ndim > 1 else [None]:
                label, index = (name, ...) if k is None else (f"{name}[{k}]", (..., k))
                sides = {"": self.mean, "_std": self.std, "_low": self.low, "_high": self.high}
                columns |= {label + end: side[name][index] for end, side in sides.items()}
        columns["outside"] = self.outside.astype(int)
        rows = [{key: x[row].item() for key, x in columns.items()} for row in range(len(self.outside))]
        with writing(path) as file:
            file.write(Table([(key, key, "") for key in columns], rows).csv())

    def table(self) -> Table:
        """Of the first points."""
        rows = []
        for row in range(min(len(self.outside), _SHOWN_POINTS)):
            for name, values in self.items():
                place = (row, int(np.abs(values[row]).argmax())) if values.ndim > 1 else (row,)
                figures = {key: float(getattr(self, key)[name][place]) for key in ("mean", "low", "high")}
                label = name if values.ndim == 1 else f"{name}[{place[-1]}], its largest"
                rows.append(
                    {"point": row + 1, "output": label, "outside": ("outside" if self.outside[row] else "")} | figures
                )
        columns = [("point", "Point", "d"), ("output", "Output", ""), ("mean", "Predicted", ".6g")]
        columns += [("low", "From", ".6g"), ("high", "To", ".6g"), ("outside", "", "")]
        return Table(columns, rows)

    def remarks(self) -> list[str]:
        lines = ["Intervals are at 95%."]
        more = len(self.outside) - _SHOWN_POINTS
        if more > 0:
            lines.append(f"{more:,} more points are not listed. The CSV and the JSON have all.")
        if count := int(self.outside.sum()):
            lines.append(
                f"Warning: {count:,} of {len(self.outside):,} points lie outside what was learnt, where an interval "
                "may be far too narrow, or the solver fail. Solve those."
            )
        return lines

    def __str__(self) -> str:
        return "\n".join([str(self.table()), *self.remarks()])


def as_points(
    space: Space, inputs: Sequence[str], learnt: Sequence[str], given: Any, units: Mapping[str, str]
) -> tuple[Array, list[str]]:
    """A row for each point, with a column for each label of the `learnt` ones among the solver's `inputs`."""
    medians = space.physical(np.zeros((1, space.dim)), space.response_names)
    constants = {name: medians[name] for name in inputs if name not in space.columns}
    random = [name for name in inputs if name in space.columns]
    if isinstance(given, str | os.PathLike):
        labels = [label for name in random for label in space.labels_of(name)]
        table = Columns(as_path("The points", given), labels)
        optional = (label for name in constants for label in space.labels_of(name) if table.has_exactly(label))
        values = {label: table.numbers(label) for label in (*labels, *optional)}
        table.require_units(units, labels)
    elif hasattr(given, "keys"):
        values = {canonical(str(name)): given[name] for name in list(given.keys())}
    else:
        raise InputError(
            f'Give the points by name, as {{"{random[0]}": [1.0, 2.0]}}, or as a table, not {brief(given)}.'
        )
    if not all(np.size(values.get(space.labels_of(name)[0], 0)) for name in random):
        raise InputError("There are no points. Give at least one.")
    for name, [value] in constants.items():
        own = space.labels_of(name)
        if name not in values:
            values = dict(zip(own, np.atleast_1d(value), strict=True)) | values
            values |= zip(own, np.broadcast_arrays(*(values[label] for label in own)), strict=True)
        if name not in learnt and not np.allclose(_values(values, name, own), value, 1e-6, 0):
            raise InputError(
                f"'{name}' was the constant {first_of([f'{x:g}' for x in np.ravel(value)], 6, ', ')} in every call, "
                "so nothing is known of other values. Run the problem at another value too, or make it a random "
                "variable."
            )
    blocks = {name: _values(values, name, space.labels_of(name)) for name in learnt}
    if len(set(map(len, blocks.values())) - {1}) > 1:
        counts = ", ".join(f"{name} has {len(block):,}" for name, block in blocks.items())
        raise InputError(f"The variables have different numbers of values ({counts}). Give one for each point.")
    count = max(map(len, blocks.values()))
    x = np.hstack([np.broadcast_to(block, (count, block.shape[1])) for block in blocks.values()])
    return x, [label for name in learnt for label in space.labels_of(name)]


def _values(given: Mapping[str, Any], name: str, labels: list[str]) -> Array:
    if name not in given and not given.keys() >= set(labels):
        near = suggest(name, given)
        raise InputError(f"There is no value for '{name}'. {near if near.startswith('Did') else 'Give one.'}")
    try:
        values = np.array(given[name] if name in given else np.transpose([given[key] for key in labels]), dtype=float)
        values = values[..., None] if labels == [name] else values
        if values.ndim > 2 or values.shape[-1:] != (len(labels),) or not values.size or not np.isfinite(values).all():
            raise ValueError
    except (TypeError, ValueError):
        wanted = "a finite number" if labels == [name] else f"a row of {len(labels):,} finite numbers"
        raise InputError(f"'{name}' needs {wanted} for each point, not {brief(given.get(name, 'those'))}.") from None
    return np.atleast_2d(values)
