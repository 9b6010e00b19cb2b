"""A commented problem file to start from."""

import json
import os
from pathlib import Path

from pfail.common.errors import InputError, as_path
from pfail.common.expression import CONSTANTS
from pfail.files.deck_formats import recognised
from pfail.files.examples import copy_example
from pfail.solvers.outputs import fortran_float

_HEAD = """\
# Try it with:  pfail check {file}
# Run it with:  pfail run {file}
name = {name}
# target_beta = 3.8   # the reliability index that the verdict is about
# correlation = [["E", "A", 0.3]]   # Pearson correlations; keep this line above the tables

# dist: normal, lognormal, gumbel, gumbel-min, weibull, frechet, gamma, beta, exponential, uniform or triangular.
# Give mean with std or cov. size = 6 makes six independent copies. A plain number is a constant.
# For the report, add unit = "Pa", source = "..." and description = "..." inside the braces.
[variables]
"""
_EXAMPLE = """\
E = { dist = "lognormal", mean = 210e9, cov = 0.1, unit = "Pa" }
A = { dist = "uniform", lower = 1.9e-3, upper = 2.1e-3, unit = "m²" }
P = { dist = "gumbel", mean = 5e4, std = 7.5e3, unit = "N" }
L = { value = 2.0, unit = "m" }
limit = { dist = "normal", mean = 5e-4, std = 4e-5, unit = "m" }

# The slow side, S. In place of an expression:
#   python = "model.py:deflection"
#   calculix = "job.inp"    with  output = { displacement = "MID", component = "y" }
#   nastran, opensees, abaqus or ansys, in the same way
#   command = "mysolver job.inp"    with  templates = ["job.inp"]  and  output = { pattern = 'U = (\\S+)' }
[response]
expression = "P * L / (E * A)"
"""
_ADAPTER = """\
{solver} = {deck}
output = {output}   # EDIT: docs/solvers.md has the other rules
"""
_LARGEST_COUNT = 100
_COMMAND = """\
command = ["mysolver", {inner}]   # EDIT: your solver's command line
templates = [{deck}]
files = []   # other files that it needs
# EDIT: the pattern's last match is the response. Add file = "job.out" to read a file instead of standard output.
output = {{ pattern = 'RESULT\\s*=\\s*(\\S+)' }}
"""
_SOLVER_TAIL = """\
timeout = 3600   # seconds
# bounds = [0, 1]   # a response outside these is a failed call
"""
_TAIL = """
# The cheap side, R. The structure fails where S >= R.
# For arrays or several limits, write [checks] in its place, with lines such as:  yield = "max(response) <= limit"
[capacity]
expression = "limit"
"""
_TAIL_OF_MODES = """
# What holds while the structure is safe.
[checks]
lowest = "response >= limit"
"""


def init(
    path: str | os.PathLike[str] = "problem.toml",
    deck: str | os.PathLike[str] | None = None,
    *,
    example: str | None = None,
) -> Path:
    """Write a starter problem, with a variable for each marker or parameter of `deck`. It never overwrites.

    Or copy the shipped `example` of that name, into a folder beside `path`.
    """
    if example is not None:
        if deck is not None:
            raise InputError("An example has its own model. Give a deck or an example, not both.")
        return copy_example(example, as_path("The problem file", path).parent)
    path, deck = as_path("The problem file", path), None if deck is None else as_path("The deck", deck)
    name = Path(deck).stem if deck else "Tie rod"
    body = _from_deck(Path(deck), path.absolute().parent) if deck else _EXAMPLE + _TAIL
    text = _HEAD.format(file=" ".join(path.name.splitlines()), name=_quoted(name)) + body
    try:
        path.absolute().parent.mkdir(parents=True, exist_ok=True)
        with open(path, "x", encoding="utf-8", errors="replace") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{path} exists already, and was left as it is. Name another file.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror}). Name another file.") from None
    return path


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _from_deck(deck: Path, folder: Path) -> str:
    found = recognised(deck)
    sizes: dict[str, int] = {}
    for marker in found.markers:
        for name, index in marker.expression.lookups():
            if name not in CONSTANTS or marker.expression.text == name:
                sizes[name] = max(sizes.get(name, 0), 0 if index is None else index + 1)
    parameters = {name: x for name, x in found.parameters.items() if name not in {*sizes, *CONSTANTS, "limit"}}
    if not sizes and not parameters:
        raise InputError(f"{deck} has no markers. Put {{{{E}}}} in place of each random number, then try again.")
    lines = [_of_a_parameter(name, stated, is_needed=not sizes) for name, stated in parameters.items()]
    lines += [
        f"{name if name.isascii() else _quoted(name)} = "
        f'{{ dist = "lognormal", mean = 1.0, cov = 0.1{f", size = {size}" if size else ""} }}   # EDIT\n'
        for name, size in (sizes | {"limit": sizes.get("limit", 0)}).items()
    ]
    relative = Path(os.path.relpath(deck.absolute(), folder)).as_posix()
    if found.solver:
        solver = _ADAPTER.format(solver=found.solver, deck=_quoted(relative), output=found.likely_output)
    else:
        solver = _COMMAND.format(deck=_quoted(relative), inner=_quoted(deck.name if ".." in relative else relative))
    tail = _TAIL_OF_MODES if found.likely_output.startswith(("{ buckling", "{ frequency")) else _TAIL
    return "".join(lines) + "\n# The slow side, S.\n[response]\n" + solver + _SOLVER_TAIL + tail


def _of_a_parameter(name: str, stated: str, is_needed: bool) -> str:
    """A small whole number is more likely a count or a tag. Where the deck has markers, those say what is random."""
    value = fortran_float(stated.replace("_", ""))
    is_a_count = not value or (stated.lstrip("+-").isdecimal() and abs(value) < _LARGEST_COUNT)
    kind = "lognormal" if value > 0 else "normal"
    line = f'{name} = {{ dist = "{kind}", mean = {value!r}, std = {abs(value) / 10 or 0.1:.6g} }}'
    line = line.replace(f"std = {value / 10:.6g}", "cov = 0.1")
    return (
        f"{line}   # EDIT, or delete it to keep the deck's value\n" if is_needed and not is_a_count else f"# {line}\n"
    )
