"""What the user asks to read from a deck, and from which steps."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pfail.common.errors import InputError, brief, one_of, suggest, whole
from pfail.solvers.calculix import deck as decks
from pfail.solvers.calculix import increments
from pfail.solvers.calculix.deck import Card
from pfail.solvers.calculix.sets import Sets
from pfail.solvers.calculix.steps import COUPLED, Step, is_restart, loading_steps, procedure_card, steps_giving
from pfail.solvers.calculix.supports import Supports

AXES, TENSOR, PRINCIPAL = ("x", "y", "z"), ("xx", "yy", "zz", "xy", "xz", "yz"), ("max", "mid", "min")
DISPLACEMENTS, REACTIONS, TEMPERATURES = OF_NODES = "displacements", "reactions", "temperatures"
STRESSES, PLASTIC_STRAINS = AT_POINTS = "stresses", "plastic strains"
NODAL_STRESSES, NODAL_STRAINS = AT_SURFACE = "nodal", "nodal plastic strains"
BUCKLING, FREQUENCIES = OF_MODES = "buckling factors", "frequencies"
# By the key that asks for it: its kind, its components, and the one that it has if none is named.
_ASKED = {
    "displacement": (DISPLACEMENTS, (*AXES, "magnitude"), "magnitude"),
    "mises": (STRESSES, (), "mises"),
    "stress": (STRESSES, TENSOR, None),
    "principal": (STRESSES, PRINCIPAL, "max"),
    "plastic_strain": (PLASTIC_STRAINS, (), ""),
    "reaction": (REACTIONS, (*AXES, "magnitude"), "magnitude"),
    "temperature": (TEMPERATURES, (), ""),
    "buckling": (BUCKLING, (), ""),
    "frequency": (FREQUENCIES, (), ""),
}
_IN_WORDS = {key: key.capitalize() for key in _ASKED} | {
    "mises": "Von Mises stress",
    "principal": "Principal stress",
    "plastic_strain": "Equivalent plastic strain",
    "buckling": "Buckling factor",
}
KEYS = (*_ASKED, "component", "at", "step", "over")
OWN_SET = "PFAIL_"
_GIVEN_BY = {BUCKLING: ("BUCKLE",), FREQUENCIES: ("FREQUENCY",), TEMPERATURES: ("HEATTRANSFER", *COUPLED)}
_SECTIONS = ("SOLIDSECTION", "SHELLSECTION", "BEAMSECTION", "BEAMGENERALSECTION", "MEMBRANESECTION", "USERSECTION")


@dataclass(frozen=True)
class Quantity:
    """What is read of one output in one step, at one kind of place."""

    kind: str
    sets: tuple[str, ...]
    """Of nodes or of elements, by its kind. Values at the surface with none are of the whole model."""
    component: str
    """Or a mode's number, or "all"."""
    step: int
    """Counted from 1."""
    over: str
    """The step's "end"; its history over "time"; or "each" of its increments, at all of which a check must hold."""
    is_restarted: bool
    """A restarted job takes no new sets."""
    times: tuple[float, ...] = ()
    """At which its step must be solved, if the deck's own increments would not do."""
    gauged: tuple[int, ...] = ()
    """The nodes of a support whose reaction is measured by a gauge."""


def quantities_of(name: str, rule: Mapping[str, Any], every: list[Card], steps: list[Step]) -> list[Quantity]:
    """Step by step. What a rule leaves open is read wherever and whenever it could be worst."""
    key, component = _key_and_component(rule)
    kind, label = _ASKED[key][0], "".join(str(rule[key]).upper().split())
    if kind in _GIVEN_BY:
        numbers = steps_giving(name, rule.get("step"), steps, kind, _GIVEN_BY[kind])
    else:
        numbers = loading_steps(name, rule.get("step"), steps)
    over, is_restarted = rule.get("over", "each"), is_restart(every)
    if kind in OF_MODES:
        mode = "all" if label == "ALL" else str(whole(key, rule[key], 1))
        for number in numbers:
            _require_mode(name, kind, mode, number, steps[number - 1])
        return [Quantity(kind, (), mode, number, over, is_restarted) for number in numbers]
    if is_restarted and len(numbers) > 1:
        raise InputError(f"{name} is a restart, in which a set can be read in only one step. Add step to the output.")
    if kind in OF_NODES:
        places = {kind: _node_sets(name, label, every)}
    else:
        places = {own: _element_sets(name, label, every, own) for own in _read_at(rule, kind, label, every)}
    gauged = _gauged(name, places[kind][0], every) if kind == REACTIONS else ()
    times = {number: increments.times_to_print(name, every, steps, number, over) for number in numbers}
    return [
        Quantity(own, sets, component, number, over, is_restarted, times[number], gauged)
        for number in numbers
        for own, sets in places.items()
    ]


