"""What kind of analysis each step of a deck is, and which steps give what."""

from typing import Any

from pfail.common.errors import InputError, whole
from pfail.solvers.calculix.deck import Card

Step = list[Card]

# Procedures, as CalculiX spells them without blanks.
COUPLED = ("COUPLEDTEMPERATURE-DISPLACEMENT", "UNCOUPLEDTEMPERATURE-DISPLACEMENT")
AT_REST = ("STATIC", "VISCO", *COUPLED)
IN_MOTION = ("DYNAMIC", "MODALDYNAMIC")
THERMAL_MODES = "HEATTRANSFER, FREQUENCY"
_NO_RESPONSE = {
    "FREQUENCY": "mode shapes, whose size means nothing",
    "COMPLEXFREQUENCY": "mode shapes, whose size means nothing",
    "BUCKLE": "mode shapes, whose size means nothing",
    THERMAL_MODES: "mode shapes, whose size means nothing",
    "HEATTRANSFER": "temperatures alone",
    "GREEN": "the response to unit loads",
    "SENSITIVITY": "derivatives",
    "ROBUSTDESIGN": "derivatives",
    "FEASIBLEDIRECTION": "derivatives",
    "NOANALYSIS": "nothing",
}
# A user who runs one of these wants its result, so the other steps must not be read in its place.
_NOT_READ = {
    "STEADYSTATEDYNAMICS": "complex amplitudes at many frequencies",
    "ELECTROMAGNETICS": "electromagnetic fields",
    "CFD": "a flow",
    "CRACKPROPAGATION": "a crack's growth",
    "SUBSTRUCTUREGENERATE": "a stiffness matrix",
}
_NONLINEAR = {
    *("PLASTIC", "CREEP", "DEFORMATIONPLASTICITY", "HYPERELASTIC", "HYPERFOAM", "MOHRCOULOMB", "USERMATERIAL"),
    *("CONTACTPAIR", "GAP", "MPC", "RESTART", "MODELCHANGE"),
}


def procedure_card(step: Step) -> Card | None:
    known = (*AT_REST, *IN_MOTION, *_NO_RESPONSE, *_NOT_READ)
    return next((card for card in reversed(step) if card.keyword in known), None)


def procedure(step: Step) -> str:
    card = procedure_card(step)
    if card is None:
        return "NOANALYSIS"
    return THERMAL_MODES if card.keyword == "HEATTRANSFER" and "FREQUENCY" in card.options else card.keyword


def is_restart(every: list[Card]) -> bool:
    return any(card.keyword == "RESTART" and "READ" in card.options for card in every)


def has_increments(every: list[Card], step: Step) -> bool:
    """False for a step that is solved once, as a linear static one is."""
    if procedure(step) in ("BUCKLE", "FREQUENCY"):
        return False
    if procedure(step) != "STATIC":
        return True
    return any(_makes_nonlinear(card) for card in every if card.start < step[-1].start)


def _makes_nonlinear(card: Card) -> bool:
    if card.keyword == "RESTART":
        return "READ" in card.options
    if card.keyword == "MATERIAL":
        return card.options.get("NAME", "").startswith(("TENSION_ONLY", "COMPRESSION_ONLY"))
    return card.keyword in _NONLINEAR or "NONLINEAR" in card.options or card.options.get("NLGEOM", "NO") != "NO"


def loading_steps(name: str, chosen: Any, steps: list[Step]) -> list[int]:
    """The number of the step that is `chosen`, or else of each that loads the structure."""
    kinds = [procedure(step) for step in steps]
    loading = [number for number, kind in enumerate(kinds, 1) if kind not in _NO_RESPONSE]
    numbers = [whole(f"The step of {name}", chosen, 1, len(steps))] if chosen is not None else loading or [len(steps)]
    for number in numbers:
        if gives := (_NO_RESPONSE | _NOT_READ).get(kinds[number - 1]):
            readable = " or ".join([str(other) for other in loading if kinds[other - 1] not in _NOT_READ][-5:])
            fix = f"Add step = {readable} to the output" if readable else "Add a static or dynamic step"
            raise InputError(
                f"Step {number} of {name} is a *{kinds[number - 1]} step, which gives {gives}. {fix}, "
                "or run ccx as a command with a reader of your own."
            )
    for number in numbers[1:]:
        if kinds[number - 1] == "STATIC" and "PERTURBATION" in steps[number - 1][0].options:
            raise InputError(
                f"Step {number} of {name} is a perturbation, which gives only what its loads add to the step before. "
                f"For the total, take PERTURBATION off. For that part alone, add step = {number} to the output."
            )
    return numbers


def steps_giving(name: str, chosen: Any, steps: list[Step], what: str, procedures: tuple[str, ...]) -> list[int]:
    """The number of the step that is `chosen`, or else of each with one of these procedures."""
    giving = [number for number, step in enumerate(steps, 1) if procedure(step) in procedures]
    if not giving:
        raise InputError(f"No step of {name} gives {what}. Add a *{procedures[0]} step that solves for them.")
    if chosen is not None and whole(f"The step of {name}", chosen, 1, len(steps)) not in giving:
        raise InputError(f"Step {chosen} of {name} gives no {what}. Write step = {' or '.join(map(str, giving[-5:]))}.")
    return giving if chosen is None else [int(chosen)]
