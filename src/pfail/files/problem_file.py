"""Problem files. docs/problem-files.md is their reference."""

import inspect
from pathlib import Path
from typing import Any

from pfail.common.errors import InputError, brief, located, suggest, texts
from pfail.common.expression import canonical
from pfail.common.plugins import Registry
from pfail.files.assessment import copulas_of, evidence_of, field_of, times_of
from pfail.files.design import constants_of, read_optimisation
from pfail.files.labels import Labels
from pfail.files.toml import Section, read_toml
from pfail.files.variables import build_variable, files_behind
from pfail.files.variables_table import read_variables
from pfail.problem.analysis import hashed
from pfail.problem.cover import cover_of
from pfail.problem.functions import as_solver
from pfail.problem.outputs import UNNAMED
from pfail.problem.problem import Problem
from pfail.problem.resources import Resources
from pfail.problem.solver import Solver
from pfail.solvers.adapters import ADAPTERS
from pfail.solvers.by_hand import ByHand
from pfail.solvers.command import Command
from pfail.solvers.python import PythonFile
from pfail.solvers.sources import FileFunction
from pfail.solvers.umbridge import UMBridge


class ProblemFile(Section):
    name: str | None = None
    version: str | int | float | None = None
    variables: dict[str, Any] | str
    correlation: list[Any] | None = None
    rank_correlation: list[Any] | None = None
    response: dict[str, Any] | str | None = None
    capacity: dict[str, Any] | str | float | None = None
    limit_state: dict[str, Any] | str | None = None
    checks: dict[str, Any] | None = None
    derived: dict[str, Any] | None = None
    margin: str | None = None
    system: str | list[Any] | None = None
    on_failure: str = "stop"
    retries: int = 1
    ignore: list[str] | str = []
    target_beta: float | None = None
    annual_target_beta: float | None = None
    about: str | None = None
    units: dict[str, Any] = {}
    sources: dict[str, Any] = {}
    descriptions: dict[str, Any] = {}
    copulas: list[Any] | None = None
    given: list[Any] | str | None = None
    time: Any = None
    optimise: dict[str, Any] = {}
    report: dict[str, Any] = {}
    cluster: dict[str, Any] = {}


class _Expression(Section):
    expression: str | float

    def build(self, folder: Path) -> Any:
        return as_solver("expression", self.expression)


class _Python(Section):
    python: str
    files: list[str] | str = []
    timeout: float | None = None

    def build(self, folder: Path) -> Any:
        return PythonFile(self.python, files=self.files, timeout=self.timeout, folder=folder)


class _Command(Section):
    command: str | list[str]
    output: dict[str, Any]
    templates: list[str] | str = []
    files: list[str] | str = []
    success: list[str] | str = []
    failure: list[str] | str = []
    before: list[str] | str = []
    after: list[str] | str = []
    timeout: float | None = None

    def build(self, folder: Path) -> Any:
        return Command(**self.model_dump(), folder=folder)


class _Deck(Section):
    """The keys that every adapter takes, besides its own, which names the deck."""

    output: dict[str, Any]
    executable: str | None = None
    files: list[str] | str = []
    templates: list[str] | str = []
    before: list[str] | str = []
    after: list[str] | str = []
    allow: list[str] | str = []
    timeout: float | None = None

    def build(self, folder: Path) -> Any:
        given = self.model_dump(exclude_none=True)
        [key] = given.keys() & ADAPTERS.keys()
        return ADAPTERS[key](given.pop(key), **given, folder=folder)


class _CalculiX(_Deck):
    calculix: str


class _Nastran(_Deck):
    nastran: str


class _OpenSees(_Deck):
    opensees: str


class _Abaqus(_Deck):
    abaqus: str


class _Ansys(_Deck):
    ansys: str


class _UMBridge(Section):
    umbridge: str
    inputs: list[str]
    model: str = "forward"
    config: dict[str, Any] = {}
    outputs: list[str] = []
    timeout: float = 86_400

    def build(self, folder: Path) -> Any:
        return UMBridge(self.umbridge, **self.model_dump(exclude={"umbridge"}))


class _ByHand(Section):
    inputs: list[str]
    outputs: list[str] = []

    def build(self, folder: Path) -> Any:
        return ByHand(self.inputs, self.outputs)


