"""CalculiX as a solver. Its exit status alone does not tell a good run from a bad one."""

import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pfail.core.errors import InputError, brief, one_of, suggest
from pfail.core.fingerprint import fingerprint
from pfail.core.types import Array, Inputs
from pfail.solvers import calculix_deck as decks
from pfail.solvers.external import STDOUT, CallFailed, ExternalSolver
from pfail.solvers.outputs import by_name, fortran_float
from pfail.solvers.template import Template

_JOB = "job"
_KEYS = ("displacement", "component", "mises", "at")
_COMPONENTS = ("x", "y", "z", "magnitude")
_BLOCK = re.compile(r"^ *(\w[^\n]*?) for set (\S+) and time +(\S+) *\n\s*\n((?: *[0-9]+ [^\n]*(?:\n|$))*)", re.M)
_MISSPELT = re.compile(r"(?:cannot be inter|parameter not recognized)[^\n]*\n(?:[^\n]*Card image:\n)?\s*([^\n]*)")
_ABSURD = 100  # times the model's size


@dataclass(frozen=True)
class _Quantity:
    kind: str  # "displacements" or "stresses" as the .dat file heads them, or "nodal" for stresses from the .frd file
    sets: tuple[str, ...]
    component: str = "magnitude"


class CalculiX(ExternalSolver):
    """Runs a marked deck and reads its last step. The print requests that it needs are added for you.

    Args:
        output: {"displacement": node or set, "component": "x", "y", "z" or "magnitude"} gives the largest absolute
            value. {"mises": element set or "all"} gives the peak von Mises stress at the integration points, or with
            "at": "nodes" over all nodes. Several such rules by name give several responses.
        executable: the program, if it is not `ccx` on the path.
    """

    def __init__(
        self,
        deck: str | os.PathLike[str],
        *,
        output: Mapping[str, Any],
        timeout: float | None = None,
        executable: str = "ccx",
        folder: str | os.PathLike[str] = ".",
    ) -> None:
        super().__init__(timeout)
        self._path, self._program, self._rules = Path(folder).absolute() / deck, executable, by_name(output, _KEYS)
        self.outputs = tuple(name for name in self._rules if name)
        self.reload()

    def reload(self) -> None:
        deck, name = decks.read_deck(self._path), self._path.name
        cards = list(decks.cards(deck))
        self._quantities = [self._quantity(rule, cards) for rule in self._rules.values()]
        self._size = decks.model_size(deck)
        nodes = dict.fromkeys(label for q in self._quantities if q.kind == "displacements" for label in q.sets)
        elements = dict.fromkeys(label for q in self._quantities if q.kind == "stresses" for label in q.sets)
        definitions = "".join(f"*NSET, NSET={label}\n{label[6:]}\n" for label in nodes if label.startswith("PFAIL_"))
        requests = [f"*NODE PRINT, NSET={label}\nU\n" for label in nodes] + [
            f"*EL PRINT, ELSET={label}\nS\n" for label in elements
        ]
        requests += ["*EL FILE\nS\n"] * any(q.kind == "nodal" for q in self._quantities)
        self._as_written = Template(name, deck)
        if not self._as_written.markers:
            raise InputError(f"{name} marks no variable. Put markers such as {{{{E}}}} in place of the random numbers.")
        self.templates = {
            f"{_JOB}.inp": Template(
                name, decks.with_requests(name, deck, definitions, "".join(requests)), decks.FIELD_WIDTH
            )
        }
        self._has_constants = any(
            card.keyword == "ELASTIC" and b"{{" in card.body and "TYPE" in card.options for card in cards
        )

    def marked(self) -> list[Template]:
        return [self._as_written]

    def fingerprint(self) -> str:
        deck = re.sub(rb"(?m)^\*\*\n", b"", self.templates[f"{_JOB}.inp"].data)
        return fingerprint("calculix", self._program, deck, self.outputs, repr(self._quantities))

    def arguments(self, inputs: Inputs) -> list[str]:
        return [self._program, "-i", _JOB]

    def read(self, folder: Path, ending: str | None) -> list[float]:
        log = (folder / STDOUT).read_text("latin-1")
        if misspelt := _MISSPELT.search(log):
            raise CallFailed(f"CalculiX does not know {brief(misspelt[1].strip())} and would ignore it", fatal=True)
        if error := re.search(r"\*ERROR.*(?:\n {6,}\S.*){0,3}", log):
            raise CallFailed(f"CalculiX said: {' '.join(error[0].split())[:240]}")
        if ending or "Job finished" not in log:
            raise CallFailed(f"CalculiX {ending or 'stopped'} before it finished the job")
        if self._has_constants and decks.has_negative_modulus((folder / f"{_JOB}.inp").read_bytes()):
            raise CallFailed("a modulus in the deck is not positive, so truncate that variable or make it lognormal")
        blocks = _last_blocks(folder)
        return [self._value(quantity, blocks, folder) for quantity in self._quantities]

    def _value(self, quantity: _Quantity, blocks: dict[tuple[str, str], str], folder: Path) -> float:
        if quantity.kind == "nodal":
            return _peak_mises(_nodal_stresses(folder / f"{_JOB}.frd"))
        rows = [line.split() for label in quantity.sets for line in blocks.get((quantity.kind, label), "").splitlines()]
        if not rows:
            raise CallFailed(
                f"CalculiX printed no {quantity.kind} for {', '.join(quantity.sets)} at the end of the last step"
            )
        if quantity.kind == "stresses":
            return _peak_mises(np.array([[fortran_float(field) for field in row[2:8]] for row in rows]))
        moves = np.array([[fortran_float(field) for field in row[1:4]] for row in rows])
        if (largest := np.abs(moves).max()) > _ABSURD * self._size:
            raise CallFailed(
                f"a displacement of {largest:.3g} dwarfs the model, which must be a mechanism: check its supports"
            )
        column = _COMPONENTS.index(quantity.component)
        return float(np.abs(moves[:, column]).max() if column < 3 else np.linalg.norm(moves, axis=1).max())

    def _quantity(self, rule: Mapping[str, Any], cards: list[decks.Card]) -> _Quantity:
        wanted = [key for key in ("displacement", "mises") if key in rule]
        if len(wanted) != 1 or rule.keys() & ({"at"} if wanted == ["displacement"] else {"component"}):
            raise InputError("A CalculiX output is either displacement (with a component), or mises (with at).")
        label, option = str(rule[wanted[0]]).upper(), "NSET" if wanted == ["displacement"] else "ELSET"
        known = {
            card.options[option]
            for card in cards
            if option in card.options and not card.keyword.endswith(("PRINT", "FILE"))
        }
        is_node, everything = option == "NSET" and label.isdecimal(), option == "ELSET" and label in ("ALL", "TRUE")
        if not (label in known or is_node or everything):
            raise InputError(f"{self._path.name} has no {option} {brief(label)}. {suggest(label, sorted(known))}")
        if option == "NSET":
            one_of("component", component := str(rule.get("component", "magnitude")).lower(), _COMPONENTS)
            return _Quantity("displacements", (f"PFAIL_{label}" if is_node else label,), component)
        one_of("at", rule.get("at", "points"), ("points", "nodes"))
        if rule.get("at") == "nodes":
            if not everything:
                raise InputError(
                    'Stresses at nodes are read over the whole model. Write mises = "all", or leave out at.'
                )
            return _Quantity("nodal", ())
        sections = (card.options.get("ELSET", "") for card in cards if card.keyword.endswith("SECTION"))
        return _Quantity("stresses", tuple(dict.fromkeys(filter(None, sections))) if label not in known else (label,))


