"""The points that a kept surrogate is asked about, and its answers."""

import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from pfail.common.errors import InputError, as_path, brief, suggest
from pfail.common.expression import canonical
from pfail.common.types import Array, Arrays
from pfail.core.result import plain
from pfail.files.columns import Columns
from pfail.models.field.bands import Band
from pfail.pipeline.export import writing
from pfail.problem.problem import Problem
from pfail.questions.tables import Table

_TWO_SIDED = 1.96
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
        self.std = {name: (self.high[name] - self.low[name]) / (2 * _TWO_SIDED) for name in self}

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
                    {"point": row + 1, "output": label, "outside": "outside" * int(self.outside[row])} | figures
                )
        columns = [("point", "Point", "d"), ("output", "Output", ""), ("mean", "Predicted", ".6g")]
        columns += [("low", "From", ".6g"), ("high", "To", ".6g"), ("outside", "", "")]
        return Table(columns, rows)

    def remarks(self) -> list[str]:
        lines = ["Intervals are at 95%."]
        if (more := len(self.outside) - _SHOWN_POINTS) > 0:
            lines.append(f"{more:,} more points are not listed. The CSV and the JSON have all.")
        if count := int(self.outside.sum()):
            lines.append(
                f"Warning: {count:,} of {len(self.outside):,} points lie outside what was learnt, where an interval "
                "may be far too narrow, or the solver fail. Solve those."
            )
        return lines

    def __str__(self) -> str:
        return "\n".join([str(self.table()), *self.remarks()])


def as_points(problem: Problem, given: Any, units: Mapping[str, str]) -> tuple[Array, list[str]]:
    """A row for each point, with a column for each label of the solver's random variables."""
    space = problem.space
    names = [name for name in problem.response_inputs if name in space.columns]
    labels = [label for name in names for label in space.labels_of(name)]
    if isinstance(given, str | os.PathLike):
        table = Columns(as_path("The points", given), labels)
        x = np.column_stack([table.numbers(label) for label in labels])
        table.require_units(units, labels)
        constants = {name: table.numbers(name) for name in problem.response_inputs if table.has_exactly(name)}
    elif hasattr(given, "keys"):
        constants = {canonical(str(name)): given[name] for name in list(given.keys())}
        blocks = [_values(constants, name, space.labels_of(name)) for name in names]
        if len({len(block) for block in blocks} - {1}) > 1:
            counts = ", ".join(f"{name} has {len(block):,}" for name, block in zip(names, blocks, strict=True))
            raise InputError(f"The variables have different numbers of values ({counts}). Give one for each point.")
        count = max(map(len, blocks))
        x = np.hstack([np.broadcast_to(block, (count, block.shape[1])) for block in blocks if len(block)])
    else:
        raise InputError(
            f'Give the points by name, as {{"{names[0]}": [1.0, 2.0]}}, or as a table, not {brief(given)}.'
        )
    if not len(x):
        raise InputError("There are no points. Give at least one.")
    for name in (name for name in problem.response_inputs if name in constants and name not in names):
        if not np.allclose(_values(constants, name, [name]), value := problem.variables[name], rtol=1e-6, atol=0):  # type: ignore[arg-type]
            raise InputError(
                f"'{name}' was the constant {value:g} in every call, so nothing is known of other values. Make it a "
                "random variable, and run the problem again."
            )
    return x, labels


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
