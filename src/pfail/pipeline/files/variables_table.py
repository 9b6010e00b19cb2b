"""The variables table, as it comes from a spreadsheet or a paper."""

import difflib
import math
import re
from pathlib import Path
from typing import Any

from pfail.core.distribution import MAX_VARIABLES, Distribution
from pfail.core.errors import InputError, brief
from pfail.core.expression import canonical
from pfail.core.families import LogNormal, family_named
from pfail.pipeline.files.grid import Cell, Grid, read_grid
from pfail.pipeline.files.numerals import Numerals, is_blank
from pfail.pipeline.files.variables import CONSTANT_NAMES, build_variable

_HEADINGS = {
    "name": "name variable variables variablename var randomvariable randomvariables basicvariable parameter symbol rv",
    "dist": (
        "dist distribution distr distrib distributiontype type family pdf law actualdistribution "
        "probabilitydistribution"
    ),
    "mean": "mean meanvalue average avg expectedvalue expectation mu μ",
    "value": "value",
    "std": "std sd stddev stdev stddeviation stdeviation standarddeviation standarddev sigma σ",
    "cov": "cov cv coefficientofvariation coeffofvariation coefofvariation coeffofvar variationcoefficient",
    "variance": "variance",
    "lower": "lower min minimum lowerbound lowerlimit low",
    "upper": "upper max maximum upperbound upperlimit high",
    "mode": "mode mostlikely",
    "size": "size copies",
    "location": "location loc",
    "characteristic": "characteristic characteristicvalue",
    "fractile": "fractile",
    **{
        key: key.replace("_", "")
        for key in [
            "scale",
            "shape",
            "rate",
            "shift",
            "log_mean",
            "log_std",
            "shape_lower",
            "shape_upper",
            "truncate_lower",
            "truncate_upper",
        ]
    },
    **{key: key for key in ("alpha", "beta", "α", "β")},  # read only so that they are refused with the choices
}
_KEYS = {word: key for key, words in _HEADINGS.items() for word in words.split()}
_REMARKS = (
    "unit",
    "units",
    "note",
    "notes",
    "comment",
    "comments",
    "description",
    "source",
    "meaning",
    "model",
    "side",
    "date",
    "code",
)
_AGREEMENT = 0.02


def _word(heading: str) -> str:
    return re.sub(r"[\W_]+", "", re.sub(r"\(.*?\)|\[.*?\]|\bin %|\bpercent\b", "", canonical(heading).casefold()))


def _rate(cells: list[str]) -> int:
    keys = {_KEYS.get(_word(cell)) for cell in cells} - {None}
    return len(keys) if "name" in keys and len(keys) > 1 else 0


def read_variables(path: Path) -> dict[str, Distribution | float]:
    grid = read_grid(path, _rate, "columns such as name, dist, mean and std")
    if len(grid.rows) > MAX_VARIABLES:
        raise InputError(f"{path} has {len(grid.rows):,} rows; the limit is {MAX_VARIABLES:,} variables.")
    columns = _columns(path, grid)
    numeric = [place for key, place in columns.items() if key not in ("name", "dist")]
    numerals = Numerals((cells[place] for _, cells in grid.rows for place in numeric), grid.delimiter)
    variables: dict[str, Distribution | float] = {}
    rows: dict[str, int] = {}
    for row, cells in grid.rows:
        stated = {key: cells[place] for key, place in columns.items() if not is_blank(cells[place])}
        if not stated or (len(stated) == 1 and not str(next(iter(stated.values()))).isidentifier()):
            continue  # a heading within the table, or a note under it
        name = canonical(str(cells[columns["name"]]))
        try:
            if not name.isidentifier():
                raise InputError(
                    "A name is made of letters, digits and _, with a letter first. Put units in a column of their own."
                )
            if rows.setdefault(name, row) != row:
                raise InputError(f"The name is in row {rows[name]} too. Rename or remove one.")
            stated.pop("name", None)
            variables[name] = _variable(
                stated, {key: grid.header[columns[key]] for key in stated}, numerals, path.parent
            )
        except InputError as error:
            raise InputError(f"{path}, row {row}, variable {brief(name)}: {error}") from None
    if not variables:
        raise InputError(f"{path} has a header but no variables. Add a row for each.")
    return variables


