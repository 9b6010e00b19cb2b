"""What the user asks to read from a deck, and from which steps."""

import re
from dataclasses import dataclass

from pfail.common.errors import InputError, brief, suggest
from pfail.solvers.calculix import deck as decks
from pfail.solvers.calculix import increments
from pfail.solvers.calculix.deck import Card
from pfail.solvers.calculix.sets import Sets
from pfail.solvers.calculix.steps import COUPLED, Step, is_restart, loading_steps, procedure_card, steps_giving
from pfail.solvers.calculix.supports import Supports
from pfail.solvers.results.model import (
    BUCKLING,
    FREQUENCIES,
    OF_ELEMENTS,
    OF_MODES,
    OF_NODES,
    PLASTIC_STRAINS,
    REACTIONS,
    TEMPERATURES,
)
from pfail.solvers.results.rules import FIELD, Rule

AT_POINTS = OF_ELEMENTS
NODAL_STRESSES, NODAL_STRAINS = AT_SURFACE = "nodal", "nodal plastic strains"
OWN_SET = "PFAIL_"
EVERY_NODE = f"{OWN_SET}0"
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


def quantities_of(name: str, rule: Rule, every: list[Card], steps: list[Step]) -> list[Quantity]:
    """Step by step. What a rule leaves open is read wherever and whenever it could be worst."""
    if rule.key == FIELD:
        raise InputError("field is for a mesh file that a command writes. Name a quantity, such as mises.")
    kind, component, label = rule.kind, rule.component, "".join(str(rule.place).upper().split())
    if kind in _GIVEN_BY:
        numbers = steps_giving(name, rule.step, steps, kind, _GIVEN_BY[kind])
    else:
        numbers = loading_steps(name, rule.step, steps)
    over, is_restarted = rule.over, is_restart(every)
    if kind in OF_MODES:
        mode = "all" if rule.is_everywhere else str(int(rule.place))
        for number in numbers:
            _require_mode(name, kind, mode, number, steps[number - 1])
        return [Quantity(kind, (), mode, number, over, is_restarted) for number in numbers]
    if is_restarted and len(numbers) > 1:
        raise InputError(f"{name} is a restart, in which a set can be read in only one step. Add step to the output.")
    if kind in OF_NODES:
        listed = rule.place if isinstance(rule.place, list | tuple) else [label]
        places = {kind: tuple(own for each in listed for own in _node_sets(name, str(each).upper(), every))}
    else:
        places = {own: _element_sets(name, label, every, own) for own in _read_at(rule, kind, label, every)}
    gauged = _gauged(name, places[kind], every) if kind == REACTIONS else ()
    times = {number: increments.times_to_print(name, every, steps, number, over) for number in numbers}
    return [
        Quantity(own, sets, component, number, over, is_restarted, times[number], gauged)
        for number in numbers
        for own, sets in places.items()
    ]


def _read_at(rule: Rule, kind: str, label: str, every: list[Card]) -> list[str]:
    """The surface is at the nodes. But their values are means over elements, which can hide a stiffer one's."""
    at_nodes = AT_SURFACE[AT_POINTS.index(kind)]
    if rule.at:
        return [at_nodes if rule.at == "nodes" else kind]
    types = decks.element_types(every, None if label in ("ALL", "TRUE") else {label})
    if types and all(re.match(r"T[23]D|SPRING|MASS|DASHPOT|GAP|DCOUP", own) for own in types):  # even across a bar
        return [kind]
    sections = [card for card in every if card.keyword in _SECTIONS]
    materials = {card.options.get("MATERIAL") for card in sections}
    solids = [card for card in sections if card.keyword == "SOLIDSECTION"]
    is_mixed = len(materials) > 1 or len(solids) > 1
    return [at_nodes, kind] if is_mixed or kind == PLASTIC_STRAINS else [at_nodes]


def _gauged(name: str, labels: tuple[str, ...], every: list[Card]) -> tuple[int, ...]:
    if is_restart(every):
        if any(card.keyword in ("DLOAD", "DSLOAD") for card in every):
            raise InputError(
                f"{name} is a restart, in which CalculiX leaves the distributed loads on a support's own nodes out "
                "of its reaction. Put all steps in one deck."
            )
        return ()
    nodes = [node for label in labels for node in members_of(name, label, every, "node")]
    return tuple(nodes) if Supports(name, every).needs_a_gauge(nodes) else ()


def members_of(name: str, label: str, every: list[Card], kind: str) -> list[int]:
    """Of one of a quantity's sets."""
    if label == EVERY_NODE:
        return Sets(name, every[0].deck).members(kind, "all")
    if label.startswith(OWN_SET):
        return [int(label.removeprefix(OWN_SET))]
    return Sets(name, every[0].deck).members(kind, label)


def in_words(rule: Rule, quantities: list[Quantity]) -> str:
    what, place, first = rule.what, str(rule.place), quantities[0]
    numbers = list(dict.fromkeys(str(quantity.step) for quantity in quantities))
    steps = f"steps {', '.join(numbers)}" if numbers[1:] else f"step {first.step}"
    if first.kind in OF_MODES:
        return f"{what} of {'each mode' if first.component == 'all' else f'mode {place}'} in {steps}"
    member = rule.member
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
    if label == "ALL" and label not in _set_names(every, "NSET") and not is_restart(every):
        return (EVERY_NODE,)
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