def _key_and_component(rule: Mapping[str, Any]) -> tuple[str, str]:
    wanted = [key for key in _ASKED if key in rule]
    if len(wanted) != 1:
        raise InputError(f"A CalculiX output is either displacement or one of {', '.join(list(_ASKED)[1:])}.")
    key = wanted[0]
    kind, components, component = _ASKED[key]
    takes = {
        key: True,
        "step": True,
        "component": bool(components),
        "at": kind in AT_POINTS,
        "over": kind not in OF_MODES,
    }
    if strays := sorted(own for own in rule if not takes.get(own)):
        raise InputError(
            f"A CalculiX output is either displacement or another quantity, and {key} takes no {strays[0]}."
        )
    if components and component is None and "component" not in rule:
        raise InputError(
            f'{key} needs a component, one of {", ".join(components)}. For von Mises, write mises = "all".'
        )
    component = str(rule.get("component", component)).lower()
    one_of("component", component, components or [component])
    one_of("at", rule.get("at", "points"), ("points", "nodes"))
    one_of("over", rule.get("over", "end"), ("end", "time"))
    return key, component


def _read_at(rule: Mapping[str, Any], kind: str, label: str, every: list[Card]) -> list[str]:
    """The surface is at the nodes. But their values are means over elements, which can hide a stiffer one's."""
    at_nodes = AT_SURFACE[AT_POINTS.index(kind)]
    if "at" in rule:
        return [at_nodes if rule["at"] == "nodes" else kind]
    types = decks.element_types(every, None if label in ("ALL", "TRUE") else {label})
    if types and all(re.match(r"T[23]D|SPRING|MASS|DASHPOT|GAP|DCOUP", own) for own in types):  # even across a bar
        return [kind]
    sections = [card for card in every if card.keyword in _SECTIONS]
    materials = {card.options.get("MATERIAL") for card in sections}
    solids = [card for card in sections if card.keyword == "SOLIDSECTION"]
    is_mixed = len(materials) > 1 or len(solids) > 1
    return [at_nodes, kind] if is_mixed or kind == PLASTIC_STRAINS else [at_nodes]


def _gauged(name: str, label: str, every: list[Card]) -> tuple[int, ...]:
    if is_restart(every):
        if any(card.keyword in ("DLOAD", "DSLOAD") for card in every):
            raise InputError(
                f"{name} is a restart, in which CalculiX leaves the distributed loads on a support's own nodes out "
                "of its reaction. Put all steps in one deck."
            )
        return ()
    nodes = members_of(name, label, every, "node")
    return tuple(nodes) if Supports(name, every).needs_a_gauge(nodes) else ()


def members_of(name: str, label: str, every: list[Card], kind: str) -> list[int]:
    """Of one of a quantity's sets."""
    if label.startswith(OWN_SET):
        return [int(label.removeprefix(OWN_SET))]
    return Sets(name, every[0].deck).members(kind, label)


def in_words(rule: Mapping[str, Any], quantities: list[Quantity]) -> str:
    key, first = next(key for key in _ASKED if key in rule), quantities[0]
    what, place = _IN_WORDS[key], str(rule[key])
    numbers = list(dict.fromkeys(str(quantity.step) for quantity in quantities))
    steps = f"steps {', '.join(numbers)}" if numbers[1:] else f"step {first.step}"
    if first.kind in OF_MODES:
        return f"{what} of {'each mode' if first.component == 'all' else f'mode {place}'} in {steps}"
    if _ASKED[key][1]:
        what += f" ({first.component})"
    member = "node" if first.kind in OF_NODES else "element"
    where = f"{member} {place}" if first.sets[:1] == (f"{OWN_SET}{place}",) else f"{member} set {place}"
    where = f"all {member}s" if place.lower() in ("all", "true") else where
    spots = dict.fromkeys("nodes" if each.kind in AT_SURFACE else "integration points" for each in quantities)
    at = "" if first.kind in OF_NODES else f" at the {' and '.join(spots)}"
    return f"{what}{at} of {where}, {'at the end of' if first.over == 'end' else 'throughout'} {steps}"


def modes_asked_for(step: Step) -> float:
    card = procedure_card(step)
    return decks.numbers(next(card.rows(), [""]) if card else [""])[0]


def _require_mode(name: str, kind: str, mode: str, number: int, step: Step) -> None:
    if any(card.keyword == "SELECTCYCLICSYMMETRYMODES" for card in step):
        raise InputError(
            f"Step {number} of {name} has modes for each nodal diameter. Run ccx as a command to read one."
        )
    if mode != "all" and int(mode) > (count := modes_asked_for(step)):
        raise InputError(f"Step {number} of {name} finds {count:g} {kind}, so it has no mode {mode}. Ask it for more.")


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
    if is_everything and kind in AT_SURFACE and (sets or is_restart(every)):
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
