"""What the user asks to read from a deck, and from which step."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pfail.core.errors import InputError, brief, one_of, suggest, whole
from pfail.solvers.calculix import deck as decks
from pfail.solvers.calculix.deck import Card

KEYS = ("displacement", "component", "mises", "at", "step", "over")
COMPONENTS = ("x", "y", "z", "magnitude")
DISPLACEMENTS, STRESSES, NODAL_STRESSES = "displacements", "stresses", "nodal"
OWN_SET = "PFAIL_"
# Procedures, as CalculiX spells them without blanks.
_AT_REST = ("STATIC", "VISCO", "COUPLEDTEMPERATURE-DISPLACEMENT", "UNCOUPLEDTEMPERATURE-DISPLACEMENT")
IN_MOTION = ("DYNAMIC", "MODALDYNAMIC")
_NO_RESPONSE = {
    "FREQUENCY": "mode shapes, whose size means nothing",
    "COMPLEXFREQUENCY": "mode shapes, whose size means nothing",
    "BUCKLE": "mode shapes, whose size means nothing",
    "HEATTRANSFER": "temperatures alone",
    "GREEN": "the response to unit loads",
    "SENSITIVITY": "derivatives",
    "ROBUSTDESIGN": "derivatives",
    "FEASIBLEDIRECTION": "derivatives",
    "NOANALYSIS": "nothing",
}
# A user who runs one of these wants its result, so an earlier step must not be read in its place.
_NOT_READ = {
    "STEADYSTATEDYNAMICS": "complex amplitudes at many frequencies",
    "ELECTROMAGNETICS": "electromagnetic fields",
    "CFD": "a flow",
    "CRACKPROPAGATION": "a crack's growth",
    "SUBSTRUCTUREGENERATE": "a stiffness matrix",
}
_SECTIONS = ("SOLIDSECTION", "SHELLSECTION", "BEAMSECTION", "BEAMGENERALSECTION", "MEMBRANESECTION", "USERSECTION")


@dataclass(frozen=True)
class Quantity:
    kind: str
    sets: tuple[str, ...]
    """Node sets for displacements, or else element sets. Nodal stresses with none are of the whole model."""
    component: str
    step: int
    """Counted from 1."""
    over_time: bool
    is_restarted: bool
    """A restarted job takes no new sets."""


def procedure(step: list[Card]) -> str:
    known = (*_AT_REST, *IN_MOTION, *_NO_RESPONSE, *_NOT_READ)
    return next((card.keyword for card in reversed(step) if card.keyword in known), "NOANALYSIS")


def is_restart(every: list[Card]) -> bool:
    return any(card.keyword == "RESTART" and "READ" in card.options for card in every)


def quantity_of(name: str, rule: Mapping[str, Any], every: list[Card], steps: list[list[Card]]) -> Quantity:
    wanted = [key for key in ("displacement", "mises") if key in rule]
    if len(wanted) != 1 or rule.keys() & ({"at"} if wanted == ["displacement"] else {"component"}):
        raise InputError("A CalculiX output is either displacement (with a component), or mises (with at).")
    one_of("component", component := str(rule.get("component", "magnitude")).lower(), COMPONENTS)
    one_of("at", rule.get("at", "points"), ("points", "nodes"))
    one_of("over", rule.get("over", "end"), ("end", "time"))
    label = "".join(str(rule[wanted[0]]).upper().split())
    if wanted == ["displacement"]:
        kind, sets = DISPLACEMENTS, _node_sets(name, label, every)
    else:
        kind = NODAL_STRESSES if rule.get("at") == "nodes" else STRESSES
        sets = _element_sets(name, label, every, kind)
    step = _step(name, rule.get("step"), steps)
    return Quantity(kind, sets, component, step, rule.get("over") == "time", is_restart(every))


def cautions(name: str, rule: Mapping[str, Any], quantity: Quantity, every: list[Card], step: list[Card]) -> list[str]:
    """Where a default gives less than the peak that an engineer would expect."""
    found = []
    if procedure(step) in IN_MOTION and "over" not in rule:
        found.append(
            f"Step {quantity.step} of {name} is dynamic, and only its last instant is read, which may be far under "
            'the peak. Add over = "time" to the output for the peak, or over = "end" if the last instant is meant.'
        )
    if quantity.over_time and procedure(step) not in IN_MOTION:
        if any("TIMEPOINTS" in card.options for card in step):
            found.append(
                f"The peak of step {quantity.step} of {name} is sought at its TIME POINTS only. Keep one at the peak."
            )
        elif any("AMPLITUDE" in card.options for card in step[1:]):
            found.append(
                f"Step {quantity.step} of {name} is static, so its increments may pass over the peak of an amplitude, "
                "and a linear one is solved only at its end. Give it NLGEOM and TIME POINTS, or end it at the peak."
            )
    if quantity.kind == STRESSES and "at" not in rule and decks.has_beams_or_shells(every, set(quantity.sets)):
        found.append(
            f"{name} has beams or shells, whose integration points lie inside the section, so in bending mises is "
            'under the surface stress. Add at = "nodes" to the output for the surface, or at = "points" to keep this.'
        )
    return found


def _step(name: str, chosen: Any, steps: list[list[Card]]) -> int:
    """The step that is named, or else the last one that loads the structure."""
    kinds = [procedure(step) for step in steps]
    loading = [number for number, kind in enumerate(kinds, 1) if kind not in _NO_RESPONSE]
    number = whole(f"The step of {name}", chosen, 1, len(steps)) if chosen is not None else [len(steps), *loading][-1]
    if gives := (_NO_RESPONSE | _NOT_READ).get(kinds[number - 1]):
        readable = [str(other) for other in loading if kinds[other - 1] not in _NOT_READ]
        fix = f"Add step = {' or '.join(readable[-5:])} to the output" if readable else "Add a static or dynamic step"
        raise InputError(
            f"Step {number} of {name} is a *{kinds[number - 1]} step, which gives {gives}. {fix}, "
            "or run ccx as a command with a reader of your own."
        )
    return number


def _node_sets(name: str, label: str, every: list[Card]) -> tuple[str, ...]:
    if label.isdecimal() and len(label) < 11 and label not in _set_names(every, "NSET"):
        if is_restart(every):
            raise InputError(
                f"{name} is a restart, which takes no new set. Name a node set of the job that it goes on."
            )
        if not decks.has_node(every, int(label)):
            raise InputError(f"{name} has no node {label}. Give the number of one, or the name of a node set.")
        return (f"{OWN_SET}{int(label)}",)
    return _known_set(name, label, every, "NSET")


def _element_sets(name: str, label: str, every: list[Card], kind: str) -> tuple[str, ...]:
    is_everything = label in ("ALL", "TRUE") and label not in _set_names(every, "ELSET")
    if is_everything:
        named = (card.options.get("ELSET") for card in every if card.keyword in _SECTIONS)
        sets = tuple(dict.fromkeys(filter(None, named)))
    else:
        sets = _known_set(name, label, every, "ELSET")
    if "U1" in decks.element_types(every, set(sets)):
        raise InputError(f"{name} has U1 beams, for which CalculiX prints section forces as stresses. Use B32R beams.")
    if is_everything and kind == NODAL_STRESSES and (sets or is_restart(every)):
        return ()
    if not sets:
        raise InputError(f"{name} gives no element a section with stresses. Name an element set, or a displacement.")
    return sets


def _known_set(name: str, label: str, every: list[Card], option: str) -> tuple[str, ...]:
    known = _set_names(every, option)
    if label not in known and not (is_restart(every) and label.replace("-", "_").isidentifier()):
        raise InputError(f"{name} has no {option} {brief(label)}. {suggest(label, sorted(known))}")
    return (label,)


def _set_names(every: list[Card], option: str) -> set[str]:
    defining = ("NODE", "NSET") if option == "NSET" else ("ELEMENT", "ELSET")
    return {card.options[option] for card in every if card.keyword in defining and option in card.options}