KINDS: dict[str, Any] = {
    "expression": _Expression,
    "python": _Python,
    "command": _Command,
    "calculix": _CalculiX,
    "nastran": _Nastran,
    "opensees": _OpenSees,
    "abaqus": _Abaqus,
    "ansys": _Ansys,
    "umbridge": _UMBridge,
}
# Keys that belong to the problem, but read as naturally beside the solver.
BESIDE_THE_SOLVER = {
    "bounds": "response_bounds",
    "version": "version",
    "on_failure": "on_failure",
    "retries": "retries",
    "ignore": "ignore",
}


def read_problem(path: Path) -> Problem:
    if path.suffix.lower() in (".csv", ".xlsx", ".inp", ".py", ".bdf", ".dat", ".tcl"):
        raise InputError(f"{path} is not a problem file. Write one that names it: pfail init makes a start.")
    table, folder = read_toml(path), path.absolute().parent
    _refuse_strays(path, table)
    stated = ProblemFile.check(table, str(path))
    arguments: dict[str, Any] = stated.model_dump(exclude={"optimise", "report", "cluster"}) | {
        "name": stated.name or path.stem
    }
    notes, labels, solver = list[str](), Labels(), stated.response or stated.limit_state
    deck = solver.get("calculix") if isinstance(solver, dict) else None
    if isinstance(stated.variables, str):
        arguments["variables"] = read_variables(path.parent / stated.variables.replace("\\", "/"), notes, labels)
    with located(path):
        if isinstance(stated.variables, dict):
            arguments["variables"] = {
                name: _variable(name, distribution, folder, labels, deck)
                for name, distribution in stated.variables.items()
            }
        arguments |= {"time": times_of(stated.time), "copulas": copulas_of(stated.copulas)}
        arguments["given"] = evidence_of(stated.given, folder, labels.paths)
        for side in ("response", "limit_state", "capacity"):
            section = arguments[side]
            if isinstance(section, dict):
                for key in BESIDE_THE_SOLVER.keys() & section.keys() if side != "capacity" else ():
                    arguments[BESIDE_THE_SOLVER[key]] = section.pop(key)
                _take_output_labels(section, labels)
                if side != "capacity" and isinstance(section.get("coarse"), dict):
                    arguments |= _coarse(section.pop("coarse"), section, side, folder, stated.checks is not None)
                arguments[side] = _side(section, side, folder, has_checks=stated.checks is not None)
        arguments |= {kind: labels.joined(kind, arguments[kind]) for kind in labels.texts}
        problem = Problem(**arguments)
        problem.optimisation = read_optimisation(stated.optimise, folder, constants_of(problem), labels.paths, notes)
        problem.cover, problem.resources = cover_of(stated.report, folder), Resources.of(stated.cluster)
        problem.notes, problem.files = tuple(notes), tuple(filter(None, map(hashed, [path, *labels.paths])))
        return problem


def _refuse_strays(path: Path, table: dict[str, Any]) -> None:
    """In TOML, a key written after a [table] belongs to that table."""
    for name, section in table.items():
        if (
            name not in ("variables", "derived")
            and isinstance(section, dict)
            and isinstance(section.get("target_beta"), int | float)
        ):
            raise InputError(f"{path}: 'target_beta' stands under [{name}]. Move it to the top, above the first table.")
        for key in ("time", "given", "copulas") if isinstance(section, dict) else ():
            own = section.get(key)
            if isinstance(own, list) or (key == "time" and isinstance(own, dict) and "to" in own):
                raise InputError(f"{path}: '{key}' stands under [{name}]. Move it to the top, above the first table.")
        for key in ("correlation", "rank_correlation", "system", "margin", "variables", "name"):
            if (
                isinstance(section, dict)
                and isinstance(section.get(key), list | str)
                and key not in table
                and name not in ("units", "sources", "descriptions")
                and len(section) > 1
                and not (name == "checks" and _is_an_inequality(section[key]))
                and not (name == "derived" and key not in ("correlation", "rank_correlation", "system"))
            ):
                raise InputError(f"{path}: '{key}' stands under [{name}]. Move it to the top, above the first table.")


