"""A commented problem file to start from."""

import json
import os
from pathlib import Path

from pfail.common.errors import InputError, as_path
from pfail.common.expression import CONSTANTS
from pfail.common.text import read_bytes
from pfail.solvers.calculix import deck as calculix_deck
from pfail.solvers.calculix.steps import AT_REST, IN_MOTION
from pfail.solvers.loops import as_one_member
from pfail.solvers.sources import MAX_FILE_BYTES
from pfail.solvers.template import Template, plain_bytes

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
#   command = "mysolver job.inp"    with  templates = ["job.inp"]  and  output = { pattern = 'U = (\\S+)' }
[response]
expression = "P * L / (E * A)"
"""
_CALCULIX = """\
calculix = {deck}
output = {output}   # or displacement = "SET" with component = "y"; or mises = "all"
"""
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


def init(path: str | os.PathLike[str] = "problem.toml", deck: str | os.PathLike[str] | None = None) -> Path:
    """Write a starter problem, with a variable for each marker of `deck` if one is given. It never overwrites."""
    path, deck = as_path("The problem file", path), None if deck is None else as_path("The deck", deck)
    name = Path(deck).stem if deck else "Tie rod"
    body = _from_deck(Path(deck), path.absolute().parent) if deck else _EXAMPLE
    text = _HEAD.format(file=" ".join(path.name.splitlines()), name=_quoted(name)) + body + _TAIL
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
    data = read_bytes(deck, MAX_FILE_BYTES)
    if any(card.keyword in ("STEP", "INCLUDE") for card in calculix_deck.cards(plain_bytes(data))):
        data = as_one_member(deck.name, calculix_deck.read_deck(deck))
    is_calculix = any(card.keyword == "STEP" for card in calculix_deck.cards(data))
    sizes: dict[str, int] = {}
    for marker in Template(deck.name, data).markers:
        for name, index in marker.expression.lookups():
            if name not in CONSTANTS or marker.expression.text == name:
                sizes[name] = max(sizes.get(name, 0), 0 if index is None else index + 1)
    if not sizes:
        raise InputError(f"{deck} has no markers. Put {{{{E}}}} in place of each random number, then try again.")
    lines = [
        f"{name if name.isascii() else _quoted(name)} = "
        f'{{ dist = "lognormal", mean = 1.0, cov = 0.1{f", size = {size}" if size else ""} }}   # EDIT\n'
        for name, size in (sizes | {"limit": sizes.get("limit", 0)}).items()
    ]
    relative = Path(os.path.relpath(deck.absolute(), folder)).as_posix()
    if is_calculix:
        solver = _CALCULIX.format(deck=_quoted(relative), output=_likely_output(calculix_deck.cards(data)))
    else:
        solver = _COMMAND.format(deck=_quoted(relative), inner=_quoted(deck.name if ".." in relative else relative))
    return "".join(lines) + "\n# The slow side, S.\n[response]\n" + solver + _SOLVER_TAIL


def _likely_output(cards: list[calculix_deck.Card]) -> str:
    keywords = {card.keyword for card in cards}
    if keywords.isdisjoint((*AT_REST, *IN_MOTION)) and keywords & {"BUCKLE", "FREQUENCY"}:
        return "{ buckling = 1 }" if "BUCKLE" in keywords else "{ frequency = 1 }"
    printed = [card.options.get("NSET") for card in cards if card.keyword == "NODEPRINT"]
    if printed and printed[-1]:
        return f'{{ displacement = {_quoted(printed[-1])}, component = "magnitude" }}'
    return '{ mises = "all" }'
