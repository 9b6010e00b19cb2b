"""Applies a rule to a solver's results."""

from collections.abc import Iterator

import numpy as np

from pfail.common.errors import brief, suggest
from pfail.common.types import Array, Arrays
from pfail.problem.outputs import COORDINATES
from pfail.solvers.external import CallFailed
from pfail.solvers.results import model
from pfail.solvers.results.model import Frame, Mesh, Results, Values
from pfail.solvers.results.rules import FIELD, Rule
from pfail.solvers.results.sampling import sampled

Instant = tuple[int, float, Arrays]
"""A step, a time, and the parts of an output then."""
ABSURD = 100  # a displacement of so many times the model's size shows a mechanism


def instants(rule: Rule, results: Results) -> Iterator[Instant]:
    if rule.kind in model.OF_MODES:
        yield from _modes(rule, results)
        return
    name = str(rule.place) if rule.key == FIELD else rule.kind
    for frame in _frames(rule, results, name):
        values = frame.fields[name]()
        if rule.kind == model.DISPLACEMENTS:
            _require_no_mechanism(values, results.mesh)
        values = values if rule.key == FIELD else _on_the_set(rule, values, results.mesh)
        if rule.kind == model.REACTIONS:
            values = Values({}, values.table.sum(axis=0, keepdims=True))
        yield frame.step, frame.time, parts_of(rule, values, results.mesh.points_of(values.labels))


def parts_of(rule: Rule, values: Values, places: Array | None) -> Arrays:
    """With the coordinates of its `places`, or else sampled at the rule's points."""
    if rule.points is not None:
        values = sampled(values, places, rule.points)
        places = rule.points[values.labels["point"].astype(int) - 1]
    return rule.parts(values) | ({} if places is None else dict(zip(COORDINATES, places.T, strict=True)))


def _frames(rule: Rule, results: Results, name: str) -> list[Frame]:
    frames = [frame for frame in results.frames if name in frame.fields]
    if not frames:
        there = sorted({own for frame in results.frames for own in frame.fields})
        fix = suggest(name, there).rstrip(".") if there else "No step of it loads the structure"
        raise CallFailed(f"its results have no {brief(name) if rule.key == FIELD else name}. {fix}", fatal=True)
    chosen = [frame for frame in frames if rule.step in (None, frame.step)]
    if not chosen:
        steps = ", ".join(dict.fromkeys(str(frame.step) for frame in frames))
        raise CallFailed(f"its results have no step {brief(rule.step)}. Those with {name} are {steps}", fatal=True)
    return list({frame.step: frame for frame in chosen}.values()) if rule.over == "end" else chosen


def _modes(rule: Rule, results: Results) -> Iterator[Instant]:
    steps = [step for kind, step in results.modes if kind == rule.kind and rule.step in (None, step)]
    if not steps:
        where = "" if rule.step is None else f" in step {brief(rule.step)}"
        raise CallFailed(f"its results have no {rule.kind}{where}", fatal=True)
    for step in steps:
        found = np.sort(results.modes[rule.kind, step])
        if rule.kind == model.BUCKLING:  # a negative factor is for the loads reversed
            found = found[found > 0]
        if len(found) < (1 if rule.is_everywhere else rule.place):
            raise CallFailed(f"it found {len(found)} {rule.kind} in step {step}, so ask it for more")
        every = {"value": found, "mode": np.arange(1.0, len(found) + 1)}
        yield step, 0.0, every if rule.is_everywhere else {"value": found[int(rule.place) - 1, None]}


def _on_the_set(rule: Rule, values: Values, mesh: Mesh) -> Values:
    if rule.is_everywhere:
        return values
    if rule.member not in values.labels:
        raise CallFailed(f'its {rule.kind} are not given by {rule.member}, so write {rule.key} = "all"', fatal=True)
    members, there = _members(rule, mesh), values.labels[rule.member]
    missing = np.setdiff1d(members, there)
    if rule.kind == model.REACTIONS and len(mesh.nodes.numbers):  # a free node may be left out
        missing = np.setdiff1d(missing, mesh.nodes.numbers) if len(missing) < len(members) else missing
    if len(missing):
        raise CallFailed(f"its results have no {rule.kind} at {rule.member} {missing[0]:.0f}", fatal=True)
    rows = np.flatnonzero(np.isin(there, members))
    listed = model.Located(members).rows_of(there[rows])
    return values.at(rows[np.argsort(listed, kind="stable")])


def _members(rule: Rule, mesh: Mesh) -> Array:
    sets = {name: members for (kind, name), members in mesh.sets.items() if kind == rule.member}
    name = " ".join(str(rule.place).upper().split())
    if name in sets:
        return np.asarray(sets[name], dtype=float)
    listed = rule.place if isinstance(rule.place, list | tuple) else [rule.place]
    if not (listed and all(str(each).isdecimal() for each in listed)):
        fix = suggest(name, sorted(sets)).rstrip(".") if sets else 'Give numbers, as [4, 7], or "all"'
        raise CallFailed(f"it has no {rule.member} set {brief(rule.place)}. {fix}", fatal=True)
    if not mesh.has_own_numbers:
        raise CallFailed(f"the solver has numbered its {rule.member}s anew, so name a set", fatal=True)
    return np.array(listed, dtype=float)


def _require_no_mechanism(displacements: Values, mesh: Mesh) -> None:
    largest = float(np.abs(displacements.table).max())
    if largest > ABSURD * mesh.size > 0:
        raise CallFailed(
            f"a displacement of {largest:.3g} dwarfs the model, which must be a mechanism: check its supports"
        )
