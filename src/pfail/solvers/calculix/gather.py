"""Puts an output together from its steps, its increments and its kinds of place."""

import itertools
from collections.abc import Iterator

import numpy as np

from pfail.common.formula import Formula
from pfail.common.types import Arrays
from pfail.problem.outputs import INSTANT, PLACE_PARTS, STEP, size_of
from pfail.problem.solver import Readout
from pfail.solvers.calculix import increments
from pfail.solvers.calculix import quantities as kinds
from pfail.solvers.calculix.fields import Job
from pfail.solvers.calculix.quantities import Quantity
from pfail.solvers.external import CallFailed

_IN_WORDS = {kinds.NODAL_STRESSES: "stresses at the nodes", kinds.NODAL_STRAINS: kinds.PLASTIC_STRAINS}


class Gathered:
    """One call's peaks, and its whole outputs unless they have over `room` numbers."""

    def __init__(self, room: int) -> None:
        self.peaks: list[float] = []
        self.outputs: Arrays | None = {}
        self._room = room

    def add(self, name: str, readout: Readout, job: Job, quantities: dict[int, Quantity]) -> None:
        peak_of, peaks, kept = Formula.parse(readout.peak, {}), [], []
        for step, time, parts in _instants(name, job, quantities):
            peaks.append(peak_of({part: x[None] for part, x in parts.items()}).item())
            self._room -= size_of(parts)
            if self._room >= 0:
                kept.append((step, time, parts))
        first = next(iter(quantities.values()))
        self.peaks.append(float(np.min(peaks) if first.kind in kinds.OF_MODES else np.max(peaks)))
        if self._room < 0 or self.outputs is None:
            self.outputs = None
            return
        parts = _as_history(kept) if first.over == "time" else _as_instants(name, kept)
        self.outputs |= {name if part == "value" else f"{name}.{part}": x for part, x in parts.items()}


def _instants(name: str, job: Job, quantities: dict[int, Quantity]) -> Iterator[tuple[int, float, Arrays]]:
    for step, places in itertools.groupby(quantities, lambda place: quantities[place].step):
        own = list(places)
        quantity, count = quantities[own[0]], 0
        for each in zip(*map(job.instants, own), strict=False):
            count += 1
            yield step, each[0][0], _side_by_side([parts for _, parts in each])
        if not count:
            what = _IN_WORDS.get(quantity.kind, quantity.kind)
            why = ", which it does only for a material with *PLASTIC" if what == kinds.PLASTIC_STRAINS else ""
            raise CallFailed(f"CalculiX gave no {what} for '{name}' in step {step}{why}", fatal=True)
        if count == 1 < len(quantity.times):
            raise CallFailed(
                f"CalculiX solved step {step} only at its end. Give that step NLGEOM, {increments.ADVICE}", fatal=True
            )


def _side_by_side(each: list[Arrays]) -> Arrays:
    """A label that one kind of place lacks is NaN there."""
    names = dict.fromkeys(name for parts in each for name in parts)
    blanks = [np.full(len(next(iter(parts.values()))), np.nan) for parts in each]
    return {name: np.concatenate([x.get(name, blank) for x, blank in zip(each, blanks, strict=True)]) for name in names}


def _as_history(kept: list[tuple[int, float, Arrays]]) -> Arrays:
    """One array, in which each value has its place and its time."""
    timed = [parts | {"time": np.full(len(next(iter(parts.values()))), time)} for _, time, parts in kept]
    return {part: np.concatenate([parts[part] for parts in timed]) for part in timed[0]}


def _as_instants(name: str, kept: list[tuple[int, float, Arrays]]) -> Arrays:
    """The values of one instant after another, and the places' labels once."""
    steps, times, each = zip(*kept, strict=True)
    if len(each) == 1:
        return each[0]
    if len({size_of(parts) for parts in each}) > 1:
        raise CallFailed(f"'{name}' has other places in some steps than in others, so add step to it", fatal=True)
    joined = {
        part: x if part in PLACE_PARTS else np.concatenate([own[part] for own in each]) for part, x in each[0].items()
    }
    return joined | {STEP: np.array(steps, float), INSTANT: np.array(times)}
