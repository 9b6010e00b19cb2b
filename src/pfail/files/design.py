"""A problem file's [optimise], and a catalogue of sections in a table."""

import itertools
from pathlib import Path
from typing import Any

from pfail.common.errors import InputError, Remark, brief, suggest
from pfail.common.text import first_of
from pfail.files.columns import Columns
from pfail.files.numerals import is_blank
from pfail.files.toml import Section
from pfail.problem.problem import Problem


class _Optimise(Section):
    minimise: str | None = None
    bounds: dict[str, Any] | None = None
    choices: dict[str, Any] | None = None
    beta: dict[str, Any] | float | None = None
    subject_to: list[str] | str | None = None


def read_optimisation(
    section: dict[str, Any], folder: Path, constants: dict[str, str], paths: list[Path], notes: list[str]
) -> dict[str, Any]:
    """The arguments of `optimise` that it gives. `constants` have their units; `paths` gets each catalogue's."""
    stated = _Optimise.check(section, "[optimise]").model_dump(exclude_none=True)
    if "bounds" in stated:  # in TOML, t.mean = [4, 9] is a table t
        stated["bounds"] = {
            ".".join([name, *([key] if key else [])]): ends
            for name, given in stated["bounds"].items()
            for key, ends in (given if isinstance(given, dict) else {"": given}).items()
        }
    for name, given in stated.get("choices", {}).items():
        if isinstance(given, str):
            paths.append(folder / given.replace("\\", "/"))
            stated["choices"][name] = read_catalogue(paths[-1], constants, notes)
    return stated


def read_catalogue(path: Path, constants: dict[str, str], notes: list[str]) -> dict[str, dict[str, float]]:
    """The first column names each entry. The columns that are headed by a constant's name set it."""
    if not constants:
        raise InputError(f"The catalogue {path} sets constants, and the problem has none. Add one for each column.")
    table = Columns(path, list(constants))
    names = [name for name in constants if table.has_exactly(name)]
    if not names or table.names[0] in names:
        raise InputError(
            f"{path} needs a first column that names each entry, and then one for each constant that it sets, headed "
            f"as in the problem: {', '.join(list(constants)[:8])}."
        )
    unused = [name for name in table.names[1:] if name not in names and any(map(table.is_number, table.cells(name)))]
    for heading, name in itertools.product(unused, constants.keys() - names):
        if heading.casefold().startswith(name.casefold()) or suggest(heading, [name]).startswith("Did"):
            raise InputError(
                f"{path} has a column {brief(heading)}, and sets no '{name}'. Head it {name} if it is that; "
                "if not, remove it."
            )
    if unused:
        notes.append(
            Remark(
                f"{path} sets {', '.join(names)}. No constant has the name of its other columns: {first_of(unused, 8)}."
            )
        )
    table.require_units(constants, names)
    columns, entries = {name: table.numbers(name) for name in names}, dict[str, dict[str, float]]()
    for i, (row, label) in enumerate(zip(table.row_numbers, table.cells(table.names[0]), strict=True)):
        if is_blank(label) or str(label) in entries:
            raise InputError(f"{path}, row {row}: the name {brief(label)} is empty or used twice. Give each its own.")
        if str(label).casefold().rstrip(":") in ("total", "sum"):
            raise InputError(f"{path}, row {row}: a total is no entry to choose. Remove the row.")
        entries[str(label)] = {name: float(values[i]) for name, values in columns.items()}
    return entries


def constants_of(problem: Problem) -> dict[str, str]:
    return {
        name: problem.units.get(name, "")
        for name, distribution in problem.variables.items()
        if isinstance(distribution, float)
    }
