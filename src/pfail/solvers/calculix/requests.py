"""The deck that is run. Its own output requests are taken out, since they change what the printed numbers mean."""

import hashlib
import re

from pfail.solvers.calculix import buckling, frequencies, increments
from pfail.solvers.calculix import deck as decks
from pfail.solvers.calculix import quantities as kinds
from pfail.solvers.calculix.deck import Card, Change
from pfail.solvers.calculix.quantities import OWN_SET, Quantity
from pfail.solvers.calculix.steps import IN_MOTION, Step, has_increments, is_restart, procedure
from pfail.solvers.calculix.supports import Supports
from pfail.solvers.results import model
from pfail.solvers.template import Template

OUTPUT_CARDS = (
    *("NODEPRINT", "ELPRINT", "CONTACTPRINT", "SECTIONPRINT", "FACEPRINT", "OUTPUT"),
    *("NODEFILE", "ELFILE", "CONTACTFILE", "NODEOUTPUT", "ELEMENTOUTPUT", "CONTACTOUTPUT"),
)
_ONLY_AT_THE_END = 999_999_999  # CalculiX prints the increment that completes a step's time, whatever this is
WATCH = b"*NODE FILE\nU\n"
"""Shows a mechanism, whose stresses are round-off. It changes no result, so it is no part of the model."""
_ONE_ELEMENT = f"{OWN_SET}ONE"
_BLOCK = 2**22  # bytes of a large deck that are copied at a time


def set_for(quantity: Quantity, place: int) -> str:
    """Each quantity is printed under a set name of its own, which tells its tables from any other step's."""
    if quantity.is_restarted:
        return "".join(quantity.sets)
    return f"{OWN_SET}{'N' if quantity.kind in model.OF_NODES else 'E'}{place}"


def deck_to_run(name: str, every: list[Card], steps: list[Step], quantities: list[Quantity]) -> bytes:
    """The deck up to the last step that is read, printing the `quantities` and nothing else."""
    last = max(quantity.step for quantity in quantities)
    deck, end = every[0].deck, steps[last - 1][-1].head_end
    changes = [(card.start, card.end, b"") for card in every if card.keyword == "HEADING" and card.start < end]
    changes.append((steps[0][0].start, steps[0][0].start, _definitions(name, every, quantities).encode()))
    is_thin = decks.has_thin_elements(every) or is_restart(every)
    later = [procedure(step) for step in steps[1:last]]
    for number, step in enumerate(steps[:last], 1):
        own = {place: quantity for place, quantity in enumerate(quantities) if quantity.step == number}
        changes += [(card.start, card.end, b"") for card in step if card.keyword in OUTPUT_CARDS]
        requests = _timing(number, step, list(own.values()), expands=number == 1 and is_thin) + _requests(own)
        if procedure(step) == "MODALDYNAMIC" and any(each.kind == model.REACTIONS for each in own.values()):
            requests += f"*EL PRINT, ELSET={_ONE_ELEMENT}\nS\n"  # or it works out no force, and prints 0
            definition = f"*ELSET, ELSET={_ONE_ELEMENT}\n{kinds.members_of(name, '', every, 'element')[0]}\n"
            changes.append((steps[0][0].start, steps[0][0].start, definition.encode()))
        if own and procedure(step) == "STATIC" and not has_increments(every, step):
            requests += WATCH.decode()
        if number == 1 and "DYNAMIC" in later:  # it needs the energies, which only the first step can ask for
            requests += "*EL FILE\nENER\n"
        changes.append((step[-1].start, step[-1].start, requests.encode("utf-8", "surrogateescape")))
        if any(quantity.kind == model.FREQUENCIES for quantity in own.values()):
            wants_all = any(quantity.component == "all" for quantity in own.values())
            changes += frequencies.completed(every, step, wants_all, "MODALDYNAMIC" in later[number - 1 :])
    deck = _changed(deck, [*changes, (end, len(deck), b"\n")])
    return _with_scaled_buckling(name, _with_gauges(name, deck, quantities), quantities)


def _changed(deck: bytes, changes: list[Change]) -> bytes:
    return decks.replaced(deck, sorted(changes, key=lambda change: change[:2]))


def _with_gauges(name: str, deck: bytes, quantities: list[Quantity]) -> bytes:
    gauges = {set_for(each, place): list(each.gauged) for place, each in enumerate(quantities) if each.gauged}
    if not gauges:
        return deck
    every = decks.cards(deck)
    text, changes = Supports(name, every).with_gauges(gauges)
    start = decks.steps(name, every)[0][0].start
    return _changed(deck, [*changes, (start, start, text.encode())])


