"""What the user asks to read from a deck, and from which step."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pfail.core.errors import InputError, brief, one_of, suggest, whole
from pfail.solvers.calculix import buckling
from pfail.solvers.calculix import deck as decks
from pfail.solvers.calculix.deck import Card

AXES, TENSOR, PRINCIPAL = ("x", "y", "z"), ("xx", "yy", "zz", "xy", "xz", "yz"), ("max", "mid", "min")
DISPLACEMENTS, REACTIONS, TEMPERATURES = OF_NODES = "displacements", "reactions", "temperatures"
STRESSES, NODAL_STRESSES, PLASTIC_STRAINS = "stresses", "nodal", "plastic strains"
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
# Procedures, as CalculiX spells them without blanks.
_AT_REST = ("STATIC", "VISCO", "COUPLEDTEMPERATURE-DISPLACEMENT", "UNCOUPLEDTEMPERATURE-DISPLACEMENT")
IN_MOTION = ("DYNAMIC", "MODALDYNAMIC")
_GIVEN_BY = {
    BUCKLING: ("BUCKLE",),
    FREQUENCIES: ("FREQUENCY",),
    TEMPERATURES: ("HEATTRANSFER", "COUPLEDTEMPERATURE-DISPLACEMENT", "UNCOUPLEDTEMPERATURE-DISPLACEMENT"),
}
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
    """Of nodes or of elements, by its kind. Nodal stresses with none are of the whole model."""
    component: str
    """Or a mode's number, or "all"."""
    step: int
    """Counted from 1."""
    over_time: bool
    is_restarted: bool
    """A restarted job takes no new sets."""
    table: int = 0
    """How many tables of modes of its kind are printed before its own."""
    is_lightened: bool = False
    """Whether its buckling step is run under lighter loads."""


def procedure(step: list[Card]) -> str:
    known = (*_AT_REST, *IN_MOTION, *_NO_RESPONSE, *_NOT_READ)
    return next((card.keyword for card in reversed(step) if card.keyword in known), "NOANALYSIS")


def is_restart(every: list[Card]) -> bool:
    return any(card.keyword == "RESTART" and "READ" in card.options for card in every)


def quantity_of(
    name: str, rule: Mapping[str, Any], every: list[Card], steps: list[list[Card]], at_surface: bool
) -> Quantity:
    """Without `at_surface`, von Mises stresses of beams and shells are by default at the integration points."""
    if len(wanted := [key for key in _ASKED if key in rule]) != 1:
        raise InputError(f"A CalculiX output is either displacement or one of {', '.join(list(_ASKED)[1:])}.")
    key, label = wanted[0], "".join(str(rule[wanted[0]]).upper().split())
    kind, components, component = _ASKED[key]
    takes = {
        key,
        "step",
        *["component"] * bool(components),
        *["at"] * (kind == STRESSES),
        *["over"] * (kind not in OF_MODES),
    }
    if strays := sorted(rule.keys() - takes):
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
    chosen = rule.get("step")
    step = _step_giving(name, chosen, steps, kind) if kind in _GIVEN_BY else _step(name, chosen, steps)
    if kind in OF_MODES:
        return _of_modes(name, kind, "all" if label == "ALL" else str(whole(key, rule[key], 1)), step, every, steps)
    if kind in OF_NODES:
        sets = _node_sets(name, label, every)
    else:
        own = None if label in ("ALL", "TRUE") else {label}
        is_thin = kind == STRESSES and (at_surface or key != "mises") and decks.has_beams_or_shells(every, own)
        kind = NODAL_STRESSES if rule.get("at", "nodes" if is_thin else "points") == "nodes" else kind
        sets = _element_sets(name, label, every, kind)
    return Quantity(kind, sets, component, step, rule.get("over") == "time", is_restart(every))


def in_words(rule: Mapping[str, Any], quantity: Quantity) -> str:
    key = next(key for key in _ASKED if key in rule)
    what, place = _IN_WORDS[key], str(rule[key])
    if quantity.kind in OF_MODES:
        return f"{what} of {'each mode' if quantity.component == 'all' else f'mode {place}'} in step {quantity.step}"
    what += f" ({quantity.component})" * bool(_ASKED[key][1])
    members = "nodes" if quantity.kind in OF_NODES else "elements"
    where = (
        f"all {members}"
        if place.lower() in ("all", "true")
        else f"{members[:-1]} {'set ' * (not place.isdigit())}{place}"
    )
    at = {NODAL_STRESSES: " at the nodes", STRESSES: " at the integration points"}.get(quantity.kind, "")
    return f"{what}{at} of {where}, {'throughout' if quantity.over_time else 'at the end of'} step {quantity.step}"


def _of_modes(name: str, kind: str, mode: str, number: int, every: list[Card], steps: list[list[Card]]) -> Quantity:
    step, printing = steps[number - 1], ("BUCKLE",) if kind == BUCKLING else ("FREQUENCY", "COMPLEXFREQUENCY")
    if any(card.keyword == "SELECTCYCLICSYMMETRYMODES" for card in step):
        raise InputError(
            f"Step {number} of {name} has modes for each nodal diameter. Run ccx as a command to read one."
        )
    rows = (row for card in step if card.keyword in printing for row in card.rows())
    if mode != "all" and int(mode) > (count := decks.numbers(next(rows, [""]))[0]):
        raise InputError(f"Step {number} of {name} finds {count:g} {kind}, so it has no mode {mode}. Ask it for more.")
    table = sum(procedure(earlier) in printing for earlier in steps[: number - 1])
    return Quantity(
        kind, (), mode, number, False, is_restart(every), table, kind == BUCKLING and bool(buckling.lightened(step))
    )


def _step_giving(name: str, chosen: Any, steps: list[list[Card]], kind: str) -> int:
    """The step that is named, or else the last one that gives this kind."""
    giving = [number for number, step in enumerate(steps, 1) if procedure(step) in _GIVEN_BY[kind]]
    if not giving:
        raise InputError(f"No step of {name} gives {kind}. Add a *{_GIVEN_BY[kind][0]} step.")
    if chosen is not None and whole(f"The step of {name}", chosen, 1, len(steps)) not in giving:
        raise InputError(f"Step {chosen} of {name} gives no {kind}. Write step = {' or '.join(map(str, giving[-5:]))}.")
    return giving[-1] if chosen is None else int(chosen)


def cautions(name: str, rule: Mapping[str, Any], quantity: Quantity, every: list[Card], step: list[Card]) -> list[str]:
    """Where a default gives less than the peak that an engineer would expect."""
    found = []
    if quantity.kind == BUCKLING and buckling.lightened(step) is None:
        found.append(
            f"The loads in step {quantity.step} of {name} cannot be scaled, and CalculiX may pass over a buckling "
            "factor under 1. If the limit is under 3, make those loads 20 times smaller, and the limit 20 times larger."
        )
    if procedure(step) in IN_MOTION and "over" not in rule:
        found.append(
            f"Step {quantity.step} of {name} is dynamic, and only its last instant is read, which may be far under "
            'the peak. Add over = "time" to the output for the peak, or over = "end" if the last instant is meant.'
        )
    if quantity.over_time and procedure(step) not in (*IN_MOTION, "HEATTRANSFER"):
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
    loading = [number for number, own in enumerate(kinds, 1) if own not in _NO_RESPONSE]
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
