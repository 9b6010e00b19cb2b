"""One variable as a file states it."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from pfail.common.errors import InputError, brief, real, suggest
from pfail.files.columns import Columns
from pfail.variables.discrete import Discrete
from pfail.variables.distribution import OF_DRAWS, Distribution
from pfail.variables.families import SciPy, family_named
from pfail.variables.fitting import fit

CONSTANT_NAMES = ("constant", "const", "deterministic", "det", "fixed")
DISCRETE_NAMES = ("discrete", "categorical")
_MODIFIERS = ("size", "shift", "lower", "upper", "truncate_lower", "truncate_upper", "fractile", *OF_DRAWS)


def build_variable(stated: Any, folder: Path) -> Distribution | float:
    if not isinstance(stated, dict):
        if isinstance(stated, str):
            raise InputError(
                f"{brief(stated)} is text. Give a number, "
                f'or a table such as {{ dist = "normal", mean = 1, std = 0.1 }}.'
            )
        return real("A constant", stated)
    parameters = dict(stated)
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
        return Discrete(**{key: value for key, value in parameters.items() if key != "self"})
    return _continuous(dist, parameters)


def _constant(parameters: dict[str, Any]) -> float:
    value = parameters.pop("value", None) if "value" in parameters else parameters.pop("mean", None)
    if any(key not in ("std", "cov") or spread != 0 for key, spread in parameters.items()):
        raise InputError(f"A constant takes only a value, not {', '.join(parameters)}. Name a distribution instead.")
    return real("A constant", value)


def _fitted(dist: str, parameters: dict[str, Any], folder: Path) -> Distribution:
    data = _test_data(parameters.pop("data"), folder)
    extra = [key for key in parameters if key not in (*_MODIFIERS, "predictive") or key == "shift"]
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
    values = Columns(folder / str(data["file"]), [column]).numbers(column, gaps=True)
    return values[~np.isnan(values)]


def _from_scipy(name: str, parameters: dict[str, Any]) -> Distribution:
    from scipy import stats

    families = [
        known for known in dir(stats) if isinstance(getattr(stats, known), stats.rv_continuous | stats.rv_discrete)
    ]
    if name not in families:
        raise InputError(f"SciPy has no distribution '{name}'. {suggest(name, families)}")
    family = getattr(stats, name)
    shapes = [shape.strip() for shape in family.shapes.split(",")] if family.shapes else []
    known = [*shapes, "loc", *(["scale"] if isinstance(family, stats.rv_continuous) else [])]
    own = {key: real(key, parameters.pop(key)) for key in known if key in parameters}
    if not own.keys() >= set(shapes) or not parameters.keys() <= set(_MODIFIERS):
        raise InputError(f"scipy.{name} takes SciPy's own parameters: {', '.join(known)}.")
    with np.errstate(all="ignore"):
        return (SciPy if "scale" in known else Discrete.of_scipy)(family(**own), **parameters)