def _columns(path: Path, grid: Grid) -> dict[str, int]:
    places: dict[str, list[int]] = {}
    for place, heading in enumerate(grid.header):
        word = _word(heading)
        if word in _KEYS:
            places.setdefault(_KEYS[word], []).append(place)
        elif word not in _REMARKS and (near := difflib.get_close_matches(word, _KEYS, 1, 0.75)):
            # Passing over a misspelt optional column would change the problem without a word.
            meant, is_filled = _KEYS[near[0]], any(not is_blank(cells[place]) for _, cells in grid.rows)
            if is_filled and meant not in map(_KEYS.get, map(_word, grid.header)):
                raise InputError(
                    f"{path} has a column {brief(heading)}. Did you mean '{meant}'? If not, head it 'notes'."
                )
    # Beside a column of descriptions there is often one of symbols, and beside Distribution a Type.
    places["name"] = [
        max(
            places["name"],
            key=lambda place: (
                sum(str(cells[place]).isidentifier() for _, cells in grid.rows),
                _word(grid.header[place]) == "symbol",
            ),
        )
    ]
    if len(places.get("dist", [])) > 1:
        places["dist"] = [place for place in places["dist"] if _word(grid.header[place]) != "type"]
    for key, found in places.items():
        if len(found) != 1:
            raise InputError(f"{path} has more than one column for {key}. Keep one.")
    return {key: found[0] for key, found in places.items()}


def _variable(
    cells: dict[str, Cell], headings: dict[str, str], numerals: Numerals, folder: Path
) -> Distribution | float:
    dist = str(cells.pop("dist", "constant"))
    stated = {key: _parameter(key, cell, headings[key], numerals) for key, cell in cells.items()}
    if dist.lower().rstrip(".") in CONSTANT_NAMES:
        return build_variable({"dist": dist, **stated}, folder)
    family = family_named(dist)
    if family is LogNormal and any(_word(heading) in ("mu", "μ", "sigma", "σ") for heading in headings.values()):
        raise InputError(
            "For a lognormal, μ and σ may be its own or its logarithm's. Head them mean and std, "
            "or log_mean and log_std."
        )
    if "value" in stated and "mean" not in stated:
        stated["mean"] = stated.pop("value")
    if isinstance(variance := stated.get("variance"), float) and variance >= 0 and "std" not in stated:
        stated["std"] = math.sqrt(stated.pop("variance"))
    # Papers often give more than is needed. That is fine as long as it agrees.
    by_natives = set(family.natives) <= stated.keys() and family.natives != ("mean", "std")
    spare = ("mean", "std", "cov") if by_natives else ("cov",) if "std" in stated else ()
    redundant = {key: stated.pop(key) for key in spare if key in stated}
    law = family(**stated)
    mean, std = (stated.get("mean"), stated.get("std")) if not by_natives else law.moments if redundant else (0, 0)
    for key, given in redundant.items():
        if not all(isinstance(number, float) for number in (given, mean, std)):
            raise InputError(f"It has {key} as well as other parameters that fix it. Keep one.")
        assert isinstance(mean, float) and isinstance(std, float)
        implied = {"mean": mean, "std": std, "cov": std / abs(mean) if mean else math.inf}[key]
        if not abs(given - implied) <= _AGREEMENT * (std if key == "mean" else abs(given)):
            raise InputError(
                f"Its {key} is given as {given:g}, but {' and '.join(stated)} make it {implied:g}. Keep one of them."
            )
    return law


def _parameter(key: str, cell: Cell, heading: str, numerals: Numerals) -> Any:
    in_percent, is_share = "%" in heading or "percent" in heading.lower(), key in ("cov", "fractile")
    has_sign = str(cell).endswith("%")
    if key == "std" and (has_sign or in_percent):
        raise InputError("A std in percent could be a CoV or a plain number. Put it in a cov column, or drop the %.")
    number = numerals.read(cell, in_percent and is_share)
    if number is None:
        if (
            str(cell).startswith("#")
            or not re.search(r"(?<![0-9.])[^\W\d]", str(cell))
            or re.fullmatch(r"[-+0-9.,eE]+ ?[^\W\d]\S*", str(cell))
        ):
            raise InputError(f"Its {key}, {brief(cell)}, is not a number. Write it plainly, with no unit.")
        return cell  # an expression of earlier variables
    if key == "cov" and number >= 3 and not (in_percent or has_sign):
        raise InputError(
            f"A cov of {number:g} may be meant in percent. Write it as {number:g}%, or as {100 * number:g}%."
        )
    return number
