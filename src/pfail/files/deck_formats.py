"""Which solver a deck is for, and what in it can be random."""

import json
import re
from pathlib import Path
from typing import NamedTuple

from pfail.solvers.abaqus import Abaqus
from pfail.solvers.adapter import Adapter, bytes_of
from pfail.solvers.ansys import Ansys
from pfail.solvers.calculix import deck as decks
from pfail.solvers.calculix.steps import AT_REST, IN_MOTION
from pfail.solvers.loops import as_one_member
from pfail.solvers.nastran.solver import Nastran
from pfail.solvers.opensees.solver import OpenSees
from pfail.solvers.parameters import Parametrised
from pfail.solvers.template import Marker, Template, plain_bytes

_STRESS, _DISPLACEMENT = '{ mises = "all" }', '{ displacement = "all" }'
_OF_OPENSEES = rb"^\s*(import|from)\s+openseespy|^\s*model\s+basic|^\s*(analyze\s|analysis\s+(static|transient))"
_OF_ANSYS = rb"^\s*/(prep7|solu|batch)\b"
_OF_ABAQUS = ("PARAMETER", "INSTANCE", "FILEFORMAT")
_RECORDED = re.compile(rb"""^[^#\n]*recorder.*-file["',\s]+([\w./-]+\.\w+)""", re.M)


class Recognised(NamedTuple):
    solver: str
    """Its key in a problem file, or "" for one that is run as a command."""
    markers: list[Marker]
    parameters: dict[str, str]
    likely_output: str = ""


def recognised(path: Path) -> Recognised:
    data = plain_bytes(bytes_of(path))
    if re.search(rb"^\s*(CEND\b|BEGIN\s+BULK)", data, re.I | re.M):
        stated = re.search(rb"^\s*SOL\s+(\w+)", data, re.I | re.M)
        solution = stated[1].upper() if stated else b""
        output = "{ buckling = 1 }" if solution in (b"5", b"105", b"SEBUCKL", b"BUCKLING") else _STRESS
        output = "{ frequency = 1 }" if solution in (b"3", b"103", b"SEMODES", b"MODES") else output
        return _by("nastran", Nastran, path, output)
    if path.suffix.lower() == ".tcl" or re.search(_OF_OPENSEES, data, re.I | re.M):
        table = _RECORDED.search(data)
        output = f'{{ file = "{table[1].decode()}", columns = "all" }}' if table else _DISPLACEMENT
        return _by("opensees", OpenSees, path, output)
    if re.search(_OF_ANSYS, data, re.I | re.M):
        return _by("ansys", Ansys, path, _STRESS)
    if any(card.keyword in ("STEP", "INCLUDE") for card in decks.cards(data)):
        data = as_one_member(path.name, decks.read_deck(path))
    cards = decks.cards(data)
    if not any(card.keyword == "STEP" for card in cards):
        return Recognised("", Template(path.name, data).markers, {})
    if any(card.keyword in _OF_ABAQUS for card in cards):
        return _by("abaqus", Abaqus, path, _likely_output(cards))
    return Recognised("calculix", Template(path.name, data).markers, {}, _likely_output(cards))


def _by(key: str, adapter: type[Adapter], path: Path, output: str) -> Recognised:
    templates = adapter(path.absolute(), output={"displacement": "all"}).templates.values()
    each = (template.numbers() for template in templates if isinstance(template, Parametrised))
    parameters = {name: value for own in each for name, value in own.items()}
    return Recognised(key, [marker for template in templates for marker in template.markers], parameters, output)


def _likely_output(cards: list[decks.Card]) -> str:
    keywords = {card.keyword for card in cards}
    if keywords.isdisjoint((*AT_REST, *IN_MOTION)) and keywords & {"BUCKLE", "FREQUENCY"}:
        return "{ buckling = 1 }" if "BUCKLE" in keywords else "{ frequency = 1 }"
    printed = [card.options.get("NSET") for card in cards if card.keyword == "NODEPRINT"]
    if printed and printed[-1]:
        return f'{{ displacement = {json.dumps(printed[-1], ensure_ascii=False)}, component = "magnitude" }}'
    return _STRESS
