"""Recognises a model's calls in a store of format 1, by working out the fingerprint that it had then.

What is here must not change, or those calls are lost.
"""

import hashlib
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pfail.identity import dependencies as deps
from pfail.identity.objects import Survey
from pfail.problem.functions import Bundle, FunctionSolver
from pfail.problem.keys import model_identity, model_key
from pfail.problem.problem import Problem
from pfail.problem.solver import Solver, parts_of
from pfail.solvers.calculix import deck as decks
from pfail.solvers.calculix.quantities import NODAL_STRESSES
from pfail.solvers.calculix.solver import CalculiX
from pfail.solvers.command import Command
from pfail.solvers.python import PythonFile
from pfail.solvers.results.model import DISPLACEMENTS
from pfail.solvers.sources import inner_name
from pfail.solvers.template import plain_bytes
from pfail.store.format1_objects import fingerprint, local_sources
from pfail.store.tables import Store, doubles
from pfail.store.upgrade import EXAMINED, JUMP, misses

_SCRIPTS = (".py", ".sh", ".bash", ".m", ".jl", ".r", ".pl", ".tcl", ".js", ".rb", ".bat", ".cmd", ".ps1")


def earlier_model(store: Store, problem: Problem, agrees: Callable[[int, bytes], bool]) -> int | None:
    """The number of the model, unless a fault of format 1 has spoilt its calls.

    Where one may have, `agrees` repeats the likeliest victim.
    """
    query = "SELECT id, fingerprint FROM models WHERE id NOT IN (SELECT model FROM identities)"
    upgraded = store.database.rows("SELECT last_written FROM upgrades WHERE from_format = 1")
    unknown = {name: number for number, name in store.database.rows(query)} if upgraded else {}
    if not unknown or any(_was_misread(part) for part in parts_of(problem.solver)):
        return None
    try:
        name = model_key(problem, _fingerprint(problem.solver))
    except (OSError, RecursionError):  # format 1 could not have run it
        return None
    if name not in unknown:
        return None
    calls = [(x, doubles(call.y)) for x, call in store.calls(unknown[name], EXAMINED) if not call.fault]
    if not calls:
        return unknown[name]
    off = misses(np.array([doubles(x) for x, _ in calls]), np.array([y for _, y in calls]))
    is_in_doubt = (
        _was_edited_unseen(problem, upgraded[0][0])
        or _may_have_lost_settings(store, problem, name)
        or (off.max() > JUMP and any(map(_could_skip_a_value, parts_of(problem.solver))))
    )
    return None if is_in_doubt and not agrees(unknown[name], calls[int(off.argmax())][0]) else unknown[name]


# Which calls may be spoilt.


def _was_misread(solver: Solver) -> bool:
    if isinstance(solver, Command):
        return any(reader.is_outside for reader in solver.readers)
    if not isinstance(solver, CalculiX):
        return False
    every = decks.cards(decks.read_deck(solver.deck_path))
    is_local = any(card.keyword == "TRANSFORM" for card in every)
    is_flat = any(card.options.get("OUTPUT") == "2D" or "SECTIONFORCES" in card.options for card in every)
    is_flat |= any(kind[:2] in ("T2", "T3", "M3") for kind in decks.element_types(every))
    is_elsewhere = (
        "at" not in rule and own[0].kind == NODAL_STRESSES
        for rule, own in zip(solver.rules.values(), solver.by_output, strict=True)
    )
    if any(solver.has_instants) or any(is_elsewhere) or any(quantity.over == "time" for quantity in solver.quantities):
        return True
    return any(
        quantity.step != len(decks.steps("", every))
        or (is_local and quantity.kind == DISPLACEMENTS and quantity.component != "magnitude")
        or (is_flat and quantity.kind == NODAL_STRESSES)
        for quantity in solver.quantities
    )


def _could_skip_a_value(solver: Solver) -> bool:
    return isinstance(solver, Command) and any("pattern" in rule for rule in solver.rules.values())


def _was_edited_unseen(problem: Problem, last_written: float) -> bool:
    names = [*model_identity(problem).known, *(name for part in parts_of(problem.solver) for name in _mentioned(part))]
    paths = {path for kind, path in map(deps.split, names) if kind in deps.PATHS}
    unseen = paths - {os.path.abspath(path) for part in parts_of(problem.solver) for path in _in_the_fingerprint(part)}
    return any(marks and marks[1] / 1e9 > last_written for marks in map(deps.signature, unseen))


def _in_the_fingerprint(solver: Solver) -> list[Path]:
    if isinstance(solver, Command):
        named = [solver.home / word for word in solver.words]
        return [
            path
            for path, word in zip(named, solver.words, strict=True)
            if not os.path.isabs(word) or path.suffix in _SCRIPTS
        ]
    if not isinstance(solver, PythonFile):
        return []
    target, folder, files = solver.stated
    file = folder / target.rpartition(":")[0]
    return [*(file.parent / name for name in local_sources(file)), *dict(_listed(files, folder)).values()]


def _mentioned(solver: Solver) -> list[str]:
    return solver.mentioned if isinstance(solver, Command | CalculiX) else []


def _may_have_lost_settings(store: Store, problem: Problem, name: str) -> bool:
    """Worker processes did not get what had been set on a module or a class at run time."""
    functions = [part.function for part in parts_of(problem.solver) if isinstance(part, FunctionSolver)]
    homes = {getattr(owner, "__module__", owner.__name__) for owner, _ in Survey(functions).attributes}
    query = "SELECT 1 FROM runs WHERE family BETWEEN ? AND ? AND width > 1 LIMIT 1"
    return bool(homes - {"__main__"} and store.database.rows(query, name, f"{name}~"))