def _is_an_inequality(text: Any) -> bool:
    return isinstance(text, str) and any(sign in text for sign in "<>≤≥")


def _variable(name: str, stated: Any, folder: Path, labels: Labels, deck: Any) -> Any:
    with located(f"Variable {brief(name)}"):
        rest = labels.taken_from(name, stated)
        if isinstance(rest, dict) and rest.keys() == {"value"}:
            rest = rest["value"]
        if isinstance(rest, dict) and "field" in rest:
            marginal = build_variable({key: value for key, value in rest.items() if key != "field"}, folder)
            distribution: Any = field_of(marginal, rest["field"], folder, deck, labels.paths)
        else:
            distribution = build_variable(rest, folder)
        labels.paths += files_behind(rest, folder)
        if isinstance(rest, dict) and isinstance(data := rest.get("data"), dict):
            labels.texts["sources"].setdefault(canonical(name), f"{data['file']}, column {data['column']}")
        return distribution


def _take_output_labels(section: dict[str, Any], labels: Labels) -> None:
    rules = section.get("output")
    if isinstance(rules, dict):
        has_names = all(isinstance(rule, dict) for rule in rules.values())
        named = {
            name: labels.taken_from(name, rule) for name, rule in (rules if has_names else {UNNAMED: rules}).items()
        }
        section["output"] = named if has_names else named[UNNAMED]


def _coarse(section: dict[str, Any], fine: dict[str, Any], side: str, folder: Path, has_checks: bool) -> dict[str, Any]:
    """Of the same kind as the fine model, it takes that one's other keys, such as its outputs."""
    cost = section.pop("cost", None)
    _take_output_labels(section, Labels())
    section = fine | section if section.keys() & fine.keys() & KINDS.keys() else section
    return {"coarse": _side(section, f"{side}.coarse", folder, has_checks), "coarse_cost": cost}


def _declared_solver(section: dict[str, Any], place: str, folder: Path) -> Any:
    """An adapter takes its own key's value first, and the section's other keys by name."""
    registry = Registry("solvers")
    for key in registry.names:
        if key in section:
            adapter = registry.load(key, Solver)
            signature, options = inspect.signature(adapter), {name: x for name, x in section.items() if name != key}
            options |= {"folder": folder} if "folder" in signature.parameters else {}
            try:
                signature.bind(section[key], **options)
            except TypeError as error:
                raise InputError(f"[{place}] does not suit {key}: {error}. Correct its keys.") from None
            return adapter(section[key], **options)
    return None


def _side(section: Any, place: str, folder: Path, has_checks: bool = False) -> Any:
    if not isinstance(section, dict):
        return section
    kinds = [kind for kind in KINDS if kind in section]
    if not kinds and not place.startswith("capacity") and (solver := _declared_solver(section, place, folder)):
        return solver
    if not kinds and isinstance(section.get("inputs"), list) and not place.startswith("capacity"):
        return _ByHand.check(section, f"[{place}]").build(folder)
    if len(kinds) > 1:
        raise InputError(f"[{place}] has both {kinds[0]} and {kinds[1]}. Keep one.")
    if kinds:
        checked = KINDS[kinds[0]].check(section, f"[{place}]")
        if place.startswith("capacity") and kinds[0] != "expression":
            if kinds[0] != "python":
                raise InputError(f"[{place}] is sampled very many times, so it must be an expression or python.")
            return FileFunction(checked.python, folder, texts("files", checked.files))
        return checked.build(folder)
    near = [(key, fix) for key in section if (fix := suggest(key, KINDS)).startswith("Did")]
    has_tables = any(isinstance(part, dict) for part in section.values())
    is_modes = len(section) > 1 or (has_checks and bool(section)) or has_tables
    if (
        "." in place.removesuffix(".coarse")
        or not is_modes
        or section.keys() & {"output", "templates", "timeout"}
        or (near and not isinstance(section[near[0][0]], dict) and len(section) == 1)
    ):
        fix = f"{near[0][1][:-1]} for {brief(near[0][0])}?" if near else "Add one."
        raise InputError(f"[{place}] needs one of {', '.join(KINDS)}, or inputs alone. {fix}")
    return {mode: _side(part, f"{place}.{mode}", folder) for mode, part in section.items()}
