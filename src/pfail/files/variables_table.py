"""The variables table, as it comes from a spreadsheet or a paper."""

import math
import re
from pathlib import Path
from typing import Any

from pfail.common.errors import InputError, brief, located
from pfail.common.expression import canonical
from pfail.files.grid import read_grid
from pfail.files.headings import columns_of, rate_header, word
from pfail.files.labels import LabelColumns, Labels
from pfail.files.numerals import Numerals, is_blank, refuse_error
from pfail.files.variables import CONSTANT_NAMES, DISCRETE_NAMES, build_variable
from pfail.files.workbook import Cell
from pfail.variables.distribution import MAX_VARIABLES, Distribution
from pfail.variables.families import LogNormal, family_named
from pfail.variables.moments import stated_moments

_AGREEMENT = 0.02  # between a parameter that is given and the value that the others imply
_NO_END = re.compile(r"[-+−]?(inf(inity)?|∞)", re.I)


def read_variables(
    path: Path, notes: list[str] | None = None, labels: Labels | None = None
) -> dict[str, Distribution | float]:
    """`notes` gets a warning for whatever is filled in and passed over."""
    notes = [] if notes is None else notes
    grid = read_grid(path, rate_header, "columns such as name, dist, mean and std", MAX_VARIABLES)
    columns = columns_of(path, grid, notes)
    labels, label_columns = labels or Labels(), LabelColumns(grid.header, columns["name"])
    labels.paths.append(path)
    notes += [
        f"{path} has a table of variables on the sheet {brief(name)} too, which was ignored. Move its rows, or hide it."
        for name in grid.other_sheets
    ]
    numeric = [place for key, place in columns.items() if key not in ("name", "dist")]
    numerals = Numerals((cells[place] for _, cells in grid.rows for place in numeric), grid.delimiter)
    variables: dict[str, Distribution | float] = {}
    rows: dict[str, int] = {}
    for row, cells in grid.rows:
        stated = {key: cells[place] for key, place in columns.items() if not is_blank(cells[place])}
        if not stated or (len(stated) == 1 and not str(alone := next(iter(stated.values()))).isidentifier()):
            # It is a heading within the table or a note under it, unless it is a number or goes on from the row above.
            if stated and ("name" not in stated or re.fullmatch(r"[-+−0-9.,eE% ]+", str(alone))):
                notes.append(f"{path}, row {row}: {brief(alone)} stands by itself, and was ignored. Move or remove it.")
            continue
        name = canonical(str(cells[columns["name"]]))
        with located(f"{path}, row {row}, variable {brief(name)}"):
            if not name.isidentifier():
                raise InputError(
                    "A name is made of letters, digits and _, with a letter first. Put units in a column of their own."
                )
            if rows.setdefault(name, row) != row:
                raise InputError(f"The name is in row {rows[name]} too. Rename or remove one.")
            stated.pop("name", None)
            labels.note_row(name, cells, label_columns)
            variables[name] = _variable(
                stated, {key: grid.header[columns[key]] for key in stated}, numerals, path.parent
            )
    if not variables:
        raise InputError(f"{path} has a header but no variables. Add a row for each.")
    return variables


def _variable(
    cells: dict[str, Cell], headings: dict[str, str], numerals: Numerals, folder: Path
) -> Distribution | float:
    dist = str(cells.pop("dist", "constant"))
    refuse_error(dist)
    stated = {
        key: _parameter(key, cell, headings[key], numerals)
        for key, cell in cells.items()
        if not (key.endswith(("lower", "upper")) and _NO_END.fullmatch(str(cell)))
    }
    if dist.lower().rstrip(".") in CONSTANT_NAMES:
        return build_variable({"dist": dist, **stated}, folder)
    if dist.lower() in DISCRETE_NAMES:
        raise InputError("A discrete variable needs two lists, so it cannot be a row. State the variables in the file.")
    family = family_named(dist)
    if family is LogNormal and any(word(heading) in ("mu", "μ", "sigma", "σ") for heading in headings.values()):
        raise InputError(
            "For a lognormal, μ and σ may be its own or its logarithm's. Head them mean and std, "
            "or log_mean and log_std."
        )
    if "value" in stated and "mean" not in stated:
        stated["mean"] = stated.pop("value")
    variance = stated.get("variance")
    if isinstance(variance, float) and variance >= 0 and "std" not in stated:
        stated["std"] = math.sqrt(stated.pop("variance"))
    return _agreeing(family, stated)


def _agreeing(family: type[Distribution], stated: dict[str, Any]) -> Distribution:
    """Papers often give more than is needed. That is fine as long as it agrees."""
    by_natives = set(family.natives) <= stated.keys() and family.natives != ("mean", "std")
    spare = ("mean", "std", "cov") if by_natives else ("cov",) if "std" in stated else ()
    redundant = {key: stated.pop(key) for key in spare if key in stated}
    if "nominal" in stated and "bias" not in stated and "mean" in stated:
        stated.pop("nominal")  # it only names the variable's size
    redundant |= {"mean": stated.pop("mean")} if {"nominal", "bias", "mean"} <= stated.keys() else {}
    distribution = family(**stated)
    if "mean" in redundant and "bias" in stated:
        stated |= dict(zip(("mean", "std"), stated_moments(distribution) or (math.nan, math.nan), strict=True))
    mean, std = (
        (stated.get("mean"), stated.get("std")) if not by_natives else distribution.moments if redundant else (0, 0)
    )
    for key, given in redundant.items():
        if not all(isinstance(number, float) for number in (given, mean, std)):
            raise InputError(f"It has {key} as well as other parameters that fix it. Keep one.")
        assert isinstance(mean, float) and isinstance(std, float)
        implied = {"mean": mean, "std": std, "cov": std / abs(mean) if mean else math.inf}[key]
        if not abs(given - implied) <= _AGREEMENT * (std if key == "mean" else abs(given)):
            raise InputError(
                f"Its {key} is given as {given:g}, but {' and '.join(stated)} make it {implied:g}. Keep one of them."
            )
    return distribution


def _parameter(key: str, cell: Cell, heading: str, numerals: Numerals) -> Any:
    in_percent, is_share = "%" in heading or "percent" in heading.lower(), key in ("cov", "fractile", "present")
    has_sign = str(cell).endswith("%")
    if key == "std" and (has_sign or in_percent):
        raise InputError("A std in percent could be a CoV or a plain number. Put it in a cov column, or drop the %.")
    with located(f"Under {brief(heading)}"):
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