def _last_blocks(folder: Path) -> dict[tuple[str, str], str]:
    """The .dat file's tables at the last time that the job reached. Earlier ones are of a partial load."""
    status = (folder / f"{_JOB}.sta").read_text("latin-1").splitlines()[2:]
    end = float(status[-1].split()[4]) if status else math.nan
    found = _BLOCK.findall((folder / f"{_JOB}.dat").read_text("latin-1"))
    return {
        (title.split()[0], label): table
        for title, label, time, table in found
        if math.isclose(float(time), end, rel_tol=2e-5)
    }


def _nodal_stresses(path: Path) -> Array:
    """Fields in a .frd file are 12 characters wide, and may touch."""
    _, found, last = path.read_text("latin-1").rpartition(" -4  STRESS")
    lines = [line for line in last.partition("\n -3")[0].splitlines() if line.startswith(" -1")]
    if not (found and lines):
        raise CallFailed("CalculiX wrote no stresses at the nodes")
    return np.array([[fortran_float(line[start : start + 12]) for start in range(13, 85, 12)] for line in lines])


def _peak_mises(stresses: Array) -> float:
    normal, shear = stresses[:, :3], stresses[:, 3:]
    return float(
        np.sqrt(0.5 * ((normal - np.roll(normal, 1, axis=1)) ** 2).sum(axis=1) + 3 * (shear**2).sum(axis=1)).max()
    )
