"""A problem file's time, evidence and copulas, and the points of its fields."""

from pathlib import Path
from typing import Any

import numpy as np

from pfail.common.errors import InputError, brief, located, real
from pfail.common.types import Array
from pfail.files.columns import Columns
from pfail.files.toml import Section
from pfail.problem.evidence import Measured, Survived
from pfail.solvers.calculix.deck import read_deck
from pfail.solvers.calculix.sets import Sets
from pfail.variables.copula import Copula
from pfail.variables.distribution import Distribution
from pfail.variables.field import Field
from pfail.variables.times import MAX_TIMES

_AXES = ("x", "y", "z")


class _Copula(Section):
    family: str
    variables: list[str]
    theta: float | None = None
    tau: float | None = None
    dof: float | None = None
    rotation: int = 0


class _Measured(Section):
    measured: str
    value: float
    std: float


class _Survived(Section):
    survived: float


class _Field(Section):
    length: list[float] | float
    kernel: str = "exponential"
    terms: int | None = None
    points: list[Any] | str | None = None
    nodes: str | None = None
    elements: str | None = None


def times_of(stated: Any) -> Any:
    if isinstance(stated, list | None):
        return stated
    if not isinstance(stated, dict) or not {"to"} <= stated.keys() <= {"from", "to", "step"}:
        raise InputError(f"time is a list, or {{ from = 1, to = 50, step = 1 }}, not {brief(stated)}.")
    first = real("The first time", stated.get("from", 1))
    last, step = real("The last time", stated["to"], first - 1e-12), real("The step of time", stated.get("step", 1), 0)
    count = (last - first) / step + 1
    if count > MAX_TIMES + 0.5:
        raise InputError(f"That gives {count:,.0f} times; the limit is {MAX_TIMES:,}. Take a longer step.")
    if abs(count - round(count)) > 1e-6:
        raise InputError(f"Steps of {step:g} do not lead from {first:g} to {last:g}. Change one of the three.")
    return np.linspace(first, last, round(count)).round(12).tolist()


def copulas_of(stated: list[Any] | None) -> list[Copula] | None:
    checked = (_Copula.check(each, f"Copula {number}") for number, each in enumerate(stated or (), 1))
    return [
        Copula(x.family, x.variables, theta=x.theta, tau=x.tau, dof=x.dof, rotation=x.rotation) for x in checked
    ] or None


def evidence_of(stated: list[Any] | str | None, folder: Path, paths: list[Path]) -> list[Any]:
    """`paths` gets that of each table of measurements."""
    given: list[Any] = []
    for number, each in enumerate([stated] if isinstance(stated, str) else stated or (), 1):
        if not isinstance(each, dict):
            given.append(each)
        elif "survived" in each:
            given.append(Survived(_Survived.check(each, f"Item {number} of given").survived))
        elif each.keys() == {"file"}:
            paths.append(folder / str(each["file"]).replace("\\", "/"))
            given += _measurements(paths[-1])
        else:
            own = _Measured.check(each, f"Item {number} of given")
            given.append(Measured(own.measured, own.value, own.std))
    return given


def _measurements(path: Path) -> list[Measured]:
    table = Columns(path, ["measured", "value", "std"])
    rows = zip(table.row_numbers, table.cells("measured"), table.numbers("value"), table.numbers("std"), strict=True)
    found = []
    for row, quantity, value, std in rows:
        with located(f"{path}, row {row}"):
            found.append(Measured(str(quantity), float(value), float(std)))
    if not found:
        raise InputError(f"{path} has a header but no measurements. Add a row for each.")
    return found


def field_of(marginal: Distribution | float, stated: Any, folder: Path, deck: Any, paths: list[Path]) -> Field:
    """`deck` is the path of the problem's CalculiX deck, if it has one."""
    own = _Field.check(stated, "Its field")
    if sum(where is not None for where in (own.points, own.nodes, own.elements)) > 1:
        raise InputError("A field lies on points, nodes or elements. Keep one of them.")
    points: Any = own.points
    if own.nodes or own.elements:
        if not isinstance(deck, str):
            raise InputError(
                "A field on nodes or elements needs a CalculiX deck in [response]. Give its points instead."
            )
        sets = Sets(Path(deck).name, read_deck(folder / deck))
        points = sets.points("node", own.nodes) if own.nodes else sets.points("element", str(own.elements))
    elif isinstance(points, str) and points != "time":
        paths.append(folder / points.replace("\\", "/"))
        points = _points(paths[-1])
    return Field(marginal, points, own.length, own.kernel, own.terms)


def _points(path: Path) -> Array:
    table = Columns(path, list(_AXES))
    return np.column_stack([table.numbers(axis) for axis in _AXES if table.has(axis)])
