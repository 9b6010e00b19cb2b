"""The output rules, which are the same for every solver. What a rule leaves open is read wherever it could be worst."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pfail.common.errors import InputError, brief, one_of, whole
from pfail.common.types import Array, Arrays
from pfail.problem.solver import Readout
from pfail.solvers.external import CallFailed
from pfail.solvers.results import model
from pfail.solvers.results.model import AXES, TENSOR, Values

PRINCIPAL = ("max", "mid", "min")
FIELD = "field"
# By the key that asks for it: its kind, its components, and the one that it has if none is named.
_ASKED = {
    "displacement": (model.DISPLACEMENTS, (*AXES, "magnitude"), "magnitude"),
    "mises": (model.STRESSES, (), "mises"),
    "stress": (model.STRESSES, TENSOR, None),
    "principal": (model.STRESSES, PRINCIPAL, "max"),
    "plastic_strain": (model.PLASTIC_STRAINS, (), ""),
    "reaction": (model.REACTIONS, (*AXES, "magnitude"), "magnitude"),
    "temperature": (model.TEMPERATURES, (), ""),
    "buckling": (model.BUCKLING, (), ""),
    "frequency": (model.FREQUENCIES, (), ""),
    FIELD: (FIELD, (*AXES, "magnitude", *TENSOR, "mises", ""), ""),
}
_IN_WORDS = {key: key.capitalize() for key in _ASKED} | {
    "mises": "Von Mises stress",
    "principal": "Principal stress",
    "plastic_strain": "Equivalent plastic strain",
    "buckling": "Buckling factor",
}
QUANTITIES = tuple(_ASKED)
KEYS = (*QUANTITIES, "component", "at", "step", "over", "points")
_ARRAYS = {
    "mises": "sqrt(0.5 * ((xx - yy)^2 + (yy - zz)^2 + (zz - xx)^2) + 3 * (xy^2 + xz^2 + yz^2))",
    "magnitude": "sqrt(x^2 + y^2 + z^2)",
}


@dataclass(frozen=True)
class Rule:
    key: str
    place: Any
    """A set's name, a number, a list of numbers or "all". For a `FIELD`, its name."""
    component: str
    step: Any
    over: str
    """The step's "end"; its history over "time"; or "each" of its increments, at all of which a check must hold."""
    at: str | None
    """Whether an element's values are read at its "points" or its "nodes", if not wherever they could be worst."""
    points: Array | None
    """At which the field is sampled, in place of the mesh's own places."""

    @classmethod
    def of(cls, stated: Mapping[str, Any]) -> Self:
        wanted = [key for key in _ASKED if key in stated]
        if len(wanted) != 1:
            raise InputError(f"An output is either displacement or one of {', '.join(QUANTITIES[1:])}.")
        [key] = wanted
        kind, components, component = _ASKED[key]
        takes = {key: True, "step": True, "component": bool(components), "at": kind in model.OF_ELEMENTS}
        takes |= {"over": kind not in model.OF_MODES, "points": kind not in (*model.OF_MODES, model.REACTIONS)}
        strays = sorted(own for own in stated if not takes.get(own))
        if strays:
            raise InputError(f"An output is either displacement or another quantity, and {key} takes no {strays[0]}.")
        if component is None and "component" not in stated:
            raise InputError(
                f'{key} needs a component, one of {", ".join(components)}. For von Mises, write mises = "all".'
            )
        component = str(stated.get("component", component)).lower()
        one_of("component", component, components or [component])
        one_of("at", stated.get("at", "points"), ("points", "nodes"))
        one_of("over", stated.get("over", "end"), ("end", "time"))
        over = stated.get("over", "each")
        rule = cls(key, stated[key], component, stated.get("step"), over, stated.get("at"), _points(stated))
        if kind in model.OF_MODES and not rule.is_everywhere:
            whole(key, rule.place, 1)
        return rule

    @property
    def kind(self) -> str:
        return _ASKED[self.key][0]

    @property
    def is_everywhere(self) -> bool:
        return str(self.place).strip().upper() in ("ALL", "TRUE")

    @property
    def names_numbers(self) -> bool:
        """Of nodes or of elements."""
        is_numbered = isinstance(self.place, list | tuple) or str(self.place).isdecimal()
        return is_numbered and self.kind not in (*model.OF_MODES, FIELD)

    @property
    def member(self) -> str:
        return model.NODE if self.kind in model.OF_NODES else model.ELEMENT

    def readout(self, has_instants: bool) -> Readout:
        """Signed components are stored, since they are far smoother than what is made of them."""
        array = _ARRAYS.get(self.component, "value")
        if self.kind in model.OF_MODES:
            return Readout(array, "min(value)", has_instants)
        is_signed = array == "value" and self.kind not in (model.PLASTIC_STRAINS, model.TEMPERATURES)
        return Readout(array, f"max(abs({array}))" if is_signed else f"max({array})", has_instants)

    def parts(self, values: Values) -> Arrays:
        """What is stored of the field at one instant, with the labels of its places."""
        table = values.table
        names = {len(AXES): AXES, len(TENSOR): TENSOR}.get(table.shape[1], ())
        fitting = {AXES: (*AXES, "magnitude"), TENSOR: (*TENSOR, "mises", *PRINCIPAL)}.get(names, ("",))
        if self.component not in fitting or (not names and table.shape[1] > 1):
            fix = f"give it a component, one of {', '.join(fitting[:7])}" if names else "so it takes no component"
            raise CallFailed(f"{brief(self.place)} has {table.shape[1]} values at each place: {fix}", fatal=True)
        if self.component in _ARRAYS:
            return dict(zip(names, table.T, strict=True)) | values.labels
        if self.component in PRINCIPAL:
            largest_first = np.linalg.eigvalsh(table[:, [[0, 3, 4], [3, 1, 5], [4, 5, 2]]])[:, ::-1]
            return {"value": largest_first[:, PRINCIPAL.index(self.component)]} | values.labels
        return {"value": table[:, names.index(self.component) if names else 0]} | values.labels

    @property
    def what(self) -> str:
        has_components = bool(_ASKED[self.key][1] and self.component)
        name = f"The field {self.place}" if self.key == FIELD else _IN_WORDS[self.key]
        return f"{name} ({self.component})" if has_components else name

    def in_words(self) -> str:
        steps = "every step" if self.step is None else f"step {self.step}"
        if self.kind in model.OF_MODES:
            return f"{self.what} of {'each mode' if self.is_everywhere else f'mode {self.place}'} in {steps}"
        where = f" of all {self.member}s" if self.is_everywhere else f" of {self.member} {self.place}"
        where = ("" if self.key == FIELD else where) + ("" if self.points is None else " at fixed points")
        return f"{self.what}{where}, {'at the end of' if self.over == 'end' else 'throughout'} {steps}"

    def peak_in_words(self) -> str:
        if self.kind in model.OF_MODES:
            return "; the lowest" if self.is_everywhere else ""
        return "; the largest" + (" in size" if "abs" in self.readout(False).peak else "")


def _points(stated: Mapping[str, Any]) -> Array | None:
    if "points" not in stated:
        return None
    try:
        points = np.array(stated["points"], dtype=float, ndmin=2)
    except (TypeError, ValueError):
        points = np.zeros((0, 0))
    if points.ndim != 2 or not 0 < points.shape[1] <= 3 or not np.isfinite(points).all():
        raise InputError(f"points must be coordinates, as [[0, 0, 0], [1, 0, 0]], not {brief(stated['points'])}.")
    return model.in_space(points)
