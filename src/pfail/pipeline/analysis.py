"""Describes what was analysed, for a result to carry."""

import datetime
import math
import os
import platform
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy

from pfail.common.version import __version__
from pfail.core.result import plain
from pfail.identity import dependencies as deps
from pfail.problem.analysis import Analysis, File, Part, hashed, outline_of_code
from pfail.problem.checks import Limits
from pfail.problem.functions import ExpressionSolver
from pfail.problem.keys import problem_key
from pfail.problem.outputs import UNNAMED
from pfail.problem.problem import Problem
from pfail.problem.secrets import Secrets
from pfail.problem.solver import Bundled, Solver
from pfail.store.model import StoredModel
from pfail.variables.constant_array import ConstantArray
from pfail.variables.distribution import Distribution
from pfail.variables.field import Field
from pfail.variables.space import LISTED_POINTS

_LISTED = 2000  # variables or correlations; more would swell every result, and the problem's files have them all
_LISTED_FILES, _DRAWN_FIELDS = 300, 4
_FRACTILES = (0.05, 0.5, 0.95)
_INDEXED = re.compile(r"(\w+)\[\s*(-?\d+)\s*\]")
_LONG_DECIMAL = re.compile(r"\d+\.\d{7,}(e[-+]\d+)?")


def describe_variables(problem: Problem, most: int | None = None) -> list[dict[str, Any]]:
    """Each variable as it was understood. Conditional ones are described from a sample."""
    rows, space, sample = [], problem.space, None
    for name, distribution in list(problem.variables.items())[:most]:
        sides = [
            side
            for side, names in (("response", space.response_names), ("capacity", space.capacity_names))
            if name in names
        ]
        mean, std, fractiles = math.nan, math.nan, [math.nan] * 3
        filled = space.variables[name]
        if not isinstance(filled, Distribution):
            mean, std, fractiles = filled, 0.0, [filled] * 3
        elif isinstance(filled, ConstantArray) or filled.files:
            pass
        elif not (filled := filled.marginal).conditional:
            mean, std = filled.moments
            fractiles = filled.from_standard(scipy.special.ndtri(np.array(_FRACTILES))).tolist()
        elif sides:
            size = (max(100, min(100_000, 4_000_000 // space.dim)), space.dim)
            sample = sample or space.everything(np.random.default_rng(0).standard_normal(size))
            mean = sample[name].mean()
            std = sample[name].std()
            fractiles = np.quantile(sample[name], _FRACTILES).tolist()
        stated = repr(distribution) if isinstance(distribution, Distribution) else "constant"
        if isinstance(distribution, Distribution) and distribution.fitted_to and distribution.natives:
            rounded = _LONG_DECIMAL.sub(lambda number: f"{float(number[0]):.6g}", stated)
            stated = f"{rounded}, fitted to {distribution.fitted_to:,} test values"
        tests = distribution.marginal.tests if isinstance(distribution, Distribution) else None
        rows.append(
            {
                "name": name,
                "stated": stated,
                "mean": mean,
                "std": std,
                "fractiles": fractiles,
                "used_by": " and ".join(sides) or "nothing",
            }
            | ({} if tests is None else {"tests": tests[:_LISTED]})
        )
    return plain(rows)


def analysis_of(problem: Problem, model: StoredModel | None, command: str, settings: dict[str, Any]) -> Analysis:
    """`problem` is one that a session has opened. The files are hashed as they are now."""
    parts, stated = _parts(problem)
    secrets = Secrets(problem.ignore, stated)
    for part in parts:
        part["text"], part["code"] = secrets.hidden_in(part["text"]), secrets.hidden_in(part["code"])
    files = {file["path"]: file for file in problem.files}
    paths = [
        path for path in dict.fromkeys(map(os.path.abspath, stated)) if not (path in files or secrets.is_ignored(path))
    ]
    files |= {file["path"]: file for file in map(hashed, paths[:_LISTED_FILES]) if file}
    analysis = Analysis(
        about=problem.about,
        date=datetime.datetime.now().astimezone().isoformat(timespec="seconds"),
        folder=os.getcwd(),
        command=command,
        software=(
            f"pfail {__version__}, Python {platform.python_version()}, NumPy {np.__version__}, "
            f"SciPy {scipy.__version__}"
        ),
        settings={key: x if isinstance(x, int | float | None) else str(x) for key, x in settings.items()},
        target_beta=problem.target_beta,
        inputs=problem_key(problem, model.name) if model else "",
        variables=describe_variables(problem, _LISTED),  # type: ignore[typeddict-item]
        variable_count=len(problem.variables),
        correlations=plain(problem.correlations[:_LISTED]),
        correlation_count=len(problem.correlations),
        copulas=[copula.stated() for copula in problem.space.copulas],
        fields={
            name: distribution.points.tolist()
            for name, distribution in _fields(problem)
            if distribution.points is not None
        },
        given=[_with_places(problem, text) for text in problem.evidence.stated] if problem.evidence else [],
        readings=_readings(problem),
        cover=problem.cover,
        derived=dict(problem.derived.texts),
        parts=parts,
        checks=rules_of(problem),
        system=_system(problem),
        on_failure=problem.on_failure,
        units=problem.units,
        sources=problem.sources,
        descriptions=problem.descriptions,
        files=list(files.values()),
        file_count=len(files) + max(len(paths) - _LISTED_FILES, 0),
        is_as_filed=problem.source is not None or not problem.files,
    )
    return with_files_read(analysis, model)


def _with_places(problem: Problem, text: str) -> str:
    """An index counts from 0, so each of a field is followed by where it lies."""

    def placed(match: re.Match[str]) -> str:
        distribution, index = problem.variables.get(match[1]), int(match[2])
        if not isinstance(distribution, Field) or distribution.points is None:
            return match[0]
        numbers = [f"{kind} {numbers[index]:.0f}" for kind, numbers in distribution.labels.items()]
        at = "at t = " if distribution.is_sized_by_time else "at "
        return f"{match[0]} ({', '.join([*numbers, at + ', '.join(f'{x:g}' for x in distribution.points[index])])})"

    return _INDEXED.sub(placed, text)


def _readings(problem: Problem) -> dict[str, list[list[float]]]:
    readings: dict[str, list[list[float]]] = {}
    for name, index in _INDEXED.findall(" ".join(problem.evidence.stated) if problem.evidence else ""):
        field = problem.variables.get(name)
        if isinstance(field, Field) and field.points is not None and not field.is_sized_by_time:
            readings.setdefault(name, []).append(field.points[int(index)].tolist())
    return readings


def _fields(problem: Problem) -> list[tuple[str, Field]]:
    fields = [
        (name, distribution) for name, distribution in problem.space.random.items() if isinstance(distribution, Field)
    ]
    listed = [(name, field) for name, field in fields if (field.size or 0) <= LISTED_POINTS]
    return listed[:_DRAWN_FIELDS]


def with_files_read(analysis: Analysis, model: StoredModel | None, versions: Iterable[str] = ()) -> Analysis:
    """With those that the model's calls have been seen to read so far, and the solver's versions in them."""
    analysis = analysis | Analysis(solver_versions=sorted({*versions, *(model.solver_versions if model else ())}))
    names = map(deps.split, model.dependencies if model else ())
    listed = {file["path"] for file in analysis["files"]}
    paths = sorted({path for kind, path in names if kind in (deps.FILE, deps.CODE, deps.NAMED)} - listed)
    room = max(_LISTED_FILES - len(listed), 0)
    seen: list[File] = [file for path in paths[:room] if (file := hashed(path, is_stated=False))]
    count = max(analysis["file_count"], len(listed) + len(seen) + len(paths[room:]))
    return analysis | Analysis(files=[*analysis["files"], *seen], file_count=count)


def _each(solver: Solver) -> dict[str, Solver]:
    return dict(zip(solver.outputs, solver.parts, strict=True)) if isinstance(solver, Bundled) else {"": solver}


def _parts(problem: Problem) -> tuple[list[Part], list[str]]:
    """Each solver and capacity, and the files that they name."""
    sides = {"Limit state g" if problem.is_limit_state else "Response S": problem.solver}
    sides |= {"Coarse model": problem.coarse.solver} if problem.coarse else {}
    sides |= {} if problem.is_limit_state or isinstance(problem.capacity, Limits) else {"Capacity R": problem.capacity}
    outlines = {
        f"{role}, {name}" if name else role: part.outline()
        for role, solver in sides.items()
        for name, part in _each(solver).items()
    }
    margin = problem.stated_margin
    if callable(margin):
        outlines["Margin"] = outline_of_code("A Python function of R and S", margin)
    parts = [Part(role=role, text=own.text, code=own.code, outputs=own.outputs) for role, own in outlines.items()]
    if problem.checks:  # a function's outputs are known only by the checks that read them
        read = (name.partition(".")[0] for name in problem.checks.fields)
        listed = {name for part in parts for name in part["outputs"]}
        parts[0]["outputs"] = parts[0]["outputs"] | {name: "" for name in read if name not in listed}
    records = [str(file) for files in problem.file_sets.values() for file in files.each]
    return parts, [path for own in outlines.values() for path in own.files] + records


def rules_of(problem: Problem) -> dict[str, str]:
    if problem.checks:
        return {check.name: check.text for check in problem.checks.each if check.name in problem.own_modes}

    def side(solver: Solver, mode: str, role: str) -> str:
        part = _each(solver).get(mode, solver)
        if isinstance(part, ExpressionSolver):
            return part.expression.text
        return role if mode == UNNAMED else f"{role} '{mode}'"

    if problem.is_limit_state:
        return {mode: f"{side(problem.solver, mode, 'g')} > 0" for mode in problem.modes}
    margin = problem.stated_margin
    if margin is not None:
        return dict.fromkeys(problem.modes, f"{'margin(R, S)' if callable(margin) else margin} > 0")
    return {
        mode: f"{side(problem.solver, mode, 'response')} < {side(problem.capacity, mode, 'capacity')}"
        for mode in problem.modes
    }


def _system(problem: Problem) -> str:
    if len(problem.own_modes) == 1:
        return "The structure fails when the check does not hold."
    if problem.cut_sets == [[k] for k in range(len(problem.own_modes))]:
        return "A series system: the structure fails when any one check does not hold."
    if len(problem.cut_sets) == 1 and len(set(problem.cut_sets[0])) == len(problem.own_modes):
        return "A parallel system: the structure fails only when all checks fail together."
    groups = "; ".join(" and ".join(problem.modes[k] for k in cut) for cut in problem.cut_sets)
    return (
        f"A system of cut sets: the structure fails when all checks of any one group fail together. Groups: {groups}."
    )