def _with_scaled_buckling(name: str, deck: bytes, quantities: list[Quantity]) -> bytes:
    numbers = {quantity.step for quantity in quantities if quantity.kind == model.BUCKLING}
    every = decks.cards(deck) if numbers else []
    changes = []
    for step in (decks.steps(name, every)[number - 1] for number in numbers):
        start, end = step[0].start, step[-1].end
        each = (buckling.scaled(name, every, step, scale) for scale in buckling.scales(step))
        within = ([(first - start, last - start, new) for first, last, new in own] for own in each)
        changes.append((start, end, b"".join(_changed(deck[start:end], own) for own in within)))
    return _changed(deck, changes)


def digest(deck: Template) -> str:
    """The same whatever the deck's blanks, empty lines, comments and letter case."""
    texts, markers = deck.parts()
    total = hashlib.sha256(repr(markers).encode())
    for place, text in enumerate(texts):
        start, text = 0, text.replace(WATCH, b"")
        while start < len(text):
            end = text.find(b"\n", start + _BLOCK) + 1 or len(text)
            lines = text[start:end].translate(None, b" \t").upper().split(b"\n")
            kept = [line for line in lines if line not in (b"", b"**")]
            total.update(b"\n" if start == 0 and bool(re.match(rb"[ \t]*\n", text)) and place > 0 else b"")
            total.update(b"\n".join(kept) + (b"\n" if bool(kept) and lines[-1] == b"" else b""))
            start = end
        total.update(b"\0")
    return total.hexdigest()


def _definitions(name: str, every: list[Card], quantities: list[Quantity]) -> str:
    longest_last = sorted(quantities, key=lambda quantity: len(quantity.times))
    text = ""
    for number, times in {quantity.step: quantity.times for quantity in longest_last if quantity.times}.items():
        text += f"*TIME POINTS, NAME={OWN_SET}T{number}\n" + "".join(f"{time:.12e}\n" for time in times)
    for place, quantity in enumerate(quantities):
        if quantity.is_restarted or quantity.gauged or not quantity.sets:
            continue
        kind, keyword = ("node", "NSET") if quantity.kind in model.OF_NODES else ("element", "ELSET")
        text += f"*{keyword}, {keyword}={set_for(quantity, place)}\n"
        for label in quantity.sets:  # in a list, CalculiX takes a set's name for a member if it is a number
            is_number = label.removeprefix(OWN_SET).lstrip("+-").isdecimal()
            text += "".join(f"{x}\n" for x in (kinds.members_of(name, label, every, kind) if is_number else [label]))
    return text


def _timing(number: int, step: Step, quantities: list[Quantity], expands: bool) -> str:
    """When to print. Time points also shape the increments, so the deck's own are kept where they can be."""
    points = increments.own_time_points(step)
    if any(quantity.times for quantity in quantities):
        when = f"TIME POINTS={OWN_SET}T{number}"
    elif any(each.over != "end" for each in quantities) and (not points or procedure(step) in IN_MOTION):
        when = "FREQUENCY=1"
    elif points:
        when = f"TIME POINTS={points}"
    elif procedure(step) in IN_MOTION and not any("STEADYSTATE" in card.options for card in step):
        when = f"FREQUENCY={_ONLY_AT_THE_END}"
    else:  # a static step's few increments show, in a failed call's files, how far it got
        when = "FREQUENCY=1"
    # Cards with no data end what an earlier step asked for. Beams and shells can be expanded only from the start.
    output = ", OUTPUT=3D" if expands else ""
    return f"*NODE FILE, {when}{output}\n*EL FILE\n*NODE PRINT\n*EL PRINT\n"


def _requests(quantities: dict[int, Quantity]) -> str:
    text = ""
    for place, quantity in quantities.items():
        name = set_for(quantity, place)
        if quantity.kind == model.DISPLACEMENTS or quantity.gauged:
            text += f"*NODE PRINT, NSET={name}, GLOBAL=YES\nU\n"
        elif quantity.kind == model.REACTIONS:
            text += f"*NODE PRINT, NSET={name}, GLOBAL=YES, TOTALS=ONLY\nRF\n"
        elif quantity.kind == model.TEMPERATURES:
            text += f"*NODE PRINT, NSET={name}\nNT\n"
        elif quantity.kind == model.PLASTIC_STRAINS:
            text += f"*EL PRINT, ELSET={name}\nPEEQ\n"
        elif quantity.sets:  # for values at the surface, it lists the set's elements
            axes = "" if quantity.component == "mises" else ", GLOBAL=YES"
            text += f"*EL PRINT, ELSET={name}{axes}\nS\n"
    for kind, key in ((kinds.NODAL_STRESSES, "S"), (kinds.NODAL_STRAINS, "PEEQ")):
        if any(quantity.kind == kind for quantity in quantities.values()):
            text += f"*EL FILE\n{key}\n"
    return text