# The fingerprints.


def _fingerprint(solver: Solver) -> str:
    if isinstance(solver, Bundle):
        return fingerprint(solver.outputs, [_fingerprint(part) for part in solver.parts])
    if type(solver) is FunctionSolver:
        return fingerprint(solver.function, solver.outputs)
    if type(solver) is PythonFile:
        return fingerprint(_source_file(*solver.stated), solver.outputs)
    if type(solver) is Command and not (solver.before or solver.after):
        return _of_command(solver)
    return _of_calculix(solver) if type(solver) is CalculiX else solver.fingerprint()


def _listed(paths: tuple[str, ...], folder: Path) -> Iterator[tuple[str, Path]]:
    for path in paths:
        source, name = folder / path.replace("\\", "/"), inner_name(path)
        members = sorted(file for file in source.rglob("*") if file.is_file()) if path and source.is_dir() else [source]
        yield from (((Path(name) / member.relative_to(source)).as_posix(), member) for member in members)


def _source_file(target: str, folder: Path, files: tuple[str, ...] = ()) -> tuple[str, str, str]:
    file, _, function = target.rpartition(":")
    path = (folder / file).absolute()
    sources = local_sources(path)
    for _, listed in _listed(files, folder):
        sources[Path(os.path.relpath(listed, path.parent)).as_posix()] = listed.read_bytes()
    each = sorted((name, hashlib.sha256(data).digest()) for name, data in sources.items())
    return hashlib.sha256(repr(each).encode()).hexdigest(), path.name, function


def _of_command(solver: Command) -> str:
    marked, copied = (dict(_listed(paths, solver.home)) for paths in solver.listed)
    templates = {name: plain_bytes(path.read_bytes()) for name, path in marked.items()}
    files = {name: path.read_bytes() for name, path in copied.items() if name not in marked}
    written, scripts = {inner_name(reader.file) for reader in solver.readers}, list[object]()
    for place, word in enumerate(solver.words):
        path, name = solver.home / word, inner_name(word)
        inside = not os.path.isabs(word) and ".." not in Path(word).parts
        if not os.path.isfile(path) or (inside and name in {*written, *templates}):
            continue
        with open(path, "rb") as file:
            is_script = path.suffix.lower() in _SCRIPTS or (place == 0 and file.read(2) == b"#!")
        if inside and (place or is_script):
            sources = local_sources(path) if path.suffix == ".py" else {path.name: path.read_bytes()}
            found = {(Path(name).parent / inner).as_posix(): data for inner, data in sources.items()}
            files = {inner: data for inner, data in found.items() if inner not in templates} | files
        elif is_script or not os.path.isabs(word):
            scripts.append(local_sources(path) if path.suffix == ".py" else path.read_bytes())
    rules = [_output_rule(rule, solver.home) for rule in solver.rules.values()]
    return fingerprint(solver.words, templates, files, scripts, solver.outputs, rules)


def _output_rule(rule: Any, folder: Path) -> object:
    kind = next((key for key in ("pattern", "json", "python") if key in rule), None)
    if kind is None:
        return "of a later release"
    is_a_file = kind == "python" and isinstance(rule[kind], str)
    return rule.get("file", "stdout.log"), kind, _source_file(rule[kind], folder) if is_a_file else rule[kind]


def _of_calculix(solver: CalculiX) -> str:
    deck = decks.read_deck(solver.deck_path)
    every = decks.cards(deck)
    quantities = [_quantity(rule, every) for rule in solver.rules.values()]
    nodes, elements = (
        dict.fromkeys(label for kind, sets, _ in quantities if kind == wanted for label in sets)
        for wanted in ("displacements", "stresses")
    )
    definitions = "".join(f"*NSET, NSET={label}\n{label[6:]}\n" for label in nodes if label.startswith("PFAIL_"))
    requests = "".join(f"*NODE PRINT, NSET={label}\nU\n" for label in nodes)
    requests += "".join(f"*EL PRINT, ELSET={label}\nS\n" for label in elements)
    if any(kind == "nodal" for kind, _, _ in quantities):
        requests += "*EL FILE\nS\n"
    steps = decks.steps("", every)
    first, last = steps[0][0].start, steps[-1][-1].start
    run = deck[:first] + definitions.encode() + deck[first:last] + requests.encode() + deck[last:].rstrip() + b"\n"
    shown = ", ".join(f"_Quantity(kind={kind!r}, sets={sets!r}, component={axis!r})" for kind, sets, axis in quantities)
    return fingerprint("calculix", solver.program, re.sub(rb"(?m)^\*\*\n", b"", run), solver.outputs, f"[{shown}]")


def _quantity(rule: Any, every: list[decks.Card]) -> tuple[str, tuple[str, ...], str]:
    if not rule.keys() & {"displacement", "mises"}:
        return "of a later release", (), ""
    if "displacement" in rule:
        label = str(rule["displacement"]).upper()
        return (
            "displacements",
            (f"PFAIL_{label}" if label.isdecimal() else label,),
            rule.get("component", "magnitude").lower(),
        )
    if rule.get("at") == "nodes":
        return "nodal", (), "magnitude"
    label = str(rule["mises"]).upper()
    known = {card.options.get("ELSET") for card in every if not card.keyword.endswith(("PRINT", "FILE"))}
    sections = (card.options.get("ELSET", "") for card in every if card.keyword.endswith("SECTION"))
    return "stresses", (label,) if label in known else tuple(dict.fromkeys(filter(None, sections))), "magnitude"
