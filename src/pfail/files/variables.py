"""One variable as a file states it."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from pfail.common.errors import InputError, brief, real, suggest
from pfail.files.columns import Columns
from pfail.files.exceedance import read_exceedance
from pfail.variables.constant_array import ConstantArray
from pfail.variables.discrete import Discrete
from pfail.variables.distribution import OF_DRAWS, Distribution
from pfail.variables.families import SciPy, family_named
from pfail.variables.fitting import fit
from pfail.variables.renewals import Renewed
from pfail.variables.tabulated import Tabulated

CONSTANT_NAMES = ("constant", "const", "deterministic", "det", "fixed")
DISCRETE_NAMES = ("discrete", "categorical")
_MODIFIERS = ("size", "shift", "lower", "upper", "truncate_lower", "truncate_upper", "fractile", *OF_DRAWS)


def build_variable(stated: Any, folder: Path) -> Distribution | float:
    if isinstance(stated, list):
        return ConstantArray(stated)
    if not isinstance(stated, dict):
        if isinstance(stated, str):
            raise InputError(
                f"{brief(stated)} is text. Give a number, "
                f'or a table such as {{ dist = "normal", mean = 1, std = 0.1 }}.'
            )
        return real("A constant", stated)
    parameters = dict(stated)
    if parameters.keys() == {"file", "column"}:
        return ConstantArray(_column(parameters, folder))
    if "renewal_rate" in parameters:
        rate = parameters.pop("renewal_rate")
        return Renewed(build_variable(parameters, folder), rate)
    return _distribution(parameters, folder)


def _distribution(parameters: dict[str, Any], folder: Path) -> Distribution | float:
    if "dist" not in parameters:
        near = [key for key in parameters if key.lower().startswith(("dis", "typ", "fam"))]
        raise InputError(
            "It has no dist. " + (f"Did you mean 'dist' for '{near[0]}'?" if near else 'Add one, as dist = "normal".')
        )
    dist = str(parameters.pop("dist")).strip()
    if dist.lower().rstrip(".") in CONSTANT_NAMES:
        return _constant(parameters)
    if "data" in parameters:
        return _fitted(dist, parameters, folder)
    if "predictive" in parameters:
        raise InputError("Only a fit to test values can be predictive. Give them as data.")
    if dist.lower() in DISCRETE_NAMES:
        stated = {key: value for key, value in parameters.items() if key not in ("self", "folder")}
        return Discrete(**stated, folder=folder)
    if dist.lower() == "tabulated":
        return _tabulated(parameters, folder)
    return _continuous(dist, parameters)


def files_behind(stated: Any, folder: Path) -> list[Path]:
    """The tables that a variable is read from."""
    each = (stated, stated.get("data")) if isinstance(stated, dict) else ()
    return [_path(own, folder) for own in each if isinstance(own, dict) and "file" in own]


def _path(stated: dict[str, Any], folder: Path) -> Path:
    return folder / str(stated["file"]).replace("\\", "/")


def _column(stated: dict[str, Any], folder: Path) -> Any:
    """It may be shorter than the table's other columns, but has no gap, which would shift it against them."""
    name = str(stated["column"])
    table = Columns(_path(stated, folder), [name])
    is_filled = ~np.isnan(table.numbers(name, gaps=True))
    table.keep(np.logical_or.accumulate(is_filled[::-1])[::-1].tolist())
    return table.numbers(name)


def _tabulated(parameters: dict[str, Any], folder: Path) -> Distribution:
    rest = {key: value for key, value in parameters.items() if key not in ("self", "file")}
    if "file" in parameters and rest.keys() & {"values", "exceedance"}:
        raise InputError("A tabulated variable has a file, or else values and exceedance. Keep one of the two.")
    return Tabulated(*(read_exceedance(_path(parameters, folder)) if "file" in parameters else ()), **rest)


def _constant(parameters: dict[str, Any]) -> float:
    value = parameters.pop("value", None) if "value" in parameters else parameters.pop("mean", None)
    if any(key not in ("std", "cov") or spread != 0 for key, spread in parameters.items()):
        raise InputError(f"A constant takes only a value, not {', '.join(parameters)}. Name a distribution instead.")
    return real("A constant", value)


def _fitted(dist: str, parameters: dict[str, Any], folder: Path) -> Distribution:
    data = _test_data(parameters.pop("data"), folder)
    extra = [key for key in parameters if key not in (*_MODIFIERS, "predictive", "cov", "prior")]
    if extra:
        raise InputError(f"A variable that is fitted to data cannot also have '{extra[0]}'. Remove one.")
    return fit(data, dist, **parameters)


def _continuous(dist: str, parameters: dict[str, Any]) -> Distribution:
    if scipy_name := re.fullmatch(r"scipy(?:\.stats)?[.:](\w+)", dist):
        return _from_scipy(scipy_name[1], parameters)
    cov = parameters.get("cov")
    if isinstance(cov, int | float) and 3 <= cov < 1e6:
        raise InputError(
            f"A cov of {cov:g} may be meant in percent. Write {cov / 100:g} for {cov:g}%, or else give std."
        )
    if "self" in parameters:
        raise InputError("There is no parameter 'self'. Remove it.")
    return family_named(dist)(**parameters)


def _test_data(data: Any, folder: Path) -> Any:
    if isinstance(data, list):
        return data
    if not isinstance(data, dict) or data.keys() != {"file", "column"}:
        raise InputError('data is a list of numbers, or { file = "tests.csv", column = "strength" }.')
    column = str(data["column"])
    values = Columns(_path(data, folder), [column]).numbers(column, gaps=True)
    return values[~np.isnan(values)]


def _from_scipy(name: str, parameters: dict[str, Any]) -> Distribution:
    families = [
        known
        for known in dir(scipy.stats)
        if isinstance(getattr(scipy.stats, known), scipy.stats.rv_continuous | scipy.stats.rv_discrete)
    ]
    if name not in families:
        raise InputError(f"SciPy has no distribution '{name}'. {suggest(name, families)}")
    family = getattr(scipy.stats, name)
    shapes = [shape.strip() for shape in family.shapes.split(",")] if family.shapes else []
    known = [*shapes, "loc", *(["scale"] if isinstance(family, scipy.stats.rv_continuous) else [])]
    own = {key: real(key, parameters.pop(key)) for key in known if key in parameters}
    if not own.keys() >= set(shapes) or not parameters.keys() <= set(_MODIFIERS):
        raise InputError(f"scipy.{name} takes SciPy's own parameters: {', '.join(known)}.")
    with np.errstate(all="ignore"):
        return (SciPy if "scale" in known else Discrete.of_scipy)(family(**own), **parameters)
