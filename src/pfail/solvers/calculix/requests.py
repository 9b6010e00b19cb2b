"""The deck that is run. Its own output requests are taken out, since they change what the printed numbers mean."""

import hashlib
import re

from pfail.solvers.calculix import buckling
from pfail.solvers.calculix import deck as decks
from pfail.solvers.calculix.deck import Card
from pfail.solvers.calculix.quantities import (
    DISPLACEMENTS,
    IN_MOTION,
    NODAL_STRESSES,
    OF_NODES,
    OWN_SET,
    PLASTIC_STRAINS,
    REACTIONS,
    TEMPERATURES,
    Quantity,
    is_restart,
    procedure,
)
from pfail.solvers.template import Template

OUTPUT_CARDS = (
    *("NODEPRINT", "ELPRINT", "CONTACTPRINT", "SECTIONPRINT", "FACEPRINT", "OUTPUT"),
    *("NODEFILE", "ELFILE", "CONTACTFILE", "NODEOUTPUT", "ELEMENTOUTPUT", "CONTACTOUTPUT"),
)
_ONLY_AT_THE_END = 999_999_999  # CalculiX prints the increment that completes a step's time, whatever this is
_BLOCK = 2**22  # bytes of a large deck that are copied at a time


def set_for(quantity: Quantity, place: int) -> str:
    """Each quantity is printed under a set name of its own, which tells its tables from any other step's."""
    if quantity.is_restarted:
        return "".join(quantity.sets)
    return f"{OWN_SET}{'N' if quantity.kind in OF_NODES else 'E'}{place}"


def deck_to_run(every: list[Card], steps: list[list[Card]], quantities: list[Quantity]) -> bytes:
    """The deck up to the last step that is read, printing the `quantities` and nothing else."""
    last = max(quantity.step for quantity in quantities)
    deck, end = every[0].deck, steps[last - 1][-1].head_end
    changes = [(card.start, card.end, b"") for card in every if card.keyword == "HEADING" and card.start < end]
    changes.append((steps[0][0].start, steps[0][0].start, _definitions(quantities).encode()))
    is_thin = decks.has_thin_elements(every) or is_restart(every)
    for number, step in enumerate(steps[:last], 1):
        own = {place: quantity for place, quantity in enumerate(quantities) if quantity.step == number}
        changes += [(card.start, card.end, b"") for card in step if card.keyword in OUTPUT_CARDS]
        if any(quantity.is_lightened for quantity in own.values()):
            changes += buckling.lightened(step) or []
        requests = _timing(step, list(own.values()), expands=number == 1 and is_thin) + _requests(own)
        # A dynamic step needs the energies, which CalculiX keeps only if the first step asks for them.
        requests += "*EL FILE\nENER\n" * (number == 1 and "DYNAMIC" in map(procedure, steps[1:last]))
        changes.append((step[-1].start, step[-1].start, requests.encode("utf-8", "surrogateescape")))
    return decks.replaced(deck, [*sorted(changes, key=lambda change: change[:2]), (end, len(deck), b"\n")])


def digest(deck: Template) -> str:
    """The same whatever the deck's blanks, empty lines, comments and letter case."""
    texts, markers = deck.parts()
    total = hashlib.sha256(repr(markers).encode())
    for text in texts:
        start = 0
        while start < len(text):
            end = text.find(b"\n", start + _BLOCK) + 1 or len(text)
            lines = text[start:end].translate(None, b" \t").upper().split(b"\n")
            kept = [line for line in lines if line not in (b"", b"**")]
            total.update(b"\n" * (start == 0 and bool(re.match(rb"[ \t]*\n", text)) and text is not texts[0]))
            total.update(b"\n".join(kept) + b"\n" * (bool(kept) and lines[-1] == b""))
            start = end
        total.update(b"\0")
    return total.hexdigest()


def _definitions(quantities: list[Quantity]) -> str:
    text = ""
    for place, quantity in enumerate(quantities):
        keyword = "NSET" if quantity.kind in OF_NODES else "ELSET"
        members = "".join(f"{label.removeprefix(OWN_SET)}\n" for label in quantity.sets)
        text += (
            f"*{keyword}, {keyword}={set_for(quantity, place)}\n{members}"
            if members and not quantity.is_restarted
            else ""
        )
    return text


def _timing(step: list[Card], quantities: list[Quantity], expands: bool) -> str:
    """When to print. Time points also shape the increments, so the deck's own are kept where they can be."""
    points = [card.options["TIMEPOINTS"] for card in step if "TIMEPOINTS" in card.options]
    if any(quantity.over_time for quantity in quantities) and (not points or procedure(step) in IN_MOTION):
        when = "FREQUENCY=1"
    elif points:
        when = f"TIME POINTS={points[-1]}"
    elif procedure(step) in IN_MOTION and not any("STEADYSTATE" in card.options for card in step):
        when = f"FREQUENCY={_ONLY_AT_THE_END}"
    else:  # a static step's few increments show, in a failed call's files, how far it got
        when = "FREQUENCY=1"
    # Cards with no data end what an earlier step asked for. Beams and shells can be expanded only from the start.
    return f"*NODE FILE, {when}{', OUTPUT=3D' * expands}\n*EL FILE\n*NODE PRINT\n*EL PRINT\n"


def _requests(quantities: dict[int, Quantity]) -> str:
    text = ""
    for place, quantity in quantities.items():
        name = set_for(quantity, place)
        if quantity.kind in OF_NODES:
            options = {
                DISPLACEMENTS: ", GLOBAL=YES\nU",
                REACTIONS: ", GLOBAL=YES, TOTALS=ONLY\nRF",
                TEMPERATURES: "\nNT",
            }
            text += f"*NODE PRINT, NSET={name}{options[quantity.kind]}\n"
        elif quantity.kind == PLASTIC_STRAINS:
            text += f"*EL PRINT, ELSET={name}\nPEEQ\n"
        elif quantity.sets:  # for nodal stresses, it lists the set's elements
            text += f"*EL PRINT, ELSET={name}{', GLOBAL=YES' * (quantity.component != 'mises')}\nS\n"
    return text + "*EL FILE\nS\n" * any(quantity.kind == NODAL_STRESSES for quantity in quantities.values())
